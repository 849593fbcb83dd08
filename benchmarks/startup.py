"""The time from the shell to the answer, beside BoolNet's Rscript, and that of the import."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import ROOT, model_path, models, publish, table

BOOLNET = (
    "suppressMessages(library(BoolNet));"
    "print(getAttractors(suppressWarnings(loadNetwork(commandArgs(TRUE)[1]))))"
)
REPEATS = 5


def seconds(command, folder=ROOT, repeats=REPEATS):
    """The shortest wall time of a command that finds markovbn in `folder`."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    for name in ("NUMBA_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(name, None)
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run(command, check=True, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - start)
    return min(times)


def first_and_later(*arguments):
    """Of a copy of the package that has neither bytecode nor compiled kernels at first."""
    with tempfile.TemporaryDirectory() as folder:
        skipped = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "markovbn", Path(folder, "markovbn"), ignore=skipped)
        command = [sys.executable, "-m", "markovbn", "analyze", *arguments]
        return seconds(command, folder, 1), seconds(command, folder)


def row(n, *options, model=None):
    model = model or next(iter(models(n, n)))
    path = str(model_path(model).resolve())
    first, later = first_and_later(path, *options)
    cells = [" ".join([model, *options]), n, f"{first:.2f}", f"{later:.2f}"]
    if options or n > 29:
        return [*cells, "", "", ""]
    theirs = seconds(["Rscript", "-e", BOOLNET, path], repeats=3)
    return [*cells, f"{theirs:.2f}", f"{first / theirs:.2f}", f"{later / theirs:.2f}"]


def main():
    rows = [row(10), row(22)]
    if "--quick" not in sys.argv:
        rows += [row(10, "--q", "0.01"), row(42), row(45, "--q", "0.01", model="205")]
    ours, scipy = (
        seconds([sys.executable, "-c", f"import {m}"]) for m in ("markovbn", "scipy.sparse")
    )
    header = ["Model", "Nodes", "First run, s", "Later, s", "`Rscript`, s"]
    header += ["First ÷ `Rscript`", "Later ÷ `Rscript`"]
    text = f"""## From the shell to the answer

`python -m benchmarks.startup`. `markovbn analyze MODEL` beside an `Rscript` that loads BoolNet and
prints `getAttractors`. The first run is that of a fresh copy of the package, without bytecode or
compiled kernels, and is timed once. The others are the best of several. BoolNet has no exact ν,
and stops at 29 nodes.

{table(header, rows)}

`import markovbn` takes {ours:.2f} s, or {ours / scipy:.2f} times as long as `import scipy.sparse`.
"""
    publish("startup", text)


if __name__ == "__main__":
    main()
