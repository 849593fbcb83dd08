"""The weights of the attractors and the activities of the nodes, by taking a network apart.

Both searches spread constants, drop what cannot matter to the answer, solve the remaining pieces
apart and split on inputs, over and over. Only the pieces that are left get diagrams of their
basins. Settings of the inputs that leave the same piece share its solution. At worst, time and
memory are exponential in the number of inputs.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from markovbn._runtime.strategies import threshold
from markovbn.attractors.symbolic.basins import Basin, BasinFinder, Measure
from markovbn.attractors.symbolic.space import BDD, Net, Pins, Space, Stages, nodes_in, overlapping

# An attractor's length, then its basin's mass: one number, or one for each phase.
Kind: TypeAlias = tuple[int, ...]
# A piece of a network, and the inputs that it reads.
Piece: TypeAlias = tuple[Stages, int]
Part: TypeAlias = "Leaf | SumOfProducts"
# One kind of each of two independent parts, and the lag between their cycles.
_Source: TypeAlias = tuple[Part, Kind, Part, Kind, int]
# The activity of each of some nodes.
Means: TypeAlias = dict[int, float]

# The activities of a cone with more states on attractors than this are found without going through
# them. It is a round number; the result does not depend on it.
_MAX_STATES = 1 << 10


class WeightSearch:
    """Finds the attractors and their exact masses, and solves each piece of the network once.

    A solution is a `Part`: a sum of products, with single cycles at its leaves. It counts the
    attractors by their `Kind`, and names them only on demand. So its size grows with the number of
    kinds, and far more attractors can be counted than listed.

    A solution is `phased` if it has a mass for each phase of each cycle. That costs more, and is
    asked for only where the cycles of independent pieces can pair up in more than one way.
    """

    def __init__(self, space: Space, finder: BasinFinder, measure: Measure) -> None:
        self._space, self._finder, self._measure = space, finder, measure
        self._no_nodes = Leaf(0, (0,), [measure.total])
        self._solved: dict[tuple[tuple[Piece, ...], bool], Part] = {}

    def solve(
        self, stages: Stages, inputs: int = 0, pins: Pins = (0, 0), phased: bool = False
    ) -> Part:
        """The attractors under all settings of `inputs`, once the `pins` are filled in."""
        measure = self._measure
        stages, _ = self._space.spread(stages, pins)
        # Nodes that keep their value leave the network, unless the start ties them to others.
        if found := stages[0].inputs & ~measure.tied:
            stages = tuple([stage.within(~found) for stage in stages])
            certain, state = found & measure.certain, found & measure.state
            part = self.solve(stages, inputs | found & ~certain, (certain, state), phased)
            setting = Leaf(certain, (state,), [measure.total])
            return self._sum([(setting, part)], phased) if certain else part
        pieces = self._independent_pieces(stages, inputs)
        unread = inputs & ~sum([read for _, read in pieces])
        return self._with_inputs(self._product(pieces, phased), unread, phased)

    def _independent_pieces(self, stages: Stages, inputs: int) -> tuple[Piece, ...]:
        """The pieces that depend on independent nodes of the first state.

        A part that always ends in the same fixed point decides nothing, and is left out.
        """
        parts = [part for part in stages[-1].components() if not self._finder.freezes(part)]
        cones = [part.cone(stages) for part in parts]
        pieces = []
        for group in sorted(overlapping([*[needed for _, needed in cones], *self._measure.ties])):
            if joined := [own for own, needed in cones if needed & group]:
                last = stages[-1].within(sum([own[-1].nodes for own in joined]))
                pieces.append((last.cone(stages)[0] if joined[1:] else joined[0], group & inputs))
        return tuple(pieces)

    def _product(self, pieces: tuple[Piece, ...], phased: bool) -> Part:
        """Independent pieces together. They are multiplied in halves, which recur more often."""
        if not pieces:
            return self._no_nodes
        if (pieces, phased) not in self._solved:
            self._space.heartbeat()
            if len(pieces) == 1:
                ((stages, inputs),) = pieces
                part = self._solve_piece(stages, inputs, phased)
            else:
                halves = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
                first, second = [self._product(half, phased) for half in halves]
                if math.gcd(_common_length(first), _common_length(second)) > 1:
                    first, second = [self._product(half, True) for half in halves]
                part = self._sum([(first, second)], phased)
            self._solved[pieces, phased] = part
        return self._solved[pieces, phased]

    def _solve_piece(self, stages: Stages, inputs: int, phased: bool) -> Part:
        """Split on an input, or else weigh the basins."""
        space = self._space
        if (node := self._input_to_split(stages, inputs)) is not None:
            others = inputs & ~(1 << node)
            off, on = [self.solve(stages, others, pins, phased) for pins in space.both_values(node)]
            return self._split(node, off, on, phased)
        nodes, order = stages[-1].nodes, sorted(nodes_in(inputs), key=space.level.__getitem__)
        basins = self._finder.of_stages(stages, phased)
        parts = [self._weigh(nodes, basin, order, phased, {}) for basin in basins]
        return self._sum([(self._no_nodes, part) for part in parts], phased)

    def _input_to_split(self, stages: Stages, inputs: int) -> int | None:
        """An input that the last stage reads, or one that alone joins two of its parts."""
        if read := stages[-1].reads & inputs:
            return stages[-1].most_read(read)
        cones = [part.cone(stages)[1] for part in stages[-1].components()]
        seen = shared = 0
        for group in overlapping([*[needed & ~inputs for needed in cones], *self._measure.ties]):
            read = functools.reduce(operator.or_, [needed for needed in cones if needed & group], 0)
            shared |= seen & read
            seen |= read
        return stages[0].most_read(shared) if shared else None

    def _weigh(
        self,
        nodes: int,
        basin: Basin,
        inputs: Sequence[int],
        phased: bool,
        known: dict[tuple[int, tuple[BDD, ...]], Part],
    ) -> Part:
        """A cycle of `nodes` under each setting of `inputs`, which only the first steps read.

        The basin's diagram is followed down through the inputs. Settings that leave the same
        diagram are `known`, so the time grows with its size, and not with the number of settings.
        Splitting the network on these inputs too takes five times as long in published model 218.
        """
        space, key = self._space, (len(inputs), basin.sets)
        if key in known:
            return known[key]
        unread = 0
        for done, node in enumerate(inputs, 1):
            bit = 1 << node
            off = tuple([space.restrict(each, bit, 0) for each in basin.sets])
            if off != basin.sets:
                on = tuple(
                    [space.checkpoint(space.restrict(each, bit, bit)) for each in basin.sets]
                )
                if_off, if_on = [
                    self._weigh(nodes, Basin(basin.cycle, sets), inputs[done:], phased, known)
                    for sets in (off, on)
                ]
                part = self._split(node, if_off, if_on, phased)
                break
            unread |= bit
        else:
            masses = [self._measure.mass(each) for each in basin.sets]
            part = Leaf(nodes, basin.cycle, masses if phased else [sum(masses)])
        known[key] = self._with_inputs(part, unread, phased)
        return known[key]

    def _with_inputs(self, part: Part, inputs: int, phased: bool) -> Part:
        """`part` under each setting of inputs that it does not depend on."""
        for node in nodes_in(inputs & self._measure.biased):
            part = self._split(node, part, part, phased)
        if even := inputs & ~self._measure.biased:
            settings = Leaf(even, (0,), [self._measure.total >> even.bit_count()], even)
            part = self._sum([(settings, part)], phased)
        return part

    def _split(self, node: int, off: Part, on: Part, phased: bool) -> Part:
        """The network that is `off` or `on`, as the input `node` is."""
        bit, (low, high) = 1 << node, self._measure.masses_of(node)
        return self._sum([(Leaf(bit, (0,), [low]), off), (Leaf(bit, (bit,), [high]), on)], phased)

    def _sum(self, pairs: list[tuple[Part, Part]], phased: bool) -> Part:
        return SumOfProducts(pairs, phased, self._measure.bits, self._space.heartbeat)


def _common_length(part: Part) -> int:
    return math.lcm(*{kind[0] for kind in part.kinds})


class Leaf:
    """One cycle of `nodes`, which is a separate attractor for each setting of the `free` ones.

    Attributes
    ----------
    kinds : dict
        The number of attractors of each kind. One that has no mass is left out.
    """

    def __init__(
        self, nodes: int, cycle: Sequence[int], masses: Sequence[int], free: int = 0
    ) -> None:
        self._nodes, self._cycle, self._free = nodes, cycle, free
        self.kinds = {(len(cycle), *masses): 1 << free.bit_count()} if any(masses) else {}

    def attractors(self, kind: Kind, phase: int, most: int) -> list[Pins]:
        """Up to `most` attractors of a kind: the nodes that decide each, at this `phase`."""
        states = [self._cycle[phase % len(self._cycle)]]
        for node in nodes_in(self._free):
            if len(states) < most:
                states += [state | 1 << node for state in states]
        return [(self._nodes, state) for state in states[:most]]


class SumOfProducts:
    """The attractors of several `pairs` of independent parts, with the interface of `Leaf`.

    Cycles of lengths p and q make g = gcd(p, q) attractors of length lcm(p, q), one for each lag
    d between them. If the cycles have the masses u and v by phase, that of lag d is the sum of
    u(i) v(j) over all j - i ≡ d mod g. So both parts of a pair must be phased, unless all their
    lengths are coprime. The time is the product of their numbers of kinds.
    """

    def __init__(
        self, pairs: list[tuple[Part, Part]], phased: bool, bits: int, heartbeat: Callable[[], None]
    ) -> None:
        self._pairs, self._phased, self._bits, self._heartbeat = pairs, phased, bits, heartbeat
        self.kinds: dict[Kind, int] = {}
        for kind, count, _ in self._terms():
            self.kinds[kind] = self.kinds.get(kind, 0) + count

    def attractors(self, kind: Kind, phase: int, most: int) -> list[Pins]:
        found: list[Pins] = []
        for first, one, second, other, lag in self._sources[kind]:
            if missing := most - len(found):
                left = first.attractors(one, phase, missing)
                right = second.attractors(other, phase + lag, missing)
                pairs = itertools.islice(itertools.product(left, right), missing)
                found += [
                    (nodes | more, state | values) for (nodes, state), (more, values) in pairs
                ]
        return found

    @functools.cached_property
    def _sources(self) -> dict[Kind, list[_Source]]:
        sources = defaultdict(list)
        for kind, _, source in self._terms():
            sources[kind].append(source)
        return sources

    def _terms(self) -> Iterator[tuple[Kind, int, _Source]]:
        """Each way to make a kind, and the number of attractors that it makes."""
        for first, second in self._pairs:
            for one, count in first.kinds.items():
                self._heartbeat()
                for other, times in second.kinds.items():
                    for lag, kind in enumerate(self._kinds_by_lag(one, other)):
                        yield kind, count * times, (first, one, second, other, lag)

    def _kinds_by_lag(self, one: Kind, other: Kind) -> list[Kind]:
        bits = self._bits
        if len(one) == len(other) == 2:  # One mass each, so the lengths are coprime.
            return [(one[0] * other[0], one[1] * other[1] >> bits)]
        (p, *u), (q, *v) = one, other
        lags, length = math.gcd(p, q), math.lcm(p, q)
        if self._phased:
            return [
                (length, *[u[t % p] * v[(t + lag) % q] >> bits for t in range(length)])
                for lag in range(lags)
            ]
        u, v = ([sum(masses[i::lags]) for i in range(lags)] for masses in (u, v))
        return [
            (length, sum([u[t] * v[(t + lag) % lags] for t in range(lags)]) >> bits)
            for lag in range(lags)
        ]


class ActivitySearch:
    """Finds each node's long-run probability of being on, without listing the attractors.

    A node depends only on what feeds it. So the network is covered by *cones*, each a node with all
    that feeds it, and each cone is solved once. Cones may overlap: unlike the weights of
    attractors, a node's mean needs no independence between the pieces. A cone costs up to about as
    much as the weights do.
    """

    def __init__(self, space: Space, finder: BasinFinder, measure: Measure) -> None:
        self._space, self._finder, self._measure = space, finder, measure
        self._inputs = space.net.inputs & ~measure.tied
        self._solved: dict[tuple[Net, Stages], Means] = {}
        self._weighted_cycles = functools.cache(self._weigh)

    def solve(self) -> list[float]:
        """The activity of every node."""
        space, certain = self._space, self._inputs & self._measure.certain
        net = space.net.within(~self._inputs)
        means = self._given(net, (net,), (certain, certain & self._measure.state))
        means |= {node: self._probability(space.is_on[node]) for node in nodes_in(self._inputs)}
        return [means[node] for node in range(space.n)]

    def _given(self, net: Net, stages: Stages, pins: Pins) -> Means:
        """The activities of `net`, whose core has these `stages`, once `pins` are filled in."""
        stages, _ = self._space.spread(stages, pins)
        (*_, net), (known, values) = self._space.spread((net,), pins, whole=True)
        means = {node: float(values >> node & 1) for node in nodes_in(known & ~pins[0])}
        for part in _cones(net):
            if any(rule.node not in means for rule in part):
                core = part.core()
                # If the core always ends in the same fixed point, the first steps do not matter.
                frozen = all(map(self._finder.freezes, core.components()))
                steps = (core,) if frozen else core.cone(stages)[0]
                if (part, steps) not in self._solved:
                    self._solved[part, steps] = self._solve_cone(part, steps)
                means |= self._solved[part, steps]
        return means

    def _solve_cone(self, net: Net, stages: Stages) -> Means:
        space, measure = self._space, self._measure
        space.heartbeat()
        if inputs := net.reads & self._inputs:
            node = net.most_read(inputs)
            off, on = [self._given(net, stages, pins) for pins in space.both_values(node)]
            p_off, p_on = [mass / measure.total for mass in measure.masses_of(node)]
            return {each: p_off * off[each] + p_on * on[each] for each in off}
        states = math.prod(
            sum([len(basin.cycle) for basin in self._finder.of_network(part, False)])
            for part in stages[-1].components()
        )
        if states > threshold(_MAX_STATES, "small blocks", 2):
            return {rule.node: self._by_preimages(net, stages, rule.node) for rule in net}
        return self._by_attractors(net, stages)

    def _by_attractors(self, net: Net, stages: Stages) -> Means:
        """Average over each cycle, after enough steps for the nodes outside the core to follow.

        This serves all nodes at once, and is often several times as quick as `_by_preimages`.
        """
        means = dict.fromkeys(nodes_in(net.nodes), 0.0)
        for cycle, weight in self._weighted_cycles(stages):
            state = cycle[0]
            for _ in range(len(net) - len(stages[-1])):
                state = net.successor(state)
            for _ in cycle:
                state = net.successor(state)
                for node in nodes_in(state):
                    means[node] += weight / len(cycle)
        return means

    def _weigh(self, stages: Stages) -> list[tuple[tuple[int, ...], float]]:
        basins = self._finder.of_stages(stages, False)
        return [(cycle, sum(map(self._probability, sets))) for cycle, sets in basins]

    def _by_preimages(self, net: Net, stages: Stages, node: int) -> float:
        """One node's activity, in time that does not grow with the number of attractors.

        The t-th preimage of "the node is on" holds the states from which it is on after t steps.
        These sets repeat in the end, and the activity is their mean probability over one period.
        """
        space = self._space
        times: dict[BDD, int] = {}
        states, preimage = space.is_on[node], space.preimage(net)
        while states not in times:
            times[states] = len(times)
            states = preimage(states)
        period = list(times)[times[states] :]
        for stage in stages[-2::-1]:
            period = list(map(space.preimage(stage), period))
        return math.fsum(map(self._probability, period)) / len(period)

    def _probability(self, states: BDD) -> float:
        return self._measure.mass(states) / self._measure.total


def _cones(net: Net) -> list[Net]:
    """Cones that cover `net`, the largest first. Those of unread nodes cover most of it."""
    cones, uncovered = [], net.nodes
    for rule in net.within(~net.reads) + net:
        if rule.bit & uncovered:
            nodes = rule.bit
            while (more := nodes | net.within(nodes).reads) != nodes:
                nodes = more
            cones.append(net.within(nodes))
            uncovered &= ~nodes
    return sorted(cones, key=len, reverse=True)
