"""Attractors as grids of nodes by time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from numpy.typing import NDArray

from markovbn._runtime.checks import unknown_node
from markovbn.attractors.attractor import Attractor
from markovbn.errors import InputError
from markovbn.plot.canvas import (
    PLAIN,
    Chosen,
    attractor_color,
    axes_or_new,
    basins_in,
    coverage,
    heaviest,
    kind_of,
    short_label,
)

if TYPE_CHECKING:
    from markovbn.attractors.result import Basins
    from markovbn.longrun.result import Stationary

_MOST_ATTRACTORS = 12
_MOST_STEPS = 32
_MOST_STEPS_ALONE = 1000
_MOST_COLUMNS = 66
_MOST_LABELS = 120
_MOST_STATES = 8
_CELL_INCHES = 0.2
_GAP = 0.6
_ROOM_FOR_LABEL = 5
_MOST_SPREAD = 32
_OFF = "#EEEEEE"
_LUMA = (0.3, 0.59, 0.11, 0)


def attractors(
    result: Basins | Stationary,
    *,
    attractors: Chosen = None,
    nodes: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw attractors side by side, with a row for each node, coloured where it is on.

    A cycle has a column for each step. Any other attractor has no time order, so it has one
    column, shaded by the share of time that the node is on, with ~ on the nodes that oscillate.
    The rows of a matrix without node names are the attractors' most visited states.

    Parameters
    ----------
    result : Basins or Stationary
    attractors : sequence of int, optional
        The numbers of the attractors to show; by default the heaviest that fit, at most 12. A
        cycle is cut after 32 steps, or after 1,000 if it is chosen alone.
    nodes : sequence of str, optional
        The rows to show, in order.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> ax = mb.plot.attractors(mb.basins(mb.datasets.cell_cycle()), nodes=["CycD", "CycB"])
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['CycD', 'CycB']
    """
    basins = basins_in(result, "attractors")
    shown = heaviest(basins.weights, _MOST_ATTRACTORS, attractors)
    found = [basins.attractors[number] for number in shown]
    while attractors is None and _columns(found) > _MOST_COLUMNS:
        shown = heaviest(basins.weights, len(shown) - 1)
        found = [basins.attractors[number] for number in shown]
    steps = _MOST_STEPS_ALONE if attractors is not None and len(shown) == 1 else _MOST_STEPS
    rows, names = _rows(found, nodes, steps)
    grids = [_grid(attractor, rows, steps) for attractor in found]
    slots = widths = np.array([grid.shape[1] for grid in grids])
    # A few narrow grids stand apart, so that their labels need not be turned.
    if (spread := np.maximum(widths, _ROOM_FOR_LABEL)).sum() <= _MOST_SPREAD:
        slots = spread
    ends = np.cumsum(slots + _GAP) - _GAP
    starts = ends - (slots + widths) / 2
    width = min(ends[-1], _MOST_COLUMNS) * _CELL_INCHES + 0.08 * max(map(len, names)) + 1
    level = slots >= max(_ROOM_FOR_LABEL, ends[-1] / 12)
    height = min(len(rows), _MOST_LABELS) * _CELL_INCHES * 0.9 + (0.9 if level.all() else 2.6)
    ax = axes_or_new(ax, (max(width, 3.6), height))
    fine = len(rows) > _MOST_LABELS or ends[-1] > 2 * _MOST_COLUMNS
    style: dict[str, Any] = {"rasterized": True} if fine else {"edgecolors": "white", "lw": 0.5}
    labels = []
    for number, attractor, grid, start in zip(shown, found, grids, starts, strict=True):
        edges = start + np.arange(grid.shape[1] + 1), np.arange(len(rows) + 1)
        shades = LinearSegmentedColormap.from_list("activity", [_OFF, attractor_color(number)])
        ax.pcolormesh(*edges, grid, cmap=shades, vmin=0, vmax=1, **style)
        if basins.nodes and not attractor.is_cycle:
            pattern = attractor.pattern
            for place in (place for place, row in enumerate(rows) if pattern[row] == "*"):
                color = "white" if np.dot(shades(grid[place, 0]), _LUMA) < 0.5 else "black"
                ax.text(start + 0.5, place + 0.5, "~", ha="center", va="center", color=color)
        cut = f" (first {steps:,})" if attractor.is_cycle and attractor.length > steps else ""
        weight = f"w {'=' if basins.exact else '≈'} {basins.weights[number]:.3g}"
        labels.append((f"{number}: {kind_of(attractor)}{cut}", weight))
    texts = [
        ("\n" if fits else ", ").join(label) for label, fits in zip(labels, level, strict=True)
    ]
    ax.set_xticks(ends - slots / 2, texts, fontsize="small")
    for label, fits in zip(ax.get_xticklabels(), level, strict=True):
        label.set_rotation(0 if fits else 90)
    every = -(-len(rows) // _MOST_LABELS)
    ax.set_yticks(np.arange(0, len(rows), every) + 0.5, names[::every], fontsize="small", **PLAIN)
    ax.set(xlim=(0, ends[-1]), ylim=(len(rows), 0), frame_on=False)
    ax.tick_params(length=0)
    ax.set_title(coverage(len(shown), basins, attractors), fontsize="small")
    return ax


def _columns(found: list[Attractor]) -> int:
    return sum(min(each.length, _MOST_STEPS) if each.is_cycle else 1 for each in found)


def _rows(found: list[Attractor], chosen: Any, steps: int) -> tuple[list[int], list[str]]:
    """The positions of the nodes to show, or the states of a chain without any, and their names."""
    nodes = found[0].nodes
    if not nodes:
        if chosen is not None:
            raise InputError("this chain has no nodes to choose from")
        states = []
        for attractor in found:
            visited = np.argsort(-attractor.distribution, kind="stable")
            places = visited[: steps if attractor.is_cycle else _MOST_STATES]
            states += attractor.states[np.sort(places)].tolist()
        return states, [f"state {state}" for state in states]
    names = nodes if chosen is None else list(chosen) if np.ndim(chosen) else [chosen]
    if not names:
        raise InputError("nodes must name at least one node")
    for name in names:
        if name not in nodes:
            raise unknown_node(name, nodes)
    return [nodes.index(name) for name in names], [short_label(name) for name in names]


def _grid(attractor: Attractor, rows: list[int], steps: int) -> NDArray[np.float64]:
    """Values from 0 to 1, shape (rows, columns)."""
    states = attractor.states[:steps] if attractor.is_cycle else attractor.states
    values = (states[:, row] if attractor.nodes else states == row for row in rows)
    if attractor.is_cycle:
        return np.array(list(values), np.float64)
    return np.array([[attractor.distribution @ value] for value in values])
