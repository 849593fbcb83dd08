"""One sheet of an Excel workbook as tab-separated text, with a line for each of its rows.

The XML is read here, because openpyxl either leaves out merged cells or holds every cell at once,
and it warns in a way that cannot be silenced for one thread. It does interpret the dates.

A workbook is a zip archive of XML parts: a list of the sheets, the sheets themselves, and the texts
and number formats that their cells refer to. A few bytes of it can describe a huge sheet, so every
size is checked before anything of that size is built.
"""

import io
import re
from collections.abc import Iterator
from functools import cache
from xml.etree.ElementTree import Element, iterparse

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from markovbn.errors import TooLargeError
from markovbn.formats.text import to_document
from markovbn.formats.untrusted import Archive, require_within
from markovbn.network.tokens import listed
from markovbn.timeseries.reading.table import MOST_BYTES, Reading
from markovbn.timeseries.reading.words import is_value

# The text of each cell that has any, by its row and its column, both from 1.
Sheet = dict[int, dict[int, str]]
# Excel's own limit on rows, and a round limit on cells.
_MOST_ROWS = 1 << 20
_MOST_CELLS = 1 << 24
# Stands for a formula that was never computed. XML cannot hold this character.
_NO_STORED_VALUE = "\1"
# A time of more days than this is a date, though its format shows only the hour. Ten years
# is a convention: longer than an experiment, and far less than the days since Excel's epoch.
_MOST_DAYS = 3650


def sheet_text(data: bytes, given: Reading) -> str:
    """The sheet of this name or this position from 1; by default the only one with values."""
    rows = Workbook(data, given).chosen(given.sheet)
    for line, row in rows.items():
        if _NO_STORED_VALUE in row.values():
            reason = "a formula has no stored value; open the file in Excel and save it"
            raise given.error(reason, line)
    height, width = max(rows, default=0), max(map(max, rows.values()), default=0)
    _require_at_most(height * width, _MOST_CELLS, "cells", given)
    given.require_memory(height, height * width)
    # A workbook stores a text once, however many cells show it.
    require_within(sum(map(len, _texts(rows))), given.source, MOST_BYTES)
    lines = (rows.get(line, {}) for line in range(1, height + 1))
    return "\n".join("\t".join([row.get(i, "") for i in range(1, width + 1)]) for row in lines)


class Workbook:
    """The sheets of a workbook, and the texts and the number formats that they share."""

    def __init__(self, data: bytes, given: Reading) -> None:
        self.archive, self.given = Archive(data, given.source, MOST_BYTES), given
        self.text = cache(self._text)
        links = [own.attrib.copy() for own in self._read("_rels/workbook.xml.rels", "Relationship")]
        parts = {link["Type"].rpartition("/")[2]: link["Target"] for link in links}
        paths = {link["Id"]: link["Target"] for link in links if link["Type"].endswith("worksheet")}
        self.paths, self.visible, self.epoch = {}, [], WINDOWS_EPOCH
        for element in self._read("workbook.xml", "sheet", "workbookPr"):
            said = {key.rpartition("}")[2]: value for key, value in element.items()}
            self.epoch = MAC_EPOCH if said.get("date1904") in ("1", "true") else self.epoch
            if said.get("id") in paths:
                self.paths[said["name"]] = paths[said["id"]]
                self.visible += [said["name"]] if said.get("state", "visible") == "visible" else []
        self.strings = list(map(_joined, self._read(parts.get("sharedStrings"), "si")))
        self.formats = self._formats(parts.get("styles"))

    def _formats(self, path: str | None) -> dict[str, str]:
        """The number format of each style."""
        own = (code for codes in self._read(path, "numFmts") for code in codes)
        codes = BUILTIN_FORMATS | {int(c.attrib["numFmtId"]): c.get("formatCode") for c in own}
        styles = (style for styles in self._read(path, "cellXfs") for style in styles)
        return {str(i): codes.get(int(style.get("numFmtId", 0))) for i, style in enumerate(styles)}

    def chosen(self, sheet: str | int | None) -> Sheet:
        """The sheet that is asked for, or the only visible one with values."""
        titles = list(self.paths)
        if sheet is None:
            filled = (s for s in map(self.sheet, self.visible) if any(map(is_value, _texts(s))))
            if (first := next(filled, None)) and next(filled, None):
                reason = f"several of the sheets {listed(self.visible, 12)} have values; choose one"
                raise self.given.error(f"{reason} with sheet= (--sheet)")
            return first or self.sheet(titles[0])
        choices = {str(i): title for i, title in enumerate(titles, 1)} | {t: t for t in titles}
        if str(sheet) not in choices:
            raise self.given.error(f"there is no sheet {sheet!r}, only {listed(titles, 12)}")
        return self.sheet(choices[str(sheet)])

    def sheet(self, title: str) -> Sheet:
        """Merged cells all get their value, but a word that is alone in its row is a title."""
        rows: Sheet = {}
        line = merged = 0
        for element in self._read(self.paths[title], "row", "mergeCell"):
            if element.tag.endswith("row"):
                if (line := int(float(element.get("r", line + 1)))) < 1 or line in rows:
                    raise ValueError(f"row {line} is out of order")
                _require_at_most(line, _MOST_ROWS, "rows", self.given)
                if cells := dict(self._cells(element)):
                    rows[line] = cells
                continue
            left, top, right, bottom = range_boundaries(element.attrib["ref"])
            merged += (right - left + 1) * (bottom - top + 1)
            _require_at_most(merged, _MOST_CELLS, "merged cells", self.given)
            text = rows.get(top, {}).get(left, "")
            for row in range(top, bottom + 1) if text else ():
                if is_value(text) or len(rows.get(row, ())) > (row == top):
                    rows.setdefault(row, {}).update(dict.fromkeys(range(left, right + 1), text))
        return rows

    def _cells(self, row: Element) -> Iterator[tuple[int, str]]:
        """The column and the text of each cell that has any. A cell may leave its column unsaid."""
        column, space = 0, row.tag.removesuffix("row")
        for cell in row:
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_index_from_string(letters) if letters else column + 1
            kind, value = cell.get("t", "n"), cell.findtext(space + "v")
            value = "".join(map(_joined, cell)) if kind == "inlineStr" else value
            if value and (text := self.text(value, kind, cell.get("s", "0"))):
                yield column, text
            elif not value and kind != "str" and cell.find(space + "f") is not None:
                yield column, _NO_STORED_VALUE

    def _text(self, value: str, kind: str, style: str) -> str:
        """A cell as a text file would have it. Dates are ISO's, and times of day are seconds."""
        if kind != "n":
            text = " ".join((self.strings[int(value)] if kind == "s" else value).split())
            return '"' + text.replace('"', '""') + '"' if '"' in text else text
        number = int(value) if value.lstrip("-").isdecimal() else float(value)
        if is_date_format(code := self.formats.get(style, "")):
            hours = not re.search(r"[dy]|mmm", re.sub(r'".*?"|\[.*?\]', "", code.lower()))
            if not (is_timedelta_format(code) or 0 <= number < (_MOST_DAYS if hours else 1)):
                return str(from_excel(number, self.epoch))
            number = round(number * 86400.0, 3)
        return repr(number).replace(".", str(self.given.decimal))

    def _read(self, path: str | None, *tags: str) -> Iterator[Element]:
        """The elements of a part that have one of these tags. Each is emptied after its turn."""
        if path is None:
            return
        data = self.archive.read(path[1:] if path.startswith("/") else f"xl/{path}")
        # Counting the ends of cells, empty or not, is far quicker than parsing them.
        cells = data.count(b"/>") + data.count(b"/c>") + data.count(b":c>")
        _require_at_most(cells, _MOST_CELLS, "cells", self.given)
        self.given.require_memory(0, cells + len(data) / 10)
        text = to_document(data, self.given.source, None, MOST_BYTES).text
        if "<!DOCTYPE" in text:
            raise ValueError("XML entities and document type definitions (DTD) are not read")
        for _, element in iterparse(io.StringIO(text)):
            if element.tag.rpartition("}")[2] in tags:
                yield element
                element.clear()


def _require_at_most(count: int, most: int, things: str, given: Reading) -> None:
    if count > most:
        raise TooLargeError(f"{given.source} has a sheet of more than {most:,} {things}")


def _texts(rows: Sheet) -> Iterator[str]:
    return (text for row in rows.values() for text in row.values())


def _joined(text: Element) -> str:
    """A text from its runs of one style each, without their phonetic guides."""
    return "".join(run.text or "" for run in text.findall("{*}t") + text.findall("{*}r/{*}t"))
