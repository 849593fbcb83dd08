"""`markovbn plot`: draw a model and save the picture. Each kind of picture is a subcommand."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np

import markovbn as mb
from markovbn._runtime.files import replacing
from markovbn.cli import options, questions
from markovbn.cli.options import Options, option, repeatable
from markovbn.errors import InputError
from markovbn.network.network import AnyNetwork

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
