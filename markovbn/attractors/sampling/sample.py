"""How many trajectories are followed, and from which starts.

The *first sample* is kept whole. It gives the list of attractors, their weights, the activities and
the transient times. The entropy needs more. If the inputs have few settings, that sample grows
until its interval is narrow. If they have many, the multilevel estimator draws trajectories of its
own, of which it keeps only counts.

The time is the number of starts times their transients. Memory is a few states for each start of
the first sample.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from markovbn._runtime import clock
from markovbn._runtime.limits import fits_in_memory, require_memory, running_until
from markovbn._runtime.progress import checkpoints, progress_bar
from markovbn._runtime.types import Rows
from markovbn.attractors.sampling.design import StartDesign, Tally, sampled_start
from markovbn.attractors.sampling.labels import Labeller
from markovbn.attractors.sampling.multilevel import FEWEST, Multilevel
from markovbn.attractors.sampling.precision import ADEQUATE, NARROW, is_narrow
from markovbn.attractors.sampling.settlers import (
    RandomSettler,
    make_settler,
)
from markovbn.chain.base import Scheme
from markovbn.chain.start import Start
from markovbn.chain.walking.cycles import UNSETTLED, Ends
from markovbn.chain.walking.walker import WORK_A_SECOND, Budget, Exhausted
from markovbn.stats.intervals import Measured, unsure_entropy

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
# If a trial of a few settings leaves more than this unseen, fewer settings share the samples:
_TRIAL_SETTINGS, MUCH_UNSEEN, _FEW_SETTINGS = 8, 0.03, 32
# The share of the time left in which trajectories run, before the counting and listing:
_RUNNING = 0.85


class Sample:
    """Trajectories from so many random starts. The first sample is followed when this is made.

    Attributes
    ----------
    scheme, rng, settler, design
    asked : int or None
        The trajectories in all, if the user gave their number.
    wanted, count : int
        Those of the first sample, and those of them that the time allowed.
    ends, tally
        Where they ended, and their counts.
    states, lengths : ndarray
        For each attractor of the tally, as in `Ends`.
    """

    def __init__(self, scheme: Scheme, start: Start, samples: int | None, rng: np.random.Generator):
        self.scheme, self.rng, self.settler = scheme, rng, make_settler(scheme, rng)
        self._start = sampled_start(scheme.network.nodes, start)
        self.design, self._until = StartDesign.of(scheme, self._start), running_until(_RUNNING)
        self.asked, self.wanted = samples, samples or self._default_size()
        self._settings = self._choose_settings()
        self._levels: Multilevel | None = None
        self._follow([])

    def narrow_entropy(self) -> None:
        """Go on until the entropy's interval is narrow, or until the given samples are used up."""
        if self.asked is not None:
            if self.wanted < self.asked:
                self._use_levels(self.asked - self.wanted)
            return
        budget, entropy = self.settler.walker.budget, self.tally.entropy()
        budget.allow(_RUNNING, _MOST_WORK)
        if len(self.design.inputs) > _FEW_INPUTS:
            is_done = self._draws_all and is_narrow([entropy], budget.work)
            if self.design.max_entropy and not is_done:
                self._use_levels(math.inf)
        else:
            while not is_narrow([entropy], budget.work) and self._is_worth_growing(entropy):
                growth = np.clip(1.1 * (entropy.half_width / NARROW) ** 2, 1.25, 2)
                self.wanted = min(int(growth * self.count), _LARGEST_SAMPLE)
                self._follow([self.ends])
                entropy = self.tally.entropy()

    def list_attractors(self) -> None:
        """Have the small attractors of a random chain listed. No trajectory may follow this."""
        if isinstance(self.settler, RandomSettler):
            self._count(self.settler.with_lists(self.ends, running_until(0.5)))

    def entropy(self) -> tuple[Measured, int]:
        """The better of the two estimates of the entropy, and the trajectories of the levels."""
        own = self.tally.entropy()
        if self._levels is None or (within := self._levels.entropy()) is None:
            return own, 0
        other = within.above(len(self.design.inputs) * math.log(2))
        is_better = not self._draws_all or other.half_width < own.half_width
        return other if is_better and self._levels.unsettled < 1 else own, self._levels.draws

    @property
    def _draws_all(self) -> bool:
        """Whether the first sample has every setting of the inputs."""
        return len(self._settings) == 1 << len(self.design.inputs)

    def _default_size(self) -> int:
        """The largest power of two that the default work pays for, within fixed bounds."""
        self.settler.settle(self.design.starts(_PILOT, self.rng), running_until(0.25))
        affordable = int(_DEFAULT_WORK * _PILOT / max(1, self.settler.walker.budget.work))
        is_cheap = self.scheme.deterministic and len(self.design.inputs) <= _FEW_INPUTS
        most = _DEFAULT_MOST if is_cheap else _DEFAULT_FEWER
        return max(4 * _PILOT, min(1 << affordable.bit_length() >> 1, most))

    def _choose_settings(self) -> Rows:
        """The settings of the inputs for the first sample, which may leave the levels some samples.

        If the entropy rests on this sample, its N trajectories go to about √N settings; or to a
        few, if a trial shows that each has more attractors than it would find.
        """
        design, rng, count = self.design, self.rng, max(2, math.isqrt(self.wanted))
        if self.asked is not None:
            settings = design.settings(count, min(2 * count, max(1, self.wanted // 2)), rng)
            crowded = len(settings) > 2 * _FEW_SETTINGS and self._is_crowded(settings)
            is_all = len(settings) == 1 << len(design.inputs)
            if self.asked < _MULTILEVEL_FROM[crowded] or (is_all and not crowded):
                return rng.permutation(settings)[:_FEW_SETTINGS] if crowded else settings
            self.wanted -= 3 * self.asked // 4 // FEWEST * FEWEST
        count = max(math.isqrt(self.wanted), self.wanted // _EACH_SETTING)
        return design.settings(count, max(2 * count, 1 << _FEW_INPUTS), rng)

    def _is_crowded(self, settings: Rows) -> bool:
        """Whether a trial in a few of the `settings` leaves much weight unseen."""
        design, rng = self.design, self.rng
        groups = np.arange(_TRIAL_SETTINGS * (self.wanted // len(settings))) % _TRIAL_SETTINGS
        starts = design.starts(len(groups), rng, rng.permutation(settings)[groups])
        labels = self.settler.settle(starts, running_until(0.25), timed=False).labelled()[0]
        return Tally(design, groups, labels).unseen_within > MUCH_UNSEEN

    def _follow(self, batches: list[Ends]) -> None:
        """Add to `batches` what is still wanted. The settings take turns, so none is favoured."""
        settings, wanted = self._settings, self.wanted
        task = f"following {wanted:,} trajectories"
        require_memory(self._bytes_for(wanted), task, "Use fewer samples.")
        done = sum(len(batch.lengths) for batch in batches)
        size = max(2 * len(settings), min(_BATCH // 4, wanted // 16), 16 * _PILOT)
        with checkpoints("sampling", wanted - done) as advance:
            while done < wanted:
                size = max(size, min(done, _BATCH))
                turns = np.arange(done, min(wanted, done + size)) % len(settings)
                starts = self.design.starts(len(turns), self.rng, settings[turns])
                ends = self.settler.settle(starts, self._until)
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
        labels, self.states, self.lengths = ends.labelled()
        self.ends, self.count = ends, len(labels)
        self.tally = Tally(self.design, np.arange(self.count) % len(self._settings), labels)

    def _is_worth_growing(self, entropy: Measured) -> bool:
        """Whether a larger sample is within the limits, and can narrow the interval."""
        budget = self.settler.walker.budget
        floor = unsure_entropy(self.tally.unsettled, self.design.max_entropy)
        is_hopeless = floor > max(2 * ADEQUATE, entropy.half_width)
        has_memory = fits_in_memory(2 * self._bytes_for(self.count))
        is_allowed = self.wanted == self.count < _LARGEST_SAMPLE and budget.left > budget.work / 2
        return is_allowed and has_memory and not is_hopeless

    def _bytes_for(self, count: int) -> int:
        return count * (100 + 5 * self.design.n // 8)

    def _use_levels(self, draws: float) -> None:
        """Estimate the entropy from up to so many more trajectories. The core alone decides it."""
        scheme = self.scheme.on(self.scheme.structure().core())
        design = StartDesign.of(scheme, self._start.marginal(scheme.network.nodes))
        design, budget = design._replace(max_entropy=self.design.max_entropy), Budget()
        if self.asked is None:
            budget.allow(_RUNNING, _MOST_WORK)
        else:
            budget.until = self._until
        self._levels = levels = Multilevel(Labeller(scheme, design, self.rng, budget), draws)
        with suppress(Exhausted), progress_bar("sampling") as advance:
            while levels.refine():
                if self.asked is None and is_narrow(filter(None, [levels.entropy()]), budget.work):
                    break
                advance(1)
