"""Which starts to draw: settings of the inputs, and uniform values of the other nodes.

No trajectory changes an input, so each of the 2^k settings has the known probability 2^-k and
attractors of its own. Only what happens within a setting has to be estimated.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from markovbn._runtime.types import Indices, Rows
from markovbn.chain.base import Scheme
from markovbn.chain.start import Start, product_start
from markovbn.errors import InputError
from markovbn.network.network import Network
from markovbn.network.start import Factor, ProductStart
from markovbn.network.states import index_to_bits, keys_of
from markovbn.network.subnetwork import Subnetwork


class StartDesign(NamedTuple):
    """What is known of the starts before any is drawn.

    Attributes
    ----------
    n : int
    given : dict
        The values that the start prescribes, by position.
    inputs : list of int
        The nodes that keep their value, and start at even odds.
    room : float
        The logarithm of the most attractors that one setting of the inputs can have.
    unsure : tuple of (list of int, Factor)
        The rest of the start: some nodes' positions, and their joint distribution.
    steady : dict
        Every node that keeps its value, with the probability that it starts on.
    """

    n: int
    given: dict[int, int]
    inputs: list[int]
    room: float
    unsure: tuple[tuple[list[int], Factor], ...]
    steady: dict[int, float]

    @classmethod
    def of(cls, scheme: Scheme, start: Start) -> StartDesign:
        """The design for trajectories under `scheme`."""
        net = scheme.network
        n, product = len(net.nodes), sampled_start(net.nodes, start)
        place = {name: node for node, name in enumerate(net.nodes)}
        given = {place[name]: value for name, value in product.certain.items()}
        unsure = [([*map(place.__getitem__, f.nodes)], f) for f in product.factors if f.states[1:]]
        drawn = {node for nodes, _ in unsure for node in nodes}
        structure = scheme.structure()
        steady, deciding = set(structure.inputs), set(range(n))
        if isinstance(net, Network) and scheme.update_odds.all():
            deciding = set(structure.spread()[0].core().positions)
        room = math.log(2) * len(deciding - steady | drawn & steady)
        on = np.full(n, 0.5)
        for names, states, probabilities in product.factors:
            on[[place[name] for name in names]] = np.dot(probabilities, states)
        inputs, shares = sorted(steady - given.keys() - drawn), {i: float(on[i]) for i in steady}
        return cls(n, given, inputs, room, tuple(unsure), shares)

    def settings(self, samples: int, rng: np.random.Generator) -> Rows:
        """States to lay over random ones: every setting if they are few, else √samples of them."""
        k, count = len(self.inputs), max(2, math.isqrt(samples))
        if 1 << k <= min(2 * count, max(1, samples // 2)):
            values = index_to_bits(np.arange(1 << k), k) if k else np.zeros((1, 0), np.uint8)
        elif k < 63:
            values = index_to_bits(rng.choice(1 << k, count, replace=False), k)
        else:
            values = rng.integers(0, 2, (count, k), np.uint8)
        bits = np.zeros((len(values), self.n), np.uint8)
        bits[:, self.inputs] = values
        bits[:, list(self.given)] = list(self.given.values())
        return np.packbits(bits, axis=1)

    def starts(self, count: int, rng: np.random.Generator, settings: Rows | None = None) -> Rows:
        """Random starts, each with its row of `settings` if those are given."""
        laid = self.mask([*self.given, *(() if settings is None else self.inputs)])
        if settings is None:
            settings = self.mask([node for node, value in self.given.items() if value])
        drawn = rng.integers(0, 256, (count, len(laid)), np.uint8)
        for nodes, factor in self.unsure:
            bits = np.zeros((len(factor.states), self.n), np.uint8)
            bits[:, nodes] = factor.states
            chosen = rng.choice(len(bits), count, p=factor.probabilities)
            drawn = drawn & ~self.mask(nodes) | np.packbits(bits, axis=1)[chosen]
        return drawn & ~laid & self.mask(range(self.n)) | settings

    def mask(self, nodes: Any) -> Rows:
        """The state in which just `nodes` are on."""
        bits = np.zeros(self.n, np.uint8)
        bits[list(nodes)] = 1
        return np.packbits(bits)

    def groups(self, states: Rows, nodes: Any) -> Indices:
        """The same number for states that agree on `nodes`."""
        return np.unique(keys_of(states & self.mask(nodes)), return_inverse=True)[1]


def deciding_nodes(net: Network) -> set[int]:
    """Nodes whose values tell the attractors apart."""
    return set(Subnetwork.of(net).spread()[0].core().positions)


def sampled_start(nodes: tuple[str, ...], start: Start) -> ProductStart:
    """A checked `start`, in the form that trajectories are drawn from."""
    if (product := product_start(nodes, start)) is None:
        raise InputError(
            "sampling starts from one state or from the values or probabilities of some nodes, "
            f"not from a list of other than {len(nodes)} numbers"
        )
    return product
