"""`method="sample"`: the basins from random starts, each followed to its attractor.

The time is the number of starts times their transients, on 64 lanes a word; memory is a few
states for each start.
"""

from __future__ import annotations

import math
import time
from typing import cast

import numpy as np

from markovbn._runtime.limits import require_memory, running_until
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Indices, Rows
from markovbn.attractors.absorption.solver import MAX_STATES
from markovbn.attractors.result import Basins, Workings
from markovbn.attractors.sampling.activity import SampledActivities
from markovbn.attractors.sampling.design import StartDesign
from markovbn.attractors.sampling.estimates import Tally, mean_transient
from markovbn.attractors.sampling.settlers import (
    MAX_WINDOW,
    TOO_LARGE,
    UNSETTLED,
    CycleSettler,
    Ends,
    MemberLocator,
    RandomSettler,
    Settler,
    SettlingLocator,
    worth_listing,
)
from markovbn.attractors.symbolic.process import INSTALL, is_installed
from markovbn.chain.base import Scheme
from markovbn.chain.start import Start
from markovbn.network.network import Network

# By default, as many trajectories as take this many word operations: a few seconds' worth.
_DEFAULT_WORK = 1 << 34
_PILOT = 64
_DEFAULT_MOST = {CycleSettler: 1 << 18, RandomSettler: 1 << 14}
_BATCH = 1 << 14
_LISTED_BYTES = 1 << 23
# If a trial of a few settings leaves more than this unseen, fewer settings share the samples.
_TRIAL_SETTINGS, _MUCH_UNSEEN, _FEW_SETTINGS = 8, 0.03, 32
# The share of the time left in which trajectories run. The rest is for counting and listing.
_RUNNING = 0.85


def make_settler(scheme: Scheme, rng: np.random.Generator) -> CycleSettler | RandomSettler:
    """The settler for trajectories under `scheme`."""
    if scheme.deterministic:
        return CycleSettler(cast(Network, scheme.network))
    return RandomSettler(scheme, rng)


def sampled_basins(
    scheme: Scheme,
    start: Start,
    samples: int | None,
    rng: np.random.Generator,
) -> Basins:
    """Estimate the basins. If time runs out, the estimate rests on fewer trajectories."""
    net, design, settler = scheme.network, StartDesign.of(scheme, start), make_settler(scheme, rng)
    until = running_until(_RUNNING)
    if samples is None:
        settler.settle(design.starts(_PILOT, rng), running_until(0.25))
        affordable = _DEFAULT_WORK * _PILOT // max(1, settler.work)
        samples = max(
            4 * _PILOT, min(1 << affordable.bit_length() >> 1, _DEFAULT_MOST[type(settler)])
        )
    need = samples * (100 + 5 * design.n // 8)
    require_memory(need, f"following {samples:,} trajectories", "Use fewer samples.")
    groups, ends = _follow(design, settler, samples, rng, until)

    labels, states, lengths = ends.labelled()
    tally = Tally(design, groups, labels)
    weights, intervals = tally.weights()
    listed = worth_listing(weights, lengths, design.n, _LISTED_BYTES)
    if is_forced("partial list"):
        listed = np.sort(listed[np.argsort(-weights[listed])[: (len(listed) + 1) // 2]])
    attractors = settler.attractors(states[listed], lengths[listed])
    entropy, entropy_interval = tally.entropy()
    timed = ~np.isnan(ends.steps)
    # A random settler has the states of all its attractors at hand, listed or not.
    known = listed if scheme.deterministic else np.flatnonzero(lengths > 0)
    numbers = np.full(len(states) + 1, -1)
    numbers[known] = np.arange(len(known))
    at_hand = attractors if known is listed else settler.attractors(states[known], lengths[known])
    activities = SampledActivities(scheme, tally, groups, ends, numbers[labels], at_hand, rng)
    spaces: tuple[tuple[str, float], ...] = ()
    locate: SettlingLocator | MemberLocator
    if isinstance(settler, RandomSettler):
        locate = MemberLocator(attractors.codes, attractors.lengths)
        spaces = tuple(
            (settler.spaces[states[i].tobytes()].pattern(design.n), float(weights[i]))
            for i in np.flatnonzero(lengths == TOO_LARGE)
        )
        if spaces:
            activities.add_spaces(settler, groups, ends)
    else:
        assert isinstance(net, Network)
        locate = SettlingLocator(net, attractors)
    notes = _notes(design, settler, tally, groups, ends, samples)
    if unlisted := len(states) - len(listed):
        where = "; trap_spaces describes them" if len(spaces) == unlisted else ""
        notes.append(
            f"{unlisted:,} of those seen, of weight {np.delete(weights, listed).sum():.3g}, "
            f"are left out of the list for lack of room{where}. The entropy includes them."
        )
    mean, transient_interval = math.nan, None
    if timed.all():
        sample = tally, ends.steps, rng, running_until(0.5)
        mean, transient_interval, note = mean_transient(scheme, design, settler, *sample)
        notes.append(note)
    return Basins(
        nodes=net.nodes,
        attractors=attractors,
        weights=weights[listed],
        entropy=entropy,
        mean_transient=mean,
        max_transient=int(ends.steps[timed].max()) if timed.any() else math.nan,
        sizes=None,
        weak_sizes=None,
        update=scheme.name,
        method="sample",
        exact=False,
        entropy_interval=entropy_interval,
        transient_interval=transient_interval,
        weight_intervals=intervals[listed],
        samples=len(groups),
        unseen=tally.unseen,
        unsettled=tally.unsettled,
        trap_spaces=spaces,
        notes=tuple(notes),
        _workings=Workings(
            locate,
            unlisted=unlisted,
            activities=activities.estimate if spaces else activities.estimate(),
        ),
    )


def _follow(
    design: StartDesign, settler: Settler, samples: int, rng: np.random.Generator, until: float
) -> tuple[Indices, Ends]:
    """Each trajectory's group and end. The groups take turns, so an early stop favours none."""
    settings = _settings(design, settler, samples, rng)
    batches: list[Ends] = []
    done, size = 0, max(2 * len(settings), min(_BATCH // 4, samples // 16), 16 * _PILOT)
    with checkpoints("sampling", samples) as advance:
        while done < samples:
            turns = np.arange(done, min(samples, done + size)) % len(settings)
            ends = settler.settle(design.starts(len(turns), rng, settings[turns]), until)
            late = time.monotonic() > until
            # A batch that was cut short is left out whole: its quick lanes are no fair sample.
            if not (late and batches and (ends.lengths == UNSETTLED).any()):
                batches.append(ends)
                done += len(turns)
            if late:
                break
            size = max(size, min(done, _BATCH))
            advance(len(turns))
    return np.arange(done) % len(settings), Ends(*map(np.concatenate, zip(*batches, strict=True)))


def _settings(
    design: StartDesign, settler: Settler, samples: int, rng: np.random.Generator
) -> Rows:
    """Many settings of the inputs; or a few, if each has more attractors than its samples find."""
    settings = design.settings(samples, rng)
    if len(settings) <= 2 * _FEW_SETTINGS:
        return settings
    groups = np.arange(_TRIAL_SETTINGS * (samples // len(settings))) % _TRIAL_SETTINGS
    starts = design.starts(len(groups), rng, rng.permutation(settings)[groups])
    labels = settler.settle(starts, running_until(0.25), timed=False).labelled()[0]
    if Tally(design, groups, labels).unseen_within > _MUCH_UNSEEN:
        return rng.permutation(settings)[:_FEW_SETTINGS]
    return settings


def _notes(
    design: StartDesign, settler: Settler, tally: Tally, groups: Indices, ends: Ends, wanted: int
) -> list[str]:
    notes = []
    k, drawn, count = len(design.inputs), int(groups.max()) + 1, len(groups)
    if count < wanted:
        notes.append(f"The time limit allowed {count:,} of {wanted:,} trajectories.")
    if drawn < 1 << k:
        notes.append(
            f"{drawn:,} of the 2^{k} settings of the inputs were drawn, and only their attractors "
            f"are listed. The entropy covers all: the inputs contribute exactly {k} ln 2."
        )
    if tally.unseen_within > _MUCH_UNSEEN:
        notes.append(
            f"About {tally.unseen_within:.0%} of the weight{' within a setting' * bool(k)} lies in "
            "attractors too rare to be seen, so the entropy may be well above the estimate. More "
            "samples narrow the interval."
        )
    if tally.unsettled:
        if isinstance(settler, CycleSettler):
            why = f"reach a cycle of up to {MAX_WINDOW:,} states"
        else:
            why = f"be on an attractor of up to {MAX_STATES:,} states, or in a trap space with one"
        notes.append(
            f"{int((ends.lengths == UNSETTLED).sum()):,} of {count:,} trajectories were not shown, "
            f"in the steps and the time allowed, to {why}. The entropy is that of the others; the "
            "intervals allow for any outcome, and the mean transient is unknown."
        )
        if isinstance(settler, RandomSettler) and not is_installed():
            notes.append(f"Decision diagrams can settle large asynchronous attractors. {INSTALL}")
    elif np.isnan(ends.steps).any():
        notes.append(
            "The mean transient is unknown: in a random chain, only arrivals at fixed points are "
            "timed."
        )
    return notes
