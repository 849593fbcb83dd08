"""What `markovbn analyze` has found, and the whole of it as JSON or CSV.

The single values and the attractors' columns have the same names in the JSON and in the CSV, and
the summary reads them by those names too. Attractors are unpacked and written in batches.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import compress, pairwise
from typing import Any

import numpy as np

import markovbn as mb
from markovbn._runtime.strategies import threshold
from markovbn.attractors.attractor import Attractors, spell
from markovbn.attractors.reporting import Interval, with_any_ends
from markovbn.chain.schemes import rates_and_start
from markovbn.chain.start import product_start
from markovbn.cli.options import Options
from markovbn.cli.output import csv_line
from markovbn.longrun.result import nu_columns
from markovbn.network.network import AnyNetwork
from markovbn.network.start import ProductStart
from markovbn.questions import entries_of
from markovbn.questions.conditions import by_condition
from markovbn.stats.measures import entropy

# A round number: the node values that are unpacked at once. The output does not depend on it.
_BATCH_BITS = 1 << 22


class Report:
    """Everything that the command prints. What is out of reach is NaN or empty, with a note.

    Attributes
    ----------
    start : ProductStart
        The start of w and ν, which may be that of the model's file.
    attractors : Attractors
        Those of `basins`, but with NaN for distributions that are out of reach.
    exact : bool
        Whether w and ν are exact. Transient times and activities may be estimated even so.
    conditions : Groups or None
        The attractors by the values of the inputs, if there are any.
    drawn : dict
        The number of attractors in conditions drawn at random, if the list is partial.
    phenotypes, watched : list
        The rows of `markovbn.phenotypes`, and their keys for the watched nodes.
    notes : list of str
        Without those of loading the model.
    """

    def __init__(
        self, net: AnyNetwork, given: Options, basins: mb.Basins, long_run: mb.Stationary | None
    ) -> None:
        self.net, self.given, self.basins, self.long_run = net, given, basins, long_run
        self.start = _rates_and_start(net, given)[1]
        self.attractors = basins.attractors
        self.exact = basins.exact and (long_run is None or long_run.exact)
        self.conditions = by_condition(basins, net.inputs) if net.inputs else None
        self.notes = [*basins.notes, *(long_run.notes if long_run else ())]
        self.sensitivity = self.sensitivity_by_bias = math.nan
        self.activity: dict[str, float] = {}
        self.activity_intervals: dict[str, Interval] | None = None
        self.drawn: dict[str, int] = {}
        self.phenotypes: list[dict[Any, Any]] = []
        self.watched: list[Any] = []

    def figures(self) -> dict[str, Any]:
        """The single values that describe the whole network."""
        found, long_run = self.basins, self.long_run
        figures = {
            "update": found.update,
            "exact": self.exact,
            **entries_of(found, "method", "error", "n_attractors", "complete", "entropy"),
            "input_entropy": self._input_entropy(),
            **with_any_ends("mean_transient", found.mean_transient, found.transient_interval),
            "max_transient": found.max_transient,
            "sensitivity": self.sensitivity,
            "sensitivity_by_bias": self.sensitivity_by_bias,
        }
        if not found.exact:
            figures |= entries_of(found, "samples", "unseen", "unsettled")
        if not self.exact or self.activity_intervals:
            figures["seed"] = self.given.seed
        if long_run is not None:
            figures["convention"] = long_run.convention
            figures |= {"nu_method": long_run.method, "nu_error": long_run.error}
            figures |= entries_of(long_run, "nu_entropy", "sigma", "total_variation")
            figures["limit"] = self.given.limit
        return figures | entries_of(found, "weight_entropy")

    def columns(self) -> dict[str, Any]:
        """The figures of each listed attractor."""
        found = self.basins
        columns = {"length": found.attractors.lengths}
        columns |= with_any_ends("weight", found.weights, found.weight_intervals)
        if self.long_run is not None:
            columns |= nu_columns(self.long_run)
        sizes = {"size": found.sizes, "weak_size": found.weak_sizes}
        return columns | {name: values for name, values in sizes.items() if values is not None}

    def activities(self) -> dict[str, dict[str, float]]:
        """The activities by node, and the ends of their intervals if they have any."""
        tables = {"activity": self.activity}
        for name, (low, high) in (self.activity_intervals or {}).items():
            tables.setdefault("activity_low", {})[name] = low
            tables.setdefault("activity_high", {})[name] = high
        return tables

    def _input_entropy(self) -> float:
        """The entropy of the inputs at the start, which h(w) holds whatever the rules are."""
        factors = self.start.marginal(self.net.inputs).factors
        uniform = len(self.net.inputs) - sum(len(factor.nodes) for factor in factors)
        return uniform * math.log(2) + sum(entropy(np.array(f.probabilities)) for f in factors)


def _rates_and_start(net: AnyNetwork, given: Options) -> tuple[Any, ProductStart]:
    """The rates and the start that were used: the given ones, or those of the model's file."""
    rates, start, _ = rates_and_start(net, given.update, given.rates, given.start)
    return rates, product_start(net.nodes, start) or ProductStart()


def describe_model(net: AnyNetwork, given: Options) -> dict[str, Any]:
    """The keys with which the JSON of a command on a model says what was analysed."""
    rates, start = _rates_and_start(net, given)
    factors = [
        {"nodes": nodes, "states": ["".join(map(str, x)) for x in states], "probabilities": odds}
        for nodes, states, odds in start.factors
    ]
    known = {"nodes": net.nodes, "inputs": net.inputs, "fixed": net.fixed}
    return {"model": given.model, **known, "rates": rates, "start": factors}


def json_head(report: Report) -> dict[str, Any]:
    """All of the JSON but the attractors."""
    head = describe_model(report.net, report.given) | report.figures()
    head["notes"] = [*report.net.notes, *report.notes]
    head["trap_spaces"] = [{"pattern": x, "weight": w} for x, w in report.basins.trap_spaces]
    if report.given.q is not None:
        head["q"] = report.given.q
    head |= report.activities()
    if (groups := report.conditions) is not None:
        values, counts = groups.values[groups.multistable], groups.counts[groups.multistable]
        seen = dict(zip(spell(values, b"01"), counts.tolist(), strict=True)) | report.drawn
        head["multistable"] = [
            {"inputs": bits, "n_attractors": n} for bits, n in sorted(seen.items()) if n > 1
        ]
    if report.watched:
        head["phenotypes"] = report.phenotypes
    return head


def json_entries(report: Report) -> Iterator[dict[str, Any]]:
    """An object for each attractor: its figures, its nodes by what they do, and its states."""
    nodes = report.net.nodes
    for batch, columns in _batches(report):
        marks, states = batch.marks(), spell(batch.bits(), b"01")
        bounds = list(pairwise(batch.offsets.tolist()))
        columns["on"] = [list(compress(nodes, row)) for row in (marks == 2).tolist()]
        columns["oscillating"] = [list(compress(nodes, row)) for row in (marks == 1).tolist()]
        columns["states"] = [states[start:stop] for start, stop in bounds]
        if batch.time_shares is not None:
            shares = batch.time_shares[:].tolist()
            columns["distribution"] = [shares[start:stop] for start, stop in bounds]
        for row in zip(*columns.values(), strict=True):
            yield dict(zip(columns, row, strict=True))


def csv_lines(report: Report) -> Iterator[str]:
    """A row for each attractor: its own figures, its nodes' activities, the network's figures.

    A node's column is called ``node.NAME``, so no name collides with another column or starts a
    formula. The network's activities are too many to repeat, and are in the first row only.
    Without a listed attractor, one row holds the network's figures.
    """
    nodes, figures = report.net.nodes, _csv_figures(report)
    once = {f"{key}.{name}": x[name] for key, x in report.activities().items() for name in x}
    # Scripts may count the columns, so these later names for h(w) follow all others.
    last = {name: figures.pop(name) for name in entries_of(report.basins, "weight_entropy")}
    own = ["attractor", *report.columns(), *(f"node.{name}" for name in nodes)]
    yield csv_line([*own, *figures, *once, *last])
    first = csv_line([None, *(figures | once | last).values()])
    later = csv_line([None, *(figures | dict.fromkeys(once) | last).values()])
    number = 0
    for batch, columns in _batches(report):
        # These cells are numbers, which need no quotes, and they can be millions.
        marks = batch.marks()
        cells = np.array(["0", "", "1"], object)[marks]
        cells[marks == 1] = list(map(_number, batch.activities(range(len(nodes)))[marks == 1]))
        for *row, shares in zip(*columns.values(), cells.tolist(), strict=True):
            yield ",".join([str(number), *map(_number, row), *shares]) + (
                later if number else first
            )
            number += 1
    if not number:
        yield "," * (len(own) - 1) + first


def _csv_figures(report: Report) -> dict[str, Any]:
    """The network's figures, with a column for each value that the JSON has in a mapping."""
    figures = report.figures()
    if report.long_run is not None and not report.given.limit:
        q = report.long_run.q.tolist()
        by_node = {f"q.{name}": level for name, level in zip(report.net.nodes, q, strict=True)}
        figures |= {"q": q[0]} if min(q) == max(q) else by_node
    figures |= {f"fixed.{name}": value for name, value in report.net.fixed.items()}
    starts = report.start.to_mapping().items()
    return figures | {f"start.{name}": value for name, value in starts if isinstance(name, str)}


def _number(value: Any) -> str:
    return "" if value != value else str(value)


def _batches(report: Report) -> Iterator[tuple[Attractors, dict[str, list[Any]]]]:
    """Runs of attractors with their figures, each small enough to unpack."""
    attractors, columns = report.attractors, report.columns()
    offsets = attractors.offsets
    states_a_batch = threshold(_BATCH_BITS // len(report.net.nodes), "small blocks", 2)
    start = 0
    while start < len(attractors):
        stop = int(np.searchsorted(offsets, offsets[start] + states_a_batch, "right")) - 1
        stop = max(stop, start + 1)
        figures = {name: values[start:stop].tolist() for name, values in columns.items()}
        yield attractors.between(start, stop), figures
        start = stop
