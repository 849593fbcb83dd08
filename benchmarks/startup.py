"""The time to import the package, and that of the very first command."""

import os
import subprocess
import sys
import tempfile

from benchmarks.harness import ROOT, best_time, publish, table


def seconds(*arguments, repeats=5, **environment):
    def run():
        command = [sys.executable, *arguments]
        options = {"cwd": ROOT, "env": os.environ | environment, "stdout": subprocess.DEVNULL}
        subprocess.run(command, check=True, **options)

    return best_time(run, repeats)


def first_and_later(*options):
    with tempfile.TemporaryDirectory() as cache:
        command = ("-m", "markovbn", "analyze", "cell_cycle", *options)
        first = seconds(*command, repeats=1, NUMBA_CACHE_DIR=cache)
        return first, seconds(*command, NUMBA_CACHE_DIR=cache)


def main():
    scipy = seconds("-c", "import scipy.sparse")
    rows = [
        ("`import markovbn`", seconds("-c", "import markovbn"), "`import scipy.sparse`", scipy, 3)
    ]
    for options in ((), ("--q", "0.01")):
        first, later = first_and_later(*options)
        rows.append(
            (
                f"First `analyze {' '.join(['cell_cycle', *options])}`",
                first,
                "A later one",
                later,
                5,
            )
        )
    cells = [
        (a, f"{x:.2f}", b, f"{y:.2f}", f"**{x / y:.2f}**", f"≤ {most}") for a, x, b, y, most in rows
    ]
    text = f"""## Start-up

`python -m benchmarks.startup`. Whole processes, the best of five. The first run has an empty kernel
cache and is timed once.

{table(["Run", "Seconds", "Beside", "Seconds", "Ratio", "Target"], cells)}
"""
    publish("startup", text)


if __name__ == "__main__":
    main()
