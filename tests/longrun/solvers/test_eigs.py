import numpy as np
import pytest

import markovbn as mb
from tests.longrun import truth
from tests.longrun.truth import HARD


@pytest.mark.parametrize("name", ["paper", "even loop", "counter", "inputs", "double flip"])
@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("convention", ["after", "instead"])
@pytest.mark.parametrize("quiet", [0, 1])
def test_against_dense_gth(name, update, convention, quiet):
    q = [0] * quiet + [0.02] * (len(HARD[name].nodes) - quiet)
    s = mb.stationary(HARD[name], q, convention=convention, update=update, method="eigs")
    pi = truth.long_run(truth.matrices(HARD[name], q, convention, update=update)[1])
    assert s.method == "eigs" and s.products > 0
    assert truth.relative_error(s.pi, pi) <= s.error <= 1e-10


def test_one_state():
    assert mb.stationary(mb.parse("a, 1"), 0.1, method="eigs").pi == pytest.approx([0.1, 0.9])


def test_questions_follow():
    found, plain = (mb.stationary(HARD["ladder"], 0.1, method=m) for m in ("eigs", "auto"))
    np.testing.assert_allclose(mb.passage_times(found), mb.passage_times(plain))


@pytest.mark.parametrize("q", [1e-6, 1e-9])
def test_a_q_too_small_for_it_is_refused(q):
    lopsided = mb.Network.from_successors([0, 0, 0, 15, 0, 15, 0, 15, 0, 0, 15, 15, 15, 15, 15, 15])
    with pytest.raises(mb.ConvergenceError, match=r"eigs .*auto"):
        mb.stationary(lopsided, q, method="eigs")


def test_no_convergence_is_refused():
    ring = mb.Network.from_successors(np.arange(1, 513) % 500)
    with pytest.raises(mb.ConvergenceError, match="eigs did not converge"):
        mb.stationary(ring, 1e-7, method="eigs")
