"""The forms that a file takes on its way through the reader.

`Reading` holds the user's options and gathers the warnings. The content is first `Rows` of strings,
then `Cells` with a meaning, then a `Table` whose columns are given roles, and last `Steps` with one
row a step. Every cell keeps its line and its field throughout, so an error at any stage can point
to its place in the file.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from markovbn._runtime.limits import require_memory
from markovbn.errors import InputError, ParseError
from markovbn.network.tokens import listed, shown
from markovbn.timeseries.reading.words import GAPS, TRUTH_VALUES, as_number

# A column by its title or its position from 1; False for none, and None to have it found.
Column = str | int | bool | None
# The most that a file may hold, packed or unpacked: a convention.
MOST_BYTES = 1 << 28
# Estimates of the memory that reading takes at its peak. They decide only what is refused.
_BYTES_A_ROW, _BYTES_A_CELL = 400, 70


@dataclass(frozen=True)
class Reading:
    """The options of `read_series` for one file, and the warnings that all its files share."""

    time_along: str | None
    time: Column
    replicate: Column
    nodes: Sequence[str] | None
    header: bool | None
    skip: int
    separator: str | None
    decimal: str | None
    missing: list[str]
    encoding: str | None
    sheet: str | int | None
    variable: str | None
    names_from: Column
    values_from: Column
    pseudotime: Column
    bin_width: float | None
    source: str | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def error(self, reason: str, line: int | None = None) -> ParseError:
        """The error for this file, or for one of its lines."""
        return ParseError(reason, self.source, line)

    def require_memory(self, rows: float, cells: float) -> None:
        """Refuse a table of this size if it cannot be read in the memory that there is."""
        size = _BYTES_A_ROW * rows + _BYTES_A_CELL * cells
        require_memory(size, f"reading {self.source}", "Read a part of it.")

    def note(self, text: str) -> None:
        """Say what was left out, or what was taken for a label."""
        self.notes.append(f"{self.source}: {text}" if self.source else text)

    def doubt(self, text: str) -> None:
        """Say why the order or the spacing of the steps may be wrong."""
        self.doubts.append(f"{self.source}: {text}" if self.source else text)


class Rows(NamedTuple):
    """A rectangle of strings, as every kind of file gives it.

    `lines` has each row's line in the file, and `breaks` the lines that follow a blank one or a
    repeated header. `given` has the options, with those that the kind of file has settled.
    """

    strings: NDArray[np.object_]
    lines: NDArray[np.int64]
    given: Reading
    breaks: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class Cells:
    """Some of a file's cells, in an array of any shape.

    Each distinct cell is read once: `codes` index `tokens`, `meanings` and `texts`, and the code 0
    is an empty cell. `lines` and `fields` have the place of each cell in the file.
    """

    codes: NDArray[np.int32]
    lines: NDArray[np.int32]
    fields: NDArray[np.int32]
    tokens: NDArray[np.object_]
    meanings: NDArray[np.float64]
    texts: NDArray[np.bool_]
    source: str | None

    def __getitem__(self, key: Any) -> Self:
        return replace(self, codes=self.codes[key], lines=self.lines[key], fields=self.fields[key])

    def __len__(self) -> int:
        return len(self.codes)

    def transposed(self) -> Self:
        """The same cells with rows and columns exchanged."""
        return replace(self, codes=self.codes.T, lines=self.lines.T, fields=self.fields.T)

    @property
    def strings(self) -> NDArray[np.object_]:
        """The text of each cell, without the white space round it."""
        return self.tokens[self.codes]

    @property
    def numbers(self) -> NDArray[np.float64]:
        """NaN for gaps and for text."""
        return self.meanings[self.codes]

    @property
    def is_text(self) -> NDArray[np.bool_]:
        """Whether each cell is neither a value nor a gap."""
        return self.texts[self.codes]

    @property
    def is_bits(self) -> bool:
        """Whether all cells are values of a Boolean node, or gaps."""
        return not self.is_text.any() and is_binary(self.numbers)

    @property
    def is_whole(self) -> bool:
        return is_whole(self.numbers)

    @property
    def is_mostly_text(self) -> bool:
        """Whether more than half of the cells that are not empty are text."""
        return bool(2 * self.is_text.sum() > self.is_filled.sum())

    @property
    def is_filled(self) -> NDArray[np.bool_]:
        return self.codes != 0

    @property
    def n_distinct(self) -> int:
        return len(pd.unique(self.codes.ravel()))

    @property
    def repeats(self) -> bool:
        """Whether some cell of a row or a column stands in it twice."""
        return self.n_distinct < len(self)

    def error(self, marked: Any, reason: str) -> ParseError:
        """The error for the first `marked` cell, whose text goes before the `reason`."""
        first = np.unravel_index(np.argmax(marked), self.codes.shape)
        place = f"{shown(self.tokens[self.codes[first]])} in field {self.fields[first]}"
        return ParseError(f"{place} {reason}", self.source, int(self.lines[first]))


class Steps(NamedTuple):
    """Values with one row a step, in the order of the file, and the labels of their margins.

    `names` is None if the nodes have none. `clock` has each row's time, and each of `groups` has a
    part of its replicate's name. `turned` says that the steps were the columns of the file.
    """

    names: Cells | None
    values: Cells
    clock: Cells | None
    clock_title: str
    groups: list[Cells]
    turned: bool = False


class Table:
    """A table with one row a step or a record, and the roles that its columns have been given.

    `top` is the header, if there is one. `labelled` says that the first column holds labels, and
    `turned` that the rows were the columns of the file. `clock` is the position of the times,
    `groups` has those of the replicates, and `spare` those of other columns that hold no node.

    `whole` has all rows beneath the header, and `body` those that are not empty. Indexing the table
    with a position gives that column of the body.
    """

    def __init__(self, cells: Cells, top: bool, given: Reading, labelled: bool, turned: bool):
        self.top = cells[0] if top else None
        self.whole = cells[int(top) :]
        self.given, self.labelled, self.turned = given, labelled, turned
        self.body = self.whole[self.whole.is_filled.any(axis=1)]
        if not len(self.body):
            raise given.error("there are names, but no row of values")
        self.titles = names_in(cells[0]) if top else [""] * len(cells[0])
        self.clock = self.chosen("time")
        self.groups = [i for i in [self.chosen("replicate")] if i is not None]
        self.spare: list[int] = []
        if self.clock in self.groups:
            raise InputError("time and replicate must be different columns")

    def __getitem__(self, position: int | list[int]) -> Cells:
        return self.body[:, position]

    def chosen(self, option: str, unasked: Sequence[int] = ()) -> int | None:
        """The column that an option gives by name or by position from 1, or the first `unasked`."""
        given, width = getattr(self.given, option), len(self.titles)
        if given is None or given is False:
            return unasked[0] if unasked and given is None else None
        if given in self.titles:
            return self.titles.index(given)
        if given is not True and str(given).isdecimal() and 1 <= int(given) <= width:
            return int(given) - 1
        known = "" if self.top is None else f"one of {listed(self.titles, 12)}, or "
        raise InputError(f"{option} must be {known}a position from 1 to {width}, not {given!r}")

    def free(self) -> list[int]:
        """The columns that have no role yet."""
        taken = {self.clock, *self.groups, *self.spare}
        return [i for i in range(len(self.titles)) if i not in taken]

    def open(self) -> list[int]:
        """The free columns that were not asked for as nodes, and so may still hold labels."""
        nodes = set(self.given.nodes or ())
        return [i for i in self.free() if self.titles[i] not in nodes]

    def titled(self, *kinds: re.Pattern[str]) -> list[int]:
        """The open columns with such a title."""
        return [i for i in self.open() if any(kind.fullmatch(self.titles[i]) for kind in kinds)]

    def error(self, position: int, reason: str) -> ParseError:
        """The error for a column, at its title or else at its first cell."""
        return (self.top or self.body[0])[[position]].error(True, reason)

    def steps(self, body: Cells) -> Steps:
        """These rows of the table, with every free column as a node."""
        nodes, clock = self.free(), self.clock
        if not nodes:
            raise self.given.error("there are times or labels, but no node")
        times, title = (None, "") if clock is None else (body[:, clock], self.titles[clock])
        names = self.top and self.top[nodes]
        groups = [body[:, i] for i in self.groups]
        return Steps(names, body[:, nodes], times, title, groups, self.turned)


def as_rows(columns: list[NDArray[Any]], header: list[str], given: Reading) -> Rows:
    """Vectors and matrices side by side, as a text file would have them."""
    strings = np.column_stack(list(map(_strings, columns)))
    strings = np.vstack([np.array(header, object), strings]) if header else strings
    return Rows(strings, np.arange(len(strings)) + (not header), given)


def _strings(values: NDArray[Any]) -> NDArray[np.object_]:
    """An array as text that reads back as the same numbers. Each distinct one is spelt once."""
    plain = {"b": int, "i": int, "u": np.uint64, "f": float}.get(values.dtype.kind, str)
    codes, distinct = pd.factorize(values.astype(plain).ravel(), use_na_sentinel=False)
    return np.array(list(map(str, distinct.tolist())), object)[codes].reshape(values.shape)


def read_cells(rows: Rows) -> Cells:
    """Interpret a rectangle of strings.

    A series of bits has millions of cells but only a handful of distinct ones. So each distinct
    text is interpreted once, and the rest is work on arrays of codes. A number that the user calls
    missing is a gap however it is spelt: -9 also covers -9.0.
    """
    given = rows.given
    codes, distinct = pd.factorize(rows.strings.ravel())
    merged, tokens = pd.factorize(np.array(["", *map(str.strip, distinct)], object))
    codes = merged.astype(np.int32)[codes + 1].reshape(rows.strings.shape)
    places = rows.lines.astype(np.int32)[:, None], np.arange(1, codes.shape[1] + 1, dtype=np.int32)
    lines, fields = np.broadcast_arrays(*places)
    meanings, texts = np.full(len(tokens), np.nan), np.zeros(len(tokens), bool)
    cells = Cells(codes, lines, fields, tokens, meanings, texts, given.source)
    mark = given.decimal or _decimal_mark(cells, given.separator)
    gaps = GAPS | {token.strip().lower() for token in given.missing}
    codes_for_gaps = {as_number(token, ".") for token in gaps}
    for i, token in enumerate(tokens):
        if (word := token.lower()) not in gaps:
            number = TRUTH_VALUES[word] if word in TRUTH_VALUES else as_number(token, mark)
            texts[i] = number is None
            meanings[i] = np.nan if number in codes_for_gaps else number
    return cells


def _decimal_mark(cells: Cells, separator: str | None) -> str:
    """The decimal mark that some number proves.

    "0,5" can only be read with a decimal comma, and "0.5" only with a point, but "1,234" proves
    neither. A file that proves both, or has only such doubtful numbers, is refused. A wrong guess
    would change values a thousandfold.
    """
    # Where a comma separates the cells, or is no rival to the point, the point is the custom.
    if separator != ";" and not any("," in token for token in cells.tokens):
        return "."
    fits = {m: np.array([as_number(t, m) is not None for t in cells.tokens]) for m in ".,"}
    proofs = {".": fits["."] & ~fits[","], ",": fits[","] & ~fits["."]}
    doubtful = fits["."] & fits[","] & [bool({".", ","} & set(token)) for token in cells.tokens]
    advice = "set decimal= (--decimal) to '.' or ','"
    if (rarer := min(proofs.values(), key=np.sum)).any():
        raise cells.error(rarer[cells.codes], f"has another decimal mark than the rest; {advice}")
    if doubtful.any() and not (proofs["."] | proofs[","]).any():
        raise cells.error(doubtful[cells.codes], f"may be a fraction or thousands; {advice}")
    return "," if proofs[","].any() else "."


def names_in(header: Cells) -> list[str]:
    """The names, without the apostrophe that keeps a spreadsheet from running one."""
    names = (unicodedata.normalize("NFC", name) for name in header.strings)
    return [name[1:] if name.startswith(("'=", "'+", "'-", "'@")) else name for name in names]


def filled_down(column: Cells) -> Cells:
    """The labels of a spreadsheet, which names a block of rows only in its first."""
    return column[np.maximum.accumulate(np.arange(len(column)) * column.is_filled)]


def is_binary(values: NDArray[np.float64]) -> bool:
    """Whether all that is known is 0 and 1, or -1 and 1."""
    others = values[(values != 1) & ~np.isnan(values)]
    return bool((others == 0).all() or (others == -1).all())


def is_whole(values: NDArray[np.float64]) -> bool:
    """Whether each value is a whole number that a float holds exactly."""
    return bool(((values % 1 == 0) & (np.abs(values) < 2**53)).all())


def is_counter(values: NDArray[np.float64]) -> bool:
    """Whether at least three values climb in equal steps, apart from a few jumps or restarts."""
    steps = np.diff(values)
    if len(steps) < 2 or np.isnan(steps).any() or is_binary(values):
        return False
    usual = np.median(steps)
    # Within 2% of the usual step, which allows for rounded times, in two thirds of the steps.
    return bool(usual > 0 and np.mean(np.abs(steps - usual) <= 0.02 * usual) > 0.66)
