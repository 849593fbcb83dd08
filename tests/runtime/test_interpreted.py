"""Small jobs in a fresh process run their kernels in the interpreter, with the same results."""

import pickle
import subprocess
import sys

import markovbn as mb

SCRIPT = """
import pickle, sys, markovbn as mb
nets = pickle.load(sys.stdin.buffer)
pickle.dump(([mb.basins(net) for net in nets], "numba" in sys.modules), sys.stdout.buffer)
"""


def test_basins_without_numba():
    nets = [mb.ensembles.nk_network(n, k, seed=n) for n, k in [(1, 1), (7, 3), (11, 2), (13, 2)]]
    command = [sys.executable, "-W", "error", "-c", SCRIPT]
    done = subprocess.run(command, input=pickle.dumps(nets), capture_output=True, check=True)
    results, compiled = pickle.loads(done.stdout)
    assert not compiled
    for net, found in zip(nets, results, strict=True):
        expected = mb.basins(net, method="igraph")
        assert found.to_frame().equals(expected.to_frame())
        assert found.mean_transient == expected.mean_transient
