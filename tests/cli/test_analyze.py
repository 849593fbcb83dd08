import io
import json
import math
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import markovbn as mb
from markovbn.attractors.attractor import one_line_each
from markovbn.cli import main
from markovbn.cli.output import figure
from tests import corpus
from tests.strategies import forcing

# Forty nodes, so nothing can visit every state, and two fixed points of equal weight.
RELAY = "x0, x0\n" + "".join(f"x{i + 1}, x{i // 2}\n" for i in range(39))


def run(*arguments, stdin=None, columns=80):
    runner = CliRunner(env={"COLUMNS": str(columns)})
    return runner.invoke(main, ["analyze", *map(str, arguments)], input=stdin)


def text(*arguments, **options):
    result = run(*arguments, **options)
    assert result.exit_code == 0, result.output
    return result.stdout


def as_json(*arguments, **options):
    return json.loads(text(*arguments, "--json", **options), parse_constant=pytest.fail)


def as_csv(*arguments, **options):
    table = io.StringIO(text(*arguments, "--csv", **options))
    return pd.read_csv(table)


def inputs(n):
    return "".join(f"input_number_{i}, input_number_{i}\n" for i in range(n))


def test_the_summary_of_the_papers_example():
    lines = [" ".join(line.split()) for line in text("two_node", "--q", 0.1).splitlines()]
    assert lines[0].startswith("Exact: w by enumeration")
    assert {
        "0 1 0.25 0.20098 all off",
        "1 2 0.75 0.79902 on: x1",
        "oscillating: x2",
        "Basin entropy h(w) 0.562335 nats",
        "Total variation 0.0490196",
        "Mean transient 0.25",
        "Longest transient 1",
        "Sensitivity 1.5 (0.875 by 2kp(1-p))",
    } <= set(lines)


def test_json_holds_the_librarys_numbers_and_every_state():
    data = as_json("cell_cycle", "--q", 0.01, "--q", "Rb=0.2", "--convention", "instead")
    net = mb.datasets.cell_cycle()
    s = mb.stationary(net, dict.fromkeys(net.nodes, 0.01) | {"Rb": 0.2}, convention="instead")
    assert (data["nodes"], data["inputs"], data["exact"]) == (list(net.nodes), ["CycD"], True)
    assert (data["entropy"], data["mean_transient"]) == (math.log(2), 2.7802734375)
    found = [data[key] for key in ("nu_entropy", "sigma", "total_variation")]
    assert found == pytest.approx([s.entropy, s.sigma, s.total_variation], rel=1e-12)
    for entry, attractor, nu in zip(data["attractors"], s.attractors, s.nu, strict=True):
        assert (entry["length"], entry["weight"], entry["size"]) == (len(attractor), 0.5, 512)
        assert entry["nu"] == pytest.approx(nu, rel=1e-12)
        assert [list(map(int, state)) for state in entry["states"]] == attractor.states.tolist()
        assert entry["on"] == [name for name, value in attractor.fixed.items() if value]
        assert entry["oscillating"] == list(attractor.oscillating)


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("strategies", [[], ["small blocks"]])
def test_json_and_csv_agree_with_the_library_in_batches_of_any_size(update, strategies):
    rules = "a, a\nb, b\nc, c\nd, !e & a | d & b\ne, d | c"
    found = mb.basins(mb.parse(rules), update=update)
    with forcing(*strategies):
        table = as_csv("-", "--update", update, stdin=rules)
        entries = as_json("-", "--update", update, stdin=rules)["attractors"]
    assert [entry["weight"] for entry in entries] == found.weights.tolist()
    assert table["weight"].to_numpy() == pytest.approx(found.weights, rel=1e-14)
    assert table["attractor"].tolist() == list(range(len(entries)))
    assert table["entropy"].to_numpy() == pytest.approx(found.entropy, rel=1e-14)
    activities = [a.distribution @ a.states for a in found.attractors]
    assert table.filter(like="node.").to_numpy() == pytest.approx(np.array(activities))
    assert [len(e["states"]) for e in entries] == table["length"].tolist()


@pytest.mark.parametrize("columns", [60, 80, 120])
def test_thousands_of_attractors_fit_a_terminal(columns):
    lines = text("-", stdin=inputs(12), columns=columns).splitlines()
    assert len(lines) < 50 and max(map(len, lines)) <= columns
    assert "4,096 attractors" in "".join(lines)
    assert f"rest {1 - 10 / 4096:.6g}" in [" ".join(line.split()) for line in lines]


def words(*arguments, **options):
    return " ".join(text(*arguments, **options).split())


def test_the_inputs_part_and_the_multistable_conditions():
    rules = "A, A & !S & !T & U\nB, A"
    summary = words("-", "--top", 3, stdin=rules)
    assert "Multistable: 1 of 8 input conditions, those with !S & !T & U" in summary
    assert "With only U on: 2 attractors 1 1 0.0625 on: U 8 1 0.0625 on: A, B, U" in summary
    assert f"from the inputs alone {3 * math.log(2):.6g} (96.0%)" in summary
    assert f"within a condition {math.log(2) / 8:.6g}" in summary
    data = as_json("-", "--start", "S=0", "--start", "U=0.25", stdin=rules)
    assert data["multistable"] == [{"inputs": "001", "n_attractors": 2}]
    assert data["input_entropy"] == pytest.approx(math.log(2) + 0.5623351446)
    assert data["entropy"] - data["input_entropy"] == pytest.approx(math.log(2) / 8)
    assert "Multistable: 0 of 4" in words("-", "--start", "S=1", stdin=rules)


def test_multistable_conditions_are_found_where_the_list_hides_them():
    rules = "A, A & s0\n" + "".join(f"y{i}, s{i}\n" for i in range(30))
    found = as_json("-", "--start", "s1=0", stdin=rules)["multistable"]
    assert len(found) > 25 and {(x["inputs"][:2], x["n_attractors"]) for x in found} == {("10", 2)}
    assert re.search(r"Multistable: \d\d of 100 .* inputs on: s0, ", words("-", stdin=rules))


@pytest.mark.parametrize(
    "rules",
    [
        "".join(f"x{i}, x{(i + 1) % 5}\n" for i in range(5)),
        # What differs lies beyond the names that fit.
        "".join(f"a_long_name_of_a_node_{i}, !s\n" for i in range(12)) + "s, s\ny, z\nz, y & z",
    ],
    ids=["same pattern", "long lists"],
)
def test_no_two_attractors_read_alike(rules):
    table = text("-", stdin=rules, columns=60).split("\n\n")[1]
    entries = re.split(r"(?m)^ *\d+ +\d+ +[\d.]+|^With.*", table)[1:]
    entries = [" ".join(entry.split()) for entry in entries if ":" in entry or "off" in entry]
    found = mb.basins(mb.parse(rules))
    assert len(set(entries)) >= found.n_attractors
    assert len(set(one_line_each(found.attractors, 40))) == found.n_attractors


def test_a_start_rates_and_held_inputs_reach_the_library():
    net = mb.datasets.cell_cycle()
    line = "cell_cycle --update asynchronous --rate Rb=2,0.5 --start CycD=1 --q 0.01 --hold-inputs"
    data = as_json(*line.split())
    q = dict.fromkeys(net.nodes[1:], 0.01)
    s = mb.stationary(net, q, update="asynchronous", rates={"Rb": (2, 0.5)}, start={"CycD": 1})
    assert data["activity"] == pytest.approx(s.activity) and data["activity"]["CycD"] == 1
    assert (data["rates"], data["entropy"], data["total_variation"]) == ({"Rb": [2, 0.5]}, 0, 0)
    assert data["start"] == [{"nodes": ["CycD"], "states": ["1"], "probabilities": [1]}]


def test_a_maboss_model_with_another_configuration(tmp_path):
    (tmp_path / "m.bnd").write_text("node A { logic = A; }")
    (tmp_path / "on.cfg").write_text("A.istate = 1;")
    line = (tmp_path / "m.bnd", "--config", tmp_path / "on.cfg", "--update", "asynchronous")
    assert as_json(*line)["activity"] == {"A": 1}
    assert as_json(*line, "--start", "uniform")["activity"] == {"A": 0.5}


def test_watched_nodes():
    assert "CycB w off 0.5 oscillating 0.5" in words("cell_cycle", "--watch", "CycB")
    data = as_json("cell_cycle", "--watch", "CycB")
    assert data["phenotypes"][0] == {"CycB": "off", "weight": 0.5}
    assert data["activity"]["CycB"] == pytest.approx(1 / 7)


def test_the_limit():
    rules = "A, A & B\nB, A & B"
    data = as_json("-", "--limit", stdin=rules)
    assert [(entry["nu"], entry["order"]) for entry in data["attractors"]] == [(1, 0), (0, 1)]
    assert data["limit"] and "q" not in data
    assert as_csv("-", "--limit", stdin=rules)["order"].tolist() == [0, 1]
    assert "q → 0" in text("-", "--limit", "--hold-inputs", stdin=rules)


def test_methods_for_w_and_for_nu():
    data = as_json("cell_cycle", "--q", 0.05, "--method", "eigs", "--method", "igraph")
    assert (data["method"], data["nu_method"]) == ("igraph", "eigs")


def test_estimates_have_their_intervals_in_every_form():
    line = ("cell_cycle", "--q", 0.02, "--method", "sample", "--samples", 2000, "--steps", 100_000)
    data, row = as_json(*line), as_csv(*line).iloc[0]
    assert list(row.index[-3:]) == ["weight_entropy", "weight_entropy_low", "weight_entropy_high"]
    assert all(data[name] == data[name.removeprefix("weight_")] for name in row.index[-3:])
    for name in ("weight_entropy", "nu_entropy", "sigma", "total_variation"):
        assert data[f"{name}_low"] <= data[name] <= data[f"{name}_high"]
        assert row[f"{name}_high"] == pytest.approx(data[f"{name}_high"])
    ends = [data[f"activity{end}"]["Rb"] for end in ("_low", "", "_high")]
    assert ends == sorted(set(ends)) and row["activity_low.Rb"] == pytest.approx(ends[0])
    assert re.search(r"Rb [\d.]+ \[.*Total variation [\d.e-]+ \[", words(*line))


def test_a_number_that_says_nothing_is_left_out():
    assert figure(0.36, (0.0, 0.5)) == "between 0 and 0.5"
    assert figure(math.nan, (0.1, 0.11)) == "between 0.1 and 0.11"
    assert figure(33.2581, (33.2534, 33.2629), 1) == "33.258 [33.253, 33.263]"
    assert figure(12.3456, (12.3451, 12.3462), 1) == "12.346 [12.345, 12.346]"


def test_warnings_from_loading_are_notes():
    rules = "A, B\nB, a"
    with pytest.warns(mb.MarkovBNWarning):
        notes = [f"<stdin>: {note}" for note in mb.parse(rules).notes]
    assert notes and as_json("-", stdin=rules)["notes"] == notes
    assert notes[0] in words("-", stdin=rules)


def test_pins_are_reported():
    assert "Fixed: CycD=1" in text("cell_cycle", "--fix", "CycD=1")
    data = as_json("cell_cycle", "--fix", "CycD=1")
    assert (data["fixed"], len(data["nodes"]), data["entropy"]) == ({"CycD": 1}, 9, 0)


def test_names_stay_text():
    names = ["=1+1", "weight", 'a,"b"', "a\u202eb"]
    rules = "".join(f"`{name}`, 1\n" for name in names)
    assert list(as_csv("-", stdin=rules).filter(like="node.")) == [f"node.{n}" for n in names]
    assert as_json("-", stdin=rules)["attractors"][0]["on"] == names
    assert r"a\u202eb" in text("-", stdin=rules)


def test_a_large_model_is_exact_by_decision_diagrams():
    data = as_json("-", "--exact", stdin=RELAY)
    assert (data["exact"], data["method"]) == (True, "symbolic")
    assert [entry["size"] for entry in data["attractors"]] == [2**39] * 2
    assert "Longest transient 5" in " ".join(text("-", stdin=RELAY).split())


def test_an_estimate_says_so_first_and_repeats_with_its_seed():
    arguments = ("-", "--method", "sample", "--samples", 2000)
    assert text(*arguments, stdin=RELAY).startswith("ESTIMATE")
    data = as_json(*arguments, stdin=RELAY)
    assert data == as_json(*arguments, stdin=RELAY)
    assert not data["exact"]
    assert data["entropy_low"] - 1e-12 <= math.log(2) <= data["entropy_high"] + 1e-12


def test_nu_beyond_reach_falls_back_to_simulation():
    # A latch that reads a long line, which the latch itself clears: no node can be dropped.
    rules = "m, m | x38 & x39\nx0, x1 & !m & x39 & x20\n"
    rules += "".join(f"x{i + 1}, x{i}\n" for i in range(39))
    arguments = ("-", "--q", 0.01, "--steps", 200_000)
    data = as_json(*arguments, stdin=rules)
    assert (data["exact"], data["method"], data["nu_method"]) == (False, "symbolic", "sample")
    assert any("ν is estimated by simulation" in note for note in data["notes"])
    assert 0 < data["total_variation_low"] < data["total_variation_high"] < 1
    assert run(*arguments, "--exact", stdin=rules).exit_code == 2


def test_a_sensitivity_out_of_reach_does_not_cost_the_result(monkeypatch):
    def refuse(*_, **__):
        raise mb.TooLargeError("a rule is too intricate")

    monkeypatch.setattr(mb, "sensitivity", refuse)
    data = as_json("two_node")
    assert data["sensitivity"] is None and "too intricate" in data["notes"][0]
    assert "too intricate" in text("two_node")


def test_distributions_out_of_reach_do_not_cut_the_output_short():
    """With s on, a majority of seven changes sides once in 1e400 steps, which no float holds."""
    vote = f"s & maj({', '.join(f'm{i}' for i in range(7))})"
    rules = "".join(f"m{i}, {vote}, 1\nm{i}, s & !m{i}, 1e-100\n" for i in range(7))
    rules = f"targets, factors, probabilities\n{rules}"
    assert "not known" not in text("-", stdin=rules)
    data = as_json("-", stdin=rules)
    assert "because" in data["notes"][0] and "floating-point" in data["notes"][0]
    assert set(data["attractors"][1]["distribution"]) == {None}
    assert as_csv("-", stdin=rules)["node.m0"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("arguments", "stdin", "cause"),
    [
        ("absent.bnet", None, "absent.bnet: no such file"),
        ("-", "", "empty"),
        ("-", "A, B\nB, A & & B", "line 2, column 8"),
        ("two_node --q 0.7", None, "from 0 to 0.5, not 0.7"),
        ("two_node --q nan", None, "from 0 to 0.5"),
        ("cell_cycle --fix cycd=1", None, "did you mean 'CycD'"),
        ("cell_cycle --q Rbb=0.1", None, "unknown node 'Rbb'"),
        ("two_node --json --csv", None, "not both"),
        ("two_node --method fast", None, "'enumeration'"),
        ("two_node --rate x1=2", None, "asynchronous"),
        ("two_node --convention instead", None, "--q 0.01"),
        ("two_node --memory-limit lots", None, "such as 500MB"),
        ("two_node --time-limit -1", None, "--time-limit"),
        ("two_node --samples 0", None, "--samples"),
        ("two_node --exact --method sample", None, "contradict"),
        ("two_node --limit --q 0.1", None, "--limit takes neither"),
        ("two_node --method eigs", None, "--q 0.01"),
        ("two_node --hold-inputs", None, "--q 0.01"),
        ("two_node --start x1", None, "NODE=1"),
        ("two_node --start x1=2", None, "0 or 1"),
        ("two_node --watch x3", None, "unknown node"),
        ("two_node --update asynchronous --rate x1=1,2,3", None, "takes a number"),
        ("- --limit --method enumeration", RELAY, "a small --q"),
        ("- --method enumeration", RELAY, "40 nodes"),
    ],
)
def test_errors_are_one_message(arguments, stdin, cause):
    result = run(*arguments.split(), stdin=stdin)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_a_long_run_cleanly(tmp_path):
    path = tmp_path / "chaotic.bnet"
    mb.save(mb.ensembles.nk_network(n=30, k=5, seed=0), path)
    script = (
        "import signal, markovbn.cli as cli, markovbn.cli.analyze as a\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "solve = a._solve\n"
        "a._solve = lambda *given: print(flush=True) or solve(*given)\n"
        "cli.main()"
    )
    command = [sys.executable, "-c", script, "analyze", path, "--method", "enumeration"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(1.5)
        process.send_signal(signal.SIGINT)
        assert process.communicate() == (b"", b"Interrupted.\n")
    assert process.returncode == 130


@corpus.needs_corpus
def test_a_published_model():
    row = next(row for row in corpus.answers("synchronous") if row["model"] == "026")
    data = as_json(corpus.model_path("026"), "--q", 0.01)
    assert len(data["attractors"]) == int(row["attractors"])
    assert math.fsum(entry["nu"] for entry in data["attractors"]) == pytest.approx(1, abs=1e-10)
