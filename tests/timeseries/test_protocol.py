import functools

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Binarizer

import markovbn as mb
from markovbn import InputError, MarkovBNWarning
from markovbn.timeseries import HMMBasins, KMeansBasins, RuleBasins, SeriesBinarizer

NET = mb.parse("S, S\nA, S & !B\nB, A\nC, B")
LENGTHS = [900, 1100, 1001]
generative = pytest.mark.parametrize("kind", [HMMBasins, RuleBasins])


@functools.cache
def parts():
    return [mb.simulate(NET, steps, q=0.02, seed=steps) for steps in LENGTHS]


@pytest.mark.parametrize("kind", [KMeansBasins, HMMBasins, RuleBasins])
def test_lengths_cut_an_array_as_a_list_does(kind):
    X, listed = np.vstack(parts()), kind(random_state=0).fit(parts())
    fitted = kind(random_state=0).fit(X, lengths=LENGTHS)
    assert fitted.n_switches_ == listed.n_switches_
    assert np.array_equal(fitted.predict(X, LENGTHS), listed.labels_)
    assert np.array_equal(kind(random_state=0).fit_predict(X, LENGTHS), listed.labels_)


def test_the_second_place_holds_lengths_or_a_y():
    X = np.repeat([[0], [1]], 200, axis=0)
    with pytest.warns(MarkovBNWarning, match="no series ever switched"):
        HMMBasins().fit(X, [200, 200])
    with pytest.warns(MarkovBNWarning):
        assert HMMBasins().fit(X, X[:, 0]).n_switches_ == 1
    for lengths, message in ([200, 100], "add up to 300"), ([400, 0], "at least 1"), ("a", "whole"):
        with pytest.raises(InputError, match=message):
            HMMBasins().fit(X, lengths)


def test_a_pipeline_keeps_replicates_apart_if_it_has_the_index_or_the_lengths():
    X, lengths = pd.concat(dict(enumerate(parts()))) * 3.0 + 1, {"rulebasins__lengths": LENGTHS}
    expected = RuleBasins().fit(parts()).q_
    foreign = make_pipeline(Binarizer(threshold=2), RuleBasins())
    assert foreign.fit(X)[-1].q_ > expected
    assert foreign.fit(X, **lengths)[-1].q_ == expected
    assert foreign.fit(X, LENGTHS)[-1].q_ == expected
    assert foreign.set_output(transform="pandas").fit(X)[-1].q_ == expected
    ours = make_pipeline(SeriesBinarizer(), RuleBasins())
    assert ours.fit(X)[-1].q_ == expected
    assert ours.fit([part.to_numpy() * 3.0 for part in parts()])[-1].q_ == expected
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(SeriesBinarizer(), RuleBasins().set_fit_request(lengths=True))
        assert routed.fit(X.to_numpy(), lengths=LENGTHS)[-1].q_ == expected


@pytest.mark.parametrize("kind", [KMeansBasins, HMMBasins, RuleBasins])
def test_equal_replicates_that_a_pipeline_joined_are_found_by_their_seams(kind):
    X = pd.concat({seed: mb.simulate(NET, 20, q=0.01, seed=seed) for seed in range(60)})
    with pytest.warns(MarkovBNWarning) as caught:
        make_pipeline(Binarizer(threshold=2), kind(random_state=0)).fit(X * 3.0 + 1)
    assert "60 series end to end" in str(caught[0].message)
    assert "<step>__lengths" in str(caught[0].message)


def test_the_binarizer_keeps_its_thresholds_and_the_readers_doubts():
    step = SeriesBinarizer("mean").fit([pd.DataFrame({"A": [0.0], "B": 5}), np.array([[4.0, 7]])])
    X = pd.DataFrame({"B": [5.5, 9], "A": [np.nan, 3]})
    X.attrs["doubts"] = ("uneven",)
    bits = step.transform(X)
    assert np.array_equal(bits, [[np.nan, 0], [1, 1]], equal_nan=True)
    assert bits.attrs["doubts"] == ("uneven",)
    assert list(step.get_feature_names_out()) == ["A", "B"]
    with pytest.raises(InputError, match="expected the columns"):
        step.transform(X.rename(columns={"A": "C"}))


def test_the_score_of_rules_is_the_likelihood_of_their_chain():
    fitted, X = RuleBasins().fit(parts()[:2]), parts()[2]
    P = mb.perturbed_matrix(fitted.network_, fitted._model.q).toarray()
    path = X.to_numpy() @ [8, 4, 2, 1]
    assert fitted.score(X) == pytest.approx(np.log(P[path[:-1], path[1:]]).sum() - np.log(16))


def test_the_score_of_the_hmm_is_that_of_hmmlearn():
    from hmmlearn import _hmmc

    fitted, X = HMMBasins(random_state=0).fit(parts()[:2]), parts()[2].to_numpy()
    logs = np.log(np.abs(1 - X[:, None] - fitted.emissions_)).sum(axis=2)
    theirs = _hmmc.forward_log(fitted._model.startprob_, fitted.transitions_, logs)[0]
    assert fitted.score(X) == pytest.approx(theirs)
    assert fitted.score(np.vstack([X, X]), [1001, 1001]) == pytest.approx(2 * theirs)


@pytest.mark.filterwarnings("ignore::markovbn.MarkovBNWarning")
def test_cross_validation_finds_the_number_of_regulators():
    search = GridSearchCV(RuleBasins(measurement_noise=0), {"max_regulators": [1, 2]}, cv=3)
    assert search.fit(parts()).best_params_ == {"max_regulators": 2}


@generative
def test_probabilities_and_samples(kind):
    fitted = kind(random_state=0).fit(parts())
    chances = fitted.predict_proba(parts())
    assert np.allclose(chances.sum(axis=1), 1)
    assert np.array_equal(chances.argmax(axis=1), fitted.labels_)
    gappy = parts()[0].astype(float)
    gappy[100:300] = np.nan
    assert 0.1 < fitted.predict_proba(gappy)[200, 0] < 0.9
    X, labels = fitted.sample(3000, random_state=1)
    assert X.equals(fitted.sample(3000, random_state=1)[0])
    assert list(X) == list(NET.nodes)
    assert np.mean(fitted.predict(X) == labels) > 0.97
    assert fitted.score(X) / 3000 == pytest.approx(fitted.score(parts()) / 3001, rel=0.2)


def test_a_state_between_two_attractors_has_its_absorption_probabilities():
    X = mb.simulate(mb.parse("A, !B\nB, !A"), 4000, q=0.03, update="asynchronous", seed=0)
    fitted = RuleBasins(update="asynchronous").fit(X)
    assert np.allclose(fitted.predict_proba([[0, 0], [0, 1]]), [[0.5, 0.5], [1, 0]])
