import math
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from markovbn.attractors.symbolic import process
from markovbn.ensembles import nk_network
from markovbn.network.network import regulators_of, rules_of
from tests.corpus import answers, cases, model_path
from tests.reference import bits_of, random_tables, table_successors, walk_basins
from tests.starts import random_start
from tests.strategies import forcing

pytest.importorskip("oxidd")

from markovbn.attractors.symbolic.space import Problem
from markovbn.attractors.symbolic.worker import Solver

ROOT = Path(mb.__file__).parents[1]
HOPELESS = nk_network(120, 4, seed=0)
# The other rows take seconds each; benchmarks/symbolic.py checks them all.
QUICK = {"011", "032", "052", "071", "161", "193", "230"}


def loops(*lengths, negated=()):
    lines = [
        f"x{j}_{i}, {'!' * (j in negated and not i)}x{j}_{(i - 1) % length}"
        for j, length in enumerate(lengths)
        for i in range(length)
    ]
    return mb.parse("\n".join(lines))


@contextmanager
def in_process(order):
    """Answer the worker's questions here, and in this order of variables."""

    @contextmanager
    def worker_for(net, start, *_):
        circuits, factors = [rule.circuit for rule in rules_of(net)], process._factors(net, start)
        solver = Solver(Problem(circuits, regulators_of(net), [order], factors, 1 << 24), float)
        yield SimpleNamespace(call=lambda question, **_: getattr(solver, question)())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(process, "worker_for", worker_for)
        yield


def gated_tables(n, rng):
    """Short loops, which constants, inputs and each other steer: their phases weigh unequally."""
    gates, tables = int(rng.integers(1, 4)), {}
    for i in range(min(gates, n)):
        source = f"n{rng.integers(i + 1)}"
        tables[f"n{i}"] = [source], [[0, 1], [0, 1], [0, 0], [1, 1]][rng.integers(4)]
    while (first := len(tables)) < n:
        length = min(int(rng.integers(1, 4)), n - first)
        for i in range(length):
            read, table = [f"n{first + (i - 1) % length}"], rng.permutation(2)
            if rng.random() < 0.4:
                read.insert(0, f"n{rng.integers(gates if rng.random() < 0.8 else first)}")
                table = rng.permutation([table, rng.integers(0, 2, 2)]).ravel()
            tables[f"n{first + i}"] = read, table
    return tables


def sparse_tables(n, max_k, rng):
    """Random rules with inputs, constants, and copies and negations that make independent loops."""
    tables = random_tables(n, max_k, int(rng.integers(2**32)))
    for name in tables:
        if (draw := rng.random()) < 0.2:
            tables[name] = [name], [0, 1]
        elif draw < 0.5:
            tables[name] = [f"n{rng.integers(n)}"], rng.permutation(2)
    return tables


@pytest.fixture
def fresh_worker():
    process.dismiss()
    yield
    process.dismiss()


def assert_same(found, expected):
    assert [a.states.tolist() for a in found.attractors] == [
        a.states.tolist() for a in expected.attractors
    ]
    assert found.sizes.tolist() == expected.sizes.tolist()
    assert found.weights.tolist() == expected.weights.tolist()
    assert found.entropy == pytest.approx(expected.entropy, abs=1e-12)
    assert (found.mean_transient, found.max_transient) == (
        expected.mean_transient,
        expected.max_transient,
    )


def workers():
    return [child for child in psutil.Process().children() if "-S" in child.cmdline()]


def wait_for_the_end_of(child):
    with suppress(psutil.NoSuchProcess):
        while child.status() != psutil.STATUS_ZOMBIE or child.num_threads() > 1:
            time.sleep(0.02)


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_it_agrees_with_walking_every_state(seed, strained, uniform):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 11))
    tables = gated_tables(n, rng) if seed % 2 else sparse_tables(n, int(rng.integers(1, 4)), rng)
    net = mb.Network.from_truth_tables(tables)
    start, mass = (None, np.full(2**n, 0.5**n)) if uniform else random_start(net.nodes, rng)
    cycles, ends, times = walk_basins(table_successors(tables))
    weights = np.bincount(ends, mass)
    on = weights @ [bits_of(cycle, n).mean(axis=0) for cycle in cycles]
    strategies = ["diagrams"] * bool(start) + ["small blocks"] * strained
    # A network that freezes at once leaves no work to cut into blocks.
    with in_process(rng.permutation(n).tolist()), forcing(*strategies, required=len(cycles) > 4):
        found = mb.basins(net, method="symbolic", start=start)
        with forcing("partial list"):
            partial = mb.basins(net, method="symbolic", start=start)
        assert list(partial.activity.values()) == pytest.approx(on, rel=1e-12, abs=0)
    assert [a.states.tolist() for a in found.attractors] == [
        bits_of(cycle, n).tolist() for cycle in cycles
    ]
    assert found.sizes.tolist() == np.bincount(ends).tolist()
    assert found.weights == pytest.approx(weights, rel=1e-12, abs=0)
    assert found.mean_transient == pytest.approx(mass @ times, rel=1e-12, abs=0)
    assert (found.max_transient, found.notes) == (max(times), ())
    assert partial.n_attractors == len(cycles)
    assert partial.weights.max() == pytest.approx(weights.max(), rel=1e-12)
    entropy = -sum(weight * math.log(weight) for weight in weights if weight)
    assert found.entropy == partial.entropy == pytest.approx(entropy, abs=1e-12)


@pytest.mark.parametrize("start", ["01101001011", {"x3": 1, "x4": 0.2}, "vector"])
def test_a_start_of_few_states_is_followed_state_by_state(start):
    net = nk_network(11, 2, seed=3)
    if start == "vector":
        start = np.random.default_rng(0).dirichlet(np.ones(2**11))
    found, expected = (mb.basins(net, start=start, method=m) for m in ("symbolic", "enumeration"))
    assert found.weights == pytest.approx(expected.weights, rel=1e-12, abs=0)
    assert found.mean_transient == pytest.approx(expected.mean_transient, rel=1e-12)
    assert (found.method, found.sizes.tolist()) == ("symbolic", expected.sizes.tolist())


def test_a_start_among_more_attractors_than_can_be_listed():
    net = mb.parse("\n".join(f"a{i}, a{i} & b{i}\nb{i}, a{i} & b{i}" for i in range(40)))
    found = mb.basins(net, start={f"a{i}": 0 for i in range(1, 40)} | {"a0": 1e-20})
    assert (found.n_attractors, found.complete, found.sizes) == (2**40, False, None)
    assert found.weights.tolist() == [1, 0.5e-20]
    assert (found.activity["b0"], found.activity["b1"]) == (0.5e-20, 0)


def test_a_start_that_makes_a_hopeless_network_easy():
    net = mb.Network.from_rules({name: f"u & ({rule})" for name, rule in HOPELESS.rules.items()})
    with forcing("start only"):
        from_many = mb.basins(net, start={"u": 0})
    # One state is followed without diagrams, and this memory is too little to start them.
    from_one = mb.basins(net, start="1" * 120 + "0", memory_limit=2e7)
    for found in (from_many, from_one):
        assert (found.weights.tolist(), found.exact, found.complete) == ([1], True, False)
        assert "that the start reaches" in found.notes[-1]
        assert not any(found.activity.values())


def test_lags_between_independent_cycles_have_their_own_basins():
    # In each part the phases have unequal weights, and a frozen node steers the first step.
    part = "a#, !b# & (c# | !k#)\nb#, a#\nc#, !c# | a#\nk#, 0\np#, !p# & !j#\nj#, 0"
    net = mb.parse("\n".join([part.replace("#", "1"), part.replace("#", "2"), "u, !v\nv, u"]))
    assert_same(mb.basins(net, method="symbolic"), mb.basins(net, method="enumeration"))


@pytest.mark.parametrize("row", cases(answers("synchronous"), lambda row: row["model"]))
@pytest.mark.filterwarnings("ignore::markovbn.MarkovBNWarning")
def test_small_published_models(row):
    net = mb.load(model_path(row["model"]))
    found = mb.basins(net, method="symbolic")
    assert found.n_attractors == int(row["attractors"])
    assert found.entropy == pytest.approx(float(row["entropy"]), abs=1e-10)
    assert found.mean_transient == pytest.approx(float(row["mean_transient"]), abs=1e-10)
    assert found.max_transient == int(row["max_transient"])


@pytest.mark.parametrize(
    "row", cases([r for r in answers("large") if r["model"] in QUICK], lambda row: row["model"])
)
def test_large_published_models(row):
    found = mb.basins(mb.load(model_path(row["model"])), method="symbolic")
    assert (found.n_attractors, found.complete) == (int(row["attractors"]), True)
    assert found.entropy == pytest.approx(float(row["entropy"]), abs=1e-10)
    assert sum(found.sizes.tolist()) == 2 ** int(row["nodes"])


def test_the_result_locates_states_and_pickles():
    net = nk_network(11, 2, seed=3)
    found, expected = pickle.loads(pickle.dumps(mb.basins(net, method="symbolic"))), mb.basins(net)
    assert_same(found, expected)
    states = bits_of(np.arange(2**11), 11)
    assert np.array_equal(found.basin_of(states), expected.basin_of(states))


def test_sizes_beyond_floats_are_exact():
    n = 66
    rule = " & ".join(f"x{i}" for i in range(n))
    found = mb.basins(mb.parse("\n".join(f"x{i}, {rule}" for i in range(n))))
    assert (found.method, found.sizes.tolist()) == ("symbolic", [2**n - 1, 1])
    assert found.entropy == pytest.approx((n * math.log(2) + 1) / 2**n, rel=1e-12, abs=0)
    assert (found.mean_transient, found.max_transient) == (1, 1)


def test_too_many_attractors_are_counted_and_the_heaviest_listed():
    parts = 40
    net = mb.parse("\n".join(f"a{i}, a{i} & b{i}\nb{i}, a{i} & b{i}" for i in range(parts)))
    found = mb.basins(net)
    assert (found.n_attractors, found.exact, found.complete) == (2**parts, True, False)
    assert found.entropy == pytest.approx(parts * (math.log(4) - 0.75 * math.log(3)))
    counts = Counter(found.sizes.tolist())
    assert [counts[3 ** (parts - on)] for on in range(4)] == [1, 40, 780, 1024 - 821]
    assert "are listed" in found.notes[0]
    assert set(pickle.loads(pickle.dumps(found)).activity.values()) == {0.25}
    with pytest.raises(mb.InputError, match="listed"):
        found.basin_of([1] * 2 * parts)


def test_cycles_too_long_to_list_are_still_counted():
    """With s on, the counters of 2, 3, 5, ... 23 steps make cycles of over 200 million states."""
    primes = (2, 3, 5, 7, 11, 13, 17, 19, 23)
    rules = {}
    for p in primes:
        names = [f"c{p}_{i}" for i in range(p - 1)]
        rules[names[0]] = "s & " + " & ".join(f"!{name}" for name in names)
        rules |= dict(zip(names[1:], names, strict=False))
    found = mb.basins(mb.Network.from_rules(rules), method="symbolic")
    assert (found.n_attractors, found.weights.tolist()) == (2, [0.5])
    assert found.entropy == pytest.approx(math.log(2))


@pytest.mark.parametrize(
    ("limits", "cause"),
    [({"time_limit": 0.5}, "did not finish|time limit"), ({"memory_limit": 35e6}, "memory")],
)
@pytest.mark.usefixtures("fresh_worker")
def test_running_out_of_budget_raises_and_leaves_no_process(limits, cause):
    with pytest.raises(mb.TooLargeError, match=cause):
        mb.basins(HOPELESS, method="symbolic", **limits)
    assert not workers()


@pytest.mark.usefixtures("fresh_worker")
@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("import os; os._exit(9)", "ended with status 9"),
        ("import no_such_module", "No module named 'no_such_module'"),
        ("import os; os.kill(os.getpid(), 9)", "ended (by a signal|with status)"),
    ],
)
def test_a_worker_that_dies_says_how(script, cause, tmp_path, monkeypatch):
    (tmp_path / "oxidd.py").write_text(script)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(mb.MarkovBNError, match=cause) as caught:
        mb.basins(loops(3), method="symbolic")
    assert "memory" not in str(caught.value) and not isinstance(caught.value, MemoryError)
    found = mb.basins(loops(3), method="symbolic", fallback=True, samples=64, seed=0)
    assert re.search(cause, found.notes[0])


@pytest.mark.usefixtures("fresh_worker")
def test_the_worker_has_the_path_of_its_caller_and_the_same_package(tmp_path, monkeypatch):
    for name in ("markovbn", "oxidd"):
        (tmp_path / f"{name}.py").write_text(f"raise ImportError('the other {name}')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(mb.MarkovBNError, match="the other oxidd"):
        mb.basins(loops(3), method="symbolic")


@pytest.mark.usefixtures("fresh_worker")
def test_a_worker_is_used_again_unless_it_has_ended():
    threads = threading.active_count()
    mb.basins(loops(3), method="symbolic")
    (first,) = workers()
    assert mb.basins(loops(4), method="symbolic").n_attractors == 6
    assert workers() == [first] and threading.active_count() == threads
    first.kill()
    wait_for_the_end_of(first)
    assert mb.basins(loops(5), method="symbolic").n_attractors == 8


def test_a_rule_of_600_inputs():
    net = mb.parse("A, A | " + " | ".join(f"x{i}" for i in range(600)))
    found = mb.basins(net, method="symbolic")
    assert (found.n_attractors, found.mean_transient) == (2**600 + 1, 0.5)


@pytest.mark.usefixtures("fresh_worker")
def test_transients_out_of_reach_do_not_cost_the_weights(monkeypatch):
    mute = "import markovbn.attractors.symbolic.worker as w, time; "
    mute += "w.transient_masses = lambda *_: time.sleep(600); w.main()"
    monkeypatch.setattr(process, "_START", process._START.split("from ")[0] + mute)
    monkeypatch.setattr(process, "seconds_for_extras", lambda began: 0.1)
    net = mb.datasets.cell_cycle()
    found = mb.basins(net, method="symbolic")
    assert found.exact and found.weights.tolist() == [0.5, 0.5]
    assert math.isnan(found.mean_transient) and "out of reach" in found.notes[0]
    found = mb.basins(net, method="symbolic", fallback=True, samples=4000, seed=0)
    low, high = found.transient_interval
    assert low < mb.basins(net).mean_transient < high and "estimated" in found.notes[1]


def test_the_worker_does_without_numpy():
    script = process._START.removesuffix("main()") + "sys.exit('numpy' in sys.modules)"
    paths = pickle.dumps((sys.path, mb.__path__))
    subprocess.run([sys.executable, "-S", "-P", "-c", script], input=paths, check=True)


def test_it_runs_from_threads():
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda n: mb.basins(loops(n), method="symbolic"), (4, 5)))
    assert [each.n_attractors for each in found] == [6, 8]


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_the_worker_ends_with_a_script_that_has_no_main_guard(stop, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import markovbn as mb, signal\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "try:\n"
        "    mb.basins(mb.ensembles.nk_network(120, 4, seed=0), method='symbolic')\n"
        "except KeyboardInterrupt:\n"
        "    print('stopped')\n"
    )
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    with psutil.Popen([sys.executable, script], env=environment, stdout=subprocess.PIPE) as parent:
        while not (children := parent.children()) or children[0].num_threads() < 2:
            assert parent.poll() is None
            time.sleep(0.02)
        parent.send_signal(getattr(signal, stop))
        assert parent.communicate(timeout=60)[0] == (b"stopped\n" if stop == "SIGINT" else b"")
    wait_for_the_end_of(children[0])


def test_activities_of_a_part_that_several_conditions_share():
    net = mb.parse("a, a & b | s & t\nb, a | b & c\nc, c & !a | s & t")
    with in_process(list(range(5))), forcing("partial list"):
        found = mb.basins(net, method="symbolic").activity
    assert found == pytest.approx(mb.basins(net).activity, rel=1e-12)


def test_a_longest_transient_of_the_start_alone_says_so_in_any_analysis():
    net = mb.parse("c0, 0\n" + "\n".join(f"c{i}, c{i - 1}" for i in range(1, 40)))
    assert mb.basins(net, start="0" * 40).max_transient == 40
    found = mb.stationary_limit(net, start="0" * 40).basins
    assert found.max_transient == 0 and "that of the start" in " ".join(found.notes)
