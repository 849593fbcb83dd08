"""Large, slowly mixing chains: multilevel aggregation with Anderson's acceleration.

Each state joins its likeliest successor, so that a set which the chain rarely leaves never shares
a group with another such set. The flows between groups form a smaller chain, treated likewise,
down to one that GTH solves. Its solution rescales the groups, which sets the slow modes that
sweeps alone cannot move. No step subtracts.

A small change between cycles does not prove accuracy. So the solution is disturbed and found
again with other groups, and the distance between the two gives the error estimate. A cycle
takes a few passes over the edges, a solve takes from 30 to 2,000 cycles, and memory is about 100
bytes an edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices
from markovbn.errors import ConvergenceError
from markovbn.linalg import kernels
from markovbn.linalg.gth import EPS, gth_stationary, in_range
from markovbn.linalg.sparse import narrowed

TOLERANCE = 1e-10
_COARSEST = 100
_SETTLED = 32 * EPS
_HISTORY = 12
_CYCLES_PER_GROUPING = 40
_MOST_CYCLES = 1100
# In cycles. Far from the solution each cycle regroups, and stiff chains need dozens of those.
_COST_OF_GROUPING = 4
# A mode that no cycle moves keeps about this, divided by the root of the number of states.
_DISTURBANCE = 0.3
# Undamped sweeps pass an error round a cycle of states for ever, unseen by the groups.
_DAMPING = 0.2


class _Coarsening(NamedTuple):
    """Each state's group, each edge's slot among the coarse edges, and the coarse level."""

    group: Indices
    slots: Indices
    level: _Level


class _Level:
    """The pattern of a chain's incoming edges. It groups its states in its first cycle."""

    def __init__(self, indptr: Indices, sources: Indices, rng: np.random.Generator) -> None:
        self._pattern = indptr, sources
        self._rng = rng
        self._coarsening: _Coarsening | None = None

    def cycle(self, rates: Floats, x: Floats, totals: Floats | None = None) -> Floats:
        """A better stationary vector than `x`, which is overwritten."""
        indptr, sources = self._pattern
        size = len(x)
        if size <= _COARSEST:
            dense = np.zeros((size, size))
            dense[sources, np.repeat(np.arange(size), np.diff(indptr))] = rates
            return gth_stationary(dense)
        if totals is None:
            totals = self.totals(rates)
        kernels.smooth(indptr, sources, rates, totals, x, 0.0)
        self._coarsening = self._coarsening or self._coarsen(rates)
        group, slots, coarse = self._coarsening
        flows = np.empty(len(coarse._pattern[1]))
        kernels.add_up(slots, sources, rates, x, flows)
        factors = coarse.cycle(flows, np.ones(len(coarse._pattern[0]) - 1))
        x *= (factors / factors.max())[group]
        kernels.smooth(indptr, sources, rates, totals, x, _DAMPING)
        return x

    def totals(self, rates: Floats) -> Floats:
        """Each state's rate of leaving."""
        indptr, sources = self._pattern
        totals = np.empty(len(indptr) - 1)
        kernels.add_up(sources, sources, rates, np.ones(len(totals)), totals)
        return totals

    def _coarsen(self, rates: Floats) -> _Coarsening:
        indptr, sources = self._pattern
        group = np.empty(len(indptr) - 1, np.int32)
        # Breaking near-ties at random keeps the groups small and different in each grouping.
        scores = rates * self._rng.uniform(0.7, 1, len(rates))
        count = kernels.group_by_likeliest(indptr, sources, scores, group)
        if count > 0.9 * len(group):
            raise ConvergenceError("flows between states are too small for floating-point numbers")
        slots = np.full(len(rates), np.iinfo(np.uint32).max, np.uint32)
        coarse = np.zeros(count + 1, np.uint32), np.empty(len(rates), np.uint32)
        members = np.argsort(group, kind="stable")
        edges = kernels.link_groups(indptr, sources, group, members, slots, *coarse)
        return _Coarsening(group, slots, _Level(coarse[0], coarse[1][:edges].copy(), self._rng))


def solve_left(rates: csr_array, exits: Floats, rhs: Floats) -> tuple[Floats, float]:
    """The x with x A = `rhs` ≥ 0 for one strongly connected block, and its relative error.

    A further state receives the exits and feeds `rhs`, which makes x a stationary vector.
    """
    total = rhs.sum()
    if total == 0:
        return rhs, 0.0
    feed, drain = csr_array(rhs[:, None] / total), csr_array(exits[None])
    incoming = narrowed(block_array([[None, drain], [feed, rates.T.tocsr()]], format="csr"))
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        first = _settle(incoming, np.ones(len(rhs) + 1), rng)
        second = _settle(incoming, first * (1 + _DISTURBANCE * rng.random(len(first))), rng)
        error = 4 * float(np.ptp(np.log(first / second))) + 4 * _SETTLED
        if not error <= TOLERANCE:
            raise _failure(len(rhs), f"two runs differ by {error / 4:.1e}")
        return in_range(second[1:] / second[0] * total), error


def _settle(incoming: csr_array, x: Floats, rng: np.random.Generator) -> Floats:
    """Cycle until no component changes; regroup whenever x has moved far or progress is slow."""
    pattern = incoming.indptr.view(np.uint32), incoming.indices.view(np.uint32)
    change, cycles = np.inf, 0
    with checkpoints("aggregating") as advance:
        while cycles < _MOST_CYCLES:
            cycles += _COST_OF_GROUPING
            level, mixer = _Level(*pattern, rng), _Anderson(len(x))
            totals, before = level.totals(incoming.data), change
            for _ in range(_CYCLES_PER_GROUPING):
                new = level.cycle(incoming.data, x.copy(), totals)
                new /= new.max()
                step = np.log(new / x)
                change = float(np.ptp(step))
                cycles += 1
                advance(1)
                if not np.isfinite(change):
                    raise _failure(len(x) - 1, "some are too rare for floating-point numbers")
                if change <= _SETTLED:
                    return new
                if change > 10:
                    x = new
                    break
                x = mixer.extrapolate(new, step - step.mean())
            if before / 2 < change < TOLERANCE / 100:
                return new
    raise _failure(len(x) - 1, f"it still changes by {change:.1e} a cycle")


class _Anderson:
    """Extrapolates the logarithms, which keeps every component positive and equally weighted."""

    def __init__(self, size: int) -> None:
        self._moves, self._steps = np.empty((2, _HISTORY, size))
        self._gram = np.zeros((_HISTORY, _HISTORY))
        self._last: tuple[Floats, Floats] | None = None
        self._count = 0

    def extrapolate(self, new: Floats, step: Floats) -> Floats:
        """The next start, from a cycle's result and the logarithm of its change."""
        last, self._last = self._last, (new, step)
        if last is None:
            return new
        row, used = self._count % _HISTORY, min(self._count + 1, _HISTORY)
        self._count += 1
        difference = step - last[1]
        scale = float(np.linalg.norm(difference)) or 1.0
        self._steps[row], self._moves[row] = difference / scale, np.log(new / last[0]) / scale
        steps = self._steps[:used]
        self._gram[row, :used] = self._gram[:used, row] = steps @ steps[row]
        mix = np.linalg.lstsq(self._gram[:used, :used], steps @ step, rcond=1e-13)[0]
        jump = mix @ self._moves[:used]
        jump -= jump.mean()
        return new * np.exp(-jump / max(1.0, float(np.ptp(jump))))


def _failure(size: int, reason: str) -> ConvergenceError:
    return ConvergenceError(
        f"the solution on {size:,} slowly mixing states did not reach a relative "
        f"accuracy of {TOLERANCE:g}: {reason}",
        advice="Fix some nodes, or bring the smallest rates or probabilities closer to the others.",
    )
