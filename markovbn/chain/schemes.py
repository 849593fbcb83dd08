"""From what users hand in to a `Chain`."""

from typing import Any

from markovbn.chain.asynchronous import AsynchronousChain
from markovbn.chain.base import Chain
from markovbn.chain.explicit import MatrixChain
from markovbn.chain.noise import PerNode
from markovbn.chain.probabilistic import ProbabilisticChain
from markovbn.chain.synchronous import SynchronousChain
from markovbn.chain.updating import update_shares
from markovbn.errors import InputError
from markovbn.network.network import Network
from markovbn.network.probabilistic import AnyNetwork


def as_chain(model: Any, update: str = "synchronous", rates: PerNode | None = None) -> Chain:
    """The chain of a network under an update scheme, or that of a stochastic matrix."""
    if isinstance(model, AnyNetwork):
        shares = update_shares(model.nodes, update, rates)
        if shares is not None:
            return AsynchronousChain(model, shares)
        return SynchronousChain(model) if isinstance(model, Network) else ProbabilisticChain(model)
    if not isinstance(model, Chain | list | tuple) and not hasattr(model, "shape"):
        raise InputError(
            f"expected a network or a stochastic matrix, not {type(model).__name__}; "
            "read a file with markovbn.load or rule text with markovbn.parse"
        )
    chain = model if isinstance(model, Chain) else MatrixChain(model)
    if update not in ("synchronous", chain.update) or rates is not None:
        raise InputError("update and rates apply to networks; a matrix already says how it moves")
    return chain
