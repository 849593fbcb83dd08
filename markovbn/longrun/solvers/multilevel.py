"""The noisy chain as one sparse graph, for chains with more slow modes than groups can hold.

K is a product of one sparse factor for each of the m nodes that flip. With a layer of 2^n vertices
between any two factors, M has about 3 m 2^n edges beside those of T. The sparse solvers of
`markovbn.linalg` then apply: their multilevel aggregation needs no guess of the slow modes. That
takes about 800 m bytes a state, and hundreds of passes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from markovbn._runtime.types import Floats, Indices
from markovbn.chain.base import graph_of
from markovbn.linalg.blocks import BlockSolver, class_masses
from markovbn.linalg.sparse import closed_classes, narrowed
from markovbn.longrun.operators.noisy import NoisyChain
from markovbn.longrun.solvers.aggregation import (
    NEGLIGIBLE,
)

if TYPE_CHECKING:
    pass

_BYTES_PER_VERTEX = 800


def solve_layered(noisy: NoisyChain, source: Floats | None) -> tuple[Floats, float]:
    """A multiple of each closed class's stationary distribution, or the occupancy from `source`.

    It also returns the largest relative error.
    """
    graph, states = _layered_graph(noisy), noisy.states
    masses = np.zeros(graph.shape[0])
    if source is None:
        classes = closed_classes(graph)
        order = np.argsort(classes, kind="stable")[np.count_nonzero(classes < 0) :]
        offsets = np.cumsum(np.bincount(classes[order] + 1))
        masses[order], error = class_masses(graph[order][:, order], offsets, NEGLIGIBLE)
    else:
        masses[states] = source
        masses, error = BlockSolver(graph).solve(masses, left=True)
    return masses[states], error


def _layered_graph(noisy: NoisyChain) -> csr_array:
    """The states, T's junctions, and a layer after each node's flip. Stopped rows are empty."""
    noise, size = noisy.noise, noisy.transition.chain.size
    bits = np.flatnonzero(noise.q[::-1])
    task = "multilevel aggregation"
    noisy.transition.require(_BYTES_PER_VERTEX * (len(bits) + 1) * size, task)
    update = graph_of(noisy.transition.chain).tocoo()
    states, edges = np.arange(size), []
    layers = [states + update.shape[0] + k * size for k in range(len(bits))]
    # The last layer has all its flips. It awaits the update, or else is the states themselves.
    after = noise.convention == "after"
    updating = layers[-1] if after else states
    layers[-1] = updating

    def link(sources: Indices, targets: Indices, odds: Floats | float) -> None:
        edges.append((sources, targets, np.broadcast_to(odds, len(sources))))

    unflipped = 1.0
    for k, (bit, q) in enumerate(zip(bits, noise.q[::-1][bits], strict=True)):
        flipped = layers[k][states ^ 1 << bit]
        link(states, flipped, unflipped * q)
        if k:
            link(layers[k - 1], layers[k], 1 - q)
            link(layers[k - 1], flipped, q)
        unflipped *= 1 - q
    if after:
        link(states, updating, noise.alpha)
    moving = noise.active * (1 if after else noise.alpha)
    rows = np.append(updating, np.arange(size, update.shape[0]))
    link(rows[update.row], update.col, update.data * np.where(update.row < size, moving, 1))
    link(updating, states, moving * noise.idle)

    sources, targets, odds = map(np.concatenate, zip(*edges, strict=True))
    count = update.shape[0] + (len(bits) - (not after)) * size
    going = np.ones(count, bool)
    if noisy.stop is not None:
        going[updating[noisy.stop]] = False
    kept = going[sources] & (odds > 0)
    return narrowed(csr_array((odds[kept], (sources[kept], targets[kept])), (count, count)))
