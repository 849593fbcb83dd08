"""Whether a series departs from its learnt rules as the model says: by independent flips.

In the model, a node flips at one rate whatever the state, the past, the time and the other nodes'
flips. So in any set of steps that is chosen by those alone, the number of its flips is known in
advance. That holds for each step given the one before, so it needs neither a stationary series nor
a correction for autocorrelation. Each such context gets a likelihood-ratio test, for each node and
for all together, and Bonferroni's bound allows for their number.

For m steps of n nodes, the time is of order m n², and the memory of order m n.

Whether a series spends its time where the learnt network would: a Monte Carlo test.

The series is compared with simulated ones of the same lengths and the same first states, so it
need not be stationary, and may never mix. Some simulations give the mean and the spread of each
share of the time. Others show how far from those a series of the model may lie, and stop as soon
as one lies as far as the real one (Besag and Clifford, 1991).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.attractor import spell
from markovbn.attractors.result import Basins
from markovbn.timeseries.data import distinct_rows
from markovbn.timeseries.diagnostics import count_in_contexts, log_likelihood_ratio
from markovbn.timeseries.labelling import sure_basins

_SIGNIFICANCE = 0.005
# A rule that is wrong in a state seen a few times is a doubt that the intervals already carry.
_LEAST_DIFFERENCE = 8
_COMMONEST_STATES = 64
# The past is looked at over so many steps, and the recording is cut into so many periods.
_WINDOWS = (1, 4, 16, 64, 256)
_PERIODS = 8


class Events(NamedTuple):
    """Where something `happened` to a node, among the steps where it was `possible`.

    Both have shape (steps, n). `name` is a plural, such as "flips". Events are `exclusive` if one
    of them makes another in the same step less likely.
    """

    name: str
    happened: Mask
    possible: Mask
    exclusive: bool = False


class _Counts(NamedTuple):
    """The events and the trials of each node (rows) in each of the `contexts` (columns)."""

    contexts: Sequence[str]
    hits: Floats
    trials: Floats


def dependence(
    kinds: Sequence[Events], states: Mask, targets: Mask, nodes: Sequence[str], tolerated: float
) -> str | None:
    """The clearest sign that some events lack a constant rate, in words; None if there is none.

    `states` has the state before each step, and `targets` the values of the rules there. A
    difference from the prediction counts only if it exceeds the `tolerated` share of all events.
    """
    least = max(
        _LEAST_DIFFERENCE,
        tolerated * sum(events.happened.sum() for events in kinds if not events.exclusive),
    )
    tests = [
        test
        for events in kinds
        for counts in _count(events, states, targets, nodes)
        for test in _tests(events, counts, nodes, least)
    ]
    chance, _, finding = min(tests)
    return finding if chance * len(tests) < _SIGNIFICANCE else None


def _tests(
    events: Events, counts: _Counts, nodes: Sequence[str], least: float
) -> Iterator[tuple[float, float, str]]:
    """For single nodes and then for all: the strongest test's p-value, -ln ratio and finding."""
    all_hits, all_trials = (
        marks.sum(axis=0)[:, None] for marks in (events.happened, events.possible)
    )
    expected = counts.trials * all_hits / np.maximum(all_trials, 1)
    each = counts.hits, expected, counts.trials, all_hits, all_trials
    together = tuple(table.sum(axis=0, keepdims=True) for table in each)
    for subjects, (hits, mean, trials, *totals) in (nodes, each), (["the nodes"], together):
        ratios = log_likelihood_ratio(hits, mean, trials, *totals)
        ratios[np.abs(hits - mean) < least] = 0
        best = divmod(int(ratios.argmax()), ratios.shape[1])
        finding = (
            f"{counts.contexts[best[1]]}, it predicts {mean[best]:,.0f} {events.name} of "
            f"{subjects[best[0]]}, and the series shows {hits[best]:,.0f}"
        )
        yield chdtrc(1, 2 * ratios[best]) * ratios.size, -ratios[best], finding


def _count(events: Events, states: Mask, targets: Mask, nodes: Sequence[str]) -> Iterator[_Counts]:
    """The counts in each family of contexts."""
    happened, possible = events.happened, events.possible
    own = [
        (name, (happened & context).sum(axis=0), (possible & context).sum(axis=0))
        for name, context in _own_contexts(events, states, targets)
    ]
    own_names, *tables = zip(*own, strict=True)
    yield _Counts(own_names, *map(np.transpose, tables))
    for names, contexts in _shared_contexts(events, states, nodes):
        # Noise that favours one value cancels out unless the two values are counted apart.
        off, on = (
            count_in_contexts(happened, possible & side, contexts) for side in (~targets, targets)
        )
        yield _Counts(names, *(off + on))
        sides = [f"{name} and the node's rule gives {value}" for value in "01" for name in names]
        yield _Counts(sides, *np.concatenate([off, on], axis=2))
    if not events.exclusive:
        others = count_in_contexts(happened, possible, happened) * (1 - np.eye(len(nodes)))
        yield _Counts([f"in the steps with {events.name} of {node}" for node in nodes], *others)


def _own_contexts(events: Events, states: Mask, targets: Mask) -> Iterator[tuple[str, Mask]]:
    """Contexts that differ from node to node, each of shape (steps, n)."""
    yield "where the node is on", states
    yield "where the node's rule gives 1", targets
    yield "where the node's rule changes it", targets != states
    yield "where the node has just changed", states != _earlier(states)
    majority = states.mean(axis=1, keepdims=True) > 0.5
    yield "where the node's rule goes against most nodes", targets != majority
    yield (
        "where a regression on the last two states expects more",
        _forecast(events, states, targets),
    )
    upward = (events.happened * np.where(targets, np.int8(-1), np.int8(1))).sum(axis=1)
    for window in _WINDOWS:
        lately = recent(upward, window)[:, None] - window * upward.mean()
        yield f"{_after(window)} {events.name} mostly the same way", (lately > 0) != targets
        yield (
            f"{_after(window)} {events.name} of the same node",
            recent(events.happened, window) > 0,
        )
    if not events.exclusive:
        # Only the nodes further left count, or each coincidence would be counted twice.
        left = np.logical_or.accumulate(events.happened, axis=1)
        yield f"in the steps with {events.name} in an earlier column", _earlier(left.T).T


def _shared_contexts(
    events: Events, states: Mask, nodes: Sequence[str]
) -> Iterator[tuple[Sequence[str], Mask]]:
    """Families of contexts that all nodes share, with a column for each context."""
    for form, values in ("where {} is {}", states), ("where {} was {} before", _earlier(states)):
        names = [form.format(node, value) for value in ("off", "on") for node in nodes]
        yield names, np.hstack([~values, values])

    distinct, numbers, counts = distinct_rows(states)
    common = np.argsort(-counts)[:_COMMONEST_STATES]
    yield [f"in {state_name(state)}" for state in distinct[common]], numbers[:, None] == common

    names = [f"a step after {events.name} of {node}" for node in nodes]
    yield names, _earlier(events.happened)

    total = events.happened.sum(axis=1)
    busy = [recent(total, window) > window * total.mean() for window in _WINDOWS]
    yield (
        [f"{_after(window)} more {events.name} than usual" for window in _WINDOWS],
        np.transpose(busy),
    )

    period = np.arange(len(states))[:, None] * _PERIODS // len(states)
    first, last = np.triu_indices(_PERIODS)
    names = [
        f"from {start / _PERIODS:.0%} to {(end + 1) / _PERIODS:.0%} of the recording"
        for start, end in zip(first, last, strict=True)
    ]
    yield names, (first <= period) & (period <= last)


def _forecast(events: Events, states: Mask, targets: Mask) -> Mask:
    """Where a ridge regression that was fitted to the earlier periods expects more events.

    It adds up influences that are each too weak to be seen, such as those of many regulators.
    """
    rates = events.happened.sum(axis=0) / np.maximum(events.possible.sum(axis=0), 1)
    size = 2 * states.shape[1] + 1
    gram, moments = np.zeros((size, size)), np.zeros((size, states.shape[1]))
    earlier, higher = _earlier(states), np.zeros_like(states)
    for rows in np.array_split(np.arange(len(states)), 2 * _PERIODS):
        signs = 2.0 * np.column_stack([states[rows], earlier[rows], np.ones(len(rows))]) - 1
        # An event turns a node off where its rule gives 1, and on where it gives 0.
        direction = np.where(targets[rows], -1, 1)
        ridge = (1 + gram[0, 0] / 2) * np.eye(size)
        higher[rows] = direction * (signs @ np.linalg.solve(gram + ridge, moments)) > 0
        gram += signs.T @ signs
        moments += signs.T @ (direction * (events.happened[rows] - rates * events.possible[rows]))
    return higher


def state_name(state: Mask) -> str:
    """A state as its bits, in the order of the columns."""
    return "the state " + spell(state[None].astype(np.uint8), b"01")[0]


def _earlier(rows: Mask) -> Mask:
    return np.concatenate([np.zeros_like(rows[:1]), rows[:-1]])


def recent(counts: Mask | Indices, window: int) -> Indices:
    """The sum over the `window` rows before each row."""
    sums = np.cumsum(counts, axis=0, dtype=np.int32) - counts
    sums[window:] -= sums[:-window].copy()
    return sums


def _after(window: int) -> str:
    return "a step after" if window == 1 else f"within {window} steps after"


_REFERENCE_RUNS = 20
# A series of the model lies further out than all of these with a probability of 1%. Once the
# model is rejected anyway, 5% is enough to describe how it fails.
_TEST_RUNS, _DESCRIBING_RUNS = 99, 19
# It must also lie so many standard deviations out, each at least so large a share of the time.
_DEVIATIONS, _LEAST_SPREAD = 5, 0.002
# Rarer states and basins are taken as unvisited.
_LEAST_SHARE = 0.001
# A change is counted after rests of so many steps, as a share of at least so many rests.
_RESTS, _FEWEST_RESTS = (2, 4, 8, 16), 100


def misplaced_time(
    states: Mask,
    first: Mask,
    simulate: Callable[[], Mask],
    found: Basins,
    nodes: Sequence[str],
    rejected: bool,
) -> str | None:
    """The share of the time that differs most from the simulations, in words; None if all fit.

    `first` marks the `states` that begin a series. `found` has the basins of the network, and
    `rejected` says whether it has failed another test.
    """

    def simulated() -> pd.Series:
        runs.append(_shares(simulate(), first, found, nodes))
        return runs[-1]

    def deviations(shares: pd.Series) -> pd.Series:
        difference = shares.sub(mean, fill_value=0).abs()
        return difference / np.hypot(spread.reindex(difference.index, fill_value=0), _LEAST_SPREAD)

    runs: list[pd.Series] = []
    reference = pd.DataFrame([simulated() for _ in range(_REFERENCE_RUNS)]).fillna(0)
    mean, spread = reference.mean(), reference.std()
    seen = _shares(states, first, found, nodes)
    place, furthest = deviations(seen).agg(["idxmax", "max"])
    count = _DESCRIBING_RUNS if rejected else _TEST_RUNS
    others = (deviations(simulated()).max() for _ in range(count))
    if furthest < _DEVIATIONS or any(other >= furthest for other in others):
        return None
    return (
        f"it predicts a share of {np.mean([run.get(place, 0) for run in runs]):.3f} of the steps "
        f"{place}, and the series shows {seen.get(place, 0):.3f}"
    )


def _shares(path: Mask, first: Mask, found: Basins, nodes: Sequence[str]) -> pd.Series:
    """The share of the steps with each node on, in each state and basin, and ending a rest."""
    shares = {f"with {node} on": on for node, on in zip(nodes, path.mean(axis=0), strict=True)}
    states, _, counts = distinct_rows(path)
    visits = counts / len(path)
    shares |= {
        f"in {state_name(states[i])}": visits[i] for i in np.flatnonzero(visits >= _LEAST_SHARE)
    }
    # Sampled basins would need a trajectory from every state.
    if found.exact:
        labels = sure_basins(found, states)
        basins = np.bincount(labels[labels >= 0], visits[labels >= 0])
        shares |= {f"within basin {i}": basins[i] for i in np.flatnonzero(basins >= _LEAST_SHARE)}
    # A smooth signal that hovers at its threshold looks like misread bits, but for its long rests.
    changed = (path[1:] != path[:-1])[~first[1:]]
    for steps in _RESTS:
        rested = recent(changed, steps) == 0
        name = f"with a change of a node that has rested for {steps} or more"
        shares[name] = (changed & rested).sum() / max(rested.sum(), _FEWEST_RESTS)
    return pd.Series(shares)
