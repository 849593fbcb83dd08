"""The activities in attractors that are known only by a trap space which holds no other.

Every state of such a space leads to its attractor, so runs may begin anywhere in it. They begin in
pairs at opposite corners, and double in length until the pairs are seen to agree. A node counts
only if it has agreed together with all that it depends on. The time is about four times what the
slowest node needs to forget its start, for 2,048 runs or for two in each space.
"""

from __future__ import annotations

import numpy as np

from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Rows
from markovbn.attractors.sampling.ends import running_until
from markovbn.attractors.sampling.walks import Walker
from markovbn.chain.schemes.base import Scheme
from markovbn.stats.intervals import RULE_OF_THREE, student
from markovbn.stats.mixing import unmixed_features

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
