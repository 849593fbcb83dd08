import io
import os
import xml.etree.ElementTree as ET

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from markovbn.formats import saving
from tests.formats.dynamics import dynamics, quietly, same
from tests.reference import network_strategy, random_tables

FORMATS = ["bnet", "booleannet", "aeon", "sbml", "ginml", "cnet", "maboss"]
AWKWARD = [
    "IL-6",
    "IL_6",
    "il 6",
    "NFκB",
    "4EBP",
    "Ca2+",
    "or",
    "maj",
    "1",
    "targets",
    "cell",
    "a-",
]


def written(model, format):
    file = io.StringIO()
    renamed = quietly(mb.save, model, file, format=format)
    return file.getvalue(), renamed


@pytest.mark.parametrize("format", FORMATS)
@settings(max_examples=40)
@given(net=network_strategy(7, 6))
def test_any_network_survives(format, net):
    text, renamed = written(net, format)
    assert not renamed
    assert same(quietly(mb.parse, text), net)


@pytest.mark.parametrize("format", FORMATS)
@settings(max_examples=40)
@given(
    names=st.lists(
        st.sampled_from([*AWKWARD, "t", "S_1", "node", "rule", "IL_6_2"]) | st.text(min_size=1),
        min_size=1,
        max_size=6,
        unique=True,
    ),
    seed=st.integers(0, 99),
)
def test_any_names_survive_or_are_reported(format, names, seed):
    tables = random_tables(len(names), 3, seed)
    label = dict(zip(tables, names, strict=True))
    net = mb.Network.from_truth_tables(
        {label[name]: ([label[r] for r in read], table) for name, (read, table) in tables.items()}
    )
    text, renamed = written(net, format)
    back = quietly(mb.parse, text)
    assert back.nodes == tuple(renamed.get(name, name) for name in names)
    assert dynamics(back) == dynamics(net, lambda name: renamed.get(name, name))


def test_new_names_are_readable_distinct_and_reported(tmp_path):
    net = mb.Network.from_truth_tables({name: ([name], [0, 1]) for name in AWKWARD[:7]})
    with pytest.warns(mb.MarkovBNWarning, match="'IL-6' as IL_6_2"):
        renamed = mb.save(net, tmp_path / "a.bnet")
    assert list(renamed.values()) == ["IL_6_2", "il_6_3", "NFkappaB", "v_4EBP", "Ca2_plus", "v_or"]
    assert mb.save(net, tmp_path / "a.sbml") == {}


def test_only_bnet_holds_a_probabilistic_network():
    net = mb.parse("A, B, 1/3; A, !B & C, 2/3; B, 1")
    assert same(mb.parse(written(net, "bnet")[0]), net)
    for format in ("booleannet", "aeon", "sbml"):
        with pytest.raises(mb.InputError, match=r"several for A.*\.bnet"):
            written(net, format)


@pytest.mark.parametrize("format", FORMATS)
def test_shared_circuits_and_large_tables(format):
    names = [f"x{i}" for i in range(40)]
    net = mb.parse(f"P, {' ^ '.join(names)}; M, maj({', '.join(names[:13])})")
    table = np.random.default_rng(0).integers(0, 2, 2**11)
    if format == "cnet":
        with pytest.raises(mb.TooLargeError, match=r"rule of P.*200,000 rows"):
            written(net, format)
        net = mb.parse(f"P, (x0 ^ x1 ^ !x2) & !({' & '.join(names[3:])}) | !(x0 ^ x5) & x39")
    for model in (net, mb.Network.from_truth_tables({"A": (names[:11], table)})):
        text, _ = written(model, format)
        assert len(text) < 300_000
        assert same(mb.parse(text), model)


def test_a_wide_majority_is_kept_in_bnet_and_refused_elsewhere(tmp_path):
    net = mb.parse(f"A, maj({', '.join(f'x{i}' for i in range(80))})")
    with pytest.warns(mb.MarkovBNWarning, match="counting operators"):
        mb.save(net, tmp_path / "a.bnet")
    assert same(mb.load(tmp_path / "a.bnet"), net)
    with pytest.raises(mb.TooLargeError, match="rule of A"):
        mb.save(net, tmp_path / "a.sbml")


def test_nothing_is_written_that_is_too_large_to_read(monkeypatch):
    monkeypatch.setattr(saving, "MAX_TEXT", 600)
    with pytest.raises(mb.TooLargeError, match="limit"):
        written(mb.datasets.cell_cycle(), "sbml")


def test_fixed_nodes_are_left_out_and_named():
    net = mb.datasets.cell_cycle().fix({"CycD": 1})
    text, _ = written(net, "bnet")
    assert "# Fixed and left out: CycD=1" in text
    assert same(mb.parse(text), net)


@pytest.mark.parametrize(
    ("name", "start"),
    [("a.BNET", "targets"), ("a.booleannet.txt", "x1* ="), ("a.aeon", "x1 ->"), ("a.xml", "<?xml")],
)
def test_the_extension_names_the_format(tmp_path, name, start):
    mb.save(mb.datasets.two_node(), tmp_path / name)
    with open(tmp_path / f"open{name}", "wb") as file:
        mb.save(mb.datasets.two_node(), file)
    assert (tmp_path / name).read_text().startswith(start)
    assert (tmp_path / name).read_bytes() == (tmp_path / f"open{name}").read_bytes()


def test_bad_arguments(tmp_path):
    net = mb.datasets.two_node()
    for model, target, cause in [
        (net, tmp_path / "a.txt", "cannot tell the format"),
        (net, tmp_path / "absent" / "a.bnet", "cannot write"),
        ("a.bnet", net, "expected a path"),
        ("A, B", tmp_path / "a.bnet", "expected a network"),
        ("A, B", tmp_path / "a.dot", "or an igraph graph"),
    ]:
        with pytest.raises(mb.InputError, match=cause):
            mb.save(model, target)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_file_whole(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "a.aeon"
    path.write_text("precious")
    with pytest.raises(mb.InputError, match="one rule a node"):
        mb.save(mb.parse("A, A, 0.5; A, !A, 0.5"), path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(mb.InputError, match="No space left"):
        mb.save(mb.datasets.two_node(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def graphml_data(text, element):
    found = ET.fromstring(text).iterfind(f".//{{*}}{element}")
    return [(e.get("source"), e.get("target"), *(data.text for data in e)) for e in found]


def test_wiring_as_graphml_and_dot():
    net = mb.parse('`<a "b">`, !`\\N&lt;` & (C | !C); `\\N&lt;`, `<a "b">` ^ C')
    text, _ = written(net, "graphml")
    assert tuple(name for *_, name in graphml_data(text, "node")) == net.nodes
    assert graphml_data(text, "edge") == [
        ("\\N&lt;", '<a "b">', "negative"),
        ('<a "b">', "\\N&lt;", "dual"),
        ("C", "\\N&lt;", "dual"),
        ("C", "C", "positive"),
    ]
    dot, _ = written(net, "dot")
    assert r'0 ["label"="<a \"b\">"];' in dot
    assert r'1 ["label"="\\N&amp;lt;"];' in dot
    assert '1 -> 0 ["sign"="negative", "arrowhead"="tee"];' in dot


def test_state_graphs_keep_their_probabilities():
    graph = mb.state_graph(mb.parse("A, A, 0.75; A, !A, 0.25"))
    assert ("0", "1", "0.25") in graphml_data(written(graph, "graphml")[0], "edge")
    assert '0 -> 1 ["probability"="0.25", "label"="0.25"];' in written(graph, "dot")[0]


def test_unprintable_names_are_mapped_in_graphs():
    net = mb.Network.from_truth_tables({"a\x01b": ([], [1])})
    text, renamed = written(net, "graphml")
    assert renamed == {"a\x01b": "a_b"}
    assert graphml_data(text, "node") == [(None, None, "a_b")]
