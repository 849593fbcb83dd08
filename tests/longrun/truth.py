"""Noisy chains in extended or exact arithmetic, and networks that are hard for a solver."""

import itertools
from fractions import Fraction

import numpy as np
from scipy.sparse.csgraph import connected_components

import markovbn as mb
from tests.reference import dense_perturbed


def lines(*rules):
    return mb.parse("\n".join(rules))


def majority(size, name="m"):
    """Every node follows the majority, so it takes (size + 1) / 2 flips to switch."""
    names = [f"{name}{i}" for i in range(size)]
    terms = (" & ".join(part) for part in itertools.combinations(names, size // 2 + 1))
    rule = " | ".join(f"({term})" for term in terms)
    return [f"{node}, {rule}" for node in names]


def loop(size, odd=False):
    return [f"l{i}, {'!' * (odd and i == 0)}l{(i - 1) % size}" for i in range(size)]


HARD = {
    "paper": mb.Network.from_successors([0, 3, 3, 2]),
    "even loop": lines(*loop(6)),
    "odd loop": lines(*loop(5, odd=True)),
    "counter": mb.Network.from_successors((np.arange(32) + 1) % 32),
    "inputs": lines("a, a", "b, b", "c, c", "d, d", "e, a & b | e & !c"),
    "double flip": lines(*majority(3), "x, x | m0 & y", "y, !y"),
    "triple flip": lines(*majority(5), "x, m0 & x"),
    # Inputs switch by one flip, inside clusters that switch by two, inside ones that take three.
    "nested": lines(*majority(5), "a, (a | b) & m0 | a & b", "b, (a | b) & m0 | a & b", "x, x"),
    "ladder": lines("a, a & b", "b, b & c", "c, c & d", "d, d & e", "e, a & b & c & d & e"),
    "two switches": lines(*majority(3), *majority(3, "n"), "x, x & m0 | n0 & !x"),
}


def number(value, exact):
    return Fraction(value) if exact else np.longdouble(value)


def matrices(model, q, convention="after", exact=False, **scheme):
    """Dense T and P, as long doubles or as fractions."""
    given = mb.transition_matrix(model, **scheme).toarray()
    q = [number(p, exact) for p in np.broadcast_to(q, len(model.nodes)).tolist()]
    if not exact:
        given = given.astype(np.longdouble)
        given /= given.sum(axis=1, keepdims=True)
        return given, dense_perturbed(given, q, convention)
    given = np.vectorize(Fraction, otypes=[object])(given)
    flips = np.array([[1]], object)
    for p in q:
        flips = np.kron(flips, np.array([[1 - p, p], [p, 1 - p]]))
    if convention == "after":
        return given, given @ flips
    return given, flips[0, 0] * given + flips - np.diag(flips.diagonal())


def solve(rates, exits, rhs):
    """(diag(row sums + exits) - rates)⁻¹ rhs by elimination without subtraction."""
    rates, exits, rhs = rates.copy(), exits.copy(), rhs.copy()
    pivots = []
    for k in range(len(exits)):
        pivots.append(rates[k, k + 1 :].sum() + exits[k])
        shares = rates[k + 1 :, k] / pivots[k]
        rates[k + 1 :, k + 1 :] += np.outer(shares, rates[k, k + 1 :])
        exits[k + 1 :] += shares * exits[k]
        rhs[k + 1 :] += np.outer(shares, rhs[k])
    for k in reversed(range(len(exits))):
        rhs[k] = (rhs[k] + rates[k, k + 1 :] @ rhs[k + 1 :]) / pivots[k]
    return rhs


def until(matrix, inside, rhs):
    """Σ over the steps spent in the states `inside` of their rows of `rhs`."""
    return solve(matrix[inside][:, inside], matrix[inside][:, ~inside].sum(axis=1), rhs[inside])


def closed_classes(matrix):
    """Masks of the closed classes, by smallest state."""
    count, part = connected_components(matrix > 0, connection="strong")
    masks = [part == i for i in range(count)]
    return sorted((m for m in masks if not (matrix[m][:, ~m] > 0).any()), key=np.argmax)


def absorption(matrix):
    """The probability that each state ends in each closed class."""
    ends = np.array(closed_classes(matrix)).T.astype(int).astype(matrix.dtype)
    transient = ends.sum(axis=1) == 0
    ends[transient] = until(matrix, transient, matrix @ ends)
    return ends


def irreducible(matrix):
    rates = matrix.copy()
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    pi = np.ones(len(rates), matrix.dtype)
    for k in range(1, len(rates)):
        pi[k] = pi[:k] @ rates[:k, k]
    return pi / pi.sum() if len(pi) > 1 else pi


def long_run(matrix, start=None):
    """The time average of the distribution."""
    ends = absorption(matrix)
    shares = ends.sum(axis=0) / len(ends) if start is None else start @ ends
    pi = np.zeros(len(matrix), matrix.dtype)
    for share, mask in zip(shares, closed_classes(matrix), strict=True):
        pi[mask] = share * irreducible(matrix[mask][:, mask])
    return pi


def relative_error(found, true):
    """The largest one; a true zero must be met exactly. Entries that underflow do not count."""
    found, true = np.asarray(found, float), np.asarray(true).astype(float)
    assert not found[true == 0].any()
    seen = true > 1e-250
    return np.abs(found[seen] / true[seen] - 1).max(initial=0)
