"""The compiled loops that find attractors and basins.

They come in three groups:

- The cycles of a map, in which each state has one successor, for `enumeration`.
- The attractors that each state of a random chain can reach, for `absorption`. These work on
  *blocks*, the strong components, which are numbered so that every edge leads to a later one.
- The annealing of a variable order, for `symbolic`.

The walk over a map spends its time waiting for memory, so all that it knows of a state is in one
8-byte *cell*, a row (tag, value) of int32 that changes its meaning as the work goes on:

=====================  ===================  ==============
state                  tag                  value
=====================  ===================  ==============
not yet reached        UNSEEN               successor
on the current path    _ON_PATH             successor
on cycle i             _ON_CYCLE - i        successor
finished               its attractor        steps to it
=====================  ===================  ==============
"""

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.jit import kernel, popcount, subkernel
from markovbn._runtime.types import Floats, Indices, Words
from markovbn.linalg.kernels import Graph, Layout

TAG, VALUE = 0, 1
UNSEEN, _ON_PATH, _ON_CYCLE = -1, -2, -3
_LOWEST_TAG = -(2**31)
# So many paths are prefetched at once, for so many steps. Both are round numbers that affect only
# the speed. Up to 2^18 cells (2 MB) stay in the processor's caches without it.
_PREFETCHED_PATHS, _PREFETCHED_STEPS, _CACHED_CELLS = 64, 48, 1 << 18
# The owner of a block that can reach more than one attractor.
SEVERAL = -1

Cells = NDArray[np.int32]
Counts = NDArray[np.int64]


@kernel
def walk(cells: Cells, start: int, stop: int, found: Counts) -> None:
    """Follow the states `start` to `stop` to their cycles, and settle all that lies on the way.

    A path is followed until it meets a cell that was seen before. If that lies on the path itself,
    a new cycle has closed. The path is then followed again, to give each of its other states its
    cycle and its distance. So each cell is visited twice, and no stack is needed.

    `found` counts the cycles, which are numbered as they turn up, and the states on them.
    """
    front = np.empty(_PREFETCHED_PATHS, np.int32)
    for first in range(start, stop):
        if first % _PREFETCHED_PATHS == 0:
            _prefetch(cells, first, UNSEEN, front)
        state, length = first, 0
        while cells[state, TAG] == UNSEEN:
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
def order_cycles(cells: Cells, order: Cells, cycles: Indices, offsets: Counts) -> int:
    """Finish every cell, and list the cycles by their smallest states, each in time order.

    Going up through the cells meets each cycle first at its smallest state. `order` is scratch
    space with one entry a cycle, which turns the numbers that `walk` gave into the final ones.
    Returns the greatest depth.
    """
    count = position = deepest = 0
    front = np.empty(_PREFETCHED_PATHS, np.int32)
    for first in range(len(cells)):
        if first % _PREFETCHED_PATHS == 0:
            _prefetch(cells, first, _LOWEST_TAG, front)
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


@subkernel
def _prefetch(cells: Cells, first: int, lowest_tag: int, front: Cells) -> None:
    """Pull into the cache the paths from the next states, through cells tagged `lowest_tag` to -1.

    A single path waits for memory at each step, since each address comes from the cell before.
    Many paths that advance together wait together. No cell is changed. This was measured to make
    the enumeration of a loop of 22 nodes 1.8 times as quick, and that of a chaotic network of 24
    nodes 1.2 times.
    """
    if len(cells) <= _CACHED_CELLS:
        return
    stop = min(first + len(front), len(cells))
    count = 0
    for state in range(first, stop):
        front[count] = state
        count += (lowest_tag <= cells[state, TAG]) & (cells[state, TAG] < 0)
    for _ in range(_PREFETCHED_STEPS):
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


@kernel
def tally(cells: Cells, states: Indices, counts: Counts, sizes: Counts) -> int:
    """Add `states`, whose cells are finished, to the `sizes` of their basins; sum their depths.

    Each state occurs as often as `counts` says, or once if that is empty.
    """
    total = 0
    for i in range(len(states)):
        count = int(counts[i]) if len(counts) else 1
        sizes[np.uint32(cells[states[i], TAG])] += count
        total += count * int(cells[states[i], VALUE])
    return total


@kernel
def spread_owners(graph: Graph, layout: Layout, owner: Indices) -> None:
    """Extend `owner` from the closed blocks to all: the one attractor reached, or `SEVERAL`.

    A block reaches just one attractor if all the blocks that it leads to reach that same one.
    Those come later, so one descending pass settles all, in time linear in the edges.
    """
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
    """List, for each of the blocks `shared`, the distinct items of the blocks that it leads to.

    This contracts the chain to a graph without cycles, in which block k is the vertex ``item[k]``.
    The blocks `shared` must be its first vertices, in order. `links` and `ends` receive the indices
    and the indptr of their rows. Time is linear in the edges that leave their states.
    """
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
    masks: Words,
    waiting: Indices,
    queue: Indices,
    totals: Counts,
) -> None:
    """Add to `totals` the `sizes` of all ancestors of the sinks `first` to `stop` of a DAG.

    This gives the weak basins: the number of states that can reach each attractor. Vertex v has
    the parents ``parents[indptr[v]:indptr[v + 1]]``. Sinks go 64 at a time, one bit each, and each
    vertex passes its bits on to its parents once it has those of all its children. A batch takes
    time linear in the edges among its own ancestors. `masks`, `waiting` and `queue` are scratch
    space with an entry for each vertex; the first two are zero before and after.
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
    """Swap the levels of each of `pairs`, unless Σ pull × distance rises by more than its slack.

    This is the Metropolis rule at one temperature, if `slack` is drawn from the exponential
    distribution with that mean. `starts`, `others` and `pulls` are a symmetric sparse matrix of
    the pull between nodes, and `level` is each node's place in the order. A move changes only the
    distances of its two nodes, so it takes time linear in their number of neighbours.
    """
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
