"""The basins of the states of a series, in a known network."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from markovbn._runtime.memory import require_memory
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.absorption import Absorption
from markovbn.attractors.result import UNDECIDED, Basins
from markovbn.chain.base import Chain
from markovbn.network.states import bits_to_index
from markovbn.timeseries.data import distinct_rows

_GOLDEN = (5**0.5 - 1) / 2


def memberships(found: Basins, chain: Chain, states: Any) -> Indices:
    """Each state's likeliest attractor, and the one that it counts for; -1 if it is not listed.

    As in ν, a state that can reach several attractors is split by its absorption probabilities:
    its steps are dealt out among them in turn, by the evenly spread multiples of the golden ratio.
    """
    located, steps, columns = _locate(found, chain, states)
    likeliest, dealt = labels = np.array([located, located])
    lots, best = (np.arange(1, len(steps) + 1) * _GOLDEN) % 1, np.zeros(len(steps))
    for attractor, chances in enumerate(columns):
        likeliest[steps[chances > best * (1 + 1e-9)]] = attractor
        dealt[steps[(lots >= 0) & (chances > 0)]] = attractor
        best, lots = np.maximum(best, chances), lots - chances
    return labels


def absorption_table(found: Basins, chain: Chain, states: Any) -> Floats:
    """The probability that each state ends in each listed attractor."""
    size = len(states), len(found.weights)
    require_memory(16 * size[0] * size[1], "a probability for each step and basin", "Use predict.")
    located, steps, columns = _locate(found, chain, states)
    table = (located[:, None] == np.arange(size[1])).astype(float)
    for attractor, chances in enumerate(columns):
        table[steps, attractor] = chances
    return table


def sure_basins(found: Basins, states: Any) -> Indices:
    """The attractor that each state is bound to reach; negative if there is no such listed one."""
    return found._locate(states.astype(np.uint8))


def _locate(found: Basins, chain: Chain, states: Any) -> tuple[Indices, Indices, Iterator[Floats]]:
    """The sure attractor of each step or -1, the undecided steps, and their odds of each."""
    distinct, numbers, _ = distinct_rows(states == 1)
    located = sure_basins(found, distinct)[numbers]
    steps = np.flatnonzero((located == UNDECIDED) & found.exact)
    steps = steps[np.argsort(numbers[steps], kind="stable")]

    def columns() -> Iterator[Floats]:
        if len(steps):
            indices, absorption = bits_to_index(distinct * 1)[numbers[steps]], Absorption(chain)
            for attractor in range(absorption.count):
                yield absorption.right((absorption.closed == attractor) * 1.0)[0][indices]

    return np.maximum(located, -1).astype(np.int64), steps, columns()
