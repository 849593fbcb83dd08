from hypothesis import given

import markovbn as mb
from markovbn.network.subnetwork import Subnetwork
from tests.reference import network_strategy

NET = mb.parse("A, B & S\nB, A\nC, A | C & !C\nD, !D\nE, C & D\nK, 1\nL, L | !K")


def names(part):
    return "".join(part.names[node] for node in part.positions)


def test_core_parts_and_upstream():
    whole = Subnetwork.of(NET)
    assert names(whole.core()) == "ABDKLS"
    assert [names(part) for part in whole.core().parts()] == ["ABS", "D", "KL"]
    assert names(whole.upstream([2])) == "ABCS"
    assert whole.inputs == [7]


def test_a_condition_shrinks_the_core_again():
    off = Subnetwork.of(NET).given({7: 0})
    assert names(off.core()) == "DKL"
    rest, frozen = off.spread()
    assert (names(rest), frozen) == ("DL", {0: 0, 1: 0, 2: 0, 4: 0, 5: 1})
    assert off.spread(among={0, 2})[1] == {0: 0, 2: 0}
    assert off.core().key == Subnetwork.of(NET).given({7: 0}).core().key


def test_spreading_constants_keeps_the_attractors_but_not_their_weights():
    net = mb.parse("K, 1\nL, L | !K")
    assert mb.basins(net).weights.tolist() == [0.25, 0.75]
    assert mb.basins(Subnetwork.of(net).spread()[0].network()).weights.tolist() == [0.5, 0.5]


def test_rules_that_become_equal_are_merged():
    net = mb.parse("targets, factors, probabilities\nA, A & S, 0.3\nA, A, 0.7")
    assert Subnetwork.of(net).given({1: 1}).network() == mb.parse("A, A")
    assert isinstance(Subnetwork.of(net).given({1: 0}).network(), mb.ProbabilisticNetwork)


@given(network_strategy(6))
def test_the_unfrozen_nodes_are_those_that_spreading_leaves(net):
    (free, frozen), (rest, spread) = Subnetwork.unfrozen(net), Subnetwork.of(net).spread()
    assert (free.key, frozen) == (rest.key, spread)


def test_a_rule_keeps_its_form_whatever_was_simplified_before():
    parsed = mb.parse("A, A & B; B, A")
    tabulated = mb.Network.from_truth_tables({"A": (["A", "B"], [0, 0, 0, 1]), "B": ("A", [0, 1])})
    forms = [Subnetwork.of(net).rules[0][0].rule.tabulated for net in (parsed, tabulated)]
    assert forms == [False, True]
