"""`markovbn conditions` and `markovbn screen`: a row for each input condition or pin.

Each writes the library's table whole, as JSON or CSV, or a summary of its most telling rows.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import markovbn as mb
from markovbn.cli import options, output
from markovbn.cli.advice import in_flags
from markovbn.cli.options import NATURAL, POSITIVE, Options, option, repeatable
from markovbn.cli.output import counted, wrapped
from markovbn.cli.report import describe_model
from markovbn.network.network import AnyNetwork

if TYPE_CHECKING:
    import pandas as pd

_TITLES = {"n_attractors": "attractors", "weight_entropy": "h(w)", "nu_entropy": "h(ν)"}
_TITLES["total_variation"] = "TV"
# A convention: the summary names so many of the causes for which rows are not exact.
_MOST_CAUSES = 3
_ARGUMENTS = (
    *("q", "watch", "convention", "update", "rates", "start", "time_limit", "memory_limit"),
    *("seed", "n_jobs", "sample", "pairs"),
)
CONDITIONS = (
    *options.ANALYSIS,
    repeatable("--input inputs", "NODE", "Vary only this."),
    option("--sample", "COUNT", "Draw this many conditions.", type=POSITIVE),
    options.JOBS,
)
SCREEN = (
    *options.ANALYSIS,
    repeatable("--pin pins", "NODE[=0|1]", "Try only this; A=0,B=1 pins two at once."),
    option("--pairs", None, "Apply every two pins together."),
    options.JOBS,
)
_OUTPUT = (
    option("--top", "COUNT", "Rows in the summary.", type=NATURAL, default=40),
    *options.OUTPUT,
)


@options.command(
    *CONDITIONS, *_OUTPUT, short_help="Attractors and entropy under each combination of inputs."
)
def conditions(given: Options) -> None:
    """The attractors and the basin entropy of MODEL under each combination of its inputs.

    The summary shows the most multistable conditions first. The limits hold for each row.
    """
    net = options.open_model(given)
    _write(conditions_table(net, given), net, given, _conditions_summary)


@options.command(*SCREEN, *_OUTPUT, short_help="Knock out and over-express each node.")
def screen(given: Options) -> None:
    """Pin each node of MODEL off and on, and compare with the untouched model.

    The summary ranks the pins by their change of the first watched node, or else of h(w). The
    limits hold for each row, and a row that is out of reach says so.
    """
    net = options.open_model(given)
    _write(screen_table(net, given), net, given, _screen_summary)


def conditions_table(net: AnyNetwork, given: Options) -> pd.DataFrame:
    """`markovbn.conditions` with the options `CONDITIONS`."""
    arguments = given.named(*_ARGUMENTS)
    return mb.conditions(net, inputs=given.inputs or None, fallback=not given.exact, **arguments)


def screen_table(net: AnyNetwork, given: Options) -> pd.DataFrame:
    """`markovbn.screen` with the options `SCREEN`."""
    pins = [
        pin if pin in net.nodes or "=" not in pin else options.node_pins("--pin", [pin], net.nodes)
        for pin in given.pins
    ]
    return mb.screen(net, pins=pins or None, fallback=not given.exact, **given.named(*_ARGUMENTS))


def _write(
    table: pd.DataFrame, net: AnyNetwork, given: Options, summarize: Callable[..., Any]
) -> None:
    notes = [in_flags(note) for note in table.attrs["notes"]]
    rows = table.reset_index(drop=table.index.names == [None]).to_dict("records")
    if given.json:
        head = describe_model(net, given) | given.named("update", "q", "convention", "seed")
        head |= {"exact": table["exact"].all(), **table.attrs, "notes": [*net.notes, *notes]}
        output.write_json(head, "rows", rows)
    elif given.csv:
        output.write_csv(map(output.csv_line, [rows[0], *(row.values() for row in rows)]))
        for note in notes:
            click.echo(f"Note: {note}", err=True)
    else:
        width, (title, lines) = output.terminal_width(), summarize(table, given.top)
        if len(table) > given.top:
            lines.append(f"... and {len(table) - given.top:,} more in --csv and --json")
        name = "Standard input" if given.model == "-" else given.model
        heading = wrapped(_verdict(table), width) + wrapped(f"{name}: {title}", width)
        # A row's note is abridged to one sentence, so that rows with the same cause count together.
        causes = Counter(note.split(". ")[0].rstrip(".") for note in table["note"] if note)
        notes += [f"{counted(n, 'row')}: {x}." for x, n in causes.most_common(_MOST_CAUSES)]
        footing = output.note_lines([*net.notes, *notes], width)
        click.echo(output.paragraphs(heading, lines, footing))


def _verdict(table: pd.DataFrame) -> str:
    inexact = int((~table["exact"]).sum())
    if not table.attrs.get("untouched", {}).get("exact", True):
        return f"NOT EXACT: the untouched model and {inexact:,} rows. Intervals are at 95%."
    if inexact:
        return f"NOT EXACT: {inexact:,} of {len(table):,} rows. Intervals are at 95%."
    return "Exact."


def _conditions_summary(table: pd.DataFrame, top: int) -> tuple[str, list[str]]:
    """A title, and the lines of the conditions with the most attractors."""
    inputs, titles = [str(name) for name in table.index.names if name], _titles(table)
    ranked = table.sort_values(["n_attractors", "weight_entropy"], ascending=False, kind="stable")
    rows = ranked[:top].reset_index().to_dict("records")
    cells = [list(titles.values()), *([_cell(row, name) for name in titles] for row in rows)]
    header, *figures = output.aligned(cells)
    margin, lines = len(header) + 2, [f"{header}  inputs on"]
    width = max(output.terminal_width() - margin, 30)
    for row, numbers in zip(rows, figures, strict=True):
        on = ", ".join(name for name in inputs if row[name]) or "none"
        lines += output.beside(numbers, wrapped(on, width), margin)
    title = f"{counted(len(table), 'condition')} of {counted(len(inputs), 'input')}"
    return f"{title}, {(table['n_attractors'] > 1).sum():,} multistable", lines


def _screen_summary(table: pd.DataFrame, top: int) -> tuple[str, list[str]]:
    """A title, and the lines of the pins that change the most."""
    titles, measure = _titles(table), next(iter(table.attrs["watch"].values()), "weight_entropy")
    key = f"{measure}_change" if table[f"{measure}_change"].notna().any() else measure
    ranked = table.sort_values(key, key=lambda x: x.abs().round(12), ascending=False, kind="stable")
    cells = [["pin", *titles.values(), f"change of {titles[measure]}"]]
    cells.append(["(untouched)", *(_cell(table.attrs["untouched"], name) for name in titles), ""])
    for row in ranked[:top].reset_index().to_dict("records"):
        values = str(row["value"]).split(", ")
        pins = zip(row["node"].split(", ", len(values) - 1), values, strict=True)
        numbers = (_cell(row, name) for name in (*titles, f"{measure}_change"))
        cells.append([", ".join(map("=".join, pins)), *numbers])
    return f"{counted(len(table), 'pin')}, the largest changes first", output.aligned(cells, 1)


def _titles(table: pd.DataFrame) -> dict[str, str]:
    """The columns that a summary shows, with their headings."""
    measures = {name: title for name, title in _TITLES.items() if name in table}
    return measures | {column: name for name, column in table.attrs["watch"].items()}


def _cell(row: dict[Any, Any], name: str) -> str:
    """A count in full while a float holds it, with ≥ if it is a least one; else a figure."""
    if name == "n_attractors" and row[name] < 1e15:
        return f"{'≥ ' * math.isfinite(row.get('n_attractors_low', math.nan))}{int(row[name]):,}"
    return output.cell(row, name)
