"""The value of a MaBoSS expression in every state at once, without listing the states.

A value is a set of cases: each number that it takes, with the condition under which it does. The
conditions are literals of one circuit, and exclude each other. A logical expression has two cases,
and costs a gate for each operator. Arithmetic costs the product of its operands' cases.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from markovbn.formats.maboss.syntax import Token
from markovbn.network.circuit import FALSE, TRUE, CircuitBuilder
from markovbn.network.expression.tokens import Document, shown
from markovbn.network.structure.influence import satisfiable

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
