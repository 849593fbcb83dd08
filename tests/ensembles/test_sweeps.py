import functools
import os

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from joblib.externals.loky import get_reusable_executor
from pandas.testing import assert_frame_equal
from scipy import stats

import markovbn as mb
from markovbn.ensembles import nk_network, random_component, structure, summarize, sweep

run = functools.partial(sweep, seed=1, n_jobs=1)
GRID = {"n": [4, 6], "k": [1, 2, 3]}


def test_every_row_is_the_network_of_its_seed():
    measures = ["attractors", "entropy", "mean_transient", "max_transient", "mean_length"]
    measures += ["max_length", "one_attractor", "frozen", "entropy_if_several", "sensitivity"]
    measures += ["wiring_excess", "frozen_nodes", "relevant_nodes", "relevant_components"]
    table = run(nk_network, GRID, 4, measures)
    assert list(table.columns) == ["n", "k", "repeat", "seed", *measures]
    assert list(table.k[:8]) == [1] * 4 + [2] * 4
    assert table.seed.is_unique
    for row in table.itertuples(index=False):
        net = nk_network(row.n, row.k, seed=row.seed)
        found, roles = mb.basins(net), structure(net)
        lengths = [attractor.length for attractor in found.attractors]
        expected = [len(lengths), found.entropy, found.mean_transient, found.max_transient]
        expected += [np.mean(lengths), max(lengths), len(lengths) == 1, lengths == [1]]
        expected += [found.entropy or np.nan, mb.sensitivity(net), mb.excess(net)]
        expected += [len(roles.frozen), len(roles.relevant), len(roles.components)]
        np.testing.assert_array_equal(row[4:], expected)


def test_noise_parameters_go_to_the_measures_and_share_the_networks():
    grid = {"n": 5, "q": [0.1, 0.2], "convention": "instead", "steps": 30_000}
    exact = ["nu_entropy", "sigma", "total_variation"]
    sampled = ["sampled_entropy", "sampled_sigma", "sampled_total_variation"]
    table = run(nk_network, grid, 6, exact + sampled)
    assert list(table.seed[:6]) == list(table.seed[6:])
    for row in table.itertuples():
        found = mb.stationary(nk_network(5, seed=row.seed), row.q, convention="instead")
        assert (row.nu_entropy, row.sigma) == (found.entropy, found.sigma)
    assert table.total_variation.max() > 0.02
    np.testing.assert_allclose(table[sampled], table[exact], atol=0.03)


def test_users_generators_and_measures():
    def generator(size, seed, **rest):
        return nk_network(size, seed=seed, **rest)

    def scaled(net, basins, factor, offset=1):
        return np.int8(factor * len(basins.weights) + offset)

    measures = {
        "scaled": scaled,
        "count": "attractors",
        "draw": lambda net, seed: np.random.default_rng(seed).random(),
        "perhaps": lambda net, size: None if size == 3 else np.True_,
        "mixed": lambda net, size: size == 3 or 0.5,
        "huge": lambda net: 2**70,
    }
    table = run(generator, {"size": [3, 4], "k": 1, "factor": 2}, 3, measures)
    assert list(table.scaled) == list(2 * table["count"] + 1)
    assert table.draw.is_unique
    assert (table.perhaps.dtype, table.perhaps.count()) == ("boolean", 3)
    assert list(table.mixed) == [1] * 3 + [0.5] * 3
    assert (table.huge == 2.0**70).all()


def test_the_weight_entropy_is_the_entropy():
    table = run(nk_network, GRID, 3, ["entropy", "weight_entropy"])
    assert table.entropy.any() and table.entropy.equals(table.weight_entropy)


@pytest.mark.parametrize("order", [["a", "a_x"], ["a_x", "a"]])
@pytest.mark.parametrize("single", [2, None])
def test_a_key_never_takes_the_column_of_another_measure(order, single):
    measures = {"a": lambda net: {"x": 1}, "a_x": lambda net: single}
    table = run(nk_network, {"n": 3}, 1, {name: measures[name] for name in order})
    assert (table.x[0], table.a_x.fillna(0)[0]) == (1, single or 0)


def test_a_late_key_does_not_overwrite_another_measure():
    keys = iter(["x", "entropy"])
    with pytest.raises(mb.InputError, match="same keys"):
        run(nk_network, {"n": 3}, 2, {"entropy": "entropy", "a": lambda net: {next(keys): 1}})


def test_a_larger_sweep_contains_a_smaller_one():
    small = run(nk_network, {"k": 2.0, "n": np.array([6])}, 2)
    large = run(nk_network, [{"n": 4, "k": 1}, {"n": 6, "k": range(1, 3)}], 5)
    assert list(small.seed) == list(large.query("n == 6 and k == 2").seed[:2])
    assert not set(small.seed) & set(run(nk_network, {"k": 2, "n": 6}, 2, seed=2).seed)


def test_without_a_seed_the_table_says_which_was_drawn():
    first = run(nk_network, {"n": 4}, 3, seed=None)
    assert_frame_equal(first, run(nk_network, {"n": 4}, 3, seed=first.attrs["seed"]))


def test_the_table_is_the_same_on_worker_processes():
    measures = {"s": "sensitivity", "pid": lambda net: os.getpid()}
    alone = run(nk_network, GRID, 40, measures)
    with parallel_config(backend="loky"):
        shared = run(nk_network, GRID, 40, measures, n_jobs=2)
    get_reusable_executor().shutdown()
    assert os.getpid() not in set(shared.pid)
    assert_frame_equal(alone.drop(columns="pid"), shared.drop(columns="pid"), check_exact=True)


def test_the_table_is_the_same_on_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    here = os.getpid()
    measures = {"h": "entropy", "here": lambda net: os.getpid() == here}
    with (
        distributed.LocalCluster(2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster),
        parallel_config(backend="dask"),
    ):
        remote = sweep(nk_network, GRID, 5, measures, seed=1, output=tmp_path / "table.csv")
    assert not remote.here.any()
    assert_frame_equal(remote.assign(here=True), run(nk_network, GRID, 5, measures))


def test_attractors_that_are_counted_but_not_listed():
    pytest.importorskip("oxidd")

    def inputs(n, seed):
        return mb.parse("\n".join(f"x{i}, x{i}" for i in range(n)))

    assert sweep(inputs, {"n": 40}, 1, "attractors", n_jobs=1).attractors[0] == 2**40
    with pytest.raises(mb.TooLargeError, match="too many attractors to list"):
        sweep(inputs, {"n": 40}, 1, "mean_length", n_jobs=1)


def test_a_failure_names_its_network():
    with pytest.raises(ZeroDivisionError) as caught:
        run(nk_network, {"n": 4}, 1, {"bad": lambda net: 1 / 0})
    seed = run(nk_network, {"n": 4}, 1).seed[0]
    assert caught.value.__notes__ == [f"In the sweep at n=4, seed={seed}"]


def test_an_impossible_point_is_refused_before_any_work():
    seen = []
    with pytest.raises(mb.InputError, match="from 0 to 12"):
        run(random_component, {"n": 4, "excess": [0, 13]}, 9, {"seen": lambda net: seen.append(1)})
    assert not seen


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"generator": "nk"}, "must be a function"),
        ({"generator": lambda n: None}, "called seed"),
        ({"grid": {"k": 2}}, "needs n in the grid"),
        ({"grid": {"n": 4, "K": 2}}, "takes 'K'; nk_network takes n, k"),
        ({"grid": {"n": 4, "q": 0.1}}, "takes 'q'"),
        ({"grid": {"n": [4, 4.0]}}, "twice"),
        ({"grid": {"n": []}}, "no value for n"),
        ({"grid": {"n": {4, 5}}}, "as a list"),
        ({"grid": {"n": 4, "seed": 1}}, "supplies 'seed'"),
        ({"grid": {"n": 4, "rules": "a\nb"}}, "one line of text"),
        ({"grid": [{"n": 4}, {"k": 2}]}, "same names"),
        ({"grid": []}, "must map"),
        ({"grid": {"n": 4, "sensitivity": 1}, "measures": "sensitivity"}, "renamed"),
        ({"repeats": 0}, "at least 1"),
        ({"repeats": 10**14}, "memory"),
        ({"measures": ["entropie"]}, "'entropy'"),
        ({"measures": ["sigma"]}, "'sigma' needs q"),
        ({"measures": ["entropy", "entropy"]}, "two measures"),
        ({"measures": [lambda net: 1]}, "no name"),
        ({"measures": []}, "at least one"),
        ({"measures": {"w": lambda net, basins: basins.weights}}, "one number"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_requests(changes, message):
    with pytest.raises(mb.MarkovBNError, match=message):
        run(**{"generator": nk_network, "grid": {"n": 4}, "repeats": 2, **changes})


def test_intervals_equal_scipys():
    grid = {"n": [6, 4], "bias": [None, 0.3]}
    table = run(nk_network, grid, 30, ["entropy_if_several", "frozen"])
    summary = summarize(table, level=0.9)
    assert list(summary.n) == [6] * 4 + [4] * 4
    for number, row in summary.iterrows():
        values = table[row.measure][number // 2 * 30 :][:30].dropna()
        if row.measure == "frozen":
            interval = stats.binomtest(values.sum(), 30).proportion_ci(0.9, "wilson")
        else:
            interval = stats.ttest_1samp(values, 0).confidence_interval(0.9)
        assert (row["count"], row["mean"]) == (len(values), pytest.approx(values.mean()))
        assert (row.low, row.high) == pytest.approx(tuple(interval))


def test_groups_too_small_for_an_interval():
    frame = pd.DataFrame({"g": [1, 2], "x": [1.0, None], "b": [True, None]}, index=[7, 7])
    summary = summarize(frame, "g", ["x", "b"])
    assert list(summary["count"]) == [1, 1, 0, 0]
    assert list(summary.low.isna()) == [True, False, True, True]
    assert summarize(frame, [], "g")["mean"].item() == 1.5
    with pytest.raises(mb.InputError, match="by="):
        summarize(frame)
    with pytest.raises(mb.InputError, match="no column 'y'"):
        summarize(frame, "g", "y")
