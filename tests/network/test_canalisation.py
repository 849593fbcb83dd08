import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovbn as mb
from markovbn.ensembles import canalisation, random_rule


@pytest.mark.parametrize(
    ("k", "canalising", "nested"), [(0, 0, 0), (1, 2, 2), (2, 12, 8), (3, 118, 64)]
)
def test_the_known_numbers_of_canalising_rules(k, canalising, nested):
    found = [canalisation(table) for table in itertools.product((0, 1), repeat=2**k)]
    assert sum(rule.is_canalising for rule in found) == canalising
    assert sum(rule.is_nested for rule in found) == nested


@given(st.integers(1, 6), st.sampled_from(["biased", "canalising", "nested"]), st.integers(0, 9999))
def test_the_first_forcing_input_gives_the_output(k, kind, seed):
    table = random_rule(k, 0.2, kind=kind, seed=seed)
    found = canalisation(table)
    for row, values in enumerate(itertools.product((0, 1), repeat=k)):
        state = dict(zip(found.inputs, values, strict=True))
        outputs = [f.output for layer in found.layers for f in layer if state[f.input] == f.value]
        assert outputs[:1] in ([], [table[row]])


def test_a_node_of_a_network():
    found = canalisation(mb.parse("A, !B & (C | (D & !E) | (E & !D)) & (F | !F)"), "A")
    assert found.to_frame().to_numpy().tolist() == [[1, "B", 1, 0], [2, "C", 1, 1]]
    assert (found.ignored, found.is_nested, found.depth) == (("F",), False, 2)


def test_a_rule_too_wide_for_a_table():
    either = " | ".join(f"i{number}" for number in range(60))
    found = canalisation(mb.parse(f"A, gate & ({either})"), "A")
    assert found.is_nested
    assert [len(layer) for layer in found.layers] == [1, 60]


@pytest.mark.parametrize("table", [[], [0, 1, 1], [0, 2], [[0, 1], [1, 0]], "01", None, [0, [1]]])
def test_what_is_no_truth_table_is_refused(table):
    with pytest.raises(mb.InputError, match="truth table"):
        canalisation(table)


def test_the_node_must_be_named_and_known():
    net = mb.parse("CycA, CycB")
    with pytest.raises(mb.InputError, match="name the node"):
        canalisation(net)
    with pytest.raises(mb.InputError, match="did you mean"):
        canalisation(net, "cyca")
