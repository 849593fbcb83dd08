"""The chain on the states that a start can reach, found by breadth-first search.

Time is that of sorting the transitions among those states, and memory about 40 bytes for each,
whatever the size of the network.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.absorption.method import basins_from
from markovbn.attractors.absorption.solver import Absorption
from markovbn.attractors.enumeration import support
from markovbn.attractors.result import UNLISTED, Basins, Workings, workings_of
from markovbn.chain.base import Scheme
from markovbn.chain.reachable import explore
from markovbn.chain.walking.walker import Walker
from markovbn.errors import InputError
from markovbn.network.start import ProductStart
from markovbn.network.states import keys_of, look_up

MAX_STARTS = 1 << 12
_MAX_STATES = 1 << 21


def reachable_basins(scheme: Scheme, start: ProductStart) -> Basins:
    """The attractors that a start of at most `MAX_STARTS` states reaches, and their weights."""
    nodes = scheme.network.nodes
    chunks = support(nodes, start, np.packbits(np.eye(len(nodes), dtype=np.uint8), axis=1))
    starts, odds = (np.concatenate(column) for column in zip(*chunks, strict=True))
    states, chain = explore(Walker(scheme), starts, _MAX_STATES)
    mass = np.zeros(len(states))
    mass[look_up(starts, keys_of(states))] = odds
    found = basins_from(Absorption(chain), mass)
    locator = _ReachedStates(found, states)
    note = (
        f"Only the {len(states):,} states that the start reaches were searched. Other attractors "
        "are not counted, and the longest transient is that among these states."
    )
    listed = states[found.attractors.codes]
    return dataclasses.replace(
        found,
        nodes=nodes,
        attractors=dataclasses.replace(found.attractors, nodes=nodes, codes=listed),
        sizes=None,
        weak_sizes=None,
        update=scheme.chain().update,
        notes=(note,),
        _workings=Workings(locator.locate, locator.absorb, uncounted=True),
    )


class _ReachedStates:
    """Answers for single states, from the basins of the chain on the reachable `states`."""

    def __init__(self, found: Basins, states: Rows) -> None:
        self._found, self._keys = found, keys_of(states)

    def locate(self, bits: NDArray[Any]) -> Indices:
        rows = look_up(np.packbits(bits, axis=1), self._keys)
        return np.where(rows < 0, UNLISTED, workings_of(self._found).locate(rows.clip(min=0)))

    def absorb(self, bits: NDArray[Any]) -> Floats:
        if (row := look_up(np.packbits(bits)[None], self._keys)[0]) < 0:
            raise InputError("the start does not reach this state; pass it to basins as the start")
        return self._found.absorption_probabilities(row)
