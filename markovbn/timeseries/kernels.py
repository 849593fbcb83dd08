"""The forward and backward passes, over the states that are not negligible.

The likelihood of sets of regulators.

Edits of AND/OR formulas, scored on 64 states a word.

A formula is an array in prefix order, of gates and of literals. Literal j < n is node j, and n + j
its negation. `literals` has shape (2n, words), and each state in word w has `weights[w]` votes for
1. A formula's gain is the sum of the votes in the states where it holds. No literal holds in the
bits that pad a word.

The Boolean Kalman filter with a limited beam, and runs of its model.
"""

import math
from typing import Any

import numpy as np

from markovbn._runtime.jit import kernel, kernel_with, popcount, subkernel

_NEGLIGIBLE = 1e-14


@subkernel
def _product(vector: Any, matrix: Any, out: Any) -> None:
    total = 0.0
    for state in range(len(vector)):
        total += vector[state]
    for state in range(len(vector)):
        weight = vector[state]
        if weight > _NEGLIGIBLE * total:
            for other in range(len(vector)):
                out[other] += weight * matrix[state, other]


@kernel_with(fastmath=True)
def forward_backward(start: Any, transitions: Any, reverse: Any, lattice: Any) -> Any:
    """The log-likelihood and both lattices, scaled as in hmmlearn. `reverse` is the transpose."""
    steps, states = lattice.shape
    forward, backward = np.zeros((steps, states)), np.zeros((steps, states))
    totals, ahead = np.zeros(steps), np.empty(states)
    for state in range(states):
        forward[0, state], backward[-1, state] = start[state], 1.0
    for step in range(steps):
        if step:
            _product(forward[step - 1], transitions, forward[step])
        for state in range(states):
            totals[step] += forward[step, state] * lattice[step, state]
        for state in range(states):
            forward[step, state] *= lattice[step, state] / totals[step]
    for step in range(steps - 1, -1, -1):
        if step < steps - 1:
            _product(ahead, reverse, backward[step])
        for state in range(states):
            backward[step, state] /= totals[step]
            ahead[state] = backward[step, state] * lattice[step, state]
    return np.log(totals).sum(), forward, backward


@kernel_with(fastmath=True)
def grown_costs(states: Any, margins: Any, sets: Any, total: float, in_nats: bool) -> Any:
    """-ln likelihood of each of the `sets` with each node added, shape (sets, n).

    Every row of the truth table is a coin, which sums out to a cosh of the row's margin.
    """
    count, n = states.shape
    costs = np.empty((len(sets), n))
    slots = np.empty(1 << sets.shape[1], np.int64)
    when_on = np.empty((min(count, len(slots)), n), np.float32)
    whole = np.empty(len(when_on), np.float32)
    for s in range(len(sets)):
        slots[:] = -1
        used = 0
        for state in range(count):
            row = 0
            for k in range(sets.shape[1]):
                row = 2 * row + int(states[state, sets[s, k]])
            if slots[row] < 0:
                slots[row] = used
                when_on[used] = 0
                whole[used] = 0
                used += 1
            slot, margin = slots[row], margins[state]
            whole[slot] += margin
            for node in range(n):
                when_on[slot, node] += margin * states[state, node]
        for node in range(n):
            wrong, right, errors = 1.0, 0.0, total / 2
            if not in_nats:
                for slot in range(used):
                    on = when_on[slot, node]
                    errors -= (abs(on) + abs(whole[slot] - on)) / 2
                q = min((max(errors, 0.0) + 0.5) / (total + 1), 0.5)
                wrong, right = -math.log(q), -math.log1p(-q)
            cost = total * (wrong + right) / 2
            for slot in range(used):
                for margin in (when_on[slot, node], whole[slot] - when_on[slot, node]):
                    odds = abs(margin) * (wrong - right)
                    if odds > 0:
                        tail = math.log1p(math.exp(-odds)) if odds < 16 else 0.0
                        cost -= odds / 2 + tail - math.log(2)
            costs[s, node] = cost
    return costs


AND, OR = -1, -2
_LEADS = 8
_LONGEST = 5


@subkernel
def _evaluate(code: Any, size: int, literals: Any, values: Any, ends: Any) -> None:
    """The values of the subformula at each place, and where it ends."""
    for place in range(size - 1, -1, -1):
        if code[place] >= 0:
            ends[place] = place + 1
            for w in range(literals.shape[1]):
                values[place, w] = literals[code[place], w]
        else:
            right = ends[place + 1]
            ends[place] = ends[right]
            either = ~np.uint64(0) if code[place] == OR else np.uint64(0)
            for w in range(literals.shape[1]):
                one, other = values[place + 1, w], values[right, w]
                values[place, w] = (one & other) | (either & (one ^ other))


@subkernel
def _gain(first: Any, second: Any, weights: Any) -> int:
    total = 0
    for w in range(len(weights)):
        total += weights[w] * popcount(first[w] & second[w])
    return total


@subkernel
def _gains(mask: Any, literals: Any, weights: Any, out: Any) -> int:
    """Fill `out` with each literal's gain within `mask`, and return the best literal."""
    n, whole, best = len(out) // 2, _gain(mask, mask, weights), 0
    for node in range(n):
        out[node] = _gain(mask, literals[node], weights)
        out[n + node] = whole - out[node]
    for literal in range(2 * n):
        if out[literal] > out[best]:
            best = literal
    return best


@subkernel
def _best_terms(mask: Any, literals: Any, weights: Any, toll: float, out: Any) -> None:
    """The literal that gains most within `mask`, and the best conjunction of several."""
    count, words = literals.shape
    gains, helps, promise = np.zeros(count), np.zeros(count), np.zeros((_LONGEST, count))
    positive, term, inside = np.maximum(weights, 0), np.zeros(_LONGEST, np.int64), mask.copy()
    out[0, 0], out[1, 0], merit = 0, 0, 0.0
    for lead in range(_LEADS):
        for w in range(words):
            inside[w] = mask[w]
        # The most promising literal leads a long term, and the next few a pair.
        for depth in range(1 if lead else 0, 2 if lead else _LONGEST):
            if depth:
                term[depth - 1] = promise[depth - 1].argmax()
                promise[depth - 1, term[depth - 1]] = -1
                for w in range(words):
                    inside[w] &= literals[term[depth - 1], w]
            if _gain(inside, inside, positive) <= (merit + (depth + 1) * toll if depth else 0):
                break
            term[depth] = _gains(inside, literals, weights, gains)
            if not depth or gains[term[depth]] - (depth + 1) * toll > merit:
                row = min(depth, 1)
                out[row, 0], merit = (
                    gains[term[depth]],
                    row * (gains[term[depth]] - (depth + 1) * toll),
                )
                for k in range(_LONGEST):
                    out[row, 1 + k] = term[k] if k <= depth else -1
            if not lead:
                _gains(inside, literals, positive, helps)
                for literal in range(count):
                    harms = helps[literal] - gains[literal]
                    promise[depth, literal] = helps[literal] / (1 + harms) ** 0.5


@kernel
def score_edits(code: Any, literals: Any, weights: Any, toll: float) -> Any:
    """The gain of the formula, the ends of its subformulas, and the best edits at each place.

    An edit is its gain and its literals, padded with -1. The six kinds: keep only the left part, or
    swap a literal; keep only the right part; join one literal by OR, or a term of several, each of
    which must gain `toll`; the same by AND.
    """
    size, (count, words) = len(code), literals.shape
    values, ends = np.empty((size, words), np.uint64), np.empty(size, np.int64)
    _evaluate(code, size, literals, values, ends)
    total = _gain(values[0], values[0], weights)
    # The states in which the whole follows each subformula.
    matters, mask, signed = values.copy(), values[0].copy(), weights.copy()
    singles, edits = np.zeros(count), np.full((size, 6, 1 + _LONGEST), -1)
    for w in range(words):
        matters[0, w] = literals[0, w] | literals[count // 2, w]
    for place in range(size):
        rest = total - _gain(matters[place], values[place], weights)
        if code[place] >= 0:
            best = _gains(matters[place], literals, weights, singles)
            edits[place, 0, 0], edits[place, 0, 1] = rest + singles[best], best
        else:
            parts = (place + 1, ends[place + 1])
            passes = ~np.uint64(0) if code[place] == OR else np.uint64(0)
            for side in range(2):
                edits[place, side, 0] = rest + _gain(matters[place], values[parts[side]], weights)
                for w in range(words):
                    other = values[parts[1 - side], w]
                    matters[parts[side], w] = matters[place, w] & (other ^ passes)
        for is_and in range(2):
            # "part or x" turns the value on where x holds; "part and not x" turns it off.
            for w in range(words):
                mask[w] = matters[place, w] & (values[place, w] if is_and else ~values[place, w])
                signed[w] = -weights[w] if is_and else weights[w]
            _best_terms(mask, literals, signed, toll, edits[place, 2 + 2 * is_and :])
            for term in edits[place, 2 + 2 * is_and : 4 + 2 * is_and]:
                term[0] += total
                for k in range(1, len(term)):
                    if term[k] >= 0:
                        term[k] = (term[k] + is_and * count // 2) % count
    return total, ends, edits


@kernel
def wander(
    code: Any, size: int, literals: Any, weights: Any, odds: Any, known: Any, most: int, dice: Any
) -> int:
    """Metropolis-Hastings steps from ``code[:size]``, in place; returns the new size.

    A step changes a symbol, joins a literal at a place, or cuts one off. `odds` has the nats of one
    vote and of one literal, and `dice` four uniform numbers a step.
    """
    count, trial = len(literals), code.copy()
    values = np.empty((len(code), literals.shape[1]), np.uint64)
    ends, read = np.empty(len(code), np.int64), np.zeros(count // 2, np.int64)
    current, length, ratio = -np.inf, size, 1.0
    for step in range(len(dice) + 1):
        regulators, paid = known.sum(), (length + 1) // 2
        for place in range(length):
            node = trial[place] % (count // 2)
            if trial[place] >= 0 and read[node] <= step:
                read[node] = step + 1
                regulators += 1 - known[node]
                paid -= known[node]
        if ratio > 0 and regulators <= most:
            _evaluate(trial, length, literals, values, ends)
            merit = odds[0] * _gain(values[0], values[0], weights) - odds[1] * paid
            if step == 0 or dice[step - 1, 3] < ratio * math.exp(min(merit - current, 50.0)):
                current, size = merit, length
                for place in range(size):
                    code[place] = trial[place]
        if step == len(dice):
            break
        kind, at = int(dice[step, 0] * 6), int(dice[step, 1] * size)
        literal, length, ratio = int(dice[step, 2] * count), size, 1.0
        for place in range(size):
            trial[place] = code[place]
        if kind < 2:
            trial[at] = literal if code[at] >= 0 else AND + OR - code[at]
        elif kind < 4 and size + 2 <= len(code):
            trial[at], trial[at + 1] = AND if kind == 2 else OR, literal
            for place in range(at, size):
                trial[place + 2] = code[place]
            length, ratio = size + 2, 2 * count * size / (size + 2)
        elif kind >= 4 and at > 0 and code[at] >= 0:
            # The literal's gate is the nearest one before it that still lacks a part.
            gate, parts = at - 1, 0
            while code[gate] >= 0 or parts > 1:
                parts += 1 if code[gate] >= 0 else -1
                gate -= 1
            for place in range(gate, size - 2):
                trial[place] = code[place + 1 + (place + 1 >= at)]
            length, ratio = size - 2, size / (2 * count * (size - 2))
        else:
            ratio = 0.0
    return size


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
