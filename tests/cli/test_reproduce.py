import pandas as pd
import pytest
from click.testing import CliRunner

import markovbn as mb
from markovbn.cli import main
from markovbn.ensembles import nk_network
from markovbn.paper import claims as examples
from markovbn.paper.experiments import EXPERIMENTS


def reproduce(folder, *options):
    arguments = ["reproduce", "-o", str(folder), "--jobs", "1", "--repeats", "2", *options]
    return CliRunner().invoke(main, arguments)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A whole run with two networks a point, smaller critical networks and one window."""
    folder = tmp_path_factory.mktemp("reproduction")
    scaling = EXPERIMENTS["scaling"]._replace(grid={"n": [100, 300, 1000], "k": 2})
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(EXPERIMENTS, "scaling", scaling)
        patch.setattr(examples, "_WINDOWS", [7])
        patch.setattr(examples, "_SERIES", 5)
        result = reproduce(folder, "--sample", "exact_nu", "6")
    assert result.exit_code == 0, result.output
    return folder, result


def test_every_figure_comes_with_its_data(run):
    folder, _ = run
    for number in range(1, 7):
        assert (folder / f"figure{number}.png").read_bytes().startswith(b"\x89PNG")
        assert len(pd.read_csv(folder / f"figure{number}.csv")) > 30
    sizes = pd.read_csv(folder / "sample_sizes.csv", index_col=0).networks
    assert sizes.to_dict() == dict.fromkeys(EXPERIMENTS, 2) | {"exact_nu": 6}


def test_the_comparison_is_printed_and_shows_where_the_paper_is_wrong(run):
    folder, result = run
    assert (folder / "comparison.md").read_text(encoding="utf-8") in result.stdout
    table = pd.read_csv(folder / "comparison.csv", index_col=["section", "quantity"]).sort_index()
    assert table.loc["Two-node example"].agrees.all()
    expected = {
        ("Loops", "Attractors of an even loop, n = 10"): (108, True),
        ("Loops", "Attractors of an odd loop, n = 10"): (52, False),
        ("Cell cycle, with Fauré's rules", "Attractors"): (2, True),
        ("Cell cycle, with Fauré's rules", "χ"): (2.7802734375, False),
        ("Cell cycle, with the rules as printed", "Attractors"): (3, False),
    }
    for claim, (value, agrees) in expected.items():
        assert table.loc[claim, "value"] == pytest.approx(value)
        assert table.loc[claim, "agrees"] == agrees
    entropies = table.loc["Clustering the cell cycle"].query("paper == '0.691'").value
    assert list(entropies) == pytest.approx([0.685] * 3, abs=0.015)


def test_figure_6_holds_the_exact_deviations_of_the_stored_networks(run):
    folder, _ = run
    seeds = pd.read_csv(folder / "samples" / "exact_nu_6_seed0.csv").query("n == 8").seed
    results = [mb.stationary(nk_network(8, seed=seed), q=0.01) for seed in seeds]
    means = pd.read_csv(folder / "figure6.csv").query("panel == 'exact' and n == 8")
    for measure in ("sigma", "total_variation"):
        expected = sum(getattr(result, measure) for result in results) / 6
        assert means.set_index("measure")["mean"][measure] == pytest.approx(expected)
        assert expected > 0


def test_bad_requests_are_refused_before_any_work(tmp_path):
    result = reproduce(tmp_path, "--sample", "figure7", "5")
    assert result.exit_code == 2
    assert "'components'" in result.output
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").write_text("kept")
    result = reproduce(tmp_path / "file" / "inside")
    assert result.exit_code == 2
    assert "cannot write" in result.output
