"""ν by simulation, for networks too large for the exact solver.

The inputs are uniform in the long run, and no attractor spans two of their settings, or
*conditions*. So h(ν) is k ln 2 plus the mean entropy within a condition, and the distances from w
are means over conditions too. docs/sampling.md has the equations.

The steps are: find the basins without noise; run the `Core` with noise until its `Runs` have mixed;
estimate within the conditions, by `AllConditions` if they are few and else by `NoisyMultilevel`;
and scale that up to the whole network, with whatever is known exactly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from markovbn._runtime import clock
from markovbn._runtime.checks import check_count
from markovbn._runtime.limits import Deadline, if_in_reach, seconds_left, time_budget
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Floats
from markovbn.attractors import methods
from markovbn.attractors.reporting import Activities, activities_of
from markovbn.attractors.result import Basins
from markovbn.attractors.sampling.method import sampled_basins
from markovbn.attractors.sampling.precision import NARROW, is_narrow
from markovbn.attractors.unreached import lists_only_reached, with_unreached
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.start import Start, is_uniform
from markovbn.chain.walking.walker import Budget, Exhausted
from markovbn.errors import warn
from markovbn.longrun.result import Stationary
from markovbn.longrun.sampling.activities import activities_from_runs, wanted_draws
from markovbn.longrun.sampling.census import AllConditions, Comparison
from markovbn.longrun.sampling.core import Core, CoreLabeller
from markovbn.longrun.sampling.multilevel import NoisyMultilevel
from markovbn.longrun.sampling.runs import Runs
from markovbn.stats.intervals import Measured

# These are round numbers. Fewer steps or seconds than these could give no estimate:
_LEAST_STEPS, _LEAST_SECONDS = 256, 1e-3
# The most time for the basins, and the trajectories that seek those which the start does not reach:
_BASINS_SECONDS, _OTHER_STARTS = 20.0, 4096
# The activities get this long even if counting the basins has used up the time:
_GRACE_SECONDS = 0.2
# So few conditions are always counted, and up to so many if each can have so many snapshots:
_CENSUS, _CENSUS_SNAPSHOTS = (64, 2048), 48
_LN2 = math.log(2)


def sampled_stationary(
    scheme: Scheme,
    noise: Noise,
    start: Start,
    basins: Basins | None,
    steps: int | None,
    rng: np.random.Generator,
    seconds: float | None,
    is_limit_given: bool,
) -> Stationary:
    """An estimate of ν, from the checked arguments of `markovbn.stationary`.

    `basins` are those of the same chain and start without noise, if they are at hand. `steps` is
    the sum over all runs. If the runs do not mix, this warns, and the intervals say nothing.
    Exact basins are `on_trial`, unless the user has given the time limit.
    """
    core = Core(scheme, noise, start, rng)
    if steps is not None:
        core.budget.steps = check_count("steps", steps, _LEAST_STEPS)
    if seconds is not None:
        Deadline(clock.now() + seconds, seconds).require(_LEAST_SECONDS, "sampling")
    with time_budget(seconds):
        # The basins have their own streams, so that ν has the same one however long they took.
        if basins is None:
            with time_budget(min(_BASINS_SECONDS, seconds_left() / 3)):
                find = partial(methods.basins, start=start, fallback=True, seed=rng.spawn(1)[0])
                given = max(0.0, seconds_left()) if is_limit_given else None
                basins = find(scheme.chain(), time_limit=given)
        if core.noise.q.any() and not is_uniform(start) and lists_only_reached(basins):
            # Noise may lead to other attractors, so all nodes that it reaches begin at random.
            kept = core.start.marginal(core.scheme.network.nodes[i] for i in core.unreached)
            with time_budget(min(_BASINS_SECONDS, seconds_left() / 4)):
                others = sampled_basins(scheme, kept.to_mapping(), _OTHER_STARTS, rng.spawn(1)[0])
            basins = with_unreached(basins, others)
        return Estimate(core, basins).result()


class Estimate:
    """Samples the core, and turns what it finds within conditions into a result for the whole."""

    def __init__(self, core: Core, basins: Basins) -> None:
        self._core, self._basins, self._labels = core, basins, CoreLabeller(core, basins)
        self._runs = Runs(core, self._labels if self._labels.needed else None)
        self._inputs, self._noiseless = core.k + len(core.apart), not core.noise.q.any()
        self._estimator: AllConditions | NoisyMultilevel | None = None
        self._found: Comparison | None = None
        # Each listed attractor's share within its condition, and the interval.
        self._listed: tuple[Floats, Floats] | None = None

    def result(self) -> Stationary:
        """Sample, unless there is no noise and the basins know the activities, and report."""
        basins, noise, draws, last_notes = self._basins, self._core.whole_noise, None, []
        if not noise.q.any() and (known := if_in_reach(partial(activities_of, basins))):
            activities = Activities(known.values, _or_points(*known))
        else:
            self._sample()
            budget = Budget()  # `steps` counts only the runs, so this has a limit of its own.
            budget.allow(0.7, least_seconds=_GRACE_SECONDS)
            values, ends, note, draws = activities_from_runs(self._core, self._runs, budget)
            activities, last_notes = Activities(values, ends), [note]
        if self._labels.needed and not self._informative:
            warn(self._verdict())
        within, (nu, intervals) = self._comparison(), self._shares()
        entropy, sigma = within.entropy.above(self._inputs * _LN2), self._sigma(within)
        if self._noiseless:
            entropy = Measured(basins.entropy, *basins.entropy_interval or [basins.entropy] * 2)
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
            total_variation_interval=within.total_variation.interval,
            sigma_interval=sigma.interval,
            notes=(self._verdict(), *self._doubts(nu), *self._caveats(), *last_notes),
            total_variation=within.total_variation.value,
            sigma=sigma.value,
            _own_activities=activities,
            _draws=draws,
        )

    def _sample(self) -> None:
        """Spend most of the budget on the measures, and some of the rest on the listed shares."""
        core, runs, budget = self._core, self._runs, self._core.budget
        budget.allow(0.87)
        with suppress(Exhausted):
            runs.begin()
            countable = np.clip(runs.affordable / _CENSUS_SNAPSHOTS, *_CENSUS)
            census = runs.stratified and core.k <= math.log2(countable)
            if not is_forced("drawn conditions") and census and self._labels.needed:
                self._estimator = AllConditions(core, self._labels, runs)
            self._refine()
            while runs.mixed and budget.steps is None and runs.snapshots < wanted_draws(budget):
                runs.grow()
        budget.allow(0.6)
        with suppress(Exhausted):
            if self._estimator is not None:
                self._found = self._estimator.compare()
                self._listed = self._estimator.listed() if self._found else None

    def _refine(self) -> None:
        """Go on until the intervals are narrow, or else until the steps are used up."""
        runs, budget, census = self._runs, self._core.budget, self._estimator
        with checkpoints("simulating") as advance:
            while budget.steps_left > runs.count or (self._can_estimate and not self._found):
                if self._can_estimate:
                    self._estimator = self._estimator or NoisyMultilevel(
                        self._core, self._labels, runs
                    )
                    useful, self._found = self._estimator.refine(), self._estimator.compare()
                    if not useful:
                        break
                else:
                    runs.grow()
                    # Draws that set out from runs which had not mixed after all are dropped.
                    self._estimator, self._found = census, None
                narrow = self._found is not None and is_narrow(self._found[:2], budget.work)
                if (narrow or not self._labels.needed) and runs.mixed and budget.steps is None:
                    break
                budget.check()
                advance(1)

    @property
    def _can_estimate(self) -> bool:
        return self._runs.mixed and self._labels.needed

    @property
    def _informative(self) -> bool:
        """Whether there are estimates, and they are those of the long run."""
        return self._runs.mixed and self._found is not None

    def _comparison(self) -> Comparison:
        """What is known within the conditions: exactly, from the sample, or not at all."""
        ratio, found = self._core.max_ratio, self._found
        if not self._labels.needed:
            # Each condition is one attractor, and only the start's inputs set w apart from ν.
            apart = 0 if self._noiseless else 1 - 1 / ratio
            distance, squares = Measured.around(apart, 0), Measured.around(apart * ratio, 0)
            return Comparison(Measured(0, 0, 0), distance, squares)
        if found is None or not self._runs.mixed or found.unsettled >= 1:
            nothing = Measured(math.nan, 0, math.inf)
            return Comparison(nothing, nothing, nothing).bounded(self._labels.max_entropy, ratio)
        return found

    def _sigma(self, within: Comparison) -> Measured:
        """‖ν - w‖ / K. If K is not exact, it lies between those seen and the most possible."""
        core, inputs = self._core, self._inputs * _LN2
        seen = most = math.log(max(1, self._basins.n_attractors))
        if self._basins.n_attractors_interval:
            # The unsettled states of a condition were counted as one attractor.
            seen = max(seen, inputs + math.log(max(1, within.attractors - bool(within.unsettled))))
            most = max(seen, inputs + core.design.max_entropy + len(core.fixed_inputs) * _LN2)
        ends = zip(within.squares, (seen, most, seen), strict=True)
        return Measured(*(math.sqrt(square) * math.exp(-inputs / 2 - log) for square, log in ends))

    def _shares(self) -> tuple[Floats, Floats]:
        """ν of the listed attractors, and its intervals. One alone in its condition is exact."""
        basins, labels, count = self._basins, self._labels, len(self._basins.weights)
        if self._noiseless:
            return basins.weights, _or_points(basins.weights, basins.weight_intervals)
        shares, intervals = self._listed or (np.zeros(count), np.zeros((count, 2)))
        counted = self._listed is not None and self._informative
        intervals[~labels.listed.settled if counted else slice(None)] = 0, 1
        shares[labels.in_condition == 1] = intervals[labels.in_condition == 1] = 1
        scale = math.ldexp(1, -self._inputs) * labels.possible
        return scale * shares, scale[:, None] * intervals.clip(max=1)

    def _verdict(self) -> str:
        """What ν rests on, or why its intervals say nothing."""
        runs = self._runs
        length = format(runs.length, ",.0f" if runs.length < 1e9 else ".2g")
        sizes = f"{runs.count:,} runs of {length} steps each"
        if self._noiseless:
            return "No flip can change the basin, so ν is exactly w."
        if not self._labels.needed:
            return "Each setting of the inputs has one attractor, so ν is known exactly."
        if self._informative:
            return f"ν is estimated from {sizes}. Its measures cover all attractors."
        if runs.mixed or not runs.kept:
            return (
                "Too little could be simulated in the time allowed to estimate ν, so the intervals "
                "rule nothing out. Raise time_limit, or fix some nodes."
            )
        return (
            f"The runs changed basin too seldom to estimate ν: {sizes} did not forget their "
            "starts, so the intervals rule nothing out. Allow more time or steps, use a larger q, "
            "or see stationary_limit."
        )

    def _doubts(self, nu: Floats) -> Iterator[str]:
        """What keeps the intervals of an estimate wide."""
        if (found := self._found) is None or not self._runs.mixed:
            return
        if found.unsettled:
            yield (
                f"A share of {min(1, found.unsettled):.3g} of the states was not shown to reach an "
                "attractor. The intervals allow for any outcome."
            )
        elif found.attractors > 64 and found.half_width > 4 * NARROW:
            yield (
                "There are too many attractors for the samples, and the intervals are wide mostly "
                "to allow for the bias of counting. More time narrows them."
            )
        if self._listed is None or ((nu == 0) & (self._listed[1][:, 1] >= 1)).any():
            yield (
                "Some listed attractors lie in settings of the inputs that were not simulated. "
                "Their ν is shown as 0; see its interval."
            )

    def _caveats(self) -> Iterator[str]:
        """What else a reader must know."""
        if not self._basins.exact:
            yield "The attractors are those that sampling found, and w is an estimate too."
        if self._basins.n_attractors_interval:
            yield "σ divides by the number of attractors, of which only a least value is known."
        if (cut := self._core.walker.cut) < self._core.walker.most_steps:
            yield (
                f"Stretches without flips were cut to about {cut:,.0f} steps, by when runs from "
                "opposite states were seen to have long agreed."
            )
        if not self._core.noise.q.all():
            yield "Some nodes never flip, so the long run may depend on the start."


def _or_points(values: Floats, intervals: Floats | None) -> Floats:
    """The `intervals`, or ones of no width if the `values` are exact."""
    return np.column_stack([values, values]) if intervals is None else intervals
