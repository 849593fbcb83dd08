import math
import os
import pickle
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from markovbn.attractors.symbolic import method, process
from markovbn.ensembles import nk_network
from markovbn.network.states import index_to_bits
from tests.corpus import answers, cases, model_path
from tests.reference import random_tables, table_successors, walk_basins

pytest.importorskip("oxidd")

from markovbn.attractors.symbolic import transients, worker
from markovbn.attractors.symbolic.diagrams import Problem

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


def in_process(net, order=None):
    """The worker's messages, without the cost of starting it."""
    circuits = [rule.circuit for rule in net._rules]
    problem = Problem(circuits, net._regulators, order or range(len(net.nodes)), 1 << 26)
    messages = {}
    worker.solve_basins(problem, messages.__setitem__, [])
    return *messages["weights"], messages["transients"]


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


@settings(max_examples=150)
@given(st.integers(1, 9), st.integers(1, 3), st.integers(0, 2**32), st.sampled_from([0, 1000]))
def test_search_agrees_with_walking_every_state(n, max_k, seed, split_above):
    rng = np.random.default_rng(seed)
    tables = random_tables(n, max_k, seed)
    # Inputs, and copies and negations that make independent loops.
    for name in tables:
        if rng.random() < 0.5:
            source = name if rng.random() < 0.3 else f"n{rng.integers(n)}"
            tables[name] = [source], rng.permutation(2)
    cycles, ends, times = walk_basins(table_successors(tables))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(transients, "_SPLIT_ABOVE", split_above)
        net = mb.Network.from_truth_tables(tables)
        sizes, listed, outside = in_process(net, rng.permutation(n).tolist())
    counts = Counter(ends)
    assert sizes == Counter(counts.values())
    reached = {ends[int(f"{state:0{n}b}"[::-1], 2)]: tuple(rest) for state, *rest in listed}
    assert reached == {i: (len(cycle), counts[i]) for i, cycle in enumerate(cycles)}
    assert outside == [sum(time > t for time in times) for t in range(max(times) + 1)]


def test_lags_between_independent_cycles_have_their_own_basins():
    # In each part the phases have unequal weights, and a frozen node steers the first step.
    part = "a#, !b# & (c# | !k#)\nb#, a#\nc#, !c# | a#\nk#, 0\np#, !p# & !j#\nj#, 0"
    net = mb.parse("\n".join([part.replace("#", "1"), part.replace("#", "2"), "u, !v\nv, u"]))
    assert_same(mb.basins(net, method="symbolic"), mb.basins(net, method="enumeration"))


@pytest.mark.parametrize("row", cases(answers("synchronous"), lambda row: row["model"]))
@pytest.mark.filterwarnings("ignore::markovbn.MarkovBNWarning")
def test_small_published_models(row):
    net = mb.load(model_path(row["model"]))
    sizes, _, outside = in_process(net, process.variable_orders(net, [0])[0])
    total = 2 ** int(row["nodes"])
    entropy = -sum(times * size / total * math.log(size / total) for size, times in sizes.items())
    assert sum(sizes.values()) == int(row["attractors"])
    assert entropy == pytest.approx(float(row["entropy"]), abs=1e-10)
    assert sum(outside) / total == pytest.approx(float(row["mean_transient"]), abs=1e-10)
    assert outside.index(0) == int(row["max_transient"])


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
    states = index_to_bits(np.arange(2**11), 11)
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
    with pytest.raises(mb.InputError, match="listed"):
        found.basin_of([1] * 2 * parts)


def test_cycles_beyond_the_room_to_list_them_are_still_counted(monkeypatch):
    monkeypatch.setattr(method, "_LISTED_BYTES", 1 << 17)
    found = mb.basins(loops(2, 3, 5, 7, 9, negated=range(5)), method="symbolic")
    assert found.mean_transient == 0
    assert found.n_attractors > len(found.attractors) > 0
    assert found.sizes.tolist() == found.attractors.lengths.tolist()


@pytest.mark.parametrize(
    ("limits", "cause"),
    [({"time_limit": 0.5}, "did not finish|time limit"), ({"memory_limit": 35e6}, "memory")],
)
def test_running_out_of_budget_raises_and_leaves_no_process(limits, cause):
    with pytest.raises(mb.TooLargeError, match=cause):
        mb.basins(HOPELESS, method="symbolic", **limits)
    assert not workers()


def test_a_worker_that_dies_is_an_error(monkeypatch):
    monkeypatch.setattr(process, "_START", "import os; os._exit(9)")
    with pytest.raises(mb.TooLargeError, match="ended with status"):
        mb.basins(loops(3), method="symbolic")


def test_transients_out_of_reach_do_not_cost_the_weights(monkeypatch):
    mute = "import markovbn.attractors.symbolic.worker as w, time; "
    mute += "w.outside_counts = lambda *_: time.sleep(600); w.main()"
    monkeypatch.setattr(process, "_START", process._START.split("from ")[0] + mute)
    monkeypatch.setattr(method, "_TRANSIENT_SECONDS", 0)
    net = mb.datasets.cell_cycle()
    found = mb.basins(net, method="symbolic")
    assert found.exact and found.weights.tolist() == [0.5, 0.5]
    assert math.isnan(found.mean_transient) and "out of reach" in found.notes[0]
    found = mb.basins(net, method="symbolic", fallback=True, samples=4000, seed=0)
    low, high = found.transient_interval
    assert low < mb.basins(net).mean_transient < high and "estimated" in found.notes[1]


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
        "    mb.basins(mb.ensembles.nk_network(16, 11, seed=0), method='symbolic')\n"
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
    try:
        while children[0].status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.02)
    except psutil.NoSuchProcess:
        pass
