"""ν beside w in sampled conditions, however many conditions there are.

This is the multilevel estimator of w, with draws of ν in its levels. The lowest level has 16 of
them in each condition, and measures how their entropy differs from that of w there. So the survey
of w, which is cheap, is a control variate. Each level also measures the total variation, which is a
mean over conditions too and has the same kind of bias.

`Conditioned` makes the draws. One costs about (1 + ln k) / 2 flips of each node, for k inputs.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.sampling.labels import BATCH
from markovbn.attractors.sampling.multilevel import (
    FEWEST,
    Chosen,
    Level,
    Multilevel,
    Survey,
    in_parts,
    margin_of,
    step_of,
)
from markovbn.chain.walking.walker import Exhausted, blocks
from markovbn.longrun.sampling.census import Comparison
from markovbn.longrun.sampling.core import Core, CoreLabeller, Weights, values_at
from markovbn.longrun.sampling.runs import BLOCKS, Runs
from markovbn.network.states import keys_of
from markovbn.stats import measures
from markovbn.stats.intervals import Measured, allowing_for_rare, count_intervals, margin
from markovbn.stats.measures import Counts, Shares

# These are round numbers, which affect how soon the intervals narrow but not what they cover.
# The most draws from any one run in a condition, and the conditions that level 0 doubles to first:
_DRAWS_A_RUN, _FIRST_AT_BOTTOM = 8, 256
# The draws of w before the first of ν, if the user has given the steps:
_SURVEYED_WITH_STEPS = 1 << 16
# The fewest and the most draws in the condition of a listed attractor:
_LISTED_DRAWS = (16, 1024)
# The share of the work that goes to the runs, from whose states the draws set out:
_RUNS_SHARE = 0.12


class KnownSurvey(Survey):
    """The exact entropy of w in every condition. Its mean has no error."""

    def __init__(self, labels: CoreLabeller, exact: Weights) -> None:
        from scipy.special import entr

        super().__init__(labels)
        homes = exact.conditions
        shares = exact.scaled / np.bincount(homes, exact.scaled).clip(1e-300)[homes]
        self.entropies = np.bincount(homes, entr(shares)).astype(np.float64)
        self.conditions = labels.design.numbered(np.arange(len(self.entropies)))

    def extend(self, count: int) -> None:
        """There is nothing to add."""

    def mean(self) -> tuple[float, float]:
        return float(self.entropies.mean()), 0.0

    @property
    def variance_share(self) -> float:
        return 0.0


class NoisyMultilevel(Multilevel):
    """Estimates ν from runs that have mixed. Its methods are those of `AllConditions`.

    Its levels also have these:

    - "upper": the total variation as counted, less what the level below accounts for.
    - "gap": how far that lies above the total variation that errs downwards.
    - "squares", "attractors": Σ (ν - w)², and the number of attractors seen.
    """

    _lowest = FEWEST

    def __init__(self, core: Core, labels: CoreLabeller, runs: Runs) -> None:
        super().__init__(labels)
        self._core, self._runs, self._exact = core, runs, labels.weights
        self._nu = Conditioned(core, labels, runs)
        # Draws of w for each of ν. Those of a deterministic network are far cheaper than ν's.
        self._factor = 4 if core.scheme.deterministic else 2
        if self._exact is not None:
            self._survey = KnownSurvey(labels, self._exact)
            self._squares: Any = np.bincount(self._exact.conditions, self._exact.scaled**2)

    def refine(self) -> bool:
        """As for w. But level 0 fills its blocks first, and the runs keep up with the draws."""
        if self._levels and (count := len(self._levels[0]["entropy"])) < _FIRST_AT_BOTTOM:
            self._add(0, count)
            return True
        if self._runs.work < _RUNS_SHARE * sum(self._works) and self._budget.steps is None:
            self._runs.grow()
            return True
        return super().refine()

    def compare(self) -> Comparison | None:
        """The estimates so far, if there are any. Each stops at the level where it is narrowest."""
        if not self._levels:
            return None
        bottom, ratio = self._levels[0]["squares"], self._core.max_ratio
        mean, half = float(bottom.mean()), _margin_in_blocks(bottom)
        half = allowing_for_rare(half, ratio**2, len(bottom))
        seen = (level["attractors"] for level in self._levels)
        return Comparison(
            self._narrowest(),
            min(map(self._distance, range(len(self._levels))), key=lambda each: each.half_width),
            Measured(mean, mean - half, max(0.0, mean) + half),
            max(float(counts.mean() - 2 * margin(counts)) for counts in seen),
            self.unsettled,
        ).bounded(self._labels.max_entropy, ratio)

    def listed(self) -> tuple[Floats, Floats]:
        levels = enumerate(self._levels)
        draws = sum(len(level["entropy"]) * self._draws_at(i) for i, level in levels)
        return self._nu.listed(draws // 8)

    @property
    def unsettled(self) -> float:
        return float(self._levels[0]["unsettled"].mean())

    def _distance(self, top: int) -> Measured:
        """The total variation by the levels up to `top`, allowing for conditions never drawn."""
        bottom = self._levels[0]
        upper = sum(level["upper"].mean() for level in self._levels[: top + 1])
        gap, margins = self._distance_errors(top)
        of_lower = 0 if top else _margin_in_blocks(bottom["upper"] - bottom["gap"])
        half = allowing_for_rare(max(math.hypot(*margins), of_lower), 1.0, len(bottom["upper"]))
        ends = Measured.around(upper - gap, half), Measured.around(upper, half)
        return measures.distance_between(*ends)

    def _errors(self, top: int) -> tuple[float, list[float]]:
        """Those of the entropy or of the total variation, whichever is wider."""
        of_entropy = self._sum(top).half_width > self._distance(top).half_width
        return self._entropy_errors(top) if of_entropy else self._distance_errors(top)

    def _distance_errors(self, top: int) -> tuple[float, list[float]]:
        """The gap between the two biased total variations, and the margin of each term of the sum.

        The gap falls about as 1/m at most, so the level below guards against a chance low value.
        """
        bottom, *others = self._levels[: top + 1]
        margins = [
            _margin_in_blocks(bottom["upper"]),
            *(margin_of(each, "upper") for each in others),
        ]
        gap = self._levels[top]["gap"].mean()
        if others:
            lower = others[-1] | {"lower": others[-1]["upper"] - others[-1]["gap"]}
            margins[-1] = max(margins[-1], margin_of(lower, "lower"))
            gap = max(gap, self._levels[top - 1]["gap"].mean() / 4)
        return float(gap), [*margins, 0.0]

    def _entropy_margin(self, level: int) -> float:
        if level:
            return super()._entropy_margin(level)
        values = self._levels[0]["entropy"]
        return allowing_for_rare(_margin_in_blocks(values), step_of(values), len(values))

    def _to_survey_first(self) -> int:
        """Steps do not limit the survey, so it must not outgrow the few that a user may give."""
        if self._exact is not None or (self._budget.steps and self.draws >= _SURVEYED_WITH_STEPS):
            return 0
        return super()._to_survey_first()

    def _can_afford(self, level: int, count: int) -> bool:
        each = self._draws_at(level)
        has_steps = count * each * self._nu.duration() < self._budget.steps_left
        has_runs = each <= _DRAWS_A_RUN * self._runs.count
        return has_steps and has_runs and super()._can_afford(level, count)

    def _choose(self, level: int, count: int) -> Chosen:
        """Level 0 takes whole blocks, and favours no condition."""
        if level:
            odds = self._survey.odds()
        else:
            count, odds = -(-count // BLOCKS) * BLOCKS, np.ones(len(self._survey.entropies))
            if self._exact is None:
                conditions = self._core.design.random_conditions(count, self._core.rng)
                return Chosen(conditions, np.ones(count), 0.0)
        if self._exact is not None and self._core.max_ratio == 1:
            odds[np.bincount(self._exact.conditions) == 1] = 0  # One attractor leaves nothing open.
        return self._survey.choose(count, odds)

    def _measure(self, level: int, conditions: Rows) -> Level:
        each = self._draws_at(level)
        nu, lost = self._nu.draw(conditions, each, in_blocks=not level)
        w = nu[:, :0]
        if self._exact is None:
            w, also_lost = self._labels.from_starts(conditions, self._factor * each)
            lost += also_lost
        found = self._count(conditions, nu, w, lost)
        if level:
            nu, w = (keys.reshape(4 * len(keys), keys.shape[1] // 4) for keys in (nu, w))
            below = self._count(np.repeat(conditions, 4, axis=0), nu, w, lost)
            for name in ("entropy", "upper"):
                found[name] -= below[name].reshape(-1, 4).mean(axis=1)
        elif self._exact is None:
            found["entropy"] -= in_parts(w, FEWEST)
        else:
            found["entropy"] -= self._survey.entropies[self._core.numbers(conditions)]
        return found

    def _count(self, conditions: Rows, nu: Indices, w: Indices, unsettled: Floats) -> Level:
        """What keys of ν and of w show in each condition."""
        counts, exact = Counts.of(nu, w), self._exact
        p = Shares.of(counts.first, nu.shape[1])
        if exact is None:
            ratio = self._core.ratios(conditions)[counts.group]
            r = Shares.of(counts.second, w.shape[1])
            own_squares = counts.total(ratio**2 * r.all * r.without_own)
        else:
            ratio, r = np.ones(1), Shares.exact(values_at(counts.key, exact.keys, exact.scaled))
            own_squares = self._squares[self._core.numbers(conditions)]
        least, most = map(counts.total, measures.overlap_terms(p, r, ratio))
        return self._count_level(counts, nu.shape[1], unsettled) | {
            "upper": 1 - least,
            "gap": most - least,
            "squares": counts.total(p.all * (p.without_own - 2 * ratio * r.all)) + own_squares,
            "attractors": counts.total(None),
        }


class Conditioned:
    """Independent draws of ν within chosen conditions."""

    def __init__(self, core: Core, labels: CoreLabeller, runs: Runs) -> None:
        self._core, self._labels, self._runs = core, labels, runs
        self._pool = 0.0, np.zeros((0, 0, 0), np.uint8)

    def draw(self, conditions: Rows, each: int, in_blocks: bool = False) -> tuple[Indices, Floats]:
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

    def duration(self) -> float:
        """About how many steps one draw of ν takes."""
        core, q = self._core, self._core.noise.q[self._core.flipping]
        back = (1 + math.log(len(q) or 1)) / 2 / q.min(initial=1)
        return max(back, self._runs.burn_in * bool(core.unreached))

    def listed(self, draws: int) -> tuple[Floats, Floats]:
        """Count the listed attractors in their conditions, as far as about `draws` draws reach.

        Conditions with several attractors come first. Those not reached have 0, from 0 to 1.
        """
        labels, conditions = self._labels, self._core.design.conditions_of(self._labels.firsts)
        _, first, home, listed = np.unique(keys_of(conditions), True, True, True)
        wanted = np.argsort(-listed, kind="stable")
        wanted = wanted[~(labels.in_condition[first[wanted]] <= 1)]
        each = int(np.clip(draws // max(1, len(wanted)), *_LISTED_DRAWS))
        wanted = wanted[: max(draws, BATCH) // each]
        seen, lost, trials = [np.zeros(0, np.uint64)], np.zeros(len(first)), np.zeros(len(first))
        with suppress(Exhausted):
            for mine in (wanted[block] for block in blocks(len(wanted), BATCH // 4 // each)):
                keys, lost[mine] = self.draw(conditions[first[mine]], each)
                seen.append(keys.ravel())
                trials[mine] = each
        keys, mine = np.sort(np.concatenate(seen)), labels.listed.keys
        hits = np.searchsorted(keys, mine, "right") - np.searchsorted(keys, mine)
        return hits / each, count_intervals(hits, (lost * trials)[home].round(), trials[home])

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


def _margin_in_blocks(values: Floats) -> float:
    """Condition i of level 0 sets out from block i mod 32, so blocks show the runs' own error."""
    return max(margin(values), margin(values.reshape(-1, BLOCKS).mean(axis=0)))
