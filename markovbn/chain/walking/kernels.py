"""The walker's engine for steps that update all nodes: 64 runs in each machine word.

**Lanes.** A 64-bit word holds one node of 64 trajectories. As in SIMD code, each bit position is a
*lane*, and lane 64 w + i is bit i of column w. One pass of the rules' program serves all lanes. A
lane that has finished its job takes the next, so none waits for the slowest.

**Rounds.** In a *round*, every busy lane takes one step, but each on its own clock. `due` is the
round in which the lane takes the step of its next event. To leave out steps is therefore just to
lower `due`. Two kinds of step are left out, neither of which changes the distribution of the run:

- At a fixed point, all steps up to the next event (`_skip_rests`).
- On a cycle of a deterministic network, whole turns (`_skip_turns`).

So a flip costs one round for each step until the lane is seen to rest or to cycle, however small q
is.
"""

from typing import Any, NamedTuple

import numpy as np

from markovbn._runtime.jit import kernel, kernel_with, subkernel
from markovbn._runtime.types import Floats, Indices, Rows, Words
from markovbn.chain.kernels import ONE, ONES, ZERO, run_program
from markovbn.chain.walking.events import (
    NEVER,
    Flips,
    Jobs,
    Rules,
    coins,
    cut_short,
    lowest,
    pick,
    wait,
)

# The entries of `Lanes.counts`: the rounds, the jobs taken and finished, and the flips.
ROUNDS, TAKEN, FINISHED, FLIPS = range(4)
# Marks are renewed once in so many rounds. Doing so in every round would cost more than it gains.
# A round number, on which no distribution depends.
_REVIEW = 4
# The flips that are drawn at a time, in a loop of their own. They fit the first-level cache.
_FLIPS_AHEAD = 1024


class Lanes(NamedTuple):
    """All that `run_events` keeps of its lanes."""

    rows: Words  # The workspace of the program, which holds the states.
    # One bit for each node and lane:
    mark: Words  # An earlier state. A lane that comes back to it is on a cycle.
    redrawn: Words  # The inputs that have had their last redraw, and flip no more.
    flips: Words  # The nodes that flip in this round. Row n is for those outside the chain.
    # One bit for each lane:
    busy: Words  # It has a job.
    beginning: Words  # It begins a duration in the next round.
    marked: Words  # It has had no event since its mark was set.
    hit: Words  # It has a flip in this round.
    ended: Words  # Its duration ends in this round.
    scratch: Words
    # One number for each lane:
    due: Indices
    job: Indices
    duration: Indices  # Which of its job's durations it is in.
    redraws: Indices  # How many of its job's inputs are redrawn.
    event_round: Indices  # The round of its last event.
    mark_round: Indices
    next_event: Floats
    next_flip: Floats
    # For all lanes:
    waits: Floats  # The time before each of the flips that were drawn ahead, and its node.
    nodes: Indices
    stream: Words  # The state of the random numbers.
    counts: Indices

    @classmethod
    def new(cls, rows: Words, n: int, stream: Words) -> "Lanes":
        """Idle lanes in the workspace `rows`, for a network of n nodes."""
        width = rows.shape[1]
        fields: list[Any] = [rows, *np.zeros((3, n + 1, width), np.uint64)]
        fields += *np.zeros((6, width), np.uint64), np.full(64 * width, NEVER)
        fields += *np.zeros((5, 64 * width), np.int64), *np.zeros((2, 64 * width))
        fields += np.zeros(_FLIPS_AHEAD), np.zeros(_FLIPS_AHEAD, np.int64)
        return cls._make([*fields, stream, np.zeros(4, np.int64)])


@kernel
def evaluate(rules: Rules, rows: Words) -> None:
    """Evaluate every rule once."""
    run_program(rules.code, rules.tables, rows)


# numba would count references to each array of these tuples in every call of a subkernel, which
# costs a fifth of the time. `_nrt` switches that off; then no subkernel can allocate an array.
@kernel_with(_nrt=False)
def run_events(
    rules: Rules, odds: Flips, jobs: Jobs, lanes: Lanes, skips_turns: bool, rounds: int
) -> bool:
    """Take up to so many `rounds`; return whether every job is finished."""
    counts, used = lanes.counts, _FLIPS_AHEAD
    for now in range(counts[ROUNDS], counts[ROUNDS] + rounds):
        _take_jobs(jobs, lanes)
        _begin_durations(odds, jobs, lanes, now)
        run_program(rules.code, rules.tables, lanes.rows)
        _skip_rests(rules.first_rule, jobs.rest, lanes, now)
        _draw_rules(rules.first_rule, rules.rule_odds, lanes.rows, lanes.stream)
        used = _take_events(odds, jobs, lanes, used, now)
        _step(rules.first_rule, odds.instead, lanes)
        if skips_turns:
            _skip_turns(lanes, now)
        _end_durations(jobs, lanes)
        counts[ROUNDS] += 1
        if counts[FINISHED] == len(jobs.starts):
            return True
    return False


@subkernel
def _take_jobs(jobs: Jobs, lanes: Lanes) -> None:
    """Give each idle lane the next job."""
    rows, busy, counts, starts = lanes.rows, lanes.busy, lanes.counts, jobs.starts
    for w in range(len(busy)):
        while ~busy[w] and counts[TAKEN] < len(starts):
            shift, job = lowest(~busy[w]), counts[TAKEN]
            lane, bit = 64 * w + shift, ONE << np.uint64(shift)
            for node in range(len(lanes.mark) - 1):
                rows[1 + node, w] ^= (rows[1 + node, w] ^ _in_all_lanes(starts, job, node)) & bit
                lanes.redrawn[node, w] &= ~bit
            lanes.job[lane] = job
            lanes.duration[lane] = lanes.redraws[lane] = 0
            busy[w] |= bit
            lanes.beginning[w] |= bit
            counts[TAKEN] += 1


@subkernel
def _begin_durations(odds: Flips, jobs: Jobs, lanes: Lanes, now: int) -> None:
    """Find the first event of each lane that begins a duration."""
    for w in range(len(lanes.busy)):
        while lanes.beginning[w]:
            lane = 64 * w + lowest(lanes.beginning[w])
            lanes.beginning[w] &= lanes.beginning[w] - ONE
            job = lanes.job[lane]
            left = jobs.durations[job, lanes.duration[lane]]
            lanes.next_flip[lane] = left - wait(lanes.stream, odds.mean_gap)
            redraw = jobs.ages[job, 0] if jobs.ages.shape[1] else 0.0
            lanes.next_event[lane] = max(min(np.floor(lanes.next_flip[lane]), left - 1), redraw)
            steps = cut_short(lanes.stream, left - lanes.next_event[lane], odds.cut)
            lanes.due[lane] = now - 1 + int(steps)
            lanes.event_round[lane] = now - 1


@subkernel
def _take_events(odds: Flips, jobs: Jobs, lanes: Lanes, used: int, now: int) -> int:
    """Note the flips of the lanes that are due, and find their next events.

    The flips are drawn ahead. Returns how many of those are `used`.
    """
    flips, hit, redrawn = lanes.flips, lanes.hit, lanes.redrawn
    waits, nodes, ages, k = lanes.waits, lanes.nodes, jobs.ages, jobs.ages.shape[1]
    for w in range(len(hit)):
        waiting, hit[w] = lanes_at(lanes.due, w, now), ZERO
        lanes.marked[w] &= ~waiting
        while waiting:
            lane, bit = 64 * w + lowest(waiting), waiting & (~waiting + ONE)
            waiting ^= bit
            left, flip = lanes.next_event[lane], lanes.next_flip[lane]
            job, i = lanes.job[lane], lanes.redraws[lane]
            while i < k and ages[job, i] >= left:
                node = jobs.inputs[job, i]
                redrawn[node, w] |= bit
                wrong = (lanes.rows[1 + node, w] ^ _in_all_lanes(jobs.targets, job, node)) & bit
                flips[node, w] |= wrong
                hit[w] |= wrong
                i += 1
            while flip >= left:
                if used == len(waits):
                    _draw_flips(odds, lanes.stream, waits, nodes)
                    used = 0
                flips[nodes[used], w] |= bit & ~redrawn[nodes[used], w]
                hit[w] |= bit & ~redrawn[nodes[used], w]
                flip -= waits[used]
                used += 1
                lanes.counts[FLIPS] += 1
            coming = max(np.floor(flip), ages[job, i] if i < k else 0.0)
            lanes.next_event[lane], lanes.next_flip[lane] = coming, flip
            lanes.redraws[lane], lanes.event_round[lane] = i, now
            lanes.due[lane] = now + int(cut_short(lanes.stream, left - coming, odds.cut))
            if left == 0:
                lanes.ended[w] |= bit
    return used


@subkernel
def _step(first_rule: Indices, instead: bool, lanes: Lanes) -> None:
    """Update the nodes, unless a flip comes `instead`, and then apply the flips."""
    rows, n, cancels = lanes.rows, len(first_rule) - 1, ONES if instead else ZERO
    for node in range(n):
        result = 1 + n + first_rule[node]
        for w in range(len(lanes.hit)):
            change = (rows[1 + node, w] ^ rows[result, w]) & ~(lanes.hit[w] & cancels)
            rows[1 + node, w] ^= change ^ lanes.flips[node, w]
            lanes.flips[node, w] = ZERO


@subkernel
def _end_durations(jobs: Jobs, lanes: Lanes) -> None:
    """Write down the states of the lanes whose durations have ended; free those that are done."""
    ended, seen, n = lanes.ended, jobs.seen, len(lanes.mark) - 1
    for w in range(len(ended)):
        while ended[w]:
            shift = lowest(ended[w])
            lane, bit = 64 * w + shift, ONE << np.uint64(shift)
            ended[w] ^= bit
            job, duration = lanes.job[lane], lanes.duration[lane]
            _copy_lane(lanes.rows[1 : 1 + n, w], shift, seen[job, duration])
            lanes.due[lane], lanes.duration[lane] = NEVER, duration + 1
            lanes.marked[w] &= ~bit
            if duration + 1 < seen.shape[1]:
                lanes.beginning[w] |= bit
            else:
                lanes.busy[w] ^= bit
                lanes.counts[FINISHED] += 1


@subkernel
def _skip_rests(first_rule: Indices, rest: Floats, lanes: Lanes, now: int) -> None:
    """A lane in which no rule would change its node goes to its next event."""
    rows, due, resting, n = lanes.rows, lanes.due, lanes.scratch, len(first_rule) - 1
    resting.fill(ONES)
    for node in range(n):
        for rule in range(first_rule[node], first_rule[node + 1]):
            for w in range(len(resting)):
                resting[w] &= ~(rows[1 + node, w] ^ rows[1 + n + rule, w])
    for w in range(len(resting)):
        word = resting[w] & lanes.busy[w]
        while word:
            lane = 64 * w + lowest(word)
            word &= word - ONE
            left = lanes.next_event[lane] + (due[lane] - now) + 1
            rest[lanes.job[lane]] = max(rest[lanes.job[lane]], left)
            due[lane] = min(due[lane], now + 1)


@subkernel
def _skip_turns(lanes: Lanes, now: int) -> None:
    """A lane that is back at its mark leaves out whole turns of its cycle.

    As in Brent's method, each mark stands longer than the last, for twice its distance from the
    last event. So a cycle is found within a few times the transient plus its length.
    """
    rows, mark, due, mark_round = lanes.rows, lanes.mark, lanes.due, lanes.mark_round
    scratch = lanes.scratch
    scratch.fill(ZERO)
    for node in range(len(mark) - 1):
        for w in range(len(scratch)):
            scratch[w] |= rows[1 + node, w] ^ mark[node, w]
    for w in range(len(scratch)):
        back = lanes.marked[w] & ~scratch[w]
        lanes.marked[w] ^= back
        while back:
            lane = 64 * w + lowest(back)
            back &= back - ONE
            due[lane] = now + 1 + (due[lane] - now - 1) % (now - mark_round[lane])
    if now % _REVIEW:
        return
    for lane in range(len(due)):
        last = mark_round[lane]
        mark_round[lane] = now if now - last >= 2 * (last - lanes.event_round[lane]) else last
    for w in range(len(scratch)):
        scratch[w] = lanes_at(mark_round, w, now)
        lanes.marked[w] |= scratch[w] & lanes.busy[w]
    for node in range(len(mark) - 1):
        for w in range(len(scratch)):
            mark[node, w] ^= (mark[node, w] ^ rows[1 + node, w]) & scratch[w]


@subkernel
def _draw_rules(first_rule: Indices, rule_odds: Floats, rows: Words, stream: Words) -> None:
    """Draw each node's rule, whose value goes in the row of its first.

    Each rule replaces the earlier ones of its node with its share of their odds and its own.
    """
    n = len(first_rule) - 1
    for node in range(n):
        result, total = 1 + n + first_rule[node], rule_odds[first_rule[node]]
        for rule in range(first_rule[node] + 1, first_rule[node + 1]):
            total += rule_odds[rule]
            for w in range(rows.shape[1]):
                taken = coins(stream, rule_odds[rule] / total)
                rows[result, w] ^= (rows[result, w] ^ rows[1 + n + rule, w]) & taken


@subkernel
def _draw_flips(odds: Flips, stream: Words, waits: Floats, nodes: Indices) -> None:
    """Draw the wait before each of the coming flips, and its node."""
    for i in range(len(waits)):
        waits[i] = wait(stream, odds.mean_gap)
    for i in range(len(nodes)):
        nodes[i] = odds.noisy[pick(stream, odds.odds)]


@subkernel
def lanes_at(times: Indices, w: int, time: int) -> np.uint64:
    """The lanes of column `w` whose entry in `times` is `time`."""
    word = ZERO
    for i in range(64):
        # An unsigned index needs no test for being negative, which would stop vectorisation.
        word |= np.uint64(times[np.uint64(64 * w + i)] == time) << np.uint64(i)
    return word


@subkernel
def _in_all_lanes(states: Rows, row: int, node: int) -> np.uint64:
    """A word in which every lane has the value that a packed state gives `node`."""
    return ZERO - np.uint64(states[row, node >> 3] >> (7 - (node & 7)) & 1)


@subkernel
def _copy_lane(column: Words, shift: int, state: Rows) -> None:
    """Pack one lane of a `column`, which has a word for each node, into `state`."""
    byte = ZERO
    for node in range(len(column)):
        byte = byte << ONE | column[node] >> np.uint64(shift) & ONE
        state[node >> 3] = byte << np.uint64(7 - (node & 7))
