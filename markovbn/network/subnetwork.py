"""The structural reductions that every analysis shares: core, independent parts and conditions.

Published models are mostly inputs, and chains of nodes that nothing reads. A `Subnetwork` is what
is left when such nodes are set aside, and each of its operations gives a smaller one. Each takes
time and memory linear in the number of arrows, for rules of bounded size. What an operation
preserves depends on the question; docs/reduction.md says which holds where.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from markovbn.errors import TooLargeError
from markovbn.network.circuit import Circuit
from markovbn.network.influence import drop_ignored
from markovbn.network.network import (
    AnyNetwork,
    Choice,
    Network,
    ProbabilisticNetwork,
    choices_of,
    regulators_of,
    rules_of,
)
from markovbn.network.rule import COPY, Rule

Choices = tuple[Choice, ...]

# The number of simplified rules that are remembered: a round number above the 256 × 27 = 6,912
# ways to fill in a rule of three inputs. No result depends on it.
_REMEMBERED = 1 << 14


@dataclass(frozen=True, eq=False)
class Subnetwork:
    """Some nodes of a network that read only each other. There may be none.

    Nodes are known by their positions in the whole network, and rules list only the regulators
    that matter.

    Attributes
    ----------
    names : tuple of str
        The nodes of the whole network.
    rules : dict
        Each node's rules with their probabilities, by ascending position.
    """

    names: tuple[str, ...]
    rules: dict[int, Choices]

    @classmethod
    def of(cls, net: AnyNetwork) -> Subnetwork:
        """The whole network."""
        return cls(net.nodes, {i: _given(rules, {}) for i, rules in enumerate(choices_of(net))})

    @classmethod
    def unfrozen(cls, net: Network) -> tuple[Subnetwork, dict[int, int]]:
        """``of(net).spread()``, without first making rules for the nodes that then freeze.

        Those are nine tenths of a critical network of 100,000 nodes, where this saves a third of
        the time.
        """
        rules, reads = rules_of(net), regulators_of(net)
        nodes = range(len(rules))
        forms = list(map(_form, rules))
        targets: list[list[int]] = [[] for _ in nodes]
        for node, read in enumerate(reads):
            for source in read:
                targets[source].append(node)

        def forced(node: int, values: Mapping[int, int]) -> int | None:
            rest, kept = _simplified(forms[node], *map(values.get, reads[node]))
            return None if kept else rest.table

        frozen = _frozen(nodes, targets, forced)
        free = (node for node in nodes if node not in frozen)
        return cls(net.nodes, {i: (_filled(rules[i], reads[i], frozen),) for i in free}), frozen

    def __len__(self) -> int:
        return len(self.rules)

    @property
    def positions(self) -> list[int]:
        """The nodes, in ascending order."""
        return list(self.rules)

    @functools.cached_property
    def key(self) -> tuple[tuple[int, Choices], ...]:
        """Equal for subnetworks with the same nodes and rules, so that they are solved once."""
        return tuple(self.rules.items())

    @functools.cached_property
    def regulators(self) -> dict[int, set[int]]:
        """The nodes that each node reads."""
        return {node: set(_sources(choices)) for node, choices in self.rules.items()}

    @functools.cached_property
    def targets(self) -> dict[int, list[int]]:
        """The nodes that read each node."""
        targets: dict[int, list[int]] = {node: [] for node in self.rules}
        for node, choices in self.rules.items():
            for source in _sources(choices):
                targets[source].append(node)
        return targets

    @property
    def inputs(self) -> list[int]:
        """The nodes that keep their value."""
        return [
            node
            for node, (first, *others) in self.rules.items()
            if not others and first.regulators == (node,) and first.rule == COPY
        ]

    def network(self) -> AnyNetwork:
        """These nodes as a network of their own, deterministic if it can be. It needs a node."""
        moved = {old: new for new, old in enumerate(self.rules)}
        nodes = tuple(self.names[old] for old in moved)
        choices = tuple(
            tuple(Choice(rule, tuple(moved[old] for old in read), p) for rule, read, p in rules)
            for rules in self.rules.values()
        )
        if any(len(rules) > 1 for rules in choices):
            return ProbabilisticNetwork(nodes, choices)
        return Network(nodes, *zip(*(rules[0][:2] for rules in choices), strict=True))

    def upstream(self, nodes: Iterable[int]) -> Subnetwork:
        """`nodes` and all that they depend on: a Markov chain of its own."""
        return self._only(_reached(nodes, self.regulators))

    def downstream(self, nodes: Iterable[int]) -> list[int]:
        """`nodes` and all that depend on them, in ascending order."""
        return sorted(_reached(nodes, self.targets))

    def core(self) -> Subnetwork:
        """The nodes that feed a loop. Their attractors match those of all nodes one to one.

        A node that no rule reads cannot steer the others, so it is dropped. That may leave its
        regulators unread in turn. Counting each node's readers finds them all in one pass over the
        arrows.
        """
        readers = {node: len(targets) for node, targets in self.targets.items()}
        dropped = [node for node, count in readers.items() if not count]
        for node in dropped:
            for source in _sources(self.rules[node]):
                readers[source] -= 1
                if not readers[source]:
                    dropped.append(source)
        return self._only({node for node, count in readers.items() if count})

    def parts(self) -> list[Subnetwork]:
        """The pieces that no arrow joins, by their first node."""
        parts, left = [], set(self.rules)
        for first in self.rules:
            if first in left:
                left.remove(first)
                part = [first]
                for node in part:
                    new = left & {*self.regulators[node], *self.targets[node]}
                    part += new
                    left -= new
                parts.append(self._only(part))
        return parts

    def given(self, values: Mapping[int, int]) -> Subnetwork:
        """The other nodes, with `values` filled into their rules, as in one input condition."""
        rules = {node: choices for node, choices in self.rules.items() if node not in values}
        for node, choices in rules.items():
            if not values.keys().isdisjoint(_sources(choices)):
                rules[node] = _given(choices, values)
        return Subnetwork(self.names, rules)

    def spread(self, among: Collection[int] | None = None) -> tuple[Subnetwork, dict[int, int]]:
        """Spread the constants `among` some nodes: what is left, and the frozen nodes' values.

        This keeps the attractors, but not w: until a constant has taken its value, its start value
        can decide the basin. A node that flips never freezes, so leave it out of `among`.
        """

        def forced(node: int, values: Mapping[int, int]) -> int | None:
            first, *others = _given(self.rules[node], values)
            varies = others or first.regulators or (among is not None and node not in among)
            return None if varies else first.rule.table

        constants = [node for node, choices in self.rules.items() if not choices[0].regulators]
        frozen = _frozen(constants, self.targets, forced)
        return self.given(frozen), frozen

    def _only(self, kept: Collection[int]) -> Subnetwork:
        if len(kept) == len(self):
            return self
        return Subnetwork(self.names, {node: self.rules[node] for node in sorted(kept)})


def _sources(choices: Choices) -> Collection[int]:
    """The nodes that a node with these rules reads, each once."""
    if len(choices) == 1:
        return choices[0].regulators
    return {source for choice in choices for source in choice.regulators}


def _frozen(
    pending: Sequence[int],
    targets: Mapping[int, list[int]] | Sequence[list[int]],
    forced: Callable[[int, Mapping[int, int]], int | None],
) -> dict[int, int]:
    """The values that spread from the `pending` nodes, each after those that force it.

    `forced` gives the value that the known values force on a node, or None. A node can only be
    forced anew when one of its regulators freezes, so each round looks at the targets of the nodes
    that the last one froze. More known values never undo a forced one, so the result does not
    depend on the order.
    """
    frozen: dict[int, int] = {}
    while pending:
        woken: set[int] = set()
        for node in pending:
            woken.discard(node)  # It now sees all that this round has found so far.
            if node not in frozen and (value := forced(node, frozen)) is not None:
                frozen[node] = value
                woken.update(targets[node])
        pending = sorted(woken)
    return frozen


def _given(choices: Choices, values: Mapping[int, int]) -> Choices:
    """The rules with `values` filled in; those that have become equal are merged."""
    if len(choices) == 1:
        return (_filled(choices[0].rule, choices[0].regulators, values),)
    merged: dict[Choice, list[float]] = {}
    for rule, read, probability in choices:
        merged.setdefault(_filled(rule, read, values), []).append(probability)
    if len(merged) == 1:
        return tuple(merged)
    return tuple(choice._replace(probability=math.fsum(odds)) for choice, odds in merged.items())


def _filled(rule: Rule, read: tuple[int, ...], values: Mapping[int, int]) -> Choice:
    """One rule with `values` filled in, as a node's only rule."""
    rest, kept = _simplified(_form(rule), *map(values.get, read))
    return Choice(rest, read if len(kept) == len(read) else tuple([read[i] for i in kept]), 1.0)


def _form(rule: Rule) -> int | Circuit:
    """The truth table or the circuit, whichever the rule was given as."""
    return rule.table if rule.tabulated else rule.circuit


@functools.lru_cache(maxsize=_REMEMBERED)
def _simplified(form: int | Circuit, *values: int | None) -> tuple[Rule, tuple[int, ...]]:
    """`simplify` for the rule with this truth table or circuit.

    The form is the key, and not the rule. It is quicker to look up, and a rule never comes back in
    the form of an equal one from another network, which would be printed differently.
    """
    rule = Rule.from_table(len(values), form) if isinstance(form, int) else Rule.from_circuit(form)
    try:
        return simplify(rule, values)
    except TooLargeError:  # A rule too intricate to analyse is taken to use all that it reads.
        known = {i: value for i, value in enumerate(values) if value is not None}
        return rule.restrict(known), tuple(i for i in range(len(values)) if i not in known)


def _reached(nodes: Iterable[int], arrows: Mapping[int, Iterable[int]]) -> set[int]:
    """`nodes` and all that the `arrows` lead to from them."""
    reached = set(nodes)
    pending = list(reached)
    for node in pending:
        new = set(arrows[node]) - reached
        pending += new
        reached |= new
    return reached


def simplify(rule: Rule, values: tuple[int | None, ...]) -> tuple[Rule, tuple[int, ...]]:
    """Fill in the known `values`; return the rule of what still matters, and those positions."""
    unknown = [position for position, value in enumerate(values) if value is None]
    rule, matter = drop_ignored(
        rule.restrict({i: v for i, v in enumerate(values) if v is not None})
    )
    return rule, tuple(unknown[position] for position in matter)
