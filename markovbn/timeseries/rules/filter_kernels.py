"""The Boolean Kalman filter with a limited beam, and runs of its model."""

import math
from typing import Any

import numpy as np

from markovbn._runtime.jit import kernel, kernel_with, subkernel


@subkernel
def _copy(source: Any, row: int, target: Any, to: int) -> None:
    for node in range(source.shape[1]):
        target[to, node] = source[row, node]


@subkernel
def _trace(
    states: Any, parents: Any, weights: Any, low: int, high: int, lot: float, path: Any, step: int
) -> None:
    """Draw one of the states from `low` to `high` for `step`, and follow its ancestors."""
    lot *= weights[low:high].sum()
    while low < high - 1 and lot > weights[low]:
        lot -= weights[low]
        low += 1
    while low >= 0:
        _copy(states, low, path, step)
        low, step = parents[low], step - 1


@subkernel
def _rule_value(rules: Any, node: int, states: Any, state: int) -> Any:
    starts, regulators, offsets, tables = rules
    row = 0
    for k in range(starts[node], starts[node + 1]):
        row = 2 * row + states[state, regulators[k]]
    return tables[offsets[node] + row]


@kernel
def run_model(path: Any, first: Any, rules: Any, drawn: Any) -> None:
    """Turn the flips in `path` into states. Its rows marked `first` are states already.

    `drawn` has the node that updates at each step, or is empty under synchronous updating.
    """
    for step in range(1, len(path)):
        if not first[step]:
            for node in range(path.shape[1]):
                if not len(drawn) or drawn[step] == node:
                    path[step, node] ^= _rule_value(rules, node, path, step - 1)
                else:
                    path[step, node] ^= path[step - 1, node]


@kernel_with(fastmath=True)
def run_filter(
    values: Any, first: Any, rules: Any, shares: Any, odds: Any, beam: int, room: int, dice: Any
) -> Any:
    """A draw of the hidden states behind `values`, and the log-likelihood of each step.

    `first` marks the steps that begin a series. `shares` is empty under synchronous updating.
    ``odds[begins, node, recorded, updated]`` is ln P(recorded | updated), and then the probability
    that the node is on given both. At most `room` states are stored; when they are used up, the
    path so far is drawn. `dice` has three uniform numbers a step.
    """
    (steps, n), least = values.shape, 1 / beam
    path, logs = np.empty((steps, n), np.uint8), np.zeros(steps)
    states, weights = np.zeros((room, n), np.uint8), np.ones(room)
    parents = np.full(room, -1)
    most = (beam + 3) * (1 + len(shares))
    updated, mass, source = np.zeros((most, n), np.uint8), np.empty(most), np.empty(most, np.int64)
    split, part = np.empty((beam + 3, n), np.uint8), np.empty(beam + 3)
    slots, keys = np.full(4 * beam + 17, -1), np.zeros(room, np.uint64)
    now, low, high = np.empty((n, 2, 2)), 0, 0
    for step in range(steps):
        begins = 1 if first[step] else 0
        if step and (begins or high + beam + 3 > room):
            _trace(states, parents, weights, low, high, dice[step - 1, 2], path, step - 1)
            for kept in range(low, high):
                _copy(states, kept, states, kept - low)
                weights[kept - low], parents[kept - low] = weights[kept], -1
            low, high = 0, high - low
            slots[:] = -1
        if begins:
            low, high, weights[0] = 0, 1, 1.0
        for node in range(n):
            for value in range(2):
                now[node, value, 0] = odds[begins, node, values[step, node], value, 0]
                now[node, value, 1] = odds[begins, node, values[step, node], value, 1]

        # The update: one successor for each state, or one for each node that may be drawn.
        count = 0
        for state in range(low, high):
            own, idle = count, 1.0
            _copy(states, state, updated, own)
            source[own] = state
            count += 1
            for node in range(n):
                value = _rule_value(rules, node, states, state)
                if not len(shares):
                    updated[own, node] = value
                elif value != states[state, node]:
                    _copy(states, state, updated, count)
                    updated[count, node], source[count] = value, state
                    mass[count] = math.log(weights[state] * shares[node])
                    count, idle = count + 1, idle - shares[node]
            mass[own] = math.log(weights[state] * max(idle, 1e-9))
        best, total = -1e300, 0.0
        for one in range(count):
            fit = mass[one]
            for node in range(n):
                fit += now[node, updated[one, node], 0]
            mass[one], best = fit, max(best, fit)
        for one in range(count):
            mass[one] = math.exp(mass[one] - best)
            total += mass[one]
        logs[step] = best + math.log(total)

        # The flips, node by node. A branch below the least mass gets it or none, without bias.
        survival, branching, top = dice[step, 0], dice[step, 1], high
        for one in range(count):
            part[0], branches = mass[one] / total, 1
            if part[0] < least:
                survival -= part[0] * beam
                if survival >= 0:
                    continue
                part[0], survival = least, survival + 1
            for node in range(n):
                split[0, node] = now[node, updated[one, node], 1] > 0.5
            for node in range(n):
                on = now[node, updated[one, node], 1]
                rare = min(on, 1 - on)
                for branch in range(branches if rare > 0 else 0):
                    moved, whole = part[branch] * rare, part[branch] < 2 * least
                    if moved < least:
                        branching -= rare if whole else moved * beam
                        if branching >= 0:
                            continue
                        moved, branching = least, branching + 1
                    if whole:
                        split[branch, node] ^= 1
                    else:
                        _copy(split, branch, split, branches)
                        split[branches, node] ^= 1
                        part[branch], part[branches] = part[branch] - moved, moved
                        branches += 1

            # Equal states merge, and keep one of their parents with the right odds.
            for branch in range(branches):
                key = np.uint64(0)
                for node in range(n):
                    key = (key + np.uint64(split[branch, node] + 1)) * np.uint64(0x9E3779B97F4A7C15)
                    key ^= key >> np.uint64(29)
                slot = np.int64(key >> np.uint64(1)) % len(slots)
                while slots[slot] >= high and keys[slots[slot]] != key:
                    slot = (slot + 1) % len(slots)
                if slots[slot] < high:
                    slots[slot], keys[top], weights[top] = top, key, 0.0
                    _copy(split, branch, states, top)
                    top += 1
                twin = slots[slot]
                weights[twin] += part[branch]
                lot = (key ^ np.uint64(dice[step, 2] * 2.0**53)) * np.uint64(2 * one + 1)
                lot = (lot ^ (lot >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
                if float(lot >> np.uint64(11)) / 2.0**53 * weights[twin] <= part[branch]:
                    parents[twin] = -1 if begins else source[one]
        low, high = high, top
    _trace(states, parents, weights, low, high, dice[steps - 1, 2], path, steps - 1)
    return path, logs
