"""ν of a network from its reduction: plan the chains, solve them, combine them, and check.

The result keeps the plan. Whatever needs more nodes than ν did, such as π or the passage times,
solves a larger chain when it is asked for.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.methods import basins
from markovbn.attractors.reporting import Activities, activities_of
from markovbn.attractors.result import Basins
from markovbn.attractors.unreached import basins_of_part
from markovbn.chain.noise import Noise
from markovbn.chain.plan import Plan, Product, fold, leaves, lone_input, reached
from markovbn.chain.schemes import as_chain
from markovbn.errors import TooLargeError
from markovbn.linalg.gth import EPS
from markovbn.longrun.exact.activity import reduced_activities
from markovbn.longrun.exact.chain import Equilibrium, ExactChain, checked_error
from markovbn.longrun.exact.network import LARGE_WORK, NoisyNetwork, Subchain
from markovbn.longrun.exact.reduction import (
    BasinPlanner,
    basin_shares,
    deciding_part,
    for_planning,
    measures_with_inputs,
)
from markovbn.longrun.operators.noisy import NoisyChain
from markovbn.network.network import Network
from markovbn.network.subnetwork import Subnetwork

# The trajectories that look for attractors in `refuse_if_hopeless`: four words, in milliseconds.
_PROBES = 256


def reduced_equilibria(network: NoisyNetwork, found: Basins) -> list[ReducedEquilibrium]:
    """The long run under each noise, for the network whose exact basins were `found`."""
    if len(network.quiet) == len(network.whole):
        return _without_noise(network, found)
    if found.complete:
        return _Reduction(network, network.whole, found.attractors).solve(found)

    # Each input that nothing reads doubles the attractors. Without them, all may be listed.
    part, free = _without_free_inputs(network)
    census, positions = basins_of_part(found, part)
    attractors = census.attractors.widened(found.nodes, positions)
    reduction = _Reduction(network, part, attractors)
    results = reduction.solve(found)
    reduction.include(free)
    starts_on = np.array([network.starts_on[node] for node in free])
    stays_on = np.array([network.share_on(node) for node in free])
    return [
        replace(
            result,
            plan=reduction.plan,
            classes=reduction.classes(),
            nu=nu,
            measures=measures_with_inputs(census.weights, result.nu, starts_on, stays_on),
        )
        for result, nu in zip(results, reduction.shares(found.attractors), strict=True)
    ]


class _Reduction:
    """The plan for ν of a subnetwork that has these `attractors`.

    Attributes
    ----------
    plan : Plan
        The branches that the start reaches.
    chains : list of Subchain
        Those to solve, the largest first, so that one that does not fit is refused at once. A chain
        that the start does not reach is among them if its closed classes have to be counted.
    """

    def __init__(self, network: NoisyNetwork, part: Subnetwork, attractors: Attractors) -> None:
        self._network, self._attractors = network, attractors
        self._full: Plan[Subchain] = BasinPlanner(network).plan(part, for_planning(attractors))
        self.plan = reached(self._full, network.share_on)
        chains = leaves(self.plan) + [chain for chain in leaves(self._full) if not chain.ergodic]
        self.chains = sorted(dict.fromkeys(chains), key=lambda chain: -len(chain.part))
        # The most shares that are multiplied, and so add their relative errors.
        self._factors = fold(self.plan, lambda leaf: 1, lambda _, both: max(both), sum) or 1
        self._by_phase = self._factors > 1 and network.scheme.deterministic

    def solve(self, found: Basins) -> list[ReducedEquilibrium]:
        """Solve the chains, combine them into ν of the subnetwork, and check its error."""
        network, tol = self._network, self._network.settings.tol
        with checkpoints("chains", len(self.chains)) as advance:
            for chain in self.chains:
                with _naming_the_reduction(network, chain):
                    chain.solve(tol / self._factors, self._by_phase)
                advance(1)
        results = []
        for level, nu in enumerate(self.shares(self._attractors)):
            solved = [chain.equilibria[level] for chain in self.chains]
            error = self._factors * max((each.error for each in solved), default=0.0)
            results.append(
                ReducedEquilibrium(
                    network=network,
                    level=level,
                    basins=found,
                    plan=self.plan,
                    nu=nu,
                    solved_by=solved[0].solved_by if solved else "reduction",
                    error=checked_error(error + EPS * len(network.whole), nu, tol),
                    classes=self.classes(),
                    products=sum(each.products for each in solved),
                )
            )
        return results

    def include(self, inputs: list[int]) -> None:
        """Add inputs that nothing reads to the subnetwork."""
        self.plan = Product((self.plan, *map(lone_input, inputs)))
        self._full = Product((self._full, *map(lone_input, inputs)))

    def shares(self, attractors: Attractors) -> Floats:
        """ν of these attractors under each noise."""
        return np.minimum(basin_shares(self._network, self.plan, attractors, self._by_phase), 1)

    def classes(self) -> int:
        """The closed classes of the noisy chain. An input that never flips keeps its own apart."""

        def of_chain(chain: Subchain) -> int:
            return 1 if chain.ergodic else chain.equilibria[0].classes

        def of_split(node: int, both: list[int]) -> int:
            return sum(both) if node in self._network.quiet else both[0]

        return fold(self._full, of_chain, of_split, math.prod)


def is_worth_reducing(network: NoisyNetwork) -> bool:
    """False if the whole chain may fit, and a solver was named or the wiring is one loop."""
    whole = network.whole
    if not network.fits_whole:
        return True
    if network.settings.method != "auto":
        return False
    if network.held(whole) or network.unread(whole) or len(whole.core()) < len(whole):
        return True
    return any(
        len(whole.upstream([node])) < len(whole) for node in whole.rules.keys() - whole.inputs
    )


def refuse_if_hopeless(network: NoisyNetwork) -> None:
    """Refuse, before the basins are sought, if a few sampled attractors need too large a chain."""
    scheme = network.scheme
    if not scheme.deterministic or network.work(_without_free_inputs(network)[0]) <= LARGE_WORK:
        return
    # A plan from some of the attractors must leave no chains behind for the real one.
    trial = NoisyNetwork(scheme, network.noises, network.start, network.settings)
    chains = []
    with suppress(TooLargeError):
        seen = basins(scheme.chain(), method="sample", samples=_PROBES, seed=0, _transients=False)
        chains = _Reduction(trial, trial.whole, seen.attractors).chains
    for chain in chains[:1]:
        with _naming_the_reduction(network, chain):
            chain.exact_chain(network.settings.tol)


def _without_noise(network: NoisyNetwork, found: Basins) -> list[ReducedEquilibrium]:
    """ν is w."""
    result = ReducedEquilibrium(
        network=network,
        level=0,
        basins=found,
        plan=None,
        nu=found.weights,
        solved_by="absorption",
        error=found.error + 8 * EPS,
        classes=None if found.n_attractors_interval else found.n_attractors,
        products=0,
        measures={"entropy": found.entropy, "total_variation": 0.0, "sigma": 0.0},
    )
    return [replace(result, level=level) for level in range(len(network.noises))]


def _without_free_inputs(network: NoisyNetwork) -> tuple[Subnetwork, list[int]]:
    """The rest of the core, and those of its `unread` inputs that start independently."""
    core = network.whole.core()
    free = [node for node in network.unread(core) if node in network.starts_on]
    return core.given(dict.fromkeys(free, 0)), free


@contextmanager
def _naming_the_reduction(network: NoisyNetwork, chain: Subchain) -> Iterator[None]:
    """Say in a refusal why it speaks of fewer nodes than the network has."""
    try:
        yield
    except TooLargeError as error:
        if len(chain.part) == len(network.whole):
            raise
        kept = f"keeps {len(chain.part)} of the {len(network.whole)} nodes in one chain"
        raise TooLargeError(
            f"the reduction {kept}, and {error.cause}", advice=error.advice
        ) from None


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedEquilibrium:
    """The whole network's `Equilibrium`, of which only ν has been found so far.

    Attributes
    ----------
    network : NoisyNetwork
    level : int
        Which of its noises this is for.
    basins : Basins
    plan : Plan or None
        The chains that gave ν. None if no node flips.
    nu, solved_by, error, classes, products
        As in `Equilibrium`.
    measures : dict or None
        The entropy and the distances from w, if `nu` lists only some of the attractors.
    """

    network: NoisyNetwork
    level: int
    basins: Basins
    plan: Plan[Subchain] | None
    nu: Floats
    solved_by: str
    error: float
    classes: int | None
    products: int
    measures: dict[str, float] | None = None

    @property
    def noise(self) -> Noise:
        return self.network.noises[self.level]

    @property
    def tol(self) -> float:
        return self.network.settings.tol

    @property
    def method(self) -> str:
        return self.network.settings.method

    @cached_property
    def deciding(self) -> Equilibrium:
        """A least chain whose state decides the basin."""
        if not self.basins.complete:
            cause = f"this needs a list of all {self.basins.n_attractors:,} attractors"
            raise TooLargeError(cause, advice="Fix some nodes.")
        attractors = for_planning(self.basins.attractors)
        if not (part := deciding_part(self.network.whole, attractors)):
            # There is one attractor, as there is for a constant.
            constant = ExactChain(as_chain(Network.from_successors([0, 0])), None, "auto", self.tol)
            return constant.equilibrium(Noise(np.zeros(1), "after"))
        chain = self._solved(part)
        return replace(chain.equilibria[self.level], _order=chain.labels(attractors.first_rows()))

    def noisy_chain(self) -> NoisyChain:
        return self._whole.noisy_chain()

    def noisy_mass(self) -> Floats:
        return self._whole.noisy_mass()

    def pi(self) -> Floats:
        return self._whole.pi()

    def activities(self) -> Activities:
        """The probability that each node is on, and the intervals if some are estimated."""
        if self.plan is None:
            return activities_of(self.basins)
        return reduced_activities(self.network, self.plan)

    @property
    def _whole(self) -> Equilibrium:
        return self._solved(self.network.whole).equilibria[self.level]

    def _solved(self, part: Subnetwork) -> Subchain:
        chain, n = self.network.chain(part), len(self.network.whole)
        try:
            with self.network.settings.limits.applied():
                chain.solve()
        except TooLargeError as error:
            nodes = f"all {n}" if len(part) == n else f"{len(part)} of the {n}"
            cause = f"unlike ν, this needs one chain of {nodes} nodes, and {error.cause}"
            raise TooLargeError(cause, advice="Fix some nodes.") from None
        return chain
