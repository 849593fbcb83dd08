"""Two ways to all attractors of a network without inputs: by images, and by preimages.

Forwards, they are what remains when the image of the state space is taken again and again. The
first few images have by far the largest diagrams. But any set that holds the attractors will do to
begin with, so the image is first taken for blocks of nodes, which forgets how the blocks are
correlated. The blocks grow until one is the whole network, and only then is the set exact.

Backwards, basins are grown until they cover the state space. Either way takes about as many steps
as the longest transient: for each size of block, or for each attractor. Both pause after each step.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator

from oxidd.util import BooleanOperator

from markovbn._runtime.strategies import threshold
from markovbn.attractors.symbolic.diagrams.space import BDD, Net, Space, successor
from markovbn.attractors.symbolic.diagrams.structure import nodes_of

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
