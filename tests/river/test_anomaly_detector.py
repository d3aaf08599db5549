import math
import pickle

import numpy as np
import pytest
from river import anomaly, compose

import streamhsmm as sh
from streamhsmm.river import AnomalyDetector
from tests.river.streams import levels, one_regime, taught, two_levels


def test_a_normal_value_scores_half_its_squared_deviations():
    detector = AnomalyDetector(one_regime(family="gaussian", mean=10, variance=4))
    assert detector.score_one({"a": 16}) == pytest.approx(4.5)
    assert detector.score_one({"a": 16, "b": 8, "note": "text"}) == pytest.approx(5)


def test_channels_are_read_in_the_order_of_on():
    model = one_regime(family="gaussian", mean=[0, 100], variance=[1, 25])
    detector = AnomalyDetector(model, on=["b", "a"])
    assert detector.score_one({"a": 110, "b": 3, "c": 1e9}) == pytest.approx(6.5)
    assert detector.score_one({"a": 110}) == pytest.approx(2)


def test_a_count_scores_minus_its_log_probability():
    detector = AnomalyDetector(one_regime(family="beta_bernoulli", alpha=1, beta=9))
    assert detector.score_one({"x": True}) == pytest.approx(math.log(10))


def test_a_model_without_a_variance_still_ranks():
    model = one_regime(family="normal_inverse_gamma", mean=0, kappa=1, alpha=1, beta=1)
    detector = taught(AnomalyDetector(model), levels(0))
    assert detector.score_one({"x": 0}) < detector.score_one({"x": 3}) < math.inf


def test_scores_have_no_units():
    values = np.array(levels(0, 5))
    scores = [
        taught(AnomalyDetector(), values * scale + 7).score_one({"x": 11 * scale + 7})
        for scale in (1e-3, 1, 1e6)
    ]
    assert scores[0] > 3
    assert scores == pytest.approx([scores[0]] * 3, rel=1e-4)


def test_a_new_level_becomes_normal():
    detector = taught(AnomalyDetector(), levels(0))
    assert detector.score_one({"x": 30}) > 6 > 1 > detector.score_one({"x": 0})
    taught(detector, levels(30))
    assert detector.score_one({"x": 0}) > 6 > 1 > detector.score_one({"x": 30})


def test_constant_new_and_missing_features_add_nothing():
    alone, among = taught(AnomalyDetector(), levels(0)), AnomalyDetector()
    for value in levels(0):
        among.learn_one({"x": value, "constant": 3.0, "lost": -value, "text": None})
    x = {"x": 4, "constant": 3.0, "lost": None, "new": 1e6, "text": "a"}
    assert among.score_one(x) == alone.score_one({"x": 4}) > 1


def test_a_refused_feature_is_named_and_nothing_is_learned():
    detector = taught(AnomalyDetector(), levels(0))
    before = pickle.dumps(detector)
    with pytest.raises(sh.ObservationError, match="in the feature 'y'"):
        detector.learn_one({"x": 1.0, "y": math.inf})
    assert pickle.dumps(detector) == before


@pytest.mark.parametrize("on", [None, "a", [], ["a", "a"], ["a", "b", "c"]])
def test_on_must_match_the_channels(on):
    with pytest.raises(ValueError, match="on must"):
        AnomalyDetector(two_levels([0, 0], [8, 8], [1, 1]), on=on)


def test_a_filter_in_a_pipeline_flags_the_spikes():
    values = levels(0, length=400)
    values[200] = values[300] = 15
    flagger = anomaly.ThresholdFilter(AnomalyDetector(), threshold=7)
    pipeline, flagged = compose.Select("x") | flagger, []
    for index, value in enumerate(values):
        x = {"x": value, "ignored": 1e9 * (index == 250)}
        if flagger.classify(pipeline.score_one(x)):
            flagged.append(index)
        pipeline.learn_one(x)
    assert flagged == [200, 300]
