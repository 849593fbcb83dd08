"""GINsim's regulatory graphs: GINML, and the zip archive that holds it.

GINML lists the nodes and the edges. An edge is *active* if its source is at or above its threshold.
A node's rule is given in two ways, which may be mixed. A *parameter* lists edges into the node, and
gives its value in the states where exactly those are active. A *formula* says where the value is 1.
Wherever nothing sets it, a node is 0.

GINsim's nodes may have more than two levels. Such a model is read only if no level above 1 is ever
reached or tested, since it is then a Boolean model.
"""

import io
import math
import re
import zipfile
from collections.abc import Container, Mapping
from typing import NamedTuple

from markovbn.errors import ParseError
from markovbn.formats.saving import IDENTIFIER, Draft, Written, fits
from markovbn.formats.untrusted import Element, read_xml
from markovbn.network.circuit import FALSE
from markovbn.network.network import Network, assemble
from markovbn.network.parser import Expression
from markovbn.network.printer import infix
from markovbn.network.rule import COPY, NamedRule, Rule, RuleBuilder
from markovbn.network.tokens import Document, listed, multi_valued, shown

# The elements that bear on the rules: each one's parent, and the attribute that it needs.
_ELEMENTS = {
    "gxl": ("", None),
    "graph": ("gxl", None),
    "node": ("graph", "id"),
    "edge": ("graph", "from"),
    "parameter": ("node", "val"),
    "value": ("node", "val"),
    "exp": ("value", None),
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
    """Read GINML, with the nodes in the graph's ``nodeorder``.

    The parameters and formulas make the rules; the edges' signs play no part. A node that is marked
    as an input keeps its value, even if it has a rule too.
    """
    graphs = read_xml(document, _keep).children
    if len(graphs) != 1:
        raise ParseError(f"this GINML holds {len(graphs)} graphs, not one", document.source)
    if not (by_id := graphs[0].by_id("nodes", "node")):
        raise graphs[0].error("this graph has no nodes")
    order = graphs[0].attributes.get("nodeorder", "").split()
    nodes = {name: by_id[name] for name in (*order, *by_id) if name in by_id}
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
    """Whether an element bears on the rules."""
    if not parent.tag and element.tag != "gxl":
        raise element.error(f"this is not GINML: its root is {shown(element.tag)}, not 'gxl'")
    place, required = _ELEMENTS.get(element.tag, (None, None))
    if place != parent.tag:
        return False
    if required:
        element.require(required)
    kind = element.attributes.get("class", "regulatory")
    if element.tag == "graph" and kind != "regulatory":
        raise element.error(f"this graph has the class {shown(kind)}; only 'regulatory' has rules")
    return element.tag != "exp" or "str" in element.attributes


def _rule(node: Element, edges: list[Element], nodes: Mapping[str, Element]) -> NamedRule:
    """A parameter decides where it holds, and of equal ones the first. Formulas decide the rest.

    A parameter is an AND over all regulators, each plain or negated. So two parameters are either
    the same literal or exclude each other, and the cost is their number times the regulators'.
    """
    target = node.require("id")
    if node.flag("input"):
        return COPY, (target,)
    builder = RuleBuilder()
    arrows = _arrows(edges, nodes)
    regulators = dict.fromkeys(source for source, threshold in arrows.values() if threshold == 1)

    def exactly(active: list[_Arrow]) -> int:
        if any(threshold > 1 for _, threshold in active):
            return FALSE
        on = {source for source, _ in active}
        return builder.all_of(builder.argument(name) ^ (name not in on) for name in regulators)

    parameters = {exactly([]): True} if node.boolean_level("basevalue", target) else {}
    too_high = {source for source, _ in arrows.values()} - regulators.keys()
    value = FALSE
    for entry in node.children:
        if entry.tag == "parameter":
            is_one = entry.boolean_level("val", target) == 1
            parameters.setdefault(exactly(_active(entry, target, arrows, nodes)), is_one)
        elif entry.children and entry.boolean_level("val", target):
            for formula in entry.children:
                value = builder.or_(value, _formula(formula, builder, nodes, too_high))
    for holds, is_one in parameters.items():
        value = builder.or_(value, holds) if is_one else builder.and_(value, holds ^ 1)
    return builder.rule(value)


def _arrows(edges: list[Element], nodes: Mapping[str, Element]) -> dict[str, _Arrow]:
    """The edges into a node, by each id that a parameter may use for them.

    That is the edge's own id or ``source:target``, each with or without a level after it. An edge's
    own id wins where these clash.
    """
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
    parameter: Element, target: str, arrows: Mapping[str, _Arrow], nodes: Mapping[str, Element]
) -> list[_Arrow]:
    """The edges that a parameter lists.

    An id that no edge has is tried without its last ``:n`` or ``#n``, as GINsim does.
    """
    active = []
    for key in parameter.attributes.get("idActiveInteractions", "").split():
        if (arrow := arrows.get(key) or arrows.get(_LEVEL.sub("", key))) is None:
            raise parameter.error(f"no edge into {target} has the id {shown(key)}")
        if arrow.threshold > 1 and _has_higher_levels(nodes[arrow.source]):
            raise parameter.error(multi_valued(f"{arrow.source} has the level {arrow.threshold}"))
        active.append(arrow)
    return active


def _has_higher_levels(node: Element) -> bool:
    """Whether a node is declared with levels above 1, which it may never reach."""
    return (node.level("maxvalue") or 1) > 1


def _formula(
    element: Element, builder: RuleBuilder, nodes: Mapping[str, Element], too_high: Container[str]
) -> int:
    """The literal of a formula. The edges from the nodes that are `too_high` have no threshold 1.

    Its operators are those of our rule text, so it is parsed as such, once each name is checked,
    freed of its level and put between backticks.
    """

    def quoted(word: re.Match[str]) -> str:
        name = word[0]
        if name not in nodes and (level := _LEVEL.search(name)):
            name = name[: level.start()]
            if level[0][0] == ":" and int(level[1]) != 1:
                raise element.error(multi_valued(f"a formula tests {shown(word[0])}"))
        if name not in nodes:
            raise element.error(f"the formula names {shown(word[0])}, which is not a node")
        if name in too_high and _has_higher_levels(nodes[name]):
            raise element.error(multi_valued(f"{name} has an effect only above the level 1"))
        return f"`{name.replace('`', '``')}`"

    text = _WORD.sub(quoted, element.require("str"))
    try:
        return builder.include(*Expression(Document(text), (), 0, len(text)).parse())
    except ParseError as error:
        raise element.error(f"in {shown(element.require('str'))}: {error.reason}") from None


def write(net: Network) -> Written:
    """GINML with a formula for each node, and the nodes on a circle.

    Ids hold no hyphen, since GINsim replaces it, even inside longer ids and where they then clash.
    """
    draft = Draft(net, fits(IDENTIFIER))
    names, edges = draft.names, []
    draft.add('<?xml version="1.0" encoding="UTF-8"?>')
    draft.add('<!DOCTYPE gxl SYSTEM "http://ginsim.org/GINML_2_2.dtd">')
    draft.add('<gxl xmlns:xlink="http://www.w3.org/1999/xlink">')
    draft.add(f'  <graph class="regulatory" id="model" nodeorder="{" ".join(names)}">')
    for node, name in enumerate(names):
        choice, signs = draft.signed(node)
        is_input = choice[:2] == (COPY, (node,))
        draft.add(f'    <node id="{name}" maxvalue="1"' + ' input="true"' * is_input + ">")
        if not choice.regulators:
            draft.add(f'      <parameter val="{choice.rule.table}"/>')
        elif not is_input:
            formula = draft.formula(node, choice, _NOTATION)
            draft.add(f'      <value val="1"><exp str="{formula}"/></value>')
            edges += [(names[i], name, s) for i, s in zip(choice.regulators, signs, strict=True)]
        angle, radius = math.tau * node / len(names), 60 + 12 * len(names)
        x, y = (round(20 + radius * (1 + wave(angle))) for wave in (math.cos, math.sin))
        draft.add(f'      <nodevisualsetting x="{x}" y="{y}" style=""/>', "    </node>")
    for source, target, sign in edges:
        draft.add(
            f'    <edge id="{source}:{target}" from="{source}" to="{target}" minvalue="1" '
            f'sign="{sign if sign in ("positive", "negative") else "unknown"}"/>'
        )
    draft.add("  </graph>", "</gxl>")
    return draft.finish()


def write_zipped(net: Network) -> Written:
    """The archive that GINsim saves. The same network always gives the same bytes."""
    written, file = write(net), io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        entry = zipfile.ZipInfo("GINsim-data/regulatoryGraph.ginml")
        archive.writestr(entry, written.content, zipfile.ZIP_DEFLATED)
    return written._replace(content=file.getvalue())
