"""The two linear problems of a noisy chain, and the methods that solve them.

One problem is the stationary distribution, x = x M. The other is the expected visits before the
chain stops, x = source + x M. `Solver` tries these methods on either, the quickest first, until one
has an error estimate within the tolerance:

- **Iteration**, in `iterative`, for all but the smallest chains.
- **Multilevel aggregation** on `_layered_graph`, for more slow modes than groups can hold.
- **Elimination** on the dense matrix, which cannot fail to converge but takes size³ time.

SciPy's eigensolver is offered as an independent confirmation, and is checked by the others.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from markovbn._runtime.limits import if_in_reach
from markovbn._runtime.parallel import serial_blas
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.chain.base import graph_of
from markovbn.errors import ConvergenceError, TooLargeError
from markovbn.linalg.gth import EPS, DenseFactor, OutOfRangeError, gth_stationary
from markovbn.linalg.sparse import absorbing_at, closed_classes, graph_of_edges, sum_by
from markovbn.longrun.operators.noisy import LEAST_BYTES, LEAST_NANOSECONDS, NoisyChain
from markovbn.longrun.solvers.iterative import (
    BRIEF,
    THOROUGH,
    Effort,
    Splitting,
    between_flips,
    iterate,
    quickest_splitting,
)
from markovbn.longrun.solvers.newton import NEGLIGIBLE

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The most states, and entries of their rows of K, for which elimination is taken to be: quicker
# than one iterative solve; quicker than several; quicker than a hard one; and still possible.
# Round numbers; results do not depend on them.
_QUICK, _WORTHWHILE = (256, 1 << 20), (1024, 1 << 23)
_RESCUE, _POSSIBLE = (2048, 1 << 26), (8192, 1 << 33)
# The layered graph of this many nodes takes 8 GB. Its solver's rounding alone is counted as about
# the second number, so it is not tried for a smaller tolerance.
_MOST_LAYERED_NODES, _LEAST_LAYERED_ERROR = 19, 2e-12
# Below this probability of a flip, that of two flips underflows.
_LEAST_RATE = 1e-150
# What underflow can take from an entry of M, which is a sum over up to 2^28 states: 2^28 × 5e-324.
_LOST = 1e-315
# ARPACK's vectors and restarts, as round numbers. It needs two more rows than eigenvalues.
_ARPACK_BASIS, _ARPACK_RESTARTS, _PADDING = 30, 300, 2

# From the classes and the source, a solution and its largest relative error; None if it fails.
_Method = Callable[[Indices, Floats | None], tuple[Floats, float] | None]


class Solver:
    """Solves on `noisy`, each to a relative error of `tol` in every entry, or raises.

    Parameters
    ----------
    noisy, tol
    method : {"auto", "elimination", "iteration", "eigs"}
        With "iteration", elimination is never tried.
    solves : int
        How many solves are to come. Elimination serves them all with one factorisation.
    share : float
        The part of `tol` that an iteration aims at, which leaves the rest to the caller.

    Attributes
    ----------
    method : str
        The method of the last solve: "elimination", "iteration", "aggregation" or "eigs".
    error : float
        The largest relative error so far.
    """

    def __init__(
        self, noisy: NoisyChain, tol: float, method: str, *, solves: int = 1, share: float = 1
    ) -> None:
        if len(noisy.noise.q) and noisy.rate < _LEAST_RATE:
            raise _underflow()
        if method == "elimination" and not fits(noisy, _POSSIBLE):
            raise TooLargeError(
                f"elimination over {noisy.size:,} states of a network with "
                f"{len(noisy.noise.q)} nodes would take too long",
                advice='Use method="iteration".',
            )
        self._confirm = method == "eigs"
        if method in ("auto", "eigs"):
            if is_forced("iteration") or is_forced("aggregation"):
                method = "iteration"
            elif fits(noisy, _QUICK if solves == 1 else _WORTHWHILE):
                method = "elimination"
        self.noisy, self.tol, self.method, self.error = noisy, tol, method, 0.0
        self._may_eliminate, self._goal = method != "iteration", 0.9 * share * tol

    def stationary(self, classes: Indices) -> Floats:
        """The stationary distribution of each closed class; `classes` is -1 outside them.

        The eigensolver has no error estimate, and its smallest entries are noise. So where it was
        asked for, the chain is solved as usual too, and that solution is returned if they agree.
        """
        if not self._confirm:
            return self._solve(classes, None)
        found = _normalised(_dominant_eigenvector(self.noisy, classes >= 0), classes)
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

    def visits(self, start: Floats) -> Floats:
        """The expected visits to each state, up to and with the first one in the stop set.

        `start` and the result are full vectors, and the chain must be sure to stop. The result is
        Σ start P^t over t ≥ 0, where the terms after the first come from one solve with M.
        """
        mass = self.noisy.enter(start)
        if mass.any():
            mass = self._solve(np.zeros(len(mass), np.int32), mass)
        return start + self.noisy.leave(mass)

    def _solve(self, classes: Indices, source: Floats | None) -> Floats:
        """The first solution that is within the tolerance.

        Without a `source`, it is the stationary distribution of each of `classes`. If no method
        succeeds, the error names the likeliest remedy: a larger `tol` if one came close, a larger q
        if one ran out of floating-point range, and else a smaller or less stiff chain.
        """
        least, underflow = np.inf, False
        for name, attempt in self._attempts():
            self.method = name
            try:
                solution, error = attempt(classes, source) or (np.zeros(0), np.inf)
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
            raise _underflow()
        raise ConvergenceError(
            f"{self.method} reached no usable accuracy: the chain has slow modes that "
            "it cannot find",
            advice="Fix some nodes, or bring the smallest rates and q closer to the others.",
        )

    def _attempts(self) -> list[tuple[str, _Method]]:
        """The methods to try in turn. Once elimination has been needed, it serves every solve.

        The first iteration is brief if aggregation or a small elimination can take over from it.
        Where elimination is not possible, the last resort is a long iteration between the flips.
        """
        if self.method == "elimination":
            return [("elimination", self._eliminate)]
        if not len(self.noisy.noise.q):  # Without nodes there are no flips to iterate between.
            return [("aggregation", self._aggregate)]
        noisy, splitting = self.noisy, quickest_splitting(self.noisy)
        dense = self._may_eliminate and fits(noisy, _POSSIBLE)
        small = dense and fits(noisy, _RESCUE)
        layered = not small and noisy.mixture is None and len(noisy.noise.q) <= _MOST_LAYERED_NODES
        layered &= self.tol >= _LEAST_LAYERED_ERROR
        effort = BRIEF if small or layered else THOROUGH
        attempts: list[tuple[str, _Method]] = []
        if not (layered and is_forced("aggregation")):
            attempts.append(("iteration", partial(self._iterate, splitting, effort)))
        if layered:
            attempts.append(("aggregation", self._aggregate))
        if dense:
            attempts.append(("elimination", self._eliminate))
        elif (splitting, effort) != (between_flips, THOROUGH):
            attempts.append(("iteration", partial(self._iterate, between_flips, THOROUGH)))
        return attempts

    def _iterate(
        self, splitting: Splitting, effort: Effort, classes: Indices, source: Floats | None
    ) -> tuple[Floats, float]:
        """Iterate on the jump chain of `splitting`, and undo its weighting of the states."""
        noisy, task = self.noisy, f"iterating over {self.noisy.size:,} states"
        n_bytes = LEAST_BYTES * noisy.size + noisy.transition.nbytes
        noisy.transition.require(n_bytes, task, LEAST_NANOSECONDS * noisy.size)
        jumps = splitting(noisy)
        # Between its calls, BLAS's idle threads would spin on the cores that the products need.
        # On two cores that was measured to double the processor time, and to gain no wall time.
        with serial_blas(), noisy.counting() as counted:
            jumps = jumps._replace(left=counted(jumps.left), right=counted(jumps.right))
            if splitting is between_flips:
                return iterate(noisy, jumps, classes, source, self._goal, effort)
            # Dividing by the sum can double the relative error.
            weighted, error = iterate(noisy, jumps, classes, None, self._goal / 2, effort)
        return _normalised(weighted / jumps.rate, classes), 2 * error

    def _aggregate(self, classes: Indices, source: Floats | None) -> tuple[Floats, float] | None:
        """Solve the layered graph, whose masses on the states are in proportion to those of M."""
        from markovbn.linalg.blocks import BlockSolver, class_masses

        def solve() -> tuple[Floats, float]:
            graph, states = _layered_graph(self.noisy), self.noisy.states
            masses = np.zeros(graph.shape[0])
            if source is not None:
                masses[states] = source
                masses, error = BlockSolver(graph).solve(masses, left=True)
                return masses[states], error
            order, offsets = _by_class(closed_classes(graph))
            masses[order], error = class_masses(graph[order][:, order], offsets, NEGLIGIBLE)
            return _normalised(masses[states], classes), error

        return if_in_reach(solve)

    def _eliminate(self, classes: Indices, source: Floats | None) -> tuple[Floats, float]:
        """GTH on the dense matrix. Its error is a few roundings for each node and each state."""
        noisy = self.noisy
        error = 8 * EPS * (len(noisy.noise.q) + noisy.size)
        if source is not None:
            return self._factor.left(source), error
        matrix, mass = noisy.matrix(), np.zeros(noisy.size)
        # Some states of a closed class are reached only from outside it, and get the mass 0. One on
        # an attractor always has mass, so it comes first.
        order, offsets = _by_class(classes, noisy.on_attractors(-1.0))
        for members in np.split(order, offsets[1:-1]):
            mass[members] = gth_stationary(matrix[members][:, members], _LOST, NEGLIGIBLE)
        return mass, error

    @cached_property
    def _factor(self) -> DenseFactor:
        return DenseFactor(self.noisy.matrix(), self.noisy.flips_lost() + self.noisy.updates_lost())


def fits(noisy: NoisyChain, limit: tuple[int, int]) -> bool:
    """Whether the dense matrix is within a limit on its states and on the work to build it."""
    return noisy.size <= limit[0] and noisy.size * noisy.transition.chain.size <= limit[1]


def _underflow() -> ConvergenceError:
    return ConvergenceError(
        "at this q, some states are left so rarely that floating-point numbers "
        "cannot hold the result",
        advice="Use a larger q, or stationary_limit.",
    )


def _by_class(classes: Indices, *keys: Floats) -> tuple[Indices, Indices]:
    """The members of the classes, sorted by class and then by any `keys`, and their offsets."""
    order = np.lexsort((*keys, classes))[np.count_nonzero(classes < 0) :]
    return order, np.cumsum(np.bincount(classes[order] + 1))


def _normalised(mass: Floats, classes: Indices) -> Floats:
    """`mass` with the sum 1 in each class, and 0 outside them."""
    totals = sum_by(classes + 1, mass, int(classes.max()) + 2)
    totals[0] = np.inf
    with np.errstate(all="ignore"):
        return mass / totals[classes + 1]


def _layered_graph(noisy: NoisyChain) -> csr_array:
    """M as a sparse graph: the states, T's junctions, and a layer after each node's flip.

    K is a product of one sparse factor for each of the m nodes that flip. Layer k holds the mass in
    which one of the first k nodes has flipped, so M takes about 3 m 2^n edges beside those of T.
    The solvers of `markovbn.linalg` then apply, and they need no guess of the slow modes. That
    takes about 800 m bytes a state, and hundreds of passes. Rows that stop are empty.
    """
    noise, size = noisy.noise, noisy.transition.chain.size
    bits = np.flatnonzero(noise.q[::-1])
    noisy.transition.require(800 * (len(bits) + 1) * size, "multilevel aggregation")
    if not len(bits):
        stop = np.zeros(size, bool) if noisy.stop is None else noisy.stop
        return absorbing_at(graph_of(noisy.transition.chain), stop)
    update, states = graph_of(noisy.transition.chain).tocoo(), np.arange(size)
    layers = [states + update.shape[0] + k * size for k in range(len(bits))]
    # The last layer has all its flips. It awaits the update, or else is the states themselves.
    after = noise.convention == "after"
    updating = layers[-1] = layers[-1] if after else states
    moving = noise.active * (1 if after else noise.alpha)
    rows = np.append(updating, np.arange(size, update.shape[0]))
    # Each entry has the sources, the targets and the probabilities of some edges.
    edges = [
        (rows[update.row], update.col, update.data * np.where(update.row < size, moving, 1)),
        (updating, states, moving * noise.idle),
        (states, updating, noise.alpha * after),
    ]
    unflipped = 1.0
    for k, (bit, q) in enumerate(zip(bits, noise.q[::-1][bits], strict=True)):
        flipped = layers[k][states ^ 1 << bit]
        edges.append((states, flipped, unflipped * q))
        if k:
            edges += [(layers[k - 1], layers[k], 1 - q), (layers[k - 1], flipped, q)]
        unflipped *= 1 - q
    columns = zip(*(np.broadcast_arrays(*some) for some in edges), strict=True)
    sources, targets, odds = map(np.concatenate, columns)
    stopped = np.zeros(update.shape[0] + (len(bits) - (not after)) * size, bool)
    stopped[updating] = False if noisy.stop is None else noisy.stop
    return absorbing_at(graph_of_edges(sources, targets, len(stopped), odds), stopped)


def _dominant_eigenvector(noisy: NoisyChain, recurrent: Mask) -> Floats:
    """A left eigenvector of M for the eigenvalue 1, from a start on the `recurrent` states.

    This is ARPACK's Arnoldi iteration. Its error is about a rounding error divided by M's spectral
    gap, which falls as a power of q. It takes from dozens to thousands of products.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = noisy.size
    noisy.transition.require(8 * (2 * _ARPACK_BASIS + 8) * size + noisy.transition.nbytes, "eigs")

    def step(mass: Floats) -> Floats:
        return np.pad(noisy.step(mass.ravel()[:size] * recurrent), (0, _PADDING))

    with noisy.counting() as counted:
        operator = LinearOperator((size + _PADDING,) * 2, counted(step), dtype=np.float64)
        start, basis = np.pad(1.0 * recurrent, (0, _PADDING)), min(_ARPACK_BASIS, size + _PADDING)
        try:
            vector = eigs(operator, 1, which="LR", v0=start, ncv=basis, maxiter=_ARPACK_RESTARTS)[1]
        except ArpackError:
            raise ConvergenceError(
                "eigs did not converge: q is too small for it", advice='Use method="auto".'
            ) from None
    vector = vector[:size, 0]
    return (vector / vector[np.abs(vector).argmax()]).real
