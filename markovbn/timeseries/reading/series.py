"""`read_series`."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from markovbn._runtime.checks import check_choice, check_count, unknown_node
from markovbn.errors import InputError, MarkovBNWarning, ParseError
from markovbn.formats.text import Source, read_document
from markovbn.network.network import numbered_nodes
from markovbn.timeseries import binarization
from markovbn.timeseries.data import ENOUGH_TRANSITIONS
from markovbn.timeseries.reading.cells import Cells, is_binary, read_cells
from markovbn.timeseries.reading.columns import arrange, find_labels
from markovbn.timeseries.reading.layout import orient
from markovbn.timeseries.reading.rows import split_rows

_MOST_BYTES = 1 << 28
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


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
) -> pd.DataFrame:
    """Read time series from CSV, TSV or white-space separated text.

    The layout is recognised. Where it is in doubt, the error names the option to set. Values may
    be 0 and 1, -1 and 1, true and false, or on and off.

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

    Returns
    -------
    DataFrame
        One row a step and one column a node: int64, or float64 if there are gaps, which are NaN.
        The index is the time, or (replicate, time) for several series.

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
    skip = check_count("skip", skip)
    gaps = [str(mark) for mark in np.array(missing, object).ravel()]
    wanted = [nodes] if isinstance(nodes, str) else nodes
    sources: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("read_series needs at least one file")

    frames, bodies, notes = [], [], []
    for one in sources:
        document = read_document(one, encoding, _MOST_BYTES)
        rows = split_rows(document.text, document.source, separator, skip)
        cells = read_cells(rows.strings, rows.lines, document.source, rows.separator, decimal, gaps)
        top, body, labelled, turned = orient(cells, header, time_along)
        breaks = np.isin(body.places[0][:, 0], rows.breaks) & (not turned)
        frame, body = _frame(top, body, labelled, breaks, time, replicate, wanted, document.note)
        frames.append(frame)
        bodies.append(body)
        notes += document.notes
    frame = frames[0] if len(frames) == 1 else _joined(frames, [body.source for body in bodies])
    if binarize is None:
        for body in bodies:
            _require_bits(body, len(frame))
        frame = binarization.binarize(frame, 0)
    elif binarize is not False:
        frame = binarization.binarize(frame, binarize)
    for note in notes:
        warnings.warn(note, MarkovBNWarning, stacklevel=2)
    return frame


def _frame(
    top: Cells | None,
    body: Cells,
    labelled: bool,
    breaks: Any,
    time: str | int | None,
    replicate: str | int | None,
    wanted: Sequence[str] | None,
    note: Callable[[str], None],
) -> tuple[pd.DataFrame, Cells]:
    """One file's values, and the cells that they came from."""
    titles = None if top is None else [_name(title) for title in top.strings]
    filled = (body.strings != "").any(axis=1)
    if not filled.any():
        raise ParseError("there are names, but no values", body.source)
    compact = body if filled.all() else body[filled]
    clock, groups, spare = find_labels(titles, compact, labelled, time, replicate)
    # An empty row is a step that was not recorded, unless the labels say which steps there are.
    if clock is not None or groups:
        body, breaks = compact, breaks[filled]
    breaks[0] = False
    positions = [i for i in range(body.codes.shape[1]) if i not in (clock, *groups, *spare)]
    if not positions:
        raise ParseError("there are times or labels, but no node", body.source)
    names = [titles[i] for i in positions] if titles else list(numbered_nodes(len(positions)))
    if wanted is not None:
        for name in wanted:
            if name not in names:
                raise unknown_node(name, names)
        kept = [i for name in dict.fromkeys(wanted) for i, own in enumerate(names) if own == name]
        positions, names = [positions[i] for i in kept], [names[i] for i in kept]
    if top is not None:
        if "" in names:
            reason = "is no name for a node; name it, or choose the nodes with nodes= (--node)"
            raise top[positions].error(np.array(names) == "", reason)
        if (twice := pd.Index(names).duplicated()).any():
            raise top[positions].error(twice, "names a second node")
        if wanted is None and names[-1].lower() in _SUMMARIES:
            reason = "looks like a summary; remove it, or choose the nodes with nodes= (--node)"
            raise top[positions[-1:]].error(np.ones(1, bool), reason)
    values = body[:, positions]
    if values.is_text.any():
        raise values.error(
            values.is_text,
            "is not a value. If it marks a gap, set missing= (--missing); if it is a label, set "
            "header=, time=, replicate= or nodes= (--header, --time, --replicate, --node)",
        )
    order, labels, times = arrange(body, clock, groups, breaks, note)
    index = times.rename((titles and clock is not None and titles[clock]) or "step")
    if labels is not None:
        index = pd.MultiIndex.from_arrays([labels, index], names=["replicate", index.name])
    return pd.DataFrame(values.numbers[order], index, names), values


def _name(title: str) -> str:
    """The name without the apostrophe that keeps a spreadsheet from running it."""
    title = unicodedata.normalize("NFC", title)
    return title[1:] if title.startswith(("'=", "'+", "'-", "'@")) else title


def _joined(frames: list[pd.DataFrame], sources: list[str | None]) -> pd.DataFrame:
    keys = sources if len(set(sources)) == len(sources) else range(len(sources))
    parts = []
    for key, source, frame in zip(keys, sources, frames, strict=True):
        for name in frame.columns.symmetric_difference(frames[0].columns)[:1]:
            raise InputError(
                f"only one of {sources[0]} and {source} has the node {name!r}; choose the common "
                "nodes with nodes= (--node)"
            )
        labels: Any = [key] * len(frame)
        if frame.index.nlevels > 1:
            labels = [f"{key}: {own}" for own in frame.index.get_level_values(0)]
        levels = [labels, frame.index.get_level_values(-1)]
        names = ["replicate", frames[0].index.names[-1]]
        parts.append(frame.set_axis(pd.MultiIndex.from_arrays(levels, names=names)))
    return pd.concat(parts)


def _require_bits(cells: Cells, steps: int) -> None:
    values = cells.numbers
    if is_binary(values):
        return
    odd = ~np.isin(values, (-1, 0, 1)) & ~np.isnan(values)
    advice = (
        "is not 0 or 1. For continuous values, set binarize= (--binarize) to 'kmeans', 'median', "
        "'mean' or a threshold; for a mark of a gap, set missing= (--missing); for a column of "
        "labels, set time= or replicate= (--time, --replicate)"
    )
    if steps <= ENOUGH_TRANSITIONS and 2 * odd.sum() > odd.size:
        advice += f". Either way, {steps} steps are too short a series to estimate basins"
    raise cells.error(odd if odd.any() else values == -1, advice)
