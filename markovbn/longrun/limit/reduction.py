"""The reduction for the limit: from the core, its input conditions and their independent parts.

The nodes outside the core only add idle steps. Held inputs keep the weights of their conditions.
Parts in which every node flips are independent to leading order: a step that moves two of them is
rarer, by a factor of q, than the same two moves one after the other. So their limits multiply and
their orders add. The exception is "instead" with cycles in two parts, whose phases a flip shifts.

A core with other nodes that never flip is solved as one chain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Rows
from markovbn.attractors.attractor import Attractors
from markovbn.chain.base import Chain, Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.plan import Plan, Planner, Product, Split, route, values_of
from markovbn.chain.reachable import StateTable
from markovbn.chain.start import Start, product_start, start_distribution
from markovbn.linalg.sparse import sum_by
from markovbn.longrun.limit.dynamics import (
    AllStates,
    DeterministicDynamics,
    Dynamics,
    StochasticDynamics,
    region_of,
)
from markovbn.longrun.limit.hierarchy import Terms, leading_terms
from markovbn.longrun.limit.search import Barriers
from markovbn.network.states import packed
from markovbn.network.subnetwork import Subnetwork

# Each condition that is solved apart has a fixed cost of some milliseconds. So more than this many
# are solved together, unless a random chain then has more nodes than one solve can take.
_FEW_CONDITIONS, _FEW_NODES = 64, 22
# Up to this many nodes all states fit in memory, so the search for the orders is never cut off.
_SEARCHED_WHOLE = 28
# States are unpacked this many at a time, to hold the memory to a few MB.
_CHUNK = 1 << 16


@dataclass(frozen=True, eq=False)
class LimitProblem:
    """A chain whose `noise` holds each node's factor on q, and the most flips to follow."""

    chain: Chain
    noise: Noise
    start: Start
    effort: float

    def terms(self, attractors: Attractors, weights: Floats) -> Terms:
        """The limit, from all `attractors` and their `weights`, in their order."""
        scheme, quiet = self.chain.scheme, set(np.flatnonzero(self.noise.q == 0).tolist())
        if len(weights) == 1:
            return Terms(np.ones(1), np.zeros(1), 1, 0.0)
        if scheme is None:
            dynamics = dynamics_of_matrix(self.chain, attractors)
            return self.solve(dynamics, range(dynamics.n), Barriers.none(dynamics.count), weights)
        core = scheme.structure().core()
        rest = core.spread(quiet)[0].core()
        held = [node for node in core.inputs if node in quiet]
        large = not scheme.deterministic and len(rest) > _FEW_NODES
        apart = large or 1 << len(held) <= _FEW_CONDITIONS
        if apart and quiet.isdisjoint(rest.rules.keys() - held):
            return _by_condition(_LimitPlanner(self, scheme, held), rest, attractors, weights)
        dynamics = dynamics_of_part(scheme, core, attractors)
        return self.solve(
            dynamics, core.positions, Barriers.of(dynamics, scheme, core, quiet), weights
        )

    def solve(
        self, dynamics: Dynamics, nodes: Sequence[int], barriers: Barriers, weights: Floats
    ) -> Terms:
        """The limit of the chain on `nodes`, for each attractor that `dynamics` was made from."""
        noise = Noise(self.noise.q[nodes], self.noise.convention)
        effort = self.effort if len(nodes) > _SEARCHED_WHOLE else np.inf
        own = sum_by(dynamics.numbers, weights, dynamics.count)
        terms = leading_terms(dynamics, noise, barriers, own, lambda: self._support(nodes), effort)
        return terms._replace(nu=terms.nu[dynamics.numbers], orders=terms.orders[dynamics.numbers])

    def _support(self, nodes: Sequence[int]) -> Rows:
        """The states of these nodes that the start can have."""
        names = self.chain.nodes
        if (product := product_start(names, self.start)) is None:
            whole = np.flatnonzero(start_distribution(self.chain, self.start))
            return _projected(packed(whole, len(names)), nodes)
        require_memory(8 << len(nodes), "listing the states of the start")
        own = [names[node] for node in nodes]
        return packed(np.flatnonzero(product.marginal(own).dense(own)), len(own))


@dataclass(frozen=True, eq=False)
class _Part(Plan["_Part"]):
    """A leaf: nodes that all flip, with attractors of the whole network that cover their own."""

    problem: LimitProblem
    scheme: Scheme
    net: Subnetwork
    attractors: Attractors

    def terms_at(self, states: Rows) -> Terms:
        """The terms of the attractors that these first states of whole attractors lie on.

        The ν of a cycle is divided by its length, which makes it that of one state.
        """
        table, terms = self._by_state
        found = table.find(_projected(states, self.net.positions))
        return terms._replace(nu=terms.nu[found], orders=terms.orders[found])

    @cached_property
    def _by_state(self) -> tuple[StateTable, Terms]:
        dynamics = dynamics_of_part(self.scheme, self.net, self.attractors)
        # The part has one closed class, so any weights that are all positive will do.
        weights = np.full(len(self.attractors), 1 / len(self.attractors))
        terms = self.problem.solve(
            dynamics, self.net.positions, Barriers.none(dynamics.count), weights
        )
        sources, states, shares = dynamics.rest
        table = StateTable(dynamics.n)
        table.add(states)
        rows = np.unique(dynamics.numbers, return_index=True)[1][sources]
        nu = terms.nu[rows] * (shares if self.scheme.deterministic else 1)
        return table, terms._replace(nu=nu, orders=terms.orders[rows])


class _LimitPlanner(Planner[_Part, Attractors]):
    """Splits on all `held` inputs, and then into the parts that are independent in the limit."""

    def __init__(self, problem: LimitProblem, scheme: Scheme, held: list[int]) -> None:
        super().__init__()
        self.problem, self.scheme, self.held = problem, scheme, held

    def factors(self, net: Subnetwork, known: Attractors) -> list[Plan[_Part]]:
        net = net.core()
        parts = [net] if self.inputs(net) or not self._independent(net, known) else net.parts()
        return [self.split(part, known) for part in parts if part]

    def inputs(self, part: Subnetwork) -> list[int]:
        return [node for node in self.held if node in part.rules]

    def branch(self, part: Subnetwork, node: int, value: int, known: Attractors) -> Plan[_Part]:
        agreeing = np.flatnonzero(values_of(known.first_rows(), node) == value)
        if not len(agreeing):
            return Product()
        return super().branch(part, node, value, known.select(agreeing))

    def leaf(self, part: Subnetwork, known: Attractors) -> _Part:
        return _Part(self.problem, self.scheme, part, known)

    def _independent(self, net: Subnetwork, attractors: Attractors) -> bool:
        """Whether the unconnected parts of `net` are independent in the limit."""
        if not self.scheme.in_step:
            return True
        if not self.scheme.deterministic:
            # Periodic attractors pair up by phases that only the whole chain knows.
            return False
        if self.problem.noise.convention == "after":
            return True
        moves = (attractors.marks() == 1).any(axis=0)
        return sum(moves[part.positions].any() for part in net.parts()) <= 1


def _by_condition(
    planner: _LimitPlanner, net: Subnetwork, attractors: Attractors, weights: Floats
) -> Terms:
    """Give each condition its weight, and share that out where it has several attractors."""
    firsts = attractors.first_rows()
    held = np.unpackbits(firsts, axis=1)[:, planner.held]
    conditions = np.unique(held, return_inverse=True, axis=0)[1].ravel()
    counts = np.bincount(conditions)
    nu = sum_by(conditions, weights, len(counts))[conditions]
    orders, errors = np.where(nu > 0, 0, np.nan), np.zeros(len(nu))

    several = np.flatnonzero(counts[conditions] > 1)
    plan = planner.plan(net, attractors.select(several)) if len(several) else Product()
    shared = several[nu[several] > 0]
    causes: list[str] = []
    if planner.scheme.deterministic:
        # A cycle holds as many states of the product of its parts' cycles as it is long.
        nu[shared] *= attractors.lengths[shared]
    with checkpoints("parts") as advance:
        for step, rows in route(plan, firsts[shared]):
            if not isinstance(step, Split):
                terms = step.terms_at(firsts[shared[rows]])
                nu[shared[rows]] *= terms.nu
                orders[shared[rows]] += terms.orders
                errors[shared[rows]] += terms.error
                causes += terms.causes
                advance(1)
    return Terms(nu, orders, len(counts), float(errors.max()), tuple(causes))


def dynamics_of_part(
    scheme: Scheme, part: Subnetwork, attractors: Attractors, complete: bool = True
) -> Dynamics:
    """The dynamics of a subnetwork, with the steps that update other nodes as idle ones.

    It is made from the whole network's `attractors`, which need not be `complete`.
    """
    own = scheme.on(part)
    if scheme.deterministic:
        cycles = _projected(attractors.rows(), part.positions)
        return DeterministicDynamics(own, cycles, attractors.lengths, complete)
    busy, idle = 1.0, 0.0
    if not scheme.in_step:
        busy = float(scheme.draw_odds[part.positions].sum())
        idle = float(np.delete(scheme.draw_odds, part.positions).sum())
    seeds = _projected(attractors.first_rows(), part.positions)
    return StochasticDynamics(region_of(own), len(part), seeds, busy, idle)


def dynamics_of_matrix(chain: Chain, attractors: Attractors) -> Dynamics:
    """The dynamics of a chain that has no rules."""
    return StochasticDynamics(AllStates(chain), len(chain.nodes), attractors.first_rows(), 1.0, 0.0)


def _projected(states: Rows, positions: Sequence[int]) -> Rows:
    """The states of some of the nodes."""
    pieces = (states[first : first + _CHUNK] for first in range(0, len(states), _CHUNK))
    return np.concatenate([np.packbits(np.unpackbits(p, 1)[:, positions], 1) for p in pieces])
