"""The reasons to doubt an estimate that comes from counting steps.

Counting is right if the series are a sample of the long run, if they switch basins often, and if
the labels are the basins. Each test here checks one of these conditions without a model of the
network. It returns a list with one warning in it, or an empty one. `misfit` has the tests that
need a model.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.special import bdtr, bdtrc, gammaincc, rel_entr
from scipy.stats import rankdata

from markovbn._runtime.types import Floats, Indices
from markovbn.stats.measures import entropy
from markovbn.stats.occupancy import ENOUGH_SWITCHES, Occupancy, occupancy
from markovbn.timeseries.data import ENOUGH_TRANSITIONS, Bits, Recording, distinct_rows, sums_by
from markovbn.timeseries.labelling import is_patchy, observed_cycles

# The thresholds below are all empirical, in the sense of the package's docstring.

# With fewer perturbations a node, a basin that is hard to enter and to leave is often missed.
_ENOUGH_PERTURBATIONS = 30
# Perturbations are counted against periods of up to so many steps.
_LONGEST_PERIOD = 64
# A basin that holds the series for fewer steps than this is easily taken for a transient.
_SHORTEST_VISIT = 10
# If the average visit is shorter than this, the basins themselves are in doubt.
_FLEETING_VISIT = 4
# Basins that were entered only once point to unseen ones if there are so many of them, and at least
# one for so many switches.
_MANY_RARE_BASINS, _SWITCHES_PER_RARE_BASIN = 5, 30

# A series has forgotten its start after this many switches, or perturbations of each node.
_MIXING_EVENTS = 5
_STATIONARITY_SIGNIFICANCE = 1e-3
# The steps for which the observed switches are extrapolated.
_EXTRAPOLATED_STEPS = 500

# The significance is strict, since every divisor of the series' length is tried.
_SEAM_SIGNIFICANCE = 1e-6
# Returns to the first state count as seams only if so many of them come by surprise.
_FEWEST_RETURNS = 5

# An observed cycle needs so many sightings of each pattern, and must be followed beyond chance.
_CYCLE_SIGHTINGS, _CYCLE_SIGNIFICANCE = 5, 1e-5
# Merged cycles matter once their entropy takes this share of the interval's upper arm.
_TOLERATED_ARM = 0.35
# The share of the steps that may lie in basins without a cycle.
_TOLERATED_WITHOUT_CYCLE = 0.04

# Unrecorded nodes are sought among up to so many patterns, each with at least so many sightings.
_MOST_PATTERNS, _PATTERN_SIGHTINGS = 1000, 20
# Their signs: departures that coincide, in standard errors and as a correlation; the share of the
# departures that come at raised rates; and the nats that the step before adds to the likelihood.
_JOINT_ERRORS, _JOINT_CORRELATION = 3.5, 0.2
_RAISED_SHARE = 0.08
_MEMORY_NATS = 14

_LONGER = "record longer series, or use the stationary_ of RuleBasins"
BY_PERSISTENCE_ALONE = (
    "the series is asynchronous, where this estimator judges only by how long a pattern lasts, "
    "so it may merge or split basins and its intervals often miss; compare with RuleBasins"
)


def count_perturbations(data: Recording) -> float:
    """About how often a series began or was perturbed: its chances to reach another basin.

    On an attractor, a series repeats itself until a flip comes. So the breaks are counted at the
    period that it keeps best. Each period costs one pass over the data.
    """
    fewest = np.inf
    for period in range(1, min(_LONGEST_PERIOD, data.lengths.max() // 2) + 1):
        steps = data.pairs(data.observed, period)
        if len(steps):
            broken = (data.values[steps] + data.values[steps + period] == 1).any(axis=1)
            # A perturbation breaks the rhythm twice: against the past, and against the future.
            fewest = min(fewest, broken.mean() * data.observed.sum() / 2)
    return fewest + len(data.lengths)


def unseen_entropy(data: Recording, perturbations: float, level: float) -> float:
    """The entropy that a basin may add which is rare enough to have been missed.

    A basin of share p escapes k independent chances with probability e^(-k p). So p may be as large
    as -ln(1 - level) / k, which at 95% is the rule of three.
    """
    chances = min(perturbations, data.transitions.size / _SHORTEST_VISIT)
    share = min(0.5, -np.log1p(-level) / chances)
    return entropy(np.array([share, 1 - share]))


def too_short(data: Recording) -> list[str]:
    """A warning if no estimator could make anything of so few steps."""
    if data.transitions.size >= ENOUGH_TRANSITIONS:
        return []
    return [
        f"the series is too short to estimate basins: it has {data.transitions.size} transitions, "
        f"where {ENOUGH_TRANSITIONS} are the least; record thousands"
    ]


def no_information(data: Recording, counted: Occupancy, perturbations: float) -> list[str]:
    """A warning if the visits say nothing about ν, so that any entropy is possible."""
    if not counted.switches and counted.entropy > 0:
        return [
            "no series ever switched basins, so the shares show where the series started, "
            f"not the long run; {_LONGER}"
        ]
    if not counted.switches and perturbations / len(data.nodes) < _ENOUGH_PERTURBATIONS:
        return [
            "the series never switched basins and was too seldom perturbed to show "
            f"whether there are others; {_LONGER}"
        ]
    return too_short(data)


def weak_support(data: Recording, counted: Occupancy) -> list[str]:
    """A warning if the visits to the basins are too few, too brief, or too seldom repeated."""
    if counted.entropy > 0 and not counted.mixed:
        return [
            f"the series switched basins too seldom to support the estimate: "
            f"{counted.switches:,} switches, worth about {counted.effective_size:,.0f} "
            f"independent draws, where {ENOUGH_SWITCHES} of each are needed; {_LONGER}"
        ]
    if data.transitions.size < _FLEETING_VISIT * counted.switches:
        return [
            f"a visit to a basin lasts only {data.transitions.size / counted.switches:.1f} steps "
            "on average, so the basins may be no more than slow fluctuations; record more often "
            "or perturb less, and compare the estimators"
        ]
    if counted.entered_once >= max(_MANY_RARE_BASINS, counted.switches / _SWITCHES_PER_RARE_BASIN):
        return [
            f"{counted.entered_once:,} basins were entered only once, so others were probably "
            f"never seen, and the entropy is too low; {_LONGER}"
        ]
    return []


def not_stationary(
    data: Recording, labels: Indices, counted: Occupancy, perturbations: float
) -> list[str]:
    """A warning if the shares depend on where the series began, or drift.

    Replicates that are too brief to forget their starts may still be pieces of the long run, so
    they are doubted only if the data show a difference. A drift shows in the two halves of the
    recording, whose intervals for some share then do not overlap.
    """
    count = len(data.lengths)
    events = counted.switches if counted.entropy > 0 else perturbations / len(data.nodes)
    brief = count > 1 and events < _MIXING_EVENTS * count
    if brief and (_starts_differ(data) or _shares_would_move(data, labels, counted)):
        return [
            f"the {count:,} series are not stationary: at {len(labels) / count:,.0f} steps on "
            f"average, the shares show where they started and not the long run; {_LONGER}"
        ]
    halves = np.array_split(labels, 2)
    if counted.switches >= ENOUGH_SWITCHES and min(half.max() for half in halves) >= 0:
        level = 1 - _STATIONARITY_SIGNIFICANCE
        ends = [occupancy(half, len(counted.shares), level=level).intervals for half in halves]
        if (np.maximum(*ends)[:, 0] > np.minimum(*ends)[:, 1]).any():
            return [
                "the series is not stationary: the shares differ between its first half and its "
                "second; keep the conditions constant, or leave out the start"
            ]
    return []


def _starts_differ(data: Recording) -> bool:
    """Whether the first steps of the series differ from their last ones, by sign tests.

    In the long run, a change is as likely one way as the other. That is tested for each node and
    for how common the state is, with Bonferroni's bound for the number of tests.
    """
    first, last = np.flatnonzero(data.first), np.cumsum(data.lengths) - 1
    _, numbers, counts = distinct_rows(data.values)
    starts, ends = data.values[first], data.values[last]
    by_node = (ends - starts) * (starts + ends == 1)
    changes = np.column_stack([by_node, counts[numbers[last]] - counts[numbers[first]]])
    up, down = (changes > 0).sum(axis=0), (changes < 0).sum(axis=0)
    p_values = 2 * bdtr(np.minimum(up, down), up + down, 0.5)
    return bool(p_values.min() < _STATIONARITY_SIGNIFICANCE / len(p_values))


def _shares_would_move(data: Recording, labels: Indices, counted: Occupancy) -> bool:
    """Whether the observed switches, if they went on, would take the entropy off its interval.

    The switches define a Markov chain on the basins. Its rates are scaled so that the quickest
    basin is left at every other step, which keeps its long run and makes it settle soon.
    """
    shares = counted.shares
    steps = data.pairs(labels >= 0)
    time = np.bincount(labels[steps], minlength=len(shares))
    switches = steps[labels[steps] != labels[steps + 1]]
    if not len(switches):
        return False
    sources, targets = labels[switches], labels[switches + 1]
    flow = csr_array((1 / time[sources], (targets, sources)), (len(shares),) * 2)
    flow /= 2 * flow.sum(axis=0).max()
    stay = 1 - flow.sum(axis=0)
    for _ in range(_EXTRAPOLATED_STEPS):
        shares = flow @ shares + stay * shares
    low, high = counted.entropy_interval
    return not low <= entropy(shares) <= high


def joined_series(data: Recording) -> list[str]:
    """A warning if what came as one series seems to be several of equal length, end to end.

    Each transition is ranked by how surprising it is. Within one series, -ln of its relative rank
    is exponential wherever it lies, so the sum over k supposed seams has a gamma distribution. Real
    seams make that sum too large. Series with a common start also show in returns to the first
    state at every seam. The seams of unequal series are not found.
    """
    total = len(data.values)
    lengths = [length for length in range(3, total // 2 + 1) if total % length == 0]
    if len(data.lengths) > 1 or not lengths:
        return []
    scores = -np.log(rankdata(-_surprises(data.filled), "max") / (total - 1))
    at_start = (data.filled == data.filled[0]).all(axis=1)
    tests = []
    for length in lengths:
        seams = scores[length - 1 :: length]
        p_value = gammaincc(len(seams), seams.sum())
        if at_start[::length].all() and np.count_nonzero(seams) >= _FEWEST_RETURNS:
            p_value = min(p_value, at_start.mean() ** len(seams))
        tests.append((p_value, -seams.sum(), length))
    p_value, _, length = min(tests)
    if p_value > _SEAM_SIGNIFICANCE:
        return []
    return [
        f"the series jumps after every {length:,} steps, so it looks like {total // length:,} "
        "series end to end; pass their lengths to fit (to a Pipeline as <step>__lengths), or give "
        "a list of series"
    ]


def _surprises(values: Bits) -> Floats:
    """The squared error of a ridge regression's forecast of each next state.

    It is 0 for a state's commonest move, if that was seen at least three times.
    """
    before = np.column_stack([values[:-1], np.ones(len(values) - 1)])
    gram = before.T @ before + np.eye(before.shape[1])
    errors = values[1:] - before @ np.linalg.solve(gram, before.T @ values[1:])
    path = distinct_rows(values == 1)[1]
    _, moves, counts = np.unique(path[:-1] * len(path) + path[1:], False, True, True)
    most = np.full(len(path), 3)
    np.maximum.at(most, path[:-1], counts[moves])
    return np.where(counts[moves] == most[path[:-1]], 0, (errors**2).sum(axis=1))


def unstable_count(data: Recording, labels: Indices, counted: Occupancy, high: float) -> list[str]:
    """A warning if basins hold several observed cycles, or none.

    Each cycle is an attractor, and should have a basin to itself. A cycle counts if the series
    follows it more often than chance would, by a binomial test. It belongs to the basin that has
    most of its steps. The entropy that is lost by merging cycles is compared with the distance from
    the estimate to `high`, the upper end of its interval.
    """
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
    shares = counted.shares
    table = csr_array((np.ones(len(on)), (on, labels[steps])), (len(visits), len(shares)))
    homes, visits = table.argmax(axis=1)[real], visits[real]
    held = np.unique(homes)
    lost = sum(shares[b] * entropy(visits[homes == b] / visits[homes == b].sum()) for b in held)
    if lost > _TOLERATED_ARM * (high - counted.entropy):
        return [
            f"the number of basins is not stable: the series shows {len(homes):,} cycles, but "
            f"they fall into {len(held):,} basins, which loses about {lost:.2f} nats; record more "
            "often or perturb less, or use RuleBasins"
        ]
    empty = 1 - shares[held].sum()
    if len(held) and empty > _TOLERATED_WITHOUT_CYCLE and not is_patchy(data):
        return [
            f"the number of basins is not stable: {empty:.0%} of the steps lie in basins with no "
            "recurring cycle, which may be transients; record a longer series, or use RuleBasins"
        ]
    return []


def unrecorded_nodes(data: Recording) -> list[str]:
    """A warning if the commonest patterns do not fix their successors, and the past helps to.

    With every node recorded, a pattern departs from its usual successor only by independent flips
    at about one rate. An unrecorded node makes departures coincide, or raises their rate after some
    patterns. Slow sampling and random rules do so too, but leave no memory. Misread bits leave a
    memory, but hardly blur the successor beyond independent flips. So both signs are required.
    """
    steps = data.transitions[data.complete[data.transitions]]
    if not len(steps):
        return []
    patterns, path, _ = distinct_rows(data.values == 1)
    counts = np.bincount(path[steps])
    common = np.argsort(-counts)[: min(_MOST_PATTERNS, (counts >= _PATTERN_SIGHTINGS).sum())]
    # A pattern that is one bit away from a far commoner one may be that one, misread.
    signs = 2.0 * patterns[common] - 1
    beside = (signs @ signs.T == signs.shape[1] - 2) * counts[common]
    steps = steps[np.isin(path[steps], common[beside.max(axis=1, initial=0) < 5 * counts[common]])]
    if len(steps) < _PATTERN_SIGHTINGS:
        return []

    after = data.values[steps + 1]
    means, sizes = _means(path[steps], after)
    residuals = ((after == 1) - means) * (after >= 0) * np.where(means > 0.5, -1, 1)
    products = residuals.sum(axis=1) ** 2 - (residuals**2).sum(axis=1)
    coincide = are_correlated(products, residuals, _JOINT_ERRORS, _JOINT_CORRELATION)
    rates = np.minimum(means, 1 - means)
    usual = np.median(rates.mean(axis=0))
    # A rate is raised if it lies four standard errors above twice the usual one.
    raised = (rates - 2 * usual) * np.sqrt(sizes) > 4 * np.sqrt(2 * usual)
    if not coincide and ((rates - usual) * raised).sum() <= _RAISED_SHARE * rates.sum():
        return []

    finer, sizes = _means(path[steps] * len(path) + path[steps - 1], after)
    divergences = rel_entr(finer, means) + rel_entr(1 - finer, 1 - means)
    if (sizes * np.where(sizes > 0, divergences, 0)).max() < _MEMORY_NATS:
        return []
    return [
        "the next step depends on more than the recorded state, so nodes seem to be unrecorded, or "
        "many bits misread. The estimate is of the basins that the recorded nodes show, and the "
        "network may have more; record the other nodes"
    ]


def are_correlated(products: Floats, residuals: Floats, errors: float, least: float) -> bool:
    """Whether `products` of different `residuals` have a mean other than 0, as independence gives.

    The mean must lie so many standard `errors` from 0, and amount to a correlation of `least`.
    """
    if len(products) < 2:
        return False
    error = products.std() / len(products) ** 0.5
    variance = (residuals**2).sum(axis=1).mean()
    return bool(abs(products.mean()) > max(errors * error, least * variance))


def _means(groups: Indices, values: Bits) -> tuple[Floats, Floats]:
    """For each row and node, the mean and the number of the values in the row's group."""
    groups = np.unique(groups, return_inverse=True)[1]
    ones, known = sums_by(groups, values == 1), sums_by(groups, values >= 0)
    return (ones / known.clip(1))[groups], known[groups]
