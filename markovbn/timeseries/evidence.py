"""What the transitions say about one node's rule, and what a candidate rule is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Evidence:
    """The distinct `states`, shape (u, n), and how often the node was then `on` and `off`."""

    states: NDArray[np.bool_]
    on: NDArray[np.float64]
    off: NDArray[np.float64]

    @property
    def total(self) -> float:
        return float(self.on.sum() + self.off.sum())

    def errors(self, predicted: NDArray[np.bool_]) -> float:
        """The transitions that go against a prediction for each state."""
        return float(np.where(predicted, self.off, self.on).sum())

    def rows(self, regulators: tuple[int, ...]) -> NDArray[np.int64]:
        """Each state's row in a truth table of the `regulators`."""
        return self.states[:, list(regulators)] @ (1 << np.arange(len(regulators))[::-1])

    def margins(self, regulators: tuple[int, ...]) -> NDArray[np.float64]:
        """The votes for 1 less the votes for 0, in each row of a truth table."""
        votes = np.bincount(self.rows(regulators), self.on - self.off, 1 << len(regulators))
        return votes.astype(float)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A rule, and the nats needed to state it and then the data: -ln prior - ln likelihood."""

    regulators: tuple[int, ...]
    table: NDArray[np.bool_]
    cost: float


def flip_rate(errors: NDArray[np.float64] | float, total: float) -> NDArray[np.float64]:
    """The node's q, if `errors` of `total` transitions are flips; never 0, never above ½."""
    return np.minimum((np.asarray(errors) + 0.5) / (total + 1), 0.5)


def data_cost(errors: NDArray[np.float64] | float, total: float) -> NDArray[np.float64]:
    """-ln likelihood of a rule with that many errors, at the q that suits it."""
    q = flip_rate(errors, total)
    return -(errors * np.log(q) + (total - errors) * np.log1p(-q))
