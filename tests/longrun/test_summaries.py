"""What `evolve` and `basin_chain` say of themselves."""

import numpy as np
import pytest

import markovbn as mb
from tests.longrun import truth
from tests.strategies import forcing


def test_evolve_compares_with_w_from_its_own_start():
    run = mb.evolve(mb.parse("A, S"), 3, q={"A": 0.01}, start={"S": 1})
    np.testing.assert_array_equal(run.basins.weights, [0, 1])
    assert "S=1" in run.notes[0]
    row = run.summary().iloc[0]
    assert (row.steps, row.total_variation, row.q, row.exact) == (3, 0, 0.01, True)


def test_evolve_from_the_uniform_start():
    run = mb.evolve(truth.HARD["paper"], 200, q=0.1)
    row, s = run.summary().iloc[0], mb.stationary(truth.HARD["paper"], 0.1).summary().iloc[0]
    assert not run.notes and row.method == run.method
    for name in ("entropy", "nu_entropy", "total_variation"):
        assert row[name] == pytest.approx(s[name])


def test_the_basin_chain_of_one_input():
    chain = mb.basin_chain(mb.stationary(mb.parse("a, a"), 0.01))
    row = chain.summary().iloc[0]
    assert (row.method, row.exact) == (chain.method, chain.exact) == ("elimination", True)
    assert [row.switching_rate, row.max_residence_time] == pytest.approx([0.01, 100])


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("convention", ["after", "instead"])
def test_the_basin_chain_of_a_reduced_network(update, convention):
    net = truth.lines("u, !a", "v, u & !i", "a, a & b | i", "b, a | b & !i", "i, i", "w, v")
    whole = mb.stationary(net, 0.01, update=update, convention=convention)
    with forcing("reduction"):
        reduced = mb.stationary(net, 0.01, update=update, convention=convention)
    found, expected = mb.basin_chain(reduced), mb.basin_chain(whole)
    assert truth.relative_error(found.switching, expected.switching) <= found.error + expected.error
    np.testing.assert_allclose(mb.passage_times(reduced), mb.passage_times(whole), rtol=1e-10)
