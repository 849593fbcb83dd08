"""Flips followed by an update, from T's image to itself, without a vector over all states.

The flips are applied one node at a time. Once d nodes are done, their values matter only through
the function that T still is of the others: a vertex in level d of T's decision diagram. The other
nodes still hold the values of some state of the image, which are called a *tail*. So the mass fits
in a table of vertices × tails, and each node's flip turns one table into the next. The last table
has a vertex for each successor and one empty tail, so it is the result.

In published models all n tables together have about 2^n entries, where the butterfly passes n times
over that many. Building the diagram takes two passes over the successors, and 4 bytes a state.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from markovbn._runtime.limits import current_deadline, require_memory
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.chain.noise import Noise
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.linalg.sparse import LinearMap, sum_by
from markovbn.longrun import kernels
from markovbn.network.network import regulators_of

# With fewer nodes, or beyond these shares of 2^n for the image and for all tables, the butterfly
# is taken to be quicker. Round numbers; results do not depend on them, nor on those below.
_LEAST_NODES, _MOST_IMAGE, _MOST_ENTRIES = 13, 1 / 6, 6
# The pairs numbered between two chances for Ctrl-C, and the bits of the states reordered at once.
_CHUNK, _LOW_BITS = 1 << 24, 16
# The tails on which a node's effect is tried, and the bits that a rule is guessed to add to the
# number of vertices once all its regulators are done.
_SAMPLE, _BITS_OF_A_RULE = 128, 0.6


class TransitionDiagram:
    """The tables of a product, and for each of `bits` the step from one table to the next.

    A step has three arrays. `children` has each vertex's two vertices in the next table. `parents`
    has, for each tail of the next table, its columns in this one when the node is 0 and 1; the
    spare last column stands for none. `first_flip` has, for each state, the entry of the next
    table that it reaches when this node is the first to flip. Mass enters the tables only there,
    so the steps without a flip are left out without a subtraction.

    Parameters
    ----------
    children, bits
        For each level, from the first.
    tails
        The ascending states that a product starts from, and their tails after each level.
    size
        The number of states in the image.
    """

    def __init__(
        self, children: list[Indices], bits: list[int], tails: list[Indices], size: int
    ) -> None:
        self._children, self._bits, self._size = children, bits, size
        self._levels: list[kernels.Level] = []
        vertex, column = np.zeros(len(tails[0]), np.uint32), np.arange(len(tails[0]))
        for pairs, longer, rest, bit in zip(children, tails, tails[1:], bits, strict=False):
            value = (longer >> bit & 1).astype(np.intp)
            shorter = np.searchsorted(rest, longer & ~np.uint32(1 << bit))
            parents = np.full((len(rest), 2), len(longer), np.uint32)
            parents[shorter, value] = np.arange(len(shorter))
            value, column = value[column], shorter[column]
            first_flip = pairs[vertex, 1 - value].astype(np.int64) * (len(parents) + 1) + column
            vertex = pairs[vertex, value]
            self._levels.append((pairs, parents, first_flip))
        self._successor = vertex
        heights = [*map(len, children), size + 1]
        self._shapes = [(rows, len(tail) + 1) for rows, tail in zip(heights, tails, strict=True)]
        self._largest = max(rows * columns for rows, columns in self._shapes)
        self.nbytes = 16 * self._largest + sum(x.nbytes for level in self._levels for x in level)

    def update(self, mass: Floats) -> Floats:
        """``mass @ T`` on the image."""
        return sum_by(self._successor, mass, self._size)

    def flips(self, noise: Noise) -> LinearMap:
        """(K - αI) T on the image. All tables take turns in two buffers."""
        require_memory(
            16 * self._largest, "a product through T's decision diagram", "Fix some nodes."
        )
        buffers = np.empty((2, self._largest))
        tables = [buffers[d % 2, : r * c].reshape(r, c) for d, (r, c) in enumerate(self._shapes)]
        odds = (noise.q / (1 - noise.q))[::-1][self._bits].tolist()
        steps, alpha = list(zip(self._levels, odds, tables, tables[1:], strict=False)), noise.alpha

        def left(mass: Floats) -> Floats:
            tables[0][:] = 0
            for level, own_odds, table, below in steps:
                kernels.descend(level, own_odds, mass, table, below)
            return alpha * tables[-1][:-1, 0]

        def right(values: Floats) -> Floats:
            result = np.zeros(self._size)
            tables[-1][:-1, 0], tables[-1][-1] = values, 0
            for level, own_odds, table, below in reversed(steps):
                kernels.ascend(level, own_odds, result, table, below)
            return alpha * result

        return LinearMap(left, right)

    def starting_at(self, states: Indices) -> TransitionDiagram:
        """The diagram for left products with a mass on these states of the image alone."""
        tails = [states]
        for bit in self._bits:
            tails.append(_without_bit(tails[-1], bit))
        return TransitionDiagram(self._children, self._bits, tails, self._size)


def build_diagram(
    chain: SynchronousChain, image: Indices, stop: Mask | None = None
) -> TransitionDiagram | None:
    """The diagram, if it beats the butterfly. States in `stop` lead to a spare last vertex.

    It is built from the leaves, which are the successors' positions in the image. Two neighbours
    differ in the last node, and each distinct pair of them is a vertex of the level above.
    """
    if len(image) > _MOST_IMAGE * chain.size:
        return None
    if len(chain.nodes) < threshold(_LEAST_NODES, "diagrams", 0):
        return None
    deadline, (bits, tails) = current_deadline(), _greedy_order(chain, image)
    # The states in the order in which the first of `bits` is the most significant.
    masks = [1 << bit for bit in reversed(bits)]
    low, high = span(masks[:_LOW_BITS]), span(masks[_LOW_BITS:])
    vertices: Indices = np.empty(chain.size, np.uint32)
    for row, offset in zip(vertices.reshape(len(high), -1), high, strict=True):
        deadline.require(task="T's decision diagram")
        states = low | offset
        row[:] = chain.image.ranks(chain.successors.take(states))
        if stop is not None:
            row[stop[states]] = len(image)
    children: list[Indices] = []
    allowed = _MOST_ENTRIES * chain.size
    for tail in reversed(tails[:-1]):
        deadline.require(task="T's decision diagram")
        pairs, vertices = _merge_pairs(vertices)
        children.insert(0, pairs)
        allowed -= len(pairs) * len(tail)
        if allowed < 0:
            return None
    return TransitionDiagram(children, bits, tails, len(image))


def _greedy_order(chain: SynchronousChain, image: Indices) -> tuple[list[int], list[Indices]]:
    """The nodes' bits in an order that keeps each next table small, and the tails in that order.

    The tails that a node would merge are counted on a sample, and the vertices are guessed from the
    wiring: the nodes done matter through their values, or else through the rules that read them.
    Against the order of the file, this made ν of two models of 22 and 23 nodes 2.4 and 1.6 times
    as fast.
    """
    n, regulators = len(chain.nodes), regulators_of(chain.network)
    reads = np.array([sum(1 << n - 1 - i for i in set(read)) for read in regulators])
    bits: list[int] = []
    tails, done, left = [image], 0, 1 << np.arange(n)
    while len(left):
        last = tails[-1]
        partners = last[:: len(last) // _SAMPLE | 1, None] ^ left.astype(last.dtype)
        merged = (last.take(last.searchsorted(partners), mode="clip") == partners).mean(axis=0)
        after = (done | left)[:, None]
        begun, unfinished = reads & after > 0, reads & ~after > 0
        needed = np.bitwise_count(np.bitwise_or.reduce(reads & after * unfinished, axis=1))
        vertices = np.minimum(needed, (begun & unfinished).sum(axis=1))
        finished = np.minimum((begun & ~unfinished).sum(axis=1), len(bits) + 1 - needed / 2)
        best = (vertices + _BITS_OF_A_RULE * finished + np.log2(1 - merged / 2)).argmin()
        bits.append(int(left[best]).bit_length() - 1)
        done, left = done | left[best], np.delete(left, best)
        tails.append(_without_bit(last, bits[-1]))
    return bits, tails


def _merge_pairs(vertices: Indices) -> tuple[Indices, Indices]:
    """The distinct neighbouring pairs, and each pair's number. It overwrites `vertices`."""
    keys = vertices.view(np.uint64)
    known, done, count = np.empty(1 << 10, np.uint64), 0, 0
    while done < len(keys):
        if count == len(known):
            known = np.concatenate([known, np.empty(3 * count, np.uint64)])
        stop = min(len(keys), done + _CHUNK)
        done, count = kernels.number_keys(keys, vertices, done, stop, known, count)
    return known[:count].copy().view(np.uint32).reshape(-1, 2), vertices[: len(keys)]


def _without_bit(tails: Indices, bit: int) -> Indices:
    return distinct(tails & ~np.uint32(1 << bit))


def distinct(values: Indices) -> Indices:
    """The distinct values, ascending. Sorting is many times quicker than `numpy.unique`."""
    values = np.sort(values)
    return np.delete(values, np.flatnonzero(values[1:] == values[:-1]))


def span(masks: Iterable[int]) -> Indices:
    """The XOR of every subset of `masks`, with the first of them changing fastest."""
    states = np.zeros(1, np.int64)
    for mask in masks:
        states = np.concatenate([states, states ^ mask])
    return states
