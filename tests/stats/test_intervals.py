import math

import numpy as np
import pytest
from scipy import stats

from markovbn.stats.intervals import (
    Measured,
    clopper_pearson,
    margin,
    share_intervals,
    unmixed_features,
    unsure_entropy,
)


def have_mixed(early, late, had_mixed=False):
    return not unmixed_features(early, late, had_mixed).any()


def test_the_margin_is_students():
    values = np.array([1.0, 4, 2, 8, 5])
    assert margin(values) == pytest.approx(
        np.ptp(stats.ttest_1samp(values, 0).confidence_interval()) / 2
    )


@pytest.mark.parametrize("hits", [0, 1, 7, 20])
def test_clopper_pearson_is_scipys(hits):
    assert clopper_pearson(hits, 20)[0] == pytest.approx(stats.binomtest(hits, 20).proportion_ci())


def test_an_estimate_is_widened_and_clipped():
    estimate = Measured(1, 0.5, 2).widened(1, 2).within(0, 3)
    assert (*estimate, estimate.half_width) == (1, 0, 3, 1.5)


def test_shares_of_correlated_draws():
    """Each draw comes ten times over, so there are 3,200 independent ones."""
    rng, truth = np.random.default_rng(0), np.tile([0.5, 0.1, 0.3, 0.0005], 500)
    low, high = share_intervals(rng.binomial(100, truth, (32, len(truth))) / 100, 32_000).T
    held = ((low <= truth) & (truth <= high)).reshape(-1, 4).mean(axis=0)
    assert (held >= 0.93).all()
    assert np.median((high - low)[::4]) == pytest.approx(2.04 / math.sqrt(3200), rel=0.04)


def test_shares_are_never_surer_than_independent_draws():
    ends = share_intervals(np.full((32, 1), 0.5), 40_000)[0]
    assert np.ptp(ends) == pytest.approx(2.04 / 200, rel=0.01)


def test_unknown_outcomes_add_their_room_and_their_mixing():
    assert unsure_entropy(0.0, 5) == 0
    assert unsure_entropy(0.25, 4) == pytest.approx(1 + stats.entropy([1, 3]))
    assert unsure_entropy(0.9, 1) == pytest.approx(0.9 + math.log(2))


def windows(memory=0.0, drift=0.0, runs=2048):
    rng = np.random.default_rng(0)
    lasting, early, late = rng.normal(0, 0.15, (3, runs, 200))
    for means in (early, late):
        means[:, 0] = math.sqrt(memory) * lasting[:, 0] + math.sqrt(1 - memory) * means[:, 0]
    late[:, 1] -= drift
    return 0.5 + early, 0.5 + late


def test_one_slow_or_drifting_feature_among_many_is_found():
    assert have_mixed(*windows())
    assert not have_mixed(*windows(memory=0.25))
    assert not have_mixed(*windows(drift=0.035))
    assert not have_mixed(*windows(memory=0.99, runs=64))


def test_it_takes_more_to_doubt_runs_that_had_mixed():
    borderline = [windows(memory=memory) for memory in np.arange(0.1, 0.3, 0.02)]
    assert sum(have_mixed(*w, had_mixed=True) for w in borderline) > sum(
        have_mixed(*w) for w in borderline
    )


def test_what_pairs_share_and_brief_visits_do_not_count():
    early, late = windows()
    early[:, 2] = late[:, 2] = np.arange(2048) // 2 % 2
    early[:, 3] = late[:, 3] = 0.2 * (np.arange(2048) == 7)
    assert have_mixed(early, late)
    early[7, 3] = late[7, 3] = 1
    assert not have_mixed(early, late)


def test_a_share_that_was_never_seen_is_as_correlated_as_the_other_rare_ones():
    """Each of 32 replicates is one draw that was counted 100 times."""
    replicates = np.eye(64)[:32]
    assert share_intervals(replicates, 3200)[-1, 1] > 3 / 32 * 0.9
