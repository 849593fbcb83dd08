"""The MathML of a function term of SBML-qual, as a circuit.

A term compares the levels of species with numbers, and joins the comparisons by logic. In a Boolean
model a level is 0 or 1, so it is itself a literal, and each comparison is one gate: ``a < b`` is
``!a & b``, and ``a = b`` is ``!(a ^ b)``. The elements are evaluated from the leaves up, on a
stack, so the time is linear and the depth does not matter.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from markovbn.formats.untrusted import Element
from markovbn.network.circuit import FALSE, TRUE
from markovbn.network.rule import RuleBuilder
from markovbn.network.tokens import multi_valued, shown

# Each relation between two neighbouring operands. "gt" and "geq" take theirs in reverse.
_RELATIONS: dict[str, Callable[[RuleBuilder, int, int], int]] = {
    "eq": lambda builder, a, b: builder.xor(a, b) ^ 1,
    "neq": RuleBuilder.xor,
    **dict.fromkeys(("lt", "gt"), lambda builder, a, b: builder.and_(a ^ 1, b)),
    **dict.fromkeys(("leq", "geq", "implies"), lambda builder, a, b: builder.or_(a ^ 1, b)),
}
_OPERATORS = {*_RELATIONS, "and", "or", "xor", "not"}


class _Value(NamedTuple):
    """An element's meaning: a literal, a level above 1, or an operator; and a species' name."""

    element: Element
    literal: int | None = None
    level: int | None = None
    species: str | None = None

    def condition(self) -> int:
        """The literal, where there must be one."""
        if self.literal is None:
            what = str(self.level or self.element.tag)
            raise self.element.error(f"expected a condition, not {shown(what)}")
        return self.literal


def is_empty(math: Element) -> bool:
    """Whether a formula holds nothing, or only an ``apply`` that holds nothing."""
    return all(e.tag in ("math", "apply") and not e.text for e in math.bottom_up())


class MathReader:
    """Reads the formulas of one transition.

    Parameters
    ----------
    species : mapping of str to str
        The node's name for each species' id.
    levels : mapping of str to int or None
        The threshold of each of the transition's inputs, and the level of each output, by its id.
    """

    def __init__(
        self, builder: RuleBuilder, species: Mapping[str, str], levels: Mapping[str, int | None]
    ) -> None:
        self.builder, self._species, self._levels = builder, species, levels

    def read(self, math: Element) -> int:
        """The literal of a formula."""
        stack: list[_Value] = []
        for element in math.bottom_up():
            first = len(stack) - len(element.children)
            stack[first:] = [self._value(element, stack[first:])]
        return stack[0].condition()

    def _value(self, element: Element, children: list[_Value]) -> _Value:
        """The meaning of an element, from those of its children."""
        tag, text = element.tag, element.text.strip()
        if tag in ("ci", "cn") and not children:
            return self._identifier(element, text) if tag == "ci" else _number(element, text)
        if text:
            raise element.error(f"unexpected text {shown(text)} inside {tag}")
        # CellNOptR wraps a rule of one literal in a second apply.
        wraps = tag == "apply" and [child.tag for child in element.children] == ["apply"]
        if wraps or (tag in ("math", "semantics") and len(children) == 1):
            return children[0]
        if tag == "apply" and children:
            return _Value(element, self._apply(children[0].element, children[1:]))
        if children or tag in ("math", "apply"):
            known = tag in {*_OPERATORS, "math", "apply"}
            problem = "has the wrong content" if known else "is not supported"
            raise element.error(f"the MathML element {shown(tag)} {problem}")
        return _Value(element, {"true": TRUE, "false": FALSE}.get(tag))

    def _identifier(self, element: Element, text: str) -> _Value:
        """A species, or the level for which the id of an input or an output stands."""
        if text in self._species:
            name = self._species[text]
            return _Value(element, self.builder.argument(name), species=name)
        if text not in self._levels:
            raise element.error(f"{shown(text)} is neither a species nor an input's id")
        if self._levels[text] is None:
            raise element.error(f"{shown(text)} is used as a level, but is given none")
        return _Value(element, self._levels[text])

    def _apply(self, head: Element, operands: list[_Value]) -> int:
        """The literal of an operator. A relation of many operands holds between all neighbours."""
        builder, operator = self.builder, head.tag
        if operator not in _OPERATORS:
            raise head.error(f"the MathML operator {shown(operator)} is not supported")
        for operand in operands:
            if operand.level:
                name = next(filter(None, (other.species for other in operands)), "a species")
                raise operand.element.error(multi_valued(f"{name} has the level {operand.level}"))
        values = [operand.condition() for operand in operands]
        if operator in ("and", "or", "xor"):
            join = {"and": builder.and_, "or": builder.or_, "xor": builder.xor}[operator]
            return functools.reduce(join, values, TRUE if operator == "and" else FALSE)
        needed = 1 if operator == "not" else 2
        if len(values) < needed or (len(values) > needed and operator in ("not", "neq", "implies")):
            raise head.error(f"{operator} has {len(values)} operands, not {needed}")
        if operator == "not":
            return values[0] ^ 1
        pairs = itertools.pairwise(values[::-1] if operator in ("gt", "geq") else values)
        return builder.all_of([_RELATIONS[operator](builder, a, b) for a, b in pairs])


def _number(element: Element, text: str) -> _Value:
    """A level, which tools also write as "+1" or "1.0"."""
    whole, _, fraction = text.removeprefix("+").partition(".")
    if not (whole.isascii() and whole.isdigit()) or fraction.strip("0") or len(whole) > 18:
        raise element.error(f"{shown(text)} is not a level, which is 0 or 1")
    return _Value(element, int(whole)) if int(whole) < 2 else _Value(element, level=int(whole))
