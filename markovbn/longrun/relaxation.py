"""The slowest relaxation time, -1 / ln |λ₂|. The code works with its inverse, the *decay rate*.

P's eigenvalues are those of the network's core, and some that the other nodes add. Theirs have a
closed form, unless a node's up and down rates differ: then it is solved with all that it depends
on. A core of XOR rules and copies has them in closed form too. Any other takes a dense eigensolver
if it is small, and else Arnoldi's method on powers of M: 75 vectors and from dozens of products on.

An eigensolver finds λ to a rounding error, so a rate near 1e-16 has no digits left. In both methods
the eigenvalues near 1 are therefore taken from the group inverse of I - M. They are its largest,
and its entries are expected numbers of visits, which the solvers find without subtraction.
"""

import math

import numpy as np

from markovbn._runtime.limits import available_memory
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.result import workings_of
from markovbn.chain.base import Chain, Matrix, graph_of
from markovbn.chain.noise import Noise
from markovbn.errors import ConvergenceError, TooLargeError
from markovbn.linalg.gth import DenseFactor, gth_stationary
from markovbn.linalg.krylov import decay_rates, dominant_eigenvalues, power_eigenvalues
from markovbn.linalg.sparse import closed_classes, graph_of_edges, period, sum_by
from markovbn.longrun.followers import renewal_odds
from markovbn.longrun.operators.diagram import span
from markovbn.longrun.operators.noisy import (
    ClosedClasses,
    NoisyChain,
    cell_graph,
    cells_of,
    noisy_chain,
)
from markovbn.longrun.operators.transition import DeterministicTransition, transition_operator
from markovbn.longrun.result import Stationary, solution_of
from markovbn.longrun.solvers.methods import Solver, fits
from markovbn.longrun.stationary import solved
from markovbn.network.subnetwork import Subnetwork

# The sizes up to which the dense eigensolver is tried first, and last, as `fits` takes them. On k
# states it is taken to cost k² / 100 products. Larger chains get 2^31 products times states, or at
# least 3,000 products. Round numbers, which decide only when to give up.
_DENSE, _DENSE_AT_NEED, _DENSE_PRODUCTS = (512, 1 << 25), (4096, 1 << 30), 100
_MOST_WORK, _LEAST_PRODUCTS = 1 << 31, 3000
# An eigensolver tells a decay rate from 0, to four digits, down to this share of the matrix's norm.
_RESOLVED = 1e-11
# The inverse is used for the eigenvalues this close to 1, which have lost five digits. In a large
# chain it costs solves, and so waits until the rate has lost seven.
_NEAR_ONE, _FEW_DIGITS = 1e-5, 1e-7
# The most steps of Arnoldi's method on the inverse, a round number, and the digits it must reach.
_INVERSE_BASIS, _INVERSE_TOLERANCE = 40, 1e-8
# Probabilities that agree this closely differ only by the rounding of their sums.
_ROUNDING = 1e-12


def relaxation_time(result: Stationary | Matrix | Chain) -> float:
    """The steps in which P's slowest mode falls by a factor e: -1 / ln |λ₂|.

    That mode may be the switching between basins, or the phase on a cycle. The time is inf if
    the chain has several closed classes or is periodic. Rounding moves a repeated eigenvalue 0,
    so a time below about one step says only that the chain forgets its start at once.

    Parameters
    ----------
    result : Stationary or stochastic matrix

    Raises
    ------
    ConvergenceError
        If a cycle's phase takes more than about 1e11 steps to decay, or if thousands of modes of a
        large chain are almost equally slow.
    TooLargeError
        If the nodes that feed a loop are too many for one chain.

    Examples
    --------
    >>> import markovbn as mb
    >>> s = mb.stationary(mb.Network.from_successors([0, 1]), q=1e-9)
    >>> round(mb.relaxation_time(s) / 1e9, 6)
    0.5
    """
    result = solved(result)
    solution = solution_of(result, "relaxation_time")
    if result.classes is None and result.n_attractors == 1:
        raise TooLargeError("the relaxation time needs all attractors, and they cannot be counted")
    if result.classes != 1:
        return math.inf
    scheme, noise = workings_of(result.basins).scheme, solution.noise
    if scheme is None or not (scheme.in_step or noise.convention == "after"):
        return time_of(_decay_rate(solution.noisy_chain()))
    # The eigenvalues of independent parts multiply, so the slowest mode is that of one part.
    whole = scheme.structure()
    core = whole.core()

    def rate_of(part: Subnetwork) -> float:
        transition = transition_operator(scheme.on(part).chain())
        return _decay_rate(noisy_chain(transition, noise.on(part.positions, scheme.draw_odds)))

    parts = core.parts() if (scheme.in_step and noise.convention == "after") or not core else [core]
    rate = min(map(rate_of, parts), default=math.inf)
    dropped, odds = np.delete(np.arange(len(noise.q)), core.positions), renewal_odds(scheme)
    if len(dropped) and noise.convention == "instead":
        return time_of(min(rate, _rate_of_skipped(noise, dropped)))
    with np.errstate(divide="ignore"):
        least_rates = -np.log1p(-2 * noise.q) - np.log1p(-odds)
    for node in dropped[np.argsort(least_rates[dropped])].tolist():
        if least_rates[node] < rate:
            # A node that can decline an update forgets at a pace that its regulators set.
            declines = odds[node] < scheme.update_odds[node] * (1 - _ROUNDING)
            own = rate_of(whole.upstream([node])) if declines else least_rates[node]
            rate = min(rate, own)
    return time_of(rate)


def time_of(rate: float) -> float:
    """The time scale of a decay rate from 0 to inf."""
    return 1 / float(rate) if rate else math.inf


def _rate_of_skipped(noise: Noise, dropped: Indices) -> float:
    """The slowest mode of the nodes that feed no loop, if flips replace the synchronous update.

    The eigenvalues are those of K - αI: Π (1 - 2q) - α over any nodes with a dropped one.
    """
    with np.errstate(divide="ignore"):
        fading = np.log1p(-2 * noise.q)
        shifts = np.expm1([fading[dropped].max(), fading.sum()]) + noise.rate
        return float(-np.log(np.abs(shifts).max()))


def _decay_rate(noisy: NoisyChain) -> float:
    """-ln |λ₂| of one chain with one closed class, by the cheapest method that applies.

    These are the closed form, the dense eigensolver for a small chain, and else Arnoldi's method.
    Where Arnoldi's method cannot tell the slowest mode from its neighbours within its share of
    products, a chain of middle size still goes to the dense eigensolver.
    """
    if (columns := _linear_part(noisy)) is not None:
        noisy.transition.require(80 * noisy.transition.chain.size, "the relaxation time")
        return _affine_rate(columns, noisy.noise)
    if fits(noisy, _DENSE) and not is_forced("iteration"):
        return dense_decay_rate(noisy.matrix())
    if _is_periodic(noisy):
        return 0.0
    size, held = noisy.size, noisy.transition.nbytes
    noisy.transition.require(600 * size + held, "the relaxation time")
    vectors = int(available_memory() - held) // (16 * size)
    cycle = math.lcm(*np.unique(np.diff(noisy.transition.offsets)).tolist())
    dense = fits(noisy, _DENSE_AT_NEED) and not is_forced("iteration")
    products = size**2 // _DENSE_PRODUCTS if dense else max(_MOST_WORK // size, _LEAST_PRODUCTS)
    with noisy.counting() as counted:
        step = counted(noisy.step)
        rate, values = power_eigenvalues(step, size, cycle, vectors, products) or (0.0, ())
    if rate < _FEW_DIGITS and len(values):
        # The inverse gives back the digits that rounding took, unless the mode is a phase.
        shifts = np.array(values) - 1
        if (np.abs(shifts[decay_rates(shifts) < rate + _RESOLVED]) < _NEAR_ONE).all():
            return _rate_by_inverse(noisy)
    if rate > _RESOLVED:
        return rate
    if dense:
        return dense_decay_rate(noisy.matrix())
    raise _unresolved()


def _linear_part(noisy: NoisyChain) -> Indices | None:
    """The columns of A, lowest bit first, if flips follow a map x ↦ A x + b over GF(2)."""
    transition = noisy.transition
    if noisy.noise.convention != "after" or not isinstance(transition, DeterministicTransition):
        return None
    successors, bits = transition.chain.successors, 1 << np.arange(len(noisy.noise.q))
    columns = successors[bits] ^ successors[0]
    for bit, column in zip(bits, columns, strict=True):
        if (successors[bit : 2 * bit] != successors[:bit] ^ column).any():
            return None
    return columns.astype(np.int64)


def _affine_rate(columns: Indices, noise: Noise) -> float:
    """The rate for the map x ↦ A x + b over GF(2), such as a loop's, where A has these `columns`.

    P sends the parity of a set u of nodes to ± Π (1 - 2q) over u, times the parity of u A. So a
    cycle of sets has eigenvalues whose modulus is the geometric mean of those factors. Thousands of
    them can be equal, which would defeat an eigensolver. It takes one pass over the 2^n sets.
    """
    bits, rates = np.arange(len(columns)), np.zeros(1)
    with np.errstate(divide="ignore"):
        for rate in -np.log1p(-2 * noise.q[::-1]):
            rates = np.append(rates, rates + rate)
    targets = span(((columns >> bit & 1) << bits).sum() for bit in bits)
    cycles = closed_classes(graph_of_edges(np.arange(len(targets)), targets, len(targets)))
    means = sum_by(cycles + 1, np.minimum(rates, 1e100), cycles.max() + 2)[1:]
    means = np.delete(means / np.bincount(cycles + 1)[1:], cycles[0])
    return float(means[means < 1e50].min(initial=math.inf))


def _is_periodic(noisy: NoisyChain) -> bool:
    """Whether the noisy chain, which has one closed class, is periodic. Its graph decides that.

    A periodic chain has a second eigenvalue of modulus exactly 1, which no eigensolver could tell
    from a slow mode. Under "after", only the nodes that never flip can keep a period.
    """
    transition, noise = noisy.transition, noisy.noise
    bits = 1 << np.flatnonzero(noise.q[::-1])
    if noise.idle:
        return False
    if not len(noise.q):
        return period(graph_of(transition.chain)) > 1
    if noise.convention == "after" or not len(bits):
        return not noise.q.all() and period(cell_graph(transition, cells_of(noise))) > 1
    # Flips alone lead back in two steps, and in three if there are two nodes to flip.
    if len(bits) > 1:
        return False
    flips = graph_of_edges(noisy.states, noisy.states ^ bits[0], noisy.size)
    return period(flips + cell_graph(transition, noisy.states)) > 1


def dense_decay_rate(matrix: Floats) -> float:
    """-ln |λ₂| of a stochastic matrix whose small entries are accurate: k³ time, k² memory.

    It takes the eigenvalues of M - I, with each diagonal entry summed from the rest of its row.
    Those near 0 come from the inverse, which counts the visits before the heaviest state.
    """
    sources, targets = np.nonzero(matrix)
    graph = graph_of_edges(sources, targets, len(matrix))
    closed = closed_classes(graph)
    if closed.max() > 0 or period(graph) > 1:
        return 0.0
    if len(matrix) == 1:
        return math.inf
    generator = matrix - np.diag(matrix.diagonal())
    np.fill_diagonal(generator, -generator.sum(axis=1))
    norm = float(np.abs(generator).max())
    shifts = np.linalg.eigvals(generator)
    near = np.abs(shifts) < _NEAR_ONE * norm
    slowest = float(decay_rates(shifts[~near]).min())
    if slowest < _RESOLVED * norm:
        raise _unresolved()
    if near.sum() <= 1:
        return slowest
    pi = np.zeros(len(matrix))
    pi[closed == 0] = gth_stationary(matrix[closed == 0][:, closed == 0])
    rest = np.arange(len(pi)) != pi.argmax()
    factor = DenseFactor(matrix[rest][:, rest], matrix[rest, pi.argmax()])
    times = np.linalg.eigvals(factor.right(np.eye(len(pi) - 1) - pi[rest]))
    longest = times[np.abs(times) > _NEAR_ONE * np.abs(times).max()]
    return min(slowest, float(decay_rates(-1 / longest).min()))


def _rate_by_inverse(noisy: NoisyChain) -> float:
    """The decay rate of the eigenvalue nearest to 1, by Arnoldi's method on the group inverse.

    On vectors of sum 0, that inverse is the visits before the heaviest state, less the multiple of
    π that makes their sum 0 again. Each product takes two solves, one for each sign.
    """
    transition, tol = noisy.transition, _INVERSE_TOLERANCE / 100
    classes = ClosedClasses(transition, noisy.noise).of(noisy.states)
    mass = Solver(noisy, tol, "auto").stationary(classes)
    pi = noisy.leave(mass)
    stop = np.arange(len(pi)) == pi.argmax()
    solver = Solver(noisy_chain(transition, noisy.noise, stop), tol, "auto", solves=_INVERSE_BASIS)

    def visits(signed: Floats) -> Floats:
        above, below = (solver.visits(np.maximum(x, 0) * ~stop) for x in (signed, -signed))
        found = (above - below) * ~stop
        return found - found.sum() * pi

    start = np.random.default_rng(0).standard_normal(len(pi))
    start = visits(start - start.mean())
    scale = float(np.linalg.norm(visits(start)) / np.linalg.norm(start))
    times = dominant_eigenvalues(
        lambda signed: visits(signed) / scale, start, _INVERSE_BASIS, _INVERSE_TOLERANCE
    )
    if times is None:
        raise _unresolved()
    return float(decay_rates(-1 / (scale * times[:1]))[0])


def _unresolved() -> ConvergenceError:
    return ConvergenceError(
        "the slowest mode cannot be told from the others, or from one that never decays",
        advice="basin_chain(result).relaxation_time gives that of the switching between basins.",
    )
