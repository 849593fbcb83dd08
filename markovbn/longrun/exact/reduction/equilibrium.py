"""What a reduced result keeps. It solves larger chains only when a question needs them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.attractors.result import Basins
from markovbn.chain.noise.flips import Noise
from markovbn.chain.schemes import as_chain
from markovbn.errors import TooLargeError, cause_of
from markovbn.longrun.exact.chain import ExactChain
from markovbn.longrun.exact.equilibrium import Equilibrium
from markovbn.longrun.exact.reduction.activity import exact_activities, with_estimates
from markovbn.longrun.exact.reduction.basins import deciding_part
from markovbn.longrun.exact.reduction.network import NoisyNetwork
from markovbn.longrun.exact.reduction.planner import Planner
from markovbn.longrun.exact.reduction.subchain import Subchain
from markovbn.longrun.exact.reduction.table import AttractorTable
from markovbn.longrun.exact.reduction.tree import Reduced
from markovbn.longrun.operators.noisy import NoisyChain
from markovbn.network.network import Network
from markovbn.network.subnetwork import Subnetwork


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedEquilibrium:
    """The whole network's `Equilibrium`, of which only ν has been found so far.

    Attributes
    ----------
    network : NoisyNetwork
    level : int
        Which of its noises this is for.
    basins : Basins
    tree : Reduced or None
        The chains that gave ν. None if no node flips.
    subchains : dict
        All chains made so far.
    nu, solved_by, error, classes, products
        As in `Equilibrium`.
    measures : dict
        The entropy and the distances from w, if `nu` lists only some of the attractors.
    """

    network: NoisyNetwork
    level: int
    basins: Basins
    tree: Reduced | None
    subchains: dict[Any, Subchain]
    nu: Floats
    solved_by: str
    error: float
    classes: int | None
    products: int
    measures: dict[str, float]

    @property
    def noise(self) -> Noise:
        return self.network.noises[self.level]

    @property
    def tol(self) -> float:
        return self.network.settings.tol

    @property
    def method(self) -> str:
        return self.network.settings.method

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader must know that does not hold of a chain that was solved whole."""
        notes = []
        if not self.basins.complete:
            notes.append(
                "ν is given for the listed attractors. Its entropy and its distances from w cover "
                "every attractor."
            )
        if self.tree is not None and not self.network.fits_whole:
            notes.append(
                "ν is exact for the whole network, from its reduction. A node's activity is "
                "estimated if too many nodes feed it, and then has an interval."
            )
        return tuple(notes)

    @cached_property
    def deciding(self) -> Equilibrium:
        """The smallest chain whose state decides the basin."""
        if not self.basins.complete:
            count = self.basins.n_attractors
            raise TooLargeError(f"this needs a list of all {count:,} attractors. Fix some nodes.")
        n = len(self.basins.nodes)
        table = AttractorTable.of(self.basins.attractors, range(n), n)
        if not (part := deciding_part(self.network.whole, table)):
            # There is one attractor, as there is for a constant.
            constant = ExactChain(as_chain(Network.from_successors([0, 0])), None, "auto", self.tol)
            return constant.equilibrium(Noise(np.zeros(1), "after"))
        chain = self._solved(part)
        return replace(chain.equilibria[self.level], _order=chain.labels(table.firsts()))

    def noisy_chain(self) -> NoisyChain:
        return self._whole.noisy_chain()

    def noisy_mass(self) -> Floats:
        return self._whole.noisy_mass()

    def pi(self) -> Floats:
        return self._whole.pi()

    def activities(self) -> tuple[Floats, Floats | None]:
        """The probability that each node is on, and the intervals if some are estimated."""
        if self.tree is None:
            return self.basins._activities()
        with self.network.settings.limits():
            exact = exact_activities(self.network, self.subchains, self.tree.activity)
        if not np.isnan(exact).any():
            return exact, None
        with self.network.settings.limits():
            return with_estimates(self.network, self.subchains, exact)

    @property
    def _whole(self) -> Equilibrium:
        return self._solved(self.network.whole).equilibria[self.level]

    def _solved(self, part: Subnetwork) -> Subchain:
        chain, n = Planner(self.network, self.subchains).subchain(part), len(self.network.whole)
        try:
            with self.network.settings.limits():
                chain.solve()
        except TooLargeError as error:
            nodes = f"all {n}" if len(part) == n else f"{len(part)} of the {n}"
            raise TooLargeError(
                f"unlike ν, this needs one chain of {nodes} nodes, and {cause_of(error)}. "
                "Fix some nodes."
            ) from None
        return chain
