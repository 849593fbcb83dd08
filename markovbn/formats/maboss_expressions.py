"""MaBoSS's tokens, and its expressions in postfix order. Nothing here recurses.

The value of a MaBoSS expression in every state at once, without listing the states.

A value is a set of cases: each number that it takes, with the condition under which it does. The
conditions are literals of one circuit, and exclude each other. A logical expression has two cases,
and costs a gate for each operator. Arithmetic costs the product of its operands' cases.
"""

import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from markovbn.errors import ParseError
from markovbn.network.circuit import FALSE, TRUE, CircuitBuilder
from markovbn.network.influence import satisfiable
from markovbn.network.tokens import MAX_DEPTH, Document, shown

_TOKEN = re.compile(
    r"(?:\s++|(?://|#)[^\n]*+|/\*.*?\*/)*+"
    r"(?:(?P<number>(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?(?!\w)"
    r"|(?i:0x(?:[0-9a-f]++\.?[0-9a-f]*+|\.[0-9a-f]++)p[-+]?[0-9]++)(?!\w))|(?P<name>\w++)"
    r"|(?P<parameter>\$\w++)|(?P<local>@\s*+\w++)|(?P<string>\"(?:[^\"\\]|\\.)*+\")"
    r"|(?P<sign>&&|\|\||[<>=!]=|/\*|.)|(?P<end>\Z))",
    re.DOTALL,
)
_SPELLINGS = {"not": "!", "and": "&", "or": "|", "xor": "^", "&&": "&", "||": "|"}
# From the loosest to the tightest. "?" waits for its ":", and ":" for the last operand.
# "0-" is the sign of a negative number.
_LEVELS = ("? :", "^", "|", "&", "== !=", "< > <= >=", "+ -", "* /", "! 0-")
_BINDING = {sign: level for level, signs in enumerate(_LEVELS, 1) for sign in signs.split()}
_BINARY = _BINDING.keys() - {"?", ":", "!", "0-"}


class Token(NamedTuple):
    """A word or a sign and where it stands. An operator has the number of its operands."""

    kind: str
    text: str
    offset: int
    operands: int = 0


class Scanner:
    """Reads one document, a token at a time."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self._matches = _TOKEN.finditer(document.text)
        self.token = Token("", "", 0)
        self.take()

    def take(self) -> Token:
        """The current token, which is then passed."""
        token = self.token
        if match := next(self._matches, None):
            kind = str(match.lastgroup)
            text = match[kind]
            if text == "/*":
                raise self.document.error(match.start(kind), "this comment is never closed")
            if sign := _SPELLINGS.get(text.lower()):
                self.token = Token("sign", sign, match.start(kind))
            else:
                self.token = Token(kind, text, match.start(kind))
        return token

    def accept(self, sign: str) -> bool:
        """Pass `sign` if it is next."""
        return self.token.text == sign and bool(self.take())

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            raise self.unexpected(repr(sign))

    def name(self, what: str) -> Token:
        if self.token.kind != "name":
            raise self.unexpected(what)
        return self.take()

    def unexpected(self, wanted: str) -> ParseError:
        found = "the end of the file" if self.token.kind == "end" else shown(self.token.text)
        return self.document.error(self.token.offset, f"expected {wanted}, not {found}")

    def expression(self) -> list[Token]:
        """The longest expression from here, with each operator after its operands."""
        output: list[Token] = []
        waiting: list[Token] = []

        def settle(least: int) -> str:
            """Put out the operators that bind so tightly; say what then waits."""
            while waiting and waiting[-1].text != "?" and _binding(waiting[-1]) >= least:
                output.append(waiting.pop())
            return "" if not waiting else "call" if waiting[-1].kind == "call" else waiting[-1].text

        while True:
            self._operand(output, waiting)
            while self.token.text == ")" and settle(1) in ("(", "call"):
                self.take()
                if (opening := waiting.pop()).kind == "call":
                    output.append(opening)
            sign = self.token.text
            if sign in _BINARY or sign == "?":
                settle(_BINDING[sign] + (sign == "?"))
                waiting.append(self.take()._replace(operands=2))
            elif (open_ := settle(1)) == "?" and sign == ":":
                waiting[-1] = self.take()._replace(operands=3)
            elif open_ == "call" and self.accept(","):
                waiting[-1] = waiting[-1]._replace(operands=waiting[-1].operands + 1)
            elif open_:
                raise self.unexpected("':'" if open_ == "?" else "an operator or ')'")
            else:
                return output

    def _operand(self, output: list[Token], waiting: list[Token]) -> None:
        """Read signs and openings, up to one name or number."""
        while True:
            if len(waiting) > MAX_DEPTH:
                reason = f"this expression is nested more than {MAX_DEPTH:,} deep"
                raise self.document.error(self.token.offset, reason)
            if self.token.text in ("(", "!", "-"):
                token = self.take()
                waiting.append(token._replace(text=token.text.replace("-", "0-"), operands=1))
            elif not self.accept("+"):
                if self.token.kind not in ("number", "name", "parameter", "local"):
                    raise self.unexpected("a name or a number")
                token = self.take()
                if token.kind != "name" or not self.accept("("):
                    output.append(token)
                    return
                waiting.append(token._replace(kind="call", operands=1))


def _binding(token: Token) -> int:
    return _BINDING.get(token.text, 0) if token.kind == "sign" else 0


Cases: TypeAlias = dict[float, int]

_FEW_CASES, _MAX_CASES = 32, 256
# As in C, these give inf or nan and never raise: MaBoSS's mutants divide by 0 in unused branches.
_ARITHMETIC: dict[tuple[str, int], Callable[..., float]] = {
    ("0-", 1): operator.neg,
    ("+", 2): operator.add,
    ("-", 2): operator.sub,
    ("*", 2): operator.mul,
    ("/", 2): np.divide,
    ("<", 2): operator.lt,
    (">", 2): operator.gt,
    ("<=", 2): operator.le,
    (">=", 2): operator.ge,
    ("==", 2): operator.eq,
    ("!=", 2): operator.ne,
    ("log", 1): np.log,
    ("log", 2): lambda x, base: np.log(x) / np.log(base),
    ("exp", 1): np.exp,
    ("exp", 2): lambda x, base: np.exp(x * np.log(base)),
}


def indicator(literal: int) -> Cases:
    """The value that is 1 where `literal` holds, and else 0."""
    return {x: where for x, where in ((1.0, literal), (0.0, literal ^ 1)) if where != FALSE}


def nonzero(value: Cases) -> int:
    """The literal of the states in which `value` counts as true."""
    return value.get(0.0, FALSE) ^ 1


def _number(text: str) -> float:
    """A decimal number, or a hexadecimal one such as 0x1.8p+1, which MaBoSS writes on request."""
    try:
        return float.fromhex(text) if text[:2].lower() == "0x" else float(text)
    except OverflowError:
        return math.inf


class Evaluator:
    """Evaluates the expressions of one node into `builder`."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.builder: CircuitBuilder[str] = CircuitBuilder()

    def evaluate(self, expression: Sequence[Token], look_up: Callable[[Token], Cases]) -> Cases:
        """The cases of a postfix expression, whose names, parameters and locals are looked up."""
        stack: list[Cases] = []
        for token in expression:
            if token.operands:
                stack[-token.operands :] = [self._apply(token, stack[-token.operands :])]
            else:
                number = token.kind == "number"
                stack.append({_number(token.text): TRUE} if number else look_up(token))
        return stack[0]

    def _apply(self, token: Token, operands: list[Cases]) -> Cases:
        builder, sign, test = self.builder, token.text, nonzero(operands[0])
        if sign == "!":
            return indicator(test ^ 1)
        if join := {"&": builder.and_, "|": builder.or_, "^": builder.xor}.get(sign):
            return indicator(join(test, nonzero(operands[1])))
        if sign == ":":
            _, yes, no = operands
            cases = ((x, builder.choose(test, yes.get(x, 0), no.get(x, 0))) for x in yes | no)
            return self._gather(token, cases)
        function = _ARITHMETIC.get((sign, len(operands)))
        if function is None:
            reason = f"unknown function {shown(sign)} of {len(operands)}; MaBoSS has log and exp"
            raise self.document.error(token.offset, reason)
        if math.prod(map(len, operands)) > 4 * _MAX_CASES:
            raise self._too_many(token)
        pairs = (zip(*c, strict=True) for c in itertools.product(*(x.items() for x in operands)))
        with np.errstate(all="ignore"):
            cases = ((function(*x), functools.reduce(builder.and_, where)) for x, where in pairs)
            return self._gather(token, cases)

    def _gather(self, token: Token, cases: Iterable[tuple[float, int]]) -> Cases:
        value: Cases = {}
        for x, where in cases:
            if where != FALSE:
                x = math.nan if math.isnan(x) else float(x)
                value[x] = self.builder.or_(value.get(x, FALSE), where)
        # Arithmetic makes many cases that never occur, but a choice only keeps its operands'.
        few = _MAX_CASES if token.text == ":" else _FEW_CASES
        if len(value) > few and not all(x.is_integer() for x in value):
            value = {x: where for x, where in value.items() if satisfiable(self.builder, where)}
        if len(value.keys() - {0}) > _MAX_CASES:
            raise self._too_many(token)
        return dict.fromkeys(value, TRUE) if len(value) == 1 else value

    def _too_many(self, token: Token) -> Exception:
        reason = f"this expression takes more than {_MAX_CASES} values, too many for a rule"
        return self.document.error(token.offset, reason)
