import contextlib
import pickle
import typing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from markovbn.formats.table import FORMATS, READ, WRITTEN, ReadFormat, WrittenFormat
from markovbn.network.network import rules_of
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
    "A = {B AND NOT C}\nB = [A OR\n{C}]",
    "A = majority(B, !C)\nB = Majority(A, C, 1)",
    "A: B & !C\nB: A | C",
    "# bioLQM\nA:B&!C; B : (A | C)",
    "B & ^C -> A\nA -> B # why\nC -> B",
    "// BoolSim, with a comma\nB->A; C -| A; A&^^A->B; C -> B",
    "node A { logic = B & !C; }\nNode B {logic=A OR C;} node C {}",
    ".v 3\n.l 1 A\n.l 2 B\n.l 3 C\n.n 1 2 2 3\n10 1\n.n 2 2 1 3\n1- 1\n-1 1\n.n 3 1 3\n1 1",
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
        ("A -> B; ^B -> A", [1, 3, 0, 2]),
        ("A: !B; B: A", [2, 0, 3, 1]),
        ("A, S; B, T", [0, 5, 10, 15] * 4),
        ("A, Input; B, A & Input", [0, 5, 0, 5, 0, 7, 0, 7]),
        ("A, Na", [0, 3, 0, 3]),
        ("A, `NA`", [0, 3, 0, 3]),
        ("TF, Target; Target, TF", [0, 2, 1, 3]),
        ("new_A = A; A = new_A", [0, 2, 1, 3]),
        ("Cdc20;1\nClb2;Cdc20;1", [2, 2, 3, 3]),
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


@pytest.mark.parametrize("rule", ["{}, {}", "{} = {}", "{}\t{}", "{}: {}"])
def test_names_with_a_minus_or_a_semicolon(rule):
    rules = [("CYCD3;1", "NF−kB & !CDKA;1"), ("NF−kB", "CYCD3;1")]
    for separator in "\n", "; " if "\t" not in rule else "\n\n":
        net = mb.parse(separator.join(rule.format(*pair) for pair in rules))
        assert net.nodes == ("CYCD3;1", "NF−kB", "CDKA;1")
        assert mb.Network.from_rules(net.rules) == net


@pytest.mark.parametrize(
    "text",
    [
        "A = B, 0.7; A = not B, 0.3; B = B, 1",
        "A, B, 0.7; A, !B, 0.3; B, B, 1",
        "A, all(B, B), 7/10\nB, B\nA, !B, 3e-1",
        "targets;factors;probabilities\nA;B;0,7\nA;!B;0,3",
        "targets, factors, probabilities (p)\nA, B, 0.7\nA, !B, 0.3",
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
        ("A = {B OR C)", 1, 12, "closes nothing"),
        ("A: B\nB, A\nC: A", 2, 1, "such as 'A: B"),
        ("^A -> B\nA | B -> A", 2, 1, "such as 'A & "),
        ("A -> B\nB -| A", 1, 1, "no rule for B, A.*boolsim"),
        ("A <- B:2", 1, 6, "multi-valued.*booleanize"),
        ("source,target; A,B; B,C; C,A", None, None, "edge list.*no rules"),
        ('"From","To","Weight"\nA,B,1\nB,A,1', None, None, "edge list"),
        ("target\tsource\nA\tB", None, None, "edge list"),
        ("Source\tInteraction\tTarget\nA\t1\tB", None, None, "edge list"),
        ("A,B,+\nB,C,-\nC,A,+", 1, 5, "edge list"),
        ("A B\nB C", 1, 1, "edge list"),
        ("A\t1\tB\nB\t-1\tC", 1, 5, "SIF"),
        ("A activates B C\nB inhibits A", 1, 1, "SIF"),
        ("0 1 -1\n1 0 0\n-1 1 0", 1, 1, "matrix.*threshold"),
        (",A,B\nA,0,-1\nB,1,0", 1, 1, "matrix.*threshold"),
        ("type=synchronous\nn=1\nnodeNames\nx0\nendNodeNames", None, None, "ASSA"),
        ("max_time = 5;\nA.istate = 1;", None, None, r"\.cfg.*give its \.bnd"),
        ("version https://git-lfs.github.com/spec/v1", None, None, "Git LFS"),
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
        ("A = C AND NOTB; B = A; C = B", r"NOTB \(for NOT B\)", ("A", "B", "C", "NOTB")),
        ("A = notErk", r"notErk \(for not Erk\)", ("A", "notErk")),
        ("A = AORB; B = A", r"AORB \(for A OR B\)", ("A", "B", "AORB")),
        ("IL-6, A; A, IL_6", r"punctuation: IL_6 \(from IL-6\)", ("IL-6", "A", "IL_6")),
        ("A, NF-kB | nfkb", r"punctuation: nfkb", ("A", "NF-kB", "nfkb")),
        ("^IL6 -> IL_6", "punctuation: IL6", ("IL_6", "IL6")),
        ("A, input; B, A", "'input' is taken as a placeholder.*inputs of A;", ("A", "B")),
        ("A = NA; B = A; C = NA", "placeholder.*inputs of A, C;", ("A", "B", "C")),
        ("Protein,Regulation; A, B; B, A", "taken as a header", ("A", "B")),
        ("My model\nV1\tV2\nA\tB", "line 2.*taken as a header", ("A", "B")),
        ("Gene name,Its next state\nA, B", "taken as a header", ("A", "B")),
        ("new_A = B; new_B = not A", "next values: new_A of A", ("A", "B")),
        ("A_next = A & S", "next values", ("A", "S")),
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
        mb.load(path, format="sif")
    with pytest.raises(mb.ParseError, match=r"markovbn\.load"):
        mb.parse(str(path))


@pytest.mark.parametrize(("names", "annotation"), [(READ, ReadFormat), (WRITTEN, WrittenFormat)])
def test_a_type_checker_knows_every_format(names, annotation):
    endings = {ending[1:] for name in names for ending in FORMATS[name].endings}
    assert set(typing.get_args(annotation)) == {*names, *endings}


def test_the_name_decides_only_between_lookalikes(tmp_path):
    for name, text, rules in [
        ("a.net", "A -> B\nB -| A", "B, A; A, !B"),
        ("a.net", "A, B", "A, B"),
        ("a.bnd", "A : A | B ^ A; B : B", "A, (A | B) ^ A; B, B"),
        ("a.txt", "A : A | B ^ A; B : B", "A, A | (B ^ A); B, B"),
    ]:
        (tmp_path / name).write_text(text)
        assert same(mb.load(tmp_path / name, config=[]), mb.parse(rules))


def test_notes_stay_with_the_network_and_out_of_comparisons():
    net, plain = quietly(mb.parse, "A = A + B"), mb.parse("A = A | B")
    assert (net, hash(net), plain.notes) == (plain, hash(plain), ())
    assert pickle.loads(pickle.dumps(net)).notes == net.notes != ()
    assert quietly(mb.parse, "A, A + B, 0.5; A, B, 0.5").fix({"B": 1}).notes == net.notes


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lambda: "A, " + "(" * 2**21, "line 1, column 200004: parentheses are nested"),
        (
            lambda: "A, B\nB, " + "!" * 2**23,
            "line 2, column 1: this line passes the limit of 8 MiB",
        ),
        (lambda: "A, " + ("!" * 2**20 + "\\\n") * 8 + "A", "longer than the limit of 8 MiB"),
        (lambda: "A\n" * 2**22, "more than 4,000,000 lines"),
        (lambda: "A, " + "maj(A, B, " * 1001 + "A" + ")" * 1001, "nested more than 1,000 deep"),
        (lambda: "A, maj(" + "A, " * 50_000 + "A)", "limit of 50,000 operands"),
    ],
)
def test_limits(text, cause):
    with pytest.raises(mb.ParseError, match=cause):
        mb.parse(text())


def test_a_wide_rule_is_never_tabulated():
    inputs = ", ".join(f"x{i}" for i in range(80))
    net = mb.parse(f"A, maj({inputs}); B, all({inputs})")
    assert [(rule.arity, rule._table) for rule in rules_of(net)[:2]] == [(80, None)] * 2


PIECES = [*"()[],;=*!&|^$:#`\"'\\\n\t -+/<>.019tA\x00é²", "maj(", "sumis(", "not ", "->", "/*"]


@settings(max_examples=400)
@given(
    st.sampled_from(SPELLINGS),
    st.lists(
        st.tuples(st.integers(0, 80), st.integers(0, 3), st.sampled_from(["", *PIECES])), max_size=4
    ),
    st.sampled_from([None, None, *READ]),
)
def test_mangled_text_gives_only_our_errors(text, edits, forced):
    for place, cut, piece in edits:
        text = text[:place] + piece + text[place + cut :]
    with contextlib.suppress(mb.ParseError):
        net = quietly(mb.parse, text, format=forced)
        assert len(set(net.nodes)) == len(net.nodes) > 0
