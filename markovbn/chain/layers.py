"""A `Program` in NumPy, for small jobs on a machine that has not compiled its interpreter yet.

A call of NumPy takes microseconds, however short its rows are. So the gates of all rules are put
into *layers*, by the longest path that leads to them, and a few calls evaluate a whole layer. The
time of a step is then that of the deepest rule, plus a pass over the words for each gate.
"""

from __future__ import annotations

import functools
from collections import defaultdict

import numpy as np

from markovbn._runtime.types import Indices, Words
from markovbn.chain.kernels import TABLE, Code
from markovbn.network.circuit import AND
from markovbn.network.rule import all_rows, table_to_circuit

# What NumPy takes at the most for each number of the code, and again for each word of a row; and
# for each word of a truth table, to turn it into gates. Round numbers from a published model.
_SECONDS_A_NUMBER, _SECONDS_A_WORD, _SECONDS_A_TABLE_WORD = 4e-7, 1e-9, 1e-5


def seconds_in_numpy(code: Code, tables: Words, rows: Words, steps: int) -> float:
    """Roughly how long so many steps take with `results_in_numpy`."""
    each = len(code) * (_SECONDS_A_NUMBER + _SECONDS_A_WORD * rows.shape[1])
    return steps * (each + _SECONDS_A_TABLE_WORD * len(tables))


def results_in_numpy(code: Code, tables: Words, states: Words, count: int) -> Words:
    """The values of the program's `count` rules, for `states` with one row a node."""
    n, width = states.shape
    size, layers, outputs = _layers(code.tobytes(), tables.tobytes(), n, count)
    signals = np.empty((2, size, width), np.uint64)
    literals, (plain, negated) = signals.reshape(-1, width), signals
    plain[0], plain[1 : 1 + n] = 0, states
    np.invert(plain[: 1 + n], negated[: 1 + n])
    for operation, own, operands in layers:
        first, second = literals.take(operands, axis=0)
        np.invert(operation(first, second, plain[own]), negated[own])
    return literals.take(outputs, axis=0)


@functools.lru_cache(4)
def _layers(
    code: bytes, tables: bytes, n: int, count: int
) -> tuple[int, list[tuple[np.ufunc, slice, Indices]], Indices]:
    """The number of signals, the layers, and the literals of the rules.

    A layer has an operation, its own signals, and the two literals that each of them reads. The
    literals are numbered as rows: first all signals, and then their negations.
    """
    gates, outputs = _gates(np.frombuffer(code, np.int64).tolist(), tables, n, count)
    depths, groups = [0] * (1 + n), defaultdict(list)
    for operation, left, right in gates:
        depth = 1 + max(depths[left >> 1], depths[right >> 1])
        groups[depth, operation].append(len(depths))
        depths.append(depth)
    size = len(depths)
    order = [*range(1 + n), *(signal for key in sorted(groups) for signal in groups[key])]
    rows = np.add.outer(np.argsort(order), [0, size]).ravel()
    layers: list[tuple[np.ufunc, slice, Indices]] = []
    first = 1 + n
    for (_, operation), signals in sorted(groups.items()):
        operands = rows[np.transpose([gates[signal - 1 - n][1:] for signal in signals])]
        function = np.bitwise_and if operation == AND else np.bitwise_xor
        layers.append((function, slice(first, first + len(signals)), operands))
        first += len(signals)
    return size, layers, rows[outputs]


def _gates(
    code: list[int], tables: bytes, n: int, count: int
) -> tuple[list[tuple[int, int, int]], list[int]]:
    """The program as the gates of one `Circuit` on the n nodes, and the literal of each rule."""
    gates: list[tuple[int, int, int]] = []
    in_row, position = {row: 2 * row for row in range(1 + n)}, 0

    def add(operation: int, left: int, right: int, literals: dict[int, int]) -> int:
        first, second = (literals[each >> 1] ^ each & 1 for each in (left, right))
        gates.append((operation, first, second))
        return 2 * (n + len(gates))

    while position < len(code):
        operation, target, left, right = code[position : position + 4]
        position += 4
        if operation != TABLE:
            in_row[target] = add(operation, left, right, in_row)
            continue
        arity, table = left, tables[8 * right : 8 * right + max(8, 1 << left >> 3)]
        circuit = table_to_circuit(int.from_bytes(table, "little") & all_rows(arity), arity)
        own = dict(enumerate([0, *(in_row[row] for row in code[position : position + arity])]))
        for gate in circuit.gates:
            own[len(own)] = add(*gate, own)
        in_row[target], position = own[circuit.output >> 1] ^ circuit.output & 1, position + arity
    return gates, [in_row[1 + n + rule] for rule in range(count)]
