"""`markovbn plot`: draw a model and save the picture."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import markovbn as mb
from markovbn._runtime.checks import check_number
from markovbn._runtime.files import replacing
from markovbn.chain.noise import Convention
from markovbn.cli import options as shared
from markovbn.cli import questions
from markovbn.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ("png", "svg", "pdf")

_attractor_option = click.option(
    "--attractor",
    "chosen",
    multiple=True,
    type=int,
    metavar="NUMBER",
    help="Show this attractor in place of the heaviest ones. Repeatable.",
)
_measure_option = click.option(
    "--measure",
    type=click.Choice(["entropy", "n_attractors", "nu_entropy", "total_variation"]),
    help="What to draw; by default the first watched node, or else the entropy.",
)


@click.group("plot")
def command() -> None:
    """Draw a model, and save the picture as PNG, SVG or PDF."""


def _picture(draw: Callable[..., Axes]) -> click.Command:
    """Make a command of ``draw(net, **options)`` that saves what it draws."""

    @command.command(draw.__name__)
    @shared.model_options
    @click.option(
        "-o", "--output", required=True, metavar="FILE", help="A .png, .svg or .pdf file."
    )
    @click.option(
        "--dpi", type=click.IntRange(30, 1200), default=150, help="Dots an inch; 150 by default."
    )
    @shared.update_options
    @functools.wraps(draw)
    def save(output: str, dpi: int, **options: Any) -> None:
        kind = Path(output).suffix[1:].lower()
        if kind not in _FORMATS:
            raise InputError(f"cannot write {output}: the name must end in .png, .svg or .pdf")
        net = shared.translate(options)

        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        # Opening the draft first reports a place that cannot be written before the analysis runs.
        with replacing(output) as draft:
            figure: Any = draw(net, **options).figure
            try:
                figure.savefig(draft, format=kind, dpi=dpi)
            finally:
                plt.close(figure)

    return save


@_picture
@shared.noise_options
@_attractor_option
@shared.start_option
def weights(net: Any, q: Any, convention: Convention, chosen: Any, **options: Any) -> Axes:
    """The weights w, and with --q the shares ν beside them."""
    result: Any = (
        mb.basins(net, **options)
        if q is None
        else mb.stationary(net, q, convention=convention, **options)
    )
    return mb.plot.weights(result, attractors=chosen or None)


@_picture
@click.option(
    "--q-range",
    nargs=2,
    type=float,
    default=(1e-6, 0.5),
    metavar="LOW HIGH",
    help="The range of q; 1e-6 to 0.5 by default.",
)
@click.option(
    "--levels",
    type=click.IntRange(2, 1000),
    default=15,
    help="How many levels, evenly spaced in log q; 15 by default.",
)
@click.option(
    "--scale",
    multiple=True,
    metavar="NODE=FACTOR",
    help="A factor from 0 to 1 on a node's q. Repeatable.",
)
@click.option(
    "--convention",
    default="after",
    metavar="[after|instead]",
    help="Whether flips follow the update or replace it.",
)
@_attractor_option
@shared.hold_option
def noise(
    net: Any, chosen: Any, q_range: Any, levels: int, hold_inputs: bool, **options: Any
) -> Axes:
    """ν against q."""
    import numpy as np

    low, high = (check_number("--q-range", end, 1e-300, 0.5) for end in q_range)
    held = [f"{name}=0" for name in net.inputs if hold_inputs]
    scale = shared.node_numbers("--scale", [*options.pop("scale"), *held], net.nodes)
    q = np.geomspace(low, high, levels).clip(max=max(low, high))
    sweep = mb.noise_sweep(net, q, scale=1.0 if scale is None else scale, **options)
    return mb.plot.noise_sweep(sweep, attractors=chosen or None)


@_picture
@_attractor_option
@click.option("--node", multiple=True, metavar="NAME", help="Show only this node. Repeatable.")
def attractors(net: Any, chosen: Any, node: Any, **scheme: Any) -> Axes:
    """The attractors, as grids of nodes by time."""
    found = mb.basins(net, **scheme)
    return mb.plot.attractors(found, attractors=chosen or None, nodes=node or None)


@_picture
@shared.noise_options
@_attractor_option
def basins(net: Any, chosen: Any, **options: Any) -> Axes:
    """The switches between basins at the noise level --q."""
    if options["q"] is None:
        raise InputError("basins switch only under noise: give its level, such as --q 0.01")
    return mb.plot.basin_graph(mb.stationary(net, **options), attractors=chosen or None)


@_picture
def states(net: Any, **scheme: Any) -> Axes:
    """The state graph of a network of at most 11 nodes."""
    return mb.plot.state_graph(net, **scheme)


@_picture
@questions.conditions_options
@_measure_option
def conditions(net: Any, measure: str | None, **options: Any) -> Axes:
    """A bar for each combination of the inputs."""
    return mb.plot.conditions(questions.conditions_table(net, **options), measure)


@_picture
@questions.screen_options
@_measure_option
def screen(net: Any, measure: str | None, **options: Any) -> Axes:
    """The change that each knockout and over-expression makes."""
    return mb.plot.screen(questions.screen_table(net, **options), measure)
