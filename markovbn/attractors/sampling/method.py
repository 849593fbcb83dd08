"""`method="sample"`: the basins from random starts, each followed to its attractor.

`design` draws the starts and turns their counts into estimates, and a settler follows them. The
time is the number of starts times their transients, on 64 trajectories at once. Memory is a few
states for each start.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple, cast

import numpy as np

from markovbn._runtime.limits import require_memory, running_until
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Rows
from markovbn.attractors.absorption.solver import MAX_STATES
from markovbn.attractors.result import Basins, Workings
from markovbn.attractors.sampling.activity import ActivityCounts
from markovbn.attractors.sampling.design import StartDesign, Tally, sampled_start
from markovbn.attractors.sampling.settlers import Locator, make_settler, worth_listing
from markovbn.attractors.symbolic.process import INSTALL, is_installed
from markovbn.chain.base import Scheme
from markovbn.chain.start import Start
from markovbn.chain.walking.cycles import MAX_WINDOW, TOO_LARGE, UNSETTLED, Ends
from markovbn.chain.walking.walker import sweep_of
from markovbn.network.network import Network
from markovbn.stats.intervals import RULE_OF_THREE, Interval

# By default there are as many trajectories as take this many word operations, a few seconds' worth,
# as judged from one word of them. The most give a weight of ½ to ± 0.002, and to ± 0.008 in a
# random chain, whose trajectories are dearer.
_DEFAULT_WORK, _PILOT = 1 << 34, 64
_DEFAULT_MOST, _DEFAULT_MOST_RANDOM = 1 << 18, 1 << 14
# The others are round numbers. The largest batch, which is what a time limit can waste:
_BATCH = 1 << 14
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
    return Sample(scheme, start, samples, rng).basins()


class Transients(NamedTuple):
    """The mean and the longest transient time, or NaN; and what a reader must know of them."""

    mean: float
    longest: float
    interval: Interval | None
    notes: tuple[str, ...]


class Sample:
    """Trajectories from so many random starts, which are followed when this is made.

    Attributes
    ----------
    count : int
        Those that the time allowed.
    tally : Tally
    """

    def __init__(self, scheme: Scheme, start: Start, samples: int | None, rng: np.random.Generator):
        self._scheme, self._rng, self._settler = scheme, rng, make_settler(scheme, rng)
        self._design = StartDesign.of(scheme, sampled_start(scheme.network.nodes, start))
        until = running_until(_RUNNING)
        self._wanted = samples = samples or self._default_size()
        need = samples * (100 + 5 * self._design.n // 8)
        require_memory(need, f"following {samples:,} trajectories", "Use fewer samples.")
        settings = self._settings()
        self._ends = self._follow(settings, until)
        labels, self._states, self._lengths = self._ends.labelled()
        self.count = len(labels)
        self.tally = Tally(self._design, np.arange(self.count) % len(settings), labels)

    def basins(self) -> Basins:
        """All estimates, with the heaviest attractors listed."""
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
        spaces = tuple(
            (settler.spaces[states[i].tobytes()].pattern(n), float(weights[i]))
            for i in np.flatnonzero(lengths == TOO_LARGE)
        )
        entropy, transients, notes = tally.entropy(), self.transients(), self._notes()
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
            samples=self.count,
            unseen=tally.unseen,
            unsettled=tally.unsettled,
            trap_spaces=spaces,
            notes=(*notes, *transients.notes),
            _workings=Workings(Locator(attractors, net), unlisted=unlisted, activities=activity),
        )

    def transients(self) -> Transients:
        """The transient times. Their mean is known only if every trajectory was timed.

        They have no bound, so starts that are too rare to be drawn can move their mean by any
        amount. The interval allows for 3 in N starts taking as long as the slowest that is known
        of, and a note says so. To know of more, this also tries starts with nearly all inputs or
        nodes on or off, and counts the wait for the rarest rule of a random chain.
        """
        steps, timed = self._ends.steps, ~np.isnan(self._ends.steps)
        longest = int(steps[timed].max()) if timed.any() else math.nan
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
        most = _DEFAULT_MOST if self._scheme.deterministic else _DEFAULT_MOST_RANDOM
        return max(4 * _PILOT, min(1 << affordable.bit_length() >> 1, most))

    def _settings(self) -> Rows:
        """Many settings of the inputs; or a few, if each has more attractors than it would find."""
        design, rng = self._design, self._rng
        settings = design.settings(self._wanted, rng)
        if len(settings) <= 2 * _FEW_SETTINGS:
            return settings
        groups = np.arange(_TRIAL_SETTINGS * (self._wanted // len(settings))) % _TRIAL_SETTINGS
        starts = design.starts(len(groups), rng, rng.permutation(settings)[groups])
        labels = self._settler.settle(starts, running_until(0.25), timed=False).labelled()[0]
        if Tally(design, groups, labels).unseen_within > _MUCH_UNSEEN:
            return rng.permutation(settings)[:_FEW_SETTINGS]
        return settings

    def _follow(self, settings: Rows, until: float) -> Ends:
        """The ends of the trajectories. The settings take turns, so an early stop favours none."""
        batches: list[Ends] = []
        done, size = 0, max(2 * len(settings), min(_BATCH // 4, self._wanted // 16), 16 * _PILOT)
        with checkpoints("sampling", self._wanted) as advance:
            while done < self._wanted:
                turns = np.arange(done, min(self._wanted, done + size)) % len(settings)
                starts = self._design.starts(len(turns), self._rng, settings[turns])
                ends, late = self._settler.settle(starts, until), time.monotonic() > until
                # A batch that was cut short is left out whole: its quickest are no fair sample.
                if not (late and batches and (ends.lengths == UNSETTLED).any()):
                    batches.append(ends)
                if late:
                    break
                done += len(turns)
                size = max(size, min(done, _BATCH))
                advance(len(turns))
        return Ends(*map(np.concatenate, zip(*batches, strict=True)))

    def _probe(self) -> float:
        """The longest transient of starts with any shares of the inputs and of other nodes on."""
        design, rng = self._design, self._rng
        shares, is_input = rng.beta(0.3, 0.3, (_PROBES, 2)), np.isin(range(design.n), design.inputs)
        on = rng.random((_PROBES, design.n)) < shares[:, is_input.astype(int)]
        kept = [*design.given, *(node for nodes, _ in design.unsure for node in nodes)]
        starts = design.overlay(np.packbits(on, axis=1), design.starts(_PROBES, rng), kept)
        ends = self._settler.settle(starts, running_until(0.5))
        return float(np.where(ends.lengths == UNSETTLED, MAX_WINDOW, ends.steps).max())

    def _notes(self) -> list[str]:
        """What limits the weights and the entropy."""
        tally, k, notes = self.tally, len(self._design.inputs), []
        if self.count < self._wanted:
            notes.append(f"The time limit allowed {self.count:,} of {self._wanted:,} trajectories.")
        if len(tally.drawn) < 1 << k:
            notes.append(
                f"{len(tally.drawn):,} of the 2^{k} settings of the inputs were drawn, and only "
                "their attractors are listed. The entropy covers all: the inputs contribute "
                f"exactly {k} ln 2."
            )
        if tally.unseen_within > _MUCH_UNSEEN:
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
