"""Small jobs in a fresh process run their kernels in the interpreter, with the same results."""

import pickle
import subprocess
import sys

import pytest

import markovbn as mb

SCRIPT = """
import pickle, sys, markovbn as mb
net = pickle.load(sys.stdin.buffer)
pickle.dump((mb.basins(net), "numba" in sys.modules), sys.stdout.buffer)
"""


@pytest.mark.parametrize(("n", "k"), [(1, 1), (7, 3), (11, 2), (13, 2)])
def test_basins_without_numba(n, k):
    net = mb.ensembles.nk_network(n, k, seed=n)
    command = [sys.executable, "-W", "error", "-c", SCRIPT]
    done = subprocess.run(command, input=pickle.dumps(net), capture_output=True, check=True)
    found, compiled = pickle.loads(done.stdout)
    expected = mb.basins(net, method="igraph")
    assert not compiled
    assert found.to_frame().equals(expected.to_frame())
    assert found.mean_transient == expected.mean_transient
