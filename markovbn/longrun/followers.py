"""How soon the *followers*, the nodes that feed no loop, forget the values that they began with.

A follower is *renewed* in a step that gives it a value which does not depend on its own: by an
update, or by noise. An update of a node with unequal up and down rates renews it only at the slower
of the two, since it may be declined.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from graphlib import TopologicalSorter

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.network.subnetwork import Subnetwork

# The chance that a follower still depends on the start: far below what a sample can resolve.
_REMEMBERING = 1e-6
# The bound is tried for exponents a factor 2^¼ apart. At the largest, it is sharp for sure steps.
_EXPONENTS_AN_OCTAVE, _LARGEST_EXPONENT = 4, 64.0


def renewal_odds(scheme: Scheme) -> Floats:
    """The probability that a step without noise updates each node by a rule that ignores it."""
    ignoring = [
        math.fsum(rule.probability for rule in rules if node not in rule.regulators)
        for node, rules in Subnetwork.of(scheme.network).rules.items()
    ]
    return scheme.update_odds * np.minimum(ignoring, 1)


def forgetting_times(scheme: Scheme, noise: Noise, followers: Collection[int]) -> Floats:
    """The steps after which each follower has forgotten how the followers began; 0 for others.

    Take two runs that differ only in the followers' start, and give them the same random draws.
    They agree on a follower for good from its first renewal after they agree on all that it reads.
    So the time until they agree is the longest, over the paths that lead to it, of a sum of
    geometric waits. Chernoff's bound, summed over the paths, gives a time that is exceeded with a
    probability below 1e-6. The cost is linear in the number of arrows.
    """
    odds, times = _noisy_renewal_odds(scheme, noise).clip(1e-290), np.zeros(len(noise.q))
    least = odds[list(followers)].min(initial=1) / 64
    count = math.ceil(_EXPONENTS_AN_OCTAVE * math.log2(_LARGEST_EXPONENT / least))
    exponents = np.geomspace(least, _LARGEST_EXPONENT, count)
    regulators = Subnetwork.of(scheme.network).regulators
    reads = {node: regulators[node].intersection(followers) - {node} for node in followers}
    # For each node, the logarithm of the sum of E exp(s × time) over its paths, for each s.
    moments: dict[int, Floats] = {}
    for node in TopologicalSorter(reads).static_order():
        before = np.logaddexp.reduce([moments[i] for i in reads[node]]) if reads[node] else 0.0
        with np.errstate(divide="ignore"):
            excess = np.minimum((1 - odds[node]) * np.expm1(exponents), odds[node]) / odds[node]
            moments[node] = before + exponents - np.log1p(-excess)
        bound = ((moments[node] - math.log(_REMEMBERING)) / exponents).min()
        times[node] = max(1.0, np.floor(bound))
    return times


def _noisy_renewal_odds(scheme: Scheme, noise: Noise) -> Floats:
    """The probability that a step renews each node, by its update or by noise.

    To flip with probability q is to be redrawn from a fair coin with probability 2q. Under
    "instead", a flip also skips the update, on which the two runs must agree. So the nodes are
    gone through forwards or backwards at even odds, and only those after the first flip are
    redrawn. That is a node's lot in at least half of the steps in which another node flips.
    """
    updated, q = renewal_odds(scheme), noise.q
    if noise.convention == "after":
        return updated + (1 - updated) * 2 * q
    quiet = np.log1p(-q)
    return noise.alpha * updated - q * np.expm1(quiet.sum() - quiet)
