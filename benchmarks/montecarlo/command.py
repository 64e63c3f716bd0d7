"""The command line, and tables in Markdown."""

import argparse
import itertools
import time
import zlib
from dataclasses import dataclass

from relrisk import simulate


@dataclass(frozen=True)
class Runner:
    runs: int | None
    jobs: int
    full: bool

    def study(self, label, run, truth, n_runs):
        """The seed comes from the label, so that nobody picks it."""
        seed = zlib.crc32(label.encode())
        n_runs = self.runs or n_runs
        found = simulate.study(run, truth, n_runs=n_runs, seed=seed, n_jobs=self.jobs)
        if self.full:
            print(label, found, sep="\n", end="\n\n")
        return found


def print_table(header, rows):
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def main(description, studies):
    """`studies` maps each name to a function that takes a Runner and prints."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="study", help=f"of {', '.join(studies)}")
    parser.add_argument("--runs", type=int, help="runs of each study, in place of its own number")
    parser.add_argument("--jobs", type=int, default=1, help="workers; no figure depends on it")
    parser.add_argument("--full", action="store_true", help="print every measure, with its error")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in studies]:
        parser.error(f"there is no study {unknown[0]}; choose from {', '.join(studies)}")
    for name in given.names or studies:
        print(f"## {name}\n", flush=True)
        start = time.perf_counter()
        studies[name](Runner(given.runs, given.jobs, given.full))
        print(f"({time.perf_counter() - start:.0f} s)\n", flush=True)
