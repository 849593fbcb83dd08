"""ν by simulation, for networks too large for the exact solver.

The inputs are uniform in the long run, and no attractor spans two of their settings, or
*conditions*. So h(ν) is k ln 2 plus the mean entropy within a condition, and the distances from w
are means over conditions too. docs/sampling.md has the equations.

From the estimates within conditions, and what is known exactly, to the whole network.
"""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from markovbn._runtime.checks import check_count
from markovbn._runtime.limits import Deadline, seconds_left, time_budget
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Floats
from markovbn.attractors import methods
from markovbn.attractors.reporting import Activities
from markovbn.attractors.result import Basins
from markovbn.attractors.sampling.design import sampled_start
from markovbn.attractors.sampling.method import make_settler, sampled_basins
from markovbn.attractors.unreached import lists_only_reached, with_unreached
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.start import Start, is_uniform
from markovbn.chain.walking.jumper import Jumper
from markovbn.chain.walking.walker import Budget, Exhausted
from markovbn.errors import warn
from markovbn.longrun.result import Stationary
from markovbn.longrun.sampling.activities import (
    activities_from_runs,
    activities_without_noise,
    enough_for_activities,
)
from markovbn.longrun.sampling.census import NARROW, AllConditions, Comparison, Estimator
from markovbn.longrun.sampling.core import Core, Labeller
from markovbn.longrun.sampling.multilevel import Multilevel
from markovbn.longrun.sampling.runs import Runs
from markovbn.stats.intervals import Measured

_LEAST_STEPS, _LEAST_SECONDS = 256, 1e-3
_BASINS_SECONDS = 20.0
# The trajectories that seek the attractors which the start does not reach.
_OTHER_STARTS = 4096
# The activities get this long even if counting the basins has used up the time.
_GRACE_SECONDS = 0.2
# So few conditions are always counted, and up to so many if each can have enough looks.
_CENSUS, _CENSUS_LOOKS = (64, 2048), 48


def sampled_stationary(
    scheme: Scheme,
    noise: Noise,
    start: Start,
    basins: Basins | None,
    steps: int | None,
    rng: np.random.Generator,
    seconds: float | None,
) -> Stationary:
    """An estimate of ν, from the checked arguments of `markovbn.stationary`.

    `basins` are those of the same chain and start without noise, if they are at hand. `steps` is
    the sum over all runs. If the runs do not mix, this warns, and the intervals say nothing.
    """
    core = Core(scheme, noise, start)
    if steps is not None:
        steps = check_count("steps", steps, _LEAST_STEPS)
    if seconds is not None:
        Deadline(time.monotonic() + seconds, seconds).require(_LEAST_SECONDS, "sampling")
        _compile(core)
    with time_budget(seconds):
        if basins is None:
            # Its own stream, so that ν has the same one however long the basins took.
            limit = min(_BASINS_SECONDS, (seconds or math.inf) / 3)
            basins = methods.basins(
                scheme.chain(), start=start, fallback=True, time_limit=limit, seed=rng.spawn(1)[0]
            )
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
            activities = activities_from_runs(scheme, noise, start, core, runs, rng, budget)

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
        notes=(*notes, *activities.notes),
        total_variation=distance.value,
        sigma=sigma.value,
        _own_activities=Activities(activities.values, activities.intervals),
        _draws=activities.draws,
    )


def _from_other_starts(
    scheme: Scheme, start: Start, core: Core, rng: np.random.Generator
) -> Basins:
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


_LN2 = math.log(2)
_ROUNDING = 1e-12


class Outcome(NamedTuple):
    """What sampling `found`, and the `listed` attractors' shares within their conditions."""

    core: Core
    basins: Basins
    labels: Labeller
    runs: Runs
    found: Comparison | None
    listed: tuple[Floats, Floats] | None

    @property
    def informative(self) -> bool:
        """Whether the estimates are those of the long run."""
        return self.runs.mixed and self.found is not None

    @property
    def _inputs(self) -> int:
        return self.core.k + len(self.core.apart)

    @property
    def _noiseless(self) -> bool:
        return not self.core.noise.q.any()

    def entropy(self) -> Measured:
        """h(ν) over all attractors."""
        if self._noiseless:
            entropy = self.basins.entropy
            return Measured(entropy, *self.basins.entropy_interval or (entropy, entropy))
        value, low, high = (self._inputs * _LN2 + each for each in self._comparison().entropy)
        return Measured(value, low * (1 - _ROUNDING), high * (1 + _ROUNDING))

    def total_variation(self) -> Measured:
        """½ Σ |ν - w| over all attractors."""
        return self._comparison().total_variation

    def sigma(self) -> Measured:
        """‖ν - w‖ / K. If K is not exact, it lies between those seen and the most possible."""
        found, inputs = self._comparison(), self._inputs * _LN2
        seen = most = math.log(max(1, self.basins.n_attractors))
        if self.basins.n_attractors_interval:
            # The unsettled states of a condition were counted as one attractor.
            seen = max(seen, inputs + math.log(max(1, found.attractors - bool(found.unsettled))))
            most = max(seen, inputs + self.core.design.room + len(self.core.fixed_inputs) * _LN2)
        ends = zip(found.squares, (seen, most, seen), strict=True)
        return Measured(*(math.sqrt(square) * math.exp(-inputs / 2 - log) for square, log in ends))

    def shares(self) -> tuple[Floats, Floats]:
        """ν of the listed attractors, and its intervals."""
        basins, labels, count = self.basins, self.labels, len(self.basins.weights)
        if self._noiseless:
            ends = basins.weight_intervals
            return basins.weights, np.column_stack([basins.weights] * 2) if ends is None else ends
        shares, intervals = self.listed or (np.zeros(count), np.zeros((count, 2)))
        if self.listed is None or not self.informative:
            intervals[:] = 0, 1
        else:
            intervals[~labels.listed.settled] = 0, 1
        if labels.rivals is not None:
            shares[labels.rivals == 1] = intervals[labels.rivals == 1] = 1
        scale = math.ldexp(1, -self._inputs) * labels.possible
        return scale * shares, scale[:, None] * intervals.clip(max=1)

    def notes(self) -> list[str]:
        """What a reader must know. If the intervals say nothing, the first note tells why."""
        runs, found, notes = self.runs, self.found, []
        length = format(runs.length, ",.0f" if runs.length < 1e9 else ".2g")
        sizes = f"{runs.count:,} runs of {length} steps each"
        if self._noiseless:
            notes.append("No flip can change the basin, so ν is exactly w.")
        elif not self.labels.needed:
            notes.append("Each setting of the inputs has one attractor, so ν is known exactly.")
        elif not runs.kept or (runs.mixed and found is None):
            notes.append(
                "Too little could be simulated in the time allowed to estimate ν, so the intervals "
                "rule nothing out. Raise time_limit, or fix some nodes."
            )
        elif not runs.mixed:
            notes.append(
                f"The runs changed basin too seldom to estimate ν: {sizes} did not forget their "
                "starts, so the intervals rule nothing out. Allow more time or steps, use a larger "
                "q, or see stationary_limit."
            )
        else:
            notes.append(f"ν is estimated from {sizes}. Its measures cover all attractors.")
        if self.labels.needed and self.informative and found is not None:
            notes += self._doubts(found)
        if not self.basins.exact:
            notes.append("The attractors are those that sampling found, and w is an estimate too.")
        if self.basins.n_attractors_interval:
            notes.append(
                "σ divides by the number of attractors, of which only a least value is known."
            )
        if runs.jumper.patience < runs.jumper.longest:
            notes.append(
                f"Stretches without flips were cut to about {runs.jumper.patience:,.0f} steps, by "
                "when runs from opposite states were seen to have long agreed."
            )
        if not self.core.noise.q.all():
            notes.append("Some nodes never flip, so the long run may depend on the start.")
        return notes

    def _doubts(self, found: Comparison) -> list[str]:
        notes = []
        if found.unsettled:
            notes.append(
                f"A share of {min(1, found.unsettled):.3g} of the states was not shown to reach an "
                "attractor. The intervals allow for any outcome."
            )
        elif found.attractors > 64 and found.half_width > 4 * NARROW:
            notes.append(
                "There are too many attractors for the samples, and the intervals are wide mostly "
                "to allow for the bias of counting. More time narrows them."
            )
        if self.listed is None or ((self.shares()[0] == 0) & (self.listed[1][:, 1] >= 1)).any():
            notes.append(
                "Some listed attractors lie in settings of the inputs that were not simulated. "
                "Their ν is shown as 0; see its interval."
            )
        return notes

    def _comparison(self) -> Comparison:
        lean, found = self.core.lean, self.found
        if not self.labels.needed:
            # Each condition is one attractor, and only the start's inputs set w apart from ν.
            apart = 0 if self._noiseless else 1 - 1 / lean
            distance, squares = (Measured(x, x, x) for x in (apart, apart * lean))
            return Comparison(Measured(0, 0, 0), distance, squares)
        if found is None or not self.informative or found.unsettled >= 1:
            return Comparison.unknown().bounded(self.labels.room, lean)
        return found
