"""The paper's statements, each beside what markovbn computes.

Each function called ``..._claims`` gives one section of the comparison. The first ones compute
single networks: loops, the small examples and the two gene models. The last ones read the means of
random ensembles from the summaries of the experiments. A claim is judged and never adjusted, so the
table also shows where the paper is wrong; docs/paper.md discusses those places.

In the paper's letters, h is the basin entropy h(w), χ the mean transient time, s the sensitivity
and e the excess of arrows over nodes.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from markovbn import datasets
from markovbn._runtime.parallel import task_seed
from markovbn.attractors.methods import basins
from markovbn.chain.matrices import perturbed_matrix, transition_matrix
from markovbn.chain.walking.simulation import simulate
from markovbn.ensembles import loop, loop_attractors, structure
from markovbn.ensembles.loops import Parity
from markovbn.errors import collecting_warnings
from markovbn.formats import parse
from markovbn.longrun.stationary import stationary
from markovbn.network.structure import excess, sensitivity
from markovbn.paper.experiments import select
from markovbn.stats.measures import entropy

Summaries: TypeAlias = Mapping[str, pd.DataFrame]

_H, _CHI = "entropy_if_several", "mean_transient"
_Z = 1.959964  # The normal quantile of a 95% interval.
# The rules of the cell cycle as the paper prints them. Those of CycA and UbcH10 are misprinted.
_PRINTED_RULES = """
    x1, x1
    x2, (!x4 & !x5 | x6) & !x1 & !x10
    x3, (!x5 | x6) & !x2 & !x10
    x4, x3 & !x2
    x5, (x3 | x5) & (!x5 | x8) & !x2 & !x7
    x6, (!x4 & !x5 | x6 & !x4 | x6 & !x5) & !x1 & !x10
    x7, x10
    x8, !x5 & !x10 | x7 | x6 & !x10
    x9, !x8 | x8 & x9 & (x7 | x6 | x10)
    x10, !x7 & !x8
"""
# One string a gene, one character a state, as in the paper's table of attractors.
_PRINTED_STATES = (
    "01111111 10000000 00000111 00001011 00111001 10000000 01010000 11000111 01110100 00110000"
)
# The transition matrices of the two-node example, and its stationary distribution.
_PRINTED_T = [[1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 1, 0]]
_PRINTED_P = [
    [0.81, 0.09, 0.09, 0.01],
    [0.01, 0.09, 0.09, 0.81],
    [0.01, 0.09, 0.09, 0.81],
    [0.09, 0.01, 0.81, 0.09],
]
_PRINTED_PI = {"00": "0.201", "01": "0.0598", "10": "0.3618", "11": "0.3775"}
# The lengths τ of the windows that are clustered, as in the paper.
_WINDOWS = range(4, 11)
# The number of further series whose median is shown: a round number.
_SERIES = 500


class Claim(NamedTuple):
    """A row of the comparison: what the paper says, whether that holds, and markovbn's value.

    `low` and `high` bound a sampled value with 95% confidence. A bound, a range or a trend brings
    its own test; for a number, `printed` makes it.
    """

    quantity: str
    paper: str
    agrees: bool
    value: float
    low: float = math.nan
    high: float = math.nan


def printed(
    quantity: str, paper: str, value: float, low: float = math.nan, high: float = math.nan
) -> Claim:
    """A printed number. It agrees if the value, or a value in its interval, rounds to it."""
    half_digit = 0.5 * 10.0 ** -len(paper.partition(".")[2])
    nearest = value if math.isnan(low) else min(max(float(paper), low), high)
    return Claim(quantity, paper, abs(nearest - float(paper)) <= half_digit, value, low, high)


def claim_table(sections: Mapping[str, Iterable[Claim]]) -> pd.DataFrame:
    """One row a claim, under its section's name."""
    rows = [{"section": name, **claim._asdict()} for name in sections for claim in sections[name]]
    return pd.DataFrame(rows)[["section", "quantity", "paper", "value", "low", "high", "agrees"]]


def as_markdown(table: pd.DataFrame) -> str:
    """The comparison as one aligned Markdown table a section."""
    parts = []
    for section, claims in table.groupby("section", sort=False):
        rows = [("Quantity", "Paper", "markovbn", "Agrees")]
        for claim in claims.itertuples():
            verdict = "yes" if claim.agrees else "NO"
            rows.append((claim.quantity, claim.paper, _shown(claim), verdict))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows]
        lines.insert(1, f"|{'|'.join('-' * (width + 2) for width in widths)}|")
        parts.append(f"### {section}\n\n" + "\n".join(lines) + "\n")
    return "\n".join(parts)


def _shown(claim: Claim) -> str:
    """The value, with as many digits as its interval warrants."""
    half = (claim.high - claim.low) / 2
    if not 1e-12 < half < math.inf:
        return f"{claim.value:.6g}"
    digits = max(0, 1 - math.floor(math.log10(half)))
    return f"{claim.value:.{digits}f} ± {half:.{digits}f}"


def loop_claims() -> Iterator[Claim]:
    """The paper's formulas, evaluated at one size each, against enumeration."""
    necklaces = sum(2 ** math.gcd(10, shift) for shift in range(10)) / 10
    formulas: dict[Parity, float] = {"even": necklaces, "odd": necklaces / 2 + 3 / 4 * 2**5}
    for parity, formula in formulas.items():
        count = len(basins(loop(10, parity)).attractors)
        yield printed(f"Attractors of an {parity} loop, n = 10", f"{formula:g}", count)
    formulas = {"even": (2**11 - 2) / 11, "odd": (2**11 - 1) / 22}
    for (parity, formula), length in zip(formulas.items(), (11, 22), strict=True):
        count = (basins(loop(11, parity)).attractors.lengths == length).sum()
        quantity = f"Attractors of length {length} of an {parity} loop, n = 11"
        yield printed(quantity, f"{formula:.5g}", count)
    yield printed("Sensitivity of a loop", "1", sensitivity(loop(10)))
    deficit = (1000 * math.log(2) - loop_attractors(1000).entropy) / math.log(1000)
    yield Claim("(n ln 2 - h) / ln n of an even loop, n = 1,000", "O(1)", 0 < deficit < 2, deficit)
    frozen = structure(parse("x1, x1 | x2; x2, x1 | !x2"), method="exact").frozen
    yield printed("Frozen nodes of the self-freezing pair", "2", len(frozen))


def two_node_claims() -> Iterator[Claim]:
    """The example in which w and ν differ, at q = 0.1."""
    net = datasets.two_node()
    T, P = transition_matrix(net), perturbed_matrix(net, q=0.1)
    for name, matrix, entries in ("T", T, _PRINTED_T), ("P", P, _PRINTED_P):
        equal = np.isclose(matrix.toarray(), entries, rtol=0, atol=1e-12).sum()
        yield printed(f"Entries of {name} as printed", "16", equal)
    found = stationary(net, q=0.1)
    for (state, paper), value in zip(_PRINTED_PI.items(), np.asarray(found.pi), strict=True):
        yield printed(f"π({state})", paper, value)
    for basin, (weight, nu) in enumerate([("0.25", "0.201"), ("0.75", "0.799")]):
        yield printed(f"w of basin {basin + 1}", weight, found.weights[basin])
        yield printed(f"ν of basin {basin + 1}", nu, found.nu[basin])


def cell_cycle_claims(as_printed: bool = False) -> Iterator[Claim]:
    """The cell cycle with Fauré's rules, or with the paper's two misprints."""
    net = parse(_PRINTED_RULES) if as_printed else datasets.cell_cycle()
    found = basins(net)
    states = {"".join(map(str, state)) for one in found.attractors for state in one.states}
    in_table = states & set(map("".join, zip(*_PRINTED_STATES.split(), strict=True)))
    yield printed("Attractors", "2", len(found.attractors))
    yield printed("States of the printed attractors that are found", "8", len(in_table))
    if not as_printed:
        for name, length, number in ("G0", "1", 0), ("the cycle", "7", 1):
            yield printed(f"Length of {name}", length, found.attractors[number].length)
            yield printed(f"w of {name}", "0.5", found.weights[number])
    yield printed("h", "0.69", found.entropy)
    yield printed("s", "1.04", sensitivity(net))
    yield printed("χ", "4.8", found.mean_transient)
    yield printed("e", "24", excess(net))
    yield printed("e without the self-loop of CycD", "24", excess(net) - len(net.inputs))


def segment_polarity_claims() -> Iterator[Claim]:
    """The bundled single-cell model; the paper does not give its rules."""
    net = datasets.segment_polarity()
    found = basins(net)
    yield printed("s", "1.02", sensitivity(net))
    yield printed("h", "2.17", found.entropy)
    yield printed("χ", "3.6", found.mean_transient)


def cluster_cell_cycle(seed: int) -> pd.DataFrame:
    """Cluster one series of the cell cycle (m = 10,000, q = 0.01) by L1 distance, for each τ."""
    from markovbn.timeseries import KMeansBasins

    series = _series(task_seed(seed, "series"))
    rows = []
    # The estimator warns when BIC finds no optimum, which the table itself shows.
    with collecting_warnings():
        for tau in _WINDOWS:
            state = task_seed(seed, "clusters", tau) % 2**32
            default = KMeansBasins(tau, metric="l1", random_state=state).fit(series)
            two = KMeansBasins(tau, criterion=2, metric="l1", random_state=state).fit(series)
            best = default.criteria_[["bic", "aic"]].idxmin()
            rows.append((tau, *best, len(default.criteria_), default.n_basins_, two.entropy_))
    columns = ["tau", "k_bic", "k_aic", "k_largest_tried", "k_persistence", "entropy_of_two"]
    return pd.DataFrame(rows, columns=columns)


def clustering_claims(clusters: pd.DataFrame, seed: int) -> Iterator[Claim]:
    """The paper's estimate of h from a time series, given `cluster_cell_cycle(seed)`."""
    largest = clusters["k_largest_tried"].max()
    for rule, name in ("bic", "BIC"), ("aic", "AIC"), ("persistence", "the persistence rule"):
        chosen = clusters[f"k_{rule}"]
        limit = "" if rule == "persistence" else f" (at most {largest} tried)"
        quantity = f"Clusters chosen by {name}, mean over τ = 4 to 10{limit}"
        yield Claim(quantity, "2", (chosen == 2).all(), chosen.mean())
    clustered = clusters["entropy_of_two"].mean()
    yield printed("h of two clusters in one series, mean over τ", "0.691", clustered)
    counted = _counted_entropy(task_seed(seed, "series"))
    yield printed("h of the true basins in that series", "0.691", counted)
    others = [_counted_entropy(task_seed(seed, "series", i)) for i in range(_SERIES)]
    quantity = f"h of the true basins, median of {_SERIES} series"
    yield printed(quantity, "0.691", float(np.median(others)))


def _series(seed: int) -> pd.DataFrame:
    return simulate(datasets.cell_cycle(), 10_000, q=0.01, seed=seed)


def _counted_entropy(seed: int) -> float:
    """The entropy of the time in each basin, which the input CycD alone decides."""
    return entropy(_series(seed)["CycD"].value_counts(normalize=True).to_numpy())


def component_claims(summaries: Summaries) -> Iterator[Claim]:
    """Figures 2 to 5, and what the text says of them."""
    table = pd.concat([summaries["components"], summaries["larger"]], ignore_index=True)
    s = _largest(select(summaries["sensitivity"], "sensitivity"))
    quantity = f"Largest mean s, n = 10 (at e = {s['excess']})"
    yield Claim(quantity, "1 or slightly more", 1 <= s["mean"] < 1.25, *_estimate(s))
    ratio = _ratio(select(table, "frozen", n=10).iloc[1:])
    yield Claim("Probability to freeze, last e over e = 1, n = 10", "above 1", ratio > 1, ratio)
    for n in table["n"].unique():
        h = _mean(table, _H, n=n, excess=10)
        yield Claim(f"⟨h⟩, n = {n}, e = 10", "below 1", h[0] < 1, *h)
    yield printed("⟨χ⟩ of a loop", "0", *_mean(table, _CHI, n=10, excess=0))
    for n, peak in (10, "10"), (18, "28"):
        e = _largest(select(table, _CHI, n=n))["excess"]
        yield Claim(f"e at the peak of ⟨χ⟩, n = {n}", "2 or 3", e in (2, 3), e)
        yield printed(f"⟨χ⟩, n = {n}, e = 3", peak, *_mean(table, _CHI, n=n, excess=3))
    yield printed("⟨χ⟩, n = 18, e = 100", "3", *_mean(table, _CHI, n=18, excess=100))
    chi = _mean(table, _CHI, n=10, excess=24)
    yield Claim("⟨χ⟩, n = 10, e = 24", "of the order of 4.8", 2.4 < chi[0] < 9.6, *chi)
    chaotic = summaries["chaotic"]
    ratio = _ratio(select(chaotic, _CHI, sensitivity=chaotic["sensitivity"].max()))
    yield Claim("⟨χ⟩ of chaotic NK networks, largest n over smallest", "above 1", ratio > 1, ratio)


def module_claims(summaries: Summaries) -> Iterator[Claim]:
    """The footnote that merges two components into one."""
    single, merged = summaries["components"], summaries["merged"]
    h = _mean(single, _H, excess=10)
    yield printed("⟨h⟩ of one module, n = 10, e = 10", "0.6", *h)
    yield printed("⟨h⟩ of two modules, added", "1.2", *(2 * value for value in h))
    yield printed("⟨h⟩ once merged, n = 20, e = 20", "0.7", *_mean(merged, _H))
    yield printed("⟨χ⟩ of one module", "5.5", *_mean(single, _CHI, excess=10))
    yield printed("⟨χ⟩ of two modules as one network", "5.5", *_mean(summaries["modular"], _CHI))
    yield printed("⟨χ⟩ once merged", "12", *_mean(merged, _CHI))


def deviation_claims(summaries: Summaries) -> Iterator[Claim]:
    """Figure 6: whether ν approaches w, by the paper's measure and by total variation."""
    trends = {
        "Sampled σ, longest series over shortest": ("series_length", "sampled_sigma"),
        "Sampled σ, largest n over smallest": ("series_size", "sampled_sigma"),
        "Exact σ, largest n over smallest": ("exact_nu", "sigma"),
        "Exact total variation, largest n over smallest": ("exact_nu", "total_variation"),
    }
    for quantity, (experiment, measure) in trends.items():
        ratio = _ratio(select(summaries[experiment], measure))
        yield Claim(quantity, "below 1", ratio < 1, ratio)


def scaling_claims(summaries: Summaries) -> Iterator[Claim]:
    """The exponent of the number of relevant nodes: the slope of ln(mean) against ln n.

    The slope is that of least squares, which is a weighted sum of the logarithms. The sizes are
    sampled independently, and the standard error of a logarithm is about that of the mean divided
    by the mean. That gives the interval.
    """
    rows = select(summaries["scaling"], "relevant_nodes")
    rows = rows[rows["mean"] > 0]
    x = np.log(rows["n"]) - np.log(rows["n"]).mean()
    weights = x / (x**2).sum()
    slope = float((weights * np.log(rows["mean"])).sum())
    half = _Z * math.sqrt(((weights * rows["std"] / rows["mean"]) ** 2 / rows["count"]).sum())
    quantity = f"Exponent of the relevant nodes, n = {rows['n'].min():,} to {rows['n'].max():,}"
    yield Claim(quantity, "1/3", abs(slope - 1 / 3) <= half, slope, slope - half, slope + half)


def _mean(summary: pd.DataFrame, measure: str, **point: Any) -> tuple[float, float, float]:
    """The mean of a measure at one point, and the ends of its interval."""
    return _estimate(select(summary, measure, **point).iloc[0])


def _estimate(row: pd.Series) -> tuple[float, float, float]:
    return row["mean"], row["low"], row["high"]


def _largest(rows: pd.DataFrame) -> pd.Series:
    """The row with the largest mean."""
    return rows.loc[rows["mean"].idxmax()]


def _ratio(rows: pd.DataFrame) -> float:
    """The last mean over the first."""
    first, last = rows["mean"].iloc[[0, -1]]
    return last / first if first else math.nan
