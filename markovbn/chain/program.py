"""Rules as instructions for the bit-parallel interpreter in `evaluation_kernels`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn.chain.kernels import MAX_TREE_ARITY, TABLE
from markovbn.network.circuit import XOR, Circuit
from markovbn.network.rule import Rule

_ALIGNMENT = 64


class Program(NamedTuple):
    """Instructions that compute m rules from n nodes.

    They work on an array of words, in which each bit position of each column is one state. Row 0
    is zero, row 1 + i holds node i, row 1 + n + j receives rule j, and the rest is scratch space.
    Rule j's instructions are ``code[starts[j]:starts[j + 1]]`` and can run on their own.
    """

    code: NDArray[np.int64]
    tables: NDArray[np.uint64]
    starts: NDArray[np.int64]
    n: int
    n_rows: int

    def workspace(self, words: int) -> NDArray[np.uint64]:
        """Zeroed rows for 64 × `words` states. Each thread needs its own."""
        if words < _ALIGNMENT:
            return np.zeros((self.n_rows, words), np.uint64)
        buffer = np.zeros(self.n_rows * words + _ALIGNMENT // 8, np.uint64)
        skip = -buffer.ctypes.data % _ALIGNMENT // 8
        return buffer[skip : skip + self.n_rows * words].reshape(self.n_rows, words)


def compile_rules(n: int, rules: Iterable[tuple[Rule, Sequence[int]]]) -> Program:
    """The program for `rules`, each given with the positions of the nodes that it reads."""
    pairs = list(rules)
    first_scratch = n_rows = 1 + n + len(pairs)
    code: list[int] = []
    starts = [0]
    tables = bytearray()
    for target, (rule, regulators) in enumerate(pairs, start=1 + n):
        if rule.tabulated or _table_is_cheaper(rule):
            arity = rule.arity
            code += (TABLE, target, arity, len(tables) >> 3)
            for node in regulators:
                code.append(1 + node)
            tables += rule.table.to_bytes(8 if arity <= 6 else 1 << arity >> 3, "little")
        else:
            sources = [1 + node for node in regulators]
            n_rows = max(n_rows, _emit_gates(code, rule.circuit, sources, target, first_scratch))
        starts.append(len(code))
    return Program(
        np.array(code, np.int64),
        np.frombuffer(tables, np.uint64),
        np.array(starts, np.int64),
        n,
        n_rows + MAX_TREE_ARITY,
    )


def _table_is_cheaper(rule: Rule) -> bool:
    """Compare the gates with the passes of a multiplexer tree, or their worth in look-ups."""
    passes = 1 << min(rule.arity, MAX_TREE_ARITY + 2) >> 1
    return rule.has_cheap_table and len(rule.circuit.gates) >= passes


def _emit_gates(
    code: list[int], circuit: Circuit, sources: list[int], target: int, n_rows: int
) -> int:
    """Append the circuit's gates, reusing scratch rows from `n_rows` on; return the rows needed."""
    row_of = [0, *sources]
    last_use = circuit.last_uses()
    free: list[int] = []
    for position, (operation, left, right) in enumerate(circuit.gates):
        # The result never overwrites an operand, which would stop the loop from vectorising.
        if not free:
            free.append(n_rows)
            n_rows += 1
        row_of.append(target if 2 * len(row_of) == circuit.output else free.pop())
        operands = [2 * row_of[literal >> 1] | literal & 1 for literal in (left, right)]
        code += (operation, row_of[-1], *operands)
        for signal in {left >> 1, right >> 1}:
            if signal > circuit.arity and last_use[signal] == position:
                free.append(row_of[signal])
    if row_of[circuit.output >> 1] != target:
        code += (XOR, target, 2 * row_of[circuit.output >> 1] | circuit.output & 1, 0)
    return n_rows
