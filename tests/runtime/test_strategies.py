"""The hook itself. The tests of each subject use it to reach the paths of large networks."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import markovbn as mb
from tests.strategies import forcing

SWITCH = mb.parse("A, !B\nB, !A\nC, A")


def solver():
    return mb.stationary(SWITCH, 0.1).method


def test_a_strategy_holds_in_its_own_block_and_thread_only():
    with forcing("iteration"), ThreadPoolExecutor(1) as pool:
        assert (solver(), pool.submit(solver).result()) == ("iteration", "elimination")
    assert solver() == "elimination"


def test_a_strategy_that_is_never_taken_fails_the_test():
    with pytest.raises(AssertionError, match="'search' was forced"), forcing("iteration", "search"):
        solver()
    with forcing("iteration", "search", required=False) as taken, forcing("reduction"):
        solver()
    assert taken == {"iteration"}
    with pytest.raises(ValueError, match="no strategy 'haste'"), forcing("haste"):
        solver()


def test_a_strategy_reaches_the_worker_process_for_one_request():
    pytest.importorskip("oxidd")
    with forcing("partial list"):
        found = mb.basins(SWITCH, method="symbolic")
    assert (len(found.attractors), found.n_attractors) == (2, 3)
    assert mb.basins(SWITCH, method="symbolic").complete
