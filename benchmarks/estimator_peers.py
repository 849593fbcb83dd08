"""Other packages' methods as estimators for `compare_estimators`: deeptime's and BoolNet's."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans

import markovbn as mb
from benchmarks.harness import run_r
from markovbn.timeseries.data import as_recording

BEST_FIT = """
given <- commandArgs(TRUE)
rows <- read.csv(given[1])
series <- lapply(split(rows[-1], rows[[1]]), function(part) t(as.matrix(part)))
net <- reconstructNetwork(unname(series), method = "bestfit", maxK = as.integer(given[2]))
for (rules in net$interactions) cat(rules[[1]]$input, ";", rules[[1]]$func, "\\n")
"""


class MarkovStateModel:
    """k-means microstates, a reversible Markov state model, and its metastable sets by PCCA+.

    There are as many sets as eigenvalues above `least`. PCCA+'s final optimisation takes minutes
    beyond a few sets, so there its starting point, the inner simplex, is used.
    """

    def __init__(self, lag=2, least=0.45, microstates=150):
        self.lag, self.least, self.microstates = lag, least, microstates

    def fit(self, X):
        from deeptime.markov import TransitionCountEstimator
        from deeptime.markov.msm import MaximumLikelihoodMSM
        from deeptime.markov.tools.analysis.dense._pcca import _pcca_connected_isa

        data = as_recording(X)
        points, path, weights = np.unique(data.filled, False, True, True, axis=0)
        clusters = KMeans(min(self.microstates, len(points)), random_state=0)
        path = clusters.fit_predict(points.astype(float), sample_weight=weights)[path.ravel()]
        series = np.split(path, np.cumsum(data.lengths)[:-1])
        counts = TransitionCountEstimator(self.lag, "sliding").fit_fetch(series).submodel_largest()
        if counts.n_states == 1:
            # No two microstates reach each other, so there is one set and no model to fit.
            self.labels_, self.probabilities_ = np.zeros_like(path), np.ones(1)
            return
        model = MaximumLikelihoodMSM().fit_fetch(counts)
        values, vectors = np.linalg.eig(model.transition_matrix)
        order = np.argsort(-values.real)
        sets = int((values.real > self.least).sum())
        if sets == 1:
            members = np.ones((len(values), 1))
        elif sets <= 5:
            members = model.pcca(sets).memberships
        else:
            vectors = vectors.real[:, order[:sets]]
            vectors /= np.sqrt(model.stationary_distribution @ vectors**2) * np.sign(vectors[0])
            members = _pcca_connected_isa(vectors, sets)[0]
        basins = np.full(path.max() + 1, -1)
        basins[counts.state_symbols] = members.argmax(axis=1)
        self.labels_ = basins[path]
        self.probabilities_ = np.bincount(members.argmax(axis=1), model.stationary_distribution)


class BestFit:
    """BoolNet's best-fit reconstruction, solved at its own error rate. It takes no gaps."""

    def __init__(self, regulators=3):
        self.regulators = regulators

    def fit(self, X):
        data = as_recording(X)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "series.csv")
            pd.DataFrame(data.filled, data.series).to_csv(path)
            text, _ = run_r(BEST_FIT, str(path), str(self.regulators), timeout=600)
        tables, steps, errors = {}, data.pairs(data.observed), 0
        for node, line in enumerate(text.splitlines()):
            read, table = (np.array(part.split(), int) for part in line.split(";"))
            # Rows without data come as -1, and a constant has the input 0.
            read, table = read[read > 0] - 1, table == 1
            rows = data.filled[steps][:, read] @ (1 << np.arange(len(read))[::-1])
            errors += (table[rows] != data.filled[steps + 1, node]).sum()
            tables[data.names[node]] = [data.names[i] for i in read], table
        q = (errors + 1) / data.filled[steps].size
        self.stationary_ = mb.stationary(mb.Network.from_truth_tables(tables), q, tol=1e-4)
        self.labels_ = self.stationary_.basins.basin_of(data.filled)
        self.weight_entropy_ = self.stationary_.basins.entropy
