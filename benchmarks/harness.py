"""What the benchmarks share: the corpus, timing, fresh processes, R and the results page."""

import csv
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
CORPUS = Path(os.environ.get("MARKOVBN_CORPUS", ROOT.parent / "shared"))
PAGE = ROOT / "docs" / "benchmarks.md"


def model_path(model: str) -> Path:
    return CORPUS / "models" / f"{model}.bnet"


def models(least: int = 0, most: int = sys.maxsize) -> dict[str, int]:
    """The node count of each corpus model with `least` to `most` nodes."""
    rows = csv.DictReader((CORPUS / "models" / "index.csv").read_text().splitlines())
    return {row["model"]: int(row["nodes"]) for row in rows if least <= int(row["nodes"]) <= most}


def random_pbn(n, undecided, seed):
    """BoolNet text for n nodes, of which `undecided` have two rules; each rule reads two nodes."""
    rng = np.random.default_rng(seed)
    lines = ["targets, factors, probabilities"]
    for node in range(n):
        for odds in (0.7, 0.3) if node < undecided else (1,):
            literals = (f"{rng.choice(['', '!'])}x{i}" for i in rng.permutation(n)[:2])
            lines.append(f"x{node}, {str(rng.choice([' & ', ' | '])).join(literals)}, {odds}")
    return "\n".join(lines) + "\n"


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several wall times, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def run_measured(command: Sequence[str], timeout: float | None = None) -> tuple[str | None, int]:
    """A command's output (None if it failed or ran out of time) and its peak memory in bytes."""
    limit = ["timeout", "-s", "KILL", "--foreground", str(timeout)] if timeout else []
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen([*limit, *command], stdout=output, cwd=ROOT)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        return output.read() if process.returncode == 0 else None, usage.ru_maxrss * 1024


def in_fresh_process(
    function: Callable[..., Any], *args: Any, timeout: float | None = None
) -> tuple[Any, int]:
    """The JSON result of a benchmark module's function (None on failure), and the peak memory."""
    output, peak = run_measured(_command_for(function, args), timeout)
    return output and json.loads(output.splitlines()[-1]), peak


def package_at(commit: str | None) -> Path:
    """The folder that holds the package as it was at `commit`.

    None stands for this version. An earlier one is taken from git's history, and kept in build/.
    """
    folder = ROOT / "build" / commit if commit else ROOT
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "markovbn"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
    return folder


def start_in(commit: str | None, function: Callable[..., Any], *args: Any) -> subprocess.Popen:
    """A process that runs a benchmark module's function with the package as it was at `commit`.

    The process has pipes for its input and its output, whose last line is the result as JSON.
    """
    folder = package_at(commit)
    env = {**os.environ, "PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(_command_for(function, args), cwd=folder, env=env, **pipes)


def _command_for(function: Callable[..., Any], args: Sequence[Any]) -> list[str]:
    module = f"benchmarks.{Path(function.__code__.co_filename).stem}"
    call = f"{function.__name__}(*json.loads(sys.argv[1]))"
    script = f"import json, sys, {module} as m; print(); print(json.dumps(m.{call}))"
    return [sys.executable, "-c", script, json.dumps(args)]


def run_r(script: str, *args: str, timeout: float | None = None) -> tuple[str | None, int]:
    """Run R code with BoolNet loaded; `args` are in ``commandArgs(TRUE)``."""
    with tempfile.NamedTemporaryFile("w", suffix=".R") as file:
        file.write(f"suppressMessages(library(BoolNet))\n{script}\n")
        file.flush()
        return run_measured(["Rscript", file.name, *args], timeout)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name: str, text: str) -> None:
    """Print a benchmark's section; with ``--write``, also put it into the results page."""
    print(text, flush=True)
    if "--write" not in sys.argv:
        return
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    section = f"{start}\n{text.strip()}\n{end}"
    page = PAGE.read_text()
    page, found = re.subn(f"{start}.*{end}", lambda _: section, page, flags=re.DOTALL)
    PAGE.write_text(page if found else f"{page}\n{section}\n")
