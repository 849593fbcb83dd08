"""The states behind a series with gaps and misread bits, given a network.

The Boolean Kalman filter (Braga-Neto, 2011) carries a probability for each of the 2^n states. Here
a state whose probability is below 1/B is raised to that or dropped, at odds that keep the
likelihood unbiased, so at most about B states remain. A step takes time of order n for each of
them, and the memory is that of the series plus a fixed store of states.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats
from markovbn.timeseries.data import Bits, Recording
from markovbn.timeseries.rules.evidence import Candidate
from markovbn.timeseries.rules.filter_kernels import run_filter

BEAM = 1024
_STORED_STATES = 1 << 18


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """Each node's rule and q, the odds of drawing it if it updates alone, and the misread rate."""

    rules: list[Candidate]
    q: Floats
    shares: Floats | None
    misread: float = 0.0

    def filter(
        self, data: Recording, rng: np.random.Generator, beam: int = BEAM
    ) -> tuple[Bits, float]:
        """A draw of the hidden states from their posterior, and the log-likelihood of the data.

        Each series starts from a uniform state.
        """
        q = np.array([self.q.clip(1e-9), np.full(len(self.q), 0.5)])[:, :, None, None]
        before = np.abs(np.arange(2) - q)
        # The last place is that of a missing value, -1.
        if_on = np.array([self.misread, 1 - self.misread, 1])[:, None]
        if_off = np.array([1 - self.misread, self.misread, 1])[:, None]
        recorded = before * if_on + (1 - before) * if_off
        odds = np.stack([np.log(recorded), before * if_on / recorded], axis=-1)
        rules = (
            np.cumsum([0, *(len(rule.regulators) for rule in self.rules)]),
            np.array([node for rule in self.rules for node in rule.regulators], np.int64),
            np.cumsum([0, *(len(rule.table) for rule in self.rules)]),
            np.concatenate([rule.table for rule in self.rules]).astype(np.uint8),
        )
        shares = np.zeros(0) if self.shares is None else self.shares / max(1, self.shares.sum())
        first = np.diff(data.series, prepend=-1) > 0
        stored = threshold(_STORED_STATES, "small blocks", 0)
        room = max(min(stored, (beam + 3) * (len(first) + 1)), 4 * (beam + 3))
        dice = rng.random((len(first), 3))
        values = np.ascontiguousarray(data.values)
        path, logs = run_filter(values, first, rules, shares, odds, beam, room, dice)
        return path.view(np.int8), float(logs.sum())
