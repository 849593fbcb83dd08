import warnings

import numpy as np
import pytest

import markovbn as mb
from markovbn.timeseries import HMMBasins, KMeansBasins, RuleBasins
from markovbn.timeseries.data import as_recording
from markovbn.timeseries.diagnostics import joined_series, unrecorded_nodes

every = pytest.mark.parametrize("kind", [KMeansBasins, HMMBasins, RuleBasins])
NET = mb.parse("S, S\nA, S & !B\nB, A\nC, B\nD, B | S")


def fit(kind, X, **settings):
    with warnings.catch_warnings(action="ignore", category=mb.MarkovBNWarning):
        return kind(random_state=0, **settings).fit(X)


def says(fitted, text):
    return not fitted.reliable_ and any(text in doubt for doubt in fitted.warnings_)


def replicates(starts, steps=10):
    rng = np.random.default_rng(0)
    return [mb.simulate(NET, steps, q=0.01, start=start, seed=rng) for start in starts]


@every
@pytest.mark.parametrize("n", [1, 2])
def test_no_interval_goes_beyond_what_is_possible(kind, n):
    for X in np.repeat([[0] * n, [1] * n], 150, axis=0), np.eye(40, n):
        fitted = fit(kind, X)
        low, high = fitted.entropy_interval_
        assert 0 <= low <= fitted.entropy_ <= high <= n * np.log(2) + 1e-12
        if kind is RuleBasins:
            assert fitted.stationary_entropy_interval_[1] <= n * np.log(2) + 1e-12
            assert fitted.weight_entropy_interval_[1] <= n * np.log(2) + 1e-12


@every
def test_short_replicates_show_their_starts(kind):
    assert says(fit(kind, replicates(["00000"] * 200)), "not stationary")
    assert says(fit(kind, replicates([None] * 200)), "not stationary")


def test_starts_on_attractors_in_the_wrong_shares_are_found_out():
    X = replicates(["00000"] * 170 + ["10001", "11001", "11101", "10111"] * 8, steps=14)
    assert says(fit(RuleBasins, X), "not stationary")


def test_long_replicates_and_pieces_of_a_long_run_are_stationary():
    assert fit(RuleBasins, replicates(["00000"] * 8, steps=1000)).reliable_
    X = mb.simulate(NET, 10_000, q=0.01, seed=0).to_numpy()
    assert fit(RuleBasins, X.reshape(200, 50, 5)).reliable_


def test_a_drift_is_flagged():
    rng = np.random.default_rng(0)
    stays = np.r_[np.tile([30, 10], 200), np.tile([10, 30], 200)]
    X = np.repeat(np.tile([0, 1], 400), rng.geometric(1 / stays))[:, None]
    assert says(fit(HMMBasins, X), "first half")


def test_series_end_to_end_are_told_from_one():
    for starts in ["11111"] * 100, [None] * 100:
        (doubt,) = joined_series(as_recording(np.vstack(replicates(starts, 12))))
        assert "every 12 steps" in doubt
    for seed in range(20):
        net = mb.ensembles.nk_network(8, 3, seed=seed)
        X = mb.simulate(net, 840, q=[0, 0.001, 0.02][seed % 3], seed=seed)
        assert not joined_series(as_recording(X))


def test_merged_basins_are_flagged():
    X = mb.simulate(mb.parse("A, A\nB, B\nC, A\nD, 0"), 5000, q=0.02, seed=0)
    assert says(fit(KMeansBasins, X, criterion=2), "4 cycles")
    assert fit(KMeansBasins, X).reliable_


def test_unrecorded_nodes_are_told_from_other_flaws():
    X = mb.simulate(NET, 20_000, q=0.01, seed=0)
    assert says(fit(HMMBasins, X.drop(columns=["B", "C"])[:8000]), "that the recorded nodes show")
    random = mb.parse("S, S, 1\nA, S, 0.7\nA, 0, 0.3\nB, A, 1")
    for other in (
        X,
        X[::5],
        mb.simulate(mb.datasets.cell_cycle(), 10_000, q=0.01, seed=0)
        ^ (np.random.default_rng(1).random((10_000, 10)) < 0.03),
        mb.simulate(NET, 10_000, q=0.01, convention="instead", seed=0),
        mb.simulate(random, 10_000, q=0.01, seed=0),
    ):
        assert not unrecorded_nodes(as_recording(other))


def test_unrecorded_nodes_are_found_despite_gaps():
    X = mb.simulate(NET, 8000, q=0.01, seed=0).drop(columns=["B", "C"]).assign(always_on=1)
    gaps = np.random.default_rng(0).random(X.shape) < 0.3
    assert unrecorded_nodes(as_recording(X.mask(gaps)))


@every
def test_the_readers_doubts_count(kind):
    X = mb.simulate(NET, 4000, q=0.01, seed=0)
    X.attrs = {"notes": ("harmless", "uneven times"), "doubts": ("uneven times",)}
    assert fit(kind, X).warnings_ == ("uneven times",)


def test_the_hmm_adds_states_for_the_cycles_of_a_large_network():
    inputs = "".join(f"i{k}, i{k}\n" for k in range(5))
    ring = "a, !d & !c & !b & !a & !e & !f & !g\nb, a\nc, b\nd, c\ne, d\nf, e\ng, f"
    X = mb.simulate(mb.parse(inputs + ring), 12_000, {f"i{k}": 0.01 for k in range(5)}, seed=0)
    fitted = fit(HMMBasins, X)
    assert (len(fitted.emissions_) > 200, fitted.n_basins_) == (True, 32)
    assert says(fit(HMMBasins, X[:4000], max_states=40), "raise max_states")
