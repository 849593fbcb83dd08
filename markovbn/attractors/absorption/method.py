"""The basins of a random chain: from all its states, from those in reach, or from its reduction.

Whichever states are taken, one solve gives w, and one more the expected transient times.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import Seed
from markovbn._runtime.limits import Attempt, Limits, first_success, seconds_left
from markovbn._runtime.strategies import forced_strategies, is_forced
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.absorption.planner import USUAL_SECONDS, require_chain
from markovbn.attractors.absorption.solver import Absorption, Outcomes
from markovbn.attractors.result import UNLISTED, Basins, Workings, not_reached, workings_of
from markovbn.chain.base import Chain, Scheme
from markovbn.chain.start import Start, product_start, start_distribution, support, support_size
from markovbn.network.start import ProductStart
from markovbn.network.states import keys_of, look_up
from markovbn.stats.measures import entropy

# With so few nodes the whole chain takes some milliseconds, and is quicker than its pieces.
_NEVER_REDUCED = 14
# The whole chain alone gives transient times. It is tried if it should take no more than half the
# time limit, or else so many seconds, and is given up after this share of the limit.
_WHOLE_SECONDS, _WHOLE_SHARE = 90.0, 0.7
# From a narrow start, each way gets a try in this much memory before any gets more.
# So a way that is hopeless is refused at once, and does not hold up one that is quick.
_QUICK_BYTES = 4e8
# The most states of a start that is searched from, and the most that it may reach. At a dozen
# transitions each, those take 2 GB.
_MOST_STARTS, _MOST_STATES = 1 << 12, 1 << 21


def absorbing_basins(
    chain: Chain, start: Start = None, transients: bool = True, seed: Seed = None
) -> Basins:
    """The basins of `chain` from `start`, which `start_distribution` reads.

    A network is reduced first, unless `transients` are wanted and its whole chain is within reach.
    """
    forced = {"reduction", "start only"}.intersection(forced_strategies())
    if chain.scheme is not None and (len(chain.nodes) > _NEVER_REDUCED or forced):
        product = product_start(chain.nodes, start)
        if product is not None:
            return first_success(_attempts(chain.scheme, product, transients, seed))[0]
    return whole_basins(chain, start)


def _attempts(
    scheme: Scheme, start: ProductStart, transients: bool, seed: Seed
) -> Iterator[Attempt[Basins]]:
    """The ways to the basins of a large network. Those that tell the most come first."""
    from markovbn.attractors.absorption.reduced import never_changing, reduced_basins

    whole = partial(whole_basins, scheme.chain(), start.to_mapping() or None)
    reduced = partial(reduced_basins, scheme, start, seed)
    searched = partial(_reachable_basins, scheme, start)
    confined = bool(start.factors) and is_forced("start only")
    if is_forced("reduction"):
        yield Attempt(partial(reduced, confined))
        return
    if confined:
        yield Attempt(searched)
        return

    n, left = len(scheme.network.nodes), seconds_left()
    if transients and n << n < (_WHOLE_SECONDS if math.isinf(left) else left / 2) / USUAL_SECONDS:
        yield Attempt(whole, Limits(_WHOLE_SHARE * left))
    everywhere = reduced if _reduces(scheme) else whole
    from_start = [partial(reduced, True)] if never_changing(scheme, start) else []
    if support_size(scheme.network.nodes, start) <= _MOST_STARTS:
        from_start.append(searched)
    if from_start:
        for run in (everywhere, *from_start):
            yield Attempt(run, Limits(left / 2, _QUICK_BYTES))
    yield from map(Attempt, [*from_start, everywhere])


def _reduces(scheme: Scheme) -> bool:
    """Whether any step of the reduction applies."""
    net = scheme.structure()
    return len(net.core()) < len(net) or len(net.parts()) > 1 or bool(net.inputs or net.spread()[1])


def whole_basins(chain: Chain, start: Start) -> Basins:
    """The basins from the chain on all states."""
    require_chain(len(chain.nodes))
    mass = None if start is None else start_distribution(chain, start)
    return basins_from(Absorption(chain), mass)


def basins_from(absorption: Absorption, mass: Floats | None = None) -> Basins:
    """The basins of a chain whose classes are known, from the start `mass` or a uniform one."""
    chain = absorption.chain
    if mass is None:
        mass = start_distribution(chain)
    weights, error = absorption.split(mass)
    times, _ = absorption.right((absorption.closed < 0).astype(np.float64))
    strong, weak = absorption.sizes()
    outcomes = Outcomes(absorption)
    return Basins(
        nodes=chain.nodes,
        attractors=absorption.attractors(outcomes),
        weights=weights,
        entropy=entropy(weights),
        mean_transient=float((mass * times).sum()),
        max_transient=float(times.max()),
        sizes=strong,
        weak_sizes=weak,
        update=chain.update,
        method="absorption",
        error=error,
        _workings=Workings(outcomes.locate, outcomes.absorb),
    )


def _reachable_basins(scheme: Scheme, start: ProductStart) -> Basins:
    """The attractors that a start of few states reaches, from the chain on what it reaches."""
    from markovbn.chain.reachable import explore
    from markovbn.chain.walking.walker import Walker

    nodes = scheme.network.nodes
    chunks = support(nodes, start, np.packbits(np.eye(len(nodes), dtype=np.uint8), axis=1))
    starts, odds = (np.concatenate(column) for column in zip(*chunks, strict=True))
    states, chain = explore(Walker(scheme), starts, _MOST_STATES)
    mass = np.zeros(len(states))
    mass[look_up(starts, keys_of(states))] = odds
    found = basins_from(Absorption(chain), mass)
    locator = _ReachedStates(found, keys_of(states))
    note = (
        f"Only the {len(states):,} states that the start reaches were searched. Other attractors "
        "are not counted, and the longest transient is that among these states."
    )
    return replace(
        found,
        nodes=nodes,
        attractors=replace(found.attractors, nodes=nodes, codes=states[found.attractors.codes]),
        sizes=None,
        weak_sizes=None,
        update=scheme.chain().update,
        notes=(note,),
        _workings=Workings(locator.locate, locator.absorb, uncounted=True),
    )


@dataclass(frozen=True, eq=False)
class _ReachedStates:
    """Answers for single states, from the basins of the chain on the states with these `keys`."""

    found: Basins
    keys: NDArray[Any]

    def locate(self, bits: NDArray[Any]) -> Indices:
        rows = look_up(np.packbits(bits, axis=1), self.keys)
        return np.where(rows < 0, UNLISTED, workings_of(self.found).locate(rows.clip(min=0)))

    def absorb(self, bits: NDArray[Any]) -> Floats:
        row = look_up(np.packbits(bits)[None], self.keys)[0]
        if row < 0:
            raise not_reached()
        return self.found.absorption_probabilities(row)
