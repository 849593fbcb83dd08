"""The probabilistic Boolean network."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from markovbn._runtime.checks import check_number
from markovbn.errors import InputError
from markovbn.network.annotations import Annotated
from markovbn.network.network import Network, describe, node_positions
from markovbn.network.pinning import Pinning
from markovbn.network.rule import COPY, Rule

# Files round their probabilities, as in 0.3333, so a sum this close to 1 is scaled to 1.
SUM_TOLERANCE = 1e-4


class Choice(NamedTuple):
    """One of a node's rules, the positions of the nodes it reads, and its probability."""

    rule: Rule
    regulators: tuple[int, ...]
    probability: float


@dataclass(frozen=True, repr=False)
class ProbabilisticNetwork(Annotated):
    """An immutable network whose nodes each draw one of their rules, independently at each step.

    Make one with `markovbn.load` or `markovbn.parse`; the constructor itself is internal.

    Attributes
    ----------
    nodes : tuple of str
    """

    nodes: tuple[str, ...]
    _choices: tuple[tuple[Choice, ...], ...]
    _fixed: tuple[tuple[str, int], ...] = ()

    @property
    def inputs(self) -> tuple[str, ...]:
        """The nodes that keep their value."""
        return tuple(
            name
            for position, name in enumerate(self.nodes)
            if all(choice[:2] == (COPY, (position,)) for choice in self._choices[position])
        )

    def fix(self, values: Mapping[str, int]) -> ProbabilisticNetwork:
        """Pin nodes from time 0, as `Network.fix` does."""
        pinning = Pinning(self.nodes, values, self.fixed)
        choices = tuple(
            tuple(Choice(*pinning.apply(rule, read), p) for rule, read, p in self._choices[node])
            for node in pinning.kept
        )
        net = ProbabilisticNetwork(pinning.nodes, choices, pinning.fixed)
        return net._annotated(self._notes, self._kinetics.given(net.nodes, net.fixed))

    def __repr__(self) -> str:
        return describe("ProbabilisticNetwork", self.nodes, self.inputs, self.fixed)


AnyNetwork: TypeAlias = Network | ProbabilisticNetwork


def check_network(net: object) -> AnyNetwork:
    """`net`, if it is a network."""
    if not isinstance(net, AnyNetwork):
        raise InputError(
            f"expected a network, not {type(net).__name__}; "
            "read a file with markovbn.load or rule text with markovbn.parse"
        )
    return net


def choices_of(net: AnyNetwork) -> tuple[tuple[Choice, ...], ...]:
    """Each node's rules with their probabilities, for either kind of network."""
    if isinstance(net, ProbabilisticNetwork):
        return net._choices
    return tuple((Choice(*pair, 1.0),) for pair in zip(net._rules, net._regulators, strict=True))


def assemble_probabilistic(
    rules: Mapping[str, Sequence[tuple[Rule, Sequence[str], float]]],
) -> ProbabilisticNetwork:
    """The network with these (rule, regulators, probability); other names follow as inputs."""
    positions = node_positions(rules, (names for node in rules.values() for _, names, _ in node))
    choices = []
    for name, options in rules.items():
        total = math.fsum(check_number(f"a probability of {name}", p, 0, 1) for *_, p in options)
        if round(abs(total - 1), 12) > SUM_TOLERANCE:
            raise InputError(f"the probabilities of the rules of {name} sum to {total:.6g}, not 1")
        scale = 1.0 if abs(total - 1) < 1e-15 else total
        choices.append(
            tuple(
                Choice(rule, tuple(positions[read] for read in names), p / scale)
                for rule, names, p in options
                if p > 0
            )
        )
    choices += [(Choice(COPY, (node,), 1.0),) for node in range(len(rules), len(positions))]
    return ProbabilisticNetwork(tuple(positions), tuple(choices))
