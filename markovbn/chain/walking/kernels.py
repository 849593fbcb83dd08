"""Kernels that follow 64 deterministic trajectories a word, over the steps `first` to `last`.

`rows` is a `Program.workspace`. A lane is *open* until its question is answered, and a kernel
returns early, with True, once none is.

The kernel that moves 64 independent random trajectories a word, and its random numbers.

The synchronous update of 64 states a word.

Kernels that extend one trajectory.

Each row of `draws` holds the uniform numbers for one step; its first n decide the flips.

What the jumping kernel is given and what it keeps, and how lanes take up and end their jobs.

Finding the steps that a lane can leave out: at rest, on a cycle, or idle before a move.

The kernel that moves 64 noisy trajectories a word, each on its own clock.

A lane's *events* are its flips, the last redraws of its inputs, and its next look. Their times
count the steps that are left until that look. `due` is the round of the kernel in which the lane
takes the step of its next event: skipping steps is making it smaller.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.jit import kernel, popcount, subkernel
from markovbn._runtime.types import Floats, Rows, Words
from markovbn.chain.kernels import ONE, ONES, ZERO, Code, run_program, run_span


class Rules(NamedTuple):
    """A `Program`, in which node i has the rules ``first_rule[i]:first_rule[i + 1]``."""

    code: Code
    tables: Words
    first_rule: Code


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


@subkernel
def lanes_at(times: Code, w: int, time: int) -> np.uint64:
    """The lanes of word `w` whose entry in `times` is `time`."""
    word, own = ZERO, times[64 * w : 64 * w + 64]
    for i in range(64):
        word |= np.uint64(own[i] == time) << np.uint64(i)
    return word


@subkernel
def note_time(lanes: np.uint64, word: int, times: Code, time: int) -> None:
    """Write `time` for each of the `lanes` of a word."""
    while lanes:
        times[64 * word + popcount(~lanes & (lanes - ONE))] = time
        lanes &= lanes - ONE


@kernel
def walk(
    code: Code,
    tables: Words,
    first_rule: Code,
    takeover: Floats,
    cumulative_odds: Floats,
    rows: Words,
    stream: Words,
    moved: Words,
    last_move: Code,
    first: int,
    last: int,
) -> None:
    """Take the steps `first` to `last`, noting the nodes that `moved` and each lane's `last_move`.

    If there are `cumulative_odds`, they pick the one node that updates.
    """
    n, width = moved.shape
    chosen, changed = np.full((n, width), ONES), np.zeros(width, np.uint64)
    for time in range(first, last):
        run_program(code, tables, rows)
        draw_rules(stream, first_rule, takeover, rows)
        if len(cumulative_odds):
            draw_nodes(stream, cumulative_odds, chosen)
        changed.fill(ZERO)
        for node in range(n):
            result = 1 + n + first_rule[node]
            for w in range(width):
                update = (rows[1 + node, w] ^ rows[result, w]) & chosen[node, w]
                rows[1 + node, w] ^= update
                moved[node, w] |= update
                changed[w] |= update
        for w in range(width):
            note_time(changed[w], w, last_move, time + 1)


@kernel
def evaluate(code: Code, tables: Words, rows: Words) -> None:
    """Evaluate every rule once."""
    run_program(code, tables, rows)


@subkernel
def draw_rules(stream: Words, first_rule: Code, takeover: Floats, rows: Words) -> None:
    """Leave the value of each node's drawn rule in the row of its first.

    Rule r replaces the earlier ones with probability ``takeover[r]``.
    """
    n = len(first_rule) - 1
    for node in range(n):
        result = 1 + n + first_rule[node]
        for rule in range(first_rule[node] + 1, first_rule[node + 1]):
            for w in range(rows.shape[1]):
                taken = _coins(stream, takeover[rule])
                rows[result, w] ^= (rows[result, w] ^ rows[1 + n + rule, w]) & taken


@subkernel
def draw_nodes(stream: Words, cumulative: Floats, chosen: Words) -> None:
    """Mark one row of `chosen` in each lane."""
    chosen.fill(ZERO)
    for lane in range(64 * chosen.shape[1]):
        chosen[pick(stream, cumulative), lane >> 6] |= ONE << np.uint64(lane & 63)


@subkernel
def pick(stream: Words, cumulative: Floats) -> int:
    """An entry by its `cumulative` odds. The search starts where equal odds would end it."""
    draw = uniform(stream)
    entry = min(int(draw * len(cumulative)), len(cumulative) - 1)
    while draw >= cumulative[entry]:
        entry += 1
    while entry and draw < cumulative[entry - 1]:
        entry -= 1
    return entry


@subkernel
def uniform(stream: Words) -> float:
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


@subkernel
def _coins(stream: Words, probability: float) -> np.uint64:
    """Each lane compares a uniform number with `probability`, digit by digit until they differ."""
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


@kernel
def advance(code: Code, tables: Words, rows: Words, n: int, steps: int) -> None:
    """Move the states in `rows`, a `Program.workspace`, `steps` steps on."""
    for _ in range(steps):
        run_program(code, tables, rows)
        for node in range(1, n + 1):
            for w in range(rows.shape[1]):
                rows[node, w] = rows[n + node, w]


Bits = NDArray[np.uint8]


@kernel
def run_network(
    code: Code,
    tables: Words,
    starts: Code,
    rows: Words,
    first_rule: Code,
    rule_odds: Floats,
    node_odds: Floats,
    q: Floats,
    instead: bool,
    draws: Floats,
    series: Bits,
) -> None:
    """Fill ``series[1:]`` from ``series[0]``.

    Node i has the rules ``first_rule[i]:first_rule[i + 1]``, and picks by draw n + i if there are
    several. If there are `node_odds`, the last draw picks the one node that updates.
    """
    n = series.shape[1]
    for step in range(len(draws)):
        flips = False
        for node in range(n):
            rows[1 + node, 0] = series[step, node]
            series[step + 1, node] = series[step, node]
            flips |= draws[step, node] < q[node]
        if not (instead and flips):
            low, high = 0, n
            if len(node_odds):
                low = _pick(node_odds, 0, n, draws[step, -1])
                high = low + 1
            deterministic = first_rule[high] - first_rule[low] == high - low
            if deterministic:
                begin, end = int(first_rule[low]), int(first_rule[high])
                run_span(code, tables, rows, starts[begin], starts[end])
            for node in range(low, high):
                rule = int(first_rule[node])
                if not deterministic:
                    rule = _pick(rule_odds, rule, first_rule[node + 1], draws[step, n + node])
                    run_span(code, tables, rows, starts[rule], starts[rule + 1])
                series[step + 1, node] = rows[1 + n + rule, 0] & ONE
        if flips:
            for node in range(n):
                if draws[step, node] < q[node]:
                    series[step + 1, node] ^= 1


@kernel
def run_matrix(
    row_starts: Code,
    columns: Code,
    odds: Floats,
    q: Floats,
    instead: bool,
    draws: Floats,
    series: Code,
) -> None:
    """Fill the indices ``series[1:]`` from ``series[0]``; the last draw picks the transition."""
    for step in range(len(draws)):
        state, flips = series[step], 0
        for node in range(len(q)):
            flips = 2 * flips + int(draws[step, node] < q[node])
        if not (instead and flips):
            state = columns[_pick(odds, row_starts[state], row_starts[state + 1], draws[step, -1])]
        series[step + 1] = state ^ flips


@subkernel
def _pick(odds: Floats, start: int, stop: int, draw: float) -> int:
    """The entry of ``odds[start:stop]`` that a uniform draw lands in; never one of odds 0."""
    picked = start
    for entry in range(start, stop):
        if odds[entry] > 0:
            picked = entry
            draw -= odds[entry]
            if draw < 0:
                break
    return picked


NEVER = 1 << 62
# The entries of `Lanes.counts`.
ROUND, TAKEN, FINISHED, EVENTS = range(4)


class NoisyRules(NamedTuple):
    """The chain. The first four fields are those of a `Walker`."""

    code: Code
    tables: Words
    first_rule: Code
    takeover: Floats
    node_odds: Floats  # Cumulative, if each round draws a node; the last entry is for no node.
    move_odds: Floats  # For each rule, if each round makes the next move; else empty.
    noisy: Code  # The nodes that flip; n stands for those outside the chain.
    flip_odds: Floats  # Cumulative.
    mean_gap: float  # Between two flips, in steps.
    instead: bool
    cycles: bool  # Whether to look for them.
    patience: float  # A stretch without events of over twice this is cut to between once and twice.


class Jobs(NamedTuple):
    """What to run. Job j is looked at after each of its `durations`, into ``seen[j]``.

    Its input ``inputs[j, i]`` takes its value in ``targets[j]`` for good when ``ages[j, i]`` steps
    are left; the ages descend.
    """

    starts: Rows
    durations: Floats
    inputs: Code
    ages: Floats
    targets: Rows
    seen: Rows


class Lanes(NamedTuple):
    """What the kernel keeps between calls."""

    rows: Words
    mark: Words
    settled: Words  # The inputs that have had their last redraw.
    masks: Words  # The lanes that have a job, whose mark is good, and that begin a duration.
    numbers: Code  # For each lane: due, job, look, inputs settled, last flip, last mark.
    times: Floats  # For each lane: its next event, and its next flip.
    stream: Words
    counts: Code


@subkernel
def lowest(word: np.uint64) -> int:
    """The position of the lowest set bit."""
    return popcount(~word & (word - ONE))


@subkernel
def wait(stream: Words, mean: float) -> float:
    """An exponential time."""
    return -math.log(1 - uniform(stream)) * mean


@subkernel
def take_jobs(jobs: Jobs, lanes: Lanes) -> None:
    """Give each idle lane the next job."""
    rows, settled, masks, counts = lanes.rows, lanes.settled, lanes.masks, lanes.counts
    starts = jobs.starts
    for w in range(rows.shape[1]):
        while ~masks[0, w] and counts[TAKEN] < len(starts):
            shift, mine = lowest(~masks[0, w]), counts[TAKEN]
            bit = ONE << np.uint64(shift)
            for node in range(len(settled) - 1):
                value = np.uint64(starts[mine, node >> 3] >> (7 - (node & 7)) & 1)
                rows[1 + node, w] = rows[1 + node, w] & ~bit | value << np.uint64(shift)
                settled[node, w] &= ~bit
            lanes.numbers[1:4, 64 * w + shift] = 0
            lanes.numbers[1, 64 * w + shift] = mine
            masks[0, w] |= bit
            masks[2, w] |= bit
            counts[TAKEN] += 1


@subkernel
def take_looks(jobs: Jobs, lanes: Lanes, ended: Words) -> None:
    """Note the states of the lanes whose durations have `ended`."""
    rows, masks, numbers, seen = lanes.rows, lanes.masks, lanes.numbers, jobs.seen
    for w in range(len(ended)):
        while ended[w]:
            shift = lowest(ended[w])
            lane, bit = 64 * w + shift, ONE << np.uint64(shift)
            ended[w] ^= bit
            mine, look = numbers[1, lane], numbers[2, lane]
            for node in range(len(lanes.mark)):
                value = rows[1 + node, w] >> np.uint64(shift) & ONE
                seen[mine, look, node >> 3] |= value << np.uint64(7 - (node & 7))
            numbers[0, lane], numbers[2, lane] = NEVER, look + 1
            masks[1, w] &= ~bit
            if look + 1 < seen.shape[1]:
                masks[2, w] |= bit
            else:
                masks[0, w] ^= bit
                lanes.counts[FINISHED] += 1


@subkernel
def find_unstable(first_rule: Code, rows: Words, unstable: Words) -> None:
    """The lanes in which some rule disagrees with its node."""
    n = len(first_rule) - 1
    for node in range(n):
        for rule in range(first_rule[node], first_rule[node + 1]):
            for w in range(len(unstable)):
                unstable[w] |= rows[1 + node, w] ^ rows[1 + n + rule, w]


@subkernel
def next_moves(chain: NoisyRules, lanes: Lanes, now: int, chosen: Words, rates: Floats) -> None:
    """Skip each lane's idle steps, and choose the node that moves unless an event comes first."""
    rows, stream, due, busy = lanes.rows, lanes.stream, lanes.numbers[0], lanes.masks[0]
    first_rule, odds, n = chain.first_rule, chain.move_odds, len(chain.first_rule) - 1
    chosen.fill(ZERO)
    rates.fill(0)
    for w in range(len(busy)):
        undecided = busy[w]
        for choosing in (False, True):
            for node in range(n):
                for rule in range(first_rule[node], first_rule[node + 1]):
                    moving = (rows[1 + node, w] ^ rows[1 + n + rule, w]) & undecided
                    while moving and odds[rule]:
                        bit = moving & (~moving + ONE)
                        moving ^= bit
                        lane = 64 * w + lowest(bit)
                        rates[lane] += odds[rule]
                        if choosing and rates[lane] > 0:
                            chosen[node, w] |= bit
                            undecided ^= bit
            for i in range(0 if choosing else 64):
                lane, bit = 64 * w + i, ONE << np.uint64(i)
                rate = min(1.0, rates[lane])
                idle = np.floor(wait(stream, -1 / math.log1p(-rate))) if rate else math.inf
                if idle <= due[lane] - now:
                    due[lane] -= int(idle) if busy[w] & bit else 0
                    rates[lane] *= -uniform(stream)
                elif busy[w] & bit:
                    due[lane] = now
                    undecided ^= bit
        for node in range(n):
            rows[1 + n + first_rule[node], w] = ~rows[1 + node, w]


@subkernel
def skip_cycles(
    rows: Words, mark: Words, valid: Words, apart: Words, due: Code, marked: Code, now: int
) -> None:
    """A lane that is back at its mark leaves out whole turns of its cycle."""
    for node in range(len(mark)):
        for w in range(len(apart)):
            apart[w] |= rows[1 + node, w] ^ mark[node, w]
    for w in range(len(apart)):
        back = valid[w] & ~apart[w]
        valid[w] ^= back
        while back:
            lane = 64 * w + lowest(back)
            back &= back - ONE
            due[lane] = now + 1 + (due[lane] - now - 1) % (now - marked[lane])


@subkernel
def renew_marks(
    rows: Words, mark: Words, masks: Words, stale: Words, flipped: Code, marked: Code, now: int
) -> None:
    """As in Brent's method, each mark stands longer than the last: twice its time from the flip."""
    for lane in range(len(marked)):
        last = marked[lane]
        marked[lane] = now if now - last >= 2 * (last - flipped[lane]) else last
    by_word = marked.reshape(len(stale), 64)
    for w in range(len(stale)):
        word = ZERO
        for i in range(64):
            word |= np.uint64(by_word[w, i] == now) << np.uint64(i)
        stale[w] = word
        masks[1, w] |= word & masks[0, w] & ~masks[2, w]
    for node in range(len(mark)):
        for w in range(len(stale)):
            mark[node, w] ^= (mark[node, w] ^ rows[1 + node, w]) & stale[w]


# A lane that is not yet known to cycle marks its state anew at multiples of this many rounds.
_MARKING = 4
# The flips that are drawn at a time.
_AHEAD = 1024


@kernel
def run_events(chain: NoisyRules, jobs: Jobs, lanes: Lanes, rounds: int) -> bool:
    """Take up to `rounds` rounds; return whether every job is finished."""
    rows, mark, settled, masks, numbers, times, stream, counts = lanes
    due, job, look, done = numbers[0], numbers[1], numbers[2], numbers[3]
    flipped, marked, busy, valid, begun = numbers[4], numbers[5], masks[0], masks[1], masks[2]
    first_rule = chain.first_rule
    inputs, ages, targets, durations = jobs.inputs, jobs.ages, jobs.targets, jobs.durations
    (n, width), k = mark.shape, ages.shape[1]
    flips, chosen = np.zeros((n + 1, width), np.uint64), np.full((n + 1, width), ONES)
    flags, scratch = np.zeros((4, width), np.uint64), np.zeros(64 * width)
    hit, ended, unstable, apart = flags[0], flags[1], flags[2], flags[3]
    waits, nodes, used = np.empty(_AHEAD), np.empty(_AHEAD, np.int64), _AHEAD
    patience, events, due_by_word = chain.patience, 0, due.reshape(width, 64)
    for now in range(counts[ROUND], counts[ROUND] + rounds):
        if counts[TAKEN] < len(durations):
            take_jobs(jobs, lanes)
        for w in range(width):
            while begun[w]:
                lane = 64 * w + lowest(begun[w])
                begun[w] &= begun[w] - ONE
                left = durations[job[lane], look[lane]]
                times[1, lane] = left - wait(stream, chain.mean_gap)
                age = ages[job[lane], 0] if k else 0.0
                times[0, lane] = max(min(np.floor(times[1, lane]), left - 1), age, 0.0)
                due[lane] = now - 1 + _cut(stream, left - times[0, lane], chain.patience)
                flipped[lane] = now - 1

        run_program(chain.code, chain.tables, rows)
        flags.fill(ZERO)
        if len(chain.move_odds):
            next_moves(chain, lanes, now, chosen, scratch)
            unstable.fill(ONES)
        else:
            find_unstable(first_rule, rows, unstable)
            draw_rules(stream, first_rule, chain.takeover, rows)
            if len(chain.node_odds):
                draw_nodes(stream, chain.node_odds, chosen)

        for w in range(width):
            waiting = ZERO
            for i in range(64):
                waiting |= np.uint64(due_by_word[w, i] == now) << np.uint64(i)
            while waiting:
                bit = waiting & (~waiting + ONE)
                waiting ^= bit
                lane = 64 * w + lowest(bit)
                left, flip, mine, i = times[0, lane], times[1, lane], job[lane], done[lane]
                while i < k and ages[mine, i] >= left:
                    node = inputs[mine, i]
                    settled[node, w] |= bit
                    wanted = ONES if targets[mine, node >> 3] & (128 >> (node & 7)) else ZERO
                    flips[node, w] |= (rows[1 + node, w] ^ wanted) & bit
                    hit[w] |= flips[node, w] & bit
                    i += 1
                while flip >= left:
                    if used == _AHEAD:
                        used = _draw_flips(chain, stream, nodes, waits)
                    node = nodes[used]
                    flips[node, w] |= bit & ~settled[node, w]
                    hit[w] |= bit & ~settled[node, w]
                    flip, used, events = flip - waits[used], used + 1, events + 1
                coming = max(np.floor(flip), ages[mine, i] if i < k else 0.0, 0.0)
                times[0, lane], times[1, lane], done[lane], flipped[lane] = coming, flip, i, now
                gap = left - coming
                due[lane] = now + (int(gap) if gap <= patience else _cut(stream, gap, patience))
                due[lane] = max(due[lane], now + 1)
                unstable[w] |= bit
                valid[w] &= ~bit
                if left == 0:
                    ended[w] |= bit

        _apply(chain, rows, chosen, flips, hit)
        for w in range(width):
            resting = busy[w] & ~unstable[w]
            while resting:
                due[64 * w + lowest(resting)] = now + 1
                resting &= resting - ONE
        if chain.cycles:
            skip_cycles(rows, mark, valid, apart, due, marked, now)
            if now % _MARKING == 0:
                renew_marks(rows, mark, masks, apart, flipped, marked, now)
        take_looks(jobs, lanes, ended)
        counts[ROUND], counts[EVENTS], events = now + 1, counts[EVENTS] + events, 0
        if counts[FINISHED] == len(durations):
            return True
    return False


@subkernel
def _cut(stream: Words, steps: float, patience: float) -> int:
    return max(1, int(steps if steps <= 2 * patience else patience * (1 + uniform(stream))))


@subkernel
def _draw_flips(chain: NoisyRules, stream: Words, nodes: Code, waits: Floats) -> int:
    noisy, odds, mean = chain.noisy, chain.flip_odds, chain.mean_gap
    for i in range(len(waits)):
        waits[i] = wait(stream, mean)
    for i in range(len(nodes)):
        nodes[i] = noisy[pick(stream, odds)]
    return 0


@subkernel
def _apply(chain: NoisyRules, rows: Words, chosen: Words, flips: Words, hit: Words) -> None:
    n, hold = len(chain.first_rule) - 1, ONES if chain.instead else ZERO
    for node in range(n):
        result = 1 + n + chain.first_rule[node]
        for w in range(len(hit)):
            update = (rows[1 + node, w] ^ rows[result, w]) & chosen[node, w] & ~(hit[w] & hold)
            rows[1 + node, w] ^= update ^ flips[node, w]
            flips[node, w] = ZERO
