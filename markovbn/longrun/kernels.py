"""Solving with I - α T for a map T, in one sweep. The rows of stopped states count as zero.

Both α (`alpha`) and 1 - α (`leak`) are given, since either can be too small to be found from the
other. Sums round a cycle keep their rounding errors, which would add up over a million states.

Building T's decision diagram, and moving a table through one of its levels.

The fluxes between groups of states.

Solving with a sparse triangular matrix whose entries off the diagonal are not positive.
"""

import math
from typing import NamedTuple

import numpy as np

from markovbn._runtime.jit import kernel, kernel_with, subkernel
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.linalg.kernels import two_sum


class FunctionalGraph(NamedTuple):
    """A map. In `order`, each transient state precedes its successor."""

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
    """Go round twice: to sum the geometric series of what arrives, and to pass it along."""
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
    """Overwrite x with x (I - α T)⁻¹."""
    successor, order, cycles, offsets, stopped, alpha, leak = sweep
    for state in order:
        x[successor[state]] += _kept(x[state], 0.0, stopped[state], alpha, leak)[0]
    for i in range(len(offsets) - 1):
        _round_cycle(cycles[offsets[i] : offsets[i + 1]], stopped, alpha, leak, x, True)
    return x


@kernel
def sweep_right(sweep: FunctionalGraph, v: Floats) -> Floats:
    """Overwrite v with (I - α T)⁻¹ v."""
    successor, order, cycles, offsets, stopped, alpha, leak = sweep
    for i in range(len(offsets) - 1):
        _round_cycle(cycles[offsets[i] : offsets[i + 1]][::-1], stopped, alpha, leak, v, False)
    for state in order[::-1]:
        v[state] += _kept(v[successor[state]], 0.0, stopped[state], alpha, leak)[0]
    return v


_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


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
def descend(
    children: Indices,
    parents: Indices,
    first_flip: Indices,
    odds: float,
    mass: Floats,
    table: Floats,
    below: Floats,
) -> None:
    """Fill `below` with the flipped mass in `table`, and with the `mass` that flips here first."""
    entries = below.reshape(-1)
    entries[:] = 0
    for state in range(len(mass)):
        entries[np.uint64(first_flip[state])] += odds * mass[state]
    # Unsigned positions spare the checks for negative ones.
    above, width, below_width = (
        table.reshape(-1),
        np.uint64(table.shape[1]),
        np.uint64(below.shape[1]),
    )
    for vertex in range(np.uint64(len(children))):
        off, on = children[vertex, 0] * below_width, children[vertex, 1] * below_width
        row = vertex * width
        for tail in range(np.uint64(len(parents))):
            u, v = above[row + parents[tail, 0]], above[row + parents[tail, 1]]
            entries[off + tail] += u + odds * v
            entries[on + tail] += v + odds * u


@kernel_with(fastmath={"contract"})
def ascend(
    children: Indices,
    parents: Indices,
    first_flip: Indices,
    odds: float,
    result: Floats,
    table: Floats,
    below: Floats,
) -> None:
    """The transpose of `descend`: fill `table` from `below`, and add to `result`."""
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
def weigh_rows(group: Indices, mass: Floats, table: Floats, count: int) -> Floats:
    """For each group, the sum of its states' rows of `table` times their masses."""
    sums, lost = np.zeros((count, table.shape[1])), np.zeros((count, table.shape[1]))
    for state in range(len(mass)):
        row = np.uint64(group[state])
        for column in range(table.shape[1]):
            sums[row, column], error = two_sum(
                sums[row, column], mass[state] * table[state, column]
            )
            lost[row, column] += error
    for i in range(count):
        for column in range(table.shape[1]):
            sums[i, column] += lost[i, column]
    return sums


@kernel
def push_forward(
    indptr: Indices, indices: Indices, data: Floats, pivots: Floats, sums: Floats
) -> Floats:
    """x (diag(pivots) - U)⁻¹ for a strictly upper triangular U, where x is as in `add_at`."""
    x = np.empty(len(pivots))
    for row in range(len(x)):
        x[row] = mass = (sums[row, 0] + sums[row, 1]) / pivots[row]
        for edge in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            target = np.uint64(indices[edge])
            sums[target, 0], lost = two_sum(sums[target, 0], mass * data[edge])
            sums[target, 1] += lost
    return x


@kernel
def pull_back(indptr: Indices, indices: Indices, data: Floats, pivots: Floats, v: Floats) -> None:
    """Overwrite v with (diag(pivots) - U)⁻¹ v."""
    for row in range(len(v) - 1, -1, -1):
        total = v[row]
        for edge in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total += data[edge] * v[np.uint64(indices[edge])]
        v[row] = total / pivots[row]
