"""What the results of `stationary` and `noise_sweep` say."""

import math
import re

import numpy as np
import pandas as pd
import pytest

import markovbn as mb

GATED = mb.parse("A, S\nS, S")


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("start", [{"S": 1}, "01", {"S": 0.25}, [0.1, 0.2, 0.3, 0.4]])
def test_w_and_nu_are_from_the_same_start(start, update):
    weights = mb.basins(GATED, start=start, update=update).weights
    s = mb.stationary(GATED, {"A": 0.01}, start=start, update=update)
    sweep = mb.noise_sweep(GATED, [0, 0.01], scale={"S": 0}, start=start, update=update)
    for result in (s, sweep):
        np.testing.assert_allclose(result.weights, weights)
        np.testing.assert_allclose([result.total_variation, result.sigma], 0, atol=1e-14)
        assert any("both from this start" in note for note in result.notes)
    assert s.start == start


def test_the_start_counts_for_w_where_nu_forgets_it():
    s = mb.stationary(GATED, 0.01, start={"S": 1})
    assert s.total_variation == pytest.approx(0.5)
    assert s.notes == ("The weights w and ν are both from this start: S=1.",)
    plain = mb.stationary(GATED, 0.01, start="uniform")
    assert (plain.start, plain.notes) == (None, ())


def test_pinned_nodes_are_reported_at_their_values():
    s = mb.stationary(mb.parse("A, S\nnu, A\nS, S").fix({"S": 1}), 0.1)
    assert s.activity == pytest.approx({"A": 0.9, "nu": 0.82, "S": 1})
    assert s.activity_intervals is s.total_variation_interval is s.sigma_interval is None
    frame = s.to_frame(nodes=["S", "nu"])
    assert frame[["nu", "S", "nu (node)"]].to_numpy().tolist() == [[1, 1, 1]]


def test_summaries_stack():
    net = mb.datasets.two_node()
    s, sweep = mb.stationary(net, 0.1), mb.noise_sweep(net, [0, 0.1])
    uneven = mb.stationary(net, [0.1, 0.2])
    table = pd.concat([each.summary() for each in (s.basins, s, uneven, sweep)])
    assert table["entropy"].tolist() == [s.basins.entropy] * 4
    row = table.iloc[1]
    assert (row.q, row.nu_entropy, row.total_variation) == (0.1, s.entropy, s.total_variation)
    assert math.isnan(row.total_variation_low)
    assert math.isnan(table.q.iloc[2])
    assert table.total_variation_max.iloc[3] == pytest.approx(s.total_variation)
    assert table.method.tolist()[1:] == ["elimination", "elimination", "absorption, elimination"]
    assert sweep.exact


def test_an_estimate_shows_its_intervals():
    s = mb.stationary(mb.datasets.two_node(), 0.1, method="sample", steps=20_000, seed=0)
    low, high = s.total_variation_interval
    shown = re.search(r"total variation (\S+) \(95%: (\S+) to (\S+)\)", " ".join(repr(s).split()))
    assert [*map(float, shown.groups())] == pytest.approx([s.total_variation, low, high], rel=0.05)
    assert s.summary().total_variation_high.item() == high


def test_a_partial_list_of_basins_is_not_matched_with_nu():
    net = mb.datasets.two_node()
    s = mb.stationary(net, 0.1, basins=mb.basins(net, method="sample", samples=8, seed=0))
    assert s.weights.tolist() == [0.25, 0.75]
