"""What a sweep can measure, and how a measure gets its arguments."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import check_choice, check_count
from markovbn.attractors.methods import basins as find_basins
from markovbn.attractors.result import workings_of
from markovbn.chain.base import Update
from markovbn.chain.noise import Convention
from markovbn.chain.walking.simulation import trajectory
from markovbn.ensembles.grid import Point, check_column
from markovbn.ensembles.relevance import structure
from markovbn.errors import InputError, TooLargeError
from markovbn.network.structure import excess, sensitivity
from markovbn.stats.measures import entropy, sigma, total_variation

if TYPE_CHECKING:
    from markovbn.attractors.result import Basins

Measure: TypeAlias = str | Callable[..., Any]
Measures: TypeAlias = Measure | Iterable[Measure] | Mapping[str, Measure]


def _basins(net: Any, update: Update = "synchronous", method: str = "auto") -> Basins:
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
    if basins.n_attractors_interval:
        raise TooLargeError("only the attractors that this network's start reaches were counted")
    return basins.n_attractors


def _known(transient: float, basins: Basins) -> float:
    # As a missing value it would drop the slowest networks from the mean.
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

_BUILT_IN: dict[str, Callable[..., Any]] = {
    "attractors": lambda net, basins: _count(basins),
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


class Keywords(NamedTuple):
    """The parameters that a function takes by name."""

    accepted: tuple[str, ...]
    required: tuple[str, ...]
    takes_any: bool


def keywords_of(function: Callable[..., Any], skip: int = 0) -> Keywords:
    """The keywords of `function`, after `skip` positional arguments."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[skip:]
    except (TypeError, ValueError):
        raise InputError(f"cannot tell the parameters of {function!r}: wrap it in a def") from None
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return Keywords(
        tuple(p.name for p in named),
        tuple(p.name for p in named if p.default is p.empty),
        any(p.kind is p.VAR_KEYWORD for p in parameters),
    )


def function_name(function: Callable[..., Any]) -> str:
    """What a function, a partial or a callable object is called."""
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


class Battery:
    """Measures, each matched with the grid parameters and shared results that it names.

    Attributes
    ----------
    measures : dict
        A built-in's name or a function, by column.
    parameters : set of str
        The grid parameters that some measure uses.
    """

    def __init__(self, measures: Measures, grid_names: Collection[str]) -> None:
        self.measures = _by_column(measures)
        self.parameters: set[str] = set()
        self._grid_names = grid_names
        self._shared: dict[str, tuple[str, ...]] = {}
        self._needs = [self._match(_function(m), column) for column, m in self.measures.items()]
        self.needs_seed = any("seed" in needs for needs in (*self._needs, *self._shared.values()))

    def __call__(self, net: Any, point: Point, seed: int | None) -> list[Any]:
        known = {**point, "seed": seed}

        def call(function: Callable[..., Any], needs: tuple[str, ...]) -> Any:
            return function(net, **{name: known[name] for name in needs})

        for name, needs in self._shared.items():
            known[name] = call(_SHARED[name], needs)
        pairs = zip(self.measures.values(), self._needs, strict=True)
        return [call(_function(measure), needs) for measure, needs in pairs]

    def _match(self, function: Callable[..., Any], column: str) -> tuple[str, ...]:
        keywords = keywords_of(function, skip=1)
        needs = tuple(n for n in keywords.accepted if n in SUPPLIED or n in self._grid_names)
        if missing := [name for name in keywords.required if name not in needs]:
            raise InputError(f"the measure {column!r} needs {' and '.join(missing)} in the grid")
        for name in needs:
            if name in _SHARED and name not in self._shared:
                # What it depends on is entered before it, so the order is that of computation.
                self._shared[name] = self._match(_SHARED[name], column)
        self.parameters.update(name for name in needs if name not in SUPPLIED)
        return needs


def _function(measure: Measure) -> Callable[..., Any]:
    return _BUILT_IN[measure] if isinstance(measure, str) else measure


def _by_column(measures: Any) -> dict[str, Measure]:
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
