"""What the walker's engines share: the rules, their jobs, the odds of their events, and randomness.

A *job* is one run: a start, and some durations after each of which its state is wanted. Its
*events* are its flips, the last redraws of its inputs, and the end of a duration. Their times are
counted backwards, as the steps that are left of the duration. Node i flips in a step if a Poisson
process of rate -ln(1 - q_i) has a point in it, and the points of all nodes are drawn together.

The engines that go from event to event leave out only steps that change nothing in the
distribution of a run. The one approximation is `cut_short`, which the caller has to ask for.
"""

import math
from typing import NamedTuple

import numpy as np

from markovbn._runtime.jit import popcount, subkernel
from markovbn._runtime.types import Floats, Indices, Rows, Words
from markovbn.chain.kernels import ONE, ONES, ZERO

NEVER = 1 << 62


class Rules(NamedTuple):
    """A scheme's rules. The first three fields are those of their `Program`."""

    code: Indices
    tables: Words
    starts: Indices
    first_rule: Indices  # Node i has the rules first_rule[i]:first_rule[i + 1].
    rule_odds: Floats  # The probability of each rule, given that its node updates.
    draw_odds: Floats  # As in `Scheme`: empty if a step updates all nodes.


class Flips(NamedTuple):
    """The noise on a chain, as the engines take it."""

    noisy: Indices  # The nodes that flip; n stands for those outside the chain.
    odds: Floats  # Cumulative, of which of those a flip falls on.
    mean_gap: float  # The steps between two flips.
    cut: float  # See `cut_short`.
    instead: bool  # Whether a flip cancels the update of its step.


class Jobs(NamedTuple):
    """What to run, and what was seen. Each field has one row a job, and the last two begin at 0.

    The input ``inputs[j, i]`` takes its value in ``targets[j]`` for good when ``ages[j, i]`` steps
    are left. To go from event to event, the ages must descend.
    """

    starts: Rows
    durations: Floats
    inputs: Indices
    ages: Floats
    targets: Rows
    seen: Rows  # The state after each duration.
    rest: Floats  # The most steps that were left of a duration while it was at a fixed point.


@subkernel
def cut_short(stream: Words, steps: float, cut: float) -> float:
    """The steps to take between two events. More than twice `cut` become once to twice `cut`.

    That is right only if the chain has settled by then. The length is random, so that the phase of
    a cycle is too.
    """
    return max(1.0, np.floor(steps if steps <= 2 * cut else cut * (1 + uniform(stream))))


@subkernel
def lowest(word: np.uint64) -> int:
    """The position of the lowest set bit."""
    return popcount(~word & (word - ONE))


@subkernel
def pick(stream: Words, cumulative: Floats) -> int:
    """An entry by its `cumulative` odds. The search starts where it would end at equal odds."""
    draw = uniform(stream)
    entry = int(draw * len(cumulative))
    while draw >= cumulative[entry]:
        entry += 1
    while entry and draw < cumulative[entry - 1]:
        entry -= 1
    return entry


@subkernel
def coins(stream: Words, probability: float) -> np.uint64:
    """64 coins. Each compares a uniform number with `probability`, until a digit differs."""
    heads, tied = ZERO, ONES
    while tied and probability > 0:
        digits = random_word(stream)
        probability *= 2
        if probability >= 1:
            probability -= 1
            heads |= tied & ~digits
            tied &= digits
        else:
            tied &= ~digits
    return heads


@subkernel
def wait(stream: Words, mean: float) -> float:
    """An exponential time."""
    return -math.log(1 - uniform(stream)) * mean


@subkernel
def uniform(stream: Words) -> float:
    """A number from 0 to just below 1."""
    return float(np.int64(random_word(stream) >> np.uint64(11))) * 2.0**-53


@subkernel
def random_word(stream: Words) -> np.uint64:
    """64 random bits, by SplitMix64."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    word = stream[0]
    word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return word ^ word >> np.uint64(31)
