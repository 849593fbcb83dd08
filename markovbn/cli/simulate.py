"""`markovbn simulate`: write a noisy trajectory as CSV."""

import csv
from collections.abc import Iterable, Sequence
from typing import IO, Any

import click

from markovbn._runtime.checks import check_count
from markovbn._runtime.files import csv_text, replacing
from markovbn.cli.console import data_stream
from markovbn.cli.options import (
    model_options,
    noise_options,
    start_option,
    translate,
    update_options,
)


@click.command("simulate")
@model_options
@click.option(
    "--steps", type=float, default=10_000, metavar="M", help="The rows of a series; 10,000."
)
@noise_options
@update_options
@start_option
@click.option("--replicates", type=click.IntRange(1), default=1, help="The number of series; 1.")
@click.option("--seed", type=click.IntRange(0), help="Makes the series repeatable.")
@click.option("-o", "--output", default="-", metavar="FILE", help="By default standard output.")
def command(steps: float, replicates: int, output: str, **options: Any) -> None:
    """Write a trajectory of MODEL as CSV, with one row a step and one column a node.

    MODEL is a file, "-" for standard input, or a bundled model's name. Without --q there is no
    noise. A file named .tsv gets tabs.
    """
    from markovbn._runtime.checks import make_rng
    from markovbn.chain.walking.simulation import trajectory

    length = check_count("--steps", steps, least=1)
    net = translate(options)
    options |= {"q": options["q"] or 0.0, "seed": make_rng(options["seed"])}

    def draw() -> Iterable[Any]:
        return trajectory(net, length, **options)

    # The first is made at once, so that bad settings stop the command before it writes.
    first = draw()
    series = (draw() if number else first for number in range(replicates))
    if output == "-":
        _write(data_stream(), net.nodes, series, replicates > 1, ",")
        return
    with replacing(output) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        _write(file, net.nodes, series, replicates > 1, "\t" if output.endswith(".tsv") else ",")


def _write(
    file: IO[str], nodes: Sequence[str], series: Iterable[Any], several: bool, separator: str
) -> None:
    import numpy as np

    labels = ["replicate", "step"] if several else ["step"]
    header = csv.writer(file, delimiter=separator, lineterminator="\n")
    header.writerow([*labels, *map(csv_text, nodes)])
    for number, pieces in enumerate(series):
        lead, done = f"{number}{separator}" if several else "", 0
        for piece in pieces:
            text = np.full((len(piece), 2 * len(nodes)), ord(separator), np.uint8)
            text[:, 1::2] = piece + ord("0")
            rows = text.view(f"S{text.shape[1]}").ravel().astype(str).tolist()
            file.write("".join([f"{lead}{step}{row}\n" for step, row in enumerate(rows, done)]))
            done += len(piece)
