"""The algorithms on decision diagrams. They run in the worker, and do without NumPy.

A state is an int whose bit i is node i. A set of nodes is such an int too.

Rules and sets of states as binary decision diagrams (Bryant 1986), on oxidd.

An operation takes time and memory up to the product of its operands' sizes.

The probability of a set of states under the start, as an exact integer.

Floats are fractions with a power of two below the line, so nothing is rounded. Time is linear in
the set's diagram, times the number of settings of the groups that have a joint distribution.
"""

from __future__ import annotations

import functools
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from oxidd.bcdd import BCDDFunction, BCDDManager
from oxidd.util import BooleanOperator

from markovbn.network.circuit import Circuit

BDD: TypeAlias = BCDDFunction

# A diagram node, its slot in a half-empty hash table, and a share of the operation cache.
_BYTES_PER_NODE = 48
_MAX_CAPACITY, _MAX_CACHE, _HASTY_CACHE = 1 << 29, 1 << 20, 1 << 16
_FIRST_COLLECTION = 1 << 22
_REMEMBERED = 1 << 12


class Blueprint(NamedTuple):
    """A network as it is sent to the worker; `order` lists the nodes from the top level down.

    A `hasty` job is a short one, which is over before a large cache has paid for itself.
    """

    circuits: Sequence[Circuit]
    regulators: Sequence[Sequence[int]]
    order: Sequence[int]
    memory: int
    hasty: bool = False


class Update:
    """A node with a rule. Each exists once, so equal networks are equal tuples of them.

    Attributes
    ----------
    node, bit : int
        The node, and the set that holds it alone.
    rule : BDD
    reads : int
        The nodes that matter to the rule.
    tree : tuple or bool
        The rule as nested tuples (bit, if off, if on) that end in bools.
    keeps : bool
        Whether the node keeps its value.
    """

    __slots__ = ("bit", "keeps", "node", "pinned", "reads", "rule", "tree")

    def __init__(self, node: int, rule: BDD, reads: int, tree: Any) -> None:
        self.node, self.bit, self.rule, self.reads, self.tree = node, 1 << node, rule, reads, tree
        self.keeps = reads == self.bit and tree[2]
        self.pinned: dict[tuple[int, int], Update] = {}


# Some of the nodes, in rising order, each with its rule.
Net: TypeAlias = tuple[Update, ...]


class Space:
    """The diagrams of one network.

    Attributes
    ----------
    n : int
    order : sequence of int
    now, later : list of BDD
        Each node's value, and a spare variable beside it for its next value.
    net : Net
        The whole network.
    beat : callable
        Called after each costly operation, as a sign of life.
    progress : float
        The share of the work that will be done when the piece now in hand is.
    """

    def __init__(self, plan: Blueprint, beat: Callable[[], object] = lambda: None) -> None:
        self.n = n = len(plan.order)
        self.order, self.beat, self.progress = plan.order, beat, 1.0
        capacity = min(max(plan.memory // _BYTES_PER_NODE, 4 * n + 64), _MAX_CAPACITY)
        cache = min(capacity // 4, _HASTY_CACHE if plan.hasty else _MAX_CACHE, 1 << n + 2)
        self._manager = manager = BCDDManager(capacity, cache, 1)
        self._floor = self._collect_at = min(_FIRST_COLLECTION, capacity // 4)
        self._ceiling = capacity * 3 // 4
        manager.add_vars(2 * n)
        self.level = {node: level for level, node in enumerate(plan.order)}
        self.true, self.false = manager.true(), manager.false()
        self.now = [manager.var(2 * self.level[node]) for node in range(n)]
        self.later = [manager.var(2 * self.level[node] + 1) for node in range(n)]
        self._literals = [(~value, value) for value in self.now]
        self._shapes: dict[BDD, tuple[int, Any]] = {self.false: (0, False), self.true: (0, True)}
        self._updates: dict[tuple[int, BDD], Update] = {}
        self.preimage = functools.lru_cache(_REMEMBERED)(self._preimage)
        self._known_cube = functools.lru_cache(_REMEMBERED)(self.cube)
        algebra = self.false, operator.invert, operator.and_, operator.xor
        self.net: Net = tuple(
            self._update(node, circuit.fold([self.now[source] for source in read], *algebra))
            for node, (circuit, read) in enumerate(zip(*plan[:2], strict=True))
        )

    def count(self, states: BDD) -> int:
        """The number of states of all n nodes in a set, exactly."""
        return states.sat_count(2 * self.n) >> self.n

    def downwards(self, nodes: int) -> list[int]:
        """The nodes in a set, from the top level down."""
        return sorted(members(nodes), key=self.level.__getitem__)

    def cube(self, nodes: int, state: int) -> BDD:
        """The states that agree with `state` on `nodes`."""
        cube = self.true
        for node in reversed(self.downwards(nodes)):
            cube &= self._literals[node][state >> node & 1]
        return cube

    def states(self, nodes: int, states: Sequence[int]) -> BDD:
        """The states that agree on `nodes` with one of `states`."""
        return union([self.cube(nodes, state) for state in states])

    def pick(self, states: BDD) -> int:
        """One state of a set that is not empty."""
        values = states.pick_cube() or []
        return sum(1 << node for node, value in zip(self.order, values[::2], strict=True) if value)

    def restrict(self, states: BDD, nodes: int, state: int) -> BDD:
        """A set or a rule with the values of `nodes` in `state` filled in."""
        values, named = self._known_cube(nodes, state), self._known_cube(nodes, nodes)
        return states.apply_exists(BooleanOperator.AND, values, named)

    def pin(self, net: Net, nodes: int, state: int) -> Net:
        """`net` without `nodes`, whose values in `state` are filled in."""
        kept = []
        for update in net:
            if not update.bit & nodes:
                if read := update.reads & nodes:
                    key = read, state & read
                    if key not in update.pinned:
                        rule = self.restrict(update.rule, *key)
                        update.pinned[key] = self._update(update.node, rule)
                    kept.append(update.pinned[key])
                else:
                    kept.append(update)
        return tuple(kept)

    @functools.cached_property
    def rename(self) -> Callable[[BDD], BDD]:
        """The function that reads a set over the `later` variables as one over the `now` ones."""
        pairs = [(2 * level + 1, self.now[node]) for node, level in self.level.items()]
        names = BDD.make_substitution(pairs)
        return lambda states: states.substitute(names)

    def tidy(self, result: BDD) -> BDD:
        """Return the result of an operation, and free dead nodes if they have piled up."""
        if self._manager.approx_num_inner_nodes() > self._collect_at:
            self._manager.gc()
            alive = self._manager.num_inner_nodes()
            self._collect_at = max(min(2 * alive + self._floor, self._ceiling), alive * 9 // 8)
        self.beat()
        return result

    def _preimage(self, net: Net) -> Callable[[BDD], BDD]:
        """The function from a set to the states whose successors lie in it."""
        rules = BDD.make_substitution([(2 * self.level[each.node], each.rule) for each in net])
        return lambda states: self.tidy(states.substitute(rules))

    def _update(self, node: int, rule: BDD) -> Update:
        if (node, rule) not in self._updates:
            self._updates[node, rule] = Update(node, rule, *self._shape(rule))
        return self._updates[node, rule]

    def _shape(self, rule: BDD) -> tuple[int, Any]:
        # Deep recursion must not pass through C, as it would with `functools.cache`.
        if rule not in self._shapes:
            node, off, on = self.branches(rule)
            low, high = self._shape(off), self._shape(on)
            self._shapes[rule] = 1 << node | low[0] | high[0], (1 << node, low[1], high[1])
        return self._shapes[rule]

    def branches(self, states: BDD) -> tuple[int, BDD, BDD]:
        """The top node of a set that is not constant, and the set with that node off and on."""
        number, both = states.node_var(), states.cofactors()
        assert number is not None and both is not None
        return self.order[number // 2], both[1], both[0]


def successor(net: Net, state: int) -> int:
    """The state one step later, with 0 for the nodes outside `net`."""
    later = 0
    for update in net:
        tree = update.tree
        while type(tree) is tuple:
            tree = tree[2] if state & tree[0] else tree[1]
        if tree:
            later |= update.bit
    return later


def members(nodes: int) -> Iterator[int]:
    """The nodes in a set, in rising order."""
    while nodes:
        lowest = nodes & -nodes
        yield lowest.bit_length() - 1
        nodes ^= lowest


def union(sets: Sequence[BDD]) -> BDD:
    """The union of one or more sets, taken in pairs so that the operands stay alike in size."""
    while len(sets) > 1:
        pairs = [first | second for first, second in zip(sets[::2], sets[1::2], strict=False)]
        sets = [*pairs, *sets[2 * len(pairs) :]]
    return sets[0]


# Independent groups of nodes, each with its possible states and their probabilities.
Factors: TypeAlias = Sequence[tuple[int, Sequence[int], Sequence[float]]]


class Measure:
    """A start in which the nodes outside the `factors` are uniform.

    Attributes
    ----------
    bits, total : int
        Probability 1 is `total`, which is 2^bits.
    certain, state : int
        The nodes whose value is certain, and those values.
    uneven : int
        The nodes that are independent of all others, and neither certain nor uniform.
    ties : list of int
        The groups with a joint distribution. `tied` is their union.
    """

    def __init__(self, space: Space, factors: Factors = ()) -> None:
        self._space, self.bits = space, space.n
        self.certain = self.state = self.uneven = 0
        # For each node or group, weights that sum to a power of two, and its exponent.
        self._odds: dict[int, tuple[list[int], int]] = {}
        self._groups: list[tuple[int, Sequence[int], list[int], int]] = []
        for nodes, states, probabilities in factors:
            weights, bits = _as_integers(probabilities)
            self.bits += bits
            if len(states) == 1:
                self.certain, self.state = self.certain | nodes, self.state | states[0]
            elif nodes.bit_count() == 1:
                self.uneven |= nodes
                self._odds[nodes.bit_length() - 1] = weights, bits
            else:
                self._groups.append((nodes, states, weights, bits))
        self.total = 1 << self.bits
        self.ties = [nodes for nodes, *_ in self._groups]
        self.tied = sum(self.ties)

    def odds(self, node: int) -> tuple[Sequence[int], int]:
        """For a node that is not tied, P(off) and P(on) times 2^b, and b."""
        if self.certain >> node & 1:
            return (0, 1) if self.state >> node & 1 else (1, 0), 0
        return self._odds.get(node, ((1, 1), 1))

    def mix(self, node: int, off: int, on: int) -> int:
        """The mean of two masses, one for each value of `node`."""
        weights, bits = self.odds(node)
        return off * weights[0] + on * weights[1] >> bits

    def mass(self, states: BDD) -> int:
        """The probability of a set, times `total`."""
        space = self._space
        if self.certain:
            states = space.restrict(states, self.certain, self.state)
        mixture, shift = {states: 1}, 0
        for nodes, values, weights, bits in self._groups:
            later: Counter[BDD] = Counter()
            for each, times in mixture.items():
                for state, weight in zip(values, weights, strict=True):
                    later[space.tidy(space.restrict(each, nodes, state))] += times * weight
            mixture, shift = later, shift + bits
        known = {space.false: 0, space.true: self.total}
        return sum([times * self._mass(each, known) for each, times in mixture.items()]) >> shift

    def _mass(self, states: BDD, known: dict[BDD, int]) -> int:
        if not self.uneven:
            return self._space.count(states) << self.bits - self._space.n
        if states not in known:
            node, off, on = self._space.branches(states)
            known[states] = self.mix(node, self._mass(off, known), self._mass(on, known))
        return known[states]


def _as_integers(probabilities: Sequence[float]) -> tuple[list[int], int]:
    """Weights that sum to 2^b, and b. The largest takes up the rounding of the given sum."""
    ratios = [probability.as_integer_ratio() for probability in probabilities]
    whole = max(below for _, below in ratios)
    weights = [above * (whole // below) for above, below in ratios]
    weights[weights.index(max(weights))] += whole - sum(weights)
    return weights, whole.bit_length() - 1
