"""k-means and k-medians on weighted points, and the likelihood of a clustering."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from sklearn.cluster import KMeans

from markovbn._runtime.blas import serial_blas
from markovbn._runtime.types import Floats, Indices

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
