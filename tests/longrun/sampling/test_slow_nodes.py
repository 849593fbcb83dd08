"""Networks built so that no fixed number of steps lets every node forget its start."""

import math
import warnings

import numpy as np
import pytest

import markovbn as mb
from tests.longrun.sampling.checks import assert_agrees, holds, sample
from tests.strategies import forcing

ASYNCHRONOUS = {"update": "asynchronous"}


def coins(count, *others):
    """Fair coins beside nodes with one rule each, in which ALL says that every coin is on."""
    lines = [f"k{i}, {value}, 0.5" for i in range(count) for value in (0, 1)]
    every = "(" + " & ".join(f"k{i}" for i in range(count)) + ")"
    return mb.parse("\n".join(lines + [f"{rule.replace('ALL', every)}, 1" for rule in others]))


def assert_activities_hold(found, truths):
    assert holds([found.activity_intervals[name] for name in truths], [*truths.values()], 0.5).all()


@pytest.mark.parametrize(
    ("rates", "convention"),
    [((0.01, 1), "after"), ((0.01, 1), "instead"), ((1, 0.001), "instead"), ((1e-15, 1), "after")],
)
def test_the_slower_rate_sets_how_soon_a_node_forgets(rates, convention):
    net = mb.parse("A, A\nR, 1\nS, A & R\nT, !S")
    options = {"rates": {"R": rates, "S": rates}, "convention": convention, **ASYNCHRONOUS}
    assert_agrees(sample(net, 1e-4, **options), mb.stationary(net, 1e-4, **options))


@pytest.mark.parametrize("q", [0.5, {"A": 0.5, "C": 0.5}, {"A": 0.4, "B": 0.1, "C": 0.3}])
def test_a_flip_instead_of_the_update_is_no_fresh_draw(q):
    net = mb.parse("A, 1\nB, A\nC, !B\nU, U")
    exact = mb.stationary(net, q, convention="instead")
    assert_agrees(sample(net, q, convention="instead"), exact)


def test_flips_alone_renew_the_nodes_when_nearly_every_update_is_skipped():
    net = mb.parse("\n".join(["c0, 1", *(f"c{i + 1}, c{i}" for i in range(70))]))
    found = sample(net, 0.3, convention="instead", flips=5000)
    assert_activities_hold(found, {"c0": 0.5, "c70": 0.5})
    assert np.ptp(found.activity_intervals["c70"]) < 0.08


def test_a_node_too_slow_to_simulate_is_unknown_and_the_others_are_not():
    net = mb.parse("A, !A\nB, A\nslow, A | B")
    options = {"rates": {"slow": 1e-12}, "time_limit": 1, **ASYNCHRONOUS}
    found = sample(net, {"A": 0.1}, flips=3000, **options)
    assert found.activity_intervals["slow"] == (0, 1) and math.isnan(found.activity["slow"])
    assert_activities_hold(found, {"A": 0.5, "B": 0.5})
    assert np.ptp(found.activity_intervals["B"]) < 0.2 and "slow are unknown" in " ".join(
        found.notes
    )


@pytest.mark.parametrize(
    ("update", "count", "gate"),
    [("synchronous", 6, ""), ("synchronous", 6, " & G & H & J"), ("asynchronous", 3, "")],
)
def test_a_slow_transient_is_not_cut_short(update, count, gate):
    """A flip of L lasts until all coins are on. Cut short, it would last until P flips and sets S.

    Behind the gate, few random starts keep L on. Only a flip of the attractor shows the wait.
    """
    others = [f"L, L & !ALL{gate}", "S, S | L & P", "P, 0", "G, 1", "H, 1", "J, 1"]
    net, q = coins(count, *others[: 6 if gate else 3]), {"L": 1e-9, "S": 1e-9, "P": 1e-9}
    found = sample(net, q, update=update, flips=3000)
    assert holds(found.nu_intervals, 0.5, 0.25).all() and np.ptp(found.nu_intervals, 1).max() < 0.12
    cut = next(note for note in found.notes if "cut to" in note).split("about ")[1].split()[0]
    wait = 2**count * (1 if update == "synchronous" else len(net.nodes))
    assert int(cut.replace(",", "")) > 8 * wait


def test_cycles_that_share_a_trap_space_do_not_keep_stretches_from_being_cut():
    net = coins(1, "a, b", "b, c", "c, a")
    assert_agrees(sample(net, 1e-9), mb.stationary(net, 1e-9))


@pytest.mark.parametrize(
    ("rules", "q", "start", "truths"),
    [
        ("L, L & !ALL", {"X": 0.1}, None, {"L": 0}),
        ("L, L & !ALL", {"X": 0.1}, {"L": 1}, {"L": 0}),
        ("L, L & !(ALL & X)", {"X": 0.1}, {"L": 1}, {"L": 0}),
        ("L, L | ALL & X", {"X": 0.1}, {"L": 0}, {"L": 1}),
    ],
)
def test_nodes_that_never_flip_are_not_trusted_while_they_wait(rules, q, start, truths):
    net = coins(24, rules, "X, X", "Y, Y & X | Y & L")
    with warnings.catch_warnings(action="ignore", category=mb.MarkovBNWarning):
        known = mb.basins(net, start=start, method="sample", samples=64, seed=0)
        found = sample(net, q | {"Y": 0.1}, known, start=start, flips=3000)
    assert_activities_hold(found, truths)


def test_a_long_count_that_noise_never_reaches_is_not_taken_for_the_long_run():
    carries = [" & ".join(f"c{j}" for j in range(i)) or "1" for i in range(15)]
    count = [f"c{i}, !done & (c{i} & !({c}) | !c{i} & ({c}))" for i, c in enumerate(carries[:-1])]
    net = mb.parse("\n".join([*count, f"done, done | {carries[-1]}", "X, X & !done"]))
    found = sample(net, {"X": 0.2}, start="0" * 16, flips=4000)
    assert_activities_hold(found, {"done": 1, "X": 0.2})


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_without_noise_the_activities_are_those_of_the_basins(update):
    net = mb.parse("A, !B\nB, !A\nC, A")
    found, exact = sample(net, 0, update=update), mb.basins(net, update=update)
    assert found.activity == exact.activity and found.activity_intervals["C"] == (0.5, 0.5)


def test_activities_beyond_the_exact_ones_wait_for_slow_nodes():
    """The chain is too long to be solved, so its end is simulated from exact states of the core."""
    lines = ["A, A & U", "c0, A", *(f"c{i + 1}, c{i}" for i in range(40))]
    options = {"rates": {"c35": (0.02, 1)}, "seed": 0, **ASYNCHRONOUS}
    with forcing("reduction"):
        found = mb.stationary(mb.parse("\n".join(lines)), 1e-6, **options)
    low, high = found.activity_intervals["c40"]
    # U rests for 10^6 steps at a time, so the chain has time to copy A.
    assert found.exact and low - 0.02 < found.activity["A"] < high + 0.02 < low + 0.1


@pytest.mark.parametrize("first", [0, 10, 19])
def test_sampled_activities_of_a_network_without_any_loop(first):
    """A chain copies the AND of 30 constants that flip. Any node of it may come first."""
    constants = [f"K{i}" for i in range(30)]
    chain = [f"c{i}, c{i - 1}" if i else f"c0, {' & '.join(constants)}" for i in range(20)]
    net = mb.parse("\n".join([*chain[first:], *chain[:first], *(f"{k}, 1" for k in constants)]))
    found = mb.stationary(net, dict.fromkeys(constants, 0.01), seed=0)
    assert found.exact and found.activity_intervals is not None
    assert [found.activity[f"c{i}"] for i in range(20)] == pytest.approx([0.99**30] * 20, abs=0.01)
