"""Boolean circuits of AND and XOR gates: the form that holds a rule of any size.

A truth table doubles with each input, and published rules have up to 80. A circuit grows only with
the rule's text. Every reader builds circuits, and every analysis can evaluate them in its own
algebra: on bits, on words that hold many states, or on decision diagrams.

A *literal* is ``2 * signal + negated``. Signal 0 is the constant false, signals 1 to k are the
k arguments, and each gate is the next signal after them. So ``literal ^ 1`` is a negation, and an
OR is a negated AND of negations.

The digests of stored sweeps (`ensembles.format1`) hold the gates of a rule in their order. So the
circuit that is built for a given text must never change, not even to an equivalent one.
"""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

FALSE, TRUE = 0, 1
AND, XOR = 0, 1
_ARGUMENT = -1
# Up to this many values are counted by a sorting network, which prints as a short formula. Its
# gates grow faster than its inputs, so more are added up in binary. A round number.
_MOST_SORTED = 32

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class Circuit(NamedTuple):
    """Gates ``(AND or XOR, literal, literal)``, each reading only earlier signals."""

    arity: int
    gates: tuple[tuple[int, int, int], ...]
    output: int

    def fold(
        self,
        arguments: Sequence[Value],
        false: Value,
        not_: Callable[[Value], Value],
        and_: Callable[[Value, Value], Value],
        xor: Callable[[Value, Value], Value],
    ) -> Value:
        """Evaluate in any Boolean algebra, which is given by its false value and its operations.

        It takes one operation for each gate and negation. Each value is dropped after its last use,
        since one may be a whole truth table or decision diagram.
        """
        values: list[Any] = [false, *arguments]
        last_use = self.last_uses()

        def read(literal: int) -> Value:
            value: Value = values[literal >> 1]
            return not_(value) if literal & 1 else value

        for position, (operation, left, right) in enumerate(self.gates):
            values.append((and_ if operation == AND else xor)(read(left), read(right)))
            for signal in (left >> 1, right >> 1):
                if last_use[signal] == position:
                    values[signal] = None
        return read(self.output)

    def operands(self, gate: int) -> list[int]:
        """The literals that a gate joins, looking through gates of its own kind.

        For the outer gate of ``(A & B) & !(C & D)`` they are A, B and ``!(C & D)``.
        """
        operation, *pending = self.gates[gate]
        operands = []
        while pending:
            literal = pending.pop()
            inner = (literal >> 1) - self.arity - 1
            if inner >= 0 and not literal & 1 and self.gates[inner][0] == operation:
                pending += self.gates[inner][1:]
            else:
                operands.append(literal)
        return operands

    def last_uses(self) -> dict[int, int]:
        """The position of the last gate that reads each signal; the output outlasts them all."""
        last = {}
        for position, (_, left, right) in enumerate(self.gates):
            last[left >> 1] = last[right >> 1] = position
        last[self.output >> 1] = len(self.gates)
        return last


class CircuitBuilder(Generic[Key]):
    """Builds one circuit over arguments that are named by keys. Its methods take and give literals.

    A gate that is asked for twice is made once. One that a constant or a repeated operand decides,
    as in ``A & 0`` or ``A ^ A``, is not made at all. So each operation takes constant time and adds
    at most a few gates. Nothing else is simplified: two literals may differ and be equivalent.
    """

    def __init__(self) -> None:
        self._signals: list[tuple[int, int, int]] = [(_ARGUMENT, 0, 0)]
        self._arguments: dict[Key, int] = {}
        self._gates: dict[tuple[int, int, int], int] = {}

    def argument(self, key: Key) -> int:
        """The literal of the argument called `key`."""
        if key not in self._arguments:
            self._arguments[key] = 2 * len(self._signals)
            self._signals.append((_ARGUMENT, 0, 0))
        return self._arguments[key]

    def and_(self, left: int, right: int) -> int:
        """The AND of two literals. They are sorted, so that A & B and B & A are one gate."""
        low, high = (left, right) if left < right else (right, left)
        if low == FALSE or low ^ high == 1:
            return FALSE
        if low in (TRUE, high):
            return high
        return self._gate((AND, low, high))

    def or_(self, left: int, right: int) -> int:
        """The OR of two literals, by De Morgan's law."""
        return self.and_(left ^ 1, right ^ 1) ^ 1

    def xor(self, left: int, right: int) -> int:
        """The XOR of two literals. Negations move to the output, so the gate reads none."""
        negated = (left ^ right) & 1
        low, high = sorted((left & ~1, right & ~1))
        if low == high:
            return negated
        return (high if low == FALSE else self._gate((XOR, low, high))) ^ negated

    def all_of(self, literals: Iterable[int]) -> int:
        """The AND of any number of literals. That of none is true."""
        return functools.reduce(self.and_, literals, TRUE)

    def any_of(self, literals: Iterable[int]) -> int:
        """The OR of any number of literals. That of none is false."""
        return functools.reduce(self.or_, literals, FALSE)

    def at_least(self, count: int, literals: Sequence[int]) -> int:
        """Whether `count` or more of the literals are true. No truth table is built.

        A few are sorted, the true ones first, and the answer is the one in place `count`. Of more,
        the binary sum is compared with `count` from the lowest digit up, in a linear number of
        gates.
        """
        if not 0 < count <= len(literals):
            return TRUE if count <= 0 else FALSE
        if len(literals) <= _MOST_SORTED:
            padding = [FALSE] * ((1 << (len(literals) - 1).bit_length()) - len(literals))
            return _sort(self, [*literals, *padding])[count - 1]
        reached = TRUE
        for place, digit in enumerate(_binary_sum(self, literals)):
            reached = (self.and_ if count >> place & 1 else self.or_)(digit, reached)
        return reached

    def choose(self, condition: int, if_true: int, if_false: int) -> int:
        """`if_true` where `condition` holds, else `if_false`."""
        if if_true == if_false:
            return if_true
        if if_true == TRUE:
            return self.or_(condition, if_false)
        if if_false == TRUE:
            return self.or_(condition ^ 1, if_true)
        return self.or_(self.and_(condition, if_true), self.and_(condition ^ 1, if_false))

    def embed(self, circuit: Circuit, arguments: Iterable[int]) -> int:
        """The literal of `circuit` applied to the literals `arguments`."""
        return circuit.fold(list(arguments), FALSE, TRUE.__xor__, self.and_, self.xor)

    def finish(self, output: int) -> tuple[Circuit, tuple[Key, ...]]:
        """The circuit for `output`, and the key of each of its arguments, in order of first use.

        Gates that `output` does not read are left out, but every argument stays. The builder can go
        on, and finish other outputs.
        """
        live = {output >> 1}
        for signal in range(output >> 1, 0, -1):
            if signal in live:
                _, left, right = self._signals[signal]
                live.update((left >> 1, right >> 1))
        moved = {0: 0}
        for literal in self._arguments.values():
            moved[literal >> 1] = 2 * len(moved)
        gates = []
        for signal in sorted(live - moved.keys()):
            operation, left, right = self._signals[signal]
            gates.append((operation, moved[left >> 1] | left & 1, moved[right >> 1] | right & 1))
            moved[signal] = 2 * len(moved)
        keys = tuple(self._arguments)
        return Circuit(len(keys), tuple(gates), moved[output >> 1] | output & 1), keys

    def _gate(self, gate: tuple[int, int, int]) -> int:
        """A gate's literal. The gate is added unless it exists."""
        literal = self._gates.get(gate)
        if literal is None:
            literal = self._gates[gate] = 2 * len(self._signals)
            self._signals.append(gate)
        return literal


def _sort(builder: CircuitBuilder[Key], values: list[int]) -> list[int]:
    """Batcher's odd-even merge sort of n = 2^k values, the true ones first.

    Two Boolean values are put in order by one OR and one AND. It takes about n k² / 2 gates.
    """

    def merge(first: list[int], second: list[int]) -> list[int]:
        if len(first) == 1:
            return [builder.or_(first[0], second[0]), builder.and_(first[0], second[0])]
        even, odd = merge(first[::2], second[::2]), merge(first[1::2], second[1::2])
        pairs = (merge([a], [b]) for a, b in zip(odd[:-1], even[1:], strict=True))
        return [even[0], *(value for pair in pairs for value in pair), odd[-1]]

    half = len(values) // 2
    return merge(_sort(builder, values[:half]), _sort(builder, values[half:])) if half else values


def _binary_sum(builder: CircuitBuilder[Key], values: Sequence[int]) -> list[int]:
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
