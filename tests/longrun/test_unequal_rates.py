"""The relaxation time where a node that feeds no loop has unequal up and down rates."""

import math

import numpy as np
import pytest

import markovbn as mb


def test_the_slower_rate_counts_only_where_the_rule_asks_for_that_move():
    def time(rates):
        options = {"update": "asynchronous", "rates": {"R": rates}}
        return mb.relaxation_time(mb.stationary(mb.parse("R, 1"), 1e-6, **options))

    assert time((0.01, 1)) == pytest.approx(-1 / math.log(0.99 * (1 - 2e-6)))
    assert time((1, 0.01)) == 0


@pytest.mark.parametrize("seed", range(12))
def test_it_is_that_of_the_dense_matrix(seed):
    rng = np.random.default_rng(seed)
    net = mb.parse(["A, !A", "A, 1", "A, A"][seed % 3] + "\nB, A\nC, !B | A\nD, B & !C\nE, 0")
    rates = {node: tuple(rng.choice([0.003, 0.1, 1, 2], 2).tolist()) for node in "BCDE"}
    options = {"q": 0.02, "update": "asynchronous", "rates": rates}
    moduli = np.sort(abs(np.linalg.eigvals(mb.perturbed_matrix(net, **options).toarray())))
    found = mb.relaxation_time(mb.stationary(net, **options))
    assert found == pytest.approx(-1 / math.log(moduli[-2]), 1e-6)


def test_it_needs_no_chain_of_all_such_nodes():
    net = mb.parse("\n".join(["A, 1", *(f"x{i}, A" for i in range(60))]))
    rates = {f"x{i}": (0.01 * (i + 1), 1) for i in range(60)}
    found = mb.relaxation_time(mb.stationary(net, 1e-12, update="asynchronous", rates=rates))
    assert found == pytest.approx(-1 / math.log(1 - 0.01 / 61), 1e-6)
