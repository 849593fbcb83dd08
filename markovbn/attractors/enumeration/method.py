"""Exact synchronous basins from T's image, without storing the successor table.

One scan marks the image, and a `walk` over it finds the cycles and labels it. A second scan counts
each state into the basin of its successor. Time is at most linear in 2^n. Memory is 1.5 bits a
state and 8 bytes for each state of the image, which in real models is tiny, and up to 0.5 GB in
which the first scan leaves its results to the second.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.jit import spares_numba
from markovbn._runtime.strategies import threshold
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.enumeration import walk_kernels as kernels
from markovbn.attractors.enumeration.plain import Tallied, tally_plainly
from markovbn.attractors.enumeration.walk import Decomposition, require_image, walk_map
from markovbn.attractors.enumeration.walk_kernels import Cells, Counts
from markovbn.attractors.result import Basins
from markovbn.chain.bitparallel.state_set_kernels import States
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.network.network import Network
from markovbn.network.states import bits_to_index
from markovbn.stats.measures import entropy

# Up to this many states, walking them all is quicker than contracting to the image.
_SMALL = 1 << 12
# Spare entries that keep two threads' counters off one cache line.
_PADDING = 16
# A process does without kernels for this many small networks, or this many states in all.
_PLAIN_NETWORKS, _PLAIN_STATES = 64, 1 << 19


def enumerate_basins(chain: SynchronousChain, parts: Decomposition | None = None) -> Basins:
    """The basins of `chain`; pass its decomposition if it is at hand."""
    early = parts is None and spares_numba(
        1 / _PLAIN_NETWORKS + min(chain.size, _PLAIN_STATES) / _PLAIN_STATES
    )
    if early and (tallied := tally_plainly(chain)):
        states, offsets, sizes, steps, longest = tallied
    elif chain.size <= threshold(_SMALL, "image", 0):
        cells, states, offsets, longest = walk_map(chain, chain.successors)
        sizes = np.zeros(len(offsets) - 1, np.int64)
        steps = kernels.tally_all.for_steps(chain.size)(cells, sizes)
    else:
        states, offsets, sizes, steps, longest = _through_image(chain, parts)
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


def _through_image(chain: SynchronousChain, parts: Decomposition | None) -> Tallied:
    if parts is None:
        require_image(chain, 8)
        cells, cycles, offsets, deepest = walk_map(chain)
    else:
        cells = np.stack([parts.label, parts.depth], axis=1)
        cycles, offsets, deepest = parts.cycles, parts.offsets, int(parts.depth.max())
    if len(cycles) == chain.size:
        return cycles, offsets, np.diff(offsets), 0, 0
    sizes, steps = _count(chain, cells, len(offsets) - 1)
    del cells
    # A state is one step further out than its successor, unless it lies on a cycle.
    steps += chain.size - len(cycles)
    return chain.image.members()[cycles], offsets, sizes, steps, deepest + 1


def _count(chain: SynchronousChain, cells: Cells, count: int) -> tuple[Counts, int]:
    """The basin sizes, and the summed depth of all states' successors."""
    image = chain.image
    tally = kernels.tally.for_steps(5 * chain.size)
    by_thread: dict[int, Counts] = {}
    depths: list[int] = []

    def visit(states: States, counts: States, thread: int) -> None:
        if thread not in by_thread:
            by_thread[thread] = np.zeros(count + _PADDING, np.int64)
        depths.append(tally(image.bitmap, image.before, cells, states, counts, by_thread[thread]))

    chain.scan.run(visit, "basins", again=False)
    sizes, *others = by_thread.values()
    for other in others:
        sizes += other
    repeats = chain.size // chain.scan.size
    return sizes[:count] * repeats, sum(depths) * repeats
