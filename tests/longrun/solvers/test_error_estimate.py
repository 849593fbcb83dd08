"""Every claimed error against dense GTH, where time scales span 15 orders of magnitude."""

import numpy as np
import pytest

import markovbn as mb
from markovbn.chain.noise import Noise
from markovbn.chain.schemes import as_chain
from markovbn.ensembles import nk_network
from markovbn.linalg.krylov import gmres
from markovbn.longrun.operators.noisy import noisy_chain
from markovbn.longrun.operators.transition import transition_operator
from markovbn.longrun.solvers import iterative
from markovbn.longrun.solvers.iterative import JumpChain, between_flips, gauss_seidel
from markovbn.longrun.solvers.methods import Solver
from markovbn.longrun.solvers.newton import Aggregation, Newton
from tests.longrun import truth
from tests.random_chains import mixture
from tests.strategies import forcing


def stiff(seed, n):
    """A network, its q and its scheme. All nodes, or a few, are far slower than the others."""
    rng = np.random.default_rng(seed)
    slow = rng.random(n) < (1, 0.3, 0.3)[seed // 3 % 3]
    q, rates = 10 ** (rng.uniform(-15, 0, (2, n)) * slow)
    q *= 10 ** rng.uniform(-3, -0.5) * ~(slow & (seed // 3 % 3 == 2) & (np.arange(n) > 0))
    rare = 10 ** rng.uniform(-15, -1)
    net = mixture(n, (1 - rare, rare), seed)[0] if seed % 3 == 2 else nk_network(n, 2, seed=seed)
    scheme = {"update": "asynchronous", "rates": rates} if seed % 3 == 1 else {}
    return net, q, scheme | {"convention": ("after", "instead")[seed % 2]}


def check_both_problems(net, q, scheme, tol):
    """π, and the time from the first attractor to the last. It returns the method for π."""
    dense = mb.stationary(net, q, method="elimination", **scheme)
    s = mb.stationary(net, q, method="iteration", tol=tol, **scheme)
    assert truth.relative_error(s.pi, dense.pi) <= s.error + 1e-14 <= tol
    times = (mb.passage_times(each, 0, len(s.nu) - 1) for each in (s, dense))
    np.testing.assert_allclose(*times, rtol=tol)
    return s.method


@pytest.mark.parametrize("tol", [1e-10, 1e-4])
@pytest.mark.parametrize("seed", range(18))
def test_iteration(seed, tol):
    check_both_problems(*stiff(seed, 6), tol)


@pytest.mark.parametrize("seed", range(12))
def test_multilevel_aggregation(seed):
    with forcing("aggregation"):
        assert check_both_problems(*stiff(seed, 8), 1e-10) == "aggregation"


def test_a_slow_node_that_a_short_probe_passes_by():
    net = truth.lines("x0, !x7", *(f"x{i}, x{i - 1}" for i in range(1, 8)), "x8, x0 & x1")
    scheme = {"update": "asynchronous", "convention": "instead", "rates": {"x8": 1e-12}}
    s = mb.stationary(net, [0.0032] * 8 + [0], **scheme)
    assert s.activity["x8"] == pytest.approx(0.4176641024, abs=1e-10)


def newton_on(matrix, start, rows=120):
    size = len(matrix)
    one_group = Aggregation(np.zeros(size, np.int32), np.array([0, 1]), np.ones((size, 2)), None)
    return Newton(lambda x: x @ matrix, one_group, start, np.empty((rows, size)))


def two_halves(weights, coupling):
    """A chain that mixes within each half in a few steps, with the shape of `weights`."""
    half = len(weights) // 2
    same = np.kron(np.eye(2), np.ones((half, half))) * weights
    same /= same.sum(axis=1, keepdims=True)
    lazy = np.linspace(0, 0.3, len(weights))[:, None]
    moves = (1 - coupling) * same + coupling * np.roll(same, half, axis=0)
    return (1 - lazy) * moves + lazy * np.eye(len(weights))


@pytest.mark.parametrize("coupling", [1e-5, 1e-7, 1e-11, 1e-20])
@pytest.mark.parametrize("share", [1e-1, 1e-4, 1e-6])
def test_a_mode_that_is_almost_orthogonal_to_the_probe(share, coupling):
    """The masses are chosen so that the probe holds only `share` of the slow mode."""
    probe, weights = np.random.default_rng(0).standard_normal(60), np.ones(60)
    for half, wanted in ((slice(30), share), (slice(30, 60), 0)):
        part = probe[half] - wanted
        weights[half][part > 0] = -part[part < 0].sum() / part[part > 0].sum()
    matrix = two_halves(weights * (1 - np.linspace(0, 0.3, 60)), coupling)
    newton = newton_on(matrix, truth.irreducible(matrix) * np.repeat([1.001, 1], 30))
    error = newton.solve(1e-3)
    assert truth.relative_error(newton.mass, truth.irreducible(matrix)) <= error
    assert newton.gain >= 0.5 / coupling
    assert (error == np.inf) == (coupling < 1e-9)


@pytest.mark.parametrize("rows", [10, 20, 120])
def test_the_gain_covers_the_norm_where_no_eigenvalue_shows_it(rows):
    """A queue that restarts from its end, or at random. Errors add up along it."""
    matrix = 0.9 * np.eye(100, k=1)
    matrix[:, 0] = 1 - matrix.sum(axis=1)
    pi = truth.irreducible(matrix)
    jacobian = matrix.T * pi / pi[:, None] - pi
    norm = np.abs(np.linalg.inv(np.eye(100) - jacobian)).sum(axis=1).max()
    newton = newton_on(matrix, pi, rows)
    assert newton.error() >= 4 * np.finfo(float).eps * newton.gain
    assert norm <= newton.gain


def test_the_gain_counts_every_restart():
    """One cycle has two time scales here, so it alone would give at most five times the largest."""
    matrix = two_halves(np.ones(60), 0.1)
    newton = newton_on(matrix, truth.irreducible(matrix), rows=2)
    newton.error()
    assert 10 * newton.likely_gain < newton.gain < np.inf


def test_the_gain_is_measured_again_once_the_masses_have_moved():
    matrix, probed = two_halves(np.ones(60), 1e-6), []
    pi = truth.irreducible(matrix)

    class Watched(Newton):
        def error(self):
            probed.append(truth.relative_error(self.mass, pi))
            return super().error()

    one_group = Aggregation(np.zeros(60, np.int32), np.array([0, 1]), np.ones((60, 2)), None)
    start = pi * np.repeat([3, 1], 30)
    Watched(lambda x: x @ matrix, one_group, start, np.empty((120, 60))).solve(1e-6)
    assert probed[0] > 0.3 > 0.1 > probed[-1]


def stopped_chain():
    net, q, _ = stiff(3, 6)
    return noisy_chain(
        transition_operator(as_chain(net)), Noise(q, "instead"), np.arange(64) % 2 == 0
    )


def test_a_solver_reports_its_worst_solve():
    starts, errors = [np.ones(64), np.eye(64)[1]], []
    for order in (starts[:1], starts[1:], starts, starts[::-1]):
        solver = Solver(stopped_chain(), 1e-3, "iteration")
        for start in order:
            solver.visits(start)
        errors.append(solver.error)
    assert 0 < min(errors[:2]) < max(errors[:2]) == errors[2] == errors[3]


def test_visits_to_a_tolerance_below_rounding_are_refused():
    with pytest.raises(mb.ConvergenceError, match=r"error of .* Raise tol"):
        Solver(stopped_chain(), 1e-15, "auto").visits(np.ones(64))


@pytest.mark.parametrize("convention", ["after", "instead"])
@pytest.mark.parametrize("idle", [0, 0.7])
@pytest.mark.parametrize("inputs", ["a", "abcd"])
def test_the_ordered_jump_chain_is_stochastic_and_keeps_pi(inputs, idle, convention):
    """With four inputs, the attractors are so many that each is solved exactly."""
    net = truth.lines(*(f"{x}, {x}" for x in inputs), *truth.loop(3, odd=True), "x, l0 & a")
    noise = Noise(np.linspace(1e-4, 1e-2, len(net.nodes)), convention, idle)
    noisy = noisy_chain(transition_operator(as_chain(net, "asynchronous")), noise)
    jumps, (mass, values) = gauss_seidel(noisy), np.random.default_rng(0).random((2, noisy.size))
    weighted = truth.irreducible(noisy.matrix()) * jumps.rate
    np.testing.assert_allclose(jumps.left(weighted), weighted, rtol=1e-12)
    np.testing.assert_allclose(jumps.right(np.ones(noisy.size)), 1, rtol=1e-12)
    assert jumps.left(mass) @ values == pytest.approx(mass @ jumps.right(values), rel=1e-12)


def test_the_gain_covers_growth_with_no_eigenvalue_behind_it():
    newton = newton_on(np.full((2, 2), 0.5), np.ones(2))
    newton._jacobian = lambda: lambda change: np.array([1e4 * change[1], 0])
    newton.error()
    assert newton.gain > 5e3


def test_a_mode_that_never_decays_has_no_time_scale():
    cycle = gmres(lambda x: x * [1, 0], np.ones(2), 1e-7, np.empty((2, 2)))
    assert cycle.time_scales().max() == np.inf


def test_refined_groups_take_over_a_slow_mode():
    net = truth.lines(*truth.loop(5, odd=True), "x, l0 & l1")
    scheme = {"update": "asynchronous", "rates": {"x": 1e-12}}
    assert check_both_problems(net, [0.01] * 5 + [0], scheme, 1e-10) == "iteration"


@pytest.fixture
def one_group(monkeypatch):
    """The iteration takes all basins for one group, and so misses the switching between them."""

    def together(transition, *_):
        return np.zeros(transition.n_attractors, int), np.ones(transition.n_attractors, bool)

    monkeypatch.setattr(iterative, "group_basins", together)


@pytest.fixture
def never_refined(monkeypatch):
    monkeypatch.setattr(iterative, "_REFINEMENTS", 0)


SWITCHES = truth.lines(
    *truth.majority(3),
    *(
        "s, s & t",
        "t, s & t",
        "a, a & b | c",
        "b, b",
        "c, 0",
        "u, u & v",
        "v, u | v",
    ),
)


def test_wrong_groups_are_refined(one_group):
    assert check_both_problems(SWITCHES, 1e-9, {}, 1e-10) == "iteration"


def test_groups_that_stay_wrong_are_found_out(one_group, never_refined):
    # Aggregation over the states would step in, but it does not reach this tolerance.
    with pytest.raises(mb.ConvergenceError, match="no usable accuracy"):
        mb.stationary(SWITCHES, 1e-9, method="iteration", tol=1e-12)


def test_an_unresolved_probe_gives_no_estimate():
    newton = newton_on(np.roll(np.eye(400), 1, axis=1), np.ones(400), rows=3)
    assert newton.solve(1e-3) == np.inf


def test_the_errors_of_inner_solves_count_with_the_gain(one_group, never_refined):
    """Each product is off by 1e-8, in the way that moves a slow mode most."""
    net = truth.lines("a, a & b | !a & !b", "b, 1", "c, b")
    noise = Noise(np.array([1e-4, 1e-5, 0.1]), "instead")
    noisy = noisy_chain(transition_operator(as_chain(net)), noise)
    exact, classes = between_flips(noisy), np.zeros(8, np.int32)
    pi = Solver(noisy, 1e-10, "elimination").stationary(classes)

    def biased(mass):
        noisy.transition.error = 1e-8
        return exact.left(mass) * np.repeat([1 + 5e-9, 1 - 5e-9], 4)

    jumps = JumpChain(biased, exact.right)
    found, error = iterative.iterate(noisy, jumps, classes, None, 1e-7, iterative.BRIEF)
    assert 1e-7 < truth.relative_error(found, pi) <= error < 1e-3


def test_an_exact_solution_still_carries_its_rounding():
    newton = newton_on(np.full((4, 4), 0.25), np.ones(4))
    assert 1e-16 < newton.solve(1e-10) < 1e-14


def test_the_error_holds_from_masses_that_are_far_off():
    matrix = two_halves(np.ones(60), 1e-6)
    pi = truth.irreducible(matrix)
    newton = newton_on(matrix, pi * np.repeat([3, 1], 30))
    error = newton.solve(1e-6)
    assert truth.relative_error(newton.mass, pi) <= error <= 1e-6


@pytest.mark.parametrize("method", ["elimination", "iteration"])
def test_a_light_basin_whose_inflow_underflows_is_refused(method):
    """All on takes seven flips to reach and four to leave, so its mass is about q³."""
    net = thresholds(10, {0: 0, 7: 10})
    assert mb.stationary(net, 1e-20, method=method).nu[1] * 1e60 == pytest.approx(120 / 210)
    with pytest.raises(mb.ConvergenceError, match="floating-point"):
        mb.stationary(net, 1e-50, method=method)


def thresholds(n, steps):
    """States with at least so many nodes on go to so many leading ones."""
    counts = np.bitwise_count(np.arange(1 << n))
    targets = [((1 << ones) - 1) << n - ones for ones in steps.values()]
    return mb.Network.from_successors(np.array(targets)[np.digitize(counts, list(steps)) - 1])


@pytest.mark.parametrize("method", ["elimination", "iteration"])
@pytest.mark.parametrize("q", [1e-20, 1e-50, 1e-62, 1e-65, 1e-70, 1e-100])
def test_routes_that_underflow_are_never_left_out(q, method):
    """All off is left for all on by three flips and three more, and all on by five at once."""
    net = thresholds(10, {0: 0, 3: 3, 6: 10})
    there, back = 120 * 35 / 3, 252
    try:
        nu = mb.stationary(net, q, method=method).nu
    except mb.ConvergenceError as error:
        assert q < 1e-50 and "floating-point" in str(error)
    else:
        assert nu[[0, 2]] == pytest.approx(np.array([back, there]) / (back + there), rel=1e-9)
