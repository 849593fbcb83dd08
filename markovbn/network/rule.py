"""Truth tables as Python integers: bit r is the value in row r.

Rows run 00, 01, 10, 11, with the first argument as the most significant bit.

A Boolean function of positional arguments.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from markovbn.errors import TooLargeError
from markovbn.network.circuit import Circuit, CircuitBuilder


def all_rows(arity: int) -> int:
    """The table of the constant true."""
    return (1 << (1 << arity)) - 1


@functools.lru_cache(maxsize=256)
def argument_table(arity: int, position: int) -> int:
    """The table of the function that copies the argument at `position`."""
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


def circuit_to_table(circuit: Circuit) -> int:
    """Evaluate `circuit` on all rows at once."""
    true = all_rows(circuit.arity)
    arguments = [argument_table(circuit.arity, i) for i in range(circuit.arity)]
    return circuit.fold(arguments, 0, true.__xor__, operator.and_, operator.xor)


def table_to_circuit(table: int, arity: int) -> Circuit:
    """Shannon's expansion, with equal subtables shared."""
    builder: CircuitBuilder[int] = CircuitBuilder()
    arguments = [builder.argument(position) for position in range(arity)]

    @functools.cache
    def expand(subtable: int, remaining: int) -> int:
        if remaining == 0:
            return subtable
        low = expand(subtable & all_rows(remaining - 1), remaining - 1)
        high = expand(subtable >> (1 << (remaining - 1)), remaining - 1)
        return builder.choose(arguments[arity - remaining], high, low)

    return builder.finish(expand(table, arity))[0]


# Up to this many arguments, a truth table is the cheap way to answer questions about a rule.
SMALL_ARITY = 16
_MAX_TABLE_ARITY = 30
# Rules this small are so few that each exists once.
_SHARED_ARITY = 3


class Rule:
    """An immutable Boolean function, given as a truth table or as a circuit.

    It knows no node names, so networks can share it. The other form is made on demand.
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
        return Rule(circuit.arity, None, circuit)

    @property
    def has_cheap_table(self) -> bool:
        """Whether `table` is at hand or quickly made."""
        return self.tabulated or self.arity <= SMALL_ARITY

    @property
    def table(self) -> int:
        if self._table is None:
            if self.arity > _MAX_TABLE_ARITY:
                raise TooLargeError(f"a rule with {self.arity} inputs is too large to tabulate")
            self._table = circuit_to_table(self.circuit)
        return self._table

    @property
    def circuit(self) -> Circuit:
        if self._circuit is None:
            self._circuit = table_to_circuit(self.table, self.arity)
        return self._circuit

    def restrict(self, values: Mapping[int, int]) -> Rule:
        """The rule of the other arguments, once those at the given positions take `values`."""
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


@functools.cache
def _shared_rules(arity: int) -> list[Rule]:
    return [Rule(arity, table, None) for table in range(1 << (1 << arity))]


COPY = Rule.from_table(1, 0b10)
NEGATION = Rule.from_table(1, 0b01)
