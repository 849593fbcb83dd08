import numpy as np
import pytest
from hypothesis import given

import markovbn as mb
from markovbn.chain.schemes.synchronous import SynchronousChain
from tests import reference
from tests.reference import bits_of, index_of


def look_up(tables, states):
    """Successors by indexing each truth table."""
    bits = bits_of(states, len(tables))
    columns = [
        np.asarray(table)[index_of(bits[:, [int(name[1:]) for name in read]])]
        for read, table in tables.values()
    ]
    return index_of(np.stack(columns, axis=1))


@given(reference.table_strategy(max_n=8, max_k=8))
def test_rules_given_as_tables_and_as_text(tables):
    tabulated = mb.Network.from_truth_tables(tables)
    for net in (tabulated, mb.Network.from_rules(tabulated.rules)):
        assert mb.transition_matrix(net).indices.tolist() == reference.table_successors(tables)


@pytest.mark.parametrize("n", [13, 14, 19])
def test_successors_across_blocks_and_chunks(n):
    tables = reference.random_tables(n, 13, seed=n)
    found = mb.transition_matrix(mb.Network.from_truth_tables(tables)).indices
    assert (found == look_up(tables, np.arange(2**n))).all()


@pytest.mark.parametrize("count", [1, 65, 9000])
def test_advancing_states_that_use_all_32_bits(count):
    tables = reference.random_tables(32, 5, seed=count)
    states = np.random.default_rng(0).integers(0, 2**32, count, np.uint32)
    expected = look_up(tables, look_up(tables, look_up(tables, states)))
    SynchronousChain(mb.Network.from_truth_tables(tables)).program.advance(states, 3)
    assert (states == expected).all()
