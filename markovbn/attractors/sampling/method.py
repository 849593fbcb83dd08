"""`method="sample"`: the basins from random starts, each followed to its attractor.

`design` draws the starts and turns their counts into estimates, and a settler follows them. That
first sample gives the list of attractors, their weights, the activities and the transient times.

The entropy needs more. If the inputs have few settings, the sample grows until its interval is
narrow. If they have many, the multilevel estimator draws trajectories of its own, of which it keeps
only counts. The time is the number of starts times their transients. Memory is a few states for
each start of the first sample.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from markovbn._runtime import clock
from markovbn._runtime.limits import fits_in_memory, require_memory, running_until, time_budget
from markovbn._runtime.progress import checkpoints, progress_bar
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Rows
from markovbn.attractors.absorption.solver import MAX_STATES
from markovbn.attractors.result import Basins, Workings
from markovbn.attractors.sampling.activity import ActivityCounts
from markovbn.attractors.sampling.design import StartDesign, Tally, sampled_start
from markovbn.attractors.sampling.labels import Labeller
from markovbn.attractors.sampling.multilevel import FEWEST, Multilevel
from markovbn.attractors.sampling.precision import ADEQUATE, NARROW, is_narrow
from markovbn.attractors.sampling.settlers import (
    Locator,
    RandomSettler,
    make_settler,
    worth_listing,
)
from markovbn.attractors.symbolic.process import INSTALL, is_installed
from markovbn.chain.base import Scheme
from markovbn.chain.start import Start
from markovbn.chain.walking.cycles import IN_SPACE, MAX_WINDOW, UNSETTLED, Ends
from markovbn.chain.walking.walker import WORK_A_SECOND, Budget, Exhausted, sweep_of
from markovbn.errors import OUT_OF_REACH, InputError
from markovbn.network.network import Network
from markovbn.stats.intervals import RULE_OF_THREE, Interval, Measured, unsure_entropy

# By default the first sample has as many trajectories as take this many word operations, about a
# second's worth, as judged from one word of them. The most give a weight of ½ to ± 0.002. Fewer are
# drawn where the multilevel estimator may follow, or in a random chain.
_DEFAULT_WORK, _PILOT = 1 << 31, 64
_DEFAULT_MOST, _DEFAULT_FEWER = 1 << 18, 1 << 16
# The others are round numbers. The largest batch, which is what a time limit can waste:
_BATCH = 1 << 15
# The settings of up to so many inputs are few, and their sample grows to so many trajectories:
_FEW_INPUTS, _LARGEST_SAMPLE = 6, 1 << 21
# The trajectories for each setting, where the multilevel estimator sees to the entropy:
_EACH_SETTING = 64
# The given `samples` from which it gets three quarters of them; and the same if much is unseen:
_MULTILEVEL_FROM = (1 << 14, 1 << 18)
# The work after which the entropy stays as wide as it is, if no time limit is set:
_MOST_WORK = 20 * WORK_A_SECOND
# A short sample, its most seconds, and the half-width that a hundred times as many would make do:
_SHORT_SAMPLE, _SHORT_SECONDS, _PROMISING = 1 << 15, 1.0, 15 * ADEQUATE
# The bytes of the listed attractors:
_LISTED_BYTES = 1 << 23
# If a trial of a few settings leaves more than this unseen, fewer settings share the samples:
_TRIAL_SETTINGS, _MUCH_UNSEEN, _FEW_SETTINGS = 8, 0.03, 32
# The share of the time left in which trajectories run, before the counting and listing:
_RUNNING = 0.85
# The extreme starts that are tried for long transients:
_PROBES = 256


def sampled_basins(
    scheme: Scheme, start: Start, samples: int | None, rng: np.random.Generator
) -> Basins:
    """Estimate the basins. If time runs out, the estimate rests on fewer trajectories."""
    sample = Sample(scheme, start, samples, rng)
    sample.narrow_entropy()
    return sample.basins()


def is_promising(scheme: Scheme, start: Start) -> bool:
    """Whether a short sample suggests that the entropy can be estimated to two decimals."""
    with suppress(*OUT_OF_REACH, InputError), time_budget(_SHORT_SECONDS):
        sample = Sample(scheme, start, _SHORT_SAMPLE, np.random.default_rng(0))
        sample.narrow_entropy()
        return sample.entropy()[0].half_width <= _PROMISING
    return False


class Transients(NamedTuple):
    """The mean and the longest transient time, or NaN; and what a reader must know of them."""

    mean: float
    longest: float
    interval: Interval | None
    notes: tuple[str, ...]


class Sample:
    """Trajectories from so many random starts. The first sample is followed when this is made.

    Attributes
    ----------
    count : int
        The trajectories of that sample which the time allowed.
    tally : Tally
    """

    def __init__(self, scheme: Scheme, start: Start, samples: int | None, rng: np.random.Generator):
        self._scheme, self._rng, self._settler = scheme, rng, make_settler(scheme, rng)
        self._start = sampled_start(scheme.network.nodes, start)
        self._design, self._until = StartDesign.of(scheme, self._start), running_until(_RUNNING)
        self._asked, self._wanted = samples, samples or self._default_size()
        self._settings = self._choose_settings()
        self._batches: list[Ends] = []
        self._levels: Multilevel | None = None
        self._follow()

    def narrow_entropy(self) -> None:
        """Go on until the entropy's interval is narrow, or until the given samples are used up."""
        budget, entropy = self._settler.walker.budget, self.tally.entropy()
        budget.allow(_RUNNING, _MOST_WORK)
        if self._asked is not None:
            if self._wanted < self._asked:
                self._use_levels(self._asked - self._wanted)
        elif len(self._design.inputs) > _FEW_INPUTS:
            if not is_narrow([entropy], budget.work):
                self._use_levels(math.inf)
        else:
            while not is_narrow([entropy], budget.work) and self._is_worth_growing(budget):
                growth = np.clip(1.1 * (entropy.half_width / NARROW) ** 2, 1.25, 2)
                self._wanted = min(int(growth * self.count), _LARGEST_SAMPLE)
                self._follow()
                entropy = self.tally.entropy()

    def basins(self) -> Basins:
        """All estimates, with the heaviest attractors listed."""
        if not self._scheme.deterministic:
            self._count(self._settler.with_lists(self._ends, running_until(0.5)))
        scheme, settler, tally, n = self._scheme, self._settler, self.tally, self._design.n
        states, lengths, (weights, intervals) = self._states, self._lengths, tally.weights()
        known = listed = worth_listing(weights, lengths, n, _LISTED_BYTES)
        if is_forced("partial list"):
            known = listed = np.sort(listed[np.argsort(-weights[listed])[: (len(listed) + 1) // 2]])
        at_hand = attractors = settler.attractors(states[listed], lengths[listed])
        if not scheme.deterministic:  # This settler has the states of the unlisted ones too.
            known = np.flatnonzero(lengths > 0)
            at_hand = settler.attractors(states[known], lengths[known])
        activities = ActivityCounts(settler, tally, self._ends, known, at_hand, self._rng)
        spaces: tuple[tuple[str, float], ...] = ()
        if isinstance(settler, RandomSettler):
            large = lengths == IN_SPACE
            patterns = settler.spaces(states[large]).patterns(n)
            spaces = tuple(zip(patterns, weights[large].tolist(), strict=True))
        (entropy, further), transients = self.entropy(), self.transients()
        notes = self._notes(entropy, further)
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
            samples=self.count + further,
            unseen=tally.unseen,
            unsettled=tally.unsettled,
            trap_spaces=spaces,
            notes=(*notes, *transients.notes),
            _workings=Workings(
                Locator(attractors, net), unlisted=unlisted, activities=activity, tallied=self.count
            ),
        )

    def transients(self) -> Transients:
        """The transient times. Their mean is known only if every trajectory was timed.

        They have no bound, so starts that are too rare to be drawn can move their mean by any
        amount. The interval allows for 3 in N starts taking as long as the slowest that is known
        of, and a note says so. To know of more, this also tries starts with nearly all inputs or
        nodes on or off, and counts the wait for the rarest rule of a random chain.
        """
        steps, timed = self._ends.steps, ~np.isnan(self._ends.steps)
        longest = round(steps[timed].max()) if timed.any() else math.nan
        if not timed.all():
            note = (
                "The mean transient is unknown: in a random chain, only arrivals at fixed points "
                "are timed."
            )
            return Transients(math.nan, longest, None, () if self.tally.unsettled else (note,))
        slow = self._probe() if self._scheme.deterministic else sweep_of(self._scheme)
        slowest, rare = max(1.0, longest, slow), RULE_OF_THREE / self.count
        mean, low, high = self.tally.mean(steps)
        note = (
            f"A sample can miss rare, very slow starts. The mean transient's interval allows for 1 "
            f"in {1 / rare:,.0f} taking up to {slowest:,.0f} steps; if some take longer, the mean "
            "may be higher."
        )
        interval = max(0.0, low - rare * max(1.0, mean)), high + rare * slowest
        return Transients(mean, longest, interval, (note,))

    def _default_size(self) -> int:
        """The largest power of two that the default work pays for, within fixed bounds."""
        self._settler.settle(self._design.starts(_PILOT, self._rng), running_until(0.25))
        affordable = int(_DEFAULT_WORK * _PILOT / max(1, self._settler.walker.budget.work))
        is_cheap = self._scheme.deterministic and len(self._design.inputs) <= _FEW_INPUTS
        most = _DEFAULT_MOST if is_cheap else _DEFAULT_FEWER
        return max(4 * _PILOT, min(1 << affordable.bit_length() >> 1, most))

    def _choose_settings(self) -> Rows:
        """The settings of the inputs for the first sample, which may leave the levels some samples.

        If the entropy rests on this sample, its N trajectories go to about √N settings; or to a
        few, if a trial shows that each has more attractors than it would find.
        """
        design, rng, count = self._design, self._rng, max(2, math.isqrt(self._wanted))
        if self._asked is not None:
            settings = design.settings(count, min(2 * count, max(1, self._wanted // 2)), rng)
            crowded = len(settings) > 2 * _FEW_SETTINGS and self._is_crowded(settings)
            is_all = len(settings) == 1 << len(design.inputs)
            if self._asked < _MULTILEVEL_FROM[crowded] or (is_all and not crowded):
                return rng.permutation(settings)[:_FEW_SETTINGS] if crowded else settings
            self._wanted -= 3 * self._asked // 4 // FEWEST * FEWEST
        count = max(math.isqrt(self._wanted), self._wanted // _EACH_SETTING)
        return design.settings(count, max(2 * count, 1 << _FEW_INPUTS), rng)

    def _is_crowded(self, settings: Rows) -> bool:
        """Whether a trial in a few of the `settings` leaves much weight unseen."""
        design, rng = self._design, self._rng
        groups = np.arange(_TRIAL_SETTINGS * (self._wanted // len(settings))) % _TRIAL_SETTINGS
        starts = design.starts(len(groups), rng, rng.permutation(settings)[groups])
        labels = self._settler.settle(starts, running_until(0.25), timed=False).labelled()[0]
        return Tally(design, groups, labels).unseen_within > _MUCH_UNSEEN

    def _follow(self) -> None:
        """Follow the trajectories that are wanted. The settings take turns, so none is favoured."""
        batches, settings, wanted = self._batches, self._settings, self._wanted
        task = f"following {wanted:,} trajectories"
        require_memory(self._bytes_for(wanted), task, "Use fewer samples.")
        done = sum(len(batch.lengths) for batch in batches)
        size = max(2 * len(settings), min(_BATCH // 4, wanted // 16), 16 * _PILOT)
        with checkpoints("sampling", wanted - done) as advance:
            while done < wanted:
                size = max(size, min(done, _BATCH))
                turns = np.arange(done, min(wanted, done + size)) % len(settings)
                starts = self._design.starts(len(turns), self._rng, settings[turns])
                ends = self._settler.settle(starts, self._until)
                late = clock.now() > self._until
                # A batch that was cut short is left out whole: its quickest are no fair sample.
                if not (late and batches and (ends.lengths == UNSETTLED).any()):
                    batches.append(ends)
                if late:
                    break
                done += len(turns)
                advance(len(turns))
        self._count(Ends(*map(np.concatenate, zip(*batches, strict=True))))

    def _count(self, ends: Ends) -> None:
        labels, self._states, self._lengths = ends.labelled()
        self._ends, self.count = ends, len(labels)
        self.tally = Tally(self._design, np.arange(self.count) % len(self._settings), labels)

    def _is_worth_growing(self, budget: Budget) -> bool:
        """Whether a larger sample is within the limits, and the unsettled share leaves it room."""
        floor = unsure_entropy(self.tally.unsettled, self._design.max_entropy)
        is_hopeless = floor > max(2 * ADEQUATE, self.tally.entropy().half_width)
        has_memory = fits_in_memory(2 * self._bytes_for(self.count))
        is_allowed = self._wanted == self.count < _LARGEST_SAMPLE and budget.left > budget.work / 2
        return is_allowed and has_memory and not is_hopeless

    def _bytes_for(self, count: int) -> int:
        return count * (100 + 5 * self._design.n // 8)

    def _use_levels(self, draws: float) -> None:
        """Estimate the entropy from up to so many more trajectories. The core alone decides it."""
        scheme = self._scheme.on(self._scheme.structure().core())
        design = StartDesign.of(scheme, self._start.marginal(scheme.network.nodes))
        design, budget = design._replace(max_entropy=self._design.max_entropy), Budget()
        if self._asked is None:
            budget.allow(_RUNNING, _MOST_WORK)
        else:
            budget.until = self._until
        self._levels = levels = Multilevel(Labeller(scheme, design, self._rng, budget), draws)
        with suppress(Exhausted), progress_bar("sampling") as advance:
            while levels.refine():
                if self._asked is None and is_narrow(filter(None, [levels.entropy()]), budget.work):
                    break
                advance(1)

    def entropy(self) -> tuple[Measured, int]:
        """The narrower of the two estimates of the entropy, and the trajectories of the levels."""
        own = self.tally.entropy()
        if self._levels is None or (within := self._levels.entropy()) is None:
            return own, 0
        other = within.above(len(self._design.inputs) * math.log(2))
        is_better = other.half_width < own.half_width and self._levels.unsettled < 1
        return other if is_better else own, self._levels.draws

    def _probe(self) -> float:
        """The longest transient of starts with any shares of the inputs and of other nodes on."""
        design, rng = self._design, self._rng
        shares, is_input = rng.beta(0.3, 0.3, (_PROBES, 2)), np.isin(range(design.n), design.inputs)
        on = rng.random((_PROBES, design.n)) < shares[:, is_input.astype(int)]
        kept = [*design.given, *(node for nodes, _ in design.unsure for node in nodes)]
        starts = design.overlay(np.packbits(on, axis=1), design.starts(_PROBES, rng), kept)
        ends = self._settler.settle(starts, running_until(0.5))
        return float(np.where(ends.lengths == UNSETTLED, MAX_WINDOW, ends.steps).max())

    def _notes(self, entropy: Measured, further: int) -> list[str]:
        """What limits the weights and the entropy, for which the levels drew so many `further`."""
        tally, k, notes = self.tally, len(self._design.inputs), []
        if (count := self.count + further) < (wanted := self._asked or self._wanted):
            notes.append(f"The time limit allowed {count:,} of {wanted:,} trajectories.")
        if len(tally.drawn) < 1 << k:
            notes.append(
                f"{len(tally.drawn):,} of the 2^{k} settings of the inputs were drawn, and only "
                "their attractors are listed. The entropy covers all: the inputs contribute "
                f"exactly {k} ln 2."
            )
        if further:
            notes.append(
                f"The weights, the activities and the transient times rest on {self.count:,} of "
                "the trajectories. The others serve the entropy alone."
            )
        if tally.unseen_within > _MUCH_UNSEEN and entropy.reach > ADEQUATE:
            notes.append(
                f"About {tally.unseen_within:.0%} of the weight{' within a setting' * bool(k)} "
                "lies in attractors too rare to be seen, so the entropy may be well above the "
                "estimate. More samples narrow the interval."
            )
        if tally.unsettled:
            aim = f"be on an attractor of up to {MAX_STATES:,} states, or in a trap space with one"
            if self._scheme.deterministic:
                aim = f"reach a cycle of up to {MAX_WINDOW:,} states"
            notes.append(
                f"{(tally.labels < 0).sum():,} of {self.count:,} trajectories were not shown, in "
                f"the steps and the time allowed, to {aim}. The entropy is that of the others; the "
                "intervals allow for any outcome, and the mean transient is unknown."
            )
        if tally.unsettled and not self._scheme.deterministic and not is_installed():
            notes.append(f"Decision diagrams can settle large asynchronous attractors. {INSTALL}")
        return notes
