"""The layout of a table, by two ordered lists of rules.

Those of `Margins` tell which way time runs, and `orient` turns the table so that a row is a step.
Those of `wide_steps` then tell the columns of times and of replicates from the nodes.

In both lists the stronger evidence comes first: the user's options, then titles, then labels, and
last the shape of the numbers. A column that is taken for labels is lost as a node, so a rule that
rests on weak evidence leaves a note. Where two readings are about as likely, the error names the
option that chooses. docs/series-files.md has an example of each rule.
"""

import re
from enum import IntEnum

import numpy as np
import pandas as pd

from markovbn.timeseries.reading import words
from markovbn.timeseries.reading.table import (
    Cells,
    Reading,
    Steps,
    Table,
    filled_down,
    is_binary,
    is_counter,
)
from markovbn.timeseries.reading.words import is_value, numbered

# Without labels, the longer side is time if it is this many times the shorter: a convention.
_CLEARLY_LONGER = 3
# So many independent values stand in rising order once in 8! = 40,320 times.
_RARE_RISE = 8
# A label that stands more often than this in a row names a series, and no time in replicate:
# a convention.
_MOST_REPLICATES = 6
# A header is judged against so many rows, and a side by so many labels: round numbers.
_ROWS_JUDGED = 100
_LABELS_JUDGED = 200
_TIME_OR_SERIES = "may be a time or a series; set either time= (--time) or replicate= (--replicate)"


class Labels(IntEnum):
    """How much the labels along one side look like those of steps."""

    NAMES = 0
    NEUTRAL = 1  # none, numbers, or x1, x2
    SOME_TIMES = 2  # 0h, 6h, mean
    TIMES = 3


def orient(cells: Cells, given: Reading) -> Table:
    """The table with one row a step, or one row a record.

    Empty columns at the edges are dropped. If the steps turn out to be the columns, the first
    column becomes the header and the header becomes a column of labels, so that the later rules
    need only one direction.
    """
    whole = cells = _names_first(cells)
    filled = cells.is_filled
    used = np.flatnonzero(filled.any(axis=0))
    cells = cells[:, used] if len(used) < filled.shape[1] else cells
    top = _has_header(cells, given) if given.header is None else given.header
    margins = Margins(cells, top, given)
    if (given.time_along or margins.direction()) == "rows":
        return Table(cells, top, given, margins.side, False)
    # An empty column within the table is a step that was not recorded.
    cells = whole[filled.any(axis=1), used[0] : used[-1] + 1].transposed()
    return Table(cells, margins.side or margins.ids, given, top, True)


def _names_first(cells: Cells) -> Cells:
    """Move a column such as "gene" to the front, if it stands among or after columns of times."""
    for i, title in enumerate(cells[0].strings if _kind(cells[0]) > Labels.NAMES else []):
        if words.NODES.fullmatch(title) and cells[1:, i].is_mostly_text:
            return cells[:, np.argsort(np.arange(len(cells[0])) != i, kind="stable")]
    return cells


def _has_header(cells: Cells, given: Reading) -> bool:
    """Whether the first row has words above values, a title in its corner, or times.

    A row of numbers is a header only on further evidence: a title such as "gene" in its corner, an
    empty corner above labels, or numbers that rise as times do. Bits beside "gene" are the values
    of a node of that name.
    """
    first, body = cells[0], cells[1 : 1 + _ROWS_JUDGED]
    # Columns of labels are text all the way down, so they say nothing.
    plain = 2 * body.is_text.sum(axis=0) <= len(body)
    ordered = any(map(words.PSEUDOTIME.fullmatch, first[plain].strings))
    if ordered or not plain.any() or first[plain].is_mostly_text:
        return True
    corner, rest = first.strings[0], first.numbers[1:]
    if len(body) and (words.TIME.fullmatch(corner) or words.NODES.fullmatch(corner)):
        return bool(plain[0]) or (_rise(rest) if corner == "T" else not is_binary(rest))
    # Above a column of labels or of row numbers, pandas leaves the corner empty.
    indexed = corner == "" and (not plain[0] or is_counter(body[:, 0].numbers))
    return (indexed and all(np.diff(rest) > 0)) or _has_times(first, body, given)


def _has_times(first: Cells, body: Cells, given: Reading) -> bool:
    """Whether the first row counts up, or rises and is unlike the values beneath it."""
    labelled = bool(first.is_text[0] or not first.is_filled[0])
    columns = np.flatnonzero(~first.is_text & first.is_filled)
    times, values = first[columns], body[:, columns]
    if not len(body) or not _rise(times.numbers) or (times.repeats and not labelled):
        return False
    among_fractions = len(times) > 3 and times.is_whole and (values.numbers % 1 > 0).any()
    if labelled and (values.is_bits or among_fractions):
        return True
    # pandas numbers unnamed columns from 0. Other numbers may count up by chance.
    if (counts := is_counter(times.numbers)) and times.numbers[0] and len(times) < _RARE_RISE:
        given.note("the first row counts up, so it is the header; else set header=False")
    return counts


def _rise(values: np.ndarray) -> bool:
    """Whether numbers rise, if need be with each of them repeated as often as the others."""
    _, firsts, counts = np.unique(values, return_index=True, return_counts=True)
    return not is_binary(values) and len(set(counts)) == 1 and bool((np.diff(firsts) > 0).all())


class Margins:
    """The first row and the first column of a table, and the rules that tell its direction.

    `side` says that the first column is text, and `ids` that it would name the nodes if they were
    in rows. Each rule gives "rows" or "columns", or None to leave the matter to the next.
    """

    def __init__(self, cells: Cells, top: bool, given: Reading) -> None:
        self.given, self.first = given, cells[int(top) :, 0]
        self.header = cells[0] if top else cells[0, :0]
        self.corner = "".join(self.header.strings[:1])
        self.side = len(cells[0]) > 1 and self.first.is_mostly_text
        self.ids = len(self.header) > 1 and self._has_ids()
        self.counted = not self.side and is_counter(self.first.numbers)
        labelled = int(self.side or self.counted or self.ids)
        self.labels, self.width = self.header[labelled:], len(cells[0]) - labelled
        self.across = _kind(self.labels)
        self.down = _kind(self.first, self.corner) if self.side else Labels.NEUTRAL

    def _has_ids(self) -> bool:
        """Whether the first column, even of numbers, would name nodes that are in rows."""
        if self.corner == "" or words.NODES.fullmatch(self.corner):
            return self.corner == "" or (self.first.is_whole and not self.first.repeats)
        step = re.search(r"\d", self.corner) or words.STEP_WORD.fullmatch(self.corner)
        return not step and _kind(self.header[1:]) > Labels.NEUTRAL

    def direction(self) -> str:
        """The answer of the first rule that has one."""
        rules = self.by_options, self.by_titles, self.by_labels, self.by_corner, self.by_size
        if found := next(filter(None, (rule() for rule in rules)), None):
            return found
        reason = f"cannot tell which way time runs in {len(self.first)} rows of {self.width} values"
        advice = "set time_along= (--time-along) to 'rows' if each row is a step, or to 'columns'"
        raise self.given.error(f"{reason}; {advice}")

    def by_options(self) -> str | None:
        """What the options name, and pseudotime, is a column if the header has it, else a row."""
        given = self.given
        titles = set(self.header.strings)
        names = set(self.first.strings)
        asked = titles & {given.names_from, given.pseudotime, *set(given.nodes or ()) - names}
        if given.bin_width or asked or any(map(words.PSEUDOTIME.fullmatch, titles)):
            return "rows"
        ordered = given.pseudotime in names or any(map(words.PSEUDOTIME.fullmatch, names))
        return "columns" if ordered else None

    def by_titles(self) -> str | None:
        """A column of times, or of labels that repeat as replicates do, has a row for each step."""
        if words.TIME.fullmatch(self.corner) and not self.side:
            return "rows"
        timed = any(map(words.TIME.fullmatch, self.header.strings))
        repeats = self.side and self.first.repeats
        return "rows" if self.across == Labels.NAMES and (timed or repeats) else None

    def by_labels(self) -> str | None:
        """Time runs along the side whose labels look more like steps."""
        if self.down == Labels.TIMES or self.down > self.across:
            return "rows"
        return "columns" if self.across > self.down else None

    def by_corner(self) -> str | None:
        """The corner says what the first column holds, or a title shows which row has the times."""
        if words.TIME.fullmatch(self.corner):
            return "rows" if self.labels.is_text.any() else "columns"
        named = (self.side or self.ids) and words.NODES.fullmatch(self.corner)
        return "columns" if named or any(map(words.TIME.fullmatch, self.first.strings)) else None

    def by_size(self) -> str | None:
        """Time is the side that is clearly longer, or else the one that has no words."""
        if len(self.first) >= _CLEARLY_LONGER * self.width or self.width == 1:
            return "rows"
        if self.width >= _CLEARLY_LONGER * len(self.first):
            return "columns"
        if self.labels.is_text.any() != self.side:
            return "columns" if self.side else "rows"
        return "rows" if self.counted and not len(self.header) else None


def _kind(cells: Cells, title: str = "") -> Labels:
    """How much these labels look like those of steps. `title` is the cell that heads them.

    Labels with a unit, dates and accession numbers are steps. Labels that differ only in a number
    go by their stem: t1 is a time, gene1 a name, and V1 may be either.
    """
    labels = list(cells[:_LABELS_JUDGED].strings)
    times = set(filter(words.SURE_STEP.search, labels))
    if not cells.is_text.any():
        return Labels.NEUTRAL
    if len(times) > 1 or all(map(words.ACCESSION.fullmatch, labels)):
        return Labels.TIMES if times == set(labels) else Labels.SOME_TIMES
    if len(labels) > 1 and numbered(labels) is not None:
        stem = re.sub(r"[\d.]+", " ", labels[0]).strip(" _=")
        if words.TIME.fullmatch(stem) or stem == "h":
            return Labels.TIMES
        like_steps = words.LIKELY_STEP.search(labels[0]) or words.SAMPLE.match(labels[0])
        if words.NODES.fullmatch(stem) or (words.NODES.fullmatch(title) and not like_steps):
            return Labels.NAMES
        return Labels.NEUTRAL
    # Labels such as t0, t1, mean may as well be the nodes T1, T2, A.
    marks = is_value, words.TIME_POINT.search, words.NUMBERED_REPLICATE.search
    points = sum(any(mark(label) for mark in marks) for label in labels)
    return Labels.NEUTRAL if 2 * points > max(len(labels), 4) else Labels.NAMES


def wide_steps(table: Table) -> Steps:
    """The steps of a table with one column a node. The rules settle what the options leave open."""
    for rule in (titled_times, titled_replicates, first_labels, counting_times, restart_labels):
        rule(table)
    # An empty row is a step that was not recorded, unless the labels say which steps there are.
    return table.steps(table.body if table.clock is not None or table.groups else table.whole)


def titled_times(table: Table) -> None:
    """Columns with titles such as "time" or "t (min)" are no nodes. The finest gives the times.

    A table may have both a date and a step, or both hours and minutes. Numbers are preferred to
    text, and then the column with most distinct entries. The others are set aside, unless they hold
    bits and so may be nodes.
    """
    clocks = [i for i in table.titled(words.TIME) if _could_be_time(table[i], table.titles[i])]
    labelled = table.labelled and _kind(table[0]) == Labels.TIMES
    if len(clocks) > 1 or table.clock is not None or labelled:
        # Beside another clock, a T that rises unevenly is a node.
        clocks = [i for i in clocks if table.titles[i] != "T" or is_counter(table[i].numbers)]
    if table.given.time is None and clocks:
        table.clock = min(clocks, key=lambda i: (table[i].is_text.any(), -table[i].n_distinct))
        _note_if_node(table, table.clock, "time")
    table.spare += [i for i in clocks if table.given.time is not False and not table[i].is_bits]


def titled_replicates(table: Table) -> None:
    """Columns with titles such as "replicate" or "mouse" name the series, if labels repeat.

    Genes have names such as Run and Id. So a column of bits, or of whole numbers under a short
    symbol, must show more: either it tells repeated times apart, or its labels come in blocks. In
    the second case a note says that it may be a node.
    """
    if table.given.replicate is not None:
        return
    for i in table.titled(words.REPLICATE, words.SPECIMEN):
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
    column = table[0]
    row_numbers = table.top and words.ROW_NUMBERS.fullmatch(table.titles[0])
    labels = table.labelled or (row_numbers and _could_be_time(column, ""))
    if not labels or table.open()[:1] != [0] or len(table.titles) == 1:
        return
    repeats = 2 * _count(column) <= len(column)
    if repeats and table.given.replicate is None and not table.groups and _names_series(table):
        table.groups.append(0)
    elif not repeats or _are_times(column):
        table.spare.append(0)
        if table.given.time is None and table.clock is None:
            table.clock = 0


def counting_times(table: Table) -> None:
    """Failing a title, the times are a column at either end that counts up, or rises among bits.

    Equal steps are strong evidence, and so is a rising column beside nothing but bits. A first
    column that only rises, among continuous values, may be uneven times or a growing node. If it is
    too long for chance, the user must say which.
    """
    if table.given.time is not None or table.clock is not None or len(table.free()) < 2:
        return
    columns, advice = table.open(), "set time=False (--time none)"
    for i in (*columns[:2], *columns[-1:]):
        values = table[i].numbers
        rises = i == columns[0] and len(values) > 2 and (np.diff(values) > 0).all()
        among_bits = rises and is_binary(table[[j for j in table.free() if j != i]].numbers)
        if is_counter(values) or among_bits:
            table.clock = i
            if rises and not among_bits and len(values) < _RARE_RISE:
                table.given.note(f"field {i + 1} counts up, so it gives the times; else {advice}")
            return
        if rises and len(values) >= _RARE_RISE:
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
            if nameless or words.SPECIMEN.fullmatch(table.titles[i]):
                table.groups.append(i)
            elif not table[i].is_bits:
                table.groups.append(i)
                _note_if_node(table, i, "replicate", not table[i].is_text.any())
            elif table.top is None and i < table.clock:
                reason = "begins a column that may be a node or name replicates; set replicate= "
                raise table.error(i, f"{reason}(--replicate) to its position, or to False (none)")


def _could_be_time(column: Cells, name: str) -> bool:
    """Whether a column with a name such as T holds times, and not a node of that name.

    Bits are times only under "time" or "step", or where they run 0, 1, 0, 1 as in series of two
    steps. Other numbers are believed under a long title. Under a short one they must count up, be
    whole or mostly go one way; under T, which is also a gene, being whole is not enough.
    """
    values = column.numbers
    if column.is_text.any():
        return bool(column.is_text.mean() > 0.5 or not is_binary(values))
    if is_binary(values):
        alternates = np.array_equal(values, np.arange(len(values)) % 2)
        return name.lower() in ("time", "step") or (name != "T" and alternates)
    if len(name) > 3 or is_counter(values) or (name != "T" and column.is_whole):
        return True
    steps = np.diff(values[~np.isnan(values)])
    # Nine steps in ten go the same way, which allows for restarts.
    return bool(max((steps >= 0).sum(), (steps <= 0).sum()) >= 0.9 * len(steps))


def _may_name_series(table: Table, column: Cells, title: str) -> bool:
    """Whether a column repeats labels, and is not one of steps under the title "id" or "sample"."""
    if _count(column) > max(1, len(column) / 2) or (column.numbers % 1 > 0).any():
        return False
    unsure = table.clock is None and title.lower() in ("id", "sample")
    steps = unsure and (table.turned or _has_units(column))
    if unsure and not steps and not _in_blocks(column):
        raise column.error(True, f"{_TIME_OR_SERIES} to {title!r}")
    return not steps


def _note_if_node(table: Table, position: int, option: str, numeric: bool = False) -> None:
    """Say which column got a role, if it is `numeric`, or holds bits under a gene's symbol."""
    title = table.titles[position]
    if (numeric and title) or (table[position].is_bits and words.SYMBOL.fullmatch(title)):
        table.given.note(f"{title!r} gives the {option}; if it is a node, set {option}=False")


def _separates_times(table: Table, column: Cells) -> bool:
    """Whether times repeat, but never under one label of this column."""
    if table.clock is None or not (times := table[table.clock]).repeats:
        return False
    return pd.MultiIndex.from_arrays([filled_down(column).codes, times.codes]).is_unique


def _count(column: Cells) -> int:
    """The number of distinct labels, empty cells aside."""
    return column[column.is_filled].n_distinct


def _in_blocks(column: Cells) -> bool:
    """Whether the rows of each label stand together."""
    return bool(np.count_nonzero(np.diff(filled_down(column).codes)) < _count(column))


def _has_units(column: Cells) -> bool:
    """Whether several labels look like times, as 6h and day3 do."""
    return sum(bool(words.LIKELY_STEP.search(label)) for label in set(column.strings)) > 1


def _are_times(column: Cells) -> bool:
    """Whether labels that repeat can be the times of several series."""
    labels = set(column.strings)
    stepped = not column.is_mostly_text or numbered(labels) is not None or _has_units(column)
    return stepped and not all(map(words.NUMBERED_REPLICATE.fullmatch, labels))


def _names_series(table: Table) -> bool:
    """Whether first labels that repeat name series. A few of each may be replicates of a time.

    "1, 1, 2, 2" may be two series of two steps, or two replicates of two times. Another column of
    times, units, long blocks or a title such as "mouse" settle it. Where nothing does, the error
    asks the user.
    """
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
        raise column.error(True, f"{_TIME_OR_SERIES} to 1")
    return True
