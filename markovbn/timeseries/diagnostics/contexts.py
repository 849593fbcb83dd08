"""Whether events at a node depend on the state, and what that says about the update scheme."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from markovbn._runtime.types import Floats, Mask
from markovbn.timeseries.data import Bits, Recording, distinct_rows

_SIGNIFICANCE = 1e-4
_FEWEST_EVENTS = 10
_WHOLE_STATES = 64
_BLOCK = 1 << 15
# A change this likely was not left to the draw of one node among several.
_CERTAIN = 0.6
_LEAST_DRIVEN = 0.05


class Excess(NamedTuple):
    """For each node and context: the rate of events, and how many exceed the rate elsewhere.

    Both are 0 unless that rate is significantly higher, and higher by half.
    """

    rates: Floats
    events: Floats


def count_in_contexts(events: Mask, counted: Mask, contexts: Mask) -> Floats:
    """Each node's events and then its counted steps in each context, shape (2, n, contexts)."""
    counts = np.zeros((2, events.shape[1], contexts.shape[1]))
    for start in range(0, len(events), _BLOCK):
        block = slice(start, start + _BLOCK)
        marks = np.array([(events[block] & counted[block]).T, counted[block].T], np.float32)
        counts += marks @ contexts[block].astype(np.float32)
    return counts


def log_likelihood_ratio(
    hits: Floats, expected: Floats, trials: Floats, all_hits: Floats, all_trials: Floats
) -> Floats:
    """Of one rate inside a context and another outside it, against the `expected` hits inside."""

    def cells(inside: Floats) -> Floats:
        outside = all_hits - inside
        return np.array([inside, trials - inside, outside, all_trials - trials - outside])

    return rel_entr(cells(hits), cells(expected).clip(1e-9)).sum(axis=0).clip(0)


def excess(states: Bits, events: Mask, counted: Mask) -> Excess:
    """Test each node's `events`, at the `counted` steps, in each context; all are (steps, n).

    A context is a value of the node itself together with a value of one other node, or one of the
    commonest states.
    """
    _, numbers, counts = distinct_rows(states)
    whole = np.argsort(np.argsort(-counts))[numbers, None] == np.arange(_WHOLE_STATES)
    others = np.hstack([states == 0, states == 1, whole])
    by_value = [count_in_contexts(events, counted & (states == value), others) for value in (0, 1)]
    hits, trials = np.stack(by_value, axis=1)
    known = counted & (states >= 0)
    all_hits, all_trials = (known & events).sum(axis=0)[:, None], known.sum(axis=0)[:, None]
    inside = hits / np.maximum(trials, 1)
    outside = (all_hits - hits) / np.maximum(all_trials - trials, 1)
    expected = trials * all_hits / np.maximum(all_trials, 1)
    gain = log_likelihood_ratio(hits, expected, trials, all_hits, all_trials)
    higher = (gain > np.log(hits.size / _SIGNIFICANCE)) & (inside > 1.5 * outside)
    higher &= hits >= _FEWEST_EVENTS
    rates, extra = (
        np.hstack(list(table * higher)) for table in (inside, (inside - outside) * trials)
    )
    return Excess(rates, extra)


def looks_asynchronous(data: Recording) -> bool:
    """Whether the series lingers in states that it is bound to leave, and no change is certain.

    A synchronous network that keeps its state twice is at a fixed point, where only noise moves
    it, and noise does not look at the state.
    """
    values = data.values
    steps = data.pairs(data.observed, 3)
    moved = [values[steps + lag] + values[steps + lag + 1] == 1 for lag in range(3)]
    states, known = values[steps + 2], values[steps + 3] >= 0
    rested = ~(moved[0] | moved[1]).any(axis=1)
    if moved[2][rested].sum() < _FEWEST_EVENTS:
        return False
    driven = excess(states[rested], moved[2][rested], known[rested])
    slow = (driven.events * (driven.rates < _CERTAIN)).max(axis=1).sum()
    if slow <= _LEAST_DRIVEN * moved[2][rested].sum():
        return False
    # A misread bit is certain to change back, so nodes that have just changed do not count.
    found = excess(states, moved[2], known & ~moved[1])
    certain = (found.events * (found.rates > _CERTAIN)).max(axis=1).sum()
    return bool(certain < slow / 2)
