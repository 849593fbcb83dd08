"""ν of a network from its reduction: plan the chains, solve them, put them together, and check."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from markovbn._runtime.checkpoints import checkpoints
from markovbn.attractors.methods import basins
from markovbn.attractors.result import Basins
from markovbn.attractors.unreached import with_all_attractors
from markovbn.errors import TooLargeError
from markovbn.linalg.gth import EPS
from markovbn.longrun.exact.chain import checked_error
from markovbn.longrun.exact.reduction.basins import BasinPlanner
from markovbn.longrun.exact.reduction.equilibrium import ReducedEquilibrium
from markovbn.longrun.exact.reduction.network import LARGE_WORK, NoisyNetwork
from markovbn.longrun.exact.reduction.subchain import Subchain
from markovbn.longrun.exact.reduction.table import AttractorTable
from markovbn.longrun.exact.reduction.tree import SideBySide, basin_shares
from markovbn.longrun.exact.reduction.unread import measures_with_inputs
from markovbn.network.network import Network
from markovbn.network.subnetwork import Subnetwork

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
    same = {"entropy": found.entropy, "_total_variation": 0.0, "_sigma": 0.0}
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
