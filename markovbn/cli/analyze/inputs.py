"""What the inputs account for: their part of h(w), and the conditions with several attractors."""

import math
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Indices
from markovbn.cli.analyze.report import Report
from markovbn.network.network import Network
from markovbn.network.states import bits_to_index
from markovbn.stats.measures import entropy

_MOST_IN_FORMULA = 14


class Multistability(NamedTuple):
    """The conditions in which several attractors were found.

    Attributes
    ----------
    values : ndarray, shape (conditions, inputs)
    counts : ndarray, shape (conditions,)
        Their numbers of attractors, with those known only by a trap space.
    of : ndarray, shape (attractors,)
        The number of each listed attractor's condition among these, or -1.
    seen : int
        The conditions in which any attractor was found.
    whole : bool
        Whether no other condition is multistable.
    """

    values: Indices
    counts: Indices
    of: Indices
    seen: int
    whole: bool


def input_entropy(report: Report) -> float:
    """The entropy of the inputs at the start, which h(w) holds whatever the rules are."""
    factors = report.start.marginal(report.net.inputs).factors
    uniform = len(report.net.inputs) - sum(len(factor.nodes) for factor in factors)
    return uniform * math.log(2) + sum(entropy(np.array(f.probabilities)) for f in factors)


def multistability(report: Report) -> Multistability:
    """Group the attractors by the values of the inputs, leaving out those that --start excludes."""
    found, net = report.basins, report.net
    positions = [net.nodes.index(name) for name in net.inputs]
    rows = [[space[i] == "1" for i in positions] for space, _ in found.trap_spaces]
    values = np.array(rows, np.uint8).reshape(len(rows), len(positions))
    if listed := len(found.attractors):
        values = np.vstack([found.attractors.marks()[:, positions] >> 1, values])
    packed = np.packbits(values, axis=1)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, of, counts = np.unique(keys, True, True, True)
    weights = np.append(found.weights, [weight for _, weight in found.trap_spaces])
    reached = np.bincount(of, weights, len(counts)) > 0
    several, seen = reached & (counts > 1), int(reached.sum())
    numbers = np.where(several, np.cumsum(several) - 1, -1)
    whole = found.n_attractors_interval is None and len(values) == found.n_attractors
    return Multistability(
        values[first[several]], counts[several], numbers[of[:listed]], seen, whole
    )


def as_formula(inputs: tuple[str, ...], values: Indices) -> str | None:
    """The rule that is true for just these conditions, unless the inputs are too many."""
    if len(inputs) > _MOST_IN_FORMULA:
        return None
    table = np.zeros(1 << len(inputs), bool)
    table[bits_to_index(values)] = True
    name = "_" * (1 + max(map(len, inputs)))
    return Network.from_truth_tables({name: (inputs, table)}).rules[name]
