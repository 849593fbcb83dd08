"""The state graph of a small chain.

The graph between basins.
"""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from markovbn.attractors.absorption.solver import Absorption
from markovbn.chain.base import Update
from markovbn.chain.schemes import as_chain
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.errors import InputError
from markovbn.longrun.result import Stationary, describe_q
from markovbn.longrun.switching import BasinChain, basin_chain
from markovbn.plot.canvas import (
    GREY,
    PLAIN,
    Chosen,
    attractor_color,
    axes_or_new,
    coverage,
    heaviest,
    short_label,
)
from markovbn.plot.layouts import bare_frame, draw_arrows, state_layout

_MOST_STATES = 2048
_MOST_EDGES = 30_000
_MOST_LABELS = 64
_PALE = 0.5


def state_graph(
    model: Any, *, update: Update = "synchronous", rates: Rates = None, ax: Axes | None = None
) -> Axes:
    """Draw the states of a chain of at most 2,048 states, and its transitions without noise.

    States have the colour of their basin, or grey if they can reach several attractors. Those in
    attractors have a black rim. Arrows widen with their probability, and steps that change nothing
    are left out. Up to 64 states are labelled.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or stochastic matrix
    update, rates
        As for `markovbn.basins`.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> ax = mb.plot.state_graph(mb.datasets.two_node())
    >>> [text.get_text() for text in ax.texts]
    ['00', '01', '10', '11']
    """
    chain = as_chain(model, update, rates)
    size, n = chain.size, len(chain.nodes)
    if size > _MOST_STATES:
        given = f"{n} nodes" if n else f"{size:,} states"
        raise InputError(
            f"a state graph can show {_MOST_STATES:,} states (11 nodes), but this has {given}",
            advice="Fix some nodes, or draw the attractors.",
        )
    matrix = chain.matrix().tocoo()
    if matrix.nnz > _MOST_EDGES:
        raise InputError(
            f"a state graph can show {_MOST_EDGES:,} transitions, but this has {matrix.nnz:,}",
            advice="Fix some nodes, or draw the attractors.",
        )
    moves = matrix.row != matrix.col
    edges, odds = np.column_stack(matrix.coords)[moves], matrix.data[moves]
    classes = Absorption(chain)
    cycles = np.split(classes.states, classes.offsets[1:-1]) if matrix.nnz == size else None
    labelled = size <= _MOST_LABELS
    points = state_layout(size, edges, cycles, spaced=labelled)

    extent = np.ptp(points, axis=0) + 1
    inches = min(0.9, 11 / extent.max()) if labelled else 8 / extent.max()
    width, height = np.maximum(inches * extent, (3, 1))
    ax = axes_or_new(ax, (width, height + 0.5))
    recurrent = classes.closed >= 0
    colors = to_rgba_array([attractor_color(i) if i >= 0 else GREY for i in classes.owner.tolist()])
    colors[~recurrent | labelled] += _PALE * (1 - colors[~recurrent | labelled])
    font = 9 if size <= 16 else 6
    if labelled:
        diameters = np.full(size, 0.65 * font * max(n, 2) + 6)
    else:
        diameters = np.where(recurrent, 1.4, 1) * np.clip(140 / np.sqrt(size), 3, 9)
    rims = np.where(recurrent, 1.5 if labelled else 0.8, 0)
    # The states in attractors come last, and so lie on top.
    order = np.argsort(recurrent, kind="stable")
    style: dict[str, Any] = {"edgecolors": "black", "linewidths": rims[order], "zorder": 2}
    ax.scatter(points[order, 0], points[order, 1], diameters[order] ** 2, colors[order], **style)
    draw_arrows(ax, points, diameters, edges, 0.3 + 0.8 * odds / odds.max(initial=0))
    if labelled:
        for state, (x, y) in enumerate(points):
            text = format(state, f"0{n}b" if n else "d")
            ax.text(x, y, text, ha="center", va="center_baseline", size=font)
        digits = f"digits: {', '.join(map(short_label, chain.nodes))}" if n else ""
        ax.set_xlabel(textwrap.fill(digits, int(12 * width)), fontsize="small", **PLAIN)
    low, high = points.min(axis=0) - 0.5, points.max(axis=0) + 0.5
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    bare_frame(ax)
    return ax


_MOST_BASINS = 12
_MOST_SWITCHES = 40
_MOST_SWITCH_LABELS = 8


def basin_graph(
    result: BasinChain | Stationary, *, attractors: Chosen = None, ax: Axes | None = None
) -> Axes:
    """Draw the basins as discs that grow with ν, and the switches between them as arrows.

    An arrow widens with the probability of that switch in one step. The 40 likeliest are drawn.

    Parameters
    ----------
    result : BasinChain or Stationary
    attractors : sequence of int, optional
        The numbers of the basins to show; by default the 12 of largest ν.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> ax = mb.plot.basin_graph(mb.stationary(mb.datasets.two_node(), q=0.1))
    >>> len(ax.patches)
    2
    """
    if not isinstance(result, BasinChain | Stationary):
        raise InputError(
            "plot.basin_graph takes the result of stationary or basin_chain, "
            f"not a {type(result).__name__}"
        )
    shown = heaviest(result.nu, _MOST_BASINS, attractors)
    chain = result if isinstance(result, BasinChain) else basin_chain(result)
    nu, switching = chain.nu[shown], chain.switching[np.ix_(shown, shown)]
    np.fill_diagonal(switching, 0)
    possible = np.argwhere(switching > 0)
    edges = possible[np.argsort(-switching[tuple(possible.T)], kind="stable")[:_MOST_SWITCHES]]
    odds = switching[tuple(edges.T)]

    angles = np.pi - 2 * np.pi * np.arange(len(shown)) / len(shown)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    points = directions * (len(shown) > 1)
    ax = axes_or_new(ax, (6.4, 5.6 if len(shown) > 2 else 2.8))
    largest = min(48, 400 / len(shown))
    diameters = np.maximum(largest * np.sqrt(nu / (nu.max() or 1)), 4)
    colors = [attractor_color(number) for number in shown]
    ax.scatter(points[:, 0], points[:, 1], diameters**2, colors, zorder=2)
    widths = 0.3 + (2.6 if len(edges) <= _MOST_SWITCH_LABELS else 1.2) * odds / odds.max(initial=0)
    middles = draw_arrows(ax, points, diameters + 4, edges, widths)
    if len(edges) <= _MOST_SWITCH_LABELS:
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        for (x, y), value in zip(middles, odds, strict=True):
            ax.text(x, y, f"{value:.3g}", ha="center", va="center", size="small", bbox=backing)
    for i, number in enumerate(shown):
        ax.annotate(
            f"attractor {number}\nν = {nu[i]:.3g}",
            points[i],
            directions[i] * (diameters[i] / 2 + np.array([34, 16])),
            textcoords="offset points",
            ha="center",
            va="center",
            size="small",
        )
    height = 1.4 if len(shown) > 2 else 0.5
    ax.set(xlim=(-1.7, 1.7), ylim=(-height, height))
    bare_frame(ax)
    title = [describe_q(chain.q), coverage(len(shown), chain.basins, attractors)]
    ax.set_title("; ".join(filter(None, title)), fontsize="medium")
    if len(edges):
        some = f"the {len(edges)} likeliest of {len(possible):,} " * (len(possible) > len(edges))
        span = " to ".join(dict.fromkeys(f"{value:.3g}" for value in (odds.min(), odds.max())))
        ax.set_xlabel(f"{some}switches, with probability {span} a step", fontsize="small")
    return ax
