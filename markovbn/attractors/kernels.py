"""Kernels on the graph of a map, in which each state has one successor.

The walk is bound by memory latency, so all that it knows of a state is in one 8-byte *cell*, a row
(tag, value) of int32 that changes its meaning as the work goes on:

=====================  ===================  ==============
state                  tag                  value
=====================  ===================  ==============
not yet reached        _UNSEEN              successor
on the current path    _ON_PATH             successor
on cycle i             _ON_CYCLE - i        successor
finished               its attractor        steps to it
=====================  ===================  ==============

Which attractors each block can reach. Blocks are numbered in topological order.

The annealing of a variable order.
"""

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.jit import kernel, popcount, subkernel
from markovbn._runtime.types import Floats, Indices, Words
from markovbn.chain.kernels import States, rank
from markovbn.linalg.kernels import Graph, Layout

TAG, VALUE = 0, 1
_UNSEEN, _ON_PATH, _ON_CYCLE = -1, -2, -3
_NO_CYCLE_IS_LOWER = -(2**31)
# Paths scouted at once, and how far; and the number of cells that fit in the caches anyway.
_SCOUTS, _SCOUT_STEPS, _CACHED = 64, 48, 1 << 18

Cells = NDArray[np.int32]
Counts = NDArray[np.int64]


@kernel
def fill_cells(successor: States, cells: Cells) -> None:
    """Start each cell unseen. `successor` may be the second half of the cells' own memory."""
    for state in range(len(successor)):
        cells[state, VALUE] = successor[state]
        cells[state, TAG] = _UNSEEN


@kernel
def walk(cells: Cells, start: int, stop: int, found: Counts) -> None:
    """Follow the states `start` to `stop` to their cycles, and settle all that lies on the way.

    `found` counts the cycles, which are numbered as they turn up, and the states on them.
    """
    front = np.empty(_SCOUTS, np.int32)
    for first in range(start, stop):
        if first % _SCOUTS == 0:
            _scout(cells, first, _UNSEEN, front)
        state, length = first, 0
        while cells[state, TAG] == _UNSEEN:
            cells[state, TAG] = _ON_PATH
            state, length = int(cells[state, VALUE]), length + 1
        if cells[state, TAG] == _ON_PATH:
            while cells[state, TAG] == _ON_PATH:
                cells[state, TAG] = _ON_CYCLE - found[0]
                state, length = int(cells[state, VALUE]), length - 1
                found[1] += 1
            found[0] += 1
        number, base = int(cells[state, TAG]), int(cells[state, VALUE])
        if number < 0:
            number, base = _ON_CYCLE - number, 0
        state = first
        for step in range(length):
            following = int(cells[state, VALUE])
            cells[state, TAG], cells[state, VALUE] = number, base + length - step
            state = following


@kernel
def order_cycles(cells: Cells, order: Cells, cycles: States, offsets: Counts) -> int:
    """Finish every cell, and list the cycles by their smallest states, each in time order.

    `order` is scratch space with one entry a cycle. Returns the greatest depth.
    """
    count = position = deepest = 0
    front = np.empty(_SCOUTS, np.int32)
    for first in range(len(cells)):
        if first % _SCOUTS == 0:
            _scout(cells, first, _NO_CYCLE_IS_LOWER, front)
        if cells[first, TAG] < 0:
            number, state = _ON_CYCLE - int(cells[first, TAG]), first
            while cells[state, TAG] < 0:
                cycles[position] = state
                position += 1
                following = int(cells[state, VALUE])
                cells[state, TAG], cells[state, VALUE] = number, 0
                state = following
            order[number] = count
            count += 1
            offsets[count] = position
    for first in range(len(cells)):
        cells[first, TAG] = order[cells[first, TAG]]
        deepest = max(deepest, int(cells[first, VALUE]))
    return deepest


@kernel
def tally(
    bitmap: Words, before: States, cells: Cells, states: States, counts: States, sizes: Counts
) -> int:
    """Count `states`, which lie in the image, into their basins; return their summed depth.

    Each occurs as often as `counts` says, or once if that is empty.
    """
    total = 0
    for i in range(len(states)):
        member = rank(bitmap, before, states[i])
        count = int(counts[i]) if len(counts) else 1
        sizes[np.uint32(cells[member, TAG])] += count
        total += count * int(cells[member, VALUE])
    return total


@kernel
def tally_all(cells: Cells, sizes: Counts) -> int:
    """Count each cell once into its basin; return the summed depth."""
    total = 0
    for state in range(len(cells)):
        sizes[np.uint32(cells[state, TAG])] += 1
        total += int(cells[state, VALUE])
    return total


@subkernel
def _scout(cells: Cells, first: int, lowest_tag: int, front: Cells) -> None:
    """Pull into the cache the paths from the next states, through cells tagged `lowest_tag` to -1.

    One path waits for memory at each step; many paths in lockstep wait together.
    """
    if len(cells) <= _CACHED:
        return
    stop = min(first + len(front), len(cells))
    count = 0
    for state in range(first, stop):
        front[count] = state
        count += (lowest_tag <= cells[state, TAG]) & (cells[state, TAG] < 0)
    for _ in range(_SCOUT_STEPS):
        for path in range(count):
            front[path] = cells[front[path], VALUE]
        kept = 0
        for path in range(count):
            state = front[kept] = front[path]
            is_open = (lowest_tag <= cells[state, TAG]) & (cells[state, TAG] < 0)
            kept += is_open & (state >= stop)
        count = kept
        if count == 0:
            break


SEVERAL = -1


@kernel
def spread_owners(graph: Graph, layout: Layout, owner: Indices) -> None:
    """Extend `owner` from the closed blocks to all: the one attractor reached, or `SEVERAL`."""
    indptr, indices, _ = graph
    order, starts, block, _, closed = layout
    for k in range(len(closed) - 1, -1, -1):
        if closed[k]:
            continue
        found, seen = SEVERAL, False
        for place in range(starts[k], starts[k + 1]):
            for edge in range(indptr[order[place]], indptr[order[place] + 1]):
                other = block[indices[edge]]
                if other != k:
                    found = SEVERAL if seen and owner[other] != found else owner[other]
                    seen = True
            if seen and found == SEVERAL:
                break
        owner[k] = found


@kernel
def link_shared(
    graph: Graph, layout: Layout, shared: Counts, item: Indices, links: Indices, ends: Indices
) -> None:
    """List, for each of the blocks `shared`, the distinct items of the blocks that it leads to."""
    indptr, indices, _ = graph
    order, starts, block, _, _ = layout
    latest, count = np.full(len(item), -1, np.int32), 0
    for k in shared:
        for place in range(starts[k], starts[k + 1]):
            for edge in range(indptr[order[place]], indptr[order[place] + 1]):
                other = item[block[indices[edge]]]
                if other != item[k] and latest[other] != k:
                    latest[other], links[count] = k, other
                    count += 1
        ends[item[k] + 1] = count


@kernel
def count_ancestors(
    indptr: Indices,
    parents: Indices,
    sizes: Counts,
    first: int,
    stop: int,
    masks: NDArray[np.uint64],
    waiting: Indices,
    queue: Indices,
    totals: Counts,
) -> None:
    """Add to `totals` the `sizes` of all ancestors of the sinks `first` to `stop` of a DAG.

    Sinks go 64 at a time, one bit each, and visit only their own ancestors. `masks` and `waiting`
    are zero before and after.
    """
    one = np.uint64(1)
    for base in range(first, stop, 64):
        width = min(64, stop - base)
        for bit in range(width):
            queue[bit], masks[base + bit] = base + bit, one << np.uint64(bit)
        # The first pass counts each ancestor's children; the second visits it after them all.
        for counting in (True, False):
            head, tail = 0, width
            while head < tail:
                vertex = queue[head]
                head += 1
                for edge in range(indptr[vertex], indptr[vertex + 1]):
                    parent = parents[edge]
                    waiting[parent] += 1 if counting else -1
                    if not counting:
                        masks[parent] |= masks[vertex]
                    if waiting[parent] == (1 if counting else 0):
                        queue[tail] = parent
                        tail += 1
                while not counting and masks[vertex]:
                    below = masks[vertex] - one
                    totals[base + popcount(below & ~masks[vertex])] += sizes[vertex]
                    masks[vertex] &= below


@kernel
def anneal(
    starts: Indices, others: Indices, pulls: Floats, level: Indices, pairs: Indices, slack: Floats
) -> None:
    """Swap the levels of each of `pairs`, unless Σ pull × distance rises by more than its slack."""
    for move in range(len(pairs)):
        first, second = pairs[move, 0], pairs[move, 1]
        rise = 0.0
        for node, partner in ((first, second), (second, first)):
            for entry in range(starts[node], starts[node + 1]):
                if others[entry] != partner:
                    there = level[others[entry]]
                    rise += pulls[entry] * (abs(level[partner] - there) - abs(level[node] - there))
        if rise <= slack[move]:
            level[first], level[second] = level[second], level[first]
