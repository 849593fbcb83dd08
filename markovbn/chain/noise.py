"""The noise on a chain: each node's flip probability, and when the flips happen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from markovbn._runtime.checks import check_choice, check_number, unknown_node
from markovbn._runtime.types import Floats
from markovbn.errors import InputError

Convention: TypeAlias = Literal["after", "instead"]
CONVENTIONS = get_args(Convention)
MAX_Q = 0.5
# Still rarer updates would underflow, and these are already as good as none beside the flips.
_MOST_LOG_ODDS = 200.0

PerNode: TypeAlias = float | Mapping[str, float] | ArrayLike


@dataclass(frozen=True, eq=False)
class Noise:
    """Checked flip probabilities `q`, shape (n,), and their convention.

    A chain that is part of a larger network misses some updates: when another node is drawn, or
    flips instead. `idle` gives the odds r of that, so T is replaced by (T + r I) / (1 + r).
    """

    q: Floats
    convention: Convention
    idle: float = 0.0

    @property
    def alpha(self) -> float:
        """α, the probability that no node flips in a step."""
        return float(np.exp(np.log1p(-self.q).sum()))

    @property
    def rate(self) -> float:
        """1 - α, found without subtraction."""
        return -float(np.expm1(np.log1p(-self.q).sum()))

    @property
    def active(self) -> float:
        """The probability that an update is not missed."""
        return 1 / (1 + self.idle)

    def on(self, positions: Sequence[int], draw_odds: Floats) -> Noise:
        """The noise on some nodes that form a chain of their own, under a scheme's `draw_odds`."""
        inside = np.isin(np.arange(len(self.q)), positions)
        drawn = skipped = 0.0
        if len(draw_odds) and draw_odds[inside].any():
            drawn = draw_odds[~inside].sum() / draw_odds[inside].sum()
        if self.convention == "instead":
            skipped = np.expm1(min(-np.log1p(-self.q[~inside]).sum(), _MOST_LOG_ODDS))
        return Noise(self.q[inside], self.convention, float(drawn + skipped + drawn * skipped))

    def with_idle(self, updated: Floats, given: Floats) -> Floats:
        """A product with (T + r I) / (1 + r), from that with T and from the vector itself."""
        return self.active * updated + self.active * self.idle * given if self.idle else updated


def make_noise(nodes: Sequence[str], q: PerNode, convention: Convention = "after") -> Noise:
    """Check `q` and `convention`. In a mapping, a node that is left out has q = 0."""
    check_choice("convention", convention, CONVENTIONS)
    if not nodes:
        raise InputError("noise flips nodes, and this chain has none: name them with nodes=")
    return Noise(per_node("q", nodes, q, most=MAX_Q, default=0.0), convention)


def common_q(q: Floats) -> float:
    """The q of all nodes that flip; NaN if they differ."""
    levels = set(q.tolist()) - {0.0} or {0.0}
    return levels.pop() if len(levels) == 1 else np.nan


def per_node(name: str, nodes: Sequence[str], given: Any, most: float, default: float) -> Floats:
    """One number from 0 to `most` for each node, from a number, a mapping or a sequence."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if hasattr(given, "items"):
        values = dict.fromkeys(nodes, default)
        for node, value in given.items():
            if node not in values:
                raise unknown_node(node, nodes)
            values[node] = value
        given = list(values.values())
    elif isinstance(given, str) or not isinstance(given, Sequence):
        return np.full(len(nodes), check_number(name, given, 0, most))
    if len(given) != len(nodes):
        raise InputError(f"{name} needs one value for each of {len(nodes)} nodes, not {len(given)}")
    pairs = zip(nodes, given, strict=True)
    return np.array([check_number(f"{name} of {node}", value, 0, most) for node, value in pairs])
