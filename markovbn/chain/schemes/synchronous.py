"""Synchronous updating, in which all nodes update at once, and its deterministic chain.

If some node has several rules, the chain is that of `markovbn.chain.schemes.probabilistic`.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Floats, Rows
from markovbn.chain.base import Chain, Scheme, Steps
from markovbn.chain.image import Scan, StateSet
from markovbn.chain.kernels import States
from markovbn.chain.program import compile_rules
from markovbn.chain.schemes.probabilistic import ProbabilisticChain
from markovbn.errors import InputError, TooLargeError
from markovbn.network.network import AnyNetwork, Network, regulators_of, rules_of
from markovbn.network.subnetwork import Subnetwork

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The index of a state has 32 bits.
MAX_NODES = 32
ADVICE = 'Use method="symbolic" or method="sample" with basins, or fix some nodes.'


class Synchronous(Scheme):
    """All nodes update at once. In a probabilistic network, each draws one of its rules."""

    name = "synchronous"
    in_step = True
    draw_odds = np.zeros(0)

    def __init__(self, network: AnyNetwork, rates: object = None) -> None:
        if rates is not None:
            raise InputError('rates apply only to update="asynchronous"')
        self.network, self.deterministic = network, isinstance(network, Network)

    @cached_property
    def update_odds(self) -> Floats:  # type: ignore[override]
        """All ones. Enumeration never asks, so a sweep over small networks does not make them."""
        return np.ones(len(self.network.nodes))

    def chain(self) -> Chain:
        if isinstance(self.network, Network):
            return SynchronousChain(self.network, self)
        return ProbabilisticChain(self)

    def structure(self) -> Subnetwork:
        return Subnetwork.of(self.network)

    def on(self, part: Subnetwork) -> Synchronous:
        return Synchronous(part.network())

    def transitions(self, states: Rows, keep: Floats, change: Floats, most: int) -> Steps | None:
        """The certain changes come first; each undecided node then splits a step in two."""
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

    The map comes in two forms. `successors` is its whole table. `image` and `image_successors`
    restrict it to the states that have a predecessor, which takes far less memory and still holds
    every attractor. Each takes time up to linear in 2^n.

    The chain of a network of any size can be made. Whatever needs the states refuses more than
    `MAX_NODES` nodes.

    Attributes
    ----------
    network : Network
    program : Program
        The compiled rules, whose `advance` moves states on.
    """

    update = "synchronous"
    _successors: States | None = None
    _image: StateSet | None = None

    def __init__(self, network: Network, scheme: Synchronous | None = None) -> None:
        super().__init__(scheme or Synchronous(network))
        self.network = network
        pairs = zip(rules_of(network), regulators_of(network), strict=True)
        self.program = compile_rules(len(self.nodes), pairs)

    def require(self, n_bytes: float, task: str) -> None:
        """Refuse `task` if it needs too much memory, or state indices of more than 32 bits."""
        task = f"{task} of a network with {len(self.nodes)} nodes"
        require_memory(n_bytes, task, ADVICE)
        if len(self.nodes) > MAX_NODES:
            raise TooLargeError(f"{task} is beyond the limit of {MAX_NODES} nodes", advice=ADVICE)

    @cached_property
    def scan(self) -> Scan:
        """Passes over the successors that do not store them."""
        return Scan(self.network, self.program)

    # The next two take long, and in Python 3.11 `cached_property` would lock out other threads.
    @property
    def successors(self) -> States:
        """Each state's successor: 4 bytes a state, kept once made."""
        if self._successors is None:
            self.require(4 * self.size, "the successor table")
            self._successors = self.program.successor_table()
        return self._successors

    @property
    def image(self) -> StateSet:
        """The states that have a predecessor: 1.5 bits a state, kept once made."""
        if self._image is None:
            self.require(self.size * 3 // 16, "enumerating the states")
            self._image = self.scan.image()
        return self._image

    def image_successors(self, out: States | None = None) -> States:
        """T on its image: for each member, by rank, the rank of its successor."""
        return self.image.ranks(self.program.advance(self.image.members(out)), in_place=True)

    def matrix(self) -> csr_array:
        from scipy.sparse import csr_array

        index_type = np.int32 if self.size < 2**31 else np.int64
        self.require(self.size * (12 + 2 * np.dtype(index_type).itemsize), "the matrix T")
        arrays = self.successors.astype(index_type), np.arange(self.size + 1, dtype=index_type)
        return csr_array((np.ones(self.size), *arrays), shape=(self.size, self.size))

    def push(self, mass: Floats) -> Floats:
        pushed = np.zeros(self.size)
        np.add.at(pushed, self.successors, mass)
        return pushed

    def pull(self, values: Floats) -> Floats:
        return values[self.successors]
