"""The estimator of Krawitz and Shmulevich: k-means on window profiles.

A profile is the sum of the states in a window of τ + 1 steps. On an attractor whose period divides
the window, it is the same at every step, and a flip changes it little. So the profiles of one basin
lie close together, and clustering them finds the basins.

For u distinct profiles of n nodes and k clusters, an iteration takes time of order u n k. The
memory is that of the profiles.
"""

from __future__ import annotations

from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import xlogy
from sklearn.cluster import KMeans
from sklearn.utils.validation import check_is_fitted
from statsmodels.tsa.stattools import acovf

from markovbn._runtime.checks import check_choice, check_count
from markovbn._runtime.parallel import serial_blas
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.errors import InputError
from markovbn.stats.measures import entropy
from markovbn.timeseries import labelling
from markovbn.timeseries.base import AssumedUpdate, BasinEstimator, Labelling, RandomState
from markovbn.timeseries.data import MISSING, Recording
from markovbn.timeseries.diagnostics import BY_PERSISTENCE_ALONE

# SciPy's name for the cost of a point: its squared distance in k-means, its distance in k-medians.
_COSTS = {"euclidean": "sqeuclidean", "l1": "cityblock"}
# Three states outvote one flipped bit. The longest window, 24, is a multiple of most short periods.
_SHORTEST_TAU, _LONGEST_TAU = 2, 23
# The largest k in the table of BIC and AIC, by default; a convention.
_TABLE_CLUSTERS = 8
# The numbers of clusters that the persistence rule tries in turn, as long as they have so many
# steps each; empirical.
_FINE_CLUSTERS, _STEPS_PER_CLUSTER = (64, 128, 256), 20


class _Profiles(NamedTuple):
    """The distinct profiles for one τ, each step's number among them or -1, and their counts."""

    tau: int
    points: NDArray[np.float32]
    path: Indices
    weights: Indices


class _Clustering(NamedTuple):
    """Centres, shape (k, n), the centre nearest to each distinct profile, and the fit."""

    centers: Floats
    nearest: Indices
    cost: float
    log_likelihood: float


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

    Notes
    -----
    Attractors with the same average activity have the same profile in a window that spans their
    periods, and a basin that holds the series for less than a window leaves no profile of its own.
    Both are merged with others. `HMMBasins` keeps them apart more often.

    Overlapping windows are not independent, as BIC and AIC assume. So both overrate the evidence
    for each further cluster.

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
        criterion: Literal["persistence", "bic", "aic"] | int = "persistence",
        metric: Literal["euclidean", "l1"] = "euclidean",
        max_clusters: int | None = None,
        update: AssumedUpdate = "auto",
        level: float = 0.95,
        random_state: RandomState = None,
    ) -> None:
        self.tau = tau
        self.criterion = criterion
        self.metric = metric
        self.max_clusters = max_clusters
        self.update = update
        self.level = level
        self.random_state = random_state

    def _learn(self, data: Recording, doubts: list[str]) -> Labelling:
        self._cost = _COSTS[check_choice("metric", self.metric, _COSTS)]
        most = self.max_clusters
        if most is not None:
            most = check_count("max_clusters", most, least=1)
        if isinstance(self.criterion, str):
            check_choice("criterion", self.criterion, ("persistence", "bic", "aic"))
        else:
            most = check_count("criterion", self.criterion, least=1)
        self._seed = self._draw_seed()
        tau = _choose_tau(data) if self.tau is None else check_count("tau", self.tau)
        if self.criterion == "persistence":
            taus = [tau, _SHORTEST_TAU] if self.tau is None and tau > _SHORTEST_TAU else [tau]
            found = max((self._by_persistence(data, one, most) for one in taus), key=_entropy)
            self._table_of = found.profiles, min(most or _TABLE_CLUSTERS, _TABLE_CLUSTERS)
            clusters, basins = len(found.centers), found.basins.max() + 1
            # With under four clusters a basin, other basins may have got none.
            if basins > max(1, clusters / 4) and clusters < len(found.profiles.points):
                doubts.append(
                    f"{clusters} clusters gave {basins} basins, so there may be more; raise "
                    "max_clusters, or use RuleBasins"
                )
        else:
            found = self._by_criterion(_distinct_profiles(data, tau), most, doubts)
        if self.update_ == "asynchronous":
            doubts.append(BY_PERSISTENCE_ALONE)
        self.tau_ = found.profiles.tau
        self.cluster_centers_, self.cluster_basins_ = found.centers, found.basins
        return Labelling(found.labels, int(found.basins.max()) + 1)

    def _by_persistence(self, data: Recording, tau: int, most: int | None) -> _Partition:
        """Make many clusters, and merge them until each group holds the series for a window.

        The clusters are doubled until there are about eight for each basin.
        """
        profiles = _distinct_profiles(data, tau)
        horizon = max(tau + 1, labelling.SHORTEST_HORIZON)
        if self.update_ == "asynchronous":
            horizon = max(horizon, labelling.asynchronous_horizon(data))
        limit = min(len(profiles.points), max(2, profiles.weights.sum() // _STEPS_PER_CLUSTER))
        for k in _FINE_CLUSTERS if most is None else [most]:
            fine = _cluster(profiles, min(k, limit), self._cost, self._seed, starts=1)
            path = labelling.relabel(profiles.path, fine.nearest)
            groups = labelling.persistent_groups(data, path, len(fine.centers), horizon)
            if k >= limit or groups.max() < k / 8:
                break
        return _partition(profiles, fine, groups)

    def _by_criterion(self, profiles: _Profiles, most: int | None, doubts: list[str]) -> _Partition:
        """Make each cluster a basin, for the given k or that of the lowest BIC or AIC."""
        tried, self.criteria_ = self._tabulate(profiles, most or _TABLE_CLUSTERS)
        best = tried[-1]
        if isinstance(self.criterion, str):
            best = tried[self.criteria_[self.criterion].argmin()]
            if best is tried[-1] and 1 < len(tried) < len(profiles.points):
                doubts.append(
                    f"{self.criterion.upper()} was lowest at the largest k tried, "
                    f'{len(tried)}, so it found no optimum; try criterion="persistence"'
                )
        return _partition(profiles, best, np.arange(len(best.centers)))

    @cached_property
    def criteria_(self) -> pd.DataFrame:
        """The table of BIC and AIC. The persistence rule does not need it, so it is made late."""
        check_is_fitted(self, "labels_")
        return self._tabulate(*self._table_of)[1]

    def _tabulate(self, profiles: _Profiles, most: int) -> tuple[list[_Clustering], pd.DataFrame]:
        """The clustering for each k up to `most`, and their criteria."""
        ks = pd.Index(range(1, min(most, len(profiles.points)) + 1), name="k")
        tried = [_cluster(profiles, k, self._cost, self._seed, starts=3) for k in ks]
        table = pd.DataFrame(tried, ks)[["cost", "log_likelihood"]]
        # The centres, all shares but one, and the common scale.
        table["parameters"] = [one.centers.size + len(one.centers) for one in tried]
        table["bic"] = table.parameters * np.log(profiles.weights.sum()) - 2 * table.log_likelihood
        table["aic"] = 2 * table.parameters - 2 * table.log_likelihood
        return tried, table

    def _assign(self, data: Recording) -> Indices:
        profiles, usable = window_profiles(data, self.tau_)
        closest = labelling.nearest(profiles, self.cluster_centers_, self._cost)[0]
        return np.where(usable, self.cluster_basins_[closest], -1)


def _partition(profiles: _Profiles, clustering: _Clustering, groups: Indices) -> _Partition:
    """The basins that these `groups` of the clusters make, numbered from the most visited."""
    path = labelling.relabel(profiles.path, clustering.nearest)
    basins = labelling.number_by_share(groups, path)
    return _Partition(profiles, clustering.centers, basins, labelling.relabel(path, basins))


def _entropy(found: _Partition) -> float:
    """The entropy of the basins' shares, which is higher for the window that resolves more."""
    labels = found.labels[found.labels >= 0]
    return entropy(np.bincount(labels) / len(labels))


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


def _distinct_profiles(data: Recording, tau: int) -> _Profiles:
    """Each profile once, with its count. A series near its attractors has few distinct ones."""
    profiles, usable = window_profiles(data, tau)
    if not usable.any():
        raise InputError(
            f"the series is too short for tau={tau}: no window of {tau + 1} steps "
            "has a value for every node"
        )
    return _Profiles(tau, *labelling.distinct_path(profiles, usable))


def _choose_tau(data: Recording) -> int:
    """The τ at which the series best repeats itself after τ + 1 steps.

    A profile changes by x(t + τ + 1) - x(t) in a step, so it is steadiest where the
    autocorrelation, pooled over the nodes, peaks. On an attractor that is a multiple of the
    period, and noise favours the first such multiple. A window is at most a quarter of the typical
    series.
    """
    widest = int(min(_LONGEST_TAU + 1, np.median(data.lengths[data.series]) // 4))
    if widest <= _SHORTEST_TAU + 1:
        return min(_SHORTEST_TAU, int(data.lengths.max()) - 1)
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
    candidates = covariance[_SHORTEST_TAU + 1 :]
    # The shortest window within sampling error of the peak blurs the switches least.
    close = candidates >= candidates.max() - 2 * covariance[0] / np.sqrt(len(known))
    return _SHORTEST_TAU + int(close.argmax())


def _cluster(profiles: _Profiles, k: int, cost: str, seed: int, starts: int) -> _Clustering:
    """The best of so many `starts` of k-means, without any cluster that stayed empty.

    For the L1 distance, k-medians goes on from there. It moves each centre to the median of its
    points, until the cost stops falling.

    The likelihood is that of the points and their labels, with each coordinate drawn from a
    Gaussian around its centre, or for L1 from a Laplace distribution, at the best common scale.
    """
    points, weights = profiles.points, profiles.weights
    model = KMeans(k, n_init=starts, random_state=seed)
    # scikit-learn limits BLAS too, but two fits that overlap would leave its limit in place.
    with serial_blas():
        centers = model.fit(points.astype(float), sample_weight=weights).cluster_centers_
    labels, costs = labelling.nearest(points, centers, cost)
    while cost == "cityblock":
        before = costs @ weights
        for label in np.unique(labels):
            inside = labels == label
            centers[label] = np.quantile(
                points[inside], 0.5, axis=0, weights=weights[inside], method="inverted_cdf"
            )
        labels, costs = labelling.nearest(points, centers, cost)
        if costs @ weights >= before:
            break
    used, labels = np.unique(labels, return_inverse=True)
    sizes, total = np.bincount(labels, weights), float(costs @ weights)
    values = sizes.sum() * points.shape[1]
    if total <= 1e-12 * values:
        return _Clustering(centers[used], labels, total, np.inf)
    scale = total / values
    each = np.log(2 * scale) + 1 if cost == "cityblock" else (np.log(2 * np.pi * scale) + 1) / 2
    log_likelihood = xlogy(sizes, sizes / sizes.sum()).sum() - values * each
    return _Clustering(centers[used], labels, total, log_likelihood)
