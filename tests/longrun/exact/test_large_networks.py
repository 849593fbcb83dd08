"""Networks whose whole chain is out of reach."""

import functools
import math

import numpy as np
import pytest

import markovbn as mb
from tests import corpus
from tests.longrun import truth
from tests.strategies import forcing

LATCH = ["a, a & b | s", "b, a", "s, s"]


def with_tail(rules, length, source="a"):
    """Each of the added nodes copies the one before it."""
    tail = [f"t{i}, {f't{i - 1}' if i else source}" for i in range(length)]
    return truth.lines(*rules, *tail)


@functools.lru_cache(maxsize=1)
def published(model):
    net = mb.load(corpus.model_path(model))
    return net, mb.basins(net)


@pytest.mark.parametrize("row", corpus.cases(corpus.answers("large-noise"), lambda r: r["model"]))
def test_shared_answers(row):
    net, found = published(row["model"])
    flipping = [name for name in net.nodes if row["flips"] == "all" or name not in net.inputs]
    s = mb.stationary(net, dict.fromkeys(flipping, float(row["q"])), basins=found)
    assert s.exact
    assert s.basins is found
    assert s.n_attractors == int(row["attractors"])
    assert s.entropy == pytest.approx(float(row["entropy"]), abs=1e-10)
    assert s.total_variation == pytest.approx(float(row["total_variation"]), abs=1e-10)


def test_activities_are_exact_near_the_core_and_estimated_far_from_it():
    """Each of 30 nodes copies a. The tail reads them all, so no chain that holds it is small."""
    copies = [f"c{i}" for i in range(30)]
    rules = [*LATCH, *(f"{name}, a" for name in copies)]
    s = mb.stationary(with_tail(rules, 20, " & ".join(copies)), 0.05, seed=0)
    small = mb.stationary(truth.lines(*LATCH), 0.05)
    np.testing.assert_allclose(s.nu, small.nu, rtol=1e-12)
    on = small.activity["a"]
    for name in copies:
        assert s.activity[name] == pytest.approx(0.5 + (on - 0.5) * 0.9, rel=1e-10)
        assert s.activity_intervals[name] == (s.activity[name],) * 2
    true = 0.5 + (on * 0.95**30 - 0.5) * 0.9 ** np.arange(1, 21)
    low, high = np.transpose([s.activity_intervals[f"t{i}"] for i in range(20)])
    assert ((low <= true) & (true <= high)).mean() > 0.7
    assert 0 < (high - low).min() <= (high - low).max() < 0.02
    assert "estimated" in s.notes[-1]


def test_questions_are_answered_or_refused_with_the_reason():
    long_tail = mb.stationary(with_tail(LATCH, 40), 0.05)
    small = mb.stationary(truth.lines(*LATCH), 0.05)
    for question in (
        lambda s: mb.counting_variance(s).variance,
        lambda s: mb.basin_chain(s).switching,
        mb.relaxation_time,
    ):
        np.testing.assert_allclose(question(long_tail), question(small), rtol=1e-8)
    for question in (lambda s: s.pi, mb.passage_times):
        with pytest.raises(mb.TooLargeError, match="one chain of all 43 nodes"):
            question(long_tail)


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_too_many_attractors_to_list(update):
    small = mb.stationary(truth.lines(*LATCH), 0.05)
    free = [f"i{i}, i{i}" for i in range(50)]
    s = mb.stationary(truth.lines(*LATCH, *free), 0.05, update=update)
    if update == "asynchronous":
        # One idle node that is drawn 50 times as often does to the rest what the 50 do.
        net = truth.lines(*LATCH, "k, 0")
        small = mb.stationary(net, 0.05, update=update, rates={"k": 50})
    assert len(s.nu) < s.n_attractors == len(small.nu) << 50
    assert s.entropy == pytest.approx(small.entropy + 50 * math.log(2), rel=1e-12)
    assert s.total_variation == pytest.approx(small.total_variation, rel=1e-10)
    assert s.sigma * 2**75 == pytest.approx(small.sigma, rel=1e-10)
    first = [small.attractors[i].pattern[:3] for i in range(len(small.nu))]
    listed = [first.index(attractor.pattern[:3]) for attractor in s.attractors[:5]]
    np.testing.assert_allclose(s.nu[:5] * 2**50, small.nu[listed], rtol=1e-10)
    assert "listed attractors" in s.notes[0]


def test_a_large_loop_that_decides_nothing_is_not_solved():
    s = mb.stationary(truth.lines("l0, l39 & l0 & !l1 | s", *truth.loop(40)[1:], "s, s"), 0.01)
    assert (s.exact, s.method, s.total_variation) == (True, "reduction", 0)


def test_many_conditions_that_come_to_two():
    """Of the 256 conditions, 255 have some input on."""
    inputs = " | ".join(f"i{i}" for i in range(8))
    rules = [f"x, x & y | z & ({inputs})", "y, x", "z, x | z & y"]
    net = with_tail(rules, 12, "x")
    with forcing("reduction"):
        s = mb.stationary(net, {name: 0.01 for name in net.nodes if name not in net.inputs})
    off, on = (
        mb.stationary(truth.lines(*rules).fix(dict.fromkeys(net.inputs, value)), 0.01).entropy
        for value in (0, 1)
    )
    assert s.classes == 256
    assert s.entropy == pytest.approx(math.log(256) + (off + 255 * on) / 256, rel=1e-12)


def test_a_hopeless_network_is_refused_before_its_basins_are_sought():
    with pytest.raises(mb.TooLargeError, match="keeps 50 of the 60 nodes in one chain"):
        mb.stationary(with_tail(truth.loop(50), 10, "l0"), 0.01)


def test_a_long_time_limit_gives_the_basins_a_second_try(monkeypatch):
    def only_with_a_time_limit(chain, **options):
        if "time_limit" not in options:
            raise mb.TooLargeError("the diagrams gave up")
        return mb.basins(chain, **options)

    monkeypatch.setattr("markovbn.longrun.exact.method.basins", only_with_a_time_limit)
    assert mb.stationary(with_tail(LATCH, 12), 0.1, time_limit=1000).exact
    with pytest.raises(mb.TooLargeError, match="gave up"):
        mb.stationary(with_tail(LATCH, 12), 0.1, time_limit=50)


def test_the_fallback_gives_the_cause():
    net = with_tail(truth.majority(5), 9, "m0")
    options = {"method": "auto", "tol": 1e-15, "steps": 20_000, "seed": 0}
    s = mb.stationary(net, 0.2, fallback=True, **options)
    assert (s.exact, s.method, s.basins.exact) == (False, "sample", True)
    assert "because" in s.notes[0]
    assert s.total_variation_interval[0] == 0
    with pytest.raises(mb.ConvergenceError):
        mb.stationary(net, 0.2, tol=1e-15)


def test_inputs_that_nothing_reads_multiply_the_attractors():
    """Here the whole chain would fit, and is the reference."""
    net = truth.lines(*LATCH, *(f"i{i}, i{i}" for i in range(10)))
    s, whole = (mb.stationary(net, 0.05, method=method) for method in ("auto", "iteration"))
    assert truth.relative_error(s.nu, whole.nu) <= s.error + whole.error
