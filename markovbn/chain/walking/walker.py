"""Many independent trajectories of a network, under any update scheme, without noise."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from markovbn._runtime.limits import current_deadline, running_until
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Rows, Words
from markovbn.chain.base import Scheme
from markovbn.chain.program import Program, compile_rules
from markovbn.chain.walking import kernels
from markovbn.network.network import choices_of
from markovbn.network.states import to_rows, to_words

# Word operations that take as long as drawing one random number.
_DRAW_WORK = 16


class Walked(NamedTuple):
    """The states after a walk, the nodes that updates changed, and the step of the last change.

    `finished` is False if time ran out first.
    """

    states: Rows
    moved: Rows
    last_move: Indices
    finished: bool


class Walker:
    """Moves tables of states.

    Attributes
    ----------
    program : Program
        Evaluates every rule. Node i has the rules ``first_rule[i]:first_rule[i + 1]``.
    rule_odds, takeover : ndarray, shape (rules,)
        Each rule's probability; and the same given that no later rule of its node is drawn.
    step_work : int
        The word operations in one step of 64 lanes.
    """

    def __init__(self, scheme: Scheme) -> None:
        self.n, self.scheme = len(scheme.network.nodes), scheme
        choices = choices_of(scheme.network)
        self.program = compile_rules(self.n, (rule[:2] for node in choices for rule in node))
        self.first_rule = np.cumsum([0, *map(len, choices)], dtype=np.int64)
        odds = [np.array([rule.probability for rule in node]) for node in choices]
        self.rule_odds = np.concatenate(odds)
        self.takeover = np.concatenate([node / np.cumsum(node) for node in odds])
        draws = 64 * bool(len(scheme.draw_odds)) + 8 * (len(self.rule_odds) - self.n)
        self.step_work = step_work(self.program) + _DRAW_WORK * draws
        self.rules = kernels.Rules(self.program.code, self.program.tables, self.first_rule)
        self.budget = Budget()

    def advance(self, states: Rows, steps: int, interruptible: bool = True) -> Rows:
        """The states after so many synchronous steps without noise.

        A node with several rules uses its first, which gives one of the possible trajectories. If
        `interruptible`, this raises `TooLargeError` once the enclosing `time_budget` is used up.
        A tiny job runs in the interpreter, and so waits for no compilation.
        """
        moved, deadline = np.empty(states.shape, np.uint8), current_deadline()
        for block in blocks(len(states), 4 * _BLOCK_LANES):
            rows = self.load(states[block])
            run = kernels.take_steps.for_steps(steps * len(self.rules.code) * rows.shape[1])
            for first, last in pieces(steps, self.step_work * (rows.shape[1] + START_WORDS)):
                if interruptible:
                    deadline.require(task="following the trajectories")
                run(self.rules, rows, last - first)
            moved[block] = to_rows(rows[1 : 1 + self.n], len(moved[block]))
        return moved

    def walk(
        self, starts: Rows, steps: int, rng: np.random.Generator, until: float = math.inf
    ) -> Walked:
        """Take `steps` steps from each start, but not past the `time.monotonic` of `until`."""
        parts = [self._walk_block(starts[b], steps, rng, until) for b in blocks(len(starts))]
        states, moved, last_move, finished = zip(*parts, strict=True)
        join = np.concatenate
        return Walked(join(states), join(moved), join(last_move), all(finished))

    def movable(self, states: Rows) -> Rows:
        """The nodes that the next step can change."""
        parts = []
        for block in blocks(len(states)):
            changes = np.bitwise_or.reduceat(
                self._disagreements(states[block]), self.first_rule[:-1]
            )
            changes[self.scheme.update_odds == 0] = 0
            parts.append(to_rows(changes, len(states[block])))
        return np.concatenate(parts)

    def odds(self, states: Rows) -> tuple[Floats, Floats]:
        """The probabilities that an update keeps and changes each node, shape (states, n)."""
        lanes = self._disagreements(states).view(np.uint8)
        changes = np.unpackbits(lanes, axis=1, count=len(states), bitorder="little")
        keep, change = (
            np.add.reduceat((changes == value) * self.rule_odds[:, None], self.first_rule[:-1]).T
            for value in (0, 1)
        )
        return keep, change

    def load(self, states: Rows) -> Words:
        """A workspace of the program that holds `states`, one in each lane."""
        rows = self.program.workspace(-(-len(states) // 64))
        rows[1 : 1 + self.n] = to_words(states, self.n)
        return rows

    def _disagreements(self, states: Rows) -> Words:
        """For each rule, the lanes in which it differs from its node's value."""
        rows, n = self.load(states), self.n
        kernels.evaluate(*self.program[:2], rows)
        values = np.repeat(rows[1 : 1 + n], np.diff(self.first_rule), axis=0)
        return values ^ rows[1 + n : 1 + n + len(values)]

    def _walk_block(
        self, starts: Rows, steps: int, rng: np.random.Generator, until: float
    ) -> Walked:
        rows, count = self.load(starts), len(starts)
        current, width = rows[1 : 1 + self.n], rows.shape[1]
        moved, last_move = np.zeros_like(current), np.zeros(64 * width, np.int64)
        stream = rng.integers(0, 2**64, 1, np.uint64)
        rules = *self.program[:2], self.first_rule, self.takeover, cumulative(self.scheme.draw_odds)
        done = 0

        def run(first: int, last: int) -> bool:
            nonlocal done
            if time.monotonic() > until:
                return True
            kernels.walk(*rules, rows, stream, moved, last_move, first, last)
            done = last
            return False

        in_calls(run, steps, self.step_work * (width + START_WORDS))
        states = to_rows(current, count)
        return Walked(states, to_rows(moved, count), last_move[:count], done == steps)


def cumulative(odds: Floats) -> Floats:
    """The running sums that the kernels pick from, scaled to end at exactly 1."""
    sums = np.cumsum(odds)
    return sums / sums[-1:]


def sweep_of(scheme: Scheme) -> float:
    """The steps in which the least likely rule of the slowest node expects to be used once."""
    rarest = [min(rule.probability for rule in node) for node in choices_of(scheme.network)]
    odds = scheme.update_odds * rarest
    return float(1 / odds[odds > 0].min())


# An instruction costs about as much to start as it does for this many words.
START_WORDS = 8


# Lanes that run together: their rows stay in the second-level cache.
_BLOCK_LANES = 64 * 64


# Word operations in one call of a kernel, which bounds the wait after Ctrl-C.
_CALL_WORK = 1 << 26


def step_work(program: Program) -> int:
    """About how many word operations one step of 64 lanes takes."""
    return len(program.code) // 3 + 16 * len(program.tables) // 2 + 4 * program.n


def blocks(count: int, size: int = _BLOCK_LANES) -> Iterator[slice]:
    """The lanes that run together."""
    return (slice(first, first + size) for first in range(0, count, size))


def pieces(steps: int, work: int) -> Iterator[tuple[int, int]]:
    """The steps at which each call of a kernel begins and ends, if a step takes `work`."""
    size = max(1, threshold(_CALL_WORK, "small blocks", 1 << 16) // work)
    return ((first, min(steps, first + size)) for first in range(0, steps, size))


def in_calls(run: Callable[[int, int], object], steps: int, work: int) -> int:
    """Call ``run(first, last)`` on short pieces of `steps` steps, until it returns True.

    Each step takes `work`. Returns the steps that were begun.
    """
    piece = max(1, threshold(_CALL_WORK, "small blocks", 1 << 16) // work)
    for first in range(0, steps, piece):
        if run(first, min(steps, first + piece)):
            return min(steps, first + piece)
    return steps


# Work is counted in word operations, a clock that is the same on every machine.
WORK_A_SECOND = 3e9
DEFAULT_WORK = 45 * WORK_A_SECOND


class Exhausted(Exception):
    """The budget ran out. What was under way is dropped: its quick lanes are no fair sample."""


class Budget:
    """The time limit if there is one, and `steps` if they are given; else a fixed amount of work.

    Attributes
    ----------
    work, overhead, simulated : float
        The word operations so far, as a `Settler` counts them, and the steps of all runs, skipped
        ones included.
    most, until : float
        The work and the `time.monotonic` at which `Exhausted` is raised.
    """

    def __init__(self, steps: int | None = None, default: float = DEFAULT_WORK) -> None:
        self.steps, self._default = steps, default
        self.work = self.overhead = self.simulated = 0.0
        self.allow(1.0)

    def allow(self, share: float, at_least: float = 0.0) -> None:
        """From now on, stop at this share of the time that is left, or of the fixed work.

        The time is `at_least` so many seconds.
        """
        self.until = max(running_until(share), time.monotonic() + at_least)
        unlimited = self.steps is None and math.isinf(self.until)
        self.most = self.work + self.overhead + share * self._default if unlimited else math.inf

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
