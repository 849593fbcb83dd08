"""What the cells of a table mean: numbers in either decimal mark, truth values and gaps."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from markovbn._runtime.memory import require_memory
from markovbn.errors import ParseError
from markovbn.network.expression.tokens import shown

# Spreadsheets translate TRUE and FALSE.
_WORDS = dict.fromkeys(("true", "on", "yes", "wahr", "vrai", "verdadero", "vero"), 1.0)
_WORDS |= dict.fromkeys(("false", "off", "no", "falsch", "faux", "falso"), 0.0)
_GAPS = {"", "na", "n/a", "<na>", "#n/a", "#nv", "nan", "null", "none", "?", ".", "-", "–", "—"}
_SIGNS = str.maketrans("−–", "--", "\xa0\u202f\u2009'’_")
_NUMBER = re.compile(r"[-+−–]?(?:\d[\d.,\xa0\u202f\u2009'’]*|[.,]\d+)(?:[eE][-+−]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+−–]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
NUMBERED = re.compile(r"(\D*?)(\d+(?:\.\d+)?)(\D*)")
# The memory that reading takes at its peak.
_BYTES_A_ROW, _BYTES_A_CELL = 400, 70


class Rows(NamedTuple):
    """The strings, each row's line, and the lines after a blank one or a repeated header."""

    strings: NDArray[np.object_]
    lines: NDArray[np.int64]
    separator: str = "\t"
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
        return replace(self, codes=self.codes.T, lines=self.lines.T, fields=self.fields.T)

    @property
    def strings(self) -> NDArray[np.object_]:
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
        return not self.is_text.any() and is_binary(self.numbers)

    @property
    def is_whole(self) -> bool:
        return is_whole(self.numbers)

    @property
    def is_mostly_text(self) -> bool:
        return bool(2 * self.is_text.sum() > self.is_filled.sum())

    @property
    def is_filled(self) -> NDArray[np.bool_]:
        return self.codes != 0

    @property
    def n_distinct(self) -> int:
        return len(pd.unique(self.codes.ravel()))

    @property
    def repeats(self) -> bool:
        return self.n_distinct < len(self)

    def error(self, marked: Any, reason: str) -> ParseError:
        """The error for the first `marked` cell, whose text goes before the `reason`."""
        first = np.unravel_index(np.argmax(marked), self.codes.shape)
        place = f"{shown(self.tokens[self.codes[first]])} in field {self.fields[first]}"
        return ParseError(f"{place} {reason}", self.source, int(self.lines[first]))


def is_value(token: str) -> bool:
    """Whether a cell looks like a number or a truth value."""
    token = token.strip()
    return token.lower() in _WORDS or bool(_NUMBER.fullmatch(token))


def is_word(token: str) -> bool:
    """Whether a cell is neither a value nor a gap."""
    return token.strip().lower() not in _GAPS and not is_value(token)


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
    return bool(usual > 0 and np.mean(np.abs(steps - usual) <= 0.02 * usual) > 0.66)


def numbered(labels: Collection[str]) -> NDArray[np.float64] | None:
    """The numbers in labels such as t0, t1 or "10 min", if they differ in nothing else."""
    matches = [match for label in labels if (match := NUMBERED.fullmatch(label))]
    if len(matches) < len(labels) or len({match.group(1, 3) for match in matches}) > 1:
        return None
    return np.array([float(match[2]) for match in matches])


def require_room(rows: float, cells: float, source: str | None) -> None:
    """Refuse a table that cannot be read in the memory that there is."""
    size = _BYTES_A_ROW * rows + _BYTES_A_CELL * cells
    require_memory(size, f"reading {source}", "Read a part of it.")


def as_rows(columns: list[NDArray[Any]], header: list[str]) -> Rows:
    """Vectors and matrices side by side, as a text file would have them."""
    strings = np.column_stack(list(map(_strings, columns)))
    strings = np.vstack([np.array(header, object), strings]) if header else strings
    return Rows(strings, np.arange(len(strings)) + (not header))


def _strings(values: NDArray[Any]) -> NDArray[np.object_]:
    plain = {"b": int, "i": int, "u": np.uint64, "f": float}.get(values.dtype.kind, str)
    codes, distinct = pd.factorize(values.astype(plain).ravel(), use_na_sentinel=False)
    return np.array(list(map(str, distinct.tolist())), object)[codes].reshape(values.shape)


def read_cells(rows: Rows, source: str | None, decimal: str | None, missing: list[str]) -> Cells:
    """Interpret a rectangle of strings. Without a `decimal` mark, the numbers must prove one."""
    codes, distinct = pd.factorize(rows.strings.ravel())
    merged, tokens = pd.factorize(np.array(["", *map(str.strip, distinct)], object))
    codes = merged.astype(np.int32)[codes + 1].reshape(rows.strings.shape)
    places = rows.lines.astype(np.int32)[:, None], np.arange(1, codes.shape[1] + 1, dtype=np.int32)
    lines, fields = np.broadcast_arrays(*places)
    meanings, texts = np.full(len(tokens), np.nan), np.zeros(len(tokens), bool)
    cells = Cells(codes, lines, fields, tokens, meanings, texts, source)
    mark = decimal or _decimal_mark(cells, rows.separator)
    gaps = _GAPS | {token.strip().lower() for token in missing}
    codes_for_gaps = {_number(token, ".") for token in gaps}
    for i, token in enumerate(tokens):
        if (word := token.lower()) not in gaps:
            number = _WORDS[word] if word in _WORDS else _number(token, mark)
            texts[i] = number is None
            meanings[i] = np.nan if number in codes_for_gaps else number
    return cells


def _number(token: str, decimal: str) -> float | None:
    grouping = "," if decimal == "." else "."
    whole, mark, fraction = token.partition(decimal)
    grouped = grouping not in token or _GROUPED[grouping].fullmatch(whole)
    if not (grouped and _NUMBER.fullmatch(token)):
        return None
    token = whole.replace(grouping, "") + mark + fraction
    try:
        number = float(token.translate(_SIGNS).replace(",", "."))
    except ValueError:
        return None
    return number if abs(number) < np.inf else None


def _decimal_mark(cells: Cells, separator: str) -> str:
    """The mark that some number proves; 1,234 proves neither."""
    # Where a comma separates the cells, or is no rival to the point, the point is the custom.
    if separator != ";" and not any("," in token for token in cells.tokens):
        return "."
    fits = {mark: np.array([_number(t, mark) is not None for t in cells.tokens]) for mark in ".,"}
    proofs = {".": fits["."] & ~fits[","], ",": fits[","] & ~fits["."]}
    doubtful = fits["."] & fits[","] & [bool({".", ","} & set(token)) for token in cells.tokens]
    advice = "set decimal= (--decimal) to '.' or ','"
    if (rarer := min(proofs.values(), key=np.sum)).any():
        raise cells.error(rarer[cells.codes], f"has another decimal mark than the rest; {advice}")
    if doubtful.any() and not (proofs["."] | proofs[","]).any():
        raise cells.error(doubtful[cells.codes], f"may be a fraction or thousands; {advice}")
    return "," if proofs[","].any() else "."
