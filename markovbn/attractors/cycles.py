"""The cycles of T, and each image state's attractor and distance from it.

Each state has one successor, so one walk from every state not yet seen finds all of this. Time is
linear in the size of T's image, and memory is 8 bytes for each of its states.

Enumeration in plain NumPy, which has the answer before numba would have loaded.

The image comes from merging partial states, and its cycles from pointer doubling: squaring a map k
times looks 2^k steps ahead. For m states whose transients and cycles are at most L long, that
takes time m log L and memory m.
"""

from __future__ import annotations

import operator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.types import Indices, Mask
from markovbn.attractors import kernels
from markovbn.attractors.kernels import TAG, VALUE, Cells, Counts
from markovbn.chain.image import counted_image
from markovbn.chain.kernels import States
from markovbn.chain.schemes.synchronous import ADVICE, MAX_NODES, SynchronousChain
from markovbn.errors import TooLargeError
from markovbn.network.network import Network, regulators_of, rules_of
from markovbn.network.states import to_rows, to_words

_WALK_CHUNK = 1 << 20


class Decomposition(NamedTuple):
    """T's graph on its image, whose states are numbered by rank.

    Attractor i is ``cycles[offsets[i]:offsets[i + 1]]``, in time order from its smallest state.
    `label` is each state's attractor, and `depth` the number of steps to it.
    """

    successor: States
    label: NDArray[np.int32]
    depth: NDArray[np.int32]
    cycles: States
    offsets: Counts


def decompose(chain: SynchronousChain) -> Decomposition:
    """The successors, cycles, labels and depths on T's image."""
    require_image(chain, 20)
    successor = chain.image_successors()
    cells, cycles, offsets, _ = walk_map(chain, successor)
    return Decomposition(successor, cells[:, TAG].copy(), cells[:, VALUE].copy(), cycles, offsets)


def require_image(chain: SynchronousChain, bytes_each: int) -> None:
    """Refuse work that needs so many bytes for each state of the image, if they do not fit."""
    size = chain.image.size
    chain.require(bytes_each * size, f"labelling the {size:,} reachable states")
    if size >= 2**31:
        raise TooLargeError(
            f"{size:,} states are reachable, more than can be labelled", advice=ADVICE
        )


def walk_map(
    chain: SynchronousChain, successor: States | None = None
) -> tuple[Cells, States, Counts, int]:
    """The finished cells, the cycles with their offsets, and the greatest depth.

    The map is `successor`, or else T on its image, made inside the cells' own memory.
    """
    size = chain.image.size if successor is None else len(successor)
    cells = np.empty((size, 2), np.int32)
    if successor is None:
        successor = chain.image_successors(cells.view(np.uint32).ravel()[size:])
    kernels.fill_cells.for_steps(size)(successor, cells)
    found = np.zeros(2, np.int64)
    walk = kernels.walk.for_steps(6 * size)
    run_chunks(
        lambda start, stop, _: walk(cells, start, stop, found),
        size,
        _WALK_CHUNK,
        "attractors",
        threads=1,
    )
    count, cyclic = found.tolist()
    chain.require(4 * cyclic + 40 * count, f"listing the {count:,} attractors")
    cycles, offsets = np.empty(cyclic, np.uint32), np.zeros(count + 1, np.int64)
    order = np.empty(count, np.int32)
    deepest = kernels.order_cycles.for_steps(3 * size)(cells, order, cycles, offsets)
    return cells, cycles, offsets, deepest


# With more partial states than this, the kernels are worth their loading.
_MOST = 1 << 20

# The cycles' states and offsets, the basin sizes, and the summed and the longest transient.
Tallied = tuple[Indices, Indices, Indices, int, int]


def tally_plainly(chain: SynchronousChain) -> Tallied | None:
    """The figures of the basins; None if the image is too large for this."""
    counted = counted_image(chain.network, _MOST, False) if len(chain.nodes) <= MAX_NODES else None
    if counted is None:
        return None
    image, counts = counted[0], counted[1] * (chain.size // chain.scan.size)
    # The image of the image is smaller still, and holds every cycle.
    inner, ranks = np.unique(_step(chain.network, image), return_inverse=True)
    places = np.searchsorted(image, inner)
    _, label, depth, cycles, offsets = decompose_map(ranks[places])
    arrived = np.bincount(ranks, counts)
    first_two = 2 * chain.size - len(cycles) - int(counts[places[cycles]].sum())
    return (
        inner[cycles].astype(np.uint32),
        offsets,
        np.bincount(label, arrived).astype(np.int64),
        first_two + int(arrived.astype(np.int64) @ depth),
        int(depth.max()) + (len(image) > len(cycles)) + (chain.size > len(cycles)),
    )


def decompose_map(successor: Indices) -> Decomposition:
    """The cycles, labels and depths of a map on 0, 1, 2, ..."""
    size, ahead, reached = len(successor), successor, len(successor)
    while True:
        cyclic = np.zeros(size, bool)
        cyclic[ahead] = True
        if reached == (reached := int(np.count_nonzero(cyclic))):
            break
        ahead = ahead[ahead]
    entry, depth = _way_to(successor, cyclic)

    # From here on, the states on cycles are numbered among themselves.
    states, number = np.flatnonzero(cyclic), np.cumsum(cyclic) - 1
    around = ahead = number[successor[states]]
    least = own = np.arange(len(states))
    while (least != least[around]).any():
        least, ahead = np.minimum(least, least[ahead]), ahead[ahead]
    label = (np.cumsum(least == own) - 1)[least]
    lengths = np.bincount(label)
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    cycles = np.empty(len(states), np.uint32)
    cycles[offsets[label] + -_way_to(around, least == own)[1] % lengths[label]] = states
    return Decomposition(successor, label[number[entry]], depth, cycles, offsets)


def _way_to(successor: Indices, goal: Mask) -> tuple[Indices, Indices]:
    """The first state of `goal` that each state reaches, and the number of steps to it."""
    ahead, steps = np.where(goal, np.arange(len(goal)), successor), (~goal).astype(np.int64)
    while (more := steps[ahead]).any():
        ahead, steps = ahead[ahead], steps + more
    return ahead, steps


def _step(net: Network, states: Indices) -> Indices:
    """The successors, with one bit of a Python int for each state."""
    n, count = len(net.nodes), len(states)
    words = to_words((states << 32 - n).astype(">u4").view(np.uint8).reshape(count, 4), n)
    values, size = [int.from_bytes(row.tobytes()) for row in words], 8 * words.shape[1]
    algebra = 0, ((1 << 8 * size) - 1).__xor__, operator.and_, operator.xor
    later = b"".join(
        rule.circuit.fold([values[node] for node in read], *algebra).to_bytes(size)
        for rule, read in zip(rules_of(net), regulators_of(net), strict=True)
    )
    words = np.frombuffer(later.ljust(32 * size, b"\0"), np.uint64).reshape(32, -1)
    return to_rows(words, count).view(">u4").ravel() >> 32 - n
