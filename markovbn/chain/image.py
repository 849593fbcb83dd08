"""The image of a synchronous T: the states that have a predecessor.

Every attractor lies in the image, and every state is in it after one step. In published models it
is a small part of the state space, so the synchronous methods do their work there, and never
store the table of all 2^n successors. This module has three tools for that:

- `StateSet` holds the image, and numbers its states.
- `Scan` passes over all states' successors, to find the image or to count arrivals in it.
- `counted_image` gives the same information without visiting the states one by one, where it can.
"""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from markovbn._runtime.limits import current_deadline, fits_in_memory
from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Indices, Words
from markovbn.chain import kernels
from markovbn.chain.kernels import States
from markovbn.chain.program import PIECE, Program
from markovbn.network.network import Network, regulators_of, rules_of
from markovbn.network.rule import cofactors

# In place of counts: each state occurs once.
ONCE_EACH = np.empty(0, np.int64)

# The arrays of one round of merging take at most about 16 words for each partial state.
_BYTES_PER_KEY = 128
# A scan merges up to 2^22 partial states, which is 0.5 GB, and at most one for every 10 entries.
# Those are about as dear as the two passes, as long as they stay in the cache.
_MOST_MERGED, _MERGING_COST = 1 << 22, 10
# Beyond the cache, merging was measured to be the quicker only if it ends with under one partial
# state for every 48 entries. It gives up as soon as it would end above that, even if the states
# grew only by the last factor in each round, which is less than they do in chaotic networks. Up to
# the first size it always goes on; in NumPy up to the second, since it spares loading numba there.
_UNCACHED_COST, _CACHED_KEYS, _NUMPY_KEYS, _LEAST_GROWTH = 48, 1 << 17, 1 << 21, 2**0.5

# How some bits of a key move in one round: their lowest position, their mask, their new position,
# and -1 if they stay as they are. Otherwise the last number is a place in that round's table,
# where a pair begins for each of their values: the new value if the node is off, and if it is on.
Field = tuple[int, int, int, int]


class StateSet:
    """The states whose bits are set in `bitmap`, numbered in ascending order by their *rank*.

    Beside each 64-bit word it keeps the number of members before that word. So a rank takes
    constant time, and the set takes 1.5 bits for each state of the whole space.
    """

    def __init__(self, bitmap: Words) -> None:
        self._bitmap, self._before = bitmap, np.empty(len(bitmap), np.uint32)
        self.size = kernels.count_members.for_steps(len(bitmap))(bitmap, self._before)

    def members(self, out: States | None = None) -> States:
        """The states in ascending order, in `out` or in a new array."""
        members = np.empty(self.size, np.uint32) if out is None else out
        kernels.list_members.for_steps(self.size + len(self._bitmap))(self._bitmap, members)
        return members

    def ranks(self, members: States, in_place: bool = False) -> States:
        """The rank of each of `members`, which must all belong to the set."""
        ranks = members if in_place else members.astype(np.uint32)
        replace = kernels.replace_by_ranks.for_steps(4 * len(ranks))
        arrays = self._bitmap, self._before
        run_chunks(lambda start, stop, _: replace(*arrays, ranks[start:stop]), len(ranks), PIECE)
        return ranks


class Scan:
    """Passes over the successors of all states of a network, without storing them.

    A node that no rule reads has no effect on the successor, so a pass leaves such nodes out.

    The first pass finds the `image`, and later ones give the `arrivals` in it. Each evaluates the
    rules anew, in pieces that the threads share, so time is linear in `size` and memory is 1 MB a
    thread. In most published models neither pass is needed, since `counted_image` gives all the
    successors with their counts, as one short piece.

    Attributes
    ----------
    size : int
        The entries in a pass: one for each setting of the nodes that some rule reads.
    """

    def __init__(self, net: Network, program: Program) -> None:
        self._net, self._program = net, program
        targets = Counter(node for read in regulators_of(net) for node in read)
        # Within a piece, the nodes with the fewest targets vary. Its successors then differ least,
        # and what is looked up for them stays in the cache.
        self._nodes = np.array(sorted(targets, key=lambda i: (targets[i], -i)), np.int64)
        self.size = 1 << len(targets)
        self._in_one_piece: tuple[States, Indices] | None = None

    def image(self) -> StateSet:
        """The set of all successors. If they fit in a single piece, that is kept for `arrivals`."""
        n_states = 1 << len(self._net.nodes)
        bitmap = np.zeros(max(1, n_states >> 6), np.uint64)
        mark = kernels.mark.for_steps(2 * n_states)
        whole = (self._piece(0, self.size), ONCE_EACH) if self.size <= PIECE else self._merged()
        if whole is None:
            run_chunks(lambda a, b, _: mark(bitmap, self._piece(a, b)), self.size, PIECE, "image")
            return StateSet(bitmap)
        mark(bitmap, whole[0])
        image = StateSet(bitmap)
        self._in_one_piece = image.ranks(whole[0], in_place=True), whole[1]
        return image

    def arrivals(self, image: StateSet, visit: Callable[[States, Indices, int], object]) -> None:
        """Call ``visit(ranks, counts, thread)`` on pieces that together cover every entry.

        `ranks` are those of the successors in the `image`, and `counts` says how often each occurs,
        or is `ONCE_EACH`. The pieces come in no set order, and from several threads.
        """

        def work(start: int, stop: int, thread: int) -> None:
            visit(image.ranks(self._piece(start, stop), in_place=True), ONCE_EACH, thread)

        if self._in_one_piece:
            visit(*self._in_one_piece, 0)
        else:
            run_chunks(work, self.size, PIECE, "basins")

    def _piece(self, start: int, stop: int) -> States:
        piece = np.empty(max(stop - start, 64), np.uint32)
        self._program.fill(piece, self._nodes, start)
        return piece[: stop - start]

    def _merged(self) -> tuple[States, Indices] | None:
        """The distinct successors and their counts, if merging finds them sooner than a pass."""
        most = min(threshold(_MOST_MERGED, "small blocks", 0), self.size // _MERGING_COST)
        counted = counted_image(self._net, most, True)
        return counted and (counted[0].astype(np.uint32), counted[1].copy())


def counted_image(net: Network, most: int, compiled: bool) -> tuple[Indices, Indices] | None:
    """The image, and how many settings of the nodes that rules read lead to each of its states.

    The nodes get their values one at a time, and each round doubles the list of *partial states*.
    Two partial states that leave every rule the same function of the remaining nodes have the same
    successors, however those nodes are set. So they are merged, and their counts added.

    A partial state is stored as a key with one field of bits for each rule, which numbers the
    function that is left of that rule. After the last round that function is the rule's value, so
    the key is the index of the successor. Time and memory are linear in the number of distinct
    partial states: in published models of about 22 nodes, a few percent of 2^n in all.

    Parameters
    ----------
    net : Network
    most : int
        The largest number of partial states with which to begin a round.
    compiled : bool
        Whether to merge in a kernel. Otherwise NumPy sorts the keys, which is slower but has the
        answer before numba would have loaded. Only then is the image in ascending order.

    Returns
    -------
    image, counts : ndarray of int64
        Or None if a rule is too wide to tabulate, a key outgrows a word, or too few states merge.
    """
    if not all(rule.has_cheap_table for rule in rules_of(net)):
        return None
    constants = 0
    for rule in rules_of(net):
        constants = constants if rule.arity else constants << 1 | rule.table
    keys, counts = np.array([constants]), np.array([1])
    n_read = len({node for read in regulators_of(net) for node in read})
    worthwhile = max(2**n_read / _UNCACHED_COST, _CACHED_KEYS if compiled else _NUMPY_KEYS)
    for n_set, (fields, table, width) in enumerate(_rounds(net)):
        current_deadline().require()
        hopeless = len(keys) * _LEAST_GROWTH ** (n_read - n_set - 1) > worthwhile
        too_wide = width + (0 if compiled else len(keys).bit_length()) > 63
        if len(keys) > most or hopeless or too_wide:
            return None
        if not fits_in_memory(_BYTES_PER_KEY * len(keys)):
            return None
        keys, counts = (_by_hashing if compiled else _by_sorting)(keys, counts, fields, table)
    return keys, counts


def _rounds(net: Network) -> Iterator[tuple[list[Field], list[int], int]]:
    """For each node that is read: how setting it changes the keys, and their new width in bits.

    The nodes with the most targets come first, since they settle the most rules. Only the fields
    of a node's targets change. The bits between them move as one field.
    """
    rules = rules_of(net)
    readers: dict[int, dict[int, int]] = {}
    for target in reversed(range(len(rules))):
        for position, node in enumerate(regulators_of(net)[target]):
            readers.setdefault(node, {})[target] = position
    unset = [rule.arity for rule in rules]
    # For each rule, the truth tables of the functions that may be left of it, in numbered order.
    rests = [[rule.table] for rule in rules]
    widths = [0 if arity else 1 for arity in unset]
    for node in sorted(readers, key=lambda node: -len(readers[node])):
        fields: list[Field] = []
        table: list[int] = []
        old, new, done = 0, 0, len(widths)
        for target, position in readers[node].items():
            if between := sum(widths[target + 1 : done]):
                fields.append((old, (1 << between) - 1, new, -1))
            old, new, done = old + between, new + between, target
            fields.append((old, (1 << widths[target]) - 1, new, len(table)))
            unset[target] -= 1
            numbers = {} if unset[target] else {0: 0, 1: 1}
            for rest in rests[target]:
                for side in cofactors(rest, rules[target].arity, position):
                    table.append(numbers.setdefault(side, len(numbers)))
            old += widths[target]
            rests[target], widths[target] = list(numbers), (len(numbers) - 1).bit_length()
            new += widths[target]
        yield [*fields, (old, -1, new, -1)], table, sum(widths)


def _by_hashing(
    keys: Indices, counts: Indices, fields: list[Field], table: list[int]
) -> tuple[Indices, Indices]:
    """One round, in which a hash table finds the equal keys."""
    out = np.empty((3, 1 << (2 * len(keys) - 1).bit_length()), np.int64)
    distinct = kernels.branch(keys, counts, np.array(fields), np.array(table), out)
    return out[0, :distinct], out[1, :distinct]


def _by_sorting(
    keys: Indices, counts: Indices, fields: list[Field], table: list[int]
) -> tuple[Indices, Indices]:
    """One round, in which sorting brings the equal keys together."""
    pairs, both = np.reshape(table, (-1, 2)).T, np.zeros((2, len(keys)), np.int64)
    for old, mask, new, first in fields:
        field = keys >> old & mask
        both |= field << new if first < 0 else (pairs[:, first // 2 :] << new).take(field, axis=1)
    # Each key is sorted in one word with its place, which is quicker than argsort.
    spare = len(keys).bit_length()
    packed = np.sort(both << spare | np.arange(len(keys)), axis=None)
    keys = packed >> spare
    last = np.flatnonzero(np.diff(keys, append=-1))
    return keys[last], np.diff(counts[packed & (1 << spare) - 1].cumsum()[last], prepend=0)
