"""Whether runs agree with runs from their opposite states, and how long that takes.

This is how the sampler tells a run that has arrived from one that waits for a rare event. It does
so before it shortens the stretches between flips, and before it trusts runs in which some nodes
never flip.
"""

from __future__ import annotations

import numpy as np

from markovbn._runtime.types import Floats, Rows
from markovbn.attractors.sampling.opposites import Opposites
from markovbn.chain.noise.flips import Noise
from markovbn.longrun.sampling.budget import Budget, Exhausted
from markovbn.longrun.sampling.core import Core
from markovbn.longrun.sampling.jumps.jumper import Jumper
from markovbn.stats.mixing import have_mixed

# The states that are compared with their opposites. One pair that stays apart fails the test.
PAIRS = 512
# Stretches are cut to this many times the time of agreement. Survival falls exponentially, so a
# wait that 1 in 500 runs outlasted would be cut short once in 10^8 times.
_MARGIN = 3
# Fewer than 1 in 10^8 stretches between flips are longer than this many times their mean.
_LONGEST_STRETCH = 20


def runs_agree(
    jumper: Jumper, states: Rows, opposites: Rows, steps: float, rng: np.random.Generator
) -> bool:
    """Whether runs of so many `steps` from `states` and from their `opposites` come to agree."""
    pairs = np.stack([states, opposites], axis=1).reshape(-1, states.shape[1])
    seen = jumper.run(pairs, uneven_durations(steps / 32, (len(pairs), 32), rng))
    return have_mixed(share_on(seen[:, 8:16]), share_on(seen[:, 24:]))


def settling_steps(core: Core, noisy: Jumper, rng: np.random.Generator, budget: Budget) -> float:
    """The steps without a flip after which a random chain has long settled within its attractor.

    Runs without noise begin at the true start, at random, and one flip away from where earlier runs
    ended. After some steps, each is compared for as many more with a run from its opposite. The
    steps double until all agree, or until no stretch between two flips would be shortened anyway.
    """
    jumper = Jumper(core.scheme, Noise(np.zeros(core.n), "after"), rng, budget)
    opposites, steps = Opposites(core.scheme, [], range(core.n), rng), 8 * core.sweep
    ends = core.starts.starts(PAIRS // 2, rng)
    while 2 * _MARGIN * steps < min(2 * noisy.mean_gap, noisy.longest):
        ends = jumper.run(ends, np.full((len(ends), 1), steps))[:, 0]
        starts = np.concatenate([_flipped(core, ends, rng), _fresh_starts(core, PAIRS // 2, rng)])
        states = jumper.run(starts, uneven_durations(steps, (PAIRS, 1), rng))[:, 0]
        if runs_agree(jumper, states, opposites.of(states, budget.until), steps, rng):
            return 2 * _MARGIN * steps
        ends, steps = states[: PAIRS // 2], 2 * steps
    if _LONGEST_STRETCH * noisy.mean_gap > 2 * noisy.longest:
        raise Exhausted
    return noisy.longest


def uneven_durations(mean: float, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Random durations, so that no period of the chain keeps step with them."""
    return np.floor(mean * rng.uniform(0.5, 1.5, shape) + rng.random(shape))


def share_on(states: Rows) -> Floats:
    """Each bit's mean in each run, for up to 255 states a run, of shape (runs, states, bytes)."""
    return np.unpackbits(states, axis=2).sum(axis=1, dtype=np.uint8) / np.float32(states.shape[1])


def _flipped(core: Core, states: Rows, rng: np.random.Generator) -> Rows:
    """Each state with one of the noisy nodes flipped, whatever its q."""
    if not len(noisy := np.flatnonzero(core.noise.q)):
        return states
    nodes = np.resize(rng.permutation(noisy), len(states))
    return states ^ np.packbits(nodes[:, None] == np.arange(core.n), axis=1)


def _fresh_starts(core: Core, count: int, rng: np.random.Generator) -> Rows:
    """Starts of the runs. In every other one, all nodes that noise reaches are random."""
    states = core.starts.starts(count, rng)
    states[::2] ^= rng.integers(0, 256, states[::2].shape, np.uint8) & core.reached
    return states
