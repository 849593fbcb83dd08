"""The walker's kernels: plain steps, and the one engine of random chains, from event to event.

**Lanes.** A 64-bit word holds one node of 64 trajectories. As in SIMD code, each bit position is a
*lane*, and lane 64 w + i is bit i of column w. One pass of the rules' program serves all lanes.

**Jobs.** A *job* is one run: a start, and some durations after each of which its state is wanted. A
lane that has finished its job takes the next, so none waits for the slowest.

**Rounds.** In a *round*, every busy lane takes one step, but each on its own clock. A lane's
*events* are its flips, the last redraws of its inputs, and the end of its duration. Their times are
counted backwards, as the steps that are left of the duration, and `due` is the round in which the
lane takes the step of its next event. To leave out steps is therefore just to lower `due`. Three
kinds of step are left out, none of which changes the distribution of the run:

- At a fixed point, all steps up to the next event (`_skip_rests`).
- On a cycle of a deterministic network, whole turns (`_skip_turns`).
- Under asynchronous updating, the steps before the next move (`_skip_to_moves`).

So a flip costs one round for each step or move until the lane is seen to rest or to cycle, however
small q is. The only approximation is `_cut`, which the caller has to ask for.
"""

import math
from typing import NamedTuple

import numpy as np

from markovbn._runtime.jit import kernel, kernel_with, popcount, subkernel
from markovbn._runtime.types import Floats, Indices, Rows, Words
from markovbn.chain.kernels import ONE, ONES, ZERO, run_program

NEVER = 1 << 62
# The entries of `Lanes.counts`: all rounds, and those that skipped to moves; jobs; and flips.
ROUNDS, MOVE_ROUNDS, TAKEN, FINISHED, FLIPS = range(5)
# Marks are renewed, and the way to update is chosen, once in so many rounds. Doing so in every
# round would cost more than it gains. A round number, on which no distribution depends.
_REVIEW = 4
# The flips that are drawn at a time, in a loop of their own. They fit the first-level cache.
FLIPS_AHEAD = 1024


class Rules(NamedTuple):
    """A scheme's rules. The first three fields are those of their `Program`."""

    code: Indices
    tables: Words
    starts: Indices
    first_rule: Indices  # Node i has the rules first_rule[i]:first_rule[i + 1].
    rule_odds: Floats  # The probability of each rule, given that its node updates.
    draw_odds: Floats  # As in `Scheme`: empty if a step updates all nodes.


class Odds(NamedTuple):
    """What is random in a step of the noisy chain."""

    takeover: Floats  # The probability of each rule, given that no later one of its node is drawn.
    used: Floats  # The probability that a step uses each rule.
    nodes: Floats  # Cumulative, of the node that a step draws; the last entry is for no node.
    noisy: Indices  # The nodes that flip; n stands for those outside the chain.
    flips: Floats  # Cumulative, of which of those a flip falls on.
    mean_gap: float  # The steps between two flips.
    cut: float  # See `_cut`.
    instead: bool  # Whether a flip cancels the update of its step.
    skips_turns: bool  # Whether to look for cycles.
    few_moves: float  # Idle steps are left out while a smaller share of the steps moves a node.


class Jobs(NamedTuple):
    """What to run, and what was seen. Each field has one row a job, and the last three begin at 0.

    The input ``inputs[j, i]`` takes its value in ``targets[j]`` for good when ``ages[j, i]`` steps
    are left. The ages descend.
    """

    starts: Rows
    durations: Floats
    inputs: Indices
    ages: Floats
    targets: Rows
    seen: Rows  # The state after each duration.
    moved: Rows  # The nodes that an update has changed.
    rest: Floats  # The most steps that were left of a duration while it was at a fixed point.


class Lanes(NamedTuple):
    """All that `run_events` keeps of its lanes. A new one is zero, but `due` is `NEVER`."""

    rows: Words  # The workspace of the program, which holds the states.
    # One bit for each node and lane:
    mark: Words  # An earlier state. A lane that comes back to it is on a cycle.
    moved: Words
    redrawn: Words  # The inputs that have had their last redraw, and flip no more.
    chosen: Words  # The nodes that update in this round.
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
    rate: Floats  # See `_skip_to_moves`.
    # For all lanes:
    waits: Floats  # The time before each of the flips that were drawn ahead, and its node.
    nodes: Indices
    stream: Words  # The state of the random numbers.
    counts: Indices


@kernel
def evaluate(rules: Rules, rows: Words) -> None:
    """Evaluate every rule once."""
    run_program(rules.code, rules.tables, rows)


@kernel
def take_steps(rules: Rules, rows: Words, steps: int) -> None:
    """Move the states in `rows` so many synchronous steps on, by the first rule of each node."""
    n = len(rules.first_rule) - 1
    for _ in range(steps):
        run_program(rules.code, rules.tables, rows)
        for node in range(n):
            result = 1 + n + rules.first_rule[node]
            for w in range(rows.shape[1]):
                rows[1 + node, w] = rows[result, w]


# numba would count references to each array of these tuples in every call of a subkernel, which
# costs a fifth of the time. `_nrt` switches that off; then no subkernel can allocate an array.
@kernel_with(_nrt=False)
def run_events(rules: Rules, odds: Odds, jobs: Jobs, lanes: Lanes, rounds: int) -> bool:
    """Take up to so many `rounds`; return whether every job is finished."""
    counts, to_moves, used = lanes.counts, odds.few_moves > 0, FLIPS_AHEAD
    lanes.chosen.fill(ONES)
    for now in range(counts[ROUNDS], counts[ROUNDS] + rounds):
        _take_jobs(jobs, lanes)
        _begin_durations(odds, jobs, lanes, now)
        run_program(rules.code, rules.tables, lanes.rows)
        _skip_rests(rules.first_rule, odds.used, jobs.rest, lanes, now)
        if odds.few_moves and now % _REVIEW == 0:
            moves = _expected_moves(rules.first_rule, odds.used, lanes.rows, lanes.busy)
            to_moves = moves < odds.few_moves * (counts[TAKEN] - counts[FINISHED])
        if to_moves:
            _skip_to_moves(rules.first_rule, odds.used, lanes, now)
        else:
            _draw_updates(rules.first_rule, odds, lanes)
        used = _take_events(odds, jobs, lanes, used, now)
        _step(rules.first_rule, odds.instead, lanes)
        if odds.skips_turns:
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
                lanes.moved[node, w] &= ~bit
            lanes.job[lane] = job
            lanes.duration[lane] = lanes.redraws[lane] = 0
            busy[w] |= bit
            lanes.beginning[w] |= bit
            counts[TAKEN] += 1


@subkernel
def _begin_durations(odds: Odds, jobs: Jobs, lanes: Lanes, now: int) -> None:
    """Find the first event of each lane that begins a duration."""
    for w in range(len(lanes.busy)):
        while lanes.beginning[w]:
            lane = 64 * w + lowest(lanes.beginning[w])
            lanes.beginning[w] &= lanes.beginning[w] - ONE
            job = lanes.job[lane]
            left = jobs.durations[job, lanes.duration[lane]]
            lanes.next_flip[lane] = left - _wait(lanes.stream, odds.mean_gap)
            redraw = jobs.ages[job, 0] if jobs.ages.shape[1] else 0.0
            lanes.next_event[lane] = max(min(np.floor(lanes.next_flip[lane]), left - 1), redraw)
            lanes.due[lane] = now - 1 + _cut(lanes.stream, left - lanes.next_event[lane], odds.cut)
            lanes.event_round[lane] = now - 1


@subkernel
def _take_events(odds: Odds, jobs: Jobs, lanes: Lanes, used: int, now: int) -> int:
    """Note the flips of the lanes that are due, and find their next events.

    Node i flips in a step if a Poisson process of rate -ln(1 - q_i) has a point in it. The points
    of all nodes are drawn together, and ahead. Returns how many of those are `used`.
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
            lanes.due[lane] = now + _cut(lanes.stream, left - coming, odds.cut)
            if left == 0:
                lanes.ended[w] |= bit
    return used


@subkernel
def _step(first_rule: Indices, instead: bool, lanes: Lanes) -> None:
    """Update the chosen nodes, unless a flip comes `instead`, and then apply the flips."""
    rows, n, cancels = lanes.rows, len(first_rule) - 1, ONES if instead else ZERO
    for node in range(n):
        result = 1 + n + first_rule[node]
        for w in range(len(lanes.hit)):
            updates = lanes.chosen[node, w] & ~(lanes.hit[w] & cancels)
            change = (rows[1 + node, w] ^ rows[result, w]) & updates
            rows[1 + node, w] ^= change ^ lanes.flips[node, w]
            lanes.moved[node, w] |= change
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
                _copy_lane(lanes.moved[:n, w], shift, jobs.moved[job])
                lanes.busy[w] ^= bit
                lanes.counts[FINISHED] += 1


@subkernel
def _skip_rests(first_rule: Indices, used: Floats, rest: Floats, lanes: Lanes, now: int) -> None:
    """A lane in which no rule that can be used would change its node goes to its next event."""
    rows, due, resting, n = lanes.rows, lanes.due, lanes.scratch, len(first_rule) - 1
    resting.fill(ONES)
    for node in range(n):
        for rule in range(first_rule[node], first_rule[node + 1]):
            for w in range(len(resting) if used[rule] else 0):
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
def _expected_moves(first_rule: Indices, used: Floats, rows: Words, busy: Words) -> float:
    """How many of the busy lanes one asynchronous step would move, on average."""
    moves, n = 0.0, len(first_rule) - 1
    for node in range(n):
        for rule in range(first_rule[node], first_rule[node + 1]):
            for w in range(len(busy)):
                moving = (rows[1 + node, w] ^ rows[1 + n + rule, w]) & busy[w]
                moves += used[rule] * popcount(moving)
    return moves


@subkernel
def _skip_to_moves(first_rule: Indices, used: Floats, lanes: Lanes, now: int) -> None:
    """Leave out each lane's idle steps, and choose the node that moves, as Gillespie's method does.

    A first pass adds up the odds of the rules that would change their nodes. The idle steps are
    geometric at that rate; if they reach past the next event, the lane takes only that. Otherwise
    its sum is set to a uniform share of minus the total, and a second pass chooses the rule that
    lifts it above 0. The chosen nodes flip, so the negated state takes the place of the results.
    """
    rows, stream, due, n = lanes.rows, lanes.stream, lanes.due, len(first_rule) - 1
    lanes.counts[MOVE_ROUNDS] += 1
    lanes.chosen.fill(ZERO)
    lanes.rate.fill(0)
    for w in range(len(lanes.busy)):
        undecided, rates = lanes.busy[w], lanes.rate[64 * w : 64 * w + 64]
        for choosing in (False, True):
            for node in range(n):
                for rule in range(first_rule[node], first_rule[node + 1]):
                    moving = (rows[1 + node, w] ^ rows[1 + n + rule, w]) & undecided
                    while moving and used[rule]:
                        i, bit = lowest(moving), moving & (~moving + ONE)
                        moving ^= bit
                        rates[i] += used[rule]
                        if choosing and rates[i] > 0:
                            lanes.chosen[node, w] |= bit
                            undecided ^= bit
            waiting = ZERO if choosing else undecided
            while waiting:
                i, bit = lowest(waiting), waiting & (~waiting + ONE)
                waiting ^= bit
                lane, rate = 64 * w + i, min(1.0, rates[i])
                idle = np.floor(_wait(stream, -1 / math.log1p(-rate))) if rate else math.inf
                if idle <= due[lane] - now:
                    due[lane] -= int(idle)
                    rates[i] *= -_uniform(stream)
                else:
                    due[lane] = now
                    undecided ^= bit
        for node in range(n):
            rows[1 + n + first_rule[node], w] = ~rows[1 + node, w]


@subkernel
def _draw_updates(first_rule: Indices, odds: Odds, lanes: Lanes) -> None:
    """Draw a plain step: each node's rule, whose value goes in the row of its first, and the node.

    Each rule replaces the earlier ones of its node with its probability `takeover`. Without odds
    for the nodes, all of them stay chosen.
    """
    rows, chosen, stream, n = lanes.rows, lanes.chosen, lanes.stream, len(first_rule) - 1
    for node in range(n):
        result = 1 + n + first_rule[node]
        for rule in range(first_rule[node] + 1, first_rule[node + 1]):
            for w in range(rows.shape[1]):
                taken = _coins(stream, odds.takeover[rule])
                rows[result, w] ^= (rows[result, w] ^ rows[1 + n + rule, w]) & taken
    if len(odds.nodes):
        chosen.fill(ZERO)
        for lane in range(64 * rows.shape[1]):
            chosen[_pick(stream, odds.nodes), lane >> 6] |= ONE << np.uint64(lane & 63)


@subkernel
def _draw_flips(odds: Odds, stream: Words, waits: Floats, nodes: Indices) -> None:
    """Draw the wait before each of the coming flips, and its node."""
    for i in range(len(waits)):
        waits[i] = _wait(stream, odds.mean_gap)
    for i in range(len(nodes)):
        nodes[i] = odds.noisy[_pick(stream, odds.flips)]


@subkernel
def _cut(stream: Words, steps: float, cut: float) -> int:
    """The steps to take between two events. More than twice `cut` become once to twice `cut`.

    That is right only if the chain has settled by then. The length is random, so that the phase of
    a cycle is too.
    """
    return max(1, int(steps if steps <= 2 * cut else cut * (1 + _uniform(stream))))


@subkernel
def lowest(word: np.uint64) -> int:
    """The position of the lowest set bit."""
    return popcount(~word & (word - ONE))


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


@subkernel
def _pick(stream: Words, cumulative: Floats) -> int:
    """An entry by its `cumulative` odds.

    The search starts where it would end if all entries but the last had equal odds.
    """
    draw, last = _uniform(stream), len(cumulative) - 1
    entry = int(min(draw * (last / cumulative[last - 1]), last))
    while draw >= cumulative[entry]:
        entry += 1
    while entry and draw < cumulative[entry - 1]:
        entry -= 1
    return entry


@subkernel
def _coins(stream: Words, probability: float) -> np.uint64:
    """64 coins. Each lane compares a uniform number with `probability`, until a digit differs."""
    heads, tied = ZERO, ONES
    while tied and probability > 0:
        digits = _word(stream)
        probability *= 2
        if probability >= 1:
            probability -= 1
            heads |= tied & ~digits
            tied &= digits
        else:
            tied &= ~digits
    return heads


@subkernel
def _wait(stream: Words, mean: float) -> float:
    """An exponential time."""
    return -math.log(1 - _uniform(stream)) * mean


@subkernel
def _uniform(stream: Words) -> float:
    """A number from 0 to just below 1."""
    return float(np.int64(_word(stream) >> np.uint64(11))) * 2.0**-53


@subkernel
def _word(stream: Words) -> np.uint64:
    """64 random bits, by SplitMix64."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    word = stream[0]
    word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return word ^ word >> np.uint64(31)
