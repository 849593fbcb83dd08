"""The plan tree, with a question whose answer can be found by brute force: the fixed points."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest

import markovbn as mb
from markovbn.chain.plan import Plan, Planner, Split, fold, leaves, reached, route
from markovbn.ensembles import nk_network
from markovbn.network.subnetwork import Subnetwork


@dataclass(frozen=True, eq=False)
class FixedPoints(Plan):
    positions: list
    states: set


class FixedPointPlanner(Planner):
    def factors(self, net, known):
        return [self.split(part, known) for part in net.parts()]

    def inputs(self, part):
        return part.inputs

    def leaf(self, part, known):
        return FixedPoints(part.positions, fixed_points(part.network()))


def fixed_points(net):
    states = itertools.product((0, 1), repeat=len(net.nodes))
    return set(itertools.compress(states, mb.transition_matrix(net).diagonal() == 1))


def count(plan):
    return fold(plan, lambda leaf: len(leaf.states), lambda _, both: sum(both), math.prod)


def plan_of(net):
    return FixedPointPlanner().plan(Subnetwork.of(net), None)


@pytest.mark.parametrize("seed", range(20))
def test_folding_and_routing_agree_with_the_whole_network(seed):
    rules = nk_network(9, 2, seed=seed).rules
    net = mb.Network.from_rules(rules | {name: name for name in list(rules)[: seed % 5]})
    plan, expected = plan_of(net), fixed_points(net)
    assert count(plan) == len(expected)

    bits = np.array(list(itertools.product((0, 1), repeat=9)), np.uint8)
    fixed, met = np.ones(len(bits), bool), np.zeros_like(bits)
    for step, rows in route(plan, np.packbits(bits, axis=1)):
        positions = [step.node] if isinstance(step, Split) else step.positions
        met[np.ix_(rows, positions)] += 1
        if not isinstance(step, Split):
            fixed[rows] &= [tuple(row) in step.states for row in bits[rows][:, positions].tolist()]
    assert set(map(tuple, bits[fixed].tolist())) == expected
    assert (met == 1).all()


def test_equal_subnetworks_share_their_plan():
    plan = plan_of(mb.parse("A, A ^ " + " ^ ".join(f"i{k}" for k in range(40))))
    assert len(leaves(plan)) == 1  # The other remainder, "A, A", is an input again.
    assert count(plan) == 2**40


def test_branches_of_probability_zero_are_left_out():
    plan = plan_of(mb.parse("A, B & x | !B & !x\nB, A"))
    assert len(leaves(plan)) == len(leaves(reached(plan, lambda node: 0.3))) == 2
    (on,), (off,) = (leaves(reached(plan, lambda node, p=p: p)) for p in (1.0, 0.0))
    assert (on.states, off.states) == ({(0, 0), (1, 1)}, set())


def test_too_many_inputs_are_refused_by_name():
    with pytest.raises(mb.TooLargeError, match="too many inputs"):
        plan_of(mb.parse("A, " + " | ".join(f"i{k}" for k in range(260))))
