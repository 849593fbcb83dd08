"""`markovbn estimate`: the basins and their entropy, from recorded series."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from markovbn._runtime.files import write_text
from markovbn.cli.options import stacked
from markovbn.errors import InputError

if TYPE_CHECKING:
    from markovbn.timeseries import BasinEstimator

_JSON_VERSION = 1
_ROWS_SHOWN = 12
_FOR_KMEANS = ("tau", "criterion", "metric")
_METHODS = {"hmm": "a hidden Markov model", "kmeans": "k-means", "rules": "rule learning"}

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
)


@click.command("estimate")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--method", type=click.Choice(list(_METHODS)), default="hmm", help="hmm by default.")
@click.option("--tau", type=int, help="For kmeans: a window has TAU + 1 states.")
@click.option("--criterion", metavar="RULE", help="For kmeans: persistence, bic, aic or k itself.")
@click.option("--metric", type=click.Choice(["euclidean", "l1"]), help="For kmeans.")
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
    update: str,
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
    settings: dict[str, Any] = {name: given.pop(name) for name in _FOR_KMEANS if name in given}
    if settings and method != "kmeans":
        raise InputError(f"--{next(iter(settings))} applies only to --method kmeans")
    if network and method != "rules":
        raise InputError("--network applies only to --method rules")
    if settings.get("criterion", "").isdecimal():
        settings["criterion"] = int(settings["criterion"])
    given |= {name: False for name in ("time", "replicate") if given.get(name) == "none"}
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
    report = _report(fitted, method)
    click.echo(json.dumps(report, indent=2, allow_nan=False) if as_json else _text(report))
    if labels:
        write_text(labels, _label_table(series.index, fitted.labels_))
    if network:
        save(fitted.network_, network)


def _keep_inputs(files: tuple[str, ...], *outputs: str | None) -> None:
    import os

    taken = {os.path.realpath(file) for file in files}
    for output in filter(None, outputs):
        if os.path.realpath(output) in taken:
            raise InputError(f"cannot write {output}: the command already reads or writes it")
        taken.add(os.path.realpath(output))


def _report(fitted: BasinEstimator, method: str) -> dict[str, Any]:
    from markovbn.timeseries import KMeansBasins, RuleBasins

    activity = fitted.activity_
    basins = fitted.to_frame().to_dict("records")
    for basin, means in zip(basins, activity.to_dict("records"), strict=True):
        basin["nu_interval"] = [basin.pop("low"), basin.pop("high")]
        basin["activity"] = {node: mean if mean == mean else None for node, mean in means.items()}
    report = {
        "version": _JSON_VERSION,
        "method": method,
        "update": fitted.update_,
        "nodes": list(activity.columns),
        "steps": len(fitted.labels_),
        "n_basins": fitted.n_basins_,
        "entropy": fitted.entropy_,
        "entropy_interval": list(fitted.entropy_interval_),
        "level": fitted.level,
        "switches": fitted.n_switches_,
        "effective_size": fitted.effective_size_,
        "reliable": fitted.reliable_,
        "warnings": list(fitted.warnings_),
    }
    if isinstance(fitted, KMeansBasins):
        report["tau"] = fitted.tau_
    if isinstance(fitted, RuleBasins):
        report["weight_entropy"] = fitted.weight_entropy_
        report |= {"q": fitted.q_, "undetermined": fitted.undetermined_}
        report["unvisited"] = fitted.unvisited_
    return report | {"basins": basins}


def _text(report: dict[str, Any]) -> str:
    count, (low, high) = report["n_basins"], report["entropy_interval"]
    level, basins = f"{report['level'] * 100:g}%", report["basins"]
    lines = [
        f"{count:,} basin{'s' * (count != 1)} in {report['steps']:,} steps of "
        f"{len(report['nodes']):,} nodes ({report['update']}), by {_METHODS[report['method']]}"
        + (f" with τ = {report['tau']}" if "tau" in report else ""),
        f"h(ν) {report['entropy']:.4f} nats ({level}: {low:.4f} to {high:.4f}), "
        f"from {report['switches']:,} switches",
    ]
    learnt = "q" in report
    if learnt:
        lines.append(
            f"h(w) {report['weight_entropy']:.4f} nats, q {report['q']:.3g}, "
            f"{report['undetermined']:.1%} of the rules undetermined, "
            f"{report['unvisited']:.1%} of the states unvisited"
        )
    lines.append(f"basin      ν  {level + ' interval':>16}{'       w' * learnt}  mostly on")
    for i in sorted(sorted(range(count), key=lambda i: -basins[i]["nu"])[:_ROWS_SHOWN]):
        low, high = basins[i]["nu_interval"]
        on = [node for node, mean in basins[i]["activity"].items() if (mean or 0) > 0.5]
        weight = f"  {basins[i]['weight']:.4f}" if learnt else ""
        names = ", ".join(on[:8]) + (", ..." if len(on) > 8 else "")
        lines.append(f"{i:>5} {basins[i]['nu']:.4f}  {low:.4f} to {high:.4f}{weight}  {names}")
    if count > _ROWS_SHOWN:
        lines.append(f"... and {count - _ROWS_SHOWN:,} more in --json, none larger")
    if not report["reliable"]:
        lines += ["Not reliable:", *(f"- {doubt}" for doubt in report["warnings"])]
    return "\n".join(line.rstrip() for line in lines)


def _label_table(index: Any, labels: Any) -> str:
    from markovbn._runtime.files import csv_text

    table = index.to_frame(index=False)
    table = table.map(lambda cell: csv_text(cell) if isinstance(cell, str) else cell)
    table["basin"] = labels
    table["basin"] = table["basin"].astype("Int64").mask(labels < 0)
    return table.to_csv(index=False, lineterminator="\n")
