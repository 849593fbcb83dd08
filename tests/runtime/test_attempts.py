"""Errors with a cause and advice, and trying one method after another within limits."""

import pickle
import subprocess
import sys
import weakref

import numpy as np
import pytest

import markovbn as mb
from markovbn._runtime.limits import (
    Attempt,
    Limits,
    advising,
    available_memory,
    current_deadline,
    exact_or_estimate,
    first_success,
    if_in_reach,
    require_memory,
)

KINDS = [mb.InputError, mb.TooLargeError, mb.ConvergenceError, mb.MissingExtraError]


def failing(kind, cause="it failed"):
    def run():
        raise kind(cause)

    return run


@pytest.mark.parametrize("kind", KINDS)
def test_an_error_keeps_its_cause_and_advice_apart(kind):
    error = pickle.loads(pickle.dumps(kind("St. John is 3. Or 4", advice="Ask. Again.")))
    assert (error.cause, error.advice) == ("St. John is 3. Or 4", "Ask. Again.")
    assert str(error) == "St. John is 3. Or 4. Ask. Again."
    assert (str(kind("plain")), kind("plain").advice) == ("plain", "")


def test_errors_come_back_from_a_dask_worker():
    pytest.importorskip("tblib")
    script = (
        "import pickle, markovbn as mb, tblib.pickling_support as p\n"
        "for kind in mb.InputError, mb.TooLargeError, mb.ConvergenceError, mb.MissingExtraError:\n"
        "    p.install(kind); print(pickle.loads(pickle.dumps(kind('a', advice='B.'))))"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"a.", b"B."] * 4


def test_the_cause_of_a_parse_error_has_its_place():
    with pytest.raises(mb.ParseError) as caught:
        mb.parse("A, B &")
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.cause == str(caught.value)
    assert "line 1" in error.cause


def test_a_refusal_has_the_advice_of_the_public_function():
    net = mb.ensembles.nk_network(24, 5, seed=0)
    with pytest.raises(mb.TooLargeError) as caught:
        mb.stationary(net, 0.01, memory_limit=1e6)
    assert "1 MB is available" in caught.value.cause
    assert "sample" not in caught.value.cause
    assert 'stationary(..., method="sample")' in caught.value.advice
    with pytest.raises(mb.TooLargeError, match=r"available\. Outer\.$"), advising("Outer."):
        require_memory(1e30, "this", "Inner.")


def test_the_first_attempt_in_reach_answers_within_its_own_limits():
    def limits():
        return current_deadline().allowed, available_memory()

    attempts = [
        Attempt(failing(mb.TooLargeError, "first"), Limits(1, 10)),
        Attempt(failing(mb.ConvergenceError, "second")),
        Attempt(limits, Limits(50, 1000)),
        Attempt(failing(AssertionError)),
    ]
    assert first_success(attempts) == ((50, 1000), "second")
    assert first_success(attempts[2:]) == ((50, 1000), "")
    with pytest.raises(mb.ConvergenceError, match="second"):
        first_success(attempts[:2])
    assert if_in_reach(attempts[0].run) is None


def test_bad_input_is_not_taken_for_a_method_that_is_out_of_reach():
    with pytest.raises(mb.InputError):
        first_success([Attempt(failing(mb.InputError)), Attempt(int)])
    with pytest.raises(mb.InputError):
        if_in_reach(failing(mb.InputError))


def test_a_failed_attempt_gives_its_memory_back_before_the_next():
    held = []

    def greedy():
        table = np.zeros(10)
        held.append(weakref.ref(table))
        raise mb.TooLargeError("too large")

    assert first_success([Attempt(greedy), Attempt(lambda: held[0]() is None)])[0]


def test_an_estimate_gets_the_time_that_the_exact_attempt_left():
    assert exact_or_estimate(lambda: current_deadline().allowed, float, Limits()) == (42, "")
    seconds, cause = exact_or_estimate(failing(mb.TooLargeError), float, Limits(1000))
    assert 300 < seconds <= 1000
    assert cause == "it failed"
