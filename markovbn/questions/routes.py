"""`flip_routes`: where a single flip of each node takes each attractor.

It takes one trajectory for each node and each state of an attractor, or, in a random chain, solves
on the states that those flips can reach. Where these are too many, the trajectories are sampled.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from markovbn._runtime.checks import Seed, check_count, check_flag, check_limits, make_rng
from markovbn._runtime.deadline import seconds_left, time_budget
from markovbn._runtime.memory import memory_budget, require_memory
from markovbn._runtime.types import Indices
from markovbn.attractors.methods import basins as find_basins
from markovbn.attractors.planning import DEFAULT_SECONDS
from markovbn.attractors.result import Basins
from markovbn.chain.base import Chain
from markovbn.chain.noise.flips import make_noise
from markovbn.chain.schemes import as_chain
from markovbn.chain.schemes.defaults import rates_and_start
from markovbn.errors import ConvergenceError, InputError, TooLargeError, cause_of
from markovbn.longrun.limit.dynamics.base import added_up
from markovbn.longrun.limit.single_flips import Route, sampled_flips, single_flips
from markovbn.longrun.result import chosen_attractors
from markovbn.stats.intervals import clopper_pearson

if TYPE_CHECKING:
    import pandas as pd

# The sources that are taken by default from a list that is not complete.
_HEAVIEST = 64
# With a fallback, the basins and then the exact routes each get this share of the time left.
_SHARE = 0.5
_BYTES_PER_ROW = 120
_ADVICE = "Choose fewer sources, fix some nodes, or raise time_limit or memory_limit."


def flip_routes(
    model: Any,
    *,
    sources: int | Iterable[int] | None = None,
    update: str = "synchronous",
    rates: Any = None,
    basins: Basins | None = None,
    fallback: bool = True,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    samples: int = 400,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Which node's flip leads from which attractor to which.

    At small q these routes, and not the sizes of the basins, set ν.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or MatrixChain with named nodes
    sources : int or iterable of int, optional
        The attractors to flip. By default all, or the 64 heaviest if not all can be listed.
    update, rates, memory_limit
        As for `markovbn.basins`.
    basins : Basins, optional
        The model's basins under this `update`, if they are at hand. The table uses their numbers.
    fallback : bool
        Whether to sample the attractors, or a random chain's shares, if they are out of reach.
    time_limit : float, optional
        In seconds. With `fallback`, the default is two minutes.
    samples : int
        The trajectories for each source and node, if the shares are sampled.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        The columns are source, node, target and share: the part of the source's time in states
        from which this flip leads to the target, times the probability of that in a random chain.
        The shares of a source and a node sum to 1, so a harmless flip has its source as target. A
        target that is not listed is ``<NA>``. Sampled shares have a 95% interval in share_low and
        share_high. ``attrs`` has ``exact``, ``method`` and ``notes``.

    Examples
    --------
    >>> import markovbn as mb
    >>> mb.flip_routes(mb.parse("A, A & B\\nB, A & B"))
       source node  target  share
    0       0    A       0    1.0
    1       0    B       0    1.0
    2       1    A       0    1.0
    3       1    B       0    1.0
    """
    rates, _, of_model = rates_and_start(model, update, rates)
    chain = as_chain(model, update, rates)
    make_noise(chain.nodes, 0)
    check_limits(time_limit=time_limit, memory_limit=memory_limit)
    samples, rng = check_count("samples", samples, least=1), make_rng(seed)
    check_flag("fallback", fallback)
    if basins is not None and not _are_of(basins, chain):
        raise InputError("basins must be the result of basins() for this model and update")
    seconds = 2 * DEFAULT_SECONDS if fallback and time_limit is None else time_limit
    with time_budget(seconds), memory_budget(memory_limit):
        found = basins or find_basins(
            model,
            update=update,
            rates=rates,
            time_limit=seconds and _SHARE * seconds,
            fallback=fallback,
            seed=seed,
            _transients=False,
        )
        chosen, notes = _sources(found, sources)
        notes[:0] = of_model
        require_memory(_BYTES_PER_ROW * len(chosen) * len(chain.nodes), "this table", _ADVICE)
        may_sample = fallback and chain.scheme is not None and not chain.scheme.deterministic
        try:
            with time_budget(_SHARE * seconds_left() if may_sample else None):
                return _table(found, single_flips(chain, found, chosen), notes, None)
        except (TooLargeError, ConvergenceError) as error:
            if not may_sample:
                raise type(error)(f"{cause_of(error)}. {_ADVICE}") from None
            notes.append(f"The shares are estimated from samples, because {cause_of(error)}.")
        assert chain.scheme is not None
        return _table(
            found, sampled_flips(chain.scheme, found, chosen, samples, rng), notes, samples
        )


def _are_of(found: object, chain: Chain) -> bool:
    if not isinstance(found, Basins) or (found.nodes, found.update) != (chain.nodes, chain.update):
        return False
    own, other = chain.scheme, found._scheme
    return own is None or other is None or own.structure().key == other.structure().key


def _sources(found: Basins, sources: Any) -> tuple[Indices, list[str]]:
    """The attractors to flip, ascending, and what must be said of them."""
    listed = len(found.attractors)
    if not listed:
        raise TooLargeError("no attractor of this model is small enough to list. Fix some nodes.")
    if sources is None and not found.complete:
        chosen = np.sort(np.argsort(-found.weights, kind="stable")[:_HEAVIEST])
    else:
        chosen = np.unique(np.array(chosen_attractors("sources", sources, listed), np.int64))
    note = (
        f"Not every attractor is listed. These are the routes from {len(chosen):,} of the "
        f"{listed:,} that are, and a target that is not listed is <NA>."
    )
    return chosen, [] if found.complete else [note]


def _table(
    found: Basins, routes: Iterable[Route], notes: list[str], samples: int | None
) -> pd.DataFrame:
    import pandas as pd

    n, listed = len(found.nodes), len(found.attractors)
    # The last two columns are for trajectories that have not settled, and for unlisted targets.
    pieces = ((s * n + node, target % (listed + 2), share) for s, node, target, share in routes)
    sums = added_up(pieces, (listed * n, listed + 2)).tocoo()
    rows, targets = sums.coords
    unsettled = np.bincount(rows, sums.data * (targets == listed), listed * n)
    sums = csr_array((sums.data, (rows, targets.clip(max=listed))), (listed * n, listed + 1))
    rows, targets = (index.astype(np.int64) for index in sums.tocoo().coords)
    unlisted = targets == listed
    table = pd.DataFrame(
        {
            "source": rows // n,
            "node": np.array(found.nodes, object)[rows % n],
            "target": pd.arrays.IntegerArray(targets, unlisted) if unlisted.any() else targets,
            "share": sums.data / sums.sum(axis=1)[rows],
        }
    )
    if samples is not None:
        # A trajectory that has not settled may yet end anywhere.
        sure = sums.data - unsettled[rows] * unlisted
        table["share_low"] = clopper_pearson(sure, samples)[:, 0]
        table["share_high"] = clopper_pearson(sure + unsettled[rows], samples)[:, 1]
        if unsettled.any():
            notes.append("<NA> also holds the trajectories that were not shown to have settled.")
    method = "flips" if samples is None else "sample"
    table.attrs = {"exact": samples is None, "method": method, "notes": tuple(notes)}
    return table
