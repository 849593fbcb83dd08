"""Basin entropy from time series: estimators that see only data, and their true errors.

An estimator gives each step a basin, and counts the steps in each. `data` checks its input,
`kmeans`, `hmm` and `rules` find the basins, `base` counts, and `diagnostics` and `misfit` say when
the result is in doubt. `comparison` scores estimators on simulated experiments.

A constant that is called empirical in this package is a round number with no derivation. The errors
and the coverage in docs/benchmarks.md were measured with it, so a change calls for a new run.
"""

from markovbn.timeseries.base import BasinEstimator
from markovbn.timeseries.binarization import SeriesBinarizer, binarize
from markovbn.timeseries.comparison import compare_estimators
from markovbn.timeseries.hmm import HMMBasins
from markovbn.timeseries.kmeans import KMeansBasins
from markovbn.timeseries.reading import read_series
from markovbn.timeseries.rules import RuleBasins

__all__ = [
    "BasinEstimator",
    "HMMBasins",
    "KMeansBasins",
    "RuleBasins",
    "SeriesBinarizer",
    "binarize",
    "compare_estimators",
    "read_series",
]
