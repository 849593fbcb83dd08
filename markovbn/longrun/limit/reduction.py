"""The limit of a whole model, from those of its core, input conditions and independent parts.

The nodes outside the core only add idle steps. Held inputs keep the weights of their conditions.
Parts in which every node flips are independent to leading order: a step that moves two of them is
rarer, by a factor of q, than the same two moves one after the other. So their limits multiply and
their orders add. The exception is "instead" with cycles in two parts, whose phases a flip shifts.

Random networks whose attractors are too large to list, while those of their core are not.

From the listed attractors of a model to the dynamics of any of its subnetworks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.attractor import Attractors, spell
from markovbn.attractors.methods import basins
from markovbn.attractors.reporting import Activities, activities_of
from markovbn.attractors.result import Basins, workings_of
from markovbn.attractors.sampling.method import sampled_basins
from markovbn.attractors.unreached import with_all_attractors
from markovbn.chain.base import Chain, Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.reachable import StateTable
from markovbn.chain.start import Start, product_start, start_distribution
from markovbn.errors import TooLargeError
from markovbn.linalg.sparse import sum_by
from markovbn.longrun.limit.dynamics import DeterministicDynamics, Dynamics, PartlyListedDynamics
from markovbn.longrun.limit.hierarchy import Terms, leading_terms
from markovbn.longrun.limit.search import Barriers
from markovbn.longrun.limit.stochastic import AllStates, StochasticDynamics, region_of
from markovbn.network.network import Network
from markovbn.network.states import packed
from markovbn.network.subnetwork import Subnetwork

# More conditions than this are solved together, unless a random chain then has too many nodes.
_FEW_CONDITIONS, _FEW_NODES = 64, 22
# In a chain of more nodes than this, the search for the orders of vanishing attractors is cut off.
_SEARCHED_WHOLE = 28


class ReducedLimit:
    """Finds the `Terms` of a model from all its attractors and their weights."""

    def __init__(
        self,
        chain: Chain,
        recurrent: Recurrent,
        weights: Floats,
        noise: Noise,
        start: Start,
        effort: float,
    ) -> None:
        self._chain, self._noise, self._start, self._effort = chain, noise, start, effort
        self._weights, self._recurrent = weights, recurrent
        self._solved: dict[Any, tuple[StateTable, Floats, Terms]] = {}

    def terms(self) -> Terms:
        """The limit, in the order of the attractors."""
        scheme, quiet = self._chain.scheme, set(np.flatnonzero(self._noise.q == 0).tolist())
        if len(self._weights) == 1:
            return Terms(np.ones(1), np.zeros(1), 1, 0.0)
        if scheme is None:
            dynamics = dynamics_of_matrix(self._chain, self._recurrent)
            return self._whole(dynamics, range(dynamics.n), Barriers.none(dynamics.count))
        core = scheme.structure().core()
        rest = core.spread(quiet)[0].core()
        held = [node for node in core.inputs if node in quiet]
        large = not scheme.deterministic and len(rest) > _FEW_NODES
        apart = large or 1 << len(held) <= _FEW_CONDITIONS
        if apart and quiet.isdisjoint(rest.rules.keys() - held):
            return self._by_condition(scheme, rest, held)
        dynamics = dynamics_of_part(scheme, core, self._recurrent)
        return self._whole(dynamics, core.positions, Barriers.of(dynamics, core, quiet))

    def _whole(self, dynamics: Dynamics, nodes: Sequence[int], barriers: Barriers) -> Terms:
        weights = sum_by(dynamics.numbers, self._weights, dynamics.count)
        terms = self._solve(dynamics, nodes, barriers, weights)
        return terms._replace(nu=terms.nu[dynamics.numbers], orders=terms.orders[dynamics.numbers])

    def _by_condition(self, scheme: Scheme, rest: Subnetwork, held: list[int]) -> Terms:
        bits = np.unpackbits(self._recurrent.firsts, axis=1)[:, held]
        conditions, which = np.unique(bits, axis=0, return_inverse=True)
        which = which.ravel()
        groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
        nu = sum_by(which, self._weights, len(groups))[which]
        orders = np.where(nu > 0, 0, np.nan)
        error = 0.0
        with checkpoints("conditions", len(groups)) as advance:
            for values, mine in zip(conditions.tolist(), groups, strict=True):
                if len(mine) > 1 and nu[mine[0]]:
                    free = rest.given(dict(zip(held, values, strict=True))).core()
                    terms = self._by_part(scheme, free, self._recurrent.only(mine))
                    nu[mine] *= terms.nu
                    orders[mine], error = terms.orders, max(error, terms.error)
                advance(1)
        causes = tuple(cause for *_, terms in self._solved.values() for cause in terms.causes)
        return Terms(nu, orders, len(groups), error, causes)

    def _by_part(self, scheme: Scheme, free: Subnetwork, recurrent: Recurrent) -> Terms:
        """The limit of a network in which every node flips."""
        # A cycle holds as many states of the product of its parts' cycles as it is long.
        nu, orders, error = 1.0 * recurrent.lengths, np.zeros(len(recurrent.lengths)), 0.0
        for part in self._independent_parts(scheme, free, recurrent):
            if part.key not in self._solved:
                self._solved[part.key] = self._part(scheme, part, recurrent)
            table, of_state, terms = self._solved[part.key]
            at = table.find(projected(recurrent.firsts, part.positions))
            nu *= terms.nu[at] * of_state[at]
            orders, error = orders + terms.orders[at], error + terms.error
        return Terms(nu, orders, 1, error)

    def _independent_parts(
        self, scheme: Scheme, free: Subnetwork, recurrent: Recurrent
    ) -> list[Subnetwork]:
        parts = free.parts()
        if not scheme.in_step or len(parts) == 1:
            return parts
        if not scheme.deterministic:
            # Periodic attractors pair up by phases that only the whole chain knows.
            return [free]
        if self._noise.convention == "after":
            return parts
        moving = recurrent.states ^ np.repeat(recurrent.firsts, recurrent.lengths, axis=0)
        moves = np.unpackbits(np.bitwise_or.reduce(moving))
        return parts if sum(moves[part.positions].any() for part in parts) <= 1 else [free]

    def _part(
        self, scheme: Scheme, part: Subnetwork, recurrent: Recurrent
    ) -> tuple[StateTable, Floats, Terms]:
        """The states of a part's attractors, each one's share of its cycle, and its terms."""
        dynamics = dynamics_of_part(scheme, part, recurrent)
        uniform = np.full(dynamics.count, 1 / dynamics.count)
        terms = self._solve(dynamics, part.positions, Barriers.none(dynamics.count), uniform)
        attractors, states, shares = dynamics.rest
        table = StateTable(dynamics.n)
        table.add(states)
        by_state = terms._replace(nu=terms.nu[attractors], orders=terms.orders[attractors])
        return table, shares if scheme.deterministic else np.ones(len(shares)), by_state

    def _solve(
        self, dynamics: Dynamics, nodes: Sequence[int], barriers: Barriers, weights: Floats
    ) -> Terms:
        noise = Noise(self._noise.q[nodes], self._noise.convention)
        effort = self._effort if len(nodes) > _SEARCHED_WHOLE else np.inf
        return leading_terms(
            dynamics, noise, barriers, weights, lambda: self._support(nodes), effort
        )

    def _support(self, nodes: Sequence[int]) -> Rows:
        """The states of these nodes that the start can have."""
        names = self._chain.nodes
        if (product := product_start(names, self._start)) is None:
            whole = np.flatnonzero(start_distribution(self._chain, self._start))
            return projected(packed(whole, len(names)), nodes)
        require_memory(8 << len(nodes), "listing the states of the start")
        own = [names[node] for node in nodes]
        return packed(np.flatnonzero(product.marginal(own).dense(own)), len(own))


@dataclass(frozen=True, eq=False)
class CoreAttractors:
    """Every attractor by its core, and the number here of each that the whole network lists."""

    scheme: Scheme
    positions: list[int]
    recurrent: Recurrent
    weights: Floats
    listed: Indices

    @classmethod
    def of(cls, scheme: Scheme | None, found: Basins, start: Start) -> CoreAttractors:
        """Those of a model whose basins are not complete."""
        refusal = TooLargeError("the limit needs all attractors, and they cannot be listed")
        if scheme is None or scheme.deterministic or not found.exact:
            raise refusal
        core, n = scheme.structure().core(), len(found.nodes)
        if not core:
            alone = Recurrent(np.zeros((1, -(-n // 8)), np.uint8), np.ones(1, np.int64))
            return cls(scheme, [], alone, np.ones(1), np.zeros(len(found.attractors), np.int64))
        product = product_start(found.nodes, start)
        if len(core) == n or product is None:
            raise refusal
        chain = scheme.on(core).chain()
        own = basins(chain, start=product.marginal(chain.nodes).to_mapping(), _transients=False)
        if not (own := with_all_attractors(own)).complete:
            raise refusal
        firsts = np.unpackbits(Recurrent.of(found.attractors, scheme).states, axis=1)
        listed = (
            workings_of(own).locate(firsts[:, core.positions])
            if len(firsts)
            else np.zeros(0, np.int64)
        )
        recurrent = Recurrent.of(own.attractors, scheme).among(core.positions, n)
        return cls(scheme, core.positions, recurrent, own.weights, listed)

    def activities(self, nu: Floats) -> Activities:
        """The activities, from trajectories that end in each attractor with probability `nu`."""
        names, start = self.scheme.network.nodes, None
        if self.positions:
            states = spell(np.unpackbits(self.recurrent.states, axis=1)[:, self.positions], b"01")
            core = tuple(names[node] for node in self.positions)
            start = {core: {s: p for s, p in zip(states, nu.tolist(), strict=True) if p}}
        return activities_of(sampled_basins(self.scheme, start, None, np.random.default_rng(0)))


_CHUNK = 1 << 16


class Recurrent(NamedTuple):
    """States of each attractor in turn: all under a deterministic scheme, and else the first."""

    states: Rows
    lengths: Indices

    @classmethod
    def of(cls, attractors: Attractors, scheme: Scheme | None) -> Recurrent:
        """The states that the dynamics of `scheme` is made from."""
        states, lengths = attractors.codes, attractors.lengths
        if scheme is None or not scheme.deterministic:
            states, lengths = states[attractors.offsets[:-1]], np.ones_like(lengths)
        return cls(states if states.ndim == 2 else packed(states, len(attractors.nodes)), lengths)

    @property
    def firsts(self) -> Rows:
        """One state of each attractor."""
        return self.states[np.cumsum(self.lengths) - self.lengths]

    def among(self, positions: Sequence[int], n: int) -> Recurrent:
        """The same states, as those of these `positions` among n nodes. The others are off."""
        bits = np.zeros((len(self.states), n), np.uint8)
        bits[:, positions] = np.unpackbits(self.states, axis=1, count=len(positions))
        return self._replace(states=np.packbits(bits, axis=1))

    def only(self, numbers: Indices) -> Recurrent:
        """Some attractors, in ascending order."""
        if len(self.states) == len(self.lengths):
            return Recurrent(self.states[numbers], self.lengths[numbers])
        kept = np.isin(np.arange(len(self.lengths)), numbers)
        return Recurrent(self.states[np.repeat(kept, self.lengths)], self.lengths[numbers])


def dynamics_of_part(
    scheme: Scheme, part: Subnetwork, recurrent: Recurrent, complete: bool = True
) -> Dynamics:
    """The dynamics of a subnetwork, with the steps that update other nodes as idle ones."""
    own, states = scheme.on(part), projected(recurrent.states, part.positions)
    if scheme.deterministic:
        kind = DeterministicDynamics if complete else PartlyListedDynamics
        return kind(cast(Network, own.network), states, recurrent.lengths)
    busy, idle = 1.0, 0.0
    if not scheme.in_step:
        busy = float(scheme.draw_odds[part.positions].sum())
        idle = float(np.delete(scheme.draw_odds, part.positions).sum())
    return StochasticDynamics(region_of(own), len(part), states, busy, idle)


def dynamics_of_matrix(chain: Chain, recurrent: Recurrent) -> Dynamics:
    """The dynamics of a chain that has no rules."""
    return StochasticDynamics(AllStates(chain), len(chain.nodes), recurrent.states, 1.0, 0.0)


def projected(states: Rows, positions: Sequence[int]) -> Rows:
    """The states of some of the nodes."""
    pieces = (states[first : first + _CHUNK] for first in range(0, len(states), _CHUNK))
    return np.concatenate([np.packbits(np.unpackbits(p, 1)[:, positions], 1) for p in pieces])
