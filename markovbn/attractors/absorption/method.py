"""Which chain gives a random model's basins: the whole, a reduced or a reachable one.

Basins of any chain, as absorption probabilities: one solve for w and one for the times.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import Seed
from markovbn._runtime.limits import memory_budget, seconds_left, time_budget
from markovbn._runtime.strategies import forced_strategies, is_forced
from markovbn.attractors.absorption.pieces import require_chain
from markovbn.attractors.absorption.solver import Absorption, Outcomes
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.enumeration import support_size
from markovbn.attractors.result import Basins, Workings
from markovbn.chain.base import Chain
from markovbn.chain.start import Start, product_start, start_distribution
from markovbn.errors import TooLargeError
from markovbn.stats.measures import entropy

# With so few nodes, the whole chain is quicker than its pieces.
_NEVER_REDUCED = 14
# What a whole chain takes for each state and node, and may take if there is no time limit.
_USUAL_SECONDS, _PATIENCE = 1e-7, 90.0
_WHOLE_SHARE = 0.7
# From a narrow start, each way gets a try in this much memory before any gets more.
_QUICK_BYTES = 4e8


def absorbing_basins(
    chain: Chain, start: Start = None, transients: bool = True, seed: Seed = None
) -> Basins:
    """The basins of `chain` from `start`, which `start_distribution` reads.

    A network is reduced first, unless `transients` are wanted and its whole chain is within reach.
    """
    scheme, n = chain.scheme, len(chain.nodes)
    small = n <= _NEVER_REDUCED and {"reduction", "start only"}.isdisjoint(forced_strategies())
    product = product_start(chain.nodes, start) if scheme and not small else None
    if scheme is None or product is None:
        return whole_basins(chain, start)
    from markovbn.attractors.absorption import reachable, reduced

    confined = start is not None and is_forced("start only")
    if is_forced("reduction"):
        return reduced.reduced_basins(scheme, product, seed, confined)
    if confined:
        return reachable.reachable_basins(scheme, product)
    left = seconds_left()
    if transients and n << n < (_PATIENCE if math.isinf(left) else left / 2) / _USUAL_SECONDS:
        with suppress(TooLargeError), time_budget(_WHOLE_SHARE * left):
            return whole_basins(chain, start)
    net = scheme.structure()
    if len(net.core()) == n and len(net.parts()) == 1 and not (net.inputs or net.spread()[1]):
        everywhere = partial(whole_basins, chain, start)
    else:
        everywhere = partial(reduced.reduced_basins, scheme, product, seed)
    from_start = []
    if reduced.never_changing(scheme, product):
        from_start.append(partial(reduced.reduced_basins, scheme, product, seed, confined=True))
    if support_size(chain.nodes, product) <= reachable.MAX_STARTS:
        from_start.append(partial(reachable.reachable_basins, scheme, product))
    if not from_start:
        return everywhere()
    for solve in (everywhere, *from_start):
        with suppress(TooLargeError), memory_budget(_QUICK_BYTES), time_budget(left / 2):
            return solve()
    for solve in from_start:
        with suppress(TooLargeError):
            return solve()
    return everywhere()


def whole_basins(chain: Chain, start: Start) -> Basins:
    """The basins of `chain` from `start`, which `start_distribution` reads."""
    require_chain(len(chain.nodes))
    mass = None if start is None else start_distribution(chain, start)
    return basins_from(Absorption(chain), mass)


def basins_from(absorption: Absorption, mass: NDArray[np.float64] | None = None) -> Basins:
    """The basins of a chain whose classes are known, from the start `mass` or a uniform one."""
    chain = absorption.chain
    if mass is None:
        mass = start_distribution(chain)
    weights, error = absorption.split(mass)
    times, _ = absorption.right((absorption.closed < 0).astype(np.float64))
    strong, weak = absorption.sizes()
    outcomes = Outcomes(absorption)
    shares: Any = None if absorption.is_cycle.all() else outcomes
    listed = absorption.states, absorption.offsets, shares, absorption.is_cycle
    return Basins(
        nodes=chain.nodes,
        attractors=Attractors(chain.nodes, *listed),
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
