import pytest
from river import compose, metrics, time_series

import streamhsmm as sh
from streamhsmm.river import Forecaster
from tests.river.streams import levels, two_levels


@pytest.mark.parametrize("model", [None, two_levels()])
def test_forecasts_are_the_librarys(model):
    values = [*levels(0, 8), None]
    forecaster, detector = Forecaster(model), sh.Detector(model)
    for value in values:
        forecaster.learn_one(value, {"ignored": 1})
    detector.update_many(values)
    assert forecaster.forecast(5) == detector.forecast(5).mean.tolist()
    assert forecaster.forecast(0) == []
    assert forecaster.detector.to_bytes() == detector.to_bytes()


def test_it_ends_a_pipeline():
    pipeline = compose.Select("hour") | Forecaster()
    for value in levels(0, 50):
        pipeline.learn_one(x={"hour": 1}, y=value)
    assert pipeline.forecast(2, xs=[{"hour": 2}, {"hour": 3}]) == pytest.approx([50, 50], abs=1)


def test_it_beats_exponential_smoothing_on_levels_that_jump():
    values, errors = levels(0, 10, -5, 5, length=150), []
    for forecaster in Forecaster(), time_series.HoltWinters(alpha=0.1):
        error = metrics.MAE()
        for index, value in enumerate(values):
            if index >= 10:
                error.update(value, forecaster.forecast(1)[0])
            forecaster.learn_one(value)
        errors.append(error.get())
    assert errors[0] < errors[1]
