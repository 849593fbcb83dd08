"""The activities without noise, over all the attractors that sampled trajectories reached.

An attractor whose states are at hand counts with its exact distribution. A cycle that is not listed
counts with one random state for each trajectory, which takes one more turn of it. An attractor that
is known only by its trap space is simulated. What none of these covers is unknown, and widens the
intervals.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from markovbn._runtime.limits import if_in_reach, running_until, seconds_left
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.reporting import Activities
from markovbn.attractors.sampling.design import Tally
from markovbn.attractors.sampling.settlers import RandomSettler, Settler
from markovbn.chain.base import Scheme
from markovbn.chain.walking.cycles import IN_SPACE, Ends
from markovbn.chain.walking.walker import Budget, Exhausted, Walker, blocks
from markovbn.stats.intervals import RULE_OF_THREE, share_on, student, unmixed_nodes

# The pairs of runs in all trap spaces together, and the states that are counted in the second half
# of each run. Round numbers, which give intervals of about ± 0.01.
_PAIRS, _SNAPSHOTS = 1024, 16
# The runs begin with so many steps for each node. A round number: they double until they agree.
_FIRST_SWEEPS = 24
# The word operations after which they stop: about ten seconds' worth.
_MOST_WORK = 1 << 35


class ActivityCounts:
    """For how much of each group of a `Tally` each node is known to be on. It pickles.

    The states of the attractors with the numbers `known` are `at_hand`. Trap spaces are simulated
    only by `estimate`, so a caller can put that off until the activities are read.
    """

    def __init__(
        self,
        settler: Settler,
        tally: Tally,
        ends: Ends,
        known: Indices,
        at_hand: Attractors,
        rng: np.random.Generator,
    ) -> None:
        self._scheme, self._tally, self._seed = settler.walker.scheme, tally, rng.integers(1 << 63)
        n, lengths, shares = settler.walker.n, at_hand.lengths, at_hand.time_shares
        states, labels = at_hand.codes, np.repeat(known, lengths)
        within = np.repeat(1 / lengths, lengths) if shares is None else shares[:]
        counts = tally.counts[labels] * within
        if len(cycles := np.flatnonzero(~np.isin(tally.labels, known) & (ends.lengths > 0))):
            steps = rng.integers(ends.lengths[cycles])
            turn = partial(_turned, settler.walker, ends.states[cycles], steps)
            if (turned := if_in_reach(turn, seconds_left() / 2)) is None:
                cycles = cycles[ends.lengths[cycles] == 1]
                turned = ends.states[cycles]
            states, labels = np.vstack([states, turned]), np.append(labels, tally.labels[cycles])
            counts = np.append(counts, np.ones(len(cycles)))
        self._on = np.zeros((len(tally.drawn), n))
        for block in blocks(len(states)):
            bits = np.unpackbits(states[block], axis=1, count=n)
            self._on += self._by_group(labels[block], counts[block]) @ bits
        self._counted = self._by_group(labels, counts) @ np.ones((len(labels), 1))

        large = np.flatnonzero(ends.lengths == IN_SPACE)
        labels, first = np.unique(tally.labels[large], return_index=True)
        self._corners = self._free = ends.states[large[first]]
        if isinstance(settler, RandomSettler):
            self._free = settler.spaces(self._corners).free
            self._corners &= ~self._free
        self._in_spaces = self._by_group(labels, tally.counts[labels])

    def estimate(self) -> Activities:
        """The activities, which are NaN where nothing is known, and their intervals."""
        on, counted = self._on, np.broadcast_to(self._counted, self._on.shape)
        margins, shares = np.zeros(on.shape[1]), self._in_spaces
        if len(self._corners):
            spaces = self._corners, self._free, shares.mean(axis=0)
            rng = np.random.default_rng(self._seed)
            means, margins = activities_in_spaces(self._scheme, *spaces, rng)
            on, counted = on + shares @ np.nan_to_num(means), counted + shares @ ~np.isnan(means)
        unknown = np.where(counted < 1 - 1e-9, 1 - counted, 0)
        return self._tally.activities(on.clip(0, 1), unknown, margins)

    def _by_group(self, labels: Indices, counts: Floats | Indices) -> Any:
        """A sparse matrix with a column for each count: its share of its attractor's group."""
        from scipy.sparse import csr_array

        homes, drawn = self._tally.home[labels], self._tally.drawn
        entries = counts / drawn[homes], (homes, np.arange(len(homes)))
        return csr_array(entries, shape=(len(drawn), len(homes)))


def _turned(walker: Walker, states: Rows, steps: Indices) -> Rows:
    """Move each state its own number of `steps` on, one binary digit of them at a time."""
    for digit in range(int(steps.max()).bit_length()):
        moving = np.flatnonzero(steps >> digit & 1)
        states[moving] = walker.advance(states[moving], 1 << digit)
    return states


def activities_in_spaces(
    scheme: Scheme, corners: Rows, free: Rows, weights: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each node's activity in each trap space, and half the 95% interval of their weighted sum.

    A space holds one attractor, and is given by its smallest state, `corners`, and by its `free`
    nodes. Every state of it leads to that attractor, so runs may begin anywhere in it. They begin
    in pairs at opposite corners, and double in length until the pairs are seen to agree. The time
    is about four times what the slowest node needs to forget its start, for 2,048 runs or for two
    in each space.

    The activities have the shape (spaces, n). They are NaN unless the node has agreed in the time
    allowed, together with all that it depends on.
    """
    n, counts = len(scheme.network.nodes), np.ceil(_PAIRS * weights / weights.sum()).astype(int)
    homes = np.repeat(np.arange(len(counts)), counts)
    # A quarter of the pairs have all free nodes off and all on. The others begin at random.
    values = rng.integers(0, 256, (len(homes), corners.shape[1]), np.uint8)
    values[rng.random(len(homes)) < 0.25] = 0
    firsts = corners[homes] | values & free[homes]
    starts = np.stack([firsts, firsts ^ free[homes]], axis=1).reshape(-1, corners.shape[1])

    budget = Budget(threshold(_MOST_WORK, "small blocks", 1 << 28), running_until(0.5))
    walker, structure = Walker(scheme, None, rng, budget), scheme.structure()
    seen, steps, unmixed = starts[:, None], _FIRST_SWEEPS * (n + 2), structure.positions
    with suppress(Exhausted):
        seen = walker.snapshots(starts, steps, 2 * _SNAPSHOTS)
        while unmixed := structure.downstream(np.flatnonzero(unmixed_nodes(seen)).tolist()):
            seen = np.hstack([seen[:, 1::2], walker.snapshots(seen[:, -1], steps, _SNAPSHOTS)])
            steps *= 2

    pairs = share_on(seen[:, -_SNAPSHOTS:])[:, :n].astype(np.float64).reshape(-1, 2, n)
    means = np.add.reduceat(pairs.mean(axis=1), np.cumsum(counts) - counts) / counts[:, None]
    is_free = np.unpackbits(free, axis=1, count=n).astype(bool)
    means[is_free & np.isin(range(n), unmixed)] = np.nan
    # The two runs of a pair are independent, so half their difference shows their mean's error.
    errors = (weights / counts)[homes, None] * (pairs[:, 0] - pairs[:, 1]) / 2
    unseen = RULE_OF_THREE * (weights @ is_free) / len(starts)
    return means, student(len(homes)) * np.sqrt((errors**2).sum(axis=0)) + unseen
