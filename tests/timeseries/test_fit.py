"""The test of a learnt network against its series."""

import json
import re

import numpy as np
import pytest
from click.testing import CliRunner

import markovbn as mb
from markovbn.cli import main
from markovbn.timeseries import RuleBasins, read_series
from tests.corpus import CORPUS, needs_corpus
from tests.timeseries import misfits

pytestmark = pytest.mark.filterwarnings("ignore::markovbn.MarkovBNWarning")
INPUTS = mb.parse("A, A\nB, B\nC, C\nD, D")
NET = mb.parse("S, S\nA, S & !B\nB, A\nC, B\nD, B | S")
# Without the search for misread bits, a misfit is found several times sooner.
PLAIN = {"measurement_noise": 0}


def fit(X, **settings):
    return RuleBasins(random_state=0, **settings).fit(X)


def misfit_of(fitted):
    return "".join(doubt for doubt in fitted.warnings_ if "does not fit" in doubt)


def check_rejected(fitted):
    assert "predicts" in misfit_of(fitted)
    assert not fitted.network_reliable_
    assert not fitted.reliable_
    anything = pytest.approx((0, fitted.n_features_in_ * np.log(2)))
    assert fitted.stationary_entropy_interval_ == anything
    assert fitted.weight_entropy_interval_ == anything
    assert fitted.weight_entropy_range() == anything


@needs_corpus
@pytest.mark.parametrize("name", ["fmri_1.dat", "fmri_2.dat"])
def test_brain_regions_are_not_independent_inputs(name):
    check_rejected(fit(read_series(CORPUS / "series" / name)))


@needs_corpus
def test_the_warning_gives_the_predicted_and_the_seen_share_of_a_state():
    X = read_series(CORPUS / "series" / "fmri_1.dat")
    fitted = fit(X, update="synchronous", **PLAIN)
    pattern = r"share of (\S+) of the steps in the state (\d+), and the series shows (\d\.\d+)"
    predicted, state, seen = re.search(pattern, misfit_of(fitted)).groups()
    assert float(predicted) == pytest.approx(1 / 128, abs=0.002)
    assert float(seen) == pytest.approx(np.mean(np.all(list(map(int, state)) == X, 1)), abs=5e-4)


@pytest.mark.parametrize("misfit", misfits.MISFITS)
def test_series_that_break_the_model_are_rejected(misfit):
    check_rejected(fit(misfit(8000, np.random.default_rng(0)), update="synchronous", **PLAIN))


def test_neither_gaps_nor_the_other_explanations_hide_a_misfit():
    rng = np.random.default_rng(0)
    check_rejected(fit(misfits.glauber(4000, rng), update="asynchronous", **PLAIN))
    X = misfits.thresholded_autoregression(2000, rng)[:, :4]
    check_rejected(fit(np.where(rng.random(X.shape) < 0.1, np.nan, X)))


def test_unequal_up_and_down_rates_are_not_in_the_model():
    net, rates = mb.parse("A, !A\nB, A\nC, B"), {"B": (0.3, 1)}
    X = mb.simulate(net, 4000, 0.01, update="asynchronous", rates=rates, seed=0)
    check_rejected(fit(X, **PLAIN))


def test_idle_steps_show_only_in_the_long_run_unless_an_input_explains_them():
    net, how = mb.parse("A, 1\nB, A\nC, B\nZ, Z"), {"update": "asynchronous", "rates": {"Z": 3}}
    X = mb.simulate(net, 6000, 0.02, seed=0, **how)
    without_input = fit(X[["A", "B", "C"]], **PLAIN)
    check_rejected(without_input)
    assert "independent flips" not in misfit_of(without_input)
    fitted = fit(X, **PLAIN)
    assert fitted.network_reliable_
    exact = mb.stationary(net, 0.02, **how)
    assert fitted.stationary_.activity == pytest.approx(exact.activity, abs=0.03)


def test_the_warning_counts_what_the_series_shows():
    flips = np.random.default_rng(0).random((4000, 4)) < 0.02
    flips[::100, :2] = True
    fitted = fit(np.logical_xor.accumulate(flips), **PLAIN)
    first, second = flips[1:, :2].T
    expected = first.sum() * second.mean()
    assert re.search(
        rf"with flips of x[12], it predicts {expected:.0f} flips of x[12], and the series shows "
        rf"{(first & second).sum()}\)",
        misfit_of(fitted),
    )


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("net", [INPUTS, NET], ids=["inputs", "gated"])
def test_true_networks_fit_whether_or_not_their_series_mix(net, update):
    rng = np.random.default_rng(0)
    for q, steps, count in (0.05, 3000, 1), (0.0002, 2000, 1), (0.01, 10, 100), (0, 10, 100):
        X = [mb.simulate(net, steps, q, update=update, seed=rng) for _ in range(count)]
        assert not misfit_of(fit(X))


def test_the_seams_of_a_series_in_pieces_are_no_misfit():
    X = mb.simulate(INPUTS, 6000, 0.03, seed=0).to_numpy()
    assert not misfit_of(fit(X.reshape(-1, 10, 4)))


def test_inputs_that_do_flip_independently_keep_their_exact_entropy():
    fitted = fit(mb.simulate(INPUTS, 3000, 0.05, seed=0))
    assert fitted.network_reliable_
    assert fitted.stationary_entropy_interval_ == pytest.approx([4 * np.log(2)] * 2)


def test_a_few_misread_bits_are_learnt_and_not_called_a_misfit():
    X = mb.simulate(NET, 4000, 0.01, seed=0)
    fitted = fit(X ^ (np.random.default_rng(1).random(X.shape) < 0.003))
    assert fitted.network_reliable_
    assert fitted.measurement_noise_ == pytest.approx(0.003, rel=0.5)


def test_the_other_scheme_is_taken_if_only_it_fits():
    net, rng = mb.parse("A, !C\nB, A\nC, B\nD, !D"), np.random.default_rng(0)
    X = [mb.simulate(net, 3, 0.01, update="asynchronous", seed=rng) for _ in range(500)]
    fitted = fit(X, **PLAIN)
    assert (fitted.update_, fitted.network_reliable_) == ("asynchronous", True)
    assert (mb.transition_matrix(fitted.network_) != mb.transition_matrix(net)).nnz == 0
    check_rejected(fit(X, update="synchronous", **PLAIN))


def test_the_command_gives_the_verdict(tmp_path):
    path, X = tmp_path / "series.csv", misfits.bursts(3000, np.random.default_rng(0))
    np.savetxt(path, X, "%d", ",", header=",".join("ABCDEFG"), comments="")
    command = ["estimate", str(path), "--method", "rules"]
    text = CliRunner().invoke(main, command).stdout
    assert text.count("between 0 and 4.852 nats, of the learnt network (not reliable)") == 2
    assert "- the learnt synchronous network does not fit" in text
    report = json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)
    assert (report["network_reliable"], report["weight_entropy_low"]) == (False, 0)
