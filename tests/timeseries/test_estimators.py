import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Binarizer

import markovbn as mb
from markovbn import InputError, MarkovBNWarning
from markovbn.timeseries import HMMBasins, KMeansBasins, RuleBasins
from markovbn.timeseries.data import as_recording
from markovbn.timeseries.hmm import BernoulliHMM
from markovbn.timeseries.kmeans import window_profiles

every = pytest.mark.parametrize("kind", [KMeansBasins, HMMBasins, RuleBasins])
# S keeps its value, and lets a cycle of length 4 run.
GATED = mb.parse("S, S\nA, S & !B\nB, A\nC, B")


@functools.cache
def gated():
    return mb.simulate(GATED, 4000, q=0.01, seed=0)


@functools.cache
def cell_cycle(update="synchronous"):
    return mb.simulate(mb.datasets.cell_cycle(), 10_000, q=0.01, update=update, seed=0)


@every
def test_scikit_learn_protocol(kind):
    X, estimator = gated(), kind(level=0.9, random_state=0)
    with pytest.raises(NotFittedError):
        estimator.predict(X)
    assert estimator.fit(X) is estimator
    twin = clone(estimator)
    assert twin.get_params() == estimator.get_params()
    assert not hasattr(twin, "labels_")
    assert twin.set_params(level=0.8).level == 0.8
    pipeline = make_pipeline(Binarizer(threshold=4), twin)
    for labels in (
        pickle.loads(pickle.dumps(estimator)).predict(X),
        estimator.predict(X[["C", "B", "A", "S"]]),
        pipeline.fit_predict(X * 5.0 + 1),
        pipeline.predict(X * 5.0 + 1),
    ):
        assert np.array_equal(labels, estimator.labels_)
    assert list(estimator.feature_names_in_) == list(X)
    assert estimator.to_frame().nu.sum() == pytest.approx(1)
    with pytest.raises(InputError, match="fitted on 4"):
        estimator.predict(np.zeros((9, 3)))


@pytest.mark.parametrize(
    "estimator",
    [KMeansBasins(4), KMeansBasins(7, metric="l1"), KMeansBasins(10), HMMBasins(), RuleBasins()],
    ids=repr,
)
def test_the_cell_cycle_has_two_basins(estimator):
    fitted = clone(estimator).set_params(random_state=0).fit(cell_cycle())
    assert (fitted.n_basins_, fitted.update_) == (2, "synchronous")
    assert fitted.entropy_ == pytest.approx(np.log(2), abs=0.04)
    assert fitted.entropy_interval_[0] < np.log(2) < fitted.entropy_interval_[1]
    assert fitted.nu_entropy_ == fitted.entropy_
    assert fitted.nu_entropy_interval_ == fitted.entropy_interval_
    assert abs(np.mean(fitted.labels_ == cell_cycle().CycD) - 0.5) > 0.43


@every
def test_coin_flips_are_one_basin(kind):
    rng = np.random.default_rng(0)
    fitted = kind(random_state=rng).fit(rng.integers(0, 2, (2000, 6)))
    assert (fitted.n_basins_, fitted.entropy_) == (1, 0)


@every
def test_separate_series_and_gaps(kind):
    X = gated().astype(float)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.02)
    X.iloc[100:120] = np.nan
    fitted = kind(random_state=0).fit([X[:2000], X[2000:].to_numpy()])
    assert fitted.n_basins_ == 2
    assert (fitted.labels_[100:120] == -1).all()
    known = fitted.labels_ >= 0
    assert abs(np.mean((fitted.labels_ == gated().S)[known]) - 0.5) > 0.42


@every
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: gated()[:14], "too short"),
        (lambda: np.ones((500, 3)), "never switched"),
        (lambda: [np.zeros((300, 2)), np.ones((300, 2))], "where the series started"),
        (lambda: np.repeat([[0, 0], [1, 1]] * 2, 300, axis=0), "too seldom"),
    ],
)
def test_thin_data_is_flagged(kind, data, message):
    with pytest.warns(MarkovBNWarning) as caught:
        fitted = kind(random_state=0).fit(data())
    assert any(message in str(warning.message) for warning in caught)
    assert not fitted.reliable_


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[0, 1], [0.5, 1]], "column 0 is 0.5 in row 1"),
        ([[0, 1], [-1, 1]], "column 0 is -1 in row 1"),
        ([0, 1, 1], "shape"),
        ([[0, 1]], "too short"),
        ([[0, np.nan], [1, np.nan]], "column 1 has no values"),
        ([np.zeros((5, 2)), np.zeros((5, 3))], "series 1 has 3 nodes"),
        ("x.csv", "read_series"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(InputError, match=message):
        HMMBasins().fit(data)


@pytest.mark.parametrize(
    "estimator",
    [
        KMeansBasins(-1),
        KMeansBasins(criterion="elbow"),
        KMeansBasins(metric="cosine"),
        HMMBasins(max_states=0),
        HMMBasins(level=95),
        RuleBasins(max_regulators=99),
        RuleBasins(update="sometimes"),
    ],
    ids=repr,
)
def test_bad_settings(estimator):
    with pytest.raises(InputError):
        estimator.fit(gated())


def test_profiles_are_window_sums():
    X = gated()[:50]
    profiles, _ = window_profiles(as_recording(X), 4)
    assert np.array_equal(profiles[2:-2], X.rolling(5).sum()[4:])


@pytest.mark.filterwarnings("ignore:BIC was lowest", "ignore:the number of basins is not stable")
def test_plain_bic_is_the_stated_formula_and_overshoots():
    fitted = KMeansBasins(7, criterion="bic", random_state=0).fit(cell_cycle())
    assert fitted.n_basins_ == fitted.criteria_.bic.idxmin() > 2
    profiles = window_profiles(as_recording(cell_cycle()), 7)[0].astype(float)
    likelihood = -profiles.size / 2 * (np.log(2 * np.pi * profiles.var(axis=0).mean()) + 1)
    assert fitted.criteria_.bic[1] == pytest.approx(11 * np.log(10_000) - 2 * likelihood)
    assert fitted.criteria_.aic[1] == pytest.approx(22 - 2 * likelihood)


def test_the_hmm_tells_equally_active_attractors_apart_under_measurement_noise():
    # Two blinking triples are in step, or out of step.
    rules = {"A": "!maj(A0, A1, A2)", "B": "!maj(B0, B1, B2)"}
    net = mb.parse(
        "\n".join(f"{node}{i}, {rule}" for node, rule in rules.items() for i in range(3))
    )
    X = mb.simulate(net, 6000, q=0.04, seed=0)
    truth = mb.basins(net).basin_of(X)
    fitted = HMMBasins(random_state=0).fit(X ^ (np.random.default_rng(0).random(X.shape) < 0.02))
    assert fitted.n_basins_ == 2
    assert np.allclose(fitted.activity_, 0.5, atol=0.02)
    assert abs(np.mean(fitted.labels_ == truth) - 0.5) > 0.47


def test_expected_transitions_equal_those_of_hmmlearn():
    from hmmlearn import _hmmc

    data = as_recording(gated()[:300])
    model = BernoulliHMM(np.eye(4, dtype=np.int8)).train(data, np.arange(300) % 4)
    lattice = np.abs(1 - data.values[:, None] - model.emissionprob_).prod(axis=2)
    _, forward, scaling = _hmmc.forward_scaling(model.startprob_, model.transmat_, lattice)
    backward = _hmmc.backward_scaling(model.startprob_, model.transmat_, lattice, scaling)
    theirs = _hmmc.compute_scaling_xi_sum(forward, model.transmat_, backward, lattice)
    (moves, _, _), _ = model._do_estep(data.values, data.lengths)
    assert np.allclose(moves, theirs)


def test_rules_recover_the_network_with_q():
    net = mb.ensembles.nk_network(7, 3, seed=1)
    fitted = RuleBasins().fit(mb.simulate(net, 5000, q=0.05, seed=0))
    assert (mb.transition_matrix(fitted.network_) != mb.transition_matrix(net)).nnz == 0
    assert fitted.q_ == pytest.approx(0.05, rel=0.1)
    assert fitted.weights_.tolist() == mb.basins(net).weights.tolist()
    assert fitted.undetermined_ == 0
    assert fitted.weight_entropy_range(3) == (fitted.weight_entropy_,) * 2


def test_rules_of_many_regulators_and_parity():
    inputs = "\n".join(f"{name}, 0" for name in "abcdefgh")
    net = mb.parse(f"{inputs}\nY, (a & b & !c) | (d & !e) | (f & g & h)\nZ, a ^ d ^ h")
    X = mb.simulate(net, 3000, q=dict.fromkeys("abcdefgh", 0.4) | {"Y": 0.02, "Z": 0.02}, seed=0)
    fitted = RuleBasins().fit(X)
    assert (mb.transition_matrix(fitted.network_) != mb.transition_matrix(net)).nnz == 0


def test_rules_say_what_the_data_left_open():
    X = gated().assign(D=0)
    with pytest.warns(MarkovBNWarning, match="50% of the network undetermined"):
        fitted = RuleBasins().fit(X)
    assert fitted.unvisited_ == 1 - len(X[:-1].drop_duplicates()) / 32


def test_rules_warn_when_their_model_is_wrong():
    misread = gated() ^ (np.random.default_rng(0).random(gated().shape) < 0.02)
    random = mb.simulate(mb.parse("S, S, 1\nA, S, 0.7\nA, 0, 0.3"), 4000, q=0.02, seed=0)
    for X, noise in (misread, 0), (random, "auto"):
        with pytest.warns(MarkovBNWarning, match="not independent flips"):
            RuleBasins(measurement_noise=noise, random_state=0).fit(X)


@every
def test_asynchronous_series_are_recognised(kind):
    net = mb.parse("S, S\nA, S\nB, !A\nC, 0\nD, C")
    X = mb.simulate(net, 8000, q=0.005, update="asynchronous", seed=0)
    with warnings.catch_warnings(action="ignore", category=MarkovBNWarning):
        fitted = kind(random_state=0).fit(X)
    assert any("often miss" in doubt for doubt in fitted.warnings_) == (kind is not RuleBasins)
    assert (fitted.update_, fitted.n_basins_) == ("asynchronous", 2)
    assert abs(np.mean(fitted.labels_ == X.S) - 0.5) > 0.42


def test_asynchronous_rules_and_rates():
    net, rates = mb.parse("A, !B\nB, !A\nC, A & B\nD, !D"), [4, 1, 2, 0.3]
    X = mb.simulate(net, 20_000, q=0.02, update="asynchronous", rates=rates, seed=0)
    fitted = RuleBasins().fit(X)
    exact = mb.stationary(net, 0.02, update="asynchronous", rates=rates)
    assert (mb.transition_matrix(fitted.network_) != mb.transition_matrix(net)).nnz == 0
    assert fitted.weights_ == pytest.approx(exact.weights, abs=0.02)
    assert fitted.probabilities_ == pytest.approx(exact.nu, abs=0.04)
    assert np.allclose(fitted.rules_.rate, np.divide(rates, 7.3), rtol=0.2)


def test_many_rare_basins_are_flagged():
    net = mb.parse("\n".join(f"x{i}, x{i}" for i in range(9)))
    with pytest.warns(MarkovBNWarning, match="entered only once"):
        fitted = RuleBasins().fit(mb.simulate(net, 3000, q=0.01, seed=0))
    assert fitted.entropy_ < 9 * np.log(2) == pytest.approx(fitted.entropy_interval_[1])


def test_fleeting_visits_are_flagged():
    with pytest.warns(MarkovBNWarning, match="slow fluctuations"):
        RuleBasins().fit(mb.simulate(mb.parse("A, A\nB, B"), 2000, q=0.2, seed=0))


def test_a_frame_is_cut_where_its_times_jump():
    days = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-09"])
    assert as_recording(pd.DataFrame({"A": 1}, days)).lengths.tolist() == [3, 1]
