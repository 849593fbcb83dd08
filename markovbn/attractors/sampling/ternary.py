"""Proofs about trap spaces by ternary simulation, in which a node is off, on or unknown.

A *partial state* gives each node a set of values, and stands for all states that agree with it. A
rule is *decided* in it if it has the same value in all of them. That is found exactly for a rule
with a table, and gate by gate for a wider one, which may miss that a rule is decided.

`enclose` widens a state to a trap space, by making each node unknown that a rule may change. All
states of an attractor reach each other, and so give the same space.

`synchronise` shows that such a space holds just one attractor under asynchronous updating. It keeps
a partial state that every state of the space can reach, beginning with the space itself. Two kinds
of step preserve that:

1. A node takes the value of a rule that is decided.
2. An unknown node A becomes known by a case split. Suppose that A has the value a, and update only
   other unknown nodes, as in step 1. If a rule of A is then decided against a, every state either
   has the other value already or can reach it. This is how a negative loop becomes known.

If no unknown node is left, all states reach one and the same state, which therefore lies in every
attractor of the space. Where neither step makes a node known, known nodes move on at random, since
a positive loop becomes known only while its regulators overrule it. Now and then a split also lets
the known nodes move. Those that have changed by the time that A does are then unknown again, since
they differ between the two cases. Failure proves nothing.

`enclose` evaluates each rule about once for each of its regulators that is freed. `synchronise`
takes some such passes if it succeeds, and a fixed number of them if it fails.
"""

from typing import NamedTuple

import numpy as np

from markovbn._runtime.jit import inlined, kernel_with, signed
from markovbn._runtime.types import Indices, Mask, Rows, Words
from markovbn.chain.kernels import ONES, ZERO
from markovbn.chain.walking.events import uniform
from markovbn.chain.walking.tables import WORD_ARITY, Tables
from markovbn.network.rule import argument_table

# The sets of values. A node's set is also 1 plus its value, if that is known.
OFF, ON, UNKNOWN = 1, 2, 3
# A detour is tried after so many idle rounds, and may take as many. A round number.
_DETOUR = 8
# The rows of a word that agree with each set of values of its j-th lowest argument.
_AGREEING = np.array(
    [
        [0, ones ^ int(ONES), ones, int(ONES)]
        for ones in (argument_table(WORD_ARITY, WORD_ARITY - 1 - j) for j in range(WORD_ARITY))
    ],
    np.uint64,
)


class Scratch(NamedTuple):
    """The working memory of one thread."""

    values: Indices  # The set of values of each signal.
    saved: Indices  # Those values before a detour.
    nodes: Indices  # A list of nodes, in the order in which they were freed or became known.
    free: Indices  # The free nodes of the space.
    stream: Words

    @classmethod
    def new(cls, tables: Tables) -> "Scratch":
        n, signals = len(tables.first_rule) - 1, len(tables.first_reader) - 1
        values, lists = np.zeros((2, signals), np.uint8), np.zeros((2, n), np.uint32)
        return cls(values[0], values[1], lists[0], lists[1], np.zeros(1, np.uint64))


@kernel_with(_nrt=False)
def enclose(tables: Tables, scratch: Scratch, states: Rows, free: Rows, read: Rows) -> None:
    """Mark the `free` nodes of the trap space around each state, and the nodes that they `read`.

    Both begin at 0. Of the other nodes, only those that are read matter within the space.
    """
    values, freed, n = scratch.values, scratch.nodes, len(tables.first_rule) - 1
    for row in range(len(states)):
        for node in range(n):
            values[node] = OFF + _bit(states[row], node)
        count = done = 0
        for node in range(n):
            count = _free_if_changing(tables, scratch, node, count)
        while done < count:
            for edge in range(
                tables.first_target[freed[done]], tables.first_target[freed[done] + 1]
            ):
                count = _free_if_changing(tables, scratch, signed(tables.targets[edge]), count)
            done += 1
        for node in range(n if count else 0):
            _mark(free[row], node, values[node] == UNKNOWN)
            for edge in range(tables.first_target[node], tables.first_target[node + 1]):
                _mark(read[row], node, values[tables.targets[edge]] == UNKNOWN)


@kernel_with(_nrt=False)
def synchronise(
    tables: Tables,
    scratch: Scratch,
    rounds: int,
    states: Rows,
    free: Rows,
    proved: Mask,
    taken: Indices,
) -> None:
    """For each trap space, try to find a state that all of it can reach.

    A space is given by its `free` nodes and by its smallest state in `states`. If it is `proved`,
    that state is replaced by the one found. The search ends after so many `rounds` in which no
    split succeeded, and `taken` counts all its rounds. Its random numbers begin alike for each
    space, so its outcome does not depend on which thread has it.
    """
    values, n = scratch.values, len(tables.first_rule) - 1
    for row in range(len(states)):
        size = scratch.stream[0] = 0
        for node in range(n):
            values[node] = UNKNOWN if _bit(free[row], node) else OFF + _bit(states[row], node)
            scratch.free[size] = node
            size += _bit(free[row], node)
        unknown, idle = size, 0
        while unknown and idle < rounds:
            before, taken[row] = unknown, taken[row] + 1
            for node in scratch.free[:size]:
                unknown -= _split(tables, scratch, signed(node))
            if unknown == before:
                idle += 1
                unknown -= _wander(tables, scratch, size)
            if unknown == before and idle % _DETOUR == 0:
                unknown = _detour(tables, scratch, size, unknown)
        proved[row] = not unknown
        for node in scratch.free[: 0 if unknown else size]:
            _mark(states[row], signed(node), values[node] == ON)


@inlined
def _free_if_changing(tables: Tables, scratch: Scratch, node: int, count: int) -> int:
    """Free a node that a rule may change. Returns the `count` of freed nodes after that."""
    values = scratch.values
    for rule in range(tables.first_rule[node], tables.first_rule[node + 1]):
        if values[node] != UNKNOWN and _rule(tables, values, rule) != values[node]:
            values[node], scratch.nodes[count] = UNKNOWN, node
            count += 1
    return count


@inlined
def _split(tables: Tables, scratch: Scratch, node: int) -> int:
    """Try to make an unknown node known. Returns how many nodes became known."""
    values = scratch.values
    for assumed in range(OFF, ON + 1 if values[node] == UNKNOWN else OFF):
        count = _spread(tables, scratch, node, assumed)
        overruled = _can_take(tables, values, node) & ~assumed
        for each in scratch.nodes[:count]:
            values[each] = UNKNOWN
        if overruled:
            return _spread(tables, scratch, node, overruled)
    return 0


@inlined
def _detour(tables: Tables, scratch: Scratch, size: int, unknown: int) -> int:
    """Split on one of the `unknown` nodes, and let all nodes move until it changes.

    Returns how many nodes are then unknown.
    """
    values, saved, free, node = scratch.values, scratch.saved, scratch.free[:size], 0
    rank = int(unknown * uniform(scratch.stream))
    for each in free:
        saved[each] = values[each]
        node = signed(each) if rank >= 0 else node
        rank -= values[each] == UNKNOWN
    assumed, rounds = OFF + (uniform(scratch.stream) < 0.5), 0
    _spread(tables, scratch, node, assumed)
    while rounds < _DETOUR and values[node] == assumed:
        _wander(tables, scratch, size)
        rounds += 1
    changed, unknown = values[node] != assumed, 0
    saved[node] = values[node] if changed else UNKNOWN
    for each in free:
        values[each] = saved[each] | values[each] * changed
        unknown += values[each] == UNKNOWN
    return unknown


@inlined
def _wander(tables: Tables, scratch: Scratch, size: int) -> int:
    """Update as many known nodes at random as the space has. Returns how many became known."""
    values, gained = scratch.values, 0
    for _ in range(size):
        node = signed(scratch.free[int(size * uniform(scratch.stream))])
        if values[node] != UNKNOWN:
            other = _can_take(tables, values, node) & ~signed(values[node])
            if other:
                gained += _spread(tables, scratch, node, other) - 1
    return gained


@inlined
def _spread(tables: Tables, scratch: Scratch, node: int, value: int) -> int:
    """Set a node, and all unknown ones that this decides. Lists them, and returns their number."""
    values, known, count, done = scratch.values, scratch.nodes, 1, 0
    values[node], known[0] = value, node
    while done < count:
        for edge in range(tables.first_target[known[done]], tables.first_target[known[done] + 1]):
            target = signed(tables.targets[edge])
            decided = _can_take(tables, values, target) if values[target] == UNKNOWN else 0
            if decided:
                values[target], known[count] = min(decided, ON), target
                count += 1
        done += 1
    return count


@inlined
def _can_take(tables: Tables, values: Indices, node: int) -> int:
    """The set of the values of a node's decided rules."""
    found = 0
    for rule in range(tables.first_rule[node], tables.first_rule[node + 1]):
        found |= _rule(tables, values, rule) % UNKNOWN
    return found


@inlined
def _rule(tables: Tables, values: Indices, rule: int) -> int:
    """The set of values that a rule may take."""
    n = len(tables.first_rule) - 1
    for gate in range(tables.first_gate[rule], tables.first_gate[rule + 1]):
        values[n + gate] = _cell(tables, values, gate)
    return _cell(tables, values, rule)


@inlined
def _cell(tables: Tables, values: Indices, cell: int) -> int:
    """The set of values in the rows of a cell's table that agree with its arguments.

    The lowest arguments select rows within a word. The others select words, of which there is one
    for each subset of those that are unknown.
    """
    first, last = signed(tables.first_argument[cell]), signed(tables.first_argument[cell + 1])
    rows, word, unknown = ONES, signed(tables.origins[cell]) >> 6, 0
    for j in range(min(last - first, WORD_ARITY)):
        rows &= _AGREEING[j, values[tables.arguments[np.uint64(first + j)]]]
    for j in range(last - first - WORD_ARITY):
        value = values[tables.arguments[np.uint64(first + WORD_ARITY + j)]]
        word += (value == ON) << j
        unknown += (value == UNKNOWN) << j
    found, subset = 0, unknown
    while True:
        table = tables.words[np.uint64(word + subset)]
        found |= OFF * (~table & rows != ZERO) + ON * (table & rows != ZERO)
        if not subset or found == UNKNOWN:
            return found
        subset = (subset - 1) & unknown


@inlined
def _bit(state: Rows, node: int) -> int:
    return state[node >> 3] >> (7 - (node & 7)) & 1


@inlined
def _mark(state: Rows, node: int, on: bool) -> None:
    state[node >> 3] |= on << (7 - (node & 7))
