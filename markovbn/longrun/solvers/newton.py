"""Newton's method for x = source + balanced(x) G, in relative terms, and its error estimate.

Every change is measured against the entry that it changes, so a state of mass 1e-40 is solved as
accurately as a heavy one. The map's Jacobian J is then the time-reversed jump chain, without the
slow modes that aggregation has taken over. Each step is a GMRES solve with I - J.

An error is at most the residual times the *gain*, the norm of (I - J)⁻¹. A solve with a standard
normal right-hand side measures it. Each mode of J starts with a standard normal share of that
residual. So if the residual's 2-norm ends below δ, a mode has been halved with a probability of
1 - 2δ at least, and `KrylovSolution.time_scales` then bounds how slow it is.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.linalg.gth import EPS, in_range
from markovbn.linalg.krylov import gmres
from markovbn.longrun.solvers.aggregation import NEGLIGIBLE, Aggregation

# Masses are held above this, and count as zero if they end near it.
_FLOOR, _ZERO = 1e-290, 1e-275
_WARM_UP_STEPS = 12
_ROUNDING = 4 * EPS
_PROBE_RESIDUAL = 1e-7
# Products with J have ten digits, so a slower mode may be any amount slower.
_MOST_GAIN = 1e8
# The gain holds while no entry has moved by more than this factor since it was measured.
_MOST_DRIFT = 1.1
_MOST_CYCLES = 60
_PATIENCE = 4


class Newton:
    """The iteration, on the states with mass.

    Attributes
    ----------
    mass : ndarray
        The current solution.
    gain : float
        The factor from a relative residual to a relative error, on the safe side.
    likely_gain : float
        The same without a margin: the largest factor that the probe met.
    slow_mode : ndarray
        The probe's solution, in which a slow mode that the groups miss stands out.
    """

    gain = likely_gain = np.inf
    slow_mode: Floats

    def __init__(
        self,
        jump: Callable[[Floats], Floats],
        aggregation: Aggregation,
        start: Floats,
        source: Floats | None,
        basis: Floats,
    ) -> None:
        self._jump, self._aggregation, self._basis = jump, aggregation, basis
        self._source = 0.0 if source is None else source
        self._move_to(start)

    def solve(self, tol: float) -> float:
        """Iterate until the largest relative error is below `tol` or stalls, and return it."""
        for _ in range(_WARM_UP_STEPS):
            if self._largest < 1:
                break
            self._move_to(0.25 * self.mass + 0.75 * self._next)
        self._converge(1e-4)
        for _ in range(_PATIENCE):
            error, probed = self.error(), self.mass
            goal = tol / self.gain - _ROUNDING
            if error <= tol or goal <= 0:
                return error
            self._converge(goal)
            seen = np.maximum(self.mass, probed) > NEGLIGIBLE
            if np.abs(np.log(self.mass[seen] / probed[seen])).max() < np.log(_MOST_DRIFT):
                return self.gain * (self._largest + _ROUNDING)
        return np.inf

    def error(self) -> float:
        """Measure the gain, and estimate the largest relative error of `mass`."""
        self.gain = self._probe()
        return self.gain * (self._largest + _ROUNDING)

    def result(self) -> Floats:
        """`mass`, with exact zeros where it underflows."""
        self._aggregation.rule_out_underflow(self.mass, _FLOOR * len(self.mass), NEGLIGIBLE)
        return np.where(self.mass > _ZERO, self.mass, 0.0)

    def _move_to(self, mass: Floats) -> None:
        self.mass = np.maximum(self._aggregation.balanced(np.maximum(mass, _FLOOR)), _FLOOR)
        self._jumped = self._jump(self.mass)
        self._next = np.maximum(self._source + self._jumped, _FLOOR)
        self._residual = in_range(self._next / self.mass - 1)
        self._residual[np.maximum(self.mass, self._next) < _ZERO] = 0
        self._largest = float(np.abs(self._residual).max())

    def _jacobian(self) -> Callable[[Floats], Floats]:
        mass, rescale = self.mass, self._aggregation.derivative(self.mass)
        inverse = np.where(mass > _ZERO, 1 / mass, 0.0)
        level = self._jumped * inverse

        def product(change: Floats) -> Floats:
            # A vector with both signs would cost a random chain two solves.
            change = rescale(change)
            least = min(float(change.min()), 0.0)
            return self._jump(mass * (change - least)) * inverse + least * level

        return product

    def _converge(self, goal: float) -> None:
        best, stalled = self._largest, 0
        for _ in range(_MOST_CYCLES):
            if self._largest <= goal or stalled == _PATIENCE:
                return
            if self._largest > 1e3:
                self._move_to(np.sqrt(self.mass) * np.sqrt(self._next))
                continue
            # Far from the solution, the linear model is not worth solving closely.
            factor = max(0.2 * goal / self._largest, min(1e-3, 1e-3 * self._largest), 1e-9)
            residual = factor * float(np.linalg.norm(self._residual))
            change = gmres(self._jacobian(), self._residual, residual, self._basis).solution
            self._move_to(self.mass * np.maximum(1 + change, 1e-3))
            if change.min() < -0.999:
                # Masses that are far too large fall by orders of magnitude, with no gain yet.
                self._move_to(self._next)
                best = np.inf
            stalled = 0 if self._largest < 0.7 * best else stalled + 1
            best = min(best, self._largest)

    def _probe(self) -> float:
        """The gain; inf if some mode was not resolved."""
        jacobian = self._jacobian()
        rhs = np.random.default_rng(0).standard_normal(len(self.mass))
        self.slow_mode = solution = np.zeros(len(rhs))
        residual, previous, scales = rhs, np.inf, np.zeros(0)
        for _ in range(_MOST_CYCLES):
            cycle = gmres(jacobian, residual, _PROBE_RESIDUAL, self._basis)
            solution += cycle.solution
            scales = np.append(scales, cycle.time_scales())
            # J is far from normal, so a solution can grow more than any one mode explains.
            growth = float(np.abs(solution).max() / np.abs(rhs).max())
            gain, self.likely_gain = 2 * scales.sum() + growth, max(scales.max(), growth, 1)
            if not gain < _MOST_GAIN or cycle.residual > 0.8 * previous:
                break
            if cycle.residual <= _PROBE_RESIDUAL:
                return float(gain)
            residual, previous = rhs - solution + jacobian(solution), cycle.residual
        return np.inf
