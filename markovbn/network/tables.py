"""Truth tables as Python integers: bit r is the value in row r.

Rows run 00, 01, 10, 11, with the first argument as the most significant bit.
"""

import functools
import operator

import numpy as np
from numpy.typing import NDArray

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
