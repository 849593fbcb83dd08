"""ν and its entropy from a series of basin labels, with intervals that allow for autocorrelation.

The series is cut into batches several correlation times long, which are close to independent.
Each share gets Wilson's interval at the effective sample size that the batches show. The entropy
gets a Bayesian bootstrap over the batches. Its replicates are skewed one way by rare basins and
the other way near equal shares, so the longer tail sets both ends. Counting is biased downwards,
so the upper end also takes the bootstrap's bias, and the entropy of the unseen basins that those
entered only once point to (Good, 1953).

For N labels of k basins, the time is O(N log N + k) and the memory O(N + k).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from markovbn._runtime.checks import check_number
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.errors import InputError
from markovbn.stats.measures import entropy

# Below this many switches, or effectively independent steps, the intervals cannot be trusted.
# A convention.
ENOUGH_SWITCHES = 20

# The fewest and the most batches, and their length. Round numbers: batches of five correlation
# times share a tenth of their variance with their neighbours, which the intervals allow for.
_BATCHES, _BATCH_IN_CORRELATION_TIMES = (4, 64), 5
# The replicates of the bootstrap, which leaves 25 in each tail of a 95% interval.
_REPLICATES = 1000
# The correlation time is sought in so many of the largest basins, and in a series averaged down to
# so many points. Round numbers that bound the time.
_WATCHED_BASINS, _CURVE_POINTS = 8, 8192


@dataclass(frozen=True, eq=False)
class Occupancy:
    """The time that a series spent in each basin.

    Attributes
    ----------
    shares : ndarray, shape (k,)
    intervals : ndarray, shape (k, 2)
        The lower and upper end for each share.
    entropy : float
        -Σ ν ln ν of the shares, with no correction for bias.
    entropy_interval : (float, float)
    level : float
    switches : int
        Changes of basin within a series.
    effective_size : float
        The number of labelled steps, divided by the longest integrated correlation time.
    entered_once : int
        The basins that had a single visit.
    """

    shares: Floats
    intervals: Floats
    entropy: float
    entropy_interval: tuple[float, float]
    level: float
    switches: int
    effective_size: float
    entered_once: int

    @property
    def mixed(self) -> bool:
        """Whether the series moved between basins often enough to support the intervals."""
        return min(self.switches, self.effective_size) >= ENOUGH_SWITCHES


def occupancy(
    labels: ArrayLike,
    n_basins: int,
    lengths: ArrayLike | None = None,
    level: float = 0.95,
    most: float = math.inf,
) -> Occupancy:
    """Count `labels`, which run from 0 to ``n_basins - 1``; a negative one is a gap.

    `lengths` cuts them into separate series. `most` is the largest entropy that is possible, such
    as n ln 2 for n nodes; the interval stops there. The result is the same at every call.
    """
    from scipy.special import ndtri, stdtrit
    from statsmodels.stats.proportion import proportion_confint

    level = check_number("level", level, 0.5, 0.999)
    labels = np.asarray(labels)
    known = labels >= 0
    path = labels[known].astype(np.int64)
    if not len(path):
        raise InputError("no step of the series has a basin")
    changes = path[1:] != path[:-1]
    if lengths is not None:
        sizes = np.asarray(lengths)
        changes &= np.diff(np.repeat(np.arange(len(sizes)), sizes)[known]) == 0
    shares = np.bincount(path, minlength=n_basins) / len(path)
    seen = np.flatnonzero(shares)

    time = _longest_correlation_time(path, shares)
    count = int(np.clip(len(path) / (_BATCH_IN_CORRELATION_TIMES * time), *_BATCHES))
    count = min(count, len(path))
    parts = np.array_split(path, count)
    batches = np.array([np.bincount(part, minlength=n_basins)[seen] / len(part) for part in parts])
    # Few batches call for Student's quantile, and neighbours still share some of their variance.
    tail, freedom = (1 - level) / 2, max(count - 1, 1)
    shared = min(0.5, time * count / (2 * len(path)))
    widening = stdtrit(freedom, tail) / ndtri(tail) / np.sqrt(1 - shared)

    variance = batches.var(axis=0) / freedom
    size = np.full(n_basins, len(path) / time)
    varies = seen[variance > 0]
    size[varies] = (shares * (1 - shares))[varies] / variance[variance > 0]
    size = np.minimum(size, len(path)) / widening**2
    ends = proportion_confint(shares * size, size, alpha=1 - level, method="wilson")

    h = entropy(shares)
    down, up = widening * np.sqrt((count + 1) / freedom) * _bootstrap_reach(batches, h, tail)
    visits = np.bincount(path[np.append(True, path[1:] != path[:-1])])
    once = int((visits == 1).sum())
    # That share of the time goes to basins whose surprise exceeds that of one visit.
    up += max(once - 1, 0) / visits.sum() * max(0.0, np.log(visits.sum()) + 1 - h)
    return Occupancy(
        shares=shares,
        intervals=np.column_stack([np.minimum(ends[0], shares), np.maximum(ends[1], shares)]),
        entropy=h,
        entropy_interval=(max(0.0, float(h - down)), max(h, min(float(h + up), most))),
        level=level,
        switches=int(changes.sum()),
        effective_size=len(path) / time,
        entered_once=once,
    )


def _bootstrap_reach(batches: Floats, h: float, tail: float) -> Floats:
    """How far the interval reaches below `h`, and how far above."""
    if batches.shape[1] == 1:
        return np.zeros(2)
    mixtures = np.random.default_rng(0).dirichlet(np.ones(len(batches)), _REPLICATES)
    replicates = np.array([entropy(mixture @ batches) for mixture in mixtures])
    spread = np.abs(np.quantile(replicates, [tail, 1 - tail]) - replicates.mean()).max()
    return np.array([spread, spread + max(0.0, h - replicates.mean())])


def _longest_correlation_time(path: Indices, shares: Floats) -> float:
    """The slowest among the largest basins' indicators and the surprise -ln ν, in steps."""
    largest = np.argsort(-shares)[: min(_WATCHED_BASINS, np.count_nonzero(shares))]
    times = [_correlation_time(path == basin) for basin in largest]
    return max(1.0, _correlation_time(np.log(shares[path])), *times)


def _correlation_time(values: Mask | Floats) -> float:
    """1 + 2 Σ ρ(t), summed while pairs of lags stay positive (Geyer's initial sequence)."""
    from statsmodels.tsa.stattools import acovf

    block = -(-len(values) // _CURVE_POINTS)
    means = values[: len(values) // block * block].reshape(-1, block).mean(axis=1)
    if np.ptp(means) < 1e-12:
        return 1.0
    covariances = acovf(means, fft=True)
    pairs = covariances[: len(means) // 2 * 2].reshape(-1, 2).sum(axis=1)
    kept = np.minimum.accumulate(pairs).clip(0)
    return float(block * (2 * kept.sum() - covariances[0]) / np.var(values))
