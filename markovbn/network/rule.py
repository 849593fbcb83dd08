"""A Boolean function of positional arguments."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping

from markovbn.errors import TooLargeError
from markovbn.network.circuit import Circuit, CircuitBuilder
from markovbn.network.tables import circuit_to_table, pack_table, table_to_circuit, unpack_table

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
