import pickle
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import markovbn as mb
from markovbn.attractors.absorption.solver import Absorption
from markovbn.chain.schemes import as_chain
from markovbn.longrun.operators.transition import transition_operator
from tests.corpus import answers, cases, model_path
from tests.random_chains import Reference, mixture, random_matrix, seeds, two_wells, walk
from tests.reference import index_of, network_strategy

METHODS = st.sampled_from(["auto", "igraph"])


def indices(attractor):
    return (index_of(attractor.states) if attractor.nodes else attractor.states).tolist()


def check_basins(model, method, seed, **scheme):
    dense, nodes = mb.transition_matrix(model, **scheme).toarray(), model.nodes
    expected = Reference(dense)
    start = np.random.default_rng(seed).dirichlet(np.ones(len(dense)))
    found = pickle.loads(pickle.dumps(mb.basins(model, start=start, method=method, **scheme)))
    assert [tuple(sorted(indices(a))) for a in found.attractors] == expected.classes
    assert_allclose(found.weights, start @ expected.absorption, rtol=1e-13)
    assert abs(found.weights - start @ expected.absorption).sum() <= found.error < 1e-12
    assert found.mean_transient == pytest.approx(start @ expected.times, rel=1e-13)
    assert found.max_transient == pytest.approx(expected.times.max(), rel=1e-13)
    assert_array_equal(found.weak_sizes, expected.reaches.sum(axis=0))
    decided = expected.reaches.sum(axis=1) == 1
    assert_array_equal(found.sizes, expected.reaches[decided].sum(axis=0))
    for attractor, shares in zip(found.attractors, expected.distributions, strict=True):
        states = indices(attractor)
        assert_allclose(attractor.distribution, [shares[state] for state in states], rtol=1e-13)
        assert attractor.is_cycle == (np.count_nonzero(dense[states]) == len(states))
        assert states[0] == min(states)
        if attractor.is_cycle:
            assert dense[states, np.roll(states, -1)].all()
        else:
            assert states == sorted(states)
    index = seed % len(dense)
    state = format(index, f"0{len(nodes)}b") if nodes else index
    assert_allclose(found.absorption_probabilities(state), expected.absorption[index], rtol=1e-13)
    if decided[index]:
        assert found.basin_of(state) == expected.reaches[index].argmax()
    else:
        with pytest.raises(mb.InputError, match="several attractors"):
            found.basin_of(state)


@settings(max_examples=25)
@given(network_strategy(max_n=4), METHODS, seeds)
def test_asynchronous_with_rates_of_1_and_1e_9(net, method, seed):
    rates = np.random.default_rng(seed).choice([1, 1e-9], len(net.nodes))
    check_basins(net, method, seed, update="asynchronous", rates=rates)


@settings(max_examples=25)
@given(st.integers(1, 4), st.sampled_from([0.3, 1e-9]), METHODS, seeds)
def test_probabilistic(n, rare, method, seed):
    check_basins(mixture(n, (1 - rare, rare), seed)[0], method, seed)


@given(st.integers(1, 16), METHODS, seeds)
def test_matrices(size, method, seed):
    check_basins(mb.MatrixChain(random_matrix(size, seed)), method, seed)


@given(st.booleans(), st.sampled_from([0, 0.01, 0.9, 1 - 1e-12]), seeds)
def test_solves_with_signs_and_leaks(junctions, leak, seed):
    chain = as_chain(
        mixture(4, (0.7, 0.3), seed)[0], "synchronous" if junctions else "asynchronous"
    )
    classes = Absorption(chain)
    moving = (1 - leak) * chain.matrix().toarray()
    if not leak:
        moving[classes.closed >= 0] = 0
    inverse = np.linalg.inv(np.eye(16) - moving)
    vector = np.random.default_rng(seed).normal(size=16)
    if leak:
        resolvent = transition_operator(chain).resolvent(1 - leak, leak, None)
        left, right = resolvent.left(vector), resolvent.right(vector)
    else:
        left, right = classes.left(vector)[0], classes.right(vector)[0]
    assert_allclose(left, vector @ inverse, atol=1e-9)
    assert_allclose(right, inverse @ vector, atol=1e-9)


def test_a_probabilistic_network_by_hand():
    found = mb.basins(mb.parse("A, B, 0.7\nA, !B, 0.3\nB, B, 1"))
    assert [str(a) for a in found.attractors] == ["oscillating: A", "on: B; oscillating: A"]
    assert_allclose([a.distribution for a in found.attractors], [[0.7, 0.3], [0.3, 0.7]])
    assert_allclose(found.weights, [0.5, 0.5])


@pytest.mark.parametrize("size", [60, 151, 20_001])
def test_gamblers_ruin(size):
    third = size // 3
    found = mb.basins(walk(size, 0.5, absorbing=True), start=third)
    share = third / (size - 1)
    assert abs(found.weights - [1 - share, share]).sum() <= found.error < 1e-10
    assert found.mean_transient == pytest.approx(third * (size - 1 - third), rel=1e-11)


@pytest.mark.parametrize("size", [50, 150, 3000])
@pytest.mark.parametrize("up", [1e-9, 0.3, 0.7, 1 - 1e-9])
def test_a_queue_whose_shares_span_more_than_the_floats(size, up):
    shares = mb.basins(walk(size, up, absorbing=False)).attractors[0].distribution
    ratio = min(up, 1 - up) / max(up, 1 - up)
    expected = ratio ** np.arange(size)
    assert_allclose(shares[:: 1 if up < 0.5 else -1], expected / expected.sum(), 1e-11, 1e-280)


@pytest.mark.parametrize("size", [50, 150, 3000])
def test_a_time_beyond_the_floats_raises(size):
    matrix = walk(size, 1 - 1e-9, absorbing=False).tolil()
    matrix[0, :2] = 1, 0
    with pytest.raises(mb.ConvergenceError, match="floating-point"):
        mb.basins(matrix)


def test_thousands_of_attractors_with_different_weak_basins():
    count = 3000
    # State i < count stops in state count + i or moves on, so every weak basin is different.
    matrix = sparse.diags_array(
        [0.5, 0.5], offsets=[1, count], shape=(2 * count, 2 * count)
    ).tolil()
    matrix[count - 1, count], matrix[count - 1, -1] = 0, 1
    matrix[count:] = sparse.eye_array(count, 2 * count, k=count)
    found = mb.basins(matrix, start=0)
    assert_array_equal(found.weights[:1000], 0.5 ** np.arange(1, 1001))
    assert_array_equal(found.weak_sizes, np.arange(2, count + 2))


def test_weights_do_not_wait_for_the_distributions_within_attractors():
    found = mb.basins(sparse.block_diag([two_wells(40, 59)[0], sparse.eye_array(300)]))
    assert (found.weights[0], found.attractors.lengths[0]) == (pytest.approx(0.25), 100)
    with pytest.raises(mb.ConvergenceError, match="floating-point"):
        found.attractors[0].distribution  # noqa: B018


def test_many_tiny_arrivals_are_not_rounded_away():
    size = 100_000
    rows, columns = np.repeat(np.arange(2, size), 2), np.tile([0, 1], size - 2)
    matrix = sparse.coo_array((np.tile([0.1, 0.9], size - 2), (rows, columns)), shape=(size, size))
    found = mb.basins(matrix + sparse.diags_array(1.0 * (np.arange(size) < 2)))
    expected = (np.array([0.1, 0.9]) * (size - 2) + 1) / size
    assert abs(found.weights - expected).sum() <= found.error < 1e-14


def test_a_state_outside_a_bare_matrix():
    found = mb.basins(np.eye(3))
    assert_array_equal(found.basin_of([2, 0]), [2, 0])
    for ask in (found.basin_of, found.absorption_probabilities):
        with pytest.raises(mb.InputError, match="no state -1"):
            ask(-1)


@pytest.mark.parametrize("row", cases(answers("asynchronous"), lambda row: row["model"]))
def test_published_models(row):
    net = mb.load(model_path(row["model"]))
    found = mb.basins(net, update="asynchronous")
    assert len(found.attractors) == int(row["attractors"])
    assert found.entropy == pytest.approx(float(row["entropy"]), abs=1e-11)
    other = mb.basins(net, update="asynchronous", method="igraph")
    assert_array_equal(other.weights, found.weights)


@pytest.mark.parametrize("row", cases(answers("asynchronous")[:12], lambda row: row["model"]))
def test_attractors_equal_aeons(row):
    pytest.importorskip("biodivine_aeon")
    from benchmarks.nondeterministic_large import agrees_with_aeon

    assert agrees_with_aeon(row["model"])


def test_probabilistic_networks_agree_with_boolnet(tmp_path):
    probe = ["Rscript", "-e", "library(BoolNet)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("BoolNet is not installed")
    from benchmarks.nondeterministic import boolnet_limit, long_run, random_pbn

    path = tmp_path / "network.bn"
    path.write_text(random_pbn(7, 5, seed=0))
    assert_allclose(long_run(mb.basins(mb.load(path))), boolnet_limit(path, 7)[1], atol=1e-9)
