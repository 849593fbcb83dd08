"""Regress the basin entropy of random networks on their size and sensitivity."""

import statsmodels.formula.api as smf

from markovbn.ensembles import nk_network, summarize, sweep

grid = {"n": [8, 10, 12], "k": [1, 2, 3]}
table = sweep(nk_network, grid, 200, ["weight_entropy", "sensitivity"], seed=0)
print(summarize(table, measures="weight_entropy").round(3).to_string(index=False), end="\n\n")

# The spread of the entropy grows with its mean, so the standard errors are robust ones.
fit = smf.ols("weight_entropy ~ n + sensitivity", table).fit(cov_type="HC3")
print(fit.summary().tables[1])
