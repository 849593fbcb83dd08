import functools
import itertools
import pickle

import numpy as np
import pytest

import markovbn as mb
from markovbn import InputError, MarkovBNWarning
from markovbn.timeseries import RuleBasins
from markovbn.timeseries.data import as_recording
from markovbn.timeseries.kernels import AND, OR, metropolis
from markovbn.timeseries.rules import posterior
from markovbn.timeseries.rules.inference import StateSpaceModel
from markovbn.timeseries.rules.search import (
    Candidate,
    Evidence,
    FormulaSearch,
    SearchSettings,
    TableSearch,
)
from tests.strategies import forcing

NET = mb.parse("S, S\nA, S & !B\nB, A\nC, B | (C & D)\nD, !S | C\nE, D & !A")


@functools.cache
def series():
    return mb.simulate(NET, 5000, q=0.01, seed=0)


def same(first, second):
    return (mb.transition_matrix(first) != mb.transition_matrix(second)).nnz == 0


def every_state(n):
    return np.array(list(itertools.product([False, True], repeat=n)))


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("seed", range(2))
def test_the_filter_is_the_dense_forward_algorithm(update, seed):
    rng, states, misread = np.random.default_rng(seed), every_state(3), 0.1 * (seed > 0)
    rules = [Candidate((0, 1, 2), rng.random(8) < 0.5) for _ in range(3)]
    q, shares = rng.uniform(0.02, 0.2, 3), rng.dirichlet([3] * 3)
    net = mb.Network.from_truth_tables(
        {name: (list("abc"), rule.table) for name, rule in zip("abc", rules, strict=True)}
    )
    shares = shares if update == "asynchronous" else None
    P = mb.perturbed_matrix(net, q, update=update, rates=shares).toarray()
    X = np.where(rng.random((6, 3)) < 0.3, np.nan, rng.integers(0, 2, (6, 3)))
    seen = np.where(np.isnan(X)[:, None], 1, np.abs((X[:, None] == states) - misread)).prod(axis=2)
    forward, backward = [seen[0] / 8], [np.ones(8)]
    for step in range(1, 6):
        forward.append(forward[-1] @ P * seen[step])
        backward.insert(0, P @ (backward[0] * seen[6 - step]))
    posterior = np.multiply(forward, backward) @ states / forward[-1].sum()

    model, copies = StateSpaceModel(rules, q, shares, misread), 1000
    path, likelihood = model.filter(as_recording(np.tile(X, (copies, 1)), None, [6] * copies), rng)
    assert likelihood / copies == pytest.approx(np.log(forward[-1].sum()), abs=0.01)
    assert path.reshape(copies, 6, 3).mean(axis=0) == pytest.approx(posterior, abs=0.06)
    # A narrow beam is rough, but unbiased.
    narrow = [np.exp(model.filter(one, rng, 4)[1]) for one in [as_recording(X)] * 400]
    assert abs(np.mean(narrow) - forward[-1].sum()) < 4 * np.std(narrow) / 20 + 1e-12

    long = as_recording(np.tile(X, (100, 1)))
    whole = model.filter(long, np.random.default_rng(0), 16)[1]
    with forcing("small blocks"):
        path, likelihood = model.filter(long, np.random.default_rng(0), 16)
    assert likelihood == pytest.approx(whole)
    assert misread or (path == long.values)[long.values >= 0].all()


def test_a_tables_cost_is_its_likelihood_summed_over_all_tables():
    rng, states = np.random.default_rng(0), every_state(3)
    on, off = rng.random((2, 8)) * 3
    search = TableSearch(Evidence(states, on, off, SearchSettings((0, 1, 2), (), 3), in_nats=True))
    rows = states[:, 0] * 2 + states[:, 2]
    each = [np.exp(-np.where(table[rows], off, on).sum()) for table in every_state(4)]
    assert search.costs[0, 2] == pytest.approx(np.log(3) + 2 - np.log(np.mean(each)), abs=1e-4)


def test_a_formula_grows_by_a_long_clause():
    # No part of the clause helps alone, since it would turn off far more states than it should.
    x = np.random.default_rng(0).random((4000, 9)) < 0.5
    truth = x[:, 0] & ~x[:, 1] & (x[:, 3] | x[:, 5] | ~x[:, 6] | x[:, 8])
    rule = FormulaSearch(
        Evidence(x, truth * 1.0, ~truth * 1.0, SearchSettings(tuple(range(9)), (), 9))
    ).best
    assert rule.regulators == (0, 1, 3, 5, 6, 8)
    assert np.array_equal(rule.values(x), truth)


def test_without_data_formulas_are_drawn_from_the_prior():
    # Of 4 literals there are 4 formulas of one, 16 of two and 192 of three, up to their order.
    literals, weights, none = np.zeros((4, 1), np.uint64), np.zeros(1, np.int64), np.zeros(2, int)
    rng, code, sizes = np.random.default_rng(0), np.zeros(1, np.int64), []
    for _ in range(4000):
        odds = np.array([1.0, np.log(6)])
        code = metropolis(code, literals, weights, odds, none, (2, 5), rng.random((20, 4)))
        assert np.isin(code, [AND, OR]).sum() == len(code) // 2
        sizes.append(len(code) // 2)
    expected = np.array([4 / 6, 16 / 6**2, 128 / 6**3])
    assert np.bincount(sizes) / 4000 == pytest.approx(expected / expected.sum(), abs=0.04)


@pytest.mark.parametrize(("missing", "misread"), [(0.25, 0), (0, 0.05), (0.1, 0.03)])
def test_rules_are_learnt_through_gaps_and_wrong_bits(missing, misread):
    rng = np.random.default_rng(1)
    X = (series() ^ (rng.random((5000, 6)) < misread)).mask(rng.random((5000, 6)) < missing)
    fitted, exact = RuleBasins(random_state=0).fit(X), mb.basins(NET)
    assert fitted.weights_ == pytest.approx(exact.weights, abs=0.02)
    assert fitted.measurement_noise_ == pytest.approx(misread, rel=0.15)
    assert fitted.q_ == pytest.approx(0.01, rel=0.3)
    assert np.mean(fitted.labels_ == exact.basin_of(series())) > 0.97
    assert np.array_equal(fitted.predict(X), fitted.labels_)


def test_asynchronous_rules_are_learnt_through_gaps():
    net = mb.parse("A, !B\nB, !A\nC, A & B")
    X = mb.simulate(net, 3000, q=0.03, update="asynchronous", seed=0)
    X = X.mask(np.random.default_rng(1).random(X.shape) < 0.15)
    assert same(RuleBasins(update="asynchronous", random_state=0).fit(X).network_, net)


def test_the_learnt_network_needs_no_long_run():
    rng = np.random.default_rng(0)
    X = [mb.simulate(NET, 10, q=0.02, start="000000", seed=rng) for _ in range(300)]
    with pytest.warns(MarkovBNWarning, match="not stationary"):
        fitted = RuleBasins(random_state=0).fit(X)
    exact = mb.stationary(NET, 0.02)
    assert (fitted.reliable_, fitted.network_reliable_) == (False, True)
    assert exact.entropy > fitted.entropy_interval_[1]
    assert fitted.stationary_.entropy == pytest.approx(exact.entropy, abs=0.05)
    low, high = pickle.loads(pickle.dumps(fitted)).stationary_entropy_interval_
    assert low <= exact.entropy <= high
    low, high = fitted.weight_entropy_interval_
    assert low <= exact.basins.entropy <= high
    assert fitted.fit(series()).stationary_.q == pytest.approx(0.01, rel=0.2)


@pytest.mark.filterwarnings("ignore::markovbn.MarkovBNWarning")
def test_the_interval_is_as_wide_as_the_rules_are_open():
    def width(steps, q):
        fitted = RuleBasins(random_state=0).fit(mb.simulate(NET, steps, q, seed=1))
        return np.ptp(fitted.weight_entropy_interval_)

    assert width(5000, 0.2) < 1e-6 < 0.2 < width(300, 0.005)


@pytest.mark.filterwarnings("ignore::markovbn.MarkovBNWarning")
def test_nodes_share_their_q_unless_their_flips_differ():
    q = dict.fromkeys(NET.nodes, 0.02) | {"S": 0.1, "E": 0}
    found = RuleBasins().fit(mb.simulate(NET, 5000, q, seed=0)).stationary_.q
    assert len(set(found[1:5])) == 1
    assert found == pytest.approx(list(q.values()), rel=0.15)


@pytest.mark.filterwarnings("ignore::markovbn.MarkovBNWarning")
def test_known_and_candidate_regulators():
    # B and C are equal in all of the data, so only outside knowledge can tell which one D reads.
    net = mb.parse("A, !A\nB, A\nC, A\nD, C")
    X = mb.simulate(net, 2000, {"A": 0.1, "D": 0.02}, start="0000", seed=0)

    def read(data=X, node="D", **settings):
        return RuleBasins(**settings).fit(data).rules_.regulators[node]

    assert read() == ("B",)
    assert read(known_regulators={"D": ["C"]}) == ("C",)
    assert read(candidate_regulators={"D": ["A", "C"]}) == ("C",)
    assert read(candidate_regulators={"D": []}) == ()
    assert read(known_regulators={"D": "A"}, candidate_regulators={"D": "C"}) == ("A", "C")
    assert read(X.to_numpy(), "x4", known_regulators={3: [2]}) == ("x3",)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"known_regulators": {"A": ["Z"]}}, "unknown node"),
        ({"candidate_regulators": ["A"]}, "must map"),
        ({"known_regulators": {"A": ["S", "B"]}, "max_regulators": 1}, "2 known"),
        ({"measurement_noise": 0.7}, "measurement_noise"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        RuleBasins(**settings).fit(series())


def test_the_drawn_networks_of_a_large_one_are_sampled(monkeypatch):
    monkeypatch.setattr(posterior, "_EXACT_NODES", {"synchronous": 0})
    fitted, exact = RuleBasins(level=0.9, random_state=0).fit(series()), mb.stationary(NET, 0.01)
    low, high = fitted.stationary_entropy_interval_
    assert low <= exact.entropy <= high < low + 0.5
    low, high = fitted.weight_entropy_interval_
    assert low <= exact.basins.entropy <= high < low + 0.5
