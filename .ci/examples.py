"""Run the `python` blocks of Markdown pages, each page as one script, and check what they print.

A `text` block straight after a `python` block is its output; a line `...` there stands for any
lines. With --update, an output that differs is rewritten.

    python .ci/examples.py [--update] README.md docs/*.md
"""

import argparse
import contextlib
import doctest
import io
import os
import re
import sys
import tempfile
from pathlib import Path

BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
LENIENCE = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def check(page: Path, update: bool) -> bool:
    names, stale = {"__name__": "__main__"}, []

    def run(block: re.Match) -> str:
        code, shown = block.groups()
        with contextlib.redirect_stdout(io.StringIO()) as out:
            exec(compile(code, str(page), "exec"), names)
        printed = "".join(line.rstrip() + "\n" for line in out.getvalue().splitlines())
        if shown is None or doctest.OutputChecker().check_output(shown, printed, LENIENCE):
            return block[0]
        stale.append(f"{page.name} shows\n{shown}\nbut its example prints\n{printed}")
        return f"```python\n{code}```\n\n```text\n{printed}```\n"

    text = BLOCK.sub(run, page.read_text(encoding="utf-8"))
    if update:
        page.write_text(text, encoding="utf-8")
    print(*([] if update else stale), f"{page.name}: {len(stale)} stale", sep="\n")
    return update or not stale


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=lambda name: Path(name).resolve())
    parser.add_argument("--update", action="store_true")
    arguments = parser.parse_args()
    os.environ.setdefault("MPLBACKEND", "Agg")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # for the files that examples write
        passed = [check(page, arguments.update) for page in arguments.pages]
    sys.exit(not all(passed))
