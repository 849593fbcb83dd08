"""Frozen, irrelevant and relevant nodes, and the relevant components.

The exact frozen core: the nodes with one and the same value on every attractor.

Only the structurally relevant nodes are searched for attractors. Every other node follows them,
so its values on all attractor states are found by applying its rule once to its regulators'.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from markovbn._runtime.checks import check_choice
from markovbn._runtime.limits import require_memory
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.methods import basins
from markovbn.errors import InputError, TooLargeError
from markovbn.network.network import Network, regulators_of
from markovbn.network.rule import pack_table
from markovbn.network.subnetwork import Reduction, reduce_network, relevant_part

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


def structure(net: Network, *, method: str = "structural", connection: str = "strong") -> Structure:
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
    reduction = structural = reduce_network(_deterministic(net))
    names, self_freezing = net.nodes, None
    if method == "exact":
        reduction = reduce_network(net, exact_frozen(net, structural))
        self_freezing = tuple(names[i] for i in structural.free if i in reduction.frozen)
    return Structure(
        nodes=names,
        frozen={names[i]: reduction.frozen[i] for i in sorted(reduction.frozen)},
        irrelevant=tuple(names[i] for i in sorted(reduction.irrelevant)),
        relevant=tuple(names[i] for i in reduction.relevant),
        components=_components(net, reduction, connection),
        self_freezing=self_freezing,
        method=method,
    )


def relevant_network(net: Network) -> Network:
    """The structurally relevant nodes as a network of their own.

    It has as many synchronous attractors as `net`, of the same lengths. Its weights and transient
    times differ in general, since the frozen nodes steer the others until they have settled.

    Examples
    --------
    >>> import markovbn as mb
    >>> relevant_network(mb.parse("A, 1\\nB, A & !B\\nC, B"))
    <Network of 1 node: B>
    """
    reduction = reduce_network(_deterministic(net))
    if not reduction.relevant:
        raise InputError("no node is relevant: the network's only attractor is a fixed point")
    return relevant_part(net, reduction)


def _deterministic(net: Network) -> Network:
    if not isinstance(net, Network):
        raise InputError(f"this needs a deterministic Network, not a {type(net).__name__}")
    return net


def _components(net: Network, reduction: Reduction, connection: str) -> tuple[Component, ...]:
    if not reduction.relevant:
        return ()
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    core = relevant_part(net, reduction)
    arrows = [
        (source, target) for target, read in enumerate(regulators_of(core)) for source in read
    ]
    graph = coo_array(([1] * len(arrows), tuple(zip(*arrows, strict=True))), (len(core.nodes),) * 2)
    count, found = connected_components(graph, connection=connection)
    labels, inside = found.tolist(), [0] * count
    for source, target in arrows:
        inside[labels[source]] += labels[source] == labels[target]
    members: dict[int, list[str]] = {}
    for name, label in zip(core.nodes, labels, strict=True):
        members.setdefault(label, []).append(name)
    parts = [Component(tuple(names), inside[i]) for i, names in members.items() if inside[i]]
    return tuple(sorted(parts, key=lambda part: -len(part.nodes)))


_ADVICE = 'Use method="structural", which may count some frozen nodes as relevant.'


def exact_frozen(net: Network, reduction: Reduction) -> dict[int, int]:
    """The value of every frozen node by position, given the structural reduction."""
    if not reduction.relevant:
        return reduction.frozen
    attractors = _attractors(relevant_part(net, reduction))
    total = int(attractors.lengths.sum())
    size = total * (len(reduction.free) // 8 + len(reduction.relevant) + 16)
    require_memory(size, "following every node round the attractors", _ADVICE)
    # A node's history is an int with one bit for each attractor state.
    always = (1 << total) - 1
    states = attractors.bits()
    history = {node: pack_table(states[:, i]) for i, node in enumerate(reduction.relevant)}
    last_states = _last_states(attractors)
    inner_states = always ^ sum(last_states.values())
    for node in reduction.irrelevant:
        rule, regulators = reduction.free[node]
        read = [history[source] for source in regulators]
        decided = rule.circuit.fold(read, 0, always.__xor__, operator.and_, operator.xor)
        # What a state decides shows in the next state of its cycle.
        history[node] = (decided & inner_states) << 1
        for length, last in last_states.items():
            history[node] |= (decided & last) >> (length - 1)
    steady = {node: bits & 1 for node, bits in history.items() if bits in (0, always)}
    return reduction.frozen | steady


def _attractors(core: Network) -> Attractors:
    task = f"the exact classification needs all attractors of {len(core.nodes):,} relevant nodes"
    try:
        found = basins(core)
    except TooLargeError as error:
        raise TooLargeError(f"{task}, which is out of reach", advice=_ADVICE) from error
    if not found.complete:
        raise TooLargeError(f"{task}, which are too many to list", advice=_ADVICE)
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
