"""The result of `markovbn.stationary_limit`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from markovbn._runtime.memory import require_memory
from markovbn._runtime.types import Floats
from markovbn.attractors.result import Basins
from markovbn.errors import TooLargeError
from markovbn.longrun.limit.dynamics.table import indices_of
from markovbn.longrun.result import Stationary


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StationaryLimit(Stationary):
    """A `Stationary` in the limit q → 0, where π lies on the attractors and `q` is all 0.

    Its `method` is "flips", and it is always `exact`.

    Attributes
    ----------
    orders : ndarray, shape (attractors,)
        The power k with which each basin's ν falls as q^k; 0 for those that keep mass. It is inf
        for a basin that the noise leaves for good. It is NaN for one that the start never leads
        to, and for one whose ν is known to vanish but whose k was out of reach, as `notes` says.
    """

    orders: Floats
    # Where not all attractors are listed, samples the long run. It must pickle.
    _sample: Callable[[], Basins] | None = None

    @cached_property
    def pi(self) -> Floats:
        """π over all states, shape (2^n,), made when first read."""
        n, listed = len(self.nodes), self.attractors
        require_memory(8 << n, "π over all states", "ν and the activities do not need it.")
        if not self.basins.complete:
            raise TooLargeError("π needs attractors that are too large to list. Fix some nodes.")
        lengths, pi = listed.lengths, np.zeros(1 << n)
        shares = listed._distribution
        within = np.repeat(1 / lengths, lengths) if shares is None else shares[:]
        states = listed._states if listed._states.ndim == 1 else indices_of(listed._states, n)
        pi[states] = np.repeat(self.nu, lengths) * within
        return pi

    @cached_property
    def _activities(self) -> tuple[Floats, Floats | None]:
        if self._sample:
            return self._sample()._activities()
        return replace(self.basins, weights=self.nu, _activity=None)._activities()

    def _columns(self) -> dict[str, Any]:
        return {"nu": self.nu, "order": self.orders}

    def _title(self) -> str:
        return "StationaryLimit: q → 0"
