"""When an estimate is precise enough to stop sampling. The same holds for w and for ν."""

from __future__ import annotations

from collections.abc import Iterable

from markovbn.stats.intervals import Measured

# Half an interval with which two decimals are right, and one that will do where that is dear. Both
# are conventions. The first takes four times the work of the second.
NARROW, ADEQUATE = 0.005, 0.01
# The work that is not dear: with the counting, it was measured to take a second on two cores.
_CHEAP_WORK = 2e9


def is_dear(work: float) -> bool:
    """Whether `ADEQUATE` will do after so much `work`. The machine's speed plays no part."""
    return work > _CHEAP_WORK


def is_narrow(estimates: Iterable[Measured], work: float) -> bool:
    """Whether to stop after so much `work`."""
    return all(
        each.half_width <= NARROW or (is_dear(work) and each.reach <= ADEQUATE)
        for each in estimates
    )
