import math

import joblib
import numpy as np
import pytest

import markovbn as mb
from markovbn.questions import screens
from tests import corpus
from tests.questions.networks import direct, random_network

SWITCH = mb.parse("A, S | A & !B\nB, !A")
SETTINGS = [
    {},
    {"q": 0.05},
    {"q": {"x0": 0.1, "x1": 0.02, "s0": 0.3}, "start": {"x2": 1, "s1": 0}},
    {"q": 0.05, "convention": "instead"},
    {"update": "asynchronous", "rates": {"x0": 3, "x1": (0.5, 2), "x2": 0}},
    {"q": 0.02, "update": "asynchronous", "rates": {"x0": 3, "s0": 5}},
]


def assert_rows(table, expected):
    assert table["exact"].all() and not any(table["note"])
    for name in expected[0]:
        assert table[name].tolist() == pytest.approx([row[name] for row in expected], abs=1e-9)


@pytest.mark.parametrize("seed", range(2 * len(SETTINGS)))
def test_a_row_is_the_pinned_network(seed):
    net = random_network(seed, n=4, probabilistic=seed >= len(SETTINGS))
    settings = SETTINGS[seed % len(SETTINGS)] | {"watch": ["x3", "x0"][: seed % 3]}
    table = mb.conditions(net, inputs=["s0", "s1"], n_jobs=1, **settings)
    assert table.index.tolist() == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert_rows(table, [direct(net, {"s0": a, "s1": b}, **settings) for a, b in table.index])

    table, untouched = mb.screen(net, n_jobs=1, **settings), direct(net, {}, **settings)
    assert table.index.tolist() == [(name, value) for name in net.nodes for value in (0, 1)]
    expected = [direct(net, {name: value}, **settings) for name, value in table.index]
    assert_rows(table, expected)
    assert_rows(table, [{f"{k}_change": row[k] - untouched[k] for k in row} for row in expected])
    assert table.attrs["untouched"]["entropy"] == pytest.approx(untouched["entropy"])


@pytest.mark.parametrize(
    "settings", [{"watch": ["x1"], "start": {"s0": 1, "x0": 0}}, {"q": 0.03}], ids=["w", "nu"]
)
def test_many_conditions(settings):
    net = mb.parse("x0, s0 | x0 & x2\nx1, !x1 & s1 | s4\nx2, x0 & s2 | s3")
    table = mb.conditions(net, **settings)
    pins = [dict(zip(table.index.names, values, strict=True)) for values in table.index]
    assert_rows(table, [direct(net, each, **settings) for each in pins])
    assert table["n_attractors"].nunique() > 1


def test_networks_without_inputs_or_with_nothing_else():
    assert mb.conditions(mb.datasets.two_node())["n_attractors"].tolist() == [2]
    table = mb.conditions(mb.parse("S, S"), 0.1, watch="S")
    assert table.index.tolist() == [0, 1] == table["S (node)"].tolist()
    assert table[["n_attractors", "entropy", "nu_entropy"]].values.tolist() == [[1, 0, 0]] * 2
    assert mb.screen(mb.parse("S, S"))["entropy_change"].tolist() == [-math.log(2)] * 2


def test_h_of_w_has_both_names_and_the_later_one_comes_last():
    table = mb.conditions(SWITCH, 0.1, watch="A")
    assert list(table)[-2:] == ["note", "weight_entropy"]
    assert table["weight_entropy"].tolist() == table["entropy"].tolist()
    table = mb.screen(SWITCH)
    assert list(table)[-3:] == ["note", "weight_entropy", "weight_entropy_change"]
    assert table.attrs["untouched"]["weight_entropy"] == pytest.approx(mb.basins(SWITCH).entropy)
    table = mb.screen(mb.parse("weight_entropy, weight_entropy"), watch="weight_entropy")
    assert table["weight_entropy (node)"].tolist() == [0, 1]


def test_too_many_conditions_can_be_drawn_or_chosen():
    net = mb.parse("A, A & s0 | s1\n" + "".join(f"y{i}, s{i}\n" for i in range(70)))
    with pytest.raises(mb.TooLargeError, match="2\\^70 conditions"):
        mb.conditions(net)
    table = mb.conditions(net, sample=20).reset_index()
    assert table["n_attractors"].tolist() == (1 + table["s0"] * (1 - table["s1"])).tolist()
    assert len(table) == 20
    assert len(mb.conditions(SWITCH, sample=5)) == 2


def test_pairs_and_lists_of_pins():
    table = mb.screen(SWITCH, pins=["A", {"S": 1}], pairs=True, watch="B")
    assert table["B"].to_dict() == {("A, S", "0, 1"): 1, ("A, S", "1, 1"): 0}
    table = mb.screen(SWITCH, pins=[("S", 0), {"S": 0}, {"A": 0, "B": 0, "S": 0}])
    assert table["n_attractors"].to_dict() == {("S", 0): 2, ("A, B, S", "0, 0, 0"): 1}
    assert len(mb.screen(SWITCH, pairs=True).drop("A, B")) == 8
    assert mb.screen(SWITCH.fix({"S": 1}), watch="S")["S"].tolist() == [1] * 4


def test_names_do_not_clash_with_columns():
    net = mb.parse("exact, entropy\nexact_change, !exact")
    table = mb.screen(net, watch=net.nodes)
    assert table.columns.is_unique and table["exact"].all()
    assert table.loc[("entropy", 1), ["entropy", "entropy (node)"]].tolist() == [0, 1]
    assert mb.conditions(net).reset_index()["entropy (node)"].tolist() == [0, 1]


def test_a_pin_out_of_reach_says_so_and_the_rest_go_on():
    # With G off, the ring is cut everywhere.
    ring = mb.parse("".join(f"x{i}, G & (x{(i + 1) % 45} | !x{(i + 7) % 45})\n" for i in range(45)))
    table = mb.screen(ring, pins="G", update="asynchronous", fallback=False, time_limit=0.5)
    assert table["exact"].tolist() == [True, False]
    assert table["entropy"].isna().tolist() == [False, True]
    assert table["note"].iloc[1].startswith("Out of reach")


def test_the_untouched_row_gets_a_second_try(monkeypatch):
    failures = [mb.TooLargeError("compiling took all the time")]

    def slow_start(model, **settings):
        if failures:
            raise failures.pop()
        return mb.basins(model, **settings)

    monkeypatch.setattr(screens, "basins", slow_start)
    assert mb.screen(SWITCH, n_jobs=1)["entropy_change"].notna().all()


def test_estimates_have_intervals_and_do_not_depend_on_the_workers(monkeypatch):
    def sampled(model, **settings):
        return mb.basins(model, method="sample", samples=2000, **settings)

    net, settings = mb.datasets.cell_cycle(), {"pins": ["Cdc20", "CycA"], "watch": ["CycB"]}
    truth = mb.screen(net, **settings)
    monkeypatch.setattr(screens, "basins", sampled)
    table = mb.screen(net, n_jobs=1, **settings)
    assert not table["exact"].any()
    old = [name for name in table if name.startswith("entropy")]
    assert list(table)[-6:] == [f"weight_{name}" for name in old]
    assert np.array_equal(table.iloc[:, -6:], table[old])
    for name in ("entropy", "entropy_change", "CycB", "CycB_change"):
        assert np.all(table[f"{name}_low"] - 0.01 <= truth[name])
        assert np.all(table[f"{name}_high"] + 0.01 >= truth[name])
    widths = table["entropy_high"] - table["entropy_low"]
    assert np.all(table["entropy_change_high"] - table["entropy_change_low"] > widths)
    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert mb.screen(net, **settings).equals(table)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: mb.screen("model.bnet"), "expected a network"),
        (lambda: mb.screen(SWITCH, 0.7), "from 0 to 0.5"),
        (lambda: mb.screen(SWITCH, watch="a"), "did you mean 'A'"),
        (lambda: mb.screen(SWITCH, watch=3), "list of node names"),
        (lambda: mb.screen(SWITCH, pins=[{"A": 2}]), "0 or 1"),
        (lambda: mb.screen(SWITCH, pins=[]), "at least one pin"),
        (lambda: mb.screen(SWITCH, pins="A", pairs=True), "two nodes"),
        (lambda: mb.screen(SWITCH.fix({"S": 1}), pins="S"), "already fixed"),
        (lambda: mb.screen(SWITCH, n_jobs=0), "n_jobs"),
        (lambda: mb.conditions(SWITCH, inputs="A"), "not an input"),
        (lambda: mb.conditions(SWITCH, sample=0), "sample"),
        (lambda: mb.conditions(SWITCH, start=[0.125] * 8), "by node name"),
        (lambda: mb.conditions(SWITCH, time_limit=-1), "time_limit"),
    ],
)
def test_bad_input(ask, message):
    with pytest.raises(mb.InputError, match=message):
        ask()


@pytest.mark.parametrize("model", ["091", "064"])
def test_the_conditions_add_up_to_the_published_answer(model):
    net = mb.load(corpus.model_path(model))
    row = next(row for row in corpus.answers("synchronous") if row["model"] == model)
    table = mb.conditions(net)
    assert table["n_attractors"].sum() == int(row["attractors"])
    whole = len(net.inputs) * math.log(2) + table["entropy"].mean()
    assert whole == pytest.approx(float(row["entropy"]), abs=1e-9)
