"""Boolean networks, deterministic and probabilistic: named nodes, and the rules that update them.

A network is immutable and knows nothing of update schemes, noise or attractors. Analyses are
functions that take one. Within it, a rule is a function of positional arguments, and the nodes that
it reads are given by their positions.

A deterministic network is the special case in which each node has one rule, with probability 1.
`choices_of` shows both kinds in that one form, so that most code need not tell them apart.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from markovbn._runtime.checks import unknown_node
from markovbn.errors import InputError, warn, warns_caller
from markovbn.network.annotations import NO_KINETICS, Annotated, Kinetics, annotated
from markovbn.network.rule import COPY, NamedRule, Rule, pack_table


class Choice(NamedTuple):
    """One of a node's rules, the positions of the nodes it reads, and its probability."""

    rule: Rule
    regulators: tuple[int, ...]
    probability: float


# For each node, its rules.
Choices: TypeAlias = tuple[tuple[Choice, ...], ...]
Pins: TypeAlias = tuple[tuple[str, int], ...]


class _BooleanNetwork(Annotated):
    """What both kinds of network do alike, in terms of their `choices_of`."""

    @classmethod
    def _of(cls, nodes: tuple[str, ...], choices: Choices, fixed: Pins) -> Self:
        """The network of this kind with these rules."""
        raise NotImplementedError

    @functools.cached_property
    def inputs(self) -> tuple[str, ...]:
        """The nodes that keep their value: those without a rule, or with the rule ``A, A``."""
        return tuple(
            self.nodes[node]
            for node, choices in enumerate(choices_of(self))
            if all(read == (node,) and rule == COPY for rule, read, _ in choices)
        )

    def fix(self, values: Mapping[str, int]) -> Self:
        """Pin nodes from time 0, which removes them from the state space and from the noise.

        Their values are filled into the rules that read them. The other nodes keep their order,
        their rates and their start.

        Parameters
        ----------
        values : mapping of str to 0 or 1
            A knockout, an over-expression or a chosen input for each name.

        Examples
        --------
        >>> Network.from_successors([0, 3, 3, 2]).fix({"x2": 0})
        <Network of 1 node: x1; inputs: x1; fixed: x2=0>
        """
        for name, value in self._fixed:
            if name in values:
                raise InputError(f"{name} is already fixed at {value}")
        pins = node_values(self.nodes, values)
        free = [old for old in range(len(self.nodes)) if old not in pins]
        if not free:
            raise InputError("cannot fix every node: at least one must stay free")
        moved = {old: new for new, old in enumerate(free)}

        def pinned(choice: Choice) -> Choice:
            rule, read, probability = choice
            if not pins.keys().isdisjoint(read):
                rule = rule.restrict({i: pins[old] for i, old in enumerate(read) if old in pins})
            return Choice(rule, tuple([moved[old] for old in read if old in moved]), probability)

        choices = choices_of(self)
        net = self._of(
            tuple(self.nodes[old] for old in free),
            tuple([tuple(map(pinned, choices[old])) for old in free]),
            (*self._fixed, *((self.nodes[old], value) for old, value in pins.items())),
        )
        return annotated(net, self._notes, self._kinetics.given(net.nodes, net.fixed))

    def __repr__(self) -> str:
        return describe(type(self).__name__, self.nodes, self.inputs, self.fixed)


@dataclass(frozen=True, repr=False)
class Network(_BooleanNetwork):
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
    _fixed: Pins = ()
    _kinetics: Kinetics = field(default=NO_KINETICS, init=False, hash=False)

    @classmethod
    @warns_caller
    def from_rules(cls, rules: Mapping[str, str | int]) -> Network:
        """Build a network from each node's rule as text. A name without a rule is an input.

        Parameters
        ----------
        rules : mapping of str to str or int
            The text of each rule, in the language of the rule files, or the constant 0 or 1. The
            nodes are in this order, and the inputs follow in order of first use.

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

        Each node reads only the nodes that affect it. Finding them takes n² passes over the states.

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
            rule = Rule.from_table(len(read), pack_table(values))
            rules[name] = rule, tuple(names[i] for i in read)
        return assemble(rules)

    @property
    def rules(self) -> dict[str, str]:
        """Each node's rule as text, which `from_rules` reads."""
        from markovbn.network.printer import rule_text

        return {
            name: rule_text(name, rule, [self.nodes[position] for position in read])
            for name, rule, read in zip(self.nodes, self._rules, self._regulators, strict=True)
        }

    @classmethod
    def _of(cls, nodes: tuple[str, ...], choices: Choices, fixed: Pins) -> Self:
        rules, regulators, _ = zip(*(choice for (choice,) in choices), strict=True)
        return cls(nodes, rules, regulators, fixed)


@dataclass(frozen=True, repr=False)
class ProbabilisticNetwork(_BooleanNetwork):
    """An immutable network whose nodes each draw one of their rules, independently at each step.

    Make one with `markovbn.load` or `markovbn.parse`, from rules that have their probabilities in a
    third column; the constructor itself is internal. It has the `inputs`, `notes` and `fix` of a
    `Network`.

    Attributes
    ----------
    nodes : tuple of str
        The names. The first is the most significant bit of a state's index.
    """

    nodes: tuple[str, ...]
    _choices: Choices
    _fixed: Pins = ()

    @classmethod
    def _of(cls, nodes: tuple[str, ...], choices: Choices, fixed: Pins) -> Self:
        return cls(nodes, choices, fixed)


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


def choices_of(net: _BooleanNetwork) -> Choices:
    """Each node's rules with their probabilities, for either kind of network."""
    if isinstance(net, Network):
        pairs = zip(net._rules, net._regulators, strict=True)
        return tuple([(Choice(rule, read, 1.0),) for rule, read in pairs])
    return cast(ProbabilisticNetwork, net)._choices


def assemble(rules: Mapping[str, NamedRule]) -> Network:
    """The network with these rules. Other names follow as inputs, in order of first use."""
    used = (name for _, names in rules.values() for name in names)
    nodes = check_names(dict.fromkeys([*rules, *used]))
    positions = {name: position for position, name in enumerate(nodes)}
    every = [rules.get(name) or (COPY, (name,)) for name in nodes]
    regulators = tuple(tuple([positions[name] for name in names]) for _, names in every)
    return Network(nodes, tuple(rule for rule, _ in every), regulators)


def assemble_probabilistic(
    rules: Mapping[str, Sequence[tuple[Rule, Sequence[str], float]]],
) -> ProbabilisticNetwork:
    """The network in which each node has these (rule, regulators, probability), inputs included.

    The caller has checked that a node's probabilities sum to about 1. They are scaled to sum to 1,
    unless only rounding is amiss, and a rule that is never drawn is left out.
    """
    positions = {name: position for position, name in enumerate(check_names(rules))}
    choices = []
    for options in rules.values():
        total = math.fsum(p for *_, p in options)
        scale = 1.0 if abs(total - 1) < 1e-15 else total
        drawn = [(rule, map(positions.__getitem__, names), p) for rule, names, p in options if p]
        choices.append(tuple(Choice(rule, tuple(read), p / scale) for rule, read, p in drawn))
    return ProbabilisticNetwork(tuple(positions), tuple(choices))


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


def _table_rule(name: str, entry: Any) -> NamedRule:
    """Check one entry of `Network.from_truth_tables`."""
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
