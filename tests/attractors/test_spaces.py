"""Proofs that a trap space holds one attractor, against the exact attractors of the whole chain."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovbn as mb
from markovbn.attractors.sampling.settlers import RandomSettler
from markovbn.attractors.sampling.spaces import Prover
from markovbn.chain.reachable import Traps
from markovbn.chain.schemes import make_scheme
from markovbn.chain.walking.walker import Walker
from markovbn.ensembles import nk_network
from markovbn.network.states import index_to_bits, row_to_int
from tests.random_chains import mixture
from tests.reference import table_strategy

# A and B can chase each other for ever, beside the fixed point 111 in the same trap space.
AVOIDING = "A, !A & !B | C\nB, !A & !B | C\nC, A & B"


def all_states(net):
    n = len(net.nodes)
    return np.packbits(index_to_bits(np.arange(1 << n), n), axis=1)


def assert_proofs_hold(net, rates=None):
    """Returns the share of the states whose space was proved."""
    scheme, states, n = make_scheme(net, "asynchronous", rates), all_states(net), len(net.nodes)
    exact, prover = mb.basins(net, update="asynchronous", rates=rates), Prover(Walker(scheme))
    spaces = prover.around(states)
    prover.synchronise(spaces, 64, np.inf)
    proved, recurrent = prover.recurrent(spaces)
    owners = {s.tobytes(): i for i, a in enumerate(exact.attractors) for s in a.states}
    firsts, names = np.packbits([a.states[0] for a in exact.attractors], axis=1), {}
    for space, free, state in zip(states[proved], spaces.free[proved], recurrent[proved]):  # noqa: B905
        (inside,) = np.flatnonzero(~((firsts ^ space) & ~free).any(axis=1))
        assert owners[np.unpackbits(state, count=n).tobytes()] == inside
        assert names.setdefault(inside, state.tobytes()) == state.tobytes()
    traps = Traps(scheme)
    for state, free in zip(states[:64], spaces.free[:64], strict=True):
        assert traps.around(row_to_int(state)).free == row_to_int(free)
    return proved.mean()


@given(table_strategy(7, 4), st.booleans())
def test_a_proved_space_holds_one_attractor(tables, uneven):
    rates = [(1, 2), 0, (0, 1), 1, (3, 0), 1, 2][: len(tables)] if uneven else None
    assert_proofs_hold(mb.Network.from_truth_tables(tables), rates)


def test_most_spaces_of_random_networks_are_proved():
    nets = [nk_network(9, 1 + seed % 3, seed=seed) for seed in range(90)]
    nets += [nk_network(9, 8, bias=0.2, seed=seed) for seed in range(5)]
    nets += [mixture(5, [0.7, 0.3], seed, max_k=2)[0] for seed in range(20)]
    assert np.mean([assert_proofs_hold(net) for net in nets]) > 0.5


def test_an_attractor_that_avoids_the_fixed_point_of_its_space_is_kept_apart():
    net = mb.parse(AVOIDING)
    assert assert_proofs_hold(net) == 1 / 8
    found = mb.basins(net, update="asynchronous", method="sample", samples=4096, seed=0)
    exact = mb.basins(net, update="asynchronous")
    assert list(found.attractors) == list(exact.attractors) and not found.unsettled
    assert found.weights == pytest.approx(exact.weights, abs=0.04)


@pytest.mark.parametrize("seed", range(12))
def test_an_attractor_keeps_one_name_from_batch_to_batch(seed):
    net = nk_network(8, 2 + seed % 3, seed=100 + seed)
    exact, rng = mb.basins(net, update="asynchronous"), np.random.default_rng(seed)
    settler, names = RandomSettler(make_scheme(net, "asynchronous", None), rng), {}
    for batch in np.array_split(rng.permutation(all_states(net)), 16):
        ends = settler.settle(batch, timed=False)
        assert ends.lengths.all()
        owners = exact.basin_of(np.unpackbits(ends.states, axis=1, count=8))
        for owner, state in zip(owners, ends.states, strict=True):
            assert names.setdefault(owner, state.tobytes()) == state.tobytes()


@pytest.mark.parametrize("rule", ["maj({})", "{xor}", "!({ands}) | x0 & !x0"])
def test_rules_too_wide_for_a_table(rule):
    names = [f"x{i}" for i in range(35)]
    text = rule.format(", ".join(names), xor=" ^ ".join(names), ands=" & ".join(names))
    net = mb.parse("\n".join([f"y, {text}", *(f"{name}, {name}" for name in names)]))
    bits = (np.random.default_rng(0).random((300, 36)) < np.linspace(0, 1, 300)[:, None]).astype(
        "u1"
    )
    states, walker = np.packbits(bits, axis=1), Walker(make_scheme(net, "asynchronous", None))
    expected = walker.advance(states, 1)
    assert np.array_equal(walker.relax(states, 1, np.inf)[0], expected)
    assert np.array_equal(Prover(walker).around(states).free, states ^ expected)


@pytest.mark.parametrize("k", [3, 5, 8])
@pytest.mark.parametrize("seed", range(3))
def test_the_large_attractors_of_chaotic_networks_are_proved(k, seed):
    """Few rules are decided while any regulator is unknown, so decision diagrams have to serve."""
    net = nk_network(14, k, seed=seed)
    found = mb.basins(net, update="asynchronous", method="sample", samples=16, seed=0)
    assert found.unsettled == 0
    assert found.n_attractors <= mb.basins(net, update="asynchronous").n_attractors
