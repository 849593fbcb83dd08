"""Slow, plain reference computations that share no code with the package's kernels."""

import itertools

import numpy as np
from hypothesis import strategies as st

import markovbn as mb


def bits_of(indices, n):
    """A row of n bits for each state's index. The first node is the most significant."""
    return (np.asarray(indices, np.int64)[..., None] >> np.arange(n)[::-1] & 1).astype(np.uint8)


def index_of(bits):
    """The index of each row of bits."""
    bits = np.asarray(bits, np.int64)
    return bits @ (1 << np.arange(bits.shape[-1])[::-1])


def random_tables(n, max_k, seed):
    """Input for Network.from_truth_tables, with 0 to max_k regulators a node."""
    rng = np.random.default_rng(seed)
    names = [f"n{i}" for i in range(n)]
    tables = {}
    for name in names:
        k = rng.integers(0, min(max_k, n) + 1)
        tables[name] = [names[i] for i in rng.permutation(n)[:k]], rng.integers(0, 2, 2**k)
    return tables


def table_strategy(max_n=7, max_k=4):
    return st.builds(random_tables, st.integers(1, max_n), st.just(max_k), st.integers(0, 2**32))


def network_strategy(max_n=7, max_k=4):
    return table_strategy(max_n, max_k).map(mb.Network.from_truth_tables)


def table_successors(tables):
    """Each state's successor, one state and one node at a time."""
    successors = []
    for values in itertools.product("01", repeat=len(tables)):
        state = dict(zip(tables, values, strict=True))
        rows = [(t, int("0" + "".join(state[r] for r in read), 2)) for read, t in tables.values()]
        successors.append(int("".join(str(int(table[row])) for table, row in rows), 2))
    return successors


def walk_basins(successors):
    """The cycles in order, and each state's attractor and transient time."""
    ends, times = [], []
    for state in range(len(successors)):
        path = []
        while state not in path:
            path.append(state)
            state = successors[state]
        cycle = path[path.index(state) :]
        first = cycle.index(min(cycle))
        ends.append(tuple(cycle[first:] + cycle[:first]))
        times.append(path.index(state))
    cycles = sorted(set(ends))
    return cycles, [cycles.index(end) for end in ends], times


def dense_perturbed(transitions, q, convention="after"):
    """P from a dense T and each node's q, by the Kronecker product."""
    flips = np.ones((1, 1))
    for p in q:
        flips = np.kron(flips, [[1 - p, p], [p, 1 - p]])
    if convention == "after":
        return transitions @ flips
    return flips[0, 0] * transitions + (flips - np.diag(np.diag(flips)))
