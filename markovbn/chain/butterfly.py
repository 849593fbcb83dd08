"""The products with the flip matrix K, which `markovbn.chain.noise` defines."""

from markovbn.chain.noise import flip, flip_from, flip_rows, flip_some  # noqa: F401
