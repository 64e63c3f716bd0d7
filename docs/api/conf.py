"""The API reference: sphinx-build docs/api build/api"""

from relrisk import __version__ as release  # noqa: F401

project = "relrisk"
extensions = ["sphinx.ext.autodoc", "numpydoc"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "member-order": "groupwise"}
numpydoc_show_class_members = False
