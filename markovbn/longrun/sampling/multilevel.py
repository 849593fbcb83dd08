"""ν beside w in sampled conditions, however many conditions there are.

The entropy and the total variation are means over conditions of a quantity that m draws within a
condition estimate with a bias. Many conditions are needed for the mean and many draws for the
bias, so this is multilevel Monte Carlo (Giles, 2008). Level 0 has 16 draws in each of very many
conditions. Each further level has four times the draws in fewer conditions, and measures only how
all of them differ from their quarters. The entropy of w, which is cheap, is a control variate.

`Multilevel` decides which level gets more conditions and adds the levels up, and `Conditioned`
makes the draws. A draw costs about (1 + ln k) / 2 flips of each node, for k inputs. Memory is a few
numbers for each condition that is drawn.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.chain.walking.walker import Exhausted, blocks
from markovbn.longrun.sampling.census import Comparison
from markovbn.longrun.sampling.core import BATCH, Core, Labeller, values_at
from markovbn.longrun.sampling.runs import BLOCKS, Runs
from markovbn.network.states import keys_of
from markovbn.stats import intervals, measures
from markovbn.stats.intervals import Measured, allowing_for_rare, count_intervals, margin
from markovbn.stats.measures import Counts, Shares, entropy_terms

# These are round numbers, which affect how soon the intervals narrow but not what they cover.
# The draws of ν in a condition of level 0, and the most from any one run in a condition:
_FEWEST, _DRAWS_A_RUN = 16, 8
# The conditions that the control variate, level 0 and any other level begin with:
_FIRST_SURVEYED, _FIRST_AT_BOTTOM, _FIRST_ABOVE = 1024, 256, 32
# The most draws between two reviews of the levels:
_REVIEW_DRAWS = 1 << 17
# The fewest and the most draws in the condition of a listed attractor:
_LISTED_DRAWS = (16, 1024)
# The share of the work that goes to the runs, from whose states the draws set out:
_RUNS_SHARE = 0.12


class Level(NamedTuple):
    """One entry for each condition of a level, weighted so that their means estimate all.

    Attributes
    ----------
    entropy, upper : ndarray
        The entropy and the total variation as counted, less what the level below accounts for.
    gap : ndarray
        How far `upper` lies above the total variation that errs downwards.
    squares, attractors, once, twice, unsettled : ndarray
        Σ (ν - w)²; the attractors seen, seen once and seen twice; and the shares left unsettled.
    """

    entropy: Floats
    upper: Floats
    gap: Floats
    squares: Floats
    attractors: Floats
    once: Floats
    twice: Floats
    unsettled: Floats


class Multilevel:
    """Estimates ν from runs that have mixed. Its methods are those of `AllConditions`."""

    def __init__(self, core: Core, labels: Labeller, runs: Runs) -> None:
        self._core, self._labels, self._runs = core, labels, runs
        self._draws = Conditioned(core, labels, runs)
        self._levels: list[Level] = []
        self._works = [0.0]  # That of each level, and last that of the control variate.

    def refine(self) -> bool:
        """Add a level if the bias exceeds the sampling error, and else more conditions.

        Those go where they remove the most variance for their cost.
        """
        levels, budget, top = self._levels, self._core.budget, len(self._levels) - 1
        if not levels:
            self._add(-1, _FIRST_SURVEYED)
            self._add(0, BLOCKS)
            return True
        if len(levels[0].entropy) < _FIRST_AT_BOTTOM:
            self._add(0, len(levels[0].entropy))
            return True
        if self._runs.work < _RUNS_SHARE * sum(self._works) and budget.steps is None:
            self._runs.grow()
            return True
        found = self._up_to(top)
        of_entropy = found.entropy.half_width > found.total_variation.half_width
        bias, margins = self._entropy_errors(top) if of_entropy else self._distance_errors(top)
        spread, draws = math.hypot(*margins), _draws_at(top + 1)
        if bias > spread and draws <= _DRAWS_A_RUN * self._runs.count:
            cost = 4 * _FIRST_ABOVE * self._works[top] / len(levels[top].entropy)
            steps = _FIRST_ABOVE * draws * self._draws.duration()
            if cost < budget.left / 2 and steps < budget.steps_left:
                self._add(top + 1, _FIRST_ABOVE)
                return True
        level = int(np.argmax(np.square(margins) / np.maximum(self._works, 1)))
        if level > top:
            self._add(-1, min(len(self._draws.entropies) // 2, _REVIEW_DRAWS // _FEWEST))
        else:
            most = max(_REVIEW_DRAWS // _draws_at(level), 8)
            self._add(level, min(len(levels[level].entropy) // 3, most))
        return bias + 2 * found.unsettled < 16 * spread

    def compare(self) -> Comparison | None:
        """A level that is new has a wide interval, so each measure stops where it is narrowest."""
        if not (found := [self._up_to(top) for top in range(len(self._levels))]):
            return None
        entropy = min((each.entropy for each in found), key=lambda e: e.half_width)
        distance = min((each.total_variation for each in found), key=lambda e: e.half_width)
        return found[-1]._replace(entropy=entropy, total_variation=distance)

    def listed(self) -> tuple[Floats, Floats]:
        draws = sum(len(level.entropy) * _draws_at(i) for i, level in enumerate(self._levels))
        return self._draws.listed(draws // 8)

    def _add(self, level: int, count: int) -> None:
        """Draw so many more conditions for a level; -1 is the control variate."""
        before = self._core.budget.work
        if level < 0:
            self._draws.survey(count)
        elif level == len(self._levels):
            self._levels.append(self._draws.measure(level, count))
            self._works.insert(level, 0.0)
        else:
            more = self._draws.measure(level, count if level else -(-count // BLOCKS) * BLOCKS)
            self._levels[level] = Level(*map(np.append, self._levels[level], more))
        self._works[level] += self._core.budget.work - before

    def _entropy_errors(self, top: int) -> tuple[float, list[float]]:
        """The most entropy that level `top` did not see, and the margin of each term of the sum."""
        first, *others = (level.entropy for level in self._levels[: top + 1])
        once, twice = self._levels[top].once.sum(), self._levels[top].twice.sum()
        draws = len(self._levels[top].once) * _draws_at(top)
        unseen = (once + 2 * math.sqrt(once) + intervals.RULE_OF_THREE) / draws
        bias = unseen * measures.largest_remainder(once, twice, self._labels.max_entropy)
        return bias, [_margin_in_blocks(first), *map(margin, others), self._draws.control_margin()]

    def _distance_errors(self, top: int) -> tuple[float, list[float]]:
        """The gap between the two biased total variations, and the margin of each term of the sum.

        The gap falls about as 1/m at most, so the level below guards against a chance low value.
        """
        first, *others = (level.upper for level in self._levels[: top + 1])
        gap = self._levels[top].gap.mean()
        if others:
            others[-1] = max(others[-1], others[-1] - self._levels[top].gap, key=np.std)
            gap = max(gap, self._levels[top - 1].gap.mean() / 4)
        return float(gap), [_margin_in_blocks(first), *map(margin, others), 0.0]

    def _up_to(self, top: int) -> Comparison:
        """The sum of the levels up to `top`, with an allowance for conditions never drawn."""
        levels, ratio = self._levels[: top + 1], self._core.max_ratio
        bottom, count, once = levels[0], len(levels[0].entropy), levels[top].once
        seen = float(self._draws.entropies.mean()) + sum(level.entropy.mean() for level in levels)
        largest, margins = self._entropy_errors(top)
        half = allowing_for_rare(math.hypot(*margins), _entropy_step(bottom.entropy), count)
        likely = measures.likely_remainder(once.sum(), levels[top].twice.sum())
        unseen = min(once.mean() / _draws_at(top) * likely, largest)
        entropy = Measured(seen + unseen, seen - half, seen + largest + half)

        upper = sum(level.upper.mean() for level in levels)
        gap, margins = self._distance_errors(top)
        half = max(math.hypot(*margins), 0 if top else _margin_in_blocks(bottom.upper - bottom.gap))
        half = allowing_for_rare(half, 1.0, count)
        ends = Measured.around(upper - gap, half), Measured.around(upper, half)

        half = allowing_for_rare(_margin_in_blocks(bottom.squares), ratio**2, count)
        mean = float(bottom.squares.mean())
        return Comparison(
            entropy,
            measures.distance_between(*ends),
            Measured(mean, mean - half, max(0.0, mean) + half),
            max(float(each.attractors.mean() - 2 * margin(each.attractors)) for each in levels),
            float(bottom.unsettled.mean()),
        ).bounded(self._labels.max_entropy, ratio)


class Conditioned:
    """Independent draws of ν and of w within chosen conditions, and what they measure there.

    Attributes
    ----------
    entropies : ndarray
        That of w in each condition surveyed: exact in all of them, or counted in random ones. Its
        mean is the control variate, which level 0 subtracts condition by condition.
    """

    def __init__(self, core: Core, labels: Labeller, runs: Runs) -> None:
        self._core, self._labels, self._runs = core, labels, runs
        # Draws of w for each of ν. They are cheap unless their attractors have to be proved.
        self._factor = 4 if core.scheme.deterministic else 1
        self._surveyed, self.entropies = self._uniform(0), np.zeros(0)
        self._pool = 0.0, np.zeros((0, 0, 0), np.uint8)

    def survey(self, count: int) -> None:
        """Find the entropy of w in more conditions."""
        from scipy.special import entr

        if exact := self._labels.weights:
            homes = exact.conditions
            shares = exact.scaled / np.bincount(homes, exact.scaled).clip(1e-300)[homes]
            self.entropies = np.bincount(homes, entr(shares)).astype(np.float64)
            self._surveyed = self._core.design.numbered(np.arange(len(self.entropies)))
            self._squares = np.bincount(homes, exact.scaled**2).astype(np.float64)
            return
        conditions, each = self._uniform(count), self._factor * _FEWEST
        keys = self._labels.from_starts(conditions, each)[0]
        counts = Counts.of(keys, keys[:, :0])
        self.entropies = np.append(self.entropies, counts.total(entropy_terms(counts.first, each)))
        self._surveyed = np.concatenate([self._surveyed, conditions])

    def control_margin(self) -> float:
        """Half the interval of the control variate."""
        if self._labels.weights:
            return 0.0
        values = self.entropies
        return allowing_for_rare(margin(values), _entropy_step(values), len(values))

    def measure(self, level: int, count: int) -> Level:
        """Draw `count` more conditions for a level."""
        draws, parts = _draws_at(level), []
        conditions, weights = self._choose(level, count)
        for mine in (conditions[block] for block in blocks(count, max(1, BATCH // draws))):
            nu, lost = self._nu(mine, draws, in_blocks=not level)
            w, also_lost = nu[:, :0], 0.0
            if self._labels.weights is None:
                w, also_lost = self._labels.from_starts(mine, self._factor * draws)
            found, control = self._count(mine, nu, w)
            found.unsettled[:] = lost + also_lost
            if level:
                quarters = (keys.reshape(4 * len(mine), keys.shape[1] // 4) for keys in (nu, w))
                below = self._count(np.repeat(mine, 4, axis=0), *quarters)[0]
                control = below.entropy.reshape(-1, 4).mean(axis=1)
                found.upper[:] -= below.upper.reshape(-1, 4).mean(axis=1)
            parts.append(found._replace(entropy=found.entropy - control))
        return Level(*np.hstack(parts) * weights)

    def duration(self) -> float:
        """About how many steps one draw of ν takes."""
        core, q = self._core, self._core.noise.q[self._core.flipping]
        back = (1 + math.log(len(q) or 1)) / 2 / q.min(initial=1)
        return max(back, self._runs.burn_in * bool(core.unreached))

    def listed(self, draws: int) -> tuple[Floats, Floats]:
        """Count the listed attractors in their conditions, as far as about `draws` draws reach.

        Conditions with several attractors come first. Those not reached have 0, from 0 to 1.
        """
        labels, conditions = self._labels, self._core.conditions_of(self._labels.firsts)
        _, first, home, listed = np.unique(keys_of(conditions), True, True, True)
        wanted = np.argsort(-listed, kind="stable")
        wanted = wanted[~(labels.in_condition[first[wanted]] <= 1)]
        each = int(np.clip(draws // max(1, len(wanted)), *_LISTED_DRAWS))
        wanted = wanted[: max(draws, BATCH) // each]
        seen, lost, trials = [np.zeros(0, np.uint64)], np.zeros(len(first)), np.zeros(len(first))
        with suppress(Exhausted):
            for mine in (wanted[block] for block in blocks(len(wanted), BATCH // 4 // each)):
                keys, lost[mine] = self._nu(conditions[first[mine]], each)
                seen.append(keys.ravel())
                trials[mine] = each
        keys, mine = np.sort(np.concatenate(seen)), labels.listed.keys
        hits = np.searchsorted(keys, mine, "right") - np.searchsorted(keys, mine)
        return hits / each, count_intervals(hits, (lost * trials)[home].round(), trials[home])

    def _uniform(self, count: int) -> Rows:
        return self._core.conditions_of(self._core.design.starts(count, self._core.rng))

    def _choose(self, level: int, count: int) -> tuple[Rows, Floats]:
        """Conditions and their weights. Those in which w has many attractors are drawn more."""
        exact = self._labels.weights
        if not level and exact is None:
            return self._uniform(count), np.ones(count)
        odds = np.sqrt(np.expm1(self.entropies)) * bool(level)
        odds += odds.mean() / 3 + 0.02
        if exact is not None and self._core.max_ratio == 1:  # One attractor leaves nothing open.
            odds[np.bincount(exact.conditions) == 1] = 0
        chosen = self._core.rng.choice(len(odds), count, p=odds / odds.sum())
        return self._surveyed[chosen], odds.mean() / odds[chosen]

    def _nu(self, conditions: Rows, each: int, in_blocks: bool = False) -> tuple[Indices, Floats]:
        """The keys of `each` draws of ν in each condition, and its share that is unsettled."""
        core, rng, targets = self._core, self._core.rng, np.repeat(conditions, each, axis=0)
        if core.unreached:
            # No state of the runs has the right values there, so each draw is a run of its own.
            starts = core.design.overlay(core.starts.starts(len(targets), rng), targets, core.held)
            least = self._runs.burn_in * rng.uniform(1, 1.25, len(starts))
        else:
            starts = self._stationary(len(conditions), each, BLOCKS if in_blocks else 1)
            least = np.ones(len(starts))
        inputs = np.array(core.flipping, np.int64)
        found = self._labels(core.walker.run_into(starts, targets, inputs, least))
        core.budget.simulated += len(starts) * self.duration()
        return found.keys.reshape(-1, each), 1 - found.settled.reshape(-1, each).mean(axis=1)

    def _stationary(self, count: int, each: int, parts: int) -> Rows:
        """For each of `count` conditions, states of different runs, or far apart within one.

        The runs are cut into so many `parts`, which the conditions use in turn.
        """
        if self._pool[0] != self._runs.length:
            self._pool = self._runs.length, self._runs.states()
        pool, rng, turn = self._pool[1], self._core.rng, np.arange(each)
        size, snapshots = len(pool) // parts, pool.shape[1]
        runs = (rng.integers(size, size=(count, 1)) + turn) % size
        runs += np.arange(count)[:, None] % parts * size
        later = turn // size * snapshots // math.ceil(each / size)
        times = (rng.integers(snapshots, size=(count, 1)) + later) % snapshots
        return pool[runs.ravel(), times.ravel()]

    def _count(self, conditions: Rows, nu: Indices, w: Indices) -> tuple[Level, Floats]:
        """What keys of ν and of w measure in each condition, and the entropy of w there."""
        counts, exact = Counts.of(nu, w), self._labels.weights
        p = Shares.of(counts.first, nu.shape[1])
        if exact is None:
            ratio = self._core.ratios(conditions)[counts.group]
            r = Shares.of(counts.second, w.shape[1])
            own_squares = counts.total(ratio**2 * r.all * r.without_own)
            control = counts.total(entropy_terms(counts.second, w.shape[1]))
        else:
            ratio, r = np.ones(1), Shares.exact(values_at(counts.key, exact.keys, exact.scaled))
            numbers = self._core.numbers(conditions)
            own_squares, control = self._squares[numbers], self.entropies[numbers]
        least, most = map(counts.total, measures.overlap_terms(p, r, ratio))
        return Level(
            entropy=counts.total(entropy_terms(counts.first, nu.shape[1])),
            upper=1 - least,
            gap=most - least,
            squares=counts.total(p.all * (p.without_own - 2 * ratio * r.all)) + own_squares,
            attractors=counts.total(None),
            once=counts.total(counts.first == 1),
            twice=counts.total(counts.first == 2),
            unsettled=np.zeros(len(conditions)),
        ), control


def _draws_at(level: int) -> int:
    """The draws of ν in each condition of a level."""
    return _FEWEST * 4**level


def _entropy_step(entropies: Floats) -> float:
    """How far the entropy of a condition that was not drawn may lie from the others."""
    return max(math.log(2), float(np.ptp(entropies)))


def _margin_in_blocks(values: Floats) -> float:
    """Condition i of level 0 sets out from block i mod 32, so blocks show the runs' own error."""
    return max(margin(values), margin(values.reshape(-1, BLOCKS).mean(axis=0)))
