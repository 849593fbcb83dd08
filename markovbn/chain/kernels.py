"""The interpreter that evaluates rules on 64 states a word.

It is compiled once, and a network is data to it: see `markovbn.chain.bitparallel.program`.

Synchronous steps on 32-bit state indices.

The interpreter wants one row of words for each node, and everyone else one index for each state.
A *block* of 32 rows of W words converts between the two by transposing 32 × 32 bit matrices in
place. Read as 64 W indices, the one at position ``2 W j + 2 w + half`` is bit ``j + 32 half``
of word w.

Kernels on a set of states held as a bitmap, with the count of members before each word.

One node's turn in `merging`, with a hash table.

Counting the distinct states in a piece of the successor table.

The rows of the asynchronous T.

Passes through a graph whose junctions each lead only to later junctions and to states.

Open addressing with linear probing. A slot holds a row number of `keys`, or -1.
"""

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.jit import atomic_or, kernel, popcount, subkernel
from markovbn._runtime.types import Floats, Indices, Words
from markovbn.network.circuit import AND, XOR

# Instructions are (AND or XOR, target row, literal, literal), where a literal is 2 * row + negated,
# and (TABLE, target row, arity, first word of the table, one row for each argument).
TABLE = 2
# A table is a tree of multiplexers up to this arity; above it, a look-up for each state is cheaper.
MAX_TREE_ARITY = 10

ZERO, ONE, ONES = np.uint64(0), np.uint64(1), np.uint64(2**64 - 1)

Code = NDArray[np.int64]


@subkernel
def run_program(code: Code, tables: Words, rows: Words) -> None:
    """Evaluate every rule on the states in `rows`, which `Program.workspace` lays out."""
    run_span(code, tables, rows, 0, len(code))


@subkernel
def run_span(code: Code, tables: Words, rows: Words, position: int, stop: int) -> None:
    """Run the instructions in ``code[position:stop]``; `Program.starts` says where rules begin."""
    while position < stop:
        operation, target = code[position], code[position + 1]
        if operation == TABLE:
            arity, offset = code[position + 2], code[position + 3]
            if arity <= MAX_TREE_ARITY:
                _multiplex(code, position + 4, arity, tables, offset, rows, target)
            else:
                _look_up(code, position + 4, arity, tables, offset, rows, target)
            position += 4 + arity
            continue
        left, right = code[position + 2] >> 1, code[position + 3] >> 1
        left_mask = ONES if code[position + 2] & 1 else ZERO
        right_mask = ONES if code[position + 3] & 1 else ZERO
        if operation == AND:
            for w in range(rows.shape[1]):
                rows[target, w] = (rows[left, w] ^ left_mask) & (rows[right, w] ^ right_mask)
        elif operation == XOR:
            for w in range(rows.shape[1]):
                rows[target, w] = rows[left, w] ^ rows[right, w] ^ left_mask ^ right_mask
        position += 4


@subkernel
def _multiplex(
    code: Code, first: int, arity: int, tables: Words, offset: int, rows: Words, target: int
) -> None:
    """Leaves are functions of the last two arguments; finished subtrees wait on a stack.

    The stack's bottom is the target row, and its other slots are the last rows.
    """
    last = code[first + arity - 1] if arity > 0 else 0
    second_last = code[first + arity - 2] if arity > 1 else 0
    height = 0
    for leaf in range(1 << max(arity - 2, 0)):
        values = tables[offset + (leaf >> 4)] >> np.uint64(4 * (leaf & 15))
        f00 = ONES if values & ONE else ZERO
        f01 = ONES if values & np.uint64(2) else ZERO
        f10 = ONES if values & np.uint64(4) else ZERO
        f11 = ONES if values & np.uint64(8) else ZERO
        top = len(rows) - height if height else target
        for w in range(rows.shape[1]):
            low = f00 ^ (rows[last, w] & (f00 ^ f01))
            high = f10 ^ (rows[last, w] & (f10 ^ f11))
            rows[top, w] = low ^ (rows[second_last, w] & (low ^ high))
        merged = 0
        while (leaf >> merged) & 1:
            selector = code[first + arity - 3 - merged]
            height -= 1
            below = len(rows) - height if height else target
            for w in range(rows.shape[1]):
                rows[below, w] ^= rows[selector, w] & (rows[below, w] ^ rows[top, w])
            top = below
            merged += 1
        height += 1


@subkernel
def _look_up(
    code: Code, first: int, arity: int, tables: Words, offset: int, rows: Words, target: int
) -> None:
    for w in range(rows.shape[1]):
        word = ZERO
        # Each round forms two row numbers at once, one in each half of a word.
        for lane in range(32):
            pair = ZERO
            for i in range(arity):
                bits = rows[code[first + i], w] >> np.uint64(lane)
                pair = (pair << ONE) | (bits & np.uint64(0x1_0000_0001))
            for half in range(2):
                row = np.int64((pair >> np.uint64(32 * half)) & np.uint64(0xFFFF_FFFF))
                value = (tables[offset + (row >> 6)] >> np.uint64(row & 63)) & ONE
                word |= value << np.uint64(lane + 32 * half)
        rows[target, w] = word


# Entry i has the bits whose position has bit i clear.
_LOW_HALVES = np.array(
    [sum(1 << bit for bit in range(64) if not bit >> i & 1) for i in range(6)], np.uint64
)


@kernel
def enumerate_successors(
    code: Code, tables: Words, rows: Words, n: int, varied: Code, first: int, blocks: Words
) -> None:
    """Fill `blocks`, shape (count, 32, W), with the successors of states `first`, `first` + 1, ...

    Bit i of a state's number is the value of node ``varied[i]``; other nodes are 0.
    W is a power of two, and `first` a multiple of 64 W.
    """
    words = rows.shape[1]
    word_bits = 0
    while 1 << word_bits < words:
        word_bits += 1
    block_bits = word_bits + 6
    for bit in range(min(block_bits, len(varied))):
        for w in range(words):
            if bit == 0:
                pattern = ~_LOW_HALVES[5]
            elif bit <= word_bits:
                pattern = ONES if (w >> (bit - 1)) & 1 else ZERO
            else:
                pattern = ~_LOW_HALVES[bit - word_bits - 1]
            rows[1 + varied[bit], w] = pattern
    for index in range(len(blocks)):
        number = first + (index << block_bits)
        for bit in range(block_bits, len(varied)):
            if index == 0 or (number ^ (number - 1)) >> bit:
                row, pattern = 1 + varied[bit], ONES if (number >> bit) & 1 else ZERO
                for w in range(words):
                    rows[row, w] = pattern
        run_program(code, tables, rows)
        _store(rows, n, blocks[index])


@kernel
def advance_states(
    code: Code, tables: Words, rows: Words, n: int, steps: int, blocks: Words
) -> None:
    """Replace each index in `blocks`, shape (count, 32, W), by the one `steps` ≥ 1 steps later."""
    for index in range(len(blocks)):
        block = blocks[index]
        _transpose(block)
        for node in range(n):
            for w in range(rows.shape[1]):
                rows[1 + n + node, w] = block[n - 1 - node, w]
        for _ in range(steps):
            for row in range(1, 1 + n):
                for w in range(rows.shape[1]):
                    rows[row, w] = rows[row + n, w]
            run_program(code, tables, rows)
        _store(rows, n, block)


@subkernel
def _store(rows: Words, n: int, block: NDArray[np.uint64]) -> None:
    """Write the rules' values into `block` as indices."""
    for bit in range(32):
        row = 2 * n - bit if bit < n else 0
        for w in range(block.shape[1]):
            block[bit, w] = rows[row, w]
    _transpose(block)


@subkernel
def _transpose(block: Words) -> None:
    for stage in range(5):
        distance = 1 << stage
        shift, mask = np.uint64(distance), _LOW_HALVES[stage]
        for low in range(32):
            if not low & distance:
                high = low + distance
                for w in range(block.shape[1]):
                    moved = ((block[low, w] >> shift) ^ block[high, w]) & mask
                    block[high, w] ^= moved
                    block[low, w] ^= moved << shift


States = NDArray[np.uint32]
_SIX, _LANE = np.uint64(6), np.uint64(63)


@kernel
def mark(bitmap: Words, states: States) -> None:
    """Add `states` to the set. Threads may share the bitmap."""
    for i in range(len(states)):
        state = np.uint64(states[i])
        bit = ONE << (state & _LANE)
        if not bitmap[state >> _SIX] & bit:
            atomic_or(bitmap, int(np.int64(state >> _SIX)), bit)


@kernel
def count_members(bitmap: Words, before: States) -> int:
    """Fill `before` for the words that have members, and return the size of the set."""
    total = 0
    for word in range(len(bitmap)):
        if bitmap[word]:
            before[word] = total
            total += popcount(bitmap[word])
    return total


@kernel
def list_members(bitmap: Words, members: States) -> None:
    """Write the members in ascending order."""
    position = 0
    for word in range(len(bitmap)):
        bits = bitmap[word]
        while bits:
            rest = bits & (bits - ONE)
            members[position] = 64 * word + popcount((bits ^ rest) - ONE)
            position += 1
            bits = rest


@subkernel
def rank(bitmap: Words, before: States, member: np.uint32) -> np.uint64:
    """The position of `member` among the members."""
    state = np.uint64(member)
    lower = bitmap[state >> _SIX] & ((ONE << (state & _LANE)) - ONE)
    return np.uint64(before[state >> _SIX]) + np.uint64(popcount(lower))


@kernel
def replace_by_ranks(bitmap: Words, before: States, members: States) -> None:
    for i in range(len(members)):
        members[i] = rank(bitmap, before, members[i])


_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@kernel
def branch(
    keys: Indices, counts: Indices, fields: Indices, table: Indices, bits: int, room: Indices
) -> int:
    """Write the distinct new keys into ``room[0]`` and their counts into ``room[1]``.

    Returns their number. The rows of `room` have 2^(bits - 1) entries, at least two for each old
    key. The last is the hash table, of int32.
    """
    size, found, totals = len(keys), room[0], room[1]
    slots = room[2].view(np.int32)
    slots[:] = -1
    off, on = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for row in range(len(fields)):
        old, mask, new, first = fields[row, 0], fields[row, 1], fields[row, 2], fields[row, 3]
        if first < 0:
            for i in range(size):
                moved = (keys[i] >> old & mask) << new
                off[i] |= moved
                on[i] |= moved
        else:
            for i in range(size):
                entry = np.uint64(first + 2 * (keys[i] >> old & mask))
                off[i] |= table[entry] << new
                on[i] |= table[entry + np.uint64(1)] << new
    distinct, shift, last = 0, np.uint64(64 - bits), np.uint64((1 << bits) - 1)
    for i in range(size):
        same = int(off[i] == on[i])
        for side in range(2 - same):
            key, count = on[i] if side else off[i], counts[i] << same
            slot = (np.uint64(key) * _GOLDEN) >> shift
            while slots[slot] >= 0 and found[np.uint32(slots[slot])] != key:
                slot = (slot + np.uint64(1)) & last
            if slots[slot] < 0:
                slots[slot], found[distinct], totals[distinct] = distinct, key, count
                distinct += 1
            else:
                totals[np.uint32(slots[slot])] += count
    return distinct


TABLE_BITS = 17
_GOLDEN_RATIO, _SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(64 - TABLE_BITS)
_HALF, _SLOTS = np.uint64(32), np.uint64((1 << TABLE_BITS) - 1)
_ANY_COUNT = np.uint64(1 << 31)


@kernel
def count_distinct(states: States, table: Words, found: States) -> int:
    """Write the distinct `states` and their counts into the two rows of `found`.

    Returns their number, or -1 as soon as they do not fit. `table` is a hash table of words
    ``state << 32 | count``, all zero before and after, with more slots than `found` has columns.
    """
    distinct = 0
    fits = True
    for i in range(len(states)):
        key = np.uint64(states[i]) << _HALF
        slot = (np.uint64(states[i]) * _GOLDEN_RATIO) >> _SHIFT
        entry = table[slot]
        # One test tells that the slot holds this state with a count of at least 1.
        if (entry ^ key) - ONE >= _ANY_COUNT:
            while entry and (entry ^ key) >> _HALF:
                slot = (slot + ONE) & _SLOTS
                entry = table[slot]
            if not entry:
                if distinct == found.shape[1]:
                    fits = False
                    break
                found[0, distinct], entry = slot, key
                distinct += 1
        table[slot] = entry + ONE
    for i in range(distinct):
        entry = table[found[0, i]]
        table[found[0, i]] = 0
        found[0, i], found[1, i] = entry >> _HALF, entry
    return distinct if fits else -1


@kernel
def fill_rows(
    flips: NDArray[np.int32],
    shares: NDArray[np.float64],
    slots: NDArray[np.int64],
    laws: NDArray[np.float64],
    law_of: NDArray[np.int32],
    indptr: NDArray[np.int32],
    indices: NDArray[np.int32],
    data: NDArray[np.float64],
    start: int,
    stop: int,
) -> None:
    """Write the rows `start` to `stop`, with their columns in order.

    `flips` has a bit for each node that can change. A node with several rules has the law
    ``laws[law_of[slots[node], state]]``; the slot of any other is negative.
    """
    n = len(shares)
    for state in range(start, stop):
        low, high = indptr[state], indptr[state + 1] - 1
        stay = 0.0
        for node in range(n):
            bit = 1 << (n - 1 - node)
            odds = shares[node]
            if flips[state] & bit == 0:
                stay += odds
                continue
            value = 1 if state & bit else 0
            if slots[node] >= 0:
                law = law_of[slots[node], state]
                stay += odds * laws[law, value]
                odds *= laws[law, 1 - value]
            place = low if value else high
            indices[place], data[place] = state ^ bit, odds
            low += value
            high -= 1 - value
        if low == high:
            indices[low], data[low] = state, stay


@kernel
def push_through(
    indptr: Indices, indices: Indices, data: Floats, mass: Floats, out: Floats
) -> None:
    """Add ``mass @ T`` to the states of `out`, which has an entry for every vertex."""
    for vertex in range(len(out)):
        amount = mass[vertex] if vertex < len(mass) else out[vertex]
        for edge in range(indptr[vertex], indptr[vertex + 1]):
            out[indices[edge]] += amount * data[edge]


@kernel
def pull_through(
    indptr: Indices, indices: Indices, data: Floats, work: Floats, out: Floats
) -> None:
    """Set `out` to T times the states of `work`, whose junctions are scratch space."""
    for vertex in range(len(work) - 1, -1, -1):
        total = 0.0
        for edge in range(indptr[vertex], indptr[vertex + 1]):
            total += data[edge] * work[indices[edge]]
        if vertex < len(out):
            out[vertex] = total
        else:
            work[vertex] = total


@kernel
def probe(
    slots: Indices, keys: NDArray[np.uint64], count: int, asked: NDArray[np.uint64], at: Indices
) -> int:
    """Replace each first slot in `at` by the row number of that key, and return the new `count`.

    A missing key is added behind the first `count` rows, or gets -1 if `count` is negative.
    """
    mask, width = len(slots) - 1, asked.shape[1]
    for i in range(len(at)):
        slot = at[i]
        while slots[slot] >= 0:
            word = 0
            while word < width and keys[slots[slot], word] == asked[i, word]:
                word += 1
            if word == width:
                break
            slot = (slot + 1) & mask
        if slots[slot] < 0 <= count:
            for word in range(width):
                keys[count, word] = asked[i, word]
            slots[slot] = count
            count += 1
        at[i] = slots[slot]
    return count
