"""`counting_variance` against dense sums, closed forms and exactly known laws of the counts."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import markovbn as mb
from markovbn.ensembles import loop
from tests.longrun import truth
from tests.longrun.truth import HARD
from tests.strategies import forcing

Z = stats.norm.isf(0.025)
SETTINGS = [
    (1e-9, "after", "synchronous"),
    (1e-9, "instead", "synchronous"),
    (0.1, "after", "synchronous"),
    (1e-9, "after", "asynchronous"),
    (0.01, "instead", "asynchronous"),
]


def dense_variances(net, q, convention="after", update="synchronous"):
    """Those of each basin's share, and that of the entropy."""
    given, noisy = truth.matrices(net, q, convention, update=update)
    pi, ends = truth.long_run(noisy), truth.absorption(given)
    nu = pi @ ends
    values = np.diag(nu @ (1 - np.eye(len(nu)))) - nu * (1 - np.eye(len(nu)))
    values = np.column_stack([values, nu @ np.log(nu) - np.log(nu)])
    centred, rest = ends @ values, np.arange(len(pi)) != pi.argmax()
    sums = 2 * pi[rest] @ (centred[rest] * truth.until(noisy, rest, centred)) - pi @ centred**2
    return sums[:-1].astype(float), float(sums[-1])


def inputs(count):
    return truth.lines(*(f"i{i}, i{i}" for i in range(count)))


def switch(on, off):
    """One node that is set with probability `on` and reset with `off`, one step after a flip."""
    return mb.stationary(truth.lines("x, x & !r | s", "r, 0", "s, 0"), {"s": on, "r": off})


def occupation(share, stay, steps):
    """Draws of the share of time in one of two states, from its exact law in continuous time.

    The state is drawn anew at Poisson times, which cut the series into uniform spacings.
    """
    rng = np.random.default_rng(0)
    pieces = 1 + rng.poisson(steps / stay / (1 - share), 20_000)
    inside = rng.binomial(pieces, share)
    time = rng.gamma(inside)
    return time / (time + rng.gamma(pieces - inside))


@pytest.mark.parametrize(("q", "convention", "update"), SETTINGS)
@pytest.mark.parametrize("name", ["paper", "double flip", "triple flip", "ladder"])
def test_against_dense_sums(name, q, convention, update):
    variances, of_entropy = dense_variances(HARD[name], q, convention, update)
    for solver in ("elimination", "iteration"):
        s = mb.stationary(HARD[name], q, convention=convention, update=update, method=solver)
        found = mb.counting_variance(s)
        np.testing.assert_allclose(found.variance, variances, rtol=found.error)
        assert found.error < 1e-6
        noise = 1e-15 * variances.max() + 1e-30
        assert found.entropy_variance == pytest.approx(of_entropy, rel=1e-6, abs=noise)


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("convention", ["after", "instead"])
def test_a_result_that_was_solved_on_fewer_nodes(convention, update):
    net = truth.lines("t, !a & c", "u, t", "a, !b & i", "b, !a", "c, c | a & d", "d, 0", "i, i")
    variances, of_entropy = dense_variances(net, 0.02, convention, update)
    with forcing("reduction"):
        found = mb.counting_variance(mb.stationary(net, 0.02, convention=convention, update=update))
    np.testing.assert_allclose(found.variance, variances, rtol=1e-9)
    assert found.entropy_variance == pytest.approx(of_entropy, rel=1e-8)


def test_one_input():
    v = mb.counting_variance(mb.stationary(truth.lines("a, a", "b, a"), 1e-9), 1)
    assert v.variance == pytest.approx([(1 - 1e-9) / 4e-9], rel=1e-9)
    length = v.steps_needed(0.01, confidence=0.99)
    assert v.standard_errors(length) * 2.5758293 == pytest.approx([0.01])
    assert v.standard_errors(10) == pytest.approx([0.5])
    assert v.to_frame().index.tolist() == [1]
    row = v.summary().iloc[0]
    assert (row["method"], row["exact"], row["max_variance"]) == (
        "elimination",
        True,
        v.variance[0],
    )


@pytest.mark.parametrize("q", [1e-3, 1e-12, 1e-30])
def test_symmetry_leaves_the_entropy_no_variance(q):
    for rules in (truth.majority(5), [*truth.majority(3), "i, i"]):
        assert mb.counting_variance(mb.stationary(truth.lines(*rules), q)).entropy_variance == 0


def test_a_rare_basin_beside_equal_ones_keeps_its_variance():
    net = truth.lines("i, i & !x", "x, x & !r | s & t", "r, 0", "s, 0", "t, 0")
    q = [0.01, 0, 0.01, 1e-6, 1e-6]
    found = mb.counting_variance(mb.stationary(net, q))
    assert found.entropy_variance == pytest.approx(dense_variances(net, q)[1], rel=1e-6)


def test_an_entropy_variance_that_is_lost_in_rounding_still_gives_a_length():
    """The slow majority adds nothing to the first order, and all to the second."""
    s = mb.stationary(truth.lines(*truth.majority(5), "a, a & b", "b, 1"), 1e-12)
    found = mb.counting_variance(s)
    assert math.isnan(found.entropy_variance)
    stay = 1 / (10 * 1e-36)
    assert found.steps_needed_for_entropy(1e-3) == pytest.approx(
        1.05 * Z**2 * stay / 2e-3, rel=0.03
    )


def test_shares_that_differ_little_more_than_their_error_give_no_variance():
    s = switch(0.01, 0.01 / 0.99 * (1 + 1e-11))
    assert s.error < abs(s.nu[1] / s.nu[0] - 1) / 4 < 1000 * s.error
    assert math.isnan(mb.counting_variance(s).entropy_variance)


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("confidence", [0.5, 0.99])
def test_uniform_independent_counts_follow_chi_squared(count, confidence):
    """At q = 1/2, 2 m (h - counted h) tends to χ² with one degree less than there are basins."""
    found = mb.counting_variance(mb.stationary(inputs(count), 0.5))
    expected = stats.chi2.ppf(confidence, 2**count - 1) / 2e-4
    assert 1 <= found.steps_needed_for_entropy(1e-4, confidence) / expected < 1.12
    assert 1e12 <= found.steps_needed_for_entropy(1e-16, confidence) / expected < 1.12e12


@pytest.mark.parametrize("confidence", [0.9, 1 - 1e-12])
@pytest.mark.parametrize("precision", [1e-4, 1e-100])
def test_a_fine_precision_is_set_by_the_first_order(precision, confidence):
    found = mb.counting_variance(mb.stationary(HARD["paper"], 0.1))
    factor = (stats.norm.isf((1 - confidence) / 2) / precision) ** 2
    needed = found.steps_needed_for_entropy(precision, confidence)
    assert 1 <= needed / (factor * found.entropy_variance) < 1.1
    assert found.steps_needed(precision, confidence) == pytest.approx(factor * found.variance[0])


@pytest.mark.parametrize(
    ("share", "precision", "confidence"),
    [(0.5, 0.05, 0.95), (0.4, 0.1, 0.9), (0.02, 0.1, 0.95), (0.015, 0.05, 0.99), (0.2, 0.3, 0.95)],
)
def test_lengths_against_the_exact_law_of_two_basins(share, precision, confidence):
    stay = 1e6
    s = switch(share / (1 - share) / stay, 1 / stay)
    found = mb.counting_variance(s)
    for needed, measure in [
        (found.steps_needed, lambda x: x),
        (found.steps_needed_for_entropy, lambda x: stats.bernoulli.entropy(x)),
    ]:
        steps, coverage = needed(precision, confidence), []
        for factor in (1, 2, 0.25):
            errors = measure(occupation(share, stay, factor * steps)) - measure(share)
            coverage.append((abs(errors) <= precision).mean())
        assert min(coverage[:2]) > confidence - 0.15 * (1 - confidence)
        assert coverage[2] < confidence


def test_a_long_stay_adds_less_entropy_than_its_surprise():
    """Only counts that are too high can miss here, and the concavity of h makes that rarer."""
    share, precision, stay = 0.03, 0.25, 1e6
    found = mb.counting_variance(switch(share / (1 - share) / stay, 1 / stay))
    steps = found.steps_needed_for_entropy(precision)
    errors = [stats.bernoulli.entropy(occupation(share, stay, m)) for m in (steps, steps / 2)]
    coverage = (np.array(errors) - stats.bernoulli.entropy(share) <= precision).mean(axis=1)
    assert coverage[1] < 0.95 < coverage[0]


def test_a_basin_that_no_series_meets_asks_for_no_steps():
    found = mb.counting_variance(switch(1e-15, 1e-9))
    assert found.variance[0] == pytest.approx(2e3, rel=1e-3)
    assert found.steps_needed(0.01) == found.steps_needed_for_entropy(0.01) == 1
    # One series in a million starts in it, and it has to outlast that stay.
    assert found.steps_needed(0.01, 1 - 1e-9) > 1e11


def test_a_rare_trap_does_not_lengthen_the_count_of_the_other_basins():
    net = truth.lines("i, i", "x, x & !r | s", "r, 0", "s, 0")
    s = mb.stationary(net, {"i": 0.05, "r": 1e-10, "s": 1e-15})
    alone = mb.counting_variance(mb.stationary(inputs(1), 0.05))
    for found in (mb.counting_variance(s), mb.counting_variance(s, 0)):
        assert found.variance[0] > 1e4 * alone.variance[0]
        assert 1 <= found.steps_needed(0.01) / alone.steps_needed(0.01) < 1.15
        expected = alone.steps_needed_for_entropy(0.01)
        assert found.steps_needed_for_entropy(0.01) == pytest.approx(expected, rel=0.1)


def test_the_bias_of_many_basins_is_covered():
    s = mb.stationary(loop(6), 0.05)
    steps = mb.counting_variance(s).steps_needed_for_entropy(0.05)
    successors = mb.transition_matrix(loop(6)).indices
    labels = s.basins.basin_of((np.arange(64)[:, None] >> np.arange(5, -1, -1)) & 1)
    flips = mb.perturbed_matrix(inputs(6), 0.05).toarray()[0]
    rng, runs = np.random.default_rng(0), 1000
    states, counts, coverage = rng.integers(64, size=runs), np.zeros((runs, len(s.nu))), {}
    for step in range(1, steps + 1):
        states = successors[states] ^ rng.choice(64, runs, p=flips)
        counts[np.arange(runs), labels[states]] += 1
        if step in (steps // 2, steps):
            coverage[step] = (abs(stats.entropy(counts, axis=1) - s.entropy) <= 0.05).mean()
    assert coverage[steps // 2] < 0.9 < 0.935 < coverage[steps]


def test_the_direction_of_a_cycle_of_basins_does_not_matter():
    """A chain and its reversal in time count alike."""
    lengths = []
    for way in (1, -1):
        matrix = np.eye(8)[[0, 1, 2, 3, *np.roll(range(4), way)]]
        chain = mb.MatrixChain(matrix, nodes=list("abc"))
        found = mb.counting_variance(mb.stationary(chain, {"a": 1e-6}))
        lengths.append(found.steps_needed_for_entropy(1e-3))
    # The counts of a ring of four with unit rates vary by 1, 1 and 1 in its three modes.
    assert lengths == pytest.approx([1.05 * stats.chi2.isf(0.05, 3) * 1e6 / 2e-3] * 2, rel=0.04)


def test_chosen_basins_give_what_all_do():
    s = mb.stationary(loop(6), 0.05)
    every = mb.counting_variance(s)
    some = pickle.loads(pickle.dumps(mb.counting_variance(s, [5, 0, 5])))
    np.testing.assert_allclose(some.variance, every.variance[[5, 0, 5]], rtol=1e-10)
    assert some.entropy_variance == pytest.approx(every.entropy_variance)
    assert some.steps_needed_for_entropy(0.01) == every.steps_needed_for_entropy(0.01)
    assert mb.counting_variance(s, []).steps_needed(0.01) == 1
    with forcing("small blocks"):
        batched = mb.counting_variance(s)
    np.testing.assert_allclose(batched.variance, every.variance, rtol=1e-10)
    assert batched.steps_needed(0.01) == every.steps_needed(0.01)


def test_basins_without_mass():
    net = truth.lines("x, x | a", "a, 0", "i, i")
    found = mb.counting_variance(mb.stationary(net, {"a": 0.1, "i": 0.1}))
    assert found.variance == pytest.approx([0, 0, 2.25, 2.25])
    assert found.steps_needed(0.1) == math.ceil(2.25 * (Z / 0.1) ** 2)
    lone = mb.counting_variance(mb.stationary(truth.lines("x, x | a", "a, 0"), {"a": 0.1}))
    assert (lone.variance.tolist(), lone.entropy_variance, lone.method) == ([0, 0], 0, "none")
    assert lone.steps_needed(1e-9) == lone.steps_needed_for_entropy(1e-9) == 1
    assert "1 steps" in repr(lone)


def test_a_variance_without_three_digits_is_refused():
    """The basins switch quickly, but the sums run over the 1e15 steps that x takes to move."""
    net = truth.lines("i, i", "x, !x")
    s = mb.stationary(net, {"i": 0.1}, update="asynchronous", rates={"x": 1e-15})
    with pytest.raises(mb.ConvergenceError, match="basin 0 under three digits"):
        mb.counting_variance(s)


@pytest.mark.parametrize(("arguments", "name"), [((0,), "precision"), ((0.1, 1), "confidence")])
def test_bad_arguments(arguments, name):
    found = mb.counting_variance(mb.stationary(HARD["paper"], 0.1))
    for needed in (found.steps_needed, found.steps_needed_for_entropy):
        with pytest.raises(mb.InputError, match=name):
            needed(*arguments)
