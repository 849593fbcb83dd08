"""When an estimate is precise enough to stop sampling. The same holds for w and for ν."""

from __future__ import annotations

from collections.abc import Iterable

from markovbn.chain.walking.walker import WORK_A_SECOND
from markovbn.stats.intervals import Measured

# Half an interval with which two decimals are right, and one that will do where that is dear. Both
# are conventions. The first takes four times the work of the second.
NARROW, ADEQUATE = 0.005, 0.01
# The work that is not dear: about a second on two cores.
_CHEAP_WORK = 2 * WORK_A_SECOND


def is_narrow(estimates: Iterable[Measured], work: float) -> bool:
    """Whether to stop after so much `work`. It is counted, so the machine's speed plays no part."""
    return all(
        each.half_width <= NARROW or (work > _CHEAP_WORK and each.reach <= ADEQUATE)
        for each in estimates
    )
