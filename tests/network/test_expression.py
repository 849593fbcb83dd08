import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovbn as mb


def network(text, names="ABC"):
    """The rule of X, after nodes that keep their values."""
    return mb.Network.from_rules({name: f"`{name}`" for name in names} | {"X": text})


def values(net):
    """The truth table of the last node, in the nodes before it."""
    return (mb.transition_matrix(net).indices[::2] & 1).tolist()


def printed(net):
    return mb.Network.from_rules(net.rules)


def saved(net, folder):
    """The network after its way through a file, whose rules have only AND, OR and NOT."""
    mb.save(net, folder / "net.bnet")
    return mb.load(folder / "net.bnet")


def expected(function, arity=3):
    return [int(bool(function(*row))) for row in itertools.product((0, 1), repeat=arity)]


# The doubts about an operator's meaning are tested with the formats.
doubtful = pytest.mark.filterwarnings("ignore::markovbn.MarkovBNWarning")


@doubtful
@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("A | B & !C", lambda a, b, c: a or (b and not c)),
        ("A OR B AND NOT C", lambda a, b, c: a or (b and not c)),
        ("A ∨ B ∧ ¬C", lambda a, b, c: a or (b and not c)),
        ("A + B * ~C", lambda a, b, c: a or (b and not c)),
        ("A || B && !!C", lambda a, b, c: a or (b and c)),
        ("not(A)And not (B oR C)", lambda a, b, c: not (a or b or c)),
        ("A & B ^ C", lambda a, b, c: a and b != c),
        ("A ^ B | C", lambda a, b, c: a != b or c),
        ("!A xor B ⊕ C", lambda a, b, c: (a + b + c) % 2 == 0),
        ("A => B => C", lambda a, b, c: not a or not b or c),
        ("A | B => C", lambda a, b, c: c or not (a or b)),
        ("A <=> B => C", lambda a, b, c: a == (c >= b)),
        ("A & TRUE | False & 1 | 0", lambda a, b, c: a),
        ("A(t) & B[t] & C[-1]", lambda a, b, c: a and b and c),
        ("ALL(A, B | C)", lambda a, b, c: a and (b or c)),
        ("!Any(A, all(B, C))", lambda a, b, c: not (a or (b and c))),
        ("maj(A, B)", lambda a, b, c: a and b),
        ("MAJ(A, A, B, C)", lambda a, b, c: 2 * a + b + c > 2),
        ("sumgt(A,B,1)", lambda a, b, c: a + b > 1),
        ("sumlt(A, !B, C, 2)", lambda a, b, c: a + 1 - b + c < 2),
        ("SumIs(A, 1, C, 2) & B", lambda a, b, c: a + c == 1 and b),
        ("sumgt(A, " + "9" * 5000 + ")", lambda a, b, c: 0),
    ],
    ids=lambda item: item[:30] if isinstance(item, str) else "",
)
def test_meaning_before_and_after_printing(text, function):
    assert values(network(text)) == values(printed(network(text))) == expected(function)


@pytest.mark.parametrize(
    "name",
    [
        "IL-6",
        "4EBP",
        "Ca2+c",
        "Ca2+",
        "Ara-",
        "NF/kB",
        "NFκB",
        "NOTCH",
        "ORC1",
        "Bcl2:Bax",
        "14-3-3",
    ],
)
def test_names(name):
    assert mb.Network.from_rules({"X": f"not({name} or {name})&{name}"}).nodes == ("X", name)


@doubtful
def test_a_node_wins_over_a_keyword():
    names = ("Not", "XOR", "maj")
    found = values(network("Not and not XOR xor maj | Not Not & maj(maj)", names))
    assert found == expected(lambda n, x, m: (n and (not x) != m) or (not n and m))


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("(A", 1, "never closed"),
        ("A) & B", 2, "closes nothing"),
        ("A &", 3, "ends after '&'"),
        ("A and or B", 7, "expected a name"),
        ("A B", 3, "operator is missing"),
        ("A - B", 3, "negation"),
        ("A & B'", 6, "negation"),
        ("(A, B)", 3, "unexpected ','"),
        ("maj()", 5, "expected a name"),
        ("sumgt(A, B)", 1, "whole number"),
        ("A & f(B)", 5, "uninterpreted"),
        ("A & 2", 5, "multi-valued"),
        ("A:2", 1, "multi-valued"),
        ("A >= 1", 3, "comparisons"),
        ("A or Random", 6, "Random"),
        ("A | B[-2]", 5, "temporal"),
        ("B(t-1)", 1, "temporal"),
        ("timegt(3)", 1, "temporal"),
        ("all[d=-3..-1](A[d])", 1, "temporal"),
        ("`A", 1, "never closed"),
        ("  ", 1, "empty"),
    ],
)
def test_errors_name_cause_and_place(text, column, cause):
    with pytest.raises(mb.InputError, match=f"the rule of X, column {column}: .*{cause}"):
        network(text)


def test_deep_nesting_is_read_and_printed_without_recursion():
    depth = 12_000
    text = "".join(f"x{i % 50} {'&|'[i % 2]} (" for i in range(depth)) + "y" + ")" * depth
    again = printed(network(text)).rules["X"]
    assert again.count("&") == again.count("|") == depth / 2
    with pytest.raises(mb.InputError, match="nested more than"):
        network("(" * 10**6 + "A" + ")" * 10**6)


@pytest.mark.parametrize("arity", [1, 2, 5, 8, 13, 32, 33, 64, 80])
def test_counting_on_both_sides_of_each_threshold(arity):
    names = [f"x{i}" for i in range(arity)]
    rng = np.random.default_rng(arity)
    tests = {"sumgt": int.__gt__, "sumlt": int.__lt__, "sumis": int.__eq__}
    cases = list(itertools.product(tests, {0, 1, arity // 2, arity, 200}))
    rules = {f"{word}_{count}": f"{word}({', '.join(names)}, {count})" for word, count in cases}
    net = mb.Network.from_rules(rules)
    near = {count + step for _, count in cases for step in (-1, 0, 1)}
    for total in range(arity + 1) if arity < 32 else near.intersection(range(arity + 1)):
        start = [0] * len(cases) + (1 * (rng.permutation(arity) < total)).tolist()
        found = mb.simulate(net, 2, start=start).to_numpy()[1, : len(cases)]
        assert found.tolist() == [tests[word](total, count) for word, count in cases]


def test_a_wide_majority_keeps_its_text_even_when_pickled(tmp_path):
    text = f"maj({', '.join(f'x{i}' for i in range(80))})"
    net = pickle.loads(pickle.dumps(network(text)))
    assert net.rules["X"] == text
    with pytest.raises(mb.TooLargeError, match="rule of X"):
        mb.save(net, tmp_path / "net.aeon")


def test_parity_stays_short(tmp_path):
    chain = network(" ^ ".join(f"x{i}" for i in range(64)))
    assert saved(chain, tmp_path).rules["X"].count("x") == 64**2
    names, parity = [f"x{i}" for i in range(18)], np.bitwise_count(np.arange(2**18)) % 2
    table = mb.Network.from_truth_tables({"X": (names, parity)})
    assert table.rules["X"].count("x") == 18
    assert saved(table, tmp_path).rules["X"].count("x") < 2 * 18**2


def combine(children):
    def join(left, sign, right):
        python = {"&": "{} and {}", "|": "{} or {}", "^": "{} != {}", "<=>": "{} == {}"}
        return f"({left[0]} {sign} {right[0]})", f"({python[sign].format(left[1], right[1])})"

    negated = children.map(lambda pair: (f"!{pair[0]}", f"(not {pair[1]})"))
    return negated | st.builds(join, children, st.sampled_from(["&", "|", "^", "<=>"]), children)


@given(st.recursive(st.sampled_from("ABCD01").map(lambda x: (x, x)), combine, max_leaves=25))
def test_agrees_with_python(tmp_path_factory, pair):
    text, python = pair
    truth = expected(eval(f"lambda A, B, C, D: {python}"), 4)  # noqa: S307
    net = network(text, "ABCD")
    assert values(net) == values(printed(net)) == truth
    assert values(saved(net, tmp_path_factory.getbasetemp())) == truth


def test_every_table_of_three_inputs_prints():
    for table in range(256):
        rows = [table >> row & 1 for row in range(8)]
        text = mb.Network.from_truth_tables({"X": (list("ABC"), rows)}).rules["X"]
        assert values(network(text)) == rows


def test_rules_to_network_and_back():
    rules = {"A": "B & !`Cyclin D`", "B": "1", "or": "`or` | A", "7": "`7`"}
    net = mb.Network.from_rules(rules | {"B": True})
    assert net.nodes == ("A", "B", "or", "7", "Cyclin D")
    assert net.rules == rules | {"Cyclin D": "`Cyclin D`"}


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"A": "A", "B": "A & (B"}, "the rule of B, column 5: this '\\(' is never closed"),
        ({"A": "", "B": "A"}, "the rule of A, column 1: the rule is empty"),
        ({"A": None}, "must be text"),
        ({}, "at least one node"),
        ("A, B", "mapping"),
    ],
)
def test_bad_rule_mappings(rules, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Network.from_rules(rules)
