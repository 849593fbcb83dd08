"""MaBoSS's expressions: their syntax, and their value in every state at once.

They are C's expressions, with numbers, arithmetic and ``?:``, and so another language than that of
`network.parser`. A local may be used before it is defined, so `Scanner` first puts each expression
in postfix order, and `Evaluator` works it out later. Neither recurses.

A value is a set of *cases*: each number that it takes, with the condition under which it does. The
conditions are literals of one circuit, and exclude each other, so the states are never listed. A
logical expression has two cases, and costs a gate for each operator. Arithmetic costs the product
of its operands' cases.
"""

import itertools
import math
import operator
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from markovbn.errors import ParseError
from markovbn.network.circuit import FALSE, TRUE
from markovbn.network.influence import satisfiable
from markovbn.network.rule import RuleBuilder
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
# Above the first number of cases, those that never occur are weeded out; above the second, an
# expression is refused. Round numbers.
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

Cases: TypeAlias = dict[float, int]


class Token(NamedTuple):
    """A word or a sign and where it stands. An operator has the number of its operands."""

    kind: str
    text: str
    offset: int
    operands: int = 0


class Scanner:
    """Reads one document, a token at a time. `token` is the next one, which is not yet passed."""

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
            text, offset = match[kind], match.start(kind)
            if text == "/*":
                raise self.document.error(offset, "this comment is never closed")
            if text.lower() in _SPELLINGS:
                kind, text = "sign", _SPELLINGS[text.lower()]
            self.token = Token(kind, text, offset)
        return token

    def accept(self, sign: str) -> bool:
        """Pass `sign` if it is next."""
        return self.token.text == sign and bool(self.take())

    def expect(self, sign: str) -> None:
        """Pass `sign`, which must be next."""
        if not self.accept(sign):
            raise self.unexpected(repr(sign))

    def name(self, what: str) -> Token:
        """Pass a name, which must be next. An error says that `what` was expected."""
        if self.token.kind != "name":
            raise self.unexpected(what)
        return self.take()

    def unexpected(self, wanted: str) -> ParseError:
        """The error for a next token that is not the one `wanted`."""
        found = "the end of the file" if self.token.kind == "end" else shown(self.token.text)
        return self.document.error(self.token.offset, f"expected {wanted}, not {found}")

    def expression(self) -> list[Token]:
        """The longest expression from here, with each operator after its operands.

        This is the shunting-yard method. A "?" waits like an open bracket until its ":" comes, and
        the two then wait as one operator of three operands.
        """
        output: list[Token] = []
        waiting: list[Token] = []
        while True:
            self._operand(output, waiting)
            while self.token.text == ")" and _settle(output, waiting, 1) in ("(", "call"):
                self.take()
                if (opening := waiting.pop()).kind == "call":
                    output.append(opening)
            sign = self.token.text
            if sign in _BINARY or sign == "?":
                _settle(output, waiting, _BINDING[sign] + (sign == "?"))
                waiting.append(self.take()._replace(operands=2))
            elif (open_ := _settle(output, waiting, 1)) == "?" and sign == ":":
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


def _settle(output: list[Token], waiting: list[Token], least: int) -> str:
    """Put out the operators that bind at least so tightly, and say what then waits.

    An opening stops that: "(", the "call" of a function, or a "?" that still lacks its ":".
    """
    while waiting:
        top = "call" if waiting[-1].kind == "call" else waiting[-1].text
        if top == "?" or _BINDING.get(top, 0) < least:
            return top
        output.append(waiting.pop())
    return ""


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
        self.builder = RuleBuilder()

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
        """The cases of an operator, from those of its operands.

        Logic needs only the states in which each operand is not 0. A choice takes each number from
        the one operand or the other. Arithmetic is done on every combination of cases, under the
        AND of their conditions.
        """
        builder, sign = self.builder, token.text
        test = nonzero(operands[0])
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
            cases = ((function(*x), builder.all_of(where)) for x, where in pairs)
            return self._gather(token, cases)

    def _gather(self, token: Token, cases: Iterable[tuple[float, int]]) -> Cases:
        """One case for each number, by joining the conditions of those that are equal."""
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
