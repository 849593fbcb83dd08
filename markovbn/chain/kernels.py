"""The compiled loops that build and apply a chain.

They come in four groups:

- The interpreter, which evaluates rules on 64 states in each machine word. It is compiled once,
  and a network is data to it: see `markovbn.chain.program`.
- A set of states as a bitmap, and the merging of partial states, for `markovbn.chain.image`.
- The rows of the asynchronous T, and products with the probabilistic T, for
  `markovbn.chain.schemes`.
- The hash table of `markovbn.chain.reachable`.

None of them checks its arguments: the caller allocates arrays of the right size.
"""

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.jit import atomic_or, kernel, popcount, subkernel
from markovbn._runtime.types import Floats, Indices, Words
from markovbn.network.circuit import AND, XOR

# Instructions are (AND or XOR, target row, literal, literal), where a literal is 2 * row + negated,
# and (TABLE, target row, arity, first word of the table, one row for each argument).
TABLE = 2
# A tree of multiplexers takes about 2^(k - 1) steps for a word of 64 states and k arguments, and a
# look-up of each state about 64 k. The two are about equal at this k.
MAX_TREE_ARITY = 10

# numba turns a mix of signed and unsigned 64-bit integers into floats, so these are unsigned.
ZERO, ONE, ONES = np.uint64(0), np.uint64(1), np.uint64(2**64 - 1)
_SIX, _LANE = np.uint64(6), np.uint64(63)
# Entry i has the bits whose position has bit i clear.
_LOW_HALVES = np.array([sum(1 << b for b in range(64) if not b >> i & 1) for i in range(5)], "u8")
# 2^64 over the golden ratio. The top bits of a key's product with it depend on all the key's bits.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

Code = NDArray[np.int64]
# The indices of states of at most 32 nodes.
States = NDArray[np.uint32]
# A sparse matrix as SciPy stores it by rows: indptr, indices and data.
Sparse = tuple[Indices, Indices, Floats]
# (slots, law_of, pairs): in a state, a node with several rules becomes 0 and 1 with the
# probabilities ``pairs[law_of[slots[node], state]]``. The slot of any other node is negative.
Laws = tuple[Indices, Indices, Floats]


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
    """Evaluate a truth table as a binary tree, in which each argument selects one of two halves.

    The arguments' rows are listed from ``code[first]`` on, and the table begins at word `offset`.
    A leaf is a function of the last two arguments, given by four bits of the table. Finished
    subtrees wait on a stack until their sibling is finished too. The bottom of the stack is the
    target row, and its other slots are the last of the `rows`.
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
    """Like `_multiplex`, by forming each state's row number in the table and reading that bit."""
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


@kernel
def advance_states(
    code: Code, tables: Words, rows: Words, n: int, nodes: Code, steps: int, blocks: Words
) -> None:
    """Replace each number in `blocks` by the index of the state `steps` ≥ 1 synchronous steps on.

    Bit i of a number is the value of ``nodes[i]``, which must list every node that a rule reads.
    `blocks` holds 32-bit numbers, viewed as words of shape (count, 32, W), where W is the width of
    `rows`. The interpreter needs one row for each node, so each block is transposed into that
    form and back.
    """
    for index in range(len(blocks)):
        _load(blocks[index], nodes, rows)
        run_program(code, tables, rows)
        for _ in range(steps - 1):
            for node in range(n):
                _copy_row(rows, 1 + n + node, rows, 1 + node)
            run_program(code, tables, rows)
        _store(rows, n, blocks[index])


@kernel
def enumerate_successors(
    code: Code, tables: Words, rows: Words, n: int, nodes: Code, first: int, blocks: Words
) -> None:
    """Fill `blocks` as one step of `advance_states` would from the numbers `first`, `first` + 1, …

    W must be a power of two, and `first` a multiple of 64 W. Then the low bits run through the same
    values in every block, and the high bits are constant within one. So only the first block is
    transposed on the way in, which was measured to take a third off the time.
    """
    numbers = blocks[0].reshape(-1).view(np.uint32)
    for i in range(len(numbers)):
        numbers[i] = first + i
    _load(blocks[0], nodes, rows)
    for index in range(len(blocks)):
        number = first + index * len(numbers)
        for bit in range(popcount(np.uint64(len(numbers) - 1)), len(nodes)):
            if (number ^ (number - 1)) >> bit:
                rows[1 + nodes[bit]] = ONES if (number >> bit) & 1 else ZERO
        run_program(code, tables, rows)
        _store(rows, n, blocks[index])


@subkernel
def _load(block: Words, nodes: Code, rows: Words) -> None:
    """Write bit i of the numbers in `block`, which is overwritten, to the row of ``nodes[i]``."""
    _transpose(block)
    for bit in range(len(nodes)):
        _copy_row(block, bit, rows, 1 + nodes[bit])


@subkernel
def _store(rows: Words, n: int, block: Words) -> None:
    """Write the values of the n rules into `block`, as indices of states."""
    for bit in range(32):
        _copy_row(rows, 2 * n - bit if bit < n else 0, block, bit)
    _transpose(block)


@subkernel
def _copy_row(source: Words, row: int, target: Words, to: int) -> None:
    for w in range(source.shape[1]):
        target[to, w] = source[row, w]


@subkernel
def _transpose(block: Words) -> None:
    """Transpose, in place, the 32 × 32 bit matrix in each half of each column of `block`.

    Afterwards row i holds bit i of all the block's 32-bit numbers. Each of five stages exchanges
    one bit of the row number with the same bit of the position within the number.
    """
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


@kernel
def mark(bitmap: Words, states: States) -> None:
    """Set the bits of `states` in `bitmap`. Threads may share the bitmap."""
    for i in range(len(states)):
        state = np.uint64(states[i])
        bit = ONE << (state & _LANE)
        if not bitmap[state >> _SIX] & bit:
            atomic_or(bitmap, int(np.int64(state >> _SIX)), bit)


@kernel
def count_members(bitmap: Words, before: States) -> int:
    """Write the number of members before each word of `bitmap`, and return the size of the set.

    Words without members are skipped, so a sparse set touches little of the memory of `before`.
    """
    total = 0
    for word in range(len(bitmap)):
        if bitmap[word]:
            before[word] = total
            total += popcount(bitmap[word])
    return total


@kernel
def list_members(bitmap: Words, members: States) -> None:
    """Write the positions of the set bits of `bitmap` to `members`, in ascending order."""
    position = 0
    for word in range(len(bitmap)):
        bits = bitmap[word]
        while bits:
            rest = bits & (bits - ONE)
            members[position] = 64 * word + popcount((bits ^ rest) - ONE)
            position += 1
            bits = rest


@kernel
def replace_by_ranks(bitmap: Words, before: States, members: States) -> None:
    """Replace each of `members` by the number of smaller members of the set."""
    for i in range(len(members)):
        state = np.uint64(members[i])
        lower = bitmap[state >> _SIX] & ((ONE << (state & _LANE)) - ONE)
        members[i] = before[state >> _SIX] + popcount(lower)


@kernel
def branch(keys: Indices, counts: Indices, fields: Indices, table: Indices, out: Indices) -> int:
    """Set one more node to 0 and to 1 in each partial state, and merge the equal results.

    `markovbn.chain.image.counted_image` explains the `keys`, and a `Field` there explains `fields`
    and `table`. The distinct new keys go to ``out[0]``, their summed counts to ``out[1]``, and
    their number is returned. ``out[2]`` is the memory of a hash table with linear probing. The
    length of these rows is a power of two, and at least twice the number of `keys`.
    """
    size, found, totals = len(keys), out[0], out[1]
    slots = out[2].view(np.int32)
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
    distinct, last = 0, np.uint64(len(slots) - 1)
    shift = np.uint64(64 - popcount(last))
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


@kernel
def fill_rows(
    flips: Indices, shares: Floats, laws: Laws, matrix: Sparse, start: int, stop: int
) -> None:
    """Write the rows `start` to `stop` of the asynchronous T, whose `indptr` is already known.

    `flips` has, for each state, a bit for each node that can change, and `shares` the probability
    that each node is drawn. The columns come out sorted: a node that falls leads to a smaller
    state, and is written from the front of the row, and one that rises is written from the back.
    The place that is left between them, if any, is the diagonal.
    """
    indptr, indices, data = matrix
    slots, law_of, pairs = laws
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
                stay += odds * pairs[law, value]
                odds *= pairs[law, 1 - value]
            place = low if value else high
            indices[place], data[place] = state ^ bit, odds
            low += value
            high -= 1 - value
        if low == high:
            indices[low], data[low] = state, stay


@kernel
def push_through(graph: Sparse, mass: Floats, out: Floats) -> None:
    """Add ``mass @ T`` to the states of `out`, which has an entry for every vertex of `graph`.

    The vertices after the states are junctions, which lead only to later junctions and to states.
    So in one ascending pass, each junction has received all its mass before it passes that on.
    """
    indptr, indices, data = graph
    for vertex in range(len(out)):
        amount = mass[vertex] if vertex < len(mass) else out[vertex]
        for edge in range(indptr[vertex], indptr[vertex + 1]):
            out[indices[edge]] += amount * data[edge]


@kernel
def pull_through(graph: Sparse, work: Floats, out: Floats) -> None:
    """Set `out` to T times the states of `work`, whose junctions are scratch space.

    This is the transpose of `push_through`, and so takes the vertices in descending order.
    """
    indptr, indices, data = graph
    for vertex in range(len(work) - 1, -1, -1):
        total = 0.0
        for edge in range(indptr[vertex], indptr[vertex + 1]):
            total += data[edge] * work[indices[edge]]
        if vertex < len(out):
            out[vertex] = total
        else:
            work[vertex] = total


@kernel
def probe(slots: Indices, keys: Words, count: int, asked: Words, at: Indices) -> int:
    """Look up the rows of `asked` in a hash table with linear probing, and add the missing ones.

    The table's entries are the first `count` rows of `keys`. Each of `slots` holds a row number,
    or -1 if it is free; their number is a power of two, and some must stay free. ``at[i]`` is the
    slot at which the search for ``asked[i]`` begins, and is replaced by that key's row number.

    Returns the new `count`. If `count` is negative, nothing is added, and a missing key gets -1.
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
