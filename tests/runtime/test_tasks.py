"""How the networks of a sweep are shared among workers."""

import os
import warnings

import numpy as np
import pytest
from joblib import parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

import markovbn as mb
from markovbn._runtime.parallel import run_tasks
from markovbn.ensembles import sweep

NET = mb.datasets.two_node()


def run(count, measure, n_jobs=None, seed=0):
    return sweep(lambda n, seed: NET, {"n": 2}, count, {"x": measure}, n_jobs=n_jobs, seed=seed)


@pytest.mark.parametrize("count", [1, 5, 1000])
def test_results_come_in_order(count):
    with parallel_config(backend="threading"):
        alone, shared = (run(count, lambda net, seed: seed % 997, n_jobs) for n_jobs in (1, 3))
    assert shared.equals(alone) and shared["repeat"].tolist() == list(range(count))


def test_the_configured_number_of_workers_is_the_default():
    with parallel_config(n_jobs=1):
        assert set(run(4, lambda net: os.getpid()).x) == {os.getpid()}


def test_stopping_early_leaves_the_rest_undone_without_a_warning():
    done = []
    with parallel_config(backend="threading"):
        results = run_tasks(done.append, range(10**6), n_jobs=2)
        next(results)
        results.close()
    assert len(done) < 10**5


def test_seeds_are_distinct_and_exact_as_doubles():
    seeds = [seed for root in range(12) for seed in run(100, lambda net: 0, 1, root).seed.tolist()]
    assert len(set(seeds)) == len(seeds)
    assert all(int(float(seed)) == seed for seed in seeds)


def test_each_kind_of_seed():
    def root(seed):
        return run(1, lambda net: 0, 1, seed).attrs["seed"]

    assert root(np.int64(7)) == 7
    assert root(np.random.default_rng(1)) == root(np.random.default_rng(1))
    assert root(None) != root(None)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True])
def test_a_bad_number_of_workers_is_refused(n_jobs):
    with pytest.raises(mb.InputError, match="n_jobs"):
        run(3, lambda net: 0, n_jobs)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_tasks_see_one_blas_thread_and_the_setting_comes_back(n_jobs):
    def threads(net=None):
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        return max((pool["num_threads"] for pool in pools), default=1)

    run(1, threads, 1)
    with threadpool_limits(2, "blas"), parallel_config(backend="threading"):
        before = threads()
        assert set(run(6, threads, n_jobs).x) == {1}
        assert threads() == before


def test_closures_run_on_the_multiprocessing_backend():
    offset = 3
    with parallel_config(backend="multiprocessing"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Python's own, about forking.
        table = run(50, lambda net: len(net.nodes) + offset, 2)
    assert table.x.tolist() == [5] * 50
