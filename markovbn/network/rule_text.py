"""Reading the rules of one network, and reviewing what may not be as the author meant it.

Any name without a rule becomes an input, so a slip of the pen gives another network, not an error:
``RB`` beside ``Rb`` is a second node. Once all rules are read, the inputs are therefore compared
with the other names. What is doubtful is noted, and what is ambiguous is refused. The review never
changes the network.
"""

import bisect
import itertools
import numbers
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np

from markovbn.errors import InputError, ParseError
from markovbn.network.parser import Expression
from markovbn.network.rule import NamedRule
from markovbn.network.tokens import TOKEN, Document, listed, shown

_JOINS = re.compile(r"[-+/.–−]")
_STRAY_PUNCTUATION = re.compile(r"[\W_]++")
_NEGATED = re.compile(r"(not)_?(.+)", re.IGNORECASE)
# Notch, Notum, Noto and Not1 are genes.
_NOT_GENES = re.compile(r"not(?:ch|um|o\b|[0-9])", re.IGNORECASE)
_OPERATOR = re.compile(r"(?=(_?(?:AND|OR|and|or)(?:_?(?:NOT|not))?_?))")
_DOUBTFUL = {
    "+": "'+' is read as OR; for a sum modulo 2 write ^",
    "^": "XOR beside AND without parentheses: A & B ^ C is read as A & (B ^ C)",
}


class RuleReader:
    """Reads the rules of one document, and gathers what its review needs.

    Parameters
    ----------
    targets : collection of str
        The nodes that have a rule.
    others : iterable of str
        Further names that the document declares as nodes.

    Attributes
    ----------
    inputs : dict
        For each name without a rule, the offset of the first rule that reads it.
    spelt : set of str
        The names met, as they were spelt. An author who puts a name between backticks means it,
        so only the bare ones are suspected of being something else.
    doubtful : dict
        For each of the `Expression.doubtful` notations, the offset of the first rule that has it.
    """

    def __init__(
        self, document: Document, targets: Collection[str], others: Iterable[str] = ()
    ) -> None:
        self.document = document
        self.targets = targets
        self.declared = {*targets, *others}
        self.inputs: dict[str, int] = {}
        self.spelt: set[str] = set()
        self.doubtful: dict[str, int] = {}

    def read(self, start: int, end: int, now: int = 0) -> NamedRule:
        """The rule in ``text[start:end]``, whose names may carry the time t + `now`."""
        expression = Expression(self.document, self.declared, start, end, now)
        rule, names = expression.parse()
        self.spelt.update(expression.literals)
        for sign in expression.doubtful:
            self.doubtful.setdefault(sign, start)
        for name in names:
            if name not in self.targets:
                self.inputs.setdefault(name, start)
        return rule, names

    def review(self) -> None:
        """Refuse what is ambiguous and note what is doubtful, in time linear in the names."""
        document, inputs = self.document, self.inputs
        for remark, names in self._suspects().items() if inputs else ():
            if names:
                document.note(f"names without a rule, taken as inputs, {remark}: {listed(names)}")
        for sign, remark in _DOUBTFUL.items():
            if sign in self.doubtful:
                document.note(remark, self.doubtful[sign])
        if inputs and all(_names_a_function(name, inputs) for name in self.targets):
            document.note(
                f"{listed(list(self.targets), 3)} are taken as nodes; if they stand for the rules "
                f"of {listed(list(inputs), 3)}, put the nodes' own names on the left"
            )

    def _suspects(self) -> dict[str, list[str]]:
        """For each kind of slip, the inputs that look like it."""
        known = {*self.targets, *self.inputs, "0", "1"}
        bare = [name for name in self.inputs if name in self.spelt]
        cases = self._twins(self.inputs, str.casefold)
        marks = self._twins((name for name in self.inputs if name not in cases), _letters)
        glued = [f"{name} (for {apart})" for name in bare if (apart := _unglued(name, known))]
        joined = [name for name in bare if _JOINS.search(name) and not self._is_sum(name, known)]
        compounds = [name for name in joined if known.issuperset(_JOINS.split(name))]
        constants = [name for name in bare if name.lower() in ("on", "off")]
        return {
            "differ from another node only in case": list(cases.values()),
            "differ from another node only in punctuation": list(marks.values()),
            "look like an operator that lacks a space": glued,
            "join other nodes' names with a sign that is not an operator": compounds,
            "look like constants, which are written 0 and 1": constants,
        }

    def _twins(self, names: Iterable[str], key: Callable[[str], str]) -> dict[str, str]:
        """The `names` that share their `key` with a target or an earlier name, each with that."""
        first = {key(name): name for name in self.targets}
        twins = {name: first.setdefault(key(name), name) for name in names}
        return {name: f"{name} (from {twin})" for name, twin in twins.items() if twin != name}

    def _is_sum(self, name: str, known: set[str]) -> bool:
        """Whether a name has the shape ``A+B``. It is refused if it could well be an OR.

        That is so if a term is a node, or if the document uses ``+`` or ``*`` as an operator.
        """
        terms = name.split("+")
        if len(terms) == 1 or not all(terms):
            return False
        if known.isdisjoint(terms) and self.doubtful.keys().isdisjoint("+*"):
            return True
        tokens = TOKEN.finditer(self.document.text, self.inputs[name])
        raise self.document.error(
            next((token.start() for token in tokens if token[0] == name), self.inputs[name]),
            f"{shown(name)} has no rule and could be a name or an OR; "
            "write | for OR, or put the name between backticks",
        )


def _letters(name: str) -> str:
    """A name without its case, accents and punctuation."""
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


def _names_a_function(target: str, inputs: Collection[str]) -> bool:
    """Whether `target` is to an input as f_A or fA is to A, or f1 to x1."""
    stem = target[1:].lstrip("_")
    return target[0] in "fF" and any(f"{x}{stem}" in inputs for x in ("", "x", "x_"))


def parse_rules(rules: Mapping[str, str | int]) -> tuple[dict[str, NamedRule], list[str]]:
    """Each node's rule, from its text or its constant; and the notes of their review."""
    document = _Rules({name: _text(name, rule) for name, rule in rules.items()})
    reader = RuleReader(document, rules)
    spans = zip(rules, itertools.pairwise(document.starts), strict=True)
    parsed = {name: reader.read(start, end - 1) for name, (start, end) in spans}
    reader.review()
    return parsed, document.notes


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


def _text(name: str, rule: object) -> str:
    """The text of a rule that is given as text, or as 0 or 1."""
    if isinstance(rule, numbers.Integral | np.bool_) and rule in (0, 1):
        return "1" if rule else "0"
    if not isinstance(rule, str):
        raise InputError(f"the rule of {name} must be text, 0 or 1, not {rule!r}")
    return rule
