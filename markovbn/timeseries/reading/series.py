"""`read_series`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from markovbn._runtime.checks import check_choice, check_count, check_number
from markovbn.errors import InputError, TooLargeError, warn, warns_caller
from markovbn.formats.text import Source
from markovbn.timeseries import binarization
from markovbn.timeseries.data import ENOUGH_TRANSITIONS
from markovbn.timeseries.reading.cells import Cells, is_binary, read_cells
from markovbn.timeseries.reading.files import read_tables
from markovbn.timeseries.reading.layout import orient, wide_steps
from markovbn.timeseries.reading.records import record_steps
from markovbn.timeseries.reading.steps import to_frame
from markovbn.timeseries.reading.table import Reading


@warns_caller
def read_series(
    source: Source | Sequence[Source],
    *,
    binarize: str | float | Mapping[str, float] | None = None,
    time_along: str | None = None,
    time: str | int | None = None,
    replicate: str | int | None = None,
    nodes: Sequence[str] | None = None,
    header: bool | None = None,
    skip: int = 0,
    separator: str | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    encoding: str | None = None,
    sheet: str | int | None = None,
    variable: str | None = None,
    names_from: str | int | None = None,
    values_from: str | int | None = None,
    pseudotime: str | int | None = None,
    bin_width: float | None = None,
) -> pd.DataFrame:
    """Read time series from text tables, .xlsx, .npy, .npz, .mat or GEO's series matrix.

    The layout is recognised. Where it is in doubt, the error names the option to set. Values may
    be 0 and 1, -1 and 1, true and false, or on and off. A file may be compressed.

    Parameters
    ----------
    source : path, open file or "-", or a list of these
        Several files are separate series of the same nodes.
    binarize : {"kmeans", "median", "mean"}, float, mapping or False, optional
        How to turn continuous values into bits; see `binarize`. False keeps them as they are.
    time_along : {"rows", "columns"}, optional
        "rows" if each row is a step. With "columns", read "row" for "column" below.
    time, replicate : str, int or False, optional
        The name of that column, or its position from 1; False if there is none.
    nodes : list of str, optional
        The columns to keep, in this order. The others may hold anything.
    header : bool, optional
        Whether the first row of the table holds labels.
    skip : int
        The number of lines to pass over first.
    separator : str, optional
        One character, "tab" or "space".
    decimal : {".", ","}, optional
    missing : str, number or a list of these
        What marks a gap, besides an empty cell, NA, NaN, null, ? and the like.
    encoding : str, optional
    sheet : str or int, optional
        In a workbook with several, its name or its position from 1.
    variable : str, optional
        In an .npz or .mat file with several matrices, the one to read.
    names_from, values_from : str or int, optional
        In a long table, the columns of the nodes' names and of their values. With
        ``names_from=False``, no table is taken for a long one.
    pseudotime : str or int, optional
        The column that orders the rows, which then count as consecutive steps.
    bin_width : float, optional
        For times of events such as spikes: the width of a step, in their unit. A node is 1 in a
        step in which it has an event.

    Returns
    -------
    DataFrame
        One row a step and one column a node: int64, or float64 if there are gaps, which are NaN.
        The index is the time, or (replicate, time) for several series. ``attrs["notes"]`` has the
        warnings, and ``attrs["doubts"]`` those about the order or the spacing of the steps.

    Examples
    --------
    >>> import io
    >>> read_series(io.StringIO("time;A;B\\n0;on;off\\n0,5;off;\\n1;on;on"))
            A    B
    time
    0.0   1.0  0.0
    0.5   0.0  NaN
    1.0   1.0  1.0
    """
    if time_along is not None:
        check_choice("time_along", time_along, ("rows", "columns"))
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if header not in (None, True, False):
        raise InputError(f"header must be True or False, not {header!r}; skip= passes over lines")
    if bin_width is not None and not check_number("bin_width", bin_width, 0, 1e300):
        raise InputError("bin_width must be above 0")
    skip, gaps = check_count("skip", skip), list(map(str, np.array(missing, object).ravel()))
    nodes = None if nodes is None else [nodes] if isinstance(nodes, str) else list(nodes)
    layout = time_along, time, replicate, nodes, header, skip, separator, decimal, gaps
    records = names_from, values_from, pseudotime, bin_width
    given = Reading(*layout, encoding, sheet, variable, *records)
    try:
        frame = _read(source, given, binarize)
    except TooLargeError:
        raise
    except MemoryError:
        raise TooLargeError("this series does not fit in memory; read a part of it") from None
    doubts = tuple(dict.fromkeys(given.doubts))
    frame.attrs.update(notes=(*dict.fromkeys(given.notes), *doubts), doubts=doubts)
    for note in frame.attrs["notes"]:
        warn(note)
    return frame


def _read(source: Any, given: Reading, binarize: Any) -> pd.DataFrame:
    if not (sources := source if isinstance(source, list | tuple) else [source]):
        raise InputError("read_series needs at least one file")
    tables = []
    for rows, own in (table for one in sources for table in read_tables(one, given)):
        table = orient(read_cells(rows, own.source, own.decimal, own.missing), own)
        tables.append(to_frame(record_steps(table) or wide_steps(table), rows.breaks, own))
    frames, bodies = zip(*tables, strict=True)
    frame = frames[0] if len(frames) == 1 else _joined(frames, [body.source for body in bodies])
    if binarize is not None:
        return frame if binarize is False else binarization.binarize(frame, binarize)
    for body in bodies:
        _require_bits(body, len(frame))
    return binarization.binarize(frame, 0)


def _joined(frames: Sequence[pd.DataFrame], sources: list[str | None]) -> pd.DataFrame:
    keys = sources if len(set(sources)) == len(sources) else range(len(sources))
    parts = []
    for key, source, frame in zip(keys, sources, frames, strict=True):
        for name in frame.columns.symmetric_difference(frames[0].columns)[:1]:
            reason = f"only one of {sources[0]} and {source} has the node {name!r}"
            raise InputError(f"{reason}; choose the common nodes with nodes= (--node)")
        labels: Any = [key] * len(frame)
        if frame.index.nlevels > 1:
            labels = [f"{key}: {own}" for own in frame.index.get_level_values(0)]
        levels = [labels, frame.index.get_level_values(-1)]
        parts.append(frame.set_axis(pd.MultiIndex.from_arrays(levels)))
    return pd.concat(parts).rename_axis(["replicate", frames[0].index.names[-1]])


def _require_bits(cells: Cells, steps: int) -> None:
    if is_binary(values := cells.numbers):
        return
    odd = ~np.isin(values, (-1, 0, 1)) & ~np.isnan(values)
    advice = "is not 0 or 1. For continuous values, set binarize= (--binarize) to 'kmeans', "
    advice += "'median', 'mean' or a threshold; for a mark of a gap, set missing= (--missing); "
    advice += "for a column of labels, set time= or replicate= (--time, --replicate)"
    if steps <= ENOUGH_TRANSITIONS and 2 * odd.sum() > odd.size:
        advice += f". Either way, {steps} steps are too short a series to estimate basins"
    raise cells.error(odd if odd.any() else values == -1, advice)
