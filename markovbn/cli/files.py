"""The commands that only write files: `simulate`, `convert`, `reproduce` and `plot`.

Each kind of picture is a subcommand of `plot`.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import click
import numpy as np

import markovbn as mb
from markovbn._runtime.checks import check_count, make_rng
from markovbn._runtime.files import replacing, write_text
from markovbn.cli import options, questions
from markovbn.cli.options import NATURAL, POSITIVE, Options, option, repeatable
from markovbn.cli.output import csv_line, write_csv
from markovbn.errors import InputError
from markovbn.formats.saving import output_format, write
from markovbn.formats.table import FORMATS, WRITTEN
from markovbn.network.annotations import kinetics_of
from markovbn.network.network import AnyNetwork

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
    from markovbn import paper as reproduction
    from markovbn.paper import claims, experiments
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


_FILE = (
    option("-o --output", "FILE", "A .png, .svg or .pdf file.", required=True),
    option("--dpi", "DOTS", "Dots an inch.", type=click.IntRange(30, 1200), default=150),
)
_ATTRACTOR = repeatable("--attractor chosen", "NUMBER", "Show this, not the heaviest.", type=int)
_MEASURE = option(
    "--measure",
    ["weight_entropy", "nu_entropy", "n_attractors", "total_variation", "entropy"],
    "What to draw; by default the first watched node, or else h(w).",
)
_SCHEME = ("update", "rates", "start")

plot = click.Group("plot", help="Draw a model, and save the picture as PNG, SVG or PDF.")


def _picture(*params: click.Parameter) -> Callable[[Callable[[AnyNetwork, Options], Any]], None]:
    """Make a subcommand of ``draw(net, given)``, which saves the figure of the axes returned."""

    def register(draw: Callable[[AnyNetwork, Options], Any]) -> None:
        @functools.wraps(draw)
        def save(given: Options) -> None:
            import matplotlib.pyplot as plt

            kind = Path(given.output).suffix[1:].lower()
            if kind not in ("png", "svg", "pdf"):
                raise InputError(
                    f"cannot write {given.output}: the name must end in .png, .svg or .pdf"
                )
            net = options.open_model(given)
            plt.switch_backend("agg")
            # Opening the draft first reports a place that cannot be written before the analysis.
            with replacing(given.output) as draft:
                figure = draw(net, given).figure
                try:
                    figure.savefig(draft, format=kind, dpi=given.dpi)
                finally:
                    plt.close(figure)

        plot.add_command(options.command(*_FILE, *params)(save))

    return register


@_picture(*options.MODEL, *options.NOISE, options.START, _ATTRACTOR)
def weights(net: AnyNetwork, given: Options) -> Any:
    """The weights w, and with --q the shares ν beside them."""
    if given.q is None:
        result: Any = mb.basins(net, **given.named(*_SCHEME))
    else:
        result = mb.stationary(net, **given.named("q", "convention", *_SCHEME))
    return mb.plot.weights(result, attractors=given.chosen or None)


@_picture(
    *options.MODEL,
    option(
        "--q-range",
        "LOW HIGH",
        "The range of q.",
        nargs=2,
        type=click.FloatRange(1e-300, 0.5),
        default=(1e-6, 0.5),
    ),
    option(
        "--levels", "COUNT", "Evenly spaced in log q.", type=click.IntRange(2, 1000), default=15
    ),
    repeatable("--scale", "NODE=FACTOR", "A factor from 0 to 1 on a node's q."),
    options.HOLD,
    options.CONVENTION,
    _ATTRACTOR,
)
def noise(net: AnyNetwork, given: Options) -> Any:
    """ν against q."""
    low, high = given.q_range
    q = np.geomspace(low, high, given.levels).clip(max=max(low, high))
    factors = [*given.scale, *(f"{name}=0" for name in net.inputs if given.hold_inputs)]
    given.scale = options.node_numbers("--scale", factors, net.nodes) if factors else 1.0
    sweep = mb.noise_sweep(net, q, **given.named("scale", "convention", *_SCHEME))
    return mb.plot.noise_sweep(sweep, attractors=given.chosen or None)


@_picture(*options.MODEL, _ATTRACTOR, repeatable("--node nodes", "NAME", "Show only this node."))
def attractors(net: AnyNetwork, given: Options) -> Any:
    """The attractors, as grids of nodes by time."""
    found = mb.basins(net, **given.named(*_SCHEME))
    return mb.plot.attractors(found, attractors=given.chosen or None, nodes=given.nodes or None)


@_picture(*options.MODEL, *options.NOISE, _ATTRACTOR)
def basins(net: AnyNetwork, given: Options) -> Any:
    """The switches between basins at the noise level --q."""
    if given.q is None:
        raise InputError("basins switch only under noise: give its level, such as --q 0.01")
    result = mb.stationary(net, **given.named("q", "convention", *_SCHEME))
    return mb.plot.basin_graph(result, attractors=given.chosen or None)


@_picture(*options.MODEL)
def states(net: AnyNetwork, given: Options) -> Any:
    """The state graph of a network of at most 11 nodes."""
    return mb.plot.state_graph(net, **given.named(*_SCHEME))


@_picture(*questions.CONDITIONS, _MEASURE)
def conditions(net: AnyNetwork, given: Options) -> Any:
    """A bar for each combination of the inputs."""
    return mb.plot.conditions(questions.conditions_table(net, given), given.measure)


@_picture(*questions.SCREEN, _MEASURE)
def screen(net: AnyNetwork, given: Options) -> Any:
    """The change that each knockout and over-expression makes."""
    return mb.plot.screen(questions.screen_table(net, given), given.measure)
