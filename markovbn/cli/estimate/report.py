"""What `markovbn estimate` writes: JSON, a summary and the labels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from markovbn import __version__
from markovbn._runtime.files import csv_text
from markovbn.cli.console import FORMAT_VERSION, csv_line, plain
from markovbn.cli.text import printable

if TYPE_CHECKING:
    from markovbn.timeseries import BasinEstimator, RuleBasins

METHODS = {"hmm": "a hidden Markov model", "kmeans": "k-means", "rules": "rule learning"}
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
