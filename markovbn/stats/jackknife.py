"""Entropy and distances from a few independent blocks of draws, correlated in any way within each.

A distribution comes as its estimates without each block in turn. For B blocks and k outcomes, time
and memory are O(B k).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.stats.intervals import Measured, margin, student
from markovbn.stats.measures import distance_between, soft_sign

# A difference of so many standard errors leaves no doubt of its sign.
_SURE = 4


class Jackknife(NamedTuple):
    """An estimate from all blocks, shape (k,), and one `without` each block, shape (B, k)."""

    whole: Floats
    without: Floats

    @property
    def replicates(self) -> Floats:
        """The pseudo-values, which behave like an estimate from each block alone."""
        return self.whole + (len(self.without) - 1) * (self.whole - self.without)

    def minus(self, other: Jackknife) -> Jackknife:
        """The difference of two distributions."""
        return Jackknife(self.whole - other.whole, self.without - other.without)


def entropy(shares: Jackknife) -> Measured:
    """The entropy without its bias of order 1/N. Outcomes too rare to be seen are not in it."""
    from scipy.special import entr

    values = Jackknife(entr(shares.whole).sum(), entr(shares.without).sum(axis=1)).replicates
    mean, half = float(values.mean()), margin(values)
    curved = _quadratic_margin(shares.replicates / np.sqrt(2 * shares.whole.clip(1e-300)))
    return Measured(mean, mean - half - curved, mean + half)


def total_variation(difference: Jackknife) -> Measured:
    """½ Σ |difference|, bracketed by signs from all blocks and by signs from the other blocks.

    The first errs upwards. The second errs downwards, since no signs do better than the true ones.
    """
    replicates = difference.replicates
    upper = replicates @ np.sign(difference.whole) / 2
    count, squares = len(replicates), (replicates - difference.whole) ** 2
    errors = np.sqrt((squares.sum(axis=0) - squares * count / (count - 1)).clip(1e-300)) / (
        count - 1
    )
    lower = (replicates * soft_sign(difference.without, errors)).sum(axis=1) / 2
    high, low = float(np.abs(difference.whole).sum() / 2), float(lower.mean())
    # Where signs are in doubt, each block also sways the others', which doubles the variance.
    doubtful = difference.whole**2 * len(replicates) < _SURE**2 * replicates.var(axis=0)
    down = math.hypot(
        margin(lower), margin(replicates @ (doubtful * np.sign(difference.whole)) / 2)
    )
    return distance_between(Measured(low, low - down, 1), Measured(high, 0, high + margin(upper)))


def squared_distance(difference: Jackknife) -> Measured:
    """Σ difference², without bias: only products of different blocks are used."""
    replicates = difference.replicates
    count, products = len(replicates), replicates @ replicates.T
    with_others = (products.sum(axis=1) - np.diag(products)) / (count - 1)
    mean, half = float(with_others.mean()), 2 * margin(with_others) * (count - 1) / (count - 2)
    return Measured(mean, mean - half, max(0.0, mean) + half + _quadratic_margin(replicates))


def _quadratic_margin(replicates: Floats) -> float:
    """The squared margin of the mean, in the direction in which the replicates vary most.

    Near its extreme, a measure's error is quadratic, and its own spread shows little of that.
    """
    count, centred = len(replicates), replicates - replicates.mean(axis=0)
    widest = np.linalg.eigvalsh(centred @ centred.T)[-1] / (count * (count - 1))
    return float(student(count - 1) ** 2 * widest)
