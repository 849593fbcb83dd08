"""Basin entropy from time series: estimators that see only data, and their true errors."""

from markovbn.timeseries.base import BasinEstimator
from markovbn.timeseries.binarization import SeriesBinarizer, binarize
from markovbn.timeseries.comparison import compare_estimators
from markovbn.timeseries.hmm import HMMBasins
from markovbn.timeseries.kmeans import KMeansBasins
from markovbn.timeseries.reading.series import read_series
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
