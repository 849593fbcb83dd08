"""h(ν) and the distances from w, for a network beside inputs that nothing in it reads.

Such an input is independent of the rest. It splits each share of w by the probability p with which
it starts on. It splits each share of ν in the same way if it never flips, and else in half. So the
measures of the whole follow from those of the rest, without a list of its attractors.
"""

from __future__ import annotations

import math

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.errors import TooLargeError
from markovbn.stats import measures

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
        "_total_variation": _total_variation(weights, nu, starts_on[starts_on != stays_on]),
        "_sigma": math.sqrt(squares) * scale,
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
