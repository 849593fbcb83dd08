"""Linear systems of Markov chains, solved without subtraction. Nothing here knows of networks.

Every system has the matrix A = diag(row sums of W + exits) - W, where W ≥ 0 holds the rates
between different states and `exits` ≥ 0 the rates of leaving them all. A *left* solve finds the x
with x A = b: the expected time in each state, for a mass that enters at b. A *right* solve finds
the y with A y = b: the expected total of b until the exit, from each state.

The diagonal is always formed as that sum, never as 1 minus something, so each component of a
solution has a small relative error however ill-conditioned A is.

| Module | For |
|---|---|
| `gth` | Dense matrices, by elimination |
| `blocks` | Sparse matrices, one strong component after another |
| `multilevel` | The components that the chain leaves rarely |
| `krylov` | Matrices that are known only by their products; this module does subtract |
| `sparse` | Graphs and maps as matrices |
"""
