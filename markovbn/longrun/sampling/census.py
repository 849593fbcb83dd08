"""What both ways of comparing ν with w within the conditions arrive at.

ν and w in every condition, where the conditions are few enough for the runs to visit them all.

Each condition has its known share, and ν within it is counted from the looks that fall there. The
intervals come from leaving out one block of runs at a time. For N looks at K attractors, the time
is O(N log N) and the memory O(N + 32 K).
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from markovbn._runtime.types import Floats, Indices
from markovbn.chain.walking.walker import Budget, Exhausted
from markovbn.longrun.sampling.core import Core, Labeller
from markovbn.longrun.sampling.runs import BLOCKS, Runs
from markovbn.stats import jackknife
from markovbn.stats.intervals import RULE_OF_THREE, Measured, share_intervals, unsure_entropy
from markovbn.stats.jackknife import Jackknife
from markovbn.stats.measures import largest_remainder, likely_remainder

# Sampling stops once half the intervals of the entropy and the total variation are below this.
NARROW = 0.005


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

    @classmethod
    def unknown(cls) -> Comparison:
        """No estimates, and intervals that rule nothing out."""
        nothing = Measured(math.nan, 0, math.inf)
        return cls(nothing, nothing, nothing)

    def bounded(self, room: float, lean: float) -> Comparison:
        """Allow for any outcome of what is unsettled, and for no more than is possible."""
        lost = min(1.0, self.unsettled)
        down, up = float(unsure_entropy(lost, 0)), float(unsure_entropy(lost, room))
        return self._replace(
            entropy=self.entropy.widened(down, up).within(0, room),
            total_variation=self.total_variation.widened(lost, lost).within(1 - 1 / lean, 1),
            squares=self.squares.widened(4 * lean * lost, 4 * lean * lost).within(0, 1 + lean),
        )

    @property
    def half_width(self) -> float:
        """The wider of those of the entropy and the total variation."""
        return max(self.entropy.half_width, self.total_variation.half_width)


class Estimator(Protocol):
    """Estimates ν from noisy runs that have mixed."""

    def refine(self) -> bool:
        """Sample some more, or return False if that would not help."""

    def compare(self) -> Comparison | None:
        """The estimates so far, if there are any."""

    def listed(self) -> tuple[Floats, Floats]:
        """Each listed attractor's share of ν within its condition, and the interval."""


# With more attractors seen than this, more looks cost memory and tell little.
_MOST_ATTRACTORS = 1 << 17


class AllConditions:
    """The `Estimator` for few conditions."""

    def __init__(self, core: Core, labels: Labeller, runs: Runs, budget: Budget) -> None:
        self._core, self._labels, self._runs, self._budget = core, labels, runs, budget
        self._size = 1 << core.k
        self._starts = np.zeros((BLOCKS * self._size, 0), np.uint64)
        self._lost_starts = 0.0
        self._found: Comparison | None = None

    def refine(self) -> bool:
        runs, found = self._runs, self._found
        if found is not None:
            if found.attractors * self._size > _MOST_ATTRACTORS:
                return False
            # Counting is not free, so the runs first grow by what the intervals seem to need.
            goal = runs.length * min(2, (found.half_width / NARROW) ** 2)
            self._found = None
            runs.grow()
            while runs.length < goal and self._budget.steps_left > runs.count:
                runs.grow()
        return True

    def compare(self) -> Comparison | None:
        if self._found is None and self._runs.kept:
            try:
                self._draw_starts()
            except Exhausted:
                if not self._starts.size:
                    raise
            self._found = self._count().bounded(self._labels.room, self._core.lean)
        return self._found

    def listed(self) -> tuple[Floats, Floats]:
        labels = self._labels
        looks = self._looks[self._core.numbers(labels.firsts)].clip(1e-9)
        own = self._within_condition(labels.listed.keys)
        lost = self._within_condition(labels.unsettled_keys(labels.firsts))
        intervals = share_intervals(own.replicates, looks)
        if lost.whole.any():
            intervals[:, 1] = share_intervals(own.replicates + lost.replicates, looks)[:, 1]
        return own.whole, intervals

    def _within_condition(self, keys: Indices) -> Jackknife:
        """The share of its condition that each key has under ν."""
        places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        scale = self._size * (self._keys[places] == keys)
        return Jackknife(scale * self._nu.whole[places], scale * self._nu.without[:, places])

    def _draw_starts(self) -> None:
        """As many draws of w as there are looks, the same number in each block and condition."""
        if self._labels.weights is None:
            looks = sum(piece.keys.size for piece in self._runs.kept)
            more = -(-looks // len(self._starts)) - self._starts.shape[1]
            if more > 0:
                conditions = self._core.conditions(np.tile(np.arange(self._size), BLOCKS))
                keys, lost = self._labels.from_starts(conditions, more)
                self._starts = np.hstack([self._starts, keys])
                self._lost_starts += lost * keys.size

    def _count(self) -> Comparison:
        core, size, pieces, exact = self._core, self._size, self._runs.kept, self._labels.weights
        looks = np.hstack([piece.keys for piece in pieces])
        others = self._starts.ravel() if exact is None else exact.keys
        self._keys, labels = np.unique(np.append(looks, others), return_inverse=True)
        of_looks, of_others = labels[: looks.size], labels[looks.size :]
        home = np.zeros(len(self._keys), np.int64)
        home[of_looks] = np.hstack([core.numbers(piece.states) for piece in pieces]).ravel()
        if exact is None:
            home[of_others] = np.arange(len(others)) // self._starts.shape[1] % size
            ratios = core.ratios(core.conditions(np.arange(size)))[home]
            w = Jackknife(*(ratios * part for part in self._shares(of_others, home)[0]))
        else:
            home[of_others] = exact.conditions
            weights = exact.of(self._keys) / size
            w = Jackknife(weights, np.broadcast_to(weights, (BLOCKS, len(weights))))
        self._nu, counts = self._shares(of_looks, home)
        self._looks = np.bincount(home, counts.sum(axis=0), size)

        # An attractor that one block alone has met suggests as much again in those that none has.
        blocks = np.count_nonzero(counts, axis=0)
        once, twice = int((blocks == 1).sum()), int((blocks == 2).sum())
        rare = float(self._nu.whole[blocks == 1].sum())
        never = RULE_OF_THREE / (self._runs.count * self._runs.length / self._span())
        if exact is not None and (blocks > 0).all():
            # The blocks show little of the variance of a share that some of them have not met.
            rare, never = 0.0, never * bool((blocks < BLOCKS).any())
        room, known = self._labels.room, core.k * math.log(2)
        value, low, high = (each - known for each in jackknife.entropy(self._nu))
        value += rare * max(0.0, likely_remainder(once, twice) - 1)
        high += rare * largest_remainder(once, twice, room) + never * (1 - math.log(never or 1))
        lost = sum(piece.unsettled for piece in pieces) / looks.size
        lost += self._lost_starts / max(1, self._starts.size) + 1 - self._nu.without.sum(1).min()
        difference = self._nu.minus(w)
        squares = jackknife.squared_distance(difference)
        shift = 2 * never * (never + math.sqrt(max(0.0, squares.high))) / math.sqrt(size)
        return Comparison(
            Measured(value, low, max(value, high)),
            jackknife.total_variation(difference).widened(never, never),
            Measured(*(size * each for each in squares.widened(shift, shift))),
            len(self._keys) / size,
            lost if lost > 1e-9 else 0.0,
        )

    def _span(self) -> float:
        """The steps of a run that surely give one independent look."""
        return self._runs.burn_in / 4 or self._runs.length

    def _shares(self, labels: Indices, home: Indices) -> tuple[Jackknife, Indices]:
        """The distribution that gives each condition its known share, and the counts by block."""
        counts = np.array([np.bincount(b, minlength=len(home)) for b in labels.reshape(BLOCKS, -1)])

        def scaled(tally: Indices) -> Floats:
            return tally / np.bincount(home, tally, self._size).clip(1)[home] / self._size

        total = counts.sum(axis=0)
        return Jackknife(scaled(total), np.array([scaled(total - row) for row in counts])), counts
