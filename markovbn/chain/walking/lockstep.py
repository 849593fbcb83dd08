"""The walker's engine for runs that take every step: under dense noise, or with none.

Where each node flips every few hundred steps, a run never rests for long, and there is nothing to
skip. So 64 runs share each machine word, and all take the same step at the same time. All that is
random in some hundred steps is drawn beforehand, as a table with one bit for each step, node and
run. Its flips are the points of a Poisson process, scattered over the table, so a flip costs one
random number and no logarithm. That is several times as quick as going from event to event.

The kernels therefore draw nothing. Each has a twin in NumPy with the same result, which serves
small jobs on a machine that has not compiled it yet.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markovbn._runtime.jit import kernel
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Rows, Words
from markovbn.chain.kernels import ONE, ONES, ZERO, run_program
from markovbn.chain.layers import results_in_numpy, seconds_in_numpy
from markovbn.chain.walking.events import Jobs, Rules
from markovbn.network.states import to_words

# The words of one table of draws: 1 MB, which was measured to be the quickest on published models.
_TABLE_WORDS = 1 << 17
# About the seconds in which NumPy sets one bit of it.
_SECONDS_A_BIT = 1e-8


class Odds(NamedTuple):
    """What is random in a step."""

    rates: Floats  # Of each node's flips, and last of those outside the chain.
    instead: bool  # Whether a flip cancels the update of its step.
    node_odds: float  # The probability that a step draws any one node; 0 if it updates them all.


class Pins(NamedTuple):
    """Inputs that take a value for good at some step. The words have a row for each."""

    nodes: Indices
    values: Words
    pinned: Words  # The lanes in which that has happened.


def run_jobs(
    rules: Rules, rows: Words, odds: Odds, jobs: Jobs, rng: np.random.Generator
) -> Iterator[tuple[int, bool]]:
    """Run one job in each lane of `rows`, which hold the starts; each job has the same `inputs`.

    After each table of steps, this yields their number and whether the jobs are finished.
    """
    n, k, width = len(odds.rates) - 1, jobs.inputs.shape[1], rows.shape[1]
    values = to_words(jobs.targets, n)[jobs.inputs[0]] if k else rows[:0]
    pins = Pins(jobs.inputs[0], values, np.zeros_like(values))
    height = n + 1 + k + (n + 1) * bool(odds.node_odds)
    wanted = np.cumsum(jobs.durations, axis=1) - 1
    pinning, first, last = wanted[:, -1:] - jobs.ages, 0, wanted.max() + 1
    words = threshold(_TABLE_WORDS, "small blocks", 1 << 10)
    while first < last:
        steps = int(min(max(1, words // (height * width)), last - first))
        table = np.zeros((steps, height, width), np.uint64)
        _draw_flips(table, odds.rates, rng)
        lanes, inputs = np.nonzero((pinning >= first) & (pinning < first + steps))
        _set(table, (pinning[lanes, inputs] - first).astype(np.int64), n + 1 + inputs, lanes)
        if odds.node_odds:
            nodes = (rng.random((steps, 64 * width)) / odds.node_odds).clip(max=n).astype(np.int64)
            _set(table, np.arange(steps)[:, None], n + 1 + k + nodes, np.arange(64 * width))
        take = _take_steps.or_twin(
            _take_steps_in_numpy, seconds_in_numpy(rules.code, rules.tables, rows, steps)
        )
        take(rules, rows, pins, odds.instead, table)
        lanes, turns = np.nonzero((wanted >= first) & (wanted < first + steps))
        times = (wanted[lanes, turns] - first).astype(np.int64)
        jobs.seen[lanes, turns] = _states_at(table, times, lanes, n)
        first += steps
        yield steps, first == last


def take_plain_steps(rules: Rules, rows: Words, steps: int) -> None:
    """Move the states in `rows` so many synchronous steps on, by the first rule of each node."""
    seconds = seconds_in_numpy(rules.code, rules.tables, rows, steps)
    _plain_steps.or_twin(_plain_steps_in_numpy, seconds)(rules, rows, steps)


def _draw_flips(table: Words, rates: Floats, rng: np.random.Generator) -> None:
    """Set each bit of node i's rows with the probability 1 - exp(-rates[i]).

    The points of each step and node are drawn as one stretch of a row, so that nodes with the same
    rate can be drawn together.
    """
    steps, height, lanes = len(table), table.shape[1], 64 * table.shape[2]
    for rate in np.unique(rates[rates > 0]):
        nodes = np.flatnonzero(rates == rate)
        size = steps * len(nodes) * lanes
        points = rng.integers(size, size=rng.poisson(rate * size), dtype=np.uint32)
        starts = (np.arange(steps)[:, None] * height + nodes).ravel() * lanes
        _scatter.or_twin(_scatter_in_numpy, _SECONDS_A_BIT * len(points))(
            table.ravel(), starts, lanes, points
        )


def _set(table: Words, steps: Indices, rows: Indices, lanes: Indices) -> None:
    """Set the bits at these places."""
    width, size = 64 * table.shape[2], 64 * table.size
    points = ((steps * table.shape[1] + rows) * width + lanes).astype(np.uint32).ravel()
    scatter = _scatter.or_twin(_scatter_in_numpy, _SECONDS_A_BIT * len(points))
    scatter(table.ravel(), np.zeros(1, np.int64), size, points)


def _states_at(table: Words, steps: Indices, lanes: Indices, n: int) -> Rows:
    """The packed states that `_take_steps` has left in some `lanes` of the table."""
    octets = table.view(np.uint8)[steps, :n, lanes >> 3]
    return np.packbits(octets & (1 << (lanes & 7)).astype(np.uint8)[:, None], axis=1)


@kernel
def _scatter(words: Words, starts: Indices, length: int, points: Indices) -> None:
    """Set the bits at `points`, which count through stretches of this `length` at the `starts`."""
    size = np.uint32(length)
    for point in points:
        stretch = np.uint32(point // size)
        bit = np.uint64(starts[stretch] + (point - stretch * length))
        words[bit >> np.uint64(6)] |= ONE << (bit & np.uint64(63))


def _scatter_in_numpy(words: Words, starts: Indices, length: int, points: Indices) -> None:
    bits = (starts[points // length] + points % length).astype(np.uint64)
    np.bitwise_or.at(words, bits >> 6, ONE << (bits & 63))


@kernel
def _take_steps(rules: Rules, rows: Words, pins: Pins, instead: bool, table: Words) -> None:
    """Take the steps of the `table`, and leave the state after each in place of its flips.

    A step has a row of flips for each node, and one for those outside the chain. Then come the
    lanes in which each input is pinned. Under asynchronous updating, the last rows have the lanes
    that draw each node.
    """
    n, k, width = len(rules.first_rule) - 1, len(pins.nodes), rows.shape[1]
    updating = np.empty(width, np.uint64)
    for step in table:
        for i in range(k):
            node = pins.nodes[i]
            for w in range(width):
                pins.pinned[i, w] |= step[n + 1 + i, w]
                wrong = rows[1 + node, w] ^ pins.values[i, w]
                step[node, w] ^= (step[node, w] ^ wrong) & pins.pinned[i, w]
        for w in range(width):
            updating[w] = ONES
        for node in range(n + 1 if instead else 0):
            for w in range(width):
                updating[w] &= ~step[node, w]
        run_program(rules.code, rules.tables, rows)
        # Without rows of drawn nodes, the mask `always` stands in for any row.
        always, drawn = (ONES, 0) if len(step) == n + 1 + k else (ZERO, n + 1 + k)
        for node in range(n):
            for w in range(width):
                value, chosen = rows[1 + node, w], step[drawn + node, w] | always
                value ^= (value ^ rows[1 + n + node, w]) & chosen & updating[w] ^ step[node, w]
                rows[1 + node, w] = step[node, w] = value


def _take_steps_in_numpy(
    rules: Rules, rows: Words, pins: Pins, instead: bool, table: Words
) -> None:
    n, k = len(rules.first_rule) - 1, len(pins.nodes)
    states = rows[1 : 1 + n]
    for step in table:
        if k:
            pins.pinned[:] |= step[n + 1 : n + 1 + k]
            step[pins.nodes] ^= (step[pins.nodes] ^ states[pins.nodes] ^ pins.values) & pins.pinned
        changes = states ^ results_in_numpy(rules.code, rules.tables, states, n)
        if instead:
            changes &= ~np.bitwise_or.reduce(step[: n + 1])
        if len(step) > n + 1 + k:
            changes &= step[n + 1 + k : -1]
        states[:] = step[:n] = states ^ changes ^ step[:n]


@kernel
def _plain_steps(rules: Rules, rows: Words, steps: int) -> None:
    n = len(rules.first_rule) - 1
    for _ in range(steps):
        run_program(rules.code, rules.tables, rows)
        for node in range(n):
            result = 1 + n + rules.first_rule[node]
            for w in range(rows.shape[1]):
                rows[1 + node, w] = rows[result, w]


def _plain_steps_in_numpy(rules: Rules, rows: Words, steps: int) -> None:
    n = len(rules.first_rule) - 1
    for _ in range(steps):
        results = results_in_numpy(rules.code, rules.tables, rows[1 : 1 + n], len(rules.rule_odds))
        rows[1 : 1 + n] = results[rules.first_rule[:-1]]
