"""`markovbn conditions` and `markovbn screen`: a row for each input condition or pin."""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from markovbn._runtime.files import csv_text
from markovbn.cli import console
from markovbn.cli import console as text
from markovbn.cli import options as shared
from markovbn.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from markovbn.network.network import AnyNetwork

_TITLES = {"n_attractors": "attractors", "entropy": "h(w)", "nu_entropy": "h(ν)"}
_TITLES["total_variation"] = "TV"
_MOST_NOTES = 3

_row_options = shared.stacked(
    shared.noise_options,
    shared.start_option,
    shared.watch_option,
    shared.effort_options,
    click.option(
        "--jobs", "n_jobs", type=click.IntRange(1), help="Worker processes; by default one a core."
    ),
)
conditions_options: Callable[[Any], Any] = shared.stacked(
    click.option(
        "--input", "inputs", multiple=True, metavar="NODE", help="Vary only this. Repeatable."
    ),
    click.option(
        "--sample", type=click.IntRange(1), metavar="COUNT", help="Draw this many conditions."
    ),
    _row_options,
)
screen_options: Callable[[Any], Any] = shared.stacked(
    click.option(
        "--pin",
        "pins",
        multiple=True,
        metavar="NODE[=0|1]",
        help="Try only this; A=0,B=1 pins two at once. Repeatable.",
    ),
    click.option("--pairs", is_flag=True, help="Apply every two pins together."),
    _row_options,
)
_output_options = shared.stacked(
    click.option(
        "--top",
        type=click.IntRange(0),
        default=40,
        metavar="COUNT",
        help="Rows in the summary; 40 by default.",
    ),
    shared.output_options,
)


@click.command(short_help="Attractors and entropy under each combination of inputs.")
@shared.model_options
@shared.update_options
@conditions_options
@_output_options
def conditions(**options: Any) -> None:
    """The attractors and the basin entropy of MODEL under each combination of its inputs.

    The summary shows the most multistable conditions first. The limits hold for each row.
    """
    _run(conditions_table, _conditions_summary, options)


@click.command(short_help="Knock out and over-express each node.")
@shared.model_options
@shared.update_options
@screen_options
@_output_options
def screen(**options: Any) -> None:
    """Pin each node of MODEL off and on, and compare with the untouched model.

    The summary ranks the pins by their change of the first watched node, or else of h(w). The
    limits hold for each row, and a row that is out of reach says so.
    """
    _run(screen_table, _screen_summary, options)


def conditions_table(net: AnyNetwork, inputs: Any, exact: bool, **options: Any) -> pd.DataFrame:
    """`markovbn.conditions` with the command's options."""
    from markovbn.questions.conditions import conditions

    return conditions(net, inputs=inputs or None, fallback=not exact, **options)


def screen_table(net: AnyNetwork, pins: Any, exact: bool, **options: Any) -> pd.DataFrame:
    """`markovbn.screen` with the command's options."""
    from markovbn.questions.screens import screen

    chosen = [pin if pin in net.nodes or "=" not in pin else _pins(pin) for pin in pins]
    return screen(net, pins=chosen or None, fallback=not exact, **options)


def _pins(given: str) -> dict[str, int]:
    pairs = [[part.strip() for part in pin.rpartition("=")[::2]] for pin in given.split(",")]
    if len(dict(pairs)) < len(pairs) or any(value not in ("0", "1") for _, value in pairs):
        raise InputError(f"--pin takes NODE, NODE=0, NODE=1 or a list such as A=0,B=1: {given!r}")
    return {name: int(value) for name, value in pairs}


def _run(ask: Callable[..., pd.DataFrame], summarize: Any, options: dict[str, Any]) -> None:
    from markovbn.chain.schemes import rates_and_start

    model, net = options["model"], shared.translate(options)
    top, as_json, as_csv = map(options.pop, ("top", "as_json", "as_csv"))
    table = ask(net, **options)
    rows, notes = console.records(table), table.attrs["notes"]
    if as_json:
        rates, start, _ = rates_and_start(
            net, options["update"], options["rates"], options["start"]
        )
        head = console.describe_model(model, net, rates, start)
        head |= {key: options[key] for key in ("update", "q", "convention", "seed")}
        head |= {"exact": bool(table["exact"].all()), "watch": table.attrs["watch"]}
        head["notes"] = [*net.notes, *notes]
        if untouched := table.attrs.get("untouched"):
            head["untouched"] = {key: console.plain(value) for key, value in untouched.items()}
        console.write_json(head, "rows", rows)
    elif as_csv:
        file = console.data_stream()
        for cells in (rows[0], *(row.values() for row in rows)):
            file.write(console.csv_line(csv_text(x) if isinstance(x, str) else x for x in cells))
        for note in notes:
            click.echo(f"Note: {note}", err=True)
    else:
        width, (title, lines) = text.terminal_width(), summarize(table, top)
        more = [f"... and {len(table) - top:,} more in --csv and --json"] * (len(table) > top)
        name = "Standard input" if model == "-" else model
        heading = [*text.wrapped(_verdict(table), width), *text.wrapped(f"{name}: {title}", width)]
        causes = Counter(note.split(". ")[0].rstrip(".") for note in table["note"] if note)
        footing = [f"{text.counted(n, 'row')}: {x}." for x, n in causes.most_common(_MOST_NOTES)]
        below = text.note_lines([*net.notes, *notes, *footing], width)
        click.echo(text.paragraphs(heading, lines + more, below))
    sys.stdout.flush()


def _verdict(table: pd.DataFrame) -> str:
    inexact = int((~table["exact"]).sum())
    if not table.attrs.get("untouched", {}).get("exact", True):
        return f"NOT EXACT: the untouched model and {inexact:,} rows. Intervals are at 95%."
    if inexact:
        return f"NOT EXACT: {inexact:,} of {len(table):,} rows. Intervals are at 95%."
    return "Exact."


def _conditions_summary(table: pd.DataFrame, top: int) -> tuple[str, list[str]]:
    inputs, several = [x for x in table.index.names if x], (table["n_attractors"] > 1).sum()
    ranked = table.sort_values(["n_attractors", "entropy"], ascending=False, kind="stable")
    rows, titles = ranked[:top].reset_index().to_dict("records"), _titles(table)
    cells = [list(titles.values()), *([_cell(row, name) for name in titles] for row in rows)]
    header, *figures = text.aligned(cells)
    room, lines = max(text.terminal_width() - len(header) - 2, 30), [f"{header}  inputs on"]
    for row, numbers in zip(rows, figures, strict=True):
        first, *others = text.wrapped(", ".join(str(x) for x in inputs if row[x]) or "none", room)
        lines += [f"{numbers}  {first}", *(" " * (len(header) + 2) + line for line in others)]
    title = f"{text.counted(len(table), 'condition')} of {text.counted(len(inputs), 'input')}"
    return f"{title}, {several:,} multistable", lines


def _screen_summary(table: pd.DataFrame, top: int) -> tuple[str, list[str]]:
    titles, measure = _titles(table), next(iter(table.attrs["watch"].values()), "entropy")
    key = f"{measure}_change" if table[f"{measure}_change"].notna().any() else measure
    ranked = table.sort_values(key, key=lambda x: x.abs().round(12), ascending=False, kind="stable")
    untouched = table.attrs["untouched"]
    cells = [["pin", *titles.values(), f"change of {titles[measure]}"]]
    cells.append(["(untouched)", *(_cell(untouched, name) for name in titles), ""])
    for row in ranked[:top].reset_index().to_dict("records"):
        values = str(row["value"]).split(", ")
        pins = zip(row["node"].split(", ", len(values) - 1), values, strict=True)
        numbers = (_cell(row, name) for name in (*titles, f"{measure}_change"))
        cells.append([", ".join(map("=".join, pins)), *numbers])
    return f"{text.counted(len(table), 'pin')}, the largest changes first", text.aligned(cells, 1)


def _titles(table: pd.DataFrame) -> dict[str, str]:
    measures = {name: title for name, title in _TITLES.items() if name in table}
    return measures | {column: name for name, column in table.attrs["watch"].items()}


def _cell(row: dict[Any, Any], name: str) -> str:
    if name == "n_attractors" and math.isfinite(count := row[name]) and count < 1e15:
        return f"{'≥ ' * math.isfinite(row.get('n_attractors_low', math.nan))}{int(count):,}"
    entropy = name.removesuffix("_change") in ("entropy", "nu_entropy")
    return text.cell(row, name, text.VAGUE_ENTROPY if entropy else text.VAGUE_SHARE)
