"""The one form in which estimators see their data, and the checks that lead to it.

Users give an array, a DataFrame or a list of these. `as_recording` puts all rows end to end and
notes where each series stops, since the step from the end of one series to the start of the next is
no transition of the network. Everything later asks `Recording.pairs` which steps belong together.
"""

from __future__ import annotations

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.errors import InputError
from markovbn.network.network import numbered_nodes
from markovbn.stats.occupancy import ENOUGH_SWITCHES

# Values of nodes, one state a row: 0, 1 or `MISSING`.
Bits: TypeAlias = NDArray[np.int8]
# What users give: one table with a row for each step, or a list of tables for separate series.
Tables: TypeAlias = pd.DataFrame | ArrayLike | Sequence[pd.DataFrame | ArrayLike]
# The number of steps in each of the series that one table holds end to end.
Lengths: TypeAlias = ArrayLike | None

# With this value, two entries add up to 1 exactly if both are recorded and they differ.
MISSING = -1
# Fewer transitions cannot hold enough switches between visits of five steps each.
ENOUGH_TRANSITIONS = 5 * ENOUGH_SWITCHES


@dataclass(frozen=True, eq=False)
class Recording:
    """One or more series, end to end.

    Attributes
    ----------
    values : ndarray of int8, shape (steps, n)
        0, 1 or `MISSING`.
    lengths : ndarray of int
        The steps of each series.
    names : tuple of str or None
        The names of the columns, if the data came with any.
    doubts : tuple of str
        What `read_series` doubted about the order or the spacing of the steps.
    """

    values: Bits
    lengths: Indices
    names: tuple[str, ...] | None
    doubts: tuple[str, ...]

    @property
    def nodes(self) -> tuple[str, ...]:
        """The `names`, or else x1, x2 and so on."""
        return self.names or numbered_nodes(self.values.shape[1])

    @cached_property
    def complete(self) -> Mask:
        """Whether each step has every value."""
        return self.values.min(axis=1) != MISSING

    @cached_property
    def observed(self) -> Mask:
        """Whether each step has any value."""
        return self.values.max(axis=1) != MISSING

    @cached_property
    def series(self) -> Indices:
        """The number of the series that each step belongs to."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def first(self) -> Mask:
        """Whether each step is the first of its series."""
        return np.diff(self.series, prepend=-1) > 0

    @cached_property
    def transitions(self) -> Indices:
        """The steps t for which t and t + 1 are in one series, and each has a value."""
        return self.pairs(self.observed)

    @cached_property
    def filled(self) -> Bits:
        """The values, with each gap holding the value before it, or else the one after it."""
        if self.complete.all():
            return self.values
        return self.to_frame().ffill().bfill().to_numpy(np.int8)

    def pairs(self, usable: Mask, lag: int = 1) -> Indices:
        """The steps t for which t and t + `lag` are both usable and in one series."""
        together = self.series[:-lag] == self.series[lag:]
        return np.flatnonzero(together & usable[:-lag] & usable[lag:])

    def to_frame(self) -> pd.DataFrame:
        """The values by node name, with NaN in the gaps."""
        values = np.where(self.values == MISSING, np.nan, self.values)
        return pd.DataFrame(values, columns=list(self.nodes), copy=False)


def distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Indices, Indices]:
    """The distinct rows, each row's number among them, and how often each occurs.

    Each row is sorted as one string of bytes, which is much quicker than ``np.unique(axis=0)``.
    """
    packed = np.ascontiguousarray(np.packbits(rows, axis=1) if rows.dtype == bool else rows)
    keys = packed.view(f"V{packed.shape[1] * packed.itemsize}").ravel()
    _, first, numbers, counts = np.unique(keys, True, True, True)
    return rows[first], numbers, counts


def sums_by(groups: Indices, marks: Mask, count: int = 0) -> Floats:
    """How many `marks` each node has in each of at least `count` groups of rows; (groups, n)."""
    return np.transpose([np.bincount(groups, column, count) for column in marks.T]).astype(float)


def as_recording(
    data: Tables, names: tuple[str, ...] | None = None, lengths: Lengths = None, y: Any = None
) -> Recording:
    """Check an array, a DataFrame or a list of them. Named columns are matched to `names`.

    A series ends with each table, where a frame's index breaks off, and after each of the
    `lengths`. hmmlearn takes those in second place, where scikit-learn has its `y`. So a `y` stands
    for them, unless it has an entry for each row or for each series of a list.
    """
    parts = separate_series(data)
    doubts = [doubt for part in parts for doubt in getattr(part, "attrs", {}).get("doubts", ())]
    tables, sizes = [], []
    for number, part in enumerate(parts):
        place = f"series {number}" if len(parts) > 1 else "the series"
        if isinstance(part, pd.DataFrame | pd.Series):
            frame = pd.DataFrame(part)
            if all(isinstance(name, str) for name in frame.columns):
                names = names or tuple(frame.columns)
                frame = _with_columns(frame, names, place)
            sizes += _unbroken_lengths(frame.index, place)
            tables.append(_numbers(frame, place))
        else:
            tables.append(_numbers(part, place))
            sizes.append(len(tables[-1]))
        if tables[-1].shape[1] != tables[0].shape[1]:
            raise InputError(
                f"{place} has {tables[-1].shape[1]} nodes, but series 0 has {tables[0].shape[1]}"
            )
    ends = np.cumsum(sizes)
    if lengths is None and not _is_target(y, ends[-1], len(parts)):
        lengths = y
    if lengths is not None:
        ends = np.union1d(ends, np.cumsum(_checked_lengths(lengths, ends[-1])))
    values = _bits(tables, names)
    return Recording(values, np.diff(ends, prepend=0), names, tuple(dict.fromkeys(doubts)))


def separate_series(data: Any) -> list[Any]:
    """The tables of a list of series, or a list of the one table."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError("expected a table of 0 and 1; read a file with read_series first")
    if isinstance(data, list | tuple | np.ndarray) and len(data):
        try:
            if isinstance(data[0], pd.Series) or np.ndim(data[0]) == 2:
                return list(data)
        except ValueError:  # The first entry is a ragged table, which is refused later.
            return list(data)
    return [data]


def interruptions(times: pd.Index) -> Mask:
    """Whether each step to the next time is far from the usual one, so that it is no transition.

    The usual step is the commonest, or the median if the times are floats. Far means by half of it
    or more. Times that are neither numbers nor dates show no interruption.
    """
    kind = times.dtype.kind
    steps = np.zeros(max(len(times) - 1, 0))
    if kind in "iufmM":
        steps = np.diff(times.to_numpy(float) if kind in "iuf" else times.asi8)
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    if not len(sizes):
        return np.zeros(len(steps), bool)
    usual = np.median(steps[steps > 0]) if kind == "f" else sizes[counts.argmax()]
    return ~(np.abs(steps - usual) < usual / 2)


def _unbroken_lengths(index: pd.Index, place: str) -> list[int]:
    """Cut a frame where an outer index level changes, or its times jump or restart."""
    breaks = interruptions(index.get_level_values(-1))
    if isinstance(index, pd.MultiIndex):
        groups = index.droplevel(-1).factorize()[0]
        changes = np.diff(groups) != 0
        if changes.sum() > max(groups.max(initial=0), len(index) / 2):
            raise InputError(
                f"{place} mixes the rows of its series; the index must be (series, time), sorted"
            )
        breaks |= changes
    return np.diff([0, *np.flatnonzero(breaks) + 1, len(index)]).tolist()


def _is_target(y: Any, rows: int, tables: int) -> bool:
    """Whether `y` has an entry for each row, or for each of several tables."""
    entries = len(y) if isinstance(y, Sized) and np.iterable(y) else 0
    return entries == rows or entries == tables > 1


def _checked_lengths(given: Any, rows: int) -> Indices:
    lengths = np.ravel(given)
    if lengths.dtype.kind not in "iuf" or not len(lengths) or (lengths % 1 != 0).any():
        raise InputError("lengths must be whole numbers: the steps of each series")
    if lengths.min() < 1:
        raise InputError(f"lengths must be at least 1, not {lengths.min():g}")
    if lengths.sum() != rows:
        raise InputError(f"lengths add up to {lengths.sum():,.0f}, but X has {rows:,} rows")
    return lengths.astype(np.int64)


def _with_columns(frame: pd.DataFrame, names: tuple[str, ...], place: str) -> pd.DataFrame:
    """The frame with its columns in the order of `names`, if it has just those."""
    for name in frame.columns[frame.columns.duplicated()][:1]:
        raise InputError(f"{place} has two columns named {name!r}")
    if absent := [name for name in names if name not in frame.columns]:
        raise InputError(f"{place} lacks the column {absent[0]!r}")
    if extra := [name for name in frame.columns if name not in names]:
        raise InputError(f"{place} has the unexpected column {extra[0]!r}")
    return frame[list(names)]


def _numbers(table: Any, place: str) -> NDArray[Any]:
    """The table as a two-dimensional array, with NaN for every kind of missing value."""
    try:
        if isinstance(table, np.ma.MaskedArray):
            table = np.ma.filled(table.astype(float), np.nan)
        values = np.asarray(table)
        if values.dtype.kind not in "biuf":
            values = np.where(pd.isna(values), np.nan, values).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{place} must be a table of 0, 1 and missing values ({error})") from None
    if values.ndim != 2 or not values.size:
        raise InputError(
            f"{place} must have one row a step and one column a node, "
            f"but its shape is {values.shape}"
        )
    return values


def _bits(tables: list[NDArray[Any]], names: tuple[str, ...] | None) -> Bits:
    """0 and 1 from 0 and 1, or from -1 and 1 where no value is 0."""
    off = 0 if any((table == 0).any() for table in tables) else -1
    converted = []
    for number, table in enumerate(tables):
        bits = np.full(table.shape, MISSING, np.int8)
        bits[table == off] = 0
        bits[table == 1] = 1
        for step, node in np.argwhere((bits == MISSING) & ~np.isnan(table))[:1]:
            name = repr(names[node]) if names else node
            series = f" of series {number}" if len(tables) > 1 else ""
            raise InputError(
                f"column {name} is {table[step, node]:g} in row {step}{series}, not 0 or 1",
                advice="Mark missing values as NaN, and turn continuous ones into bits with "
                "binarize.",
            )
        converted.append(bits)
    return np.concatenate(converted)
