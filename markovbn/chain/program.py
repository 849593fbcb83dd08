"""Rules as instructions for an interpreter that evaluates 64 states in each machine word.

Each node is a row of words, and each bit position of the row is one state. One AND of two rows
then applies a gate to thousands of states, so reading the instruction costs next to nothing. That
gives the speed of compiled rules without compiling anything for a network, which matters in a
sweep over a million of them. The interpreter itself is `markovbn.chain.kernels.run_program`.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.types import Indices, Words
from markovbn.chain import kernels
from markovbn.chain.kernels import MAX_TREE_ARITY, TABLE, Code, States
from markovbn.network.circuit import XOR, Circuit
from markovbn.network.rule import Rule

# The states that one thread handles at a time. They take 1 MB, about a second-level cache.
PIECE = 1 << 18
# The words in a row. At 1 kB a row, the hundred or so rows of 32 nodes stay in that cache too.
_ROW_WORDS = 128
# A smaller array than this is not worth aligning. It is a round number, and affects only the speed.
_LEAST_ALIGNED = 1 << 13


class Program(NamedTuple):
    """Instructions that compute m rules from n nodes.

    They work on an array of words, in which each bit position of each column is one state. Row 0
    is zero, row 1 + i holds node i, row 1 + n + j receives rule j, and the rest is scratch space.
    Rule j's instructions are ``code[starts[j]:starts[j + 1]]`` and can run on their own.

    The methods that take synchronous steps need one rule for each of at most 32 nodes.
    """

    code: Code
    tables: Words
    starts: Code
    n: int
    n_rows: int

    def workspace(self, words: int) -> Words:
        """Zeroed rows for 64 × `words` states. Each thread needs its own."""
        return aligned(self.n_rows * words, np.zeros, np.uint64).reshape(self.n_rows, words)

    def fill(self, piece: States, nodes: Indices, first: int) -> None:
        """Write the successors of the states numbered `first`, `first` + 1, ... to `piece`.

        Bit i of a number is the value of ``nodes[i]``; nodes that no rule reads may be left out.
        The length of `piece` is a power of two of at least 64, and divides `first`.
        """
        words = min(_ROW_WORDS, len(piece) >> 6)
        blocks = piece.view(np.uint64).reshape(-1, 32, words)
        run = kernels.enumerate_successors.for_steps((len(self.code) + 800) * (len(piece) >> 6))
        run(self.code, self.tables, self.workspace(words), self.n, nodes, first, blocks)

    def successor_table(self) -> States:
        """The successor of each of the 2^n states."""
        table, nodes = np.empty(max(1 << self.n, 64), np.uint32), np.arange(self.n - 1, -1, -1)
        run_chunks(lambda a, b, _: self.fill(table[a:b], nodes, a), len(table), PIECE, "successors")
        return table[: 1 << self.n]

    def advance(self, states: States, steps: int = 1) -> States:
        """Move the indices `states` on by `steps` ≥ 1 steps, in place, and return them."""
        nodes, cost = np.arange(self.n - 1, -1, -1), steps * len(self.code) + 1000
        run = kernels.advance_states.for_steps(cost * (len(states) // 64 + 1))

        def work(start: int, stop: int, _: int) -> None:
            words = min(_ROW_WORDS, (stop - start) // 64 + 1)
            padding = np.zeros((start - stop) % (64 * words), np.uint32)
            piece = np.concatenate([states[start:stop], padding])
            blocks = piece.view(np.uint64).reshape(-1, 32, words)
            run(self.code, self.tables, self.workspace(words), self.n, nodes, steps, blocks)
            states[start:stop] = piece[: stop - start]

        run_chunks(work, len(states), PIECE, "steps")
        return states


def compile_rules(n: int, rules: Iterable[tuple[Rule, Sequence[int]]]) -> Program:
    """The program for `rules`, each given with the positions of the nodes that it reads.

    A rule becomes one instruction for each gate of its circuit, or a single one that holds its
    truth table, if it was given as a table or is quicker so. Time is linear in the gates.
    """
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
    """Whether the rule's table takes fewer passes over a row than its gates do.

    A tree of multiplexers takes 2^(k - 1) passes for k arguments. Beyond `MAX_TREE_ARITY` states
    are looked up one by one, at a cost that hardly grows with k.
    """
    passes = 1 << min(rule.arity, MAX_TREE_ARITY + 2) >> 1
    return rule.has_cheap_table and len(rule.circuit.gates) >= passes


def _emit_gates(
    code: list[int], circuit: Circuit, sources: list[int], target: int, n_rows: int
) -> int:
    """Append the circuit's gates to `code`, and return the number of rows that they need.

    The arguments are in the rows `sources`. Gates write to scratch rows from `n_rows` on, and a row
    is used again after its last reader, so that even a large rule stays in the cache.
    """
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


def aligned(size: int, allocate: Callable = np.empty, dtype: type = np.float64) -> NDArray:
    """A new vector of 8-byte entries that starts on a cache line, so that no load spans two."""
    if size < _LEAST_ALIGNED:
        return allocate(size, dtype)
    spare = allocate(size + 8, dtype)
    return spare[-spare.ctypes.data % 64 // 8 :][:size]
