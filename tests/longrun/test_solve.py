import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from tests import corpus
from tests.longrun import truth
from tests.longrun.truth import HARD, relative_error
from tests.reference import bits_of, network_strategy, random_tables

CONVENTIONS = ["after", "instead"]
LEVELS = [0, 1e-9, 1e-6, 1e-3, 0.1, 0.5]


def check(model, q, convention, start=None, exact=False, **scheme):
    """Both methods meet the truth within their own error estimates, in every entry."""
    given, noisy = truth.matrices(model, q, convention, exact, **scheme)
    pi = truth.long_run(noisy, start)
    for method in ("elimination", "iteration"):
        s = mb.stationary(model, q, convention=convention, method=method, start=start, **scheme)
        assert relative_error(s.pi, pi) <= s.error <= 1e-10
        assert relative_error(s.nu, pi @ truth.absorption(given)) <= s.error
        assert s.classes == len(truth.closed_classes(noisy))
    on = pi.astype(float) @ bits_of(np.arange(len(pi)), len(model.nodes))
    np.testing.assert_allclose(list(s.activity.values()), on, rtol=1e-9)


def test_the_papers_example():
    s = mb.stationary(HARD["paper"], q=0.1)
    np.testing.assert_allclose(s.pi, [0.20098039, 0.05980392, 0.36176471, 0.37745098], atol=1e-8)
    assert s.total_variation == pytest.approx(0.25 - 0.20098039)
    assert list(s.to_frame().columns[:3]) == ["length", "weight", "nu"]


@pytest.mark.parametrize("row", corpus.cases(corpus.answers("noise"), lambda r: r["model"]))
def test_shared_answers(row):
    net = mb.load(corpus.model_path(row["model"]))
    s = mb.stationary(net, float(row["q"]), convention=row["convention"])
    for name in ("entropy", "sigma", "total_variation"):
        assert getattr(s, name) == pytest.approx(float(row[name]), abs=1e-10)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("name", HARD)
def test_hard_networks(name, convention):
    for q in (1e-9, 0.01, 0.5):
        check(HARD[name], q, convention)


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_exact_fractions(convention):
    check(truth.lines(*truth.majority(3), "x, x & m0"), 2.0**-30, convention, exact=True)


@settings(max_examples=20)
@given(
    network_strategy(6),
    st.sampled_from(CONVENTIONS),
    st.sampled_from(["synchronous", "asynchronous"]),
    st.data(),
)
def test_any_mix_of_levels(net, convention, update, data):
    q = [data.draw(st.sampled_from(LEVELS)) for _ in net.nodes]
    start = None
    if data.draw(st.booleans()):
        start = np.eye(1 << len(q))[data.draw(st.integers(0, (1 << len(q)) - 1))]
    check(net, q, convention, start, update=update)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("q", [1e-9, 0.05, 0.5])
def test_random_chains(q, convention):
    check(HARD["double flip"], q, convention, update="asynchronous", rates=[1, 1e-9, 1, 1, 1e-3])
    pbn = mb.parse(
        "targets, factors, probabilities\n"
        "a, a & b, 0.75\na, a, 0.25\nb, a | b, 0.5\nb, b & c, 0.5\nc, !c & a, 0.875\nc, c, 0.125"
    )
    check(pbn, q, convention)
    matrix = [[1, 0, 0, 0], [0.25, 0.25, 0.5, 0], [0, 0, 0, 1], [0, 0, 1, 0]]
    check(mb.MatrixChain(matrix, nodes=["a", "b"]), q, convention)


def test_a_reducible_chain_says_so():
    net = truth.lines("a, a", "b, a & !b")
    uniform, given = (mb.stationary(net, {"b": 0.1}, start=start) for start in (None, {"a": 1}))
    assert uniform.nu == pytest.approx([0.5, 0.5])
    assert given.nu == pytest.approx([0, 1])
    assert "a uniform start" in " ".join(repr(uniform).split())
    assert "the given start" in given.notes[0]
    assert not mb.stationary(net, 0.1).notes


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_a_lone_basin_has_all_the_mass(update):
    net = truth.lines(
        "a, 1", *(f"x{i}, a & !x{i}" if i < 1 else f"x{i}, x{i - 1}" for i in range(9))
    )
    s = mb.stationary(net, 0.01, update=update)
    assert (s.nu.tolist(), s.entropy) == ([1], 0)
    assert mb.evolve(net, 3, 0.01, update=update).nu.tolist() == [[1]] * 4


def test_a_small_first_solve_loads_neither_numba_nor_scipy():
    script = "import sys, markovbn as mb; mb.stationary(mb.datasets.cell_cycle(), 0.01).activity; "
    script += "assert not {'numba', 'scipy', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(mb.__file__).parents[1])


def test_sampling_estimates_the_same_nu():
    exact = mb.stationary(HARD["paper"], 0.1, convention="instead")
    found = mb.stationary(
        HARD["paper"], 0.1, convention="instead", method="sample", steps=200_000, seed=0
    )
    assert (found.method, found.exact, found.pi) == ("sample", False, None)
    assert found.nu == pytest.approx(exact.nu, abs=0.02)


def test_without_noise_nu_is_w():
    s = mb.stationary(HARD["paper"], 0)
    assert s.pi.tolist() == [0.25, 0, 0.375, 0.375]
    assert (s.total_variation, s.method) == (0, "absorption")


def test_pickles_leave_out_pi_and_threads_agree():
    net = mb.Network.from_truth_tables(random_tables(15, 4, 3))
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: mb.stationary(net, 0.01, method="iteration"), range(2))
    assert np.array_equal(first.pi, second.pi)
    stored = pickle.dumps(first)
    assert len(stored) < first.pi.nbytes / 2
    assert np.array_equal(pickle.loads(stored).pi, first.pi)


@pytest.mark.parametrize("method", ["elimination", "iteration"])
def test_what_cannot_be_met_raises(method):
    with pytest.raises(mb.ConvergenceError, match=r"tolerance is 1\.0e-15"):
        mb.stationary(HARD["nested"], 0.01, tol=1e-15, method=method)
    with pytest.raises(mb.ConvergenceError, match="floating-point"):
        mb.stationary(HARD["triple flip"], 1e-140, method=method)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"q": 0.6}, "q must be a number from 0 to 0.5"),
        ({"q": float("nan")}, "q must be"),
        ({"q": {"x3": 0.1}}, "unknown node 'x3'"),
        ({"q": 0.1, "convention": "before"}, "convention"),
        ({"q": 0.1, "method": "power"}, "method"),
        ({"q": 0.1, "steps": 1000}, "steps applies"),
        ({"q": 0.1, "tol": 0}, "tol"),
        ({"q": 0.1, "time_limit": -1}, "time_limit"),
        ({"q": 0.1, "memory_limit": "8GB"}, "memory_limit"),
        ({"q": 0.1, "start": [0.5] * 4}, "sum to 2"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mb.InputError, match=message):
        mb.stationary(HARD["paper"], **arguments)


def test_too_large_is_refused():
    for n in (40, 1500):
        with pytest.raises(mb.TooLargeError, match=f"{n} nodes"):
            mb.stationary(truth.lines(*truth.loop(n)), 0.01)
    with pytest.raises(mb.TooLargeError, match="instead"):
        mb.stationary(truth.lines(*truth.loop(20)), 0.01, convention="instead", memory_limit=1e8)
    with pytest.raises(mb.TooLargeError, match="iteration"):
        mb.stationary(truth.lines(*truth.loop(14)), 0.01, method="elimination")


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize(
    ("n", "limits", "cause"),
    [
        (100, {"time_limit": 60}, "memory"),
        (22, {"time_limit": 0.001}, "time limit of 0.001 s"),
        (4, {"time_limit": 0}, "time limit"),
        (18, {"memory_limit": 1e6}, "1 MB is available"),
    ],
)
def test_limits_are_kept(n, limits, cause, update):
    with pytest.raises(mb.TooLargeError, match=f'{cause}.*method="sample"'):
        mb.stationary(truth.lines(*truth.loop(n)), 0.01, update=update, **limits)
    assert mb.stationary(HARD["paper"], 0.1, time_limit=np.inf, memory_limit=1e6).exact


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_the_peak_stays_within_the_memory_limit(convention):
    net, limit = truth.lines(*truth.loop(15), "x, l0 & !x | !l0 & x"), 2.6e7
    mb.stationary(net, 0.01, convention=convention)
    tracemalloc.start()
    try:
        mb.stationary(net, 0.01, memory_limit=limit, convention=convention)
        assert tracemalloc.get_traced_memory()[1] <= limit
    finally:
        tracemalloc.stop()


def test_time_runs_out_between_products():
    """Left alone, the eigensolver takes tens of thousands of products to give up on this ring."""
    ring = mb.Network.from_successors(np.arange(1, 1025) % 1000)
    with pytest.raises(mb.TooLargeError, match=r"time limit of 0\.05 s"):
        mb.stationary(ring, 1e-7, method="eigs", time_limit=0.05)
