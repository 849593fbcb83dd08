"""The attractors that one state of a random chain can reach, if it reaches few states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from markovbn.attractors.absorption import Absorption
from markovbn.attractors.sampling.packing import Indices, Rows, keys_of
from markovbn.attractors.sampling.walks import Walker
from markovbn.attractors.sampling.walks_kernels import Floats
from markovbn.chain.explicit import MatrixChain

MAX_STATES = 1 << 12
_MAX_TRANSITIONS = 1 << 20


class Listed(NamedTuple):
    """An attractor, as `Attractor` describes it."""

    states: Rows
    distribution: Floats
    is_cycle: bool


def reachable_attractors(walker: Walker, start: Rows) -> list[Listed] | None:
    """The attractors reachable from one state; None if more than `MAX_STATES` states are."""
    from scipy.sparse import csr_array

    frontier = start[None]
    layers, steps, seen = [], [], keys_of(frontier)
    while len(frontier):
        step = _transitions(walker, frontier)
        if step is None:
            return None
        sources, targets, odds = step
        layers.append(frontier)
        steps.append((keys_of(frontier)[sources], keys_of(targets), odds))
        keys, first = np.unique(keys_of(targets), return_index=True)
        new = ~np.isin(keys, seen, assume_unique=True)
        frontier, seen = targets[first[new]], np.concatenate([seen, keys[new]])
        if len(seen) > MAX_STATES:
            return None
    order = np.argsort(seen)
    states, seen = np.concatenate(layers)[order], seen[order]
    *pairs, odds = (np.concatenate(column) for column in zip(*steps, strict=True))
    entries = tuple(np.searchsorted(seen, keys) for keys in pairs)
    matrix = csr_array((odds, entries), shape=(len(seen), len(seen)))
    found = Absorption(MatrixChain(matrix))
    cuts = found.offsets[1:-1]
    parts = np.split(states[found.states], cuts), np.split(found.distribution, cuts)
    return list(map(Listed, *parts, found.is_cycle.tolist()))


def _transitions(walker: Walker, states: Rows) -> tuple[Indices, Rows, Floats] | None:
    """Every step from `states`: the row it leaves, its target and its probability."""
    keep, change = walker.odds(states)
    sources = np.arange(len(states))
    if walker.shares is not None:
        stay = keep @ walker.shares
        rows, nodes = np.nonzero(change * walker.shares)
        targets = states[rows]
        targets[np.arange(len(rows)), nodes >> 3] ^= (128 >> (nodes & 7)).astype(np.uint8)
        return (
            np.concatenate([rows, sources[stay > 0]]),
            np.concatenate([targets, states[stay > 0]]),
            np.concatenate([change[rows, nodes] * walker.shares[nodes], stay[stay > 0]]),
        )
    unsure = (keep > 0) & (change > 0)
    if (2.0 ** unsure.sum(axis=1).clip(max=64)).sum() > _MAX_TRANSITIONS:
        return None
    targets, odds = states ^ np.packbits(keep == 0, axis=1), np.ones(len(states))
    for node in np.flatnonzero(unsure.any(axis=0)):
        forks = np.flatnonzero(unsure[sources, node])
        flipped, shares = targets[forks], odds[forks] * change[sources[forks], node]
        flipped[:, node >> 3] ^= np.uint8(128 >> (node & 7))
        odds[forks] *= keep[sources[forks], node]
        sources = np.concatenate([sources, sources[forks]])
        targets, odds = np.concatenate([targets, flipped]), np.concatenate([odds, shares])
    return sources, targets, odds
