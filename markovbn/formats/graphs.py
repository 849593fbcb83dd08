"""Graphs as GraphML and DOT."""

from __future__ import annotations

import html
import numbers
import re
import tempfile
from pathlib import Path
from typing import Any

import igraph

from markovbn.errors import InputError
from markovbn.formats.writing import Written, fit_names
from markovbn.network.network import AnyNetwork
from markovbn.network.structure import wiring_graph

_ARROWHEADS = {"negative": "tee", "dual": "dot"}


_VERTEX = re.compile(r'(<node id=|<edge source=|(?<=") target=)"n([0-9]+)"')


def write_graphml(model: Any) -> Written:
    """A graph, or a network's wiring. The vertices' names are their ids, if they are distinct."""
    graph, renamed = _named_graph(model)
    for key in graph.attributes():
        if isinstance(graph[key], str):
            graph[key] = _printable(graph[key])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "graph.graphml"
        try:
            graph.write_graphml(str(path))
        except igraph.InternalError as error:
            raise InputError(f"the graph cannot be written as GraphML: {error}") from None
        text = path.read_text(encoding="utf-8")
    ids = [html.escape(name) for name in graph.vs["name"]]
    if len(set(ids) - {""}) == len(ids):
        text = _VERTEX.sub(lambda match: f'{match[1]}"{ids[int(match[2])]}"', text)
    return Written(text, renamed)


def write_dot(model: Any) -> Written:
    """Written here because igraph's DOT has no labels, and lets Graphviz expand ``&amp;``."""
    graph, renamed = _named_graph(model)
    kind, arrow = ("digraph", "->") if graph.is_directed() else ("graph", "--")
    lines = [f"{kind} {{", f"  graph{_attributes({k: graph[k] for k in graph.attributes()})};"]
    for vertex in graph.vs:
        values = vertex.attributes()
        lines.append(f"  {vertex.index}{_attributes({'label': values.pop('name'), **values})};")
    for edge in graph.es:
        values = edge.attributes()
        values.setdefault("arrowhead", _ARROWHEADS.get(str(values.get("sign"))))
        chance = values.get("probability")
        if isinstance(chance, numbers.Real) and chance != 1:
            values.setdefault("label", f"{float(chance):.3g}")
        lines.append(f"  {edge.source} {arrow} {edge.target}{_attributes(values)};")
    return Written("\n".join([*lines, "}", ""]), renamed)


def _named_graph(model: Any) -> tuple[igraph.Graph, dict[str, str]]:
    if not isinstance(model, AnyNetwork | igraph.Graph):
        raise InputError(f"expected a network or an igraph graph, not {type(model).__name__}")
    graph = wiring_graph(model) if isinstance(model, AnyNetwork) else model.copy()
    named = "name" in graph.vs.attributes()
    old = [str(name) for name in (graph.vs["name"] if named else range(graph.vcount()))]
    graph.vs["name"] = new = fit_names(old, str.isprintable)
    return graph, {a: b for a, b in zip(old, new, strict=True) if a != b}


def _attributes(values: dict[str, Any]) -> str:
    pairs = (
        f"{_quoted(key)}={_quoted(value)}" for key, value in values.items() if value is not None
    )
    return f" [{', '.join(pairs)}]"


def _quoted(value: object) -> str:
    text = _printable(str(value)).replace("\\", "\\\\").replace("&", "&amp;").replace('"', '\\"')
    return f'"{text}"'


def _printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
