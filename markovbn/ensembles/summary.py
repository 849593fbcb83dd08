"""Means and confidence intervals of a table with one observation a row, such as a sweep's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from markovbn._runtime.checks import check_number
from markovbn.ensembles.plan import RECORD_COLUMNS, ROW_COLUMNS
from markovbn.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# The summary's own columns, which follow those of the groups.
_STATISTICS = ("measure", "count", "mean", "std", "low", "high")


def summarize(
    frame: pd.DataFrame,
    by: str | Sequence[str] | None = None,
    measures: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
) -> pd.DataFrame:
    """The mean of each measure in each group, with its confidence interval.

    Numbers get Student's interval, mean ± t · std / √count. A measure that is True or False gets
    Wilson's interval for a proportion. Both take the rows of a group to be independent. Missing
    values are left out, and "count" says how many remain.

    Parameters
    ----------
    frame : DataFrame
        The result of `sweep`, its stored table, or any table with one observation a row.
    by : str or list of str, optional
        The columns that make the groups; by default a sweep's parameters.
    measures : str or list of str, optional
        By default a sweep's measures, or in another table all other numeric columns.
    level : float

    Returns
    -------
    DataFrame
        One row for each group and measure: the `by` columns, "measure", "count", "mean", "std",
        "low" and "high".

    Examples
    --------
    >>> import pandas as pd
    >>> summarize(pd.DataFrame({"k": [2, 2, 2], "h": [0.0, 1.0, 2.0]}), by="k").round(2)
       k measure  count  mean  std   low  high
    0  2       h      3   1.0  1.0 -1.48  3.48
    """
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"summarize needs a DataFrame, not a {type(frame).__name__}")
    if check_number("level", level, 0, 1) in (0, 1):
        raise InputError(f"level must lie strictly between 0 and 1, not {level!r}")
    if {"root_seed", "design", "format"} <= set(frame.columns):
        frame = frame[frame["format"].notna()]  # A row without it was torn by a kill.
    keys, columns = _choose_columns(frame, by, measures)
    groups = np.zeros(len(frame), np.int64)
    if keys:
        groups = frame.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    numbers, firsts = np.unique(groups, return_index=True)
    labels = frame[keys].iloc[firsts].set_axis(numbers)
    parts = [labels.join(_estimates(frame[column], groups, level)) for column in columns]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def as_numbers(column: pd.Series) -> pd.Series:
    """A column of a read table as numbers, or as booleans that may be missing."""
    import pandas as pd

    if pd.api.types.is_numeric_dtype(column):
        return column
    if pd.api.types.infer_dtype(column, skipna=True) == "boolean":
        return column.astype("boolean")
    try:
        return column.astype(object).replace({"TRUE": "1", "FALSE": "0"}).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"the column {column.name!r} does not hold numbers") from None


def _choose_columns(
    frame: pd.DataFrame, by: str | Sequence[str] | None, measures: str | Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """The columns of the groups and those of the measures.

    In a sweep's table, the parameters stand before "repeat" and the measures after "seed".
    """
    names = list(frame.columns)
    first, last = ROW_COLUMNS
    from_sweep = first in names and last in names
    if by is None and not from_sweep:
        raise InputError("this table is not from a sweep, so name the grouping columns with by=")
    if by is None:
        by = names[: names.index(first)]
    keys = [by] if isinstance(by, str) else list(by)
    if measures is None:
        numeric = frame.select_dtypes(["number", "bool"])
        candidates = names[names.index(last) + 1 :] if from_sweep else list(numeric.columns)
        measures = [name for name in candidates if name not in (*keys, *RECORD_COLUMNS)]
    columns = [measures] if isinstance(measures, str) else list(measures)
    for name in (*keys, *columns):
        if name not in names:
            raise InputError(f"no column {name!r}; the columns are {', '.join(map(str, names))}")
        if name in keys and name in _STATISTICS:
            raise InputError(f"the summary has its own column {name!r}: rename that of the table")
    if not columns:
        raise InputError("the table has no measure to summarize")
    return keys, columns


def _estimates(column: pd.Series, groups: np.ndarray, level: float) -> pd.DataFrame:
    """The statistics of one measure, with a row for each number in `groups`.

    Wilson's interval stays within 0 and 1, and has a width even where every row is the same, so it
    suits a proportion better than Student's.
    """
    from scipy.special import stdtrit

    column = as_numbers(column)
    table = column.astype(float).groupby(groups).agg(["count", "mean", "std"])
    count = table["count"].where(table["count"] > 0)
    if column.dtype.kind == "b":
        from statsmodels.stats.proportion import proportion_confint

        hits = (table["mean"] * count).round()
        table["low"], table["high"] = proportion_confint(hits, count, 1 - level, method="wilson")
    else:
        half = stdtrit(count - 1, (1 + level) / 2) * table["std"] / count**0.5
        table["low"], table["high"] = table["mean"] - half, table["mean"] + half
    table.insert(0, "measure", column.name)
    return table
