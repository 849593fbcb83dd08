"""From the estimates within conditions, and what is known exactly, to the whole network."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.attractors.result import Basins
from markovbn.longrun.sampling.core import Core
from markovbn.longrun.sampling.estimators.comparison import NARROW, Comparison
from markovbn.longrun.sampling.labels import Labeller
from markovbn.longrun.sampling.runs import Runs
from markovbn.stats.intervals import Measured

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
