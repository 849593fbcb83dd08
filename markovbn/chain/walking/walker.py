"""The walker: many independent trajectories of a network, under any scheme, with or without noise.

A `Walker` compiles a scheme's rules once, and then moves tables of packed states. A run goes from
event to event (`events`), so that its cost depends neither on q nor on how far the rates lie apart.
Where a step updates all nodes, 64 such runs share a machine word (`kernels`). Where it updates one,
each run goes from move to move by itself (`gillespie`). Only under dense noise is it quicker to
take every step (`lockstep`). Memory is a few states for each trajectory.

Work is counted in *word operations*. That clock is the same on every machine, so a `Budget` of work
can stop a simulation without making its result depend on the machine's speed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from markovbn._runtime import clock
from markovbn._runtime.limits import current_deadline, outside_deadline, running_until
from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Mask, Rows, Words
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.program import compile_rules
from markovbn.chain.walking import gillespie, kernels, lockstep
from markovbn.chain.walking.events import NEVER, Flips, Jobs, Rules
from markovbn.chain.walking.tables import Tables, rule_tables
from markovbn.network.network import choices_of
from markovbn.network.states import to_rows, to_words

# The word operations of one core in a second, roughly, and the work of an estimate without limits.
WORK_A_SECOND = 3e9
DEFAULT_WORK = 45 * WORK_A_SECOND
# Rough costs, in word operations: a random number, a flip in a lane, and an asynchronous move apart
# from each table that it looks up. They only share out the work, and no interval rests on them.
_DRAW_WORK, _FLIP_WORK, _MOVE_WORK, _TABLE_WORK = 16, 120, 130, 12
# The same for a bit that is drawn ahead: a flip, or the node of a step.
_BIT_WORK = 20
# To put a run into its start costs about as much as this many moves for each node.
_LOADING = 0.2
# An instruction costs about as much to start as it does for this many words.
START_WORDS = 8
# The work in one call of a kernel: some hundredths of a second, which is the wait after Ctrl-C.
_CALL_WORK = 1 << 26
# The lanes that step together, and those that go from event to event together, which keep more
# each. Their rows stay in the second-level cache.
BLOCK_LANES, _EVENT_LANES = 4096, 1024
# Every step is taken if the nodes' mean q is above this. On published models of 45 to 300 nodes,
# that was measured to be 1.3 to 3.8 times as quick at q = 0.01, and no quicker at 0.0005.
_DENSE_NOISE = 0.002
# With fewer steps than this between flips, there is too little to skip to pay for looking.
_SHORT_GAP = 24
# Asynchronous runs are dealt out in up to so many parts, of at least so many runs. Round numbers.
_MOST_PARTS, _FEWEST_RUNS = 8, 256
# After 2^48 steps, the phase of any cycle that can be found is as good as uniform, and floats can
# still draw every phase. Without phases, only the range of floats limits a stretch.
_MOST_STEPS_IN_STEP, _MOST_STEPS = 2.0**48, 1e300


class Exhausted(Exception):
    """A budget ran out. What was under way is dropped: its quickest runs are no fair sample."""


@dataclass
class Budget:
    """What a simulation may spend, and what it has spent. A new one sets no limit.

    Attributes
    ----------
    most, until : float
        The work with its overhead, and the `clock.now`, at which `check` raises.
    steps : int or None
        The steps of all runs together, if the user has fixed them. The caller keeps to these.
    work, overhead : float
        The word operations so far, and the cost of starting instructions, which does not grow with
        the number of trajectories.
    simulated : float
        The steps of all runs so far, skipped ones included.
    """

    most: float = math.inf
    until: float = math.inf
    steps: int | None = None
    work: float = 0.0
    overhead: float = 0.0
    simulated: float = 0.0

    def allow(self, share: float, work: float = DEFAULT_WORK, least_seconds: float = 0.0) -> None:
        """From now on, stop at a `share` of the time left, or of `work` if nothing else limits."""
        self.until = max(running_until(share), clock.now() + least_seconds)
        unlimited = self.steps is None and math.isinf(self.until)
        self.most = self.work + self.overhead + share * work if unlimited else math.inf

    @property
    def left(self) -> float:
        """About how much work is left, on one core."""
        work = self.most - self.work - self.overhead
        return min(work, WORK_A_SECOND * (self.until - clock.now()))

    @property
    def steps_left(self) -> float:
        """Infinite unless `steps` were given."""
        return math.inf if self.steps is None else self.steps - self.simulated

    def check(self, coming: float = 0.0) -> None:
        """Raise `Exhausted` if the time is up, or the work with what is `coming`."""
        if self.work + self.overhead + coming > self.most or clock.now() > self.until:
            raise Exhausted


class Progress(NamedTuple):
    """What an engine has spent on some runs so far, and whether they are finished."""

    work: float
    overhead: float
    finished: bool


class Walker:
    """Moves tables of packed states. Its random runs draw from `rng`, and are paid from `budget`.

    Attributes
    ----------
    n : int
        The number of nodes.
    program, rules
        The compiled rules, and the same with their probabilities, as the kernels take them.
    step_work : int
        The word operations in one step of 64 trajectories.
    most_steps : float
        The longest stretch without flips that the kernel can count.
    cut : float
        A stretch without flips of over twice this many steps is cut to between once and twice. It
        is `most_steps`, unless the caller has shown that the chain settles sooner and lowers it.
    """

    def __init__(
        self,
        scheme: Scheme,
        noise: Noise | None = None,
        rng: np.random.Generator | None = None,
        budget: Budget | None = None,
    ) -> None:
        choices = choices_of(scheme.network)
        self.scheme, self.n = scheme, len(choices)
        self.noise = noise or Noise(np.zeros(self.n), "after")
        self.rng, self.budget = rng or np.random.default_rng(0), budget or Budget()
        self.program = compile_rules(self.n, (rule[:2] for node in choices for rule in node))
        first_rule = np.cumsum([0, *map(len, choices)], dtype=np.int64)
        rule_odds = np.array([rule.probability for node in choices for rule in node], np.float64)
        self.rules = Rules(*self.program[:3], first_rule, rule_odds, scheme.draw_odds)
        draws = 8 * (len(rule_odds) - self.n)
        instructions = len(self.program.code) // 3 + 8 * len(self.program.tables)
        self.step_work = instructions + 4 * self.n + _DRAW_WORK * draws
        self.cut = self.most_steps = _MOST_STEPS_IN_STEP if scheme.in_step else _MOST_STEPS

    def load(self, states: Rows) -> Words:
        """A workspace of the program that holds `states`, one in each lane."""
        rows = self.program.workspace(-(-len(states) // 64))
        rows[1 : 1 + self.n] = to_words(states, self.n)
        return rows

    def movable(self, states: Rows) -> Rows:
        """The nodes that the next step can change, without noise."""
        changes = np.bitwise_or.reduceat(self._disagreements(states), self.rules.first_rule[:-1])
        changes[self.scheme.update_odds == 0] = 0
        return to_rows(changes, len(states))

    def odds(self, states: Rows) -> tuple[Floats, Floats]:
        """The probabilities that an update keeps and changes each node, shape (states, n)."""
        from scipy.sparse import csr_array

        lanes, rules = self._disagreements(states).view(np.uint8), self.rules
        changes = np.unpackbits(lanes, axis=1, count=len(states), bitorder="little")
        by_node = csr_array((rules.rule_odds, np.arange(len(changes)), rules.first_rule))
        return (by_node @ (changes == 0)).T, (by_node @ changes).T

    def advance(self, states: Rows, steps: int, interruptible: bool = True) -> Rows:
        """The states after so many synchronous steps without noise.

        A node with several rules uses its first, which gives one of the possible trajectories. If
        `interruptible`, this raises `TooLargeError` once the enclosing `time_budget` is used up.
        """
        moved, deadline = np.empty(states.shape, np.uint8), current_deadline()
        # Only the states are kept from step to step, so more lanes fit in the cache.
        for block in blocks(len(states), 4 * BLOCK_LANES):
            rows = self.load(states[block])
            for first, last in pieces(steps, self.step_work * (rows.shape[1] + START_WORDS)):
                if interruptible:
                    deadline.require(task="following the trajectories")
                lockstep.take_plain_steps(self.rules, rows, last - first)
            moved[block] = to_rows(rows[1 : 1 + self.n], len(moved[block]))
        return moved

    def states_after(self, starts: Rows, durations: Floats) -> Rows:
        """The state of each run after each of its `durations` in turn; (runs, durations, bytes).

        Like all that builds on it, this raises `Exhausted` when the budget runs out.
        """
        self.budget.check()
        return self._run(starts, durations, self.budget).seen

    def run(self, starts: Rows, steps: float) -> Rows:
        """The state of each run after so many steps."""
        return self.states_after(starts, np.full((len(starts), 1), steps))[:, 0]

    def snapshots(self, starts: Rows, steps: float, count: int) -> Rows:
        """So many states of each run, within about `steps` steps; shape (runs, count, bytes).

        The gaps between them are random, so that no period of the chain keeps step with them.
        """
        shape = len(starts), count
        gaps = steps / count * self.rng.uniform(0.5, 1.5, shape) + self.rng.random(shape)
        return self.states_after(starts, np.floor(gaps))

    def relax(self, starts: Rows, sweeps: int, until: float) -> tuple[Rows, Mask, Floats]:
        """Run on without noise: the states, whether they are fixed points, and the steps taken.

        A sweep is one step that updates all nodes, or else as many moves as there are nodes. The
        steps are counted up to the last move, and each asynchronous move counts with its expected
        wait. This raises `Exhausted` only if it is unfinished when `clock.now` has passed
        `until`.
        """
        limit, count = Budget(until=until), len(starts)
        if self.scheme.in_step:
            done = self._run(starts, np.full((count, 1), sweeps), limit)
            states = done.seen[:, 0]
            return states, self.movable(states).max(axis=1) == 0, sweeps - done.rest
        states, resting, times = starts.copy(), np.zeros(count, bool), np.zeros(count)
        tables, moves = self.tables, sweeps * self.n

        def work(part: slice, stream: Words) -> Iterator[Progress]:
            run, size = gillespie.Run.new(tables, stream), part.stop - part.start
            for first, last in pieces(size, moves * self.move_work):
                own = slice(part.start + first, part.start + last)
                gillespie.take_moves(tables, run, moves, states[own], times[own], resting[own])
                turns = run.counts[gillespie.TURNS] + last * self.n * _LOADING
                yield Progress(turns * self.move_work, 0, last == size)

        self._in_parts(work, count, limit)
        return states, resting, times

    def run_into(self, starts: Rows, targets: Rows, inputs: Indices, least: Floats) -> Rows:
        """The ends of runs of at `least` so many steps, given that `inputs` end as in `targets`.

        To flip with probability q is to be redrawn from a fair coin with probability 2q. Seen from
        the end, an input's last redraw lies a geometric time back and gave the value that it ends
        with, whatever came before. So a run that begins in the stationary distribution before all
        of those redraws ends exactly in the stationary distribution given the inputs.
        """
        self.budget.check()
        waits = self.rng.standard_exponential((len(starts), len(inputs)))
        with np.errstate(divide="ignore"):
            ages = np.floor(waits / -np.log1p(-2 * self.noise.q[inputs]))
        durations = np.maximum(least, ages.max(axis=1, initial=0) + 1)
        # The longest go first in each half, so that few lanes wait for the last.
        jobs = np.argsort(-durations)
        jobs, ends = np.append(jobs[::2], jobs[1::2]), np.empty_like(starts)
        if self._takes_every_step:
            redraws = np.broadcast_to(inputs, ages.shape), ages[jobs], targets[jobs]
        else:
            order = np.argsort(-ages[jobs], axis=1)
            redraws = inputs[order], ages[jobs[:, None], order], targets[jobs]
        ends[jobs] = self._run(starts[jobs], durations[jobs, None], self.budget, redraws).seen[:, 0]
        return ends

    @cached_property
    def flips(self) -> Flips:
        """The noise, as the engines take it."""
        noise, rates = self.noise, self._flip_rates
        noisy, mean_gap = np.flatnonzero(rates), 1 / max(float(rates.sum()), 1e-305)
        sums = np.cumsum(rates[noisy]) if len(noisy) else np.ones(1)
        noisy = noisy if len(noisy) else np.array([self.n])
        return Flips(noisy, sums / sums[-1], mean_gap, self.cut, noise.convention == "instead")

    @cached_property
    def tables(self) -> Tables:
        """The rules, for the kernels that follow one state at a time."""
        return rule_tables(self.scheme.structure(), self.scheme.direction_odds * self.noise.active)

    @cached_property
    def move_work(self) -> int:
        """The word operations in one asynchronous move."""
        return _MOVE_WORK + _TABLE_WORK * len(self.tables.readers) // self.n

    @cached_property
    def _flip_rates(self) -> Floats:
        """Where all nodes update, the missed updates are flips of a node n outside the chain."""
        return np.append(
            -np.log1p(-self.noise.q), math.log1p(self.noise.idle) * self.scheme.in_step
        )

    @cached_property
    def _takes_every_step(self) -> bool:
        """Whether the noise is dense, and a step draws nothing else but a node at equal odds."""
        is_plain = len(self.rules.rule_odds) == self.n and not np.ptp(self.scheme.update_odds)
        return is_plain and bool(self.noise.q.mean() > _DENSE_NOISE)

    def _disagreements(self, states: Rows) -> Words:
        """For each rule, the lanes in which it differs from its node's value."""
        rows, n = self.load(states), self.n
        kernels.evaluate(self.rules, rows)
        values = np.repeat(rows[1 : 1 + n], np.diff(self.rules.first_rule), axis=0)
        return values ^ rows[1 + n : 1 + n + len(values)]

    def _run(
        self, starts: Rows, durations: Floats, limit: Budget, redraws: tuple[np.ndarray, ...] = ()
    ) -> Jobs:
        """The finished jobs."""
        count, durations = len(starts), np.ceil(durations).clip(1, _MOST_STEPS)
        redraws = redraws or (np.zeros((count, 0), np.int64), np.zeros((count, 0)), starts)
        seen = np.zeros((*durations.shape, starts.shape[1]), np.uint8)
        jobs = Jobs(
            *map(np.ascontiguousarray, (starts, durations, *redraws, seen, np.zeros(count)))
        )
        by_events = self._in_lanes if self.scheme.in_step else self._by_moves
        engine = self._in_lockstep if self._takes_every_step else by_events
        flips = self.flips._replace(cut=float(self.cut))

        def work(part: slice, stream: Words) -> Iterator[Progress]:
            return engine(flips, Jobs._make(array[part] for array in jobs), stream)

        self._in_parts(work, count, limit)
        return jobs

    def _in_parts(
        self,
        work: Callable[[slice, Words], Iterator[Progress]],
        count: int,
        limit: Budget,
    ) -> None:
        """Share `count` runs among threads, and charge them to the budget.

        `work` takes a part of the runs and its stream of random numbers. After each call of a
        kernel it yields its `Progress`. The parts do not depend on the number of threads, and so
        neither does the result.
        """
        in_words = self.scheme.in_step or self._takes_every_step
        fewest, most = (_EVENT_LANES, 2) if in_words else (_FEWEST_RUNS, _MOST_PARTS)
        size = max(fewest, -(-count // most))
        streams = self.rng.integers(0, 2**64, (max(1, -(-count // size)), 1), np.uint64)
        spent = np.zeros((len(streams), 2))

        def run_part(part: slice) -> None:
            for progress in work(part, streams[part.start // size]):
                spent[part.start // size] = progress.work, progress.overhead
                if progress.finished:
                    break
                limit.check(len(streams) * (progress.work + progress.overhead))

        in_threads(run_part, count, size)
        self.budget.work += spent[:, 0].sum()
        self.budget.overhead += spent[:, 1].sum()

    def _in_lanes(self, flips: Flips, jobs: Jobs, stream: Words) -> Iterator[Progress]:
        """The `work` of `_in_parts`, where a step updates all nodes."""
        n, width = self.n, -(-min(_EVENT_LANES, len(jobs.starts)) // 64)
        lanes = kernels.Lanes.new(self.program.workspace(width), n, stream)
        skips_turns = self.scheme.deterministic and flips.mean_gap > _SHORT_GAP
        step_work, packing = self.step_work + 4 * n, 12 * n * jobs.durations.size
        flip_work = int(64 * width * _FLIP_WORK * max(1, 1 / flips.mean_gap))
        for first, last in pieces(NEVER, step_work * (width + START_WORDS) + flip_work):
            done = kernels.run_events(self.rules, flips, jobs, lanes, skips_turns, last - first)
            rounds, flipped = lanes.counts[[kernels.ROUNDS, kernels.FLIPS]]
            work = rounds * step_work * width + flipped * _FLIP_WORK + packing
            yield Progress(work, rounds * self.step_work * START_WORDS, done)

    def _in_lockstep(self, flips: Flips, jobs: Jobs, stream: Words) -> Iterator[Progress]:
        """The `work` of `_in_parts`, where every step is taken."""
        node_odds = 0.0 if self.scheme.in_step else self.scheme.update_odds[0] * self.noise.active
        odds = lockstep.Odds(self._flip_rates, flips.instead, node_odds)
        word_work = (
            self.step_work + 4 * self.n + 64 * _BIT_WORK * (1 / flips.mean_gap + bool(node_odds))
        )
        rng, work, overhead = np.random.default_rng(stream), 12.0 * self.n * jobs.durations.size, 0
        for block in blocks(len(jobs.starts), _EVENT_LANES):
            own = Jobs._make(array[block] for array in jobs)
            rows, is_last = self.load(own.starts), block.stop >= len(jobs.starts)
            for steps, done in lockstep.run_jobs(self.rules, rows, odds, own, rng):
                work += steps * rows.shape[1] * word_work
                overhead += steps * self.step_work * START_WORDS
                yield Progress(work, overhead, done and is_last)

    def _by_moves(self, flips: Flips, jobs: Jobs, stream: Words) -> Iterator[Progress]:
        """The `work` of `_in_parts`, where a step updates one node."""
        run, loading = gillespie.Run.new(self.tables, stream), len(jobs.starts) * self.n * _LOADING
        for first, last in pieces(NEVER, self.move_work):
            done = gillespie.run_jobs(self.tables, flips, jobs, run, last - first)
            yield Progress((run.counts[gillespie.TURNS] + loading) * self.move_work, 0, done)


def sweep_of(scheme: Scheme) -> float:
    """The steps in which the least likely rule of the slowest node expects to be used once."""
    rarest = [min(rule.probability for rule in node) for node in choices_of(scheme.network)]
    odds = scheme.update_odds * rarest
    return float(1 / odds[odds > 0].min())


def blocks(count: int, size: int = BLOCK_LANES) -> Iterator[slice]:
    """The trajectories that run together."""
    return (slice(first, first + size) for first in range(0, count, size))


def pieces(steps: int, work: int) -> Iterator[tuple[int, int]]:
    """The steps at which each call of a kernel begins and ends, if a step takes `work`."""
    size = max(1, threshold(_CALL_WORK, "small blocks", 1 << 16) // work)
    return ((first, min(steps, first + size)) for first in range(0, steps, size))


def at_a_time(work: float) -> int:
    """How many items that each take this `work` one thread should handle at a time."""
    return max(1, int(_CALL_WORK / 4 / work))


def in_threads(work: Callable[[slice], object], count: int, size: int) -> None:
    """Share `count` items among threads, `size` at a time.

    A `Budget` keeps the time of such work, so the deadline, which would raise, is left outside.
    """
    if count:
        run = outside_deadline(work)
        outside_deadline(run_chunks)(lambda first, last, _: run(slice(first, last)), count, size)
