"""What independent replicates show: 95% intervals, and whether runs have forgotten their starts.

Successive states of one run are correlated, in ways that are not known beforehand. Separate runs
are not, so everything here compares replicates with each other and assumes little of what happens
within one. Time and memory are linear in the numbers given.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Indices, Mask, Rows

# The probability that a 95% interval leaves out at each end.
TAIL = 0.025
# If something never happens in N trials, then with 95% confidence its probability is below 3/N.
RULE_OF_THREE = 3
# A relative error well above what sums of some thousand floats can gather.
_ROUNDING = 1e-12
# The limits of the test of mixing, in standard errors. Chance exceeds each less than once in 30,000
# features, so hundreds can be tested. With few runs, the first is capped so that it can be reached.
_CORRELATION, _DRIFT, _MOST_CORRELATION = 4.0, 4.5, 0.6
# This many pairs that stay apart throughout are added to the scale of a correlation, so that brief
# visits to a rare state count for nothing. A round number.
_FLOOR = 2.0
# Once runs have mixed, it takes this many more standard errors to take that back, since the test is
# repeated as they grow. A round number.
_DOUBT = 1.5

Interval = tuple[float, float]


class Measured(NamedTuple):
    """A number with the ends of its interval."""

    value: float
    low: float
    high: float

    @classmethod
    def around(cls, value: float, half: float) -> Measured:
        """A number whose interval reaches equally far both ways."""
        return cls(value, value - half, value + half)

    @property
    def interval(self) -> Interval:
        """The two ends."""
        return self.low, self.high

    @property
    def half_width(self) -> float:
        """Half the distance between the ends."""
        return (self.high - self.low) / 2

    @property
    def reach(self) -> float:
        """The distance from the value to the farther end; NaN if there is no value."""
        return max(self.value - self.low, self.high - self.value)

    def within(self, least: float, most: float) -> Measured:
        """The same, where the truth is known to lie from `least` to `most`."""
        return Measured(*np.clip(self, least, most).tolist())

    def above(self, known: float) -> Measured:
        """The sum with a positive number that is `known`. Its interval allows for rounding."""
        value, low, high = (known + each for each in self)
        return Measured(value, low * (1 - _ROUNDING), high * (1 + _ROUNDING))

    def widened(self, down: float, up: float) -> Measured:
        """The same, with an allowance at each end."""
        return Measured(self.value, self.low - down, self.high + up)

    def allowing_for_unknown(self, share: float, max_entropy: float) -> Measured:
        """An entropy in which a `share` of unknown outcomes was counted as one outcome."""
        down, up = (float(unsure_entropy(min(1.0, share), most)) for most in (0, max_entropy))
        return self.widened(down, up).within(0, max_entropy)


def student(freedom: Any) -> Any:
    """The standard errors in half an interval, at these degrees of freedom."""
    from scipy.special import stdtrit

    return stdtrit(freedom, 1 - TAIL)


def margin(replicates: Floats) -> float:
    """Half the interval of the mean of independent `replicates`."""
    count = len(replicates)
    return float(student(count - 1) * replicates.std(ddof=1) / math.sqrt(count))


def allowing_for_rare(half: Any, step: Any, count: int) -> Any:
    """Half the interval of a mean of `count` draws, if rare ones may lie a `step` from the rest.

    `half` is what the spread of the draws gives, and misses a kind of draw that never came up. As
    in Wilson's interval, the result runs from 3 `step` / `count` without any spread to `half` plus
    half of that.
    """
    shift = RULE_OF_THREE * step / count / 2
    return shift + (half**2 + shift**2) ** 0.5


def clopper_pearson(hits: Any, trials: Any) -> Floats:
    """Clopper and Pearson's interval of each probability, shape (k, 2).

    It holds all the probabilities under which the count lies in neither tail, and so covers at
    least 95% at any number of trials. The counts need not be whole.
    """
    from scipy.special import betaincinv

    hits, misses = np.broadcast_arrays(hits, np.maximum(trials - hits, 0))
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1e-9), misses + 1, TAIL), 0)
    high = np.where(misses > 0, betaincinv(hits + 1, np.maximum(misses, 1e-9), 1 - TAIL), 1)
    return np.column_stack([low, high])


def count_intervals(hits: Indices, undecided: Indices, trials: Indices) -> Floats:
    """`clopper_pearson`, where so many `undecided` trials may yet be hits, or may not.

    Many attractors have the same counts, so each distinct case is solved once.
    """
    cases, inverse = np.unique([hits, hits + undecided, trials], axis=1, return_inverse=True)
    ends = [clopper_pearson(cases[end], cases[2])[inverse.ravel(), end] for end in (0, 1)]
    return np.column_stack(ends)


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


def unsure_entropy(share: Any, max_entropy: float) -> Any:
    """The most entropy that a `share` of unknown outcomes can add.

    A mixture of two distributions has at most their mean entropy plus that of the choice between
    them. The unknown one has at most `max_entropy`.
    """
    from scipy.special import entr

    mixing = np.minimum(share, 0.5)
    return share * max_entropy + entr(mixing) + entr(1 - mixing)


def share_on(states: Rows) -> Floats:
    """Each bit's mean in each run, for up to 255 states a run, of shape (runs, states, bytes)."""
    return np.unpackbits(states, axis=2).sum(axis=1, dtype=np.uint8) / np.float32(states.shape[1])


def unmixed_nodes(states: Rows) -> Mask:
    """The `unmixed_features` among the bits of evenly spread `states`, shape (runs, states, bytes).

    The second quarter of each run is compared with its last.
    """
    _, early, _, late = np.split(states, 4, axis=1)
    return unmixed_features(share_on(early), share_on(late))


def unmixed_features(early: Floats, late: Floats, had_mixed: bool = False) -> Mask:
    """Which features still show where the runs began.

    `early` and `late`, shape (runs, features), are the means of features that lie from 0 to 1, over
    two windows with a gap between them. Runs that have mixed show no correlation between the two,
    and no drift. Averaging over a window removes what changes quickly, so a slow mode shows even
    where it holds little of the variance. Runs 2i and 2i + 1 share all that the chain conserves, so
    only their differences must lose their correlation.
    """
    first, second = early[::2] - early[1::2], late[::2] - late[1::2]
    pairs, doubt = len(first), _DOUBT * had_mixed
    scale = np.sqrt((first**2).sum(axis=0) * (second**2).sum(axis=0)) + min(_FLOOR, pairs / 64)
    correlation = (first * second).sum(axis=0) / scale
    change = late - early
    drift = np.abs(change.sum(axis=0)) / np.sqrt((change**2).sum(axis=0) + 1)
    limit = min((_CORRELATION + doubt) / math.sqrt(pairs), _MOST_CORRELATION)
    return (correlation > limit) | (drift > _DRIFT + doubt)
