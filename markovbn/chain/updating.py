"""The update schemes, and how often each node updates under the asynchronous one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import check_choice
from markovbn.chain.noise import PerNode, per_node
from markovbn.errors import InputError

UPDATES = ("synchronous", "asynchronous")
_MAX_RATE = 1e300


def update_shares(
    nodes: Sequence[str], update: str, rates: PerNode | None
) -> NDArray[np.float64] | None:
    """The probability that each node is the one to update; None if all update at once.

    In a mapping of `rates`, a node that is left out has rate 1.
    """
    if check_choice("update", update, UPDATES) == "synchronous":
        if rates is not None:
            raise InputError('rates apply only to update="asynchronous"')
        return None
    values = per_node("rate", nodes, 1 if rates is None else rates, most=_MAX_RATE, default=1.0)
    if not values.any():
        raise InputError("at least one node needs a rate above 0")
    return values / values.sum()
