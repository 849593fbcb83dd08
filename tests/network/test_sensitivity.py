import math

import numpy as np
import pytest
from hypothesis import given

import markovbn as mb
from tests import corpus, reference


@given(reference.table_strategy())
def test_sensitivity_and_wiring_match_flipping_every_bit(tables):
    n = len(tables)
    successors = np.array(reference.table_successors(tables))
    changes = [successors ^ successors[np.arange(2**n) ^ 1 << (n - 1 - i)] for i in range(n)]
    effect = np.array([[(c >> (n - 1 - j) & 1).mean() for j in range(n)] for c in changes])
    bias = np.array([(successors >> (n - 1 - j) & 1).mean() for j in range(n)])
    net = mb.Network.from_truth_tables(tables)
    assert mb.node_sensitivity(net).tolist() == effect.sum(axis=0).tolist()
    by_bias = 2 * (effect > 0).sum(axis=0) * bias * (1 - bias)
    assert mb.sensitivity(net, method="bias") == pytest.approx(by_bias.mean())
    assert sorted(mb.wiring_graph(net).get_edgelist()) == list(map(tuple, np.argwhere(effect)))
    assert mb.excess(net) == np.count_nonzero(effect) - n


def test_wide_rules_have_their_closed_forms():
    names = [f"x{i}" for i in range(81)]
    rules = {"any": " | ".join(names), "odd": " ^ ".join(names), "most": f"maj({','.join(names)})"}
    found = mb.node_sensitivity(mb.Network.from_rules(rules))
    expected = [81 / 2**80, 81, 81 * math.comb(80, 40) / 2**80]
    assert found.iloc[:3].tolist() == pytest.approx(expected, rel=1e-12, abs=0)


def test_an_input_whose_influence_underflows_still_has_its_arrow():
    rule = " & ".join(f"x{i}" for i in range(1500)) + " & (y | x7)"
    assert mb.wiring_graph(mb.Network.from_rules({"A": rule})).indegree(0) == 1500


def test_probabilistic_rules_are_averaged():
    net = mb.parse("A, A ^ B, 0.25\nA, 1, 0.75\nB, A, 1")
    assert mb.node_sensitivity(net).tolist() == [0.5, 1.0]
    assert mb.excess(net) == 1


def test_cell_cycle():
    net = mb.datasets.cell_cycle()
    assert (mb.sensitivity(net), mb.excess(net)) == (1.01875, 25)


@corpus.needs_corpus
def test_a_model_with_an_80_input_rule():
    net = mb.load(corpus.model_path("122"))
    assert (mb.node_sensitivity(net) <= mb.wiring_graph(net).indegree()).all()


def test_bad_arguments():
    with pytest.raises(mb.InputError, match="'exact', 'bias'"):
        mb.sensitivity(mb.datasets.two_node(), method="paper")
    with pytest.raises(mb.InputError, match=r"markovbn\.load"):
        mb.sensitivity("model.bnet")


@pytest.mark.parametrize("seed", range(2))
def test_signs_and_sensitivities_of_wide_rules_agree_with_their_tables(seed):
    rng = np.random.default_rng(seed)
    terms = [
        " & ".join(
            f"{'!' * bool(i % 3 == 0 or rng.random() < 0.03)}x{i}" for i in rng.choice(16, 4)
        )
        for _ in range((5, 40)[seed % 2])
    ]
    text = " | ".join(
        [*terms, "x1 & y | x1 & !y", "x2 & z & x4 | x2 & !z", "u & (v ^ w) & p & q & r"]
    )
    net = mb.parse(f"A, {text}")
    # An axis for each regulator, so that a difference along it is that regulator's effect.
    axes = np.indices((2,) * len(net.inputs), bool, sparse=True)
    values = dict(zip(net.inputs, axes, strict=True))
    table = eval(text.replace("!", "~"), values)  # noqa: S307
    expected, sensitivity = {}, 0
    for axis, name in enumerate(net.inputs):
        off, on = (np.array(half).ravel() for half in np.split(table, 2, axis))
        sensitivity += np.count_nonzero(off != on) / len(off)
        if sign := ["", "positive", "negative", "dual"][(on > off).any() + 2 * (on < off).any()]:
            expected[net.nodes.index(name)] = sign
    assert {e.source: e["sign"] for e in mb.wiring_graph(net).es if e.target == 0} == expected
    assert mb.node_sensitivity(net)["A"] == pytest.approx(sensitivity, rel=1e-14)


def test_a_regulator_that_rules_use_both_ways_is_dual():
    net = mb.parse("A, B & C, 0.5; A, !B, 0.5")
    assert mb.wiring_graph(net).es["sign"] == ["dual", "positive", "positive", "positive"]
