import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import markovbn as mb
from tests.random_chains import dense_asynchronous, dense_probabilistic, mixture, seeds
from tests.reference import table_strategy, table_successors

ODDS = st.sampled_from([(0.7, 0.3), (0.5, 0.25, 0.25), (1.0, 1e-20)])
RATES = st.lists(st.sampled_from([0, 1e-9, 1, 3]), min_size=7, max_size=7).filter(lambda r: r[0])
SWITCH = mb.parse("A, !B\nB, !A")
# Each state is an attractor, so the weights are the start.
INPUTS = mb.parse("A, A\nB, B")


def check_chain(model, dense, **scheme):
    matrix = mb.transition_matrix(model, **scheme)
    assert matrix.has_canonical_format
    assert matrix.nnz == np.count_nonzero(dense)
    assert_allclose(matrix.toarray(), dense, rtol=1e-13)
    if getattr(model, "nodes", None):
        operator = mb.perturbed_operator(pickle.loads(pickle.dumps(model)), 0, **scheme)
        vector = np.random.default_rng(0).random(len(dense))
        assert_allclose(operator.rmatvec(vector), vector @ dense, rtol=1e-13)
        assert_allclose(operator.matvec(vector), dense @ vector, rtol=1e-13)


@given(table_strategy(), RATES)
def test_asynchronous_rows(tables, rates):
    rates = rates[: len(tables)]
    dense = dense_asynchronous([table_successors(tables)], [1], rates)
    check_chain(mb.Network.from_truth_tables(tables), dense, update="asynchronous", rates=rates)


@settings(max_examples=25)
@given(st.integers(1, 5), ODDS, RATES, seeds)
def test_probabilistic_rows_under_both_updates(n, odds, rates, seed):
    net, successors = mixture(n, odds, seed)
    check_chain(net, dense_probabilistic(successors, odds))
    dense = dense_asynchronous(successors, odds, rates[:n])
    check_chain(net, dense, update="asynchronous", rates=rates[:n])


def test_rows_that_reach_every_state_need_no_matrix():
    n = 18
    net = mb.parse("\n".join(f"x{i}, {rule}" for i in range(n) for rule in ("0, 0.25", "1, 0.75")))
    moved = mb.perturbed_operator(net, 0).rmatvec(np.full(2**n, 0.5**n))
    ones = np.bitwise_count(np.arange(2**n))
    assert_allclose(moved, 0.75**ones * 0.25 ** (n - ones))
    with pytest.raises(mb.TooLargeError, match="the matrix T"):
        mb.transition_matrix(net)


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("n", [40, 1100])
def test_too_many_nodes_are_refused_at_once(update, n):
    net = mb.parse("x0, 0, 0.5\nx0, 1, 0.5\n" + "\n".join(f"x{i}, x0, 1" for i in range(1, n)))
    with pytest.raises(mb.TooLargeError, match=f"{n} nodes"):
        mb.transition_matrix(net, update=update)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"B": -1}, "rate of B"),
        ([1, np.nan], "rate of B"),
        ({"C": 1}, "unknown node 'C'"),
        ([0, 0], "at least one node"),
        ([1, 1e-280], "rate of B is too small"),
    ],
)
def test_bad_rates(rates, message):
    with pytest.raises(mb.InputError, match=message):
        mb.transition_matrix(SWITCH, update="asynchronous", rates=rates)


@pytest.mark.parametrize(
    "form", [np.array, list, pd.DataFrame, sparse.csr_matrix, sparse.coo_array, sparse.lil_array]
)
def test_forms_of_a_matrix(form):
    dense = np.array([[1, 0, 0], [0.25, 0.25, 0.5], [0, 1, 0]])
    check_chain(form(dense), dense)


def test_a_matrix_is_copied_and_stored_zeros_are_no_edges():
    given = sparse.csr_array(([1.0, 0.0, 0.5, 0.5], [0, 1, 1, 1], [0, 2, 4]), shape=(2, 2))
    chain = mb.MatrixChain(given, ["A"])
    assert given.nnz == 4
    given.data[:] = mb.transition_matrix(chain).data[0] = 7
    check_chain(chain, np.eye(2))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.5]], r"square.*\(1, 2\)"),
        ([1.0], "square"),
        (np.zeros((0, 0)), "not empty"),
        ([[1], [0, 1]], "equal length"),
        ([["1"]], "real numbers"),
        ([[1j]], "real numbers"),
        ([[1, 0], [1.5, -0.5]], "row 1 .* -0.5 in column 1"),
        ([[1, 0], [np.nan, 1]], "row 1 .* nan in column 0"),
        ([[1, 0], [None, 1]], "row 1 .* nan in column 0"),
        ([[np.inf, 0], [0, 1]], "row 0 .* inf"),
        ([[1, 0], [0, 0]], "row 1 .* sums to 0,"),
        ([[1, 0.5], [0, 0.5]], "row 0 .* transposing"),
        (np.float32([[0.1, 0.9], [0, 1]]), "row 0 .* rounding"),
        (np.ma.masked_equal(np.eye(2), 0), "masked"),
        (pd.DataFrame(np.eye(2), ["a", "b"], ["b", "a"]), "different orders"),
        ("model.bnet", "markovbn.load"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(mb.InputError, match=message):
        mb.basins(matrix)


@pytest.mark.parametrize(
    ("nodes", "message"), [(["A"], r"2\^1 rows"), ("AB", "list of names"), (["A", "A"], "twice")]
)
def test_bad_names(nodes, message):
    with pytest.raises(mb.InputError, match=message):
        mb.MatrixChain(np.eye(4), nodes)


@pytest.mark.parametrize("options", [{"update": "asynchronous"}, {"rates": [1]}])
def test_a_matrix_takes_no_update(options):
    with pytest.raises(mb.InputError, match="apply to networks"):
        mb.basins(np.eye(2), **options)


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        (None, [1, 1, 1, 1]),
        ("10", [0, 0, 4, 0]),
        ([0, 1], [0, 4, 0, 0]),
        ({"B": 1}, [0, 2, 0, 2]),
        (pd.Series({"B": 0, "A": 1}), [0, 0, 4, 0]),
        (pd.DataFrame({"B": [0], "A": [1]}), [0, 0, 4, 0]),
        (pd.Series([0.25, 0, 0, 0.75]), [1, 0, 0, 3]),
    ],
)
def test_starts(start, expected):
    assert_array_equal(4 * mb.basins(INPUTS, start=start).weights, expected)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (2, "by node name"),
        ("1", "needs 2 values"),
        ({"C": 1}, "unknown node"),
        ([0.5, 0.5], "must be 0 or 1"),
        ([0.5, 0.25, 0.25], "each of 4 states"),
        ([0.5, 0.5, 0.5, -0.5], "state 3"),
        ([0.5, 0.25, 0, 0], "sum to 0.75"),
    ],
)
def test_bad_starts(start, message):
    with pytest.raises(mb.InputError, match=message):
        mb.basins(INPUTS, start=start)


@pytest.mark.parametrize("seed", range(5))
def test_up_and_down_rates_give_the_uniformised_generator(seed):
    rng = np.random.default_rng(seed)
    net = mb.ensembles.nk_network(4, 2, seed=seed)
    rates = rng.choice([0, 1e-9, 0.5, 3], (4, 2))
    rates[0] = 1, 2
    successors = mb.transition_matrix(net).indices
    expected = np.zeros((16, 16))
    for state, node in np.ndindex(16, 4):
        bit = 8 >> node
        if (successors[state] ^ state) & bit:
            expected[state, state ^ bit] = rates[node, bool(state & bit) * 1]
    expected /= rates.max(axis=1).sum()
    named = dict(zip(net.nodes, map(tuple, rates), strict=True))
    found = mb.transition_matrix(net, update="asynchronous", rates=named).toarray()
    np.testing.assert_allclose(found - np.diag(found.diagonal()), expected, rtol=1e-14)
    np.testing.assert_allclose(found.sum(axis=1), 1)
