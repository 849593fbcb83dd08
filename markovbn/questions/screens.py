"""`screen`: knockouts and over-expressions, against the untouched network."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from markovbn._runtime.checks import Seed
from markovbn.chain.base import Update
from markovbn.chain.noise import Convention, PerNode
from markovbn.chain.start import Start
from markovbn.errors import InputError, TooLargeError
from markovbn.network.network import AnyNetwork, node_values
from markovbn.questions.pinning import MOST_ROWS, ROUNDING, Experiment, Names, Pins

if TYPE_CHECKING:
    import pandas as pd

_INDEX = ("node", "value")


def screen(
    net: AnyNetwork,
    q: PerNode | None = None,
    *,
    pins: Iterable[str | Pins] | str | Pins | None = None,
    pairs: bool = False,
    watch: Names = (),
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Any = None,
    start: Start = None,
    fallback: bool = True,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Pin each node off and on, and compare the result with the untouched network.

    A row describes ``net.fix(pin)``. Pinning an input also takes its own ln 2 from the entropy.

    Parameters
    ----------
    net : Network or ProbabilisticNetwork
    q : float, mapping or sequence, optional
        The flip probability, as for `stationary`. It adds h(ν) and the total variation.
    pins : sequence, optional
        By default every node. A name is pinned off and on, and a mapping such as ``{"A": 0}`` or
        ``{"A": 0, "B": 1}`` is one row.
    pairs : bool
        Whether to apply every two of these pins together, in place of each alone.
    watch : sequence of str
        Nodes that each add a column with their activity: under the noise if `q` is given.
    convention, update, rates, start, fallback, time_limit, memory_limit, seed, n_jobs
        As for `conditions`. The rows run on joblib's active backend, which may be Dask.

    Returns
    -------
    DataFrame
        Indexed by (node, value); several nodes at once appear as ("A, B", "0, 1"). The columns
        are those of `conditions`, and each measure x has its change from the untouched network
        in ``x_change``. That network's own row is ``attrs["untouched"]``.

    Examples
    --------
    >>> import markovbn as mb
    >>> table = mb.screen(mb.datasets.cell_cycle(), watch=["CycB"])
    >>> table.loc[("Cdc20", 0), "n_attractors_change"].item()
    6
    """
    import pandas as pd

    experiment = Experiment.of(
        net,
        q,
        watch=watch,
        index=_INDEX,
        convention=convention,
        update=update,
        rates=rates,
        start=start,
        fallback=fallback,
        time_limit=time_limit,
        memory_limit=memory_limit,
        seed=seed,
    )
    if not isinstance(pairs, bool):
        raise InputError(f"pairs must be True or False, not {pairs!r}; list chosen pairs in pins")
    chosen = _chosen(net, net.nodes if pins is None else pins)
    chosen = _distinct(_pairs(chosen)) if pairs else chosen
    if not chosen:
        raise InputError("a screen needs at least one pin, and a screen of pairs two nodes")
    table = experiment.table(experiment.rows([{}, *chosen], n_jobs, "pins"), None)
    untouched = table.iloc[0].to_dict()
    for measure in experiment.measures:
        _add_change(table, measure)
    # With its levels in the order of the rows, pandas takes the index as sorted.
    labels = zip(*map(_label, chosen), strict=True)
    codes, levels = zip(*(pd.factorize(pd.Index(level)) for level in labels), strict=True)
    table = table.iloc[1:].set_axis(pd.MultiIndex(levels, codes, names=_INDEX))
    table.attrs["untouched"] = untouched
    return table


def _chosen(net: AnyNetwork, given: Any) -> list[Pins]:
    """The checked pins."""
    if isinstance(given, str) or hasattr(given, "items"):
        given = [given]
    if not isinstance(given, Iterable):
        raise InputError(f"pins must be a list of node names or mappings, not {given!r}")
    chosen: list[Pins] = []
    for entry in given:
        if isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], str):
            entry = dict([entry])  # An item of a screen's own index.
        for pin in [{entry: 0}, {entry: 1}] if isinstance(entry, str) else [entry]:
            for name in net.fixed.keys() & getattr(pin, "keys", set)():
                raise InputError(f"{name} is already fixed at {net.fixed[name]}")
            values = node_values(net.nodes, pin)
            if not values:
                raise InputError("a pin must name at least one node")
            chosen.append({net.nodes[node]: value for node, value in values.items()})
    return _distinct(chosen)


def _pairs(pins: list[Pins]) -> list[Pins]:
    if len(pins) * (len(pins) - 1) // 2 > MOST_ROWS:
        raise TooLargeError(
            f"{len(pins):,} pins make more than the {MOST_ROWS:,} pairs that a table may have",
            advice="Choose some (pins=, --pin).",
        )
    by_nodes: dict[tuple[str, ...], list[Pins]] = {}
    for a, b in itertools.combinations(pins, 2):
        if a.keys().isdisjoint(b):
            by_nodes.setdefault((*a, *b), []).append({**a, **b})
    return [pair for pairs in by_nodes.values() for pair in pairs]


def _distinct(pins: list[Pins]) -> list[Pins]:
    return list({frozenset(pin.items()): pin for pin in pins}.values())


def _label(pin: Pins) -> tuple[str, Any]:
    if len(pin) == 1:
        return next(iter(pin.items()))
    return ", ".join(pin), ", ".join(map(str, pin.values()))


def _add_change(table: pd.DataFrame, measure: str) -> None:
    """Add each row's difference from the first, whose interval spans both of theirs."""
    values = table[measure]
    change = values - values.iloc[0]
    columns = {"change": change.mask(change.abs() < ROUNDING * values.clip(upper=1), 0)}
    last = measure
    if f"{measure}_low" in table:
        last = f"{measure}_high"
        low, high = table[f"{measure}_low"], table[last]
        estimated = low.notna() | low.notna().iloc[0]
        low, high = low.fillna(values), high.fillna(values)
        columns["change_low"] = (low - high.iloc[0]).where(estimated)
        columns["change_high"] = (high - low.iloc[0]).where(estimated)
    for ending, column in reversed(columns.items()):
        table.insert(list(table).index(last) + 1, f"{measure}_{ending}", column)
