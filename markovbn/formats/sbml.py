"""SBML-qual, also as GINsim, BoolNet, Cell Collective and CellNOptR write it.

A model lists its *species*, which are the nodes, and its *transitions*. A transition gives the next
level of its outputs: that of a *function term* whose condition holds, or else that of its *default
term*. Few files are valid SBML, and the tools differ on how to write an input or a constant. So the
XML is read directly, only what the dynamics need is required, and each reading that an author may
have meant otherwise is noted. docs/formats.md lists them.
"""

import html
import re

from markovbn.errors import ParseError
from markovbn.formats.mathml import MathReader, is_empty
from markovbn.formats.saving import IDENTIFIER, Draft, Written, fit_names, fits, identifier
from markovbn.formats.table import NO_RULES
from markovbn.formats.untrusted import Element, read_xml
from markovbn.network.circuit import FALSE
from markovbn.network.influence import satisfiable
from markovbn.network.network import Network, assemble
from markovbn.network.printer import Brackets, Notation
from markovbn.network.rule import COPY, NamedRule, Rule, RuleBuilder
from markovbn.network.tokens import Document, listed, shown

# The elements of the qualitative model: each one's parent, and the attribute that it needs. SBML
# requires more than these, but tools leave the others out.
_ELEMENTS = {
    "sbml": ("", None),
    "model": ("sbml", None),
    "listOfQualitativeSpecies": ("model", None),
    "qualitativeSpecies": ("listOfQualitativeSpecies", "id"),
    "listOfTransitions": ("model", None),
    "transition": ("listOfTransitions", None),
    "listOfInputs": ("transition", None),
    "input": ("listOfInputs", "qualitativeSpecies"),
    "listOfOutputs": ("transition", None),
    "output": ("listOfOutputs", "qualitativeSpecies"),
    "listOfFunctionTerms": ("transition", None),
    "defaultTerm": ("listOfFunctionTerms", "resultLevel"),
    "functionTerm": ("listOfFunctionTerms", "resultLevel"),
    "math": ("functionTerm", None),
}
_REPEATABLE = {"qualitativeSpecies", "transition", "input", "output", "functionTerm"}
_OTHER_DYNAMICS = {"listOfReactions", "listOfRules", "listOfEvents", "listOfSubmodels"}
# Ids that a tool has made up, and that say nothing to a reader.
_OPAQUE = re.compile(
    r"(?:S_|s_?|c?sa|qs_?|species_?|node_?|id_?|_)[0-9]+|[a-z_]*(?:[0-9a-f]{4,8}_){4}[0-9a-f]{12}"
)
_OFF = Rule.from_table(0, 0), ()

_LEVEL = "http://www.sbml.org/sbml/level3/version1"
_ROOT = (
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
_BOOLNET_READS = fits(r"[^0-9].*")


def read(document: Document) -> Network:
    """Read a Boolean model. The species that have a rule come first, as their transitions do."""
    path = "model", "listOfQualitativeSpecies", "qualitativeSpecies"
    root = _read_elements(document)
    if not (species := root.by_id("species", *path)):
        reason = "this SBML has no qualitative species: only logical models (SBML-qual) are read"
        raise ParseError(reason, document.source)
    model = _Model(species, root.find("model", "listOfTransitions", "transition"))
    net = model.network()
    for remark, names in model.doubts.items():
        document.note(f"{remark}: {listed(names, 20)}")
    return net


def _read_elements(document: Document) -> Element:
    """The root, with only the qualitative model in it.

    Within that model a misplaced element is refused, since skipping it could drop part of a rule.
    """
    ignored: dict[str, None] = {}

    def keep(parent: Element, element: Element) -> bool:
        tag = element.tag
        if not parent.tag and tag in ("graphml", "graph"):
            raise element.error(f"this is a GraphML or XGMML graph, {NO_RULES}")
        if not parent.tag and tag != "sbml":
            raise element.error(f"this is XML, but not SBML or GINML: its root is {shown(tag)}")
        if tag in ("notes", "annotation", "annotation-xml"):
            return False
        if parent.tag == "math" or parent.tag not in _ELEMENTS:
            return True
        place, required = _ELEMENTS.get(tag, (None, None))
        if place != parent.tag:
            if parent.tag not in ("sbml", "model"):
                raise element.error(f"unexpected element {shown(tag)} inside {parent.tag}")
            if tag in _OTHER_DYNAMICS:
                ignored[tag] = None
            return False
        if tag not in _REPEATABLE and parent.find(tag):
            raise element.error(f"a second {tag} inside one {parent.tag}")
        if required:
            element.require(required)
        return True

    root = read_xml(document, keep)
    for tag in ignored:
        document.note(f"{tag} is ignored: only the qualitative model is read")
    return root


class _Model:
    """The species and the transitions of a file, on their way to rules.

    Attributes
    ----------
    names : dict
        The node's name for each species' id.
    species, transitions : dict
        By the name of a node, its element, and the transitions whose output it is.
    doubts : dict
        For each remark on a doubtful reading, the nodes that it concerns.
    """

    def __init__(self, species: dict[str, Element], transitions: list[Element]) -> None:
        labels = {key: entry.attributes.get("name", "") for key, entry in species.items()}
        self.names = _node_names(labels)
        self.species = {self.names[key]: entry for key, entry in species.items()}
        self.doubts: dict[str, list[str]] = {}
        self.transitions: dict[str, list[Element]] = {}
        for transition in transitions:
            if not (outputs := transition.find("listOfOutputs", "output")):
                raise transition.error("this transition has no output")
            for name in dict.fromkeys(map(self.node, outputs)):
                self.transitions.setdefault(name, []).append(transition)

    def network(self) -> Network:
        """The network. A species without a rule is an input, unless it has no level but 0."""
        rules = {name: rule for name in self.transitions if (rule := self.rule(name))}
        for name, entry in self.species.items():
            most, first = entry.level("maxLevel"), entry.boolean_level("initialLevel", name)
            if most == 0 and rules.setdefault(name, _OFF) != _OFF:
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

    def rule(self, name: str) -> NamedRule | None:
        """The rule of a species, unless its transitions leave it an input.

        CellNOptR may write one transition for each AND gate, and means their OR. That is accepted
        only where all have the default 0, since they could otherwise contradict each other.
        """
        builder = RuleBuilder()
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
        rule, names = builder.rule(value)
        if names and self.species[name].flag("constant"):
            raise first.error(f"{name} is declared constant, yet has a rule")
        if not (others or first.find("listOfFunctionTerms", "functionTerm")):
            self.doubt(
                "species whose transition has only a default level are constants; if an input "
                "was meant, delete that transition",
                f"{name}={value}",
            )
        return rule, names

    def value(self, transition: Element, target: str, builder: RuleBuilder) -> int | None:
        """The literal of the level that a transition gives, if it gives one.

        With the default 0 that is the OR of the terms for 1, and with the default 1 the negated OR
        of the terms for 0. Terms have no order in SBML, so those for 0 and for 1 must not overlap.
        """
        math = MathReader(builder, self.names, self.levels(transition))
        fallback = transition.find("listOfFunctionTerms", "defaultTerm")
        default = fallback[0].boolean_level("resultLevel", target) if fallback else None
        if not (terms := transition.find("listOfFunctionTerms", "functionTerm")):
            return default
        if default is None:
            raise transition.error(f"the transition of {target} has no default term")
        gives = [FALSE, FALSE]
        for term in terms:
            level = term.boolean_level("resultLevel", target)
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
                levels[entry.attributes.get("id", "")] = entry.boolean_level(attribute, name)
        levels.pop("", None)
        return levels

    def node(self, reference: Element) -> str:
        """The name of the species to which an input or an output refers."""
        key = reference.require("qualitativeSpecies")
        if key not in self.names:
            raise reference.error(f"no species has the id {shown(key)}")
        return self.names[key]

    def doubt(self, remark: str, name: str) -> None:
        """Add a node to those that a remark concerns, so that each remark is made once."""
        self.doubts.setdefault(remark, []).append(name)


def _node_names(labels: dict[str, str]) -> dict[str, str]:
    """A species goes by its name if its id is opaque or merely spells that name; else by its id.

    If that would give two species one name, all keep their ids.
    """

    def name(key: str, label: str) -> str:
        spelt = label and identifier(label) in (key, re.sub(r"_[0-9]+\Z", "", key))
        return label if label and (spelt or _OPAQUE.fullmatch(key)) else key

    names = {key: name(key, label) for key, label in labels.items()}
    return names if len(set(names.values())) == len(names) else {key: key for key in labels}


def write(net: Network) -> Written:
    """A transition for each node. A species' name is the node's, and its id the nearest identifier.

    Each rule is one function term for the level 1, with the default 0.
    """
    draft = Draft(net, lambda name: name.isprintable() and name == name.strip())
    ids = fit_names(draft.names, IDENTIFIER.fullmatch)
    compartment = "cell"
    while compartment in ids:
        compartment += "_"
    atoms = [f'<apply><eq/><ci>{key}</ci><cn type="integer">1</cn></apply>' for key in ids]
    draft.add('<?xml version="1.0" encoding="UTF-8"?>', _ROOT, "<model>", "<listOfCompartments>")
    draft.add(f'  <compartment id="{compartment}" constant="true"/>')
    draft.add("</listOfCompartments>", "<qual:listOfQualitativeSpecies>")
    for key, name in zip(ids, draft.names, strict=True):
        # BoolNet fails on a name such as 4EBP or "all", but reads a space before it as "_".
        label = html.escape(name if _BOOLNET_READS(name) else f" {name}")
        draft.add(
            f'  <qual:qualitativeSpecies qual:id="{key}" qual:name="{label}" '
            f'qual:compartment="{compartment}" qual:constant="false" qual:maxLevel="1"/>'
        )
    draft.add("</qual:listOfQualitativeSpecies>", "<qual:listOfTransitions>")
    for node in range(len(ids)):
        # AEON takes a listed input for a claim that it has an effect, and checks that.
        choice, signs = draft.signed(node)
        inputs = [
            f'      <qual:input qual:qualitativeSpecies="{ids[source]}" '
            f'qual:transitionEffect="none" qual:sign="{sign}"/>'
            for source, sign in zip(choice.regulators, signs, strict=True)
        ]
        draft.add("  <qual:transition>")
        if inputs:
            draft.add("    <qual:listOfInputs>", *inputs, "    </qual:listOfInputs>")
        draft.add(f"""\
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
  </qual:transition>""")
    draft.add("</qual:listOfTransitions>", "</model>", "</sbml>")
    return draft.finish()
