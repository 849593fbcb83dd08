"""A start that reaches only some of the attractors, or that sets inputs which nothing reads."""

import math
import pickle

import numpy as np
import pytest

import markovbn as mb
from tests.longrun.sampling.checks import holds, sample
from tests.strategies import forcing

LN2 = math.log(2)
ASYNCHRONOUS = {"update": "asynchronous"}
# With U on, the switch has two fixed points. With U off, C oscillates beside them.
SWITCH = mb.parse("A, !B\nB, !A\nC, !C & !U\nU, U")
START = {"A": 0, "B": 1, "C": 0, "U": 1}


def ring(n):
    return mb.parse("\n".join(f"x{i}, x{(i - 1) % n}" for i in range(n)))


def test_a_result_says_whether_it_counts_all_attractors():
    reached = mb.basins(ring(30), start="0" * 30, **ASYNCHRONOUS)
    assert reached.exact and reached.n_attractors_interval == (1, math.inf)
    assert "1 attractor or more" in repr(reached)
    assert reached.summary().loc[0, "n_attractors_high"] == math.inf
    whole = mb.basins(ring(5), start="0" * 5, **ASYNCHRONOUS)
    assert (whole.n_attractors, whole.n_attractors_interval) == (2, None)
    assert math.isnan(whole.summary().loc[0, "n_attractors_low"])
    assert mb.basins(ring(5), method="sample", seed=0).n_attractors_interval == (8, math.inf)


def test_noise_leaves_the_attractors_that_the_start_reaches():
    found = sample(ring(30), 0.01, start="0" * 30, flips=6000, **ASYNCHRONOUS)
    assert found.weights.tolist() == [1, 0] and holds(found.nu_intervals, 0.5, 0.5).all()
    assert holds(found.entropy_interval, LN2, 0.5) and found.entropy_interval[0] > 0.6
    assert holds(found.total_variation_interval, 0.5, 0.5)
    assert holds(found.sigma_interval, math.sqrt(0.5) / 2, 0.1)


@pytest.mark.parametrize("method", ["auto", "sample"])
@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_the_list_gains_the_attractors_that_only_noise_reaches(update, method):
    options = {"update": update, "start": START}
    exact = mb.stationary(SWITCH, 0.05, **options)
    how = "symbolic" if (update, method) == ("synchronous", "auto") else method
    with forcing("start only", required=method == "auto"):
        known = mb.basins(SWITCH, method=how, seed=0, **options)
    found = pickle.loads(pickle.dumps(sample(SWITCH, 0.05, known, **options)))
    assert known.n_attractors == 1 and found.attractors == exact.attractors
    assert np.array_equal(found.weights, exact.weights)
    assert holds(found.nu_intervals, exact.nu, 0.5).all()
    assert holds(found.sigma_interval, exact.sigma, 0.1)
    for number, (own, true) in enumerate(zip(found.attractors, exact.attractors, strict=True)):
        assert found.basins.basin_of(own.states[-1]) == number
        assert own.distribution == pytest.approx(true.distribution)
    assert np.array_equal(found.basins.absorption_probabilities(START), exact.weights)


@pytest.mark.parametrize("ask", [lambda **o: mb.stationary(q=0.05, **o), mb.stationary_limit])
def test_exact_results_seek_the_other_attractors_before_they_refuse(ask):
    options = {"model": SWITCH, "start": START, **ASYNCHRONOUS}
    with forcing("start only", "reduction"):
        found = ask(**options)
    exact = ask(**options)
    assert found.basins.complete and found.attractors == exact.attractors
    assert found.nu == pytest.approx(exact.nu) and found.sigma == pytest.approx(exact.sigma)


def test_without_noise_uncounted_attractors_leave_the_classes_unknown():
    found = mb.stationary(ring(30), 0, start="0" * 30, **ASYNCHRONOUS)
    assert found.classes is None and found.nu.tolist() == [1]
    with pytest.raises(mb.TooLargeError, match="all attractors"):
        mb.relaxation_time(found)


def test_tables_do_not_call_a_partial_count_exact():
    options = {"start": "0" * 30, **ASYNCHRONOUS}
    row = mb.conditions(ring(30), **options).iloc[0]
    assert (row["n_attractors_low"], row["n_attractors_high"]) == (1, math.inf)
    assert not row["exact"] and "that the start reaches" in row["note"]
    row = mb.screen(ring(30), pins=[{"x0": 1}], **options).iloc[0]
    assert row["exact"] and row["n_attractors"] == 1
    assert (row["n_attractors_change_low"], row["n_attractors_change_high"]) == (-math.inf, 0)


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_a_start_may_set_many_inputs_that_nothing_reads(update):
    switch, inputs = "A, !B\nB, !A", [f"u{i}" for i in range(40)]
    net = mb.parse("\n".join([switch, *(f"{name}, {name}" for name in inputs)]))
    alone = mb.stationary(mb.parse(switch), 0.01, update=update)
    found = mb.stationary(net, 0.01, update=update, start=dict.fromkeys(inputs, 1))
    assert found.exact and found.entropy == pytest.approx(alone.entropy + 40 * LN2, abs=0.01)
    assert 1 - found.total_variation == pytest.approx(2**-40, rel=0.01)


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("seed", range(4))
def test_unread_inputs_have_the_measures_of_the_whole_chain(seed, update):
    rng, inputs = np.random.default_rng(seed), [f"u{i}" for i in range(6)]
    net = mb.parse("\n".join(["A, A & B | A & u0", "B, A", *(f"{x}, {x}" for x in inputs)]))
    start = dict(zip(inputs, rng.choice([0, 1, 0.5, 0.3, 0.7, 0.45], 6).tolist(), strict=True))
    q = {"A": 0.02, "B": 0.1} | dict(
        zip(inputs, rng.choice([0, 0.1, 0.01], 6).tolist(), strict=True)
    )
    options = {"update": update, "start": start | {"B": 0.8}}
    with forcing("partial list", "reduction", required=False):
        known = mb.basins(net, method="symbolic" if update == "synchronous" else "auto", **options)
    with forcing("reduction"):
        found = mb.stationary(net, q, basins=known, **options)
    exact = mb.stationary(net, q, **options)
    assert not found.basins.complete
    for name in ("entropy", "total_variation", "sigma"):
        assert getattr(found, name) == pytest.approx(getattr(exact, name), 1e-9)
