"""Calls from threads and from worker processes, and results that travel between them."""

import multiprocessing
import os
import pickle
import re
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from joblib import parallel_config
from joblib.parallel import ThreadingBackend
from threadpoolctl import threadpool_info, threadpool_limits

import markovbn as mb
from markovbn._runtime.parallel import run_tasks
from markovbn.timeseries import KMeansBasins, RuleBasins, compare_estimators


def analyse(seed):
    """Work that is large enough to start the package's own threads."""
    large, small = (mb.ensembles.nk_network(n, 3, seed=seed) for n in (21, 13))
    return (
        mb.basins(large, method="enumeration").weights.tolist(),
        mb.basins(small, update="asynchronous").weights.tolist(),
        mb.stationary(small, q=0.01).nu.tolist(),
        mb.simulate(large, 2_000, q=0.01, seed=seed).sum().tolist(),
    )


def test_threads_get_the_serial_results():
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(analyse, [0, 1, 0, 1]))
    assert together == [analyse(0), analyse(1)] * 2


def test_first_calls_may_come_from_several_threads_at_once():
    script = """
from concurrent.futures import ThreadPoolExecutor
import markovbn as mb
def entropy(_):
    return mb.stationary(mb.datasets.segment_polarity(), q=0.01).entropy
with ThreadPoolExecutor(8) as pool:
    print(len(set(pool.map(entropy, range(8)))))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("1\n", "")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_a_child_forked_after_threaded_work_gets_the_same_results():
    expected = analyse(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(analyse, [0]).get(timeout=300) == expected


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_results_survive_pickling_and_stay_usable(update):
    net = mb.datasets.cell_cycle()
    noisy = mb.stationary(net, q=0.01, update=update)
    results = [
        noisy,
        noisy.basins,
        mb.stationary_limit(net, update=update),
        mb.noise_sweep(net, [0.01, 0.1], update=update),
        mb.basin_chain(noisy),
        mb.counting_variance(noisy),
    ]
    copies = pickle.loads(pickle.dumps(results))
    for result, copy in zip(results, copies, strict=True):
        assert repr(copy) == repr(result)
        assert len(repr(result).splitlines()) < 20
        assert copy.to_frame().equals(result.to_frame())
    assert np.array_equal(copies[0].pi, noisy.pi)
    assert copies[1].basin_of([1] * 10) == 1


class Gate:
    """Stops one call in the middle of its work until the test lets it go on."""

    def __init__(self):
        self.reached, self.opened = threading.Event(), threading.Event()

    def __call__(self):
        self.reached.set()
        assert self.opened.wait(120)


@contextmanager
def stopped_inside(call):
    """Run `call(gate)` in a thread up to its gate, and yield a function that lets it finish."""
    gate = Gate()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(call, gate)
        future.add_done_callback(lambda _: gate.reached.set())

        def finish():
            gate.opened.set()
            return future.result()

        try:
            assert gate.reached.wait(120)
            assert not future.done(), future.result()
            yield finish
        finally:
            finish()


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2, user_api="blas"):
        if blas_threads() != {2}:
            pytest.skip("needs a BLAS whose threads can be set")
        yield


def warn_of_a_short_series():
    return RuleBasins().fit(mb.simulate(mb.datasets.two_node(), 20, q=0.1, seed=0))


def gated_sweep(gate):
    def threads(net):
        gate()
        return max(blas_threads())

    grid = {"n": 3, "k": 1}
    return mb.ensembles.sweep(mb.ensembles.nk_network, grid, 2, [threads], seed=0, n_jobs=1)


def gated_screen(gate):
    class Gated(ThreadingBackend):
        def start_call(self):
            gate()

    with parallel_config(backend=Gated()):
        return mb.screen(mb.datasets.two_node(), q=0.01, n_jobs=2)


def gated_comparison(gate):
    def estimator(series):
        gate()
        return np.zeros(len(series), int)

    return compare_estimators(mb.datasets.two_node(), {"own": estimator}, steps=100, n_jobs=1)


@pytest.mark.parametrize("call", [gated_sweep, gated_screen, gated_comparison])
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_overlapping_calls_leave_warnings_and_blas_as_they_were(call, order, two_blas_threads):
    call(lambda: None)  # Libraries add filters of their own when they are imported.
    with pytest.raises(mb.MarkovBNWarning, match="too short"):
        warn_of_a_short_series()
    filters = list(warnings.filters)
    with stopped_inside(call) as first, stopped_inside(call) as second:
        for number in order:
            # The suite turns warnings into errors, unless another thread hides them.
            with pytest.raises(mb.MarkovBNWarning, match="too short"):
                warn_of_a_short_series()
            (first, second)[number]()
    assert warnings.filters == filters
    assert blas_threads() == {2}


def test_blas_stays_serial_until_the_last_sweep_ends(two_blas_threads):
    with stopped_inside(gated_sweep) as first, stopped_inside(gated_sweep) as second:
        assert [first().threads.max(), second().threads.max()] == [1, 1]


def test_a_failed_sweep_restores_blas_while_its_traceback_is_kept(two_blas_threads):
    with pytest.raises(ZeroDivisionError) as kept:
        gated_sweep(lambda: 1 / 0)
    assert kept.traceback
    assert blas_threads() == {2}


def test_tasks_that_are_left_unfinished_do_not_hold_blas(two_blas_threads):
    unfinished = run_tasks(lambda _: blas_threads(), range(3), n_jobs=1)
    assert next(unfinished) == {1}
    assert blas_threads() == {2}


def blas_threads_around_a_sweep():
    return blas_threads(), gated_sweep(lambda: None).threads.max(), blas_threads()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_a_child_forked_during_a_sweep_gets_its_blas_threads_back(two_blas_threads):
    with stopped_inside(gated_sweep), multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(blas_threads_around_a_sweep).get(timeout=120) == ({2}, 1, {2})


def test_warnings_point_at_the_callers_line():
    with pytest.warns(mb.MarkovBNWarning) as caught:
        warn_of_a_short_series()
    with pytest.warns(mb.MarkovBNWarning) as nested:
        KMeansBasins(2).fit_predict(mb.simulate(mb.datasets.two_node(), 20, q=0.1, seed=0))
    assert {warning.filename for warning in [*caught, *nested]} == {__file__}


def test_only_the_command_changes_the_warning_filters():
    package = Path(mb.__file__).parent
    changing = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if re.search(r"(catch_warnings|simplefilter|filterwarnings)\(", path.read_text("utf-8"))
    }
    assert changing == {"cli/__init__.py"}
