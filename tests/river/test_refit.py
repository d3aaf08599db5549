import pickle

import numpy as np
import pandas as pd
import pytest

import streamhsmm as sh
from streamhsmm.river import AnomalyDetector, DriftDetector, Forecaster
from tests.river.streams import levels, taught, two_levels


def fed(forecaster, values):
    for value in values:
        forecaster.learn_one(value)
    return forecaster


def means(forecaster):
    return sorted(regime.emission.mean for regime in forecaster.detector.model.regimes)


def test_a_refit_reads_the_window_and_keeps_the_belief():
    values, start = levels(-30, 1, 6, 1, 6), two_levels()
    forecaster = fed(Forecaster(start, refit_every=500, window_size=400), values[:-1])
    assert forecaster.detector.model == start
    forecaster.learn_one(values[-1])

    expected = sh.Detector(start)
    expected.update_many(values)
    expected.set_model(sh.fit(values[100:], start=start, max_iterations=20).model)
    assert forecaster.detector.to_bytes() == expected.to_bytes()
    assert means(forecaster) == pytest.approx([1, 6], abs=0.3)
    assert forecaster.clone().detector.model == start


def test_the_default_model_gives_way_to_a_fit_that_follows_the_stream():
    forecaster = fed(Forecaster(refit_every=400, window_size=400), levels(0, 8, 0, 8))
    assert means(forecaster) == pytest.approx([0, 8], abs=0.3)
    forecaster = fed(pickle.loads(pickle.dumps(forecaster)), levels(2, 11, 2, 11))
    assert means(forecaster) == pytest.approx([2, 11], abs=0.3)


def test_a_window_that_cannot_be_fitted_is_skipped(caplog):
    forecaster = fed(Forecaster(two_levels(), refit_every=200, window_size=200), [None] * 200)
    assert means(forecaster) == [0, 8]
    assert "skipped a refit" in caplog.text
    assert means(fed(forecaster, levels(1, 6))) == pytest.approx([1, 6], abs=0.3)


def test_the_window_holds_values_and_not_the_callers_buffer():
    forecaster, buffer = Forecaster(refit_every=200), np.zeros(2)
    for row in np.column_stack([levels(0, 8), levels(5, -5, seed=1)]):
        buffer[:] = row
        forecaster.learn_one(buffer)
    assert np.array(means(forecaster)) == pytest.approx(np.array([[0, 5], [8, -5]]), abs=0.4)


def test_rows_that_name_their_channels_are_matched_by_name():
    frame = pd.DataFrame({"a": levels(0, 8), "b": levels(50, 40, seed=1)})
    rows = [row[["b", "a"]] if i % 2 else row for i, row in frame.iterrows()]
    forecaster = fed(Forecaster(refit_every=200), rows)
    assert np.array(means(forecaster)) == pytest.approx(np.array([[0, 50], [8, 40]]), abs=0.4)
    named, plain = DriftDetector(), DriftDetector()
    for row, x in zip(rows, frame.to_numpy(), strict=True):
        named.update(row)
        plain.update(x)
    assert named.alarm == plain.alarm is not None


def test_each_feature_is_refitted_alone():
    detector = AnomalyDetector(two_levels(), refit_every=200)
    taught(taught(detector, levels(-4, 12), name="a"), levels(2, 6), name="b")
    assert detector.score_one({"a": 12, "b": 6}) < 1
    assert detector.score_one({"a": 6}) > 8 < detector.score_one({"b": 12})


def test_drifts_are_found_across_refits():
    detector, found = DriftDetector(refit_every=250), []
    for value in levels(*[0, 8] * 4):
        detector.update(value)
        if detector.drift_detected:
            found.append(detector.alarm.changed_at)
    assert found == pytest.approx(list(range(100, 800, 100)), abs=5)
