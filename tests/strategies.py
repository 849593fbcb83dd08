"""The tests' one way to the hook that makes a small network take the path of a large one."""

from typing import get_args

from markovbn._runtime.strategies import Strategy, forcing

STRATEGIES = get_args(Strategy)

__all__ = ["STRATEGIES", "forcing"]
