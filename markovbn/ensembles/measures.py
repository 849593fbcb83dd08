"""What a sweep can measure, and how a measure gets its arguments.

A measure is a function of a network. It asks for anything else by the names of its parameters: one
called ``basins`` receives the network's basins, and one called ``q`` the grid's value. So a costly
result is computed once for a network, however many measures read it, and never if none does.

The built-in measures are exact, apart from those called "sampled". Where a value is out of reach
they raise an error, since a missing value would bias the mean towards the easy networks.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import check_choice, check_count
from markovbn.attractors.methods import Method
from markovbn.attractors.methods import basins as find_basins
from markovbn.attractors.result import Basins, workings_of
from markovbn.chain.base import Update
from markovbn.chain.noise import Convention
from markovbn.chain.walking.simulation import trajectory
from markovbn.ensembles.relevance import structure
from markovbn.errors import InputError, TooLargeError
from markovbn.network.structure import excess, sensitivity
from markovbn.stats.measures import entropy, sigma, total_variation

Measure: TypeAlias = str | Callable[..., Any]
Measures: TypeAlias = Measure | Iterable[Measure] | Mapping[str, Measure]


def _basins(net: Any, update: Update = "synchronous", method: Method = "auto") -> Basins:
    """The exact basins of a network."""
    found = find_basins(net, update=update, method=method)
    if not found.exact:
        raise InputError(
            "the basins of this network could only be sampled, and a sweep's are exact",
            advice='For an estimate, write a measure that calls basins(net, method="sample", '
            "seed=seed).",
        )
    return found


def _lengths(basins: Basins) -> NDArray[np.int64]:
    """The length of every attractor. Decision diagrams can count more of them than they list."""
    if not basins.complete:
        raise TooLargeError(
            "this network has too many attractors to list, and a measure needs them all"
        )
    return basins.attractors.lengths


def _count(basins: Basins) -> int:
    """The number of all attractors."""
    if basins.n_attractors_interval:
        raise TooLargeError("only the attractors that this network's start reaches were counted")
    return basins.n_attractors


def _known(transient: float, basins: Basins) -> float:
    """A transient time, if the method that found the basins gives one."""
    if math.isnan(transient):
        raise TooLargeError(" ".join(["this network's transients are unknown.", *basins.notes]))
    return transient


def _stationary(
    net: Any, q: float, convention: Convention = "after", update: Update = "synchronous"
) -> Any:
    from markovbn.longrun.stationary import stationary

    return stationary(net, q, convention=convention, update=update)


def _visits(
    net: Any, basins: Basins, seed: int, q: float, steps: int, convention: Convention = "after"
) -> NDArray[np.float64]:
    """The share of a noisy trajectory's states that lie in each basin."""
    if not ((scheme := workings_of(basins).scheme) and scheme.deterministic):
        raise InputError("visits to basins are counted in deterministic, synchronous networks only")
    steps = check_count("steps", steps, 1)
    counts = np.zeros(len(_lengths(basins)))
    for states in trajectory(net, steps, q, convention=convention, seed=seed):
        counts += np.bincount(workings_of(basins).locate(states), minlength=len(counts))
    return counts / steps


# Results that measures ask for by a parameter's name. Each is computed once for a row.
_SHARED: dict[str, Callable[..., Any]] = {
    "basins": _basins,
    "stationary": _stationary,
    "structure": lambda net: structure(net),
    "visits": _visits,
}
SUPPLIED = ("seed", *_SHARED)

# Stored sweeps know a built-in measure by its name alone, so a name must keep its meaning.
_BUILT_IN: dict[str, Callable[..., Any]] = {
    "attractors": lambda net, basins: _count(basins),
    "weight_entropy": lambda net, basins: basins.entropy,
    "entropy": lambda net, basins: basins.entropy,
    "entropy_if_several": lambda net, basins: basins.entropy if _count(basins) > 1 else math.nan,
    "mean_transient": lambda net, basins: _known(basins.mean_transient, basins),
    "max_transient": lambda net, basins: _known(basins.max_transient, basins),
    "mean_length": lambda net, basins: _lengths(basins).mean(),
    "max_length": lambda net, basins: _lengths(basins).max(),
    "one_attractor": lambda net, basins: _count(basins) == 1,
    "frozen": lambda net, basins: _count(basins) == 1 and _lengths(basins)[0] == 1,
    "sensitivity": lambda net: sensitivity(net),
    "wiring_excess": lambda net: excess(net),
    "frozen_nodes": lambda net, structure: len(structure.frozen),
    "relevant_nodes": lambda net, structure: len(structure.relevant),
    "relevant_components": lambda net, structure: len(structure.components),
    "nu_entropy": lambda net, stationary: stationary.entropy,
    "sigma": lambda net, stationary: stationary.sigma,
    "total_variation": lambda net, stationary: stationary.total_variation,
    "sampled_entropy": lambda net, visits: entropy(visits),
    "sampled_sigma": lambda net, basins, visits: sigma(basins.weights, visits),
    "sampled_total_variation": lambda net, basins, visits: total_variation(basins.weights, visits),
}


class Battery:
    """The measures of a sweep, each matched with the values that its parameters name.

    A parameter may name one of the grid, the seed or a shared result, which has parameters of its
    own. The matching is done once, so a mistake is refused before any network is drawn.

    Attributes
    ----------
    measures : dict
        A built-in's name or a function, by column.
    parameters : set of str
        All names that some measure uses, itself or through a shared result.
    """

    def __init__(self, measures: Measures, grid_names: Collection[str]) -> None:
        self.measures = _by_column(measures)
        self.parameters: set[str] = set()
        self._offered = {*grid_names, *SUPPLIED}
        self._shared: dict[str, list[str]] = {}
        self._needs = {name: self._match(_function(m), name) for name, m in self.measures.items()}

    def __call__(self, net: Any, point: Mapping[str, Any], seed: int | None) -> dict[str, Any]:
        """The value of each measure for one network, by column."""
        known = {**point, "seed": seed}

        def call(function: Callable[..., Any], needs: list[str]) -> Any:
            return function(net, **{name: known[name] for name in needs})

        for name, needs in self._shared.items():
            known[name] = call(_SHARED[name], needs)
        return {name: call(_function(m), self._needs[name]) for name, m in self.measures.items()}

    def _match(self, function: Callable[..., Any], column: str) -> list[str]:
        """The names to pass to a function. The shared results among them are matched in turn."""
        keywords, _ = keywords_of(function, f"the measure {column!r}", self._offered, skip=1)
        needs = [name for name in keywords if name in self._offered]
        for name in needs:
            if name in _SHARED and name not in self._shared:
                # What it depends on is entered before it, so the order is that of computation.
                self._shared[name] = self._match(_SHARED[name], column)
        self.parameters.update(needs)
        return needs


def keywords_of(
    function: Callable[..., Any], title: str, offered: Collection[str], skip: int = 0
) -> tuple[list[str], bool]:
    """The parameters of a function after the first `skip`, and whether it takes any keyword.

    A parameter without a default must be among those `offered`. The refusal begins with `title`.
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())[skip:]
    except (TypeError, ValueError):
        raise InputError(f"cannot tell the parameters of {function!r}: wrap it in a def") from None
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if missing := [p.name for p in named if p.default is p.empty and p.name not in offered]:
        raise InputError(f"{title} needs {' and '.join(missing)} in the grid")
    return [p.name for p in named], any(p.kind is p.VAR_KEYWORD for p in parameters)


def function_name(function: Callable[..., Any]) -> str:
    """What a function, a partial or a callable object is called."""
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


def check_column(name: object) -> str:
    """`name`, if it can head a column."""
    if not isinstance(name, str) or not name or not name.isprintable():
        raise InputError(f"a column's name must be one line of text, not {name!r}")
    return name


def _function(measure: Measure) -> Callable[..., Any]:
    return _BUILT_IN[measure] if isinstance(measure, str) else measure


def _by_column(measures: Any) -> dict[str, Measure]:
    """The measures by the names of their columns, from any of the forms that `sweep` takes."""
    if isinstance(measures, Mapping):
        pairs = list(measures.items())
    elif isinstance(measures, set | frozenset):
        raise InputError("give the measures as a list, since a set has no order")
    else:
        single = isinstance(measures, str) or not isinstance(measures, Iterable)
        listed = [measures] if single else measures
        pairs = [(m if isinstance(m, str) else function_name(m), m) for m in listed]
    columns: dict[str, Measure] = {}
    for column, measure in pairs:
        if not callable(measure):
            check_choice("a measure that is no function", measure, _BUILT_IN)
        if column == "<lambda>":
            raise InputError('a lambda has no name: give the measures as {"name": function}')
        if check_column(column) in columns:
            raise InputError(f"two measures are called {column!r}")
        columns[column] = measure
    if not columns:
        raise InputError("a sweep needs at least one measure")
    return columns
