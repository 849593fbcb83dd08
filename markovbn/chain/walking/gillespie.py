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

from markovbn._runtime.jit import inlined, kernel_with, popcount, signed
from markovbn._runtime.types import Floats, Indices, Mask, Rows, Words
from markovbn.chain.kernels import ONE
from markovbn.chain.walking.events import NEVER, Flips, Jobs, cut_short, lowest, pick, uniform, wait
from markovbn.chain.walking.tables import Tables

# The entries of `Run.counts`: the job, its duration and how many of its inputs are redrawn; and the
# turns so far, each of which is a move, a single step or a flip.
_JOB, _DURATION, _REDRAWS, TURNS = range(4)
# Those of `Run.clock`: the steps to the next event, its time, and the time of the next flip.
_GAP, _EVENT, _FLIP = range(3)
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
    sums: Floats  # The odds of the first active rule, of the first two, and so on.
    clock: Floats
    counts: Indices
    stream: Words

    @classmethod
    def new(cls, tables: Tables, stream: Words) -> "Run":
        """A run that is in the state with all nodes off, and has not begun a job."""
        n, values = len(tables.first_rule) - 1, tables.at_origins
        return cls(
            state=np.zeros(-(-n // 8), np.uint8),
            rows=tables.origins.copy(),
            values=values.copy(),
            passed_on=np.zeros_like(values),
            flipped=np.full(n + 1, NEVER),
            sums=np.zeros(len(tables.nodes) + 1),
            clock=np.zeros(3),
            counts=np.zeros(4, np.int64),
            stream=stream,
        )


# `_nrt=False` turns off numba's counting of references, as in `kernels`.
@kernel_with(_nrt=False)
def run_jobs(tables: Tables, flips: Flips, jobs: Jobs, run: Run, turns: int) -> bool:
    """Take up to so many `turns`; return whether every job is finished."""
    counts, clock, last = run.counts, run.clock, run.counts[TURNS] + turns
    while counts[TURNS] < last and counts[_JOB] < len(jobs.starts):
        counts[TURNS] += 1
        if clock[_GAP] == 0:
            _begin_duration(tables, flips, jobs, run)
        node = _next_move(tables, run)
        is_cancelled = clock[_GAP] == 0 and _take_event(tables, flips, jobs, run) and flips.instead
        if node >= 0 and not is_cancelled:
            _change(tables, run, node)
        _pass_on(tables, run)
        if clock[_GAP] == 0:
            _find_next_event(flips, jobs, run)
    return counts[_JOB] == len(jobs.starts)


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
        made, time, rate = 0, 0.0, _rate(tables, run)
        while rate and made < moves:
            _change(tables, run, _chosen(tables, run, rate * uniform(run.stream)))
            _pass_on(tables, run)
            made, time, rate = made + 1, time + 1 / rate, _rate(tables, run)
        _copy(run.state, states[job])
        times[job], resting[job] = time, rate == 0
        run.counts[TURNS] += made


@inlined
def _begin_duration(tables: Tables, flips: Flips, jobs: Jobs, run: Run) -> None:
    """Find the first event of a duration, and load the job if it is a new one."""
    job, counts, clock = run.counts[_JOB], run.counts, run.clock
    if counts[_DURATION] == 0:
        _load(tables, run, jobs.starts[job])
        run.flipped[:-1].fill(0)
        counts[_REDRAWS] = 0
    left = jobs.durations[job, counts[_DURATION]]
    clock[_FLIP] = left - wait(run.stream, flips.mean_gap)
    clock[_EVENT] = max(min(np.floor(clock[_FLIP]), left - 1), _next_redraw(jobs, run))
    clock[_GAP] = cut_short(run.stream, left - clock[_EVENT], flips.cut)


@inlined
def _next_move(tables: Tables, run: Run) -> int:
    """Let steps pass, up to the next event. Returns the node that the last one moves, or -1."""
    rate, draw, steps, gap = _rate(tables, run), uniform(run.stream), 1.0, run.clock[_GAP]
    if gap > _FEW_STEPS and rate * _FEW_STEPS < 1:
        steps += np.floor(wait(run.stream, -1 / math.log1p(-rate))) if rate else math.inf
        draw = draw * rate if steps <= gap else 1.0
    run.clock[_GAP] = max(0.0, gap - steps)
    return _chosen(tables, run, draw) if draw < rate else -1


@inlined
def _take_event(tables: Tables, flips: Flips, jobs: Jobs, run: Run) -> bool:
    """Apply the redraws and the flips of this step. Returns whether any node flipped."""
    job, counts, clock, hit = run.counts[_JOB], run.counts, run.clock, False
    turn = counts[TURNS]
    while counts[_REDRAWS] < jobs.ages.shape[1] and _next_redraw(jobs, run) >= clock[_EVENT]:
        node = jobs.inputs[job, counts[_REDRAWS]]
        run.flipped[node] = NEVER
        counts[_REDRAWS] += 1
        if (run.state[node >> 3] ^ jobs.targets[job, node >> 3]) & 128 >> (node & 7):
            _change(tables, run, node)
            hit = True
    while clock[_FLIP] >= clock[_EVENT]:
        node = flips.noisy[pick(run.stream, flips.odds)]
        clock[_FLIP] -= wait(run.stream, flips.mean_gap)
        counts[TURNS] += 1
        if run.flipped[node] < turn:
            _change(tables, run, node)
            run.flipped[node], hit = turn, True
    return hit


@inlined
def _find_next_event(flips: Flips, jobs: Jobs, run: Run) -> None:
    """Count the steps to the next event, or write down the state if the duration is over."""
    counts, clock = run.counts, run.clock
    if clock[_EVENT] > 0:
        coming = max(np.floor(clock[_FLIP]), _next_redraw(jobs, run))
        clock[_GAP] = cut_short(run.stream, clock[_EVENT] - coming, flips.cut)
        clock[_EVENT] = coming
    else:
        _copy(run.state, jobs.seen[counts[_JOB], counts[_DURATION]])
        counts[_DURATION] = (counts[_DURATION] + 1) % jobs.seen.shape[1]
        counts[_JOB] += counts[_DURATION] == 0


@inlined
def _next_redraw(jobs: Jobs, run: Run) -> float:
    """The time of the job's next redraw; 0, the end of the duration, if there is none."""
    done = run.counts[_REDRAWS]
    return jobs.ages[run.counts[_JOB], done] if done < jobs.ages.shape[1] else 0.0


@inlined
def _rate(tables: Tables, run: Run) -> float:
    """The probability that a step moves a node. Where odds differ, this fills in `Run.sums`."""
    count, rate = 0, 0.0
    for w in range(tables.first_gate[0] >> 6):
        active = run.values[w]
        if tables.common_odds:
            count += popcount(active)
        while active and not tables.common_odds:
            rule = np.uint64(64 * w + lowest(active))
            node = signed(tables.nodes[rule])
            is_on = run.state[np.uint64(node >> 3)] >> (7 - (node & 7)) & 1
            rate += tables.odds[rule, np.uint64(is_on)]
            run.sums[np.uint64(count)] = rate
            active &= active - ONE
            count += 1
    run.sums[np.uint64(count)] = math.inf
    return rate + count * tables.common_odds


@inlined
def _chosen(tables: Tables, run: Run, draw: float) -> int:
    """The node of the active rule at which their odds add up to more than `draw`.

    If rounding lets the sum fall short, it is that of another active rule.
    """
    rule, rank = 0, int(draw / tables.common_odds) if tables.common_odds else 0
    while not tables.common_odds and run.sums[np.uint64(rank)] <= draw:
        rank += 1
    for w in range(tables.first_gate[0] >> 6):
        active = run.values[w]
        if active:
            count = popcount(active)
            if rank < count:
                return signed(tables.nodes[64 * w + _set_bit(active, rank)])
            rank -= count
            rule = 64 * w + lowest(active)
    return signed(tables.nodes[rule])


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
