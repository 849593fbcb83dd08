"""`basins`, which picks a method and runs it."""

from typing import Any

from markovbn._runtime.checks import Seed, check_choice
from markovbn.attractors.enumeration import enumerate_basins
from markovbn.attractors.result import Basins
from markovbn.chain.noise import PerNode
from markovbn.chain.schemes import as_chain
from markovbn.chain.synchronous import SynchronousChain
from markovbn.errors import InputError

METHODS = ("auto", "enumeration", "igraph", "symbolic", "sample")


def basins(
    model: Any,
    *,
    update: str = "synchronous",
    rates: PerNode | None = None,
    start: Any = None,
    method: str = "auto",
    time_limit: float | None = None,
    memory_limit: float | None = None,
    fallback: bool = False,
    samples: int | None = None,
    seed: Seed = None,
) -> Basins:
    """The attractors, the weights of their basins and the basin entropy."""
    check_choice("method", method, METHODS)
    chain = as_chain(model, update, rates)
    if method == "auto" and not isinstance(chain, SynchronousChain):
        from markovbn.attractors.absorbing import absorbing_basins

        return absorbing_basins(chain, start)
    if method == "igraph" or start is not None:
        from markovbn.attractors.components import igraph_basins

        return igraph_basins(chain, start)
    if not isinstance(chain, SynchronousChain):
        raise InputError("enumeration needs a deterministic, synchronous network")
    return enumerate_basins(chain)
