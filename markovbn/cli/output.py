"""What the commands write: text for people, and JSON and CSV for programs.

Text keeps the console's encoding, and spells out what that lacks. Data is UTF-8, and is written
line by line as it is made, so a table of millions of rows needs no memory of its own. Either way a
user's names stay text: they can neither steer a terminal nor run as a formula in a spreadsheet.
"""

import codecs
import csv
import io
import json
import math
import shutil
import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import markovbn as mb
from markovbn._runtime.files import csv_text, replacing

# It changes only when a key goes or changes its meaning, and not when one is added.
FORMAT_VERSION = 1
# A convention: the most lines for one list of names.
LINES_A_LIST = 3
# A convention: an estimate says nothing if its interval is wider than this, for a probability and
# for an entropy in nats. ln 2 is the difference between one attractor and two of equal weight.
VAGUE_SHARE, VAGUE_ENTROPY = 0.2, math.log(2)
_ENTROPIES = ("weight_entropy", "nu_entropy", "stationary_entropy")
_SIGNS = {"→": "->", "←": "<-", "≈": "~", "≤": "<=", "≥": ">=", "±": "+-", "⟨": "<", "⟩": ">"}
_ENCODER = json.JSONEncoder(allow_nan=False)


def prepare_console() -> None:
    """Make every character safe to print."""
    codecs.register_error("markovbn.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="markovbn.spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    """A Greek letter by its name, a sign in ASCII, and any other character by its number."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    match unicodedata.name(character, "").lower().replace("lamda", "lambda").split():
        case ["greek", case, "letter", name]:
            spelt = name if case == "small" else name.title()
        case _:
            spelt = _SIGNS.get(character, ascii(character)[1:-1])
    return spelt, error.start + 1


def write_json(head: dict[str, Any], name: str, entries: Iterable[dict[str, Any]]) -> None:
    """One object, with a line for each key of `head` and for each entry of the list `name`."""
    head = {"format_version": FORMAT_VERSION, "markovbn_version": mb.__version__, **head}
    sys.stdout.write("{\n" + "".join(f' "{key}": {_json(x)},\n' for key, x in head.items()))
    sys.stdout.write(f' "{name}": [')
    for number, entry in enumerate(entries):
        sys.stdout.write((",\n  " if number else "\n  ") + _json(entry))
    sys.stdout.write("\n ]\n}\n")


def _json(value: Any) -> str:
    """`value` as JSON, which has no NaN and no infinity: they become null, at any depth."""
    try:
        return _ENCODER.encode(value)
    except (TypeError, ValueError):  # It holds such a number, or one of NumPy's types.
        lenient = json.dumps(value, default=lambda number: number.item())
        return _ENCODER.encode(json.loads(lenient, parse_constant=lambda _: None))


def write_csv(lines: Iterable[str], path: str | Path = "-") -> None:
    """Write UTF-8 to standard output, or to a file that is replaced once all `lines` are made."""
    if path != "-":
        with replacing(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
            file.writelines(lines)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    sys.stdout.writelines(lines)


def csv_line(cells: Iterable[Any], separator: str = ",") -> str:
    """One line of CSV. Text is guarded by `csv_text`, and NaN and infinity are left out."""
    line = io.StringIO()
    # The writer quotes a cell's line ends only if they are among those that end its own lines.
    csv.writer(line, delimiter=separator).writerow(map(_csv_cell, cells))
    return line.getvalue().removesuffix("\r\n") + "\n"


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        return csv_text(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def terminal_width() -> int:
    """The columns to fill."""
    return min(max(shutil.get_terminal_size((100, 24)).columns, 60), 120)


def figure(
    value: float, interval: Sequence[float] | None = None, vague: float = VAGUE_SHARE
) -> str:
    """A number with its interval, if any; only the interval if that is wider than `vague`."""
    if interval is None or math.isnan(interval[0]):
        if isinstance(value, int):
            return f"{value:,}"
        return "unknown" if math.isnan(value) else f"{value:.6g}"
    low, high = interval
    # Enough digits that the ends differ, where they do; and three decimals for a narrow entropy.
    least = 4 + (high - low < 0.1) * ((high >= 10) + (high >= 100))
    digits = next((d for d in range(least, 7) if f"{low:.{d}g}" != f"{high:.{d}g}"), 6)
    if math.isnan(value) or high - low > vague:
        return f"between {low:.{digits}g} and {high:.{digits}g}"
    return f"{value:.{digits}g} [{low:.{digits}g}, {high:.{digits}g}]"


def cell(row: Mapping[Any, Any], name: str, vague: float | None = None) -> str:
    """The `figure` of a row's entry, which may have its interval in the entries beside it."""
    if vague is None:
        vague = VAGUE_ENTROPY if name.removesuffix("_change") in _ENTROPIES else VAGUE_SHARE
    ends = [row.get(f"{name}_{end}", math.nan) for end in ("low", "high")]
    return figure(row[name], ends, vague)


def counted(number: int, noun: str) -> str:
    """A number with its noun, in the plural where that is due."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def name_list(title: str, names: Sequence[str], width: int) -> list[str]:
    """A titled list on a few lines, which counts the names that do not fit."""
    # A name takes at least three characters, with its comma and its space.
    for kept in range(min(len(names), width * LINES_A_LIST // 3), 0, -1):
        more = f" and {len(names) - kept:,} more" if kept < len(names) else ""
        text = f"{title}: {', '.join(map(printable, names[:kept]))}{more}"
        if len(text) <= width * LINES_A_LIST or kept == 1:
            lines = wrapped(text, width)
            if len(lines) <= LINES_A_LIST or kept == 1:
                return lines
    return []


def wrapped(text: str, width: int) -> list[str]:
    """`text` on lines of which all but the first are indented."""
    return textwrap.wrap(text, width, subsequent_indent="  ", break_on_hyphens=False)


def note_lines(notes: Sequence[str], width: int) -> list[str]:
    """The notes as a list under a heading; nothing if there are none."""
    return ["Notes"] * bool(notes) + [line for x in notes for line in wrapped(f"- {x}", width)]


def aligned(rows: Sequence[Sequence[str]], labels: int = 0) -> list[str]:
    """Rows of cells in columns: the first `labels` of them to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust] * labels + [str.rjust] * (len(widths) - labels)
    return [
        "  ".join(pad(item, width) for pad, item, width in zip(pads, row, widths, strict=True))
        for row in rows
    ]


def beside(row: str, lines: Sequence[str], margin: int) -> list[str]:
    """A table's `row` with `lines` of text from the column `margin` on, below it if it is wider."""
    indented = [" " * margin + line for line in lines]
    if len(row) >= margin or not lines:
        return [row, *indented]
    return [row.ljust(margin) + lines[0], *indented[1:]]


def paragraphs(*parts: Sequence[str]) -> str:
    """The groups of lines that are not empty, with a blank line between them."""
    return "\n\n".join("\n".join(printable(x).rstrip() for x in lines) for lines in parts if lines)


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that no name can steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
