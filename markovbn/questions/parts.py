"""A part of a network as a model of its own."""

from typing import Any

from markovbn.chain.schemes.base import Scheme
from markovbn.network.probabilistic import AnyNetwork
from markovbn.network.start import ProductStart
from markovbn.network.subnetwork import Subnetwork


def as_model(
    scheme: Scheme, part: Subnetwork, start: ProductStart
) -> tuple[AnyNetwork, dict[str, Any]]:
    """The network of `part`, and its `update`, `rates` and `start` for `basins` or `stationary`."""
    own = scheme.pinned(part)
    return own.network, {
        "update": own.name,
        "rates": own.draw_odds if len(own.draw_odds) else None,
        "start": start.marginal(own.network.nodes).to_mapping() or None,
    }


def noise_separates(scheme: Scheme, convention: str) -> bool:
    """Whether some nodes, with all that they depend on, have the same noisy chain on their own.

    Otherwise the draws or the flips of the other nodes take steps away from them.
    """
    return scheme.in_step and convention == "after"
