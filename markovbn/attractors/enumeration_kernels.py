"""Kernels on the graph of a map, in which each state has one successor."""

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.jit import kernel
from markovbn.chain.evaluation_kernels import Words
from markovbn.chain.state_set_kernels import States, rank

UNSEEN, _ON_PATH = -1, -2

Labels = NDArray[np.int32]
Counts = NDArray[np.int64]


@kernel
def walk(
    successor: States, label: Labels, depth: Labels, start: int, stop: int, found: Counts
) -> None:
    """Label all that the states `start` to `stop` reach, and give each its distance to a cycle.

    `found` counts the cycles, which are numbered as they turn up, and the states on them.
    """
    for first in range(start, stop):
        state, length = np.uint32(first), 0
        while label[state] == UNSEEN:
            label[state], depth[state] = _ON_PATH, length
            state, length = successor[state], length + 1
        if label[state] == _ON_PATH:
            number, tail, base = int(found[0]), int(depth[state]), 0
            found[0] += 1
            found[1] += length - tail
        else:
            number, tail, base = int(label[state]), length, int(depth[state])
        state = np.uint32(first)
        for step in range(length):
            label[state], depth[state] = number, base + max(tail - step, 0)
            state = successor[state]


@kernel
def order_cycles(
    successor: States, label: Labels, depth: Labels, cycles: States, offsets: Counts
) -> None:
    """List the cycles by their smallest states, each in time order, and renumber the labels."""
    order = np.full(len(offsets) - 1, UNSEEN, np.int32)
    count = position = 0
    for first in range(len(successor)):
        if depth[first] == 0 and order[label[first]] == UNSEEN:
            order[label[first]] = count
            state = np.uint32(first)
            while True:
                cycles[position] = state
                position += 1
                state = successor[state]
                if state == first:
                    break
            count += 1
            offsets[count] = position
    for first in range(len(successor)):
        label[first] = order[label[first]]


@kernel
def tally(
    bitmap: Words, before: States, label: Labels, depth: Labels, states: States, sizes: Counts
) -> int:
    """Count `states`, which lie in the image, into their basins; return their summed depth."""
    total = 0
    for i in range(len(states)):
        member = rank(bitmap, before, states[i])
        sizes[np.uint32(label[member])] += 1
        total += int(depth[member])
    return total
