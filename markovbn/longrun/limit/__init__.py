"""The limit of ν as the noise vanishes, from the flips that lead out of each attractor."""

from markovbn.longrun.limit.method import StationaryLimit, stationary_limit

__all__ = ["StationaryLimit", "stationary_limit"]
