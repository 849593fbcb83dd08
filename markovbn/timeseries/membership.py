"""The basins of the states of a series, in a known network."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovbn.attractors.absorption import Absorption
from markovbn.attractors.result import UNDECIDED, Basins
from markovbn.chain.base import Chain
from markovbn.network.states import bits_to_index
from markovbn.timeseries.data import distinct_rows

_GOLDEN = (5**0.5 - 1) / 2


def memberships(
    found: Basins, chain: Chain, states: NDArray[Any]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each state's likeliest attractor, and the one that it counts for; -1 if it is not listed.

    As in ν, a state that can reach several attractors is split by its absorption probabilities:
    its steps are dealt out among them in turn, by the evenly spread multiples of the golden ratio.
    """
    distinct, numbers, _ = distinct_rows(states.astype(np.uint8))
    located = found._locate(distinct)[numbers]
    likeliest = np.maximum(located, -1).astype(np.int64)
    dealt = likeliest.copy()
    steps = np.flatnonzero(located == UNDECIDED)
    if not len(steps) or not found.exact:
        return likeliest, dealt
    steps = steps[np.argsort(numbers[steps], kind="stable")]
    indices, absorption = bits_to_index(distinct)[numbers[steps]], Absorption(chain)
    lots, best = (np.arange(1, len(steps) + 1) * _GOLDEN) % 1, np.zeros(len(steps))
    for attractor in range(absorption.count):
        chances = absorption.right((absorption.closed == attractor) * 1.0)[0][indices]
        likeliest[steps[chances > best * (1 + 1e-9)]] = attractor
        dealt[steps[(lots >= 0) & (chances > 0)]] = attractor
        best, lots = np.maximum(best, chances), lots - chances
    return likeliest, dealt
