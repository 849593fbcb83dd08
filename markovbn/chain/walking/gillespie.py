"""The walker's engine for asynchronous updating: one run at a time, from move to move.

A rule is *active* if it would change its node. Let p be the probability that a step uses an active
rule. As in Gillespie's method, the steps up to the next move are geometric with the mean 1/p, and
the rule that moves is drawn from the active ones by their odds. So the cost of a run does not
depend on how far the rates lie apart.

After a move or a flip, only the `Tables` that read the node are looked up again. That takes time
linear in their number. Drawing the rule takes one operation for every 64 rules if all have the same
odds, and else one for each active rule. p is summed afresh every time, since a running sum would
lose a slow rate beside a fast one.
"""

import math
from typing import NamedTuple

import numpy as np

from markovbn._runtime.jit import inlined, kernel_with, popcount
from markovbn._runtime.types import Floats, Indices, Mask, Rows, Words
from markovbn.chain.kernels import ONE
from markovbn.chain.walking.events import NEVER, Flips, Jobs, cut_short, lowest, pick, uniform, wait
from markovbn.chain.walking.tables import Tables

# The entries of `Run.counts`: the job, its duration and how many of its inputs are redrawn; and the
# turns so far: each is a move, a single step or a flip.
_JOB, _DURATION, _REDRAWS, TURNS = range(4)
# A geometric time takes two logarithms. Single steps are quicker if there are no more than so many
# to the next event, or to the next move on average. A round number; no distribution depends on it.
_FEW_STEPS = 3


class Run(NamedTuple):
    """All that the kernels keep of a run from one call to the next."""

    state: Rows
    rows: Words  # The bit of `Tables.words` at which each cell stands.
    values: Words  # The value of each cell, as one bit. Those of the rules say which are active.
    passed_on: Words  # The values of the gates as their readers have them.
    flipped: Indices  # The turn in which each node last flipped; `NEVER` once it flips no more.
    clock: Floats  # The steps to the next event, its time, and the time of the next flip.
    counts: Indices
    stream: Words

    @classmethod
    def new(cls, tables: Tables, stream: Words) -> "Run":
        """A run that is in the state with all nodes off, and has not begun a job."""
        n, rows = len(tables.first_rule) - 1, tables.origins.copy()
        bits = np.pad(tables.words[rows // 64] & ONE, (0, -len(rows) % 64)).astype(np.uint8)
        values = np.packbits(bits, bitorder="little").view("<u8")
        state, flipped = np.zeros(-(-n // 8), np.uint8), np.full(n + 1, NEVER)
        clock, counts = np.zeros(3), np.zeros(4, np.int64)
        return cls(state, rows, values, np.zeros_like(values), flipped, clock, counts, stream)


# `_nrt=False` turns off numba's counting of references, as in the other engine.
@kernel_with(_nrt=False)
def run_jobs(tables: Tables, flips: Flips, jobs: Jobs, run: Run, turns: int) -> bool:
    """Take up to so many `turns`; return whether every job is finished."""
    stream, counts, k = run.stream, run.counts, jobs.ages.shape[1]
    job, duration, redraws = counts[_JOB], counts[_DURATION], counts[_REDRAWS]
    gap, event, flip = run.clock[0], run.clock[1], run.clock[2]
    turn, last = counts[TURNS], counts[TURNS] + turns
    while turn < last and job < len(jobs.starts):
        turn += 1
        if gap == 0:  # A duration begins.
            if duration == 0:
                _load(tables, run, jobs.starts[job])
                run.flipped[:-1].fill(0)
                redraws = 0
            left = jobs.durations[job, duration]
            flip = left - wait(stream, flips.mean_gap)
            event = max(min(np.floor(flip), left - 1), jobs.ages[job, 0] if k else 0.0)
            gap = cut_short(stream, left - event, flips.cut)

        rate, draw, steps = _rate(tables, run.values), uniform(stream), 1.0
        if gap > _FEW_STEPS and rate * _FEW_STEPS < 1:
            steps += np.floor(wait(stream, -1 / math.log1p(-rate))) if rate else math.inf
            draw = draw * rate if steps <= gap else 1.0
        moving = _chosen(tables, run.values, draw) if draw < min(rate, 1.0) else -1
        gap = max(0.0, gap - steps)

        if gap == 0:  # This is the step of an event.
            hit, now = False, turn
            while redraws < k and jobs.ages[job, redraws] >= event:
                node = jobs.inputs[job, redraws]
                run.flipped[node], redraws = NEVER, redraws + 1
                if (run.state[node >> 3] ^ jobs.targets[job, node >> 3]) & 128 >> (node & 7):
                    _change(tables, run, node)
                    hit = True
            while flip >= event:
                node = flips.noisy[pick(stream, flips.odds)]
                flip -= wait(stream, flips.mean_gap)
                if run.flipped[node] < now:
                    _change(tables, run, node)
                    run.flipped[node], hit = now, True
                turn += 1
            moving = -1 if hit and flips.instead else moving
        if moving >= 0:
            _change(tables, run, moving)
        _pass_on(tables, run)

        if gap == 0 and event > 0:
            coming = max(np.floor(flip), jobs.ages[job, redraws] if redraws < k else 0.0)
            gap, event = cut_short(stream, event - coming, flips.cut), coming
        elif gap == 0:
            _copy(run.state, jobs.seen[job, duration])
            duration = (duration + 1) % jobs.seen.shape[1]
            job += duration == 0
    counts[_JOB], counts[_DURATION], counts[_REDRAWS], counts[TURNS] = job, duration, redraws, turn
    run.clock[0], run.clock[1], run.clock[2] = gap, event, flip
    return job == len(jobs.starts)


@kernel_with(_nrt=False)
def take_moves(
    tables: Tables, run: Run, moves: int, states: Rows, times: Floats, resting: Mask
) -> None:
    """Let each of the `states` make so many moves without noise, or fewer if it comes to rest.

    Its entry in `times` is the sum of the expected waits 1/p. That has the mean of the time itself,
    varies less, and needs no logarithm.
    """
    for job in range(len(states)):
        _load(tables, run, states[job])
        made, time, rate = 0, 0.0, _rate(tables, run.values)
        while rate and made < moves:
            _change(tables, run, _chosen(tables, run.values, rate * uniform(run.stream)))
            _pass_on(tables, run)
            made, time, rate = made + 1, time + 1 / rate, _rate(tables, run.values)
        _copy(run.state, states[job])
        times[job], resting[job] = time, rate == 0
        run.counts[TURNS] += made


@inlined
def _rate(tables: Tables, values: Words) -> float:
    """The probability that a step moves a node."""
    count, rate = 0, 0.0
    for w in range(tables.first_gate[0] >> 6):
        active = values[w]
        count += popcount(active)
        while active and not tables.common_odds:
            rate += tables.odds[64 * w + lowest(active)]
            active &= active - ONE
    return rate + count * tables.common_odds


@inlined
def _chosen(tables: Tables, values: Words, draw: float) -> int:
    """The node of the active rule at which their odds add up to more than `draw`.

    If rounding lets the sum fall short, it is that of the last active rule.
    """
    rule, rank = 0, int(draw / tables.common_odds) if tables.common_odds else 0
    for w in range(tables.first_gate[0] >> 6):
        active = values[w]
        if active and tables.common_odds:
            count = popcount(active)
            if rank < count:
                return np.int64(tables.nodes[64 * w + _set_bit(active, rank)])
            rank -= count
            rule = 64 * w + lowest(active)
        while active and not tables.common_odds:
            rule = 64 * w + lowest(active)
            draw -= tables.odds[rule]
            if draw < 0:
                return np.int64(tables.nodes[rule])
            active &= active - ONE
    return np.int64(tables.nodes[rule])


@inlined
def _set_bit(word: np.uint64, rank: int) -> int:
    """The position of the set bit that has `rank` others below it, by bisection without a jump."""
    position, half = 0, 32
    while half:
        below = popcount(word >> np.uint64(position) & (ONE << np.uint64(half)) - ONE)
        beyond = rank >= below
        position, rank, half = position + half * beyond, rank - below * beyond, half >> 1
    return position


@inlined
def _change(tables: Tables, run: Run, node: int) -> None:
    """Negate a node. The gates that change with it are left for `_pass_on`."""
    run.state[np.uint64(node >> 3)] ^= np.uint8(128 >> (node & 7))
    _tell_readers(tables, run, np.uint64(node))


@inlined
def _tell_readers(tables: Tables, run: Run, signal: np.uint64) -> None:
    """Look up the cells that read a `signal` which has changed."""
    six, low = np.uint64(6), np.uint64(63)
    edge, last = np.uint64(tables.first_reader[signal]), tables.first_reader[signal + ONE]
    while edge < last:
        cell = np.uint64(tables.readers[edge])
        row = run.rows[cell] ^ np.uint64(tables.row_bits[edge])
        value = tables.words[row >> six] >> (row & low) & ONE
        run.rows[cell] = row
        others = run.values[cell >> six] & ~(ONE << (cell & low))
        run.values[cell >> six] = others | value << (cell & low)
        edge += ONE


@inlined
def _pass_on(tables: Tables, run: Run) -> None:
    """Pass on the gates that have changed. A gate reads only earlier ones, so each goes once."""
    n = len(tables.first_rule) - 1
    for w in range(tables.first_gate[0] >> 6, len(run.values)):
        while run.values[w] != run.passed_on[w]:
            gate = lowest(run.values[w] ^ run.passed_on[w])
            run.passed_on[w] ^= ONE << np.uint64(gate)
            _tell_readers(tables, run, np.uint64(n + 64 * w + gate))


@inlined
def _load(tables: Tables, run: Run, state: Rows) -> None:
    """Put the run into a packed `state`, whose last byte may have any spare bits."""
    n = len(tables.first_rule) - 1
    for byte in range(len(state)):
        differing = np.uint64(run.state[byte] ^ state[byte])
        while differing:
            node = 8 * byte + 7 - lowest(differing)
            differing &= differing - ONE
            if node < n:
                _change(tables, run, node)
    _pass_on(tables, run)


@inlined
def _copy(state: Rows, to: Rows) -> None:
    for byte in range(len(state)):
        to[byte] = state[byte]
