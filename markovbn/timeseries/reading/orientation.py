"""Which row names the columns, and which way time runs."""

import re
from enum import IntEnum

import numpy as np

from markovbn.timeseries.reading import vocabulary as words
from markovbn.timeseries.reading.cells import Cells, is_binary, is_counter, is_value, numbered
from markovbn.timeseries.reading.table import Reading, Table

# Without labels, the longer side is time if it is this many times the shorter.
_CLEARLY_LONGER = 3
# A node's values rise this many times in a row only by rare chance.
RARE_RISE = 8


class Labels(IntEnum):
    """How much the labels along one side look like those of steps."""

    NAMES = 0
    NEUTRAL = 1  # none, numbers, or x1, x2
    SOME_TIMES = 2  # 0h, 6h, mean
    TIMES = 3


def orient(cells: Cells, given: Reading) -> Table:
    """The table with one row a step, or one row a record."""
    whole, filled = cells, cells.is_filled
    used = np.flatnonzero(filled.any(axis=0))
    cells = cells[:, used] if len(used) < filled.shape[1] else cells
    top = _has_header(cells, given) if given.header is None else given.header
    margins = Margins(cells, top, given)
    if (given.time_along or margins.direction()) == "rows":
        return Table(cells, top, given, margins.side, False)
    # An empty column within the table is a step that was not recorded.
    cells = whole[filled.any(axis=1), used[0] : used[-1] + 1].transposed()
    return Table(cells, margins.side or margins.ids, given, top, True)


def _has_header(cells: Cells, given: Reading) -> bool:
    """Whether the first row has words above values, a title in its corner, or times."""
    first, body = cells[0], cells[1:101]
    # Columns of labels are text all the way down, so they say nothing.
    plain = 2 * body.is_text.sum(axis=0) <= len(body)
    if not plain.any() or first[plain].is_mostly_text:
        return True
    corner, rest = first.strings[0], first.numbers[1:]
    if len(body) and (words.TIME.fullmatch(corner) or words.NODES.fullmatch(corner)):
        return bool(plain[0] or not is_binary(rest)) and (corner != "T" or _rise(rest))
    if corner == "" and len(body) and (np.diff(rest) > 0).all():
        return not plain[0] or is_counter(body[:, 0].numbers) or _has_times(first, body, given)
    return bool(len(body)) and _has_times(first, body, given)


def _has_times(first: Cells, body: Cells, given: Reading) -> bool:
    """Whether the first row counts up, or rises and is unlike the values beneath it."""
    labelled = bool(first.is_text[0] or not first.is_filled[0])
    columns = np.flatnonzero(~first.is_text & first.is_filled)
    times, values = first[columns], body[:, columns]
    if not _rise(times.numbers) or (not labelled and times.n_distinct < len(times)):
        return False
    among_fractions = len(times) > 3 and times.is_whole and (values.numbers % 1 > 0).any()
    if labelled and (values.is_bits or among_fractions):
        return True
    # pandas numbers unnamed columns from 0. Other numbers may count up by chance.
    if (counts := is_counter(times.numbers)) and times.numbers[0] and len(times) < RARE_RISE:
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
        if self.corner == "" or words.NODES.fullmatch(self.corner):
            return self.corner == "" or (self.first.is_whole and not self.first.repeats)
        step = re.search(r"\d", self.corner) or words.STEP_WORD.fullmatch(self.corner)
        return not step and _kind(self.header[1:]) > Labels.NEUTRAL

    def direction(self) -> str:
        for rule in (self.by_asked, self.by_titles, self.by_labels, self.by_corner, self.by_size):
            if found := rule():
                return found
        reason = f"cannot tell which way time runs in {len(self.first)} rows of {self.width} values"
        advice = "set time_along= (--time-along) to 'rows' if each row is a step, or to 'columns'"
        raise self.given.error(f"{reason}; {advice}")

    def by_asked(self) -> str | None:
        """What the options name, and pseudotime, is a column if the header has it, else a row."""
        given, titles, names = self.given, set(self.header.strings), set(self.first.strings)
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
    labels = list(cells[:200].strings)
    times = set(filter(words.SURE_STEP.search, labels))
    if not cells.is_text.any():
        return Labels.NEUTRAL
    if len(times) > 1 or all(map(words.ACCESSION.fullmatch, labels)):
        return Labels.TIMES if times == set(labels) else Labels.SOME_TIMES
    if len(labels) > 1 and numbered(labels) is not None:
        stem = re.sub(r"[\d.]+", " ", labels[0]).strip(" _=")
        if words.TIME.fullmatch(stem) or stem == "h":
            return Labels.TIMES
        nodes = words.NODES.fullmatch(title) and not words.LIKELY_STEP.search(labels[0])
        return Labels.NAMES if nodes and not words.SAMPLE.match(labels[0]) else Labels.NEUTRAL
    # Labels such as t0, t1, mean may as well be the nodes T1, T2, A.
    marks = is_value, words.TIME_POINT.search, words.NUMBERED_REPLICATE.search
    points = sum(any(mark(label) for mark in marks) for label in labels)
    return Labels.NEUTRAL if 2 * points > max(len(labels), 4) else Labels.NAMES
