"""Estimates with 95% intervals, from trajectories grouped by their setting of the k inputs.

The entropy is k ln 2 plus the mean entropy within a setting. Within a setting of m trajectories,
Σ (c/m)(ψ(m) - ψ(c)) over the counts c is unbiased but for a remainder, which is never negative and
belongs to attractors too rare to be seen. The estimate adds the remainder that the attractors seen
once and twice suggest, as in Chao, Wang and Jost (2013). The interval assumes no such thing: its
lower end adds nothing, and its upper end spreads the unseen weight over as many attractors as can
exist. Time and memory are linear in the number of trajectories.

The mean transient from samples, and what a sample cannot say of it.

Transient times have no bound, so starts that are too rare to be drawn can move their mean by any
amount. The interval allows for 3 in N starts taking as long as the slowest that is known of, and
a note says so. To know of more, this also tries starts with nearly all inputs or nodes on or off,
and counts the wait for the rarest rule of a random chain.
"""

from __future__ import annotations

import math

import numpy as np

from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.sampling.design import StartDesign
from markovbn.attractors.sampling.settlers import MAX_WINDOW, UNSETTLED, Settler
from markovbn.chain.base import Scheme
from markovbn.chain.walking.walker import sweep_of
from markovbn.stats.intervals import (
    RULE_OF_THREE,
    Interval,
    allowing_for_rare,
    clopper_pearson,
    student,
    unsure_entropy,
)
from markovbn.stats.measures import entropy_terms, likely_remainder

_ROUNDING = 1e-12


class Tally:
    """Counts of trajectories: trajectory i is in group ``groups[i]`` and ends in ``labels[i]``.

    Groups are numbered from 0, none is empty, and a label of -1 is an unsettled trajectory.
    """

    def __init__(self, design: StartDesign, groups: Indices, labels: Indices) -> None:
        self._design, self._groups = design, groups
        self._drawn = np.bincount(groups)
        self._settled = np.bincount(groups, labels >= 0)
        self._counts = np.bincount(labels[labels >= 0])
        self._home = np.zeros(len(self._counts), np.int64)
        self._home[labels[labels >= 0]] = groups[labels >= 0]
        self._share = math.ldexp(1.0, -len(design.inputs))
        self._covered = len(self._drawn) * self._share

    @property
    def unsettled(self) -> float:
        """The share of trajectories without an attractor."""
        return float(1 - self._settled.sum() / self._drawn.sum())

    @property
    def unseen_within(self) -> float:
        """Good and Turing's estimate of the weight that went unseen within a drawn setting."""
        shares = self._by_group(self._counts == 1) / self._drawn
        return float(shares.mean()) if self._design.room else 0.0

    @property
    def unseen(self) -> float:
        """The weight of the attractors not seen, in the drawn settings and in the others."""
        return 1 - self._covered + self._covered * self.unseen_within

    def weights(self) -> tuple[Floats, Floats]:
        """Each attractor's weight and Clopper-Pearson interval; unsettled runs may yet join it."""
        drawn = self._drawn[self._home]
        most = self._counts + drawn - self._settled[self._home]
        # Many attractors have the same counts.
        cases, inverse = np.unique([self._counts, most, drawn], axis=1, return_inverse=True)
        low, high = (clopper_pearson(cases[end], cases[2])[inverse.ravel(), end] for end in (0, 1))
        return self._share * self._counts / drawn, self._share * np.column_stack([low, high])

    def entropy(self) -> tuple[float, Interval]:
        """The entropy in nats, which is NaN if nothing settled, and its interval."""
        from scipy.special import entr

        known, room = len(self._design.inputs) * math.log(2), self._design.room
        counts, sizes = self._counts, self._settled.clip(1)
        shares = counts / sizes[self._home]
        seen = self._by_group(entropy_terms(counts, sizes[self._home]))
        once, twice = int((counts == 1).sum()), int((counts == 2).sum())
        rare = likely_remainder(once, twice)
        guess = np.minimum(seen + rare * self._by_group(counts == 1) / sizes, room)

        spread = self._by_group(shares * np.log(shares) ** 2) - self._by_group(entr(shares)) ** 2
        kinds = self._by_group(counts > 0)
        variances = spread.clip(0) / sizes + (kinds - 1).clip(0) / (2 * sizes**2)
        # The share that does not settle is an estimate too, so it is taken at its upper end.
        lost = clopper_pearson(self._drawn - self._settled, self._drawn)[:, 1]
        lost[self._settled == self._drawn] = 0
        # What each group has at least and at most, wherever its unsettled trajectories end.
        least = (1 - lost) * seen
        most = np.minimum(least + unsure_entropy(lost, room), room)
        total = self._drawn.sum()
        unseen = min(1.0, (once + 2 * math.sqrt(once) + RULE_OF_THREE) / total)
        remainder = unseen * (1 + max(0.0, room - math.log(unseen * self._drawn.mean())))
        low = least.mean() - self._margin(least, variances, math.log(2))
        high = most.mean() + self._margin(most, variances, math.log(2)) + remainder
        if self._settled.any():
            estimate = float(guess[self._settled > 0].mean())
            low, high = min(low, estimate), max(high, estimate)
        else:
            estimate = math.nan if room else 0.0
        ends = known + max(0.0, float(low)), known + min(room, float(high))
        return known + estimate, (ends[0] * (1 - _ROUNDING), ends[1] * (1 + _ROUNDING))

    def mean(self, values: Floats) -> tuple[float, Interval]:
        """The mean of a count that each trajectory has, and its interval."""
        means = np.bincount(self._groups, values) / self._drawn
        squares = np.bincount(self._groups, (values - means[self._groups]) ** 2)
        margin = self._margin(means, squares / (self._drawn * (self._drawn - 1).clip(1)), 1.0)
        mean = float(means.mean())
        return mean, (max(0.0, mean - margin), mean + margin)

    def activity(self, on: Floats, unknown: Floats, margins: Floats) -> tuple[Floats, Floats]:
        """Each node's activity and interval, from its shares `on` and `unknown` in each group.

        The low end takes all that is unknown as off, and the high end as on. Each has a sampling
        error of its own, to which `margins` adds that of simulated attractors.
        """
        ends = []
        for sign, shares in ((-1, on), (1, (on + unknown).clip(max=1))):
            variances = shares * (1 - shares) / (self._drawn - 1).clip(1)[:, None]
            half = [self._margin(*node, 1.0) for node in zip(shares.T, variances.T, strict=True)]
            rare = RULE_OF_THREE / self._drawn.sum()
            ends.append(shares.mean(axis=0) + sign * (np.hypot(half, margins) + rare))
        known = 1 - unknown.mean(axis=0)
        values = np.divide(on.mean(axis=0), known, np.full(len(known), np.nan), where=known > 0)
        intervals = np.column_stack(ends).clip(0, 1)
        for node, share in self._design.steady.items():
            values[node] = intervals[node] = share
        return values.clip(0, 1), intervals

    def _by_group(self, values: np.ndarray) -> Floats:
        return np.bincount(self._home, values, len(self._drawn)).astype(np.float64)

    def _margin(self, values: Floats, variances: Floats, step: float) -> float:
        """Half the interval of a mean over groups, whose own errors have these `variances`.

        Settings that are too rare to be drawn may differ by the range seen, or by a `step`.
        """
        count, undrawn = len(values), 1 - self._covered
        variance = self._covered * variances.mean() / count
        if not undrawn:
            freedom = max(1, len(self._groups) - count)
            return float(student(freedom) * math.sqrt(variance))
        variance += undrawn * values.var(ddof=1) / count
        half = float(student(count - 1) * math.sqrt(variance))
        return allowing_for_rare(half, undrawn * max(step, float(np.ptp(values))), count)


_PROBES = 256


def mean_transient(
    scheme: Scheme,
    design: StartDesign,
    settler: Settler,
    tally: Tally,
    steps: Floats,
    rng: np.random.Generator,
    until: float,
) -> tuple[float, Interval, str]:
    """The mean of the trajectories' `steps`, its interval, and the note that goes with it."""
    slowest = max(1.0, float(steps.max()))
    if scheme.deterministic:
        slowest = max(slowest, _probe(design, settler, rng, until))
    else:
        slowest = max(slowest, sweep_of(scheme))
    mean, (low, high) = tally.mean(steps)
    rare = RULE_OF_THREE / len(steps)
    note = (
        f"A sample can miss rare, very slow starts. The mean transient's interval allows for 1 in "
        f"{1 / rare:,.0f} taking up to {slowest:,.0f} steps; if some take longer, the mean may be "
        "higher."
    )
    return mean, (max(0.0, low - rare * max(1.0, mean)), high + rare * slowest), note


def _probe(design: StartDesign, settler: Settler, rng: np.random.Generator, until: float) -> float:
    """The longest transient of starts with any shares of the inputs and of the other nodes on."""
    shares, is_input = rng.beta(0.3, 0.3, (_PROBES, 2)), np.isin(range(design.n), design.inputs)
    on = rng.random((_PROBES, design.n)) < shares[:, is_input.astype(int)]
    kept = design.mask([*design.given, *(node for nodes, _ in design.unsure for node in nodes)])
    starts = np.packbits(on, axis=1) & ~kept | design.starts(_PROBES, rng) & kept
    ends = settler.settle(starts, until)
    return float(np.where(ends.lengths == UNSETTLED, MAX_WINDOW, ends.steps).max())
