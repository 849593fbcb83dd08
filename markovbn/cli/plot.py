"""`markovbn plot`: draw a model and save the picture."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from markovbn._runtime.checks import check_number
from markovbn._runtime.files import replacing
from markovbn.cli.options import (
    model_options,
    node_numbers,
    noise_options,
    open_model,
    update_options,
)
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


@click.group("plot")
def command() -> None:
    """Draw a model, and save the picture as PNG, SVG or PDF."""


def _picture(draw: Callable[..., Axes]) -> click.Command:
    """Make a command of ``draw(net, scheme, **its own options)`` that saves what it draws."""

    @command.command(draw.__name__)
    @model_options
    @click.option(
        "-o", "--output", required=True, metavar="FILE", help="A .png, .svg or .pdf file."
    )
    @click.option(
        "--dpi", type=click.IntRange(30, 1200), default=150, help="Dots an inch; 150 by default."
    )
    @update_options
    @functools.wraps(draw)
    def save(output: str, dpi: int, update: str, rate: tuple[str, ...], **options: Any) -> None:
        kind = Path(output).suffix[1:].lower()
        if kind not in _FORMATS:
            raise InputError(f"cannot write {output}: the name must end in .png, .svg or .pdf")
        net = open_model(*map(options.pop, ("model", "fix", "file_format", "encoding")))
        scheme = {"update": update, "rates": node_numbers("--rate", rate, net.nodes)}

        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        # Opening the draft first reports a place that cannot be written before the analysis runs.
        with replacing(output) as draft:
            figure: Any = draw(net, scheme, **options).figure
            try:
                figure.savefig(draft, format=kind, dpi=dpi)
            finally:
                plt.close(figure)

    return save


@_picture
@noise_options
@_attractor_option
def weights(net: Any, scheme: dict[str, Any], q: Any, convention: str, chosen: Any) -> Axes:
    """The weights w, and with --q the shares ν beside them."""
    import markovbn as mb

    result = _stationary(net, scheme, q, convention) if q else mb.basins(net, **scheme)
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
def noise(net: Any, scheme: dict[str, Any], chosen: Any, **options: Any) -> Axes:
    """ν against q."""
    import numpy as np

    import markovbn as mb

    low, high = (check_number("--q-range", end, 1e-300, 0.5) for end in options["q_range"])
    scale = node_numbers("--scale", options["scale"], net.nodes)
    sweep = mb.noise_sweep(
        net,
        np.geomspace(low, high, options["levels"]).clip(max=max(low, high)),
        scale=1.0 if scale is None else scale,
        convention=options["convention"],
        **scheme,
    )
    return mb.plot.noise_sweep(sweep, attractors=chosen or None)


@_picture
@_attractor_option
@click.option("--node", multiple=True, metavar="NAME", help="Show only this node. Repeatable.")
def attractors(net: Any, scheme: dict[str, Any], chosen: Any, node: Any) -> Axes:
    """The attractors, as grids of nodes by time."""
    import markovbn as mb

    found = mb.basins(net, **scheme)
    return mb.plot.attractors(found, attractors=chosen or None, nodes=node or None)


@_picture
@noise_options
@_attractor_option
def basins(net: Any, scheme: dict[str, Any], q: Any, convention: str, chosen: Any) -> Axes:
    """The switches between basins at the noise level --q."""
    import markovbn as mb

    if not q:
        raise InputError("basins switch only under noise: give its level, such as --q 0.01")
    return mb.plot.basin_graph(_stationary(net, scheme, q, convention), attractors=chosen or None)


@_picture
def states(net: Any, scheme: dict[str, Any]) -> Axes:
    """The state graph of a network of at most 11 nodes."""
    import markovbn as mb

    return mb.plot.state_graph(net, **scheme)


def _stationary(net: Any, scheme: dict[str, Any], q: Any, convention: str) -> Any:
    import markovbn as mb

    levels: Any = node_numbers("--q", q, net.nodes)
    return mb.stationary(net, levels, convention=convention, **scheme)
