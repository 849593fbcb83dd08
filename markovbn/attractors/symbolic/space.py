"""Networks and sets of states as binary decision diagrams (Bryant 1986), on oxidd.

A diagram is a Boolean function of the nodes, stored as a graph that tests them in a fixed order.
It can stand for a rule, or for the set of states in which it is true. Equal functions are one and
the same diagram. An operation takes time and memory up to the product of its operands' sizes,
however many states they hold.

Throughout the worker, a state is an int whose bit i is node i. A set of nodes is such an int too.

`Net` simplifies a network by its wiring, in polynomial time that is small beside the work on
diagrams. `network.subnetwork` does the like for the other methods, but needs NumPy. `Space` has the
operations on diagrams.
"""

from __future__ import annotations

import functools
import operator
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from oxidd.bcdd import BCDDFunction, BCDDManager
from oxidd.util import BooleanOperator

from markovbn._runtime.strategies import threshold
from markovbn.network.circuit import Circuit

BDD: TypeAlias = BCDDFunction
# One network for each of the first steps, and a last one that holds from then on. See
# `Space.spread`.
Stages: TypeAlias = tuple["Net", ...]
# A set of nodes, and a state that holds their values.
Pins: TypeAlias = tuple[int, int]

# No result depends on the following numbers.
# An allowance for a diagram node, its slot in a half-empty hash table, and its share of the cache.
_BYTES_PER_NODE = 48
# The most diagram nodes, a round number that stays clear of oxidd's 32-bit indices.
_MAX_CAPACITY = 1 << 29
# Entries in the cache of operations. With the smaller one, published models that need under a
# second took about a fifth less time.
_CACHE, _SMALL_CACHE = 1 << 20, 1 << 16
# Dead diagram nodes are first freed when there are this many nodes, about 200 MB of them.
_FIRST_COLLECTION = 1 << 22
# How many recent cubes and substitutions are kept; a round number.
_CACHED = 1 << 12
# Rules are applied together while their relation has no more diagram nodes than this round number.
# One rule at a time takes over twice as long in published models 161 and 230.
_CLUSTER_SIZE = 300
# The least time between two reports of progress; a round number.
_REPORT_SECONDS = 0.1


class Problem(NamedTuple):
    """A network as it is sent to the worker.

    Attributes
    ----------
    circuits, regulators : sequence
        Each node's rule, and the nodes that are its arguments.
    orders : sequence
        Variable orders to choose from. Each lists the nodes from the top level down.
    start : sequence
        Independent groups of nodes, each with its possible states and their probabilities. Any
        other node is 0 or 1 at even odds.
    memory : int
        The bytes that the diagrams may take.
    is_quick : bool
        Whether the work will be stopped before a large cache has paid for itself.
    """

    circuits: Sequence[Circuit]
    regulators: Sequence[Sequence[int]]
    orders: Sequence[Sequence[int]]
    start: Sequence[tuple[int, Sequence[int], Sequence[float]]]
    memory: int
    is_quick: bool = False


def nodes_in(nodes: int) -> Iterator[int]:
    """The nodes in a set, in rising order."""
    while nodes:
        lowest = nodes & -nodes
        yield lowest.bit_length() - 1
        nodes ^= lowest


def overlapping(sets: Iterable[int]) -> list[int]:
    """The unions of the sets that overlap, directly or through others."""
    groups: list[int] = []
    for joined in sets:
        apart = []
        for group in groups:
            if group & joined:
                joined |= group
            else:
                apart.append(group)
        groups = [*apart, joined]
    return groups


class NodeRule:
    """A node with a rule. `Space` makes each only once, so equal networks are equal tuples.

    Attributes
    ----------
    node, bit : int
        The node, and the set that holds it alone.
    diagram : BDD
    reads : int
        The nodes that matter to the rule.
    tree : tuple or bool
        The rule as nested tuples (bit, if off, if on) that end in bools, to evaluate on one state.
    is_input : bool
        Whether the node keeps its value.
    pinned : dict
        What the rule has become under the `Pins` that were filled into it.
    """

    __slots__ = ("bit", "diagram", "is_input", "node", "pinned", "reads", "tree")

    def __init__(self, node: int, diagram: BDD, reads: int, tree: Any) -> None:
        self.node, self.bit = node, 1 << node
        self.diagram, self.reads, self.tree = diagram, reads, tree
        self.is_input = reads == self.bit and tree[2]
        self.pinned: dict[Pins, NodeRule] = {}


class Net(tuple[NodeRule, ...]):
    """Some of the nodes, in rising order, each with its rule.

    An *input* is a node that keeps its value. It may be one of these, or be only read by them.
    """

    @property
    def nodes(self) -> int:
        return sum([rule.bit for rule in self])

    @property
    def inputs(self) -> int:
        """The inputs among its own nodes."""
        return sum([rule.bit for rule in self if rule.is_input])

    @property
    def reads(self) -> int:
        """The nodes that its rules read."""
        read = 0
        for rule in self:
            read |= rule.reads
        return read

    def most_read(self, among: int) -> int:
        """The node `among` these that most rules read. Splitting on it simplifies the most."""
        readers = Counter(
            [node for rule in self if rule.reads & among for node in nodes_in(rule.reads & among)]
        )
        return max(nodes_in(among), key=readers.__getitem__)

    def successor(self, state: int) -> int:
        """The state one step later, with 0 for all other nodes."""
        later = 0
        for rule in self:
            tree = rule.tree
            while type(tree) is tuple:
                tree = tree[2] if state & tree[0] else tree[1]
            if tree:
                later |= rule.bit
        return later

    def within(self, nodes: int) -> Net:
        """The rules of `nodes`."""
        return Net([rule for rule in self if rule.bit & nodes])

    def core(self) -> Net:
        """The nodes that feed a loop. Their attractors match those of the whole one to one."""
        net = self
        while len(rest := net.within(net.reads)) < len(net):
            net = rest
        return net

    def components(self, ties: Iterable[int] = ()) -> list[Net]:
        """The parts that neither an arrow between its own nodes joins, nor one of `ties`."""
        own = self.nodes
        groups = overlapping([*[rule.reads & own | rule.bit for rule in self], *ties])
        return [part for group in groups if (part := self.within(group))]

    def cone(self, stages: Stages) -> tuple[Stages, int]:
        """The cone of influence of this part of the last of `stages`.

        Returns the rules that it needs of each stage, and the nodes that it needs of the first
        state. A stage just before it that does the same as this part is left out.
        """
        needed, kept, inputs = self.nodes | self.reads, [self], 0
        for stage in stages[-2::-1]:
            net = stage.within(needed)
            inputs |= needed & ~net.nodes
            needed = net.reads
            if len(kept) > 1 or net != self:
                kept.append(net)
        return tuple(kept[::-1]), needed | inputs


class Space:
    """The diagrams of one network in one variable order.

    Each node has two variables on neighbouring levels: its value, and its next value. The second
    occurs only inside `image`. While work goes on, `report` is called with its progress.

    Attributes
    ----------
    n : int
    level : dict
        Each node's place in the order.
    true, false : BDD
        All states, and none.
    is_on : list of BDD
        For each node, the states in which it is on.
    net : Net
        The whole network.
    """

    def __init__(
        self, problem: Problem, order: Sequence[int], report: Callable[[float], object]
    ) -> None:
        self.n = n = len(order)
        self._order = order
        self.level = {node: level for level, node in enumerate(order)}
        self._report, self._reported, self._span = report, 0.0, (0.0, 1.0)

        capacity = min(max(problem.memory // _BYTES_PER_NODE, 4 * n + 64), _MAX_CAPACITY)
        cache = min(capacity // 4, _SMALL_CACHE if problem.is_quick else _CACHE, 4 << n)
        self._manager = manager = BCDDManager(capacity, cache, 1)
        self._slack = self._collect_at = min(_FIRST_COLLECTION, capacity // 4)
        self._ceiling = capacity * 3 // 4
        manager.add_vars(2 * n)
        self.true, self.false = manager.true(), manager.false()
        self.is_on = [manager.var(2 * self.level[node]) for node in range(n)]
        self._literals = [(~states, states) for states in self.is_on]

        self._trees: dict[BDD, tuple[int, Any]] = {self.false: (0, False), self.true: (0, True)}
        self._rule = functools.cache(self._new_rule)
        self._cached_cube = functools.lru_cache(_CACHED)(self.cube)
        self.preimage = functools.lru_cache(_CACHED)(self._preimage)
        algebra = self.false, operator.invert, operator.and_, operator.xor
        self.net = Net(
            self._rule(node, circuit.fold([self.is_on[source] for source in read], *algebra))
            for node, (circuit, read) in enumerate(zip(*problem[:2], strict=True))
        )

    def cube(self, nodes: int, state: int) -> BDD:
        """The states that agree with `state` on `nodes`."""
        cube = self.true
        for node in sorted(nodes_in(nodes), key=self.level.__getitem__, reverse=True):
            cube &= self._literals[node][state >> node & 1]
        return cube

    def states(self, nodes: int, states: Sequence[int]) -> BDD:
        """The states that agree on `nodes` with one of `states`, of which there is at least one.

        They are united in halves, so that the operands stay alike in size.
        """
        if len(states) == 1:
            return self.cube(nodes, states[0])
        half = len(states) // 2
        return self.states(nodes, states[:half]) | self.states(nodes, states[half:])

    def pick(self, states: BDD) -> int:
        """One state of a set that is not empty."""
        values = states.pick_cube() or []
        return sum(1 << node for node, value in zip(self._order, values[::2], strict=True) if value)

    def branches(self, states: BDD) -> tuple[int, BDD, BDD]:
        """The top node of a set that is not constant, and the set with that node off and on."""
        variable, cofactors = states.node_var(), states.cofactors()
        assert variable is not None and cofactors is not None
        return self._order[variable // 2], cofactors[1], cofactors[0]

    def restrict(self, states: BDD, nodes: int, state: int) -> BDD:
        """A set or a rule with the values of `nodes` in `state` filled in."""
        values, variables = self._cached_cube(nodes, state), self._cached_cube(nodes, nodes)
        return states.apply_exists(BooleanOperator.AND, values, variables)

    def pin(self, net: Net, nodes: int, state: int) -> Net:
        """`net` without `nodes`, whose values in `state` are filled into the other rules."""
        kept = []
        for rule in net:
            if rule.bit & nodes:
                continue
            if read := rule.reads & nodes:
                pins = read, state & read
                if pins not in rule.pinned:
                    rule.pinned[pins] = self._rule(rule.node, self.restrict(rule.diagram, *pins))
                rule = rule.pinned[pins]
            kept.append(rule)
        return Net(kept)

    def spread(self, stages: Stages, pins: Pins, whole: bool = False) -> tuple[Stages, Pins]:
        """Fill in `pins`, and then each stage's constants into the later stages.

        A constant node has its value only from the first step on, and steers that step with
        whatever it started as. A node that reads only constants has its value a step later, and so
        on. So a stage is added until no constant is left. Returns the stages, and all the nodes
        that are known by then. The last stage is cut to its core, unless it is wanted `whole`.
        """
        nodes, state = pins
        done: list[Net] = []
        while True:
            is_last = len(done) >= len(stages) - 1
            net = self.pin(stages[len(done)] if len(done) < len(stages) else done[-1], nodes, state)
            done.append(net.core() if is_last and not whole else net)
            constants = [rule for rule in done[-1] if not rule.reads]
            if is_last and not constants:
                return tuple(done), (nodes, state)
            for rule in constants:
                nodes |= rule.bit
                state |= rule.bit * rule.tree

    def _preimage(self, net: Net) -> Callable[[BDD], BDD]:
        """The function from a set to the states whose successors under `net` lie in it.

        It puts each node's rule in the place of its variable. Other nodes keep their values.
        """
        rules = BDD.make_substitution([(2 * self.level[rule.node], rule.diagram) for rule in net])
        return lambda states: self.checkpoint(states.substitute(rules))

    def image(self, net: Net) -> Callable[[BDD], BDD]:
        """The function from a set to its successors under `net`. Other nodes keep their values.

        The set is joined with the relation "next value = rule" for a few nodes at a time, and each
        present value is quantified away after its last reader. The relation of the whole network,
        which is often far larger, is never built.
        """
        clusters: list[tuple[BDD, int]] = []
        largest = threshold(_CLUSTER_SIZE, "small blocks", 0)
        unread = net.nodes
        for rule in sorted(net, key=lambda rule: -self.level[rule.node]):
            relation = self._manager.var(2 * self.level[rule.node] + 1).equiv(rule.diagram)
            last_read = rule.reads & unread
            unread &= ~rule.reads
            if clusters and (both := clusters[-1][0] & relation).node_count() <= largest:
                relation = both
                last_read |= clusters.pop()[1]
            clusters.append((relation, last_read))
        steps = [(relation, self.cube(nodes, nodes)) for relation, nodes in reversed(clusters)]
        pairs = [(2 * level + 1, self.is_on[node]) for node, level in self.level.items()]
        next_as_present = BDD.make_substitution(pairs)

        def successors(states: BDD) -> BDD:
            states = states.exists(self._cached_cube(unread, unread))
            for relation, done in steps:
                states = self.checkpoint(states.apply_exists(BooleanOperator.AND, relation, done))
            return states.substitute(next_as_present)

        return successors

    def both_values(self, node: int) -> Iterator[Pins]:
        """Yield `node` off and then on, each of which counts as half of the work in hand."""
        begin, end = self._span
        self._span = begin, (begin + end) / 2
        yield 1 << node, 0
        self._span = (begin + end) / 2, end
        yield 1 << node, 1 << node
        self._span = begin, end

    def heartbeat(self) -> None:
        """Report the share of the work that will be done when the piece now in hand is."""
        if time.monotonic() > self._reported + _REPORT_SECONDS:
            self._reported = time.monotonic()
            self._report(self._span[1])

    def checkpoint(self, result: BDD) -> BDD:
        """Return the result of a costly operation, after a heartbeat and any garbage collection.

        The next collection comes when the diagram nodes have doubled, or sooner as memory gets
        short, but not before they have grown by an eighth. So collecting costs a bounded share.
        """
        if self._manager.approx_num_inner_nodes() > self._collect_at:
            self._manager.gc()
            alive = self._manager.num_inner_nodes()
            self._collect_at = max(min(2 * alive + self._slack, self._ceiling), alive * 9 // 8)
        self.heartbeat()
        return result

    def _new_rule(self, node: int, diagram: BDD) -> NodeRule:
        return NodeRule(node, diagram, *self._reads_and_tree(diagram))

    def _reads_and_tree(self, diagram: BDD) -> tuple[int, Any]:
        # Deep recursion must not pass through C, as it would with `functools.cache`.
        if diagram not in self._trees:
            node, off, on = self.branches(diagram)
            off_reads, off_tree = self._reads_and_tree(off)
            on_reads, on_tree = self._reads_and_tree(on)
            self._trees[diagram] = 1 << node | off_reads | on_reads, (1 << node, off_tree, on_tree)
        return self._trees[diagram]
