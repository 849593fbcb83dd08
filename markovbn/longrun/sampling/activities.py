"""The long-run activity of every node, from states of the core.

A node that feeds no loop depends only on the recent history of the core. So the whole network is
run from a stationary state of the core, for as long as it takes to prove that such a node has
forgotten its own start. A node for which that takes too long has an unknown activity. The time is
that of up to 65,536 such runs.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Rows
from markovbn.attractors.sampling.precision import is_dear
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.start import Start
from markovbn.chain.walking.walker import DEFAULT_WORK, Budget, Exhausted, Walker
from markovbn.longrun.followers import forgetting_times
from markovbn.longrun.sampling.core import Core
from markovbn.longrun.sampling.runs import BLOCKS, MOST_RUNS, Runs
from markovbn.network.tokens import listed
from markovbn.stats.intervals import share_intervals

# The states that are counted. If they are independent, they give an activity of ½ to ± 0.004.
_DRAWS = 1 << 16


class Draws(NamedTuple):
    """States of all nodes, shape (runs, snapshots, bytes). If `mixed`, the core's are from π."""

    states: Rows
    mixed: bool


class SampledActivities(NamedTuple):
    """Each node's activity or NaN, shape (n,), with its 95% interval, shape (n, 2).

    The `note` says which are unknown and why, or else what they rest on.
    """

    values: Floats
    intervals: Floats
    note: str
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
    core, work = Core(scheme, noise, start, rng), DEFAULT_WORK / 4
    if core_states is not None:
        core.budget.allow(1.0, work)
        bits = core_states(_DRAWS, rng).reshape(MOST_RUNS, -1, len(noise.q))
        return _counted(core, Draws(np.packbits(bits, axis=2), True), core.budget)
    runs = Runs(core, None)
    core.budget.allow(0.7, work)
    with suppress(Exhausted):
        runs.begin()
        while not runs.mixed or runs.snapshots < wanted_draws(core.budget):
            runs.grow()
    core.budget.allow(0.8, work)
    return activities_from_runs(core, runs, core.budget)


def wanted_draws(budget: Budget) -> int:
    """The states to count. Like the entropy, an activity may be twice as wide where it is dear."""
    return _DRAWS // 4 if budget.steps is None and is_dear(budget.work) else _DRAWS


def activities_from_runs(core: Core, runs: Runs, budget: Budget) -> SampledActivities:
    """The activities of the whole network, from `runs` of its `core`."""
    states = runs.states() if runs.kept else core.starts.starts(MOST_RUNS, core.rng)[:, None]
    count, snapshots, width = states.shape
    each = wanted_draws(core.budget) // count
    chosen = np.unique(np.linspace(0, snapshots - 1, each).round().astype(int))
    starts = core.whole_starts.starts(count * len(chosen), core.rng)
    others = np.unpackbits(starts, axis=1, count=len(core.whole_noise.q))
    whole = np.packbits(core.lift(states[:, chosen].reshape(-1, width), others), axis=1)
    return _counted(core, Draws(whole.reshape(count, len(chosen), -1), runs.mixed), budget)


def _counted(core: Core, draws: Draws, budget: Budget) -> SampledActivities:
    """Count `draws`, once the nodes outside the core have caught up."""
    scheme, noise, n = core.whole, core.whole_noise, len(core.whole_noise.q)
    values, intervals = np.full(n, np.nan), np.tile([0.0, 1.0], (n, 1))
    count = draws.states[..., 0].size
    if draws.mixed:
        times = forgetting_times(scheme, noise, core.followers)
        walker = Walker(scheme, noise, core.rng, budget)
        for steps, states in ((0.0, draws.states), _run_on(walker, draws.states, times)):
            nodes, size = np.flatnonzero(np.isnan(values) & (times <= steps)), states[..., 0].size
            bits = np.unpackbits(states, axis=2, count=n)[..., nodes]
            shares = bits.reshape(BLOCKS, size // BLOCKS, len(nodes)).mean(axis=1)
            values[nodes], intervals[nodes] = shares.mean(axis=0), share_intervals(shares, size)
    for node, share in core.whole_starts.steady.items():
        values[node] = intervals[node] = 0.5 if noise.q[node] else share
    if not draws.mixed:
        note = "The runs did not mix, so the intervals of the activities rule nothing out."
    elif unknown := [scheme.network.nodes[node] for node in np.flatnonzero(np.isnan(values))]:
        note = f"The activities of {listed(unknown)} are unknown: they take too long to simulate."
    else:
        note = f"Activities are estimated from up to {count:,} simulated states."
    return SampledActivities(values, intervals, note, draws)


def _run_on(walker: Walker, states: Rows, times: Floats) -> tuple[float, Rows]:
    """The steps for which the budget allows to run on from `states`, and the states then.

    A sixteenth of the states goes first, in stages, so that a node which is too slow costs only its
    own activity. If that part reaches the longest of `times`, the others follow.
    """
    if not len(wanted := np.unique(times[(times > 0) & (times <= walker.most_steps)])):
        return 0.0, states
    # Each stage is at least four times as long as the one before.
    stages = [wanted[-1]]
    for steps in wanted[::-1]:
        if 4 * steps <= stages[0]:
            stages.insert(0, steps)

    def run(starts: Rows, steps: float) -> Rows:
        return walker.run(starts.reshape(-1, starts.shape[2]), steps).reshape(starts.shape)

    snapshots = walker.rng.permutation(states.shape[1])
    first, *others = np.array_split(snapshots, min(len(snapshots), 16))
    done, parts = 0.0, [states[:, first]]
    with suppress(Exhausted):
        for steps in stages:
            parts, done = [run(parts[0], steps - done)], steps
        for part in others:
            parts.append(run(states[:, part], done))
    return done, np.concatenate(parts, axis=1)
