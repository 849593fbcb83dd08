"""Graphs as GraphML and DOT, for Cytoscape and Graphviz. They hold no rules, so are only written.

The model may be any igraph graph, such as a state graph, or a network, which stands for its wiring.
"""

import html
import numbers
import re
import tempfile
from pathlib import Path

import igraph

from markovbn.errors import InputError
from markovbn.formats.saving import Written, fit_names
from markovbn.network.network import AnyNetwork
from markovbn.network.structure import wiring_graph

_ARROWHEADS = {"negative": "tee", "dual": "dot"}
# Where igraph has written the id of a vertex, which is n0, n1 and so on.
_VERTEX = re.compile(r'(<node id=|<edge source=|(?<=") target=)"n([0-9]+)"')


def write_graphml(model: object) -> Written:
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
    return Written(text, renamed, [])


def write_dot(model: object) -> Written:
    """A graph, or a network's wiring. An inhibition ends in a bar, and an arrow shows its chance.

    It is written here because igraph's DOT has no labels, and lets Graphviz expand ``&amp;``.
    """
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
    return Written("\n".join([*lines, "}", ""]), renamed, [])


def _named_graph(model: object) -> tuple[igraph.Graph, dict[str, str]]:
    """A graph that may be changed, with printable names; and the names that were replaced."""
    if not isinstance(model, AnyNetwork | igraph.Graph):
        raise InputError(f"expected a network or an igraph graph, not {type(model).__name__}")
    graph = wiring_graph(model) if isinstance(model, AnyNetwork) else model.copy()
    named = "name" in graph.vs.attributes()
    old = [str(name) for name in (graph.vs["name"] if named else range(graph.vcount()))]
    graph.vs["name"] = new = fit_names(old, str.isprintable)
    return graph, {a: b for a, b in zip(old, new, strict=True) if a != b}


def _attributes(values: dict[str, object]) -> str:
    """DOT's list of the attributes that have a value."""
    given = {key: value for key, value in values.items() if value is not None}
    pairs = (f"{_quoted(key)}={_quoted(value)}" for key, value in given.items())
    return f" [{', '.join(pairs)}]"


def _quoted(value: object) -> str:
    """A value as a DOT string that Graphviz shows as it is."""
    text = _printable(str(value)).replace("\\", "\\\\").replace("&", "&amp;").replace('"', '\\"')
    return f'"{text}"'


def _printable(text: str) -> str:
    """`text` with spaces for its control characters, which XML and DOT cannot hold."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
