"""Standard output and error, whatever their encoding.

Text for people keeps the console's encoding, and spells out what that lacks. Data is UTF-8.

Numbers, lists and tables for a terminal.
"""

from __future__ import annotations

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
from typing import TYPE_CHECKING, Any, TextIO

from markovbn import __version__
from markovbn.chain.start import Start

if TYPE_CHECKING:
    import pandas as pd

    from markovbn.network.network import AnyNetwork

FORMAT_VERSION = 1
_SIGNS = {"→": "->", "←": "<-", "≈": "~", "≤": "<=", "≥": ">=", "±": "+-", "⟨": "<", "⟩": ">"}


def prepare_console() -> None:
    """Make every character safe to print."""
    codecs.register_error("markovbn.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="markovbn.spell")


def data_stream() -> TextIO:
    """Standard output in UTF-8, so that names reach a file or a pipe unchanged."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    return sys.stdout


def plain(value: Any) -> Any:
    """A single value as JSON can hold it: a number that is not finite becomes None."""
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """The rows of a table, each with the named levels of its index first."""
    rows = table.reset_index(drop=table.index.names == [None]).to_dict("records")
    return [{name: plain(value) for name, value in row.items()} for row in rows]


def describe_model(model: str, net: AnyNetwork, rates: Any, start: Start) -> dict[str, Any]:
    """The keys with which every command's JSON says what was analysed."""
    from markovbn.chain.start import product_start

    product = product_start(net.nodes, start)
    factors = [
        {"nodes": nodes, "states": ["".join(map(str, x)) for x in states], "probabilities": odds}
        for nodes, states, odds in (product.factors if product else ())
    ]
    known = {"nodes": net.nodes, "inputs": net.inputs, "fixed": net.fixed}
    return {"model": model, **known, "rates": rates, "start": factors}


def write_json(head: dict[str, Any], name: str, entries: Iterable[dict[str, Any]]) -> None:
    """One object, with a line for each key of `head` and for each entry of the list `name`."""
    file, encode = sys.stdout, json.JSONEncoder(allow_nan=False).encode
    head = {"format_version": FORMAT_VERSION, "markovbn_version": __version__, **head}
    file.write("{\n" + "".join(f' "{key}": {encode(value)},\n' for key, value in head.items()))
    file.write(f' "{name}": [')
    for number, entry in enumerate(entries):
        file.write((",\n  " if number else "\n  ") + encode(entry))
    file.write("\n ]\n}\n")


def csv_line(cells: Iterable[Any]) -> str:
    """One line of CSV."""
    # The writer quotes a cell's line ends only if they are among those that end its own lines.
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n") + "\n"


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


LINES_A_LIST = 3
# An estimate whose interval is wider than this says nothing: for a probability, and in nats.
VAGUE_SHARE, VAGUE_ENTROPY = 0.2, math.log(2)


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
    # Enough digits that the ends differ, where they do.
    digits = next((d for d in (4, 5, 6) if f"{low:.{d}g}" != f"{high:.{d}g}"), 6)
    if math.isnan(value) or high - low > vague:
        return f"between {low:.{digits}g} and {high:.{digits}g}"
    return f"{value:.{digits}g} [{low:.{digits}g}, {high:.{digits}g}]"


def cell(row: Mapping[Any, Any], name: str, vague: float = VAGUE_SHARE) -> str:
    """The `figure` in a table's row, which may have its interval in the columns beside it."""
    ends = [row.get(f"{name}_{end}", math.nan) for end in ("low", "high")]
    return figure(row[name], ends, vague)


def counted(number: int, noun: str) -> str:
    """A number with its noun, in the plural where that is due."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def name_list(title: str, names: Sequence[str], width: int) -> list[str]:
    """A titled list on a few lines, which counts the names that do not fit."""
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


def paragraphs(*parts: Sequence[str]) -> str:
    """The groups of lines that are not empty, with a blank line between them."""
    return "\n\n".join("\n".join(printable(x).rstrip() for x in lines) for lines in parts if lines)


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that no name can steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
