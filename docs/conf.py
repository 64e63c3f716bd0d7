"""The manual as one site: sphinx-build docs build/site"""

from relrisk import __version__ as release

project = "relrisk"
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, which .ci/notebooks.py checks

default_role = "literal"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "member-order": "groupwise"}
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = f"relrisk {release}"
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"index": []}
html_static_path = ["_static"]
html_css_files = ["site.css"]
