"""Tests of whether a series behaves as a noisy Boolean network does.

In the model, a node flips at one rate whatever the state, the past, the time and the other nodes'
flips. So in a context, which is any set of steps that is chosen by those alone, the expected number
of its flips is known in advance. That holds for each step given the one before, so a test of it
needs neither a stationary series nor a correction for autocorrelation.

`detect_update` uses this to tell the update scheme, and `stepwise_misfit` to test learnt rules.
Errors that are too small for single steps to show can still add up, so `long_run_misfit` compares
the series with simulations. For m steps of n nodes, the time is of order m n², and the memory of
order m n.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, rel_entr

from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.attractor import spell
from markovbn.attractors.result import Basins, workings_of
from markovbn.chain.base import Update
from markovbn.timeseries.data import Bits, Recording, distinct_rows

# The steps that are counted at once. Single precision holds counts up to 2^24 exactly.
_BLOCK = 1 << 15

# The constants below are all empirical, in the sense of the package's docstring.

# So many of the commonest states are contexts of their own.
_COMMONEST_STATES = 64

# For the update scheme, a raised rate must have this significance and rest on so many changes.
_SCHEME_SIGNIFICANCE, _FEWEST_CHANGES = 1e-4, 10
# A change this likely was not left to the draw of one node among several.
_CERTAIN = 0.6
# In an asynchronous series, the state explains at least this share of the changes after a rest.
_LEAST_DRIVEN = 0.05

# The significance of all step-by-step tests together.
_SIGNIFICANCE = 0.005
# A rule that is wrong in a state seen a few times is a doubt that the intervals already carry. So a
# difference must be of so many events.
_LEAST_DIFFERENCE = 8
# The past is summed over so many steps, and the recording is cut into so many periods.
_WINDOWS = (1, 4, 16, 64, 256)
_PERIODS = 8

# The simulations that give the mean and the spread of each share of the time.
_REFERENCE_RUNS = 20
# A series of the model lies further out than 99 others with a probability of 1%. Once the model is
# rejected anyway, 5% is enough to describe how it fails.
_TEST_RUNS, _DESCRIBING_RUNS = 99, 19
# It must also lie so many standard deviations out, each at least so large a share of the time.
_DEVIATIONS, _LEAST_SPREAD = 5, 0.002
# Rarer states and basins are taken as unvisited.
_LEAST_SHARE = 0.001
# A change is counted after rests of so many steps, as a share of at least so many rests.
_RESTS, _FEWEST_RESTS = (2, 4, 8, 16), 100


def _count_in(contexts: Mask, happened: Mask, possible: Mask) -> Floats:
    """Each node's events and then its trials in each context; shape (2, n, contexts).

    `contexts` has shape (steps, contexts), and the others (steps, n).
    """
    counts = np.zeros((2, happened.shape[1], contexts.shape[1]))
    for start in range(0, len(happened), _BLOCK):
        block = slice(start, start + _BLOCK)
        marks = np.array([(happened[block] & possible[block]).T, possible[block].T], np.float32)
        counts += marks @ contexts[block].astype(np.float32)
    return counts


def _log_likelihood_ratio(
    hits: Floats, expected: Floats, trials: Floats, all_hits: Floats, all_trials: Floats
) -> Floats:
    """Of one rate inside a context and another outside it, against the `expected` hits inside.

    Twice this is the G statistic of the two-by-two table, which is χ² with one degree of freedom.
    """

    def cells(inside: Floats) -> Floats:
        outside = all_hits - inside
        return np.array([inside, trials - inside, outside, all_trials - trials - outside])

    return rel_entr(cells(hits), cells(expected).clip(1e-9)).sum(axis=0).clip(0)


def _commonest(states: Bits | Mask) -> tuple[Mask, Mask]:
    """The commonest states, and a context for each. The contexts beyond them are empty."""
    distinct, numbers, counts = distinct_rows(states)
    order = np.argsort(-counts)
    contexts = np.argsort(order)[numbers, None] == np.arange(_COMMONEST_STATES)
    return distinct[order[:_COMMONEST_STATES]], contexts


def detect_update(data: Recording) -> Update:
    """The scheme behind a series: asynchronous if it lingers in states that it is bound to leave.

    A synchronous network that keeps its state twice is at a fixed point. Only noise moves it from
    there, and noise does not depend on the state. So if the changes after such a rest do depend on
    it, some node was waiting to be drawn. But changes that are nearly certain speak against that,
    since no node is drawn so often.
    """
    values = data.values
    steps = data.pairs(data.observed, 3)
    moved = [values[steps + lag] + values[steps + lag + 1] == 1 for lag in range(3)]
    states, known = values[steps + 2], values[steps + 3] >= 0
    rested = ~(moved[0] | moved[1]).any(axis=1)
    changes = moved[2][rested]
    if changes.sum() < _FEWEST_CHANGES:
        return "synchronous"
    rates, excess = _raised_rates(states[rested], changes, known[rested])
    slow = (excess * (rates < _CERTAIN)).max(axis=(0, 2)).sum()
    if slow <= _LEAST_DRIVEN * changes.sum():
        return "synchronous"
    # A misread bit is certain to change back, so nodes that have just changed do not count.
    rates, excess = _raised_rates(states, moved[2], known & ~moved[1])
    certain = (excess * (rates > _CERTAIN)).max(axis=(0, 2)).sum()
    return "asynchronous" if certain < slow / 2 else "synchronous"


def _raised_rates(states: Bits, changes: Mask, possible: Mask) -> tuple[Floats, Floats]:
    """The rate of `changes` in each context, and how many of them exceed the rate elsewhere.

    A context is the node's own value together with a value of one other node, or with one of the
    commonest states, so both results have shape (2, n, contexts). The excess is 0 unless the rate
    is significantly higher than elsewhere, and higher by half.
    """
    contexts = np.hstack([states == 0, states == 1, _commonest(states)[1]])
    by_value = [_count_in(contexts, changes, possible & (states == value)) for value in (0, 1)]
    hits, trials = np.stack(by_value, axis=1)
    known = possible & (states >= 0)
    all_hits, all_trials = (known & changes).sum(axis=0)[:, None], known.sum(axis=0)[:, None]
    inside = hits / np.maximum(trials, 1)
    outside = (all_hits - hits) / np.maximum(all_trials - trials, 1)
    expected = trials * all_hits / np.maximum(all_trials, 1)
    ratios = _log_likelihood_ratio(hits, expected, trials, all_hits, all_trials)
    significant = ratios > np.log(hits.size / _SCHEME_SIGNIFICANCE)
    raised = significant & (inside > 1.5 * outside) & (hits >= _FEWEST_CHANGES)
    return inside, (inside - outside) * trials * raised


class Events(NamedTuple):
    """Where something `happened` to a node, among the steps where it was `possible`.

    Both have shape (steps, n). `name` is a plural, such as "flips". Events are `exclusive` if one
    of them makes another in the same step less likely.
    """

    name: str
    happened: Mask
    possible: Mask
    exclusive: bool = False


def stepwise_misfit(
    kinds: Sequence[Events], states: Mask, targets: Mask, nodes: Sequence[str], tolerated: float
) -> str | None:
    """The clearest sign that some events lack a constant rate, in words; None if there is none.

    Each context gets a likelihood-ratio test, for each node and for all together. Bonferroni's
    bound allows for the number of tests within a family of contexts, and then for the families.

    `states` has the state before each step, and `targets` the values of the rules there. A
    difference from the prediction counts only if it exceeds the `tolerated` share of all events.
    """
    total = sum(events.happened.sum() for events in kinds if not events.exclusive)
    least = max(_LEAST_DIFFERENCE, tolerated * total)
    tests: list[tuple[float, float, str]] = []
    for events in kinds:
        for contexts, counts in _families(events, states, targets, nodes):
            tests += _strongest_tests(events, contexts, counts, nodes, least)
    p_value, _, finding = min(tests)
    return finding if p_value * len(tests) < _SIGNIFICANCE else None


def _strongest_tests(
    events: Events, contexts: Sequence[str], counts: Floats, nodes: Sequence[str], least: float
) -> Iterator[tuple[float, float, str]]:
    """For single nodes and then for all: the strongest test's p-value, -ln ratio and finding."""
    all_hits = events.happened.sum(axis=0)[:, None]
    all_trials = events.possible.sum(axis=0)[:, None]
    hits, trials = counts
    each = [hits, trials * all_hits / np.maximum(all_trials, 1), trials, all_hits, all_trials]
    together = [table.sum(axis=0, keepdims=True) for table in each]
    for subjects, tables in (nodes, each), (["the nodes"], together):
        seen, expected = tables[:2]
        ratios = _log_likelihood_ratio(*tables)
        ratios[np.abs(seen - expected) < least] = 0
        subject, context = best = divmod(int(ratios.argmax()), len(contexts))
        finding = (
            f"{contexts[context]}, it predicts {expected[best]:,.0f} {events.name} of "
            f"{subjects[subject]}, and the series shows {seen[best]:,.0f}"
        )
        yield chdtrc(1, 2 * ratios[best]) * ratios.size, -ratios[best], finding


def _families(
    events: Events, states: Mask, targets: Mask, nodes: Sequence[str]
) -> Iterator[tuple[list[str], Floats]]:
    """For each family of contexts, their descriptions, and counts like those of `_count_in`."""
    name, happened, possible, exclusive = events
    own = {
        text: [(happened & context).sum(axis=0), (possible & context).sum(axis=0)]
        for text, context in _own_contexts(events, states, targets)
    }
    yield list(own), np.stack(list(own.values()), axis=2)
    for texts, contexts in _shared_contexts(events, states, nodes):
        off, on = (_count_in(contexts, happened, possible & side) for side in (~targets, targets))
        yield texts, off + on
        # Noise that favours one value cancels out unless the two values are counted apart.
        sides = [f"{text} and the node's rule gives {value}" for value in "01" for text in texts]
        yield sides, np.concatenate([off, on], axis=2)
    if not exclusive:
        others = _count_in(happened, happened, possible) * (1 - np.eye(len(nodes)))
        yield [f"in the steps with {name} of {node}" for node in nodes], others


def _own_contexts(events: Events, states: Mask, targets: Mask) -> Iterator[tuple[str, Mask]]:
    """Contexts that differ from node to node, each of shape (steps, n)."""
    name, happened, _, exclusive = events
    yield "where the node is on", states
    yield "where the node's rule gives 1", targets
    yield "where the node's rule changes it", targets != states
    yield "where the node has just changed", states != _earlier(states)
    majority = states.mean(axis=1, keepdims=True) > 0.5
    yield "where the node's rule goes against most nodes", targets != majority
    forecast = _forecast(events, states, targets)
    yield "where a regression on the last two states expects more", forecast
    upward = (happened * np.where(targets, np.int8(-1), np.int8(1))).sum(axis=1)
    for window in _WINDOWS:
        lately = _recent(upward, window)[:, None] - window * upward.mean()
        yield f"{_after(window)} {name} mostly the same way", (lately > 0) != targets
        yield f"{_after(window)} {name} of the same node", _recent(happened, window) > 0
    if not exclusive:
        # Only the nodes further left count, or each coincidence would be counted twice.
        left = np.logical_or.accumulate(happened, axis=1)
        yield f"in the steps with {name} in an earlier column", _earlier(left.T).T


def _shared_contexts(
    events: Events, states: Mask, nodes: Sequence[str]
) -> Iterator[tuple[list[str], Mask]]:
    """Families of contexts that all nodes share, with a column for each context."""
    for form, values in ("where {} is {}", states), ("where {} was {} before", _earlier(states)):
        texts = [form.format(node, value) for value in ("off", "on") for node in nodes]
        yield texts, np.hstack([~values, values])

    common, contexts = _commonest(states)
    yield _in_states(common), contexts[:, : len(common)]

    yield [f"a step after {events.name} of {node}" for node in nodes], _earlier(events.happened)

    total = events.happened.sum(axis=1)
    busy = np.transpose([_recent(total, window) > window * total.mean() for window in _WINDOWS])
    yield [f"{_after(window)} more {events.name} than usual" for window in _WINDOWS], busy

    period = np.arange(len(states))[:, None] * _PERIODS // len(states)
    first, last = np.triu_indices(_PERIODS)
    spans = zip(first / _PERIODS, (last + 1) / _PERIODS, strict=True)
    texts = [f"from {start:.0%} to {end:.0%} of the recording" for start, end in spans]
    yield texts, (first <= period) & (period <= last)


def _forecast(events: Events, states: Mask, targets: Mask) -> Mask:
    """Where a ridge regression on the last two states expects more events than usual.

    It adds up influences that are each too weak to be seen, such as those of many regulators. Each
    stretch of the recording is forecast from the earlier ones only, which keeps the test valid.
    """
    rates = events.happened.sum(axis=0) / np.maximum(events.possible.sum(axis=0), 1)
    predictors = np.column_stack([states, _earlier(states), np.ones(len(states), bool)])
    size = predictors.shape[1]
    gram, moments = np.zeros((size, size)), np.zeros((size, states.shape[1]))
    higher = np.zeros_like(states)
    for rows in np.array_split(np.arange(len(states)), 2 * _PERIODS):
        signs = 2.0 * predictors[rows] - 1
        # An event turns a node off where its rule gives 1, and on where it gives 0.
        direction = np.where(targets[rows], -1, 1)
        ridge = (1 + gram[0, 0] / 2) * np.eye(size)
        higher[rows] = direction * (signs @ np.linalg.solve(gram + ridge, moments)) > 0
        gram += signs.T @ signs
        moments += signs.T @ (direction * (events.happened[rows] - rates * events.possible[rows]))
    return higher


def long_run_misfit(
    states: Mask, first: Mask, simulate: Callable[[], Mask], found: Basins, rejected: bool
) -> str | None:
    """The share of the time that differs most from the simulations, in words; None if all fit.

    This is a Monte Carlo test. `simulate` gives series of the same lengths and the same `first`
    states, so the real one need not be stationary, and may never mix. Some simulations give the
    mean and the spread of each share. Others show how far from those a series of the model may lie,
    and stop as soon as one lies as far as the real one (Besag and Clifford, 1991).

    `found` has the basins of the network, and `rejected` says whether it has failed another test.
    """
    runs = [_shares(simulate(), first, found) for _ in range(_REFERENCE_RUNS)]
    reference = pd.DataFrame(runs).fillna(0)
    mean, spread = reference.mean(), reference.std()

    def deviations(shares: pd.Series) -> pd.Series:
        difference = shares.sub(mean, fill_value=0).abs()
        return difference / np.hypot(spread.reindex(difference.index, fill_value=0), _LEAST_SPREAD)

    seen = _shares(states, first, found)
    place, furthest = deviations(seen).agg(["idxmax", "max"])
    if furthest < _DEVIATIONS:
        return None
    for _ in range(_DESCRIBING_RUNS if rejected else _TEST_RUNS):
        runs.append(_shares(simulate(), first, found))
        if deviations(runs[-1]).max() >= furthest:
            return None
    return (
        f"it predicts a share of {np.mean([run.get(place, 0) for run in runs]):.3f} of the steps "
        f"{place}, and the series shows {seen.get(place, 0):.3f}"
    )


def _shares(path: Mask, first: Mask, found: Basins) -> pd.Series:
    """The share of the steps with each node on, in each state and basin, and ending a rest."""
    means = zip(found.nodes, path.mean(axis=0), strict=True)
    shares = {f"with {node} on": mean for node, mean in means}
    states, _, counts = distinct_rows(path)
    visits = counts / len(path)
    common = visits >= _LEAST_SHARE
    shares.update(zip(_in_states(states[common]), visits[common], strict=True))
    # Sampled basins would need a trajectory from every state.
    if found.exact:
        labels = workings_of(found).locate(states.astype(np.uint8))
        basins = np.bincount(labels[labels >= 0], visits[labels >= 0])
        shares |= {f"within basin {i}": basins[i] for i in np.flatnonzero(basins >= _LEAST_SHARE)}
    # A smooth signal that hovers at its threshold resembles misread bits, but for its long rests.
    changed = (path[1:] != path[:-1])[~first[1:]]
    for steps in _RESTS:
        rested = _recent(changed, steps) == 0
        text = f"with a change of a node that has rested for {steps} or more"
        shares[text] = (changed & rested).sum() / max(rested.sum(), _FEWEST_RESTS)
    return pd.Series(shares)


def _earlier(rows: Mask) -> Mask:
    """The row before each row, and all False before the first."""
    return np.concatenate([np.zeros_like(rows[:1]), rows[:-1]])


def _recent(counts: Mask | Indices, window: int) -> Indices:
    """The sum over the `window` rows before each row."""
    sums = np.cumsum(counts, axis=0, dtype=np.int32) - counts
    sums[window:] -= sums[:-window].copy()
    return sums


def _in_states(states: Mask) -> list[str]:
    """A description of each state by its bits, in the order of the columns."""
    return [f"in the state {bits}" for bits in spell(states.astype(np.uint8), b"01")]


def _after(window: int) -> str:
    return "a step after" if window == 1 else f"within {window} steps after"
