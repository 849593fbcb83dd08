"""The tests' one way to the hook that makes a small network take the path of a large one."""

from markovbn._runtime.strategies import forcing

__all__ = ["forcing"]
