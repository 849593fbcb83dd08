"""The deterministic Boolean network.

The probabilistic Boolean network.

Pinning nodes: the bookkeeping that every kind of network shares.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from markovbn._runtime.checks import check_number, unknown_node
from markovbn.errors import InputError, warn, warns_caller
from markovbn.network.annotations import NO_KINETICS, Annotated, Kinetics, annotated
from markovbn.network.rule import COPY, Rule, pack_table


@dataclass(frozen=True, repr=False)
class Network(Annotated):
    """An immutable Boolean network: named nodes, each with one rule.

    Make one with `markovbn.load`, `markovbn.parse` or a ``from_`` method; the constructor itself
    is internal.

    Attributes
    ----------
    nodes : tuple of str
        The names. The first is the most significant bit of a state's index.
    """

    nodes: tuple[str, ...]
    # Rule i reads, as its arguments, the distinct nodes at the positions _regulators[i].
    _rules: tuple[Rule, ...]
    _regulators: tuple[tuple[int, ...], ...]
    _fixed: tuple[tuple[str, int], ...] = ()
    _kinetics: Kinetics = field(default=NO_KINETICS, init=False, hash=False)

    @classmethod
    @warns_caller
    def from_rules(cls, rules: Mapping[str, str]) -> Network:
        """Build a network from each node's rule as text. A name without a rule is an input.

        Examples
        --------
        >>> Network.from_rules({"A": "B & !C", "B": "A or C"})
        <Network of 3 nodes: A, B, C; inputs: C>
        """
        from markovbn.network.rule_text import parse_rules

        if not hasattr(rules, "items"):
            kind = type(rules).__name__
            raise InputError(f"expected a mapping of node names to rules, not {kind}")
        names = check_names(name for name, _ in rules.items())
        parsed, notes = parse_rules({name: rules[name] for name in names})
        for note in notes:
            warn(note)
        return annotated(assemble(parsed), notes, NO_KINETICS)

    @classmethod
    def from_truth_tables(cls, tables: Mapping[str, tuple[Sequence[str], ArrayLike]]) -> Network:
        """Build a network from each node's regulators and truth table.

        Parameters
        ----------
        tables : mapping of str to (sequence of str, array_like)
            For each node, its k regulators and its 2^k values in the rows 00, 01, 10, 11, the
            first regulator being the most significant bit. A name without a table is an input.

        Examples
        --------
        >>> Network.from_truth_tables({"A": (["A", "B"], [0, 1, 1, 1])})
        <Network of 2 nodes: A, B; inputs: B>
        """
        return assemble({name: _table_rule(name, entry) for name, entry in tables.items()})

    @classmethod
    def from_successors(cls, successors: ArrayLike, nodes: Sequence[str] | None = None) -> Network:
        """Build a network from the index of each state's successor.

        Parameters
        ----------
        successors : array_like of int, shape (2^n,)
        nodes : sequence of str, optional
            The n names; by default x1, x2 and so on.

        Examples
        --------
        >>> Network.from_successors([0, 3, 3, 2])
        <Network of 2 nodes: x1, x2>
        """
        table = np.asarray(successors)
        n = table.size.bit_length() - 1
        if table.ndim != 1 or n < 1 or table.size != 1 << n or table.dtype.kind not in "iu":
            raise InputError(
                "successors must be a list of 2, 4, 8, ... integers, "
                f"not an array of shape {table.shape} and type {table.dtype}"
            )
        for state in np.flatnonzero((table < 0) | (table >= table.size))[:1]:
            raise InputError(
                f"the successor of state {state} is {table[state]}, outside 0 to {table.size - 1}"
            )
        names = numbered_nodes(n) if nodes is None else check_names(nodes)
        if len(names) != n:
            raise InputError(f"{table.size} states need {n} node names, not {len(names)}")
        rules = {}
        for position, name in enumerate(names):
            cube = (table >> (n - 1 - position) & 1).astype(bool).reshape((2,) * n)
            read = [i for i in range(n) if (cube.take(0, i) != cube.take(1, i)).any()]
            values = cube[tuple(slice(None) if i in read else 0 for i in range(n))].ravel()
            rules[name] = Rule.from_table(len(read), pack_table(values)), [names[i] for i in read]
        return assemble(rules)

    @property
    def rules(self) -> dict[str, str]:
        """Each node's rule as text, which `from_rules` reads."""
        from markovbn.network.printer import rule_text

        return {
            name: rule_text(name, rule, [self.nodes[position] for position in read])
            for name, rule, read in zip(self.nodes, self._rules, self._regulators, strict=True)
        }

    @property
    def inputs(self) -> tuple[str, ...]:
        """The nodes that keep their value: those without a rule, or with the rule ``A, A``."""
        return tuple(
            name
            for position, name in enumerate(self.nodes)
            if self._regulators[position] == (position,) and self._rules[position] == COPY
        )

    def fix(self, values: Mapping[str, int]) -> Network:
        """Pin nodes from time 0, which removes them from the state space and from the noise.

        Parameters
        ----------
        values : mapping of str to 0 or 1
            A knockout, an over-expression or a chosen input for each name.

        Examples
        --------
        >>> Network.from_successors([0, 3, 3, 2]).fix({"x2": 0})
        <Network of 1 node: x1; inputs: x1; fixed: x2=0>
        """
        pinning = Pinning(self.nodes, values, self.fixed)
        pairs = [pinning.apply(self._rules[i], self._regulators[i]) for i in pinning.kept]
        rules, regulators = zip(*pairs, strict=True)
        net = Network(pinning.nodes, rules, regulators, pinning.fixed)
        return annotated(net, self._notes, self._kinetics.given(net.nodes, net.fixed))

    def __repr__(self) -> str:
        return describe("Network", self.nodes, self.inputs, self.fixed)


def assemble(rules: Mapping[str, tuple[Rule, Sequence[str]]]) -> Network:
    """The network with these rules and regulators; names without a rule follow as inputs."""
    positions = node_positions(rules, (names for _, names in rules.values()))
    inputs = range(len(rules), len(positions))
    regulators = [tuple(positions[name] for name in names) for _, names in rules.values()]
    return Network(
        tuple(positions),
        tuple(rule for rule, _ in rules.values()) + (COPY,) * len(inputs),
        (*regulators, *((position,) for position in inputs)),
    )


def node_positions(targets: Iterable[str], regulators: Iterable[Sequence[str]]) -> dict[str, int]:
    """The node order: the targets of rules, then other names in order of first use."""
    names = dict.fromkeys(targets)
    for group in regulators:
        names.update(dict.fromkeys(group))
    return {name: position for position, name in enumerate(check_names(names))}


def check_names(names: Iterable[str]) -> tuple[str, ...]:
    """`names` as a tuple, if they are distinct, non-empty strings and there is at least one."""
    seen: dict[str, None] = {}
    for name in names:
        if not isinstance(name, str) or not name:
            raise InputError(f"a node's name must be a non-empty string, not {name!r}")
        if name in seen:
            raise InputError(f"the name {name!r} is given twice")
        seen[str(name)] = None
    if not seen:
        raise InputError("a network needs at least one node")
    return tuple(seen)


def numbered_nodes(n: int) -> tuple[str, ...]:
    """The names x1 to xn."""
    return tuple(f"x{number}" for number in range(1, n + 1))


def describe(
    kind: str, nodes: Sequence[str], inputs: Sequence[str], fixed: Mapping[str, int]
) -> str:
    """A network's ``repr``: one line, however large it is."""

    def shorten(names: Sequence[str]) -> str:
        return ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")

    parts = [f"{kind} of {len(nodes)} node{'s' * (len(nodes) != 1)}: {shorten(nodes)}"]
    if inputs:
        parts.append(f"inputs: {shorten(inputs)}")
    if fixed:
        parts.append(f"fixed: {shorten([f'{name}={value}' for name, value in fixed.items()])}")
    return f"<{'; '.join(parts)}>"


def _table_rule(name: str, entry: Any) -> tuple[Rule, tuple[str, ...]]:
    try:
        regulators, table = entry
        names = (regulators,) if isinstance(regulators, str) else tuple(regulators)
        values = np.asarray(table)
    except (TypeError, ValueError):
        raise InputError(f"the entry of {name} must be a pair (regulators, truth table)") from None
    if len(set(names)) != len(names):
        raise InputError(f"the regulators of {name} repeat a name: {names}")
    if values.shape != (1 << len(names),):
        raise InputError(
            f"the truth table of {name} needs {1 << len(names)} values for its {len(names)} "
            f"regulators, but has shape {values.shape}"
        )
    if values.dtype.kind not in "biuf" or not np.isin(values, (0, 1)).all():
        raise InputError(f"the truth table of {name} may hold only 0 and 1")
    return Rule.from_table(len(names), pack_table(values)), names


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
        return annotated(net, self._notes, self._kinetics.given(net.nodes, net.fixed))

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


def rules_of(net: Network) -> tuple[Rule, ...]:
    """Each node's rule. These are functions, so that they are no part of the public class."""
    return net._rules


def regulators_of(net: Network) -> tuple[tuple[int, ...], ...]:
    """For each node, the positions of the nodes that its rule reads, in the order of arguments."""
    return net._regulators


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


def node_values(nodes: Sequence[str], values: Mapping[str, Any]) -> dict[int, int]:
    """Check a mapping of names to 0 or 1, and key it by the nodes' positions."""
    if not hasattr(values, "items"):
        raise InputError(f"expected a mapping of node names to 0 or 1, not {values!r}")
    positions = {name: position for position, name in enumerate(nodes)}
    checked = {}
    for name, value in values.items():
        if name not in positions:
            raise unknown_node(name, nodes)
        if getattr(value, "ndim", 0) or value not in (0, 1):
            raise InputError(f"the value of {name} must be 0 or 1, not {value!r}")
        checked[positions[name]] = int(value)
    return checked


class Pinning:
    """What remains of a list of nodes, and of their rules, when some are pinned.

    Attributes
    ----------
    kept : dict
        The new position of each free node, by its old one.
    nodes : tuple of str
        The free nodes.
    fixed : tuple of (str, int)
        The pinned nodes, those pinned `earlier` first.
    """

    def __init__(
        self, nodes: Sequence[str], values: Mapping[str, Any], earlier: Mapping[str, int]
    ) -> None:
        for name in earlier:
            if name in values:
                raise InputError(f"{name} is already fixed at {earlier[name]}")
        self._values = node_values(nodes, values)
        free = [old for old in range(len(nodes)) if old not in self._values]
        if not free:
            raise InputError("cannot fix every node: at least one must stay free")
        self.kept = {old: new for new, old in enumerate(free)}
        self.nodes = tuple(nodes[old] for old in free)
        self.fixed = (*earlier.items(), *((nodes[i], v) for i, v in self._values.items()))

    def apply(self, rule: Rule, regulators: Sequence[int]) -> tuple[Rule, tuple[int, ...]]:
        """`rule` with the pinned values filled in, and the new positions of what it still reads."""
        pinned = {i: self._values[r] for i, r in enumerate(regulators) if r in self._values}
        return rule.restrict(pinned), tuple(self.kept[r] for r in regulators if r in self.kept)
