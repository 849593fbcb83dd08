"""The one form in which estimators see their data, and the checks that lead to it."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.errors import InputError
from markovbn.stats.occupancy import ENOUGH_SWITCHES

# Values of nodes, one state a row: 0, 1 or `MISSING`.
Bits: TypeAlias = NDArray[np.int8]

MISSING = -1
# Fewer transitions cannot hold enough switches between visits of several steps each.
ENOUGH_TRANSITIONS = 5 * ENOUGH_SWITCHES


@dataclass(frozen=True, eq=False)
class Recording:
    """One or more series, end to end.

    `values` has shape (steps, n) and holds 0, 1 or `MISSING`. `lengths` has the steps of each
    series. `names` is None unless the data came with named columns. `notes` has the reader's doubts
    about the order or the spacing of the steps.
    """

    values: Bits
    lengths: Indices
    names: tuple[str, ...] | None
    notes: tuple[str, ...] = ()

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
    def transitions(self) -> int:
        """The number of consecutive steps that both have a value."""
        return len(self.pairs(self.observed))

    @cached_property
    def filled(self) -> Bits:
        """The values, with each gap holding the value before it."""
        if self.complete.all():
            return self.values
        table = pd.DataFrame(np.where(self.values == MISSING, np.nan, self.values))
        return table.ffill().bfill().to_numpy(np.int8)

    def pairs(self, usable: Mask, lag: int = 1) -> Indices:
        """The steps t for which t and t + `lag` are both usable and in one series."""
        together = self.series[:-lag] == self.series[lag:]
        return np.flatnonzero(together & usable[:-lag] & usable[lag:])


def distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Indices, Indices]:
    """The distinct rows, each row's number among them, and how often each occurs."""
    packed = np.ascontiguousarray(np.packbits(rows, axis=1) if rows.dtype == bool else rows)
    keys = packed.view(f"V{packed.shape[1] * packed.itemsize}").ravel()
    _, first, numbers, counts = np.unique(keys, True, True, True)
    return rows[first], numbers, counts


def sums_by(groups: Indices, marks: Mask, count: int = 0) -> Floats:
    """How many `marks` each node has in each of at least `count` groups of rows."""
    return np.transpose([np.bincount(groups, column, count) for column in marks.T]).astype(float)


def as_recording(
    data: Any, names: tuple[str, ...] | None = None, cut_into: Any = None
) -> Recording:
    """Check an array, a DataFrame or a list of them. Named columns are matched to `names`.

    The rows are also `cut_into` series of the given lengths.
    """
    parts = separate_series(data)
    notes = [note for part in parts for note in getattr(part, "attrs", {}).get("doubts", ())]
    tables, lengths = [], []
    for number, part in enumerate(parts):
        place = f"series {number}" if len(parts) > 1 else "the series"
        if isinstance(part, pd.Series):
            part = part.to_frame()
        if isinstance(part, pd.DataFrame):
            if all(isinstance(name, str) for name in part.columns):
                names = tuple(part.columns) if names is None else names
                part = _with_columns(part, names, place)
            lengths += _unbroken_lengths(part.index, place)
            tables.append(_numbers(part, place))
        else:
            tables.append(_numbers(part, place))
            lengths.append(len(tables[-1]))
        if tables[-1].shape[1] != tables[0].shape[1]:
            raise InputError(
                f"{place} has {tables[-1].shape[1]} nodes, but series 0 has {tables[0].shape[1]}"
            )
    ends = np.cumsum(lengths)
    if cut_into is not None:
        ends = np.union1d(ends, np.cumsum(_checked_lengths(cut_into, ends[-1])))
    sizes = np.diff(ends, prepend=0).astype(np.int64)
    return Recording(_bits(tables, names), sizes, names, tuple(dict.fromkeys(notes)))


def lengths_among(data: Any, second: Any, lengths: Any) -> Any:
    """The lengths of the series, which hmmlearn takes second, where scikit-learn has its y.

    A y has an entry for each row, or for each series of a list.
    """
    if second is None or lengths is not None:
        return lengths
    parts = separate_series(data)
    count, *sizes = (
        len(one) if isinstance(one, Sized) and getattr(one, "ndim", None) != 0 else -1
        for one in (second, *parts)
    )
    rows = sum(sizes)
    return None if count == rows or count == len(parts) > 1 else second


def count_series(data: Any) -> int:
    """The number of series that a list or an index marks; 0 for no data."""
    parts = [] if data is None else separate_series(data)
    frames = [part for part in parts if isinstance(part, pd.DataFrame)]
    return len(parts) + sum(len(_unbroken_lengths(part.index, "X")) - 1 for part in frames)


def _checked_lengths(given: Any, rows: int) -> Indices:
    lengths = np.ravel(given)
    if lengths.dtype.kind not in "iuf" or not len(lengths) or (lengths % 1 != 0).any():
        raise InputError("lengths must be whole numbers: the steps of each series")
    if lengths.min() < 1:
        raise InputError(f"lengths must be at least 1, not {lengths.min():g}")
    if lengths.sum() != rows:
        raise InputError(f"lengths add up to {lengths.sum():,.0f}, but X has {rows:,} rows")
    return lengths.astype(np.int64)


def separate_series(data: Any) -> list[Any]:
    """The tables of a list of series, or a list of the one table."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError("expected a table of 0 and 1; read a file with read_series first")
    if isinstance(data, list | tuple | np.ndarray) and len(data):
        try:
            if isinstance(data[0], pd.Series) or np.ndim(data[0]) == 2:
                return list(data)
        except ValueError:
            return list(data)
    return [data]


def _with_columns(frame: pd.DataFrame, names: tuple[str, ...], place: str) -> pd.DataFrame:
    for name in frame.columns[frame.columns.duplicated()][:1]:
        raise InputError(f"{place} has two columns named {name!r}")
    if absent := [name for name in names if name not in frame.columns]:
        raise InputError(f"{place} lacks the column {absent[0]!r}")
    if extra := [name for name in frame.columns if name not in names]:
        raise InputError(f"{place} has the unexpected column {extra[0]!r}")
    return frame[list(names)]


def interruptions(times: pd.Index) -> Mask:
    """Whether each step to the next time is far from the usual one, so that it is no transition."""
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
    breaks = np.zeros(max(len(index) - 1, 0), bool)
    if isinstance(index, pd.MultiIndex):
        groups = index.droplevel(-1).factorize()[0]
        breaks |= np.diff(groups) != 0
        if breaks.sum() > max(groups.max(initial=0), len(index) / 2):
            raise InputError(
                f"{place} mixes the rows of its series; the index must be (series, time), sorted"
            )
    breaks |= interruptions(index.get_level_values(-1))
    return np.diff([0, *np.flatnonzero(breaks) + 1, len(index)]).tolist()


def _numbers(table: Any, place: str) -> NDArray[Any]:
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
        for step, node in np.argwhere((bits == MISSING) & (table == table))[:1]:
            name = repr(names[node]) if names else node
            series = f" of series {number}" if len(tables) > 1 else ""
            raise InputError(
                f"column {name} is {table[step, node]:g} in row {step}{series}, not 0 or 1",
                advice="Mark missing values as NaN, and turn continuous ones into bits with "
                "binarize",
            )
        converted.append(bits)
    return np.concatenate(converted)
