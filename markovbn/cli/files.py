"""The commands that only write files: `simulate`, `convert` and `reproduce`."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import click
import numpy as np

import markovbn as mb
from markovbn._runtime.checks import check_count, make_rng
from markovbn._runtime.files import replacing, write_text
from markovbn.cli import options
from markovbn.cli.options import NATURAL, POSITIVE, Options, option
from markovbn.cli.output import csv_line, write_csv
from markovbn.errors import InputError
from markovbn.formats.saving import output_format, write
from markovbn.formats.table import FORMATS, WRITTEN
from markovbn.network.annotations import kinetics_of

_SEVERAL = click.IntRange(2)


@options.command(
    *options.MODEL,
    *options.NOISE,
    options.START,
    option("--steps", "M", "The rows of a series.", type=float, default=10_000),
    option("--replicates", "COUNT", "The number of series.", type=POSITIVE, default=1),
    option("--seed", "SEED", "Makes the series repeatable.", type=NATURAL),
    option("-o --output", "FILE", 'The file to write; "-" is standard output.', default="-"),
)
def simulate(given: Options) -> None:
    """Write a trajectory of MODEL as CSV, with one row a step and one column a node.

    MODEL is a file, "-" for standard input, or a bundled model's name. Without --q there is no
    noise. A file named .tsv gets tabs.
    """
    from markovbn.chain.walking.simulation import trajectory

    steps, net = check_count("--steps", given.steps, least=1), options.open_model(given)
    settings = given.named("convention", "update", "rates", "start")
    settings |= {"q": given.q or 0.0, "seed": make_rng(given.seed)}
    series = (trajectory(net, steps, **settings) for _ in range(given.replicates))
    # The first is made at once, so that bad settings stop the command before it writes.
    first, several = next(series), given.replicates > 1
    separator = "\t" if given.output.endswith(".tsv") else ","
    header = csv_line(["replicate"] * several + ["step", *net.nodes], separator)
    rows = _series_rows(chain([first], series), several, separator)
    write_csv(chain([header], rows), given.output)


def _series_rows(series: Iterable[Any], numbered: bool, separator: str) -> Iterator[str]:
    """The rows of each piece of each series. NumPy spells the bits, which can be billions."""
    for number, pieces in enumerate(series):
        lead, done = f"{number}{separator}" if numbered else "", 0
        for piece in pieces:
            text = np.full((len(piece), 2 * piece.shape[1]), ord(separator), np.uint8)
            text[:, 1::2] = piece + ord("0")
            rows = text.view(f"S{text.shape[1]}").ravel().astype(str).tolist()
            yield "".join([f"{lead}{step}{row}\n" for step, row in enumerate(rows, done)])
            done += len(piece)


@options.command(
    *options.MODEL,
    click.Argument(["output"], default="-"),
    option("--to", WRITTEN, "The format to write, if not that of OUTPUT's extension."),
    option("--graph", ["wiring", "states"], "For GraphML and DOT; by default the wiring."),
)
def convert(given: Options) -> None:
    """Write MODEL in another format, or export its wiring or state graph.

    MODEL is a file, "-" for standard input, or a bundled model's name. Without OUTPUT, the text
    goes to standard output, as .bnet unless --to says otherwise. A .bnd file gets a .cfg file
    beside it. Names that the format cannot hold are changed, and listed on standard error.
    """
    to = output_format(given.output, given.to)
    if given.graph and "graph" not in FORMATS[to].holds:
        raise InputError(f"--graph needs the format graphml or dot, not {to}")
    if given.graph != "states" and (given.rates or given.update != "synchronous"):
        raise InputError("--update and --rate apply only to --graph states")
    subject: Any = options.open_model(given)
    if given.graph == "states":
        if subject.rates or kinetics_of(subject).varying:
            note = "The model's rates hold under --update asynchronous, for nodes without --rate."
            click.echo(f"Note: {note}", err=True)
        subject = mb.state_graph(subject, update=given.update, rates=given.rates)
    for old, new in write(subject, given.output, to).items():
        click.echo(f"Renamed {old!r} to {new}", err=True)


@options.command(
    option(
        "-o --output",
        "FOLDER",
        "The folder to write to.",
        type=click.Path(file_okay=False, path_type=Path),
        default="reproduction",
    ),
    option("--full", None, "Use the paper's sample sizes: about ten times as long."),
    option("--repeats", "COUNT", "Draw at most this many networks a point.", type=_SEVERAL),
    options.repeatable(
        "--sample",
        "EXPERIMENT N",
        "Draw N networks a point in one experiment, named as in sample_sizes.csv.",
        type=(str, _SEVERAL),
    ),
    options.SEED,
    options.JOBS,
)
def reproduce(given: Options) -> None:
    """Reproduce Krawitz and Shmulevich's paper.

    Redraws figures 1 to 6 and recomputes the numbers in the text, in a few minutes. The folder
    receives the figures, their data and a table of the paper against markovbn. Every sampled
    network is kept in its subfolder "samples", so the same command resumes an interrupted run.
    """
    from markovbn.paper import claims, experiments, reproduction
    from markovbn.plot.paper_figures import paper_figure

    folder, settings = given.output, given.named("seed", "n_jobs")
    sizes = experiments.sample_sizes(given.full, given.repeats, dict(given.sample))
    found = reproduction.reproduce(
        folder / "samples", sizes, announce=lambda step: click.echo(step, err=True), **settings
    )
    tables = {f"figure{number}": data for number, data in found.figures.items()}
    for name, table in {**tables, **found.tables, "comparison": found.comparison}.items():
        write_text(folder / f"{name}.csv", table.to_csv(index=False, lineterminator="\n"))
    for number, data in found.figures.items():
        with replacing(folder / f"figure{number}.png") as draft:
            paper_figure(number, data).savefig(draft, dpi=110)
    comparison = claims.as_markdown(found.comparison)
    write_text(folder / "comparison.md", comparison)
    click.echo(comparison)
    click.echo(f"The figures and tables are in {folder}", err=True)
