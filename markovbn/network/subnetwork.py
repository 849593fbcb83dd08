"""The structural reductions that every analysis shares: core, independent parts and conditions.

Each step takes time and memory linear in the number of arrows, for rules of bounded size. What a
step preserves depends on the question; docs/reduction.md says which holds where.

The structural reduction: spreading constants, then pruning what feeds no loop.

Time and memory are linear in the number of arrows, for rules with a bounded number of inputs.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from markovbn.errors import TooLargeError
from markovbn.network.annotations import pins_of
from markovbn.network.influence import essential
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
        return {
            node: {source for choice in choices for source in choice.regulators}
            for node, choices in self.rules.items()
        }

    @functools.cached_property
    def targets(self) -> dict[int, list[int]]:
        """The nodes that read each node."""
        targets: dict[int, list[int]] = {node: [] for node in self.rules}
        for node, sources in self.regulators.items():
            for source in sources:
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
        """The nodes that feed a loop. Their attractors match those of all nodes one to one."""
        readers = {node: len(targets) for node, targets in self.targets.items()}
        dropped = [node for node, count in readers.items() if not count]
        for node in dropped:
            for source in self.regulators[node]:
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
                    part += (new := left & {*self.regulators[node], *self.targets[node]})
                    left -= new
                parts.append(self._only(part))
        return parts

    def given(self, values: Mapping[int, int]) -> Subnetwork:
        """The other nodes, with `values` filled into their rules, as in one input condition."""
        rules = {node: choices for node, choices in self.rules.items() if node not in values}
        for node in {t for source in values for t in self.targets.get(source, ())} - values.keys():
            rules[node] = _given(rules[node], values)
        return Subnetwork(self.names, rules)

    def spread(self, among: Collection[int] | None = None) -> tuple[Subnetwork, dict[int, int]]:
        """Spread the constants `among` some nodes: what is left, and the frozen nodes' values.

        This keeps the attractors, but not w: until a constant has taken its value, its start value
        can decide the basin. A node that flips never freezes, so leave it out of `among`.
        """
        rules, frozen = dict(self.rules), {}
        pending: Iterable[int] = self.rules
        while pending:
            new = {
                node: rules[node][0].rule.table
                for node in pending
                if len(rules[node]) == 1 and not rules[node][0].regulators
                if among is None or node in among
            }
            frozen.update(new)
            pending = {target for node in new for target in self.targets[node]} - frozen.keys()
            for node in pending:
                rules[node] = _given(rules[node], frozen)
        return Subnetwork(self.names, {i: r for i, r in rules.items() if i not in frozen}), frozen

    def _only(self, kept: Collection[int]) -> Subnetwork:
        if len(kept) == len(self):
            return self
        return Subnetwork(self.names, {node: self.rules[node] for node in sorted(kept)})


def _given(choices: Choices, values: Mapping[int, int]) -> Choices:
    """The rules with `values` filled in; those that have become equal are merged."""
    merged: dict[tuple[Rule, tuple[int, ...]], list[float]] = {}
    for rule, read, probability in choices:
        rest, kept = _simplified(rule, tuple([values.get(source) for source in read]))
        merged.setdefault((rest, tuple([read[i] for i in kept])), []).append(probability)
    if len(merged) == 1:
        return (Choice(*next(iter(merged)), 1.0),)
    return tuple(Choice(*pair, math.fsum(odds)) for pair, odds in merged.items())


@functools.lru_cache(maxsize=1 << 14)
def _simplified(rule: Rule, values: tuple[int | None, ...]) -> tuple[Rule, tuple[int, ...]]:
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
        pending += (new := set(arrows[node]) - reached)
        reached |= new
    return reached


# Rules up to this size recur so often in large networks that their reductions are remembered.
_REMEMBERED_ARITY = 3


class Reduction(NamedTuple):
    """A network's nodes by their roles, as positions.

    Attributes
    ----------
    frozen : dict
        The final value of each frozen node.
    free : dict
        For each other node, its rule with the frozen values filled in, and the regulators that
        still matter.
    irrelevant : list
        The free nodes that feed no loop, each after all of its regulators.
    relevant : list
        The other free nodes, sorted. They read only each other.
    """

    frozen: dict[int, int]
    free: dict[int, tuple[Rule, tuple[int, ...]]]
    irrelevant: list[int]
    relevant: list[int]


def reduce_network(net: Network, known: Mapping[int, int] | None = None) -> Reduction:
    """Classify the nodes, given the values of some that are `known` to be frozen."""
    frozen = dict(known or {})
    values = [frozen.get(node) for node in range(len(net.nodes))]
    targets: list[list[int]] = [[] for _ in net.nodes]
    for node, regulators in enumerate(regulators_of(net)):
        for source in regulators:
            targets[source].append(node)

    # Each round looks again at the targets of the nodes that the last one froze.
    simplified: dict[int, tuple[Rule, tuple[int, ...]]] = {}
    remembered: dict[tuple[int | None, ...], tuple[Rule, tuple[int, ...]]] = {}
    pending: Iterable[int] = range(len(net.nodes))
    while pending:
        woken: set[int] = set()
        for node in pending:
            if values[node] is not None:
                continue
            rule = rules_of(net)[node]
            key = (id(rule), *[values[source] for source in regulators_of(net)[node]])
            if (result := remembered.get(key)) is None:
                result = simplify(rule, key[1:])
                if rule.arity <= _REMEMBERED_ARITY:
                    remembered[key] = result
            if result[1]:
                simplified[node] = result
            else:
                simplified.pop(node, None)
                frozen[node] = values[node] = result[0].table
                woken.update(targets[node])
        pending = woken
    free = {
        node: (rule, tuple([regulators_of(net)[node][i] for i in kept]))
        for node, (rule, kept) in simplified.items()
    }

    readers = dict.fromkeys(free, 0)
    for _, regulators in free.values():
        for source in regulators:
            readers[source] += 1
    pruned = [node for node, count in readers.items() if not count]
    for node in pruned:
        for source in free[node][1]:
            readers[source] -= 1
            if not readers[source]:
                pruned.append(source)
    return Reduction(frozen, free, pruned[::-1], [node for node in free if readers[node]])


def relevant_part(net: Network, reduction: Reduction) -> Network:
    """The network of the relevant nodes, of which there must be at least one."""
    moved = {old: new for new, old in enumerate(reduction.relevant)}
    rules, regulators = zip(*(reduction.free[old] for old in moved), strict=True)
    return Network(
        tuple(net.nodes[old] for old in moved),
        rules,
        tuple(tuple(moved[old] for old in read) for read in regulators),
        pins_of(net),
    )


def drop_ignored(rule: Rule) -> tuple[Rule, tuple[int, ...]]:
    """The rule of the arguments that matter, and their positions."""
    matter = essential(rule)
    return rule.restrict(dict.fromkeys(set(range(rule.arity)) - set(matter), 0)), matter


def simplify(rule: Rule, values: tuple[int | None, ...]) -> tuple[Rule, tuple[int, ...]]:
    """Fill in the known `values`; return the rule of what still matters, and those positions."""
    unknown = [position for position, value in enumerate(values) if value is None]
    rule, matter = drop_ignored(
        rule.restrict({i: v for i, v in enumerate(values) if v is not None})
    )
    return rule, tuple(unknown[position] for position in matter)
