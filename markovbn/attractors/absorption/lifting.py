"""From the attractors of a reduced random network to those of the whole network.

The nodes that were dropped feed no loop. Where the others rest, they settle within n steps. Where
the others oscillate, the resting values are spread, and the attractor is the closed class of the
nodes that remain free: k 2^k time for k of them, or a search from one of its states.
"""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from markovbn._runtime.limits import current_deadline
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.absorption.pieces import KNOWN, MOVING, ON, Marks
from markovbn.attractors.absorption.solver import Absorption, Outcomes, reachable_attractors
from markovbn.attractors.attractor import Attractors, TimeShares
from markovbn.chain.base import Scheme
from markovbn.chain.schemes.synchronous import Synchronous
from markovbn.chain.walking.walker import Walker
from markovbn.errors import TooLargeError
from markovbn.network.states import index_to_bits, keys_of
from markovbn.network.subnetwork import Subnetwork

# The most free nodes of one chain, the states of all such chains, and the bytes of the list.
_MAX_FREE, _MAX_SEARCHED, _MAX_BYTES = 22, 1 << 23, 1 << 27
# Up to this many free nodes, their whole chain is quicker than a search.
_FEW_FREE = 14


class _Class(NamedTuple):
    """A closed class of the free nodes. Its distribution is ``shares[rows]``."""

    bits: Marks
    is_cycle: bool
    shares: TimeShares
    rows: slice


class _Joined:
    """The distributions of all listed attractors in a row, solved when first sliced."""

    def __init__(self, parts: list[tuple[TimeShares, slice]]) -> None:
        self._parts = parts
        self._shares: Floats | None = None

    def __getitem__(self, rows: slice) -> Floats:
        if self._shares is None:
            self._shares = np.concatenate([shares[own] for shares, own in self._parts])
        return self._shares[rows]


def lift(scheme: Scheme, net: Subnetwork, marks: Marks) -> tuple[Attractors, Indices]:
    """The attractors that can be listed, by their smallest state, and their rows of `marks`.

    Earlier rows are served first if there is no room or no time for all.
    """
    walker = Walker(Synchronous(net.network()))
    # Whichever rules are drawn on the way, the end is tested for being a fixed point.
    ends = walker.walk(np.packbits(marks & ON, axis=1), len(net), np.random.default_rng(0)).states
    resting = ~walker.movable(ends).any(axis=1) & ~(marks & MOVING).any(axis=1)
    point = _Class(marks[:0], True, np.ones(1), slice(1))
    found = {row: (ends[row : row + 1], point) for row in np.flatnonzero(resting).tolist()}
    lifter, room = _Lifter(scheme, net), _MAX_BYTES
    with suppress(TooLargeError):
        for row in np.flatnonzero(~resting).tolist():
            current_deadline().require()
            if room > 0 and (lifted := lifter.lift(marks[row])) is not None:
                found[row] = lifted
                room -= lifted[0].nbytes
    rows = np.array(list(found), np.int64)
    if not found:
        return Attractors(net.names, ends[:0], np.zeros(1, np.int64)), rows
    rows = rows[np.argsort(keys_of(np.array([states[0] for states, _ in found.values()])))]
    states, classes = zip(*(found[row] for row in rows.tolist()), strict=True)
    offsets = np.cumsum([0, *map(len, states)])
    is_cycle = np.array([own.is_cycle for own in classes])
    shares = None if is_cycle.all() else _Joined([own[2:] for own in classes])
    return Attractors(net.names, np.concatenate(states), offsets, shares, is_cycle), rows


def free_nodes(net: Subnetwork, marks: Marks) -> tuple[Subnetwork, Marks]:
    """The nodes that may oscillate in an attractor, and a state that leads only to it."""
    still = np.flatnonzero(marks & (KNOWN | MOVING) == KNOWN).tolist()
    state = marks & np.uint8(ON)
    free, frozen = net.given({node: int(state[node]) for node in still}).spread()
    state[list(frozen)] = list(frozen.values())
    return free, state


class _Lifter:
    """Lifts attractors one by one, and solves equal sets of free nodes once."""

    def __init__(self, scheme: Scheme, net: Subnetwork) -> None:
        self._scheme, self._net, self._left = scheme, net, _MAX_SEARCHED
        self._classes: dict[Hashable, _Class | None] = {}

    def lift(self, marks: Marks) -> tuple[Rows, _Class] | None:
        """The states of one attractor; None if they are too many."""
        free, state = free_nodes(self._net, marks)
        key = free.key, state[free.positions].tobytes()
        if key not in self._classes:
            self._classes[key] = self._closed_class(free, state[free.positions])
        if (own := self._classes[key]) is None:
            return None
        states = np.tile(state, (len(own.bits), 1))
        states[:, free.positions] = own.bits
        rows = np.packbits(states, axis=1)
        # A step that draws a resting node stays where it is, so the class is no longer a cycle.
        idle = np.delete(self._scheme.update_odds, free.positions).any()
        if own.is_cycle and idle and len(rows) > 1 and not self._scheme.in_step:
            return rows[np.argsort(keys_of(rows))], own._replace(is_cycle=False)
        return rows, own

    def _closed_class(self, free: Subnetwork, state: Marks) -> _Class | None:
        scheme, n = self._scheme.on(free), len(free)
        large = n > threshold(_FEW_FREE, "search", 0)
        if large and (near := reachable_attractors(Walker(scheme), np.packbits(state))):
            states, shares, is_cycle = near[0]
            return _Class(np.unpackbits(states, axis=1, count=n), is_cycle, shares, slice(None))
        if n > _MAX_FREE or 1 << n > self._left:
            return None
        self._left -= 1 << n
        solved = Absorption(scheme.chain())
        outcomes = Outcomes(solved, keep=False)
        number = int(outcomes.locate(state))
        rows = slice(*solved.offsets[number : number + 2])
        bits = index_to_bits(solved.states[rows], n)
        return _Class(bits, bool(solved.is_cycle[number]), outcomes, rows)
