"""The walker: many independent trajectories of a network, under any scheme, with or without noise.

A `Walker` compiles a scheme's rules once, and then moves tables of packed states, 64 to a machine
word. Random chains go from event to event, so that their cost depends neither on q nor on how far
the rates lie apart; `kernels` explains how. Memory is a few states for each trajectory.

Work is counted in *word operations*. That clock is the same on every machine, so a `Budget` of work
can stop a simulation without making its result depend on the machine's speed.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextvars import Context
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from markovbn._runtime.limits import current_deadline, running_until
from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Rows, Words
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.program import compile_rules
from markovbn.chain.walking import kernels
from markovbn.network.network import choices_of
from markovbn.network.states import to_rows, to_words

# The word operations of one core in a second, roughly, and the work of an estimate without limits.
WORK_A_SECOND = 3e9
DEFAULT_WORK = 45 * WORK_A_SECOND
# Rough costs, in word operations: a random number, a flip, and a lane's skip to its next move. They
# only share out the work, and no interval rests on them.
_DRAW_WORK, _FLIP_WORK, _MOVE_WORK = 16, 120, 120
# An instruction costs about as much to start as it does for this many words.
START_WORDS = 8
# The work in one call of a kernel: some hundredths of a second, which is the wait after Ctrl-C.
_CALL_WORK = 1 << 26
# The lanes that step together, and those that go from event to event together, which keep more
# each. Their rows stay in the second-level cache.
_BLOCK_LANES, _EVENT_LANES = 4096, 1024
# With fewer steps than this between flips, there is too little to skip to pay for looking.
_SHORT_GAP = 24
# Skipping to the next move pays if a smaller share of the steps than this moves a node. Plain steps
# are cheaper for over so many lanes whose nodes are drawn at equal odds, and the share is then a
# third of it. On random networks of 8 to 256 nodes, the two ways were measured to cost the same
# mostly at 0.26 to 0.53 in the first case, and at 0.09 to 0.26 in the second.
_FEW_MOVES, _MANY_LANES = 0.45, 256
# After 2^48 steps, the phase of any cycle that can be found is as good as uniform, and floats can
# still draw every phase. Without phases, only the kernel's 64-bit count limits a stretch.
_MOST_STEPS_IN_STEP, _MOST_STEPS = 2.0**48, 2.0**59


class Exhausted(Exception):
    """A budget ran out. What was under way is dropped: its quickest runs are no fair sample."""


@dataclass
class Budget:
    """What a simulation may spend, and what it has spent. A new one sets no limit.

    Attributes
    ----------
    most, until : float
        The work with its overhead, and the `time.monotonic`, at which `check` raises.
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
        self.until = max(running_until(share), time.monotonic() + least_seconds)
        unlimited = self.steps is None and math.isinf(self.until)
        self.most = self.work + self.overhead + share * work if unlimited else math.inf

    @property
    def left(self) -> float:
        """About how much work is left, on one core."""
        work = self.most - self.work - self.overhead
        return min(work, WORK_A_SECOND * (self.until - time.monotonic()))

    @property
    def steps_left(self) -> float:
        """Infinite unless `steps` were given."""
        return math.inf if self.steps is None else self.steps - self.simulated

    def check(self, coming: float = 0.0) -> None:
        """Raise `Exhausted` if the time is up, or the work with what is `coming`."""
        if self.work + self.overhead + coming > self.most or time.monotonic() > self.until:
            raise Exhausted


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
        self.rules = kernels.Rules(*self.program[:3], first_rule, rule_odds, scheme.draw_odds)
        draws = 64 * bool(len(scheme.draw_odds)) + 8 * (len(rule_odds) - self.n)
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
        lanes, firsts = self._disagreements(states).view(np.uint8), self.rules.first_rule[:-1]
        changes = np.unpackbits(lanes, axis=1, count=len(states), bitorder="little")
        keep = np.add.reduceat((changes == 0) * self.rules.rule_odds[:, None], firsts)
        return keep.T, np.add.reduceat(changes * self.rules.rule_odds[:, None], firsts).T

    def advance(self, states: Rows, steps: int, interruptible: bool = True) -> Rows:
        """The states after so many synchronous steps without noise.

        A node with several rules uses its first, which gives one of the possible trajectories. If
        `interruptible`, this raises `TooLargeError` once the enclosing `time_budget` is used up.
        A tiny job runs in the interpreter, and so waits for no compilation.
        """
        moved, deadline = np.empty(states.shape, np.uint8), current_deadline()
        # Only the states are kept from step to step, so more lanes fit in the cache.
        for block in blocks(len(states), 4 * _BLOCK_LANES):
            rows = self.load(states[block])
            run = kernels.take_steps.for_steps(steps * len(self.rules.code) * rows.shape[1])
            for first, last in pieces(steps, self.step_work * (rows.shape[1] + START_WORDS)):
                if interruptible:
                    deadline.require(task="following the trajectories")
                run(self.rules, rows, last - first)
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

    def watch(self, starts: Rows, steps: int, until: float) -> tuple[Rows, Rows, Floats]:
        """The states after `steps` without noise, the nodes that moved, and the last move's step.

        That step is exact for a run that ends at a fixed point, and is `steps` for any other. This
        raises `Exhausted` only if it is unfinished when `time.monotonic` has passed `until`.
        """
        done = self._run(starts, np.full((len(starts), 1), steps), Budget(until=until))
        return done.seen[:, 0], done.moved, steps - done.rest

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
        order = np.argsort(-ages[jobs], axis=1)
        redraws = inputs[order], ages[jobs[:, None], order], targets[jobs]
        ends[jobs] = self._run(starts[jobs], durations[jobs, None], self.budget, redraws).seen[:, 0]
        return ends

    @cached_property
    def step_odds(self) -> kernels.Odds:
        """The tables of what is random in a step."""
        scheme, noise, rules = self.scheme, self.noise, self.rules
        by_node = np.split(rules.rule_odds, rules.first_rule[1:-1])
        # Updates that are left out are idle draws, or else flips of nodes outside the chain.
        draws_node = bool(len(scheme.draw_odds))
        updates = scheme.update_odds / (1 + noise.idle * draws_node)
        rates = np.append(-np.log1p(-noise.q), 0 if draws_node else math.log1p(noise.idle))
        noisy, mean_gap = np.flatnonzero(rates), 1 / max(float(rates.sum()), 1e-305)
        return kernels.Odds(
            takeover=np.concatenate([odds / np.cumsum(odds) for odds in by_node]),
            used=np.repeat(updates, np.diff(rules.first_rule)) * rules.rule_odds,
            nodes=_cumulative(np.append(updates, 1 - noise.active)) if draws_node else np.zeros(0),
            noisy=noisy if len(noisy) else np.array([self.n]),
            flips=_cumulative(rates[noisy]) if len(noisy) else np.ones(1),
            mean_gap=mean_gap,
            cut=self.most_steps,
            instead=noise.convention == "instead",
            skips_turns=scheme.deterministic and mean_gap > _SHORT_GAP,
            few_moves=_FEW_MOVES if draws_node and mean_gap > _SHORT_GAP else 0.0,
        )

    def _disagreements(self, states: Rows) -> Words:
        """For each rule, the lanes in which it differs from its node's value."""
        rows, n = self.load(states), self.n
        kernels.evaluate(self.rules, rows)
        values = np.repeat(rows[1 : 1 + n], np.diff(self.rules.first_rule), axis=0)
        return values ^ rows[1 + n : 1 + n + len(values)]

    def _run(
        self, starts: Rows, durations: Floats, limit: Budget, redraws: tuple[np.ndarray, ...] = ()
    ) -> kernels.Jobs:
        """The finished jobs. They run in two halves, each with its own random numbers.

        The halves do not depend on the number of threads, and so neither does the result.
        """
        count, durations = len(starts), np.ceil(durations).clip(1, 1e300)
        redraws = redraws or (np.zeros((count, 0), np.int64), np.zeros((count, 0)), starts)
        seen = np.zeros((*durations.shape, starts.shape[1]), np.uint8)
        arrays = starts, durations, *redraws, seen, np.zeros_like(starts), np.zeros(count)
        jobs, size = kernels.Jobs(*map(np.ascontiguousarray, arrays)), max(_EVENT_LANES, count / 2)
        streams = self.rng.integers(0, 2**64, (math.ceil(count / size), 1), np.uint64)
        spent = np.zeros((len(streams), 2))

        def work(first: int, last: int, _: int) -> None:
            half, own = int(first > 0), kernels.Jobs._make(array[first:last] for array in jobs)
            spent[half] = self._finish(own, streams[half], limit, len(streams))

        # The budget keeps the time, so the deadline, which would raise, is left outside.
        Context().run(run_chunks, work, count, math.ceil(size))
        self.budget.work += spent[:, 0].sum()
        self.budget.overhead += spent[:, 1].sum()
        return jobs

    def _finish(self, jobs: kernels.Jobs, stream: Words, limit: Budget, parts: int) -> Floats:
        """Run the jobs, which are one of so many like `parts`; return the work and the overhead."""
        odds, n = self.step_odds._replace(cut=float(self.cut)), self.n
        if len(jobs.starts) > _MANY_LANES and not np.ptp(self.scheme.update_odds):
            odds = odds._replace(few_moves=odds.few_moves / 3)
        width, counts = -(-min(_EVENT_LANES, len(jobs.starts)) // 64), np.zeros(5, np.int64)
        # The fields of `Lanes`, kind by kind.
        fields: list[Any] = [self.program.workspace(width)]
        fields += *np.zeros((5, n + 1, width), np.uint64), *np.zeros((6, width), np.uint64)
        fields += *np.zeros((6, 64 * width), np.int64), *np.zeros((3, 64 * width))
        fields += np.zeros(kernels.FLIPS_AHEAD), np.zeros(kernels.FLIPS_AHEAD, np.int64)
        lanes = kernels.Lanes._make([*fields, stream, counts])
        lanes.due[:] = kernels.NEVER
        # The work for each of the `counts`, and that of packing the states that are seen.
        prices = (self.step_work + 4 * n) * width, 64 * width * _MOVE_WORK, 0, 0, _FLIP_WORK
        packing = 12 * n * jobs.durations.size
        flips = int(64 * width * _FLIP_WORK * max(1, 1 / odds.mean_gap))
        round_work = (self.step_work + 4 * n) * (width + START_WORDS) + flips
        for first, last in pieces(kernels.NEVER, round_work):
            done = kernels.run_events(self.rules, odds, jobs, lanes, last - first)
            overhead = counts[kernels.ROUNDS] * self.step_work * START_WORDS
            spent = np.array([counts @ prices + packing, overhead], np.float64)
            if done:
                break
            limit.check(parts * spent.sum())
        return spent


def sweep_of(scheme: Scheme) -> float:
    """The steps in which the least likely rule of the slowest node expects to be used once."""
    rarest = [min(rule.probability for rule in node) for node in choices_of(scheme.network)]
    odds = scheme.update_odds * rarest
    return float(1 / odds[odds > 0].min())


def blocks(count: int, size: int = _BLOCK_LANES) -> Iterator[slice]:
    """The trajectories that run together."""
    return (slice(first, first + size) for first in range(0, count, size))


def pieces(steps: int, work: int) -> Iterator[tuple[int, int]]:
    """The steps at which each call of a kernel begins and ends, if a step takes `work`."""
    size = max(1, threshold(_CALL_WORK, "small blocks", 1 << 16) // work)
    return ((first, min(steps, first + size)) for first in range(0, steps, size))


def _cumulative(odds: Floats) -> Floats:
    """The running sums that the kernels pick from, scaled to end at exactly 1."""
    sums = np.cumsum(odds)
    return sums / sums[-1]
