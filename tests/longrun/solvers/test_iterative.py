"""Chains too large for a dense check: independent modules, whose π is a Kronecker product."""

import functools
import pickle

import numpy as np
import pytest

import markovbn as mb
from tests.longrun import truth
from tests.reference import random_tables
from tests.strategies import forcing


def latch(name):
    return [f"{name}a, {name}a & {name}b", f"{name}b, {name}a | {name}b & !{name}b"]


def sticky(name):
    """Left by two flips from off, and by one from on."""
    return [f"{name}a, {name}a & {name}b", f"{name}b, {name}a & {name}b"]


def hidden_switch(length):
    """s changes only after a run of zeros in a noisy node, so no attractor shows its slowness."""
    chain = ["c0, !y", *(f"c{i}, c{i - 1} & !y" for i in range(1, length))]
    return ["y, 0", *chain, f"s, s & !c{length - 1}"]


MODULES = {
    "switches": [truth.majority(5), truth.majority(3, "n"), sticky("s"), sticky("t"), latch("u")],
    "clocked": [truth.majority(5), truth.loop(5, odd=True), sticky("s"), ["i, i"], ["j, j"]],
    "many groups": [*(truth.majority(3, name) for name in "abcd"), sticky("s"), ["i, i"]],
}


def check(modules, levels, method="iteration"):
    parts = [truth.lines(*rules) for rules in modules]
    pis = [truth.long_run(truth.matrices(net, q)[1]) for net, q in zip(parts, levels, strict=True)]
    q = [np.broadcast_to(q, len(net.nodes)) for net, q in zip(parts, levels, strict=True)]
    whole = truth.lines(*(rule for rules in modules for rule in rules))
    s = mb.stationary(whole, np.concatenate(q), method=method)
    assert truth.relative_error(s.pi, functools.reduce(np.kron, pis)) <= s.error <= 1e-10
    return s


@pytest.mark.parametrize("q", [1e-9, 1e-4, 0.01, 0.1, 0.5])
@pytest.mark.parametrize("name", MODULES)
def test_modules(name, q):
    assert check(MODULES[name], [q] * len(MODULES[name])).products < 400


@pytest.mark.parametrize("name", MODULES)
def test_modules_with_their_own_levels(name):
    rng = np.random.default_rng(0)
    for _ in range(3):
        check(MODULES[name], rng.choice([0, 1e-9, 1e-5, 0.01, 0.3], len(MODULES[name])))


@pytest.mark.parametrize("q", [1e-9, 1e-5, 1e-3])
def test_slow_modes_inside_one_basin(q):
    gated = ["z, 0", "a, z", "b, a & z", "c, b & z", "t, t & !(c & z) | c & !z & !b"]
    check([hidden_switch(5), gated], [[0.5, *[q] * 6], [1e-2, 0, 0, 0, q]])


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_a_rare_step_without_flips_keeps_its_digits(update):
    """Only the alpha step from all-on sets the gate, and α is 4e-6."""
    names = [f"x{i}" for i in range(20 if update == "synchronous" else 9)]
    net = truth.lines(*(f"{name}, 1" for name in names), f"gate, {' & '.join(names)}")
    s = mb.stationary(net, dict.fromkeys(names, 0.46), method="iteration", update=update)
    if update == "synchronous":
        assert abs(s.activity["gate"] / 0.54**20 - 1) <= s.error
    else:
        dense = mb.stationary(net, s.q, method="elimination", update=update)
        assert truth.relative_error(s.pi, dense.pi) <= s.error + dense.error


@pytest.mark.parametrize("as_matrix", [False, True])
def test_many_arrivals_at_one_state_keep_their_digits(as_matrix):
    rules = ["a, a & b, 0.75", "a, a, 0.25", "b, a | b, 0.5", "b, !b, 0.5"]
    small = truth.long_run(truth.matrices(truth.lines(*rules), 0.01)[1])
    pi = functools.reduce(np.kron, [np.array([0.99, 0.01])] * 14 + [small])
    net = truth.lines(*(f"x{i}, 0, 1" for i in range(14)), *rules)
    model = mb.MatrixChain(mb.transition_matrix(net), nodes=net.nodes) if as_matrix else net
    s = mb.stationary(model, 0.01, tol=2e-13, method="iteration")
    assert truth.relative_error(s.pi, pi) <= s.error


def test_a_long_cycle_keeps_its_digits():
    counter = mb.Network.from_successors(np.roll(np.arange(1 << 17), -1))
    s = mb.stationary(counter, 1e-9, tol=1e-12)
    assert np.abs(s.pi * 2**17 - 1).max() <= s.error


def test_a_loop_with_thousands_of_attractors_is_uniform():
    s = mb.stationary(truth.lines(*truth.loop(16)), 1e-6)
    assert len(s.nu) == 4116
    assert np.abs(s.pi * 2**16 - 1).max() <= s.error


@pytest.mark.parametrize("seed", range(4))
def test_a_diagram_of_the_transitions_gives_what_the_dense_chain_does(seed):
    net = mb.Network.from_truth_tables(random_tables(9, 2, seed))
    q = np.random.default_rng(seed).choice([0, 1e-9, 0.2], 9)
    q[0] = 0.01
    dense = mb.stationary(net, q, method="elimination")
    with forcing("diagrams"):
        s = mb.stationary(net, q, method="iteration")
        times = mb.passage_times(s, 0)
    assert truth.relative_error(s.pi, dense.pi) <= s.error + dense.error
    np.testing.assert_allclose(times, mb.passage_times(dense, 0), rtol=1e-9)


@pytest.mark.parametrize("q", [1e-40, 1e-9, 0.01, 0.2, 0.499, 0.5])
@pytest.mark.parametrize("quiet", [(), (0, 3, 9)])
def test_the_chain_between_updates_equals_the_chain_on_all_states(q, quiet):
    net = truth.lines(*truth.majority(5), *truth.loop(2), *sticky("s"), "i, i")
    levels = [0 if node in quiet else q for node in range(10)]
    plain = mb.stationary(net, levels, convention="instead")
    for method in ("elimination", "iteration"):
        with forcing("image", "diagrams"):
            s = mb.stationary(net, levels, convention="instead", method=method)
        s = pickle.loads(pickle.dumps(s))
        assert truth.relative_error(s.pi, plain.pi) <= s.error + plain.error
        assert truth.relative_error(s.nu, plain.nu) <= s.error + plain.error
        assert s.activity == pytest.approx(plain.activity, rel=1e-9, abs=0)
    times = (mb.basin_chain(result).residence_times for result in (s, plain))
    np.testing.assert_allclose(*times, rtol=1e-9)


def test_uneven_flips_instead_of_an_update_keep_the_chain_on_all_states():
    net, q = truth.lines(*truth.majority(5)), [0.1, 0.05, 0.1, 0.1, 0.1]
    with forcing("image"):
        s = mb.stationary(net, q, convention="instead")
    pi = truth.long_run(truth.matrices(net, q, "instead")[1])
    assert truth.relative_error(s.pi, pi) <= s.error


@pytest.mark.parametrize("q", [1e-9, 0.01])
def test_many_complex_attractors_take_few_products(q):
    net = truth.lines(
        *(f"{name}, {name}" for name in "abcd"), *truth.loop(3, odd=True), "x, l0 & a"
    )
    dense = mb.stationary(net, q, update="asynchronous", method="elimination")
    s = mb.stationary(net, q, update="asynchronous", method="iteration")
    assert s.products < 60
    assert truth.relative_error(s.pi, dense.pi) <= s.error + dense.error


def test_switching_out_of_many_small_basins_with_and_without_a_diagram():
    net = truth.lines(*truth.majority(5), *(f"i{i}, i{i}" for i in range(4)))
    plain = mb.basin_chain(mb.stationary(net, 0.01))
    with forcing("diagrams"):
        found = mb.basin_chain(mb.stationary(net, 0.01, method="iteration"))
    assert truth.relative_error(found.switching, plain.switching) <= found.error + plain.error


def test_elimination_over_the_few_successors_of_many_states():
    net = truth.lines(*truth.majority(7), *truth.majority(3, "n"), *sticky("s"), "i, i")
    plain = mb.stationary(net, 0.01, convention="instead", method="iteration")
    with forcing("image"):
        s = mb.stationary(net, 0.01, convention="instead", method="elimination")
    assert truth.relative_error(s.pi, plain.pi) <= s.error + plain.error
