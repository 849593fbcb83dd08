"""Basin weights from a given start, by following each state that the start can be in.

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

from markovbn._runtime.checkpoints import checkpoints
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats
from markovbn.attractors.enumeration.method import enumerate_basins
from markovbn.attractors.enumeration.walk import Decomposition, decompose
from markovbn.attractors.result import Basins
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.chain.start import product_start, start_distribution
from markovbn.network.start import ProductStart
from markovbn.network.states import index_to_bits
from markovbn.stats.measures import entropy

# Independent factors, or a probability for each state.
Start = ProductStart | Floats

_CHUNK = 1 << 16


def read_start(chain: SynchronousChain, start: Any) -> Start | None:
    """What a user gave as the start, checked; None if it is uniform."""
    product = product_start(chain.nodes, start)
    if product is None:
        return start_distribution(chain, start)
    return product if product.factors else None


def basins_from_start(
    chain: SynchronousChain, start: Start, parts: Decomposition | None = None
) -> Basins:
    """The basins of `chain`, weighed by `start`; pass its decomposition if it is at hand."""
    parts = parts or decompose(chain)
    found = enumerate_basins(chain, parts)
    # For each state on a cycle, the one before it.
    before = np.zeros(len(parts.label), np.uint32)
    before[parts.successor[parts.cycles]] = found.attractors._states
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


def support_size(nodes: Sequence[str], start: Start) -> int:
    """The number of states to which `start` gives a probability."""
    if not isinstance(start, ProductStart):
        return int(np.count_nonzero(start))
    free = len(nodes) - sum(len(factor.nodes) for factor in start.factors)
    return math.prod(len(factor.states) for factor in start.factors) << free


def support(
    nodes: Sequence[str], start: Start, units: NDArray[Any]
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
