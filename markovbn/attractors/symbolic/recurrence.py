"""Two ways to all attractors of a network without inputs: by images, and by preimages.

Forwards, they are what remains when the image of the state space is taken again and again. The
first few images have by far the largest diagrams. But any set that holds the attractors will do to
begin with, so the image is first taken for blocks of nodes, which forgets how the blocks are
correlated. The blocks grow until one is the whole network, and only then is the set exact.

Backwards, basins are grown until they cover the state space. Either way takes about as many steps
as the longest transient: for each size of block, or for each attractor. Both pause after each step.

The attractors of the last stage, and what can be dropped once they are known.

Images or preimages can each be far quicker than the other, so the two take turns
until one is done. That costs at most five times as much as the quicker, and a quarter more than it
where the same way wins for one setting of the inputs after another.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Generator, Iterator

from oxidd.util import BooleanOperator

from markovbn._runtime.strategies import threshold
from markovbn.attractors.symbolic.space import BDD, Net, Space, successor
from markovbn.attractors.symbolic.structure import (
    busiest,
    components,
    downstreams,
    inputs_of,
    nodes_of,
    prune,
    reads_of,
    spread,
    within,
)

# A cycle's states in time order.
Cycle = tuple[int, ...]
# All cycles of a network, and their basins if those were found on the way.
Cycles = tuple[list[Cycle], list[BDD] | None]

# Rules are applied together while their relation has no more diagram nodes than this.
_CLUSTER = 300
_FIRST_BLOCK, _GROWTH = 20, 1.5


def image(space: Space, net: Net, forgotten: int) -> Callable[[BDD], BDD]:
    """The function from a set to the next values of `net`, whatever the `forgotten` nodes were.

    The relation is kept in pieces, and a node is forgotten after its last reader.
    """
    clusters: list[tuple[BDD, int]] = []
    largest = threshold(_CLUSTER, "small blocks", 0)
    for update in sorted(net, key=lambda update: -space.level[update.node]):
        relation, read = space.later[update.node].equiv(update.rule), update.reads
        if clusters and (both := clusters[-1][0] & relation).node_count() <= largest:
            relation, read = both, read | clusters.pop()[1]
        clusters.append((relation, read))
    pieces = []
    for relation, read in clusters:
        pieces.append((relation, space.cube(read & forgotten, forgotten)))
        forgotten &= ~read
    unread = space.cube(forgotten, forgotten)

    def forward(states: BDD) -> BDD:
        states = states.exists(unread)
        for relation, done in reversed(pieces):
            states = space.tidy(states.apply_exists(BooleanOperator.AND, relation, done))
        return space.rename(states)

    return forward


def by_images(space: Space, net: Net) -> Generator[object, None, Cycles]:
    """The cycles, without their basins."""
    n, nodes, states = len(net), nodes_of(net), space.true
    width = threshold(_FIRST_BLOCK, "small blocks", 3)
    ordered = tuple(sorted(net, key=lambda update: space.level[update.node]))
    while True:
        count = -(-n // width) if width * 1.2 < n else 1
        firsts = [(n - width) * i // max(1, count - 1) for i in range(count)]
        blocks = [ordered[i : i + width] for i in firsts] if count > 1 else [net]
        images, before = [image(space, block, nodes) for block in blocks], None
        while states != before:
            before = states
            for forward in images:
                yield (states := states & forward(states))
        if count == 1:
            break
        width = int(width * _GROWTH)
    cycles = []
    while states.satisfiable():
        cycles.append(_cycle_from(net, space.pick(states)))
        yield (states := space.tidy(states & ~space.states(nodes, cycles[-1])))
    return cycles, None


def by_preimages(space: Space, net: Net) -> Generator[object, None, Cycles]:
    """Walk from a state that no basin holds yet, and grow its basin, until none is left."""
    back, left, cycles, basins = space.preimage(net), space.true, [], []
    while left.satisfiable():
        cycles.append(_cycle_from(net, space.pick(left)))
        yield (sets := [space.states(nodes_of(net), cycles[-1])])
        yield from extend(sets, back)
        basins += sets
        left &= ~sets[0]
    return cycles, basins


def extend(sets: list[BDD], back: Callable[[BDD], BDD]) -> Iterator[int]:
    """Add to each of `sets` the preimage of the next until nothing is new; yield the work done."""
    phase = work = 0
    front = sets[0]
    while True:
        phase = (phase - 1) % len(sets)
        new = back(front) & ~sets[phase]
        if not new.satisfiable():
            return
        sets[phase] |= new
        # What is not new has had its preimage taken, and may as well be taken again.
        size, front = min((new.node_count(), new), (sets[phase].node_count(), sets[phase]))
        work += size
        yield work


def _cycle_from(net: Net, state: int) -> Cycle:
    times: dict[int, int] = {}
    while state not in times:
        times[state], state = len(times), successor(net, state)
    return tuple(times)[times[state] :]


# The way that won last gets this many times as long as the other.
_FAVOUR = 4


class Recurrence:
    """Finds the attractors of connected networks, each only once. Their inputs are parameters."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._states: dict[Net, BDD] = {}
        self._periods: dict[Net, int] = {}
        self._found: dict[Net, Cycles] = {}
        self._shares = [1, 1]
        self.deciding = functools.cache(self._deciding)

    def cycles(self, net: Net) -> list[Cycle]:
        """The cycles of a network that reads no input."""
        if net not in self._found:
            self._found[net] = self._race(net)
        return self._found[net][0]

    def basins(self, net: Net) -> list[BDD] | None:
        """The basins of those `cycles`, if they were found on the way."""
        return self._found[net][1]

    def states(self, net: Net) -> BDD:
        """The states on attractors, for every input. Nodes that feed no loop may be left free."""
        if net not in self._states:
            space = self._space
            if inputs := reads_of(net) & ~nodes_of(net):
                node = busiest(net, inputs)
                off, on = self.spread_states(net, node, 0), self.spread_states(net, node, 1)
                self._states[net] = space.tidy(space.now[node].ite(on, off))
            else:
                states = [state for cycle in self.cycles(net) for state in cycle]
                self._states[net] = space.states(nodes_of(net), states)
        return self._states[net]

    def spread_states(self, net: Net, node: int | None = None, value: int = 0) -> BDD:
        """`states` for any network, after giving an input its `value`."""
        pinned = 0 if node is None else 1 << node
        stages, known, state = spread(self._space, (net,), pinned, pinned * value)
        states = self._space.cube(known & ~pinned, state)
        for part in components(stages[-1]):
            states &= self.states(part)
        return states

    def period(self, net: Net) -> int:
        """The longest cycle if each setting of the inputs has a single attractor, and else 0."""
        if net not in self._periods:
            self._periods[net] = 0 if inputs_of(net) else self._period(net)
        return self._periods[net]

    def _deciding(self, net: Net) -> Net:
        """`net` without what merely follows the rest: on an attractor, that tells its values."""
        if reads_of(net) & ~nodes_of(net):
            return net
        states, kept = [state for cycle in self.cycles(net) for state in cycle], nodes_of(net)
        for nodes in downstreams(net):
            if len({state & kept & ~nodes for state in states}) == len(states):
                kept &= ~nodes
        rest = prune(within(net, kept))
        if len(components(rest)) == 1:
            (cycles, basins), kept = self._found[net], nodes_of(rest)
            seen = [tuple([state & kept for state in cycle]) for cycle in cycles]
            self._found.setdefault(rest, (seen, basins))
        return rest

    def _period(self, net: Net) -> int:
        inputs = reads_of(net) & ~nodes_of(net)
        if not inputs:
            cycles = self.cycles(net)
            return len(cycles[0]) if len(cycles) == 1 else 0
        self._space.beat()
        bit, longest = 1 << busiest(net, inputs), 1
        for state in (0, bit):
            cycling = False
            for part in components(spread(self._space, (net,), bit, state)[0][-1]):
                period = self.period(part)
                if not period or (cycling and period > 1):
                    return 0
                cycling, longest = cycling or period > 1, max(longest, period)
        return longest

    def _race(self, net: Net) -> Cycles:
        ways = by_images(self._space, net), by_preimages(self._space, net)
        spent = [0.0, 0.0]
        while True:
            way, began = int(spent[1] < spent[0]), time.perf_counter()
            try:
                next(ways[way])
            except StopIteration as done:
                self._shares = [1, _FAVOUR] if way else [_FAVOUR, 1]
                found: Cycles = done.value
                return found
            spent[way] += (time.perf_counter() - began) / self._shares[way]
