"""From what users hand in to a `Chain`."""

from typing import Any

from markovbn.chain.base import Chain
from markovbn.chain.noise import PerNode
from markovbn.chain.synchronous import SynchronousChain
from markovbn.chain.updating import update_shares
from markovbn.errors import InputError
from markovbn.network.network import Network


def as_chain(model: Any, update: str = "synchronous", rates: PerNode | None = None) -> Chain:
    """The chain of `model` under an update scheme."""
    if isinstance(model, Chain):
        return model
    if isinstance(model, Network) and update_shares(model.nodes, update, rates) is None:
        return SynchronousChain(model)
    raise InputError(f"cannot make a {update} chain of {type(model).__name__}")
