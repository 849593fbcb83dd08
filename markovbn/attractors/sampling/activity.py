"""The activities without noise, over all the attractors that trajectories reached.

An attractor whose states are at hand counts with its exact distribution. A cycle that is not listed
counts with one random state for each trajectory, which takes one more turn of it. An attractor that
is known only by its trap space is simulated, when the activities are first read.

The activities in attractors that are known only by a trap space which holds no other.

Every state of such a space leads to its attractor, so runs may begin anywhere in it. They begin in
pairs at opposite corners, and double in length until the pairs are seen to agree. A node counts
only if it has agreed together with all that it depends on. The time is about four times what the
slowest node needs to forget its start, for 2,048 runs or for two in each space.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from markovbn._runtime.limits import running_until
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.reporting import Activities
from markovbn.attractors.sampling.estimates import Tally
from markovbn.attractors.sampling.settlers import TOO_LARGE, Ends, RandomSettler
from markovbn.chain.base import Scheme
from markovbn.chain.walking.walker import Walker, blocks
from markovbn.stats.intervals import RULE_OF_THREE, student
from markovbn.stats.mixing import unmixed_features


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

    def estimate(self) -> Activities:
        """The activities, which are NaN where nothing is known, and their intervals."""
        on, counted = self._on, np.broadcast_to(self._counted[:, None], self._on.shape)
        margins = np.zeros(on.shape[1])
        if self._spaces is not None:
            corners, free, shares = self._spaces
            weights, rng = shares.mean(axis=0), np.random.default_rng(self._seed)
            means, margins = activities_in_spaces(self._scheme, corners, free, weights, rng)
            on, counted = on + shares @ np.nan_to_num(means), counted + shares @ ~np.isnan(means)
        return Activities(
            *self._tally.activity(
                on.clip(0, 1), np.where(counted < 1 - 1e-9, 1 - counted, 0), margins
            )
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
    shares = listed.time_shares
    within = np.repeat(1 / lengths, lengths) if shares is None else shares[:]
    return listed.codes, np.repeat(homes, lengths), counts * within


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


_PAIRS = 1024
# The states that are counted in the second half of a run.
_SNAPSHOTS = 16
# The word operations after which the runs stop growing: about ten seconds' worth.
_MOST_WORK = 1 << 35


def activities_in_spaces(
    scheme: Scheme, corners: Rows, free: Rows, weights: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each node's activity in each space, and half the 95% interval of their weighted sum.

    A space is given by its smallest state, `corners`, and by its `free` nodes. The activities have
    the shape (spaces, n), and are NaN where the runs did not agree in the time allowed.
    """
    n, counts = len(scheme.network.nodes), np.ceil(_PAIRS * weights / weights.sum()).astype(int)
    homes = np.repeat(np.arange(len(counts)), counts)
    # A quarter of the pairs have all free nodes off and all on. The others begin at random.
    values = rng.integers(0, 256, (len(homes), corners.shape[1]), np.uint8)
    values[rng.random(len(homes)) < 0.25] = 0
    firsts = corners[homes] | values & free[homes]
    starts = np.stack([firsts, firsts ^ free[homes]], axis=1).reshape(-1, corners.shape[1])
    runs, unmixed = _run_until_agreed(scheme, starts, rng)

    pairs = runs.reshape(-1, 2, n)
    means = np.add.reduceat(pairs.mean(axis=1), np.cumsum(counts) - counts) / counts[:, None]
    is_free = np.unpackbits(free, axis=1, count=n).astype(bool)
    means = np.where(is_free, means, np.unpackbits(corners, axis=1, count=n))
    means[is_free & np.isin(range(n), unmixed)] = np.nan
    # The two runs of a pair are independent, so half their difference shows their mean's error.
    errors = (weights / counts)[homes, None] * (pairs[:, 0] - pairs[:, 1]) / 2
    unseen = RULE_OF_THREE * (weights @ is_free) / len(runs)
    return means, student(len(homes)) * np.sqrt((errors**2).sum(axis=0)) + unseen


def _run_until_agreed(
    scheme: Scheme, states: Rows, rng: np.random.Generator
) -> tuple[Floats, list[int]]:
    """Each run's means over its second half, and the nodes for which they cannot be trusted."""
    walker, structure, until = Walker(scheme), scheme.structure(), running_until(0.5)
    n, steps, unmixed = walker.n, walker.n // 2 + 1, structure.positions
    affordable = threshold(_MOST_WORK, "small blocks", 1 << 28) / (
        walker.step_work * len(states) / 64
    )
    means, earlier = np.zeros((len(states), n)), None
    while unmixed and 2 * _SNAPSHOTS * steps <= affordable:
        halves = np.zeros((2, len(states), n))
        for snapshot in range(_SNAPSHOTS):
            # Uneven steps, so that no period of the chain keeps step with the snapshots.
            states, *_, finished = walker.walk(states, steps + int(rng.integers(2)), rng, until)
            if not finished:
                return means, unmixed
            halves[2 * snapshot // _SNAPSHOTS] += np.unpackbits(states, axis=1, count=n)
        means = halves.sum(axis=0) / _SNAPSHOTS
        if earlier is not None:
            apart = unmixed_features(earlier, halves[1] * 2 / _SNAPSHOTS)
            unmixed = structure.downstream(np.flatnonzero(apart).tolist())
        earlier, steps = means, 2 * steps
    return means, unmixed
