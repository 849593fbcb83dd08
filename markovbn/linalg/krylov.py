"""Arnoldi's process, and a cycle of GMRES (Saad and Schultz 1986) that reports on the spectrum.

k steps on vectors of length N take k products, k² N time and k N memory.

The slowest decay rate of a chain, -ln |λ₂|: from all eigenvalues, or by Arnoldi's method.

An eigensolver finds λ to a rounding error, so a rate near 1e-16 has no digits left. The eigenvalues
near 1 are therefore taken from the group inverse of I - M, whose largest they are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.types import Floats, Mask
from markovbn.errors import ConvergenceError
from markovbn.linalg.gth import DenseFactor, gth_stationary
from markovbn.linalg.sparse import closed_classes, period

# A step that leaves less than this has found an invariant space.
BREAKDOWN = 1e-15


class KrylovSolution(NamedTuple):
    """A solution, its residual's 2-norm, and the (k + 1, k) matrix of I - J in the basis."""

    solution: Floats
    residual: float
    projection: Floats

    def time_scales(self) -> Floats:
        """1 / |μ| for the harmonic Ritz values μ of I - J.

        They are the roots of the polynomial p that made the residual p(I - J) b. At an eigenvalue
        λ of I - J, |p| ≥ 1 - |λ| Σ 1 / |μ|. So a mode that the cycle has halved has a 1 / |λ| of at
        most twice their sum.
        """
        first_rows = np.eye(*self.projection.shape)
        inverse, _, rank, _ = np.linalg.lstsq(self.projection, first_rows, rcond=1e-15)
        return np.abs(np.linalg.eigvals(inverse)) if rank == len(inverse) else np.array([np.inf])


def arnoldi(apply: Callable[[Floats], Floats], start: Floats, basis: Floats) -> Iterator[Floats]:
    """Fill the rows of `basis` from `start` ≠ 0, and yield the (k + 1, k) matrix after each step.

    It ends early if the rows span a space that `apply`, of a norm near 1, keeps.
    """
    most = min(len(basis), len(start))
    hessenberg = np.zeros((most + 1, most))
    basis[0] = start / np.linalg.norm(start)
    for k in range(1, most + 1):
        vector, column = apply(basis[k - 1]), hessenberg[:, k - 1]
        length = math.sqrt(vector @ vector)
        for _ in range(2):
            parts = basis[:k] @ vector
            vector -= parts @ basis[:k]
            column[:k] += parts
            before, length = length, math.sqrt(vector @ vector)
            if length > 0.1 * before:
                break
        column[k] = length
        yield hessenberg[: k + 1, :k]
        if length < BREAKDOWN or k == most:
            return
        np.divide(vector, length, out=basis[k])


def gmres(
    apply: Callable[[Floats], Floats], rhs: Floats, goal: float, basis: Floats
) -> KrylovSolution:
    """Solve x - J x = `rhs` ≠ 0, where `apply` is J, until the residual's norm is below `goal`.

    It takes at most one step for each row of the workspace `basis`.
    """
    norm = float(np.linalg.norm(rhs))
    # The residual's norm follows from the vector that is orthogonal to the columns of I - H.
    normal = np.zeros(len(basis) + 1)
    normal[0] = 1.0
    for hessenberg in arnoldi(apply, rhs, basis):
        k, column = hessenberg.shape[1], hessenberg[:, -1]
        normal[k] = (normal[k - 1] - normal[:k] @ column[:k]) / max(column[k], BREAKDOWN)
        if norm <= goal * math.sqrt(normal @ normal):
            break
    system, target = np.eye(k + 1, k) - hessenberg, np.eye(k + 1)[0] * norm
    weights = np.linalg.lstsq(system, target, rcond=1e-15)[0]
    residual = float(np.linalg.norm(target - system @ weights))
    return KrylovSolution(weights @ basis[:k], residual, system)


# An eigensolver tells a decay rate from 0, to four digits, down to this share of the matrix's norm.
RESOLVED = 1e-11
# Eigenvalues this close to 1 are taken from the inverse instead.
NEAR_ONE = 1e-5
_CONVERGED, _TIED = 1e-10, 100
_LEAST_BASIS, _MOST_BASIS = 60, 240
_POWER_STEP = 6


class UnresolvedModeError(ConvergenceError):
    """A slowest mode that rounding or its neighbours hide."""

    def __init__(self, *args: object) -> None:
        super().__init__(
            "the slowest mode cannot be told from the others, or from one that never decays. "
            "basin_chain(result).relaxation_time gives that of the switching between basins."
        )


def decay_rates(shifts: NDArray[Any]) -> Floats:
    """-ln |1 + μ| for each μ."""
    with np.errstate(divide="ignore"):
        return -0.5 * np.log1p(np.maximum(2 * shifts.real + np.abs(shifts) ** 2, -1))


def dense_decay_rate(matrix: Floats) -> float:
    """-ln |λ₂| of a stochastic matrix whose small entries are accurate: k³ time, k² memory."""
    from scipy.sparse import csr_array

    graph = csr_array(matrix > 0)
    closed = closed_classes(graph)
    if closed.max() > 0 or period(graph) > 1:
        return 0.0
    if len(matrix) == 1:
        return math.inf
    generator = matrix - np.diag(matrix.diagonal())
    np.fill_diagonal(generator, -generator.sum(axis=1))
    norm = float(np.abs(generator).max())
    shifts = np.linalg.eigvals(generator)
    near = np.abs(shifts) < NEAR_ONE * norm
    slowest = float(decay_rates(shifts[~near]).min())
    if slowest < RESOLVED * norm:
        raise UnresolvedModeError
    if near.sum() > 1:
        slowest = min(slowest, float(decay_rates(_smallest_shifts(matrix, closed == 0)).min()))
    return slowest


def _smallest_shifts(matrix: Floats, recurrent: Mask) -> NDArray[Any]:
    """The λ - 1 nearest to 0, other than 0."""
    pi = np.zeros(len(matrix))
    pi[recurrent] = gth_stationary(matrix[np.ix_(recurrent, recurrent)])
    rest = np.arange(len(pi)) != pi.argmax()
    factor = DenseFactor(matrix[np.ix_(rest, rest)], matrix[rest, pi.argmax()])
    times = np.linalg.eigvals(factor.right(np.eye(len(pi) - 1) - pi[rest]))
    return -1 / times[np.abs(times) > NEAR_ONE * np.abs(times).max()]


def dominant_eigenvalues(
    apply: Callable[[Floats], Floats], start: Floats, most: int, tol: float
) -> NDArray[Any] | None:
    """Ritz values, the dominant eigenvalue first, of a map whose spectral radius is about 1.

    The first has a relative residual of `tol`, and no other can still grow past it. Arnoldi's
    method never restarts, since a restart cannot choose among many equal moduli. It gives None
    after `most` steps.
    """
    look = 3
    for hessenberg in arnoldi(apply, start, np.empty((min(most, len(start)), len(start)))):
        steps, remainder = hessenberg.shape[1], hessenberg[-1, -1]
        if steps >= min(look, most, len(start)) or remainder < BREAKDOWN:
            look = math.ceil(1.4 * steps)
            values, vectors = np.linalg.eig(hessenberg[:-1])
            order = np.argsort(-np.abs(values))
            moduli, residuals = np.abs(values[order]), remainder * np.abs(vectors[-1, order])
            allowed, excess = tol * moduli[0] + BREAKDOWN, (moduli + residuals).max() - moduli[0]
            if residuals[0] <= allowed and excess <= _TIED * allowed:
                return values[order]
    return None


def power_eigenvalues(
    step: Callable[[Floats], Floats], size: int, cycle: int, room: int, products: int
) -> tuple[float, NDArray[Any]] | None:
    """-ln |λ₂| of the stochastic matrix that `step` multiplies by, from ever higher powers of it.

    A power draws close moduli apart, and a multiple of `cycle` also brings together the phases of
    eigenvalues near its roots of unity. It holds at most `room` vectors, and gives None in place of
    more than `products` steps. The Ritz values come too, if the first power was enough.
    """
    vector, power, most = np.random.default_rng(0).standard_normal(size), 1, _LEAST_BASIS

    def scaled_power(mass: Floats) -> Floats:
        for _ in range(power):
            mass = step(mass)
            mass = (mass - mass.mean()) * scale
        return mass

    while (products := products - power * (most + 2)) >= 0:
        # Plain power iteration gives a better start, and the scale that keeps a power in range.
        growth = []
        for _ in range(max(2 * power, _LEAST_BASIS // 4)):
            vector = step(vector - vector.mean())
            growth.append(np.linalg.norm(vector - vector.mean()))
            if growth[-1] < BREAKDOWN:
                return math.inf, np.zeros(0)
            vector /= growth[-1]
        rate = -float(np.log(growth[len(growth) // 2 :]).mean())
        scale = math.exp(rate) if power > 1 else 1.0
        tol = _CONVERGED * min(1, abs(rate) * power)
        values = dominant_eigenvalues(scaled_power, vector - vector.mean(), most, tol)
        if values is not None:
            found = float(decay_rates(values[:1] - 1)[0]) / power + math.log(scale)
            return found, values[: len(values) * (power == 1)]
        slow = rate * power < 0.1
        power *= _POWER_STEP
        if cycle <= power or (slow and cycle * 2 * most <= products):
            power = max(1, power // cycle) * cycle
        most = max(min(2 * most if slow else most, room, _MOST_BASIS), _LEAST_BASIS)
    return None
