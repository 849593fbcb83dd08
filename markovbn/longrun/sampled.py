"""ν by simulation, for networks too large for the exact solver.

Independent noisy runs start from the start distribution. The first third of each is discarded,
and the rest is looked at in equal gaps; each state seen is followed without noise to its attractor.
Unless their length is given, the runs grow until each has forgotten where it began.
"""

from __future__ import annotations

import math
import time
import warnings
from typing import Any

import numpy as np

from markovbn._runtime.checks import Seed, check_count, check_number, make_rng
from markovbn._runtime.deadline import time_budget
from markovbn._runtime.progress import progress_bar
from markovbn.attractors import methods
from markovbn.attractors.result import Basins
from markovbn.attractors.sampling.design import Design
from markovbn.attractors.sampling.method import running_until
from markovbn.attractors.sampling.packing import Rows
from markovbn.chain.noise import PerNode, make_noise
from markovbn.chain.updating import update_shares
from markovbn.errors import InputError, MarkovBNWarning, TooLargeError
from markovbn.longrun.result import Stationary
from markovbn.longrun.sampled_runs import Runs, Visits, memory_of
from markovbn.longrun.sampled_shares import Shares, estimate_shares
from markovbn.network.network import Network
from markovbn.network.probabilistic import AnyNetwork

# The runs: as many as the steps allow, while each lasts several times this many flips of a node.
_RUNS, _FLIPS_A_RUN = (8, 256), 32
# The states followed to their attractors, in a deterministic and in a random chain.
_LOOKS, _RANDOM_LOOKS = 1 << 18, 1 << 14
# The runs have mixed if no more of a feature's variance than this lies between them: the
# part that was discarded then lasted four relaxation times. By default they go on to the second.
_MAX_MEMORY, _AIMED_MEMORY = 0.25, 0.05
_LEAST_STEPS = 256
# By default the runs take at most this many word operations, some ten seconds' worth.
_DEFAULT_WORK = 1 << 35
# From this many flipping inputs on, there are too many attractors to count the entropy directly.
_MANY_INPUTS = 9


def sampled_stationary(
    model: Any,
    q: PerNode,
    *,
    convention: str = "after",
    update: str = "synchronous",
    rates: PerNode | None = None,
    start: Any = None,
    basins: Basins | None = None,
    steps: int | None = None,
    seed: Seed = None,
    time_limit: float | None = None,
) -> Stationary:
    """An estimate of ν. The arguments are those of `markovbn.stationary`.

    `basins` are those of the same chain without noise, if they are at hand. `steps` is the sum
    over all runs. If the runs change basin too seldom, this warns, and the intervals say nothing.
    """
    if not isinstance(model, AnyNetwork):
        raise InputError('method="sample" needs a network; use method="auto" for a matrix')
    shares, noise = (
        update_shares(model.nodes, update, rates),
        make_noise(model.nodes, q, convention),
    )
    design, rng = Design.of(model, shares, start), make_rng(seed)
    if steps is not None:
        steps = check_count("steps", steps, _LEAST_STEPS)
    if time_limit is not None:
        check_number("time_limit", time_limit, 0, math.inf)
    if basins is not None and (basins.nodes != model.nodes or basins.update != update):
        raise InputError("basins must be those of the same model under the same update")

    with time_budget(time_limit):
        if basins is None:
            seconds = 20.0 if time_limit is None else min(20.0, time_limit / 2)
            basins = methods.basins(
                model, update=update, rates=rates, fallback=True, time_limit=seconds, seed=rng
            )
        runs = Runs(model, shares, noise, basins, rng)
        steady = Design.of(model, shares, None).inputs
        flipping = [node for node in steady if noise.q[node] > 0]
        stuck = [node for node in steady if noise.q[node] == 0]
        slowest = noise.q[noise.q > 0].min(initial=1.0)
        length = math.ceil(min(_FLIPS_A_RUN / slowest, 2.0**62))
        count = _RUNS[1] if steps is None else int(np.clip(steps // (4 * length), *_RUNS))
        looks = (
            _LOOKS if shares is None and isinstance(model, Network) else _RANDOM_LOOKS
        ) // count
        longest = _DEFAULT_WORK // (runs.noisy.step_work * (count // 64 + 8))
        if steps is None:
            length = min(max(length, 2 * looks), longest)
        else:
            length = longest = steps // count
        starts = design.starts(count, rng)
        classes = design.groups(starts, stuck)
        visits, length, memory = _simulate(runs, starts, classes, length, longest, looks)

        most = design.room + len(steady) * math.log(2)
        most = math.log(basins.n_attractors) if basins.exact else most
        found = estimate_shares(visits, basins, most, memory <= _MAX_MEMORY)
        if found.mixed and len(flipping) >= _MANY_INPUTS:
            # Each run's start is forgotten after a few correlation times.
            settle = math.ceil(length * max(4 * memory, 0.1))
            affordable = _DEFAULT_WORK * 16 // (settle * runs.noisy.step_work)
            samples = int(np.clip(affordable, 1024, count * looks // 4))
            free = design._replace(
                inputs=sorted({*design.inputs, *flipping}),
                given={node: v for node, v in design.given.items() if node not in flipping},
            )
            better = runs.entropy_by_inputs(free, settle, samples, running_until())
            if better is not None:
                found = found._replace(entropy=better[0], entropy_interval=better[1])

    notes = _notes(found, basins, count, length, bool((noise.q == 0).any()))
    if not found.mixed:
        warnings.warn(notes[0], MarkovBNWarning, stacklevel=3)
    bits = np.unpackbits(visits.states, axis=2, count=design.n)
    return Stationary(
        basins=basins,
        q=noise.q,
        convention=noise.convention,
        nu=found.nu,
        entropy=found.entropy,
        method="sample",
        exact=False,
        nu_intervals=found.intervals,
        entropy_interval=found.entropy_interval,
        notes=tuple(notes),
        _activity=bits.mean(axis=(0, 1)),
    )


def _simulate(
    runs: Runs, states: Rows, classes: np.ndarray, length: int, longest: int, looks: int
) -> tuple[Visits, int, float]:
    """The last visits, the steps of each run, and its `memory_of`. Earlier visits are run-in."""
    until, done, result = running_until(0.7), 0, None
    with progress_bar("simulating") as advance:
        while True:
            began = time.monotonic()
            gap = max(1, 2 * length // 3 // looks)
            kept = min(looks, 2 * length // 3 // gap)
            # Half of the time is left for following the states to their attractors.
            stop = (began + until) / 2
            run_in = runs.look(states, max(0, length - done - gap * kept), 1, stop)
            seen = runs.look(run_in[:, 0], gap, kept, stop) if run_in.size else run_in
            if seen.shape[1] < (kept if result else 2):
                break
            visits = runs.visits(seen, until)
            if (visits.labels < 0).all():
                break
            done = length - gap * (kept - seen.shape[1])
            result = visits, done, memory_of(visits, runs.noisy.n, classes)
            states, length = seen[:, -1], 3 * length
            now = time.monotonic()
            if result[2] <= _AIMED_MEMORY or length > longest or 2 * now - began > until:
                break
            advance(1)
    if result is None:
        raise TooLargeError(
            "no simulated state reached an attractor in the steps and the time allowed. "
            "Raise time_limit, or fix some nodes."
        )
    return result


def _notes(found: Shares, basins: Basins, count: int, length: int, quiet: bool) -> list[str]:
    notes = []
    if not found.mixed:
        notes.append(
            f"The runs changed basin too seldom to estimate ν ({found.switches:,} changes seen). "
            "These shares still reflect the starts, so the intervals rule nothing out. "
            "Use more steps or a larger q."
        )
    runs = f"estimated from {count} runs of {length:,} steps each"
    if basins.complete and basins.n_attractors == 1:
        notes.append(f"With one attractor, ν is exactly 1. The activities are {runs}.")
    else:
        notes.append(f"ν is {runs}.")
    if quiet:
        notes.append("Some nodes never flip, so the long run may depend on the start.")
    if found.unlisted:
        notes.append(
            f"A share of {found.unlisted:.3g} of the time was spent in the basins of attractors "
            "that are not listed. The entropy covers them; σ and the total variation do not."
        )
    if found.unsettled:
        notes.append(
            f"A share of {found.unsettled:.3g} of the states was not shown to reach an attractor. "
            "The intervals allow for any outcome."
        )
    return notes
