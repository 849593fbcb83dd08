"""Dropped nodes make the rest stand still at some steps, so that T becomes (T + r I) / (1 + r)."""

import numpy as np
import pytest

import markovbn as mb
from tests.longrun import truth
from tests.reference import bits_of, dense_perturbed
from tests.strategies import forcing


def core():
    """Six nodes whose states all lead to two fixed points, a cycle and two states on the way."""
    targets = np.array([0, 63, 21, 42, 7, 56])
    successors = np.random.default_rng(0).choice(targets, 64)
    successors[targets] = 0, 63, 42, 21, 0, 21
    return mb.Network.from_successors(successors)


CORE = core()


def check(q, idle, method, convention, update):
    """`idle` is r. An added node is drawn in place of the core, or its flip stops the update."""
    scheme = {"convention": convention, "update": update, "method": method}
    levels = dict.fromkeys(CORE.nodes, q)
    count = 1 if update == "asynchronous" else int(np.log2(1 + idle)) + 1
    dropped = {f"d{i}": "x1" for i in range(count)}
    if update == "asynchronous":
        scheme["rates"] = {"d0": 6 * idle}
    else:
        levels |= dict.fromkeys(dropped, -np.expm1(-np.log1p(idle) / count))
    s = mb.stationary(mb.Network.from_rules(CORE.rules | dropped), levels, **scheme)

    given = truth.matrices(CORE, 0, update=update)[0]
    lazy = (given + idle * np.eye(64)) / (1 + np.longdouble(idle))
    pi = truth.long_run(dense_perturbed(lazy, [np.longdouble(q)] * 6, convention))
    assert truth.relative_error(s.nu, pi @ truth.absorption(given)) <= s.error + 1e-14
    if count < 8:
        activity = [s.activity[name] for name in CORE.nodes]
        assert truth.relative_error(activity, pi @ bits_of(range(64), 6)) <= 1e-10


@pytest.mark.parametrize("method", ["elimination", "iteration"])
@pytest.mark.parametrize(("q", "idle"), [(1e-9, 1e-8), (0.01, 0.7), (1e-4, 1e6), (0.3, 3)])
@pytest.mark.parametrize(
    ("update", "convention"),
    [("synchronous", "instead"), ("asynchronous", "instead"), ("asynchronous", "after")],
)
def test_on_all_states(update, convention, q, idle, method):
    with forcing("reduction"):
        check(q, idle, method, convention, update)


@pytest.mark.parametrize("method", ["elimination", "iteration"])
@pytest.mark.parametrize(("q", "idle"), [(1e-9, 1e-8), (0.01, 0.7), (0.3, 30)])
def test_on_the_states_that_have_a_predecessor(q, idle, method):
    with forcing("reduction", "image", "diagrams"):
        check(q, idle, method, "instead", "synchronous")
