"""`read_series`, which takes each file through the stages of the reader and joins the results.

The content tells the kind of a file, and not its name, so a pipe or a renamed file reads the same.
Then `text`, `workbook` or `arrays` turns it into rows of strings. Those become cells with a
meaning, in the vocabulary of `words`. `layout` finds the header, turns the table so that a row is a
step, and tells the nodes from the labels; `records` does the last for long tables, events and
pseudotime. `steps` puts the rows in order. `table` defines what these stages hand on.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from markovbn._runtime.checks import check_choice, check_count, check_number
from markovbn.errors import InputError, MarkovBNError, TooLargeError, warn, warns_caller
from markovbn.formats.text import Source, read_source, to_document
from markovbn.formats.untrusted import Archive, decompress
from markovbn.timeseries import binarization
from markovbn.timeseries.data import ENOUGH_TRANSITIONS
from markovbn.timeseries.reading.arrays import array_tables
from markovbn.timeseries.reading.layout import orient, wide_steps
from markovbn.timeseries.reading.records import record_steps
from markovbn.timeseries.reading.steps import to_frame
from markovbn.timeseries.reading.table import (
    MOST_BYTES,
    Cells,
    Reading,
    Rows,
    is_binary,
    read_cells,
)
from markovbn.timeseries.reading.text import series_matrix, split_rows
from markovbn.timeseries.reading.workbook import sheet_text

# How the kinds of file begin that are not read, and what to say of each.
_UNREAD = {
    rb"\x80[\x02-\x05].*\.\Z": "a pickle, which could run code; save it as CSV or .npy",
    rb"MATLAB 7\.3": "a .mat file of version 7.3, which is HDF5. In MATLAB, save it with -v7",
    rb"\^(?:SERIES|DATABASE|DATASET|SAMPLE)": "GEO's SOFT format; use the series matrix file",
    rb'\(\xb5/\xfd|7z\xbc|\x04"M\x18|.{257}ustar\W': "packed with zstd, 7z, lz4 or tar; unpack it",
}


@warns_caller
def read_series(
    source: Source | Sequence[Source],
    *,
    binarize: Literal["kmeans", "median", "mean"] | float | Mapping[str, float] | None = None,
    time_along: Literal["rows", "columns"] | None = None,
    time: str | int | None = None,
    replicate: str | int | None = None,
    nodes: Sequence[str] | None = None,
    header: bool | None = None,
    skip: int = 0,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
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
    skip = check_count("skip", skip)
    gaps = list(map(str, np.array(missing, object).ravel()))
    if nodes is not None:
        nodes = [nodes] if isinstance(nodes, str) else list(nodes)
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
    """The values of all files as one frame. They are binarised last, to share their thresholds."""
    if not (sources := source if isinstance(source, list | tuple) else [source]):
        raise InputError("read_series needs at least one file")
    tables = []
    for rows in (rows for one in sources for rows in _rows_of(one, given)):
        table = orient(read_cells(rows), rows.given)
        tables.append(to_frame(record_steps(table) or wide_steps(table), rows.breaks, rows.given))
    frames, bodies = zip(*tables, strict=True)
    frame = frames[0] if len(frames) == 1 else _joined(frames, [body.source for body in bodies])
    if binarize is not None:
        return frame if binarize is False else binarization.binarize(frame, binarize)
    for body in bodies:
        _require_bits(body, len(frame))
    return binarization.binarize(frame, 0)


def _rows_of(source: Source, given: Reading) -> list[Rows]:
    """The table of a file, or one table for each series of an array."""
    data, name = read_source(source, MOST_BYTES)
    given = replace(given, source=name)
    data = decompress(data, name, MOST_BYTES) if isinstance(data, bytes) else data
    kind = _kind(data if isinstance(data, bytes) else data[:20].encode("ascii", "replace"), given)
    for option, kinds in (("sheet", ["xlsx"]), ("variable", ["npz", "mat"])):
        if getattr(given, option) is not None and kind not in kinds:
            raise given.error(f"{option}= is for .{' and .'.join(kinds)} files, and this is none")
    if isinstance(data, str) or kind == "text":
        # This comes first, since even decoding takes long. A cell costs about what 3 bytes do.
        lines = data.count("\n") if isinstance(data, str) else data.count(b"\n")
        given.require_memory(lines, len(data) / 3)
        document = to_document(data, name, given.encoding, MOST_BYTES)
        given.notes.extend(document.notes)
        return [series_matrix(document.text, given) or split_rows(document.text, given)]
    try:
        if kind != "xlsx":
            return array_tables(data, kind, replace(given, decimal="."))
        given = replace(given, separator="\t", decimal=given.decimal or ".")
        return [split_rows(sheet_text(data, given), given)]
    except (MarkovBNError, MemoryError):
        raise
    except Exception as error:  # The libraries raise errors of all kinds for a damaged file.
        raise given.error(f"cannot read this as a .{kind} file: {error}") from error


def _kind(data: bytes, given: Reading) -> str:
    """One of "text", "xlsx", "npy", "npz" and "mat", by the first bytes.

    Only a .mat file of version 4 has no mark of its own, so for that the name counts too.
    """
    for mark, kind in _UNREAD.items():
        if re.match(mark, data, re.DOTALL):
            raise given.error(f"this is {kind}")
    if data.startswith(b"PK\x03\x04"):
        members = Archive(data, given.source, MOST_BYTES).names
        arrays_only = all(member.endswith(".npy") for member in members)
        if not arrays_only and "xl/workbook.xml" not in members:
            raise given.error("this zip archive is neither .xlsx nor .npz; unpack or export it")
        return "npz" if arrays_only else "xlsx"
    if data.startswith(b"\x93NUMPY"):
        return "npy"
    old = str(given.source).lower().endswith(".mat") and b"\0" in data[:4]
    return "mat" if old or (data.startswith(b"MATLAB") and data[126:128] in b"IMI") else "text"


def _joined(frames: Sequence[pd.DataFrame], sources: list[str | None]) -> pd.DataFrame:
    """Several tables of the same nodes as separate series, named by their files or numbered."""
    keys = sources if len(set(sources)) == len(sources) else range(len(sources))
    parts = []
    for key, source, frame in zip(keys, sources, frames, strict=True):
        if len(odd := frame.columns.symmetric_difference(frames[0].columns)):
            reason = f"only one of {sources[0]} and {source} has the node {odd[0]!r}"
            raise InputError(f"{reason}; choose the common nodes with nodes= (--node)")
        labels: Any = [key] * len(frame)
        if frame.index.nlevels > 1:
            labels = [f"{key}: {own}" for own in frame.index.get_level_values(0)]
        levels = [labels, frame.index.get_level_values(-1)]
        parts.append(frame.set_axis(pd.MultiIndex.from_arrays(levels)))
    return pd.concat(parts).rename_axis(["replicate", frames[0].index.names[-1]])


def _require_bits(cells: Cells, steps: int) -> None:
    """Refuse values that are not 0 and 1, or -1 and 1, at the first cell that shows it."""
    if is_binary(values := cells.numbers):
        return
    odd = ~np.isin(values, (-1, 0, 1)) & ~np.isnan(values)
    advice = "is not 0 or 1. For continuous values, set binarize= (--binarize) to 'kmeans', "
    advice += "'median', 'mean' or a threshold; for a mark of a gap, set missing= (--missing); "
    advice += "for a column of labels, set time= or replicate= (--time, --replicate)"
    if steps <= ENOUGH_TRANSITIONS and 2 * odd.sum() > odd.size:
        advice += f". Either way, {steps} steps are too short a series to estimate basins"
    raise cells.error(odd if odd.any() else values == -1, advice)
