import numpy as np
import pytest

import markovbn as mb
from markovbn.chain.noise import Noise
from markovbn.chain.schemes import make_scheme
from markovbn.chain.walking.cycles import find_cycles
from markovbn.chain.walking.walker import Budget, Exhausted, Walker
from markovbn.network.states import bits_to_index, index_to_bits
from tests.random_chains import mixture
from tests.reference import dense_perturbed
from tests.strategies import forcing

# Cycles of five states and of two, each with a state that leads into it.
CYCLES = mb.Network.from_successors([1, 2, 3, 4, 0, 6, 5, 2])
LATCH = mb.parse("A, A & U | V & !U\nU, U\nV, V")


def walker(net, q, convention="after", rates=None, idle=0.0, budget=None):
    """A `Walker`, and the matrix of one of its steps."""
    update = "synchronous" if rates is None else "asynchronous"
    step = mb.transition_matrix(net, update=update, rates=rates).toarray()
    step = dense_perturbed((step + idle * np.eye(8)) / (1 + idle), q, convention)
    noise, rng = Noise(np.array(q), convention, idle), np.random.default_rng(0)
    return Walker(make_scheme(net, update, rates), noise, rng, budget or Budget()), step


def rows(indices):
    return np.packbits(index_to_bits(np.asarray(indices), 3), axis=1)


def assert_drawn_from(states, expected):
    seen = np.bincount(bits_to_index(np.unpackbits(states, axis=1, count=3)), minlength=8)
    assert np.abs(seen - len(states) * expected).max() <= 4.5 * np.sqrt(len(states) / 4)
    assert not seen[expected < 1e-12].any()


@pytest.mark.parametrize("q", [0.3, 0.002])
@pytest.mark.parametrize(("convention", "idle"), [("after", 0), ("instead", 0), ("instead", 0.01)])
@pytest.mark.parametrize("rates", [None, [1, 0.05, 4], [1, 1, 1]], ids=["all", "uneven", "even"])
@pytest.mark.parametrize("probabilistic", [False, True])
def test_runs_follow_the_powers_of_the_matrix(probabilistic, rates, convention, idle, q):
    net = mixture(3, [0.9, 0.1], seed=1)[0] if probabilistic else CYCLES
    moving, step = walker(net, [q, 0, q / 2], convention, rates, idle)
    seen = moving.states_after(rows([7] * 6000), np.tile([1.0, 2, 60], (6000, 1)))
    for i, steps in enumerate([1, 3, 63]):
        assert_drawn_from(seen[:, i], np.linalg.matrix_power(step, steps)[7])


def test_skipping_whole_turns_keeps_the_phase():
    steps = 10**12 + np.arange(10.0)
    seen = walker(CYCLES, [0.0] * 3)[0].states_after(rows([7] * 10), steps[:, None])
    assert np.array_equal(seen[:, 0], rows((1 + np.arange(10)) % 5))


@pytest.mark.parametrize("q", [0.5, 0.2, 1e-6])
@pytest.mark.parametrize("convention", ["after", "instead"])
@pytest.mark.parametrize("rates", [None, [1, 1, 1]], ids=["synchronous", "asynchronous"])
def test_looking_back_gives_the_long_run_within_a_condition(rates, convention, q):
    levels, update = np.array([q / 2, q, q / 3]), "asynchronous" if rates else "synchronous"
    pi = mb.stationary(LATCH, levels, convention=convention, update=update).pi
    moving, count = walker(LATCH, levels, convention, rates)[0], 20_000
    starts, inputs = rows(np.random.default_rng(1).choice(8, count, p=pi)), np.array([1, 2])
    ends = moving.run_into(starts, rows([2] * count), inputs, np.ones(count))
    assert_drawn_from(ends, 4 * pi * (np.arange(8) % 4 == 2))


@pytest.mark.parametrize("rates", [None, [1, 1, 1]], ids=["synchronous", "asynchronous"])
def test_the_work_does_not_grow_as_q_falls(rates):
    works = []
    for q in (1e-4, 1e-13, 1e-100):
        budget = Budget()
        moving = walker(LATCH if rates else CYCLES, [q] * 3, rates=rates, budget=budget)[0]
        moving.states_after(rows([0] * 512), np.full((512, 1), 10 / q))
        works.append(budget.work)
    assert max(works) < 1.5 * min(works)


def test_threads_change_nothing(monkeypatch):
    seen = []
    for threads in "12":
        monkeypatch.setenv("MARKOVBN_THREADS", threads)
        seen.append(
            walker(CYCLES, [0.01] * 3)[0].states_after(rows([0] * 3000), np.full((3000, 2), 50.0))
        )
    assert np.array_equal(*seen)


def test_a_run_without_end_stops_with_the_budget():
    moving = walker(CYCLES, [0.1] * 3, budget=Budget(most=1e6))[0]
    with pytest.raises(Exhausted):
        moving.states_after(rows([0] * 64), np.full((64, 1), 1e12))


SINKING = mb.parse("A, 0, 0.6\nA, A, 0.4\nB, A, 1\nC, B & C, 1")


def test_the_step_of_the_last_synchronous_move_is_exact():
    moving, step = walker(SINKING, [0.0] * 3)
    steps, count = 4, 40_000
    _, resting, last = moving.relax(rows([7] * count), steps, np.inf)
    assert (last[~resting] == steps).all()
    for time in range(steps + 1):
        arrived = np.linalg.matrix_power(step, time)[7, 0]
        error = 4.5 * np.sqrt(arrived * (1 - arrived) / count)
        assert abs(np.mean(resting & (last <= time)) - arrived) <= error
    assert moving.relax(rows([0]), steps, np.inf)[2].tolist() == [0]


@pytest.mark.parametrize("rates", [[1, 1, 1], [1, 0.02, 0.03], [1e-12, 1, (1e9, 3)]])
@pytest.mark.parametrize("net", [SINKING, mb.parse("A, 0\nB, A\nC, B & C")], ids=["odds", "plain"])
def test_asynchronous_moves_add_up_to_the_mean_transient(net, rates):
    moving, count = walker(net, [0.0] * 3, rates=rates)[0], 40_000
    exact = mb.basins(net, update="asynchronous", rates=rates, start="101").mean_transient
    ends, resting, times = moving.relax(rows([5] * count), 100, np.inf)
    assert resting.all() and not ends.any()
    assert abs(times.mean() - exact) <= 4.5 * times.std() / np.sqrt(count) + 1e-9 * exact


def test_a_node_that_never_updates_does_not_keep_a_run_from_resting():
    moving = walker(mb.parse("A, !A\nB, 0\nC, C"), [0.0] * 3, rates=[0, 1, 0])[0]
    ends, resting, last = moving.relax(rows([2]), 10**6, np.inf)
    assert (ends.tolist(), resting.tolist(), last.tolist()) == ([[0]], [True], [1])


def test_the_work_does_not_grow_as_rates_spread():
    works = []
    for fast in (1e2, 1e12, 1e200):
        budget = Budget()
        moving = walker(LATCH, [0.0] * 3, rates=[1, fast, fast], budget=budget)[0]
        assert_drawn_from(moving.run(rows([1] * 512), 100 * fast), np.eye(8)[5])
        works.append(budget.work)
    assert max(works) < 1.5 * min(works)


@pytest.mark.parametrize("q", [0.05, 1e-4])
@pytest.mark.parametrize("rates", [None, [1, 1, 1]], ids=["synchronous", "asynchronous"])
def test_a_run_goes_on_across_calls_of_its_kernel(rates, q):
    moving, step = walker(CYCLES, [q] * 3, rates=rates)
    with forcing("small blocks"):
        ends = moving.run(rows([7] * 1000), 3000)
    assert_drawn_from(ends, np.linalg.matrix_power(step, 3000)[7])


@pytest.mark.parametrize("convention", ["after", "instead"])
@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("k", [0, 1, 3, 12])
def test_numpy_gives_what_the_kernels_give(k, update, convention):
    gates = "x, u ^ y ^ z\ny, !x | v & 0\nz, maj(x, y, u, v, w)\nw, 1\nt, !t"
    net = mb.ensembles.nk_network(13, k, seed=k) if k else mb.parse(gates)
    n, seen = len(net.nodes), []
    starts = np.packbits(np.random.default_rng(0).integers(0, 2, (150, n), np.uint8), axis=1)
    inputs = np.array([net.nodes.index(name) for name in net.inputs], np.int64)
    for strategy in ("no kernels", "compiled kernels"):
        noise = Noise(np.linspace(0.05, 0.2, n).round(1), convention, 0.1)
        moving = Walker(make_scheme(net, update, None), noise, np.random.default_rng(1))
        with forcing(strategy):
            ends = moving.run_into(starts, ~starts, inputs, np.ones(150))
            cycles = find_cycles(moving, starts, np.inf, timed=False, longest=128)[:2]
            seen.append([ends, moving.snapshots(starts, 20, 3), moving.advance(starts, 5), *cycles])
    assert all(map(np.array_equal, *seen))
