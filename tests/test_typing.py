"""A user's type checker accepts the manual's calls, and rejects a misspelt choice."""

import doctest
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ACCEPTED = """
import numpy as np
import markovbn as mb

net = mb.datasets.cell_cycle()
levels: dict[str, int] = {"CycD": 1}
mb.basins(net, update="asynchronous", rates={"CycD": (1, 2.5), "Rb": 2}, start=levels)
mb.basins(np.eye(2), start=[0.5, 0.5])
mb.basins([[1, 0], [0.5, 0.5]], start=1)
mb.stationary(net, {"CycD": 0.1}, start={("CycA", "CycB"): {"00": 0.5, "11": 0.5}, "Rb": 1})
mb.stationary(net, 0.1, convention="instead", method="sample", basins=mb.basins(net))
"""
REJECTED = [
    'mb.basins(net, update="async")',
    'mb.basins(net, method="bdd")',
    'mb.stationary(net, 0.1, convention="before")',
    'mb.simulate(net, 10, update="async")',
    'mb.screen(net, update="async")',
    'mb.basins("model.bnet")',
    "mb.basins(net, start=0.5)",
]


def test_mypy_accepts_the_tutorial_and_rejects_wrong_arguments(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    page = re.sub(r"(?m)^```$", "", (ROOT / "docs" / "tutorial.md").read_text("utf-8"))
    examples = doctest.DocTestParser().get_examples(page)
    (tmp_path / "tutorial.py").write_text("".join(each.source for each in examples), "utf-8")
    (tmp_path / "calls.py").write_text(ACCEPTED + "\n".join(REJECTED), "utf-8")
    monkeypatch.chdir(ROOT)
    report = api.run([str(tmp_path / "tutorial.py"), str(tmp_path / "calls.py")])[0]
    first = ACCEPTED.count("\n") + 1
    expected = {("calls", str(first + number)) for number in range(len(REJECTED))}
    assert set(re.findall(r"(\w+)\.py:(\d+): error", report)) == expected, report
