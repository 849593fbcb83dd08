"""The compiled loops of the estimators.

- `forward_pass` serves the hidden Markov model.
- `grown_costs` scores sets of regulators.
- `score_edits` and `metropolis` work on AND/OR formulas.
- `run_model` and `run_filter` simulate a learnt network, and find the states behind a record.

A formula is an array in prefix order, of gates and of literals. Literal j < n is node j, and n + j
its negation. `literals` has their values in 64 states a word, with shape (2n, words), and each
state in word w has `weights[w]` votes for 1. A formula's gain is the sum of the votes in the states
where it holds. No literal holds in the bits that pad a word.

`rules` are four arrays: the regulators of all nodes end to end, after the offsets at which each
node's begin, and likewise the truth tables.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from markovbn._runtime.jit import kernel, kernel_with, popcount, subkernel

# A hidden state with less than this share of the probability is skipped: close to rounding error.
_NEGLIGIBLE = 1e-14

# The symbols of the gates.
AND, OR = -1, -2
# A term is grown from each of so many first literals, to at most so many literals; empirical.
_FIRST_LITERALS, _LONGEST_TERM = 8, 5

# 2^64 divided by the golden ratio, the usual multiplier for hashing.
_MIX = np.uint64(0x9E3779B97F4A7C15)


@kernel_with(fastmath=True)
def forward_pass(start: Any, transitions: Any, emitted: Any) -> Any:
    """Each state's probability at each step given the earlier records, and that of each record.

    `emitted` has the likelihood of each step's record in each state. Few states fit any one step,
    and the others are skipped. On the cell cycle, with 59 states, that is about three times as
    quick as hmmlearn's passes.
    """
    steps, states = emitted.shape
    predicted, totals = np.zeros((steps + 1, states)), np.zeros(steps)
    for state in range(states):
        predicted[0, state] = start[state]
    for step in range(steps):
        for state in range(states):
            totals[step] += predicted[step, state] * emitted[step, state]
        for state in range(states):
            weight = predicted[step, state] * emitted[step, state] / totals[step]
            if weight > _NEGLIGIBLE:
                for other in range(states):
                    predicted[step + 1, other] += weight * transitions[state, other]
    return predicted[:steps], totals


@kernel_with(fastmath=True)
def grown_costs(states: Any, margins: Any, sets: Any, total: float, in_nats: bool) -> Any:
    """-ln likelihood of each of the `sets` with each node added, shape (sets, n).

    `margins` has the votes for 1 less those for 0 in each of the `states`, and `total` counts all
    votes. Beforehand, every row of the truth table is a fair coin. Summing over its two values
    gives a factor cosh(d v / 2), for a row of margin d and votes that are worth v nats each. v is 1
    if they are `in_nats`, and else follows from the q of the best table.

    Only the rows that occur get a slot, and one pass over the u states serves all n added nodes. So
    a set takes time of order u n.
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


@subkernel
def _evaluate(code: Any, literals: Any, values: Any, ends: Any) -> None:
    """Fill in the `values` of the subformula at each place, and where it `ends`."""
    for place in range(len(code) - 1, -1, -1):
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
    """The votes in the states where both sets of bits hold."""
    total = 0
    for w in range(len(weights)):
        total += weights[w] * popcount(first[w] & second[w])
    return total


@subkernel
def _gains(mask: Any, literals: Any, weights: Any, out: Any) -> int:
    """Fill `out` with each literal's gain within `mask`, and return the best literal."""
    n = len(out) // 2
    whole = _gain(mask, mask, weights)
    for node in range(n):
        out[node] = _gain(mask, literals[node], weights)
        out[n + node] = whole - out[node]
    return out.argmax()


@subkernel
def _best_terms(mask: Any, literals: Any, weights: Any, price: float, out: Any) -> None:
    """Write to two rows of `out` the best literal within `mask`, and the best AND of several.

    A row is a gain and its literals. Each literal of a longer term must gain the `price`. A term
    grows by its most promising literal: one that keeps many of the votes for 1, and few for 0. The
    most promising of all starts a long term, and each of the next few a pair. A term is given up
    once all its votes for 1 could not beat the best so far.
    """
    count, words = literals.shape
    gains, kept, promise = np.zeros(count), np.zeros(count), np.zeros((_LONGEST_TERM, count))
    positive = np.maximum(weights, 0)
    term, inside = np.zeros(_LONGEST_TERM, np.int64), mask.copy()
    out[0, 0] = out[1, 0] = 0
    best = 0.0
    for attempt in range(_FIRST_LITERALS):
        for w in range(words):
            inside[w] = mask[w]
        for depth in range(1, 2) if attempt else range(_LONGEST_TERM):
            cost = (depth + 1) * price
            if depth:
                term[depth - 1] = promise[depth - 1].argmax()
                promise[depth - 1, term[depth - 1]] = -1
                for w in range(words):
                    inside[w] &= literals[term[depth - 1], w]
            if _gain(inside, inside, positive) <= (best + cost if depth else 0):
                break
            term[depth] = _gains(inside, literals, weights, gains)
            gain = gains[term[depth]]
            if not depth:
                out[0, 0], out[0, 1] = gain, term[0]
            elif gain - cost > best:
                out[1, 0], best = gain, gain - cost
                for k in range(_LONGEST_TERM):
                    out[1, 1 + k] = term[k] if k <= depth else -1
            if not attempt:
                _gains(inside, literals, positive, kept)
                for literal in range(count):
                    against = kept[literal] - gains[literal]
                    promise[depth, literal] = kept[literal] / (1 + against) ** 0.5


@kernel
def score_edits(code: Any, literals: Any, weights: Any, price: float) -> Any:
    """The gain of the formula, and its best edits at each place; shape (places, 6 kinds, 6).

    An edit is the gain of the whole formula after it, and its literals, padded with -1. The kinds:

    - 0: swap a literal, or keep only the left part of a gate; 1: keep only the right part.
    - 2, 3: "the part, or x", where x is one literal or the AND of several.
    - 4, 5: "the part, and not x", likewise.

    An edit changes the formula only in the states where that follows the edited part. One pass from
    the root finds those for every place, so no edited formula has to be evaluated.
    """
    count, words = literals.shape
    values, ends = np.empty((len(code), words), np.uint64), np.empty(len(code), np.int64)
    _evaluate(code, literals, values, ends)
    total = _gain(values[0], values[0], weights)
    matters, mask, signed = values.copy(), values[0].copy(), weights.copy()
    singles, edits = np.zeros(count), np.full((len(code), 6, 1 + _LONGEST_TERM), -1)
    for w in range(words):
        matters[0, w] = literals[0, w] | literals[count // 2, w]
    for place in range(len(code)):
        rest = total - _gain(matters[place], values[place], weights)
        if code[place] >= 0:
            best = _gains(matters[place], literals, weights, singles)
            edits[place, 0, 0], edits[place, 0, 1] = rest + singles[best], best
        else:
            # A gate follows one part where the other is 1 under AND, or 0 under OR.
            parts = (place + 1, ends[place + 1])
            invert = ~np.uint64(0) if code[place] == OR else np.uint64(0)
            for side in range(2):
                edits[place, side, 0] = rest + _gain(matters[place], values[parts[side]], weights)
                for w in range(words):
                    other = values[parts[1 - side], w]
                    matters[parts[side], w] = matters[place, w] & (other ^ invert)
        for kind in (2, 4):
            # OR can turn the part on where it is off, and AND can turn it off where it is on.
            for w in range(words):
                mask[w] = matters[place, w] & (~values[place, w] if kind == 2 else values[place, w])
                signed[w] = weights[w] if kind == 2 else -weights[w]
            _best_terms(mask, literals, signed, price, edits[place, kind:])
            edits[place, kind, 0] += total
            edits[place, kind + 1, 0] += total
    return total, edits


@subkernel
def _propose(code: Any, count: int, longest: int, uniforms: Any) -> Any:
    """A random neighbour of a formula of `count` possible literals, and the Hastings ratio.

    With equal odds it changes a symbol, joins a literal at a place, or cuts one off. The ratio is
    that of the way back to the way there, and is 0 if the move is not possible.
    """
    size = len(code)
    kind, at, literal = int(uniforms[0] * 6), int(uniforms[1] * size), int(uniforms[2] * count)
    if kind < 2:
        changed = code.copy()
        changed[at] = literal if code[at] >= 0 else AND + OR - code[at]
        return changed, 1.0
    if kind < 4 and size + 2 <= longest:
        joined = np.array([AND if kind == 2 else OR, literal])
        return np.concatenate((code[:at], joined, code[at:])), 2 * count * size / (size + 2)
    if kind >= 4 and at > 0 and code[at] >= 0:
        # The literal's gate is the nearest one before it that still lacks a part.
        gate, parts = at - 1, 0
        while code[gate] >= 0 or parts > 1:
            parts += 1 if code[gate] >= 0 else -1
            gate -= 1
        shorter = np.concatenate((code[:gate], code[gate + 1 : at], code[at + 1 :]))
        return shorter, size / (2 * count * (size - 2))
    return code, 0.0


@subkernel
def _log_posterior(code: Any, literals: Any, weights: Any, nats: Any, known: Any, most: int) -> Any:
    """Of a formula, up to a constant. The first literal of each `known` regulator is free."""
    read = np.zeros(len(known), np.int64)
    for symbol in code:
        if symbol >= 0:
            read[symbol % len(known)] = 1
    free = (read * known).sum()
    if read.sum() + known.sum() - free > most:
        return -np.inf
    values, ends = np.empty((len(code), len(weights)), np.uint64), np.empty(len(code), np.int64)
    _evaluate(code, literals, values, ends)
    return nats[0] * _gain(values[0], values[0], weights) - nats[1] * ((len(code) + 1) // 2 - free)


@kernel
def metropolis(
    code: Any, literals: Any, weights: Any, nats: Any, known: Any, limits: Any, uniforms: Any
) -> Any:
    """The formula after Metropolis-Hastings steps from `code`, which leave the posterior unchanged.

    `nats` has the worth of one vote and the cost of one literal. `known` is 1 for each known
    regulator. `limits` has the most regulators and the most symbols, and `uniforms` has four
    random numbers for each step.
    """
    most, longest = limits
    current = _log_posterior(code, literals, weights, nats, known, most)
    for step in range(len(uniforms)):
        proposal, ratio = _propose(code, len(literals), longest, uniforms[step])
        if ratio > 0:
            proposed = _log_posterior(proposal, literals, weights, nats, known, most)
            if uniforms[step, 3] < ratio * math.exp(proposed - current):
                code, current = proposal, proposed
    return code


@subkernel
def _rule_value(rules: Any, node: int, states: Any, state: int) -> Any:
    """The value of the node's rule in ``states[state]``."""
    starts, regulators, offsets, tables = rules
    row = 0
    for k in range(starts[node], starts[node + 1]):
        row = 2 * row + states[state, regulators[k]]
    return tables[offsets[node] + row]


@kernel
def run_model(path: Any, first: Any, rules: Any, drawn: Any) -> None:
    """Turn the flips in `path` into states. Its rows marked `first` are states already.

    `drawn` has the node that updates at each step, or is empty under synchronous updating. All
    replicates run in one call. A call of `markovbn.simulate` for each would make the fit of 200
    short series seven times as slow.
    """
    for step in range(1, len(path)):
        if not first[step]:
            for node in range(path.shape[1]):
                if not len(drawn) or drawn[step] == node:
                    path[step, node] ^= _rule_value(rules, node, path, step - 1)
                else:
                    path[step, node] ^= path[step - 1, node]


class _Particles(NamedTuple):
    """States of the network, one a row, each with a weight and the row of its parent or -1."""

    states: Any
    weights: Any
    parents: Any


@subkernel
def _particles(size: int, n: int) -> _Particles:
    return _Particles(np.zeros((size, n), np.uint8), np.ones(size), np.full(size, -1))


@subkernel
def _copy(source: Any, row: int, target: Any, to: int) -> None:
    for column in range(source.shape[1]):
        target[to, column] = source[row, column]


@subkernel
def _trace(store: _Particles, low: int, high: int, uniform: float, path: Any, step: int) -> None:
    """Draw one of the states from `low` to `high` for `step`, and follow its ancestors."""
    position = uniform * store.weights[low:high].sum()
    while low < high - 1 and position > store.weights[low]:
        position -= store.weights[low]
        low += 1
    while low >= 0:
        _copy(store.states, low, path, step)
        low, step = store.parents[low], step - 1


@subkernel
def _update(store: _Particles, low: int, high: int, rules: Any, rates: Any, out: _Particles) -> int:
    """Write the successors of the states from `low` to `high` to `out`, and return their number.

    Under synchronous updating each has one. Otherwise it has one for each node that would change if
    it were drawn, and stays as it is with the remaining probability.
    """
    states, weights, _ = store
    updated, masses, parents = out
    count = 0
    for state in range(low, high):
        own, idle = count, 1.0
        _copy(states, state, updated, own)
        count += 1
        for node in range(states.shape[1]):
            value = _rule_value(rules, node, states, state)
            if not len(rates):
                updated[own, node] = value
            elif value != states[state, node]:
                _copy(states, state, updated, count)
                updated[count, node] = value
                masses[count], parents[count] = weights[state] * rates[node], state
                idle -= rates[node]
                count += 1
        masses[own], parents[own] = weights[state] * max(idle, 1e-9), state
    return count


@subkernel
def _weigh(updated: _Particles, count: int, odds: Any) -> float:
    """Apply Bayes' rule for the step's record to the weights, and return its log-likelihood."""
    states, weights, _ = updated
    best, total = -1e300, 0.0
    for one in range(count):
        fit = math.log(weights[one])
        for node in range(len(odds)):
            fit += odds[node, states[one, node]]
        weights[one], best = fit, max(best, fit)
    for one in range(count):
        weights[one] = math.exp(weights[one] - best)
        total += weights[one]
    for one in range(count):
        weights[one] /= total
    return best + math.log(total)


@subkernel
def _flip(state: Any, weight: float, odds: Any, beam: int, clock: float, out: _Particles) -> Any:
    """Split the `weight` of an updated `state` among its flipped versions in `out`, node by node.

    A branch below the least weight, 1 / beam, gets that weight or none, so that its mean is right.
    A state too light to split flips as a whole. The `clock` runs down by the probability of each
    such event, and the event happens when it passes 0, as in systematic resampling. Each
    event so has its right probability, but they are not independent: a light branch flips at
    several nodes at once too seldom. Returns the number of branches, and the clock.
    """
    states, weights, _ = out
    least, count = 1 / beam, 1
    weights[0] = weight
    for node in range(len(state)):
        states[0, node] = odds[node, 2 + state[node]] > 0.5
    for node in range(len(state)):
        on = odds[node, 2 + state[node]]
        rare = min(on, 1 - on)
        for branch in range(count if rare > 0 else 0):
            moved = weights[branch] * rare
            whole = weights[branch] < 2 * least
            if moved < least:
                clock -= rare if whole else moved * beam
                if clock >= 0:
                    continue
                moved, clock = least, clock + 1
            if whole:
                states[branch, node] ^= 1
            else:
                _copy(states, branch, states, count)
                states[count, node] ^= 1
                weights[branch] -= moved
                weights[count] = moved
                count += 1
    return count, clock


@subkernel
def _find(states: Any, row: int, slots: Any, keys: Any, current: int) -> Any:
    """A state's hash, and its slot in a table in which entries below `current` count as empty."""
    key = np.uint64(0)
    for node in range(states.shape[1]):
        key = (key + np.uint64(states[row, node] + 1)) * _MIX
        key ^= key >> np.uint64(29)
    slot = np.int64(key >> np.uint64(1)) % len(slots)
    while slots[slot] >= current and keys[slots[slot]] != key:
        slot = (slot + 1) % len(slots)
    return key, slot


@subkernel
def _rehash(uniform: float, key: Any, number: int) -> float:
    """Another uniform number for each `key` and `number`, from the one of the step."""
    bits = (key ^ np.uint64(uniform * 2.0**53)) * np.uint64(2 * number + 1)
    bits = (bits ^ (bits >> np.uint64(31))) * _MIX
    return float(bits >> np.uint64(11)) / 2.0**53


@kernel_with(fastmath=True)
def run_filter(
    values: Any, first: Any, rules: Any, rates: Any, odds: Any, beam: int, size: int, uniforms: Any
) -> Any:
    """A draw of the hidden states behind `values`, and the log-likelihood of each step.

    Each step updates the present states, weighs them by the record, lets their nodes flip, and
    merges the equal ones. A merged state keeps one of its parents, drawn by their weights, so the
    ancestors of a last state are a draw of the whole path. The present states are the rows `low` to
    `high` of a store of so many (`size`). When it is full, the path so far is drawn.

    `first` marks the steps that begin a series. `rates` is empty under synchronous updating.
    ``odds[begins, node, recorded]`` has ln P(recorded | updated) for both updated values, and then
    the probability that the node is on given each. `uniforms` has three random numbers a step.
    """
    steps, n = values.shape
    path, logs = np.empty((steps, n), np.uint8), np.zeros(steps)
    store, branches = _particles(size, n), _particles(beam + 3, n)
    updated = _particles((beam + 3) * (1 + len(rates)), n)
    slots, keys = np.full(4 * beam + 17, -1), np.zeros(size, np.uint64)
    now = np.empty((n, 4))
    low = high = 0
    for step in range(steps):
        begins = int(first[step])
        if step and (begins or high + beam + 3 > size):
            _trace(store, low, high, uniforms[step - 1, 2], path, step - 1)
            for kept in range(low, high):
                _copy(store.states, kept, store.states, kept - low)
                store.weights[kept - low], store.parents[kept - low] = store.weights[kept], -1
            low, high = 0, high - low
            slots[:] = -1
        if begins:
            # Any state will do as the one before, since every node then flips with probability ½.
            low, high = 0, 1
            store.weights[0] = 1.0
        for node in range(n):
            for column in range(4):
                now[node, column] = odds[begins, node, values[step, node], column]
        count = _update(store, low, high, rules, rates, updated)
        logs[step] = _weigh(updated, count, now)

        survival, clock = uniforms[step, 0], uniforms[step, 1]
        low = high
        for one in range(count):
            # An updated state below the least weight is raised to that or dropped, as in `_flip`.
            weight = updated.weights[one]
            if weight < 1 / beam:
                survival -= weight * beam
                if survival >= 0:
                    continue
                weight, survival = 1 / beam, survival + 1
            flipped, clock = _flip(updated.states[one], weight, now, beam, clock, branches)
            for branch in range(flipped):
                key, slot = _find(branches.states, branch, slots, keys, low)
                if slots[slot] < low:
                    slots[slot], keys[high], store.weights[high] = high, key, 0.0
                    _copy(branches.states, branch, store.states, high)
                    high += 1
                row, added = slots[slot], branches.weights[branch]
                store.weights[row] += added
                if _rehash(uniforms[step, 2], key, one) * store.weights[row] <= added:
                    store.parents[row] = -1 if begins else updated.parents[one]
    _trace(store, low, high, uniforms[steps - 1, 2], path, steps - 1)
    return path, logs
