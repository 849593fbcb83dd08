"""Telling the columns of times and of replicates from the nodes, by a list of rules."""

import numpy as np
import pandas as pd

from markovbn.timeseries.reading import vocabulary as words
from markovbn.timeseries.reading.cells import Cells, is_binary, is_counter, numbered
from markovbn.timeseries.reading.orientation import RARE_RISE
from markovbn.timeseries.reading.table import Steps, Table, filled_down

# A label that stands more often than this in a row names a series, and no time in replicate.
_MOST_REPLICATES = 6


def wide_steps(table: Table) -> Steps:
    """The steps of a table with one column a node. The rules settle what the options leave open."""
    for rule in (titled_times, titled_replicates, first_labels, counting_times, restart_labels):
        rule(table)
    # An empty row is a step that was not recorded, unless the labels say which steps there are.
    return table.steps(table.body if table.clock is not None or table.groups else table.whole)


def titled_times(table: Table) -> None:
    """Columns with titles such as "time" or "t (min)" are no nodes. The finest gives the times."""
    clocks = [i for i in table.titled(words.TIME) if _could_be_time(table[i], table.titles[i])]
    if len(clocks) > 1 or table.clock is not None:
        # Beside another clock, a T that rises unevenly is a node.
        clocks = [i for i in clocks if table.titles[i] != "T" or is_counter(table[i].numbers)]
    if table.given.time is None and clocks:
        table.clock = min(clocks, key=lambda i: (table[i].is_text.any(), -table[i].n_distinct))
        _note_if_node(table, table.clock, "time")
    table.spare += [i for i in clocks if table.given.time is not False and not table[i].is_bits]


def titled_replicates(table: Table) -> None:
    """Columns with titles such as "replicate" or "run" name the series, if their labels repeat."""
    for i in table.titled(words.REPLICATE) if table.given.replicate is None else []:
        column, title = table[i], table.titles[i]
        if not _may_name_series(table, column, title):
            continue
        may_be_node = column.is_bits or (words.SYMBOL.fullmatch(title) and column.is_whole)
        if may_be_node and not _separates_times(table, column):
            changes = table.clock is not None and column.is_bits and _count(column) > 1
            if changes or not _in_blocks(column):
                continue
            _note_if_node(table, i, "replicate")
        table.groups.append(i)


def first_labels(table: Table) -> None:
    """A first column of labels names the series if they come in blocks, and else the steps."""
    column, row_numbers = table[0], table.top and words.ROW_NUMBERS.fullmatch(table.titles[0])
    labels = table.labelled or (row_numbers and _could_be_time(column, ""))
    if not labels or table.open()[:1] != [0] or len(table.titles) == 1:
        return
    repeats = 2 * _count(column) <= len(column)
    if repeats and table.given.replicate is None and not table.groups and _names_series(table):
        table.groups.append(0)
    elif not repeats or _are_times(column):
        table.spare.append(0)
        table.clock = 0 if table.given.time is None and table.clock is None else table.clock


def counting_times(table: Table) -> None:
    """Failing a title, the times are a column at either end that counts up, or rises among bits."""
    if table.given.time is not None or table.clock is not None or len(table.free()) < 2:
        return
    columns, advice = table.open(), "set time=False (--time none)"
    for i in (*columns[:2], *columns[-1:]):
        values = table[i].numbers
        rises = i == columns[0] and len(values) > 2 and (np.diff(values) > 0).all()
        among_bits = rises and is_binary(table[[j for j in table.free() if j != i]].numbers)
        if is_counter(values) or among_bits:
            table.clock = i
            if rises and not among_bits and len(values) < RARE_RISE:
                table.given.note(f"field {i + 1} counts up, so it gives the times; else {advice}")
            return
        if rises and len(values) >= RARE_RISE:
            reason = "begins values that only rise, which may be times or a node; name them"
            raise table[i].error(True, f"{reason} with time= (--time), or {advice}")


def restart_labels(table: Table) -> None:
    """A column before or beside the times names the series if it changes just where they restart.

    A node that keeps its value throughout each series looks the same, so bits need a telling title.
    """
    if table.given.replicate is not None or table.clock is None or table.groups:
        return
    times = table[table.clock]
    restarts = np.diff(times.codes if times.is_text.any() else times.numbers) < 0
    for i in table.open() if restarts.any() else []:
        if i <= table.clock + 1 and (restarts == (np.diff(table[i].codes) != 0)).all():
            nameless = table.top and not table.titles[i]
            if nameless or words.SPECIMEN.fullmatch(table.titles[i]) or not table[i].is_bits:
                table.groups.append(i)
            elif table.top is None and i < table.clock:
                reason = "begins a column that may be a node or name replicates; set replicate= "
                raise table.error(i, f"{reason}(--replicate) to its position, or to False (none)")


def _could_be_time(column: Cells, name: str) -> bool:
    """Whether a column with a name such as T holds times, and not a node of that name."""
    values = column.numbers
    if column.is_text.any():
        return bool(column.is_text.mean() > 0.5 or not is_binary(values))
    if is_binary(values):
        alternates = np.array_equal(values, np.arange(len(values)) % 2)
        return name.lower() in ("time", "step") or (name != "T" and alternates)
    if len(name) > 3 or is_counter(values) or (name != "T" and column.is_whole):
        return True
    steps = np.diff(values[~np.isnan(values)])
    return bool(max((steps >= 0).sum(), (steps <= 0).sum()) >= 0.9 * len(steps))


def _may_name_series(table: Table, column: Cells, title: str) -> bool:
    """Whether a column repeats labels, and is not one of steps under the title "id" or "sample"."""
    if _count(column) > max(1, len(column) / 2) or (column.numbers % 1 > 0).any():
        return False
    steps = table.turned or _has_units(column) or (title.lower() != "id" and not _in_blocks(column))
    return not (steps and table.clock is None and title.lower() in ("id", "sample"))


def _note_if_node(table: Table, position: int, option: str) -> None:
    if table[position].is_bits and words.SYMBOL.fullmatch(title := table.titles[position]):
        table.given.note(f"{title!r} gives the {option}; if it is a node, set {option}=False")


def _separates_times(table: Table, column: Cells) -> bool:
    """Whether times repeat, but never under one label of this column."""
    if table.clock is None or not (times := table[table.clock]).repeats:
        return False
    return pd.MultiIndex.from_arrays([filled_down(column).codes, times.codes]).is_unique


def _count(column: Cells) -> int:
    return column[column.is_filled].n_distinct


def _in_blocks(column: Cells) -> bool:
    return bool(np.count_nonzero(np.diff(filled_down(column).codes)) < _count(column))


def _has_units(column: Cells) -> bool:
    return sum(bool(words.LIKELY_STEP.search(label)) for label in set(column.strings)) > 1


def _are_times(column: Cells) -> bool:
    """Whether labels that repeat can be the times of several series."""
    labels = set(column.strings)
    stepped = not column.is_mostly_text or numbered(labels) is not None or _has_units(column)
    return stepped and not all(map(words.NUMBERED_REPLICATE.fullmatch, labels))


def _names_series(table: Table) -> bool:
    """Whether first labels that repeat name series. A few of each may be replicates of a time."""
    column, count, untimed = table[0], _count(table[0]), table.given.time is None
    if table.clock is not None:
        return _separates_times(table, column) or (_in_blocks(column) and not table.given.nodes)
    if not _in_blocks(column) or (untimed and _has_units(column)):
        return False
    sure = words.SPECIMEN.fullmatch(table.titles[0]) or is_counter(table[1].numbers)
    if sure or not (untimed and 1 < count >= len(column) / _MOST_REPLICATES):
        return True
    if np.ptp(column.numbers) >= count:
        return False  # Times such as 0, 6 and 12. Replicates are counted one by one.
    named = words.NUMBERED_REPLICATE.search(column.strings[0]) or not table.turned
    if not (named and column.is_mostly_text):
        reason = "repeats, so it may be a time or a series; set time=1 or replicate=1"
        raise column.error(True, f"{reason} (--time, --replicate)")
    return True
