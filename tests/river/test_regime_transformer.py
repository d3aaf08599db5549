import pytest
from river import base, compose, evaluate, linear_model, metrics, preprocessing

import streamhsmm as sh
from streamhsmm.river import RegimeTransformer
from tests.river.streams import levels, taught, two_levels


class Recorder(base.Regressor):
    def __init__(self):
        self.predicted, self.learned = [], []

    def predict_one(self, x):
        self.predicted.append(x)
        return 0.0

    def learn_one(self, x, y):
        self.learned.append(x)


@pytest.mark.parametrize("in_union", [False, True])
def test_a_pipeline_trains_and_predicts_on_the_librarys_steps(in_union):
    values = [round(value) for value in levels(0, 8, length=30)]  # with ties
    transformer, recorder = RegimeTransformer(two_levels()), Recorder()
    pipeline = (transformer + compose.Discard("x") if in_union else transformer) | recorder
    for value in values:
        pipeline.predict_one({"x": value})
        pipeline.learn_one({"x": value}, 0.0)
    expected = [
        {
            "x_regime_low": step.regime_probs[0],
            "x_regime_high": step.regime_probs[1],
            "x_run_length": step.run_length,
            "x_change_prob": step.change_prob,
            "x_forecast_mean": step.forecast_mean,
        }
        for step in sh.Detector(two_levels()).update_many(values)
    ]
    assert recorder.predicted == recorder.learned == expected


def test_channels_share_a_regime_and_have_a_forecast_each():
    transformer = RegimeTransformer(two_levels([0, 100], [8, 200], [1, 1]), on=["a", "b"])
    features = transformer.transform_one({"b": 200, "a": 8})
    assert features["a_b_regime_high"] == pytest.approx(1)
    assert features["a_forecast_mean"] == pytest.approx(7.92)
    assert features["b_forecast_mean"] == pytest.approx(199)


@pytest.mark.parametrize(("on", "run_length"), [("x", 31), (None, 21)])
def test_an_absent_feature_is_a_gap_only_if_on_names_it(on, run_length):
    transformer = taught(RegimeTransformer(two_levels(), on=on), [0] * 20)
    taught(transformer, [0] * 10, name="other")
    assert transformer.transform_one({"x": 0})["x_run_length"] == run_length


def test_regimes_help_a_classifier_through_noise():
    values = levels(*[0, 1] * 6)
    stream = [({"x": value}, i // 100 % 2 == 1) for i, value in enumerate(values)]
    plain = preprocessing.StandardScaler() | linear_model.LogisticRegression()
    informed = RegimeTransformer(two_levels(0, 1)) | plain.clone()
    scores = [
        evaluate.progressive_val_score(stream, learner, metrics.Accuracy()).get()
        for learner in (plain, informed)
    ]
    assert scores[1] > scores[0] + 0.15
