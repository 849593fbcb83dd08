"""95% intervals for means and shares, from independent replicates."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from markovbn._runtime.types import Floats

TAIL = 0.025
# If something never happens in N trials, then with 95% confidence its probability is below 3/N.
RULE_OF_THREE = 3

Interval = tuple[float, float]


class Measured(NamedTuple):
    """A number with the ends of its interval."""

    value: float
    low: float
    high: float

    @property
    def interval(self) -> Interval:
        """The two ends."""
        return self.low, self.high

    @property
    def half_width(self) -> float:
        """Half the distance between the ends."""
        return (self.high - self.low) / 2

    def within(self, least: float, most: float) -> Measured:
        """The same, where the truth is known to lie from `least` to `most`."""
        return Measured(*np.clip(self, least, most).tolist())

    def widened(self, down: float, up: float) -> Measured:
        """The same, with an allowance at each end."""
        return Measured(self.value, self.low - down, self.high + up)


def student(freedom: Any) -> Any:
    """The standard errors in half an interval, at these degrees of freedom."""
    from scipy.special import stdtrit

    return stdtrit(freedom, 1 - TAIL)


def margin(replicates: Floats) -> float:
    """Half the interval of the mean of independent `replicates`."""
    count = len(replicates)
    return float(student(count - 1) * replicates.std(ddof=1) / math.sqrt(count))


def allowing_for_rare(half: float, step: float, count: int) -> float:
    """Half the interval of a mean of `count` draws, if rare ones may lie a `step` from the rest.

    `half` is what the spread of the draws gives, and misses a kind of draw that never came up. As
    in Wilson's interval, the result runs from 3 `step` / `count` without any spread to `half` plus
    half of that.
    """
    shift = RULE_OF_THREE * step / count / 2
    return shift + math.hypot(half, shift)


def clopper_pearson(hits: Any, trials: Any) -> Floats:
    """The interval of each probability, shape (k, 2). The counts need not be whole."""
    from scipy.special import betaincinv

    hits, misses = np.broadcast_arrays(hits, np.maximum(trials - hits, 0))
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1e-9), misses + 1, TAIL), 0)
    high = np.where(misses > 0, betaincinv(hits + 1, np.maximum(misses, 1e-9), 1 - TAIL), 1)
    return np.column_stack([low, high])


def share_intervals(replicates: Floats, size: Any) -> Floats:
    """Intervals, shape (k, 2), for k shares of `size` draws that are correlated within replicates.

    As in Korn and Graubard (1998), each is Clopper and Pearson's at the number of independent
    draws that would give the variance seen between the replicates. A rare share shows little of
    its variance, so it is taken to be at least as correlated as all rare shares together, and as
    the median of the others.
    """
    shares = replicates.mean(axis=0).clip(0, 1)
    binomial = shares * (1 - shares) / size
    effects = np.ones(len(shares))
    variances = replicates.var(axis=0, ddof=1) / len(replicates)
    np.divide(variances, binomial, out=effects, where=binomial > 0)
    rare = shares * (1 - shares) * size < 2 * len(replicates) * effects.clip(1)
    pooled = variances[rare].sum() / max(binomial[rare].sum(), 1e-300)
    effects[rare] = effects[rare].clip(max(pooled, 1 if rare.all() else np.median(effects[~rare])))
    effective = size / effects.clip(1) * (student(math.inf) / student(len(replicates) - 1)) ** 2
    return clopper_pearson(shares * effective, effective)


def unsure_entropy(share: Any, room: float) -> Any:
    """The most entropy that a `share` of unknown outcomes can add, if they have `room` nats."""
    from scipy.special import entr

    mixing = np.minimum(share, 0.5)
    return share * room + entr(mixing) + entr(1 - mixing)
