import pickle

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


@pytest.mark.parametrize(
    "grouped",
    [
        lambda transformer: transformer * "host",
        lambda transformer: ["host", "site"] * transformer,
        lambda transformer: transformer * "host" * "site",
        lambda transformer: transformer * "host" + compose.Select(),
        lambda transformer: pickle.loads(pickle.dumps((transformer * "host").clone())),
    ],
)
def test_a_pipeline_takes_each_keys_value_once(grouped):
    streams, recorder = {"a": levels(0, 8, length=20), "b": levels(8, 0, length=20)}, Recorder()
    pipeline = grouped(RegimeTransformer(two_levels())) | recorder
    for i in range(40):
        for host, values in streams.items():
            pipeline.predict_one({"host": host, "site": "north", "x": values[i]})
            pipeline.learn_one({"host": host, "site": "north", "x": values[i]}, 0.0)
    assert recorder.predicted == recorder.learned
    for first, values in enumerate(streams.values()):
        expected = sh.Detector(two_levels()).update_many(values).run_length.tolist()
        assert [features["x_run_length"] for features in recorder.learned[first::2]] == expected


def test_a_product_with_another_transformer_is_still_a_product():
    product = RegimeTransformer(on="x") * compose.Select("y")
    assert product.transform_one({"x": 1.0, "y": 3.0})["x_run_length*y"] == 3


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
