"""The two linear problems of a noisy chain, and the choice of the method that solves them.

The stationary distribution of a small chain, by dense GTH elimination.

The stationary distribution by ARPACK's Arnoldi iteration, through `scipy.sparse.linalg.eigs`.

Its error is about a rounding error divided by M's spectral gap, which falls as a power of q. It
takes memory for 40 vectors, and from dozens to thousands of products.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.errors import ConvergenceError, TooLargeError
from markovbn.linalg.gth import EPS, DenseFactor, OutOfRangeError, gth_stationary
from markovbn.linalg.sparse import sum_by
from markovbn.longrun.operators.noisy import NoisyChain
from markovbn.longrun.solvers.aggregation import NEGLIGIBLE
from markovbn.longrun.solvers.iterative import BRIEF, THOROUGH, Effort, iterate

if TYPE_CHECKING:
    from markovbn.longrun.solvers.splitting import Splitting

METHODS = ("auto", "elimination", "iteration", "eigs")
# The most states, and entries of their rows of K, for which elimination is: quicker than one
# iterative solve; quicker than several; quicker than a hard one; and still possible.
_QUICK, _WORTHWHILE = (256, 1 << 20), (1024, 1 << 23)
_RESCUE, _POSSIBLE = (2048, 1 << 26), (8192, 1 << 33)
_MOST_LAYERED_NODES, _LEAST_LAYERED_ERROR = 19, 2e-12
_LEAST_RATE = 1e-150

# From the classes and the source, a solution and its largest relative error.
Attempt = Callable[[Indices, Floats | None], tuple[Floats, float]]


class EliminationTooLargeError(TooLargeError):
    """A chain too large for the elimination that was asked for, which iteration may solve."""


class UnderflowError(ConvergenceError):
    """Switching that is too rare for floating-point numbers."""

    def __init__(self, *args: object) -> None:
        super().__init__(
            "at this q, some states are left so rarely that floating-point numbers "
            "cannot hold the result",
            advice="Use a larger q, or stationary_limit.",
        )


class Solver:
    """Solves on `noisy`, each to a relative error of `tol` in every entry, or raises.

    Attributes
    ----------
    method : str
        The method of the last solve: one of `METHODS` other than "auto", or "aggregation".
    error : float
        The largest relative error so far.
    """

    def __init__(
        self, noisy: NoisyChain, tol: float, method: str, *, solves: int = 1, share: float = 1
    ) -> None:
        """`solves` is how many are to come, and `share` the part of `tol` that they may use."""
        if noisy.rate < _LEAST_RATE:
            raise UnderflowError
        if method == "elimination" and not fits(noisy, _POSSIBLE):
            raise EliminationTooLargeError(
                f"elimination over {noisy.size:,} states of a network with "
                f"{len(noisy.noise.q)} nodes would take too long",
                advice='Use method="iteration".',
            )
        if method == "eigs" and noisy.stop is not None:
            method = "auto"
        if method == "auto" and (is_forced("iteration") or is_forced("aggregation")):
            method = "iteration"
        if method == "auto" and fits(noisy, _QUICK if solves == 1 else _WORTHWHILE):
            method = "elimination"
        self.noisy, self.tol, self.method, self.error = noisy, tol, method, 0.0
        if method == "eigs" and fits(noisy, _QUICK):
            self.method = "elimination"
        self._asked, self._goal = method, 0.9 * share * tol

    def stationary(self, classes: Indices) -> Floats:
        """The stationary distribution of each closed class; `classes` is -1 outside them."""
        if self._asked != "eigs":
            return self._solve(classes, None)

        found = _normalised(dominant_eigenvector(self.noisy, classes >= 0), classes)
        checked = self._solve(classes, None)
        distance = float(sum_by(classes + 1, np.abs(found - checked), classes.max() + 2).max())
        if not distance <= self.tol:
            raise ConvergenceError(
                f"eigs is off by {distance:.1e}, but the tolerance is {self.tol:.1e}: the "
                "chain mixes too slowly for it at this q",
                advice='Use method="auto".',
            )
        self.method = "eigs"
        return checked

    def occupancy(self, source: Floats) -> Floats:
        """Σ source M^t over t ≥ 0, for a non-negative source in a chain that is sure to stop."""
        return self._solve(np.zeros(len(source), np.int32), source) if source.any() else source

    def visits(self, start: Floats) -> Floats:
        """The expected visits to each state, up to and with the first one in the stop set."""
        return self.noisy.visits(start, self.occupancy(self.noisy.enter(start)))

    def _solve(self, classes: Indices, source: Floats | None) -> Floats:
        least, underflow = np.inf, False
        for method, attempt in self._attempts():
            self.method = method
            try:
                solution, error = attempt(classes, source)
            except OutOfRangeError:
                underflow = True
                continue
            if error <= self.tol:
                self.error = max(self.error, error)
                return solution
            least = min(least, error)
        if least < 1e-3:
            raise ConvergenceError(
                f"{self.method} reached an error of {least:.1e}, but the tolerance is "
                f"{self.tol:.1e}",
                advice="Raise tol.",
            )
        if underflow:
            raise UnderflowError
        raise ConvergenceError(
            f"{self.method} reached no usable accuracy: the chain has slow modes that "
            "it cannot find",
            advice="Fix some nodes, or bring the smallest rates and q closer to the others.",
        )

    def _attempts(self) -> Iterator[tuple[str, Attempt]]:
        """The methods to try in turn, quickest first."""
        noisy, free = self.noisy, self._asked != "iteration"
        if self.method != "elimination":
            splitting = None
            if not noisy.transition.cheap_resolvent:
                from markovbn.longrun.solvers.splitting import splitting_of

                splitting = splitting_of(noisy)
            small = free and fits(noisy, _RESCUE)
            layered = noisy.layered and len(noisy.noise.q) <= _MOST_LAYERED_NODES
            layered &= self.tol >= _LEAST_LAYERED_ERROR
            effort = BRIEF if small or layered else THOROUGH
            first = Effort(0, 0) if layered and is_forced("aggregation") else effort
            yield "iteration", partial(self._iterate, splitting, first)
            if layered and not small:
                yield "aggregation", self._aggregate
            if not (free and fits(noisy, _POSSIBLE)) and (splitting or effort is BRIEF):
                yield "iteration", partial(self._iterate, None, THOROUGH)
        if free and fits(noisy, _POSSIBLE):
            yield "elimination", self._eliminate

    def _eliminate(self, classes: Indices, source: Floats | None) -> tuple[Floats, float]:
        noisy = self.noisy
        solved = eliminate_classes(noisy, classes) if source is None else self._factor.left(source)
        return solved, 8 * EPS * (len(noisy.noise.q) + noisy.size)

    def _iterate(
        self, splitting: Splitting | None, effort: Effort, classes: Indices, source: Floats | None
    ) -> tuple[Floats, float]:
        if splitting is None:
            return iterate(self.noisy, None, classes, source, self._goal, effort)
        weighted, error = iterate(self.noisy, splitting, classes, None, self._goal / 2, effort)
        return _normalised(weighted / splitting.rate, classes), 2 * error

    def _aggregate(self, classes: Indices, source: Floats | None) -> tuple[Floats, float]:
        from markovbn.longrun.solvers.multilevel import solve_layered

        with suppress(ConvergenceError, TooLargeError):
            mass, error = solve_layered(self.noisy, source)
            return _normalised(mass, classes) if source is None else mass, error
        return np.zeros(0), np.inf

    @cached_property
    def _factor(self) -> DenseFactor:
        return DenseFactor(self.noisy.matrix(), self.noisy.exits())


def fits(noisy: NoisyChain, limit: tuple[int, int]) -> bool:
    """Whether the dense matrix is within a limit on its states and on the work to build it."""
    return noisy.size <= limit[0] and noisy.size * noisy.transition.chain.size <= limit[1]


def _normalised(mass: Floats, classes: Indices) -> Floats:
    """`mass` with the sum 1 in each class, and 0 outside them."""
    totals = sum_by(classes + 1, mass, int(classes.max()) + 2)
    totals[0] = np.inf
    with np.errstate(all="ignore"):
        return mass / totals[classes + 1]


# What underflow can take from an entry of M, which is a sum over up to 2^28 states.
_LOST = 1e-315


def eliminate_classes(noisy: NoisyChain, classes: Indices) -> Floats:
    """The stationary distribution of each closed class; `classes` is -1 outside them."""
    matrix, mass, transition = noisy.matrix(), np.zeros(len(classes)), noisy.transition
    # Some states of a closed class are reached only from outside it, and get the mass 0. One on
    # an attractor always has mass, so it comes first.
    on_attractor = np.zeros(len(transition.states))
    on_attractor[transition.recurrent] = 1
    order = np.lexsort((-noisy.from_image(on_attractor), classes))[np.count_nonzero(classes < 0) :]
    for members in np.split(order, np.cumsum(np.bincount(classes[order]))[:-1]):
        mass[members] = gth_stationary(matrix[members][:, members], _LOST, NEGLIGIBLE)
    return mass


_BASIS, _RESTARTS = 30, 300
# ARPACK needs room for more vectors than it is asked for.
_PADDING = 2


def dominant_eigenvector(noisy: NoisyChain, recurrent: Mask) -> Floats:
    """A left eigenvector of M for the eigenvalue 1, from a start on the `recurrent` states."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = noisy.size
    noisy.transition.require(8 * (2 * _BASIS + 8) * size + noisy.transition.nbytes, "eigs")
    with checkpoints("products") as advance:

        def product(mass: Floats) -> Floats:
            advance(1)
            noisy.products += 1
            return np.pad(noisy.step(mass.ravel()[:size] * recurrent), (0, _PADDING))

        operator = LinearOperator((size + _PADDING,) * 2, product, dtype=np.float64)
        start, basis = np.pad(1.0 * recurrent, (0, _PADDING)), min(_BASIS, size + _PADDING)
        try:
            vector = eigs(operator, 1, which="LR", v0=start, ncv=basis, maxiter=_RESTARTS)[1]
        except ArpackError:
            raise ConvergenceError(
                "eigs did not converge: q is too small for it", advice='Use method="auto".'
            ) from None
    vector = vector[:size, 0]
    return (vector / vector[np.abs(vector).argmax()]).real
