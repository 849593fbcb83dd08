"""What a release wrote still opens, resumes, and is written with the same keys and meanings."""

import io
import json
import math
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from markovbn.ensembles import nk_network, random_component, summarize, sweep
from markovbn.timeseries import read_series
from tests.corpus import CORPUS, needs_corpus
from tests.interface import json_keys
from tests.released import calls

OWN = sorted(path for path in Path(__file__).parent.iterdir() if (path / "series.csv").exists())
SHARED = [CORPUS / "released" / name for name in ("2c3d0b4", "a6fd04b")]
SHARED_SWEEPS = {
    "components.csv": lambda path: sweep(
        random_component,
        {"n": [6, 8], "excess": [1, 4], "q": 0.01},
        5,
        ["entropy", "frozen", "entropy_if_several", "nu_entropy", "total_variation"],
        seed=7,
        output=path,
        n_jobs=1,
    ),
    "nk.csv": lambda path: sweep(
        nk_network,
        {"n": 7, "k": [2, 3], "update": ["synchronous", "asynchronous"]},
        4,
        ["attractors", "entropy", "mean_transient"],
        seed=8,
        output=path,
        n_jobs=1,
    ),
}
# Later releases list their commands in commands.txt.
FIRST_COMMANDS = {
    "series.csv": "simulate cell_cycle --q 0.02 --steps 2000 --seed 0",
    "analyze.json": "analyze cell_cycle --q 0.01 --json",
    "analyze.csv": "analyze cell_cycle --q 0.01 --csv",
    "analyze-sampled.json": "analyze cell_cycle --q 0.01 --method sample --steps 200000 "
    "--samples 2000 --json",
    "estimate.json": "estimate series.csv --method rules --json",
}
# What says how a result was got, and not what it is.
MAY_CHANGE = {"markovbn_version", "method", "nu_method", "error", "nu_error", "notes", "note"}
# What describes one sample, or the size of it, and has no interval.
OF_THE_SAMPLE = {"samples", "complete", "max_transient", "effective_size"}
# Allowed for an estimate that was stored without an interval.
SAMPLING_ERROR = 0.03


def shared_commands(folder):
    if folder.name == "2c3d0b4":
        return FIRST_COMMANDS
    listing = folder / "commands.txt"
    lines = listing.read_text("utf-8").splitlines() if listing.exists() else []
    return dict(line.split(" ", 1) for line in lines)


def label(path):
    return f"{path.parent.name}/{path.name}"


def check_resumes(stored, run, path, stride):
    """Cut the table at every line end, just beside it, and every `stride` bytes."""
    whole, expected = stored.read_bytes(), pd.read_csv(stored)
    ends = [i + 1 for i, byte in enumerate(whole) if byte == ord("\n")]
    for size in sorted({*ends, *(end - 1 for end in ends), *range(0, len(whole), stride)}):
        path.write_bytes(whole[:size])
        table = run(path)
        assert_frame_equal(table, expected[table.columns], rtol=1e-9, atol=1e-12, check_dtype=False)
        if kept := [end for end in ends[1:] if end <= size]:
            assert path.read_bytes().startswith(whole[: kept[-1]])
            assert_frame_equal(pd.read_csv(path), expected, rtol=1e-9, atol=1e-12)
        assert set(expected) <= set(pd.read_csv(path))
    assert_frame_equal(summarize(expected), summarize(table), check_dtype=False)


def check_same(old, new, exact):
    if isinstance(old, dict):
        for key in old.keys() - MAY_CHANGE - (set() if exact else OF_THE_SAMPLE):
            if key.endswith(("_low", "_high", "_interval")):
                continue
            if not exact and f"{key}_low" in new:
                check_estimate(old, new, key)
            else:
                check_same(old[key], new[key], exact)
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            check_same(*pair, exact)
    else:
        assert new == pytest.approx(old, abs=1e-10 if exact else SAMPLING_ERROR)


def check_estimate(old, new, key):
    """Another sample gives other digits, so two estimates need only agree within their intervals.

    The arms are taken half as long again, since one file has dozens of 95% intervals.
    """
    # JSON has no infinity, so an interval without an upper end has null there.
    new = new | {f"{key}_high": math.inf} if new[f"{key}_high"] is None else new
    value, low, high = (pd.Series(new[key + end]) for end in ("", "_low", "_high"))
    assert ((low - 1e-12 <= value) & (value <= high + 1e-12)).all(), key
    if f"{key}_interval" in new:
        assert new[f"{key}_interval"] == [new[f"{key}_low"], new[f"{key}_high"]]
    before, down, up = pd.Series(old[key]), value - low, high - value
    old_down = before - pd.Series(old[f"{key}_low"]) if f"{key}_low" in old else SAMPLING_ERROR
    old_up = pd.Series(old[f"{key}_high"]) - before if f"{key}_high" in old else SAMPLING_ERROR
    assert (value - before <= 1.5 * (down + old_up) + 1e-10).all(), key
    assert (before - value <= 1.5 * (up + old_down) + 1e-10).all(), key


def check_written_again(stored, command):
    """Run the command in the current folder, which gets a copy of any series that it reads."""
    words = command.split()
    if words[0] == "estimate":
        words[1] = Path(shutil.copy(stored.parent / words[1], ".")).name
    written = calls.run_command(" ".join(words))
    if stored.suffix == ".csv":
        old, new = pd.read_csv(stored), pd.read_csv(io.StringIO(written))
        assert set(old) <= set(new)
        kept = [column for column in old if column not in MAY_CHANGE]
        assert_frame_equal(new[kept], old[kept], atol=1e-10)
        return
    old, new = json.loads(stored.read_text("utf-8")), json.loads(written)
    assert set(json_keys(old, ())) <= set(json_keys(new, ()))
    check_same(old, new, old.get("exact", False))


@pytest.mark.parametrize("folder", OWN, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", calls.SWEEPS)
def test_own_tables_resume(folder, name, tmp_path):
    if "python" in name and "python{}.{}.".format(*sys.version_info) not in name:
        pytest.skip("the digest of a user's function is for one version of Python")
    check_resumes(folder / name, lambda path: calls.run_sweep(name, path), tmp_path / name, 7)


@needs_corpus
@pytest.mark.parametrize("folder", SHARED, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", SHARED_SWEEPS)
def test_shared_tables_resume(folder, name, tmp_path):
    check_resumes(folder / name, SHARED_SWEEPS[name], tmp_path / name, 499)


@pytest.mark.parametrize(
    "stored",
    [path for folder in OWN for path in sorted(folder.iterdir()) if path.name not in calls.SWEEPS],
    ids=label,
)
def test_own_outputs_are_written_again(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_written_again(stored, calls.COMMANDS[stored.name])


@needs_corpus
@pytest.mark.parametrize(
    "stored", [folder / name for folder in SHARED for name in shared_commands(folder)], ids=label
)
def test_shared_outputs_are_written_again(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_written_again(stored, shared_commands(stored.parent)[stored.name])


@pytest.mark.parametrize("folder", OWN, ids=lambda folder: folder.name)
def test_a_stored_series_opens_whole(folder):
    stored = pd.read_csv(folder / "series.csv")[list("ABCS")]
    assert read_series(folder / "series.csv").to_numpy().tolist() == stored.to_numpy().tolist()
