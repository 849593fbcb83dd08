import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from tests import reference
from tests.reference import bits_of, index_of

AND = [0, 0, 0, 1]
# Each state is an attractor, so its basin has the number of the state.
INPUTS = mb.basins(mb.parse("A, A\nB, B"))


def successors_of(net):
    return mb.transition_matrix(net).indices.tolist()


def test_names_without_a_rule_follow_in_order_of_first_use():
    net = mb.Network.from_truth_tables({"B": (["Z", "A"], AND), "A": (["Y", "Z"], AND)})
    assert (net.nodes, net.inputs) == (("B", "A", "Z", "Y"), ("Z", "Y"))


@given(reference.table_strategy())
def test_a_successor_table_gives_back_its_dynamics(tables):
    successors = reference.table_successors(tables)
    assert successors_of(mb.Network.from_successors(successors)) == successors


@settings(max_examples=25)
@given(reference.table_strategy().filter(lambda tables: len(tables) > 1), st.data())
def test_fix_is_the_dynamics_on_a_face_of_the_cube(tables, data):
    n = len(tables)
    pins = data.draw(st.dictionaries(st.integers(0, n - 1), st.integers(0, 1), max_size=n - 1))
    free = [i for i in range(n) if i not in pins]
    states = bits_of(np.arange(2**n), n)
    face = (states[:, list(pins)] == list(pins.values())).all(axis=1)
    expected = index_of(states[reference.table_successors(tables)][face][:, free])
    named = {f"n{i}": value for i, value in pins.items()}
    tabulated = mb.Network.from_truth_tables(tables)
    for net in (tabulated, mb.Network.from_rules(tabulated.rules)):
        assert successors_of(net.fix(named)) == expected.tolist()
        assert net.fix(named).fixed == named


@given(reference.network_strategy())
def test_networks_pickle_compare_and_hash(net):
    copy = pickle.loads(pickle.dumps(net))
    assert copy == net
    assert hash(copy) == hash(net)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"X1": 0}, "unknown node 'X1'; did you mean 'x1'"),
        ({"other": 0}, "the nodes are x1, x2"),
        ({"x1": 2}, "x1 must be 0 or 1"),
        ({"x1": "0"}, "x1 must be 0 or 1"),
        ({"x1": 0, "x2": 0}, "cannot fix every node"),
        ("x1", "expected a mapping"),
    ],
)
def test_bad_pins(values, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Network.from_successors([0, 3, 3, 2]).fix(values)


def test_a_node_cannot_be_fixed_twice():
    with pytest.raises(ValueError, match="x1 is already fixed at 0"):
        mb.Network.from_successors(np.arange(8)).fix({"x1": 0}).fix({"x1": 1})


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({}, "at least one node"),
        ({"A": (["B"], [0, 1, 1])}, "A needs 2 values"),
        ({"A": (["B"], [0, 2])}, "A may hold only 0 and 1"),
        ({"A": (["B", "B"], AND)}, "repeat"),
        ({"A": 1}, "must be a pair"),
        ({3: ([], [1])}, "non-empty string"),
    ],
)
def test_bad_tables(tables, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Network.from_truth_tables(tables)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 2],), "2, 4, 8"),
        (([0.5, 1],), "integers"),
        (([0, 1, 2, 4],), "state 3 is 4"),
        (([0, 1], ["A", "B"]), "need 1 node names"),
        (([0, 1, 2, 3], ["A", "A"]), "twice"),
    ],
)
def test_bad_successors(arguments, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Network.from_successors(*arguments)


def test_states_are_matched_by_name():
    frame = pd.DataFrame({"time": [5, 6], "B": [True, False], "A": [0, 1]})
    assert INPUTS.basin_of(frame).tolist() == [0b01, 0b10]
    assert INPUTS.basin_of(frame[["B", "A"]].iloc[0]) == 0b01


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"A": 1}, "no value for B"),
        ("012", "needs 2 values"),
        ("0x", "B must be 0 or 1"),
        (2, "needs 2 values"),
        ([[0, 1], [np.nan, 1]], "A in row 1"),
        ([[0, 1], [None, 1]], "A in row 1"),
    ],
)
def test_bad_states(state, message):
    with pytest.raises(mb.InputError, match=message):
        INPUTS.basin_of(state)
