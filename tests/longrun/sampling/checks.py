"""What the tests of sampled ν share."""

import numpy as np

import markovbn as mb

MEASURES = ("entropy", "total_variation", "sigma")


def sample(net, q, known=None, flips=None, **options):
    """Sampled ν, with basins that may be `known`, and in all so many `flips` of each node."""
    if flips:
        options["steps"] = int(flips / (max(q.values()) if isinstance(q, dict) else q))
    return mb.stationary(net, q, method="sample", basins=known, **{"seed": 0, **options})


def holds(interval, value, stretch=0.0):
    """With a `stretch` of 0.5, a 95% interval fails once in 10,000 times."""
    low, high = np.transpose(interval)
    slack = stretch * (high - low) + 1e-9
    return (low - slack <= value) & (value <= high + slack)


def assert_agrees(found, exact, width=0.03):
    assert not found.exact and found.pi is None
    for name in MEASURES:
        interval = getattr(found, f"{name}_interval")
        assert holds(interval, getattr(exact, name), 0.5) and holds(interval, getattr(found, name))
        assert np.ptp(interval) <= width
    places = [exact.basins.basin_of(each.states[0]) for each in found.attractors]
    assert holds(found.nu_intervals, exact.nu[places], 0.5).all()
    assert holds(found.nu_intervals, found.nu).all() and np.ptp(found.nu_intervals, 1).max() < width
    intervals = [*found.activity_intervals.values()]
    assert holds(intervals, [*exact.activity.values()], 0.5).all()
    assert np.ptp(intervals, axis=1).max() < max(width, 0.06)
