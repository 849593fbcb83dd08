"""Krylov methods: linear systems and eigenvalues of a matrix that is known only by its products.

Arnoldi's process builds an orthonormal basis of the span of v, A v, A² v and so on. In that basis
A is a small matrix, on which dense algebra finds the best solution or the dominant eigenvalues.
k steps on vectors of length N take k products, k² N time and k N memory.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.types import Floats
from markovbn.linalg.sparse import Product

# A step that leaves less than this, a few rounding errors, has found an invariant space.
BREAKDOWN = 1e-15
# The relative residual at which an eigenvalue is accepted: the default tolerance of the analyses.
_CONVERGED = 1e-10
# Another eigenvalue that may exceed it by this many times that residual counts as equal to it.
_TIED = 100
# The vectors for one power of the matrix, and the factor from one power to the next. Round
# numbers, which change the time but not the test of the result.
_LEAST_BASIS, _MOST_BASIS, _POWER_STEP = 60, 240, 6


def arnoldi(apply: Product, start: Floats, basis: Floats) -> Iterator[Floats]:
    """Fill the rows of `basis` from `start` ≠ 0, and yield the (k + 1, k) matrix after each step.

    Each new row is the image of the last under `apply`, less its parts along all rows so far. The
    matrix holds those parts, and so is `apply` written in this basis. If a row loses nine tenths of
    its length that way, the rest is made orthogonal once more, since rounding has then bent it.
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


def gmres(apply: Product, rhs: Floats, goal: float, basis: Floats) -> KrylovSolution:
    """Solve x - J x = `rhs` ≠ 0, where `apply` is J, until the residual's norm is below `goal`.

    This is one cycle of GMRES (Saad and Schultz 1986): the x in the span of Arnoldi's basis that
    has the least residual. It takes at most one step for each row of the workspace `basis`.
    SciPy's version does not return the projected matrix, which the error estimate needs.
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


def dominant_eigenvalues(
    apply: Product, start: Floats, most: int, tol: float
) -> NDArray[Any] | None:
    """Ritz values, the dominant eigenvalue first, of a map whose spectral radius is about 1.

    Ritz values are the eigenvalues of Arnoldi's small matrix. The first has a relative residual of
    `tol`, and no other can still grow past it. The method never restarts, since a restart cannot
    choose among many equal moduli. It gives None after `most` steps. A test costs the cube of the
    number of steps, so it is made only when that number has grown by 40%.
    """
    next_test = 3
    for hessenberg in arnoldi(apply, start, np.empty((min(most, len(start)), len(start)))):
        steps, remainder = hessenberg.shape[1], hessenberg[-1, -1]
        if steps >= min(next_test, most, len(start)) or remainder < BREAKDOWN:
            next_test = math.ceil(1.4 * steps)
            values, vectors = np.linalg.eig(hessenberg[:-1])
            order = np.argsort(-np.abs(values))
            moduli, residuals = np.abs(values[order]), remainder * np.abs(vectors[-1, order])
            allowed, excess = tol * moduli[0] + BREAKDOWN, (moduli + residuals).max() - moduli[0]
            if residuals[0] <= allowed and excess <= _TIED * allowed:
                return values[order]
    return None


def decay_rates(shifts: NDArray[Any]) -> Floats:
    """-ln |1 + μ| for each μ, which keeps its digits where μ is tiny."""
    with np.errstate(divide="ignore"):
        return -0.5 * np.log1p(np.maximum(2 * shifts.real + np.abs(shifts) ** 2, -1))


def power_eigenvalues(
    step: Product, size: int, cycle: int, vectors: int, products: int
) -> tuple[float, NDArray[Any]] | None:
    """-ln |λ₂| of the stochastic matrix that `step` multiplies by, from ever higher powers of it.

    A power draws close moduli apart, and a multiple of `cycle` also brings together the phases of
    eigenvalues near its roots of unity. The eigenvalue 1 is kept out by working on vectors whose
    sum is 0. It holds at most so many `vectors`, and gives None in place of more than `products`
    steps. The Ritz values come too, if the first power was enough.

    Each round first estimates the rate by plain products, and then runs Arnoldi's method on the
    current power, scaled by that estimate to a spectral radius near 1. If that does not converge,
    the next round takes a higher power, and a larger basis if the decay is slow. The rate is inf
    if a product leaves nothing but rounding.
    """
    vector, power, most = np.random.default_rng(0).standard_normal(size), 1, _LEAST_BASIS

    def scaled_power(mass: Floats) -> Floats:
        for _ in range(power):
            mass = step(mass)
            mass = (mass - mass.mean()) * scale
        return mass

    while products >= power * (most + 2):
        products -= power * (most + 2)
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
        most = max(min(2 * most if slow else most, vectors, _MOST_BASIS), _LEAST_BASIS)
    return None
