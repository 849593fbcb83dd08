"""The elements of SBML that make the qualitative model.

Reading SBML-qual, also as GINsim, BoolNet, Cell Collective and CellNOptR write it.

Writing SBML-qual.
"""

import html
import re
from collections.abc import Iterator

from markovbn.errors import ParseError
from markovbn.formats.loading import NO_RULES
from markovbn.formats.mathml import MathReader, is_empty
from markovbn.formats.untrusted import Element, read_xml
from markovbn.formats.writing import IDENTIFIER, Draft, Written, fit_names, fits, identifier
from markovbn.network.circuit import FALSE, CircuitBuilder
from markovbn.network.influence import satisfiable
from markovbn.network.network import Network, assemble
from markovbn.network.printer import Brackets, Notation
from markovbn.network.rule import COPY, Rule
from markovbn.network.structure import signed
from markovbn.network.tokens import Document, listed, multi_valued, shown

_CHILDREN = {
    "": {"sbml"},
    "sbml": {"model"},
    "model": {"listOfQualitativeSpecies", "listOfTransitions"},
    "listOfQualitativeSpecies": {"qualitativeSpecies"},
    "qualitativeSpecies": set(),
    "listOfTransitions": {"transition"},
    "transition": {"listOfInputs", "listOfOutputs", "listOfFunctionTerms"},
    "listOfInputs": {"input"},
    "input": set(),
    "listOfOutputs": {"output"},
    "output": set(),
    "listOfFunctionTerms": {"defaultTerm", "functionTerm"},
    "defaultTerm": set(),
    "functionTerm": {"math"},
}
_REPEATABLE = {"qualitativeSpecies", "transition", "input", "output", "functionTerm"}
# SBML requires more than these, but tools leave the others out.
_REQUIRED = {
    "qualitativeSpecies": "id",
    "input": "qualitativeSpecies",
    "output": "qualitativeSpecies",
    "defaultTerm": "resultLevel",
    "functionTerm": "resultLevel",
}
_OTHER_DYNAMICS = {"listOfReactions", "listOfRules", "listOfEvents", "listOfSubmodels"}


def read_elements(document: Document) -> Element:
    """The root, with only the qualitative model in it. A misplaced element is refused."""
    ignored: dict[str, None] = {}

    def keep(parent: Element, element: Element) -> bool:
        tag = element.tag
        if not parent.tag and tag in ("graphml", "graph"):
            raise element.error(f"this is a GraphML or XGMML graph, {NO_RULES}")
        if not parent.tag and tag != "sbml":
            raise element.error(f"this is XML, but not SBML or GINML: its root is {shown(tag)}")
        if tag in ("notes", "annotation", "annotation-xml"):
            return False
        if parent.tag not in _CHILDREN:
            return True
        if tag not in _CHILDREN[parent.tag]:
            if parent.tag not in ("sbml", "model"):
                raise element.error(f"unexpected element {shown(tag)} inside {parent.tag}")
            if tag in _OTHER_DYNAMICS:
                ignored[tag] = None
            return False
        if tag not in _REPEATABLE and parent.find(tag):
            raise element.error(f"a second {tag} inside one {parent.tag}")
        if tag in _REQUIRED:
            element.require(_REQUIRED[tag])
        return True

    root = read_xml(document, keep)
    for tag in ignored:
        document.note(f"{tag} is ignored: only the qualitative model is read")
    return root


_OPAQUE = re.compile(
    r"(?:S_|s_?|c?sa|qs_?|species_?|node_?|id_?|_)[0-9]+|[a-z_]*(?:[0-9a-f]{4,8}_){4}[0-9a-f]{12}"
)


def read(document: Document) -> Network:
    """Read a Boolean SBML-qual model."""
    root = read_elements(document)
    species: dict[str, Element] = {}
    for entry in root.find("model", "listOfQualitativeSpecies", "qualitativeSpecies"):
        if species.setdefault(entry.require("id"), entry) is not entry:
            raise entry.error(f"two species have the id {shown(entry.require('id'))}")
    if not species:
        reason = "this SBML has no qualitative species: only logical models (SBML-qual) are read"
        raise ParseError(reason, document.source)
    model = _Model(species)
    for transition in root.find("model", "listOfTransitions", "transition"):
        model.add(transition)
    net = model.network()
    for remark, names in model.doubts.items():
        document.note(f"{remark}: {listed(names, 20)}")
    return net


class _Model:
    def __init__(self, species: dict[str, Element]) -> None:
        labels = {key: entry.attributes.get("name", "") for key, entry in species.items()}
        self.names = _node_names(labels)
        self.species = {self.names[key]: entry for key, entry in species.items()}
        self.transitions: dict[str, list[Element]] = {}
        self.doubts: dict[str, list[str]] = {}

    def add(self, transition: Element) -> None:
        if not (outputs := transition.find("listOfOutputs", "output")):
            raise transition.error("this transition has no output")
        for name in dict.fromkeys(map(self.node, outputs)):
            self.transitions.setdefault(name, []).append(transition)

    def network(self) -> Network:
        rules = {name: rule for name in self.transitions if (rule := self.rule(name))}
        for name, entry in self.species.items():
            most, first = entry.level("maxLevel"), _level(entry, "initialLevel", name)
            if most == 0 and rules.setdefault(name, _constant(0)) != _constant(0):
                raise entry.error(f"{name} has the maxLevel 0, yet its transition can give 1")
            if most == 0:
                self.doubt("species whose maxLevel is 0 are knocked out, not inputs", name)
            elif most and most > 1:
                remark = "species whose maxLevel is above 1 are read as Boolean, without those"
                self.doubt(f"{remark} levels, since no level above 1 is reached or tested", name)
            if name not in rules and first == 1 and entry.flag("constant"):
                remark = "constant species that start at 1 are taken as inputs, which may be 0"
                self.doubt(f"{remark}; if they are over-expressed, pin them with fix (--fix)", name)
        used = [name for _, names in rules.values() for name in names]
        for name in (*used, *self.species):
            rules.setdefault(name, (COPY, (name,)))
        return assemble(rules)

    def rule(self, name: str) -> tuple[Rule, tuple[str, ...]] | None:
        """The rule of a species and its regulators, unless its transitions leave it an input."""
        builder: CircuitBuilder[str] = CircuitBuilder()
        first, *others = self.transitions[name]
        value = self.value(first, name, builder)
        for other in others:
            defaults = (t.find("listOfFunctionTerms", "defaultTerm") for t in (first, other))
            more = self.value(other, name, builder)
            if value is None or more is None or any(d[0].level("resultLevel") for d in defaults):
                raise other.error(
                    f"{name} is the output of two transitions, on line {first.line} and line "
                    f"{other.line}; they can be joined by OR only if both have the default 0"
                )
            value = builder.or_(value, more)
        if others:
            self.doubt("the several transitions of one species are joined by OR", name)
        if value is None:
            return None
        circuit, names = builder.finish(value)
        if names and self.species[name].flag("constant"):
            raise first.error(f"{name} is declared constant, yet has a rule")
        if not (others or first.find("listOfFunctionTerms", "functionTerm")):
            self.doubt(
                "species whose transition has only a default level are constants; if an input "
                "was meant, delete that transition",
                f"{name}={value}",
            )
        return Rule.from_circuit(circuit), names

    def value(self, transition: Element, target: str, builder: CircuitBuilder[str]) -> int | None:
        """The literal of the level that a transition gives, if it gives one."""
        math = MathReader(builder, self.names, self.levels(transition))
        fallback = transition.find("listOfFunctionTerms", "defaultTerm")
        default = _level(fallback[0], "resultLevel", target) if fallback else None
        if not (terms := transition.find("listOfFunctionTerms", "functionTerm")):
            return default
        if default is None:
            raise transition.error(f"the transition of {target} has no default term")
        gives = [FALSE, FALSE]
        for term in terms:
            level = _level(term, "resultLevel", target)
            if level is None or not term.children:
                raise term.error(f"a function term of {target} lacks its math")
            # CellNOptR gives a stimulus one term with nothing in it.
            if len(terms) == 1 and is_empty(term.children[0]):
                return None
            gives[level] = builder.or_(gives[level], math.read(term.children[0]))
        if satisfiable(builder, builder.and_(*gives)):
            reason = f"the function terms of {target} give both 0 and 1 in some states"
            raise transition.error(reason)
        return gives[1 - default] ^ default

    def levels(self, transition: Element) -> dict[str, int | None]:
        """The level that the id of each input and output stands for."""
        levels = {}
        for entries, attribute, effect in (
            (transition.find("listOfInputs", "input"), "thresholdLevel", "none"),
            (transition.find("listOfOutputs", "output"), "outputLevel", "assignmentLevel"),
        ):
            for entry in entries:
                name, given = self.node(entry), entry.attributes.get("transitionEffect", effect)
                if given != effect:
                    raise entry.error(
                        f"the transitionEffect on {name} is {shown(given)}, not {effect!r}: "
                        "a Petri net is not a logical model"
                    )
                levels[entry.attributes.get("id", "")] = _level(entry, attribute, name)
        levels.pop("", None)
        return levels

    def node(self, reference: Element) -> str:
        key = reference.require("qualitativeSpecies")
        if key not in self.names:
            raise reference.error(f"no species has the id {shown(key)}")
        return self.names[key]

    def doubt(self, remark: str, name: str) -> None:
        self.doubts.setdefault(remark, []).append(name)


def _constant(value: int) -> tuple[Rule, tuple[str, ...]]:
    return Rule.from_table(0, value), ()


def _level(element: Element, attribute: str, name: str) -> int | None:
    level = element.level(attribute)
    if level and level > 1:
        raise element.error(multi_valued(f"{name} has the level {level}"))
    return level


def _node_names(labels: dict[str, str]) -> dict[str, str]:
    """A species goes by its name if its id is opaque or merely spells that name; else by its id.

    If that would give two species one name, all keep their ids.
    """

    def name(key: str, label: str) -> str:
        spelt = label and identifier(label) in (key, re.sub(r"_[0-9]+\Z", "", key))
        return label if label and (spelt or _OPAQUE.fullmatch(key)) else key

    names = {key: name(key, label) for key, label in labels.items()}
    return names if len(set(names.values())) == len(names) else {key: key for key in labels}


_LEVEL = "http://www.sbml.org/sbml/level3/version1"
ROOT = (
    f'<sbml xmlns="{_LEVEL}/core" xmlns:qual="{_LEVEL}/qual/version1" level="3" version="1" '
    'qual:required="true">'
)
# BoolNet misreads MathML's xor, so it is spelt out.
_MATHML = Notation(
    ("<false/>", "<true/>"),
    Brackets("<apply><not/>", "", "</apply>"),
    Brackets("<apply><and/>", "", "</apply>"),
    Brackets("<apply><or/>", "", "</apply>"),
)
_BOOLNET_READS = fits(re.compile(r"[^0-9].*"))


def write(net: Network) -> Written:
    """A species' name holds the node's name, and its id the nearest identifier."""
    draft = Draft(net, lambda name: name.isprintable() and name == name.strip())
    return draft.finish(_lines(draft))


def _lines(draft: Draft) -> Iterator[str]:
    ids = fit_names(draft.names, IDENTIFIER.fullmatch)
    compartment = "cell"
    while compartment in ids:
        compartment += "_"
    atoms = [f'<apply><eq/><ci>{key}</ci><cn type="integer">1</cn></apply>' for key in ids]
    yield from ('<?xml version="1.0" encoding="UTF-8"?>', ROOT, "<model>", "<listOfCompartments>")
    yield f'  <compartment id="{compartment}" constant="true"/>'
    yield from ("</listOfCompartments>", "<qual:listOfQualitativeSpecies>")
    for key, name in zip(ids, draft.names, strict=True):
        # BoolNet fails on a name such as 4EBP or "all", but reads a space before it as "_".
        label = html.escape(name if _BOOLNET_READS(name) else f" {name}")
        yield (
            f'  <qual:qualitativeSpecies qual:id="{key}" qual:name="{label}" '
            f'qual:compartment="{compartment}" qual:constant="false" qual:maxLevel="1"/>'
        )
    yield from ("</qual:listOfQualitativeSpecies>", "<qual:listOfTransitions>")
    for node, (typed,) in enumerate(draft.choices):
        # AEON takes a listed input for a claim that it has an effect, and checks that.
        choice, signs = signed(typed)
        yield "  <qual:transition>"
        if choice.regulators:
            yield "    <qual:listOfInputs>"
            for source, sign in zip(choice.regulators, signs, strict=True):
                yield (
                    f'      <qual:input qual:qualitativeSpecies="{ids[source]}" '
                    f'qual:transitionEffect="none" qual:sign="{sign}"/>'
                )
            yield "    </qual:listOfInputs>"
        yield f"""\
    <qual:listOfOutputs>
      <qual:output qual:qualitativeSpecies="{ids[node]}" qual:transitionEffect="assignmentLevel"/>
    </qual:listOfOutputs>
    <qual:listOfFunctionTerms>
      <qual:defaultTerm qual:resultLevel="0"/>
      <qual:functionTerm qual:resultLevel="1">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          {draft.formula(node, choice, _MATHML, atoms)}
        </math>
      </qual:functionTerm>
    </qual:listOfFunctionTerms>
  </qual:transition>"""
    yield from ("</qual:listOfTransitions>", "</model>", "</sbml>")
