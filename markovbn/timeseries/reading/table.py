"""What the reader's stages hand on: the options, a table with titles, and its steps."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from markovbn.errors import InputError, ParseError
from markovbn.network.tokens import listed
from markovbn.timeseries.reading.cells import Cells

Column = str | int | bool | None
# The most that a file may hold, packed or unpacked.
MOST_BYTES = 1 << 28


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
        return ParseError(reason, self.source, line)

    def note(self, text: str) -> None:
        """Say what was left out, or what was taken for a label."""
        self.notes.append(f"{self.source}: {text}" if self.source else text)

    def doubt(self, text: str) -> None:
        """Say why the order or the spacing of the steps may be wrong."""
        self.doubts.append(f"{self.source}: {text}" if self.source else text)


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
    """

    def __init__(self, cells: Cells, top: bool, given: Reading, labelled: bool, turned: bool):
        self.top, self.whole = cells[0] if top else None, cells[int(top) :]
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
        names, groups = self.top and self.top[nodes], [body[:, i] for i in self.groups]
        return Steps(names, body[:, nodes], times, title, groups, self.turned)


def names_in(header: Cells) -> list[str]:
    """The names, without the apostrophe that keeps a spreadsheet from running one."""
    names = (unicodedata.normalize("NFC", name) for name in header.strings)
    return [name[1:] if name.startswith(("'=", "'+", "'-", "'@")) else name for name in names]


def filled_down(column: Cells) -> Cells:
    """The labels of a spreadsheet, which names a block of rows only in its first."""
    return column[np.maximum.accumulate(np.arange(len(column)) * column.is_filled)]
