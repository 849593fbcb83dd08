"""Exact basins of a synchronous network of up to 32 nodes, by counting all its states.

A state ends in the same attractor as its successor, and takes one step more to get there, unless
it lies on a cycle. Every successor is in the image of T, which in real models is small. So it is
enough to know, for each state of the image, its attractor, its distance from that attractor, and
its number of predecessors:

1. A scan of all states marks the image (`markovbn.chain.image`).
2. A walk over the image finds the cycles, and labels each of its states.
3. A second scan counts each state into the basin of its successor.

Time is at most linear in 2^n. Memory is 1.5 bits a state and 8 bytes for each state of the image,
and up to 0.5 GB while the scan merges partial states. The successor table is not stored.

Loading numba takes longer than all of this does for most published models. So the first networks
of a process go through the same steps in NumPy alone, with pointer doubling in place of the walk.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from markovbn._runtime.jit import spares_numba
from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Indices, Mask
from markovbn.attractors import kernels
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.kernels import TAG, UNSEEN, VALUE, Cells, Counts
from markovbn.attractors.result import Basins, Workings
from markovbn.chain.image import ONCE_EACH, counted_image
from markovbn.chain.kernels import States
from markovbn.chain.schemes.synchronous import ADVICE, MAX_NODES, SynchronousChain
from markovbn.chain.start import CheckedStart, support, support_size
from markovbn.errors import TooLargeError
from markovbn.network.network import Network, regulators_of, rules_of
from markovbn.network.states import bits_to_index, indices_of, packed, to_rows, to_words
from markovbn.stats.measures import entropy

# Up to about this many states, walking them all is quicker than finding the image first.
_FEW_STATES = 1 << 12
# A process does without kernels for so many networks or so many states in all, whichever comes
# first, and for up to so many partial states in one. These round numbers affect only the speed.
_NUMPY_NETWORKS, _NUMPY_STATES, _NUMPY_MERGED = 64, 1 << 19, 1 << 20
# The walk checks the deadline after this many states, which is every few hundredths of a second.
_WALK_CHUNK = 1 << 20
# Two cache lines of spare entries, which keep two threads from counting on the same line.
_PADDING = 16


class Decomposition(NamedTuple):
    """T's graph on its image, whose states are numbered by rank.

    Attractor i is ``cycles[offsets[i]:offsets[i + 1]]``, in time order from its smallest state.
    `label` is each state's attractor, and `depth` the number of steps to it.
    """

    successor: States
    label: Indices
    depth: Indices
    cycles: States
    offsets: Counts


# The indices of the states on cycles, the offsets of the cycles among them, the sizes of the
# basins, and the summed and the greatest depth of all states' successors.
_Tally = tuple[States, Counts, Counts, int, int]


def enumerate_basins(chain: SynchronousChain, parts: Decomposition | None = None) -> Basins:
    """The basins of `chain` from a uniform start. Pass its decomposition if that is at hand.

    States are counted in integers, so the basin sizes are exact, and the weights and the mean
    transient are rounded only once. All ways to the tally give the same numbers, on any number of
    threads.

    Raises
    ------
    TooLargeError
        If the network has more than 32 nodes, or its image does not fit in memory.
    """
    share = 1 / _NUMPY_NETWORKS + min(chain.size, _NUMPY_STATES) / _NUMPY_STATES
    tally = _tally_in_numpy(chain) if parts is None and spares_numba(share) else None
    if tally is None:
        few = parts is None and chain.size <= threshold(_FEW_STATES, "image", 0)
        tally = _tally_all_states(chain) if few else _tally_through_image(chain, parts)
    states, offsets, sizes, depths, deepest = tally
    attractors, weights = Attractors(chain.nodes, states, offsets), sizes / chain.size
    # Each state that is not on a cycle is one step further out than its successor.
    n_transient = chain.size - len(states)
    longest = deepest + 1 if n_transient else 0
    return Basins(
        nodes=chain.nodes,
        attractors=attractors,
        weights=weights,
        entropy=entropy(weights),
        mean_transient=(depths + n_transient) / chain.size,
        max_transient=longest,
        sizes=sizes,
        weak_sizes=sizes,
        update=chain.update,
        method="enumeration",
        _workings=Workings(CycleLocator(chain.network, attractors, longest)),
    )


def basins_from_start(
    chain: SynchronousChain, start: CheckedStart, parts: Decomposition | None = None
) -> Basins:
    """The basins of `chain`, weighed by `start`. Pass its decomposition if that is at hand.

    Each state that the start can be in is moved one step, into the labelled image. The states come
    in chunks, so the added time is linear in their number, and memory does not grow with it.
    """
    parts = parts or decompose(chain)
    found = enumerate_basins(chain, parts)
    # A state lies on a cycle if its successor does, and it is the one before that on the cycle.
    before = np.zeros(len(parts.label), np.uint32)
    before[parts.successor[parts.cycles]] = found.attractors.codes
    weights, mean = np.zeros(len(found.attractors)), 0.0
    units = np.uint32(1) << np.arange(len(chain.nodes), dtype=np.uint32)[::-1]
    with checkpoints("start", support_size(chain.nodes, start)) as advance:
        for states, masses in support(chain.nodes, start, units):
            later = chain.image.ranks(chain.program.advance(states.copy()), in_place=True)
            depth, label = parts.depth[later], parts.label[later]
            lowest = label.min()
            gained = np.bincount(label - lowest, masses)
            weights[lowest : lowest + len(gained)] += gained
            mean += float(masses @ (depth + ((depth > 0) | (before[later] != states))))
            advance(len(states))
    return replace(found, weights=weights, entropy=entropy(weights), mean_transient=mean)


def decompose(chain: SynchronousChain) -> Decomposition:
    """The successors, cycles, labels and depths on T's image: 20 bytes for each of its states."""
    cells = _image_cells(chain, 20)
    successor = cells[:, VALUE].astype(np.uint32)
    cycles, offsets, _ = _walk(chain, cells)
    return Decomposition(successor, cells[:, TAG].copy(), cells[:, VALUE].copy(), cycles, offsets)


@dataclass(eq=False)
class CycleLocator:
    """Finds the basins of states by running them past the `longest` transient.

    They are then on their cycles, and are looked up there. So a result keeps no label for each
    state, and stays small in a pickle.
    """

    network: Network
    attractors: Attractors
    longest: int

    @cached_property
    def _order(self) -> Indices:
        return np.argsort(self.attractors.codes)

    def __call__(self, bits: Indices) -> Indices:
        states = bits_to_index(bits).astype(np.uint32)
        SynchronousChain(self.network).program.advance(states, max(1, self.longest))
        positions = self._order[np.searchsorted(self.attractors.codes, states, sorter=self._order)]
        return np.searchsorted(self.attractors.offsets, positions, side="right") - 1


def _tally_all_states(chain: SynchronousChain) -> _Tally:
    """For a small network, a walk over the whole successor table."""
    successors, cells = chain.successors, np.empty((chain.size, 2), np.int32)
    cells[:, VALUE] = successors
    cycles, offsets, deepest = _walk(chain, cells)
    sizes = np.zeros(len(offsets) - 1, np.int64)
    depths = kernels.tally.for_steps(chain.size)(cells, successors, ONCE_EACH, sizes)
    return cycles, offsets, sizes, depths, deepest - 1


def _tally_through_image(chain: SynchronousChain, parts: Decomposition | None) -> _Tally:
    """Label the image, unless `parts` does, and scan all states for their successors' labels."""
    if parts is None:
        cells = _image_cells(chain, 8)
        cycles, offsets, deepest = _walk(chain, cells)
    else:
        cells = np.stack([parts.label, parts.depth], axis=1)
        cycles, offsets, deepest = parts.cycles, parts.offsets, int(parts.depth.max())
    if len(cycles) == chain.size:
        return cycles, offsets, np.diff(offsets), 0, 0
    sizes, depths = _count_arrivals(chain, cells, len(offsets) - 1)
    del cells
    return chain.image.members()[cycles], offsets, sizes, depths, deepest


def _count_arrivals(chain: SynchronousChain, cells: Cells, n_attractors: int) -> tuple[Counts, int]:
    """The basin sizes, and the summed depth of all states' successors."""
    tally = kernels.tally.for_steps(5 * chain.size)
    by_thread: dict[int, Counts] = defaultdict(lambda: np.zeros(n_attractors + _PADDING, np.int64))
    depths: list[int] = []

    def visit(ranks: States, counts: Counts, thread: int) -> None:
        depths.append(tally(cells, ranks, counts, by_thread[thread]))

    chain.scan.arrivals(chain.image, visit)
    # The scan leaves out the nodes that no rule reads, so each entry stands for several states.
    repeats = chain.size // chain.scan.size
    return repeats * reduce(np.add, by_thread.values())[:n_attractors], repeats * sum(depths)


def _image_cells(chain: SynchronousChain, bytes_each: int) -> Cells:
    """Cells whose values are T on its image, if so many bytes fit for each of its states."""
    size = chain.image.size
    chain.require(bytes_each * size, f"labelling the {size:,} reachable states")
    if size >= 2**31:
        cause = f"{size:,} states are reachable, more than can be labelled"
        raise TooLargeError(cause, advice=ADVICE)
    cells = np.empty((size, 2), np.int32)
    chain.image_successors(cells.view(np.uint32)[:, VALUE])
    return cells


def _walk(chain: SynchronousChain, cells: Cells) -> tuple[States, Counts, int]:
    """The cycles, their offsets and the greatest depth of the map in the values of `cells`.

    Afterwards each cell holds its state's label and depth. Time is linear in their number.
    """
    size, found = len(cells), np.zeros(2, np.int64)
    cells[:, TAG] = UNSEEN
    walk = kernels.walk.for_steps(6 * size)
    run_chunks(lambda a, b, _: walk(cells, a, b, found), size, _WALK_CHUNK, "attractors", threads=1)
    count, cyclic = found.tolist()
    chain.require(4 * cyclic + 40 * count, f"listing the {count:,} attractors")
    cycles, offsets = np.empty(cyclic, np.uint32), np.zeros(count + 1, np.int64)
    finish = kernels.order_cycles.for_steps(3 * size)
    return cycles, offsets, finish(cells, np.empty(count, np.int32), cycles, offsets)


def _tally_in_numpy(chain: SynchronousChain) -> _Tally | None:
    """The tally without any kernel; None if merging does not give the image.

    Merging also counts each image state's predecessors, so no second scan is needed. The counts
    are below 2^53, so their sums are exact in floating point too.
    """
    net = chain.network
    counted = counted_image(net, _NUMPY_MERGED, False) if len(net.nodes) <= MAX_NODES else None
    if counted is None:
        return None
    image, counts = counted[0], counted[1] * (chain.size // chain.scan.size)
    label, depth, cycles, offsets = _by_doubling(np.searchsorted(image, _step(net, image)))
    sizes = np.bincount(label, counts).astype(np.int64)
    return image[cycles].astype(np.uint32), offsets, sizes, int(counts @ depth), int(depth.max())


def _step(net: Network, states: Indices) -> Indices:
    """The successors of `states`, from NumPy's bitwise operations on 64 states a word."""
    n = len(net.nodes)
    words = to_words(packed(states, n), n)
    algebra = np.zeros_like(words[0]), np.invert, np.bitwise_and, np.bitwise_xor
    pairs = zip(rules_of(net), regulators_of(net), strict=True)
    later = [rule.circuit.fold([words[node] for node in read], *algebra) for rule, read in pairs]
    return indices_of(to_rows(np.array(later), len(states)), n)


def _by_doubling(successor: Indices) -> tuple[Indices, Indices, Indices, Counts]:
    """The labels, depths, cycles and offsets of a map on m states, in time m log m.

    This is pointer doubling: squaring the map k times looks 2^k steps ahead. After m steps every
    state has reached its cycle, and every state on a cycle has passed the smallest one there, which
    identifies the cycle.
    """
    own = np.arange(len(successor))
    least, ahead = own, successor
    for _ in range(len(own).bit_length()):
        least, ahead = np.minimum(least, least[ahead]), ahead[ahead]
    is_first, is_cyclic = least[ahead] == own, np.bincount(ahead, minlength=len(own)) > 0
    label = (np.cumsum(is_first) - 1)[least[ahead]]
    states = np.flatnonzero(is_cyclic)
    lengths = np.bincount(label[states])
    since_first = -_steps_to(successor, is_first)[states] % lengths[label[states]]
    cycles = states[np.lexsort((since_first, label[states]))]
    return label, _steps_to(successor, is_cyclic), cycles, np.append(0, np.cumsum(lengths))


def _steps_to(successor: Indices, goal: Mask) -> Indices:
    """The number of steps from each state to the first state of `goal`, by pointer doubling.

    The map is made to stop at the goal, which every state must reach. Each round then adds to a
    state's steps those of the state that it has come to.
    """
    ahead, steps = np.where(goal, np.arange(len(goal)), successor), (~goal).astype(np.int64)
    while (more := steps[ahead]).any():
        ahead, steps = ahead[ahead], steps + more
    return steps
