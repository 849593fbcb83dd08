"""Exact synchronous basins from T's image, without storing the successor table.

One scan marks the image, and a `walk` over it finds the cycles and labels it. A second scan counts
each state into the basin of its successor. Time is at most linear in 2^n. Memory is 1.5 bits a
state and 8 bytes for each state of the image, which in real models is tiny, and up to 0.5 GB in
which the first scan leaves its results to the second.

Basin weights from a given start, by following each state that the start can be in.

The states come in chunks, so time is linear in their number, and memory does not grow with it.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.jit import spares_numba
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats
from markovbn.attractors import kernels
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.cycles import (
    Decomposition,
    Tallied,
    decompose,
    require_image,
    tally_plainly,
    walk_map,
)
from markovbn.attractors.kernels import Cells, Counts
from markovbn.attractors.result import Basins, Workings
from markovbn.chain.kernels import States
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.chain.start import Start, product_start, start_distribution
from markovbn.network.network import Network
from markovbn.network.start import ProductStart
from markovbn.network.states import bits_to_index, index_to_bits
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
        _workings=Workings(CycleLocator(chain.network, attractors, longest)),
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
        cyclic = self._attractors.codes
        if self._order is None:
            self._order = np.argsort(cyclic)
        positions = self._order[np.searchsorted(cyclic, states, sorter=self._order)]
        return np.searchsorted(self._attractors.offsets, positions, side="right") - 1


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


# Independent factors, or a probability for each state.
CheckedStart = ProductStart | Floats

_CHUNK = 1 << 16


def read_start(chain: SynchronousChain, start: Start) -> CheckedStart | None:
    """What a user gave as the start, checked; None if it is uniform."""
    product = product_start(chain.nodes, start)
    if product is None:
        return start_distribution(chain, start)
    return product if product.factors else None


def basins_from_start(
    chain: SynchronousChain, start: CheckedStart, parts: Decomposition | None = None
) -> Basins:
    """The basins of `chain`, weighed by `start`; pass its decomposition if it is at hand."""
    parts = parts or decompose(chain)
    found = enumerate_basins(chain, parts)
    # For each state on a cycle, the one before it.
    before = np.zeros(len(parts.label), np.uint32)
    before[parts.successor[parts.cycles]] = found.attractors.codes
    weights, steps = np.zeros(len(found.attractors)), 0.0
    units = np.uint32(1) << np.arange(len(chain.nodes), dtype=np.uint32)[::-1]
    with checkpoints("start", support_size(chain.nodes, start)) as advance:
        for states, masses in support(chain.nodes, start, units):
            later = states.copy()
            chain.advance(later)
            chain.image.replace_by_ranks(later)
            depth, label = parts.depth[later], parts.label[later]
            lowest = label.min()
            gained = np.bincount(label - lowest, masses)
            weights[lowest : lowest + len(gained)] += gained
            steps += float(masses @ (depth + ((depth > 0) | (before[later] != states))))
            advance(len(states))
    return dataclasses.replace(
        found, weights=weights, entropy=entropy(weights), mean_transient=steps
    )


def support_size(nodes: Sequence[str], start: CheckedStart) -> int:
    """The number of states to which `start` gives a probability."""
    if not isinstance(start, ProductStart):
        return int(np.count_nonzero(start))
    free = len(nodes) - sum(len(factor.nodes) for factor in start.factors)
    return math.prod(len(factor.states) for factor in start.factors) << free


def support(
    nodes: Sequence[str], start: CheckedStart, units: NDArray[Any]
) -> Iterator[tuple[NDArray[Any], Floats]]:
    """Those states in chunks, with their probabilities.

    A state is the sum of ``units[i]`` over the nodes i that are on: an index, or a row of bytes.
    """
    chunk = threshold(_CHUNK, "small blocks", 8)
    if not isinstance(start, ProductStart):
        for first in range(0, len(start), chunk):
            if len(indices := first + np.flatnonzero(start[first : first + chunk])):
                yield index_to_bits(indices, len(nodes)) @ units, start[indices]
        return
    position = {name: i for i, name in enumerate(nodes)}
    tables = [
        (np.array(states, np.uint8) @ units[[position.pop(name) for name in names]], np.array(odds))
        for names, states, odds in start.factors
    ]
    tables += [(np.stack([0 * units[i], units[i]]), np.full(2, 0.5)) for i in position.values()]
    states, masses = tables.pop()
    while tables and len(masses) * len(tables[-1][1]) <= chunk:
        values, odds = tables.pop()
        states = (values[:, None] | states).reshape(-1, *states.shape[1:])
        masses = np.outer(odds, masses).ravel()
    for rest in itertools.product(*(zip(*table, strict=True) for table in tables)):
        yield states | sum(value for value, _ in rest), masses * math.prod(p for _, p in rest)
