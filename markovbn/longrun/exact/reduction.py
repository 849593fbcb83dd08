"""ν of a network from its reduction: plan the chains, solve them, put them together, and check.

What a reduced result keeps. It solves larger chains only when a question needs them.

h(ν) and the distances from w, for a network beside inputs that nothing in it reads.

Such an input is independent of the rest. It splits each share of w by the probability p with which
it starts on. It splits each share of ν in the same way if it never flips, and else in half. So the
measures of the whole follow from those of the rest, without a list of its attractors.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats
from markovbn.attractors.methods import basins
from markovbn.attractors.reporting import Activities, activities_of
from markovbn.attractors.result import Basins
from markovbn.attractors.unreached import with_all_attractors
from markovbn.chain.noise import Noise
from markovbn.chain.schemes import as_chain
from markovbn.errors import TooLargeError
from markovbn.linalg.gth import EPS
from markovbn.longrun.exact.activity import exact_activities, with_estimates
from markovbn.longrun.exact.chain import Equilibrium, ExactChain, checked_error
from markovbn.longrun.exact.network import LARGE_WORK, NoisyNetwork
from markovbn.longrun.exact.tree import (
    AttractorTable,
    BasinPlanner,
    Planner,
    Reduced,
    SideBySide,
    Subchain,
    basin_shares,
    deciding_part,
)
from markovbn.longrun.operators.noisy import NoisyChain
from markovbn.network.network import Network
from markovbn.network.subnetwork import Subnetwork
from markovbn.stats import measures

_PROBES = 256


def is_worth_reducing(network: NoisyNetwork) -> bool:
    """False if the whole chain may fit, and a solver was named or the wiring is one loop."""
    whole = network.whole
    if not network.fits_whole:
        return True
    if network.settings.method != "auto":
        return False
    if network.held(whole) or network.unread(whole):
        return True
    inner = whole.rules.keys() - whole.inputs
    return len(whole.core()) < len(whole) or any(
        len(whole.upstream([node])) < len(whole) for node in inner
    )


def refuse_if_hopeless(network: NoisyNetwork) -> None:
    """Refuse, before the basins are sought, if a few sampled attractors need too large a chain."""
    if not network.scheme.deterministic or network.work(_without_free(network)) <= LARGE_WORK:
        return
    planner = BasinPlanner(network)
    with suppress(TooLargeError):
        seen = basins(
            network.scheme.chain(), method="sample", samples=_PROBES, seed=0, _transients=False
        )
        planner.tree(network.whole, _table(seen, network.whole))
    for chain in _largest_first(planner.needed)[:1]:
        with _reduced_from(network, chain):
            chain.exact_chain(network.settings.tol)


def reduced_equilibria(network: NoisyNetwork, found: Basins) -> list[ReducedEquilibrium]:
    """The long run under each noise, for the network whose exact basins were `found`."""
    if len(network.quiet) == len(network.whole):
        return _without_noise(network, found)
    part, census = _census(network, found)
    planner, table = BasinPlanner(network), _table(census, part)
    tree = planner.tree(part, table)

    chains, factors = _largest_first(planner.needed), max(tree.factors, 1)
    by_phase = factors > 1 and network.scheme.deterministic
    with checkpoints("chains", len(chains)) as advance:
        for chain in chains:
            with _reduced_from(network, chain):
                chain.solve(network.settings.tol / factors, by_phase)
            advance(1)

    nus = listed = basin_shares(tree, table, by_phase)
    free = [] if census is found else network.free(network.whole.core())
    on = [np.array([*map(share, free)]) for share in (network.start_share_on, network.share_on)]
    if census is not found:
        tree = SideBySide(len(network.whole), (tree, *map(planner.lone, free)))
        listed = basin_shares(tree, _table(found, network.whole), by_phase)

    results, rounding = [], EPS * len(network.whole)
    for level in range(len(network.noises)):
        solved = [chain.equilibria[level] for chain in chains]
        nu, own = (shares[min(level, len(shares) - 1)] for shares in (nus, listed))
        error = factors * max((each.error for each in solved), default=0.0) + rounding
        results.append(
            ReducedEquilibrium(
                network=network,
                level=level,
                basins=found,
                tree=tree,
                subchains=planner.subchains,
                nu=np.minimum(own, 1),
                solved_by=solved[0].solved_by if solved else "reduction",
                error=checked_error(error, nu, network.settings.tol),
                classes=tree.classes,
                products=sum(each.products for each in solved),
                measures={} if census is found else measures_with_inputs(census.weights, nu, *on),
            )
        )
    return results


def _without_noise(network: NoisyNetwork, found: Basins) -> list[ReducedEquilibrium]:
    """ν is w."""
    same = {"entropy": found.entropy, "total_variation": 0.0, "sigma": 0.0}
    result = ReducedEquilibrium(
        network=network,
        level=0,
        basins=found,
        tree=None,
        subchains={},
        nu=found.weights,
        solved_by="absorption",
        error=found.error + 8 * EPS,
        classes=None if found.n_attractors_interval else found.n_attractors,
        products=0,
        measures=same,
    )
    return [replace(result, level=level) for level in range(len(network.noises))]


def _census(network: NoisyNetwork, found: Basins) -> tuple[Subnetwork, Basins]:
    """A subnetwork and a full list of its attractors, which stand for those of the whole."""
    if found.complete:
        return network.whole, found
    part = _without_free(network)
    if not part:
        return part, basins(Network.from_successors([0, 0]))
    if len(part) < len(network.whole):
        chain = network.scheme.on(part).chain()
        census = with_all_attractors(basins(chain, start=network.start_on(part), _transients=False))
        if census.complete:
            return part, census
    raise TooLargeError("the attractors are too many or too large to list")


def _without_free(network: NoisyNetwork) -> Subnetwork:
    core = network.whole.core()
    return core.given(dict.fromkeys(network.free(core), 0))


def _table(found: Basins, part: Subnetwork) -> AttractorTable:
    return AttractorTable.of(found.attractors, part.positions or [0], len(part.names))


def _largest_first(chains: Iterable[Subchain]) -> list[Subchain]:
    """So that a chain that does not fit is refused before any other is solved."""
    return sorted(chains, key=lambda chain: -len(chain.part))


@contextmanager
def _reduced_from(network: NoisyNetwork, chain: Subchain) -> Iterator[None]:
    """Say in a refusal why it speaks of fewer nodes than the network has."""
    try:
        yield
    except TooLargeError as error:
        if len(chain.part) == (n := len(network.whole)):
            raise
        kept = f"the reduction keeps {len(chain.part)} of the {n} nodes in one chain"
        raise type(error)(f"{kept}, and {error}") from None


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
            raise TooLargeError(
                f"this needs a list of all {count:,} attractors", advice="Fix some nodes."
            )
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

    def activities(self) -> Activities:
        """The probability that each node is on, and the intervals if some are estimated."""
        if self.tree is None:
            return activities_of(self.basins)
        with self.network.settings.limits():
            exact = exact_activities(self.network, self.subchains, self.tree.activity)
        if not np.isnan(exact).any():
            return Activities(exact)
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
                f"unlike ν, this needs one chain of {nodes} nodes, and {error.cause}",
                advice="Fix some nodes.",
            ) from None
        return chain


# The most distinct ratios of w to ν in each half of a product. They take about 300 MB.
_MOST_RATIOS = 1 << 22


def measures_with_inputs(
    weights: Floats, nu: Floats, starts_on: Floats, stays_on: Floats
) -> dict[str, float]:
    """The fields of `Stationary`, from w and ν of the rest and from each input's two probabilities.

    An input is on with the probability `starts_on` at the start, and `stays_on` in the long run.
    """
    from scipy.special import entr

    # The logarithms of Σ ν² and Σ w² over the inputs' values. Σ ν w equals the first.
    of_nu, of_w = (np.log1p(-2 * on * (1 - on)).sum() for on in (stays_on, starts_on))
    squares = math.exp(of_nu - of_w) * np.sum((weights - nu) ** 2)
    squares -= math.expm1(of_nu - of_w) * np.sum(weights**2)
    scale = math.ldexp(math.exp(of_w / 2) / len(weights), -len(starts_on))
    return {
        "entropy": measures.entropy(nu) + float((entr(stays_on) + entr(1 - stays_on)).sum()),
        "total_variation": _total_variation(weights, nu, starts_on[starts_on != stays_on]),
        "sigma": math.sqrt(squares) * scale,
    }


def _total_variation(weights: Floats, nu: Floats, starts_on: Floats) -> float:
    """Σ max(ν - w, 0) with inputs that start on with these probabilities and end uniform.

    Inputs with equal probabilities count only by how many are on. The groups are multiplied out in
    two halves. For each term of the first, the terms of the second in which ν exceeds w are those
    up to some ratio of w to ν, so their sums can be looked up.
    """
    from scipy.stats import binom

    if not len(starts_on):
        return measures.total_variation(weights, nu)
    halves = [np.array([weights, nu]), np.ones((2, 1))]
    groups = np.unique(np.minimum(starts_on, 1 - starts_on), return_counts=True)
    for on, count in zip(*groups, strict=True):
        group = binom.pmf(np.arange(count + 1), count, [[on], [0.5]])
        halves.sort(key=np.size)
        if halves[0].shape[1] * (count + 1) > _MOST_RATIOS:
            raise TooLargeError("the start gives too many different probabilities to the inputs")
        halves[0] = (halves[0][:, :, None] * group[:, None]).reshape(2, -1)
    (w, nu), second = (half[:, half[1] > 0] for half in halves)
    with np.errstate(divide="ignore", over="ignore"):
        order = np.argsort(ratios := second[0] / second[1])
        ends = np.searchsorted(ratios[order], nu / w)
    sums = np.pad(second[:, order].cumsum(axis=1), ((0, 0), (1, 0)))
    return float(np.clip((nu * sums[1, ends] - w * sums[0, ends]).sum(), 0, 1))
