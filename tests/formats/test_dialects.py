import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from tests.formats.dynamics import quietly, same

# A ← B and not C, B ← A or C, and the input C.
EXPECTED = mb.Network.from_truth_tables(
    {"A": (["B", "C"], [0, 0, 1, 0]), "B": (["A", "C"], [0, 1, 1, 1])}
)
SPELLINGS = [
    "A, B & !C\nB, A | C",
    "A, B & !C; B, A | C;",
    "targets, factors; A, B & !C; B, A | C",
    "Targets,Factors\nA,B&!C\nB,A|C\nC,C",
    "targets, functions,\nA, B & !C,\nB, A | C,",
    "# a model\n\n  # by us\ntargets, factors\nA, B & !C # why\nB, A | C",
    "My model\ntargets, factors\nA, B & !C\ntargets, factors\nB, A | C\n,\n",
    "Node, Boolean rule\nA, B & !C\nB, A | C",
    "targets, factors, probabilities\nA, B & !C, 1\nB, any(A, C), 1.0",
    '"targets","factors"\n"A","B & !C"\n"B","any(A, C)"',
    "sep=;\ntargets;factors\nA;B & !C\nB;A | C\n;\n",
    "targets\tfactors\nA\tB & !C\nB\t\tA |\tC",
    '"","factors","targets","why"\n1,B & !C,A,"so, we think"\n2,any(A, C),B',
    "A\t,\xa0B && ~C\nB , A || C",
    "A, B &\n  !C\nB, any(A,\nC)",
    "A, B\n  & !C\nB, A \\\n | C",
    "```bnet\nA, B & !C\nB, A | C\n```",
    "// one\n/* two\nC, A */ A, B & !C % three\n  ; C, B\n-- C, 1\nB, A | C",
    "A* = B and not C\nB *= A or C",
    '"""\nC* = A\n"""\nA = B = Random\nA*=B AND NOT C\nB * = A Or C',
    "A = True\nB = (0.5, 1.0, 0.5)\nA* = B and not C\nB* = A or C",
    "A = B AND NOT C\nB = (A\nOR C)",
    "Node = Rule\nA := B · ¬C,\nB <- A ∨ C",
    "A ← B ∧ ¬C\nB ← A ∨ C",
    "A' = B & !C\nB′ = A | C",
    "A(t+1) = B(t) AND NOT C(t)\nB[t + 1] = A[t] OR C[t]",
    "A(t) = B(t-1) & !C(t − 1)\nB(t) = A(t-1) | C(t-1)",
    "$A: B & !C\n$B:A | C",
    "#position:A:1,2\nC -| A\nB->A\nA -?? B\nC ->? B\n$A: !(B => C)\n$ B : A | C",
]


@pytest.mark.parametrize("text", SPELLINGS)
def test_every_spelling_gives_the_same_network(text):
    assert same(mb.parse(text), EXPECTED)


@pytest.mark.parametrize(
    ("text", "successors"),
    [
        ("A, true; B, A & !false", [2, 2, 3, 3]),
        ("A, S", [0, 3, 0, 3]),
        ("A, S; S, S", [0, 3, 0, 3]),
        ("A, ~B", [2, 1, 2, 1]),
        ("A, !!B", [0, 3, 0, 3]),
        ("A, B && C", [0, 1, 2, 7] * 2),
        ("A, B ^ C", [0, 5, 6, 3] * 2),
        ("A, a; a, A", [0, 2, 1, 3]),
        ("A, sumgt(A,B,1)", [0, 1, 0, 3]),
        ("IL-6* = not(4EBP or IL-6)", [2, 1, 0, 1]),
        ("A = True; A* = not A", [1, 0]),
        ("target, factor; factor, target", [0, 2, 1, 3]),
        ("Not, XOR; XOR, !Not", [1, 3, 0, 2]),
        ("1a -> B; 2 -> B; $B: 1a & 2", [0, 1, 2, 7] * 2),
    ],
)
def test_small_cases(text, successors):
    assert mb.transition_matrix(mb.parse(text)).indices.tolist() == successors


def test_an_input_splits_the_weights():
    assert mb.basins(mb.parse("A, S")).weights.tolist() == [0.5, 0.5]


def test_node_order_is_rules_then_first_use():
    assert mb.parse("Z, Y | B & X; B, W | Z").nodes == ("Z", "B", "Y", "X", "W")
    assert mb.parse("X -> B; Y -> B; $Z: B; B -> Z; $B: Y").nodes == ("Z", "B", "Y", "X")


def test_unusual_names():
    net = mb.parse("Ca2+c* = NF/kB and NFκB or NOTCH and not ORC1; `a; #b`* = `2`")
    assert net.nodes == ("Ca2+c", "a; #b", "NF/kB", "NFκB", "NOTCH", "ORC1", "2")


@pytest.mark.parametrize(
    "text",
    [
        "A, B, 0.7; A, !B, 0.3; B, B, 1",
        "A, all(B, B), 7/10\nB, B\nA, !B, 3e-1",
        "targets;factors;probabilities\nA;B;0,7\nA;!B;0,3",
        'targets,p,factors\nA,"0,7",B\nA,.3,!B\nB,,B',
        "A\tB\t0.7\nA\t!B\t0.3",
    ],
)
def test_probabilistic(text):
    net = mb.parse(text)
    assert isinstance(net, mb.ProbabilisticNetwork)
    settled = np.full(4, 0.25) @ mb.transition_matrix(net)
    np.testing.assert_allclose(settled, [0.35, 0.15, 0.15, 0.35], rtol=1e-15)


def test_rounded_probabilities_are_accepted():
    assert mb.parse("A, A, 0.3333; A, B, 0.3333; A, !B, 0.3333").nodes == ("A", "B")


@pytest.mark.parametrize(
    ("text", "line", "column", "cause"),
    [
        ("A, B\nB, A\nA, !B", 3, 1, "line 1 and line 3.*OR.*probability"),
        ("A, B, 0.7\nA, !B, 0.2", 1, 1, "rules of A sum to 0.9,"),
        ("B, A\nA, B, 0.9998", 2, 1, "rules of A sum to 0.9998,"),
        ("A, B, 0.7\nA, !B", 2, 1, "no probability"),
        ("A, B, 1.5", 1, 7, "probability from 0 to 1"),
        ("A, B, C", 1, 7, "probability from 0 to 1"),
        ("A, (A", 1, 4, "never closed"),
        ("A, (A\nB, A)", 1, 4, "never closed"),
        ("A, A) & B", 1, 5, "closes nothing"),
        ("/* a\nb */ A, A &\nB, A", 2, 11, "ends after"),
        ("A, B\nB,", 2, 3, "empty"),
        ("A, B[-2]", 1, 4, "temporal networks are not supported"),
        ("A, timegt(3)", 1, 4, "temporal networks are not supported"),
        ("A(t) = B(t)", 1, 8, "temporal"),
        ("A, B\nC\nB, A", 2, 1, "expected a rule"),
        ("A, B\nB = A\nC, A", 2, 1, "expected a rule such as 'A, B"),
        ("A = B\nCyclin D = A", 2, 1, "backticks"),
        ("A* = B\nB = A", 2, 1, "neither an initial value"),
        ("A = A+B", 1, 5, "a name or an OR"),
        ("A = B*C+D", 1, 7, "a name or an OR"),
        ("% 2 nodes\nA = (A + B) % 2", 2, 13, "unexpected '%'"),
        ("``, B", 1, 1, "expected a rule"),
        ("A, ``", 1, 4, "expected a name"),
        ("A:2, B", 1, 1, "multi-valued"),
        ("1, A", 1, 1, "constant"),
        ("A, B /* C", 1, 6, "comment is never closed"),
        ("factors,targets\nA,B,C", 2, 5, "more cells"),
        ("$A: B\nA -> B\nB -> A", 2, 1, "no rule for B.*many networks"),
        ("A -> B\n$B: f(A)", 2, 5, "'f'.*many networks"),
        ("A -> B\n$B: A & p", 2, 9, "'p'.*many networks"),
        ("A -> B C", 1, 1, "expected a rule"),
        ("targets, factors\n# none", None, None, "no rules"),
        ('{"A": "B"}', None, None, "JSON"),
        ("digraph g {\nA -> B\n}", None, None, "DOT"),
    ],
)
def test_refusals(text, line, column, cause):
    with pytest.raises(mb.ParseError, match=cause) as caught:
        mb.parse(text)
    assert (caught.value.line, caught.value.column) == (line, column)


@pytest.mark.parametrize(
    ("text", "remark", "nodes"),
    [
        ("Rb, E2F; E2F, !RB", r"only in case: RB \(from Rb\)", ("Rb", "E2F", "RB")),
        ("5: A* = B", "ranks are ignored", ("A", "B")),
        ("B = C = True; A* = B", "free inputs: B, C", ("A", "B", "C")),
        ("A = A + B", "read as OR", ("A", "B")),
        ("A, A & B ^ C", r"A & \(B \^ C\)", ("A", "B", "C")),
        ("A = 1-A", "not an operator: 1-A", ("A", "1-A")),
        ("A = ON", "look like constants", ("A", "ON")),
        ("f1 = x2; f2 = x1", "taken as nodes", ("f1", "f2", "x2", "x1")),
        ("A, B; A, (B)", "more than once for A", ("A", "B")),
    ],
)
def test_doubtful_readings_warn_the_caller(text, remark, nodes):
    with pytest.warns(mb.MarkovBNWarning, match=remark) as caught:
        assert mb.parse(text).nodes == nodes
    assert [warning.filename for warning in caught] == [__file__]


def test_the_content_decides_the_format_unless_it_is_forced(tmp_path):
    path = tmp_path / "model.sbml"
    path.write_text("A = B AND NOT C\nB = A OR C")
    assert same(mb.load(path), EXPECTED)
    assert same(mb.load(path, format="equations"), EXPECTED)
    with pytest.raises(mb.ParseError, match=r"model\.sbml, line 1, column 1"):
        mb.load(path, format="bnet")
    with pytest.raises(mb.InputError, match="format must be one of"):
        mb.load(path, format="ginml")
    with pytest.raises(mb.ParseError, match=r"markovbn\.load"):
        mb.parse(str(path))


def test_a_wide_rule_is_never_tabulated():
    inputs = ", ".join(f"x{i}" for i in range(80))
    net = mb.parse(f"A, maj({inputs}); B, all({inputs})")
    assert [(rule.arity, rule._table) for rule in net._rules[:2]] == [(80, None)] * 2


PIECES = [*"()[],;=*!&|^$:#`\"'\\\n\t -+/<>.019tA\x00é²", "maj(", "sumis(", "not ", "->", "/*"]


@settings(max_examples=500)
@given(
    st.sampled_from(SPELLINGS),
    st.lists(
        st.tuples(st.integers(0, 80), st.integers(0, 3), st.sampled_from(["", *PIECES])), max_size=4
    ),
    st.sampled_from([None, None, "bnet", "booleannet", "aeon"]),
)
def test_mangled_text_gives_only_our_errors(text, edits, forced):
    for place, cut, piece in edits:
        text = text[:place] + piece + text[place + cut :]
    with contextlib.suppress(mb.ParseError):
        net = quietly(mb.parse, text, format=forced)
        assert len(set(net.nodes)) == len(net.nodes) > 0
