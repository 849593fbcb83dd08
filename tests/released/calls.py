"""The calls behind the stored files. At a release, run this file to write its folder.

``python tests/released/calls.py FOLDER``
"""

import contextlib
import functools
import sys
from pathlib import Path

from click.testing import CliRunner

import markovbn as mb
from markovbn.cli import main
from markovbn.ensembles import nk_network, random_component, sweep

MODEL = "A, !B | S\nB, !A\nC, A & !C\nS, S\n"
COMMANDS = {
    "series.csv": "simulate model.bnet --q 0.05 --steps 400 --seed 0",
    "analyze.json": "analyze model.bnet --q 0.05 --json",
    "analyze.csv": "analyze model.bnet --q 0.05 --csv",
    "analyze-asynchronous.json": "analyze model.bnet --update asynchronous --rate A=2 --json",
    "analyze-sampled.json": "analyze model.bnet --q 0.05 --method sample --steps 20000 --json",
    "analyze-limit.json": "analyze model.bnet --limit --watch C --json",
    "conditions.json": "conditions model.bnet --q 0.05 --watch C --json",
    "conditions.csv": "conditions model.bnet --q 0.05 --watch C --csv",
    "screen.json": "screen model.bnet --q 0.05 --watch C --json",
    "screen.csv": "screen model.bnet --q 0.05 --watch C --csv",
    "estimate.json": "estimate series.csv --method rules --json",
    "estimate-hmm.json": "estimate series.csv --json",
}
SCALE = 2


def from_text(k, seed):
    return mb.parse(f"A, !B | (S & A)\nB, {'!A' if k else 'A & S'}\nS, S\nν, A").fix(
        {"S": seed % 2}
    )


def scaled(net, basins):
    return SCALE * basins.entropy


SWEEPS = {
    "components.csv": (
        random_component,
        {"n": 5, "excess": [1, 3], "q": 0.02},
        ["sigma", "frozen"],
    ),
    "biased.csv": (functools.partial(nk_network, bias=0.3), {"n": 5, "k": [2, 4]}, ["entropy"]),
    # These digests hold bytecode, so they are for one version of Python.
    "own-python3.11.csv": (from_text, {"k": [0, 1]}, [scaled, "attractors"]),
}


def run_sweep(name, path):
    generator, grid, measures = SWEEPS[name]
    return sweep(generator, grid, 2, measures, seed=3, output=path, n_jobs=1)


def run_command(command):
    Path("model.bnet").write_text(MODEL)
    done = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    Path("model.bnet").unlink()
    assert done.exit_code == 0, done.output
    return done.stdout


if __name__ == "__main__":
    with contextlib.chdir(sys.argv[1]):
        for name, command in COMMANDS.items():
            Path(name).write_text(run_command(command), "utf-8")
        for name in SWEEPS:
            run_sweep(name, name)
