"""Tables that are not one row a step: long tables, lists of events, and cells in pseudotime.

A long table has a row for each node at each time, and is pivoted. A list of events, such as spikes,
has a row for each time that a node fired, and is cut into bins. Single cells that were each
measured once are sorted by their pseudotime. Each is known by its titles, and becomes the same
`Steps` as an ordinary table. A node may itself be called "Protein" or "onset", so a title counts
only if the cells beneath it fit.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Indices
from markovbn.network.tokens import listed
from markovbn.timeseries.reading import words
from markovbn.timeseries.reading.table import Cells, Steps, Table, as_rows, is_counter, read_cells

# A name with this many times fewer rows than the commonest may be a slip: a convention, which
# decides only a warning.
_RARE = 4


def record_steps(table: Table) -> Steps | None:
    """The steps of a table of records; None if it has one row a step already."""
    given, kinds = table.given, [title[:3] for title in table.titles]
    if "DA:" in kinds and "DV:" in kinds and not (given.time and given.nodes):
        reason = "shows a MIDAS file, with a series for each condition; choose its columns with "
        reason += "time=, replicate= and nodes= (--time, --replicate, --node)"
        raise table.error(kinds.index("DA:"), reason)
    if (order := _pseudotime(table)) is not None:
        return _by_pseudotime(table, order)
    if (records := Records(table)).are_events():
        return records.binned()
    if records.names is not None and (values := records.measurements(records.names)) is not None:
        return records.pivoted(records.names, values)
    if given.values_from:
        raise given.error("values_from= needs names_from= (--names-from)")
    return None


def _pseudotime(table: Table) -> int | None:
    """The position of the column of pseudotimes, if there is one and no other time was chosen."""
    found = [i for i, title in enumerate(table.titles) if words.PSEUDOTIME.fullmatch(title)]
    if table.given.time is not None and table.given.pseudotime is None:
        return table.clock if table.clock in found else None
    if len(found) > 1 and table.given.pseudotime is None:
        raise table.error(found[1], "is a second pseudotime; set pseudotime= (--pseudotime)")
    return table.chosen("pseudotime", [i for i in found if not table[i].is_bits])


def _by_pseudotime(table: Table, order: int) -> Steps:
    """The rows sorted by the column `order`, as consecutive steps. Ties keep their order."""
    column, titles = table[order], table.titles
    if column.is_text.any():
        raise column.error(column.is_text, "is not a pseudotime")
    if words.TOTAL.fullmatch((last := table.body[-1, :1]).strings[0]):
        raise last.error(True, "looks like a summary; remove its row")
    table.clock, table.spare = None, [order]
    about = table.titled(words.TIME, words.PSEUDOTIME, words.REPLICATE, words.ROW_NUMBERS)
    about = [i for i in about if titles[i] != "T" and not table[i].is_bits]
    table.spare += [i for i in table.free() if i in about or table[i].is_mostly_text]
    known = np.flatnonzero(~np.isnan(column.numbers))
    left_out = [f"the column {titles[i]!r}" for i in table.spare[1:] if titles[i]]
    if len(known) < len(column):
        left_out.append(f"{len(column) - len(known):,} rows without one")
    doubt = f"the rows are put in the order of {titles[order]!r} and taken as consecutive steps, "
    doubt += "though they are different cells"
    table.given.doubt(f"{doubt}; left out are {listed(left_out)}" if left_out else doubt)
    return table.steps(table.body[known[np.argsort(column.numbers[known], kind="stable")]])


class Records:
    """The columns of a table's times, names, values and replicates, should its rows be records.

    `rest` has the other columns that have a title.
    """

    def __init__(self, table: Table) -> None:
        self.table, self.given, titles = table, table.given, table.titles
        events = [i for i in table.titled(words.EVENT_TIME) if not table[i].is_bits]
        times = [i for i in table.titled(words.TIME) if titles[i] != "T" or not table[i].is_bits]
        self.events = bool(self.given.bin_width or (events and self.given.time is None))
        self.clock = table.chosen("time", events + times)
        self.names = table.chosen("names_from", table.titled(words.NAMES))
        self.values = table.chosen("values_from", table.titled(words.VALUES))
        taken = self.clock, self.names, self.values
        groups = table.titled(words.REPLICATE) if self.given.replicate is None else table.groups
        self.groups = [i for i in groups if i not in taken]
        self.rest = [i for i in table.free() if titles[i] and i not in (*taken, *self.groups)]
        if self.names is None and self.given.names_from is None and self.clock is not None:
            self._find_untitled_names()

    def _find_untitled_names(self) -> None:
        """The only column of labels has the names, if nothing else is left but the values."""
        labels = [i for i in self.rest if self._is_label(i)]
        if len(labels) == 1 and (self.events or (self.values is not None and len(self.rest) == 1)):
            self.names = self.rest.pop(self.rest.index(labels[0]))
        elif (len(labels), len(self.rest), self.values, self.given.nodes) == (1, 2, None, None):
            doubt = f"{self.table.titles[labels[0]]!r} is taken to name replicates of one node"
            self.given.doubt(f"{doubt}; if it names the nodes, set names_from= (--names-from)")

    def _is_label(self, position: int) -> bool:
        """Whether a column repeats texts, or whole numbers that are no node's values."""
        column = self.table[position]
        if column.is_text.any():
            return column.is_mostly_text and column.repeats
        if position != self.names or self.clock is None or not self.table[self.clock].repeats:
            return False
        sure = self.values is not None and words.SURELY_NAMES.match(self.table.titles[position])
        return column.is_whole and bool(sure or not column.is_bits)

    def are_events(self) -> bool:
        """Whether a title says so, or two columns say who fired when and are no node's values."""
        alone = self.values is None and not self.rest
        if self.events or self.names is None or self.clock is None or not alone:
            return self.events
        if (names := self.table[self.names]).is_text.any():
            return self._is_label(self.names)
        return names.is_whole and not (names.is_bits or is_counter(self.table[self.clock].numbers))

    def measurements(self, names: int) -> int | None:
        """The column of the values, if this is a long table.

        That needs a column of names that repeat, and one of values. Without a title such as
        "value", the values are the only numeric column that is left. If several are left the table
        is an ordinary one, unless the names are surely those of nodes.
        """
        table, given, timed = self.table, self.given, self.clock is not None
        header = table.turned and self.values is None  # Its title is that of the nodes beneath it.
        if not given.names_from and (header or not self._is_label(names)):
            return None
        numeric = [i for i in self.rest if table[i].is_text.mean() <= 0.5]
        if self.values is not None:
            if numeric and given.values_from is None:
                unread = listed([repr(table.titles[i]) for i in numeric])
                given.note(f"{unread} left out; values_from= (--values-from) chooses the values")
            return self.values
        sure = given.names_from or (timed and words.SURELY_NAMES.match(table.titles[names]))
        if sure and len(numeric) != 1:
            reason = "names the nodes of a long table; name the column of their values with "
            raise table.error(names, f"{reason}values_from= (--values-from), or names_from=False")
        return numeric[0] if len(numeric) == 1 else None

    def pivoted(self, names: int, values: int) -> Steps:
        """A column for each name, in order of first appearance. What is not listed is a gap.

        Each record gets the number of its node and that of its step, which is its series and its
        time. Two records with the same pair are refused, since keeping either would lose the other.
        """
        table, given = self.table, self.given
        samples = (i for i in self.groups if table.titles[i].lower().startswith("sample"))
        table.clock = clock = next(samples, None) if self.clock is None else self.clock
        table.groups = groups = [i for i in self.groups if i != clock]
        node, firsts = _numbering(table, [names])
        step = _numbering(table, groups if clock is None else [*groups, clock])[0]
        if clock is None:
            given.doubt("no column gives the time, so each node's rows are consecutive steps")
            nth = pd.Series(node).groupby([step, node]).cumcount().to_numpy()
            step = pd.factorize(step * len(step) + nth)[0]
        if (twice := pd.Index(step * len(firsts) + node).duplicated()).any():
            reason = "already has a value at this time; name the column that tells the series apart"
            raise table[names].error(twice, f"{reason} with replicate= (--replicate)")
        heads, counts = np.unique(step, return_index=True)[1], np.bincount(node)
        if rare := list(table[names][firsts].strings[_RARE * counts <= counts.max()]):
            given.doubt(f"these nodes have few rows, so they may be misspelt: {listed(rare)}")
        given.require_memory(len(heads), len(heads) * len(firsts))
        rows = np.full((len(heads), len(firsts)), -1)
        rows[step, node] = np.arange(len(node))
        wide = replace(table[values][rows], codes=np.append(table[values].codes, 0)[rows])
        return table.steps(table.body[heads])._replace(names=table[names][firsts], values=wide)

    def binned(self) -> Steps:
        """1 where a node has an event in the bin from t up to t + width, else 0.

        Several events in one bin count once. All series share the same bins, and the result goes
        through the same stages as a table that was read from text. Time and memory grow as bins ×
        nodes × series, which is checked first.
        """
        table, width = self.table, self.given.bin_width
        if width is None:
            reason = "holds the times of events, and not values; give the width of a step, in the "
            raise table.error(self.clock or 0, f"{reason}same unit, with bin_width= (--bin-width)")
        row, node, times, names = self._events()
        if not len(times):
            raise self.given.error("there are no events")
        if (bad := np.isnan(times.numbers)).any():
            raise times.error(bad, "is not the time of an event")
        # An event on an edge belongs to the later bin, however 0.3 / 0.1 is rounded.
        bins = np.floor(times.numbers / width * (1 + 1e-14 * np.sign(times.numbers)))
        # Bins start at 0, unless an event is earlier or over half of them would precede the first.
        first = bins.min() if bins.min() < 0 or bins.min() > np.ptp(bins) + 1 else 0
        series, heads = _numbering(table, self.groups)
        count = bins.max() - first + 1
        nodes = len(names) if names else node.max() + 1
        require_memory((200 + 64 * nodes) * count * len(heads), f"{count:,.0f} bins", "Widen them.")
        grid = np.zeros((len(heads), int(count), 1 + nodes))
        grid[:, :, 0] = np.round((first + np.arange(count)) * width, 12 - int(np.log10(width) // 1))
        grid[series[row], (bins - first).astype(np.int64), 1 + node] = 1
        plain = replace(self.given, source=None, decimal=".", missing=[])
        cells = read_cells(as_rows([grid.reshape(-1, 1 + nodes)], [], plain))
        groups = [table[i][np.repeat(heads, int(count))] for i in self.groups]
        return Steps(names, cells[:, 1:], cells[:, 0], "time", groups)

    def _events(self) -> tuple[Indices, Indices, Cells, Cells | None]:
        """Each event's row, node and time, and the names of the nodes."""
        table = self.table
        top = self.table.top
        clock = self.clock
        names = self.names
        others = [i for i in table.free() if i not in (clock, *self.groups)]
        if clock is None:
            # A column of times for each node, padded with gaps.
            row, node = np.nonzero(~np.isnan(table[others].numbers) | table[others].is_text)
            return row, node, table[others][row, node], top and top[others]
        only = len(self.groups) == 1 and names is None and self.given.replicate is None
        if only and table.titles[self.groups[0]].lower().startswith(("cell", "id")):
            names = self.groups.pop()
        if names is None and others:
            reason = "holds times of events; name the column that says whose they are with "
            raise table.error(clock, f"{reason}names_from= (--names-from)")
        node, firsts = _numbering(table, [] if names is None else [names])
        named = top and top[[clock]] if names is None else table[names][firsts]
        return np.arange(len(node)), node, table[clock], named


def _numbering(table: Table, positions: list[int]) -> tuple[Indices, Indices]:
    """A number for each distinct combination in these columns, and its first row.

    The numbers follow the order of first appearance. Numeric labels are compared by value, so 0 and
    0.0 are one time.
    """
    numbers = np.zeros(len(table.body), np.int64)
    for column in (table[i] for i in positions):
        if not column.is_filled.all():
            raise column.error(~column.is_filled, "is empty, but must say where its row belongs")
        labels = column.codes if np.isnan(column.numbers).any() else column.numbers
        numbers = pd.factorize(numbers * len(numbers) + pd.factorize(labels)[0])[0]
    return numbers, np.unique(numbers, return_index=True)[1]
