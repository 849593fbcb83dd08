"""What `markovbn estimate` writes: JSON, a summary and the labels."""

from __future__ import annotations

import json
import os
from typing import TYPE_CHECKING, Any

import click

from markovbn import __version__
from markovbn._runtime.files import csv_text, write_text
from markovbn.chain.base import Update
from markovbn.cli.console import FORMAT_VERSION, csv_line, plain, printable
from markovbn.cli.options import stacked
from markovbn.errors import InputError

if TYPE_CHECKING:
    from markovbn.timeseries import BasinEstimator, RuleBasins

METHODS = {"hmm": "a hidden Markov model", "kmeans": "k-means", "rules": "rule learning"}
_ONLY_FOR = dict.fromkeys(["tau", "criterion", "metric"], "kmeans") | dict.fromkeys(
    ["measurement_noise", "known_regulators", "candidate_regulators"], "rules"
)

# Gives the keywords of `read_series`.
_reading_options = stacked(
    click.option(
        "--binarize",
        metavar="HOW",
        help="For continuous values: kmeans, median, mean or a threshold.",
    ),
    click.option(
        "--time-along", type=click.Choice(["rows", "columns"]), help="Whether steps are rows."
    ),
    click.option("--time", metavar="NAME", help='The time column, or "none".'),
    click.option("--replicate", metavar="NAME", help='The replicate column, or "none".'),
    click.option("--node", "nodes", multiple=True, metavar="NAME", help="Use this. Repeatable."),
    click.option("--header/--no-header", default=None, help="Whether the first row holds names."),
    click.option("--skip", type=click.IntRange(0), metavar="LINES", help="Pass over these first."),
    click.option("--separator", metavar="MARK", help='Such as ";", "tab" or "space".'),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--missing", multiple=True, metavar="TEXT", help="Marks a gap. Repeatable."),
    click.option("--encoding", metavar="NAME", help="The file's encoding, such as cp1252."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--variable", metavar="NAME", help="The array, in a file with several."),
    click.option("--names-from", metavar="NAME", help='A long table\'s node column, or "none".'),
    click.option("--values-from", metavar="NAME", help="A long table's value column."),
    click.option("--pseudotime", metavar="NAME", help="The column that orders single cells."),
    click.option("--bin-width", type=float, metavar="TIME", help="Average over bins this wide."),
)


@click.command("estimate")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--method", type=click.Choice(list(METHODS)), default="hmm", help="hmm by default.")
@click.option("--tau", type=int, help="For kmeans: a window has TAU + 1 states.")
@click.option("--criterion", metavar="RULE", help="For kmeans: persistence, bic, aic or k itself.")
@click.option("--metric", type=click.Choice(["euclidean", "l1"]), help="For kmeans.")
@click.option(
    "--measurement-noise", type=float, metavar="P", help="For rules: the misread rate, if known."
)
@click.option(
    "--known-regulators",
    multiple=True,
    metavar="NODE=A,B",
    help="For rules: NODE reads these. Repeatable.",
)
@click.option(
    "--candidate-regulators",
    multiple=True,
    metavar="NODE=A,B",
    help="For rules: NODE reads no others. Repeatable.",
)
@click.option(
    "--update",
    type=click.Choice(["auto", "synchronous", "asynchronous"]),
    default="auto",
    help="The scheme behind the data; by default told from it.",
)
@click.option("--level", type=float, default=0.95, help="The intervals' confidence; 0.95.")
@click.option("--seed", type=click.IntRange(0), default=0, help="0 by default.")
@_reading_options
@click.option("--labels", metavar="FILE", help="Write each step's basin as CSV.")
@click.option("--network", metavar="FILE", help="For rules: save the learnt network.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(
    files: tuple[str, ...],
    method: str,
    update: Update,
    level: float,
    seed: int,
    labels: str | None,
    network: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Estimate the basins, their shares ν and the entropy from time series.

    Each FILE is a table of the same nodes, or "-" for standard input. Its layout is recognised;
    where that is in doubt, the message names the option to set.
    """
    given = {name: value for name, value in options.items() if value not in (None, ())}
    settings: dict[str, Any] = {name: given.pop(name) for name in _ONLY_FOR if name in given}
    for name, value in settings.items():
        flag = "--" + name.replace("_", "-")
        if method != _ONLY_FOR[name]:
            raise InputError(f"{flag} applies only to --method {_ONLY_FOR[name]}")
        if name.endswith("regulators"):
            settings[name] = _regulators(flag, value)
    if network and method != "rules":
        raise InputError("--network applies only to --method rules")
    if settings.get("criterion", "").isdecimal():
        settings["criterion"] = int(settings["criterion"])
    given |= {
        name: False for name in ("time", "replicate", "names_from") if given.get(name) == "none"
    }
    if given.get("binarize", "mean") not in ("kmeans", "median", "mean"):
        try:
            given["binarize"] = float(given["binarize"])
        except ValueError:
            raise InputError("--binarize takes kmeans, median, mean or a number") from None
    _keep_inputs(files, labels, network)

    from markovbn import timeseries
    from markovbn.formats.saving import output_format, save

    if network:
        output_format(network, None)
    series = timeseries.read_series(list(files), **given)
    kind = {"hmm": "HMMBasins", "kmeans": "KMeansBasins", "rules": "RuleBasins"}[method]
    settings |= {"update": update, "level": level, "random_state": seed}
    fitted = getattr(timeseries, kind)(**settings).fit(series)
    report = describe(fitted, method, series.attrs.get("notes", ()))
    click.echo(json.dumps(report, indent=2, allow_nan=False) if as_json else summary(report))
    if labels:
        write_text(labels, label_table(series.index, fitted.labels_))
    if network:
        save(fitted.network_, network)


def _regulators(flag: str, entries: tuple[str, ...]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for entry in entries:
        node, sign, names = entry.partition("=")
        if not sign:
            raise InputError(f"{flag} takes NODE=A,B, not {entry!r}")
        found.setdefault(node.strip(), []).extend(filter(None, map(str.strip, names.split(","))))
    return found


def _keep_inputs(files: tuple[str, ...], *outputs: str | None) -> None:
    taken = {os.path.realpath(file) for file in files}
    for output in filter(None, outputs):
        if os.path.realpath(output) in taken:
            raise InputError(f"cannot write {output}: the command already reads or writes it")
        taken.add(os.path.realpath(output))


_ROWS_SHOWN = 12


def describe(fitted: BasinEstimator, method: str, notes: tuple[str, ...]) -> dict[str, Any]:
    """The JSON object. Many values also stand under the name that `analyze` has for them."""
    from markovbn.timeseries import KMeansBasins, RuleBasins

    activity = fitted.activity_
    basins = fitted.to_frame().to_dict("records")
    for basin, means in zip(basins, activity.to_dict("records"), strict=True):
        basin |= _estimate("nu", basin["nu"], (basin.pop("low"), basin.pop("high")))
        basin["activity"] = {node: plain(mean) for node, mean in means.items()}
    report = {
        "format_version": FORMAT_VERSION,
        "markovbn_version": __version__,
        "version": FORMAT_VERSION,
        "method": method,
        "exact": False,
        "update": fitted.update_,
        "nodes": list(activity.columns),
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
        "warnings": list(fitted.warnings_),
        "notes": list(dict.fromkeys([*notes, *fitted.warnings_])),
    }
    if isinstance(fitted, KMeansBasins):
        report["tau"] = fitted.tau_
    if isinstance(fitted, RuleBasins):
        report |= _learnt(fitted)
        report["notes"] += fitted.stationary_.notes
        if fitted.stationary_.attractors == fitted.basins_.attractors:
            for basin, nu in zip(basins, fitted.stationary_.nu.tolist(), strict=True):
                basin["stationary_nu"] = nu
    return report | {"basins": basins, "attractors": basins}


def _learnt(fitted: RuleBasins) -> dict[str, Any]:
    found = fitted.stationary_
    return {
        **_estimate("weight_entropy", fitted.weight_entropy_, fitted.weight_entropy_interval_),
        **_estimate("stationary_entropy", found.entropy, fitted.stationary_entropy_interval_),
        "sigma": plain(found.sigma),
        "total_variation": plain(found.total_variation),
        "network_reliable": fitted.network_reliable_,
        "q": fitted.q_,
        "measurement_noise": fitted.measurement_noise_,
        "undetermined": fitted.undetermined_,
        "unvisited": fitted.unvisited_,
    }


def _estimate(name: str, value: float, ends: tuple[float, float]) -> dict[str, Any]:
    low, high = ends
    return {name: value, f"{name}_interval": [low, high], f"{name}_low": low, f"{name}_high": high}


def summary(report: dict[str, Any]) -> str:
    """The report for people."""
    count, basins, level = report["n_basins"], report["basins"], f"{report['level'] * 100:g}%"

    def nats(name: str) -> str:
        low, high = report[f"{name}_interval"]
        return f"{report[name]:.4f} nats ({level}: {low:.4f} to {high:.4f})"

    lines = [
        f"{count:,} basin{'s' * (count != 1)} in {report['steps']:,} steps of "
        f"{len(report['nodes']):,} nodes ({report['update']}), by {METHODS[report['method']]}"
        + (f" with τ = {report['tau']}" if "tau" in report else ""),
        f"h(ν) {nats('entropy')}, from {report['switches']:,} switches",
    ]
    learnt = "q" in report
    if learnt:
        misread = report["measurement_noise"]
        network = "the learnt network" + ("" if report["network_reliable"] else " (not reliable)")
        lines += [
            f"h(ν) {nats('stationary_entropy')}, of {network}",
            f"h(w) {nats('weight_entropy')}, of {network}",
            f"q {report['q']:.3g}, {f'{misread:.1%} of the bits misread, ' * (misread > 0)}"
            f"{report['undetermined']:.1%} of the rules undetermined, "
            f"{report['unvisited']:.1%} of the states unvisited",
        ]
    lines.append(f"basin      ν  {level + ' interval':>16}{'       w' * learnt}  mostly on")
    for i in sorted(sorted(range(count), key=lambda i: -basins[i]["nu"])[:_ROWS_SHOWN]):
        low, high = basins[i]["nu_interval"]
        on = [node for node, mean in basins[i]["activity"].items() if (mean or 0) > 0.5]
        weight = f"  {basins[i]['weight']:.4f}" if learnt else ""
        names = printable(", ".join(on[:8])) + (", ..." if len(on) > 8 else "")
        lines.append(f"{i:>5} {basins[i]['nu']:.4f}  {low:.4f} to {high:.4f}{weight}  {names}")
    if count > _ROWS_SHOWN:
        lines.append(f"... and {count - _ROWS_SHOWN:,} more in --json, none larger")
    if not report["reliable"]:
        counted = report.get("network_reliable")
        lines.append("Not reliable, apart from the learnt network:" if counted else "Not reliable:")
        lines += [f"- {doubt}" for doubt in report["warnings"]]
    return "\n".join(line.rstrip() for line in lines)


def label_table(index: Any, labels: Any) -> str:
    """CSV with the index of each step, and its basin last."""
    table = index.to_frame(index=False, allow_duplicates=True)
    names = [f"{name}_" if name == "basin" else name for name in table.columns]
    basins = ["" if label < 0 else label for label in labels.tolist()]
    # Times and numbers are spelt as pandas writes them.
    columns = [
        column.astype(str) if column.dtype.kind in "biufmM" else column.map(_guarded)
        for _, column in table.items()
    ]
    rows = [[*map(_guarded, names), "basin"], *zip(*columns, basins, strict=True)]
    return "".join(map(csv_line, rows))


def _guarded(cell: Any) -> Any:
    return csv_text(cell) if isinstance(cell, str) else cell
