"""One statement of the paper beside what markovbn computes, and the table of all of them."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd


class Claim(NamedTuple):
    """A row of the comparison. `low` and `high` bound a sampled value with 95% confidence."""

    quantity: str
    paper: str
    value: float
    low: float
    high: float
    agrees: bool


def printed(
    quantity: str, paper: str, value: float, low: float = math.nan, high: float = math.nan
) -> Claim:
    """A printed number. It agrees if the value, or a value in its interval, rounds to it."""
    half_digit = 0.5 * 10.0 ** -len(paper.partition(".")[2])
    nearest = value if math.isnan(low) else min(max(float(paper), low), high)
    return Claim(quantity, paper, value, low, high, abs(nearest - float(paper)) <= half_digit)


def stated(
    quantity: str,
    paper: str,
    agrees: bool,
    value: float,
    low: float = math.nan,
    high: float = math.nan,
) -> Claim:
    """A bound, a range or a trend, with its own test."""
    return Claim(quantity, paper, value, low, high, bool(agrees))


def claim_table(sections: Mapping[str, Iterable[Claim]]) -> pd.DataFrame:
    """One row a claim, under its section's name."""
    rows = [(section, *claim) for section, claims in sections.items() for claim in claims]
    return pd.DataFrame(rows, columns=["section", *Claim._fields])


def as_markdown(table: pd.DataFrame) -> str:
    """The comparison as one aligned Markdown table a section."""
    parts = []
    for section, claims in table.groupby("section", sort=False):
        rows = [("Quantity", "Paper", "markovbn", "Agrees")]
        for claim in claims.itertuples():
            rows.append(
                (claim.quantity, claim.paper, _shown(claim), "yes" if claim.agrees else "NO")
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows]
        lines.insert(1, f"|{'|'.join('-' * (width + 2) for width in widths)}|")
        parts.append(f"### {section}\n\n" + "\n".join(lines) + "\n")
    return "\n".join(parts)


def _shown(claim: Claim) -> str:
    half = (claim.high - claim.low) / 2
    if not 1e-12 < half < math.inf:
        return f"{claim.value:.6g}"
    digits = max(0, 1 - math.floor(math.log10(half)))
    return f"{claim.value:.{digits}f} ± {half:.{digits}f}"
