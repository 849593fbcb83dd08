"""Noisy trajectories that jump from flip to flip, so that their cost does not grow as q falls.

Node i flips in a step if a Poisson process of rate -ln(1 - q_i) has a point in it. Between flips,
a trajectory at a fixed point goes straight to the next one, and one on a cycle leaves out whole
turns. Under asynchronous updating the idle steps before each move are drawn at once. All of that
is exact. Only a random chain that keeps moving is cut short, after `patience` steps.

A flip costs one evaluation of the rules, on 64 lanes a word, for each step until the trajectory
is seen to rest. Memory is a few states a lane.

When sampling must stop.
"""

from __future__ import annotations

import math
from contextvars import Context

import numpy as np

from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.types import Floats, Indices, Rows, Words
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.walking.kernels import EVENTS, NEVER, ROUND, Jobs, Lanes, NoisyRules, run_events
from markovbn.chain.walking.walker import START_WORDS, Budget, Walker, cumulative, in_calls

# After so many steps, the phase of any cycle that can be found is as good as uniform. Floats still
# hold every whole number here, so they can draw any phase.
_LONGEST_IN_STEP = 2.0**48
# Without phases, only the kernel's 64-bit count of steps limits a stretch.
_LONGEST = 2.0**59
_LANES = 1024
# With fewer steps than this between flips, skipping costs more than it saves.
_SHORT_GAP = 24
# In word operations: a flip, and a lane's share of a round of moves.
_FLIP_WORK, _MOVE_WORK = 120, 120


class Jumper:
    """Moves tables of states under noise.

    Attributes
    ----------
    mean_gap : float
        The steps between two flips of any node.
    patience : float
        A stretch without flips of over twice this many steps is cut to between once and twice.
    longest : float
        The largest `patience` that the kernel can count, and its default.
    """

    def __init__(
        self, scheme: Scheme, noise: Noise, rng: np.random.Generator, budget: Budget
    ) -> None:
        self._walker = walker = Walker(scheme)
        self._rng, self._budget = rng, budget
        self.patience = self.longest = _LONGEST_IN_STEP if scheme.in_step else _LONGEST
        odds = scheme.draw_odds / (1 + noise.idle)
        # Updates that are left out are idle draws, or else flips of nodes outside the chain.
        rates = np.append(-np.log1p(-noise.q), 0 if len(odds) else math.log1p(noise.idle))
        noisy = np.flatnonzero(rates)
        self.mean_gap = 1 / max(float(rates.sum()), 1e-305)
        sparse, none = self.mean_gap > _SHORT_GAP, np.zeros(0)
        by_moves = bool(len(odds)) and sparse
        self._chain = NoisyRules(
            *walker.program[:2],
            walker.first_rule,
            walker.takeover,
            cumulative(np.append(odds, 1 - 1 / (1 + noise.idle))) if len(odds) else none,
            np.repeat(odds, np.diff(walker.first_rule)) * walker.rule_odds if by_moves else none,
            noisy if len(noisy) else np.array([walker.n]),
            cumulative(rates[noisy]) if len(noisy) else np.ones(1),
            self.mean_gap,
            noise.convention == "instead",
            scheme.deterministic and sparse,
            self.longest,
        )
        self._round_work = walker.step_work + 4 * walker.n + 64 * _MOVE_WORK * by_moves

    def run(self, starts: Rows, durations: Floats) -> Rows:
        """The state of each run after each of its `durations` in turn; (runs, looks, bytes)."""
        none = np.zeros((len(starts), 0))
        return self._run(starts, durations, none.astype(np.int64), none, starts)

    def run_into(
        self, starts: Rows, targets: Rows, inputs: Indices, q: Floats, least: Floats
    ) -> Rows:
        """The ends of runs of at `least` so many steps, given that `inputs` end as in `targets`.

        To flip with probability q is to be redrawn from a fair coin with probability 2q. Seen from
        the end, an input's last redraw lies a geometric time back and gave the value that it ends
        with, whatever came before. So a run that begins in the stationary distribution before all
        of those redraws ends exactly in the stationary distribution given the inputs.
        """
        waits = self._rng.standard_exponential((len(starts), len(inputs)))
        with np.errstate(divide="ignore"):
            ages = np.floor(waits / -np.log1p(-2 * q))
        durations = np.maximum(least, ages.max(axis=1, initial=0) + 1)
        # The longest go first in each half, so that few lanes wait for the last.
        jobs = np.argsort(-durations)
        jobs, ends = np.append(jobs[::2], jobs[1::2]), np.empty_like(starts)
        order = np.argsort(-ages[jobs], axis=1)
        lookback = inputs[order], ages[jobs[:, None], order], targets[jobs]
        ends[jobs] = self._run(starts[jobs], durations[jobs, None], *lookback)[:, 0]
        return ends

    def _run(
        self, starts: Rows, durations: Floats, inputs: Indices, ages: Floats, targets: Rows
    ) -> Rows:
        count, durations = len(starts), np.ceil(durations).clip(1, 1e300)
        seen = np.zeros((*durations.shape, starts.shape[1]), np.uint8)
        arrays = [np.ascontiguousarray(a) for a in (starts, durations, inputs, ages, targets, seen)]
        size = max(_LANES, -(-count // 2))
        seeds = self._rng.integers(0, 2**64, (-(-count // size), 1), np.uint64)
        works = np.zeros((len(seeds), 2))

        def work(first: int, last: int, _: int) -> None:
            jobs = Jobs(*(array[first:last] for array in arrays))
            works[first // size] = self._finish(jobs, seeds[first // size], len(seeds))

        # The budget keeps the time, so the deadline, which would raise, is left outside.
        Context().run(run_chunks, work, count, size)
        self._budget.work += works[:, 0].sum()
        self._budget.overhead += works[:, 1].sum()
        return seen

    def _finish(self, jobs: Jobs, stream: Words, shares: int) -> tuple[float, float]:
        """Run some of the jobs, as one of so many `shares`; return the work and the overhead."""
        n, width = self._walker.n, -(-min(_LANES, len(jobs.starts)) // 64)
        mark, settled, masks = (np.zeros((rows, width), np.uint64) for rows in (n, n + 1, 3))
        numbers, counts = np.zeros((6, 64 * width), np.int64), np.zeros(4, np.int64)
        numbers[0] = NEVER
        rows, times = self._walker.program.workspace(width), np.zeros((2, 64 * width))
        lanes = Lanes(rows, mark, settled, masks, numbers, times, stream, counts)
        chain = self._chain._replace(patience=float(self.patience))

        def spent() -> tuple[float, float]:
            rounds, flips = float(counts[ROUND]), _FLIP_WORK * float(counts[EVENTS])
            work = rounds * self._round_work * width + flips + 12 * n * jobs.durations.size
            return work, rounds * self._walker.step_work * START_WORDS

        def run(first: int, last: int) -> bool:
            self._budget.check(shares * sum(spent()))
            return run_events(chain, jobs, lanes, last - first)

        flips = int(64 * width * _FLIP_WORK * max(1, 1 / self.mean_gap))
        in_calls(run, NEVER, self._round_work * (width + START_WORDS) + flips)
        return spent()
