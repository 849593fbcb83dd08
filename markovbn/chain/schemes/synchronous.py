"""Synchronous updating, in which all nodes update at once, and its deterministic chain."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.limits import require_memory
from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.chain import kernels as state_set_kernels
from markovbn.chain.base import Chain, Scheme
from markovbn.chain.image import PIECE, Scan, StateSet
from markovbn.chain.kernels import States, advance_states, enumerate_successors
from markovbn.chain.program import Program, compile_rules
from markovbn.errors import InputError, TooLargeError
from markovbn.network.network import AnyNetwork, Network, regulators_of, rules_of
from markovbn.network.subnetwork import Subnetwork

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_NODES = 32
ADVICE = 'Use method="symbolic" or method="sample" with basins, or fix some nodes.'
# Words in a row of the interpreter, sized for the second-level cache.
_BLOCK_WORDS = 128


class Synchronous(Scheme):
    """All nodes update at once. In a probabilistic network, each draws one of its rules."""

    name = "synchronous"
    in_step = True

    def __init__(self, network: AnyNetwork, rates: object = None) -> None:
        if rates is not None:
            raise InputError('rates apply only to update="asynchronous"')
        self.network, self.deterministic = network, isinstance(network, Network)
        self.update_odds, self.draw_odds = np.ones(len(network.nodes)), np.zeros(0)

    def chain(self) -> Chain:
        if isinstance(self.network, Network):
            return SynchronousChain(self.network)
        from markovbn.chain.schemes.probabilistic import ProbabilisticChain

        return ProbabilisticChain(self)

    def structure(self) -> Subnetwork:
        return Subnetwork.of(self.network)

    def on(self, part: Subnetwork) -> Synchronous:
        return Synchronous(part.network())

    def transitions(
        self, states: Rows, keep: Floats, change: Floats, most: int
    ) -> tuple[Indices, Rows, Floats] | None:
        unsure = (keep > 0) & (change > 0)
        if (2.0 ** unsure.sum(axis=1).clip(max=64)).sum() > most:
            return None
        sources, odds = np.arange(len(states)), np.ones(len(states))
        targets = states ^ np.packbits(keep == 0, axis=1)
        for node in np.flatnonzero(unsure.any(axis=0)):
            forks = np.flatnonzero(unsure[sources, node])
            flipped, shares = targets[forks], odds[forks] * change[sources[forks], node]
            flipped[:, node >> 3] ^= np.uint8(128 >> (node & 7))
            odds[forks] *= keep[sources[forks], node]
            sources = np.concatenate([sources, sources[forks]])
            targets, odds = np.concatenate([targets, flipped]), np.concatenate([odds, shares])
        return sources, targets, odds


class SynchronousChain(Chain):
    """T as a map: each state has one successor.

    Attributes
    ----------
    network : Network
    program : Program
    """

    update = "synchronous"

    def __init__(self, network: Network) -> None:
        self.network, self.scheme = network, Synchronous(network)
        self.nodes = network.nodes
        self.size = 1 << len(self.nodes)
        pairs = zip(rules_of(network), regulators_of(network), strict=True)
        self.program = compile_rules(len(self.nodes), pairs)
        self._successors: States | None = None
        self._image: StateSet | None = None

    @cached_property
    def scan(self) -> Scan:
        """Passes over the successor table that do not store it."""
        return Scan(self.network, partial(_enumerate, self.program))

    def require(self, n_bytes: float, task: str) -> None:
        """Refuse `task` if it needs too much memory, or state indices of more than 32 bits."""
        task = f"{task} of a network with {len(self.nodes)} nodes"
        require_memory(n_bytes, task, ADVICE)
        if len(self.nodes) > MAX_NODES:
            raise TooLargeError(f"{task} is beyond the limit of {MAX_NODES} nodes", advice=ADVICE)

    @property
    def successors(self) -> States:
        """Each state's successor: 4 bytes a state, kept once made."""
        if self._successors is None:
            self.require(4 * self.size, "the successor table")
            varied = np.arange(len(self.nodes) - 1, -1, -1, dtype=np.int64)
            table = np.empty(max(self.size, 64), np.uint32)
            run_chunks(
                lambda start, stop, _: _enumerate(self.program, varied, start, table[start:stop]),
                len(table),
                PIECE,
                "successors",
            )
            self._successors = table[: self.size]
        return self._successors

    @property
    def image(self) -> StateSet:
        """The states that have a predecessor: 1.5 bits a state, kept once made."""
        if self._image is None:
            self.require(self.size * 3 // 16, "enumerating the states")
            bitmap = np.zeros(max(1, self.size >> 6), np.uint64)
            mark = state_set_kernels.mark.for_steps(2 * self.size)
            self.scan.run(lambda states, *_: mark(bitmap, states), "successors", again=True)
            self._image = StateSet(bitmap)
        return self._image

    def advance(self, states: States, steps: int = 1) -> None:
        """Move each of `states`, a contiguous uint32 array, `steps` ≥ 1 steps on, in place."""
        code, tables, _, n, _ = self.program
        advance = advance_states.for_steps((steps * len(code) + 1000) * (len(states) // 64 + 1))

        def work(start: int, stop: int, _: int) -> None:
            words = min(_BLOCK_WORDS, -(-(stop - start) // 64))
            padded = np.zeros(stop - start + (start - stop) % (64 * words), np.uint32)
            padded[: stop - start] = states[start:stop]
            blocks = padded.view(np.uint64).reshape(-1, 32, words)
            advance(code, tables, self.program.workspace(words), n, steps, blocks)
            states[start:stop] = padded[: stop - start]

        if len(states):
            run_chunks(work, len(states), PIECE, "image")

    def image_successors(self, out: States | None = None) -> States:
        """T on its image: for each member, by rank, the rank of its successor."""
        states = self.image.members(out)
        self.advance(states)
        self.image.replace_by_ranks(states)
        return states

    def matrix(self) -> csr_array:
        from scipy.sparse import csr_array

        index_type = np.int32 if self.size < 2**31 else np.int64
        self.require(self.size * (12 + 2 * np.dtype(index_type).itemsize), "the matrix T")
        arrays = self.successors.astype(index_type), np.arange(self.size + 1, dtype=index_type)
        return csr_array((np.ones(self.size), *arrays), shape=(self.size, self.size))

    def push(self, mass: NDArray[np.float64]) -> NDArray[np.float64]:
        pushed = np.zeros(self.size)
        np.add.at(pushed, self.successors, mass)
        return pushed

    def pull(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return values[self.successors]


def _enumerate(program: Program, varied: NDArray[np.int64], first: int, piece: States) -> None:
    code, tables, _, n, _ = program
    words = min(_BLOCK_WORDS, len(piece) >> 6)
    blocks = piece.view(np.uint64).reshape(-1, 32, words)
    run = enumerate_successors.for_steps((len(code) + 500) * ((1 << n) // 64 + 1))
    run(code, tables, program.workspace(words), n, varied, first, blocks)
