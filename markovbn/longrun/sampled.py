"""ν by simulation, for networks too large for the exact solver."""

from __future__ import annotations

from typing import Any

from markovbn._runtime.checks import Seed
from markovbn.attractors.result import Basins
from markovbn.chain.noise import PerNode
from markovbn.errors import TooLargeError
from markovbn.longrun.result import Stationary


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
    """An estimate of ν from noisy runs."""
    raise TooLargeError("ν cannot be estimated by simulation in this version")
