"""ν beside w in sampled conditions, however many conditions there are.

The entropy and the total variation are means over conditions of a quantity that m draws within a
condition estimate with a bias. Many conditions are needed for the mean and many draws for the
bias, so this is multilevel Monte Carlo (Giles, 2008). Level 0 has 16 draws in each of very many
conditions. Each further level has four times the draws in fewer conditions, and measures only how
all of them differ from their quarters. The entropy of w, which is cheap, is a control variate.

A draw costs about (1 + ln k) / 2 flips of each node, for k inputs. Memory is a few numbers for each
condition that is drawn.
"""

from __future__ import annotations

import math

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.longrun.sampling.budget import Budget
from markovbn.longrun.sampling.core import Core
from markovbn.longrun.sampling.estimators.comparison import Comparison
from markovbn.longrun.sampling.estimators.conditioned import FEWEST, Conditioned, Level
from markovbn.longrun.sampling.labels import Labeller
from markovbn.longrun.sampling.runs import BLOCKS, Runs
from markovbn.stats.counts import distance_between, largest_remainder, likely_remainder
from markovbn.stats.intervals import RULE_OF_THREE, Measured, allowing_for_rare, margin

# The conditions that the control variate, level 0 and any other level begin with.
_FIRST_CONDITIONS = (1024, 256, 32)
# A condition takes no more than this many draws from each run.
_DRAWS_A_RUN = 8
_BATCH_DRAWS = 1 << 17
# The share of the work that goes to the runs, from whose states the draws set out.
_RUNS_SHARE = 0.12


class Multilevel:
    """The `Estimator` for many conditions."""

    def __init__(
        self, core: Core, labels: Labeller, runs: Runs, rng: np.random.Generator, budget: Budget
    ) -> None:
        self._core, self._labels, self._runs, self._budget = core, labels, runs, budget
        self._draws = Conditioned(core, labels, runs, rng, budget)
        self._levels: list[Level] = []
        self._works = [0.0]  # That of the control variate comes last.

    def refine(self) -> bool:
        levels, budget, top = self._levels, self._budget, len(self._levels) - 1
        if not levels:
            self._add(-1, _FIRST_CONDITIONS[0])
            self._add(0, BLOCKS)
            return True
        if len(levels[0].entropy) < _FIRST_CONDITIONS[1]:
            self._add(0, len(levels[0].entropy))
            return True
        if self._runs.work < _RUNS_SHARE * sum(self._works) and budget.steps is None:
            self._runs.grow()
            return True
        found = self._up_to(top)
        if found.entropy.half_width > found.total_variation.half_width:
            margins, gap = self._margins("entropy", top), self._remainders(top)[1]
        else:
            margins, gap = self._margins("upper", top), self._gap(top)
        spread, count = math.hypot(*margins), _FIRST_CONDITIONS[2]
        if gap > spread and FEWEST << 2 * top + 2 <= _DRAWS_A_RUN * self._runs.count:
            cost = 4 * count * self._works[top] / len(levels[top].entropy)
            if cost < budget.left / 2 and self._draws.steps(count, top + 1) < budget.steps_left:
                self._add(top + 1, count)
                return True
        level = int(np.argmax(np.square(margins) / np.maximum(self._works, 1)))
        if level > top:
            self._add(-1, min(len(self._draws.entropies) // 2, _BATCH_DRAWS // FEWEST))
        else:
            most = max(_BATCH_DRAWS // (FEWEST << 2 * level), 8)
            self._add(level, min(len(levels[level].entropy) // 3, most))
        return gap + 2 * found.unsettled < 16 * spread

    def compare(self) -> Comparison | None:
        """A level that is new has a wide interval, so each measure stops where it is narrowest."""
        found = [self._up_to(top) for top in range(len(self._levels))]
        if not found:
            return None
        entropy = min((each.entropy for each in found), key=lambda e: e.half_width)
        distance = min((each.total_variation for each in found), key=lambda e: e.half_width)
        return found[-1]._replace(entropy=entropy, total_variation=distance)

    def listed(self) -> tuple[Floats, Floats]:
        draws = sum(len(level.entropy) * (FEWEST << 2 * i) for i, level in enumerate(self._levels))
        return self._draws.listed(draws // 8)

    def _add(self, level: int, count: int) -> None:
        before = self._budget.work
        if level < 0:
            self._draws.survey(count)
        else:
            found = self._draws.measure(level, count if level else -(-count // BLOCKS) * BLOCKS)
            if level == len(self._levels):
                self._levels.append(found)
                self._works.insert(level, 0.0)
            else:
                self._levels[level] = Level(*map(np.append, self._levels[level], found))
        self._works[level] += self._budget.work - before

    def _margins(self, name: str, top: int) -> list[float]:
        """Half the interval of each level's mean, and of the control variate's."""
        first, *others = (getattr(level, name) for level in self._levels[: top + 1])
        if name == "upper" and others:
            lower = others[-1] - self._levels[top].gap
            others[-1] = max(others[-1], lower, key=np.std)
        control = self._draws.control().half_width if name == "entropy" else 0.0
        return [_margin_in_blocks(first), *map(margin, others), control]

    def _gap(self, top: int) -> float:
        """The distance between the two biased estimates of the total variation.

        It falls about as 1/m at most, so the level below guards against a chance low value.
        """
        below = self._levels[top - 1].gap.mean() / 4 if top else 0.0
        return float(max(self._levels[top].gap.mean(), below))

    def _remainders(self, top: int) -> tuple[float, float]:
        """The likely and the largest entropy of what the draws of level `top` did not see."""
        level = self._levels[top]
        once, twice = level.once.sum(), level.twice.sum()
        draws = len(level.once) * (FEWEST << 2 * top)
        share, largest = once / draws, largest_remainder(once, twice, self._labels.room)
        at_most = share + (2 * math.sqrt(once) + RULE_OF_THREE) / draws
        return share * likely_remainder(once, twice), at_most * largest

    def _up_to(self, top: int) -> Comparison:
        levels, lean = self._levels[: top + 1], self._core.lean
        # Conditions that are too rare to be drawn may differ from all that were.
        count = len(levels[0].entropy)
        seen = self._draws.control().value + sum(level.entropy.mean() for level in levels)
        step = max(math.log(2), float(np.ptp(levels[0].entropy)))
        half = allowing_for_rare(math.hypot(*self._margins("entropy", top)), step, count)
        likely, largest = self._remainders(top)
        entropy = Measured(seen + min(likely, largest), seen - half, seen + largest + half)

        upper = sum(level.upper.mean() for level in levels)
        lower, half = upper - self._gap(top), math.hypot(*self._margins("upper", top))
        if not top:
            half = max(half, _margin_in_blocks(levels[0].upper - levels[0].gap))
        half = allowing_for_rare(half, 1.0, count)
        distance = distance_between(
            Measured(lower, lower - half, 1), Measured(upper, 0, upper + half)
        )

        squares = levels[0].squares
        half = allowing_for_rare(_margin_in_blocks(squares), lean**2, count)
        mean = float(squares.mean())
        return Comparison(
            entropy,
            distance,
            Measured(mean, mean - half, max(0.0, mean) + half),
            max(float(each.attractors.mean() - 2 * margin(each.attractors)) for each in levels),
            float(levels[0].unsettled.mean()),
        ).bounded(self._labels.room, lean)


def _margin_in_blocks(values: Floats) -> float:
    """Condition i of level 0 sets out from block i mod 32, so blocks show the runs' own error."""
    return max(margin(values), margin(values.reshape(-1, BLOCKS).mean(axis=0)))
