"""What a network's rules say of it before any dynamics: wiring, sensitivity and canalisation.

These are the descriptors against which basin entropy is studied. Each looks at one rule at a time,
as a function and not as text, so a name that a rule mentions but ignores plays no part. They rest
on `network.influence`, and so are exact for any number of inputs. They raise `TooLargeError` for a
wide rule that is too intricate for its decision diagram.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from markovbn._runtime.checks import check_choice, unknown_node
from markovbn._runtime.limits import current_deadline
from markovbn.errors import InputError
from markovbn.network.influence import bias, drop_ignored, essential, influences, signs
from markovbn.network.network import AnyNetwork, Network, check_network, choices_of, numbered_nodes
from markovbn.network.rule import Rule, pack_table

if TYPE_CHECKING:
    import igraph
    import pandas as pd

SensitivityMethod: TypeAlias = Literal["exact", "bias"]


def wiring_graph(net: AnyNetwork) -> igraph.Graph:
    """The directed graph with an arrow from each regulator to its target.

    A name that appears in a rule without affecting it gets no arrow. An input has a self-loop.
    The vertices are in node order and carry the attribute "name". Each arrow has a "sign":
    "positive", "negative", or "dual" if the regulator activates in some states and inhibits in
    others. It is "unknown" if a wide rule is too intricate to tell. In a probabilistic network an
    arrow stands for all rules of its target, and is "dual" if they disagree.

    Examples
    --------
    >>> import markovbn as mb
    >>> graph = mb.wiring_graph(mb.parse("A, !B & (A | !A); B, 1"))
    >>> graph.get_edgelist(), graph.es["sign"]
    ([(1, 0)], ['negative'])
    """
    import igraph

    arrows: dict[tuple[int, int], str] = {}
    for target, choices in enumerate(choices_of(check_network(net))):
        found = [(c.regulators, signs(c.rule, thorough=True), essential(c.rule)) for c in choices]
        for source, sign in sorted((read[i], s[i]) for read, s, matter in found for i in matter):
            other = arrows.setdefault((source, target), sign)
            if other != sign:
                arrows[source, target] = "unknown" if "unknown" in (other, sign) else "dual"
    names, labels = {"name": list(net.nodes)}, {"sign": list(arrows.values())}
    return igraph.Graph(
        len(net.nodes), list(arrows), directed=True, vertex_attrs=names, edge_attrs=labels
    )


def excess(net: AnyNetwork) -> int:
    """The number of arrows in `wiring_graph`, self-loops included, less the number of nodes.

    Examples
    --------
    >>> import markovbn as mb
    >>> mb.excess(mb.Network.from_successors([0, 3, 3, 2]))
    2
    """
    nodes = choices_of(check_network(net))
    sources = ({read[i] for rule, read, _ in choices for i in essential(rule)} for choices in nodes)
    return sum(map(len, sources)) - len(nodes)


def sensitivity(net: AnyNetwork, *, method: SensitivityMethod = "exact") -> float:
    """The network's sensitivity: the mean of `node_sensitivity`. At 1 it is critical.

    It is the expected number of nodes that differ one step after one random node is flipped in a
    uniformly random state. Below 1 such a disturbance tends to die out, and above 1 to spread.

    Examples
    --------
    >>> import markovbn as mb
    >>> mb.sensitivity(mb.Network.from_successors([0, 3, 3, 2]))
    1.5
    """
    values = _by_node(net, method)
    return math.fsum(values) / len(values)


def node_sensitivity(net: AnyNetwork, *, method: SensitivityMethod = "exact") -> pd.Series:
    """Each node's sensitivity, by name.

    Parameters
    ----------
    net : Network or ProbabilisticNetwork
        The rules of a probabilistic node are averaged by their probabilities.
    method : {"exact", "bias"}
        "exact" counts the inputs whose flip flips the node, averaged over all states.
        "bias" is the paper's 2kp(1 - p), for a rule with k inputs that matter which is true in
        a share p of the states: the expected sensitivity of a random rule of that kind.

    Examples
    --------
    >>> import markovbn as mb
    >>> mb.node_sensitivity(mb.Network.from_successors([0, 3, 3, 2]), method="bias").to_dict()
    {'x1': 0.75, 'x2': 1.0}
    """
    import pandas as pd

    return pd.Series(_by_node(net, method), pd.Index(net.nodes, name="node"), name="sensitivity")


def _by_node(net: AnyNetwork, method: SensitivityMethod) -> list[float]:
    """Each node's sensitivity: that of its rules, weighted by their probabilities."""

    def of_rule(rule: Rule) -> float:
        if not rule.has_cheap_table:
            current_deadline().require(task="analysing the widest rules")
        if method == "exact":
            return math.fsum(influences(rule))
        return 2 * len(essential(rule)) * bias(rule) * (1 - bias(rule))

    check_choice("method", method, ("exact", "bias"))
    nodes = choices_of(check_network(net))
    return [math.fsum(p * of_rule(rule) for rule, _, p in choices) for choices in nodes]


class Forcing(NamedTuple):
    """The input at this value gives this output."""

    input: str
    value: int
    output: int


@dataclass(frozen=True, repr=False)
class Canalisation:
    """A rule's canalising inputs, layer by layer.

    Attributes
    ----------
    inputs : tuple of str
    layers : tuple of tuple of Forcing
        The first layer has every input that can force the output. The second has those that can
        once no input of the first does, and so on. A rule of one input is listed with value 1.
    ignored : tuple of str
        The inputs that never matter.
    """

    inputs: tuple[str, ...]
    layers: tuple[tuple[Forcing, ...], ...]
    ignored: tuple[str, ...]

    @property
    def depth(self) -> int:
        """The number of inputs in all layers."""
        return sum(map(len, self.layers))

    @property
    def is_canalising(self) -> bool:
        """Whether some input can force the output. A constant rule is not canalising."""
        return self.depth > 0

    @property
    def is_nested(self) -> bool:
        """Whether the rule is nested canalising: every input is in a layer."""
        return self.depth == len(self.inputs) > 0

    def to_frame(self) -> pd.DataFrame:
        """One row a canalising input: its layer from 1, its value and the output it forces."""
        import pandas as pd

        rows = [(i, *forcing) for i, layer in enumerate(self.layers, 1) for forcing in layer]
        return pd.DataFrame(rows, columns=["layer", *Forcing._fields])

    def __repr__(self) -> str:
        kind = "nested" if self.is_nested else "canalising" if self.depth else "not canalising"
        return f"<Canalisation: {kind}, depth {self.depth} of {len(self.inputs)}>"


def canalisation(rule: Network | ArrayLike, node: str | None = None) -> Canalisation:
    """Test a rule for canalisation. It is exact for any number of inputs.

    An input is canalising if one of its values decides the output, whatever the other inputs are.
    All such inputs form the first layer. They are then set to their other values, and the rule that
    remains is tested in the same way. Each layer takes two restrictions of the rule for each input.

    Parameters
    ----------
    rule : Network or array_like of 0 and 1, shape (2^k,)
        A network, or a truth table in the rows 00, 01, 10, 11, whose inputs are called x1 to xk.
    node : str, optional
        With a network, the node whose rule is meant.

    Examples
    --------
    >>> found = canalisation([0, 0, 0, 1, 1, 1, 1, 1])  # x1 or (x2 and x3)
    >>> found
    <Canalisation: nested, depth 3 of 3>
    >>> found.layers[0]
    (Forcing(input='x1', value=1, output=1),)
    """
    function, inputs = _node_rule(rule, node) if isinstance(rule, Network) else _table(rule, node)
    function, matter = drop_ignored(function)
    names = [inputs[position] for position in matter]
    ignored = tuple(name for name in inputs if name not in names)
    layers = []
    while forced := _forcing_values(function):
        layers.append(tuple(Forcing(names[i], *pair) for i, pair in forced.items()))
        function = function.restrict({i: 1 - value for i, (value, _) in forced.items()})
        names = [name for i, name in enumerate(names) if i not in forced]
    return Canalisation(tuple(inputs), tuple(layers), ignored)


def _forcing_values(rule: Rule) -> dict[int, tuple[int, int]]:
    """The value and the output of each canalising argument, in a rule where all matter."""
    found = {}
    for position in range(rule.arity):
        for value in (0, 1):
            rest = rule.restrict({position: value})
            if not essential(rest):
                found[position] = value, int(bias(rest))
    return found


def _node_rule(net: Network, node: str | None) -> tuple[Rule, Sequence[str]]:
    """The rule of a node, and the names of its inputs."""
    if node is None:
        raise InputError("name the node whose rule is to be tested")
    if node not in net.nodes:
        raise unknown_node(node, net.nodes)
    ((rule, read, _),) = choices_of(net)[net.nodes.index(node)]
    return rule, [net.nodes[position] for position in read]


def _table(table: ArrayLike, node: str | None) -> tuple[Rule, Sequence[str]]:
    """The rule of a truth table, and the names x1 to xk."""
    if node is not None:
        raise InputError(f"a node's rule needs a deterministic Network, not {table!r}")
    values = np.asarray(table, object)
    k = max(0, values.size.bit_length() - 1)
    if values.shape != (1 << k,) or not np.isin(values, (0, 1)).all():
        raise InputError("a truth table must be a list of 1, 2, 4, 8, ... values, each 0 or 1")
    return Rule.from_table(k, pack_table(values)), numbered_nodes(k)
