import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import markovbn as mb
from markovbn.cli import main
from tests.corpus import CORPUS, needs_corpus


def run(*arguments, stdin=None):
    return CliRunner().invoke(main, list(map(str, arguments)), input=stdin)


def test_simulate_writes_the_series_of_the_library():
    result = run("simulate", "cell_cycle", "--steps", "1e2", "--q", 0.1, "--seed", 3)
    expected = mb.simulate(mb.datasets.cell_cycle(), 100, 0.1, seed=3)
    assert mb.timeseries.read_series(io.StringIO(result.stdout)).equals(expected)


def test_names_stay_text_and_come_back():
    result = run("simulate", "-", "--steps", 3, stdin="`=1+1`, !B\nB, B")
    assert result.stdout.startswith("step,'=1+1,B\n")
    assert list(mb.timeseries.read_series(io.StringIO(result.stdout))) == ["=1+1", "B"]


def test_from_a_model_to_a_series_and_back(tmp_path):
    data, labels, learnt = (tmp_path / name for name in ("x.tsv", "labels.csv", "net.bnet"))
    settings = "--q", 0.05, "--steps", 1500, "--replicates", 2, "--seed", 0
    assert run("simulate", "two_node", *settings, "-o", data).exit_code == 0
    outputs = "--labels", labels, "--network", learnt
    report = json.loads(run("estimate", data, "--method", "rules", "--json", *outputs).stdout)
    assert [basin["weight"] for basin in report["basins"]] == [0.25, 0.75]
    assert (report["steps"], report["reliable"]) == (3000, True)
    truth = mb.basins(mb.load(learnt)).basin_of(mb.timeseries.read_series(data))
    assert np.array_equal(pd.read_csv(labels).basin, truth)
    for options in [], ["--method", "kmeans", "--criterion", 2, "--tau", 3]:
        assert run("estimate", "-", *options, stdin=data.read_text()).stdout.startswith("2 basins")


def test_the_json_has_the_names_of_analyze_beside_its_own():
    text = run("simulate", "two_node", "--q", 0.05, "--steps", 1500, "--seed", 0).stdout
    nodes = mb.datasets.two_node().nodes
    options = "--method", "rules", "--candidate-regulators", f"{nodes[0]}={','.join(nodes)}"
    report = json.loads(run("estimate", "-", *options, "--json", stdin=text).stdout)
    assert (report["format_version"], report["version"], report["n_attractors"]) == (1, 1, 2)
    exact = mb.stationary(mb.datasets.two_node(), 0.05)
    truths = dict.fromkeys(["entropy", "nu_entropy", "stationary_entropy"], exact.entropy)
    for name, truth in (truths | {"weight_entropy": exact.basins.entropy}).items():
        assert report[f"{name}_interval"] == [report[f"{name}_low"], report[f"{name}_high"]]
        assert report[f"{name}_low"] <= truth <= report[f"{name}_high"]
    basin = report["attractors"][0]
    assert basin["nu_interval"] == [basin["nu_low"], basin["nu_high"]]
    assert basin["stationary_nu"] == pytest.approx(exact.nu[0], abs=0.01)
    assert "of the learnt network" in run("estimate", "-", *options, stdin=text).stdout


@pytest.mark.parametrize("times", [range(-3, 57), np.arange(60) / 2, None])
def test_the_labels_of_a_single_series(times, tmp_path):
    series = mb.simulate(mb.datasets.two_node(), 60, 0.05, seed=0).reset_index(drop=True)
    text = (series if times is None else series.assign(time=times)).to_csv(index=False)
    assert run("estimate", "-", "--labels", tmp_path / "out.csv", stdin=text).exit_code == 0
    written = pd.read_csv(tmp_path / "out.csv")
    assert written.shape == (60, 2) and written["basin"].notna().all()
    assert written.iloc[:, 0].tolist() == list(range(60) if times is None else times)


def test_labels_stay_text_and_the_readers_doubts_reach_the_report(tmp_path):
    steps = [0, 1, 2, 3, 7, 8]
    rows = [f"{name},{t},{t % 2}" for name in ("=a", "+b") for t in steps]
    options = "--replicate", "who", "--time", "@t", "--labels", tmp_path / "out.csv", "--json"
    report = json.loads(run("estimate", "-", *options, stdin="\n".join(["who,@t,A", *rows])).stdout)
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines[0] == "replicate,'@t,basin"
    assert {line.split(",")[0] for line in lines[1:]} == {"'=a", "'+b"}
    assert len(report["warnings"]) == 2
    assert report["notes"] == report["warnings"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["estimate", "x.csv", "--tau", 3], "only to --method kmeans"),
        (["estimate", "x.csv", "--network", "n.bnet"], "only to --method rules"),
        (["estimate", "x.csv", "--known-regulators", "A=B"], "only to --method rules"),
        (["estimate", "x.csv", "--method", "rules", "--known-regulators", "A"], "NODE=A,B"),
        (["estimate", "x.csv", "--labels", "x.csv"], "already reads"),
        (["estimate", "x.csv", "--binarize", "otsu"], "--binarize takes"),
        (["estimate", "x.csv"], "cannot read x.csv"),
        (["simulate", "two_node", "--q", 2], "q must be"),
        (["simulate", "two_node", "--steps", 0], "--steps"),
    ],
)
def test_errors_are_one_message(arguments, cause):
    result = run(*arguments)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr


@needs_corpus
@pytest.mark.parametrize("method", ["hmm", "kmeans", "rules"])
def test_the_yeast_series_is_too_short(method):
    path = CORPUS / "series" / "yeast.csv"
    result = run("estimate", path, "--binarize", "kmeans", "--method", method)
    assert result.exit_code == 0
    assert "too short" in result.stdout
    assert "too short" in result.stderr
