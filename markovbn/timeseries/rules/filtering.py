"""The states behind a series with gaps and misread bits, given a network.

The Boolean Kalman filter (Braga-Neto, 2011) carries a probability for each of the 2^n states. Here
a state whose probability is below 1/B is raised to that or dropped, at odds that keep the
likelihood unbiased, so at most about B states remain. A step takes time of order n for each of
them, and the memory is that of the series plus a fixed store of states.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Mask
from markovbn.timeseries.data import Bits, Recording
from markovbn.timeseries.rules.evidence import Candidate
from markovbn.timeseries.rules.filter_kernels import run_filter, run_model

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
        shares = np.zeros(0) if self.shares is None else self.shares / max(1, self.shares.sum())
        first = data.first
        stored = threshold(_STORED_STATES, "small blocks", 0)
        room = max(min(stored, (beam + 3) * (len(first) + 1)), 4 * (beam + 3))
        dice = rng.random((len(first), 3))
        values = np.ascontiguousarray(data.values)
        path, logs = run_filter(values, first, self._packed_rules, shares, odds, beam, room, dice)
        return path.view(np.int8), float(logs.sum())

    def rerun(self, states: Mask, first: Mask, rng: np.random.Generator) -> Mask:
        """Simulate series as long as those in `states`, from the rows there that come `first`."""
        path = np.ascontiguousarray(rng.random(states.shape) < self.q)
        path[first] = states[first]
        drawn = np.zeros(0, np.int64)
        if self.shares is not None:
            drawn = rng.choice(len(self.q), len(path), p=self.shares / self.shares.sum())
        run_model(path.view(np.uint8), first, self._packed_rules, drawn)
        return path

    @cached_property
    def _packed_rules(self) -> tuple[Any, ...]:
        return (
            np.cumsum([0, *(len(rule.regulators) for rule in self.rules)]),
            np.array([node for rule in self.rules for node in rule.regulators], np.int64),
            np.cumsum([0, *(len(rule.table) for rule in self.rules)]),
            np.concatenate([rule.table for rule in self.rules]).astype(np.uint8),
        )
