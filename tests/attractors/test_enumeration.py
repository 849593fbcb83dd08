import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from tests import corpus, reference
from tests.reference import bits_of, index_of
from tests.starts import random_start
from tests.strategies import forcing


def shift_register(n, first):
    """Each node copies the one before it; the first has the table `first` on the last."""
    tables = {f"x{i}": ([f"x{(i - 1) % n}"], [0, 1] if i else first) for i in range(n)}
    return mb.Network.from_truth_tables(tables)


def check_against_walk(net, successors):
    cycles, labels, times = reference.walk_basins(successors)
    found = mb.basins(net, method="enumeration")
    assert [tuple(index_of(a.states)) for a in found.attractors] == cycles
    assert found.sizes.tolist() == np.bincount(labels).tolist()
    assert found.weights.tolist() == (np.bincount(labels) / len(labels)).tolist()
    assert (found.mean_transient, found.max_transient) == (np.mean(times), max(times))
    states = bits_of(np.arange(len(labels)), len(net.nodes))
    assert found.basin_of(states).tolist() == labels


WAYS = [["no kernels"], ["compiled kernels"], ["compiled kernels", "image"]]


@given(reference.table_strategy(max_n=8))
def test_random_networks_match_a_plain_walk(tables):
    net, successors = mb.Network.from_truth_tables(tables), reference.table_successors(tables)
    for strategies in WAYS:
        with forcing(*strategies):
            check_against_walk(net, successors)


@settings(max_examples=25)
@given(st.integers(1, 8), st.integers(0, 2**32), st.sampled_from([0, 0.1, 1]))
def test_long_cycles_and_long_paths_match_a_plain_walk(n, seed, rewired):
    rng, size = np.random.default_rng(seed), 2**n
    successors = rng.permutation(size)
    successors = np.where(rng.random(size) < rewired, rng.integers(0, size, size), successors)
    with forcing("no kernels"):
        check_against_walk(mb.Network.from_successors(successors), successors.tolist())


def test_a_model_of_22_nodes_loads_no_numba():
    script = "import sys, markovbn as mb; "
    script += (
        "mb.basins(mb.parse('\\n'.join(f'x{i}, x{(i + 1) % 22} & x{i // 2}' for i in range(22))))"
    )
    subprocess.run(
        [sys.executable, "-c", f"{script}; sys.exit('numba' in sys.modules)"], check=True
    )


@pytest.mark.parametrize("n", [1, 2, 5, 6, 7, 11, 13])
def test_random_maps_match_a_plain_walk(n):
    successors = np.random.default_rng(n).integers(0, 2**n, 2**n).tolist()
    check_against_walk(mb.Network.from_successors(successors), successors)


def test_two_node_example():
    found = mb.basins(mb.Network.from_successors([0, 3, 3, 2]))
    assert [a.states.tolist() for a in found.attractors] == [[[0, 0]], [[1, 0], [1, 1]]]
    assert found.weights.tolist() == [0.25, 0.75]
    assert found.entropy == pytest.approx(math.log(4) - 0.75 * math.log(3), abs=1e-15)
    assert found.basin_of({"x2": 1, "x1": 0}) == found.basin_of("01") == found.basin_of([0, 1]) == 1


def test_a_counter_has_the_longest_possible_transient():
    size = 2**12
    found = mb.basins(mb.Network.from_successors(np.minimum(np.arange(size) + 1, size - 1)))
    assert (found.max_transient, found.mean_transient) == (size - 1, (size - 1) / 2)
    assert found.basin_of([0] * 12) == 0


def test_loop_of_22_nodes_has_one_attractor_a_necklace():
    found = mb.basins(shift_register(22, [0, 1]), method="enumeration")
    assert len(found.attractors) == sum(2 ** math.gcd(i, 22) for i in range(22)) // 22
    assert (found.sizes == found.attractors.lengths).all()
    assert found.max_transient == 0


def test_twenty_inputs():
    tables = {"out": (["x0", "x1"], [0, 0, 0, 1])}
    tables.update({f"x{i}": ([f"x{i}"], [0, 1]) for i in range(20)})
    found = mb.basins(mb.Network.from_truth_tables(tables), method="enumeration")
    assert len(found.attractors) == 2**20
    assert found.entropy == pytest.approx(20 * math.log(2), abs=1e-12)
    assert (found.mean_transient, found.max_transient) == (0.5, 1)


@pytest.mark.parametrize("threads", ["1", "3"])
def test_a_draining_register_on_any_number_of_threads(threads, monkeypatch):
    monkeypatch.setenv("MARKOVBN_THREADS", threads)
    with forcing("compiled kernels", "small blocks"):
        found = mb.basins(shift_register(21, [0, 0]), method="enumeration")
    assert (found.sizes.tolist(), found.max_transient) == ([2**21], 21)
    assert found.mean_transient == 20 + 2**-21


def test_results_pickle_small_and_still_locate():
    found = mb.basins(shift_register(20, [1, 1]), method="enumeration")
    stored = pickle.dumps(found)
    assert len(stored) < 10_000
    assert pickle.loads(stored).basin_of([0] * 20) == 0


@pytest.mark.parametrize("n", [33, 60, 1100])
def test_too_many_nodes_are_refused_with_advice(n):
    with pytest.raises(mb.TooLargeError, match=rf"{n} nodes.*symbolic"):
        mb.basins(shift_register(n, [0, 1]), method="enumeration")


def test_a_large_image_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"262,144 reachable.*MB"):
        mb.basins(shift_register(18, [0, 1]), method="enumeration", memory_limit=1e6)


@pytest.mark.parametrize("row", corpus.cases(corpus.answers("synchronous"), lambda r: r["model"]))
def test_published_models(row):
    found = mb.basins(mb.load(corpus.model_path(row["model"])), method="enumeration")
    assert len(found.attractors) == int(row["attractors"])
    assert found.entropy == pytest.approx(float(row["entropy"]), abs=1e-10)
    assert found.mean_transient == pytest.approx(float(row["mean_transient"]), abs=1e-10)
    assert found.max_transient == int(row["max_transient"])


@given(reference.table_strategy(max_n=8), st.integers(0, 2**32), st.booleans())
def test_a_start_matches_a_plain_walk(tables, seed, by_name):
    net = mb.Network.from_truth_tables(tables)
    _, labels, times = reference.walk_basins(reference.table_successors(tables))
    start, mass = random_start(net.nodes, np.random.default_rng(seed))
    with forcing("small blocks", required=np.ptp(mass) > 0):
        found = mb.basins(net, start=start if by_name else mass, method="enumeration")
    assert (found.method, found.sizes.tolist()) == ("enumeration", np.bincount(labels).tolist())
    assert found.weights == pytest.approx(np.bincount(labels, mass), rel=1e-12, abs=0)
    assert found.mean_transient == pytest.approx(mass @ times, rel=1e-12, abs=0)


@pytest.mark.parametrize("name", ["auto", "enumeration", "igraph"])
def test_a_start_needs_no_vector_over_the_states(name):
    net = mb.Network.from_rules({f"x{i}": f"x0 & x{i % 4}" for i in range(30)})
    start = {"x0": 0.25} | {f"x{i}": 1 for i in range(2, 25)}
    found = mb.basins(net, start=start, method=name, memory_limit=4e8)
    assert sorted(found.weights[found.weights > 0]) == [0.125, 0.125, 0.75]


@pytest.mark.parametrize(("n", "k"), [(22, 2), (20, 3), (19, 6)])
def test_every_way_through_many_states_gives_the_same_basins(n, k):
    """The fewer regulators, the fewer different successors a block of states has."""
    net = mb.ensembles.nk_network(n, k, seed=k)
    successors = mb.transition_matrix(net).indices
    arrivals = np.bincount(successors, minlength=2**n)
    image = np.flatnonzero(arrivals)
    # After 2^14 steps, each state has reached its cycle and has seen the least state on it.
    least, ends = image, np.searchsorted(image, successors[image])
    for _ in range(14):
        least, ends = np.minimum(least, least[ends]), ends[ends]
    sizes = np.bincount(least[ends], arrivals[image])
    for strategies in (["no kernels"], ["compiled kernels"], ["compiled kernels", "small blocks"]):
        with forcing(*strategies):
            found = mb.basins(net, method="enumeration")
        assert found.sizes.tolist() == sizes[sizes > 0].tolist()
