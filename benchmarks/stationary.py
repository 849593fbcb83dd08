"""ν beside scipy's `eigs` on the full operator, and beside dense LAPACK.

With ``--full``, `eigs` always runs to the end, which takes far longer.
"""

import math
import statistics
import sys
import time

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigs

import markovbn as mb
from benchmarks.harness import best_time, model_path, models, publish, table

LEVELS = (0.01, 1e-4)
TOLERANCE = 1e-10
# eigs is stopped once it has taken this many times our own time, and this many seconds.
PATIENCE, LEAST_SECONDS = 6, 1.5


def timed(net, q):
    start = time.perf_counter()
    result = mb.stationary(net, q, tol=TOLERANCE)
    return time.perf_counter() - start, result


def by_eigs(net, q, allowed):
    """The seconds, the products, and π; None if it was stopped."""
    start, products = time.perf_counter(), 0
    operator = mb.perturbed_operator(net, q)

    def product(mass):
        nonlocal products
        if time.perf_counter() - start > allowed:
            raise TimeoutError
        products += 1
        return operator.rmatvec(mass)

    counted = LinearOperator(operator.shape, product, dtype=np.float64)
    try:
        vector = eigs(counted, 1, which="LR", v0=np.ones(operator.shape[0]), tol=TOLERANCE)[1]
    except TimeoutError:
        return time.perf_counter() - start, products, None
    return time.perf_counter() - start, products, (vector / vector.sum()).real.ravel()


def beside_eigs():
    rows, ratios, errors = [], {q: [] for q in LEVELS}, []
    for model, n in sorted(models(18, 24).items(), key=lambda item: item[1]):
        net = mb.load(model_path(model))
        rows.append([model, n])
        for q in LEVELS:
            seconds, result = timed(net, q)
            if seconds < 0.5:
                seconds = min(seconds, timed(net, q)[0])
            allowed = math.inf if "--full" in sys.argv else max(LEAST_SECONDS, PATIENCE * seconds)
            theirs, products, pi = by_eigs(net, q, allowed)
            ratios[q].append(theirs / seconds)
            over, distances = "> ", "stopped"
            if pi is not None:
                closer = mb.stationary(net, q, tol=TOLERANCE / 100).pi
                errors.append([np.abs(found - closer).sum() for found in (result.pi, pi)])
                over, distances = "", "{:.0e} / {:.0e}".format(*errors[-1])
            rows[-1] += [f"{seconds:.2f}", f"{result.products} / {over}{products}"]
            rows[-1] += [f"{over}{ratios[q][-1]:.0f}", distances]
    header = ["Model", "Nodes"]
    for q in LEVELS:
        header += [f"Seconds, q = {q:g}", "Products", "× `eigs`", "Error of π"]
    medians = " and ".join(f"{statistics.median(ratios[q]):.0f} at q = {q:g}" for q in LEVELS)
    ours, theirs = np.median(errors, axis=0)
    return f"""## ν under noise

`python -m benchmarks.stationary`. From loaded rules, with warm kernels: `stationary`, basins
included, beside `scipy.sparse.linalg.eigs` on `perturbed_operator`, both with the tolerance
{TOLERANCE:g}. Pairs read ours / `eigs`, and an error is the summed distance from a solve with a
hundredth of that tolerance. `eigs` is stopped after {PATIENCE} times our time or {LEAST_SECONDS} s,
whichever is longer, so ">" marks a lower bound; `--full` lets it finish.

{table(header, rows)}

The median ratio of speeds is **at least {medians}** (target 5). In the {len(errors)} runs that
`eigs` finished, the median error is {ours:.0e} for `stationary` and {theirs:.0e} for `eigs`.
"""


def products_across_q():
    levels, rows = (1e-9, 1e-6, 1e-4, 0.01, 0.1, 0.5), []
    nets = [mb.load(model_path(model)) for model in models(18, 19)]
    for q in levels:
        counts = [mb.stationary(net, q).products for net in nets]
        rows.append([f"{q:g}", min(counts), f"{statistics.median(counts):.0f}", max(counts)])
    return f"""Products across q on the {len(nets)} models of 18 and 19 nodes, those for the error
estimate included:

{table(["q", "Fewest products", "Median", "Most"], rows)}
"""


def beside_lapack():
    model = next(iter(models(12, 12)))
    net = mb.load(model_path(model))
    system = mb.perturbed_matrix(net, 0.01).toarray().T - np.eye(1 << 12)
    system[0] = 1
    dense = best_time(lambda: scipy.linalg.solve(system, np.eye(1, 1 << 12)[0]), 1)
    ours = best_time(lambda: mb.stationary(net, 0.01))
    return f"""For scale, model {model} has 12 nodes. LAPACK's dense solve of π (P - I) = 0 takes
{dense:.2f} s once P is built, and `stationary` takes {1e3 * ours:.0f} ms in all.
"""


def main():
    warm = mb.load(model_path("074"))
    for _ in range(3):
        mb.stationary(warm, 0.01)
    by_eigs(mb.load(model_path("026")), 0.5, math.inf)
    mb.perturbed_operator(mb.load(model_path("049")), 0.1).rmatvec(np.ones(1 << 19))
    publish("stationary", "\n".join([beside_eigs(), products_across_q(), beside_lapack()]))


if __name__ == "__main__":
    main()
