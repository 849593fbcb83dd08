"""When a series cannot support an estimate, and what it may have missed.

Whether the steps are a sample of the long run, and whether they are one series or several.

The cycles that a series runs through, and whether its labels agree with them.

Each recurring pattern is mapped to its most frequent successor. The cycles of that map are the
attractors that the series shows, so each should have a basin to itself.

Whether events at a node depend on the state, and what that says about the update scheme.

Whether the departures from a model are independent, as flips are.
"""

from __future__ import annotations

import inspect
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import bdtr, bdtrc, gammaincc, rel_entr
from scipy.stats import rankdata
from sklearn.pipeline import Pipeline

from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.stats.measures import entropy
from markovbn.stats.occupancy import ENOUGH_SWITCHES, Occupancy, occupancy
from markovbn.timeseries.data import (
    ENOUGH_TRANSITIONS,
    Bits,
    Recording,
    count_series,
    distinct_rows,
    sums_by,
)

# With fewer perturbations a node, a basin that is hard to enter and to leave is often missed.
_ENOUGH_KICKS = 30
_LONGEST_PERIOD = 64
# A basin that holds the series for fewer steps than this is easily taken for a transient.
_SHORTEST_VISIT = 10
_FLEETING_VISIT = 4
_MANY_RARE_BASINS = 5
_SWITCHES_PER_RARE_BASIN = 30

LONGER = "record longer series, or use the stationary_ of RuleBasins"
BY_PERSISTENCE_ALONE = (
    "the series is asynchronous, where this estimator judges only by how long a pattern lasts, "
    "so it may merge or split basins and its intervals often miss; compare with RuleBasins"
)


def unseen_entropy(kicks: float, transitions: int, level: float) -> float:
    """The entropy of a basin rare enough to have been missed: the rule of three."""
    chances = min(kicks, transitions / _SHORTEST_VISIT)
    share = min(0.5, -np.log1p(-level) / chances)
    return entropy(np.array([share, 1 - share]))


def too_short(data: Recording) -> list[str]:
    """A warning if no estimator could make anything of so few steps."""
    if data.transitions >= ENOUGH_TRANSITIONS:
        return []
    return [
        f"the series is too short to estimate basins: it has {data.transitions} transitions, "
        f"where {ENOUGH_TRANSITIONS} are the least; record thousands"
    ]


def no_information(kicks_per_node: float, counted: Occupancy) -> list[str]:
    """Why the visits say nothing about the entropy, if that is so."""
    if not counted.switches and counted.entropy > 0:
        return [
            "no series ever switched basins, so the shares show where the series started, "
            f"not the long run; {LONGER}"
        ]
    if not counted.switches and kicks_per_node < _ENOUGH_KICKS:
        return [
            "the series never switched basins and was too seldom perturbed to show "
            f"whether there are others; {LONGER}"
        ]
    return []


def weak_support(data: Recording, counted: Occupancy) -> list[str]:
    """Why the visits to the basins do not bear the estimate out, if that is so."""
    if counted.entropy > 0 and not counted.mixed:
        return [
            f"the series switched basins too seldom to support the estimate: "
            f"{counted.switches:,} switches, worth about {counted.effective_size:,.0f} "
            f"independent draws, where {ENOUGH_SWITCHES} of each are needed; {LONGER}"
        ]
    if data.transitions < _FLEETING_VISIT * counted.switches:
        return [
            f"a visit to a basin lasts only {data.transitions / counted.switches:.1f} steps on "
            "average, so the basins may be no more than slow fluctuations; record more often or "
            "perturb less, and compare the estimators"
        ]
    if counted.entered_once >= max(_MANY_RARE_BASINS, counted.switches / _SWITCHES_PER_RARE_BASIN):
        return [
            f"{counted.entered_once:,} basins were entered only once, so others were probably "
            f"never seen, and the entropy is too low; {LONGER}"
        ]
    return []


def count_kicks(data: Recording) -> float:
    """How often the series began, or broke the rhythm that it keeps best."""
    fewest = np.inf
    for period in range(1, min(_LONGEST_PERIOD, data.lengths.max() // 2) + 1):
        steps = data.pairs(data.observed, period)
        if len(steps):
            # One value is 0 and the other 1 exactly where they add up to 1.
            broken = (data.values[steps] + data.values[steps + period] == 1).any(axis=1)
            # A perturbation breaks the rhythm twice: against the past, and against the future.
            fewest = min(fewest, broken.mean() * data.observed.sum() / 2)
    return fewest + len(data.lengths)


# A series has forgotten its start after this many switches, or perturbations of each node.
_FORGETTING = 5
_SIGNIFICANCE = 1e-3
_SEAM_SIGNIFICANCE = 1e-6
_RETURNS = 5
_LONG_RUN = 500
_PASS_LENGTHS = "pass their lengths to fit, or give a list of series"


def not_stationary(data: Recording, labels: Indices, counted: Occupancy, kicks: float) -> list[str]:
    """A warning if the shares depend on where the series began, or drift."""
    count, n = len(data.lengths), data.values.shape[1]
    events = counted.switches if counted.entropy > 0 else kicks / n
    brief = count > 1 and events < _FORGETTING * count
    if brief and (_starts_differ(data) or _shares_flow(data, labels, counted)):
        return [
            f"the {count:,} series are not stationary: at {len(labels) / count:,.0f} steps on "
            f"average, the shares show where they started and not the long run; {LONGER}"
        ]
    halves = np.array_split(labels, 2)
    if counted.switches >= ENOUGH_SWITCHES and min(half.max() for half in halves) >= 0:
        early, late = (occupancy(half, len(counted.shares), level=0.999) for half in halves)
        ends = early.intervals, late.intervals
        if (np.maximum(*ends)[:, 0] > np.minimum(*ends)[:, 1]).any():
            return [
                "the series is not stationary: the shares differ between its first half and its "
                "second; keep the conditions constant, or leave out the start"
            ]
    return []


def _starts_differ(data: Recording) -> bool:
    """Sign tests of the first step of each series against its last: by node, and by rarity."""
    last = np.cumsum(data.lengths) - 1
    first = last + 1 - data.lengths
    _, numbers, counts = distinct_rows(data.values)
    starts, ends = data.values[first], data.values[last]
    changes = np.column_stack(
        [(ends - starts) * (starts + ends == 1), counts[numbers[last]] - counts[numbers[first]]]
    )
    up, down = (changes > 0).sum(axis=0), (changes < 0).sum(axis=0)
    return bool(2 * bdtr(np.minimum(up, down), up + down, 0.5).min() < _SIGNIFICANCE / len(up))


def _shares_flow(data: Recording, labels: Indices, counted: Occupancy) -> bool:
    """Whether the observed switches, if they went on, would take the entropy off its interval."""
    steps, shares = data.pairs(labels >= 0), counted.shares
    leaving = np.bincount(labels[steps], minlength=len(shares))
    steps = steps[labels[steps] != labels[steps + 1]]
    if not len(steps):
        return False
    odds = 1 / leaving[labels[steps]]
    flow = csr_array((odds, (labels[steps + 1], labels[steps])), (len(shares),) * 2)
    flow /= 2 * flow.sum(axis=0).max()
    stay = 1 - flow.sum(axis=0)
    for _ in range(_LONG_RUN):
        shares = flow @ shares + stay * shares
    low, high = counted.entropy_interval
    return not low <= entropy(shares) <= high


def joined_series(data: Recording) -> list[str]:
    """A warning if what came as one series seems to be several, end to end."""
    if (count := count_series(_given_to_pipeline())) > len(data.lengths):
        return [
            f"a step of the Pipeline joined {count:,} series end to end; pass their lengths to "
            'its fit as <step>__lengths, or keep the index with set_output(transform="pandas")'
        ]
    total = len(data.values)
    lengths = [length for length in range(3, total // 2 + 1) if total % length == 0]
    if len(data.lengths) > 1 or not lengths:
        return []
    surprises, first = _surprises(data.filled), (data.filled == data.filled[0]).all(axis=1)
    # In one series, each of these scores is exponential, wherever its step lies.
    scores = -np.log(rankdata(-surprises, "max") / len(surprises))

    def chance(length: int) -> tuple[float, float]:
        seams = scores[length - 1 :: length]
        # Or the series keeps coming back to its first state on the dot, from anywhere.
        returns = first[::length].all() and np.count_nonzero(seams) >= _RETURNS
        by_luck = first.mean() ** len(seams) if returns else 1.0
        return min(by_luck, gammaincc(len(seams), seams.sum())), -seams.sum()

    length = min(lengths, key=chance)
    if chance(length)[0] > _SEAM_SIGNIFICANCE:
        return []
    return [
        f"the series jumps after every {length:,} steps, so it looks like {total // length:,} "
        f"series end to end; {_PASS_LENGTHS}"
    ]


def _given_to_pipeline() -> Any:
    """The data that a calling Pipeline got. Its transformers drop the index and leave no trace."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("markovbn."):
        frame = frame.f_back
    caller = (
        frame.f_locals if frame and frame.f_globals.get("__name__") == Pipeline.__module__ else {}
    )
    return caller.get("X")


def _surprises(values: Bits) -> Floats:
    """How far each next state lies from a linear forecast; 0 for a state's commonest move."""
    before = np.column_stack([values[:-1], np.ones(len(values) - 1)])
    gram = before.T @ before + np.eye(before.shape[1])
    errors = values[1:] - before @ np.linalg.solve(gram, before.T @ values[1:])
    path = distinct_rows(values == 1)[1]
    _, moves, counts = np.unique(path[:-1] * len(path) + path[1:], False, True, True)
    most = np.full(len(path), 3)
    np.maximum.at(most, path[:-1], counts[moves])
    return np.where(counts[moves] == most[path[:-1]], 0, (errors**2).sum(axis=1))


_CYCLE_SIGHTINGS = 5
_CYCLE_SIGNIFICANCE = 1e-5
# Merged cycles matter once their entropy takes this much of the interval's upper arm.
_TOLERATED_ARM = 0.35
_TOLERATED_EMPTY = 0.04


class ObservedCycles(NamedTuple):
    """The distinct `patterns` and their `counts`, and the pattern of each step or -1.

    `cycle` numbers the cycle that each pattern lies on, or is -1, and `successor` is the map.
    """

    patterns: Bits
    counts: Indices
    path: Indices
    cycle: Indices
    successor: Indices


def is_patchy(data: Recording) -> bool:
    """Whether too few transitions have every value, so that the gaps must be filled."""
    return bool(len(data.pairs(data.complete)) < data.observed.sum() / 4)


def observed_cycles(data: Recording, filled: Bits, sightings: float) -> ObservedCycles:
    """The map on patterns with at least so many `sightings`. Patchy data is taken as `filled`."""
    usable = data.observed if is_patchy(data) else data.complete
    patterns, numbers, counts = distinct_rows(filled[usable] == 1)
    path = np.full(len(usable), -1)
    path[usable] = numbers
    steps = data.pairs(usable)
    moves = csr_array((np.ones(len(steps)), (path[steps], path[steps + 1])), (len(counts),) * 2)
    moves.data += (counts / (counts.max() + 1))[moves.indices]  # Ties go to the commoner one.
    sources = np.flatnonzero((counts >= sightings) & (np.diff(moves.indptr) > 0))
    successor = np.full(len(counts), -1)
    if len(sources):
        successor[sources] = moves[sources].argmax(axis=1)
    graph = csr_array((np.ones(len(sources)), (sources, successor[sources])), moves.shape)
    cycle = connected_components(graph, connection="strong")[1]
    cycle[(np.bincount(cycle)[cycle] == 1) & (graph.diagonal() == 0)] = -1
    return ObservedCycles(patterns.astype(np.int8), counts, path, cycle, successor)


def unstable_count(data: Recording, labels: Indices, shares: Floats, arm: float) -> list[str]:
    """A warning if basins hold several cycles, or none. `arm` is the interval's reach upwards."""
    _, counts, path, cycle, successor = observed_cycles(data, data.filled, _CYCLE_SIGHTINGS)
    steps = data.pairs((path >= 0) & (labels >= 0))
    steps = steps[cycle[path[steps]] >= 0]
    if not len(steps):
        return []
    _, on, visits = np.unique(cycle[path[steps]], return_inverse=True, return_counts=True)
    ahead = successor[path[steps]]
    followed = np.bincount(on, ahead == path[steps + 1])
    by_chance = np.bincount(on, counts[ahead] / counts.sum()) / visits
    real = bdtrc(followed - 1, visits, by_chance.clip(max=1)) < _CYCLE_SIGNIFICANCE
    table = csr_array((np.ones(len(on)), (on, labels[steps])), (len(visits), len(shares)))
    homes, visits = table.argmax(axis=1)[real], visits[real]
    held = np.unique(homes)
    lost = sum(shares[b] * entropy(visits[homes == b] / visits[homes == b].sum()) for b in held)
    if lost > _TOLERATED_ARM * arm:
        return [
            f"the number of basins is not stable: the series shows {len(homes):,} cycles, but "
            f"they fall into {len(held):,} basins, which loses about {lost:.2f} nats; record more "
            "often or perturb less, or use RuleBasins"
        ]
    empty = 1 - shares[held].sum()
    if len(held) and empty > _TOLERATED_EMPTY and not is_patchy(data):
        return [
            f"the number of basins is not stable: {empty:.0%} of the steps lie in basins with no "
            "recurring cycle, which may be transients; record a longer series, or use RuleBasins"
        ]
    return []


_CONTEXT_SIGNIFICANCE = 1e-4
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
    higher = (gain > np.log(hits.size / _CONTEXT_SIGNIFICANCE)) & (inside > 1.5 * outside)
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


# Departures count as dependent beyond this many standard errors, if the correlation also matters.
_ERRORS = 5
_CORRELATION = 0.05
# The signs of unrecorded nodes, among patterns with so many sightings: a correlation of the
# departures, a share of them at raised rates, and a log-likelihood ratio for the step before.
_SIGHTINGS, _PATTERNS = 20, 1000
_JOINT, _UNEVEN, _MEMORY = 0.2, 0.08, 14


def have_memory(residuals: Floats, steps: Indices) -> bool:
    """Whether departures follow each other. `residuals` has a row of mean 0 for each step."""
    follows, sums = np.flatnonzero(np.diff(steps) == 1), residuals.sum(axis=1)
    return _biased(sums[follows] * sums[follows + 1], residuals, _ERRORS, _CORRELATION)


def _come_together(residuals: Floats) -> bool:
    """Whether departures at different nodes fall in the same step."""
    return _biased(residuals.sum(axis=1) ** 2 - (residuals**2).sum(axis=1), residuals, 3.5, _JOINT)


def _biased(products: Floats, residuals: Floats, errors: float, least: float) -> bool:
    if len(products) < 2:
        return False
    error, variance = products.std() / len(products) ** 0.5, (residuals**2).sum(axis=1).mean()
    return bool(abs(products.mean()) > max(errors * error, least * variance))


def unrecorded_nodes(data: Recording) -> list[str]:
    """A warning if the commonest patterns do not fix their successors, and the past helps to.

    Slow sampling and random rules also blur the successor, but leave no memory. Misread bits
    leave a memory, but hardly blur it beyond independent flips.
    """
    steps = data.pairs(data.observed)
    steps = steps[data.complete[steps]]
    if not len(steps):
        return []
    patterns, path, _ = distinct_rows(data.values == 1)
    counts = np.bincount(path[steps])
    common = np.argsort(-counts)[: min(_PATTERNS, np.count_nonzero(counts >= _SIGHTINGS))]
    # A pattern next to a far commoner one may be that one, misread.
    signs = 2.0 * patterns[common] - 1
    beside = (signs @ signs.T == signs.shape[1] - 2) * counts[common]
    steps = steps[np.isin(path[steps], common[beside.max(axis=1, initial=0) < 5 * counts[common]])]
    if len(steps) < _SIGHTINGS:
        return []
    after = data.values[steps + 1]
    means, sizes = _means(path[steps], after)
    residuals = ((after == 1) - means) * (after >= 0) * np.where(means > 0.5, -1, 1)
    rates = np.minimum(means, 1 - means)
    usual = np.median(rates.mean(axis=0))
    raised = (rates - 2 * usual) * np.sqrt(sizes) > 4 * np.sqrt(2 * usual)
    uneven = ((rates - usual) * raised).sum() > _UNEVEN * rates.sum()
    if not uneven and not _come_together(residuals):
        return []
    finer, sizes = _means(path[steps] * len(path) + path[steps - 1], after)
    divergences = rel_entr(finer, means) + rel_entr(1 - finer, 1 - means)
    if (sizes * np.where(sizes > 0, divergences, 0)).max() < _MEMORY:
        return []
    return [
        "the next step depends on more than the recorded state, so nodes seem to be unrecorded, or "
        "many bits misread. The estimate is of the basins that the recorded nodes show, and the "
        "network may have more; record the other nodes"
    ]


def _means(groups: Indices, values: Bits) -> tuple[Floats, Floats]:
    """For each row and node, the mean and the number of the values in the row's group."""
    groups = np.unique(groups, return_inverse=True)[1]
    ones, known = sums_by(groups, values == 1), sums_by(groups, values >= 0)
    return (ones / known.clip(1))[groups], known[groups]
