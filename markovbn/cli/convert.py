"""`markovbn convert`: write a model in another format, or export one of its graphs."""

from typing import Any

import click

from markovbn.chain.base import Update
from markovbn.cli.options import model_options, node_numbers, open_model, update_options
from markovbn.errors import InputError
from markovbn.formats.table import FORMATS, WRITTEN
from markovbn.network.annotations import kinetics_of


@click.command("convert")
@model_options
@click.argument("output", default="-")
@click.option(
    "--to",
    type=click.Choice(WRITTEN),
    help="The format to write, if not that of OUTPUT's extension.",
)
@click.option(
    "--graph",
    type=click.Choice(["wiring", "states"]),
    help="For GraphML and DOT: the wiring graph (the default) or the state graph.",
)
@update_options
def command(
    model: str,
    fix: tuple[str, ...],
    file_format: str | None,
    encoding: str | None,
    config: tuple[str, ...],
    output: str,
    to: str | None,
    graph: str | None,
    update: Update,
    rate: tuple[str, ...],
) -> None:
    """Write MODEL in another format, or export its wiring or state graph.

    MODEL is a file, "-" for standard input, or a bundled model's name. Without OUTPUT, the text
    goes to standard output, as .bnet unless --to says otherwise. A .bnd file gets a .cfg file
    beside it. Names that the format cannot hold are changed, and listed on standard error.
    """
    from markovbn.formats.saving import output_format, write

    to = output_format(output, to)
    if graph and "graph" not in FORMATS[to].holds:
        raise InputError(f"--graph needs the format graphml or dot, not {to}")
    if graph != "states" and (rate or update != "synchronous"):
        raise InputError("--update and --rate apply only to --graph states")
    subject: Any = open_model(model, fix, file_format, encoding, config)
    if graph == "states":
        from markovbn.chain.matrices import state_graph
        from markovbn.chain.schemes import rates_and_start

        rates = node_numbers("--rate", rate, subject.nodes)
        if subject.rates or kinetics_of(subject).varying:
            click.echo(f"Note: {rates_and_start(subject, update, rates).notes[0]}", err=True)
        subject = state_graph(subject, update=update, rates=rates)
    for old, new in write(subject, output, to).items():
        click.echo(f"Renamed {old!r} to {new}", err=True)
