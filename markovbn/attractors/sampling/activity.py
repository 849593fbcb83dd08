"""The activities without noise, over all the attractors that trajectories reached.

An attractor whose states are at hand counts with its exact distribution. A cycle that is not listed
counts with one random state for each trajectory, which takes one more turn of it. An attractor that
is known only by its trap space is simulated, when the activities are first read.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.sampling.ends import TOO_LARGE, Ends, blocks, running_until
from markovbn.attractors.sampling.estimates import Tally
from markovbn.attractors.sampling.proofs.settler import RandomSettler
from markovbn.attractors.sampling.spaces import activities_in_spaces
from markovbn.attractors.sampling.walks import Walker
from markovbn.chain.schemes.base import Scheme


class SampledActivities:
    """Each node's activity and its interval. It pickles.

    Trajectory i is in the group ``groups[i]`` of the tally, and ends in the attractor
    ``listed[numbers[i]]``; the number is -1 if it is not listed.
    """

    def __init__(
        self,
        scheme: Scheme,
        tally: Tally,
        groups: Indices,
        ends: Ends,
        numbers: Indices,
        listed: Attractors,
        rng: np.random.Generator,
    ) -> None:
        self._scheme, self._tally, self._seed = scheme, tally, rng.integers(1 << 63)
        self._drawn = drawn = np.bincount(groups)
        states, homes, counts = _listed_states(groups, numbers, listed)
        if len(cycles := np.flatnonzero((numbers < 0) & (ends.lengths > 0))):
            turned, done = _random_phases(scheme, ends.states[cycles], ends.lengths[cycles], rng)
            states = np.concatenate([states, turned[done]])
            homes, counts = np.append(homes, groups[cycles[done]]), np.append(counts, done[done])
        self._on = np.zeros((len(drawn), len(scheme.network.nodes)))
        for block in blocks(len(states)):
            bits = np.unpackbits(states[block], axis=1, count=self._on.shape[1])
            self._on += self._by_group(homes[block], counts[block]) @ bits
        self._counted = np.bincount(homes, counts, len(drawn)) / drawn
        self._spaces: tuple[Rows, Rows, Any] | None = None

    def add_spaces(self, settler: RandomSettler, groups: Indices, ends: Ends) -> None:
        """Take in the trajectories that ended in an attractor too large to list."""
        large = np.flatnonzero(ends.lengths == TOO_LARGE)
        corners, first, counts = np.unique(ends.states[large], True, False, True, axis=0)
        free = settler.free_nodes(corners)
        self._spaces = corners, free, self._by_group(groups[large[first]], counts)

    def values(self) -> Floats:
        """The activities, shape (n,); NaN where nothing is known."""
        return self._estimates[0]

    def intervals(self) -> Floats:
        """Their 95% intervals, shape (n, 2)."""
        return self._estimates[1]

    @cached_property
    def _estimates(self) -> tuple[Floats, Floats]:
        on, counted = self._on, np.broadcast_to(self._counted[:, None], self._on.shape)
        margins = np.zeros(on.shape[1])
        if self._spaces is not None:
            corners, free, shares = self._spaces
            weights, rng = shares.mean(axis=0), np.random.default_rng(self._seed)
            means, margins = activities_in_spaces(self._scheme, corners, free, weights, rng)
            on, counted = on + shares @ np.nan_to_num(means), counted + shares @ ~np.isnan(means)
        return self._tally.activity(
            on.clip(0, 1), np.where(counted < 1 - 1e-9, 1 - counted, 0), margins
        )

    def _by_group(self, homes: Indices, counts: Floats | Indices) -> Any:
        """A sparse matrix with a column for each count: its share of its own group."""
        from scipy.sparse import csr_array

        entries = counts / self._drawn[homes], (homes, np.arange(len(homes)))
        return csr_array(entries, shape=(len(self._drawn), len(homes)))


def _listed_states(
    groups: Indices, numbers: Indices, listed: Attractors
) -> tuple[Rows, Indices, Floats]:
    """The listed states, each with its group and with the trajectories that it stands for."""
    known, lengths = numbers >= 0, listed.lengths
    homes = np.zeros(len(listed), np.int64)
    homes[numbers[known]] = groups[known]
    counts = np.repeat(np.bincount(numbers[known], minlength=len(listed)), lengths)
    shares = listed._distribution
    within = np.repeat(1 / lengths, lengths) if shares is None else shares[:]
    return listed._states, np.repeat(homes, lengths), counts * within


def _random_phases(
    scheme: Scheme, states: Rows, lengths: Indices, rng: np.random.Generator
) -> tuple[Rows, Indices]:
    """A random state of each cycle, and whether there was time for it."""
    walker, steps, until = Walker(scheme), rng.integers(lengths), running_until(0.5)
    for bit in range(int(steps.max()).bit_length()):
        if len(lanes := np.flatnonzero(steps >> bit & 1)):
            states[lanes], *_, finished = walker.walk(states[lanes], 1 << bit, rng, until)
            if not finished:
                return states, lengths == 1
    return states, lengths > 0
