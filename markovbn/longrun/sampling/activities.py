"""The long-run activity of every node, from states of the core.

A node that feeds no loop depends only on the recent history of the core. So the whole network is
run from a stationary state of the core, for as long as it takes to prove that such a node has
forgotten its own start. A node for which that takes too long has an unknown activity.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Rows
from markovbn.attractors.reporting import activities_of
from markovbn.attractors.result import Basins
from markovbn.attractors.sampling.design import StartDesign
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.start import Start
from markovbn.chain.walking.jumper import Jumper
from markovbn.chain.walking.walker import DEFAULT_WORK, Budget, Exhausted
from markovbn.errors import TooLargeError
from markovbn.longrun.followers import forgetting_times
from markovbn.longrun.sampling.core import Core
from markovbn.longrun.sampling.runs import BLOCKS, Runs
from markovbn.network.tokens import listed
from markovbn.stats.intervals import share_intervals

_DRAWS, _RUNS = 1 << 16, 2048


class Draws(NamedTuple):
    """States of all nodes, shape (runs, looks, bytes). If `mixed`, the core's are from π."""

    states: Rows
    mixed: bool


class SampledActivities(NamedTuple):
    """Each node's activity or NaN, shape (n,), with its 95% interval, shape (n, 2)."""

    values: Floats
    intervals: Floats
    notes: tuple[str, ...]
    draws: Draws


def sampled_activities(
    scheme: Scheme,
    noise: Noise,
    start: Start,
    rng: np.random.Generator,
    core_states: Callable[[int, np.random.Generator], Rows] | None = None,
) -> SampledActivities:
    """Estimate the activities alone, in some seconds and within the enclosing `time_budget`.

    ``core_states(count, rng)`` may give bits, shape (count, n), whose nodes of the core are drawn
    from π. Otherwise the core is simulated, and if it does not mix the intervals say nothing.
    """
    core, budget = Core(scheme, noise, start), Budget(default=DEFAULT_WORK / 4)
    if core_states is not None:
        bits = core_states(_DRAWS, rng).reshape(_RUNS, -1, len(noise.q))
        return _extend(scheme, noise, start, core, bits, True, rng, budget)
    runs = Runs(core, None, rng, budget)
    budget.allow(0.7)
    with suppress(Exhausted):
        runs.begin()
        while not runs.mixed or not enough_for_activities(runs):
            runs.grow()
    budget.allow(0.8)
    return activities_from_runs(scheme, noise, start, core, runs, rng, budget)


def activities_without_noise(basins: Basins) -> SampledActivities | None:
    """Those of `basins`, which need no runs; None if they are out of reach."""
    try:
        values, intervals = activities_of(basins)
    except TooLargeError:
        return None
    intervals = np.column_stack([values, values]) if intervals is None else intervals
    return SampledActivities(values, intervals, (), Draws(np.zeros((0, 0, 0), np.uint8), False))


def enough_for_activities(runs: Runs) -> bool:
    """Whether the runs have kept as many states as are wanted."""
    return sum(piece.keys.size for piece in runs.kept) >= _DRAWS


def activities_from_runs(
    scheme: Scheme,
    noise: Noise,
    start: Start,
    core: Core,
    runs: Runs,
    rng: np.random.Generator,
    budget: Budget,
) -> SampledActivities:
    """The activities of the whole network, from `runs` of its `core`."""
    states = runs.states() if runs.kept else core.starts.starts(_RUNS, rng)[:, None]
    count, looks, width = states.shape
    looks = np.unique(np.linspace(0, looks - 1, _DRAWS // count).round().astype(int))
    bits = np.unpackbits(StartDesign.of(scheme, start).starts(count * len(looks), rng), axis=1)
    bits = core.lift(states[:, looks].reshape(-1, width), bits[:, : len(noise.q)])
    bits = bits.reshape(count, len(looks), -1)
    return _extend(scheme, noise, start, core, bits, runs.mixed, rng, budget)


def _extend(
    scheme: Scheme,
    noise: Noise,
    start: Start,
    core: Core,
    bits: Rows,
    mixed: bool,
    rng: np.random.Generator,
    budget: Budget,
) -> SampledActivities:
    """Count `bits`, shape (runs, looks, n), once the nodes outside the core have caught up."""
    states, n = np.packbits(bits, axis=2), len(noise.q)
    values, intervals = np.full(n, np.nan), np.tile([0.0, 1.0], (n, 1))
    followers = set(range(n)).difference(core.positions, core.apart)
    if mixed:
        times = forgetting_times(scheme, noise, followers)
        stages = [(0.0, states)]
        if followers:
            stages.append(_run_on(Jumper(scheme, noise, rng, budget), states, times, rng))
        for steps, later in stages:
            nodes = np.flatnonzero(np.isnan(values) & (times <= steps))
            blocks = np.unpackbits(later, axis=2, count=n)[..., nodes]
            shares = blocks.reshape(BLOCKS, later[..., 0].size // BLOCKS, len(nodes)).mean(axis=1)
            values[nodes] = shares.mean(axis=0)
            intervals[nodes] = share_intervals(shares, later[..., 0].size)
    for node, share in StartDesign.of(scheme, start).steady.items():
        values[node] = intervals[node] = 0.5 if noise.q[node] else share
    if not mixed:
        note = "The runs did not mix, so the intervals of the activities rule nothing out."
    elif unknown := [scheme.network.nodes[node] for node in np.flatnonzero(np.isnan(values))]:
        note = f"The activities of {listed(unknown)} are unknown: they take too long to simulate."
    else:
        note = f"Activities are estimated from up to {states[..., 0].size:,} simulated states."
    return SampledActivities(values, intervals, (note,), Draws(states, mixed))


def _run_on(
    jumper: Jumper, states: Rows, times: Floats, rng: np.random.Generator
) -> tuple[float, Rows]:
    """The steps for which the budget allows to run on from `states`, and the states then.

    One part of the states goes first, in stages, so that a node which is too slow costs only its
    own activity. If that part reaches the longest of `times`, the others follow.
    """
    count, looks, width = states.shape
    if not len(wanted := np.unique(times[(times > 0) & (times <= jumper.longest)])):
        return 0.0, states
    # Each stage is at least four times as long as the one before.
    stages = [wanted[-1]]
    for steps in wanted[::-1]:
        if 4 * steps <= stages[0]:
            stages.insert(0, steps)

    def run(starts: Rows, steps: float) -> Rows:
        rows = starts.reshape(-1, width)
        return jumper.run(rows, np.full((len(rows), 1), steps)).reshape(count, -1, width)

    first, *others = np.array_split(rng.permutation(looks), min(looks, 16))
    done, parts = 0.0, [states[:, first]]
    with suppress(Exhausted):
        for steps in stages:
            parts, done = [run(parts[0], steps - done)], steps
        for part in others:
            parts.append(run(states[:, part], done))
    return done, np.concatenate(parts, axis=1)
