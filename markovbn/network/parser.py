"""The one parser of rule text: operator precedence on explicit stacks, in linear time.

Circuits for BoolNet's operators of many arguments. None of them builds a truth table.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections import deque
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from markovbn.errors import ParseError
from markovbn.network import tokens as words
from markovbn.network.circuit import FALSE, TRUE, Circuit, CircuitBuilder
from markovbn.network.rule import Rule
from markovbn.network.tokens import AND, IMPLIES, OR, XOR, Document, shown

# A counted operand costs up to 13 gates, so these have limits of their own.
_MAX_COUNTING_DEPTH, _MAX_COUNTED = 1_000, 50_000
_BOTTOM = 0
_END = " "
_TIME = re.compile(r"[(\[]t(?:([-+])([0-9]{1,9}))?[)\]]|\[(-[0-9]{1,9})\]")
_TEMPORAL = "temporal networks are not supported: a rule may read only the previous state"
_HINTS = {
    "=": "; comparisons are not supported, and each rule needs its own line",
    "<": "; comparisons and multi-valued rules are not supported",
    ">": "; comparisons and multi-valued rules are not supported",
    "-": "; write negation as ! or NOT",
    "'": "; write negation as ! or NOT",
    '"': "; put an unusual name between backticks, as in `Cyclin D`",
    "`": "; this backtick is never closed",
}


class _Group(NamedTuple):
    """An open parenthesis."""

    at: int
    negated: int
    function: str
    first_value: int


class ExpressionParser:
    """Reads the expressions of one document.

    Parameters
    ----------
    declared : container of str
        The names known to be nodes. They win over keywords, as a gene called Not or XOR must.

    Attributes
    ----------
    habits : dict
        For each doubtful notation met ("+", "*", or "^" beside AND), where its first rule starts.
    spelt : set of str
        The names met, as they were spelt: a name between backticks keeps them.
    """

    def __init__(self, document: Document, declared: Container[str]) -> None:
        self.document = document
        self.declared = declared
        self.habits: dict[str, int] = {}
        self.spelt: set[str] = set()

    def parse(self, start: int, end: int, now: int = 0) -> tuple[Rule, tuple[str, ...]]:
        """The rule in ``text[start:end]`` and the names it reads, in order of first use.

        A name may carry its time, as in ``B(t)``, which must be t + `now`.
        """
        if end - start > words.MAX_RULE:
            raise self.document.error(start, words.TOO_LONG)
        expression = _Expression(self, start, end, now)
        result = expression.parse()
        self.spelt.update(expression.literals)
        return result


class _Expression:
    def __init__(self, parser: ExpressionParser, start: int, end: int, now: int) -> None:
        self.document, self.declared, self.habits = parser.document, parser.declared, parser.habits
        self.start, self.end, self.now = start, end, now
        self.tokens: list[str] = words.TOKEN.findall(self.document.text, start, end)
        self.tokens.append(_END)
        self.builder: CircuitBuilder[str] = CircuitBuilder()
        self.values: list[int] = []
        self.operators = [_BOTTOM]
        self.groups: list[_Group] = []
        self.literals: dict[str, int] = {}
        # What the template needs: the name (or nothing) that stands for a token, by its index.
        self.replaced: dict[int, str] = {}
        self.counts = False
        self.counting_depth = 0

    def parse(self) -> tuple[Rule, tuple[str, ...]]:
        tokens, operators = self.tokens, self.operators
        at = 0
        while True:
            at = self.operand(at)
            while tokens[at] in ")]}," and self.groups:
                if tokens[at] == words.BRACKETS[tokens[self.groups[-1].at]]:
                    self.close(0)
                    at += 1
                elif tokens[at] != "," or not self.groups[-1].function:
                    raise self.misplaced(at)
                elif (after := self.last_count(at)) is not None:
                    at = after
                else:
                    self.reduce(_BOTTOM + 1)
                    at = self.operand(at + 1)
            token = tokens[at]
            operator = words.BINARY.get(token) or words.BINARY.get(token.lower())
            if operator is None:
                break
            if token in "+*∗·⋅∙×":
                self.habits.setdefault("+" if operator == OR else "*", self.start)
            if operator + operators[-1] == AND + XOR:
                self.habits.setdefault("^", self.start)
            if operators[-1] >= operator:
                self.reduce(operator + (operator == IMPLIES))
            operators.append(operator)
            at += 1
        if token != _END:
            raise self.misplaced(at)
        if self.groups:
            at = self.groups[-1].at
            raise self.error(at, f"this {tokens[at]!r} is never closed")
        self.reduce(_BOTTOM + 1)
        circuit, names = self.builder.finish(self.values[0])
        if self.counts:
            pieces = template(tokens[:-1], self.replaced, self.literals, names)
            return CountingRule(circuit, pieces), names
        return Rule.from_circuit(circuit), names

    def operand(self, at: int) -> int:
        """Read negations and openings up to one name or constant; return the next index."""
        tokens = self.tokens
        negated = 0
        while True:
            token = tokens[at]
            function = ""
            if token not in words.BRACKETS:
                if token in words.NEGATIONS:
                    negated ^= 1
                    at += 1
                    continue
                literal = self.literals.get(token)
                if literal is not None and tokens[at + 1] not in "([":
                    self.values.append(literal ^ negated)
                    return at + 1
                if not words.is_name(token):
                    raise self.no_operand(at)
                function = token.lower()
                if function == "not" and self.negates(at):
                    self.replaced[at] = "!"
                    negated ^= 1
                    at += 1
                    continue
                if function not in words.FUNCTIONS or tokens[at + 1] != "(" or self.time(at + 1):
                    self.values.append(self.word(at) ^ negated)
                    return self.after_word(at)
                self.replaced[at] = function = function.replace("majority", "maj")
                if function in words.COUNTING:
                    self.start_counting(at)
                at += 1
            if len(self.groups) == words.MAX_DEPTH:
                raise self.error(at, words.TOO_DEEP)
            self.groups.append(_Group(at, negated, function, len(self.values)))
            self.operators.append(_BOTTOM)
            negated = 0
            at += 1

    def start_counting(self, at: int) -> None:
        self.counting_depth += 1
        if self.counting_depth > _MAX_COUNTING_DEPTH:
            raise self.error(at, f"maj and sums are nested more than {_MAX_COUNTING_DEPTH:,} deep")
        if not self.counts and self.tokens.count(",") >= _MAX_COUNTED:
            limit = f"the limit of {_MAX_COUNTED:,} operands"
            raise self.error(at, f"this rule's maj and sums, nested or not, pass {limit}")
        self.counts = True

    def negates(self, at: int) -> bool:
        """Whether this ``not`` is the operator, and not a node of that name."""
        if self.tokens[at] not in self.declared:
            return True
        after = self.tokens[at + 1]
        if after == "(":
            return not self.time(at + 1)
        return after in words.NEGATIONS or (
            words.is_name(after) and after.lower() not in words.BINARY
        )

    def word(self, at: int) -> int:
        """The literal of a name or a constant."""
        token = self.tokens[at]
        lower = token.lower()
        if token not in self.declared or token in ("0", "1"):
            if lower in words.CONSTANTS:
                return words.CONSTANTS[lower]
            if lower == "random":
                raise self.error(at, "Random is not supported in a rule; use rule probabilities")
            if lower in words.KEYWORDS:
                raise self.no_operand(at)
            if words.NUMBER.fullmatch(token) and "." in token:
                raise self.error(at, f"{shown(token)} is not 0, 1 or a name")
            if words.NUMBER.fullmatch(token) or words.LEVEL.fullmatch(token):
                raise self.error(at, words.multi_valued(f"a rule reads {shown(token)}"))
        literal = self.builder.argument(words.unquote(token))
        if lower != "not":
            self.literals[token] = literal
        return literal

    def time(self, at: int) -> tuple[int, int] | None:
        """For ``(t)``, ``[t-1]`` or ``[-2]`` at this index: the delay, and the next index."""
        for end in range(at + 3, at + 6):
            if match := _TIME.fullmatch("".join(self.tokens[at:end]).replace("−", "-")):
                sign, steps, lag = match.groups()
                if lag:
                    return int(lag) + 1, end
                if "t" not in self.declared:
                    return (int(sign + steps) if steps else 0) - self.now, end
        return None

    def after_word(self, at: int) -> int:
        """The index after a name and the time that it may carry."""
        token, after = self.tokens[at : at + 2]
        if after not in "([":
            return at + 1
        time = self.time(at + 1)
        if time and time[0] == 0:
            self.replaced.update(dict.fromkeys(range(at + 1, time[1]), ""))
            return time[1]
        if time or token.lower() in words.TEMPORAL:
            raise self.error(at, _TEMPORAL)
        if after == "[":
            inside = self.tokens[at + 2]
            if token.lower() in words.FUNCTIONS or inside == "-" or words.NUMBER.fullmatch(inside):
                raise self.error(at, _TEMPORAL)
            raise self.misplaced(at + 1)
        raise self.error(
            at,
            f"{shown(token)} is followed by '(': either an operator is missing, or it is an "
            "unknown (uninterpreted) function, which describes many networks",
        )

    def last_count(self, at: int) -> int | None:
        """If this comma precedes the count that ends a sum, close the sum; give the next index."""
        if not self.groups[-1].function.startswith("sum"):
            return None
        count = self.tokens[at + 1]
        if not (count.isascii() and count.isdigit()) or self.tokens[at + 2] != ")":
            return None
        self.replaced[at + 1] = count
        self.close(int(count.lstrip("0")[:18] or "0"), counted=True)
        return at + 3

    def close(self, count: int, counted: bool = False) -> None:
        if self.operators[-1] != _BOTTOM:
            self.reduce(_BOTTOM + 1)
        self.operators.pop()
        at, negated, function, first = self.groups.pop()
        if function:
            if function.startswith("sum") and not counted:
                raise self.error(
                    at - 1, f"{function} needs a whole number last, as in {function}(A, B, 1)"
                )
            self.counting_depth -= function in words.COUNTING
            self.values[first:] = [
                apply_function(self.builder, function, self.values[first:], count)
            ]
        self.values[-1] ^= negated

    def reduce(self, least: int) -> None:
        """Apply the waiting operators that bind at least as tightly as `least`."""
        operators, values, builder = self.operators, self.values, self.builder
        while operators[-1] >= least:
            operator, right, left = operators.pop(), values.pop(), values[-1]
            if operator == AND:
                values[-1] = builder.and_(left, right)
            elif operator in (OR, IMPLIES):
                values[-1] = builder.and_(left ^ (operator == OR), right ^ 1) ^ 1
            else:
                values[-1] = builder.xor(left, right) ^ (operator != XOR)

    def no_operand(self, at: int) -> ParseError:
        token = self.tokens[at]
        if token != _END:
            return self.error(at, f"expected a name, not {shown(token)}{_HINTS.get(token, '')}")
        if at == 0:
            return self.document.error(self.start, "the rule is empty")
        return self.error(at - 1, f"the rule ends after {shown(self.tokens[at - 1])}")

    def misplaced(self, at: int) -> ParseError:
        token = self.tokens[at]
        if token in ")]}":
            return self.error(at, f"this {token!r} closes nothing")
        if words.is_name(token) or token in "({" or token in words.NEGATIONS:
            pair = f"{shown(self.tokens[at - 1])} and {shown(token)}"
            return self.error(at, f"an operator is missing between {pair}")
        return self.error(at, f"unexpected {shown(token)}{_HINTS.get(token, '')}")

    def error(self, at: int, reason: str) -> ParseError:
        matches = words.TOKEN.finditer(self.document.text, self.start, self.end)
        return self.document.error(next(itertools.islice(matches, at, None)).start(), reason)


# A sorting network prints as a short formula, but its gates grow faster than its arguments.
_MOST_SORTED = 32


def apply_function(
    builder: CircuitBuilder[str], function: str, arguments: Sequence[int], count: int
) -> int:
    """The literal of ``all``, ``any``, ``maj``, or of a sum that compares to `count`."""
    if function == "all":
        return functools.reduce(builder.and_, arguments)
    if function == "any":
        return functools.reduce(builder.or_, arguments)
    if function == "sumlt":
        return _at_least(builder, arguments, count) ^ 1
    more = _at_least(builder, arguments, (len(arguments) // 2 if function == "maj" else count) + 1)
    if function == "sumis":
        return builder.and_(_at_least(builder, arguments, count), more ^ 1)
    return more


def _at_least(builder: CircuitBuilder[str], arguments: Sequence[int], count: int) -> int:
    if not 0 < count <= len(arguments):
        return TRUE if count <= 0 else FALSE
    if len(arguments) <= _MOST_SORTED:
        padding = [FALSE] * ((1 << (len(arguments) - 1).bit_length()) - len(arguments))
        return _sort(builder, [*arguments, *padding])[count - 1]
    reached = TRUE
    for place, digit in enumerate(_binary_sum(builder, arguments)):
        reached = (builder.and_ if count >> place & 1 else builder.or_)(digit, reached)
    return reached


def _sort(builder: CircuitBuilder[str], values: list[int]) -> list[int]:
    """Batcher's odd-even merge sort of 2^k values, the true ones first."""

    def merge(first: list[int], second: list[int]) -> list[int]:
        if len(first) == 1:
            return [builder.or_(first[0], second[0]), builder.and_(first[0], second[0])]
        even, odd = merge(first[::2], second[::2]), merge(first[1::2], second[1::2])
        pairs = (merge([a], [b]) for a, b in zip(odd[:-1], even[1:], strict=True))
        return [even[0], *(value for pair in pairs for value in pair), odd[-1]]

    half = len(values) // 2
    return merge(_sort(builder, values[:half]), _sort(builder, values[half:])) if half else values


def _binary_sum(builder: CircuitBuilder[str], values: Sequence[int]) -> list[int]:
    """The digits of the number of true values, the lowest first, from one full adder a value.

    The adders form a running sum. A tree of them has decision diagrams of exponential size.
    """
    digits = []
    column = deque(values)
    while column:
        carries: deque[int] = deque()
        while len(column) > 1:
            a, b = column.popleft(), column.popleft()
            c = column.popleft() if column else FALSE
            odd = builder.xor(a, b)
            column.appendleft(builder.xor(odd, c))
            carries.append(builder.or_(builder.and_(a, b), builder.and_(odd, c)))
        digits.append(column[0])
        column = carries
    return digits


_OPERATORS = ("", " <=> ", " => ", " | ", " & ", " ^ ")


_PUNCTUATION = {**dict.fromkeys("([{", "("), **dict.fromkeys(")]}", ")"), ",": ", "}


class CountingRule(Rule):
    """A rule that remembers its text, since ``maj`` or a sum may have no short form without it.

    Attributes
    ----------
    template : tuple of str or int
        The text in BoolNet's signs, with each name replaced by its argument's position.
    """

    __slots__ = ("template",)

    def __init__(self, circuit: Circuit, template: tuple[str | int, ...]) -> None:
        super().__init__(circuit.arity, None, circuit)
        self.template = template

    def text(self, atoms: Sequence[str]) -> str:
        """The rule with the counting operators it was typed with, and `atoms` for its arguments."""
        return "".join(p if isinstance(p, str) else atoms[p] for p in self.template)


def template(
    tokens: Sequence[str], replaced: Mapping[int, str], spelt: Container[str], names: Sequence[str]
) -> tuple[str | int, ...]:
    """The template of a parsed rule, some of whose tokens are `replaced` or are `spelt` names."""
    positions = {name: position for position, name in enumerate(names)}
    pieces: list[str | int] = []
    after_operand = False
    for at, token in enumerate(tokens):
        lower = token.lower()
        piece: str | int
        if at in replaced:
            piece = replaced[at]
        elif token in _PUNCTUATION:
            piece, after_operand = _PUNCTUATION[token], token in ")]}"
        elif after_operand:
            piece, after_operand = _OPERATORS[words.BINARY[lower]], False
        elif token in words.NEGATIONS:
            piece = "!"
        elif token in spelt or lower not in words.CONSTANTS:
            piece, after_operand = positions[words.unquote(token)], True
        else:
            piece, after_operand = str(words.CONSTANTS[lower]), True
        pieces.append(piece)
    return tuple(pieces)
