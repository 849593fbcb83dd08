"""The result of `markovbn.basins`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from markovbn.attractors.attractor import Attractors
from markovbn.network.states import State, state_bits

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Basins:
    """Attractors and their basins.

    Attributes
    ----------
    nodes : tuple of str
    attractors : sequence of Attractor
        Ordered by their smallest state.
    weights : ndarray
        w, the probability of ending in each attractor.
    entropy : float
        h = -Σ w ln w, in nats.
    mean_transient : float
        The expected number of steps until an attractor is reached.
    max_transient : int or float
        The longest transient; in a random chain, the longest expected one.
    sizes : ndarray of int or None
        The number of states that reach each attractor and no other: the strong basins.
    weak_sizes : ndarray of int or None
        The number of states that can reach each attractor.
    update, method : str
        The update scheme, and the method that gave this result.
    exact : bool
        False for an estimate from samples.
    error : float
        An estimate of the numerical error of the weights, summed; 0 where states were counted.
    """

    nodes: tuple[str, ...]
    attractors: Attractors
    weights: NDArray[np.float64]
    entropy: float
    mean_transient: float
    max_transient: float
    sizes: NDArray[Any] | None
    weak_sizes: NDArray[Any] | None
    update: str
    method: str
    exact: bool = True
    error: float = 0.0
    # Maps rows of bits to the numbers of their attractors. It must pickle.
    _locate: Callable[[NDArray[Any]], NDArray[np.int64]]

    def basin_of(self, state: State) -> Any:
        """The number of the attractor that a state flows to.

        Parameters
        ----------
        state : mapping, str, array_like or DataFrame
            One state, by node name or as n values; or a table with one state a row.

        Returns
        -------
        int, or ndarray of int for a table
        """
        bits = state_bits(self.nodes, state)
        labels = self._locate(np.atleast_2d(bits))
        return int(labels[0]) if bits.ndim == 1 else labels

    def to_frame(self) -> pd.DataFrame:
        """One row an attractor: its length, weight, basin size and pattern."""
        import pandas as pd

        columns = {"length": self.attractors.lengths, "weight": self.weights, "size": self.sizes}
        frame = pd.DataFrame({**columns, "pattern": self.attractors._patterns()})
        return frame.rename_axis("attractor")

    def __repr__(self) -> str:
        return (
            f"<Basins: {len(self.attractors):,} attractors, entropy {self.entropy:.6g}; "
            f"{self.update}, {'exact' if self.exact else 'estimated'}, by {self.method}>"
        )
