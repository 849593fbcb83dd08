"""The law of the shares counted from m steps, and the least m that gives a precision.

The time in each basin is taken to be a Poisson number of exponential stays. The times are joined by
a normal copula and divided by their sum, with parameters that make the asymptotic covariance the
exact one. For long series this is the central limit theorem. It also holds the skew of a basin that
is entered only a few times, and the empty count of one that is not entered at all.

Probabilities come from a fixed set of draws, so a length is the same at every call. For k basins,
time is k³ once, and then draws × k for each of about 15 lengths.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Indices

# The draws, within these bounds, take this many numbers. They show risks of 1.6% to 0.1%.
_LEAST_DRAWS, _MOST_DRAWS, _ENTRIES = 1 << 11, 1 << 15, 1 << 19
# A smaller risk than this many draws can show is reached by stretching the draws.
_LEAST_FAILURES = 32
# A length is raised by this share for the error of the draws. It is raised by the precision as
# well, since this law is rough for the short series that a coarse one takes.
_MARGIN = 0.05
# From this many stays on, the square root of their total time is as good as normal. A convention.
_MANY_STAYS = 20
# Quantiles are interpolated between normal scores this far apart. A round number.
_GRID_STEP = 0.05
# This many halvings of a factor 2 leave 0.5%, a tenth of the margin.
_BISECTIONS = 7
# A length that floating-point numbers can still double.
_LONGEST = 1e300

# Maps the relative errors of the shares, shape (basins, draws), to errors of shape (..., draws).
Statistic = Callable[[Floats], Floats]


class Moments(NamedTuple):
    """The second moments of some non-negative functions of the state, for each pair f and g.

    `lagged` is π f N g + π g N f - π f g, where N counts the visits before a return. `plain` is
    π f g, and `error` is the relative error of both.
    """

    lagged: Floats
    plain: Floats
    error: float

    def variances(self, combinations: Floats) -> tuple[Floats, Floats]:
        """The asymptotic variance of each row's combination, of mean 0, and its absolute error."""
        variances = ((combinations @ self.lagged) * combinations).sum(axis=1)
        sizes = np.abs(combinations)
        errors = self.error * ((sizes @ (self.lagged + 2 * self.plain)) * sizes).sum(axis=1)
        # Only an exactly alternating count has a variance of 0, and rounding may then go below.
        independent = ((combinations @ self.plain) * combinations).sum(axis=1)
        alternating = (variances <= errors) & (errors <= 1e-6 * independent)
        return np.where(alternating, 0, variances), np.where(alternating, 0, errors)


class CountedShares:
    """The counted shares of basins, or of groups of them, whose true shares are `nu` > 0.

    It keeps each time's relative variance, and a square root of the copula's correlation matrix.
    """

    def __init__(self, nu: Floats, moments: Moments) -> None:
        self._nu = nu
        # A common factor on all times is free. It is pinned to the basins that are entered most
        # often, so that a rare and long stay in one basin does not seem to shake the others.
        weights = nu
        for _ in range(2):
            spread = np.diag(self._relative(moments, weights)).clip(1e-300)
            weights = spread.min() / spread
        covariance = self._relative(moments, weights)
        self._spread = np.diag(covariance).clip(1e-300)
        scales = np.sqrt(self._spread)
        values, vectors = np.linalg.eigh((covariance / scales / scales[:, None]).clip(-1, 1))
        self._factor = vectors * np.sqrt(values.clip(0))

    def length_for_entropy(self, surprise: Floats, precision: float, risk: float) -> int:
        """The length from which on the counted entropy errs by more with at most this `risk`.

        `surprise` is -ln ν - h(ν) for each basin. The search starts from a length that is sure to
        be enough, and the draws are stratified along the entropy's first-order change.
        """
        nu, slope = self._nu, self._nu * surprise

        def error(relative: Floats) -> Floats:
            # h(counted) - h(ν) is the mean surprise less the Kullback-Leibler divergence.
            exact = (1 + relative) * np.log1p(relative.clip(-1 + 1e-16)) - relative
            return slope @ relative - nu @ np.where(abs(relative) < 1e-5, relative**2 / 2, exact)

        # Chebyshev's and Markov's inequalities, each with half of the precision and of the risk.
        direction = (slope * np.sqrt(self._spread)) @ self._factor
        first, second = float(direction @ direction), float(nu @ self._spread)
        enough = max(8 * first / precision, 4 * second) / precision / risk
        return _least_length(self._test(error, direction, precision, risk), enough, precision)

    def length_for_shares(self, rows: Indices, precision: float, risk: float, normal: int) -> int:
        """Like `length_for_entropy`, for each of some shares; `normal` if that is near it.

        `normal` is the length by the central limit theorem. It is kept where the draws agree with
        it, so that the usual case has the textbook's answer.
        """
        nu = self._nu
        loadings = np.sqrt(self._spread)[:, None] * self._factor
        directions = nu[rows, None] * (loadings[rows] - nu @ loadings)
        widest = directions[np.linalg.norm(directions, axis=1).argmax()]
        fails = self._test(lambda d: nu[rows, None] * d[rows], widest, precision, risk)
        least = _least_length(fails, float(widest @ widest) / precision**2 / risk, precision)
        return normal if normal / 2 <= least <= (1 + 3 * _MARGIN) * normal else least

    def _relative(self, moments: Moments, weights: Floats) -> Floats:
        """The asymptotic covariance of the shares' relative errors, less their weighted mean."""
        weights = weights / weights.sum()
        combinations = -np.tile(weights, (len(weights), 1))
        np.fill_diagonal(combinations, 0)
        np.fill_diagonal(combinations, -combinations.sum(axis=1))
        return combinations @ (moments.lagged / self._nu / self._nu[:, None]) @ combinations.T

    def _test(
        self, statistic: Statistic, direction: Floats, precision: float, risk: float
    ) -> Callable[[float], bool]:
        """A function that tells whether a length is too short.

        A length fails if `statistic` exceeds `precision` in more than the share `risk` of the
        draws. Every length sees the same normal scores, so the answers do not jitter.
        """
        count = min(max(_ENTRIES // len(self._nu), _LEAST_DRAWS), _MOST_DRAWS)
        shown = max(risk, _LEAST_FAILURES / count)
        scores = self._scores(count, direction) * (normal_score(risk) / normal_score(shown))
        low = math.floor(scores.min() / _GRID_STEP)
        grid = _GRID_STEP * np.arange(low, scores.max() / _GRID_STEP + 2)
        cells, within = np.divmod(scores / _GRID_STEP - low, 1)
        cells = cells.astype(np.int64) + len(grid) * np.arange(len(scores))[:, None]

        def fails(steps: float) -> bool:
            table = _root_quantiles(self._spread / steps, grid).ravel()
            roots = table[cells] * (1 - within) + table[cells + 1] * within
            # Changes from 1 are kept apart from it, so that small ones keep their digits.
            gains = roots * (2 + roots)
            relative = (gains - self._nu @ gains) / (self._nu @ (1 + gains)).clip(1e-9)
            return bool((abs(statistic(relative)) > precision).mean(axis=-1).max() > shown)

        return fails

    def _scores(self, count: int, direction: Floats) -> Floats:
        """Normal scores with the copula's correlations, evenly stratified along `direction`."""
        from scipy.special import ndtri

        draws = np.random.default_rng(0).standard_normal((len(direction), count))
        if not direction.any():
            direction = np.arange(len(direction)) == len(direction) - 1
        unit = direction / abs(direction).max()
        unit /= np.linalg.norm(unit)
        draws += np.outer(unit, ndtri((np.arange(count) + 0.5) / count) - unit @ draws)
        return self._factor @ draws


def normal_score(risk: float) -> float:
    """The z beyond which, on either side, a standard normal variable lies with this probability."""
    return -NormalDist().inv_cdf(risk / 2)


def _root_quantiles(variances: Floats, scores: Floats) -> Floats:
    """√t - 1 at normal scores, for total times t of mean 1, shape (variances, scores).

    A Poisson number of exponential stays, n on average, has a total with the variance 2 / n. For
    many stays its square root is nearly normal. For few, the exact law is inverted on a grid.
    """
    from scipy.special import chndtr, ndtri

    roots = (np.sqrt(variances)[:, None] * scores / 2 - variances[:, None] / 8).clip(-1)
    for row in np.flatnonzero(variances > 2 / _MANY_STAYS):
        stays = 2 / variances[row]
        tried = np.linspace(0, math.sqrt(stays) + 1 + scores[-1], 64)
        # The chance that the stays outlast a time is a noncentral χ² probability.
        beyond = chndtr(2 * stays, 2, 2 * tried**2).clip(1e-300)
        roots[row] = np.interp(scores, -ndtri(beyond), tried) / math.sqrt(stays) - 1
    return roots


def _least_length(fails: Callable[[float], bool], enough: float, precision: float) -> int:
    """The length above the longest that fails, which is sought downwards from `enough`.

    A short series can pass by missing a rare basin that a longer one meets.
    """
    high = min(max(enough, 2.0), _LONGEST)
    while high < _LONGEST and fails(high):
        high *= 2
    while not fails(low := high / 2):
        if low <= 1:
            return 1
        high = low
    for _ in range(_BISECTIONS):
        middle = low * math.sqrt(high / low)
        low, high = (middle, high) if fails(middle) else (low, middle)
    return math.ceil(high * (1 + _MARGIN + min(precision, 1)))
