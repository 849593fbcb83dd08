"""MaBoSS rates that depend on the state, against a dense continuous-time chain."""

import io
import itertools
import json
import pickle
import re

import numpy as np
import pytest
from click.testing import CliRunner

import markovbn as mb
from markovbn.cli import main
from markovbn.ensembles.fingerprint import fingerprint

ASYNC = {"update": "asynchronous"}
# S and D race, and the input Ca sets only the speed of S.
RACE = """
node Ca {}
node S { rate_up = D ? 0 : (Ca ? 0.1 : 9); rate_down = 0; }
node D { rate_up = S ? 0 : 1; rate_down = 0; }
"""
FROM_REST = "S.istate = 0; D.istate = 0;"
D_WINS = [1 / 10, 10 / 11]


def load(bnd, cfg=""):
    return mb.load(io.StringIO(bnd), config=io.StringIO(cfg))


class Model:
    """A random model, as MaBoSS's text and as each node's rate of flipping in each state.

    x0 is an input that only rates read, and no rule reads the last node.
    """

    def __init__(self, seed, n=6):
        rng = np.random.default_rng(seed)
        self.nodes = [f"x{i}" for i in range(n)]
        self.states = x = np.array(list(itertools.product([0, 1], repeat=n)))
        self.rates, blocks = np.zeros(x.shape), ["node x0 {}"]
        for i in range(1, n):
            a, b = rng.integers(1, n - 1, 2)
            (c, d), both = rng.integers(0, n, 2), rng.random() < 0.5
            on = x[:, a] & (1 - x[:, b]) if both else x[:, a] | x[:, b]
            logic = f"x{a} & !x{b}" if both else f"x{a} | x{b}"
            u, v, w, y = rng.choice([0.25, 0.5, 1, 2, 7], 4)
            if i % 3 == 0:
                c = d = i  # This node has one up rate, and at most two down rates.
            up, down = on * np.where(x[:, c], u, v), (1 - on) * (w + y * x[:, d] * x[:, 0])
            self.rates[:, i] = np.where(x[:, i], down, up)
            blocks.append(
                f"node x{i} {{ logic = {logic}; rate_up = @logic ? (x{c} ? {u} : {v}) : 0; "
                f"rate_down = !@logic * ({w} + {y} * x{d} * x0); }}"
            )
        self.text = "\n".join(blocks)
        self.net = load(self.text)

    def generator(self):
        size, n = self.states.shape
        rates, states = np.zeros((size, size)), np.arange(size)
        for i in range(n):
            rates[states, states ^ 1 << n - 1 - i] = self.rates[:, i]
        return rates - np.diag(rates.sum(axis=1))

    def ends(self):
        """The long-run distribution from each state."""
        step = np.eye(len(self.states)) + self.generator() / 1000
        for _ in range(30):
            step = step @ step
            step /= step.sum(axis=1, keepdims=True)
        return step

    def noisy(self, q):
        """π with flips after each step, for steps as long as those of `transition_matrix`."""
        staying = mb.transition_matrix(self.net, **ASYNC).diagonal().min()
        clock = self.rates.sum(axis=1).max() / (1 - staying)
        apart = (self.states[:, None] != self.states).sum(axis=2)
        flips = q**apart * (1 - q) ** (len(self.nodes) - apart)
        step = (np.eye(len(flips)) + self.generator() / clock) @ flips
        values, vectors = np.linalg.eig(step.T)
        pi = vectors[:, values.real.argmax()].real
        return pi / pi.sum()


def activities(result):
    return list(result.activity.values())


def test_each_condition_has_its_own_rates():
    net = load(RACE, FROM_REST)
    table = mb.conditions(net, watch=["D"], **ASYNC)
    assert table["D"].tolist() == pytest.approx(D_WINS)
    assert table["exact"].all()
    table = mb.screen(net, pins=["Ca"], watch=["D"], **ASYNC)
    assert table["D"].tolist() == pytest.approx(D_WINS)
    found = mb.basins(net, **ASYNC)
    assert found.activity["D"] == pytest.approx(np.mean(D_WINS))
    assert any("rates of S depend on the state" in note for note in found.notes)
    assert mb.transition_matrix(net, **ASYNC)[0, 0b010] == pytest.approx(9 / (1 + 9 + 1))
    assert net.rates == {"S": (4.55, 4.55)}
    assert net.fix({"Ca": 1}).rates == {"S": (0.1, 0.1)}
    assert net.fix({"S": 1}).rates == {}


def test_given_rates_replace_those_of_their_nodes_only():
    net = load(RACE, FROM_REST)
    for rates, wins in [({"S": 3}, [1 / 4] * 2), (1, [1 / 2] * 2), ({"D": 9}, [1 / 2, 90 / 91])]:
        table = mb.conditions(net, watch=["D"], rates=rates, **ASYNC)
        assert table["D"].tolist() == pytest.approx(wins)


@pytest.mark.parametrize("seed", range(6))
def test_exact_results_match_the_continuous_time_chain(seed):
    model = Model(seed)
    net, states, ends = model.net, model.states, model.ends()
    jumps = mb.transition_matrix(net, **ASYNC).toarray() - np.eye(len(states))
    assert jumps / jumps.min() == pytest.approx(model.generator() / model.generator().min())
    assert activities(mb.basins(net, **ASYNC)) == pytest.approx(ends.mean(axis=0) @ states)
    table = mb.screen(net, pins=["x0"], watch=model.nodes[1:], **ASYNC)
    for value in (0, 1):
        expected = ends[states[:, 0] == value].mean(axis=0) @ states[:, 1:]
        assert table[model.nodes[1:]].iloc[value].tolist() == pytest.approx(expected)
        assert activities(mb.basins(net.fix({"x0": value}), **ASYNC))[:5] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_noise_falls_between_the_draws(seed):
    model = Model(seed)
    assert mb.stationary(model.net, 0.01, **ASYNC).pi == pytest.approx(model.noisy(0.01))
    table = mb.screen(model.net, 0.01, pins=["x0", "x2"], watch=["x1", "x5"], **ASYNC)
    for (node, value), row in table.iterrows():
        alone = mb.stationary(model.net.fix({node: value}), 0.01, **ASYNC)
        expected = [alone.entropy, alone.activity["x1"], alone.activity["x5"]]
        assert row[["nu_entropy", "x1", "x5"]].tolist() == pytest.approx(expected)


def test_a_reduced_network_keeps_the_nodes_that_only_a_rate_reads():
    """Seven races side by side are solved apart. Their inputs feed no rule."""

    def copies(text):
        return "".join(re.sub(r"\b(Ca|S|D)\b", rf"\g<1>{i}", text) for i in range(7))

    net = load(copies(RACE), copies(FROM_REST))
    found = mb.basins(net, **ASYNC)
    assert found.exact
    assert found.activity["D3"] == pytest.approx(np.mean(D_WINS))


def test_flips_and_the_limit():
    # From 00 or 11, A follows B or B follows A. Ca, which stays, makes A quicker.
    net = load(
        "node Ca {} node B { logic = A; } node A { logic = B; "
        "rate_up = @logic ? (Ca ? 9 : 1) : 0; rate_down = !@logic; }"
    )
    routes = mb.flip_routes(net, **ASYNC).set_index(["source", "node", "target"])["share"]
    assert [routes[0, "B", 1], routes[2, "B", 3]] == pytest.approx([1 / 2, 9 / 10])
    limit = mb.stationary_limit(net, scale={"Ca": 0}, **ASYNC)
    assert limit.nu == pytest.approx([1 / 4, 1 / 4, 0.3 / 2, 0.7 / 2])


def test_samples_follow_the_rates_of_each_state():
    net = load(RACE, FROM_REST)
    found = mb.basins(net, method="sample", samples=4000, seed=0, **ASYNC)
    assert found.activity["D"] == pytest.approx(np.mean(D_WINS), abs=0.04)
    flicker = load("node Ca {} node A { rate_up = Ca ? 9 : 1; rate_down = 1; }")
    series = mb.simulate(flicker, 4000, start={"Ca": 1}, seed=0, **ASYNC)
    assert series["A"].mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_the_rates_survive_files_and_pickles(seed, tmp_path):
    net = Model(seed).net
    for model in (net, net.fix({"x2": 1})):
        mb.save(model, tmp_path / "m.bnd")
        moves = mb.transition_matrix(model, **ASYNC).toarray() - np.eye(2 ** len(model.nodes))
        back = mb.transition_matrix(mb.load(tmp_path / "m.bnd"), **ASYNC).toarray()
        back -= np.eye(len(back))
        assert back / back.min() == pytest.approx(moves / moves.min())
    assert pickle.loads(pickle.dumps(net)) == net


def test_rates_with_equal_means_are_told_apart():
    first, second = load(RACE), load(RACE.replace("0.1 : 9", "9 : 0.1"))
    assert first.rates == second.rates
    assert first != second
    assert fingerprint(first) != fingerprint(second)


def test_the_command_line(tmp_path):
    (tmp_path / "m.bnd").write_text(RACE)
    (tmp_path / "m.cfg").write_text(FROM_REST)

    def run(command, *options):
        words = [command, str(tmp_path / "m.bnd"), "--update", "asynchronous", "--json", *options]
        return json.loads(CliRunner().invoke(main, words).stdout)

    assert [row["D"] for row in run("conditions", "--watch", "D")["rows"]] == pytest.approx(D_WINS)
    assert run("analyze")["activity"]["D"] == pytest.approx(np.mean(D_WINS))
    assert run("analyze", "--fix", "Ca=1")["activity"]["D"] == pytest.approx(D_WINS[1])


@pytest.mark.parametrize("seed", range(2))
def test_maboss_samples_the_same_activities(seed, tmp_path):
    cmaboss = pytest.importorskip("cmaboss")
    model, runs = Model(seed), 4000
    mb.save(model.net, tmp_path / "m.bnd")
    settings = f"sample_count={runs}; max_time=200; time_tick=100; use_physrandgen=0;"
    ours = activities(mb.basins(model.net, **ASYNC))
    for text in (model.text, (tmp_path / "m.bnd").read_text()):
        result = cmaboss.MaBoSSSim(network_str=text, config_str=settings).run()
        shares, _, states = result.get_last_probtraj()[:3]
        theirs = shares[0] @ [[node in state for node in model.nodes] for state in states]
        assert theirs == pytest.approx(ours, abs=4.5 * 0.5 / runs**0.5)


def test_a_node_with_many_rates(tmp_path):
    inputs = "".join(f"node I{i} {{}}" for i in range(6))
    rate = " + ".join(f"{1.5 * 2**i} * I{i}" for i in range(6))
    mb.save(
        load(f"{inputs} node A {{ rate_up = 1 + {rate}; rate_down = 50; }}"), tmp_path / "m.bnd"
    )
    up = 1 + 1.5 * np.arange(64)
    found = mb.basins(mb.load(tmp_path / "m.bnd"), **ASYNC)
    assert found.activity["A"] == pytest.approx(np.mean(up / (up + 50)))
