"""Turning continuous values into bits, by one threshold for each node."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from markovbn._runtime.checks import check_choice, check_number, unknown_node
from markovbn._runtime.types import Floats
from markovbn.errors import InputError
from markovbn.timeseries.data import Tables, separate_series

Thresholds: TypeAlias = Literal["kmeans", "median", "mean"] | float | Mapping[str, float]


def binarize(values: Tables, how: Thresholds) -> pd.DataFrame:
    """1 where a value lies above its node's threshold, 0 elsewhere, and NaN where it is missing.

    Parameters
    ----------
    values : DataFrame or array_like, shape (steps, n)
        Join separate series first, so that they share their thresholds.
    how : {"kmeans", "median", "mean"}, float or mapping
        A way to find each node's threshold, one threshold for all, or one for each by name.
        "kmeans" takes the split into two groups with the least squared error, found exactly.
        Where the median is the largest value, that value counts as 1. A node that never varies
        is 1 if it is positive.

    Returns
    -------
    DataFrame
        int64, or float64 if values are missing. ``attrs["thresholds"]`` has the thresholds.

    Examples
    --------
    >>> bits = binarize(pd.DataFrame({"A": [0.1, 0.3, 0.2, 0.4, 2.4]}), "kmeans")
    >>> bits["A"].tolist(), bits.attrs["thresholds"]
    ([0, 0, 0, 0, 1], {'A': 1.4})
    """
    frame = _as_frame(values)
    try:
        table = frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"binarize needs one table of numbers ({error})") from None
    for row, column in np.argwhere(np.isinf(table))[:1]:
        raise InputError(f"column {frame.columns[column]!r} is infinite in row {row}")
    if isinstance(how, str):
        check_choice("the binarisation", how, ("kmeans", "median", "mean"))
        thresholds = [_threshold(column[~np.isnan(column)], how) for column in table.T]
    else:
        given = dict(how.items()) if hasattr(how, "items") else dict.fromkeys(frame.columns, how)
        for name in given.keys() - set(frame.columns):
            raise unknown_node(name, list(map(str, frame.columns)))
        for name in frame.columns.difference(list(given))[:1]:
            raise InputError(f"there is no threshold for {name!r}")
        thresholds = [
            check_number("a threshold", given[name], -math.inf, math.inf) for name in frame.columns
        ]
    bits = (table > thresholds).astype(np.int64)
    if np.isnan(table).any():
        bits = np.where(np.isnan(table), np.nan, bits)
    result = pd.DataFrame(bits, frame.index, frame.columns)
    result.attrs = dict(getattr(values, "attrs", {}))
    result.attrs["thresholds"] = dict(zip(frame.columns, thresholds, strict=True))
    return result


class _OneSeries(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """The transform of one series, which scikit-learn converts as `set_output` asks."""

    thresholds_: dict[Any, float]

    def transform(self, X: Any) -> Any:
        frame = binarize(_with_columns(X, list(self.thresholds_)), self.thresholds_)
        return frame if isinstance(X, pd.DataFrame | pd.Series) else frame.to_numpy()


class _EachSeries:
    """The transform of a list of series.

    scikit-learn wraps the methods that a transformer's own class defines, and would make one table
    of the list. So they stand in this plain class.
    """

    def transform(self: Any, X: Any) -> Any:
        """The bits of `X`, in the form that it came in."""
        check_is_fitted(self)
        parts = separate_series(X)
        bits = [_OneSeries.transform(self, part) for part in parts]
        return bits[0] if parts[0] is X else bits

    def fit_transform(self: Any, X: Any, y: Any = None) -> Any:
        """Find the thresholds of `X`, and give its bits."""
        return self.fit(X).transform(X)


class SeriesBinarizer(_EachSeries, _OneSeries):
    """`binarize` as a step of a Pipeline: thresholds are learnt once, and series stay apart.

    A DataFrame keeps its index, and a list of series stays a list. scikit-learn's own transformers
    return a bare array by default, in which an estimator cannot see where a series ends.

    Parameters
    ----------
    how : {"kmeans", "median", "mean"}, float or mapping
        As in `binarize`.

    Attributes
    ----------
    thresholds_ : dict
        Each column's threshold.

    Examples
    --------
    >>> step = SeriesBinarizer("mean").fit(pd.DataFrame({"A": [0.0, 1.0, 5.0]}))
    >>> step.thresholds_, step.transform(pd.DataFrame({"A": [1.5, 2.5]}))["A"].tolist()
    ({'A': 2.0}, [0, 1])
    """

    def __init__(self, how: Thresholds = "kmeans") -> None:
        self.how = how

    def fit(self, X: Tables, y: Any = None) -> Self:
        """Find the thresholds, which all series share; `y` is ignored."""
        parts = [_as_frame(part) for part in separate_series(X)]
        columns = parts[0].columns
        joined = pd.concat([_with_columns(part, list(columns)) for part in parts])
        self.thresholds_ = binarize(joined, self.how).attrs["thresholds"]
        self.n_features_in_ = len(columns)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, object)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _as_frame(values: Any) -> pd.DataFrame:
    try:
        frame = values if isinstance(values, pd.DataFrame) else pd.DataFrame(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"binarize needs one table of numbers ({error})") from None
    if frame.empty:
        raise InputError(f"there is nothing to binarize: the table's shape is {frame.shape}")
    if any(dtype.kind == "c" for dtype in frame.dtypes):
        raise InputError("complex numbers have no threshold; take their real part or their size")
    return frame


def _with_columns(part: Any, columns: list[Any]) -> pd.DataFrame:
    """`part` with these columns: by name if both have names, and else by place."""
    frame = _as_frame(part)
    named = all(isinstance(name, str) for name in (*columns, *frame.columns))
    if frame.shape[1] != len(columns) or (named and set(frame.columns) != set(columns)):
        raise InputError(f"expected the columns {columns}, not {list(frame.columns)}")
    return frame[columns] if named else frame.set_axis(columns, axis=1)


def _threshold(values: Floats, how: str) -> float:
    """One node's threshold. It lies below the largest value, so a node that varies has both bits.

    In one dimension, the two groups of k-means are the values below and above a cut. The best cut
    has the largest sum of squares between the groups, which running sums give for all cuts at once.
    """
    values = np.sort(values)
    if not len(values) or values[0] == values[-1]:
        return 0.0
    if how == "kmeans":
        below = np.arange(1, len(values))
        between = np.cumsum(values - values.mean())[:-1] ** 2 / (below * below[::-1])
        cut = int(np.where(np.diff(values) > 0, between, -1).argmax())
        threshold = (values[cut] + values[cut + 1]) / 2
    else:
        threshold = np.median(values) if how == "median" else values.mean()
    return float(threshold if threshold < values[-1] else values[values < values[-1]][-1])
