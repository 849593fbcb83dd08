"""No user waits for hopeless exact work, or for a compiler without being told."""

import math
import multiprocessing
import os
import subprocess
import sys
import threading
import time

import pytest
from click.testing import CliRunner

import markovbn as mb
from markovbn._runtime import clock
from markovbn._runtime.limits import (
    Limits,
    estimate_will_do,
    exact_or_estimate,
    is_on_trial,
    on_trial,
    require_time,
    seconds_left,
    time_budget,
)
from markovbn.attractors import methods
from markovbn.attractors.sampling.method import is_promising
from markovbn.attractors.symbolic.process import seconds_for_extras
from markovbn.chain.schemes import make_scheme
from markovbn.cli import main
from markovbn.ensembles import loop, nk_network
from tests.corpus import model_path, needs_corpus


def test_only_a_call_without_a_time_limit_puts_exact_work_on_trial():
    def exact():
        require_time(1, 1000, "this")
        return "exact"

    assert exact_or_estimate(exact, lambda _: "estimate", Limits(60)) == ("exact", "")
    answer, cause = exact_or_estimate(exact, lambda _: "estimate", Limits())
    assert (answer, cause) == ("estimate", "this takes longer than the time limit of 42 s")
    assert exact() == "exact" and not estimate_will_do()


@pytest.mark.parametrize("will_do", [True, False])
def test_the_short_sample_is_drawn_once_and_only_when_asked_for(will_do):
    drawn = []

    def short_sample():
        drawn.append(estimate_will_do())
        return will_do

    exact_or_estimate(int, int, Limits(), short_sample)
    assert not drawn
    asked = exact_or_estimate(
        lambda: [estimate_will_do() for _ in "ab"], list, Limits(), short_sample
    )
    assert asked[0] == [will_do] * 2 and drawn == [False]


def test_a_short_sample_tells_whether_an_estimate_will_do():
    nets = mb.datasets.cell_cycle(), loop(40), nk_network(200, 5, seed=0)
    promises = [is_promising(make_scheme(net, "synchronous", None), None) for net in nets]
    assert promises == [True, False, False]


def test_a_chain_that_would_not_be_solved_in_time_is_not_begun():
    net = mb.parse("\n".join(f"x{i}, x{(i + 1) % 27} & x{(i + 2) % 27}" for i in range(27)))
    basins = mb.basins(net, method="symbolic")
    with time_budget(5):
        found = mb.stationary(net, 0.1, fallback=True, basins=basins, steps=10**5, seed=0)
    assert "27 nodes takes longer than the time limit" in found.notes[0]


@needs_corpus
def test_decision_diagrams_give_way_to_a_narrow_estimate():
    found = mb.basins(mb.load(model_path("148")), fallback=True, samples=1000, seed=0)
    assert not found.exact and "far from done" in found.notes[0]


def test_on_trial_slow_weights_leave_no_time_for_transient_times():
    now = clock.now()
    assert seconds_for_extras(now - 5) >= 15
    with on_trial(lambda: True):
        assert seconds_for_extras(now) == 1 and seconds_for_extras(now - 5) == 0


@pytest.mark.parametrize("time_limit", [None, 30])
def test_a_given_time_limit_also_holds_for_the_basins_of_a_sampled_nu(monkeypatch, time_limit):
    seen, enumerate_basins = [], methods.enumerate_basins

    def recording(chain):
        seen.append(is_on_trial())
        return enumerate_basins(chain)

    monkeypatch.setattr(methods, "enumerate_basins", recording)
    net = nk_network(18, 2, seed=0)
    mb.stationary(net, 0.1, method="sample", steps=10**5, time_limit=time_limit, seed=0)
    assert seen == [time_limit is None]


def test_w_and_nu_share_the_default_time_but_not_a_given_one(monkeypatch):
    limits = []

    def recording(function):
        def call(*args, **options):
            limits.append((options["time_limit"], seconds_left()))
            return function(*args, **options)

        return call

    for name in ("basins", "stationary"):
        monkeypatch.setattr(mb, name, recording(getattr(mb, name)))
    for flags in ([], ["--time-limit", "100"]):
        assert (
            CliRunner().invoke(main, ["analyze", "cell_cycle", "--q", "0.01", *flags]).exit_code
            == 0
        )
    (_, for_w), (_, for_nu), *given = limits
    assert 20 < for_w < 30 < for_nu < 55 and given == [(100, math.inf)] * 2


def test_the_clock_stands_while_it_is_stopped():
    with time_budget(0.2):
        with clock.stopped(), clock.stopped():
            before = clock.now()
            time.sleep(0.3)
            assert clock.now() == before
        assert 0 < seconds_left() <= 0.2


def let_the_clock_run():
    with clock.stopped():
        before = clock.now()
    time.sleep(0.01)
    assert clock.now() > before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_clock_runs_in_a_child_that_is_forked_while_another_thread_has_stopped_it():
    meeting = threading.Barrier(2)

    @clock.stopped()
    def compile_slowly():
        meeting.wait()
        meeting.wait()

    threading.Thread(target=compile_slowly).start()
    meeting.wait()
    child = multiprocessing.get_context("fork").Process(target=let_the_clock_run, daemon=True)
    child.start()
    meeting.wait()
    child.join(20)
    assert child.exitcode == 0


def test_a_first_run_says_that_it_compiles_and_a_later_one_does_not(tmp_path):
    """Only the search for a variable order is compiled. The sampler runs on NumPy."""
    mb.save(nk_network(34, 1, seed=0), path := tmp_path / "model.bnet")
    command = [sys.executable, "-m", "markovbn", "analyze", str(path), "--json"]
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, later = (subprocess.run(command, env=env, capture_output=True, text=True) for _ in "12")
    assert first.stderr.startswith("Compiling") and first.stderr.count("\n") == 1
    assert (later.stderr, later.stdout) == ("", first.stdout)


def test_the_limit_seeks_no_transient_times_of_a_large_random_chain():
    net = mb.parse(
        "\n".join(["A, A & B", "B, A | B", "c0, A", *(f"c{i + 1}, c{i}" for i in range(21))])
    )
    limit = mb.stationary_limit(net, update="asynchronous")
    assert len(net.nodes) == 24 and "transient times are unknown" in limit.basins.notes[0]
