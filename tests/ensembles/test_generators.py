import collections
import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

import markovbn as mb
from markovbn.ensembles import (
    canalisation,
    join_modules,
    loop,
    loop_attractors,
    nk_network,
    random_component,
    random_rule,
    summarize,
    sweep,
)
from markovbn.network.network import regulators_of, rules_of
from tests.reference import network_strategy

seeds = st.integers(0, 2**32)


@pytest.mark.parametrize("parity", ["even", "odd"])
@pytest.mark.parametrize("n", range(1, 21))
def test_closed_forms_equal_enumeration(n, parity):
    found, closed = mb.basins(loop(n, parity)), loop_attractors(n, parity)
    assert closed.counts == collections.Counter(found.attractors.lengths.tolist())
    assert closed.count == len(found.attractors)
    assert closed.weight_entropy == closed.entropy
    assert closed.entropy == pytest.approx(found.entropy, rel=1e-12, abs=0)


@pytest.mark.parametrize("n", [45, 96, 256, 257, 360, 2310])
def test_large_loops_follow_the_totient_formulas(n):
    def totient(m):
        return sum(math.gcd(m, i) == 1 for i in range(1, m + 1))

    terms = {d: totient(d) * 2 ** (n // d) for d in range(1, n + 1) if n % d == 0}
    even, odd = loop_attractors(n), loop_attractors(n, "odd")
    assert even.count * n == sum(terms.values())
    assert odd.count * 2 * n == sum(term for d, term in terms.items() if d % 2)
    for closed in even, odd:
        table = closed.to_frame()
        assert table.share.sum() == pytest.approx(1)
        direct = (table.share * (n * math.log(2) - np.log(table.length))).sum()
        assert closed.entropy == pytest.approx(direct, rel=1e-14)


def test_the_entropy_of_a_huge_loop_needs_no_counts():
    closed = pickle.loads(pickle.dumps(loop_attractors(10**15, "odd")))
    assert closed.entropy == pytest.approx(1e15 * math.log(2) - math.log(2e15), rel=1e-15)
    assert "about 10^" in repr(closed)
    with pytest.raises(mb.TooLargeError):
        closed.counts  # noqa: B018


@given(st.integers(2, 7), st.floats(0, 1), st.booleans(), seeds)
def test_components_are_strongly_connected_with_the_excess_asked_for(n, part, self_loops, seed):
    excess = round(part * n * (n - 2 + self_loops))
    net = random_component(n, excess, self_loops=self_loops, seed=seed)
    graph = mb.wiring_graph(net)
    assert graph.ecount() == n + excess
    assert graph.is_connected("strong")
    assert self_loops or not any(graph.is_loop())
    assert net == random_component(n, excess, self_loops=self_loops, seed=seed)


@pytest.mark.parametrize(("n", "excess"), [(1, 0), (10, 90), (14, 182), (5000, 100)])
def test_components_at_the_ends_of_the_range(n, excess):
    assert mb.excess(random_component(n, excess, seed=1)) == excess


def test_component_rules_follow_the_recipe():
    rng = np.random.default_rng(0)
    drawn = [rule.table for _ in range(3000) for rule in random_component(3, 6, seed=rng)._rules]
    p = (1 - math.sqrt(1 - 2 / 3)) / 2
    odds = {}
    for table in range(256):
        cube = np.array([table >> row & 1 for row in range(8)]).reshape(2, 2, 2)
        if all(np.diff(cube, axis=axis).any() for axis in range(3)):
            ones = cube.sum()
            odds[table] = p**ones * (1 - p) ** (8 - ones) + (1 - p) ** ones * p ** (8 - ones)
    assert_drawn_with(drawn, odds)


@pytest.mark.parametrize(("n", "self_loops"), [(4, True), (4, False), (22, False)])
def test_added_arrows_are_uniform(n, self_loops):
    rng, ring = np.random.default_rng(0), {((i - 1) % n, i) for i in range(n)}
    drawn = []
    for _ in range(600):
        net = random_component(n, n, self_loops=self_loops, seed=rng)
        drawn += set(mb.wiring_graph(net).get_edgelist()) - ring
    free = {(s, t) for s in range(n) for t in range(n) if self_loops or s != t} - ring
    assert_drawn_with(drawn, dict.fromkeys(free, 1))


def test_components_of_ten_nodes_match_an_independent_computation():
    # Means of 2,500 networks a point, rounded to two or three digits.
    expected = {
        "entropy_if_several": [4.30, 1.55, 0.84, 0.64, 0.26],
        "mean_transient": [0, 7.6, 9.6, 5.7, 1.7],
        "one_attractor": [0, 0.07, 0.21, 0.31, 0.60],
        "frozen": [0, 0.07, 0.15, 0.16, 0.33],
    }
    grid = {"n": 10, "excess": [0, 1, 3, 10, 80]}
    means = summarize(sweep(random_component, grid, 600, list(expected), seed=0, n_jobs=1))
    for measure, values in expected.items():
        rows = means[means.measure == measure]
        error = rows["std"] / np.sqrt(rows["count"]) * math.sqrt(1 + 600 / 2500)
        assert (abs(rows["mean"] - values) <= 4 * error + 0.005).all()


@given(st.sampled_from([2, 5, 64, 65, 200]), st.integers(0, 9), st.booleans(), seeds)
def test_nk_networks_have_k_distinct_regulators(n, k, self_loops, seed):
    k = min(k, n - 1 + self_loops)
    net = nk_network(n, k, self_loops=self_loops, seed=seed)
    for node, read in enumerate(regulators_of(net)):
        assert len(set(read)) == k == rules_of(net)[node].arity
        assert set(read) <= set(range(n)) - (set() if self_loops else {node})


@pytest.mark.parametrize("n", [8, 70])
def test_nk_regulators_are_uniform(n):
    rng = np.random.default_rng(0)
    nets = [nk_network(n, 3, self_loops=False, seed=rng) for _ in range(100)]
    steps = [(r - i) % n for net in nets for i, read in enumerate(regulators_of(net)) for r in read]
    assert_drawn_with(steps, dict.fromkeys(range(1, n), 1))


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"k": 2}, 1),
        ({"k": 3, "bias": 0.9}, 0.54),
        ({"k": 5, "sensitivity": 1}, 1),
        ({"k": 4, "sensitivity": 2}, 2),
        ({"k": 4, "sensitivity": 0}, 0),
        ({"k": 5, "rules": "nested"}, 1),
    ],
)
def test_the_expected_sensitivity(arguments, expected):
    values = mb.node_sensitivity(nk_network(3000, **arguments, seed=0))
    assert abs(values.mean() - expected) <= 4 * values.sem()


def test_canalising_rules_equal_drawing_again_while_constant():
    p, odds = 0.3, collections.Counter()
    for axis, value, output, *free in itertools.product(range(2), repeat=5):
        table = np.insert(np.array([free]), value, output, axis=0)
        ones = output + sum(free)
        if 0 < ones < 3:
            odds[tuple(np.moveaxis(table, 0, axis).ravel())] += p**ones * (1 - p) ** (3 - ones)
    rng = np.random.default_rng(0)
    drawn = [tuple(random_rule(2, p, kind="canalising", seed=rng)) for _ in range(4000)]
    assert_drawn_with(drawn, odds)


@given(st.integers(1, 7), st.sampled_from([1e-300, 0.2, 0.5, 1 - 1e-16]), seeds)
def test_drawn_rules_are_of_their_kind(k, bias, seed):
    assert canalisation(random_rule(k, bias, kind="canalising", seed=seed)).is_canalising
    assert canalisation(random_rule(k, bias, kind="nested", seed=seed)).is_nested


def test_every_nested_rule_can_be_drawn():
    rng = np.random.default_rng(0)
    assert len({tuple(random_rule(3, kind="nested", seed=rng)) for _ in range(1500)}) == 64


@given(network_strategy(5), network_strategy(5))
def test_joined_modules_combine_their_cycles(first, second):
    parts, whole = [mb.basins(first), mb.basins(second)], mb.basins(join_modules([first, second]))
    phases = np.gcd.outer(*(part.attractors.lengths for part in parts))
    gain = parts[0].weights @ np.log(phases) @ parts[1].weights
    assert len(whole.attractors) == phases.sum()
    assert -1e-12 <= whole.entropy - parts[0].entropy - parts[1].entropy <= gain + 1e-12


def test_modules_keep_their_names_and_pins():
    net = join_modules({"left": loop(2).fix({"x1": 1}), "right": loop(1)})
    assert (net.nodes, net.fixed) == (("left_x2", "right_x1"), {"left_x1": 1})
    with pytest.raises(mb.InputError, match="'a_b_c' is given twice"):
        join_modules({"a": mb.parse("b_c, 1"), "a_b": mb.parse("c, 1")})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: random_component(10, 91), "from 0 to 90, not 91.* 100 arrows"),
        (lambda: random_component(10, 81, self_loops=False), "from 0 to 80"),
        (lambda: random_component(10, -1), "from 0 to 90"),
        (lambda: random_component(1, 0, self_loops=False), "at least 2"),
        (lambda: random_component(40, 1500), "from 1 to 30"),
        (lambda: nk_network(5, 6), "from 0 to 5"),
        (lambda: nk_network(5, 5, self_loops=False), "from 0 to 4"),
        (lambda: nk_network(5, 3, sensitivity=1.6), "from 0 to 1.5"),
        (lambda: nk_network(5, 3, math.nan), "from 0 to 1"),
        (lambda: nk_network(5, 3, 0.5, sensitivity=1), "not both"),
        (lambda: nk_network(5, 3, sensitivity=1, rules="nested"), "'biased' rules only"),
        (lambda: nk_network(5, 3, rules="canalizing"), "'canalising'"),
        (lambda: nk_network(10**13), "memory"),
        (lambda: random_rule(0, kind="nested"), "from 1 to 30"),
        (lambda: random_rule(2, 0, kind="canalising"), "between 0 and 1"),
        (lambda: loop(0), "at least 1"),
        (lambda: loop_attractors(3, True), "'even', 'odd'"),
        (lambda: join_modules([]), "at least one node"),
        (lambda: join_modules(loop(2)), "list or a mapping"),
        (lambda: join_modules([loop(2), 3]), "m2 must be a Network"),
    ],
)
def test_impossible_requests_are_refused_with_the_range(call, message):
    with pytest.raises(mb.MarkovBNError, match=message):
        call()


def assert_drawn_with(drawn, odds):
    counts = collections.Counter(drawn)
    assert counts.keys() <= odds.keys()
    expected = np.array(list(odds.values())) / sum(odds.values()) * len(drawn)
    assert chisquare([counts[key] for key in odds], expected).pvalue > 1e-3
