"""The slowest relaxation time, -1 / ln |λ₂|.

P's eigenvalues are those of the network's core, and some that the other nodes add. Theirs have a
closed form, unless a node's up and down rates differ: then it is solved with all that it depends
on. A core of XOR rules and copies has them in closed form too. Any other takes a dense eigensolver
if it is small, and else Arnoldi's method on powers of M: 75 vectors and from dozens of products on.
"""

from __future__ import annotations

import math

import numpy as np

from markovbn._runtime.limits import available_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import is_forced
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.result import workings_of
from markovbn.chain.noise import Noise
from markovbn.errors import TooLargeError
from markovbn.linalg import krylov as spectrum
from markovbn.linalg.sparse import closed_classes, sum_by
from markovbn.longrun.followers import renewal_odds
from markovbn.longrun.operators import transition_operator
from markovbn.longrun.operators.conventions import noisy_chain
from markovbn.longrun.operators.noisy import NoisyChain, is_periodic, noisy_classes
from markovbn.longrun.result import Stationary, solution_of
from markovbn.longrun.solvers.methods import Solver, fits
from markovbn.network.subnetwork import Subnetwork

# The sizes up to which the dense eigensolver is tried first, and last.
_DENSE, _DENSE_AT_NEED = (512, 1 << 25), (4096, 1 << 30)
# A dense eigensolver on k states takes as long as k² / this many products.
_DENSE_PRODUCTS = 100
# Other chains get this many products times states, or at least that many products.
_MOST_WORK, _LEAST_PRODUCTS = 1 << 31, 3000
_LEAST_BYTES, _AFFINE_BYTES = 600, 80
_FEW_DIGITS, _ROUNDING = 1e-7, 1e-12
_INVERSE_BASIS, _INVERSE_TOLERANCE = 40, 1e-8


def relaxation_time(result: Stationary) -> float:
    """The steps in which P's slowest mode falls by a factor e: -1 / ln |λ₂|.

    That mode may be the switching between basins, or the phase on a cycle. The time is inf if
    the chain has several closed classes or is periodic. Rounding moves a repeated eigenvalue 0,
    so a time below about one step says only that the chain forgets its start at once.

    Parameters
    ----------
    result : Stationary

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
    solution = solution_of(result, "relaxation_time")
    if result.classes is None and result.n_attractors == 1:
        raise TooLargeError("the relaxation time needs all attractors, and they cannot be counted")
    if result.classes != 1:
        return math.inf
    scheme, noise = workings_of(result.basins).scheme, solution.noise
    if scheme is None or not (scheme.in_step or noise.convention == "after"):
        return time_of(_decay_rate(solution.noisy_chain()))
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
    transition, size = noisy.transition, noisy.size
    if noisy.noise.convention == "after" and (columns := transition.linear_part()) is not None:
        transition.require(_AFFINE_BYTES * transition.chain.size, "the relaxation time")
        return _affine_rate(columns, noisy.noise)
    if fits(noisy, _DENSE) and not is_forced("iteration"):
        return spectrum.dense_decay_rate(noisy.matrix())
    if is_periodic(transition, noisy.noise):
        return 0.0
    transition.require(_LEAST_BYTES * size + transition.nbytes, "the relaxation time")
    room = int(available_memory() - transition.nbytes) // (16 * size)
    cycle = math.lcm(*np.unique(np.diff(transition.offsets)).tolist())
    dense = fits(noisy, _DENSE_AT_NEED) and not is_forced("iteration")
    products = size**2 // _DENSE_PRODUCTS if dense else max(_MOST_WORK // size, _LEAST_PRODUCTS)
    with checkpoints("products") as advance:

        def step(mass: Floats) -> Floats:
            advance(1)
            return noisy.step(mass)

        rate, values = spectrum.power_eigenvalues(step, size, cycle, room, products) or (0.0, ())
    if rate < _FEW_DIGITS and len(values):
        # The inverse gives back the digits that rounding took, unless the mode is a phase.
        shifts = np.array(values) - 1
        tied = spectrum.decay_rates(shifts) < rate + spectrum.RESOLVED
        if (np.abs(shifts[tied]) < spectrum.NEAR_ONE).all():
            return _rate_by_inverse(noisy)
    if rate > spectrum.RESOLVED:
        return rate
    if dense:
        return spectrum.dense_decay_rate(noisy.matrix())
    raise spectrum.UnresolvedModeError


def _affine_rate(columns: Indices, noise: Noise) -> float:
    """The rate for the map x ↦ A x + b over GF(2), such as a loop's, where A has these `columns`.

    P sends the parity of a set u of nodes to ± Π (1 - 2q) over u, times the parity of u A. So a
    cycle of sets has eigenvalues whose modulus is the geometric mean of those factors.
    """
    from scipy.sparse import csr_array

    bits, targets, rates = np.arange(len(columns)), np.zeros(1, np.int64), np.zeros(1)
    with np.errstate(divide="ignore"):
        for bit, rate in enumerate(-np.log1p(-2 * noise.q[::-1])):
            row = ((columns >> bit & 1) << bits).sum()
            targets, rates = np.append(targets, targets ^ row), np.append(rates, rates + rate)
    size = len(targets)
    cycles = closed_classes(csr_array((np.ones(size), targets, np.arange(size + 1)), (size, size)))
    means = sum_by(cycles + 1, np.minimum(rates, 1e100), cycles.max() + 2)[1:]
    means = np.delete(means / np.bincount(cycles + 1)[1:], cycles[0])
    return float(means[means < 1e50].min(initial=math.inf))


def _rate_by_inverse(noisy: NoisyChain) -> float:
    """The decay rate of the eigenvalue nearest to 1. Each step takes two solves."""
    transition = noisy.transition
    classes = noisy_classes(transition, noisy.noise).of(noisy.states)
    mass = Solver(noisy, _INVERSE_TOLERANCE / 100, "auto").stationary(classes)
    stop = np.zeros(transition.chain.size, bool)
    pi = noisy.leave(mass)
    stop[pi.argmax()] = True
    solver = Solver(noisy.stopped(stop), _INVERSE_TOLERANCE / 100, "auto", solves=_INVERSE_BASIS)

    def visits(signed: Floats) -> Floats:
        above, below = (solver.visits(np.maximum(x, 0) * ~stop) for x in (signed, -signed))
        found = (above - below) * ~stop
        return found - found.sum() * pi

    start = np.random.default_rng(0).standard_normal(len(pi))
    start = visits(start - start.mean())
    scale = float(np.linalg.norm(visits(start)) / np.linalg.norm(start))
    times = spectrum.dominant_eigenvalues(
        lambda signed: visits(signed) / scale, start, _INVERSE_BASIS, _INVERSE_TOLERANCE
    )
    if times is None:
        raise spectrum.UnresolvedModeError
    return float(spectrum.decay_rates(-1 / (scale * times[:1]))[0])
