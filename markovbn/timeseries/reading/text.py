"""Text to a rectangle of strings: the separator, comments, titles and blank lines.

A CSV library needs to be told the separator and where the table begins, and files from laboratories
say neither. So the separator is judged from the body of the file, and the first row of values is
found from the kinds of its cells. What stands above that row is a header, a row of times or
replicates, or a title to pass over. Rows of uneven length are refused, since padding them could
move values to other nodes.

The series matrix of NCBI's Gene Expression Omnibus (GEO) is such a table, with probes in rows and
samples in columns. The lines above it describe the samples, and become its rows of times and of
replicates.
"""

import csv
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from markovbn.network.tokens import listed
from markovbn.timeseries.reading.table import Reading, Rows
from markovbn.timeseries.reading.words import (
    DATE,
    DURATION,
    NUMBERED,
    REPLICATE,
    TIME,
    is_value,
    is_word,
)

Row = list[str]
# For each characteristic in a series matrix, its value for every sample.
Fields = dict[str, list[str]]

_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
# Excel's first line that names the separator.
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
# A comment, but no error value of a spreadsheet, such as #N/A or #DIV/0!.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//|```)")
# Between commas, this shows that they are decimal marks and that spaces separate the cells.
_TWO_NUMBERS = re.compile(r"(?:^|,)[-+]?\d+ +[-+]?\d+(?:,|$)")
# So many labels may stand before the values of a row: a convention.
_MOST_LABELS = 3
# The separator and the numeric columns are judged on about so many rows: a round number.
_SAMPLE = 60
# In a series matrix, the lines round the table and those that describe the samples.
_MARK = r'(?mi)^"?!series_matrix_table_{}"?[\t ]*$'
_ABOUT_SAMPLES = re.compile(r'(?m)^"?!Sample_(title|characteristics)(\w*)"?\t(.*)')


def split_rows(text: str, given: Reading) -> Rows:
    """The table in `text`, without the titles above it and the units beneath its header."""
    lines, comments, given = _lines(text, given)
    numbers = list(lines)
    rows = [_split(line, n, given) for n, line in lines.items()]
    while rows and not _filled(rows[-1]):
        del rows[-1], numbers[-1]
    first = _first_values(rows, given)
    width = _usual_width(rows[first:])
    header = _header(rows, first, numbers, given)
    rows[:first], numbers[:first] = [rows[i] for i in header], [numbers[i] for i in header]
    for row in rows[1 : len(header)]:
        row[0] = row[0].strip() or "time"
    # NumPy and gnuplot write the header as a comment.
    names = _split(_COMMENT.sub("", comments.get(numbers[0] - 1, ""), 1), numbers[0] - 1, given)
    if not header and len(names) == width > 1 and not _holds_values(names):
        rows, numbers, header = [names, *rows], [numbers[0] - 1, *numbers], [0]
    if _lacks_corner(rows, width, bool(header)):
        rows[0] = ["", *rows[0]]
    strings = _rectangle(rows, numbers, width, given)
    # A header that stands again further down is dropped, and leaves a break as a blank line does.
    kept = np.append(True, (strings[1:] != strings[0]).any(axis=1) | (not header))
    places = np.array(numbers)[kept]
    spacing = np.diff(places - np.searchsorted(list(comments), places))
    # In a file with a blank line after every row, those lines mean nothing.
    breaks = places[1:][spacing > spacing[len(header) :].min(initial=1 << 62)]
    return Rows(strings[kept], places, given, breaks.tolist())


def _lines(text: str, given: Reading) -> tuple[dict[int, str], dict[int, str], Reading]:
    """The lines of the table and the comments, both by their numbers; the separator is settled."""
    separator = given.separator
    numbered = list(enumerate(text.split("\n"), 1))[given.skip :]
    if numbered and (declared := _DECLARATION.fullmatch(numbered[0][1].strip(" "))):
        separator, numbered = separator or declared[1], numbered[1:]
    comments = {n: line for n, line in numbered if _COMMENT.match(line)}
    lines = {n: line for n, line in numbered if line.strip(" \xa0") and n not in comments}
    if not any(map(str.strip, lines.values())):
        raise given.error("there is no table here")
    separator = _separator([*lines.values()]) if separator is None else separator
    if not isinstance(separator, str) or not re.fullmatch(r'[^"\n]|tab|\\t|space', separator):
        raise given.error(f'separator must be one character, "tab" or "space", not {separator!r}')
    separator = _NAMED.get(separator, separator)
    if separator != "\t":
        lines = {n: line for n, line in lines.items() if line.strip()}
    return lines, comments, replace(given, separator=separator)


def _separator(lines: list[str]) -> str:
    """The first of tab, semicolon, bar and comma that most lines have, or else white space.

    The comma comes last because it may be a decimal mark. The first third of the lines is left out,
    since titles may hold any of these.
    """
    sample = lines[:: 1 + len(lines) // _SAMPLE]
    bare = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in sample[len(sample) // 3 :]]
    for mark in "\t;|,":
        if 2 * sum(mark in line for line in bare) > len(bare):
            if mark == "," and any(_TWO_NUMBERS.search(line) for line in bare):
                return " "
            # Tabs that only pad other separators, or align columns, are white space.
            if mark == "\t" and all(re.search(r"[,;]\t|\d +[-+]?\d+(\s|$)", x) for x in bare):
                continue
            return mark
    return " "


def _split(line: str, number: int, given: Reading) -> Row:
    """The cells of one line. Only a line with quotes needs the CSV reader."""
    if '"' not in line:
        return line.split(None if given.separator == " " else given.separator)
    line = line.replace("\t", " ").strip() if given.separator == " " else line
    reader = csv.reader([line, ""], delimiter=str(given.separator), skipinitialspace=True)
    try:
        row = next(reader)
    except csv.Error as error:
        raise given.error(str(error), number) from None
    if reader.line_num > 1:
        raise given.error("a quoted cell goes on past the line's end; remove the break", number)
    return row


def _first_values(rows: list[Row], given: Reading) -> int:
    """The first row that is mostly values, or follows a header and has no names above values.

    Most rows are values, so a sample of them shows which columns are numeric. Beneath a row that
    fills all those columns, a row with gaps or remarks is already data, and must not be lost as a
    second header.
    """
    width, headed = _usual_width(rows), False
    sample = [row for row in rows[1 :: 1 + len(rows) // _SAMPLE] if len(row) == width]
    columns = enumerate(zip(*sample, strict=True))
    numeric = [j for j, own in columns if sum(map(is_value, own)) > sum(map(is_word, own))]
    for i, row in enumerate(rows):
        own = [row[j].strip() for j in numeric if len(row) == width]
        named = set(own) == {"-"} or (any(map(is_word, own)) and not any(map(_is_number, own)))
        fits = headed and own and _filled(row) and not named
        if fits or (_holds_values(row) and not _is_title(rows, i, width)):
            return i
        headed |= bool(own) and all(own)
    raise given.error("found no row of values; to split the cells, set separator= (--separator)")


def _holds_values(row: Row) -> bool:
    """Whether this is no row of names or units. A few labels may stand before the values."""
    cells = _filled(row)
    words = sum(map(is_word, cells))
    if not words:
        return bool(set(cells) - {"-"})
    labelled = _is_number(cells[-1]) and words <= _MOST_LABELS
    return 2 * words < len(cells) or _is_number(cells[0]) or labelled


def _is_number(cell: str) -> bool:
    """NO can be a name, so a truth value proves less than a number does."""
    return is_value(cell) and not cell.isalpha()


def _is_title(rows: list[Row], number: int, width: int) -> bool:
    """Whether a row that has a number in it is a title, such as "Experiment 3"."""
    row, *following = rows[number : number + 4]
    words = sum(map(is_word, row))
    names = next(filter(None, map(_filled, following)), [])
    if words and len(row) != width and 2 * words >= len(_filled(row)):
        return True
    header = len(names) >= max(2, width - 1) and all(map(is_word, names))
    # Beneath a row of many values, "time, 0h, 6h" is one more row of the table.
    return words > 0 and header and not (4 * words <= len(_filled(row)) and _labels_steps(names))


def _header(rows: list[Row], first: int, lines: list[int], given: Reading) -> list[int]:
    """The row of names, then any others above the values that give times or replicates.

    A header has about as many entries as a row of values, where a title has few. White space also
    splits a title into words, so with that separator the last row that fits is taken.
    """
    width, above = _usual_width(rows[first:]), list(map(_filled, rows[:first]))
    used = min(width, max(map(_filled_width, rows[first : first + _SAMPLE])))
    wide = [i for i, names in enumerate(above) if len(names) >= min(used, max(2, used - 2))]
    if given.separator == " " or width == 1:
        return [i for i in wide if len(above[i]) <= width][-1:]
    if not wide and first and _filled_width(rows[first - 1]) > 1:
        wide = [first - 1]
    if not wide and used == 2 and first:
        _refuse_decimal_commas(rows[first - 1 :], lines[first], given)
    labels = [i for i in range(first) if len(rows[i]) == width and _labels_steps(rows[i])]
    return _fullest({i: len(set(above[i])) for i in wide if i not in labels}, lines, given) + labels


def _fullest(counts: dict[int, int], lines: list[int], given: Reading) -> list[int]:
    """The row with most names: a title is seldom as wide, and a row of units repeats itself."""
    most = max(counts.values(), default=0)
    if len(fullest := [i for i in counts if counts[i] == most]) > 1:
        reason = f"lines {lines[fullest[0]]} and {lines[fullest[1]]} both look like the header; "
        raise given.error(f"{reason}remove one, or pass over the first with skip= (--skip)")
    return fullest


def _labels_steps(row: Row) -> bool:
    """Whether a row gives each column's time or replicate."""
    title, labels = row[0].strip(), _filled(row[1:])
    if TIME.fullmatch(title) or not title:
        timed = (DURATION.fullmatch(own) or DATE.fullmatch(own) or is_value(own) for own in labels)
        return all(timed) and len(set(labels)) > 1
    return bool(REPLICATE.fullmatch(title)) and 2 * len(set(labels)) <= len(labels) > 0


def _refuse_decimal_commas(rows: list[Row], line: int, given: Reading) -> None:
    """Refuse one name above two columns, which may be the halves of numbers such as 0,5."""
    cells = {cell.strip() for row in rows[1:] for cell in row}
    if given.separator == "," and len(rows[0]) == 1 and cells - {"0", "1", "-1"}:
        reason = "this may be one column with decimal commas, or two columns; set separator= "
        raise given.error(f"{reason}(--separator) to ';' for one, or skip= (--skip) for two", line)


def _lacks_corner(rows: list[Row], width: int, has_header: bool) -> bool:
    """Whether the header is R's, which has no cell above the names of the rows."""
    if len(rows) < 2 or len(rows[0]) != width - 1 or _filled_width(rows[1]) != width:
        return False
    named = is_word(rows[1][0]) and not is_word(rows[0][0])
    return named or (has_header and len({row[0] for row in rows[1:]}) == len(rows) - 1)


def _rectangle(rows: list[Row], lines: list[int], width: int, given: Reading) -> np.ndarray:
    """The rows at one length. Only empty cells beyond the last column may be absent or extra."""
    given.require_memory(0, len(rows) * width)
    odd = [i for i, row in enumerate(rows) if len(row) != width]
    needed = max(_filled_width(row) for row in rows if len(row) == width) if odd else width
    for i in odd:
        row, filled = rows[i], _filled_width(rows[i])
        if filled > width or (filled and len(row) < needed):
            reason = f"this row has {max(filled, min(len(row), width))} cells, but most have "
            reason += f"{width}. Write a missing value as NA; pass over a title with skip= "
            raise given.error(f"{reason}(--skip); or set separator= (--separator)", lines[i])
        rows[i] = (row + [""] * width)[:width]
    return np.array(rows, object)


def _usual_width(rows: list[Row]) -> int:
    """The commonest number of cells; in a tie, that of the later rows, which are no titles."""
    return Counter(map(len, reversed(rows))).most_common(1)[0][0] if rows else 0


def _filled(row: Row) -> Row:
    """The cells that are not empty."""
    return [cell.strip() for cell in row if cell.strip()]


def _filled_width(row: Row) -> int:
    """The number of cells, without the empty ones at the end."""
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)


def series_matrix(text: str, given: Reading) -> Rows | None:
    """The table, with further rows for the samples' times and series; None for any other text."""
    if not (begin := re.search(_MARK.format("begin"), text)):
        return None
    if not (end := re.compile(_MARK.format("end")).search(text, begin.end())):
        raise given.error("the table has no !series_matrix_table_end, so it is cut short")
    table, above = text[begin.end() : end.start()], text[: begin.end()]
    if "\n" not in table.strip():
        raise given.error("this series matrix has no values; for sequencing, GEO has other files")
    given = replace(given, separator=given.separator or "\t", decimal=".", header=True)
    rows = split_rows("\n" * above.count("\n") + table, given)
    fields = {"accession": list(rows.strings[0, 1:]), **_fields(above, len(rows.strings[0]) - 1)}
    time, series = _design(fields, given)
    labels = [["step" if time == "accession" else time, *fields[time]]]
    if series:
        labels += [["replicate", *map(", ".join, zip(*(fields[s] for s in series), strict=True))]]
    strings = np.vstack([np.array(labels, object), rows.strings[1:]])
    given = replace(given, time_along="columns", time=1, replicate=2 if series else False)
    return Rows(strings, np.append([rows.lines[0]] * len(labels), rows.lines[1:]), given)


def _fields(above: str, count: int) -> Fields:
    """What is said of every sample. What both channels say is named ``_ch2`` in the second."""
    said: dict[tuple[str, str], dict[int, str]] = {}
    for kind, channel, line in _ABOUT_SAMPLES.findall(above):
        for sample, entry in enumerate(line.split("\t")[:count]):
            name, _, value = ("title: " * (kind == "title") + entry.strip('" ')).partition(":")
            if value:
                said.setdefault((channel, name.strip()), {})[sample] = value.strip()
    return {
        name + (channel if channel != "_ch1" and ("_ch1", name) in said else ""): values
        for (channel, name), own in said.items()
        if len(values := [own[sample] for sample in sorted(own)]) == count
    }


def _design(fields: Fields, given: Reading) -> tuple[str, list[str]]:
    """The characteristic that gives the times, and those that tell the series apart.

    A characteristic called like "time" is taken unasked if its values vary and each has a number.
    Failing that, the accession numbers label the steps, which keeps the order of the file.
    """
    for name in given.time, given.replicate:
        if name not in (None, False, *fields):
            known = listed(list(fields), 12)
            raise given.error(f"not all samples have {name!r}; they have {known}")
    time = str(given.time or "accession")
    found = [name for name in filter(TIME.fullmatch, fields) if len(set(fields[name])) > 1]
    found = [name for name in found if all(map(NUMBERED.fullmatch, fields[name]))]
    if given.time is None and found:
        time = found[0]
        given.doubt(f"the samples are put in order by their characteristic {time!r}")
    if given.replicate is not None or len(set(fields[time])) == len(fields[time]):
        return time, [str(given.replicate)] if given.replicate else []
    return time, _telling_apart(fields, fields[time], given)


def _telling_apart(fields: Fields, times: list[str], given: Reading) -> list[str]:
    """The replicate if that is enough, or else all that has each of its values at several times."""
    pairs = {name: len(set(zip(own, times, strict=True))) for name, own in fields.items()}
    varied = [name for name, own in fields.items() if 2 < 2 * len(set(own)) <= pairs[name]]
    enough = [name for name in varied if REPLICATE.fullmatch(name) and pairs[name] == len(times)]
    if series := enough[:1] or varied:
        given.doubt(f"the series are told apart by {listed(list(map(repr, series)))}")
    return series
