import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from tests.formats.dynamics import quietly, same

LEVEL = "http://www.sbml.org/sbml/level3/version1"
ROOT = (
    f'<sbml xmlns="{LEVEL}/core" xmlns:qual="{LEVEL}/qual/version1" level="3" version="1" '
    'qual:required="true">'
)
A, B, T = "<ci> A </ci>", "<ci>B</ci>", "<ci>t</ci>"
ZERO, ONE = '<cn type="integer">0</cn>', "<cn> 1.0 </cn>"
DEFAULT = '<qual:defaultTerm qual:resultLevel="0"/>'


def op(tag, *operands):
    return f"<apply><{tag}/>{''.join(operands)}</apply>"


def term(math, level=1):
    math = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{math}</math>'
    return f'<qual:functionTerm qual:resultLevel="{level}">{math}</qual:functionTerm>'


def model(terms, a="", b=""):
    """A's transition stands on lines 6 to 11, with its terms on line 10."""
    return f"""{ROOT}<model>
<qual:listOfQualitativeSpecies>
<qual:qualitativeSpecies qual:id="B" {b}/>
<qual:qualitativeSpecies qual:id="A" {a}><notes><p>text</p></notes></qual:qualitativeSpecies>
</qual:listOfQualitativeSpecies><qual:listOfTransitions>
<qual:transition><qual:listOfInputs>
<qual:input qual:id="t" qual:qualitativeSpecies="B" qual:thresholdLevel="1" essential="true"/>
</qual:listOfInputs><qual:listOfOutputs><qual:output qual:qualitativeSpecies="A"/>
</qual:listOfOutputs><qual:listOfFunctionTerms>
{terms}
</qual:listOfFunctionTerms></qual:transition>
</qual:listOfTransitions></model></sbml>"""


COPY = model(DEFAULT + term(op("eq", B, ONE)))
KNOCKOUT = 'qual:constant="true" qual:initialLevel="0" qual:maxLevel="0"'


def twice(terms):
    """A copies B, and has a second transition from line 12."""
    return "\n".join(COPY.split("\n")[:11] + model(terms).split("\n")[5:])


@pytest.mark.parametrize(
    ("math", "rule"),
    [
        (op("neq", B, ZERO), "B"),
        (op("gt", B, ZERO), "B"),
        (op("lt", ZERO, B), "B"),
        (op("geq", B, T), "B"),
        (op("lt", B, T), "!B"),
        (op("leq", B, ZERO), "!B"),
        (op("geq", B, ZERO), "1"),
        (op("gt", A, B), "A & !B"),
        (op("eq", A, B, ONE), "A & B"),
        (op("xor", op("eq", A, ONE), op("eq", B, ONE)), "A ^ B"),
        (op("xor", A, B, "<true/>"), "!(A ^ B)"),
        (op("implies", A, op("not", B)), "!A | !B"),
        (op("or", op("and", A), "<false/>", op("or")), "A"),
        (f"<apply>{op('geq', B, T)}</apply>", "B"),
        (f"<semantics>{B}<annotation>B</annotation></semantics>", "B"),
    ],
)
def test_mathml(math, rule):
    assert same(mb.parse(model(DEFAULT + term(math))), mb.parse(f"A, {rule}; B, B"))


def test_terms_combine_with_the_default():
    on = DEFAULT.replace("0", "1")
    assert same(mb.parse(model(DEFAULT + term(A) + term(B))), mb.parse("A, A | B"))
    assert same(mb.parse(model(on + term(A, 0) + term(B, 0))), mb.parse("A, !A & !B"))
    both = term(op("and", A, B)) + term(op("xor", A, B), 0)
    assert same(mb.parse(model(on + both)), mb.parse("A, A <=> B"))


def test_a_species_without_terms_is_an_input():
    assert mb.parse(COPY).inputs == ("B",)
    assert mb.parse(model("")).inputs == ("B", "A")


@pytest.mark.parametrize(
    ("text", "rules", "remark"),
    [
        (model(DEFAULT), "A, 0; B, B", "only a default level.*A=0"),
        (model(DEFAULT.replace("0", "1"), 'constant="true"'), "A, 1; B, B", "default level.*A=1"),
        (model(DEFAULT + term(B), b=KNOCKOUT), "A, B; B, 0", "knocked out.*: B"),
        (model(DEFAULT + term(B), b=KNOCKOUT.replace("0", "1")), "A, B", "over-expressed.*: B"),
        (
            model(DEFAULT + term(B), 'maxLevel="2"', 'maxLevel="3"'),
            "A, B",
            "no level above 1.*B, A",
        ),
        (twice(DEFAULT + term(A)), "A, B | A", "joined by OR: A"),
    ],
    ids=range(6),
)
def test_doubtful_species_are_named(text, rules, remark):
    with pytest.warns(mb.MarkovBNWarning, match=remark) as caught:
        net = mb.parse(text)
    assert same(net, mb.parse(rules))
    assert net.notes == net.fix({"A": 0}).notes == (str(caught[0].message),)


@pytest.mark.parametrize("empty", ["", "<apply>\n</apply>"])
def test_an_empty_term_is_a_stimulus(empty):
    assert mb.parse(model(DEFAULT + term(empty))).inputs == ("B", "A")


@pytest.mark.parametrize(
    ("ids", "labels", "nodes"),
    [
        (("S_5", "S_6"), ("Cyclin D ", "a&amp;b"), ("Cyclin D", "a&b")),
        (("S_5", "S_6"), ("Rb", "Rb"), ("S_5", "S_6")),
        (("S_5", "S_6"), ("Rb", ""), ("Rb", "S_6")),
        (("p53", "IL_6"), ("tumour protein", "IL-6"), ("p53", "IL-6")),
    ],
)
def test_names_replace_opaque_ids(ids, labels, nodes):
    text = model(DEFAULT + term(B), *(f'qual:name="{label}"' for label in labels))
    text = text.replace('"A"', f'"{ids[0]}"').replace('"B"', f'"{ids[1]}"')
    assert mb.parse(text.replace(">B<", f">{ids[1]}<")).nodes == nodes


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (model(DEFAULT + term(B), a='qual:maxLevel="0"'), 4, "A has the maxLevel 0"),
        (model("", b='qual:constant="perhaps" qual:initialLevel="1"'), 3, "true or false"),
        (COPY.replace("<qual:input ", "<qual:input/>" * 10_000 + "<x "), 7, "input lacks its qual"),
        (model(DEFAULT + term("<apply/>") + term(B)), 10, "wrong content"),
        (model("", a='qual:initialLevel="3"'), 4, "multi-valued: A.*bioLQM MODEL -m booleanize"),
        (model(DEFAULT + term(B, 2)), 10, "multi-valued: A"),
        (model(DEFAULT.replace("0", "2")), 10, "multi-valued: A"),
        (model(DEFAULT + term(op("lt", B, "<cn>2</cn>"))), 10, "multi-valued: B"),
        (COPY.replace('thresholdLevel="1"', 'thresholdLevel="2"'), 7, "multi-valued: B"),
        (model(DEFAULT + term(op("plus", A, B))), 10, "'plus' is not supported"),
        (model(DEFAULT + term(op("not", A, B))), 10, "2 operands"),
        (model(DEFAULT + term(op("eq", B, "<cn>0.5</cn>"))), 10, "not a level"),
        (model(DEFAULT + term("<ci>C</ci>")), 10, "'C' is neither"),
        (model(DEFAULT + term(A + B)), 10, "wrong content"),
        (model(DEFAULT + term(B, "one")), 10, "resultLevel must be a whole number.*'one'"),
        (model(DEFAULT + DEFAULT), 10, "a second defaultTerm"),
        (model(DEFAULT + "<qual:functionterm/>"), 10, "unexpected element"),
        (model(DEFAULT + '<qual:functionTerm qual:resultLevel="1"/>'), 10, "lacks"),
        (model(term(B)), 6, "no default term"),
        (model(DEFAULT + term(A) + term(B, 0)), 6, "both 0 and 1"),
        (model(DEFAULT + term(B), a='qual:constant="true"'), 6, "declared constant"),
        (COPY.replace("essential", 'qual:transitionEffect="consumption" x'), 7, "Petri"),
        (COPY.replace('Species="A"', 'Species="Z"'), 8, "no species has the id 'Z'"),
        (COPY.replace('id="A"', 'id="B"'), 4, "two species"),
        (twice(DEFAULT.replace("0", "1") + term(A, 0)), 12, "two transitions"),
        ("\n\n" + COPY.replace("</ci>", "</cn>"), 12, "not well-formed"),
        (f"{ROOT}<model><listOfSpecies/></model></sbml>", None, "no qualitative species"),
        ("<html/>", 1, "not SBML"),
        ("<graphml/>", 1, "GraphML.*no rules"),
    ],
    ids=lambda item: str(item)[-20:],
)
def test_refusals(text, line, cause):
    with pytest.raises(mb.ParseError, match=cause) as caught:
        mb.parse(text)
    assert caught.value.line == line


def test_entities_are_neither_expanded_nor_fetched(tmp_path):
    (tmp_path / "name.txt").write_text("B")
    address = (tmp_path / "name.txt").as_uri()
    for doctype in (
        '[<!ENTITY e "B">]',
        f'[<!ENTITY e SYSTEM "{address}">]',
        f'SYSTEM "{address}"',
    ):
        with pytest.raises(mb.ParseError, match="entities"):
            mb.parse(f"<!DOCTYPE sbml {doctype}>" + COPY.replace(">B<", ">&e;<"))


def test_deep_formulas():
    deep = "<apply><not/>" * 20_001 + B + "</apply>" * 20_001
    assert same(mb.parse(model(DEFAULT + term(deep))), mb.parse("A, !B"))
    with pytest.raises(mb.ParseError, match="nested more than"):
        mb.parse(model(DEFAULT + term("<apply>" * 200_002)))


def test_other_dynamics_are_reported():
    with pytest.warns(mb.MarkovBNWarning, match="listOfEvents is ignored"):
        mb.parse(COPY.replace("</model>", "<listOfEvents><event/></listOfEvents></model>"))


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99)), max_size=3), st.integers(0, 99))
def test_mangled_sbml_gives_only_our_errors(moves, place):
    tags = model(DEFAULT + term(op("or", op("geq", B, T), op("eq", A, ONE)))).split("<")[1:]
    for source, target in moves:
        tags.insert(target % len(tags), tags.pop(source % len(tags)))
    tags[place % len(tags)] = tags[place % len(tags)].replace('="', '="-', 1)
    with contextlib.suppress(mb.ParseError):
        assert set(quietly(mb.parse, "<" + "<".join(tags)).nodes) <= {"A", "B"}
