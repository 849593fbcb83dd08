"""The rules as look-up tables, for the kernels that follow one state at a time.

A *cell* is a truth table with the signals that it reads, and a *signal* is the value of a node or
of a cell. A rule is one cell. Only if it reads too many nodes for a table is each gate of its
circuit a cell too. A kernel keeps the row at which each table stands. So when a node changes, it
toggles one bit in the row of each cell that reads the node, and evaluates nothing else.

Making the tables takes time and memory linear in their size.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Indices, Words
from markovbn.network.circuit import AND
from markovbn.network.network import Choice
from markovbn.network.rule import Rule, all_rows
from markovbn.network.subnetwork import Subnetwork

# A table of 20 arguments takes 128 kB. That is worth it in place of so many gates, of which a good
# part would change with each argument. Round numbers, which affect only the time.
_WIDEST_TABLE, _MANY_GATES = 20, 100
# A word of 64 bits holds the table of so many arguments.
WORD_ARITY = 6


class Tables(NamedTuple):
    """The cells of a network: first the rules, and then the gates in the order of their circuits.

    Signal i < n is node i, and signal n + c is cell c. The gates begin at a multiple of 64, so that
    a word with a bit for each cell holds either rules or gates. A field ``first_x`` cuts a list
    into stretches: item i has the entries ``first_x[i]:first_x[i + 1]``.

    A rule's table is followed by its negation, and the rule's own node selects between the two. So
    its cell says whether the rule would change the node.
    """

    words: Words  # All truth tables. Each begins at a multiple of its size.
    origins: Indices  # The bit at which each cell's table begins.
    at_origins: Words  # One bit for each cell: its value there, where all that it reads is off.
    first_argument: Indices
    arguments: Indices  # The signals that each cell reads, the lowest bit of its row first.
    first_reader: Indices
    readers: Indices  # The cells that read each signal,
    row_bits: Indices  # and the bit of their rows that it gives.
    first_target: Indices
    targets: Indices  # The other nodes whose rules read each node.
    first_rule: Indices  # Of each node. One that never updates has no rule.
    first_gate: Indices  # Of each rule.
    nodes: Indices  # The node of each rule.
    odds: Floats  # The probability that a step uses each rule while its node is off, and on.
    common_odds: float  # That probability if it is the same for all rules, and else 0.


class _Cell(NamedTuple):
    table: int
    arguments: Sequence[int]


def rule_tables(net: Subnetwork, direction_odds: Floats) -> Tables:
    """The tables of a scheme's `structure`, with its `direction_odds`.

    So a node with an up and a down rate has one rule here, where the scheme's network has two.
    """
    n = len(net)
    choices = [net.rules[node] if direction_odds[node].any() else () for node in range(n)]
    nodes = [node for node, own in enumerate(choices) for _ in own]
    used = [choice for own in choices for choice in own]
    cells = [_Cell(0, ())] * (len(used) + -len(used) % 64)
    first_gate = [len(cells)]
    for number, (rule, regulators, _) in enumerate(used):
        cells[number] = _cell_of(rule, regulators, cells, n)
        first_gate.append(len(cells))

    words, origins = _laid_out(cells, len(used))
    readers: list[list[tuple[int, int]]] = [[] for _ in range(n + len(cells))]
    for number, cell in enumerate(cells):
        for position, signal in enumerate(cell.arguments):
            readers[signal].append((number, 1 << position))
    for number, node in enumerate(nodes):
        readers[node].append((number, 1 << max(WORD_ARITY, len(cells[number].arguments))))
    odds = direction_odds[nodes] * [[choice.probability] for choice in used]
    values = sum((cell.table & 1) << number for number, cell in enumerate(cells))
    return Tables(
        words,
        origins,
        np.frombuffer(values.to_bytes(8 * -(-len(cells) // 64), "little"), "<u8"),
        *_stretches([cell.arguments for cell in cells]),
        *_stretches([[cell for cell, _ in own] for own in readers]),
        _unsigned(bit for own in readers for _, bit in own),
        *_stretches(_targets(choices)),
        _stretches([range(len(own)) for own in choices])[0],
        _unsigned(first_gate),
        _unsigned(nodes),
        odds,
        0.0 if np.ptp(odds) else float(odds[0, 0]),
    )


def _cell_of(rule: Rule, regulators: Sequence[int], cells: list[_Cell], n: int) -> _Cell:
    """The cell that gives the rule's value. Any gates that it needs are appended to `cells`."""
    if rule.has_cheap_table or (
        rule.arity <= _WIDEST_TABLE and len(rule.circuit.gates) > _MANY_GATES
    ):
        return _Cell(rule.table, regulators[::-1])
    signals = [-1, *regulators]  # A circuit's signal 0 is the constant, which no gate reads.
    for operation, left, right in rule.circuit.gates:
        first, second = 0b1010 ^ 0b1111 * (left & 1), 0b1100 ^ 0b1111 * (right & 1)
        table = first & second if operation == AND else first ^ second
        signals.append(n + len(cells))
        cells.append(_Cell(table, (signals[left >> 1], signals[right >> 1])))
    signal, negated = divmod(rule.circuit.output, 2)
    return _Cell(0b01 if negated else 0b10, (signals[signal],)) if signal else _Cell(negated, ())


def _laid_out(cells: Sequence[_Cell], n_rules: int) -> tuple[Words, Indices]:
    """The `words` and the `origins` of the cells, of which the first are so many rules."""
    words, origins = bytearray(), []
    for number, (table, arguments) in enumerate(cells):
        arity = max(WORD_ARITY, len(arguments))
        for filled in range(len(arguments), arity):  # A small table is repeated to fill a word.
            table |= table << (1 << filled)
        if number < n_rules:
            table, arity = table | (table ^ all_rows(arity)) << (1 << arity), arity + 1
        words += bytes(-len(words) % (1 << arity >> 3))
        origins.append(8 * len(words))
        words += table.to_bytes(1 << arity >> 3, "little")
    return np.frombuffer(words, "<u8"), np.array(origins, np.uint64)


def _targets(choices: Sequence[Sequence[Choice]]) -> list[list[int]]:
    """For each node, the other nodes whose rules read it."""
    targets: list[list[int]] = [[] for _ in choices]
    for node, own in enumerate(choices):
        for source in {source for choice in own for source in choice.regulators} - {node}:
            targets[source].append(node)
    return targets


def _stretches(lists: Sequence[Sequence[int]]) -> tuple[Indices, Indices]:
    """Where each list begins in their concatenation, and that concatenation."""
    firsts = np.cumsum([0, *map(len, lists)], dtype=np.uint32)
    return firsts, _unsigned(entry for own in lists for entry in own)


def _unsigned(entries: Iterable[int]) -> Indices:
    """A kernel need not test such an index for being negative."""
    return np.fromiter(entries, np.uint32)
