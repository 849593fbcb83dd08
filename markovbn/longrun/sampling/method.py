"""ν by simulation, for networks too large for the exact solver.

The inputs are uniform in the long run, and no attractor spans two of their settings, or
*conditions*. So h(ν) is k ln 2 plus the mean entropy within a condition, and the distances from w
are means over conditions too. docs/sampling.md has the equations.
"""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np

from markovbn._runtime.checkpoints import checkpoints
from markovbn._runtime.checks import Seed, check_count, check_limits, make_rng
from markovbn._runtime.deadline import Deadline, seconds_left, time_budget
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Floats
from markovbn._runtime.warning import warn
from markovbn.attractors import methods
from markovbn.attractors.result import Basins
from markovbn.attractors.sampling.design import sampled_start
from markovbn.attractors.sampling.method import make_settler, sampled_basins
from markovbn.attractors.unreached import lists_only_reached, with_unreached
from markovbn.chain.noise.flips import PerNode, make_noise
from markovbn.chain.schemes import make_scheme
from markovbn.chain.schemes.base import Scheme
from markovbn.chain.schemes.defaults import rates_and_start
from markovbn.chain.start import is_uniform
from markovbn.errors import InputError
from markovbn.longrun.result import Stationary, start_note
from markovbn.longrun.sampling.activities import (
    activities_of,
    activities_without_noise,
    enough_for_activities,
)
from markovbn.longrun.sampling.budget import Budget, Exhausted
from markovbn.longrun.sampling.core import Core
from markovbn.longrun.sampling.estimators.census import AllConditions
from markovbn.longrun.sampling.estimators.comparison import NARROW, Comparison, Estimator
from markovbn.longrun.sampling.estimators.multilevel import Multilevel
from markovbn.longrun.sampling.jumps.jumper import Jumper
from markovbn.longrun.sampling.labels import Labeller
from markovbn.longrun.sampling.report import Outcome
from markovbn.longrun.sampling.runs import Runs
from markovbn.network.probabilistic import AnyNetwork

_LEAST_STEPS, _LEAST_SECONDS = 256, 1e-3
_BASINS_SECONDS = 20.0
# The trajectories that seek the attractors which the start does not reach.
_OTHER_STARTS = 4096
# The activities get this long even if counting the basins has used up the time.
_GRACE_SECONDS = 0.2
# So few conditions are always counted, and up to so many if each can have enough looks.
_CENSUS, _CENSUS_LOOKS = (64, 2048), 48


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

    `basins` are those of the same chain and start without noise, if they are at hand. `steps` is
    the sum over all runs. If the runs do not mix, this warns, and the intervals say nothing.
    """
    if not isinstance(model, AnyNetwork):
        raise InputError('method="sample" needs a network; use method="auto" for a matrix')
    rates, start, defaults = rates_and_start(model, update, rates, start)
    scheme = make_scheme(model, update, rates)
    noise = make_noise(model.nodes, q, convention)
    core, rng = Core(scheme, noise, start), make_rng(seed)
    if steps is not None:
        steps = check_count("steps", steps, _LEAST_STEPS)
    check_limits(time_limit=time_limit)
    if basins is not None and not _answers(basins, scheme, start):
        raise InputError("basins must be those of the same model, update and start")

    if time_limit is not None:
        Deadline(time.monotonic() + time_limit, time_limit).require(_LEAST_SECONDS, "sampling")
        _compile(core)
    with time_budget(time_limit):
        if basins is None:
            # Its own stream, so that ν has the same one however long the basins took.
            options = {"update": update, "rates": rates, "start": start, "seed": rng.spawn(1)[0]}
            seconds = min(_BASINS_SECONDS, (time_limit or math.inf) / 3)
            basins = methods.basins(model, fallback=True, time_limit=seconds, **options)
        if core.noise.q.any() and not is_uniform(start) and lists_only_reached(basins):
            others = _from_other_starts(scheme, start, core, rng.spawn(1)[0])
            basins = with_unreached(basins, others)
        budget = Budget(steps)
        labels = Labeller(core, basins, rng, budget)
        runs = Runs(core, labels if labels.needed else None, rng, budget)
        found = shares = None
        if (activities := None if noise.q.any() else activities_without_noise(basins)) is None:
            found, shares = _sample(core, labels, runs, rng, budget)
            # `steps` counts only the runs, so the activities have a limit of their own.
            (budget := Budget()).allow(0.7, at_least=_GRACE_SECONDS)
            activities = activities_of(scheme, noise, start, core, runs, rng, budget)

    outcome = Outcome(core, basins, labels, runs, found, shares)
    notes = outcome.notes()
    if labels.needed and not outcome.informative:
        warn(notes[0])
    nu, intervals = outcome.shares()
    entropy, distance, sigma = outcome.entropy(), outcome.total_variation(), outcome.sigma()
    return Stationary(
        basins=basins,
        q=noise.q,
        convention=noise.convention,
        nu=nu,
        entropy=entropy.value,
        method="sample",
        exact=False,
        nu_intervals=intervals,
        entropy_interval=entropy.interval,
        total_variation_interval=distance.interval,
        sigma_interval=sigma.interval,
        notes=(*notes, *activities.notes, *defaults, *start_note(start)),
        _activity=activities.values,
        _activity_intervals=activities.intervals,
        _total_variation=distance.value,
        _sigma=sigma.value,
        _draws=activities.draws,
    )


def _answers(basins: Basins, scheme: Scheme, start: Any) -> bool:
    nodes, update = scheme.network.nodes, basins._scheme.name if basins._scheme else basins.update
    same = basins.nodes == nodes and update == scheme.name
    return same and sampled_start(nodes, basins._start) == sampled_start(nodes, start)


def _from_other_starts(scheme: Scheme, start: Any, core: Core, rng: np.random.Generator) -> Basins:
    """Attractors that noise may lead to: all nodes that it reaches begin at random."""
    names = scheme.network.nodes
    kept = sampled_start(names, start).marginal(names[core.positions[i]] for i in core.unreached)
    with time_budget(min(_BASINS_SECONDS, seconds_left() / 4)):
        return sampled_basins(scheme, kept.to_mapping(), _OTHER_STARTS, rng)


def _compile(core: Core) -> None:
    """Load the kernels, which takes seconds at the first time on a machine, off the clock."""
    rng = np.random.default_rng(0)
    with suppress(Exhausted):
        Jumper(core.scheme, core.noise, rng, Budget()).run(
            core.starts.starts(1, rng), np.ones((1, 1))
        )
    make_settler(core.scheme, rng).settle(core.starts.starts(1, rng), until=0, timed=False)


def _sample(
    core: Core, labels: Labeller, runs: Runs, rng: np.random.Generator, budget: Budget
) -> tuple[Comparison | None, tuple[Floats, Floats] | None]:
    """The measures and the listed shares, once the intervals are narrow or the budget is spent."""
    estimator: Estimator | None = None
    found = shares = None
    budget.allow(0.87)
    with suppress(Exhausted), checkpoints("simulating") as advance:
        runs.begin()
        countable = np.clip(runs.affordable / _CENSUS_LOOKS, *_CENSUS)
        census = runs.stratified and core.k <= math.log2(countable)
        census = not is_forced("drawn conditions") and census
        if census and labels.needed:
            estimator = AllConditions(core, labels, runs, budget)
        while budget.steps_left > runs.count or (runs.mixed and labels.needed and not found):
            if not runs.mixed or not labels.needed:
                runs.grow()
                estimator, found = estimator if census else None, None
                done = not labels.needed
            else:
                estimator = estimator or Multilevel(core, labels, runs, rng, budget)
                useful, found = estimator.refine(), estimator.compare()
                if not useful:
                    break
                done = found is not None and found.half_width <= NARROW
            if done and runs.mixed and budget.steps is None:
                break
            budget.check()
            advance(1)
        while runs.mixed and budget.steps is None and not enough_for_activities(runs):
            runs.grow()
    budget.allow(0.6)
    with suppress(Exhausted):
        if estimator is not None and (found := estimator.compare()):
            shares = estimator.listed()
    return found, shares
