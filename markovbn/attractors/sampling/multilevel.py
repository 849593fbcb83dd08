"""The mean entropy within a condition, however many conditions there are: for w, and for ν.

From m draws within a condition, its entropy is estimated with a bias. Many conditions are needed
for the mean and many draws for the bias, so this is multilevel Monte Carlo (Giles, 2008). The
`Survey` has 16 draws of w in each of very many conditions. Each *level* has four times the draws of
the one below, in fewer conditions, and measures only how all of them differ from their quarters.
The estimate is the sum of the survey and the levels.

`Multilevel` decides which term gets more conditions, and adds the terms up. The estimator of ν
derives from it, and puts draws of ν into the levels. Memory is a few numbers for each condition
that is drawn.
"""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.sampling.labels import BATCH, Labeller
from markovbn.attractors.sampling.precision import ADEQUATE
from markovbn.chain.walking.walker import blocks
from markovbn.stats import intervals, measures
from markovbn.stats.intervals import Measured, allowing_for_rare, margin
from markovbn.stats.measures import Counts, entropy_terms

# These are round numbers, which affect how soon the intervals narrow but not what they cover.
# The draws in a condition of the survey, and the most in one of any level:
FEWEST, _MOST = 16, 1 << 18
# The conditions that the survey and a new level begin with, and the least that the survey aims at:
_FIRST_SURVEYED, _FIRST_IN_LEVEL, _ENOUGH_SURVEYED = 256, 32, 4096
# The most draws between two reviews of the levels:
_REVIEW_DRAWS = 1 << 17
# The conditions of up to so many inputs are surveyed in turn, and not at random:
_MOST_IN_TURN = 16

# The entropy of a condition that was not drawn is taken to lie up to this far from the others, if
# none that was lies further. It is a little above all that `FEWEST` draws can count.
_LARGEST_STEP = 4.0

# The standard errors in half a 95% interval.
_Z = 1.96

# What a level has measured, with one entry for each of its conditions. They are weighted so that
# their means estimate those of all conditions. Every level has these:
# - "entropy": as counted, less what the term below accounts for.
# - "likely", "largest": what the attractors that were not seen may add to it.
# - "unsettled": the share of the draws whose attractors are not known.
# - "weight": the weight itself.
# - "variance_share": `Survey.variance_share` when the condition was chosen. It has no weight.
Level: TypeAlias = dict[str, Floats]


class Chosen(NamedTuple):
    """Conditions for a level, the weights that undo their odds, and `Survey.variance_share`."""

    conditions: Rows
    weights: Floats
    variance_share: float


class Survey:
    """The entropy of w as `FEWEST` draws count it, in more and more conditions.

    Attributes
    ----------
    conditions : Rows
    entropies, unsettled : ndarray
        For each condition, the entropy and the share of the draws that did not settle.
    """

    def __init__(self, labels: Labeller) -> None:
        self._labels, design = labels, labels.design
        self.conditions = design.random_conditions(0, labels.rng)
        self.entropies, self.unsettled = np.zeros(0), np.zeros(0)
        in_turn = len(design.inputs) <= _MOST_IN_TURN
        self._turns = labels.rng.permutation(1 << len(design.inputs)) if in_turn else None

    def extend(self, count: int) -> None:
        """Survey so many more conditions."""
        design, done = self._labels.design, len(self.entropies)
        if self._turns is None:
            conditions = design.random_conditions(count, self._labels.rng)
        else:
            turns = np.arange(done, done + count) % len(self._turns)
            conditions = design.numbered(self._turns[turns])
        keys, lost = self._labels.from_starts(conditions, FEWEST)
        self.conditions = np.concatenate([self.conditions, conditions])
        self.entropies = np.append(self.entropies, counted_entropies(keys))
        self.unsettled = np.append(self.unsettled, lost)

    def mean(self) -> tuple[float, float]:
        """The mean over all conditions, and half its interval.

        Once every condition has had two turns, only the variance within them counts.
        """
        values, count = self.entropies, len(self.entropies)
        if self._turns is None or count < 2 * len(self._turns):
            step = max(min(_LARGEST_STEP, self._labels.max_entropy), step_of(values))
            return float(values.mean()), allowing_for_rare(margin(values), step, count)
        homes = np.arange(count) % len(self._turns)
        turns = np.bincount(homes)
        means = np.bincount(homes, values) / turns
        variances = np.bincount(homes, (values - means[homes]) ** 2) / (turns * (turns - 1))
        half = intervals.student(count - len(turns)) * math.sqrt(variances.sum()) / len(turns)
        return float(means.mean()), allowing_for_rare(float(half), math.log(2), count)

    @property
    def variance_share(self) -> float:
        """The variance of a mean over the surveyed conditions, as a share of that between them."""
        has_all = self._turns is not None and len(self.entropies) >= len(self._turns)
        return 0.0 if has_all else 1 / len(self.entropies)

    def odds(self) -> Floats:
        """How often a level should draw each condition: more often where w has many attractors."""
        odds = np.sqrt(np.expm1(self.entropies))
        return odds + odds.mean() / 3 + 0.02

    def choose(self, count: int, odds: Floats) -> Chosen:
        """So many of the conditions, by their `odds`."""
        chosen = self._labels.rng.choice(len(odds), count, p=odds / odds.sum())
        return Chosen(self.conditions[chosen], odds.mean() / odds[chosen], self.variance_share)


class Multilevel:
    """Estimates the mean entropy of w within a condition, from at most so many `draws`.

    Attributes
    ----------
    draws : int
        Those made so far.
    """

    # The draws in a condition of the lowest level.
    _lowest = 4 * FEWEST

    def __init__(self, labels: Labeller, draws: float = math.inf) -> None:
        self._labels, self._budget, self._allowed, self.draws = labels, labels.budget, draws, 0
        self._survey = Survey(labels)
        self._levels: list[Level] = []
        self._works = [0.0]  # That of each level, and last that of the survey.

    def refine(self) -> bool:
        """Draw some more, or return False if that would not help.

        The survey comes first, since the levels can look only into the conditions that it has met.
        A level is added if the bias exceeds the sampling error. Otherwise more conditions go to the
        term in which they remove the most variance for their cost.
        """
        levels, top = self._levels, len(self._levels) - 1
        if not levels:
            self._add(-1, _FIRST_SURVEYED)
            while more := self._to_survey_first():
                self._add(-1, more)
            self._add(0, _FIRST_IN_LEVEL)
            return True
        bias, margins = self._errors(top)
        spread, left = math.hypot(*margins), self._allowed - self.draws
        if bias > spread and self._can_afford(top + 1, _FIRST_IN_LEVEL):
            self._add(top + 1, _FIRST_IN_LEVEL)
            return True
        # The bound on the bias has a sampling error of its own, which the top level must reduce.
        margins[top] = math.hypot(margins[top], self._bias_margin(top))
        level = int(np.argmax(np.square(margins) / np.maximum(self._works, 1)))
        if level > top or left < self._draws_at(level):
            most = min(_REVIEW_DRAWS, left) // FEWEST
            self._add(-1, int(min(len(self._survey.entropies) // 2, most)))
        else:
            most = min(max(_REVIEW_DRAWS, 8 * self._draws_at(level)), left) // self._draws_at(level)
            self._add(level, int(min(len(levels[level]["entropy"]) // 3, most)))
        if math.isfinite(left):
            return self._allowed - self.draws >= FEWEST
        return bias + 2 * self.unsettled < 16 * spread

    def entropy(self) -> Measured | None:
        """The estimate so far, if there is one, with an allowance for what did not settle."""
        if not self._levels:
            return None
        return self._narrowest().allowing_for_unknown(self.unsettled, self._labels.max_entropy)

    @property
    def unsettled(self) -> float:
        """The share of the draws whose attractors are not known, at its upper end."""
        of_levels = (level["unsettled"].mean() for level in self._levels)
        of_survey = self._survey.unsettled.mean() + margin(self._survey.unsettled)
        return float(max(of_survey, *of_levels))

    def _narrowest(self) -> Measured:
        """A level that is new has a wide interval, so the sum stops where it is narrowest."""
        return min(map(self._sum, range(len(self._levels))), key=lambda each: each.half_width)

    def _sum(self, top: int) -> Measured:
        """The sum of the terms up to level `top`, and what that level is likely to have missed."""
        levels, (largest, margins) = self._levels[: top + 1], self._entropy_errors(top)
        seen = self._survey.mean()[0] + sum(level["entropy"].mean() for level in levels)
        unseen, half = min(levels[top]["likely"].mean(), largest), math.hypot(*margins)
        return Measured(float(seen + unseen), float(seen - half), float(seen + largest + half))

    def _errors(self, top: int) -> tuple[float, list[float]]:
        """The bias and the margins that `refine` goes by."""
        return self._entropy_errors(top)

    def _entropy_errors(self, top: int) -> tuple[float, list[float]]:
        """The most entropy that level `top` did not see, and the margin of each term of the sum."""
        bias = float(self._levels[top]["largest"].mean()) + self._bias_margin(top)
        # The levels choose among the surveyed conditions, so they share the survey's error.
        shared = sum(
            spread_of(level, "entropy")
            for level in self._levels[: top + 1]
            if level["variance_share"].any()
        )
        of_survey = self._survey.mean()[1] + _Z * shared * math.sqrt(self._survey.variance_share)
        return bias, [*map(self._entropy_margin, range(top + 1)), of_survey]

    def _bias_margin(self, top: int) -> float:
        """The part of that bias which more conditions in level `top` would remove."""
        level = self._levels[top]
        draws = len(level["largest"]) * self._draws_at(top)
        return margin_of(level, "largest") + intervals.RULE_OF_THREE / draws

    def _to_survey_first(self) -> int:
        """How many more conditions to survey before any level. They may take a third of all."""
        count, half = len(self._survey.entropies), self._survey.mean()[1]
        is_enough = count >= _ENOUGH_SURVEYED and half <= ADEQUATE
        if is_enough or 3 * self._works[-1] > self._budget.left:
            return 0
        draws = min(self.draws, _REVIEW_DRAWS, self._allowed / 3 - self.draws)
        return max(0, int(draws) // FEWEST)

    def _entropy_margin(self, level: int) -> float:
        return margin_of(self._levels[level], "entropy")

    def _draws_at(self, level: int) -> int:
        """The draws in each condition of a level."""
        return int(self._lowest * 4**level)

    def _can_afford(self, level: int, count: int) -> bool:
        """Whether a new level with so many conditions leaves half of the budget."""
        cost = 4 * count * self._works[level - 1] / len(self._levels[level - 1]["entropy"])
        each = self._draws_at(level)
        has_draws = each <= _MOST and 2 * count * each <= self._allowed - self.draws
        return has_draws and 2 * cost < self._budget.left

    def _add(self, level: int, count: int) -> None:
        """Draw so many more conditions for a level; -1 is the survey."""
        before = self._budget.work
        if level < 0:
            self._survey.extend(count)
        else:
            conditions, weights, variance_share = self._choose(level, count)
            size = max(1, BATCH // self._draws_at(level))
            parts = [
                self._measure(level, conditions[block]) for block in blocks(len(weights), size)
            ]
            more = {name: np.hstack([part[name] for part in parts]) * weights for name in parts[0]}
            more |= {"weight": weights, "variance_share": np.full(len(weights), variance_share)}
            if level == len(self._levels):
                self._levels.append(more)
                self._works.insert(level, 0.0)
            else:
                known = self._levels[level]
                self._levels[level] = {name: np.append(known[name], more[name]) for name in more}
        self.draws += count * (FEWEST if level < 0 else self._draws_at(level))
        self._works[level] += self._budget.work - before

    def _choose(self, level: int, count: int) -> Chosen:
        """Conditions for a level."""
        return self._survey.choose(count, self._survey.odds())

    def _measure(self, level: int, conditions: Rows) -> Level:
        """Draw in these conditions for a level."""
        keys, lost = self._labels.from_starts(conditions, self._draws_at(level))
        found = self._count_level(Counts.of(keys, keys[:, :0]), keys.shape[1], lost)
        found["entropy"] -= in_parts(keys, keys.shape[1] // 4)
        return found

    def _count_level(self, counts: Counts, draws: int, unsettled: Floats) -> Level:
        """What the first sample of `counts` shows, which has so many `draws` in each condition."""
        once, twice = counts.total(counts.first == 1), counts.total(counts.first == 2)
        most = self._labels.design.max_entropy
        return {
            "entropy": counts.total(entropy_terms(counts.first, draws)),
            "likely": once / draws * measures.likely_remainder(once, twice),
            "largest": once / draws * measures.largest_remainder(once, twice, most),
            "unsettled": unsettled,
        }


def spread_of(level: Level, name: str) -> float:
    """The standard deviation of a measure over conditions that are drawn at even odds."""
    values = level[name]
    return math.sqrt(max(0.0, np.mean(values**2 / level["weight"]) - values.mean() ** 2))


def margin_of(level: Level, name: str) -> float:
    """Half the interval of a measure's mean.

    It has two parts: the level's conditions stand for the surveyed ones, and those for all.
    """
    of_survey = _Z * spread_of(level, name) * math.sqrt(level["variance_share"].mean())
    return math.hypot(margin(level[name]), of_survey)


def counted_entropies(keys: Indices) -> Floats:
    """The entropy that each row of keys shows."""
    counts = Counts.of(keys, keys[:, :0])
    return counts.total(entropy_terms(counts.first, keys.shape[1]))


def in_parts(keys: Indices, size: int) -> Floats:
    """For each row of keys, the mean entropy of its parts of this `size`."""
    return counted_entropies(keys.reshape(-1, size)).reshape(len(keys), -1).mean(axis=1)


def step_of(entropies: Floats) -> float:
    """How far the entropy of a condition that was not drawn may lie from the others."""
    return max(math.log(2), float(np.ptp(entropies)))
