import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import markovbn as mb
from tests.corpus import answers, cases, model_path
from tests.random_chains import seeds
from tests.reference import (
    bits_of,
    network_strategy,
    table_strategy,
    table_successors,
    walk_basins,
)

PERMUTATIONS = st.permutations(range(16)).map(mb.Network.from_successors)


def check_identical(net):
    found, expected = mb.basins(net, method="igraph"), mb.basins(net, method="enumeration")
    assert found.method == "igraph"
    assert found.to_frame().equals(expected.to_frame())
    assert list(found.attractors) == list(expected.attractors)
    for field in ("entropy", "mean_transient", "max_transient", "error", "update"):
        assert repr(getattr(found, field)) == repr(getattr(expected, field))


@given(network_strategy() | PERMUTATIONS)
def test_identical_to_enumeration(net):
    check_identical(net)


SMALL = [row["model"] for row in answers("synchronous") if int(row["nodes"]) <= 18]


@pytest.mark.parametrize("model", cases(SMALL))
def test_published_models(model):
    check_identical(mb.load(model_path(model)))


@given(table_strategy(), seeds)
def test_a_given_start(tables, seed):
    _, labels, times = walk_basins(table_successors(tables))
    start = np.random.default_rng(seed).dirichlet(np.ones(len(labels)))
    found = mb.basins(mb.Network.from_truth_tables(tables), start=start, method="igraph")
    assert_allclose(found.weights, np.bincount(labels, start), rtol=1e-13)
    assert found.mean_transient == pytest.approx(start @ times, rel=1e-13)
    assert_array_equal(found.basin_of(bits_of(range(len(labels)), len(tables))), labels)


def test_an_edge_list_that_cannot_fit_is_refused():
    net = mb.parse("\n".join(f"x{i}, !x{i}" for i in range(14)))
    with pytest.raises(mb.TooLargeError, match="igraph"):
        mb.basins(net, update="asynchronous", method="igraph", memory_limit=1e7)
