"""Entropy and distances between distributions over basins: exactly, and from samples.

Nothing that is counted from a sample can be free of bias here. So each quantity is bracketed by two
estimates whose biases have known signs. There are two kinds of sample:

- Independent draws, in many groups at once (`Counts`). For N draws in all, the time is O(N log N)
  and the memory O(N).
- A few independent blocks of draws, correlated in any way within each (`Jackknife`). For B blocks
  and k outcomes, time and memory are O(B k).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Indices
from markovbn.stats.intervals import Measured, margin, student

# Up to this many shares, a plain loop is quicker than NumPy's calls.
_FEW = 32
# A difference of so many standard errors leaves no doubt of its sign: chance gives 1 in 16,000.
_SURE = 4


def entropy(shares: Floats) -> float:
    """h = -Σ p ln p in nats, with 0 ln 0 = 0."""
    if len(shares) <= _FEW:
        terms = [share * math.log(share) for share in shares.tolist() if share > 0]
        return 0.0 if len(terms) <= 1 else -math.fsum(terms)
    positive = shares[shares > 0]
    return 0.0 if len(positive) == 1 else float(-(positive * np.log(positive)).sum())


def sigma(weights: Floats, nu: Floats) -> float:
    """The paper's σ: the Euclidean distance, divided by the number of attractors."""
    return float(np.linalg.norm(weights - nu) / len(weights))


def total_variation(first: Floats, second: Floats) -> float:
    """Half the L1 distance."""
    return float(np.abs(first - second).sum() / 2)


class Counts(NamedTuple):
    """For each outcome that occurs: its group, its key, and its count in each of two samples."""

    group: Indices
    key: Indices
    first: Indices
    second: Indices

    @classmethod
    def of(cls, first: Indices, second: Indices) -> Counts:
        """Count two tables of even 64-bit keys, each with one row a group."""
        keys = np.sort(np.hstack([first, second | np.uint64(1)]), axis=1)
        is_second = keys & np.uint64(1)
        keys ^= is_second
        new = np.ones(keys.shape, bool)
        new[:, 1:] = keys[:, 1:] != keys[:, :-1]
        starts = np.flatnonzero(new)
        seconds = np.add.reduceat(is_second.ravel(), starts).astype(np.int64)
        firsts = np.diff(starts, append=keys.size) - seconds
        return cls(starts // keys.shape[1], keys.ravel()[starts], firsts, seconds)

    def total(self, values: Any) -> Floats:
        """The sum in each group of a value for each outcome."""
        return np.bincount(self.group, values).astype(np.float64)


def entropy_terms(counts: Indices, draws: Any) -> Floats:
    """(c/m)(ψ(m) - ψ(c)) for each count c of m draws. Their sum errs only downwards.

    It lacks just Σ p Σ_{j ≥ m} (1 - p)^j / j, which belongs to outcomes too rare to be seen.
    """
    from scipy.special import digamma

    return counts / draws * (digamma(draws) - digamma(np.maximum(counts, 1)))


def likely_remainder(once: Any, twice: Any) -> Any:
    """What `entropy_terms` lacks, for each unit of weight seen once (Chao, Wang and Jost, 2013).

    `once` and `twice` are the numbers of outcomes that were seen so often, in one or many samples.
    """
    from scipy.special import hyperu

    ratios, inverse = np.unique(2 * (twice + 1) / np.maximum(once, 1), return_inverse=True)
    return hyperu(1, 1, ratios)[inverse].reshape(np.shape(once)) * (once > 0)


def largest_remainder(once: Any, twice: Any, max_entropy: float) -> Any:
    """A generous `likely_remainder`, for the upper end of an interval.

    It is about the logarithm of how much rarer than one draw the unseen outcomes are. This grows
    like once / twice itself, and so soon reaches `max_entropy` if few are seen again. The factor
    covers power laws and products of independent switches, but is no bound.
    """
    return np.minimum(1 + max_entropy, 1 + 0.6 * once / (twice + 1))


class Shares(NamedTuple):
    """Each outcome's share of a sample; and of the rest, without one of its draws or another's."""

    all: Floats
    without_own: Floats
    without_other: Floats
    draws: float

    @classmethod
    def of(cls, counts: Indices, draws: int) -> Shares:
        """The shares of `counts` among `draws`."""
        return cls(counts / draws, (counts - 1) / (draws - 1), counts / (draws - 1), draws)

    @classmethod
    def exact(cls, probabilities: Floats) -> Shares:
        """The shares of an endless sample."""
        return cls(probabilities, probabilities, probabilities, np.inf)


def soft_sign(difference: Floats, error: Floats) -> Floats:
    """The sign, but passing smoothly through 0 within 0.7 standard errors.

    Any weights from -1 to 1 bound a total variation from below. With plain signs the bias would be
    made up by rare, large terms, which a few groups can miss altogether.
    """
    return (difference / (0.7 * error)).clip(-1, 1)


def overlap_terms(p: Shares, r: Shares, ratio: Any) -> tuple[Floats, Floats]:
    """Terms of two estimates of Σ min(p, ratio × r), which is 1 minus the total variation.

    The first, of the shares themselves, errs downwards, as the minimum is concave. The second errs
    upwards: for any set S the sum is at most p(not S) + ratio × r(S), so S is chosen without one
    draw of each sample and measured on those two, and the mean is taken over all such pairs.
    """

    def chosen(first: Floats, second: Floats) -> Floats:
        pooled = ((first + ratio * second) / 2).clip(1e-300, 1 - 1e-9)
        error = np.sqrt(pooled * (1 - pooled) * (1 / p.draws + ratio / r.draws))
        return (1 + soft_sign(first - ratio * second, error)) / 2

    both = chosen(p.without_own, r.without_own)
    for_p = r.all * both + (1 - r.all) * chosen(p.without_own, r.without_other)
    for_r = p.all * both + (1 - p.all) * chosen(p.without_other, r.without_own)
    return np.minimum(p.all, ratio * r.all), p.all * (1 - for_p) + ratio * r.all * for_r


def distance_between(lower: Measured, upper: Measured) -> Measured:
    """A distance from estimates that err downwards and upwards.

    Their biases are equal and opposite where the differences are spread evenly about 0, and the
    lower has none where they are all 0.
    """
    value = lower.value + min(max(0.0, upper.value - lower.value) / 2, max(0.0, lower.value))
    return Measured(value, min(lower.low, value), max(upper.high, value))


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

    def entropy(self) -> Measured:
        """The entropy of these shares, without its bias of order 1/N.

        Outcomes too rare to be seen are not in it. Near equal shares the error is quadratic and
        always of one sign, so the lower end has a further margin.
        """
        from scipy.special import entr

        values = Jackknife(entr(self.whole).sum(), entr(self.without).sum(axis=1)).replicates
        curved = _quadratic_margin(self.replicates / np.sqrt(2 * self.whole.clip(1e-300)))
        return Measured.around(float(values.mean()), margin(values)).widened(curved, 0)

    def total_variation(self) -> Measured:
        """½ Σ |d|, where this is the difference d of two distributions.

        With the signs that all blocks give, the sum errs upwards, since |d| is convex. With each
        block's signs taken from the others, it errs downwards, since no signs do better than the
        true ones. The interval spans both.
        """
        replicates, count, signs = self.replicates, len(self.without), np.sign(self.whole)
        squares = (replicates - self.whole) ** 2
        spreads = np.sqrt((squares.sum(axis=0) - squares * count / (count - 1)).clip(1e-300))
        lower = (replicates * soft_sign(self.without, spreads / (count - 1))).sum(axis=1) / 2
        low, high = float(lower.mean()), float(np.abs(self.whole).sum() / 2)
        # Where signs are in doubt, each block also sways the others', which doubles the variance.
        doubtful = self.whole**2 * count < _SURE**2 * replicates.var(axis=0)
        down = math.hypot(margin(lower), margin(replicates @ (doubtful * signs) / 2))
        up = margin(replicates @ signs / 2)
        return distance_between(Measured(low, low - down, 1), Measured(high, 0, high + up))

    def squared_distance(self) -> Measured:
        """Σ d² for a difference d, without bias: only products of different blocks are used."""
        replicates = self.replicates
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
