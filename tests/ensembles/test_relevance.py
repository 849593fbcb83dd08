import pickle

import numpy as np
import pytest
from hypothesis import given, settings

import markovbn as mb
from markovbn.ensembles import join_modules, loop, nk_network, relevant_network, structure, sweep
from tests import corpus
from tests.reference import table_strategy, table_successors, walk_basins


def classify(tables, frozen):
    """The relevant nodes and their components, from flips of every state and path matrices."""
    names = list(tables)
    n, successors = len(names), table_successors(tables)
    bit = {name: 1 << (n - 1 - i) for i, name in enumerate(names)}
    free = [name for name in names if name not in frozen]
    states = [s for s in range(2**n) if all(bool(s & bit[k]) == v for k, v in frozen.items())]
    arrows = np.zeros((len(free), len(free)), int)
    for i, source in enumerate(free):
        changes = [successors[s] ^ successors[s ^ bit[source]] for s in states]
        arrows[i] = [any(change & bit[target] for change in changes) for target in free]
    paths = sum(np.linalg.matrix_power(arrows, steps) for steps in range(1, n + 1)) > 0
    relevant = [name for i, name in enumerate(free) if (paths[i] & paths.diagonal()).any()]
    groups = {tuple(np.flatnonzero(row)) for row in paths & paths.T if row.any()}
    parts = {(tuple(free[i] for i in g), arrows[np.ix_(g, g)].sum() - len(g)) for g in groups}
    return tuple(relevant), parts


def spread_constants(tables):
    n, successors, frozen = len(tables), table_successors(tables), {}
    states = range(2**n)
    for _ in range(n):
        for i, name in enumerate(tables):
            if len(values := {successors[s] >> (n - 1 - i) & 1 for s in states}) == 1:
                frozen[name] = values.pop()
                states = [s for s in states if s >> (n - 1 - i) & 1 == frozen[name]]
    return frozen


def steady_on_attractors(tables):
    n, cycles = len(tables), walk_basins(table_successors(tables))[0]
    values = [{s >> (n - 1 - i) & 1 for cycle in cycles for s in cycle} for i in range(n)]
    return {name: seen.pop() for name, seen in zip(tables, values, strict=True) if len(seen) == 1}


@settings(max_examples=200)
@given(table_strategy(7, 3))
def test_both_methods_equal_their_definitions(tables):
    net = mb.Network.from_truth_tables(tables)
    frozen = {"structural": spread_constants(tables), "exact": steady_on_attractors(tables)}
    for method in frozen:
        found = structure(net, method=method)
        assert found.frozen == frozen[method]
        parts = {(part.nodes, part.excess) for part in found.components}
        assert (found.relevant, parts) == classify(tables, frozen[method])
        assert sorted([*found.frozen, *found.irrelevant, *found.relevant]) == sorted(tables)
    assert set(found.self_freezing) == frozen["exact"].keys() - frozen["structural"].keys()


@pytest.mark.parametrize("seed", range(40))
def test_the_reduction_keeps_the_attractors(seed):
    net = nk_network(14, seed=seed)
    attractors = mb.basins(net).attractors
    states = np.concatenate([attractor.states for attractor in attractors])
    steady = {n: int(c[0]) for n, c in zip(net.nodes, states.T, strict=True) if np.ptp(c) == 0}
    assert structure(net, method="exact").frozen == steady
    if structure(net).relevant:
        reduced = mb.basins(relevant_network(net)).attractors
        assert sorted(reduced.lengths) == sorted(attractors.lengths)
    else:
        assert len(states) == 1
        with pytest.raises(mb.InputError, match="no node is relevant"):
            relevant_network(net)


@pytest.mark.parametrize("model", corpus.cases(["021", "023", "026"]))
def test_published_models(model):
    net = mb.load(corpus.model_path(model))
    fixed = [attractor.fixed.items() for attractor in mb.basins(net).attractors]
    assert structure(net, method="exact").frozen == dict(set.intersection(*map(set, fixed)))


def test_delayed_copies_can_freeze_a_node_that_is_in_no_loop():
    net = mb.parse("A, !A\nB, A\nC, A & B\nD, C & D\nE, A & !B")
    assert structure(net).frozen == {}
    found = structure(net, method="exact")
    assert (found.frozen, found.irrelevant) == ({"C": 0, "D": 0}, ("B", "E"))


def test_a_path_between_loops_is_relevant_but_in_no_strong_component():
    net = mb.parse("A, A\nB, A\nC, B & C\nD, C\nE, 1")
    table = pickle.loads(pickle.dumps(structure(net))).to_frame()
    assert list(table.role) == ["relevant"] * 3 + ["irrelevant", "frozen"]
    assert list(table.component.fillna(-1)) == [0, -1, 1, -1, -1]
    assert table.value.dropna().to_dict() == {"E": 1}
    (whole,) = structure(net, connection="weak").components
    assert (whole.nodes, whole.excess) == (("A", "B", "C"), 1)


def test_rules_too_wide_for_a_table():
    inputs = [f"i{number}" for number in range(70)]
    net = mb.parse(f"on, 1\nA, on | {' | '.join(inputs)}\nB, A & B & {' & '.join(inputs)}")
    found = structure(net)
    assert found.frozen == {"on": 1, "A": 1}
    assert set(found.relevant) == {"B", *inputs}


def test_a_hundred_thousand_nodes_in_one_long_chain_and_loop():
    chain = loop(50_001).fix({"x50001": 1})
    found = structure(join_modules([chain, loop(50_000)]))
    assert (len(found.frozen), len(found.relevant), found.components[0].excess) == (50_000,) * 2 + (
        0,
    )


def test_the_exact_method_runs_on_large_networks_with_few_relevant_nodes():
    nets = (nk_network(2000, seed=seed) for seed in range(50))
    net = next(net for net in nets if 5 < len(structure(net).relevant) < 16)
    found = structure(net, method="exact")
    for seed in range(3):
        late = mb.simulate(net, 400, seed=seed).iloc[300:]
        assert (late[list(found.frozen)] == list(found.frozen.values())).all(axis=None)


def test_relevant_nodes_are_a_shrinking_share_of_critical_networks():
    table = sweep(nk_network, {"n": [150, 2400]}, 70, "relevant_nodes", seed=0, n_jobs=1)
    small, large = table.groupby("n").relevant_nodes.mean()
    assert 0.2 < np.log(large / small) / np.log(16) < 0.7


def test_bad_arguments():
    with pytest.raises(mb.InputError, match="deterministic Network"):
        structure("model.bnet")
    with pytest.raises(mb.InputError, match="'structural', 'exact'"):
        structure(loop(2), method="quick")


def test_the_exact_method_refuses_a_partial_list_of_attractors():
    inputs = mb.parse("\n".join(f"x{i}, x{i}" for i in range(40)))
    with pytest.raises(mb.TooLargeError, match=r'40 relevant nodes.*method="structural"'):
        structure(inputs, method="exact")
