"""`method="symbolic"`: takes the census of a start, and lists the attractors.

The attractors that one start reaches, by decision diagrams or state by state.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.limits import current_deadline, time_budget
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.enumeration import CheckedStart, support, support_size
from markovbn.attractors.reporting import Activities
from markovbn.attractors.result import Basins, Workings
from markovbn.attractors.sampling.settlers import (
    MAX_WINDOW,
    CycleSettler,
    Ends,
    SettlingLocator,
    worth_listing,
)
from markovbn.attractors.symbolic.process import INSTALL, Patience, ask, is_installed
from markovbn.errors import MissingExtraError, TooLargeError, WorkerError
from markovbn.network.network import Network
from markovbn.network.start import ProductStart
from markovbn.network.states import ints_to_rows, keys_of, look_up
from markovbn.stats.measures import entropy

# So few states of a start are followed one by one.
_FEW_STATES = 1 << 16


def symbolic_basins(
    net: Network,
    start: CheckedStart | None,
    transients: bool = True,
    *,
    extras_get_all_time: bool = False,
    give_up_early: bool = False,
) -> Basins:
    """The exact basins. The transient times are NaN if they alone are out of reach or unwanted."""
    if not is_installed():
        raise MissingExtraError("the symbolic method uses decision diagrams", advice=INSTALL)
    patience = Patience(extras_get_all_time, give_up_early)
    began, seconds = time.monotonic(), current_deadline().allowed
    whole: Census | None = None
    if start is None:
        start = ProductStart()
        own = whole = by_diagrams(net, start, patience, transients)
    else:
        if isinstance(start, ProductStart) and (
            is_forced("diagrams") or support_size(net.nodes, start) > _FEW_STATES
        ):
            own = by_diagrams(net, start, patience, transients)
        else:
            own = by_states(net, start)
        # The attractors that the start does not reach are extras, as the transient times are.
        allowed = patience.extra_seconds(time.monotonic() - began)
        if not is_forced("start only"):
            with suppress(TooLargeError, WorkerError), time_budget(allowed):
                extra = patience._replace(gives_up=not patience.for_extras)
                whole = by_diagrams(net, ProductStart(), extra, transients and not own.failure)

    listed, weights = own, own.weights
    if whole is not None and len(whole.lengths) == whole.reached:
        listed, weights = whole, np.zeros(whole.reached)
        weights[look_up(own.states, keys_of(whole.states))] = own.weights
    attractors = CycleSettler(net).attractors(listed.states, listed.lengths)
    unlisted = (whole or own).reached - len(attractors)
    activity: Activities | Callable[[], Activities] | None = None
    if len(own.lengths) < own.reached and isinstance(start, ProductStart):
        activity = partial(_activities, net, start, seconds)
    elif len(own.lengths) == own.reached and unlisted:
        activity = Activities(attractors.mean_activities(weights))
    return Basins(
        nodes=net.nodes,
        attractors=attractors,
        weights=weights,
        entropy=own.entropy,
        mean_transient=own.mean_transient,
        max_transient=own.max_transient if _untimed(whole) else (whole or own).max_transient,
        sizes=listed.sizes,
        weak_sizes=listed.sizes,
        update="synchronous",
        method="symbolic",
        notes=tuple(_notes(own, whole, unlisted, transients)),
        _workings=Workings(
            SettlingLocator(net, attractors),
            None,
            unlisted,
            whole is None,
            activity,
            transients and (bool(own.failure) or _untimed(whole)),
        ),
    )


def _activities(net: Network, start: ProductStart, seconds: float) -> Activities:
    with time_budget(seconds):
        answers = ask("activity", net, Patience(), factors_of(net, start))
    return Activities(np.array(answers["activity"]))


def _untimed(census: Census | None) -> bool:
    return census is None or math.isnan(census.max_transient)


def _notes(own: Census, whole: Census | None, unlisted: int, transients: bool) -> list[str]:
    notes = []
    if own.failure:
        notes.append(
            f"The weights are exact, but exact transient times are out of reach: {own.failure}."
        )
    elif transients and _untimed(whole):
        notes.append("The longest transient is that of the start, not that of all states.")
    if whole is None:
        notes.append("Only the attractors that the start reaches could be counted and listed.")
    if unlisted:
        listed = len(own.lengths)
        which = "all that the start reaches" if listed == own.reached else "the heaviest that fit"
        notes.append(
            f"Of the {listed + unlisted:,} attractors, {listed:,} are listed: {which}. They "
            f"weigh {own.weights.sum():.3g} in all. The entropy covers every attractor."
        )
    return notes


LISTED_BYTES = 1 << 26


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


def by_diagrams(net: Network, start: ProductStart, patience: Patience, transients: bool) -> Census:
    """The census that the worker takes."""
    answers = ask("basins", net, patience, factors_of(net, start), transients)
    (total, masses, members), outside = answers["weights"], answers.get("transients")
    n = len(net.nodes)
    weights = np.array([mass / total for *_, mass in members])
    lengths = np.array([min(length, 1 << 62) for *_, length, _ in members], np.int64)
    kept = worth_listing(weights, lengths, n, LISTED_BYTES)
    settler = CycleSettler(net, int(lengths[kept].max(initial=MAX_WINDOW)))
    deciding, values = (ints_to_rows([members[i][side] for i in kept], n) for side in (0, 1))
    # The first run gives the nodes that freeze their values, which might else disturb the others.
    frozen = settler.settle(values, timed=False).states
    ends = settler.settle(frozen & ~deciding | values, timed=False)
    assert np.array_equal(ends.lengths, lengths[kept])
    order = np.argsort(keys_of(ends.states))
    sizes = [members[i][3] for i in kept[order]]
    return Census(
        ends.states[order],
        ends.lengths[order],
        weights[kept[order]],
        None if start.factors else np.array(sizes, np.int64 if n < 63 else object),
        sum(masses.values()),
        math.fsum(times * mass / total * _surprise(mass, total) for mass, times in masses.items()),
        math.nan if outside is None else sum(outside) / total,
        math.nan if outside is None else outside.index(0),
        answers.get("failure", "") if outside is None else "",
    )


def by_states(net: Network, start: CheckedStart) -> Census:
    """The census from following each state of the start to its cycle."""
    n, settler, deadline = len(net.nodes), CycleSettler(net), current_deadline()
    pieces, mean, longest = [], 0.0, 0
    for states, masses in support(net.nodes, start, np.packbits(np.eye(n, dtype=bool), axis=1)):
        ends = settler.settle(states, deadline.end)
        deadline.require()
        if not ends.lengths.all():
            raise TooLargeError(f"a state of the start closes no cycle in {MAX_WINDOW:,} steps")
        mean, longest = mean + float(masses @ ends.steps), max(longest, int(ends.steps.max()))
        pieces.append(_summed(ends, masses))
    states, lengths, weights = map(np.concatenate, zip(*pieces, strict=True))
    states, lengths, weights = _summed(Ends(states, lengths, weights), weights)
    kept = worth_listing(weights, lengths, n, LISTED_BYTES)
    listed = states[kept], lengths[kept], weights[kept]
    return Census(*listed, None, len(weights), entropy(weights), mean, longest)


def factors_of(net: Network, start: ProductStart) -> list[tuple[int, list[int], tuple[float, ...]]]:
    """The start as the worker reads it."""
    bits = {name: 1 << node for node, name in enumerate(net.nodes)}

    def as_int(names: tuple[str, ...], values: Any) -> int:
        return sum(bits[name] * value for name, value in zip(names, values, strict=True))

    return [
        (as_int(names, [1] * len(names)), [as_int(names, state) for state in states], odds)
        for names, states, odds in start.factors
    ]


def _summed(ends: Ends, masses: Floats) -> tuple[Rows, Indices, Floats]:
    labels, states, lengths = ends.labelled()
    return states, lengths, np.bincount(labels, masses).astype(np.float64)


def _surprise(mass: int, total: int) -> float:
    """-ln(mass / total), with all its digits for a share near 1 or below the smallest float."""
    if 2 * mass > total:
        return -math.log1p((mass - total) / total) + 0.0
    shift = total.bit_length() - mass.bit_length()
    return shift * math.log(2) - math.log((mass << shift) / total)
