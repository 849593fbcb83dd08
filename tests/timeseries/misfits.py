"""Series that break the model of `RuleBasins`: an update, and then independent flips."""

import numpy as np
from scipy.special import expit

import markovbn as mb

N = 7


def network(rng):
    return mb.ensembles.nk_network(N, 2, seed=rng)


def run(steps, rng, flips):
    """A random network, whose flips at each step are ``flips(step, states, updated)``."""
    successors = mb.transition_matrix(network(rng)).indices
    places = 1 << np.arange(N)[::-1]
    states = rng.integers(0, 2, (steps, N))
    for step in range(2, steps):
        updated = (successors[states[step - 1] @ places] & places) > 0
        states[step] = updated ^ flips(step, states, updated)
    return states


def correlated_flips(steps, rng):
    """Two nodes share half of their flips."""
    flips = rng.random((steps, N)) < [0.01, 0.01, *[0.02] * (N - 2)]
    flips[rng.random(steps) < 0.01, :2] = True
    return run(steps, rng, lambda step, *_: flips[step])


def hidden_driver(steps, rng):
    """An unrecorded switch pulls every node towards its own value."""
    driver = np.cumsum(rng.random(steps) < 0.01) % 2

    def flips(step, states, updated):
        return rng.random(N) < np.where(updated == driver[step], 0.015, 0.045)

    return run(steps, rng, flips)


def bursts(steps, rng):
    """An unrecorded switch makes all flips four times as likely."""
    q = np.where(np.cumsum(rng.random(steps) < 0.01) % 2, 0.04, 0.01)
    return run(steps, rng, lambda step, *_: rng.random(N) < q[step])


def second_order(steps, rng):
    """A node flips three times as often if its neighbour was on two steps ago."""

    def flips(step, states, updated):
        return rng.random(N) < np.where(np.roll(states[step - 2], 1), 0.045, 0.015)

    return run(steps, rng, flips)


def state_dependent_noise(steps, rng):
    """A node flips twice as often while it is on."""
    return run(steps, rng, lambda step, states, _: rng.random(N) < 0.02 * (1 + states[step - 1]))


def glauber(steps, rng):
    """An Ising model with weak couplings of both signs, in which one spin is redrawn a step."""
    couplings = np.triu(rng.normal(0, 0.2, (N, N)), 1)
    couplings += couplings.T
    spins = rng.choice([-1, 1], (steps, N))
    for step, node in enumerate(rng.integers(N, size=steps - 1), 1):
        spins[step] = spins[step - 1]
        spins[step, node] = 1 if rng.random() < expit(2 * couplings[node] @ spins[step]) else -1
    return (spins + 1) // 2


def thresholded_autoregression(steps, rng):
    """The signs of independent AR(1) processes."""
    levels = rng.normal(size=(steps, N))
    for step in range(1, steps):
        levels[step] += 0.9 * levels[step - 1]
    return (levels > 0) * 1


def two_networks(steps, rng):
    """One rule is replaced halfway."""
    first = network(rng)
    second = mb.Network.from_rules({**first.rules, "x1": f"({first.rules['x1']}) ^ (x2 | x3)"})
    return np.vstack([mb.simulate(net, steps // 2, 0.02, seed=rng) for net in (first, second)])


def two_noise_levels(steps, rng):
    """q doubles halfway."""
    return run(steps, rng, lambda step, *_: rng.random(N) < (0.015 if 2 * step < steps else 0.03))


def flips_instead(steps, rng):
    """The convention is "instead", so a flip holds up the synchronous update of all nodes."""
    return mb.simulate(network(rng), steps, 0.02, convention="instead", seed=rng).to_numpy()


MISFITS = [
    correlated_flips,
    hidden_driver,
    bursts,
    second_order,
    state_dependent_noise,
    glauber,
    thresholded_autoregression,
    two_networks,
    two_noise_levels,
    flips_instead,
]
