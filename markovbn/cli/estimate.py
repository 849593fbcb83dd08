"""`markovbn estimate`: the basins of a time series, as a summary or JSON, and each step's label."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

import markovbn as mb
from markovbn.attractors.reporting import Interval, with_ends
from markovbn.cli import options, output
from markovbn.cli.advice import in_flags, keep_as_written
from markovbn.cli.options import NATURAL, Options, option, repeatable
from markovbn.cli.output import cell, counted
from markovbn.errors import InputError
from markovbn.formats.saving import output_format

# Each method's estimator, and its name in the summary.
_METHODS = {
    "hmm": ("HMMBasins", "a hidden Markov model"),
    "kmeans": ("KMeansBasins", "k-means"),
    "rules": ("RuleBasins", "rule learning"),
}
# A convention: the most basins in the summary, and the most nodes that are named for each.
_ROWS_SHOWN, _NODES_SHOWN = 12, 8


def _regulators(context: Any, parameter: Any, entries: tuple[str, ...]) -> Any:
    """The lists that a repeatable "NODE=A,B" option gives, by node; None if it is absent."""
    found: dict[str, list[str]] = {}
    for entry in entries:
        node, sign, names = entry.partition("=")
        if not sign:
            raise InputError(f"{parameter.opts[0]} takes NODE=A,B, not {entry!r}")
        found.setdefault(node.strip(), []).extend(filter(None, map(str.strip, names.split(","))))
    return found or None


def _column(name: str) -> str | bool:
    return False if name == "none" else name


def _criterion(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _threshold(text: str) -> str | float:
    try:
        return text if text in ("kmeans", "median", "mean") else float(text)
    except ValueError:
        raise click.BadParameter("--binarize takes kmeans, median, mean or a number") from None


# The arguments of one estimator, and --network.
_ONLY_FOR = {
    "kmeans": (
        option("--tau", "TAU", "For kmeans: a window has TAU + 1 states.", type=int),
        option("--criterion", "RULE", "For kmeans: persistence, bic, aic or k.", type=_criterion),
        option("--metric", ["euclidean", "l1"], "For kmeans."),
    ),
    "rules": (
        option("--measurement-noise", "P", "For rules: the misread rate, if known.", type=float),
        repeatable(
            "--known-regulators", "NODE=A,B", "For rules: NODE reads these.", callback=_regulators
        ),
        repeatable(
            "--candidate-regulators",
            "NODE=A,B",
            "For rules: NODE reads no others.",
            callback=_regulators,
        ),
        option("--network", "FILE", "For rules: save the learnt network."),
    ),
}
# The arguments of `read_series`.
_READING = (
    option(
        "--binarize",
        "HOW",
        "For continuous values: kmeans, median, mean or a threshold.",
        type=_threshold,
    ),
    option("--time-along", ["rows", "columns"], "Whether steps are rows."),
    option("--time", "NAME", 'The time column, or "none".', type=_column),
    option("--replicate", "NAME", 'The replicate column, or "none".', type=_column),
    repeatable("--node nodes", "NAME", "Use this."),
    option("--header/--no-header", None, "Whether the first row holds names.", default=None),
    option("--skip", "LINES", "Pass over these first.", type=NATURAL),
    option("--separator", "MARK", 'Such as ";", "tab" or "space".'),
    option("--decimal", [".", ","], "The decimal mark."),
    repeatable("--missing", "TEXT", "Marks a gap."),
    options.ENCODING,
    option("--sheet", "NAME", "The sheet of a workbook."),
    option("--variable", "NAME", "The array, in a file with several."),
    option("--names-from", "NAME", 'A long table\'s node column, or "none".', type=_column),
    option("--values-from", "NAME", "A long table's value column."),
    option("--pseudotime", "NAME", "The column that orders single cells."),
    option("--bin-width", "TIME", "Average over bins this wide.", type=float),
)


@options.command(
    click.Argument(["files"], nargs=-1, required=True, metavar="FILE..."),
    option("--method", list(_METHODS), "The estimator.", default="hmm"),
    *_ONLY_FOR["kmeans"],
    *_ONLY_FOR["rules"],
    option(
        "--update",
        ["auto", "synchronous", "asynchronous"],
        "The scheme behind the data; auto tells it from them.",
        default="auto",
    ),
    option("--level", "LEVEL", "The intervals' confidence.", default=0.95),
    options.SEED,
    *_READING,
    option("--labels", "FILE", "Write each step's basin as CSV."),
    options.JSON,
)
def estimate(given: Options) -> None:
    """Estimate the basins, their shares ν and the entropy from time series.

    Each FILE is a table of the same nodes, or "-" for standard input. Its layout is recognised;
    where that is in doubt, the message names the option to set.
    """
    settings = given.named("update", "level") | {"random_state": given.seed}
    for method, own in _ONLY_FOR.items():
        for name, value in _set_among(given, own).items():
            if method != given.method:
                raise InputError(f"--{name.replace('_', '-')} applies only to --method {method}")
            settings[name] = value
    _keep_inputs(given.files, given.labels, given.network)
    if settings.pop("network", None):
        output_format(given.network, None)
    series = mb.timeseries.read_series(list(given.files), **_set_among(given, _READING))
    notes = series.attrs.get("notes", ())
    keep_as_written([*given.files, *map(str, series.columns), *notes])
    fitted = getattr(mb.timeseries, _METHODS[given.method][0])(**settings).fit(series)
    report = _describe(fitted, given.method, notes)
    if given.json:
        output.write_json(report, "attractors", report["basins"])
    else:
        click.echo(output.paragraphs(_figures(report) + _basins(report) + _doubts(report)))
    if given.labels:
        output.write_csv(_label_lines(series.index, fitted.labels_), Path(given.labels))
    if given.network:
        mb.save(fitted.network_, given.network)


def _set_among(given: Options, params: tuple[click.Option, ...]) -> dict[str, Any]:
    """The values of those `params` that are set. The others keep the library's defaults."""
    values = given.named(*(str(each.name) for each in params))
    return {name: value for name, value in values.items() if value not in (None, ())}


def _keep_inputs(files: tuple[str, ...], *outputs: str | None) -> None:
    """Refuse to write over a series, or to write one file twice."""
    taken = {os.path.realpath(file) for file in files}
    for path in filter(None, outputs):
        if os.path.realpath(path) in taken:
            raise InputError(f"cannot write {path}: the command already reads or writes it")
        taken.add(os.path.realpath(path))


def _describe(fitted: Any, method: str, notes: tuple[str, ...]) -> dict[str, Any]:
    """The JSON object. Many values also stand under the name that `analyze` has for them."""
    basins = fitted.to_frame().to_dict("records")
    for basin, means in zip(basins, fitted.activity_.to_dict("records"), strict=True):
        basin |= _estimate("nu", basin["nu"], (basin.pop("low"), basin.pop("high")))
        basin["activity"] = means
    report = {
        "version": output.FORMAT_VERSION,
        "method": method,
        "exact": False,
        "update": fitted.update_,
        "nodes": list(fitted.activity_.columns),
        "steps": len(fitted.labels_),
        "n_basins": fitted.n_basins_,
        "n_attractors": fitted.n_basins_,
        **_estimate("entropy", fitted.entropy_, fitted.entropy_interval_),
        **_estimate("nu_entropy", fitted.entropy_, fitted.entropy_interval_),
        "level": fitted.level,
        "seed": fitted.random_state,
        "switches": fitted.n_switches_,
        "effective_size": fitted.effective_size_,
        "reliable": fitted.reliable_,
        "warnings": list(map(in_flags, fitted.warnings_)),
        "notes": list(map(in_flags, dict.fromkeys([*notes, *fitted.warnings_]))),
        "basins": basins,
    }
    if method == "kmeans":
        report["tau"] = fitted.tau_
    if method == "rules":
        found = fitted.stationary_
        report |= _estimate(
            "weight_entropy", fitted.weight_entropy_, fitted.weight_entropy_interval_
        )
        report |= _estimate(
            "stationary_entropy", found.entropy, fitted.stationary_entropy_interval_
        )
        report |= {"sigma": found.sigma, "total_variation": found.total_variation}
        for name in ("network_reliable", "q", "measurement_noise", "undetermined", "unvisited"):
            report[name] = getattr(fitted, f"{name}_")
        report["notes"] += map(in_flags, found.notes)
        if found.attractors == fitted.basins_.attractors:
            for basin, nu in zip(basins, found.nu.tolist(), strict=True):
                basin["stationary_nu"] = nu
    return report


def _estimate(name: str, value: float, ends: Interval) -> dict[str, Any]:
    return with_ends(name, value, ends) | {f"{name}_interval": ends}


def _figures(report: dict[str, Any]) -> list[str]:
    """The first lines of the summary: what was estimated, and the entropies."""
    window = f" with τ = {report['tau']}" if "tau" in report else ""
    lines = [
        f"{counted(report['n_basins'], 'basin')} in {report['steps']:,} steps of "
        f"{len(report['nodes']):,} nodes ({report['update']}), by {_METHODS[report['method']][1]}"
        f"{window}. Intervals are at {report['level'] * 100:g}%.",
        f"h(ν) {cell(report, 'nu_entropy')} nats, from {report['switches']:,} switches",
    ]
    if report["method"] == "rules":
        misread = report["measurement_noise"]
        network = "the learnt network" + ("" if report["network_reliable"] else " (not reliable)")
        lines += [
            f"h(ν) {cell(report, 'stationary_entropy')} nats, of {network}",
            f"h(w) {cell(report, 'weight_entropy')} nats, of {network}",
            f"q {report['q']:.3g}, {f'{misread:.1%} of the bits misread, ' * (misread > 0)}"
            f"{report['undetermined']:.1%} of the rules undetermined, "
            f"{report['unvisited']:.1%} of the states unvisited",
        ]
    return lines


def _basins(report: dict[str, Any]) -> list[str]:
    """A table of the basins with the largest ν."""
    basins, count = report["basins"], report["n_basins"]
    shares = {"nu": "ν", "weight": "w"} if report["method"] == "rules" else {"nu": "ν"}
    cells, names = [["basin", *shares.values()]], ["mostly on"]
    for i in sorted(sorted(range(count), key=lambda i: -basins[i]["nu"])[:_ROWS_SHOWN]):
        on = [node for node, mean in basins[i]["activity"].items() if mean > 0.5]
        cells.append([str(i), *(cell(basins[i], name) for name in shares)])
        names.append(", ".join(on[:_NODES_SHOWN]) + ", ..." * (len(on) > _NODES_SHOWN))
    lines = [f"{row}  {on}" for row, on in zip(output.aligned(cells), names, strict=True)]
    if count > _ROWS_SHOWN:
        lines.append(f"... and {count - _ROWS_SHOWN:,} more in --json, none larger")
    return lines


def _doubts(report: dict[str, Any]) -> list[str]:
    if report["reliable"]:
        return []
    apart = ", apart from the learnt network" if report.get("network_reliable") else ""
    return [f"Not reliable{apart}:", *(f"- {doubt}" for doubt in report["warnings"])]


def _label_lines(index: Any, labels: Any) -> Iterator[str]:
    """CSV with the index of each step, and its basin last."""
    yield output.csv_line([*(f"{x}_" if x == "basin" else x for x in index.names), "basin"])
    levels = map(index.get_level_values, range(index.nlevels))
    # Dates and durations are spelt as pandas writes them.
    columns = [level.astype(str) if level.dtype.kind in "mM" else level for level in levels]
    basins = [None if label < 0 else label for label in labels.tolist()]
    yield from map(output.csv_line, zip(*columns, basins, strict=True))
