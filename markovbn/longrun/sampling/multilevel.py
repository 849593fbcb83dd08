"""ν beside w in sampled conditions, however many conditions there are.

The entropy and the total variation are means over conditions of a quantity that m draws within a
condition estimate with a bias. Many conditions are needed for the mean and many draws for the
bias, so this is multilevel Monte Carlo (Giles, 2008). Level 0 has 16 draws in each of very many
conditions. Each further level has four times the draws in fewer conditions, and measures only how
all of them differ from their quarters. The entropy of w, which is cheap, is a control variate.

A draw costs about (1 + ln k) / 2 flips of each node, for k inputs. Memory is a few numbers for each
condition that is drawn.

Independent draws of ν and of w within chosen conditions, and what they measure there.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.chain.walking.walker import Budget, Exhausted
from markovbn.longrun.sampling.census import Comparison
from markovbn.longrun.sampling.core import Core, Labeller
from markovbn.longrun.sampling.runs import BLOCKS, Runs
from markovbn.network.states import keys_of
from markovbn.stats.intervals import (
    RULE_OF_THREE,
    Measured,
    allowing_for_rare,
    clopper_pearson,
    margin,
)
from markovbn.stats.measures import (
    Counts,
    Shares,
    distance_between,
    entropy_terms,
    largest_remainder,
    likely_remainder,
    overlap_terms,
)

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


# The draws of ν in a condition of level 0.
FEWEST = 16
_BATCH = 1 << 15
_LISTED_DRAWS = (16, 1024)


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


class Conditioned:
    """Draws within conditions.

    Attributes
    ----------
    entropies : ndarray
        That of w in each condition surveyed: exact in all of them, or counted in random ones.
    """

    def __init__(
        self, core: Core, labels: Labeller, runs: Runs, rng: np.random.Generator, budget: Budget
    ) -> None:
        self._core, self._labels, self._runs = core, labels, runs
        self._rng, self._budget = rng, budget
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
            self._surveyed = self._core.conditions(np.arange(len(self.entropies)))
            self._squares = np.bincount(homes, exact.scaled**2).astype(np.float64)
            self._rivals = np.bincount(homes)
            return
        conditions, each = self._uniform(count), self._factor * FEWEST
        keys = self._labels.from_starts(conditions, each)[0]
        counts = Counts.of(keys, keys[:, :0])
        self.entropies = np.append(self.entropies, counts.total(entropy_terms(counts.first, each)))
        self._surveyed = np.concatenate([self._surveyed, conditions])

    def control(self) -> Measured:
        """The mean over all conditions of what level 0 subtracts from its entropy."""
        mean, half = float(self.entropies.mean()), 0.0
        if not self._labels.weights:
            step = max(math.log(2), float(np.ptp(self.entropies)))
            half = allowing_for_rare(margin(self.entropies), step, len(self.entropies))
        return Measured(mean, mean - half, mean + half)

    def measure(self, level: int, count: int) -> Level:
        """Draw `count` more conditions for a level."""
        draws = FEWEST << 2 * level
        conditions, weights = self._choose(level, count)
        size, parts = max(1, _BATCH // draws), []
        for first in range(0, count, size):
            mine = conditions[first : first + size]
            nu, lost = self._nu(mine, draws, in_blocks=not level)
            w, also_lost = nu[:, :0], 0.0
            if self._labels.weights is None:
                w, also_lost = self._labels.from_starts(mine, self._factor * draws)
            found, control = self._count(mine, nu, w)
            found[-1] = lost + also_lost
            if level:
                quarters = (keys.reshape(4 * len(mine), keys.shape[1] // 4) for keys in (nu, w))
                below = self._count(np.repeat(mine, 4, axis=0), *quarters)[0]
                found[:2] -= below[:2].reshape(2, -1, 4).mean(axis=2)
            else:
                found[0] -= control
            parts.append(found)
        return Level(*np.hstack(parts) * weights)

    def steps(self, count: int, level: int) -> float:
        """About how many steps `count` conditions of a level take."""
        return count * (FEWEST << 2 * level) * self._duration()

    def listed(self, draws: int) -> tuple[Floats, Floats]:
        """Count the listed attractors in their conditions, as far as about `draws` draws reach.

        Conditions with several attractors come first. Those not reached have 0, from 0 to 1.
        """
        labels, conditions = self._labels, self._core.conditions_of(self._labels.firsts)
        _, first, home, listed = np.unique(keys_of(conditions), True, True, True)
        wanted = np.argsort(-listed, kind="stable")
        if labels.rivals is not None:
            wanted = wanted[labels.rivals[first[wanted]] > 1]
        each = int(np.clip(draws // max(1, len(wanted)), *_LISTED_DRAWS))
        wanted, size = wanted[: max(draws, _BATCH) // each], _BATCH // 4 // each
        seen, lost, trials = [np.zeros(0, np.uint64)], np.zeros(len(first)), np.zeros(len(first))
        with suppress(Exhausted):
            for mine in (wanted[i : i + size] for i in range(0, len(wanted), size)):
                keys, lost[mine] = self._nu(conditions[first[mine]], each)
                seen.append(keys.ravel())
                trials[mine] = each
        keys, mine = np.sort(np.concatenate(seen)), labels.listed.keys
        hits = np.searchsorted(keys, mine, "right") - np.searchsorted(keys, mine)
        # Unsettled draws may yet join any attractor of their condition. Many have the same counts.
        counts = [hits, hits + (lost * trials)[home].round(), trials[home]]
        cases, inverse = np.unique(counts, axis=1, return_inverse=True)
        ends = [clopper_pearson(cases[end], cases[2])[inverse.ravel(), end] for end in (0, 1)]
        return hits / each, np.column_stack(ends)

    def _uniform(self, count: int) -> Rows:
        return self._core.conditions_of(self._core.design.starts(count, self._rng))

    def _choose(self, level: int, count: int) -> tuple[Rows, Floats]:
        """Conditions and their weights. Those in which w has many attractors are drawn more."""
        exact = self._labels.weights
        if not level and exact is None:
            return self._uniform(count), np.ones(count)
        odds = np.sqrt(np.expm1(self.entropies)) * bool(level)
        odds += odds.mean() / 3 + 0.02
        if exact is not None and self._core.lean == 1:
            odds[self._rivals == 1] = 0
        chosen = self._rng.choice(len(odds), count, p=odds / odds.sum())
        return self._surveyed[chosen], odds.mean() / odds[chosen]

    def _duration(self) -> float:
        core = self._core
        back = (
            (1 + math.log(len(core.flipping) or 1)) / 2 / core.noise.q[core.flipping].min(initial=1)
        )
        return max(back, self._runs.burn_in * bool(core.unreached))

    def _nu(self, conditions: Rows, each: int, in_blocks: bool = False) -> tuple[Indices, Floats]:
        """The keys of `each` draws of ν in each condition, and its share that is unsettled."""
        core, rng, targets = self._core, self._rng, np.repeat(conditions, each, axis=0)
        if core.unreached:
            # No state of the runs has the right values there, so each draw is a run of its own.
            starts, held = core.starts.starts(len(targets), rng), core.design.mask(core.held)
            starts ^= (starts ^ targets) & held
            least = self._runs.burn_in * rng.uniform(1, 1.25, len(starts))
        else:
            starts, least = (
                self._stationary(len(conditions), each, in_blocks),
                np.ones(len(targets)),
            )
        inputs = np.array(core.flipping, np.int64)
        found = self._labels(
            self._runs.jumper.run_into(starts, targets, inputs, core.noise.q[inputs], least)
        )
        self._budget.simulated += len(starts) * self._duration()
        return found.keys.reshape(-1, each), 1 - found.settled.reshape(-1, each).mean(axis=1)

    def _stationary(self, count: int, each: int, in_blocks: bool) -> Rows:
        """For each of `count` conditions, states of different runs, or far apart within one."""
        if self._pool[0] != self._runs.length:
            self._pool = self._runs.length, self._runs.states()
        pool, blocks = self._pool[1], BLOCKS if in_blocks else 1
        size, looks, turn = len(pool) // blocks, pool.shape[1], np.arange(each)
        runs = (self._rng.integers(size, size=(count, 1)) + turn) % size
        runs += np.arange(count)[:, None] % blocks * size
        times = self._rng.integers(looks, size=(count, 1)) + turn // size * looks // -(
            -each // size
        )
        return pool[runs.ravel(), times.ravel() % looks]

    def _count(self, conditions: Rows, nu: Indices, w: Indices) -> tuple[Floats, Floats]:
        """The rows of `Level` from keys of ν and of w, and the entropy of w."""
        counts, exact = Counts.of(nu, w), self._labels.weights
        p = Shares.of(counts.first, nu.shape[1])
        if exact is None:
            ratio = self._core.ratios(conditions)[counts.group]
            r = Shares.of(counts.second, w.shape[1])
            own_squares = counts.total(ratio**2 * r.all * r.without_own)
            control = counts.total(entropy_terms(counts.second, w.shape[1]))
        else:
            ratio, r = np.ones(1), Shares.exact(exact.of(counts.key))
            numbers = self._core.numbers(conditions)
            own_squares, control = self._squares[numbers], self.entropies[numbers]
        least, most = map(counts.total, overlap_terms(p, r, ratio))
        rows = [
            counts.total(entropy_terms(counts.first, nu.shape[1])),
            1 - least,
            most - least,
            counts.total(p.all * (p.without_own - 2 * ratio * r.all)) + own_squares,
            np.bincount(counts.group),
            counts.total(counts.first == 1),
            counts.total(counts.first == 2),
            np.zeros(len(conditions)),
        ]
        return np.array(rows), control
