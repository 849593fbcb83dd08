"""Iterative aggregation and disaggregation on a jump chain, until no slow mode is left.

**The jump chain.** A *splitting* writes M = S + J, where the steps S are cheap to solve for, and
calls the others jumps. The chain G = J (I - S)⁻¹ leads from one jump to the next. Weighted by each
state's rate of jumping, M's stationary distribution is that of G. But G lacks the long waits
between jumps, so far fewer of its products are needed.

The best S is all of α T, which leaves only the flips as jumps. For a deterministic T that costs one
sweep. Inside a large strong component of a stochastic T it costs hundreds, so the other splittings
solve for less of T. The iteration then settles the components and the noise together. It fails, and
says so, if a component mixes too slowly.

**The groups.** The states are grouped by a guess: basins that single flips connect belong together.
Newton's method then solves G with those groups, and its error estimate tests the guess. If a slow
mode is left inside a group, the groups are split and the solve is repeated.

It takes 30 to 100 products as a rule, and one more for each group. Its memory is a vector for each
group, and from 33 to 141 others.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from markovbn._runtime.limits import available_memory
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.chain.base import graph_of
from markovbn.chain.noise import Noise, flip_some
from markovbn.linalg.sparse import (
    Product,
    closed_classes,
    edge_sources,
    graph_of_edges,
    likeliest_ends,
    narrowed,
    spread_by,
    without_edges,
)
from markovbn.longrun.kernels import ordered_sweep
from markovbn.longrun.operators.noisy import LEAST_BYTES, NoisyChain
from markovbn.longrun.operators.transition import StochasticTransition, TransitionOperator
from markovbn.longrun.solvers.newton import Aggregation, Newton

# Up to this many basins each is a group of its own, at the cost of one product; up to the second
# number if nothing of T is solved for. Round numbers; results do not depend on them.
_FEW_BASINS, _MOST_SEPARATE_BASINS = 8, 64
# With flips in fewer of the steps than this round number, leaving an attractor is a slow mode.
_RARE = 0.1

# The other constants are round numbers. They change the time and the memory, and whether the
# iteration succeeds, but not the test of its result.
# The vectors beside GMRES's basis; that basis when memory is short, as a rule, and at most; and
# the bytes within which it has the most.
_WORK_VECTORS, _LEAST_BASIS, _USUAL_BASIS, _MOST_BASIS, _BASIS_BYTES = 21, 12, 30, 120, 1 << 30
# For this many states the largest basis has 16 MB, so the free memory is not looked up.
_ALWAYS_FITS = 1 << 14
# How often groups are split, and into how many parts by a slow mode.
_REFINEMENTS, _BINS = 4, 8
# An arrow is strong if a jump takes it with this probability, divided by the number of nodes.
_STRONG = 0.05
# The attractors' states whose flips are followed: a quarter of the image, within these bounds.
_STATES_SEEN = 1 << 14, 1 << 18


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

    # A left product works in these, which spares it the page faults of fresh vectors.
    x, updating, sent = np.zeros((3, noisy.size))
    rows = incoming.indptr, incoming.indices, incoming.data

    def left(mass: Floats) -> Floats:
        mass = mass / own_rate
        spread_by(order, flip_some(mass, noise), x)
        np.multiply(spread_by(order, mass, sent), moving, out=sent)
        if noise.convention == "after":
            np.add(sent, np.multiply(x, noise.active, out=updating), out=sent)
            np.multiply(x, noise.active * noise.idle, out=x)
        ordered_sweep(rows, True, pivots, moving, (x, updating, sent))
        settle(x, left=True)
        return np.multiply(spread_by(place, x, mass), own_rate, out=mass)

    def right(values: Floats) -> Floats:
        v = values[order] * rate
        settle(v, left=False)
        work = v, np.where(exact, alpha * v, 0.0), np.zeros(len(v))
        ordered_sweep((forward.indptr, forward.indices, forward.data), False, pivots, moving, work)
        return (noisy.flips_right(v[place]) + (moving * (backward @ v))[place]) / own_rate

    return JumpChain(left, right, own_rate)


class Effort(NamedTuple):
    """The most products of Newton's method, and the most groups of a class after refining."""

    products: int
    groups: int


# The first costs about as much as the methods that can take over from it.
BRIEF, THOROUGH = Effort(700, 64), Effort(10_000, 2048)


class _EffortSpentError(Exception):
    """The iteration has used up its products."""


def iterate(
    noisy: NoisyChain,
    jumps: JumpChain,
    classes: Indices,
    source: Floats | None,
    tol: float,
    effort: Effort,
) -> tuple[Floats, float]:
    """Solve x = x G within each closed class, or x = `source` + x M for a stopped chain.

    G is `jumps`, a jump chain of `noisy`. It returns the best x and the largest relative error of
    its entries, which is above `tol` on failure.

    The iteration starts with all mass on the attractors, or with the mass that `source` leaves
    before its first flip. Half of `tol` goes to Newton's method. The rest is for the solves with T
    inside the products, whose error acts like a residual and so is multiplied by the gain.
    """
    transition = noisy.transition
    of_basin, recurrent = group_basins(transition, noisy.noise, jumps.separate_basins)
    if source is None:
        # Rare states are soon filled from below, but would take long to drain from above.
        lengths = np.diff(transition.offsets)
        first = noisy.on_attractors(np.repeat(recurrent / lengths, lengths)) * (classes >= 0)
    else:
        first = noisy.resolve_left(source)
    best = first, np.inf
    with np.errstate(over="ignore", invalid="ignore"), suppress(_EffortSpentError):
        part = _ReachedPart(noisy, jumps, first, effort.products)
        mass, classes = part.start, classes[part.live]
        labels = transition.label(noisy.states)[part.live]
        inflow = None if source is None else first[part.live]
        groups = of_basin[labels]
        for _ in range(_REFINEMENTS + 1):
            aggregation = part.aggregation(*_number_within(classes, groups), inflow)
            basis = _workspace(len(mass), transition.nbytes + aggregation.nbytes)
            newton = Newton(part.jump, aggregation, mass, basis)
            outer, transition.error = transition.error, 0.0
            try:
                error = newton.solve(tol / 2)
            finally:
                inner, transition.error = transition.error, outer
            # The bound on the solves inside a product is a residual that cannot be seen.
            error += inner and inner * newton.likely_gain
            mass, groups, slow_mode = newton.result(), aggregation.group, newton.slow_mode
            del aggregation, basis, newton
            if error < best[1]:
                best = part.widen(mass), error
            if error <= tol:
                break
            finer = _refined(groups, labels, classes, slow_mode, effort.groups)
            if finer is None:
                break
            groups = finer
    return best


def group_basins(
    transition: TransitionOperator, noise: Noise, separate: int
) -> tuple[Indices, Mask]:
    """Each basin's group, and whether it is recurrent in that group.

    Up to `separate` basins are a group each. Otherwise single flips of the attractors' states draw
    arrows between the basins, and each closed class of the strong arrows starts a group. Any other
    basin joins the one at the end of its most probable path. So the jump chain moves quickly within
    a group. It takes each flip of up to 2^18 states, or of one state for each attractor.
    """
    count = transition.n_attractors
    if count <= separate:
        return np.arange(count), np.ones(count, bool)
    owner = np.repeat(np.arange(count, dtype=np.int32), np.diff(transition.offsets))
    each = max(1, int(np.clip(len(transition.states) // 4, *_STATES_SEEN)) // count)
    seen = np.arange(len(owner)) - transition.offsets[owner] < each
    owner, states = owner[seen], transition.states[transition.recurrent[seen]]
    bits = np.flatnonzero(noise.q[::-1])
    transition.require(40 * len(bits) * len(states), f"grouping the {count:,} basins")
    targets = np.concatenate([transition.label(states ^ int(1 << bit)) for bit in bits])
    odds = np.outer(noise.q[::-1][bits] / noise.q.sum(), 1 / np.bincount(owner)[owner]).ravel()
    arrows = graph_of_edges(np.tile(owner, len(bits)), targets, count, odds)
    arrows = without_edges(arrows, arrows.data < _STRONG / len(bits))
    group = closed_classes(arrows)
    return group[likeliest_ends(arrows, np.flatnonzero(group >= 0))], group >= 0


class _ReachedPart:
    """The jump chain on the `live` states, which `first` can reach. `start` has mass on each.

    Relative changes make sense only for states with mass.
    """

    def __init__(self, noisy: NoisyChain, jumps: JumpChain, first: Floats, products: int) -> None:
        self._noisy, self._jumps, self._products = noisy, jumps, products
        reached = 0
        while reached < np.count_nonzero(first) < len(first):
            reached = int(np.count_nonzero(first))
            first = np.maximum(first, jumps.left(first))
        self.live: slice | Indices = slice(None) if first.all() else np.flatnonzero(first)
        self.start = first[self.live]

    def widen(self, vector: Floats) -> Floats:
        """A vector on the live states, as one on the whole space."""
        if isinstance(self.live, slice):
            return vector
        wide = np.zeros(self._noisy.size)
        wide[self.live] = vector
        return wide

    def jump(self, mass: Floats) -> Floats:
        """``mass @ G``, while the effort lasts."""
        self._products -= 1
        if self._products < 0:
            raise _EffortSpentError
        return self._jumps.left(self.widen(mass))[self.live]

    def aggregation(self, group: Indices, offsets: Indices, inflow: Floats | None) -> Aggregation:
        """The groups' chain, from each state's probability of a jump into each group.

        That is a right product with the group's indicator. Classes never meet, so one product
        serves a group of each class. The probabilities do not depend on the masses, so they are
        found once.
        """
        noisy, counts = self._noisy, np.diff(offsets)
        width = int(counts.max())
        task = f"balancing {width:,} group{'s' * (width > 1)} of basins"
        n_bytes = 8 * width * (len(group) + 6 * int(offsets[-1])) + LEAST_BYTES * len(group)
        noisy.transition.require(n_bytes + noisy.transition.nbytes, task, 100 * width * len(group))
        table = np.ones((len(group), width + 1 + (inflow is not None)))
        if width > 1:
            column = (np.arange(offsets[-1]) - np.repeat(offsets[:-1], counts))[group]
            for target in range(width):
                inside = self.widen(1.0 * (column == target))
                table[:, target] = self._jumps.right(inside)[self.live]
        if inflow is not None:
            # What each row of G lacks to 1: the chain stops in the jump, or before the next one.
            exits = noisy.flips_lost() + self._jumps.right(noisy.updates_lost())
            table[:, width] = exits[self.live] / noisy.rate
        return Aggregation(group, offsets, table, inflow)


def _number_within(classes: Indices, groups: Indices) -> tuple[Indices, Indices]:
    """Groups renumbered from 0 so that each class has a run of them, and the runs' offsets."""
    used = np.flatnonzero(np.bincount(groups))
    class_of = np.zeros(used[-1] + 1, np.int64)
    class_of[groups] = classes
    number = np.zeros(used[-1] + 1, np.int32)
    number[used[np.argsort(class_of[used], kind="stable")]] = np.arange(len(used))
    return number[groups], np.concatenate([[0], np.cumsum(np.bincount(class_of[used]))])


def _workspace(size: int, held: float) -> Floats:
    """GMRES's basis. A memory limit does not shrink as it is used, so `held` is set aside."""
    rows = min(max(_BASIS_BYTES // (8 * size), _USUAL_BASIS), _MOST_BASIS)
    if size > _ALWAYS_FITS:
        spare = int(available_memory() - held) // (8 * size) - _WORK_VECTORS
        rows = min(rows, max(spare, _LEAST_BASIS))
    return np.empty((rows, size))


def _refined(
    group: Indices, labels: Indices, classes: Indices, slow_mode: Floats, most: int
) -> Indices | None:
    """Finer groups, at `most` so many in a class: split by basin, or else by the slow mode.

    States that the chain moves between quickly have about the same value in a slow mode, so its
    levels separate the sets that exchange mass slowly. None if neither split adds a group.
    """
    levels = (slow_mode - slow_mode.min()) / (np.ptp(slow_mode) or 1.0) * (_BINS - 0.5)
    for mark in (labels, levels.astype(np.int64)):
        finer = np.unique(group.astype(np.int64) << 32 | mark, return_inverse=True)[1]
        widest = np.diff(_number_within(classes, finer)[1]).max()
        if finer.max() > group.max() and widest <= most:
            return finer
    return None
