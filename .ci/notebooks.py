"""Run the notebooks. With --update, store their outputs.

python .ci/notebooks.py [--update] [name ...]
"""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)  # so that figures are shown inline
    os.environ["TQDM_DISABLE"] = "1"
    names = [each for each in sys.argv[1:] if each != "--update"]
    for path in sorted(Path(__file__).parents[1].glob("docs/notebooks/*.ipynb")):
        if names and path.stem not in names:
            continue
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=900, record_timing=False).execute()
        for cell in notebook.cells:
            for output in cell.get("outputs", []):
                if output.get("name") == "stderr":
                    sys.exit(f"{path.name} has a stray warning:\n{output.text}")
        if "--update" in sys.argv:
            nbformat.write(notebook, path)
        print(f"{path.name}: ran")
