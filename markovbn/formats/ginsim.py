"""GINsim's regulatory graphs: GINML, and the zip archive that holds it."""

import functools
import io
import math
import re
import zipfile
from collections.abc import Container, Iterator, Mapping
from typing import NamedTuple

from markovbn.errors import ParseError
from markovbn.formats.untrusted import Element, read_xml
from markovbn.formats.writing import IDENTIFIER, Draft, Written, fits
from markovbn.network.circuit import FALSE, TRUE, CircuitBuilder
from markovbn.network.network import Network, assemble
from markovbn.network.parser import ExpressionParser
from markovbn.network.printer import infix
from markovbn.network.rule import COPY, Rule
from markovbn.network.structure import signed
from markovbn.network.tokens import Document, listed, multi_valued, shown

_KEPT = {
    "gxl": {"graph"},
    "graph": {"node", "edge"},
    "node": {"parameter", "value"},
    "value": {"exp"},
}
_WORD = re.compile(r"[^\s!&|()]++")
_LEVEL = re.compile(r"[:#]([0-9]{1,9})\Z")
_EFFECT = re.compile(r"(?<!\S)([0-9]{1,9}):")
# A parameter says of every regulator whether it is active. Published models stay below 100,000.
_MAX_CONDITIONS = 5_000_000
_NOTATION = infix("", "", "!", "&amp;", "|")


class _Arrow(NamedTuple):
    """An edge's source, and the level from which the edge is active."""

    source: str
    threshold: int


def read(document: Document) -> Network:
    """Read GINML. The parameters and formulas make the rules; the edges' signs play no part."""
    graphs = read_xml(document, _keep).children
    if len(graphs) != 1:
        raise ParseError(f"this GINML holds {len(graphs)} graphs, not one", document.source)
    nodes = _nodes(graphs[0])
    incoming: dict[str, list[Element]] = {name: [] for name in nodes}
    for edge in graphs[0].find("edge"):
        for end in ("from", "to"):
            if edge.require(end) not in nodes:
                raise edge.error(f"no node has the id {shown(edge.require(end))}")
        incoming[edge.require("to")].append(edge)
    if sum(len(incoming[name]) * len(nodes[name].children) for name in nodes) > _MAX_CONDITIONS:
        raise graphs[0].error(f"the parameters hold more than {_MAX_CONDITIONS:,} conditions")
    rules = {name: _rule(node, incoming[name], nodes) for name, node in nodes.items()}
    if higher := [name for name, node in nodes.items() if _has_higher_levels(node)]:
        document.note(
            "nodes whose maxvalue is above 1 are read as Boolean, without those levels, since no "
            f"level above 1 is reached or tested: {listed(higher, 20)}"
        )
    if unset := [name for name in nodes if rules[name] == (Rule.from_table(0, 0), ())]:
        document.note(
            "nodes that have no rule and are not marked as inputs are constants at 0, as in "
            f"GINsim: {listed(unset, 20)}"
        )
    return assemble(rules)


def _keep(parent: Element, element: Element) -> bool:
    if not parent.tag:
        if element.tag != "gxl":
            raise element.error(f"this is not GINML: its root is {shown(element.tag)}, not 'gxl'")
        return True
    if element.tag not in _KEPT.get(parent.tag, ()):
        return False
    if (
        element.tag == "graph"
        and (kind := element.attributes.get("class", "regulatory")) != "regulatory"
    ):
        raise element.error(f"this graph has the class {shown(kind)}; only 'regulatory' has rules")
    if element.tag == "node":
        element.require("id")
    elif element.tag in ("edge", "parameter", "value"):
        element.require("from" if element.tag == "edge" else "val")
    return element.tag != "exp" or "str" in element.attributes


def _nodes(graph: Element) -> dict[str, Element]:
    """The nodes by id, in the graph's node order."""
    nodes: dict[str, Element] = {}
    for node in graph.find("node"):
        if nodes.setdefault(node.require("id"), node) is not node:
            raise node.error(f"two nodes have the id {shown(node.require('id'))}")
    if not nodes:
        raise graph.error("this graph has no nodes")
    order = graph.attributes.get("nodeorder", "").split()
    return {name: nodes[name] for name in (*order, *nodes) if name in nodes}


def _rule(
    node: Element, edges: list[Element], nodes: Mapping[str, Element]
) -> tuple[Rule, tuple[str, ...]]:
    """A parameter decides where it holds, and of equal ones the first. Formulas decide the rest."""
    if node.flag("input"):
        return COPY, (node.require("id"),)
    builder: CircuitBuilder[str] = CircuitBuilder()
    arrows = _arrows(edges, nodes)
    regulators = dict.fromkeys(source for source, threshold in arrows.values() if threshold == 1)

    def exactly(active: list[_Arrow]) -> int:
        if any(threshold > 1 for _, threshold in active):
            return FALSE
        on = {source for source, _ in active}
        tests = (builder.argument(name) ^ (name not in on) for name in regulators)
        return functools.reduce(builder.and_, tests, TRUE)

    parameters = {exactly([]): True} if _is_one(node, "basevalue", node) else {}
    value, only_higher = FALSE, {source for source, _ in arrows.values()} - regulators.keys()
    for entry in node.children:
        if entry.tag == "parameter":
            is_one = _is_one(entry, "val", node)
            parameters.setdefault(exactly(_active(entry, node, arrows, nodes)), is_one)
        elif entry.children and _is_one(entry, "val", node):
            for formula in entry.children:
                value = builder.or_(value, _formula(formula, builder, nodes, only_higher))
    for holds, is_one in parameters.items():
        value = builder.or_(value, holds) if is_one else builder.and_(value, holds ^ 1)
    circuit, names = builder.finish(value)
    return Rule.from_circuit(circuit), names


def _arrows(edges: list[Element], nodes: Mapping[str, Element]) -> dict[str, _Arrow]:
    """The edges into a node, by each id that a parameter may use for them."""
    arrows: dict[str, _Arrow] = {}
    for edge in edges:
        source = edge.require("from")
        effects = _EFFECT.findall(edge.attributes.get("effects", ""))
        thresholds = sorted(map(int, effects)) or [edge.level("minvalue") or 1]
        # An input needs no rule to be at a higher level, and this edge tells that level apart.
        if thresholds[-1] > 1 and nodes[source].flag("input") and _has_higher_levels(nodes[source]):
            raise edge.error(multi_valued(f"{source} has the level {thresholds[-1]}"))
        plain = f"{source}:{edge.require('to')}"
        for key in (plain, edge.attributes.get("id", plain)):
            arrows |= {f"{key}:{level}": _Arrow(source, level) for level in thresholds}
            if key not in arrows or key == edge.attributes.get("id"):
                arrows[key] = _Arrow(source, thresholds[0])
    return arrows


def _active(
    parameter: Element, node: Element, arrows: Mapping[str, _Arrow], nodes: Mapping[str, Element]
) -> list[_Arrow]:
    """The edges that a parameter lists."""
    active = []
    for key in parameter.attributes.get("idActiveInteractions", "").split():
        if (arrow := arrows.get(key) or arrows.get(_LEVEL.sub("", key))) is None:
            raise parameter.error(f"no edge into {node.require('id')} has the id {shown(key)}")
        if arrow.threshold > 1 and _has_higher_levels(nodes[arrow.source]):
            raise parameter.error(multi_valued(f"{arrow.source} has the level {arrow.threshold}"))
        active.append(arrow)
    return active


def _has_higher_levels(node: Element) -> bool:
    return (node.level("maxvalue") or 1) > 1


def _is_one(element: Element, attribute: str, node: Element) -> bool:
    if (level := element.level(attribute) or 0) > 1:
        raise element.error(multi_valued(f"{node.require('id')} has the level {level}"))
    return level == 1


def _formula(
    element: Element,
    builder: CircuitBuilder[str],
    nodes: Mapping[str, Element],
    only_higher: Container[str],
) -> int:
    """The literal of a formula. The edges from `only_higher` all have thresholds above 1."""

    def quoted(word: re.Match[str]) -> str:
        name = word[0]
        if name not in nodes and (level := _LEVEL.search(name)):
            name = name[: level.start()]
            if level[0][0] == ":" and int(level[1]) != 1:
                raise element.error(multi_valued(f"a formula tests {shown(word[0])}"))
        if name not in nodes:
            raise element.error(f"the formula names {shown(word[0])}, which is not a node")
        if name in only_higher and _has_higher_levels(nodes[name]):
            raise element.error(multi_valued(f"{name} has an effect only above the level 1"))
        return f"`{name.replace('`', '``')}`"

    text = _WORD.sub(quoted, element.require("str"))
    try:
        rule, names = ExpressionParser(Document(text), ()).parse(0, len(text))
    except ParseError as error:
        raise element.error(f"in {shown(element.require('str'))}: {error.reason}") from None
    return builder.embed(rule.circuit, [builder.argument(name) for name in names])


def write(net: Network) -> Written:
    """GINML with a formula for each node, and the nodes on a circle.

    Ids hold no hyphen, since GINsim replaces it, even inside longer ids and where they then clash.
    """
    draft = Draft(net, fits(IDENTIFIER))
    return draft.finish(_lines(draft))


def write_zipped(net: Network) -> Written:
    """The archive that GINsim saves. The same network always gives the same bytes."""
    written, file = write(net), io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        entry = zipfile.ZipInfo("GINsim-data/regulatoryGraph.ginml")
        archive.writestr(entry, written.content, zipfile.ZIP_DEFLATED)
    return written._replace(content=file.getvalue())


def _lines(draft: Draft) -> Iterator[str]:
    names, edges = draft.names, []
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield '<!DOCTYPE gxl SYSTEM "http://ginsim.org/GINML_2_2.dtd">'
    yield '<gxl xmlns:xlink="http://www.w3.org/1999/xlink">'
    yield f'  <graph class="regulatory" id="model" nodeorder="{" ".join(names)}">'
    for node, (name, (typed,)) in enumerate(zip(names, draft.choices, strict=True)):
        choice, signs = signed(typed)
        is_input = choice[:2] == (COPY, (node,))
        yield f'    <node id="{name}" maxvalue="1"' + ' input="true"' * is_input + ">"
        if not choice.regulators:
            yield f'      <parameter val="{choice.rule.table}"/>'
        elif not is_input:
            formula = draft.formula(node, choice, _NOTATION)
            yield f'      <value val="1"><exp str="{formula}"/></value>'
            edges += [(names[i], name, s) for i, s in zip(choice.regulators, signs, strict=True)]
        angle, radius = math.tau * node / len(names), 60 + 12 * len(names)
        x, y = (round(20 + radius * (1 + wave(angle))) for wave in (math.cos, math.sin))
        yield from (f'      <nodevisualsetting x="{x}" y="{y}" style=""/>', "    </node>")
    for source, target, sign in edges:
        yield (
            f'    <edge id="{source}:{target}" from="{source}" to="{target}" minvalue="1" '
            f'sign="{sign if sign in ("positive", "negative") else "unknown"}"/>'
        )
    yield from ("  </graph>", "</gxl>")
