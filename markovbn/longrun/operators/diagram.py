"""Flips followed by an update, from T's image to itself, without a vector over all states.

The flips are applied one node at a time. Once d nodes are done, their values
matter only through the function that T still is of the others: a vertex in level d of T's decision
diagram. The other nodes still hold a tail of some state of the image. So the mass fits in a table
of vertices × tails. In published models all n tables together have about 2^n entries, where the
butterfly passes n times over that many. The order of the nodes changes that several times over.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.chain.noise import Noise
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.longrun import kernels
from markovbn.longrun.operators.transition import ADVICE, LinearMap, distinct, subsets
from markovbn.network.network import regulators_of

_LEAST_NODES = 13
# Beyond these shares of 2^n, for the image and for all tables, the butterfly is quicker.
_MOST_IMAGE = 1 / 6
_MOST_ENTRIES = 6
_CHUNK = 1 << 24
_LOW_BITS = 16
_SAMPLE = 128
# The bits that a rule adds to the number of vertices once all its regulators are done.
_BITS_OF_A_RULE = 0.6


class DiagramLevel(NamedTuple):
    """One node's step from a table to the next.

    `children` has each vertex's two vertices in the next table. `parents` has, for each tail of
    the next table, its columns in this one when the node is 0 and 1; the spare last column stands
    for none. `first_flip` has, for each state of the image, the entry of the next table that it
    reaches when this node is the first to flip.
    """

    children: Indices
    parents: Indices
    first_flip: Indices
    shape: tuple[int, int]


class TransitionDiagram(NamedTuple):
    """A level for each of `bits`. The last table has a row for each state of the image."""

    levels: list[DiagramLevel]
    bits: list[int]
    size: int

    @property
    def nbytes(self) -> int:
        """The memory of the levels, and of the two tables that a product works on."""
        largest = max(rows * columns for *_, (rows, columns) in self.levels)
        return 16 * largest + sum(array.nbytes for *arrays, _ in self.levels for array in arrays)

    def flips(self, noise: Noise) -> LinearMap:
        """(K - αI) T, as in `TransitionOperator.flips`."""
        steps = list(
            zip(self.levels, (noise.q / (1 - noise.q))[::-1][self.bits].tolist(), strict=True)
        )
        shapes = [level.shape for level in self.levels] + [(self.size + 1, 2)]
        largest = max(rows * columns for rows, columns in shapes)
        require_memory(16 * largest, "a product through T's decision diagram", ADVICE)
        space = np.empty((2, largest))
        tables = [space[d % 2, : r * c].reshape(r, c) for d, (r, c) in enumerate(shapes)]
        alpha = noise.alpha

        def left(mass: Floats) -> Floats:
            tables[0][:] = 0
            for d, (level, odds) in enumerate(steps):
                children, parents, first, _ = level
                kernels.descend(children, parents, first, odds, mass, tables[d], tables[d + 1])
            return alpha * tables[-1][:-1, 0]

        def right(values: Floats) -> Floats:
            result = np.zeros(self.size)
            tables[-1][:-1, 0], tables[-1][-1] = values, 0
            for d, (level, odds) in reversed(list(enumerate(steps))):
                children, parents, first, _ = level
                kernels.ascend(children, parents, first, odds, result, tables[d], tables[d + 1])
            return alpha * result

        return LinearMap(left, right)

    def starting_at(self, states: Indices) -> TransitionDiagram:
        """The diagram for left products with a mass on these states of the image alone."""
        children = [level.children for level in self.levels]
        return TransitionDiagram(
            _levels(children, _tails(states, self.bits), self.bits), self.bits, self.size
        )


def build_diagram(
    chain: SynchronousChain, image: Indices, stop: Mask | None
) -> TransitionDiagram | None:
    """The diagram, if it beats the butterfly. States in `stop` lead to a spare last vertex."""
    n = len(chain.nodes)
    if len(image) > _MOST_IMAGE * chain.size or n < threshold(_LEAST_NODES, "diagrams", 0):
        return None
    bits, tails = _greedy_order(chain, image)
    # The states in the order in which the first of `bits` is the most significant.
    low, high = (
        subsets(part) for part in (bits[: -_LOW_BITS - 1 : -1], bits[-_LOW_BITS - 1 :: -1])
    )
    vertices: Indices = np.empty(chain.size, np.uint32)
    for row, offset in zip(vertices.reshape(len(high), -1), high, strict=True):
        states = low | offset
        row[:] = chain.image.ranks(chain.successors.take(states))
        if stop is not None:
            row[stop[states]] = len(image)
    children: list[Indices] = []
    allowed = _MOST_ENTRIES * chain.size
    for d in range(n - 1, -1, -1):
        pairs, vertices = _merge_pairs(vertices)
        children.insert(0, pairs)
        allowed -= len(pairs) * len(tails[d])
        if allowed < 0:
            return None
    return TransitionDiagram(_levels(children, tails, bits), bits, len(image))


def _greedy_order(chain: SynchronousChain, image: Indices) -> tuple[list[int], list[Indices]]:
    """The nodes' bits in an order that keeps each next table small, and the tails in that order.

    The tails that a node would merge are counted on a sample, and the vertices are guessed from the
    wiring: the nodes done matter through their values, or else through the rules that read them.
    """
    n = len(chain.nodes)
    reads = np.array(
        [sum(1 << n - 1 - i for i in set(read)) for read in regulators_of(chain.network)]
    )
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
        tails.append(_tails(last, bits[-1:])[1])
    return bits, tails


def _tails(states: Indices, bits: list[int]) -> list[Indices]:
    """`states`, and their distinct values as each of `bits` is cleared in turn."""
    tails = [states]
    for bit in bits:
        tails.append(distinct(tails[-1] & ~np.uint32(1 << bit)))
    return tails


def _levels(children: list[Indices], tails: list[Indices], bits: list[int]) -> list[DiagramLevel]:
    levels, vertex, column = [], np.zeros(len(tails[0]), np.uint32), np.arange(len(tails[0]))
    for pairs, longer, rest, bit in zip(children, tails, tails[1:], bits, strict=False):
        value = (longer >> bit & 1).astype(np.intp)
        shorter = np.searchsorted(rest, longer & ~np.uint32(1 << bit))
        parents = np.full((len(rest), 2), len(longer), np.uint32)
        parents[shorter, value] = np.arange(len(shorter))
        value, column = value[column], shorter[column]
        first_flip = pairs[vertex, 1 - value].astype(np.int64) * (len(parents) + 1) + column
        vertex = pairs[vertex, value]
        levels.append(DiagramLevel(pairs, parents, first_flip, (len(pairs), len(longer) + 1)))
    return levels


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
