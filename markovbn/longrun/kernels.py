"""The compiled loops of the noisy chain's operators and solvers.

They come in the order: solving with a deterministic T, T's decision diagram, the fluxes between
groups, and the Gauss-Seidel sweep of a stochastic T. Positions are cast to unsigned integers in
the hottest loops, which spares numba's test for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np

from markovbn._runtime.jit import kernel, kernel_with, subkernel
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.linalg.kernels import Graph, Work, two_sum

# One level of a `TransitionDiagram`: its children, parents and first flips.
Level = tuple[Indices, Indices, Indices]
# 2^64 divided by the golden ratio. The high half of a key's product with it is a good hash.
_GOLDEN, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


class FunctionalGraph(NamedTuple):
    """The matrix I - α T for a map T, in which the rows of `stopped` states count as zero.

    In `order`, each transient state precedes its successor. Cycle i is
    ``cycles[offsets[i]:offsets[i + 1]]``, in time order. Both α (`alpha`) and 1 - α (`leak`) are
    given, since either can be too small to be found from the other.
    """

    successor: Indices
    order: Indices
    cycles: Indices
    offsets: Indices
    stopped: Mask
    alpha: float
    leak: float


@subkernel
def _kept(high: float, low: float, stopped: bool, alpha: float, leak: float) -> tuple[float, float]:
    """What one step keeps of high + low, again as two parts."""
    if stopped:
        return 0.0, 0.0
    if leak > 0.5:
        return alpha * high, alpha * low
    high, error = two_sum(high, -leak * high)
    return high, alpha * low + error


@subkernel
def _round_cycle(
    members: Indices, stopped: Mask, alpha: float, leak: float, x: Floats, left: bool
) -> None:
    """Go round twice: to sum the geometric series of what arrives, and to pass it along.

    The sum keeps its rounding errors in a second part, since they would add up over a cycle of a
    million states.
    """
    high = low = 0.0
    lost = -math.expm1(len(members) * (math.log1p(-leak) if leak < 0.5 else math.log(alpha)))
    for writing in (False, True):
        for state in members:
            if not left:
                high, low = _kept(high, low, stopped[state], alpha, leak)
            high, error = two_sum(high, x[state])
            low += error
            if writing:
                x[state] = high + low
            if left:
                high, low = _kept(high, low, stopped[state], alpha, leak)
            if stopped[state]:
                lost = 1.0
        high, low = (high + low) / lost, 0.0


@kernel
def sweep_left(sweep: FunctionalGraph, x: Floats) -> Floats:
    """Overwrite x with x (I - α T)⁻¹: mass runs down the trees, and then round the cycles."""
    successor, order, cycles, offsets, stopped, alpha, leak = sweep
    for state in order:
        x[successor[state]] += _kept(x[state], 0.0, stopped[state], alpha, leak)[0]
    for i in range(len(offsets) - 1):
        _round_cycle(cycles[offsets[i] : offsets[i + 1]], stopped, alpha, leak, x, True)
    return x


@kernel
def sweep_right(sweep: FunctionalGraph, v: Floats) -> Floats:
    """Overwrite v with (I - α T)⁻¹ v: the cycles first, and then up the trees."""
    successor, order, cycles, offsets, stopped, alpha, leak = sweep
    for i in range(len(offsets) - 1):
        _round_cycle(cycles[offsets[i] : offsets[i + 1]][::-1], stopped, alpha, leak, v, False)
    for state in order[::-1]:
        v[state] += _kept(v[successor[state]], 0.0, stopped[state], alpha, leak)[0]
    return v


@kernel
def number_keys(
    keys: Indices, numbers: Indices, start: int, stop: int, known: Indices, count: int
) -> tuple[int, int]:
    """Give each key its position in `known`, whose first `count` entries are in use.

    New keys are appended until `known`, a power of two long, is full. It returns the first key
    not yet done and the new count.
    """
    slots = np.full(4 * len(known), -1, np.int32)
    mask = len(slots) - 1
    for number in range(count):
        slot = np.int64((known[number] * _GOLDEN) >> _HALF) & mask
        while slots[slot] >= 0:
            slot = (slot + 1) & mask
        slots[slot] = number
    for i in range(start, stop):
        key = keys[i]
        slot = np.int64((key * _GOLDEN) >> _HALF) & mask
        while slots[slot] >= 0 and known[slots[slot]] != key:
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            if count == len(known):
                return i, count
            known[count], slots[slot] = key, count
            count += 1
        numbers[i] = slots[slot]
    return stop, count


@kernel_with(fastmath={"contract"})
def descend(level: Level, odds: float, mass: Floats, table: Floats, below: Floats) -> None:
    """Fill `below` with the flipped mass in `table`, and with the `mass` that flips here first."""
    children, parents, first_flip = level
    above, entries = table.reshape(-1), below.reshape(-1)
    width, below_width = np.uint64(table.shape[1]), np.uint64(below.shape[1])
    entries[:] = 0
    for state in range(len(mass)):
        entries[np.uint64(first_flip[state])] += odds * mass[state]
    for vertex in range(np.uint64(len(children))):
        off, on = children[vertex, 0] * below_width, children[vertex, 1] * below_width
        row = vertex * width
        for tail in range(np.uint64(len(parents))):
            u, v = above[row + parents[tail, 0]], above[row + parents[tail, 1]]
            entries[off + tail] += u + odds * v
            entries[on + tail] += v + odds * u


@kernel_with(fastmath={"contract"})
def ascend(level: Level, odds: float, result: Floats, table: Floats, below: Floats) -> None:
    """The transpose of `descend`: fill `table` from `below`, and add to `result`."""
    children, parents, first_flip = level
    entries = below.reshape(-1)
    for state in range(len(result)):
        result[state] += odds * entries[np.uint64(first_flip[state])]
    for vertex in range(len(children)):
        off, on = children[vertex, 0], children[vertex, 1]
        for tail in range(len(parents)):
            u, v = below[off, tail], below[on, tail]
            table[vertex, parents[tail, 0]] = u + odds * v
            table[vertex, parents[tail, 1]] = v + odds * u


@kernel
def weigh_rows(group: Indices, mass: Floats, table: Floats, sums: Floats, lost: Floats) -> None:
    """Add each state's row of `table`, times its mass, to its group's row of `sums` + `lost`."""
    for state in range(len(mass)):
        row = np.uint64(group[state])
        for column in range(table.shape[1]):
            term = mass[state] * table[state, column]
            sums[row, column], error = two_sum(sums[row, column], term)
            lost[row, column] += error


@kernel
def ordered_sweep(rows: Graph, forward: bool, pivots: Floats, moving: Floats, work: Work) -> None:
    """For each state in turn: x ← (x + its row times `sent`) / pivot, sent ← fixed + moving × x.

    `work` is x, `fixed` and `sent`. A state's own entry of `sent` counts as `fixed` in its sum. So
    each edge is read once, and carries both what was known before the sweep and what it has found.
    """
    indptr, indices, data = rows
    x, fixed, sent = work
    for step in range(len(x)):
        state = step if forward else len(x) - 1 - step
        sent[state] = fixed[state]
        total, lost = x[state], 0.0
        for edge in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            total, error = two_sum(total, data[edge] * sent[np.uint64(indices[edge])])
            lost += error
        x[state] = (total + lost) / pivots[state]
        sent[state] += moving[state] * x[state]
