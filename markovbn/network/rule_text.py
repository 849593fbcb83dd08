"""Rules from a mapping of node names to rule text.

Rules that remember their text.

Readings that are well formed but may not be what the author meant.

Any name without a rule becomes an input, so a slip of the pen gives another network, not an error.
"""

import bisect
import itertools
import numbers
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from markovbn.errors import InputError, ParseError
from markovbn.network.parser import (
    ExpressionParser,
)
from markovbn.network.rule import Rule
from markovbn.network.tokens import TOKEN, Document, listed, shown


class _Rules(Document):
    """Rules laid end to end, whose errors name the node in place of a line."""

    def __init__(self, texts: Mapping[str, str]) -> None:
        super().__init__("\n".join(texts.values()))
        self.targets = list(texts)
        self.starts = [0, *itertools.accumulate(len(text) + 1 for text in texts.values())]

    def error(self, offset: int, reason: str) -> ParseError:
        index = bisect.bisect(self.starts, offset) - 1
        place = f"the rule of {self.targets[index]}"
        return ParseError(reason, place, column=offset - self.starts[index] + 1)

    def note(self, remark: str, offset: int | None = None) -> None:
        super().note(remark)


def parse_rules(
    rules: Mapping[str, str | int],
) -> tuple[dict[str, tuple[Rule, tuple[str, ...]]], list[str]]:
    """Each node's rule and the names that it reads, from its text or constant; and the notes."""
    document = _Rules({name: _text(name, rule) for name, rule in rules.items()})
    parser = ExpressionParser(document, rules)
    parsed = {}
    inputs: dict[str, int] = {}
    for name, (start, end) in zip(rules, itertools.pairwise(document.starts), strict=True):
        parsed[name] = _, names = parser.parse(start, end - 1)
        inputs.update((read, start) for read in names if read not in rules and read not in inputs)
    review(parser, rules, inputs)
    return parsed, document.notes


def _text(name: str, rule: Any) -> str:
    if isinstance(rule, numbers.Integral | np.bool_) and rule in (0, 1):
        return "1" if rule else "0"
    if not isinstance(rule, str):
        raise InputError(f"the rule of {name} must be text, 0 or 1, not {rule!r}")
    return rule


_JOINS = re.compile(r"[-+/.–−]")
_STRAY_PUNCTUATION = re.compile(r"[\W_]++")
_NEGATED = re.compile(r"(not)_?(.+)", re.IGNORECASE)
_NOT_GENES = re.compile(r"not(?:ch|um|o\b|[0-9])", re.IGNORECASE)
_OPERATOR = re.compile(r"(?=(_?(?:AND|OR|and|or)(?:_?(?:NOT|not))?_?))")


def review(parser: ExpressionParser, targets: Collection[str], inputs: Mapping[str, int]) -> None:
    """Refuse what is ambiguous and note what is doubtful.

    `inputs` gives, for each name without a rule, the offset of the first rule that reads it.
    """
    document, habits = parser.document, parser.habits
    known = {*targets, *inputs, "0", "1"}
    folded = {name.casefold(): name for name in targets}
    letters = {_letters(name): name for name in targets} if inputs else {}
    cases, marks, glued, compounds, constants = [], [], [], [], []
    for name, offset in inputs.items():
        twin = folded.setdefault(name.casefold(), name)
        if twin != name:
            cases.append(f"{name} (from {twin})")
        elif (twin := letters.setdefault(_letters(name), name)) != name:
            marks.append(f"{name} (from {twin})")
        if name not in parser.spelt:
            continue
        if apart := _unglued(name, known):
            glued.append(f"{name} (for {apart})")
        if name.lower() in ("on", "off"):
            constants.append(name)
        terms = name.split("+")
        if len(terms) > 1 and all(terms):
            if "+" in habits or "*" in habits or any(term in known for term in terms):
                raise _name_or_sum(document, name, offset)
        elif _JOINS.search(name) and all(part in known for part in _JOINS.split(name)):
            compounds.append(name)
    for names, remark in (
        (cases, "differ from another node only in case"),
        (marks, "differ from another node only in punctuation"),
        (glued, "look like an operator that lacks a space"),
        (compounds, "join other nodes' names with a sign that is not an operator"),
        (constants, "look like constants, which are written 0 and 1"),
    ):
        if names:
            document.note(f"names without a rule, taken as inputs, {remark}: {listed(names)}")
    if "+" in habits:
        document.note("'+' is read as OR; for a sum modulo 2 write ^", habits["+"])
    if "^" in habits:
        document.note(
            "XOR beside AND without parentheses: A & B ^ C is read as A & (B ^ C)", habits["^"]
        )
    if inputs and all(_names_a_function(name, inputs) for name in targets):
        document.note(
            f"{listed(list(targets), 3)} are taken as nodes; if they stand for the rules of "
            f"{listed(list(inputs), 3)}, put the nodes' own names on the left"
        )


def _letters(name: str) -> str:
    return _STRAY_PUNCTUATION.sub("", unicodedata.normalize("NFKD", name).casefold())


def _unglued(name: str, known: Collection[str]) -> str | None:
    """What `name` says if it is NOTB or AANDB, with the spaces put in."""
    if negated := _NEGATED.fullmatch(name):
        word, rest = negated.groups()
        if rest in known or (rest[0].isupper() and not _NOT_GENES.match(name)):
            return f"{word} {rest}"
    for match in _OPERATOR.finditer(name[:200]):
        before, after = name[: match.start()], name[match.end(1) :]
        if before in known and after in known and not after.isdigit():
            return f"{before} {match[1].strip('_')} {after}"
    return None


def _name_or_sum(document: Document, name: str, offset: int) -> ParseError:
    uses = (match.start() for match in TOKEN.finditer(document.text, offset) if match[0] == name)
    return document.error(
        next(uses, offset),
        f"{shown(name)} has no rule and could be a name or an OR; "
        "write | for OR, or put the name between backticks",
    )


def _names_a_function(target: str, inputs: Collection[str]) -> bool:
    """Whether `target` is to an input as f_A or fA is to A, or f1 to x1."""
    stem = target[1:].lstrip("_")
    return target[0] in "fF" and any(f"{x}{stem}" in inputs for x in ("", "x", "x_"))
