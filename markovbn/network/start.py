"""A distribution over states that is given by node name, and so is small at any size.

A start such as "A is on, B is on with probability 0.3, and C and D are equal" is a product of
independent factors, each on a few nodes. Marginals and samples then cost only as much as the
factors do, however many nodes the network has. A product has one plainest form, so two starts that
are written differently but with the same groups compare as equal.
"""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import unknown_node
from markovbn._runtime.types import Floats
from markovbn.errors import InputError

# A joint distribution must sum to 1 up to rounding, since it is not scaled. A round number.
_SUM_TOLERANCE = 1e-12


class Factor(NamedTuple):
    """The joint distribution of a few nodes.

    Attributes
    ----------
    nodes : tuple of str
    states : tuple of tuple of int
        The values that the nodes can take together, sorted.
    probabilities : tuple of float
        The positive probability of each of the states.
    """

    nodes: tuple[str, ...]
    states: tuple[tuple[int, ...], ...]
    probabilities: tuple[float, ...]

    @classmethod
    def of(cls, nodes: Iterable[str], masses: Iterable[tuple[Iterable[int], float]]) -> Factor:
        """The factor with these (values, probability) pairs. Repeated values add up."""
        total: dict[tuple[int, ...], float] = {}
        for values, mass in masses:
            if mass > 0:
                state = tuple(values)
                total[state] = total.get(state, 0.0) + mass
        states = tuple(sorted(total))
        return cls(tuple(nodes), states, tuple(map(total.__getitem__, states)))

    @property
    def is_uniform(self) -> bool:
        """Whether every combination of values is equally likely."""
        return len(self.states) == 1 << len(self.nodes) and len(set(self.probabilities)) == 1


@dataclass(frozen=True)
class ProductStart:
    """Independent factors on disjoint groups of nodes. Any other node is 0 or 1 at even odds."""

    factors: tuple[Factor, ...] = ()

    @classmethod
    def of(cls, factors: Iterable[Factor]) -> ProductStart:
        """The product in its plainest form: certain nodes apart, and no uniform factor."""
        plain = []
        for factor in factors:
            columns = dict(zip(factor.nodes, zip(*factor.states, strict=True), strict=True))
            unsure = {name for name, column in columns.items() if len(set(column)) > 1}
            plain += [
                Factor((name,), (column[:1],), (1.0,))
                for name, column in columns.items()
                if name not in unsure
            ]
            if not (rest := _marginal(factor, unsure)).is_uniform:
                plain.append(rest)
        return cls(tuple(sorted(plain)))

    @classmethod
    def from_mapping(cls, nodes: Sequence[str], start: Mapping[Any, Any]) -> ProductStart:
        """Check a start such as ``{"A": 1, "B": 0.3, ("C", "D"): {"00": 0.4, "11": 0.6}}``."""
        factors = [_factor(key, entry) for key, entry in start.items()]
        known = set(nodes)
        for name, count in Counter(name for factor in factors for name in factor.nodes).items():
            if name not in known:
                raise unknown_node(name, nodes)
            if count > 1:
                raise InputError(f"the start gives {name} more than once")
        return cls.of(factors)

    def to_mapping(self) -> dict[Any, Any]:
        """The mapping that `from_mapping` reads."""
        start: dict[Any, Any] = {}
        for nodes, states, probabilities in self.factors:
            if len(nodes) > 1:
                start[nodes] = dict(zip(states, probabilities, strict=True))
            else:
                start[nodes[0]] = states[0][0] if len(states) == 1 else probabilities[1]
        return start

    @property
    def certain(self) -> dict[str, int]:
        """The nodes whose value is certain."""
        return {f.nodes[0]: f.states[0][0] for f in self.factors if len(f.states) == 1}

    def marginal(self, nodes: Iterable[str]) -> ProductStart:
        """The distribution of these nodes alone."""
        kept = set(nodes)
        return ProductStart.of(_marginal(factor, kept) for factor in self.factors)

    def dense(self, nodes: Sequence[str]) -> Floats:
        """The probability of each state of `nodes`, shape (2^n,).

        The states form an array with an axis for each node, and each factor is multiplied in along
        its own axes. That takes one pass over the 2^n states for each factor.
        """
        n, factors = len(nodes), self.marginal(nodes).factors
        mass = np.full((2,) * n, 0.5 ** (n - sum(len(factor.nodes) for factor in factors)))
        for names, states, probabilities in factors:
            table = np.zeros([2 if name in names else 1 for name in nodes])
            columns = dict(zip(names, np.transpose(states), strict=True))
            table[tuple(columns.get(name, 0) for name in nodes)] = probabilities
            mass *= table
        return mass.ravel()

    def sample(
        self, nodes: Sequence[str], size: int, rng: np.random.Generator
    ) -> NDArray[np.uint8]:
        """Random states of `nodes`, shape (size, n).

        All nodes are drawn at even odds, and then each factor draws the values of its own.
        """
        bits = rng.integers(0, 2, (size, len(nodes)), np.uint8)
        position = {name: i for i, name in enumerate(nodes)}
        for names, states, probabilities in self.marginal(nodes).factors:
            drawn = rng.choice(len(states), size, p=probabilities) if len(states) > 1 else 0
            bits[:, [position[name] for name in names]] = np.array(states, np.uint8)[drawn]
        return bits


def _marginal(factor: Factor, kept: Collection[str]) -> Factor:
    """The factor of the `kept` nodes, with the others summed out."""
    columns = [i for i, name in enumerate(factor.nodes) if name in kept]
    states = ([state[i] for i in columns] for state in factor.states)
    return Factor.of(
        (factor.nodes[i] for i in columns), zip(states, factor.probabilities, strict=True)
    )


def _factor(key: Any, entry: Any) -> Factor:
    """Check one entry of a start: a node with its probability of 1, or a group with its table."""
    if not isinstance(key, tuple):
        on = _probability(f"the value of {key} must be 0 or 1, or the probability of 1", entry)
        return Factor.of([key], [([0], 1 - on), ([1], on)])
    group = ", ".join(map(str, key))
    if not hasattr(entry, "items"):
        raise InputError(f"the start of {group} must map their values to probabilities")
    masses = []
    for state, mass in entry.items():
        values = ["01".find(bit) for bit in state] if isinstance(state, str) else np.ravel(state)
        if len(values) != len(key) or any(value not in (0, 1) for value in values):
            raise InputError(f"{state!r} does not give 0 or 1 for each of {group}")
        demand = f"the start of {group} needs a probability for {state!r}"
        masses.append(([int(value) for value in values], _probability(demand, mass)))
    if abs((total := math.fsum(mass for _, mass in masses)) - 1) > _SUM_TOLERANCE:
        raise InputError(f"the probabilities of the start of {group} sum to {total:.15g}, not 1")
    return Factor.of(key, masses)


def _probability(demand: str, value: Any) -> float:
    """`value` as a float, if it lies from 0 to 1. Otherwise the error states the `demand`."""
    if not isinstance(value, numbers.Real | np.bool_) or not 0 <= float(value) <= 1:
        raise InputError(f"{demand}, not {value!r}")
    return float(value)
