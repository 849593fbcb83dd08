"""Calls from threads and from worker processes, and results that travel between them."""

import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import markovbn as mb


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
