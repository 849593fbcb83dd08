"""`flip_routes`: where a single flip of each node takes each attractor.

At small q the chain rests on its attractors, and leaves one only when a single flip pushes it into
another basin. These routes are therefore the first order of the limit q → 0, told node by node.

In a deterministic network it takes one trajectory for each node and each state of an attractor. In
a random chain, the probabilities of ending in each attractor are solved for on the states that the
flips can reach. Where those states are too many, the trajectories are sampled.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from markovbn._runtime import limits
from markovbn._runtime.checks import Seed, check_count, check_flag, make_rng
from markovbn._runtime.limits import Attempt, Limits
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.methods import basins as find_basins
from markovbn.attractors.result import Basins, check_attractors
from markovbn.attractors.sampling.settlers import RandomSettler
from markovbn.chain.base import Chain, Model, Scheme, Update
from markovbn.chain.noise import make_noise
from markovbn.chain.schemes import as_chain, rates_and_start
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.walking.cycles import IN_SPACE, UNSETTLED
from markovbn.errors import TooLargeError
from markovbn.longrun.limit.dynamics import added_up
from markovbn.longrun.limit.reduction import dynamics_of_matrix, dynamics_of_part
from markovbn.longrun.result import chosen_attractors
from markovbn.network.states import keys_of, look_up
from markovbn.stats.intervals import clopper_pearson

if TYPE_CHECKING:
    import pandas as pd

# A batch of routes: sources, flipped nodes, targets and shares. A triple may repeat. The target is
# -1 if it is not listed, and `NO_TARGET_YET` for a trajectory that has not settled.
Route = tuple[Indices, Indices, Indices, Floats]
NO_TARGET_YET = -2
# A round number: the sources that are taken by default from a list that is not complete.
_HEAVIEST = 64
# A convention: with a fallback, the basins and then the exact routes get half of the time left.
_SHARE = 0.5
# An allowance for a row of the table, with the sparse matrices that it is made from.
_BYTES_PER_ROW = 120
# A round number: the sampled trajectories that are followed at once.
_BATCH = 1 << 14
_ADVICE = "Choose fewer sources, fix some nodes, or raise time_limit or memory_limit."


def flip_routes(
    model: Model,
    *,
    sources: int | Iterable[int] | None = None,
    update: Update = "synchronous",
    rates: Rates = None,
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
    Limits.checked(time_limit, memory_limit)
    samples, rng = check_count("samples", samples, least=1), make_rng(seed)
    check_flag("fallback", fallback)
    if basins is not None:
        check_attractors(basins, chain)
    seconds = 2 * limits.DEFAULT_SECONDS if fallback and time_limit is None else time_limit
    with Limits(seconds, memory_limit).applied():
        found = basins or find_basins(
            model,
            update=update,
            rates=rates,
            time_limit=seconds and _SHARE * seconds,
            fallback=fallback,
            seed=seed,
            _transients=False,
        )
        chosen = _sources(found, sources)
        attempts = [Attempt(lambda: _table(found, single_flips(chain, found, chosen), None))]
        if fallback and chain.scheme is not None and not chain.scheme.deterministic:
            drawn = sampled_flips(chain.scheme, found, chosen, samples, rng)
            exactly = attempts[0]._replace(limits=Limits(_SHARE * limits.seconds_left()))
            attempts = [exactly, Attempt(lambda: _table(found, drawn, samples))]
        with limits.advising(_ADVICE):
            limits.require_memory(_BYTES_PER_ROW * len(chosen) * len(chain.nodes), "this table")
            table, cause = limits.first_success(attempts)
    notes = list(of_model)
    if not found.complete:
        notes.append(
            f"Not every attractor is listed. These are the routes from {len(chosen):,} of the "
            f"{len(found.attractors):,} that are, and a target that is not listed is <NA>."
        )
    if not table.attrs["exact"]:
        notes.append(f"The shares are estimated from samples, because {cause}.")
    table.attrs["notes"] = (*notes, *table.attrs["notes"])
    return table


def _sources(found: Basins, sources: Any) -> Indices:
    """The numbers of the attractors to flip, ascending."""
    if not len(found.attractors):
        cause = "no attractor of this model is small enough to list"
        raise TooLargeError(cause, advice="Fix some nodes.")
    if sources is None and not found.complete:
        return np.sort(np.argsort(-found.weights, kind="stable")[:_HEAVIEST])
    return np.unique(np.array(chosen_attractors("sources", sources, len(found.attractors)), int))


def _table(found: Basins, routes: Iterable[Route], samples: int | None) -> pd.DataFrame:
    """Add up `routes` by source, node and target. They are exact if `samples` is None.

    A sampled share has the interval of Clopper and Pearson (1934). A trajectory that has not
    settled may yet end anywhere, so it counts towards every upper end, and towards no lower end.
    """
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
    notes = []
    if samples is not None:
        sure = sums.data - unsettled[rows] * unlisted
        table["share_low"] = clopper_pearson(sure, samples)[:, 0]
        table["share_high"] = clopper_pearson(sure + unsettled[rows], samples)[:, 1]
        if unsettled.any():
            notes.append("<NA> also holds the trajectories that were not shown to have settled.")
    method = "flips" if samples is None else "sample"
    table.attrs = {"exact": samples is None, "method": method, "notes": tuple(notes)}
    return table


def single_flips(chain: Chain, found: Basins, sources: Indices) -> Iterator[Route]:
    """The exact routes out of some listed attractors, in batches.

    Only the core decides the basin, so a flip of any other node leads back to its source, as does
    every flip if there is one attractor. The other flips are followed by the dynamics that
    `stationary_limit` uses, from each state in proportion to the time that is spent there.
    """
    scheme, n = chain.scheme, len(chain.nodes)
    core = None if scheme is None else scheme.structure().core()
    nodes = np.arange(n) if core is None else np.array(core.positions, np.int64)
    if found.complete and found.n_attractors == 1:
        nodes = nodes[:0]
    for node in np.setdiff1d(np.arange(n), nodes):
        yield sources, np.full(len(sources), node), sources, np.ones(len(sources))
    if not len(nodes) or not len(sources):
        return
    if scheme is None or core is None:
        dynamics = dynamics_of_matrix(chain, found.attractors)
    else:
        dynamics = dynamics_of_part(scheme, core, found.attractors, found.complete)
    number = np.append(dynamics.numbers.argsort(), -1)
    rest = dynamics.rest._replace(sources=number[dynamics.rest.sources])
    rest = rest.only(np.isin(rest.sources, sources))
    for flipped, mass in dynamics.flips(rest, np.ones(len(nodes))):
        pairs, which = np.unique(mass.sources * n + nodes[flipped], return_inverse=True)
        which, targets, shares = dynamics.ends(mass._replace(sources=which))
        yield pairs[which] // n, pairs[which] % n, number[targets], shares


def sampled_flips(
    scheme: Scheme, found: Basins, sources: Indices, samples: int, rng: np.random.Generator
) -> Iterator[Route]:
    """The routes of a random chain by simulation: one of weight 1 for each trajectory.

    A trajectory starts at a state drawn from its source's own distribution, with one node flipped.
    It runs without noise until it is proved to be on an attractor.
    """
    settler, deadline = RandomSettler(scheme, rng), limits.current_deadline()
    firsts, n = found.attractors.first_rows(), len(found.nodes)
    for source in sources:
        attractor = found.attractors[source]
        for nodes in np.array_split(np.arange(n), min(n, math.ceil(n * samples / _BATCH))):
            flipped = np.repeat(nodes, samples)
            drawn = rng.choice(len(attractor), len(flipped), p=attractor.distribution)
            bits = attractor.states[drawn]
            bits[np.arange(len(flipped)), flipped] ^= 1
            ends = settler.settle(np.packbits(bits, axis=1), deadline.end, timed=False)
            deadline.require(task="sampling the routes")
            targets = look_up(ends.states, keys_of(firsts))
            # The settler knows most attractors only by a trap space that holds no other.
            rows = np.flatnonzero(ends.lengths == IN_SPACE)
            states, numbers = np.unique(ends.states[rows], axis=0, return_inverse=True)
            inside = [
                np.flatnonzero(~((firsts ^ state) & ~free).any(axis=1)).max(initial=-1)
                for state, free in zip(states, settler.spaces(states).free, strict=True)
            ]
            targets[rows] = np.array(inside, np.int64)[numbers.ravel()]
            targets[ends.lengths == UNSETTLED] = NO_TARGET_YET
            yield np.full(len(flipped), source), flipped, targets, np.ones(len(flipped))
