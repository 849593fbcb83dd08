"""A modeller's questions, by node name: phenotypes, conditions, screens and routes.

This file has what they share: node names as arguments and as the labels of a table, a result's
numbers as its entries, and a part of a network as a model that can be solved alone.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeAlias

from markovbn._runtime.checks import unknown_node
from markovbn.attractors.reporting import Result, with_any_ends
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Convention
from markovbn.errors import InputError
from markovbn.network.network import AnyNetwork
from markovbn.network.start import ProductStart
from markovbn.network.subnetwork import Subnetwork

Names: TypeAlias = str | Iterable[str]

# The columns that a number may have: itself, its interval, its change, and the interval of that.
ENDINGS = ("", "_low", "_high", "_change", "_change_low", "_change_high")


def checked_names(argument: str, given: Any, known: Sequence[str]) -> list[str]:
    """One name or several, each among `known`, without repeats."""
    if not isinstance(given, Iterable):
        raise InputError(f"{argument} must be a list of node names, not {given!r}")
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise unknown_node(name, known)
    return list(dict.fromkeys(map(str, names)))


def node_labels(names: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """Each node's label: its name, with " (node)" after it if that would clash with a column."""
    used = {label + ending for label in taken for ending in ENDINGS}
    labels = {}
    for name in names:
        label = name
        while not used.isdisjoint(own := [label + ending for ending in ENDINGS]):
            label += " (node)"
        used.update(own)
        labels[name] = label
    return labels


def entries_of(result: Result, *names: str) -> dict[str, Any]:
    """Some attributes of a result by name, each with the ends of its interval if it has one."""
    entries: dict[str, Any] = {}
    for name in names:
        interval = getattr(result, f"{name}_interval", None)
        entries |= with_any_ends(name, getattr(result, name), interval)
    return entries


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


def noise_separates(scheme: Scheme, convention: Convention) -> bool:
    """Whether some nodes, with all that they depend on, have the same noisy chain on their own.

    They do if every node updates at every step and the flips follow. Under asynchronous updating,
    a step that draws another node is lost to them. Under the convention "instead", so is a step in
    which another node flips.
    """
    return scheme.in_step and convention == "after"
