import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import markovbn as mb
from markovbn import InputError, MarkovBNWarning
from markovbn.timeseries import KMeansBasins, RuleBasins, compare_estimators
from markovbn.timeseries.trials import labels_and_shares, match

NET = mb.parse("S, S\nA, S\nB, !A")


def by_switch(X):
    return 7 - 4 * X["S"]


def compare(networks=NET, estimators=by_switch, **settings):
    defaults = {"steps": 2000, "seed": 0, "n_jobs": 1}
    return compare_estimators(networks, estimators, **defaults | settings)


def test_scores_match_a_direct_computation():
    net = mb.datasets.two_node()
    table = compare(net, lambda X: np.zeros(len(X), int), q=0.1).set_index("estimator")
    exact, truth, lumped = mb.stationary(net, 0.1), table.loc["true labels"], table.loc["<lambda>"]
    labels = mb.basins(net).basin_of(mb.simulate(net, 2000, 0.1, seed=truth.seed))
    shares = np.bincount(labels) / 2000
    h = -shares @ np.log(shares)
    assert truth.error_nu == pytest.approx(abs(h - exact.entropy))
    assert truth.error_w == pytest.approx(abs(h - exact.basins.entropy))
    assert truth.total_variation == pytest.approx(abs(shares - exact.nu).sum() / 2)
    assert (truth.agreement, lumped.agreement, lumped.n_basins) == (1, shares[1], 1)
    assert lumped.total_variation == pytest.approx(exact.nu[0])
    assert lumped.covered is pd.NA


def test_matching_is_one_to_one():
    found = labels_and_shares(None, [5, 5, 5, 9, 9, 2, 2, -1], 8)
    distance, agreement = match(*found, np.array([0, 0, 0, 0, 0, 1, 1, 1]), np.array([0.6, 0.4]))
    assert (distance, agreement) == pytest.approx((2 / 7, 5 / 8))


def test_every_combination_and_every_kind_of_estimator():
    estimators = [by_switch, make_pipeline(StandardScaler(), KMeans(2)), RuleBasins()]
    grid = {"q": [0.01, 0.02], "steps": [1000, 2000], "network_intervals": False}
    table = compare({"one": NET}, estimators, repeats=2, **grid)
    assert len(table) == 4 * 8
    assert (table.n_basins == 2).all()
    assert (table.agreement > 0.9).all()
    assert (table[table.estimator == "RuleBasins"].error_w == 0).all()
    assert not hasattr(estimators[2], "labels_")


def test_the_recording_is_degraded_but_not_the_truth():
    seen = []

    def spy(X):
        seen.append(X)
        return X.iloc[:, 0]

    table = compare(estimators=spy, measurement_noise=[0, 0.1], unobserved=[0, 1, ["S", "B"]])
    assert [X.shape[1] for X in seen] == [3, 2, 1] * 2
    assert list(seen[2]) == ["A"]
    assert all((X.dtypes == np.int64).all() for X in seen)
    assert (seen[0] != seen[3]).to_numpy().mean() == pytest.approx(0.1, abs=0.02)
    assert table[table.estimator == "true labels"].entropy.nunique() == 1


def test_a_recording_with_gaps_and_wrong_bits_holds_numbers():
    table = compare(estimators=lambda X: X["S"].fillna(-1), measurement_noise=0.05, missing=0.1)
    assert table.agreement[0] == pytest.approx(0.95 * 0.9, abs=0.03)


def test_designs_shape_the_recording():
    seen = []

    def spy(X):
        seen.append(X)
        return np.zeros(len(X), int)

    short = {"replicates": 30, "steps": 4}
    designs = {"all": {}, "slow": {"every": 5, "steps": 400}, "gaps": {"missing": 0.2}}
    designs |= {"own": short, "common": short | {"start": "common"}, "part": {"unobserved": 0.34}}
    table = compare(estimators=spy, designs=designs)
    assert table.design.unique().tolist() == list(designs)
    whole, slow, gaps, own, common, part = seen
    assert slow.equals(whole[::5])
    assert gaps.isna().to_numpy().mean() == pytest.approx(0.2, abs=0.02)
    assert len(own.xs(0, level="step").drop_duplicates()) > 5
    assert len(common.xs(0, level="step").drop_duplicates()) == 1
    assert (len(common), part.shape[1]) == (120, 2)


def test_what_the_recorded_nodes_can_show():
    row = compare(mb.parse("A, A\nB, B"), [], unobserved="B").iloc[0]
    assert (row.h_nu, row.h_recorded) == pytest.approx(np.log([4, 2]))


class Claims:
    def __init__(self, reliable, interval):
        self.reliable_, self.entropy_interval_ = reliable, interval

    def fit(self, X):
        self.labels_ = X["S"]


def test_only_reliable_fits_can_be_reliable_misses():
    claims = {"hit": Claims(True, (0, 1)), "miss": Claims(True, (0, 0.1))}
    table = compare(estimators=claims | {"warned": Claims(False, (0, 0.1)), "rules": RuleBasins()})
    assert table.reliable_miss.tolist() == [False, True, pd.NA, False, pd.NA]
    rules = table.iloc[3]
    assert rules.error_stationary < 1e-9
    assert rules.covered_stationary and rules.covered_w and rules.network_reliable


def test_workers_do_not_change_the_table():
    from joblib import parallel_config

    def run(n_jobs):
        table = compare([NET, NET], KMeans(3), repeats=2, n_jobs=n_jobs)
        return table.drop(columns="seconds")

    with parallel_config(backend="loky"):
        pd.testing.assert_frame_equal(run(1), run(2))


@pytest.mark.parametrize(
    ("text", "update"),
    [
        ("A, !B\nB, !A", "asynchronous"),
        ("A, A | B, 0.3\nA, A, 0.7\nB, 0, 1", "synchronous"),
        ("A, A | B, 0.3\nA, A, 0.7\nB, 0, 1", "asynchronous"),
    ],
)
def test_random_chains_split_undecided_states(text, update):
    net = mb.parse(text)
    (row,) = compare(net, [], q=0.05, steps=20_000, update=update).itertuples()
    found = mb.basins(net, update=update)
    counts = mb.simulate(net, 20_000, 0.05, update=update, seed=row.seed).value_counts()
    shares = sum(n * found.absorption_probabilities(state) for state, n in counts.items()) / 20_000
    assert row.entropy == pytest.approx(-shares @ np.log(shares), abs=1e-3)
    assert row.h_nu == pytest.approx(mb.stationary(net, 0.05, update=update).entropy)
    assert row.total_variation < 0.04


def test_warnings_and_failures_are_recorded():
    with pytest.warns(MarkovBNWarning, match="1 of 2 fits failed"):
        table = compare(estimators=KMeansBasins(10), steps=[5, 50])
    assert "too short for tau" in table.failure[0]
    assert np.isnan(table.error_nu[0])
    assert "too short" in table.warning[2]


class Gives:
    def __init__(self, **attributes):
        self.attributes = attributes

    def fit(self, X):
        vars(self).update(self.attributes)


@pytest.mark.parametrize(
    ("estimator", "failure"),
    [
        (lambda X: X["Z"], "KeyError: 'Z'"),
        (lambda X: [0.5], "an estimator must give an entropy, or one whole number"),
        (lambda X: None, "an estimator must give an entropy, or one whole number"),
        (lambda X: float("nan"), "the estimator gave neither"),
        (Gives(), "the estimator gave neither"),
    ],
)
def test_a_fault_in_an_estimator_costs_only_its_own_row(estimator, failure):
    with pytest.warns(MarkovBNWarning, match="1 of 2 fits failed .* that of mine"):
        table = compare(estimators={"mine": estimator, "other": by_switch})
    assert table.failure[0].startswith(failure) and table.failure[1] == ""
    assert table.error_nu.isna().tolist() == [True, False, False]


def test_an_unknown_weight_entropy_is_not_replaced_by_the_counted_one():
    row = compare(estimators=Gives(labels_=np.zeros(2000, int), weight_entropy_=np.nan)).iloc[0]
    assert np.isnan(row.error_w) and row.error_nu == pytest.approx(np.log(2))


def test_an_entropy_alone_is_scored_with_its_sign():
    estimators = {
        "function": lambda X: 0.5,
        "object": Gives(entropy_=0.8, entropy_interval_=(0.6, 0.9)),
        "of w": Gives(weight_entropy_=0.7),
        "rules": RuleBasins(),
    }
    table = compare(estimators=estimators, network_intervals=False).set_index("estimator")
    alone, h = table[:3], np.log(2)
    assert alone.signed_error_nu.tolist() == pytest.approx([0.5 - h, 0.8 - h, np.nan], nan_ok=True)
    assert alone.signed_error_w.tolist() == pytest.approx([0.5 - h, 0.8 - h, 0.7 - h])
    assert alone.covered.tolist() == [pd.NA, True, pd.NA]
    assert alone[["n_basins", "agreement", "total_variation"]].isna().all(axis=None)
    assert table.weight_entropy.dropna().to_dict() == pytest.approx({"of w": 0.7, "rules": h})
    for name in ("nu", "w", "stationary"):
        assert table[f"signed_error_{name}"].abs().equals(table[f"error_{name}"])


@pytest.mark.filterwarnings("ignore::markovbn.MarkovBNWarning")
def test_score_warns_of_a_binarisation_that_hides_everything():
    X = mb.simulate(NET, 500, 0.05, seed=0)
    real, hidden = RuleBasins().fit(X), RuleBasins().fit(0 * X)
    with pytest.warns(MarkovBNWarning, match="cannot choose between binarisations"):
        assert hidden.score(0 * X) > real.score(X)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"networks": "m.bnet"}, "markovbn.load"),
        ({"estimators": "hmm"}, "no estimator"),
        ({"estimators": [by_switch, by_switch]}, "two estimators"),
        ({"q": []}, "at least one"),
        ({"measurement_noise": 2}, "measurement_noise"),
        ({"start": "cold"}, "start"),
        ({"designs": {"odd": {"gaps": 0.1}}}, "a setting of a design"),
        ({"designs": ["clean"]}, "designs must map"),
        ({"unobserved": 3}, "leaves no node"),
        ({"unobserved": "Z"}, "unknown node"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        compare(**settings)
