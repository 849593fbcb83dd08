import contextlib
import io
import struct
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from tests.formats.dynamics import quietly, same

MEMBER = "GINsim-data/regulatoryGraph.ginml"


def graph(rule, attributes=""):
    """A, on line 4, is regulated by the inputs B and C-1."""
    return f"""<?xml version="1.0"?><!DOCTYPE gxl SYSTEM "GINML_2_2.dtd">
<gxl><graph class="regulatory" nodeorder="A B C-1">
<node id="C-1" input="1"/><node id="B" input="true"><parameter val="1"/></node>
<node id="A" {attributes}>{rule}<annotation><comment>text</comment></annotation></node>
<edge id="B:A" from="B" to="A" sign="negative"/><edge id="C_A_0" from="C-1" to="A" minvalue="1"/>
</graph></gxl>"""


def with_loop(rule, thresholds):
    """A may have the level 2, and regulates itself."""
    loop = f'<edge id="A:A" from="A" to="A" {thresholds}/></graph>'
    return graph(rule, 'maxvalue="2"').replace("</graph>", loop)


def parameter(edges, value=1):
    return f'<parameter idActiveInteractions="{edges}" val="{value}"/>'


def formula(text, value=1):
    return f'<value val="{value}"><exp str="{text.replace("&", "&amp;")}"/></value>'


def zipped(members, method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        (graph(parameter(" B:A")), "B & !C-1"),
        (graph(parameter("B:A:1 C_A_0#0") + parameter("C_A_0") + parameter("B:A", 0)), "C-1"),
        (graph('<parameter val="1"/>'), "!B & !C-1"),
        (graph(parameter("B:A C_A_0"), 'basevalue="1"'), "B <=> C-1"),
        (graph(formula("!B:1 & C-1 | A") + formula("B", 0)), "!B & C-1 | A"),
        (graph(formula("!(B | !C-1)") + parameter("B:A")), "B ^ C-1"),
        (graph(parameter("C_A_0") + parameter("B:A")).replace('minvalue="1', 'minvalue="2'), "B"),
        (graph(formula("B | C-1") + parameter("B:A", 0)), "C-1"),
        (graph(parameter("", 0) + formula("!B"), 'basevalue="0"'), "!B & C-1"),
        (graph(formula("!B"), 'basevalue="0"'), "!B"),
        (graph(parameter("B:A", 0) + parameter("B:A") + parameter("C_A_0")), "!B & C-1"),
    ],
    ids=range(11),
)
def test_rules(text, rule):
    expected = mb.parse(f"A, {rule}; B, B; C-1, C-1")
    assert same(mb.parse(text), expected)
    assert same(mb.load(io.BytesIO(zipped({"mutants": "<x/>", MEMBER: text}))), expected)


def test_a_level_that_is_never_used_is_left_out():
    text = with_loop(formula("A | B") + '<value val="2"/>', 'effects="1:positive 2:positive"')
    with pytest.warns(mb.MarkovBNWarning, match="read as Boolean.*: A"):
        assert same(mb.parse(text), mb.parse("A, A | B; B, B; C-1, C-1"))


def test_written_ids_are_those_that_ginsim_keeps():
    net, file = mb.parse("NF-kB, IL-6; NF-kB-p65, NF-kB & IL_6; IL-6, 1; IL_6, 1"), io.StringIO()
    renamed = quietly(mb.save, net, file, format="ginml")
    assert renamed == {"NF-kB": "NF_kB", "NF-kB-p65": "NF_kB_p65", "IL-6": "IL_6_2"}
    assert mb.parse(file.getvalue()).nodes == ("NF_kB", "NF_kB_p65", "IL_6_2", "IL_6")


def test_a_node_without_a_rule_is_off():
    with pytest.warns(mb.MarkovBNWarning, match="constants at 0.*: A"):
        assert mb.parse(graph("")).rules["A"] == "0"


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (graph(formula("B", 2), 'maxvalue="2"'), 4, "multi-valued: A.*booleanize"),
        (graph(parameter("B:A", 2)), 4, "multi-valued: A"),
        (with_loop(parameter("A:A:2"), 'effects="1:positive 2:negative"'), 4, "multi-valued: A"),
        (with_loop(formula("!A"), 'minvalue="2"'), 4, "multi-valued: A"),
        (
            graph(parameter("B:A"))
            .replace('"1"/><node', '"1" maxvalue="2"/><node')
            .replace('minvalue="1', 'minvalue="2'),
            5,
            "multi-valued: C-1",
        ),
        (graph(formula("B:2")), 4, "multi-valued"),
        (graph(parameter("A:B")), 4, "no edge into A has the id 'A:B'"),
        (graph(formula("B & D")), 4, "'D', which is not a node"),
        (graph(formula("(B")), 4, "never closed"),
        (graph("<parameter/>"), 4, "lacks its val"),
        (graph("").replace('from="B"', 'from="D"'), 5, "no node has the id 'D'"),
        (graph("").replace('id="A"', 'id="B"'), 4, "two nodes"),
        (graph("").replace("regulatory", "dynamical"), 2, "only 'regulatory'"),
        (graph("").replace('.dtd"', '.dtd" [<!ENTITY e "B">]'), 1, "entities"),
        (graph("", 'name="&e;"'), 4, "entities"),
    ],
    ids=range(15),
)
def test_refusals(text, line, cause):
    with pytest.raises(mb.ParseError, match=cause) as caught:
        mb.parse(text)
    assert caught.value.line == line


def with_size(data, size):
    """The archive of one member, declaring another size for it."""
    place = data.index(b"PK\x01\x02") + 24
    return data[:place] + struct.pack("<I", size) + data[place + 4 :]


def test_untrusted_archives():
    good = zipped({MEMBER: graph(parameter("B:A"))})
    with pytest.raises(mb.TooLargeError, match="unpacks to more than the limit of 64 MiB"):
        mb.load(io.BytesIO(with_size(good, 2**26 + 1)))
    for data, cause in [
        (with_size(good, 10), "cannot be read"),
        (good[:-30], "cannot be read"),
        (zipped({"xl/workbook.xml": ""}), "not one GINsim model.*xl/workbook"),
        (zipped({MEMBER: "x"}, zipfile.ZIP_BZIP2), "not packed as GINsim"),
        (good + b"PK\x01\x02" * 10_000, "more than 10,000 members"),
    ]:
        with pytest.raises(mb.ParseError, match=cause):
            mb.load(io.BytesIO(data))


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(4, 10**4), st.integers(0, 255)), min_size=1, max_size=3))
def test_mangled_files_give_only_our_errors(edits):
    text = graph(parameter("B:A") + formula("!B & C-1"))
    for data in map(bytearray, (zipped({MEMBER: text}), text.encode())):
        for place, byte in edits:
            data[-place % len(data)] = byte
        with contextlib.suppress(mb.ParseError, mb.TooLargeError):
            assert quietly(mb.load, io.BytesIO(data)).nodes


def test_writing_an_archive(tmp_path):
    net = mb.parse("A, B & !C; B, 1; C, C; D, A ^ D")
    assert mb.save(net, tmp_path / "a.zginml") == {}
    assert same(mb.load(tmp_path / "a.zginml"), net)
    text = zipfile.ZipFile(tmp_path / "a.zginml").read(MEMBER).decode()
    assert '<edge id="C:A" from="C" to="A" minvalue="1" sign="negative"/>' in text
    assert '<node id="C" maxvalue="1" input="true">' in text
    with pytest.raises(mb.InputError, match="binary file"):
        mb.save(net, io.StringIO(), format="zginml")
