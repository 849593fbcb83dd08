"""`method="symbolic"`: takes the census of a start, and lists the attractors."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from functools import partial

import numpy as np

from markovbn._runtime.deadline import current_deadline, time_budget
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Floats
from markovbn.attractors.enumeration.starts import Start, support_size
from markovbn.attractors.result import Basins
from markovbn.attractors.sampling.cycles import CycleSettler, SettlingLocator
from markovbn.attractors.sampling.packing import keys_of, look_up
from markovbn.attractors.symbolic import WorkerError
from markovbn.attractors.symbolic.asking import Patience, ask
from markovbn.attractors.symbolic.census import Census, by_diagrams, by_states, factors_of
from markovbn.attractors.symbolic.process import INSTALL, is_installed
from markovbn.errors import MissingExtraError, TooLargeError
from markovbn.network.network import Network
from markovbn.network.start import ProductStart

# So few states of a start are followed one by one.
_FEW_STATES = 1 << 16


def symbolic_basins(
    net: Network, start: Start | None, patience: Patience, transients: bool = True
) -> Basins:
    """The exact basins. The transient times are NaN if they alone are out of reach or unwanted."""
    if not is_installed():
        raise MissingExtraError(f"the symbolic method uses decision diagrams. {INSTALL}")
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
    activity = None
    if len(own.lengths) < own.reached and isinstance(start, ProductStart):
        activity = partial(_activities, net, start, seconds)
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
        _unlisted=unlisted,
        _uncounted=whole is None,
        _activity=(
            weights @ attractors._activities(range(len(net.nodes)))
            if len(own.lengths) == own.reached and (unlisted or whole is None)
            else activity
        ),
        _locate=SettlingLocator(net, attractors),
    )


def _activities(net: Network, start: ProductStart, seconds: float) -> Floats:
    with time_budget(seconds):
        return np.array(ask("activity", net, Patience(), factors_of(net, start))["activity"])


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
