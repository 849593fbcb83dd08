"""A strong component that the chain leaves rarely, solved by shrinking it level by level.

Sweeps would take as long as the chain stays, so the chain is made smaller instead, in two ways.

**Exactly, by elimination.** Each round removes states that are not adjacent to each other, and
routes their flows past them, as GTH does. Paths, trees and bands vanish that way. What remains is
the censored chain (Meyer 1989). A round takes time linear in the edges, and the rounds end when
their number has doubled. If few states remain, dense elimination finishes the work.

**Approximately, by aggregation.** Each state joins its likeliest successor, so that a set which the
chain rarely leaves never shares a group with another such set. The flows between groups form a
smaller chain, treated likewise, down to one that GTH solves. Its solution rescales the groups,
which sets the slow modes that sweeps alone cannot move. Such a *cycle* takes a few passes over the
edges, a solve takes from 30 to 2,000 cycles, and memory is about 100 bytes an edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from markovbn._runtime.limits import fits_in_memory, require_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.errors import ConvergenceError
from markovbn.linalg import kernels
from markovbn.linalg.gth import EPS, DenseFactor, OutOfRangeError, checked_finite, gth_stationary
from markovbn.linalg.sparse import edge_sources, narrowed, sum_by, without_edges

# Sizes in states, all round numbers. Rounds of elimination end at the first. Up to the second, the
# rest is eliminated densely at once (12 MB), and up to the third if aggregation fails (1.2 GB).
_FEW_STATES, _DENSE, _DENSE_AT_NEED = 200, 1200, 12_000
# The relative error that aggregation must reach: the default tolerance of the analyses.
_TOLERANCE = 1e-10
# A change by this much is the rounding of a cycle, which takes some dozens of operations an entry.
_SETTLED = 32 * EPS
# The states of the smallest level, and the cycles that Anderson's method remembers. The cycles
# with one grouping, the cycles that a new grouping counts as, and the cycles before giving up.
# Round numbers, which change the time but not the test of the result.
_COARSEST, _HISTORY = 100, 12
_CYCLES_PER_GROUPING, _COST_OF_GROUPING, _MOST_CYCLES = 40, 4, 1100
# A mode that no cycle moves keeps about this share of a random change, divided by the root of the
# number of states. At a million states that is still 3e6 times the tolerance.
_DISTURBANCE = 0.3
# Undamped sweeps pass an error round a cycle of states for ever, unseen by the groups. Any share
# between 0 and 1 prevents that.
_DAMPING = 0.2


class _Round(NamedTuple):
    """The states removed, their total rates, and the rates into and the jumps out of them."""

    removed: Mask
    totals: Floats
    into: csr_array
    onward: csr_array


class SparseFactor:
    """Solves with one strong component, whose `rates` have no diagonal. It holds `nbytes`."""

    def __init__(self, rates: csr_array, exits: Floats) -> None:
        task = f"solving a slowly mixing class of {len(exits):,} states"
        require_memory(100 * rates.nnz + 500 * len(exits), task, "Fix some nodes.")
        self._rounds: list[_Round] = []
        self._rates, self._exits = rates, exits
        while len(self._exits) > _FEW_STATES and self._eliminate(2 * rates.nnz):
            pass
        dense = len(self._exits) <= threshold(_DENSE, "aggregation", _COARSEST)
        self._dense = DenseFactor(self._rates.toarray(), self._exits) if dense else None
        self._occupation: tuple[Floats, float] | None = None
        edges = self._rates.nnz + sum(step.into.nnz + step.onward.nnz for step in self._rounds)
        self.nbytes = 12 * edges + 32 * len(exits) + (8 * len(self._exits) ** 2 if dense else 0)

    def solve(self, rhs: Floats, left: bool) -> tuple[Floats, float]:
        """x A = `rhs` if `left`, else A x = `rhs`, and the relative error; `rhs` ≥ 0.

        The right-hand side is passed down through the rounds to the censored chain. Its solution
        then gives that of the removed states, round by round in reverse.
        """
        size, held = len(rhs), []
        for removed, totals, into, onward in self._rounds:
            held.append(rhs[removed])
            rhs = rhs[~removed] + (held[-1] @ onward if left else into @ (held[-1] / totals))
        x, error = self._solve_censored(checked_finite(rhs), left)
        for removed, totals, into, onward in reversed(self._rounds):
            own, whole = held.pop(), np.empty(len(removed))
            whole[~removed] = x
            whole[removed] = (own + x @ into) / totals if left else own / totals + onward @ x
            x = whole
        # Along a path, rounding errors can all fall the same way, and each round doubles its steps.
        return checked_finite(x), error + EPS * min(size, _DENSE << len(self._rounds))

    def _eliminate(self, max_edges: int) -> bool:
        """Do one round, unless it would remove too few states or add too many edges.

        Removing a state with i edges in and o out adds at most i o - i - o edges, its *fill*. The
        half of the states with the least fill are the candidates.
        """
        rates, size = self._rates, len(self._exits)
        outward = np.diff(rates.indptr).astype(np.int64)
        inward = np.bincount(rates.indices, minlength=size)
        fill = inward * outward - inward - outward
        cheap = np.flatnonzero(fill <= max(np.median(fill), 0))
        removed = np.zeros(size, bool)
        choose = kernels.choose_independent.for_steps(2 * rates.nnz)
        choose(rates.indptr, rates.indices, cheap[np.argsort(fill[cheap], kind="stable")], removed)
        # Where states share neighbours, most of the fill lands on edges that exist.
        too_full = fill[removed].sum() > 2 * max_edges or rates.nnz > max_edges
        if too_full or removed.sum() < size / (8 if size <= _DENSE else 50):
            return False
        leaving, staying = rates[removed], rates[~removed]
        totals = leaving.sum(axis=1) + self._exits[removed]
        if not (totals > 1e-300).all():
            raise OutOfRangeError
        into, onward = staying[:, removed], leaving[:, ~removed]
        onward.data /= totals[edge_sources(onward)]
        censored = staying[:, ~removed] + into @ onward
        self._rates = without_edges(censored, censored.indices == edge_sources(censored))
        self._exits = self._exits[~removed] + into @ (self._exits[removed] / totals)
        self._rounds.append(_Round(removed, totals, into, onward))
        return True

    def _solve_censored(self, rhs: Floats, left: bool) -> tuple[Floats, float]:
        """Solve with what the rounds have left: densely, or else by aggregation."""
        if self._dense is None:
            try:
                return solve_left(self._rates, self._exits, rhs) if left else self._reversed(rhs)
            except ConvergenceError:
                most = threshold(_DENSE_AT_NEED, "aggregation", 0)
                if len(rhs) > most or not fits_in_memory(24 * len(rhs) ** 2):
                    raise
                self._dense = DenseFactor(self._rates.toarray(), self._exits)
        return self._dense.left(rhs) if left else self._dense.right(rhs), 0.0

    def _reversed(self, rhs: Floats) -> tuple[Floats, float]:
        """A right solve, as a left solve of the chain run backwards in time.

        With u A = 1, the transpose of diag(u) A is again a matrix of this kind, whose exits are
        all 1. The error of u enters twice, by the rates and by the right-hand side.
        """
        sources = np.ones(len(rhs))
        self._occupation = self._occupation or solve_left(self._rates, self._exits, sources)
        occupation, error = self._occupation
        flows = self._rates.T.tocsr()
        flows.data *= occupation[flows.indices]
        x, other_error = solve_left(flows, sources, occupation * rhs)
        return x, 2 * error + other_error


def solve_left(rates: csr_array, exits: Floats, rhs: Floats) -> tuple[Floats, float]:
    """The x with x A = `rhs` ≥ 0 by multilevel aggregation, and its relative error.

    A further state receives the exits and feeds `rhs`, which makes x a stationary vector. A small
    change between cycles does not prove accuracy. So the solution is disturbed and found again
    with other groups, and four times the distance between the two is the error estimate.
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
        if not error <= _TOLERANCE:
            raise _failure(len(rhs), f"two runs differ by {error / 4:.1e}")
        return checked_finite(second[1:] / second[0] * total), error


def _settle(incoming: csr_array, x: Floats, rng: np.random.Generator) -> Floats:
    """Cycle until no component changes; regroup whenever x has moved far or progress is slow.

    A change is measured in the logarithms, so a light state counts as much as a heavy one. The
    groups follow the likeliest flows, which depend on x, and so they go stale as x moves. It also
    ends when a tiny change no longer falls, since that is rounding.
    """
    pattern = incoming.indptr.view(np.uint32), incoming.indices.view(np.uint32)
    totals = sum_by(pattern[1], incoming.data, len(x))
    change, cycles = np.inf, 0
    with checkpoints("aggregating") as advance:
        while cycles < _MOST_CYCLES:
            cycles += _COST_OF_GROUPING
            level, mixer, before = _Level(*pattern, rng), _Anderson(len(x)), change
            for _ in range(_CYCLES_PER_GROUPING):
                new = level.cycle(incoming.data, totals, x.copy())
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
            if before / 2 < change < _TOLERANCE / 100:
                return new
    raise _failure(len(x) - 1, f"it still changes by {change:.1e} a cycle")


class _Level:
    """The edges into each state of a chain, without their rates. Its first cycle groups them."""

    def __init__(self, indptr: Indices, sources: Indices, rng: np.random.Generator) -> None:
        self.indptr, self.sources, self._rng = indptr, sources, rng
        self._grouping: tuple[Indices, Indices, _Level] | None = None

    def cycle(self, rates: Floats, totals: Floats, x: Floats) -> Floats:
        """A better stationary vector than `x`, which is overwritten. `totals` are the rates out.

        It sweeps, rescales the groups, and sweeps again. The next level's rates are the flows
        between the groups, so its stationary vector is the factor by which each group is off.
        """
        incoming, size = (self.indptr, self.sources, rates), len(x)
        if size <= _COARSEST:
            dense = np.zeros((size, size))
            dense[self.sources, np.repeat(np.arange(size), np.diff(self.indptr))] = rates
            return gth_stationary(dense)
        kernels.smooth(incoming, totals, x, 0.0)
        self._grouping = self._grouping or self._coarsen(incoming)
        group, slots, coarse = self._grouping
        sums, count = np.zeros((len(coarse.sources) + 1, 2)), len(coarse.indptr) - 1
        kernels.add_flows(incoming, slots, x, sums)
        flows = sums[1:, 0] + sums[1:, 1]
        factors = coarse.cycle(flows, sum_by(coarse.sources, flows, count), np.ones(count))
        x *= (factors / factors.max())[group]
        kernels.smooth(incoming, totals, x, _DAMPING)
        return x

    def _coarsen(self, incoming: kernels.Graph) -> tuple[Indices, Indices, _Level]:
        """Each state's group, each edge's slot among the next level's edges, and that level."""
        count, group = _group_by_likeliest(incoming, self._rng)
        if count > 0.9 * len(group):
            raise ConvergenceError("flows between states are too small for floating-point numbers")
        slots, links = np.zeros(len(self.sources), np.uint32), np.empty_like(self.sources)
        members, ends = np.argsort(group, kind="stable"), np.zeros(count + 1, np.uint32)
        edges = kernels.link_groups(incoming, group, members, slots, ends, links)
        return group, slots, _Level(ends, links[:edges].copy(), self._rng)


def _group_by_likeliest(incoming: kernels.Graph, rng: np.random.Generator) -> tuple[int, Indices]:
    """The count and the labels of the groups that join each state to its likeliest successor."""
    indptr, sources, rates = incoming
    # Breaking near-ties at random keeps the groups small and different in each grouping.
    scores, best = rates * rng.uniform(0.7, 1, len(rates)), np.zeros(len(indptr) - 1)
    np.maximum.at(best, sources, scores)
    edges = np.flatnonzero((scores == best.take(sources)) & (scores > 0))
    chosen = scores[edges], sources[edges], np.searchsorted(edges, indptr)
    return connected_components(csr_array(chosen, (len(best),) * 2), directed=False)


class _Anderson:
    """Anderson's acceleration: the mix of the last cycles' results whose changes cancel best.

    It mixes the logarithms, which keeps every component positive and equally weighted. No
    component is moved by more than a factor e against another.
    """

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
        f"accuracy of {_TOLERANCE:g}: {reason}",
        advice="Fix some nodes, or bring the smallest rates or probabilities closer to the others.",
    )
