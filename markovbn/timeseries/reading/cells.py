"""What the cells of a table mean: numbers in either decimal mark, truth values and gaps.

The names that people give to columns, and the labels that they give to steps.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from markovbn._runtime.limits import require_memory
from markovbn.errors import ParseError
from markovbn.network.tokens import shown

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


_any_case = partial(re.compile, flags=re.IGNORECASE)


_UNIT = r"(?:\s*[(\[].*|[ _./]+(?:in )?(?:m?s|sec|seconds|min|minutes|h|hrs?|hours|d|days)\.?)?"
_ID = r"s?(?:[ _.]?(?:id|name|symbol|label|no\.?|number|#))?"
TIME = _any_case(
    r"(?:time(?:[ _.-]?(?:point|step|stamp))?s?|steps?|t|tp|date(?:[ _]?time)?|frame|iteration|"
    rf"tick|generation|zeit|temps|tiempo|seconds?|min(?:utes?)?|hours?|days?){_UNIT}"
)
PSEUDOTIME = _any_case(r".*(?:pseudo[ _.-]?time|latent[ _.-]?time).*|dpt|ptime")
_EVENT = r"(?:spike|event|firing|peak)[ _.-]?"
EVENT_TIME = _any_case(rf"(?:{_EVENT}(?:time(?:[ _]?stamp)?s?|t|onsets?)|onsets?){_UNIT}")
REPLICATE = _any_case(
    r"(?:(?:bio|tech)(?:logical|nical)?[ _.]?)?(?:rep(?:licat[ea]?|etition|eat)?|series|run|trial|"
    r"subject|sample|experiment|trajectory|cell|condition|batch|individual|session|id)"
    r"(?:[ _.]?(?:id|no\.?|number|#))?"
)
# What a series may be recorded from.
SPECIMEN = _any_case(rf"(?:dish|well|plate|flask|culture|strain|mouse|animal|patient|donor){_ID}")
ROW_NUMBERS = re.compile(r"|Unnamed: 0|index|\.\.\.1")
# A title such as TP or Id may as well be the symbol of a gene.
SYMBOL = re.compile(r"[A-Z]\w{0,2}")
# The corner of a table with its nodes in rows.
NODES = _any_case(rf"(?:gene|node|variable|region|protein|species|symbol|probe|orf){_ID}")
# In a long table, the column of the nodes' names and that of their values.
NAMES = _any_case(
    r"(?:spike[ _])?(?:gene|node|variable|var|region|roi|protein|species|name|symbol|probe|marker|"
    rf"feature|channel|neuron|unit|cluster|electrode|transcript|metabolite|target|key){_ID}"
)
# Of those, the ones that cannot name replicates.
SURELY_NAMES = _any_case(r"gene|node|protein|probe")
VALUES = _any_case(
    r"(?:value|val|expression|expr|level|state|intensity|activity|signal|measurement|abundance|"
    r"count|concentration|tpm|fpkm|rpkm|cpm|log2?fc)s?(?:[ _.]?(?:value|level))?(?:\s*[(\[].*)?"
)
TOTAL = _any_case(r"^(?:totals?|sum|mean|average)$")
# What is computed from the values, or said about a node. It may be a part of a longer label.
SUMMARY = _any_case(
    r"(?<![a-z])(?:(?:grand |sub|row ?|base)?(?:total|sum|mean)s?|average|avg|median|sd|std|"
    r"stdev|sem|variance|(?:log2?)?(?:fc|fold[ _.]?change)|[pq][ _.-]?val(?:ue)?|padj|fdr|"
    r"entrez(?:[ _.]?id)?)(?![a-z])"
)

# Labels of steps: accession numbers of GEO, SRA, BioSample and ENCODE,
ACCESSION = re.compile(r"(?:GSM|[SED]R[RXS]|SAM[NED][AG]?|ENCFF)\d+.*")
# numbers that count samples and say nothing of time,
SAMPLE = _any_case(r"(?:s|sample|cell|array|chip|well|library|lib|patient|id)[ _.#-]?\d+")
# dates and times of day,
DATE = re.compile(r"\d+[-/.:]\d+[-/.:]?\d*.*")
# and words for a step before or after the others.
STEP_WORD = _any_case(
    r"(?:base(?:line)?|basal|pre|post|before|after|control|ctrl|mock|untreated|unstim|start|"
    r"initial|end|final|early|late|overnight|recovery)(?![a-z]).*|unstimulated"
)
# Parts of a label: a time such as 6h, a time such as day3, and a replicate such as rep1.
DURATION = _any_case(
    r"(?<![^\W_])X?(?:(?<!\w)-)?\d+(?:\.\d+)?[ _]?"
    r"(?:(?-i:m?s|m)|secs?|min(?:ute)?s?|h|hrs?|hours?|d|days?|wks?|weeks?|[hd]p[fi])(?![a-z])"
)
TIME_POINT = _any_case(r"(?<![a-z])(?:t|tp|time|d|day|hour|week|zt|ct)[ _=]?\d+(?:\.\d+)?")
NUMBERED_REPLICATE = _any_case(r"(?<![a-z])(?:r|(?:bio)?rep(?:licate)?|run)[ _.]?\d+")
# Two parts, of which either may be the time: 6_1, WT_6_1, 6 (1) or 6a.
PAIR = _any_case(r"(?:[a-z]+[ _-])?(\d{1,3})(?:[ _-]\(?\d{1,2}\)?|[ _-]?[a-f])")
# A label that surely gives a time or names a sample, and one that may.
SURE_STEP = _any_case(rf"^(?:{DATE.pattern}|{ACCESSION.pattern})$|{DURATION.pattern}")
LIKELY_STEP = _any_case(rf"{SURE_STEP.pattern}|{TIME_POINT.pattern}")
