"""The states that reach each attractor, how soon they do, and how probable they are at the start.

Let F be the synchronous map. The states that are in a set S after t steps are the preimage
F^-t(S). So a basin is found by taking preimages of its attractor until nothing is added, and the
transient times by taking preimages of all attractors together. Either takes as many preimages as
the longest transient has steps. The cost lies in the size of the diagrams on the way, which
depends on the wiring and on the variable order.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from markovbn._runtime.strategies import threshold
from markovbn.attractors.symbolic.space import BDD, Net, Pins, Problem, Space, Stages

# These are round numbers; no result depends on them.
# How many recent steps of basins back through a stage are kept.
_CACHED_STEPS = 1 << 12
# The search for transient times splits on an input once a set has this many diagram nodes.
_SPLIT_ABOVE = 1000


class Measure:
    """The probability of any set of states under the start, as an exact integer: its *mass*.

    Every float is a fraction with a power of two below the line. So with enough bits, each sum and
    product of the start's probabilities is a whole number, and nothing is rounded.

    Attributes
    ----------
    bits, total : int
        The mass of all states is `total`, which is 2^bits.
    certain, state : int
        The nodes whose value is certain, and those values.
    biased : int
        The nodes that are independent of all others, and neither certain nor at even odds.
    ties : list of int
        The groups of nodes with a joint distribution. `tied` is their union.
    """

    def __init__(self, space: Space, problem: Problem) -> None:
        self._space, self.bits = space, space.n
        self.certain = self.state = self.biased = 0
        # For each node or group, weights that sum to a power of two, and its exponent.
        self._odds: dict[int, tuple[list[int], int]] = {}
        self._groups: list[tuple[int, Sequence[int], list[int], int]] = []
        for nodes, states, probabilities in problem.start:
            weights, bits = _as_integers(probabilities)
            self.bits += bits
            if len(states) == 1:
                self.certain |= nodes
                self.state |= states[0]
            elif nodes.bit_count() == 1:
                self.biased |= nodes
                self._odds[nodes.bit_length() - 1] = weights, bits
            else:
                self._groups.append((nodes, states, weights, bits))
        self.total = 1 << self.bits
        self.ties = [nodes for nodes, *_ in self._groups]
        self.tied = sum(self.ties)

    def mix(self, node: int, off: int, on: int) -> int:
        """The mean of two masses, one for each value of a node that is neither tied nor certain."""
        weights, bits = self._odds.get(node, ((1, 1), 1))
        return (off * weights[0] + on * weights[1]) >> bits

    def masses_of(self, node: int) -> tuple[int, int]:
        """The masses of such a node's being off and on."""
        return self.mix(node, self.total, 0), self.mix(node, 0, self.total)

    def mass(self, states: BDD) -> int:
        """The probability of a set, times `total`.

        The time is linear in the set's diagram, times the number of settings of the tied groups.
        """
        space = self._space
        if self.certain:
            states = space.restrict(states, self.certain, self.state)
        mixture, shift = {states: 1}, 0
        for nodes, values, weights, bits in self._groups:
            given: Counter[BDD] = Counter()
            for each, times in mixture.items():
                for state, weight in zip(values, weights, strict=True):
                    given[space.checkpoint(space.restrict(each, nodes, state))] += times * weight
            mixture, shift = given, shift + bits
        known = {space.false: 0, space.true: self.total}
        return sum([times * self._mass(each, known) for each, times in mixture.items()]) >> shift

    def _mass(self, states: BDD, known: dict[BDD, int]) -> int:
        """The mass of a set that depends on independent nodes only."""
        if not self.biased:
            variables = 2 * self._space.n
            return states.sat_count(variables) << self.bits >> variables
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


class Basin(NamedTuple):
    """A cycle's states in time order, and the states that reach it.

    `sets` is the basin alone, or one set for each phase: the states that end up in step with a
    run from ``cycle[phase]``.
    """

    cycle: tuple[int, ...]
    sets: tuple[BDD, ...]


class BasinFinder:
    """Finds attractors and basins, and remembers them: many settings of the inputs need the same.

    Attributes
    ----------
    of_network : callable
        The basins of a network that reads no input, whole or by phase.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self.of_network = functools.cache(self._find)
        self._step_back = functools.lru_cache(_CACHED_STEPS)(self._one_step_back)
        self._freezes: dict[Net, bool] = {}
        self._on_attractors: dict[Net, BDD] = {}

    def of_stages(self, stages: Stages, phased: bool) -> Sequence[Basin]:
        """The basins, by phase if `phased`, of stages of which the last reads no input.

        Each connected part of the last stage is solved alone, and its basins are taken one step
        back through each earlier stage. They may then depend on inputs. Joining the parts only
        afterwards halves the time of published model 140.
        """
        parts = stages[-1].components()
        lengths = [
            math.lcm(*[len(basin.cycle) for basin in self.of_network(part, False)])
            for part in parts
        ]
        # Cycles whose lengths have a common factor can pair up in more than one way.
        phased = phased or math.lcm(*lengths) < math.prod(lengths)
        joined = [Basin((0,), (self._space.true,))]
        for part in parts:
            basins = self.of_network(part, phased)
            for stage in part.cone(stages)[0][-2::-1]:
                basins = self._step_back(stage, basins)
            joined = [both for one in joined for other in basins for both in self._join(one, other)]
        return joined

    def freezes(self, net: Net) -> bool:
        """Whether all states end in one fixed point, under each setting of the inputs."""
        if net not in self._freezes:
            self._freezes[net] = not net.inputs and self._always_freezes(net)
        return self._freezes[net]

    def on_attractors(self, net: Net, pins: Pins = (0, 0)) -> BDD:
        """The states on attractors, for every setting of the inputs that `pins` leaves open.

        Nodes that feed no loop may be left free, so that the set also holds states that lead there.
        """
        space = self._space
        (*_, core), (known, state) = space.spread((net,), pins)
        states = space.cube(known & ~pins[0], state)
        for part in core.within(~core.inputs).components():
            if part not in self._on_attractors:
                self._on_attractors[part] = self._cyclic_states(part)
            states &= self._on_attractors[part]
        return states

    def _find(self, net: Net, phased: bool) -> tuple[Basin, ...]:
        """Walk from a state that no basin holds yet to its cycle, and grow that cycle's basin.

        Once the basins cover all states, no attractor can have been missed. So the attractors
        cost nothing beyond their basins, which the weights need in any case.
        """
        if phased:
            return tuple([self._by_phase(net, basin) for basin in self.of_network(net, False)])
        space = self._space
        basins, uncovered = [], space.true
        while uncovered.satisfiable():
            cycle = _cycle_from(net, space.pick(uncovered))
            basins.append(Basin(cycle, self._grow(net, [space.states(net.nodes, cycle)])))
            uncovered &= ~basins[-1].sets[0]
        return tuple(basins)

    def _by_phase(self, net: Net, basin: Basin) -> Basin:
        first, *later = basin.cycle
        sets = [self._space.cube(net.nodes, first)] + [self._space.false] * len(later)
        return Basin(basin.cycle, self._grow(net, sets)) if later else basin

    def _grow(self, net: Net, sets: list[BDD]) -> tuple[BDD, ...]:
        """Add to each of `sets` the preimage of the next one, in a ring, until nothing is new."""
        preimage = self._space.preimage(net)
        phase = len(sets) - 1
        frontier = sets[0]
        while (new := preimage(frontier) & ~sets[phase]).satisfiable():
            sets[phase] |= new
            # The preimage of what is not new adds nothing, so the smaller diagram will do.
            frontier = min(new, sets[phase], key=BDD.node_count)
            phase = (phase - 1) % len(sets)
        return tuple(sets)

    def _one_step_back(self, stage: Net, basins: tuple[Basin, ...]) -> tuple[Basin, ...]:
        """The states that `stage` maps into the basins. They are one phase behind."""
        preimage = self._space.preimage(stage)
        return tuple(
            [Basin(cycle, tuple(map(preimage, sets[1:] + sets[:1]))) for cycle, sets in basins]
        )

    def _join(self, first: Basin, second: Basin) -> list[Basin]:
        """Two basins of unconnected networks together: one for each lag between the cycles."""
        (one, left), (other, right) = first, second
        p, q, steps = len(left), len(right), range(math.lcm(len(one), len(other)))
        basins = []
        for lag in range(math.gcd(p, q)):
            cycle = [one[t % len(one)] | other[(t + lag) % len(other)] for t in steps]
            sets = [left[t % p] & right[(t + lag) % q] for t in range(math.lcm(p, q))]
            basins.append(Basin(tuple(cycle), tuple(map(self._space.checkpoint, sets))))
        return basins

    def _always_freezes(self, net: Net) -> bool:
        inputs = net.reads & ~net.nodes
        if not inputs:
            return [len(basin.cycle) for basin in self.of_network(net, False)] == [1]
        self._space.heartbeat()
        bit = 1 << net.most_read(inputs)
        for state in (0, bit):
            (*_, core), _ = self._space.spread((net,), (bit, state))
            for part in core.components():
                if not self.freezes(part):
                    return False
        return True

    def _cyclic_states(self, net: Net) -> BDD:
        space = self._space
        if inputs := net.reads & ~net.nodes:
            node = net.most_read(inputs)
            off, on = [self.on_attractors(net, (1 << node, value << node)) for value in (0, 1)]
            return space.checkpoint(space.is_on[node].ite(on, off))
        states = [state for basin in self.of_network(net, False) for state in basin.cycle]
        return space.states(net.nodes, states)


def _cycle_from(net: Net, state: int) -> tuple[int, ...]:
    """The cycle that `state` runs into."""
    times: dict[int, int] = {}
    while state not in times:
        times[state] = len(times)
        state = net.successor(state)
    return tuple(times)[times[state] :]


def transient_masses(space: Space, finder: BasinFinder, measure: Measure) -> list[int]:
    """For each t, the mass that is not on an attractor after t steps, up to a last entry of 0.

    Their sum is the mean transient time. Every node counts here, also one that feeds no loop. Such
    nodes get their values on the attractors by taking images until the set stays the same.
    Independent parts are solved apart: the whole is on an attractor when each of them is.
    """
    total, masses = measure.total, [0]
    net = space.pin(space.net, space.net.inputs & measure.certain, measure.state)
    for part in net.components(measure.ties):
        image = space.image(part.within(~part.inputs))
        cyclic = finder.on_attractors(part)
        while (later := image(cyclic)) != cyclic:
            cyclic = later
        masses = [
            total - ((total - one) * (total - other) >> measure.bits)
            for one, other in zip_longest(
                masses, _not_arrived(space, measure, part, cyclic), fillvalue=0
            )
        ]
    return masses


def _not_arrived(space: Space, measure: Measure, net: Net, arrived: BDD) -> list[int]:
    """The masses outside `arrived` and outside each of its successive preimages.

    Inputs stay variables of the diagrams, so that all their settings share the work. Only when a
    diagram grows large is an input split on, which halves the time of published model 229.
    """
    preimage, inputs = space.preimage(net), net.inputs & ~measure.tied & ~measure.certain
    largest = threshold(_SPLIT_ABOVE, "small blocks", 0)
    masses: list[int] = []
    while mass := measure.mass(~arrived):
        if inputs and arrived.node_count() > largest:
            node = net.most_read(inputs)
            sides = [
                _not_arrived(space, measure, space.pin(net, *pins), space.restrict(arrived, *pins))
                for pins in space.both_values(node)
            ]
            return masses + [measure.mix(node, *pair) for pair in zip_longest(*sides, fillvalue=0)]
        masses.append(mass)
        arrived = preimage(arrived)
    return [*masses, 0]
