"""How a number is judged against the truth, and how the intervals of many cases are."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import binom

RELATIVE, ABSOLUTE = 1e-8, 1e-9
# A 95% interval that misses by this many half-widths is not merely unlucky.
WIDE_MISS = 4
# A group fails if intervals with this coverage would miss so often with less than this chance.
LEAST_COVERAGE, SIGNIFICANCE = 0.92, 0.001


@dataclass
class Verdict:
    """What one case showed: its first fault in each field, and how each interval fared."""

    faults: dict = field(default_factory=dict)
    intervals: dict = field(default_factory=lambda: defaultdict(list))
    comparisons: int = 0
    refused: bool = False
    # Whether some trajectories did not end, which the intervals must then allow for.
    unsettled: bool = False

    def require(self, name, holds, message):
        self.comparisons += 1
        if not holds:
            self.faults.setdefault(name, message)
        return holds

    def equal(self, name, value, truth):
        self.require(name, value == truth, f"{value}, and should be {truth}")

    def close(self, name, value, truth, absolute=ABSOLUTE, where=""):
        """An exact number, or an array of them."""
        value, truth = np.asarray(value, float), np.asarray(truth, float)
        if not self.require(name, value.shape == truth.shape, f"has the shape {value.shape}"):
            return
        wrong = ~np.isclose(value, truth, RELATIVE, absolute)
        if wrong.any():
            said = f"{where} {value[wrong][0]:.12g} as exact, and should be {truth[wrong][0]:.12g}"
            self.require(name, False, said.strip())

    def number(self, name, value, interval, truth, most=1.0, absolute=ABSOLUTE, where=""):
        """A number from 0 to `most`, which is exact unless it has an interval of some width."""
        if interval is None:
            return self.close(name, value, truth, absolute, where)
        (low, high), truth = interval, float(truth)
        if math.isnan(low) or math.isnan(high):
            return self.unknown(name)
        rounding = absolute + RELATIVE * abs(truth)
        miss = max(low - truth, truth - high) - rounding
        said = f"{where} {value:.6g} [{low:.6g}, {high:.6g}], and should be {truth:.6g}".strip()
        self.require(name, miss <= WIDE_MISS * (high - low) / 2, said)
        outside = value < low - rounding or value > high + rounding
        self.require(f"{name} outside its interval", not outside, said)
        if high - low > rounding:
            vacuous = miss <= 0 and (math.isnan(value) or (low <= 0 and high >= most - rounding))
            self.intervals[name].append("vacuous" if vacuous else "missed" if miss > 0 else "held")

    def unknown(self, name):
        """A number that the result says it does not know."""
        self.intervals[name].append("vacuous")


class Coverage:
    """How often the intervals held, for each field: by scheme, with unsettled runs, and in all.

    The intervals of one field in one case come from the same runs, and miss together. So one of
    them is drawn to stand for the case, which makes the trials independent.
    """

    def __init__(self):
        self.groups = defaultdict(Counter)
        self.missed_seeds = defaultdict(list)

    def add(self, case, verdict):
        rng = np.random.default_rng(case.seed)
        for name, outcomes in verdict.intervals.items():
            outcome = outcomes[rng.integers(len(outcomes))]
            for kind in [case.scheme, "all"] + ["unsettled runs"] * verdict.unsettled:
                group = name, kind
                self.groups[group][outcome] += 1
                self.missed_seeds[group] += [case.seed] * (outcome == "missed")

    def faults(self):
        """A sentence for each group whose intervals miss too often."""
        return [
            f"{', '.join(group)}: {counts['missed']} intervals missed and {counts['held']} held. "
            f"Seeds that missed: {self.missed_seeds[group][:20]}"
            for group, counts in sorted(self.groups.items())
            if binom.sf(counts["missed"] - 1, counts["missed"] + counts["held"], 1 - LEAST_COVERAGE)
            < SIGNIFICANCE
        ]

    def __str__(self):
        lines = [f"{'field':<34}{'group':<28}{'held':>6}{'missed':>8}{'vacuous':>9}  coverage"]
        for (name, kind), counts in sorted(self.groups.items()):
            held, missed, vacuous = counts["held"], counts["missed"], counts["vacuous"]
            share = f"{held / (held + missed):.0%}" if held + missed else "-"
            lines.append(f"{name:<34}{kind:<28}{held:>6}{missed:>8}{vacuous:>9}{share:>10}")
        return "\n".join(lines)
