import dataclasses
from collections import Counter

import pytest

import markovbn as mb
from markovbn.attractors.result import answering, workings_of
from tests.questions.networks import random_network

WORDS = {"0": "off", "1": "on", "*": "oscillating"}


def by_loop(result, shares, names):
    total = Counter()
    for attractor, share in zip(result.attractors, shares, strict=True):
        marks = dict(zip(result.nodes, attractor.pattern, strict=True))
        total[tuple(WORDS[marks[name]] for name in names)] += share
    return dict(total)


def partial(found, kept=1):
    """`found` with only its first attractors listed."""
    listed = {"attractors": found.attractors.between(0, kept), "weights": found.weights[:kept]}
    return dataclasses.replace(
        found, _workings=workings_of(found)._replace(unlisted=found.n_attractors - kept), **listed
    )


def holds(table, truth, column):
    truth = truth[column].reindex(table.index, fill_value=0)
    return truth.between(table[f"{column}_low"] - 1e-12, table[f"{column}_high"] + 1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_shares_are_summed_by_pattern(seed):
    net = random_network(seed, probabilistic=seed % 3 == 0)
    update = ["synchronous", "asynchronous"][seed % 2]
    result, names = mb.stationary(net, 0.05, update=update), ["x3", "x0"]
    table = mb.phenotypes(result, names)
    assert (list(table), table.index.names, table.attrs["exact"]) == (["weight", "nu"], names, True)
    assert table["weight"].to_dict() == pytest.approx(by_loop(result, result.weights, names))
    assert table["nu"].to_dict() == pytest.approx(by_loop(result, result.nu, names))
    assert mb.phenotypes(result.basins, names).equals(table[["weight"]])


def test_a_pinned_node_is_reported_at_its_value():
    found = mb.basins(mb.datasets.cell_cycle().fix({"CycD": 1}))
    assert mb.phenotypes(found, ["CycD", "CycB"]).index.tolist() == [("on", "oscillating")]
    assert mb.phenotypes(found, "CycD")["weight"].to_dict() == {"on": 1}


def test_a_partial_list_is_solved_again_upstream():
    net = mb.parse("A, S | A & !B\nB, !A\nC, !C & T\nD, A & C")
    whole = mb.stationary(net, 0.05, start={"B": 0})
    result = dataclasses.replace(whole, basins=partial(whole.basins), nu=whole.nu[:1])
    table, truth = (mb.phenotypes(each, ["A", "B"]) for each in (result, whole))
    assert table.attrs["exact"] and table.index.equals(truth.index)
    assert table.to_numpy() == pytest.approx(truth.to_numpy())


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_or_else_counted_from_new_trajectories(update):
    found = mb.basins(mb.parse("A, S | A & !B\nB, !A\nC, !C & A"), update=update, start={"B": 1})
    table = mb.phenotypes(partial(found), "C", time_limit=600)
    assert not table.attrs["exact"] and table["weight"].sum() == pytest.approx(1)
    assert holds(table, mb.phenotypes(found, "C"), "weight").all()
    assert (table["weight_high"] - table["weight_low"]).max() < 0.04


def test_mass_that_cannot_be_placed_widens_the_intervals():
    found = answering(partial(mb.basins(mb.datasets.two_node())), None, None)
    table = mb.phenotypes(found, "x1")
    assert table.T.to_dict("list") == {"off": [0.25, 0.25, 1], "unknown": [0.75, 0.75, 0.75]}


def test_an_attractor_known_by_its_trap_space():
    # D is free in the subspace, but rests in the attractor, where A and B are never both on.
    net = mb.parse("A, !A & !B\nB, !A & !B\nD, A & B\nE, 1")
    found = mb.basins(net, update="asynchronous")
    found = dataclasses.replace(partial(found, 0), trap_spaces=(("***1", 1.0),))
    table = mb.phenotypes(found, ["A", "E"])
    assert table.index.tolist() == [("oscillating", "on")] and not table.attrs["exact"]
    assert mb.phenotypes(found, "D").index.tolist() == ["off"]


def test_the_intervals_of_sampled_weights_cover():
    net, names = mb.datasets.segment_polarity(), ["wg", "en"]
    truth = mb.phenotypes(mb.basins(net), names)
    draws = (mb.basins(net, method="sample", samples=400, seed=seed) for seed in range(15))
    held = [x for found in draws for x in holds(mb.phenotypes(found, names), truth, "weight")]
    assert sum(held) >= 0.9 * len(held) > 0


def test_an_estimated_nu_has_intervals():
    net, names = mb.datasets.cell_cycle().fix({"Cdc20": 0}), ["CycB", "Rb"]
    whole = mb.stationary(net, 0.05)
    sampled = mb.stationary(net, 0.05, method="sample", steps=2_000_000, seed=0)
    listed = {"basins": partial(whole.basins), "nu": whole.nu[:1]}
    for result in (sampled, dataclasses.replace(whole, **listed)):
        table = mb.phenotypes(result, names, time_limit=600)
        error = (table["nu"] - mb.phenotypes(whole, names)["nu"]).abs()
        widths = table["nu_high"] - table["nu_low"]
        assert (error <= widths).all() and widths.max() < 0.05


def test_bad_input():
    found = mb.basins(mb.datasets.cell_cycle())
    for result, names, message in [
        (mb.datasets.cell_cycle(), "Rb", "not a Network"),
        (found, "rb", "did you mean 'Rb'"),
        (found, [], "at least one"),
        (mb.basins([[1.0]]), "A", "no nodes"),
    ]:
        with pytest.raises(mb.InputError, match=message):
            mb.phenotypes(result, names)
