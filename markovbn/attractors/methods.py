"""`basins`, which picks a method and runs it."""

from typing import Any

from markovbn._runtime.checks import check_choice
from markovbn.attractors.enumeration import enumerate_basins
from markovbn.attractors.result import Basins
from markovbn.chain.noise import PerNode
from markovbn.chain.schemes import as_chain
from markovbn.chain.synchronous import SynchronousChain
from markovbn.errors import InputError


def basins(
    model: Any, *, update: str = "synchronous", rates: PerNode | None = None, method: str = "auto"
) -> Basins:
    """The attractors, the weights of their basins and the basin entropy."""
    check_choice("method", method, ("auto", "enumeration"))
    chain = as_chain(model, update, rates)
    if not isinstance(chain, SynchronousChain):
        raise InputError("enumeration needs a deterministic, synchronous network")
    return enumerate_basins(chain)
