"""The whole result of `markovbn analyze`, as JSON or CSV. Attractors are written in batches."""

from collections.abc import Iterator
from itertools import compress, pairwise
from typing import Any

import numpy as np

from markovbn._runtime.strategies import threshold
from markovbn.attractors.attractor import Attractors, spell
from markovbn.attractors.reporting import with_any_ends
from markovbn.cli.analyze.inputs import input_entropy, multistability
from markovbn.cli.analyze.report import Report
from markovbn.cli.console import csv_line, data_stream, describe_model, plain, records, write_json
from markovbn.longrun.result import nu_columns

_BATCH_BITS = 1 << 22


def write_report(report: Report) -> None:
    """Write the JSON. What is not known is null."""
    net, found = report.net, report.basins
    head = {
        **describe_model(report.model, net, report.rates, report.start.to_mapping()),
        **_figures(report),
        "notes": [*net.notes, *report.notes],
        "trap_spaces": [{"pattern": space, "weight": w} for space, w in found.trap_spaces],
        **({} if report.settings.q is None else {"q": report.settings.q}),
        **_activities(report),
    }
    if net.inputs:
        several = multistability(report)
        listed = dict(zip(spell(several.values, b"01"), several.counts.tolist(), strict=True))
        counts = sorted((listed | report.drawn).items())
        head["multistable"] = [{"inputs": bits, "n_attractors": n} for bits, n in counts if n > 1]
    if report.phenotypes is not None:
        head["phenotypes"] = records(report.phenotypes)
    write_json(head, "attractors", _entries(report))


def _entries(report: Report) -> Iterator[dict[str, Any]]:
    nodes = report.net.nodes
    for batch, columns in _batches(report):
        marks, states = batch.marks(), spell(batch.bits(), b"01")
        bounds = list(pairwise(batch.offsets.tolist()))
        columns |= {
            "on": [list(compress(nodes, row)) for row in (marks == 2).tolist()],
            "oscillating": [list(compress(nodes, row)) for row in (marks == 1).tolist()],
            "states": [states[start:stop] for start, stop in bounds],
        }
        if batch.time_shares is not None:
            shares = [plain(share) for share in batch.time_shares[:].tolist()]
            columns["distribution"] = [shares[start:stop] for start, stop in bounds]
        for row in zip(*columns.values(), strict=True):
            yield dict(zip(columns, map(plain, row), strict=True))


def write_csv(report: Report) -> None:
    """A row for each attractor: its own figures, its nodes' activities, the network's figures.

    A node's column is called ``node.NAME``, so no name collides with another column or starts a
    formula. The network's activities are too many to repeat, and are in the first row only.
    Without a listed attractor, one row holds the network's figures.
    """
    file, figures, nodes = data_stream(), _figures(report), report.net.nodes
    if report.long_run is not None and not report.settings.limit:
        q = report.long_run.q.tolist()
        by_node = {f"q.{name}": level for name, level in zip(nodes, q, strict=True)}
        figures |= {"q": q[0]} if min(q) == max(q) else by_node
    figures |= {f"fixed.{name}": value for name, value in report.net.fixed.items()}
    starts = report.start.to_mapping().items()
    figures |= {f"start.{name}": value for name, value in starts if isinstance(name, str)}
    once = {f"{key}.{name}": x[name] for key, x in _activities(report).items() for name in x}
    own = ["attractor", *_columns(report), *(f"node.{name}" for name in nodes)]
    file.write(csv_line([*own, *figures, *once]))
    first, later = (
        csv_line([None, *figures.values(), *x]) for x in (once.values(), [""] * len(once))
    )
    written = 0
    for batch, columns in _batches(report):
        marks = batch.marks()
        cells = np.array(["0", "", "1"], object)[marks]
        cells[marks == 1] = list(map(_cell, batch.activities(range(len(nodes)))[marks == 1]))
        for *row, shares in zip(*columns.values(), cells.tolist(), strict=True):
            file.write(",".join([str(written), *map(_cell, row), *shares]))
            file.write(later if written else first)
            written += 1
    if not written:
        file.write("," * (len(own) - 1) + first)


def _activities(report: Report) -> dict[str, dict[str, Any]]:
    """The activities by node, and the ends of their intervals if they have any."""
    tables = {"activity": {name: plain(value) for name, value in report.activity.items()}}
    for side, key in enumerate(("activity_low", "activity_high")):
        if report.activity_intervals is not None:
            tables[key] = {name: plain(x[side]) for name, x in report.activity_intervals.items()}
    return tables


def _figures(report: Report) -> dict[str, Any]:
    """The single values that describe the whole network."""
    found, long_run = report.basins, report.long_run
    figures: dict[str, Any] = {
        "update": found.update,
        "exact": report.exact,
        "method": found.method,
        "error": found.error,
        **with_any_ends("n_attractors", found.n_attractors, found.n_attractors_interval),
        "complete": found.complete,
        **with_any_ends("entropy", found.entropy, found.entropy_interval),
        "input_entropy": input_entropy(report),
        **with_any_ends("mean_transient", found.mean_transient, found.transient_interval),
        "max_transient": found.max_transient,
        "sensitivity": report.sensitivity,
        "sensitivity_by_bias": report.sensitivity_by_bias,
    }
    if not found.exact:
        figures |= {"samples": found.samples, "unseen": found.unseen, "unsettled": found.unsettled}
    if not report.exact or report.activity_intervals:
        figures["seed"] = report.settings.seed
    if long_run is not None:
        figures |= {
            "convention": long_run.convention,
            "nu_method": long_run.method,
            "nu_error": long_run.error,
            **with_any_ends("nu_entropy", long_run.entropy, long_run.entropy_interval),
            **with_any_ends("sigma", long_run.sigma, long_run.sigma_interval),
            **with_any_ends(
                "total_variation", long_run.total_variation, long_run.total_variation_interval
            ),
            "limit": report.settings.limit,
        }
    return {name: plain(value) for name, value in figures.items()}


def _columns(report: Report) -> dict[str, Any]:
    """The figures of each listed attractor."""
    found, long_run = report.basins, report.long_run
    columns = {"length": found.attractors.lengths}
    columns |= with_any_ends("weight", found.weights, found.weight_intervals)
    if long_run is not None:
        columns |= nu_columns(long_run)
    sizes = {"size": found.sizes, "weak_size": found.weak_sizes}
    return columns | {name: values for name, values in sizes.items() if values is not None}


def _cell(value: Any) -> str:
    return "" if value != value else str(value)


def _batches(report: Report) -> Iterator[tuple[Attractors, dict[str, list[Any]]]]:
    """Runs of attractors with their figures, each small enough to unpack."""
    attractors, columns = report.basins.attractors, _columns(report)
    offsets = attractors.offsets
    states_a_batch = threshold(_BATCH_BITS // len(report.net.nodes), "small blocks", 2)
    start = 0
    while start < len(attractors):
        stop = int(np.searchsorted(offsets, offsets[start] + states_a_batch, "right")) - 1
        stop = max(stop, start + 1)
        figures = {name: values[start:stop].tolist() for name, values in columns.items()}
        yield attractors.between(start, stop), figures
        start = stop
