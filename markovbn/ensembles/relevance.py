"""The role of each node in the long run: frozen, irrelevant or relevant.

A frozen node ends up with the same value on every attractor. Of the other nodes, those that feed no
loop only follow the rest, and are irrelevant. The relevant nodes alone decide the number and the
lengths of the attractors, and they fall into the relevant components that Krawitz and Shmulevich
(2007) study. In terms of `Subnetwork`, the frozen nodes are those that `spread` finds, and the
relevant ones are the `core` of what is left.
"""

from __future__ import annotations

import operator
from collections import Counter
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, Literal, cast

import numpy as np

from markovbn._runtime.checks import check_choice
from markovbn._runtime.limits import advising, require_memory
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.methods import basins
from markovbn.errors import InputError, TooLargeError
from markovbn.network.annotations import pins_of
from markovbn.network.influence import essential
from markovbn.network.network import AnyNetwork, Network, regulators_of, rules_of
from markovbn.network.rule import pack_table
from markovbn.network.subnetwork import Subnetwork

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Component:
    """Relevant nodes that belong together, and the number of arrows among them."""

    nodes: tuple[str, ...]
    arrows: int

    @property
    def excess(self) -> int:
        """Arrows less nodes: 0 for a simple loop, more for a complex component."""
        return self.arrows - len(self.nodes)

    def __repr__(self) -> str:
        shown = ", ".join(self.nodes[:10]) + (", ..." if len(self.nodes) > 10 else "")
        size = f"{len(self.nodes):,} node{'s' * (len(self.nodes) != 1)}"
        return f"<Component of {size}, excess {self.excess:,}: {shown}>"


@dataclass(frozen=True, repr=False, kw_only=True)
class Structure:
    """The role of each node in the long run.

    Attributes
    ----------
    nodes : tuple of str
    frozen : dict of str to 0 or 1
        The frozen core, with each node's final value.
    irrelevant : tuple of str
        Nodes that are not frozen, but have no path to a loop of such nodes.
    relevant : tuple of str
        Nodes that are not frozen and lie on such a loop, or on a path from one to another.
    components : tuple of Component
        The relevant components, the largest first.
    self_freezing : tuple of str or None
        The frozen nodes that the structural reduction misses; None unless the method is exact.
    method : {"structural", "exact"}
    """

    nodes: tuple[str, ...]
    frozen: dict[str, int]
    irrelevant: tuple[str, ...]
    relevant: tuple[str, ...]
    components: tuple[Component, ...]
    self_freezing: tuple[str, ...] | None
    method: str

    @property
    def exact(self) -> bool:
        """False if nodes that are listed as relevant or irrelevant may yet be frozen."""
        return self.method == "exact"

    def to_frame(self) -> pd.DataFrame:
        """One row a node: its role, its value if frozen, and the number of its component."""
        import pandas as pd

        roles = dict.fromkeys(self.frozen, "frozen") | dict.fromkeys(self.relevant, "relevant")
        numbers = {node: i for i, part in enumerate(self.components) for node in part.nodes}
        columns = {
            "role": [roles.get(node, "irrelevant") for node in self.nodes],
            "value": pd.array(list(map(self.frozen.get, self.nodes)), "Int64"),
            "component": pd.array(list(map(numbers.get, self.nodes)), "Int64"),
        }
        return pd.DataFrame(columns, pd.Index(self.nodes, name="node"))

    def __repr__(self) -> str:
        count = len(self.components)
        return (
            f"<Structure: {len(self.frozen):,} frozen, {len(self.irrelevant):,} irrelevant, "
            f"{len(self.relevant):,} relevant; {count:,} component{'s' * (count != 1)}; "
            f"{self.method}>"
        )


def structure(
    net: AnyNetwork,
    *,
    method: Literal["structural", "exact"] = "structural",
    connection: Literal["strong", "weak"] = "strong",
) -> Structure:
    """Find the frozen core, the irrelevant and relevant nodes, and the relevant components.

    The frozen values are filled into the other rules, and an arrow counts only if it then still
    matters. Nodes without arrows to others are pruned in turn, and the rest are relevant.

    Parameters
    ----------
    net : Network
    method : {"structural", "exact"}
        "structural" spreads constants through the rules, in time linear in the number of arrows.
        What it calls frozen is frozen, but it misses loops that freeze themselves. "exact" calls
        a node frozen if it has one value on all synchronous attractors. Its cost depends on the
        number of structurally relevant nodes, not on the size of the network.
    connection : {"strong", "weak"}
        With "strong", the nodes of a component all influence each other, and a node on a path
        between two components is in neither. "weak" joins whatever an arrow links.

    Examples
    --------
    >>> import markovbn as mb
    >>> net = mb.parse("A, A | B\\nB, A | !B")
    >>> structure(net).components
    (<Component of 2 nodes, excess 2: A, B>,)
    >>> structure(net, method="exact").frozen
    {'A': 1, 'B': 1}
    """
    check_choice("method", method, ("structural", "exact"))
    check_choice("connection", connection, ("strong", "weak"))
    free, frozen = _spread_constants(net)
    names, self_freezing = net.nodes, None
    if method == "exact":
        with advising('Use method="structural", which may count some frozen nodes as relevant.'):
            steady = _steady_nodes(free)
        self_freezing = tuple(names[i] for i in sorted(steady))
        free = free.given(steady)
        frozen |= steady
    relevant = free.core()
    return Structure(
        nodes=names,
        frozen={names[i]: frozen[i] for i in sorted(frozen)},
        irrelevant=tuple(names[i] for i in free.rules if i not in relevant.rules),
        relevant=tuple(names[i] for i in relevant.rules),
        components=_components(relevant, connection),
        self_freezing=self_freezing,
        method=method,
    )


def relevant_network(net: AnyNetwork) -> Network:
    """The structurally relevant nodes as a network of their own.

    It has as many synchronous attractors as `net`, of the same lengths. Its weights and transient
    times differ in general, since the frozen nodes steer the others until they have settled.

    Examples
    --------
    >>> import markovbn as mb
    >>> relevant_network(mb.parse("A, 1\\nB, A & !B\\nC, B"))
    <Network of 1 node: B>
    """
    relevant = _spread_constants(net)[0].core()
    if not relevant:
        raise InputError("no node is relevant: the network's only attractor is a fixed point")
    part = cast(Network, relevant.network())
    return Network(part.nodes, rules_of(part), regulators_of(part), pins_of(net))


def _spread_constants(net: AnyNetwork) -> tuple[Subnetwork, dict[int, int]]:
    """The nodes that constants do not freeze, and the values of the others by position."""
    if not isinstance(net, Network):
        raise InputError(f"this needs a deterministic Network, not a {type(net).__name__}")
    free, frozen = Subnetwork.unfrozen(net)
    # A subnetwork keeps all arrows of a rule that is too intricate to analyse. Here that would
    # miscount nodes and arrows, so `essential` gets the chance to refuse such a rule.
    for (choice,) in free.rules.values():
        if not choice.rule.has_cheap_table:
            essential(choice.rule)
    return free, frozen


def _components(relevant: Subnetwork, connection: str) -> tuple[Component, ...]:
    """The connected components that have an arrow of their own, the largest first.

    SciPy labels them in time linear in the number of arrows. A node on a path between two loops is
    a strong component without an arrow, and so is left out.
    """
    if not relevant:
        return ()
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    sources = [source for source, own in relevant.targets.items() for _ in own]
    targets = [target for own in relevant.targets.values() for target in own]
    graph = coo_array((np.ones(len(sources)), (sources, targets)), (len(relevant.names),) * 2)
    labels = connected_components(graph, connection=connection)[1]
    arrows = Counter(labels[sources][labels[sources] == labels[targets]].tolist())
    members: dict[int, list[str]] = {}
    for node, label in zip(relevant.rules, labels[relevant.positions].tolist(), strict=True):
        members.setdefault(label, []).append(relevant.names[node])
    parts = [Component(tuple(names), arrows[i]) for i, names in members.items() if arrows[i]]
    return tuple(sorted(parts, key=lambda part: -len(part.nodes)))


def _steady_nodes(free: Subnetwork) -> dict[int, int]:
    """The nodes that have one value on all synchronous attractors, with that value.

    Only the core is searched for attractors. Every other node follows it: its value in an attractor
    state is its rule applied to the state before. So its values in all attractor states at once
    come from one application of its rule to those of its regulators, shifted by one step round each
    cycle. These histories are integers with one bit for each attractor state.
    """
    core = free.core()
    if not core:
        return {}
    attractors = _all_attractors(core)
    total = int(attractors.lengths.sum())
    size = total * (len(free) // 8 + len(core) + 16)
    require_memory(size, "following every node round the attractors")
    always = (1 << total) - 1
    history = dict(zip(core.rules, map(pack_table, attractors.bits().T), strict=True))
    last_states = _last_states(attractors)
    inner_states = always ^ sum(last_states.values())
    followers = {node: read for node, read in free.regulators.items() if node not in history}
    for node in TopologicalSorter(followers).static_order():
        if node in followers:
            rule, regulators, _ = free.rules[node][0]
            read = [history[source] for source in regulators]
            decided = rule.circuit.fold(read, 0, always.__xor__, operator.and_, operator.xor)
            history[node] = (decided & inner_states) << 1
            for length, last in last_states.items():
                history[node] |= (decided & last) >> (length - 1)
    return {node: bits & 1 for node, bits in history.items() if bits in (0, always)}


def _all_attractors(core: Subnetwork) -> Attractors:
    """The complete list of synchronous attractors; a part of it could call too much frozen."""
    task = f"the exact classification needs all attractors of {len(core):,} relevant nodes"
    try:
        found = basins(core.network())
    except TooLargeError as error:
        raise TooLargeError(f"{task}, which is out of reach") from error
    if not found.complete:
        raise TooLargeError(f"{task}, which are too many to list")
    return found.attractors


def _last_states(attractors: Attractors) -> dict[int, int]:
    """For each length, the bits of the states that end a cycle of that length."""
    lengths, ends = attractors.lengths, attractors.offsets[1:] - 1
    masks = {}
    for length in np.unique(lengths).tolist():
        marks = np.zeros(ends[-1] + 1, bool)
        marks[ends[lengths == length]] = True
        masks[length] = pack_table(marks)
    return masks
