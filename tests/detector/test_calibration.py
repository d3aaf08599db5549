import numpy as np
import pytest
from scipy.signal import lfilter

import streamhsmm as sh
from tests import models

NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "correlated": lambda rng, n: 50 + lfilter([1], [1, -0.9], rng.normal(size=n)),
    "skewed": lambda rng, n: rng.exponential(size=n),
    "counts": lambda rng, n: rng.poisson(0.3, n),
    "vectors": lambda rng, n: rng.normal(size=(n, 2)),
}


def measured_interval(calibration, xs):
    detector = sh.Detector(calibration.model, threshold=calibration.threshold)
    return len(xs) / len(detector.update_many(xs).alarms)


@pytest.mark.parametrize(
    "model",
    [
        None,
        models.LEVELS,
        models.model_of([models.gaussian(0), models.gaussian(0, 2)], models.geometric(300)),
    ],
)
@pytest.mark.parametrize("interval", [500, 3000])
def test_a_budget_from_the_model_is_kept(model, interval):
    calibration = sh.calibrate(interval, model and sh.Model.from_dict(model))
    xs = np.random.default_rng(1).normal(size=60 * interval)
    assert 0.5 < measured_interval(calibration, xs) / interval < 2


@pytest.mark.parametrize("noise", NOISES)
def test_a_budget_from_quiet_data_is_kept(noise):
    rng = np.random.default_rng(1)
    calibration = sh.calibrate(500, quiet=NOISES[noise](rng, 4000))
    assert 0.5 < measured_interval(calibration, NOISES[noise](rng, 50_000)) / 500 < 2


def test_a_feed_that_keeps_turning_is_held_to_its_budget():
    rng = np.random.default_rng(1)
    slopes = 0.3 * rng.standard_t(5, 1100).repeat(40)
    xs = lfilter([1], [1, -0.995], slopes) + rng.normal(size=len(slopes))
    assert measured_interval(sh.calibrate(500), xs[4000:]) < 200
    assert measured_interval(sh.calibrate(500, quiet=xs[:4000]), xs[4000:]) > 200


def test_a_budget_for_channels_whose_noise_follows_a_cycle_is_kept():
    rates = 105 + 100 * np.sin(2 * np.pi * np.arange(54_000)[:, None] / 24 + [0, 2])
    xs = np.random.default_rng(1).poisson(rates)
    calibration = sh.calibrate(500, sh.Model.default(period=24), quiet=xs[:4000])
    assert 0.5 < measured_interval(calibration, xs[4000:]) / 500 < 2


def test_a_budget_for_a_series_with_a_cycle_is_kept():
    xs = 8 * (np.arange(54_000) % 24 < 9) + np.random.default_rng(1).normal(size=54_000)
    calibration = sh.calibrate(500, sh.Model.default(period=24), quiet=xs[:4000])
    assert 0.5 < measured_interval(calibration, xs[4000:]) / 500 < 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((5,), "interval: must be between 20 and"),
        ((500, None, [1.0] * 20), "quiet has 20 values, and needs 100"),
        ((500, sh.Model.from_dict(models.tiny("gaussian"))), "no threshold gives"),
    ],
)
def test_what_cannot_be_done_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        sh.calibrate(*arguments)
