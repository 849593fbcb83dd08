"""Exact synchronous basins by visiting every state, without storing the successor table.

One scan marks T's image, and a walk over the image finds the cycles and labels it. A second scan
counts each state into the basin of its successor. Time is linear in 2^n. Memory is 1.5 bits a
state and 12 to 16 bytes for each state of the image, which in real models is tiny.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.progress import progress_bar
from markovbn.attractors import enumeration_kernels as kernels
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.enumeration_kernels import Counts, Labels
from markovbn.attractors.measures import entropy
from markovbn.attractors.result import Basins
from markovbn.chain.state_set_kernels import States
from markovbn.chain.synchronous import ADVICE, SynchronousChain
from markovbn.errors import TooLargeError
from markovbn.network.network import Network
from markovbn.network.states import bits_to_index

_WALK_CHUNK = 1 << 20
# Spare entries that keep two threads' counters off one cache line.
_PADDING = 16


class Decomposition(NamedTuple):
    """A map's graph. For a chain, the states are the ranks in its image.

    Attractor i is ``cycles[offsets[i]:offsets[i + 1]]``, in time order from its smallest state.
    `label` is each state's attractor, and `depth` the number of steps to it.
    """

    successor: States
    label: Labels
    depth: Labels
    cycles: States
    offsets: Counts


def decompose(chain: SynchronousChain) -> Decomposition:
    """The cycles, labels and depths on T's image."""
    size = chain.image.size
    chain.require(12 * size, f"labelling the {size:,} reachable states")
    if size >= 2**31:
        raise TooLargeError(f"{size:,} states are reachable, more than can be labelled. {ADVICE}")
    successor = chain.image_successors()
    label, depth = np.full(size, kernels.UNSEEN, np.int32), np.empty(size, np.int32)
    found = np.zeros(2, np.int64)
    walk = kernels.walk.for_steps(4 * size)
    if size <= _WALK_CHUNK:
        walk(successor, label, depth, 0, size, found)
    else:
        with progress_bar("attractors", size) as advance:
            for start in range(0, size, _WALK_CHUNK):
                stop = min(start + _WALK_CHUNK, size)
                walk(successor, label, depth, start, stop, found)
                advance(stop - start)
    count, cyclic = found.tolist()
    chain.require(4 * cyclic + 40 * count, f"listing the {count:,} attractors")
    cycles, offsets = np.empty(cyclic, np.uint32), np.zeros(count + 1, np.int64)
    kernels.order_cycles.for_steps(2 * size)(successor, label, depth, cycles, offsets)
    return Decomposition(successor, label, depth, cycles, offsets)


def enumerate_basins(chain: SynchronousChain, parts: Decomposition | None = None) -> Basins:
    """The basins of `chain`; pass its decomposition if it is at hand."""
    label, depth, cycles, offsets = (parts or decompose(chain))[1:]
    if len(cycles) == chain.size:
        sizes, steps, longest, states = np.diff(offsets), 0, 0, cycles
    else:
        sizes, steps = _count(chain, label, depth, len(offsets) - 1)
        # A state is one step further out than its successor, unless it lies on a cycle.
        steps += chain.size - len(cycles)
        longest = int(depth.max()) + 1
        del label, depth
        states = chain.image.members()[cycles]
    attractors = Attractors(chain.nodes, states, offsets)
    weights = sizes / chain.size
    return Basins(
        nodes=chain.nodes,
        attractors=attractors,
        weights=weights,
        entropy=entropy(weights),
        mean_transient=steps / chain.size,
        max_transient=longest,
        sizes=sizes,
        weak_sizes=sizes,
        update=chain.update,
        method="enumeration",
        _locate=CycleLocator(chain.network, attractors, longest),
    )


class CycleLocator:
    """Finds a state's basin by running it past the longest transient, so no labels are kept."""

    def __init__(self, network: Network, attractors: Attractors, longest: int) -> None:
        self._network = network
        self._attractors = attractors
        self._longest = longest
        self._order: NDArray[np.intp] | None = None

    def __call__(self, bits: NDArray[np.uint8]) -> NDArray[np.int64]:
        states = bits_to_index(bits).astype(np.uint32)
        SynchronousChain(self._network).advance(states, max(1, self._longest))
        cyclic = self._attractors._states
        if self._order is None:
            self._order = np.argsort(cyclic)
        positions = self._order[np.searchsorted(cyclic, states, sorter=self._order)]
        return np.searchsorted(self._attractors._offsets, positions, side="right") - 1


def _count(chain: SynchronousChain, label: Labels, depth: Labels, count: int) -> tuple[Counts, int]:
    """The basin sizes, and the summed depth of all states' successors."""
    image = chain.image
    tally = kernels.tally.for_steps(5 * chain.size)
    by_thread: dict[int, Counts] = {}
    depths: list[int] = []

    def visit(successors: States, thread: int) -> None:
        if thread not in by_thread:
            by_thread[thread] = np.zeros(count + _PADDING, np.int64)
        depths.append(
            tally(image.bitmap, image.before, label, depth, successors, by_thread[thread])
        )

    chain.scan(visit, "basins")
    sizes, *others = by_thread.values()
    for other in others:
        sizes += other
    return sizes[:count] * chain.repeats, sum(depths) * chain.repeats
