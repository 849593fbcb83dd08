"""Newton's method for x = source + balanced(x) G, in relative terms, and its error estimate.

G is a jump chain. Its slow modes are the exchanges of mass between groups of states, and
`Aggregation` solves for those directly: balanced(x) is x with each group rescaled. What is left
converges within dozens of products.

Every change is measured against the entry that it changes, so a state of mass 1e-40 is solved as
accurately as a heavy one. The map's Jacobian J is then the time-reversed jump chain, without the
slow modes that aggregation has taken over. Each step is a GMRES solve with I - J.

An error is at most the residual times the *gain*, the norm of (I - J)⁻¹. A solve with a standard
normal right-hand side, the *probe*, measures it. Each mode of J starts with a standard normal share
of that residual. So if the residual's 2-norm ends below δ, a mode has been halved with a
probability of 1 - 2δ at least, and `KrylovSolution.time_scales` then bounds how slow it is. A slow
mode that the groups miss therefore shows as a large gain.
"""

import numpy as np

from markovbn._runtime.types import Floats, Indices
from markovbn.linalg import gth
from markovbn.linalg.krylov import gmres
from markovbn.linalg.sparse import Product, sum_by
from markovbn.longrun.kernels import weigh_rows

# Masses are held above the first of these, 18 orders of magnitude from underflow. They count as
# zero if they end below the second, and carry no claim of accuracy below the third.
_FLOOR, _ZERO, NEGLIGIBLE = 1e-290, 1e-275, 1e-250
# The relative rounding error that is counted for one product.
_ROUNDING = 4 * gth.EPS
# The step of a central difference: about the cube root of ε, which balances its two errors.
_DIFFERENCE_STEP = 1e-5
# δ above. A given slow mode escapes the probe with twice this probability.
_PROBE_RESIDUAL = 1e-7
# Products with J have ten digits, so a mode slower than this may be any amount slower.
_MOST_GAIN = 1e8
# The gain is taken to hold while no entry has moved by more than this factor since the probe.
_MOST_DRIFT = 1.1
# The plain steps before Newton's, the cycles of GMRES in a row, those without progress, and the
# probes. Round numbers: an iteration that runs out of them reports its error as it is.
_WARM_UP_STEPS, _MOST_CYCLES, _MOST_STALLED_CYCLES, _MOST_PROBES = 12, 60, 4, 4


class Aggregation:
    """Rescales the groups of a vector, so that the fluxes between them balance.

    The rates of the chain between groups are sums of non-negative terms, and GTH elimination
    balances them without subtracting. So a group's mass is accurate even if it takes five
    simultaneous flips to leave it. This is the coarse step of Koury, McAllister and Stewart (1984).
    For g groups, it takes g numbers a state, and g steps a state plus g³.

    Parameters
    ----------
    group, offsets
        Each state's group. Closed class i has the groups from ``offsets[i]`` to ``offsets[i + 1]``.
    table
        For each state, the probability of a jump to each group of its class, then of a jump out
        of the chain if there is a `source`, and last a 1.
    source
        The mass that enters each state from outside. Without it, each class gets the mass 1.
    """

    def __init__(
        self, group: Indices, offsets: Indices, table: Floats, source: Floats | None
    ) -> None:
        self.group, self._offsets, self._table = group, offsets, table
        self.source = 0.0 if source is None else source
        self.nbytes = table.nbytes
        self._inflow = None if source is None else sum_by(group, source, offsets[-1])

    def balanced(self, mass: Floats) -> Floats:
        """`mass`, with each group scaled."""
        sums = self._sums(mass)
        return mass / sums[:, -1][self.group] * self._masses(sums)[self.group]

    def derivative(self, mass: Floats) -> Product:
        """The linear map from a relative change of a balanced `mass` to that of `balanced`."""
        sums = self._sums(mass)

        def change(relative: Floats) -> Floats:
            moved = self._sums(mass * relative)
            scales = -moved[:, -1] / sums[:, -1]
            if self._table.shape[1] > 2:
                # GTH is accurate entry by entry, so a central difference keeps ten digits.
                step = _DIFFERENCE_STEP / max(float(np.abs(relative).max()), 1e-100)
                up, down = (self._masses(sums + sign * step * moved) for sign in (1, -1))
                scales += (up - down) / (step * np.maximum(up + down, 1e-300))
            return relative + scales[self.group]

        return change

    def rule_out_underflow(self, mass: Floats) -> None:
        """Raise if the fluxes that the floor on the masses hides could move a balanced `mass`."""
        if self._inflow is None and self._table.shape[1] > 2:
            sums = self._sums(mass)
            for rates in np.split(sums[:, :-1] / sums[:, -1:], self._offsets[1:-1]):
                last_first = rates[:, : len(rates)][::-1, ::-1]
                gth.gth_stationary(last_first, _FLOOR * len(mass), NEGLIGIBLE)

    def _sums(self, mass: Floats) -> Floats:
        """For each group, its fluxes to the others, and last its mass."""
        sums, lost = np.zeros((2, self._offsets[-1], self._table.shape[1]))
        weigh_rows(self.group, mass, self._table, sums, lost)
        return sums + lost

    def _masses(self, sums: Floats) -> Floats:
        """The mass that each group has in the chain between groups."""
        rates = sums[:, :-1] / sums[:, -1:]
        if self._inflow is None:
            return gth.block_stationary(rates, self._offsets)
        # The outside is one more state, whose mass is the unit.
        rates = np.vstack([rates, np.append(self._inflow, 0)])
        masses = gth.block_stationary(rates, np.array([0, len(rates)]))
        if not masses[-1] > 1e-280:
            raise gth.OutOfRangeError
        return masses[:-1] / masses[-1]


class Newton:
    """The iteration from `start`, on the states with mass. `basis` is GMRES's workspace.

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
        self, jump: Product, aggregation: Aggregation, start: Floats, basis: Floats
    ) -> None:
        self._jump, self._aggregation, self._basis = jump, aggregation, basis
        self._move_to(start)

    def solve(self, tol: float) -> float:
        """Iterate until the largest relative error is below `tol` or stalls, and return it.

        It converges roughly, measures the gain there, and then converges as far as that gain
        requires. If that moves the masses much, the gain is measured again.
        """
        for _ in range(_WARM_UP_STEPS):
            if self._largest < 1:
                break
            self._move_to(0.25 * self.mass + 0.75 * self._next)
        self._converge(1e-4)
        for _ in range(_MOST_PROBES):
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
        self._aggregation.rule_out_underflow(self.mass)
        return np.where(self.mass > _ZERO, self.mass, 0.0)

    def _move_to(self, mass: Floats) -> None:
        """Balance `mass`, and take one product for its relative residual."""
        self.mass = np.maximum(self._aggregation.balanced(np.maximum(mass, _FLOOR)), _FLOOR)
        self._jumped = self._jump(self.mass)
        self._next = np.maximum(self._aggregation.source + self._jumped, _FLOOR)
        self._residual = gth.checked_finite(self._next / self.mass - 1)
        self._residual[np.maximum(self.mass, self._next) < _ZERO] = 0
        self._largest = float(np.abs(self._residual).max())

    def _jacobian(self) -> Product:
        """The product with J at the current mass."""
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
        """Take Newton's steps until the largest residual is below `goal`, or no longer falls.

        A step multiplies each mass by 1 + y, where (I - J) y is the residual, but by no less than
        1e-3, so masses stay positive. While some mass is a thousand times too small, the linear
        model is of no use, and the geometric mean of x and its image is taken instead.
        """
        best, stalled = self._largest, 0
        for _ in range(_MOST_CYCLES):
            if self._largest <= goal or stalled == _MOST_STALLED_CYCLES:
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
        """The gain, from the time scales of all of GMRES's cycles; inf if a mode is unresolved.

        A restart multiplies the residual by one more polynomial, so the roots of all cycles count.
        The random numbers are fixed, and so a call repeats exactly.
        """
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
