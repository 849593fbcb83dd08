import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from markovbn.stats.intervals import Measured
from markovbn.stats.measures import (
    Counts,
    Jackknife,
    Shares,
    distance_between,
    entropy_terms,
    largest_remainder,
    likely_remainder,
    overlap_terms,
    soft_sign,
)

distributions = st.lists(st.integers(1, 9), min_size=3, max_size=3).map(lambda x: x / np.sum(x))


def samples(shares, draws):
    """Every vector of counts with its probability."""
    for counts in itertools.product(range(draws + 1), repeat=len(shares)):
        if sum(counts) == draws:
            yield np.array(counts), stats.multinomial.pmf(counts, draws, shares)


def test_keys_are_counted_in_their_groups():
    first, second = np.array([[4, 2, 4], [2, 2, 2]], np.uint64), np.array([[4], [8]], np.uint64)
    counts = Counts.of(first, second)
    assert np.array(counts).T.tolist() == [[0, 2, 1, 0], [0, 4, 2, 1], [1, 2, 3, 0], [1, 8, 0, 1]]
    assert counts.total(counts.key).tolist() == [6, 10]


@settings(max_examples=5)
@given(distributions)
def test_the_counted_entropy_lacks_just_its_remainder(p):
    mean = sum(odds * entropy_terms(counts, 5).sum() for counts, odds in samples(p, 5))
    assert mean == pytest.approx(sum(p @ (1 - p) ** j / j for j in range(1, 5)))


@pytest.mark.parametrize("power", [0, 1.1, 2])
def test_the_remainders_bracket_the_truth(power):
    p = 1 / np.arange(1.0, 1001) ** power
    p /= p.sum()
    keys = 2 * np.random.default_rng(0).choice(1000, (400, 256), p=p).astype(np.uint64)
    counts = Counts.of(keys, keys[:, :0]).first
    once, twice = (counts == 1).sum(), (counts == 2).sum()
    truth = (stats.entropy(p) - entropy_terms(counts, 256).sum() / 400) * keys.size / once
    assert 0.4 * truth < likely_remainder(once, twice) < 1.05 * truth
    assert truth < largest_remainder(once, twice, 9) < 5 * truth
    assert largest_remainder(1000, 0, 3) == 4 and likely_remainder(0, 5) == 0


@settings(max_examples=6)
@given(distributions, distributions, st.sampled_from([1, 2]), st.booleans())
def test_the_overlaps_err_in_opposite_ways(p, r, ratio, exact):
    seconds = [(Shares.exact(r), 1)] if exact else [(Shares.of(c, 3), o) for c, o in samples(r, 3)]
    least, most = sum(
        odds * more * np.sum(overlap_terms(Shares.of(counts, 4), second, ratio), axis=1)
        for (counts, odds), (second, more) in itertools.product(samples(p, 4), seconds)
    )
    assert least - 1e-12 <= np.minimum(p, ratio * r).sum() <= most + 1e-12


def test_the_upper_overlap_is_that_of_sets_chosen_without_one_draw_of_each():
    first, second = np.array([0, 0, 0, 1, 2]), np.array([0, 1, 1, 2])
    values = []
    for i, j in itertools.product(range(5), range(4)):
        p, r = (np.bincount(np.delete(*x), minlength=3) for x in ((first, i), (second, j)))
        pooled = (p / 8 + r / 6).clip(1e-9)
        chosen = (1 + soft_sign(p / 4 - r / 3, np.sqrt(pooled * (1 - pooled) * 9 / 20))) / 2
        values.append(1 - chosen[first[i]] + chosen[second[j]])
    shares = Shares.of(np.bincount(first), 5), Shares.of(np.bincount(second), 4)
    assert overlap_terms(*shares, 1)[1].sum() == pytest.approx(np.mean(values))


@pytest.mark.parametrize(("lower", "value"), [(0.2, 0.25), (0.01, 0.02), (-0.01, -0.01)])
def test_a_distance_is_the_middle_of_its_bracket_unless_that_begins_near_zero(lower, value):
    found = distance_between(Measured(lower, lower - 0.1, 1), Measured(0.3, 0, 0.35))
    assert found == pytest.approx((value, lower - 0.1, 0.35))


def in_blocks(p, draws, rng):
    counts = rng.multinomial(draws, p, 32)
    total = counts.sum(axis=0)
    return Jackknife(total / (32 * draws), (total - counts) / (31 * draws))


@pytest.mark.parametrize("shift", [0, 0.03, 0.5])
@pytest.mark.parametrize("size", [2, 4, 200])
def test_the_jackknife_holds_the_truth_with_little_bias(size, shift):
    rng, r = np.random.default_rng(0), np.full(size, 1 / size)
    p = r * (1 + shift * (-1) ** np.arange(size))
    found = []
    for _ in range(200):
        drawn = in_blocks(p, 100, rng)
        difference = drawn.minus(Jackknife(r, r))
        measures = difference.total_variation(), difference.squared_distance()
        found.append([drawn.entropy(), *measures])
    truth = np.array([stats.entropy(p), shift / 2, shift**2 / size])
    value, low, high = np.moveaxis(found, 2, 0)
    assert (((low <= truth) & (truth <= high)).mean(axis=0) >= 0.92).all()
    bias, spread = np.abs(value.mean(axis=0) - truth), value.std(axis=0)
    assert (bias[::2] < 0.3 * spread[::2]).all() and bias[1] < 0.012
    if shift == 0.5 and size < 10:
        assert np.median(high - low, axis=0) == pytest.approx(4.1 * spread, rel=0.15)
