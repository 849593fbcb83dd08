"""Graphs: the states of a small chain with its transitions, and the basins with their switches."""

import textwrap
from typing import Any

import igraph
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import FancyArrowPatch

from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.absorption.solver import Absorption
from markovbn.chain.base import Model, Update
from markovbn.chain.schemes import as_chain
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.errors import InputError
from markovbn.longrun.result import Stationary, describe_q
from markovbn.longrun.switching import BasinChain, basin_chain
from markovbn.plot import canvas
from markovbn.plot.canvas import GREY, PLAIN, Chosen, short_label

# The sizes below are conventions of the layout.
_MOST_STATES, _MOST_EDGES, _MOST_LABELS = 2048, 30_000, 64
_MOST_BASINS, _MOST_SWITCHES, _MOST_SWITCH_LABELS = 12, 40, 8
# The most arrows that are drawn one by one.
_MOST_PATCHES = 400
# The share of white in a transient or a labelled state's colour.
_PALE = 0.5
# How far an edge bends when its reverse is drawn too, as a share of its length.
_BEND = 0.16
# The space between the pieces of a state graph, and the rounds that push labelled states apart.
_MARGIN, _PUSHES = 1.2, 100
_BARE: dict[str, Any] = {"aspect": "equal", "xticks": [], "yticks": [], "frame_on": False}
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center", "size": "small"}
_THIN: dict[str, Any] = {"width": 0.005, "units": "inches", "headwidth": 7, "headlength": 10}


def state_graph(
    model: Model, *, update: Update = "synchronous", rates: Rates = None, ax: Axes | None = None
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
        raise _too_large(f"{_MOST_STATES:,} states (11 nodes)", given)
    matrix = chain.matrix().tocoo()
    if matrix.nnz > _MOST_EDGES:
        raise _too_large(f"{_MOST_EDGES:,} transitions", f"{matrix.nnz:,}")
    moves = matrix.row != matrix.col
    edges, odds = np.column_stack(matrix.coords)[moves], matrix.data[moves]
    classes = Absorption(chain)
    cycles = np.split(classes.states, classes.offsets[1:-1]) if matrix.nnz == size else None
    labelled = size <= _MOST_LABELS
    points = _state_layout(size, edges, cycles, spaced=labelled)

    extent = np.ptp(points, axis=0) + 1
    inches = min(0.9, 11 / extent.max()) if labelled else 8 / extent.max()
    width, height = np.maximum(inches * extent, (3, 1))
    ax = canvas.axes_or_new(ax, (width, height + 0.5))
    recurrent = classes.closed >= 0
    colors = to_rgba_array(
        [canvas.attractor_color(i) if i >= 0 else GREY for i in classes.owner.tolist()]
    )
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
    _draw_arrows(ax, points, diameters, edges, 0.3 + 0.8 * odds / odds.max(initial=0))
    if labelled:
        for state, (x, y) in enumerate(points):
            text = format(state, f"0{n}b" if n else "d")
            ax.text(x, y, text, ha="center", va="center_baseline", size=font)
        digits = f"digits: {', '.join(map(short_label, chain.nodes))}" if n else ""
        ax.set_xlabel(textwrap.fill(digits, int(12 * width)), fontsize="small", **PLAIN)
    low, high = points.min(axis=0) - 0.5, points.max(axis=0) + 0.5
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), **_BARE)
    return ax


def _too_large(most: str, given: str) -> InputError:
    advice = "Fix some nodes, or draw the attractors."
    return InputError(f"a state graph can show {most}, but this has {given}", advice=advice)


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
    canvas.check_kind(result, BasinChain | Stationary, "basin_graph", "stationary or basin_chain")
    shown = canvas.heaviest(result.nu, _MOST_BASINS, attractors)
    chain = result if isinstance(result, BasinChain) else basin_chain(result)
    nu, switching = chain.nu[shown], chain.switching[np.ix_(shown, shown)]
    np.fill_diagonal(switching, 0)
    possible = np.argwhere(switching > 0)
    edges = possible[np.argsort(-switching[tuple(possible.T)], kind="stable")[:_MOST_SWITCHES]]
    odds = switching[tuple(edges.T)]

    angles = np.pi - 2 * np.pi * np.arange(len(shown)) / len(shown)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    points = directions * (len(shown) > 1)
    ax = canvas.axes_or_new(ax, (6.4, 5.6 if len(shown) > 2 else 2.8))
    largest = min(48, 400 / len(shown))
    diameters = np.maximum(largest * np.sqrt(nu / (nu.max() or 1)), 4)
    colors = [canvas.attractor_color(number) for number in shown]
    ax.scatter(points[:, 0], points[:, 1], diameters**2, colors, zorder=2)
    widths = 0.3 + (2.6 if len(edges) <= _MOST_SWITCH_LABELS else 1.2) * odds / odds.max(initial=0)
    middles = _draw_arrows(ax, points, diameters + 4, edges, widths)
    if len(edges) <= _MOST_SWITCH_LABELS:
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        for (x, y), value in zip(middles, odds, strict=True):
            ax.text(x, y, f"{value:.3g}", bbox=backing, **_CENTRED)
    offsets = directions * (diameters[:, None] / 2 + [34, 16])
    for number, share, point, offset in zip(shown, nu, points, offsets, strict=True):
        label = f"attractor {number}\nν = {share:.3g}"
        ax.annotate(label, point, offset, textcoords="offset points", **_CENTRED)
    height = 1.4 if len(shown) > 2 else 0.5
    ax.set(xlim=(-1.7, 1.7), ylim=(-height, height), **_BARE)
    title = [describe_q(chain.q), canvas.coverage(len(shown), chain.basins, attractors)]
    ax.set_title("; ".join(filter(None, title)), fontsize="medium")
    if len(edges):
        some = f"the {len(edges)} likeliest of {len(possible):,} " * (len(possible) > len(edges))
        span = " to ".join(dict.fromkeys(f"{value:.3g}" for value in (odds.min(), odds.max())))
        ax.set_xlabel(f"{some}switches, with probability {span} a step", fontsize="small")
    return ax


def _draw_arrows(
    ax: Axes, points: Floats, diameters: Floats, edges: Indices, widths: Floats
) -> Floats:
    """Draw `edges`, shape (m, 2), between `points`, and return the middle of each.

    `diameters` and `widths` are in points.
    """
    tails, heads = points[edges[:, 0]], points[edges[:, 1]]
    spans = heads - tails
    if len(edges) > _MOST_PATCHES:
        # One artist for all, since thousands of patches take seconds to draw.
        shades = np.zeros((len(edges), 4))
        shades[:, 3] = 0.1 + 0.35 * widths / widths.max()
        ax.quiver(*tails.T, *spans.T, color=shades, angles="xy", scale_units="xy", scale=1, **_THIN)
        return tails + spans / 2
    pairs = set(map(tuple, edges.tolist()))
    bends = _BEND * np.array([(head, tail) in pairs for tail, head in edges.tolist()])
    for (tail, head), width, bend in zip(edges, widths, bends, strict=True):
        arrow = FancyArrowPatch(
            points[tail],
            points[head],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=6 + 3 * width,
            linewidth=width,
            color="#555555",
            shrinkA=diameters[tail] / 2,
            shrinkB=diameters[head] / 2,
            joinstyle="miter",
            zorder=1,
        )
        ax.add_patch(arrow)
    return tails + spans / 2 + bends[:, None] / 2 * spans[:, ::-1] * [1, -1]


def _state_layout(size: int, edges: Indices, cycles: list[Indices] | None, spaced: bool) -> Floats:
    """The position of each state, shape (size, 2). A typical edge has length 1.

    Each connected piece is laid out alone: in rings if the chain is deterministic and has these
    `cycles`, and else by the springs of igraph's Kamada-Kawai layout. If `spaced`, the states keep
    far enough apart for their labels.
    """
    graph = igraph.Graph(size, edges.tolist(), directed=True)
    pieces = []
    if cycles is not None:
        parents = graph.get_adjlist("in")
        pieces = [_rings(cycle.tolist(), parents) for cycle in cycles]
    else:
        for members in graph.connected_components("weak"):
            # This layout draws no random numbers, so a picture is the same each time.
            part = graph.induced_subgraph(members).as_undirected()
            points = np.array(part.layout_kamada_kawai().coords)
            lengths = [np.linalg.norm(points[a] - points[b]) for a, b in part.get_edgelist()]
            pieces.append((members, points / (np.median(lengths) if lengths else 1)))
    if spaced:
        pieces = [(members, _pushed_apart(points)) for members, points in pieces]
    return _packed(size, pieces)


def _pushed_apart(points: Floats) -> Floats:
    """`points`, moved until any two are about 1 apart. Each round takes time for every pair."""
    # The nudge gives a direction to points that coincide.
    turns = np.arange(len(points))
    points = points + 1e-3 * np.column_stack([np.cos(turns), np.sin(turns)])
    for _ in range(_PUSHES):
        gaps = points[:, None] - points
        distances = np.linalg.norm(gaps, axis=2, keepdims=True) + np.eye(len(points))[..., None]
        points = points + 0.3 * (gaps * np.maximum(1 / distances - 1, 0)).sum(axis=1)
    return points


def _rings(cycle: list[int], parents: list[list[int]]) -> tuple[list[int], Floats]:
    """A basin with its cycle in the middle, and a ring for each step away from it.

    The states that feed a cycle form trees. A state gets a sector of the circle in proportion to
    the leaves of its tree, so the trees of different states do not overlap.
    """
    on_cycle = set(cycle)
    states, depth = list(cycle), dict.fromkeys(cycle, 0)
    feeders: dict[int, list[int]] = {}
    for state in states:
        feeders[state] = [parent for parent in parents[state] if parent not in on_cycle]
        depth.update(dict.fromkeys(feeders[state], depth[state] + 1))
        states += feeders[state]
    leaves: dict[int, float] = {}
    for state in reversed(states):
        leaves[state] = sum(leaves[parent] for parent in feeders[state]) or 1
    # On the cycle, a third of the circle is shared equally, to keep its states apart.
    total = sum(leaves[state] for state in cycle)
    spans = {state: 2 * np.pi * (2 * leaves[state] / total + 1 / len(cycle)) / 3 for state in cycle}
    first = dict(zip(cycle, np.cumsum([0, *spans.values()]), strict=False))
    for state in states:
        angle = first[state]
        for parent in feeders[state]:
            first[parent], spans[parent] = angle, spans[state] * leaves[parent] / leaves[state]
            angle += spans[parent]
    inner = 0 if len(cycle) == 1 else max(0.5, len(cycle) / 6)
    radii = inner + np.array([depth[state] for state in states], np.float64)
    angles = np.array([first[state] + spans[state] / 2 for state in states])
    return states, radii[:, None] * np.column_stack([np.cos(angles), -np.sin(angles)])


def _packed(size: int, pieces: list[tuple[list[int], Floats]]) -> Floats:
    """The pieces in rows, the tallest first, filling a roughly oblong area."""
    boxes = [np.ptp(points, axis=0) + _MARGIN for _, points in pieces]
    row_width = 1.5 * np.sqrt(sum(width * height for width, height in boxes))
    positions = np.empty((size, 2))
    left = top = row_height = 0.0
    for i in sorted(range(len(pieces)), key=lambda i: -round(boxes[i][1], 6)):
        (members, points), (width, height) = pieces[i], boxes[i]
        if left and left + width > row_width:
            left, top, row_height = 0.0, top - row_height, 0.0
        row_height = max(row_height, height)
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        positions[members] = points - centre + (left + width / 2, top - row_height / 2)
        left += width
    return positions
