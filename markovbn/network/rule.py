"""A rule: a Boolean function of positional arguments, as a truth table or as a circuit.

A truth table is a Python integer whose bit r is the value in row r. Rows run 00, 01, 10, 11, with
the first argument as the most significant bit. One operation on such integers then treats all rows
at once, which is the quickest way to answer questions about a rule of a few arguments. A wide rule
exists only as a `Circuit`.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from markovbn.errors import TooLargeError
from markovbn.network.circuit import Circuit, CircuitBuilder

# Up to this many arguments, a truth table is the cheap way to answer questions about a rule: it
# has at most 8 KiB.
SMALL_ARITY = 16
# No table is made beyond this. At 30 arguments, each value on the way to it takes 128 MiB.
_MAX_TABLE_ARITY = 30
# There are only 256 rules of three arguments, so each exists once, however many nodes have it.
_SHARED_ARITY = 3


def all_rows(arity: int) -> int:
    """The table of the constant true."""
    return (1 << (1 << arity)) - 1


@functools.lru_cache(maxsize=256)
def argument_table(arity: int, position: int) -> int:
    """The table of the function that copies the argument at `position`.

    It is a run of 0s and a run of 1s, doubled until it fills the table.
    """
    run = 1 << (arity - 1 - position)
    table = ((1 << run) - 1) << run
    for doubling in range(position):
        table |= table << (2 * run << doubling)
    return table


def cofactors(table: int, arity: int, position: int) -> tuple[int, int]:
    """The values with one argument at 0 and at 1, both in the rows where that argument is 0."""
    ones = argument_table(arity, position)
    return table & ~ones, (table & ones) >> (1 << (arity - 1 - position))


def pack_table(values: NDArray[np.generic]) -> int:
    """The table whose rows hold the 0/1 `values`."""
    return int.from_bytes(np.packbits(values.astype(bool), bitorder="little").tobytes(), "little")


def unpack_table(table: int, arity: int) -> NDArray[np.uint8]:
    """The 2^arity values of `table`."""
    packed = np.frombuffer(table.to_bytes(((1 << arity) + 7) // 8, "little"), np.uint8)
    return np.unpackbits(packed, count=1 << arity, bitorder="little")


def table_to_circuit(table: int, arity: int) -> Circuit:
    """A circuit for a truth table, by Shannon's expansion on one argument x after another.

    With f0 and f1 for the halves of the table, f is ``x & f1 | !x & f0``. If the halves are
    opposite, that is ``x ^ f0``. If f0 implies f1, it is ``x & f1 | f0``, and likewise the other
    way round. These forms keep the formulas of parities and of monotone rules short. Equal
    subtables are expanded once, so the cost is the size of the rule's decision diagram.
    """
    builder: CircuitBuilder[int] = CircuitBuilder()
    arguments = [builder.argument(position) for position in range(arity)]
    masks = [all_rows(remaining) for remaining in range(arity)]

    @functools.cache
    def expand(rows: int, remaining: int) -> int:
        if remaining == 0:
            return rows
        x, mask = arguments[arity - remaining], masks[remaining - 1]
        off, on = rows & mask, rows >> (1 << (remaining - 1))
        if off ^ on == mask:
            return builder.xor(x, expand(off, remaining - 1))
        if on & ~off == 0:
            x, off, on = x ^ 1, on, off
        low, high = expand(off, remaining - 1), expand(on, remaining - 1)
        if off & ~on or low == high:
            return builder.choose(x, high, low)
        return builder.or_(builder.and_(x, high), low)

    return builder.finish(expand(table, arity))[0]


class Rule:
    """An immutable Boolean function, given as a truth table or as a circuit.

    It knows no node names, so networks can share it. The other form is made on demand, and kept.

    Attributes
    ----------
    arity : int
        The number of arguments, including any that have no effect.
    tabulated : bool
        Whether it was given as a table.
    """

    __slots__ = ("_circuit", "_table", "arity", "tabulated")

    def __init__(self, arity: int, table: int | None, circuit: Circuit | None) -> None:
        self.arity = arity
        self.tabulated = table is not None
        self._table = table
        self._circuit = circuit

    @staticmethod
    def from_table(arity: int, table: int) -> Rule:
        """The rule whose value in row r is bit r of `table`."""
        return _shared_rules(arity)[table] if arity <= _SHARED_ARITY else Rule(arity, table, None)

    @staticmethod
    def from_tables(arity: int, tables: Iterable[int]) -> tuple[Rule, ...]:
        """`from_table` for many tables at once."""
        if arity <= _SHARED_ARITY:
            return tuple(map(_shared_rules(arity).__getitem__, tables))
        return tuple([Rule(arity, table, None) for table in tables])

    @staticmethod
    def from_circuit(circuit: Circuit) -> Rule:
        """The rule that these gates compute. No table is made until one is asked for."""
        return Rule(circuit.arity, None, circuit)

    @property
    def has_cheap_table(self) -> bool:
        """Whether `table` is at hand or quickly made."""
        return self.tabulated or self.arity <= SMALL_ARITY

    @property
    def table(self) -> int:
        """The truth table. Making it takes an operation on 2^arity bits for each gate."""
        if self._table is None:
            if self.arity > _MAX_TABLE_ARITY:
                raise TooLargeError(f"a rule with {self.arity} inputs is too large to tabulate")
            columns = [argument_table(self.arity, i) for i in range(self.arity)]
            negation = all_rows(self.arity).__xor__
            self._table = self.circuit.fold(columns, 0, negation, operator.and_, operator.xor)
        return self._table

    @property
    def circuit(self) -> Circuit:
        """The gates: as they were typed, or else those of `table_to_circuit`."""
        if self._circuit is None:
            self._circuit = table_to_circuit(self.table, self.arity)
        return self._circuit

    def restrict(self, values: Mapping[int, int]) -> Rule:
        """The rule of the other arguments, once those at the given positions take `values`.

        It keeps its form. An argument that no longer has an effect stays an argument.
        """
        if not values:
            return self
        positions = range(self.arity)
        if self.tabulated:
            cube = unpack_table(self.table, self.arity).reshape((2,) * self.arity)
            rest = cube[tuple(values.get(i, slice(None)) for i in positions)]
            return Rule.from_table(self.arity - len(values), pack_table(rest.ravel()))
        builder: CircuitBuilder[int] = CircuitBuilder()
        arguments = [values[i] if i in values else builder.argument(i) for i in positions]
        return Rule.from_circuit(builder.finish(builder.embed(self.circuit, arguments))[0])

    def __eq__(self, other: object) -> bool:
        """Small rules are equal as functions, large circuits gate by gate."""
        if not isinstance(other, Rule):
            return NotImplemented
        if self.arity != other.arity:
            return False
        if self.has_cheap_table or other.has_cheap_table:
            return self.table == other.table
        return self.circuit == other.circuit

    def __hash__(self) -> int:
        return hash((self.arity, self.table if self.arity <= SMALL_ARITY else None))

    def __repr__(self) -> str:
        return f"<Rule of {self.arity} inputs>"


# A rule with the names of the nodes that it reads, in the order of its arguments.
NamedRule: TypeAlias = tuple[Rule, tuple[str, ...]]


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


class RuleBuilder(CircuitBuilder[str]):
    """Builds a rule over nodes that are known by name, as every reader of files does."""

    def include(self, rule: Rule, names: Iterable[str]) -> int:
        """The literal of `rule` applied to the nodes called `names`."""
        return self.embed(rule.circuit, map(self.argument, names))

    def rule(self, literal: int) -> NamedRule:
        """The rule of `literal`. It reads every node that the builder has met."""
        circuit, names = self.finish(literal)
        return Rule.from_circuit(circuit), names


@functools.cache
def _shared_rules(arity: int) -> list[Rule]:
    """Every rule of so many arguments, by its table."""
    return [Rule(arity, table, None) for table in range(1 << (1 << arity))]


COPY = Rule.from_table(1, 0b10)
NEGATION = Rule.from_table(1, 0b01)
