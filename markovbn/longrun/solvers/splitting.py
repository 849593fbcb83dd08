"""Splittings of the noisy chain, each of which gives a *jump chain* for the iteration to work on.

Write M = S + J, where the steps S are cheap to solve for, and call the others jumps. The chain
G = J (I - S)⁻¹ leads from one jump to the next. Weighted by each state's rate of jumping, M's
stationary distribution is that of G. But G lacks the long waits between jumps, so far fewer of its
products are needed.

The best S is all of α T, which leaves only the flips as jumps. For a deterministic T that costs one
sweep. Inside a large strong component of a stochastic T it costs hundreds, so the other splittings
solve for less of T. The iteration then settles the components and the noise together. It fails, and
says so, if a component mixes too slowly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.chain.base import graph_of
from markovbn.chain.noise import flip_some
from markovbn.linalg.sparse import Product, edge_sources, narrowed, without_edges
from markovbn.longrun.kernels import ordered_sweep
from markovbn.longrun.operators.noisy import NoisyChain
from markovbn.longrun.operators.transition import StochasticTransition

# Up to this many basins each is a group of its own, at the cost of one product; up to the second
# number if nothing of T is solved for. Round numbers; results do not depend on them.
_FEW_BASINS, _MOST_SEPARATE_BASINS = 8, 64
# With flips in fewer of the steps than this round number, leaving an attractor is a slow mode.
_RARE = 0.1


class JumpChain(NamedTuple):
    """G, as the maps x ↦ x G and v ↦ G v.

    Attributes
    ----------
    left, right : callable
    rate : float or ndarray of shape (size,)
        Each state's rate of jumping, up to a common factor.
    separate_basins : int
        Up to this many basins, each gets a group of its own.
    """

    left: Product
    right: Product
    rate: Floats | float = 1.0
    separate_basins: int = _FEW_BASINS


Splitting = Callable[[NoisyChain], JumpChain]


def quickest_splitting(noisy: NoisyChain) -> Splitting:
    """The splitting that is likely to solve `noisy` soonest."""
    transition = noisy.transition
    if noisy.stop is not None or not isinstance(transition, StochasticTransition):
        return between_flips
    if graph_of(transition.chain).shape[0] == noisy.size:
        return gauss_seidel
    # With junctions, a state has so many successors that no order puts them all ahead of it.
    separate = transition.n_attractors <= _MOST_SEPARATE_BASINS
    return every_step if separate or noisy.rate >= _RARE else between_flips


def between_flips(noisy: NoisyChain) -> JumpChain:
    """The flips are the jumps: G = N (I - α T)⁻¹. Only this splitting suits a chain that stops."""
    return JumpChain(
        # Scaled so that nothing on the way is smaller than the result, and underflows before it.
        lambda mass: noisy.resolve_left(noisy.flips_left(mass / noisy.rate)) * noisy.rate,
        lambda values: noisy.flips_right(noisy.resolve_right(values)),
    )


def every_step(noisy: NoisyChain) -> JumpChain:
    """Every step of a stochastic chain is a jump: G = M."""

    def right(values: Floats) -> Floats:
        updated = noisy.noise.with_idle(noisy.transition.spread(values), values)
        return noisy.alpha * updated + noisy.flips_right(values)

    return JumpChain(noisy.step, right, separate_basins=_MOST_SEPARATE_BASINS)


def gauss_seidel(noisy: NoisyChain) -> JumpChain:
    """The states are put in an order that most transitions follow, and the others are jumps.

    I - S is then triangular. In a left product each state sums what comes to it: by a flip, from a
    state ahead by a jump, and from a state behind whose mass the sweep has just found. All three
    come along the same edges, so the product is a single pass over them.

    Attractors that share a group would each be a slow mode, so those are solved exactly.
    """
    from markovbn.linalg.blocks import BlockSolver

    transition, noise = noisy.transition, noisy.noise
    graph = graph_of(transition.chain)
    transition.require(60 * graph.nnz, "ordering the transitions")
    order, starts, block, _, closed = BlockSolver(graph).blocks
    # Between here and the results, states are numbered in that order, which suits the cache.
    order, place = order.astype(np.intp), np.argsort(order)
    graph = graph[order]
    graph.indices, graph.has_sorted_indices = place[graph.indices].astype(np.int32), False
    shared = transition.n_attractors > _FEW_BASINS and noisy.rate < _RARE
    exact = (shared & closed & (np.diff(starts) > 1))[block[order]]
    inner = BlockSolver(narrowed(graph[exact][:, exact])) if exact.any() else None
    # The probability that a step is an update, and the same for the states that the sweep solves.
    alpha = noisy.alpha * noise.active
    moving = np.where(exact, 0.0, alpha)
    incoming, ahead = narrowed(graph.T.tocsr()), graph.indices - edge_sources(graph)
    backward = without_edges(graph.copy(), ahead >= 0)
    forward = without_edges(graph, (ahead <= 0) | exact[edge_sources(graph)])
    rate = noisy.rate + moving * backward.sum(axis=1)
    pivots = np.where(exact, 1.0, rate + moving * forward.sum(axis=1))
    own_rate = rate[place]

    def settle(vector: Floats, left: bool) -> None:
        if inner is not None:
            solved = inner.solve(vector[exact] / alpha, left, noisy.rate / alpha)
            vector[exact] = transition.noted(*solved)

    def left(mass: Floats) -> Floats:
        mass = mass / own_rate
        x, updating = flip_some(mass, noise)[order], np.zeros(len(mass))
        if noise.convention == "after":
            x, updating = noise.active * noise.idle * x, noise.active * x
        work = x, updating, updating + moving * mass[order]
        ordered_sweep(
            (incoming.indptr, incoming.indices, incoming.data), True, pivots, moving, work
        )
        settle(x, left=True)
        return x[place] * own_rate

    def right(values: Floats) -> Floats:
        v = values[order] * rate
        settle(v, left=False)
        work = v, np.where(exact, alpha * v, 0.0), np.zeros(len(v))
        ordered_sweep((forward.indptr, forward.indices, forward.data), False, pivots, moving, work)
        return (noisy.flips_right(v[place]) + (moving * (backward @ v))[place]) / own_rate

    return JumpChain(left, right, own_rate)
