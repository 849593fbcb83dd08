"""ν and w in every condition, where the conditions are few enough for the runs to visit them all.

Each condition has its known share 2^-k, and ν within it is counted from the snapshots of the runs
that fall there. Snapshots of one run are correlated, so the intervals come from leaving out one
block of runs at a time. For N snapshots and K attractors, the time is O(N log N) and the memory
O(N + 32 K). The answer is a `Comparison`, as is that of the estimator for many conditions.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.sampling.labels import hashed
from markovbn.attractors.sampling.precision import NARROW
from markovbn.chain.walking.walker import Exhausted
from markovbn.longrun.sampling.core import Core, CoreLabeller, values_at
from markovbn.longrun.sampling.runs import BLOCKS, Runs
from markovbn.stats.intervals import RULE_OF_THREE, Measured, share_intervals
from markovbn.stats.measures import Jackknife, largest_remainder, likely_remainder

# With more attractors seen than this, more snapshots cost memory and tell little. A round number.
_MOST_ATTRACTORS = 1 << 17


class Comparison(NamedTuple):
    """Means over the conditions, of ν and w each multiplied by the number of conditions.

    Attributes
    ----------
    entropy, total_variation : Measured
    squares : Measured
        Σ (ν - w)².
    attractors : float
        A number that there are at least.
    unsettled : float
        The share of ν, plus that of w, whose attractors are not known.
    """

    entropy: Measured
    total_variation: Measured
    squares: Measured
    attractors: float = 1.0
    unsettled: float = 0.0

    def bounded(self, max_entropy: float, ratio: float) -> Comparison:
        """Allow for any outcome of what is unsettled, and for no more than is possible.

        The start makes no condition more than `ratio` times as likely as it is in the long run.
        """
        lost = min(1.0, self.unsettled)
        return self._replace(
            entropy=self.entropy.allowing_for_unknown(lost, max_entropy),
            total_variation=self.total_variation.widened(lost, lost).within(1 - 1 / ratio, 1),
            squares=self.squares.widened(4 * ratio * lost, 4 * ratio * lost).within(0, 1 + ratio),
        )

    @property
    def half_width(self) -> float:
        """The wider of those of the entropy and the total variation."""
        return max(self.entropy.half_width, self.total_variation.half_width)


class AllConditions:
    """Estimates ν from runs that have mixed, by counting every condition."""

    def __init__(self, core: Core, labels: CoreLabeller, runs: Runs) -> None:
        self._core, self._labels, self._runs, self._size = core, labels, runs, 1 << core.k
        # The keys of the draws of w, with a row for each block and condition.
        self._starts, self._lost_starts = np.zeros((BLOCKS * self._size, 0), np.uint64), 0.0
        self._found: Comparison | None = None

    def refine(self) -> bool:
        """Sample some more, or return False if that would not help."""
        runs, found = self._runs, self._found
        if found is not None:
            if found.attractors * self._size > _MOST_ATTRACTORS:
                return False
            # Counting is not free, so the runs first grow by what the intervals seem to need.
            goal, self._found = runs.length * min(2, (found.half_width / NARROW) ** 2), None
            runs.grow()
            while runs.length < goal and self._core.budget.steps_left > runs.count:
                runs.grow()
        return True

    def compare(self) -> Comparison | None:
        """The estimates so far, if there are any."""
        if self._found is None and self._runs.kept:
            try:
                self._draw_starts()
            except Exhausted:
                if not self._starts.size:
                    raise
            self._found = self._count().bounded(self._labels.max_entropy, self._core.max_ratio)
        return self._found

    def listed(self) -> tuple[Floats, Floats]:
        """Each listed attractor's share of ν within its condition, and the interval."""
        core, firsts = self._core, self._labels.firsts
        unsettled = hashed(core.design.conditions_of(firsts), np.zeros(len(firsts), bool))
        own, lost = (
            Jackknife(*(self._size * values_at(keys, self._keys, part) for part in self._nu))
            for keys in (self._labels.listed.keys, unsettled)
        )
        snapshots = self._snapshots[core.numbers(firsts)].clip(1e-9)
        intervals = share_intervals(own.replicates, snapshots)
        if lost.whole.any():
            intervals[:, 1] = share_intervals(own.replicates + lost.replicates, snapshots)[:, 1]
        return own.whole, intervals

    def _draw_starts(self) -> None:
        """As many draws of w as there are snapshots, unless w is exact."""
        more = -(-self._runs.snapshots // len(self._starts)) - self._starts.shape[1]
        if self._labels.weights is None and more > 0:
            conditions = self._core.design.numbered(np.tile(np.arange(self._size), BLOCKS))
            keys, lost = self._labels.from_starts(conditions, more)
            self._starts = np.hstack([self._starts, keys])
            self._lost_starts += lost.mean() * keys.size

    def _count(self) -> Comparison:
        """Count ν and w, and allow for the attractors that were not seen."""
        core, size, runs, exact = self._core, self._size, self._runs, self._labels.weights
        seen = np.hstack([piece.keys for piece in runs.kept])
        others = self._starts.ravel() if exact is None else exact.keys
        self._keys, labels = np.unique(np.append(seen, others), return_inverse=True)
        of_seen, of_others = np.split(labels, [seen.size])
        home = np.zeros(len(self._keys), np.int64)
        home[of_seen] = core.numbers(runs.states()).ravel()
        if exact is None:
            home[of_others] = np.arange(len(others)) // self._starts.shape[1] % size
            ratios = core.ratios(core.design.numbered(np.arange(size)))[home]
            w = Jackknife(*(ratios * part for part in self._shares(of_others, home)[0]))
        else:
            home[of_others] = exact.conditions
            weights = values_at(self._keys, exact.keys, exact.scaled) / size
            w = Jackknife(weights, weights)
        self._nu, counts = self._shares(of_seen, home)
        self._snapshots = np.bincount(home, counts.sum(axis=0), size)

        # An attractor that one block alone has met suggests as much again in those that none has.
        blocks = np.count_nonzero(counts, axis=0)
        once, twice = int((blocks == 1).sum()), int((blocks == 2).sum())
        rare = float(self._nu.whole[blocks == 1].sum())
        # A quarter of the burn-in surely gives one independent snapshot.
        never = RULE_OF_THREE / (runs.count * runs.length / (runs.burn_in / 4 or runs.length))
        if exact is not None and (blocks > 0).all():
            # The blocks show little of the variance of a share that some of them have not met.
            rare, never = 0.0, never * bool((blocks < BLOCKS).any())
        value, low, high = (each - core.k * math.log(2) for each in self._nu.entropy())
        value += rare * max(0.0, float(likely_remainder(once, twice)) - 1)
        largest = float(largest_remainder(once, twice, self._labels.max_entropy))
        high += rare * largest + never * (1 - math.log(never or 1))
        lost = sum(piece.unsettled for piece in runs.kept) / seen.size
        lost += self._lost_starts / max(1, self._starts.size) + 1 - self._nu.without.sum(1).min()
        difference = self._nu.minus(w)
        squares = difference.squared_distance()
        shift = 2 * never * (never + math.sqrt(max(0.0, squares.high))) / math.sqrt(size)
        return Comparison(
            Measured(value, low, max(value, high)),
            difference.total_variation().widened(never, never),
            Measured(*(size * each for each in squares.widened(shift, shift))),
            len(self._keys) / size,
            lost if lost > 1e-9 else 0.0,
        )

    def _shares(self, labels: Indices, home: Indices) -> tuple[Jackknife, Indices]:
        """The distribution that gives each condition its known share, and the counts by block."""
        counts = np.array([np.bincount(b, minlength=len(home)) for b in labels.reshape(BLOCKS, -1)])

        def scaled(tally: Indices) -> Floats:
            return tally / np.bincount(home, tally, self._size).clip(1)[home] / self._size

        total = counts.sum(axis=0)
        return Jackknife(scaled(total), np.array([scaled(total - row) for row in counts])), counts
