"""`method="sample"`: the basins from random starts, each followed to its attractor.

A `Sample` draws the starts, has a settler follow them, and counts where they end. This turns those
counts into a `Basins`, with the notes that a reader must have.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from markovbn._runtime.limits import running_until, time_budget
from markovbn._runtime.strategies import is_forced
from markovbn.attractors.absorption.solver import MAX_STATES
from markovbn.attractors.reporting import Activities, activities_of
from markovbn.attractors.result import Basins, Workings
from markovbn.attractors.sampling.activity import ActivityCounts
from markovbn.attractors.sampling.precision import ADEQUATE
from markovbn.attractors.sampling.sample import MUCH_UNSEEN, Sample
from markovbn.attractors.sampling.settlers import (
    Locator,
    RandomSettler,
    worth_listing,
)
from markovbn.attractors.symbolic.process import INSTALL, is_installed
from markovbn.chain.base import Scheme
from markovbn.chain.start import Start
from markovbn.chain.walking.cycles import IN_SPACE, MAX_WINDOW, UNSETTLED
from markovbn.chain.walking.walker import sweep_of
from markovbn.errors import OUT_OF_REACH, InputError
from markovbn.network.network import Network
from markovbn.stats.intervals import RULE_OF_THREE, Interval, Measured

# These are round numbers. The bytes of the listed attractors:
_LISTED_BYTES = 1 << 23
# The extreme starts that are tried for long transients:
_PROBES = 256
# A short sample, its most seconds, and the half-width that promises a narrow one. Intervals shrink
# faster than 1/√N at first, since their allowance for unseen attractors falls away.
_SHORT_SAMPLE, _SHORT_SECONDS, _PROMISING = 1 << 18, 1.0, 10 * ADEQUATE


class Transients(NamedTuple):
    """The mean and the longest transient time, or NaN; and what a reader must know of them."""

    mean: float
    longest: float
    interval: Interval | None
    notes: tuple[str, ...]


def sampled_basins(
    scheme: Scheme, start: Start, samples: int | None, rng: np.random.Generator
) -> Basins:
    """Estimate the basins. If time runs out, the estimate rests on fewer trajectories."""
    sample = Sample(scheme, start, samples, rng)
    sample.narrow_entropy()
    return basins_of(sample)


def activities_without_noise(scheme: Scheme, start: Start, rng: np.random.Generator) -> Activities:
    """Estimate the activities alone, which spares the trajectories for the entropy."""
    return activities_of(basins_of(Sample(scheme, start, None, rng)))


def is_promising(scheme: Scheme, start: Start) -> bool:
    """Whether a short sample suggests that the entropy can be estimated to two decimals."""
    with suppress(*OUT_OF_REACH, InputError), time_budget(_SHORT_SECONDS):
        sample = Sample(scheme, start, _SHORT_SAMPLE, np.random.default_rng(0))
        sample.narrow_entropy()
        return sample.entropy()[0].half_width <= _PROMISING
    return False


def basins_of(sample: Sample) -> Basins:
    """All estimates, with the heaviest attractors listed."""
    sample.list_attractors()
    scheme, settler, tally, n = sample.scheme, sample.settler, sample.tally, sample.design.n
    states, lengths, (weights, intervals) = sample.states, sample.lengths, tally.weights()
    known = listed = worth_listing(weights, lengths, n, _LISTED_BYTES)
    if is_forced("partial list"):
        known = listed = np.sort(listed[np.argsort(-weights[listed])[: (len(listed) + 1) // 2]])
    at_hand = attractors = settler.attractors(states[listed], lengths[listed])
    if not scheme.deterministic:  # This settler has the states of the unlisted ones too.
        known = np.flatnonzero(lengths > 0)
        at_hand = settler.attractors(states[known], lengths[known])
    activities = ActivityCounts(settler, tally, sample.ends, known, at_hand, sample.rng)
    spaces: tuple[tuple[str, float], ...] = ()
    if isinstance(settler, RandomSettler):
        large = lengths == IN_SPACE
        patterns = settler.spaces(states[large]).patterns(n)
        spaces = tuple(zip(patterns, weights[large].tolist(), strict=True))
    (entropy, further), transients = sample.entropy(), transients_of(sample)
    notes = _notes(sample, entropy, further)
    if unlisted := len(states) - len(listed):
        where = "; trap_spaces describes them" if len(spaces) == unlisted else ""
        notes.append(
            f"{unlisted:,} of those seen, of weight {np.delete(weights, listed).sum():.3g}, "
            f"are left out of the list to save memory{where}. The entropy includes them."
        )
    net = cast(Network, scheme.network) if scheme.deterministic else None
    activity = activities.estimate if spaces else activities.estimate()
    return Basins(
        nodes=scheme.network.nodes,
        attractors=attractors,
        weights=weights[listed],
        entropy=entropy.value,
        mean_transient=transients.mean,
        max_transient=transients.longest,
        sizes=None,
        weak_sizes=None,
        update=scheme.chain().update,
        method="sample",
        exact=False,
        entropy_interval=entropy.interval,
        transient_interval=transients.interval,
        weight_intervals=intervals[listed],
        samples=sample.count + further,
        unseen=tally.unseen,
        unsettled=tally.unsettled,
        trap_spaces=spaces,
        notes=(*notes, *transients.notes),
        _workings=Workings(
            Locator(attractors, net), unlisted=unlisted, activities=activity, tallied=sample.count
        ),
    )


def transients_of(sample: Sample) -> Transients:
    """The transient times. Their mean is known only if every trajectory was timed.

    They have no bound, so starts that are too rare to be drawn can move their mean by any
    amount. The interval allows for 3 in N starts taking as long as the slowest that is known
    of, and a note says so. To know of more, this also tries starts with nearly all inputs or
    nodes on or off, and counts the wait for the rarest rule of a random chain.
    """
    steps, timed = sample.ends.steps, ~np.isnan(sample.ends.steps)
    longest = round(steps[timed].max()) if timed.any() else math.nan
    if not timed.all():
        note = (
            "The mean transient is unknown: in a random chain, only arrivals at fixed points "
            "are timed."
        )
        return Transients(math.nan, longest, None, () if sample.tally.unsettled else (note,))
    slow = _probe(sample) if sample.scheme.deterministic else sweep_of(sample.scheme)
    slowest, rare = max(1.0, longest, slow), RULE_OF_THREE / sample.count
    mean, low, high = sample.tally.mean(steps)
    note = (
        f"A sample can miss rare, very slow starts. The mean transient's interval allows for 1 "
        f"in {1 / rare:,.0f} taking up to {slowest:,.0f} steps; if some take longer, the mean "
        "may be higher."
    )
    interval = max(0.0, low - rare * max(1.0, mean)), high + rare * slowest
    return Transients(mean, longest, interval, (note,))


def _probe(sample: Sample) -> float:
    """The longest transient of starts with any shares of the inputs and of other nodes on."""
    design, rng = sample.design, sample.rng
    shares, is_input = rng.beta(0.3, 0.3, (_PROBES, 2)), np.isin(range(design.n), design.inputs)
    on = rng.random((_PROBES, design.n)) < shares[:, is_input.astype(int)]
    kept = [*design.given, *(node for nodes, _ in design.unsure for node in nodes)]
    starts = design.overlay(np.packbits(on, axis=1), design.starts(_PROBES, rng), kept)
    ends = sample.settler.settle(starts, running_until(0.5))
    return float(np.where(ends.lengths == UNSETTLED, MAX_WINDOW, ends.steps).max())


def _notes(sample: Sample, entropy: Measured, further: int) -> list[str]:
    """What limits the weights and the entropy, for which the levels drew so many `further`."""
    tally, k, notes = sample.tally, len(sample.design.inputs), []
    if (count := sample.count + further) < (wanted := sample.asked or sample.wanted):
        notes.append(f"The time limit allowed {count:,} of {wanted:,} trajectories.")
    if len(tally.drawn) < 1 << k:
        notes.append(
            f"{len(tally.drawn):,} of the 2^{k} settings of the inputs were drawn, and only "
            "their attractors are listed. The entropy covers all: the inputs contribute "
            f"exactly {k} ln 2."
        )
    if further:
        notes.append(
            f"The weights, the activities and the transient times rest on {sample.count:,} of "
            "the trajectories. The others serve the entropy alone."
        )
    if tally.unseen_within > MUCH_UNSEEN and entropy.reach > ADEQUATE:
        notes.append(
            f"About {tally.unseen_within:.0%} of the weight{' within a setting' * bool(k)} "
            "lies in attractors too rare to be seen, so the entropy may be well above the "
            "estimate. More samples narrow the interval."
        )
    if tally.unsettled:
        aim = f"be on an attractor of up to {MAX_STATES:,} states, or in a trap space with one"
        if sample.scheme.deterministic:
            aim = f"reach a cycle of up to {MAX_WINDOW:,} states"
        notes.append(
            f"{(tally.labels < 0).sum():,} of {sample.count:,} trajectories were not shown, in "
            f"the steps and the time allowed, to {aim}. The entropy is that of the others; the "
            "intervals allow for any outcome, and the mean transient is unknown."
        )
    if tally.unsettled and not sample.scheme.deterministic and not is_installed():
        notes.append(f"Decision diagrams can settle large asynchronous attractors. {INSTALL}")
    return notes
