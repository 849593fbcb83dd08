import itertools
import math
import pickle

import numpy as np
import pytest

import markovbn as mb
from markovbn.ensembles import loop, nk_network
from tests.corpus import answers, cases, model_path
from tests.longrun.sampling.checks import MEASURES, assert_agrees, holds, sample
from tests.strategies import forcing

LN2 = math.log(2)
# A majority of five, which takes three flips at once to overturn.
VOTES = " | ".join(f"v{i} & v{j} & v{k}" for i, j, k in itertools.combinations(range(5), 3))
STICKY = [f"v{i}, {VOTES}" for i in range(5)]
# Two latches on two inputs, two nodes that feed no loop, and an input that only those read.
LATCHES = mb.parse("A, A & (U | B)\nB, B & V | A & !U & !V\nC, A & !B\nD, C | X\nU, U\nV, V\nX, X")
CHANCY = mb.parse("A, A & B, 0.7\nA, A, 0.3\nB, A & B, 1\nC, !C & A, 1")


@pytest.fixture(params=[[], ["drawn conditions"]], ids=["counted", "drawn"])
def estimator(request):
    with forcing(*request.param):
        yield


@pytest.mark.parametrize(("convention", "q"), [("after", 1e-9), ("instead", 0.05)])
@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("net", [LATCHES, CHANCY], ids=["plain", "probabilistic"])
def test_it_agrees_with_the_exact_solver(net, update, convention, q):
    options = {"q": q, "update": update, "convention": convention}
    exact = mb.stationary(net, **options)
    assert_agrees(sample(net, known=exact.basins, **options), exact)


@pytest.mark.parametrize("how", ["auto", "sample"])
@pytest.mark.parametrize(
    "options",
    [
        {"q": 0.02},
        {"q": {"A": 0.01, "B": 0.04, "D": 0.1}},
        {"q": {"A": 0.01, "B": 0.04, "V": 0.02}, "start": {"U": 1, "X": 0}},
        {"q": 0.02, "start": {"U": 1, "A": 1}},
        {"q": {"A": 0.02, "B": 0.02}, "start": {"U": 0.3, "B": 0.9}},
    ],
    ids=["plain", "held", "fixed", "leaning", "unsure"],
)
def test_starts_and_inputs_that_never_flip(options, how, estimator):
    basins = mb.basins(LATCHES, start=options.get("start"), method=how, samples=512, seed=0)
    found = sample(LATCHES, known=basins, **options)
    exact = mb.stationary(LATCHES, **options)
    assert_agrees(found, exact, 0.05)
    if how == "auto":
        assert all(np.ptp(getattr(found, f"{name}_interval")) <= 0.031 for name in MEASURES)


@pytest.mark.parametrize("net", [nk_network(6, 2, seed=3), loop(2)], ids=["apart", "equal"])
def test_short_runs_have_intervals_that_hold(net):
    exact = mb.stationary(net, 0.01)
    runs = [sample(net, 0.01, known=exact.basins, steps=200_000, seed=seed) for seed in range(25)]
    for name in MEASURES:
        intervals = [getattr(run, f"{name}_interval") for run in runs]
        assert holds(intervals, getattr(exact, name)).mean() >= 0.88
        assert np.median(np.ptp(intervals, axis=1)) < 0.15
    assert np.mean([holds(run.nu_intervals, exact.nu) for run in runs]) >= 0.88


def test_equal_shares_among_many_attractors_have_no_distance(estimator):
    net = mb.parse("a, b\nb, c\nc, d\nd, e\ne, f\nf, a & u | !a & !u")
    found = sample(net, 0.5, steps=400_000)
    assert found.total_variation_interval[0] == 0 and found.total_variation < 0.01


def test_the_entropy_allows_for_unseen_attractors(estimator):
    """At q = 0.5 every state is equally likely, so ν is w, over 14,602 attractors."""
    net = loop(18)
    known = mb.basins(net, method="sample", samples=64, seed=0)
    found = sample(net, 0.5, known=known, steps=2000)
    assert holds(found.entropy_interval, mb.basins(net).entropy) and found.entropy_interval[0] > 2


def test_conditions_with_many_attractors_are_favoured_and_weighted_back():
    """Where U and V are both on, four latches hold 16 attractors. Elsewhere there is one."""
    net = mb.parse("\n".join(f"a{i}, a{i} & U & V" for i in range(4)))
    known = mb.basins(net, method="sample", samples=64, seed=0)
    with forcing("drawn conditions"):
        found = sample(net, 0.02, known=known, flips=100_000)
    assert_agrees(found, mb.stationary(net, 0.02), 0.1)


def test_far_more_conditions_than_samples():
    one, copies = mb.stationary(mb.parse("A, A & U"), 1e-7), 70
    rules = [f"a{i}, a{i} & u{i}" for i in range(2)] + [f"y{i}, x{i}" for i in range(copies)]
    net = mb.parse("\n".join(rules))
    known = mb.basins(net, method="sample", samples=256, seed=0)
    found = sample(net, 1e-7, known=known)
    distance = np.abs(np.outer(one.nu, one.nu) - np.outer(one.weights, one.weights)).sum() / 2
    assert holds(found.entropy_interval, 2 * one.entropy + copies * LN2, 0.5)
    assert holds(found.total_variation_interval, distance, 0.5)
    assert np.ptp(found.entropy_interval) < 0.031 and found.nu.max() <= 2.0 ** -(copies + 2)


def test_more_inputs_in_the_core_than_fit_in_a_word():
    """A latch that holds only while all of 66 inputs are on is off in nearly every condition."""
    gate = " & ".join(f"x{i}" for i in range(66))
    net, one = mb.parse(f"A, A & U\nB, B & {gate}"), mb.stationary(mb.parse("A, A & U"), 0.1)
    known = mb.basins(net, method="sample", samples=256, seed=0)
    found = sample(net, 0.1, known=known, flips=50_000)
    assert holds(found.entropy_interval, one.entropy + 66 * LN2, 0.5)
    assert holds(found.total_variation_interval, one.total_variation, 0.5)
    assert np.ptp(found.entropy_interval) < 0.031


@pytest.mark.parametrize(
    "row", cases(answers("large-noise")[::6], lambda row: f"{row['model']}-{row['q']}")
)
def test_published_models(row):
    net, q = mb.load(model_path(row["model"])), float(row["q"])
    levels = {name: q for name in net.nodes if row["flips"] == "all" or name not in net.inputs}
    known = mb.basins(net, method="sample", samples=256, seed=0)
    found = sample(net, levels, known=known)
    for name in MEASURES[:2]:
        interval = getattr(found, f"{name}_interval")
        assert holds(interval, float(row[name]), 0.5) and np.ptp(interval) < 0.031


@pytest.mark.parametrize("others", [[], ["x, x & u | y", "y, x & v"]], ids=["alone", "hidden"])
def test_a_switch_that_is_too_slow_is_reported(others):
    net = mb.parse("\n".join(STICKY + others))
    with pytest.warns(mb.MarkovBNWarning, match="too seldom"):
        found = sample(net, 0.005, steps=400_000)
    inputs = len(net.inputs)
    assert math.isnan(found.entropy) and "total variation unknown" in repr(found)
    assert (found.nu_intervals == [0, 0.5**inputs]).all() and "too seldom" in found.notes[0]
    assert found.entropy_interval[0] == pytest.approx(inputs * LN2)
    assert found.entropy_interval[1] >= (inputs + 1) * LN2
    assert found.total_variation_interval == (0, 1) and found.activity_intervals["v0"] == (0, 1)


@pytest.mark.parametrize("quiet", [[], ["v0"]])
def test_runs_that_all_begin_in_one_basin_are_reported(quiet):
    net = mb.parse("\n".join(STICKY))
    q = {name: 1e-4 for name in net.nodes if name not in quiet}
    with pytest.warns(mb.MarkovBNWarning, match="too seldom"):
        sample(net, q, start="00000", steps=10**7)


def test_one_attractor_in_each_condition_is_known_exactly():
    net = mb.parse("A, U & !A\nB, A | V")
    found = sample(net, 1e-9, steps=1000)
    assert found.nu.tolist() == [0.25] * 4 and (found.nu_intervals == 0.25).all()
    assert found.entropy_interval == pytest.approx([2 * LN2] * 2) and "exactly" in found.notes[0]
    assert found.total_variation_interval == found.sigma_interval == (0, 0)
    assert found.activity_intervals["U"] == (0.5, 0.5)
    leaning = sample(net, 0.1, start={"U": 1}, steps=1000)
    exact = mb.stationary(net, 0.1, start={"U": 1})
    assert (leaning.total_variation, leaning.sigma) == pytest.approx((0.5, exact.sigma))


def test_flips_that_change_no_basin_leave_the_weights():
    found = sample(LATCHES, {"C": 0.1})
    assert found.nu == pytest.approx(found.weights) and found.total_variation_interval == (0, 0)
    assert_agrees(found, mb.stationary(LATCHES, {"C": 0.1}))


def test_states_that_never_settle_widen_the_intervals(estimator):
    """Where U is on and V off, B takes 10^7 steps to come to rest."""
    net = mb.parse("A, A, 1\nB, B & U & !V, 0.9999999\nB, 0, 0.0000001\nC, C & A, 1")
    known = mb.basins(net, method="sample", samples=256, seed=0)
    found, exact = sample(net, 0.05, known=known, steps=100_000), mb.stationary(net, 0.05)
    assert "not shown" in found.notes[1] and np.ptp(found.total_variation_interval) > 0.1
    places = [exact.basins.basin_of(each.states[0]) for each in found.attractors]
    assert holds(found.entropy_interval, exact.entropy)
    assert holds(found.nu_intervals, exact.nu[places], 0.1).all()


def test_seeds_and_refusals():
    net = mb.datasets.cell_cycle()
    first, second = (sample(net, 0.05, steps=100_000, seed=1) for _ in range(2))
    assert repr(pickle.loads(pickle.dumps(first))) == repr(second)
    for model, options, cause in [
        (net, {"steps": 10}, "steps"),
        (net, {"time_limit": -1}, "time_limit"),
        (net, {"known": first.basins, "update": "asynchronous"}, "this model and update"),
        (net, {"known": first.basins, "start": {"CycD": 1}}, "and start"),
        (mb.MatrixChain([[1, 0], [0, 1]], nodes=["A"]), {}, "needs a network"),
    ]:
        with pytest.raises(mb.InputError, match=cause):
            sample(model, 0.05, **options)
    with pytest.raises(mb.TooLargeError, match="time"):
        sample(net, 0.05, known=first.basins, time_limit=0)
