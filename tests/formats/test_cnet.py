import io

import pytest

import markovbn as mb
from markovbn.formats.cnet import cover
from markovbn.network.network import rules_of
from tests.formats.dynamics import quietly, same


@pytest.mark.parametrize(
    ("text", "rules"),
    [
        (".v 2\n.n 2 0\n1\n.n 1 2 2 1\n10 1\n10 1\n-1 0\n.e the end\nof it", "x1, x2 & !x1; x2, 1"),
        (".v 2 # nodes\n.n 1 2 2 2\n11 1\n01 1\n.n 2 0\n0", "x1, x2; x2, 0"),
        (".v 2\n# A\n.n 1 1 2\n0 1\n# B\n.n 2 1 1\n1 1", "A, !B; B, A"),
        (".v 2\n# fast\n.n 1 1 2\n0 1\n.n 2 1 1\n1 1", "x1, !x2; x2, x1"),
        ("# 1 = a b\n.v 2\n.n 1 1 2\n# 2 = C&D\n.n 2 1 1\n- 1", "`a b`, 0; `C&D`, 1"),
        (".v 2\n.l 1 Cyclin D\n# 1 = x\n.n 1 1 2\n1 1\n# 2 B\n.n 2 0\n1", "`Cyclin D`, B; B, 1"),
    ],
)
def test_tables_and_names(text, rules):
    assert same(mb.parse(text), mb.parse(rules))


@pytest.mark.parametrize(
    ("text", "remark", "rules"),
    [
        (".v 1\n.n 1 0", "inputs, as in CANA.*x1", "x1, x1"),
        (".v 1\n.n 1 1 1\n- 0\n1 1", "line 2.*both 0 and 1", "x1, x1"),
        (".v 2\n.l 1 A\n.l 2 A\n.n 1 0\n1\n.n 2 0\n0", "share a name.*A_2", "A, 1; A_2, 0"),
    ],
)
def test_doubts(text, remark, rules):
    with pytest.warns(mb.MarkovBNWarning, match=remark):
        assert same(mb.parse(text), mb.parse(rules))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (".n 1 0", 1, "number of nodes"),
        (".v 999999999\n.n 1 0", None, "node 2 has no table"),
        (".v 1\n.n 1 1 0", 2, "from 1 to 1, not '0'"),
        (".v 1\n.n 1 2 1", 2, "k regulators"),
        (".v 1\n1 1", 2, "expected '.n'"),
        (".v 1\n.n 1 0\n.n 1 0", 3, "already has a table, on line 2"),
        (".v 1\n.n 1 1 1\n11 1", 3, "expected 1 of the signs"),
        (".v 1\n.n 1 1 1\n1 2", 3, "multi-valued"),
    ],
)
def test_refusals(text, line, cause):
    with pytest.raises(mb.ParseError, match=cause) as caught:
        mb.parse(text)
    assert caught.value.line == line


@pytest.mark.parametrize(
    ("head", "first", "second", "nodes"),
    [
        ("# 1 = on", "", "", ("x1", "x2")),
        ("", "# 0 = off\n# 1 = on", "", ("x1", "x2")),
        ("# 1 = on", "# A", "# B", ("A", "B")),
        ("# 1 = on", "# 1 A", "# 2 B", ("A", "B")),
        ("# 1 = on", "# 1 = A", "# 2 = B", ("A", "B")),
        ("# 1 = on\n# 1 = A\n# 2 = B", "", "", ("A", "B")),
        ("# 1 = A\n# 2 = B", "# 0 = off\n# 1 = on", "# 2 rows", ("A", "B")),
    ],
)
def test_a_legend_names_no_node(head, first, second, nodes):
    assert mb.parse(f"{head}\n.v 2\n{first}\n.n 1 1 2\n1 1\n{second}\n.n 2 0\n1").nodes == nodes


def test_names_are_written_for_cana_and_for_biolqm():
    file = io.StringIO()
    renamed = quietly(mb.save, mb.parse("`Cyclin D`, !p53; p53, 1"), file, format="cnet")
    assert renamed == {"Cyclin D": "Cyclin_D"}
    assert file.getvalue().split("\n\n") == [
        ".v 2",
        ".l 1 Cyclin_D\n.l 2 p53",
        "# Cyclin_D\n.n 1 1 2\n0 1",
        "# p53\n.n 2 0\n1",
        ".e\n",
    ]


def test_covers_are_short():
    assert sorted(cover("A", mb.parse("Z, a & b | !c | a & b & c")._rules[0])) == ["--0", "11-"]
    wide = mb.parse("A, " + " | ".join(f"x{i} & !y{i}" for i in range(40)))
    assert len(cover("A", rules_of(wide)[0])) == 40
