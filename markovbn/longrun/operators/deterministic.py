"""T as a map, for a deterministic network: 10 bytes a state, and 32 for each of the image."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.enumeration import Decomposition, decompose, enumerate_basins
from markovbn.attractors.result import Basins
from markovbn.chain.noise import Noise
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.linalg.sparse import PLAIN_TERMS, spread_by, sum_by
from markovbn.longrun import kernels
from markovbn.longrun.operators.diagram import TransitionDiagram, build_diagram
from markovbn.longrun.operators.transition import LinearMap, TransitionOperator, distinct, require

_CHUNK = 1 << 20
# The successors, their ranks, and the sets of the image.
_BYTES_PER_STATE = 10
_NANOSECONDS = 5
# For less than this share of the image, a diagram of its own repays the making.
_SMALL_PART = 1 / 16


class DeterministicTransition(TransitionOperator):
    """Each state has one successor, so one sweep solves with I - αT."""

    chain: SynchronousChain
    cheap_resolvent = True

    def __init__(self, chain: SynchronousChain) -> None:
        task = "the stationary distribution"
        require(chain, _BYTES_PER_STATE * chain.size, task, _NANOSECONDS * chain.size)
        self.chain = chain

    @cached_property
    def _parts(self) -> Decomposition:
        return decompose(self.chain)

    @cached_property
    def states(self) -> Indices:
        return self.chain.image.members()

    @property
    def recurrent(self) -> Indices:
        return self._parts.cycles

    @property
    def offsets(self) -> Indices:
        return self._parts.offsets

    @property
    def avoids_full_vectors(self) -> bool:
        return self.diagram is not None

    @cached_property
    def basins(self) -> Basins:
        return enumerate_basins(self.chain, self._parts)

    @cached_property
    def shares(self) -> Floats:
        lengths = np.diff(self.offsets)
        return np.repeat(1 / lengths, lengths)

    @cached_property
    def _ranks(self) -> Indices:
        return self.chain.image.ranks(self.chain.successors)

    @cached_property
    def _downhill(self) -> Indices:
        """The image's transient states, each before its successor."""
        depth = self._parts.depth
        return np.argsort(-depth, kind="stable")[: len(depth) - len(self.recurrent)]

    @cached_property
    def diagram(self) -> TransitionDiagram | None:
        """T's decision diagram, if products through it beat those over all states."""
        return build_diagram(self.chain, self.states, None)

    @property
    def nbytes(self) -> float:
        products = 24 * self.chain.size if self.diagram is None else self.diagram.nbytes
        return _BYTES_PER_STATE * self.chain.size + 32 * len(self.states) + products

    def gather(self, mass: Floats) -> Floats:
        count = len(self.states)
        if mass.ndim == 1:
            return sum_by(self._ranks, mass, count)
        if self.chain.size > PLAIN_TERMS:
            return np.array([self.gather(row) for row in mass])
        cells = self._ranks + count * np.arange(len(mass))[:, None]
        return (
            np.bincount(cells.ravel(), mass.ravel(), len(mass) * count)
            .astype(float)
            .reshape(-1, count)
        )

    def advance(self, mass: Floats) -> Floats:
        return sum_by(self._parts.successor, mass, len(mass))

    def spread(self, values: Floats) -> Floats:
        return spread_by(self._ranks, values, np.empty(self.chain.size))

    def split(self, mass: Floats) -> Floats:
        return sum_by(self._parts.label, mass, self.n_attractors)

    def expect(self, values: Floats) -> Floats:
        return values[self._parts.label]

    def label(self, states: Indices | None = None) -> Indices:
        if states is None:
            return self._parts.label[self._ranks]
        if states is self.states:
            return self._parts.label
        return self._parts.label[self.chain.image.ranks(self.chain.successors[states])]

    def resolvent(self, alpha: float, leak: float, stop: Mask | None) -> LinearMap:
        stopped = np.zeros(len(self.states), bool) if stop is None else stop[self.states]
        graph = self._parts.successor, self._downhill, self.recurrent, self.offsets
        sweep = kernels.FunctionalGraph(*graph, stopped, alpha, leak)
        return LinearMap(
            lambda mass: kernels.sweep_left(sweep, mass.copy()),
            lambda values: kernels.sweep_right(sweep, values.copy()),
        )

    def linear_part(self) -> Indices | None:
        successors, bits = self.chain.successors, 1 << np.arange(len(self.chain.nodes))
        columns = successors[bits] ^ successors[0]
        for bit, column in zip(bits, columns, strict=True):
            if (successors[bit : 2 * bit] != successors[:bit] ^ column).any():
                return None
        return columns.astype(np.int64)

    def flips(self, noise: Noise, stop: Mask | None) -> LinearMap:
        diagram = self.diagram
        if diagram is not None and stop is not None:
            diagram = build_diagram(self.chain, self.states, stop)
        return super().flips(noise, stop) if diagram is None else diagram.flips(noise)

    def flip_part(self, noise: Noise, mass: Floats) -> Floats:
        part = np.flatnonzero(mass)
        if self.diagram is None or not 0 < len(part) < _SMALL_PART * len(mass):
            return super().flip_part(noise, mass)
        return self.diagram.starting_at(self.states[part]).flips(noise).left(mass[part])

    def moves(self, bits: int) -> tuple[Indices, Indices]:
        found = []
        for start in range(0, self.chain.size, _CHUNK):
            targets = self.chain.successors[start : start + _CHUNK].astype(np.uint64) & bits
            sources = np.arange(start, start + len(targets), dtype=np.uint64) & bits
            found.append(distinct(sources << 32 | targets))
        pairs = distinct(np.concatenate(found))
        return (pairs >> 32).astype(np.int64), (pairs & 0xFFFFFFFF).astype(np.int64)
