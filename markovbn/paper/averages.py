"""The paper's numbers and trends for random ensembles, read from the experiments' summaries."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from markovbn.paper.claim import Claim, printed, stated
from markovbn.paper.experiments import select

Summaries: TypeAlias = Mapping[str, pd.DataFrame]

_H, _CHI = "entropy_if_several", "mean_transient"
_Z = 1.959964  # The normal quantile of a 95% interval.


def component_claims(summaries: Summaries) -> Iterator[Claim]:
    """Figures 2 to 5, and what the text says of them."""
    table = pd.concat([summaries["components"], summaries["larger"]], ignore_index=True)
    s = _largest(select(summaries["sensitivity"], "sensitivity"))
    quantity = f"Largest mean s, n = 10 (at e = {s['excess']})"
    yield stated(quantity, "1 or slightly more", 1 <= s["mean"] < 1.25, *_estimate(s))
    ratio = _ratio(select(table, "frozen", n=10).iloc[1:])
    yield stated("Probability to freeze, last e over e = 1, n = 10", "above 1", ratio > 1, ratio)
    for n in table["n"].unique():
        h = _mean(table, _H, n=n, excess=10)
        yield stated(f"⟨h⟩, n = {n}, e = 10", "below 1", h[0] < 1, *h)
    yield printed("⟨χ⟩ of a loop", "0", *_mean(table, _CHI, n=10, excess=0))
    for n, peak in (10, "10"), (18, "28"):
        e = _largest(select(table, _CHI, n=n))["excess"]
        yield stated(f"e at the peak of ⟨χ⟩, n = {n}", "2 or 3", e in (2, 3), e)
        yield printed(f"⟨χ⟩, n = {n}, e = 3", peak, *_mean(table, _CHI, n=n, excess=3))
    yield printed("⟨χ⟩, n = 18, e = 100", "3", *_mean(table, _CHI, n=18, excess=100))
    chi = _mean(table, _CHI, n=10, excess=24)
    yield stated("⟨χ⟩, n = 10, e = 24", "of the order of 4.8", 2.4 < chi[0] < 9.6, *chi)
    chaotic = summaries["chaotic"]
    ratio = _ratio(select(chaotic, _CHI, sensitivity=chaotic["sensitivity"].max()))
    yield stated("⟨χ⟩ of chaotic NK networks, largest n over smallest", "above 1", ratio > 1, ratio)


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
        yield stated(quantity, "below 1", ratio < 1, ratio)


def scaling_claims(summaries: Summaries) -> Iterator[Claim]:
    """The exponent of the number of relevant nodes: the slope of ln(mean) against ln n."""
    rows = select(summaries["scaling"], "relevant_nodes")
    rows = rows[rows["mean"] > 0]
    x = np.log(rows["n"]) - np.log(rows["n"]).mean()
    weights = x / (x**2).sum()
    slope = float((weights * np.log(rows["mean"])).sum())
    half = _Z * math.sqrt(((weights * rows["std"] / rows["mean"]) ** 2 / rows["count"]).sum())
    quantity = f"Exponent of the relevant nodes, n = {rows['n'].min():,} to {rows['n'].max():,}"
    yield stated(quantity, "1/3", abs(slope - 1 / 3) <= half, slope, slope - half, slope + half)


def _mean(summary: pd.DataFrame, measure: str, **point: Any) -> tuple[float, float, float]:
    return _estimate(select(summary, measure, **point).iloc[0])


def _estimate(row: pd.Series) -> tuple[float, float, float]:
    return row["mean"], row["low"], row["high"]


def _largest(rows: pd.DataFrame) -> pd.Series:
    return rows.loc[rows["mean"].idxmax()]


def _ratio(rows: pd.DataFrame) -> float:
    """The last mean over the first."""
    first, last = rows["mean"].iloc[[0, -1]]
    return last / first if first else math.nan
