"""The trap spaces around states, and what is known of the attractors within them.

What happens within a trap space depends only on its free nodes, and on the values of the nodes that
those read. Together these are the space's *key*. Many settings of the inputs leave the same key, so
every proof is remembered by key, and serves them all.

A space is *proved* once one of its states is known that all others can reach. It then holds a
single attractor, and that state lies in it. `ternary` finds such a state for nearly all spaces of
published models, in microseconds. Decision diagrams find it for some others, in about a second.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Indices, Mask, Rows
from markovbn.attractors.attractor import spell
from markovbn.attractors.sampling import ternary
from markovbn.attractors.symbolic.process import recurrent_state
from markovbn.chain.walking.walker import Budget, Walker, at_a_time, in_threads
from markovbn.network.network import AnyNetwork, Network
from markovbn.network.states import ints_to_rows, keys_of, row_to_int


class Spaces(NamedTuple):
    """The trap spaces around some states: their free nodes, and their keys."""

    states: Rows
    free: Rows
    keys: Indices

    @property
    def sizes(self) -> Indices:
        """The number of free nodes of each."""
        return np.bitwise_count(self.free).sum(axis=1, dtype=np.int64)

    def select(self, rows: Indices | Mask) -> Spaces:
        """Those of some of the states."""
        return Spaces(self.states[rows], self.free[rows], self.keys[rows])

    def distinct(self) -> tuple[Spaces, Indices]:
        """One space for each key, and for each state the number of its key."""
        _, first, numbers = np.unique(self.keys, return_index=True, return_inverse=True)
        return self.select(first), numbers

    def with_free(self, values: Rows) -> Rows:
        """The states, with other `values` for the free nodes."""
        return self.states & ~self.free | values & self.free

    def patterns(self, n: int) -> list[str]:
        """One character a node for each space: its value, or * if it is free."""
        free, on = (np.unpackbits(rows, axis=1, count=n) for rows in (self.free, self.states))
        return spell(np.where(free, 2, on), b"01*")


class Prover:
    """Finds trap spaces under a walker's scheme, and proves them if that is asynchronous.

    The work is charged to the walker's budget. Finding a space takes about as long as one move for
    each node, and a round of `ternary.synchronise` as one for each free node.
    """

    def __init__(self, walker: Walker) -> None:
        self._walker = walker
        # For each key: the free nodes of its recurrent state; or the rounds that failed to find it.
        self._recurrent: dict[bytes, Rows] = {}
        self._failed: dict[bytes, int] = {}

    def around(self, states: Rows) -> Spaces:
        """A trap space around each state. All states of an attractor get the same."""
        walker, states = self._walker, np.ascontiguousarray(states)
        tables, (free, read) = walker.tables, np.zeros((2, *states.shape), np.uint8)

        def work(part: slice) -> None:
            ternary.enclose(
                tables, ternary.Scratch.new(tables), states[part], free[part], read[part]
            )

        each = walker.n * walker.move_work
        in_threads(work, len(states), at_a_time(each))
        walker.budget.work += each * len(states)
        return Spaces(states, free, keys_of(np.hstack([free, states & read & ~free])))

    def recurrent(self, spaces: Spaces) -> tuple[Mask, Rows]:
        """Which spaces are proved, and for those the state that stands for their attractor.

        An attractor always gets the same state, whichever of the spaces around it was proved.
        """
        distinct, numbers = spaces.distinct()
        values, proved = np.zeros_like(distinct.free), np.zeros(len(distinct.keys), bool)
        for row, key in enumerate(distinct.keys.tolist()):
            if key in self._recurrent:
                values[row], proved[row] = self._recurrent[key], True
        return proved[numbers], spaces.with_free(values[numbers])

    def synchronise(self, spaces: Spaces, rounds: int, until: float) -> None:
        """Try ternary simulation for so many `rounds`, where it has not had as many before."""
        walker, spaces = self._walker, spaces.distinct()[0]
        is_new = [
            key not in self._recurrent and self._failed.get(key, 0) < rounds
            for key in spaces.keys.tolist()
        ]
        spaces = spaces.select(np.array(is_new, bool))
        tables, states = walker.tables, spaces.states & ~spaces.free
        proved, taken = np.zeros(len(states), bool), np.zeros(len(states), np.int64)

        def work(part: slice) -> None:
            Budget(until=until).check()
            arrays = states[part], spaces.free[part], proved[part], taken[part]
            ternary.synchronise(tables, ternary.Scratch.new(tables), rounds, *arrays)

        most = rounds * walker.n * walker.move_work
        in_threads(work, len(states), at_a_time(most))
        walker.budget.work += float(taken @ spaces.sizes) * walker.move_work
        self._failed.update(dict.fromkeys(spaces.keys[~proved].tolist(), rounds))
        self._remember(spaces.select(proved), states[proved])

    def by_diagrams(self, space: Spaces, until: float) -> bool:
        """Whether decision diagrams show that all of one space can reach the state that it is of.

        They need one rule a node. Up and down rates do not count as rules, since they change only
        how likely a move is.
        """
        if not isinstance(self._moves, Network):
            return False
        free, state = row_to_int(space.free[0]), row_to_int(space.states[0])
        if (found := recurrent_state(self._moves, free, state, until)) is not None:
            self._remember(space, ints_to_rows([found], self._walker.n))
        return found is not None

    @cached_property
    def _moves(self) -> AnyNetwork:
        """The rules that say which moves can happen."""
        return self._walker.scheme.structure().network()

    def _remember(self, spaces: Spaces, recurrent: Rows) -> None:
        """Note a `recurrent` state of each space, and of the least space around that state."""
        least = self.around(recurrent)
        own = zip(least.keys.tolist(), recurrent & least.free, strict=True)
        agreed = [self._recurrent.setdefault(key, values) for key, values in own]
        chosen = least.with_free(np.array(agreed, np.uint8).reshape(recurrent.shape))
        self._recurrent.update(zip(spaces.keys.tolist(), chosen & spaces.free, strict=True))
