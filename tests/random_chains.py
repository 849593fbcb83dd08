"""Random non-deterministic models, and slow references for them in exact or plain arithmetic."""

import itertools
from fractions import Fraction

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

import markovbn as mb
from tests.reference import random_tables, table_successors

seeds = st.integers(0, 2**32)


def mixture(n, odds, seed, max_k=3):
    """A probabilistic network, and each of its rule sets' successor table.

    Rule j of every node has probability ``odds[j]``.
    """
    variants = [random_tables(n, max_k, [seed, j]) for j in range(len(odds))]
    rules = [mb.Network.from_truth_tables(tables).rules for tables in variants]
    lines = [
        f"{name}, {each[name]}, {float(p)!r}"
        for name in variants[0]
        for each, p in zip(rules, odds, strict=True)
    ]
    net = mb.parse("\n".join(["targets, factors, probabilities", *lines]))
    return net, [table_successors(tables) for tables in variants]


def dense_probabilistic(successors, odds):
    """T by going through every combination of rules."""
    size = len(successors[0])
    n = size.bit_length() - 1
    dense = np.zeros((size, size))
    for picks in itertools.product(range(len(odds)), repeat=n):
        targets = sum(np.array(successors[j]) & 1 << bit for bit, j in enumerate(picks))
        dense[range(size), targets] += np.prod([odds[j] for j in picks])
    return dense


def dense_asynchronous(successors, odds, rates):
    """T by going through every node and rule."""
    size, n = len(successors[0]), len(rates)
    dense = np.zeros((size, size))
    for state, node, j in itertools.product(range(size), range(n), range(len(odds))):
        bit = 1 << n - 1 - node
        dense[state, state & ~bit | successors[j][state] & bit] += (
            odds[j] * rates[node] / sum(rates)
        )
    return dense


def random_matrix(size, seed):
    """A sparse stochastic matrix, as a dense array, with entries down to 1e-12."""
    rng = np.random.default_rng(seed)
    dense = np.zeros((size, size))
    for row in dense:
        columns = rng.integers(size, size=rng.integers(1, 4))
        row[columns] = 10.0 ** -rng.choice([0, 0, 0.5, 9, 12], len(columns))
    return dense / dense.sum(axis=1, keepdims=True)


def walk(size, up, absorbing):
    """A random walk on a path, whose ends either absorb or hold it."""
    ups, downs, stays = np.full(size - 1, up), np.full(size - 1, 1 - up), np.zeros(size)
    stays[[0, -1]] = (1, 1) if absorbing else (1 - up, up)
    if absorbing:
        ups[0] = downs[-1] = 0
    return sparse.diags_array([downs, stays, ups], offsets=[-1, 0, 1]).tocsr()


def two_wells(first, second):
    """A path whose ends attract, with a barrier so many steps of 1e-9 above each; its log π."""
    up = np.repeat([1e-9, 1 - 1e-9], [first, second + 1])
    down = np.repeat([1 - 1e-9, 1e-9], [first, second + 1])
    stays = np.zeros(len(up))
    stays[[0, -1]] = down[0], up[-1]
    logs = np.append(0, np.log(up[:-1] / down[1:]).cumsum())
    return sparse.diags_array([down[1:], stays, up[:-1]], offsets=[-1, 0, 1]).tocsr(), logs


def rational_solve(rates, exits, rhs):
    """A⁻¹ rhs for A = diag(row sums + exits) - rates, without rounding until the end."""
    size = len(rates)
    rows = [[-Fraction(v) for v in rates[i]] + [Fraction(v) for v in rhs[i]] for i in range(size)]
    for i, row in enumerate(rows):
        row[i] += Fraction(exits[i]) - sum(row[:size])
    for k in range(size):
        rows[k] = [value / rows[k][k] for value in rows[k]]
        for i in range(size):
            if i != k and (factor := rows[i][k]):
                rows[i] = [a - factor * b for a, b in zip(rows[i], rows[k], strict=True)]
    return np.array([row[size:] for row in rows], float).reshape(np.shape(rhs))


class Reference:
    """Classes by transitive closure; absorption, times and distributions by rational solves."""

    def __init__(self, dense):
        size = len(dense)
        reach = (dense > 0) | np.eye(size, dtype=bool)
        for k in range(size):
            reach |= np.outer(reach[:, k], reach[k])
        recurrent = (reach <= reach.T).all(axis=1)
        self.classes = sorted({tuple(np.flatnonzero(row)) for row in reach[recurrent]})
        self.reaches = reach[:, [members[0] for members in self.classes]]
        self.absorption, self.times = self.reaches.astype(float), np.zeros(size)
        rows = dense[~recurrent]
        into = [rows[:, list(members)].sum(axis=1) for members in self.classes]
        rhs = np.column_stack([*into, np.ones(len(rows))])
        solved = rational_solve(rows[:, ~recurrent], rows[:, recurrent].sum(axis=1), rhs)
        self.absorption[~recurrent], self.times[~recurrent] = solved[:, :-1], solved[:, -1]
        self.distributions = []
        for first, *rest in self.classes:
            visits = rational_solve(dense[rest][:, rest], dense[rest, first], np.eye(len(rest)))
            masses = np.concatenate([[1], dense[first, rest] @ visits])
            self.distributions.append(dict(zip([first, *rest], masses / masses.sum(), strict=True)))
