import contextlib
import io
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from markovbn.chain.schemes import rates_and_start
from tests.formats.dynamics import quietly, same

INPUTS = "node B {} node C { rate_up = 0; rate_down = 0; }"
# A race: whichever of A and B rises first keeps the other off. A is three times as quick.
RACE = """
node A { logic = S AND NOT B; rate_up = @logic ? $fast : 0; rate_down = @logic ? 0 : 1 / $t; }
Node B { description = "a; b"; logic = S & !A; }  // B has the default rates.
/* An input. */ NODE S {}
"""
SETTINGS = (
    "$t = 2; $fast = 1.5 * $t;\n# the start\n[A, B].istate = 1 [0, 0]; [S].istate = 1[0], 3[1];"
)


def load(bnd, cfg=""):
    return mb.load(io.StringIO(bnd), config=io.StringIO(cfg))


@pytest.mark.parametrize(
    ("block", "rule"),
    [
        ("logic = B OR C XOR A;", "(B | C) ^ A"),
        ("logic = !B && C || A;", "!B & C | A"),
        ("logic = A + B + C >= 2;", "maj(A, B, C)"),
        ("logic = 2 * B - C - -A > 0.5 == 1;", "B | A & !C"),
        ("logic = B ? C : A ? 0 : 1;", "B & C | !B & !A"),
        ("logic = B ? C ? 0 : 7 : A;", "B & !C | !B & A"),
        ("logic = @later * C; later = !B + 0;", "!B & C"),
        ("logic = exp(B + C, 2) > 3 & log(8, 2) > 2.9 & log(exp(1)) < 1.1;", "B & C"),
        ("logic = $on ? B : C;", "B"),
        ("rate_up = B; rate_down = C;", "!A & B | A & !C"),
        ("rate_up = B ? 2 : 0;", "A | B"),
        ("rate_up = $off ? 1E308 / $off : B; rate_down = !B;", "B"),
        ("rate_up = 1; rate_down = 2;", "!A"),
    ],
)
def test_rules(block, rule):
    net = load(f"node A {{ {block} }} {INPUTS}", "$on = TRUE; $off = false;")
    assert same(net, mb.parse(f"A, {rule}; B, B; C, C"))
    assert net.inputs == ("B", "C")


def test_rates_and_start():
    net = load(RACE, SETTINGS + "max_time = 5; A.is_internal = TRUE;")
    assert net.rates == {"A": (3, 0.5)}
    assert net.start == {"A": 0, "B": 0, "S": 0.75}
    assert net != load(RACE, "$t = 2; $fast = 3;") != mb.parse("A, S & !B; B, S & !A")
    assert (net.fix({"S": 1}).rates, net.fix({"S": 1}).start) == (net.rates, {"A": 0, "B": 0})
    joint = load(RACE, "$t=1; $fast=1; [A,B,S].istate = 1 [0,0,1], 3 [1,1,0]; ")
    assert joint.fix({"B": 1}).start == {("A", "S"): {(0, 1): 0.25, (1, 0): 0.75}}


def weights(result):
    return {
        "".join(map(str, a.states[0])): w
        for a, w in zip(result.attractors, result.weights, strict=True)
        if w
    }


def test_asynchronous_analyses_use_them_and_say_so():
    net = load(RACE, SETTINGS)
    found = mb.basins(net, update="asynchronous")
    assert weights(found) == pytest.approx({"000": 1 / 4, "101": 9 / 16, "011": 3 / 16})
    assert "own up and down rates" in found.notes[0]
    assert "own start" in found.notes[1]
    even = mb.basins(net, update="asynchronous", rates=1, start="uniform")
    assert weights(even) == pytest.approx({"000": 1 / 2, "101": 1 / 4, "011": 1 / 4})
    assert sum("replace" in note for note in even.notes) == 2
    assert (
        mb.basins(net).weights.tolist()
        == mb.basins(mb.parse("A, S & !B; B, S & !A")).weights.tolist()
    )


def test_arguments_override_the_file():
    net = load(RACE, SETTINGS)
    rates, start, notes = rates_and_start(net, "asynchronous", {"B": 2}, "uniform")
    assert (rates, start) == ({"A": (3, 0.5), "B": 2}, {})
    assert "except for B" in notes[0]
    assert rates_and_start(net, "asynchronous", rates, start)[:2] == (rates, start)
    assert rates_and_start(net, "synchronous")[:2] == (None, None)
    assert rates_and_start(np.eye(2), "synchronous", None, "uniform") == (None, None, ())


@pytest.mark.parametrize(
    ("block", "remark", "rates"),
    [
        ("logic = B; rate_up = 0; rate_down = @logic ? 0 : 5;", "differ from their logic", (5, 5)),
        ("rate_up = 1E308; rate_down = 0;", "at once", (1e15, 1e15)),
    ],
)
def test_what_is_changed_is_said(block, remark, rates):
    with pytest.warns(mb.MarkovBNWarning, match=remark):
        assert load(f"node A {{ {block} }} {INPUTS}").rates == {"A": rates}


def test_a_long_sum_of_exclusive_cases():
    rows = list(itertools.product(["", "!"], repeat=4))
    terms = [f"({a}B & {b}C & {c}D & {d}E ? {1.1**i} : 0)" for i, (a, b, c, d) in enumerate(rows)]
    net = quietly(load, f"node A {{ rate_up = {' + '.join(terms)}; }} {INPUTS} D: D; E: E")
    assert net.rates["A"][0] == pytest.approx(np.mean(1.1 ** np.arange(16)))


@pytest.mark.parametrize(
    ("bnd", "cfg", "cause"),
    [
        ("node A { logic = B; }", "", "column 18: 'B' is not a node"),
        ("node A { logic = TRUE; }", "", "'TRUE' is not a node"),
        ("node A { rate_up = $u; }", "$d = 1;", r"'\$u' is not set in the \.cfg"),
        ("node A {} node A {}", "", "A is defined twice"),
        ("node A { logic = @x; }", "", "'@x' is not defined"),
        ("node A { logic = @x; x = !@logic; }", "", "defined by itself"),
        ("node A { rate_up = -1; }", "", "rate_up of A is -1"),
        ("node A { rate_down = 0 / 0; }", "", "rate_down of A is nan"),
        ("node A { logic = (A; }", "", r"expected an operator or '\)', not ';'"),
        ("node A { logic = A ? 1; }", "", "expected ':'"),
        ("node A { logic = min(A, 1); }", "", "unknown function 'min'"),
        ("node A { logic = A; ", "", "not the end of the file"),
        ("node A {} /* ", "", "never closed"),
        ("node A {} division { rate = 1; }", "", "PopMaBoSS"),
        ("node A {}", "B.istate = 1;", "'B' has an istate, but is not a node"),
        ("node A {}", "A.istat = 0;", "column 3: .* no attribute 'istat'.*did you mean istate"),
        ("node A {}", "B.is_internal = 1;", "'B' has an attribute is_internal, but is not a node"),
        ("node A {}", "[A].refstate = 1 [0];", "no attribute 'refstate' here"),
        ("node A {}", "u_A = 2;", "no setting 'u_A'"),
        ("node A {}", "A.schedule = 2:1;", "schedule sets a node at given times"),
        ("node A {}", "A.istate = 1; A.istate = 0;", "another istate in this file"),
        ("node A {}", "max_time = 5\nA.istate = 1;", "line 2, column 1: expected ';'"),
        ("node A {}", "[A].istate = 1 [0, 1];", "a 0 or 1 for each"),
        ("node A {}", "[A].istate = 0 [0];", "all 0"),
        ("node A {}", "$a = $b;", r"'\$b' is not set"),
        ("node A {} B: A", "[A, B].istate = 1 [0, 1]; A.istate = 1;", "already has an istate"),
    ],
)
def test_refusals(bnd, cfg, cause):
    with pytest.raises(mb.ParseError, match=cause):
        load(bnd, cfg)


def test_the_configuration_is_found_or_named(tmp_path):
    (tmp_path / "m.bnd").write_text(RACE)
    with pytest.raises(mb.ParseError, match=r"line 2.*not set.*config="):
        mb.load(tmp_path / "m.bnd")
    (tmp_path / "m.cfg").write_text(SETTINGS, encoding="utf-16")
    (tmp_path / "mutant.cfg").write_text("$fast = 7; S.istate = -1;")
    assert mb.load(tmp_path / "m.bnd") == load(RACE, SETTINGS)
    net = mb.load(tmp_path / "m.bnd", config=[tmp_path / "m.cfg", tmp_path / "mutant.cfg"])
    assert (net.rates, net.start) == ({"A": (7, 0.5)}, {"A": 0, "B": 0})
    with pytest.raises(mb.InputError, match="for MaBoSS models"):
        load("A* = B")


def test_a_missing_configuration_is_reported(tmp_path):
    (tmp_path / "m.bnd").write_text(INPUTS)
    with pytest.warns(mb.MarkovBNWarning, match=r"no \.cfg file was read"):
        mb.load(tmp_path / "m.bnd")
    assert not mb.load(tmp_path / "m.bnd", config=[]).notes


def test_a_bnet_file_takes_its_start_from_a_configuration(tmp_path):
    model, config = tmp_path / "m.bnet", tmp_path / "m.cfg"
    model.write_text("A, !B\nB, !A")
    config.write_text("A.istate = 1; [B].istate = 3 [0], 1 [1];")
    assert mb.load(model).start == {"A": 1, "B": 0.25}
    assert mb.basins(mb.load(model), update="asynchronous").activity["A"] == pytest.approx(7 / 8)
    assert mb.load(model, config=[]).start == {}
    with pytest.warns(mb.MarkovBNWarning, match=r"\$u_A have no effect"):
        assert load("A, !B", "$u_A = 2; B.istate = 0;").start == {"B": 0}
    (tmp_path / "m.bnd").write_text(INPUTS)
    assert mb.load(model).start == {}
    (tmp_path / "m.bnd").unlink()
    config.write_text("[another tool]\nsteps = 5")
    assert mb.load(model).start == {}


def test_an_error_in_the_configuration_does_not_blame_the_model(tmp_path):
    (tmp_path / "m.bnd").write_bytes("node A {} // café".encode("cp1252"))
    (tmp_path / "m.cfg").write_text("B.istate = 1;")
    with pytest.raises(mb.ParseError, match=r"m\.cfg, line 1.*but is not a node$"):
        mb.load(tmp_path / "m.bnd")


def test_hexadecimal_numbers():
    net = load(
        "node A { rate_up = $u; rate_down = 0X.8P0; }",
        "$u = 0x1.999999999999ap-4; [A].istate = 0x1p-2 [0], 0x1.8p-1 [1]; max_time = 0x1p+9999;",
    )
    assert (net.rates, net.start) == ({"A": (0.1, 0.5)}, {"A": 0.75})


def test_settings_in_any_case_and_discrete_time():
    settings = "B.ISTATE = 1; B.Is_Internal = 1; C.refstate = -1; C.in_graph = 0; Max_Time = 3;"
    assert load(INPUTS, settings + "discrete_time = 1; discrete_time = FALSE;").start == {"B": 1}
    with pytest.warns(mb.MarkovBNWarning, match="activities.*discrete_time = 0"):
        load(INPUTS, "DISCRETE_TIME = TRUE;")
    with pytest.warns(mb.MarkovBNWarning, match="line 1.*Rate_Up is only a local"):
        assert load("node A { Rate_Up = 1; }").inputs == ("A",)


@pytest.mark.parametrize("spell", [str.lower, str.upper, str.title])
def test_no_keyword_is_written_as_a_name(spell, tmp_path):
    words = "node not and or xor true false single_expression custom_pop_output"
    names = [*map(spell, words.split()), spell("node!"), "☃"]
    net = mb.Network.from_truth_tables({name: ([name], [1, 0]) for name in names})
    renamed = quietly(mb.save, net, tmp_path / "m.bnd")
    assert list(renamed) == names
    assert all(name.startswith("v_") for name in renamed.values())
    assert mb.load(tmp_path / "m.bnd").nodes == tuple(renamed.values())
    start = "".join(f"{name}.istate = 0;" for name in renamed.values())
    pytest.importorskip("cmaboss").MaBoSSSim(
        network_str=(tmp_path / "m.bnd").read_text(), config_str=start
    )


def test_saving_keeps_rates_and_start_or_says_that_it_cannot(tmp_path):
    net = load(
        RACE, "$t = 3; $fast = 1e-7; [A, S].istate = 0.25 [0, 1], 0.75 [1, 0]; B.istate = 1;"
    )
    (tmp_path / "m.cfg").write_text("B.istate = 0;")
    with pytest.warns(mb.MarkovBNWarning, match=r"m\.cfg is replaced"):
        mb.save(net, tmp_path / "m.bnd")
    assert mb.load(tmp_path / "m.bnd") == net
    mb.save(plain := mb.parse("A, !A"), tmp_path / "m.bnd")
    assert mb.load(tmp_path / "m.bnd") == plain
    with pytest.warns(mb.MarkovBNWarning, match="the start is left out"):
        mb.save(net, io.StringIO(), format="bnd")
    with pytest.warns(mb.MarkovBNWarning, match="holds no rates or start"):
        mb.save(net, tmp_path / "m.bnet")


def test_deep_expressions():
    assert load("node A { logic = " + "!(" * 20_001 + "A" + ")" * 20_001 + "; }").rules == {
        "A": "!A"
    }


PIECES = [*'()[]{},;=*!&?:@$#"./-01', " node ", "/*", "log(", ""]


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 330), st.integers(0, 3), st.sampled_from(PIECES)), max_size=3)
)
def test_mangled_text_gives_only_our_errors(edits):
    text = RACE + "~~~~~~~~" + SETTINGS
    for place, cut, piece in edits:
        text = text[:place] + piece + text[place + cut :]
    bnd, *_, cfg = text.split("~") * 2
    with contextlib.suppress(mb.ParseError):
        assert quietly(mb.load, io.StringIO(bnd), format="maboss", config=io.StringIO(cfg)).nodes


def random_model(seed):
    """Six nodes whose attractors are all fixed points, with uneven rates and a mixed start."""
    rng = np.random.default_rng(seed)
    while True:
        rules = [
            f"{a}x{i} {rng.choice(['&', '|'])} {b}x{j}"
            for (i, j), (a, b) in zip(
                rng.integers(0, 6, (6, 2)), rng.choice(["", "!"], (6, 2)), strict=True
            )
        ]
        bnd = "\n".join(
            f"node x{i} {{ logic = {rule}; rate_up = @logic ? {up} : 0; "
            f"rate_down = !@logic * {down}; }}"
            for i, (rule, (up, down)) in enumerate(
                zip(rules, rng.uniform(0.3, 6, (6, 2)), strict=True)
            )
        )
        cfg = "[x0, x3].istate = 1 [0, 1], 2 [1, 0], 1 [1, 1]; [x1].istate = 0.8 [0], 0.2 [1];"
        found = mb.basins(load(bnd, cfg), update="asynchronous")
        if len(weights(found)) > 2 and all(len(a.states) == 1 for a in found.attractors):
            return bnd, cfg, weights(found)


@pytest.mark.parametrize("seed", range(4))
def test_maboss_samples_our_absorption_probabilities(seed, tmp_path):
    cmaboss = pytest.importorskip("cmaboss")
    bnd, cfg, ours = random_model(seed)
    if seed % 2:
        mb.save(load(bnd, cfg), tmp_path / "m.bnd")
        bnd, cfg = (tmp_path / "m.bnd").read_text(), (tmp_path / "m.cfg").read_text()
    runs = 20_000
    cfg += f"sample_count={runs}; max_time=2000; time_tick=1000; use_physrandgen=0; thread_count=1;"
    shares, _, states = (
        cmaboss.MaBoSSSim(network_str=bnd, config_str=cfg).run().get_last_probtraj()[:3]
    )
    theirs = {
        "".join(str(int(f"x{i}" in state)) for i in range(6)): share
        for state, share in zip(states, shares[0], strict=True)
    }
    for state in ours.keys() | theirs.keys():
        p = ours.get(state, 0)
        assert abs(theirs.get(state, 0) - p) <= 4.5 * np.sqrt(p * (1 - p) / runs)
