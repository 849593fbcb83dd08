"""The estimator of Krawitz and Shmulevich: k-means on window profiles.

For u distinct profiles of n nodes and k clusters, an iteration takes time of order u n k. The
memory is that of the profiles.

Window profiles, and the window that suits a series.

k-means and k-medians on weighted points, and the likelihood of a clustering.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from sklearn.cluster import KMeans
from sklearn.utils.validation import check_is_fitted
from statsmodels.tsa.stattools import acovf

from markovbn._runtime.checks import Seed, check_choice, check_count
from markovbn._runtime.parallel import serial_blas
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.chain.base import Update
from markovbn.errors import InputError
from markovbn.stats.measures import entropy
from markovbn.timeseries.base import BasinEstimator
from markovbn.timeseries.data import MISSING, Recording, distinct_rows
from markovbn.timeseries.diagnostics import BY_PERSISTENCE_ALONE
from markovbn.timeseries.labelling import (
    Labelling,
    asynchronous_horizon,
    lagged_counts,
    merge_fleeting,
    number_by_share,
    relabel,
)

_TABLE_CLUSTERS = 8
_FINE_CLUSTERS = (64, 128, 256)
_STEPS_PER_CLUSTER = 20
# A basin must outlast a typical transient, however short the window is.
_SHORTEST_HORIZON = 5


class _Profiles(NamedTuple):
    """The distinct profiles for one τ, their counts, and each step's number among them or -1."""

    tau: int
    points: NDArray[np.float32]
    weights: Indices
    path: Indices


class _Partition(NamedTuple):
    """Cluster centres, the basin of each, and the basin of each step."""

    profiles: _Profiles
    centers: Floats
    basins: Indices
    labels: Indices


class KMeansBasins(BasinEstimator):
    """Estimate ν by clustering the profiles c(t) = Σ x over windows of τ + 1 states.

    Parameters
    ----------
    tau : int, optional
        By default τ + 1 is the lag at which the autocorrelation peaks. The persistence rule also
        tries τ = 2, which keeps the phases of cycles apart, and takes the τ that resolves more.
    criterion : {"persistence", "bic", "aic"} or int
        How the number of basins is chosen. "persistence" makes many clusters and merges them
        until each group has a correlation time above the window. "bic" and "aic" take the k that
        minimises the criterion, which is usually too many. An int is k itself.
    metric : {"euclidean", "l1"}
        "l1" is the paper's distance; its centres are medians.
    max_clusters : int, optional
        The largest k tried. The default is 8 for "bic" and "aic", and 64 to 256, as needed, for
        "persistence".
    update : {"auto", "synchronous", "asynchronous"}
        The scheme behind the data; by default it is told from the data.
    level : float
        The confidence level of the intervals.
    random_state : int or numpy.random.Generator, optional

    Attributes
    ----------
    tau_ : int
    cluster_centers_ : ndarray, shape (clusters, n)
    cluster_basins_ : ndarray of int, shape (clusters,)
        The basin of each cluster. Basins are numbered from the most visited.
    criteria_ : DataFrame
        For each k: the cost, the log-likelihood, its p = k (n + 1) parameters,
        BIC = p ln m - 2 ln L and AIC = 2 p - 2 ln L. L takes the m profiles as independent draws
        from spherical Gaussians of one variance, or for "l1" from Laplace distributions.

    See Also
    --------
    BasinEstimator : The attributes that all estimators have.

    Examples
    --------
    >>> import markovbn as mb
    >>> X = mb.simulate(mb.Network.from_successors([0, 3, 3, 2]), 5000, q=0.02, seed=0)
    >>> KMeansBasins(random_state=0).fit(X).n_basins_
    2
    """

    def __init__(
        self,
        tau: int | None = None,
        *,
        criterion: str | int = "persistence",
        metric: str = "euclidean",
        max_clusters: int | None = None,
        update: Update | Literal["auto"] = "auto",
        level: float = 0.95,
        random_state: Seed = None,
    ) -> None:
        self.tau = tau
        self.criterion = criterion
        self.metric = metric
        self.max_clusters = max_clusters
        self.update = update
        self.level = level
        self.random_state = random_state

    def _learn(self, data: Recording, doubts: list[str]) -> Labelling:
        self._metric = check_choice("metric", self.metric, COSTS)
        most = None
        if self.max_clusters is not None:
            most = check_count("max_clusters", self.max_clusters, least=1)
        if isinstance(self.criterion, str):
            check_choice("criterion", self.criterion, ("persistence", "bic", "aic"))
        else:
            most = check_count("criterion", self.criterion, least=1)
        seed = self._draw_seed()
        taus = [choose_tau(data) if self.tau is None else check_count("tau", self.tau)]
        if self.criterion == "persistence":
            if self.tau is None and taus[0] > SHORTEST_TAU:
                taus.append(SHORTEST_TAU)
            found = max(
                (self._persistent(data, _fitting_profiles(data, tau), most, seed) for tau in taus),
                key=lambda one: entropy(np.bincount(one.labels + 1)[1:] / (one.labels >= 0).sum()),
            )
            self._table = found.profiles, min(most or _TABLE_CLUSTERS, _TABLE_CLUSTERS), seed
            if _crowded(found):
                doubts.append(
                    f"{len(found.centers)} clusters gave {found.basins.max() + 1} basins, so there "
                    "may be more; raise max_clusters, or use RuleBasins"
                )
        else:
            profiles = _fitting_profiles(data, taus[0])
            tried = self._tabulate(profiles, most or _TABLE_CLUSTERS, seed)
            best = tried[-1]
            if isinstance(self.criterion, str):
                best = tried[self.criteria_[self.criterion].argmin()]
                if best is tried[-1] and 1 < len(tried) < len(profiles.points):
                    doubts.append(
                        f"{self.criterion.upper()} was lowest at the largest k tried, "
                        f'{len(tried)}, so it found no optimum; try criterion="persistence"'
                    )
            path = relabel(profiles.path, nearest(profiles.points, best.centers, self._metric)[0])
            found = _partition(profiles, best, np.arange(len(best.centers)), path)
        if self.update_ == "asynchronous":
            doubts.append(BY_PERSISTENCE_ALONE)
        self.tau_ = found.profiles.tau
        self.cluster_centers_, self.cluster_basins_ = found.centers, found.basins
        return Labelling(found.labels, int(found.basins.max()) + 1)

    @cached_property
    def criteria_(self) -> pd.DataFrame:
        """The table of BIC and AIC. The persistence rule does not need it, so it is made late."""
        check_is_fitted(self, "labels_")
        self._tabulate(*self._table)
        return self.criteria_

    def _persistent(
        self, data: Recording, profiles: _Profiles, most: int | None, seed: int
    ) -> _Partition:
        horizon = max(profiles.tau + 1, _SHORTEST_HORIZON)
        if self.update_ == "asynchronous":
            horizon = max(horizon, asynchronous_horizon(data))
        limit = min(len(profiles.points), max(2, profiles.weights.sum() // _STEPS_PER_CLUSTER))
        for k in _FINE_CLUSTERS if most is None else [most]:
            fine = cluster(profiles.points, profiles.weights, min(k, limit), self._metric, seed)
            path = relabel(profiles.path, nearest(profiles.points, fine.centers, self._metric)[0])
            counts = lagged_counts(data, path, len(fine.centers), horizon)
            found = _partition(profiles, fine, merge_fleeting(counts, 1 / np.e, 2 * horizon), path)
            if k >= limit or found.basins.max() < k / 8:
                break
        return found

    def _tabulate(self, profiles: _Profiles, most: int, seed: int) -> list[Clustering]:
        ks = range(1, min(most, len(profiles.points)) + 1)
        tried = [cluster(profiles.points, profiles.weights, k, self._metric, seed, 3) for k in ks]
        table = pd.DataFrame(
            [(one.cost, one.log_likelihood, one.n_parameters) for one in tried],
            pd.Index(ks, name="k"),
            ["cost", "log_likelihood", "parameters"],
        )
        table["bic"] = table.parameters * np.log(profiles.weights.sum()) - 2 * table.log_likelihood
        table["aic"] = 2 * table.parameters - 2 * table.log_likelihood
        self.criteria_ = table
        return tried

    def _assign(self, data: Recording) -> Indices:
        profiles, usable = window_profiles(data, self.tau_)
        closest = nearest(profiles, self.cluster_centers_, self._metric)[0]
        return np.where(usable, self.cluster_basins_[closest], -1)


def _fitting_profiles(data: Recording, tau: int) -> _Profiles:
    profiles, usable = window_profiles(data, tau)
    if not usable.any():
        raise InputError(
            f"the series is too short for tau={tau}: no window of {tau + 1} steps "
            "has a value for every node"
        )
    points, numbers, weights = distinct_rows(profiles[usable])
    path = np.full(len(usable), -1)
    path[usable] = numbers
    return _Profiles(tau, points, weights, path)


def _partition(
    profiles: _Profiles, clustering: Clustering, groups: Indices, path: Indices
) -> _Partition:
    basins = number_by_share(groups, path)
    return _Partition(profiles, clustering.centers, basins, relabel(path, basins))


def _crowded(found: _Partition) -> bool:
    """Whether the basins took so many of the clusters that others may have got none."""
    clusters, basins = len(found.centers), found.basins.max() + 1
    return bool(basins > max(1, clusters / 4) and clusters < len(found.profiles.points))


# Three states outvote one flipped bit.
SHORTEST_TAU = 2
LONGEST_TAU = 23


def window_profiles(data: Recording, tau: int) -> tuple[NDArray[np.float32], Mask]:
    """Each node's sum over the τ + 1 states around each step, and which steps have a profile.

    Windows move inwards at the ends of a series, and never span two. A sum with missing terms
    is scaled up from the others.
    """
    width = tau + 1
    stops = np.cumsum(data.lengths)[data.series]
    starts = stops - data.lengths[data.series]
    first = np.maximum(np.minimum(np.arange(len(stops)) - tau // 2, stops - width), starts)
    last = np.minimum(first + width, stops)
    profiles = np.empty(data.values.shape, np.float32)
    usable = data.observed & (last - first == width)
    for node, column in enumerate(data.values.T):
        ones, known = (np.append(0, np.cumsum(marks)) for marks in (column == 1, column != MISSING))
        terms = known[last] - known[first]
        profiles[:, node] = (ones[last] - ones[first]) * width / np.maximum(terms, 1)
        usable &= terms > 0
    return profiles, usable


def choose_tau(data: Recording) -> int:
    """The τ at which the series best repeats itself after τ + 1 steps.

    A profile changes by x(t + τ + 1) - x(t) in a step, so it is steadiest where the
    autocorrelation, pooled over the nodes, peaks. On an attractor that is a multiple of the
    period, and noise favours the first such multiple.
    """
    widest = int(min(LONGEST_TAU + 1, np.median(data.lengths[data.series]) // 4))
    if widest <= SHORTEST_TAU + 1:
        return min(SHORTEST_TAU, int(data.lengths.max()) - 1)
    known = data.values != MISSING
    means = (data.values == 1).sum(axis=0) / known.sum(axis=0)
    # Zeros between the series keep products from spanning two of them.
    places = np.arange(len(known)) + widest * data.series
    products, terms = np.zeros((2, widest + 1))
    spaced = np.zeros(places[-1] + 1)
    for node, mean in enumerate(means):
        spaced[places] = (data.values[:, node] - mean) * known[:, node]
        products += acovf(spaced, demean=False, fft=False, nlag=widest)
        spaced[places] = known[:, node]
        terms += acovf(spaced, demean=False, fft=False, nlag=widest)
    covariance = np.divide(products, terms, out=np.full(widest + 1, -np.inf), where=terms > 0)
    candidates = covariance[SHORTEST_TAU + 1 :]
    # The shortest window within sampling error of the peak blurs the switches least.
    close = candidates >= candidates.max() - 2 * covariance[0] / np.sqrt(len(known))
    return SHORTEST_TAU + int(close.argmax())


# The cost of a point is its squared distance for k-means, and its distance for k-medians.
COSTS = {"euclidean": "sqeuclidean", "l1": "cityblock"}
_BLOCK = 8192


@dataclass(frozen=True, eq=False)
class Clustering:
    """Centres, shape (k, n), the weight nearest to each, and the summed cost of all points."""

    centers: Floats
    sizes: Floats
    cost: float
    metric: str

    @property
    def log_likelihood(self) -> float:
        """Of the points and their labels: equal spherical Gaussians, or Laplacians for L1."""
        values = self.sizes.sum() * self.centers.shape[1]
        if self.cost <= 1e-12 * values:
            return np.inf
        labels = xlogy(self.sizes, self.sizes / self.sizes.sum()).sum()
        if self.metric == "l1":
            return float(labels - values * (np.log(2 * self.cost / values) + 1))
        return float(labels - values / 2 * (np.log(2 * np.pi * self.cost / values) + 1))

    @property
    def n_parameters(self) -> int:
        """The centres, all shares but one, and the common scale."""
        return self.centers.size + len(self.centers)


def nearest(points: NDArray[np.number], centers: Floats, metric: str) -> tuple[Indices, Floats]:
    """Each point's nearest centre, and its cost there."""
    labels, costs = np.empty(len(points), np.int64), np.empty(len(points))
    for start in range(0, len(points), _BLOCK):
        block = slice(start, start + _BLOCK)
        table = cdist(points[block], centers, COSTS[metric])
        labels[block], costs[block] = table.argmin(axis=1), table.min(axis=1)
    return labels, costs


def cluster(
    points: NDArray[np.floating],
    weights: Indices,
    k: int,
    metric: str,
    seed: int,
    starts: int = 1,
) -> Clustering:
    """Cluster distinct `points`. k-medians starts from the best of the k-means runs."""
    model = KMeans(k, n_init=starts, random_state=seed)
    # scikit-learn limits BLAS too, but two fits that overlap would leave its limit in place.
    with serial_blas():
        centers = model.fit(points.astype(float), sample_weight=weights).cluster_centers_
    labels, costs = nearest(points, centers, metric)
    while metric == "l1":
        before = costs @ weights
        for label in np.unique(labels):
            inside = labels == label
            centers[label] = np.quantile(
                points[inside], 0.5, axis=0, weights=weights[inside], method="inverted_cdf"
            )
        labels, costs = nearest(points, centers, metric)
        if costs @ weights >= before:
            break
    sizes = np.bincount(labels, weights, k).astype(float)
    return Clustering(centers[sizes > 0], sizes[sizes > 0], float(costs @ weights), metric)
