"""`method="symbolic"`: the exact basins of a synchronous network that is too large to enumerate.

The work is to take a *census* of a start: the attractors that it reaches, and their weights. That
is done by decision diagrams, or for a start of few states by following each of them. A result also
lists the attractors that its start does not reach, with weight 0. So for any start but the uniform
one, a second census is taken, of all states.

The weights are essential. The transient times and the second census are *extras*: if they are out
of reach, the result does without them, and a note says so.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime import clock
from markovbn._runtime.limits import current_deadline, if_in_reach, time_budget
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.reporting import Activities
from markovbn.attractors.result import Basins, Workings
from markovbn.attractors.sampling.settlers import Locator, worth_listing
from markovbn.attractors.symbolic.process import INSTALL, ask, is_installed, seconds_for_extras
from markovbn.chain.schemes.synchronous import Synchronous
from markovbn.chain.start import CheckedStart, support, support_size
from markovbn.chain.walking.cycles import MAX_WINDOW, cycle_states, find_cycles
from markovbn.chain.walking.walker import Walker
from markovbn.errors import MissingExtraError, TooLargeError
from markovbn.network.network import Network
from markovbn.network.start import ProductStart
from markovbn.network.states import ints_to_rows, keys_of, look_up
from markovbn.stats.measures import entropy

# So few states of a start are followed one by one; a round number that no result depends on.
_FEW_STATES = 1 << 16
# The most memory for the states of the listed attractors; a convention.
_LISTED_BYTES = 1 << 26


class Census(NamedTuple):
    """The attractors of positive weight. Those that are listed are ordered by their least states.

    Attributes
    ----------
    states, lengths, weights : ndarray
        For each listed attractor.
    sizes : ndarray of int or None
        The sizes of their basins, if the start is uniform.
    reached, entropy : int, float
        The number of attractors and h, over all of them.
    mean_transient, max_transient : float
        NaN if they are not known.
    failure : str
        Why they are not known, unless they were not wanted.
    """

    states: Rows
    lengths: Indices
    weights: Floats
    sizes: NDArray[Any] | None
    reached: int
    entropy: float
    mean_transient: float
    max_transient: float
    failure: str = ""

    @property
    def lists_all(self) -> bool:
        return len(self.lengths) == self.reached


def symbolic_basins(
    net: Network,
    start: CheckedStart | None,
    transients: bool = True,
    *,
    extras_get_all_time: bool = False,
    give_up_early: bool = False,
) -> Basins:
    """The exact basins, within the enclosing limits on time and memory.

    Parameters
    ----------
    net : Network
    start : ProductStart, ndarray or None
        None is the uniform start.
    transients : bool
        Whether to seek the transient times. They are NaN if unwanted, or if out of reach.
    extras_get_all_time : bool
        Whether the extras may go on until the deadline. If not, they get `seconds_for_extras`, and
        are given up as soon as they look hopeless.
    give_up_early : bool
        Whether the weights too are given up as soon as they look hopeless.
    """
    if not is_installed():
        raise MissingExtraError("the symbolic method uses decision diagrams", advice=INSTALL)
    began, walker = clock.now(), Walker(Synchronous(net))
    by_diagrams = partial(_by_diagrams, net, walker, extras_get_all_time=extras_get_all_time)
    if start is None:
        whole = by_diagrams(ProductStart(), transients, give_up_early=give_up_early)
        return _as_basins(net, walker, ProductStart(), whole, whole, transients)
    if isinstance(start, ProductStart) and (
        is_forced("diagrams") or support_size(net.nodes, start) > _FEW_STATES
    ):
        own = by_diagrams(start, transients, give_up_early=give_up_early)
    else:
        own = _by_states(net, walker, start)
    if is_forced("start only"):
        return _as_basins(net, walker, start, own, None, transients)
    timed = transients and not own.failure
    of_all_states = partial(
        by_diagrams, ProductStart(), timed, give_up_early=not extras_get_all_time
    )
    seconds = None if extras_get_all_time else seconds_for_extras(began)
    return _as_basins(net, walker, start, own, if_in_reach(of_all_states, seconds), transients)


def _by_diagrams(
    net: Network, walker: Walker, start: ProductStart, transients: bool, **options: bool
) -> Census:
    """The census that the worker takes. Its masses are integers, so a weight is rounded once.

    The worker names an attractor by the values of the nodes that decide it. The other nodes either
    freeze or follow those, so they get their values by running the network. The `options` are those
    of `ask`.
    """
    answers, failure = ask(net, start, "weights", "transients" if transients else None, **options)
    total, counts, listed = answers["weights"]
    mean_transient, max_transient = answers.get("transients", (math.nan, math.nan))
    n = len(net.nodes)
    weights = np.array([mass / total for *_, mass in listed])
    lengths = np.array([min(length, 1 << 62) for *_, length, _ in listed], np.int64)
    kept = worth_listing(weights, lengths, n, _LISTED_BYTES)
    longest = int(lengths[kept].max(initial=MAX_WINDOW))
    deciding, values = (ints_to_rows([listed[i][column] for i in kept], n) for column in (0, 1))
    # The first run gives the nodes that freeze their values, which might else disturb the others.
    frozen = find_cycles(walker, values, math.inf, False, longest).states
    ends = find_cycles(walker, frozen & ~deciding | values, math.inf, False, longest)
    assert np.array_equal(ends.lengths, lengths[kept])
    order = np.argsort(keys_of(ends.states))
    sizes = [listed[i][3] for i in kept[order]]
    return Census(
        ends.states[order],
        ends.lengths[order],
        weights[kept[order]],
        None if start.factors else np.array(sizes, np.int64 if n < 63 else object),
        counts.total(),
        math.fsum(count * mass / total * _surprisal(mass, total) for mass, count in counts.items()),
        mean_transient,
        max_transient,
        failure,
    )


def _surprisal(mass: int, total: int) -> float:
    """-ln(mass / total), with all its digits for a share near 1 or below the smallest float."""
    if 2 * mass > total:
        return -math.log1p((mass - total) / total) + 0.0
    shift = total.bit_length() - mass.bit_length()
    return shift * math.log(2) - math.log((mass << shift) / total)


def _by_states(net: Network, walker: Walker, start: CheckedStart) -> Census:
    """The census from following each state of the start to its cycle. It needs no diagrams."""
    n, deadline = len(net.nodes), current_deadline()
    chunks, mean, longest = [], 0.0, 0
    for states, masses in support(net.nodes, start, np.packbits(np.eye(n, dtype=bool), axis=1)):
        ends = find_cycles(walker, states, deadline.end)
        deadline.require()
        if not ends.lengths.all():
            raise TooLargeError(f"a state of the start closes no cycle in {MAX_WINDOW:,} steps")
        mean += float(masses @ ends.steps)
        longest = max(longest, int(ends.steps.max()))
        chunks.append(_sum_by_attractor(ends.states, ends.lengths, masses))
    states, lengths, weights = _sum_by_attractor(*map(np.concatenate, zip(*chunks, strict=True)))
    kept = worth_listing(weights, lengths, n, _LISTED_BYTES)
    listed = states[kept], lengths[kept], weights[kept]
    return Census(*listed, None, len(weights), entropy(weights), mean, longest)


def _sum_by_attractor(
    states: Rows, lengths: Indices, masses: Floats
) -> tuple[Rows, Indices, Floats]:
    _, first, labels = np.unique(keys_of(states), return_index=True, return_inverse=True)
    return states[first], lengths[first], np.bincount(labels, masses).astype(np.float64)


def _as_basins(
    net: Network,
    walker: Walker,
    start: CheckedStart,
    own: Census,
    whole: Census | None,
    transients: bool,
) -> Basins:
    """The result, from the start's `own` census and that of the `whole` state space, if any."""
    listed, weights = own, own.weights
    if whole is not None and whole.lists_all:
        listed, weights = whole, np.zeros(whole.reached)
        weights[look_up(own.states, keys_of(whole.states))] = own.weights
    states = cycle_states(walker, listed.states, listed.lengths)
    attractors = Attractors(net.nodes, states, np.concatenate([[0], np.cumsum(listed.lengths)]))
    unlisted = (whole or own).reached - len(attractors)
    longest = whole.max_transient if whole else math.nan
    # Following the states of a start gives its transient times even where they were not wanted.
    is_timed = transients or not math.isnan(own.max_transient)
    lacks_longest = is_timed and math.isnan(longest)
    activity: Activities | Callable[[], Activities] | None = None
    if not own.lists_all and isinstance(start, ProductStart):
        activity = partial(_activities, net, start, current_deadline().allowed)
    elif own.lists_all and unlisted:
        activity = Activities(attractors.mean_activities(weights))
    return Basins(
        nodes=net.nodes,
        attractors=attractors,
        weights=weights,
        entropy=own.entropy,
        mean_transient=own.mean_transient,
        max_transient=own.max_transient if math.isnan(longest) else longest,
        sizes=listed.sizes,
        weak_sizes=listed.sizes,
        update="synchronous",
        method="symbolic",
        notes=_notes(own, whole, unlisted, lacks_longest),
        _workings=Workings(
            Locator(attractors, net), None, unlisted, whole is None, activity, lacks_longest
        ),
    )


def _activities(net: Network, start: ProductStart, seconds: float) -> Activities:
    """The activities where not all attractors are listed. They are sought when first read."""
    with time_budget(seconds):
        answers, _ = ask(net, start, "activity")
    return Activities(np.array(answers["activity"]))


def _notes(
    own: Census, whole: Census | None, unlisted: int, lacks_longest: bool
) -> tuple[str, ...]:
    notes = []
    if own.failure:
        notes.append(
            f"The weights are exact, but exact transient times are out of reach: {own.failure}."
        )
    elif lacks_longest:
        notes.append("The longest transient is that of the start, not that of all states.")
    if whole is None:
        notes.append("Only the attractors that the start reaches could be counted and listed.")
    if unlisted:
        listed = len(own.lengths)
        which = "all that the start reaches" if own.lists_all else "the heaviest that fit"
        notes.append(
            f"Of the {listed + unlisted:,} attractors, {listed:,} are listed: {which}. They "
            f"weigh {own.weights.sum():.3g} in all. The entropy covers every attractor."
        )
    return tuple(notes)
