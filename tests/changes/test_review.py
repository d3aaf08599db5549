"""What a step reports agrees with the alarms, and a review's state is sound."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2_contingency

import streamhsmm as sh
from streamhsmm.changes import dispersions, layout, patterns, plan
from streamhsmm.filter import reviewing

from . import kinds
from .signals import AFTER, t, wave


def rng(seed=0):
    return np.random.default_rng(seed)


FEEDS = {
    "wave": kinds.paced(rng(), 50, 2.5) + 4 * (t >= 1500),
    "vector": kinds.correlated(rng(), 0.9 * AFTER, 3) + kinds.in_one(9 * (t >= 1500), 3),
    "gaps": np.where(
        (rng(1).random(2000) < 0.1) | (t // 200 == 4), np.nan, rng().normal(5 * AFTER)
    ),
}


def review_of(detector):
    return detector._belief().sections[reviewing.SECTION]


@pytest.mark.parametrize("threshold", [0.6, 0.9, 0.99])
@pytest.mark.parametrize("feed", FEEDS)
def test_run_length_and_change_prob_agree_with_the_alarms(feed, threshold):
    trace = sh.Detector(threshold=threshold).update_many(FEEDS[feed])
    assert trace.alarms
    began = np.zeros(len(trace), int)
    for alarm in trace.alarms:
        began[alarm.detected_at :] = alarm.changed_at
    first = np.flatnonzero(~np.isnan(FEEDS[feed]).reshape(2000, -1).any(axis=1))[0]
    assert_array_equal(trace.run_length[first:], (t + 1 - np.maximum(began, first))[first:])
    assert_array_equal(np.flatnonzero(trace.change_prob >= threshold), trace.alarm_positions)


@pytest.mark.parametrize("feed", FEEDS)
def test_segment_cuts_where_the_alarms_do(feed):
    dates = [alarm.changed_at for alarm in sh.Detector().update_many(FEEDS[feed]).alarms]
    assert sh.segment(sh.Model.default(), FEEDS[feed]).changepoints.tolist() == dates


def test_a_wave_that_goes_on_is_one_long_segment_and_no_change_seems_near():
    detector = sh.Detector()
    trace = detector.update_many(wave(90, t) + 0.05 * rng().normal(size=2000))
    ages, probs = detector.run_length_posterior()
    assert ages[probs.argmax()] == trace.run_length[-1] > 1700
    assert probs.sum() == pytest.approx(1)
    assert trace.change_prob[300:].mean() < 0.05


@pytest.mark.parametrize("feed", FEEDS)
def test_results_depend_neither_on_the_calls_nor_on_snapshots(feed):
    whole, detector, traces = sh.Detector().update_many(FEEDS[feed]), sh.Detector(), []
    for part in np.array_split(FEEDS[feed], 59):
        traces.append(detector.update_many(part))
        detector = sh.Detector.from_bytes(detector.to_bytes())
    assert [alarm for trace in traces for alarm in trace.alarms] == whole.alarms
    assert_array_equal(np.concatenate([each.change_prob for each in traces]), whole.change_prob)


@pytest.mark.parametrize("change", [lambda x: x * 1e-40, lambda x: 1e6 - x, lambda x: x * 1e90])
@pytest.mark.parametrize("feed", FEEDS)
def test_units_offset_and_sign_do_not_matter(feed, change):
    plain, other = (
        sh.Detector().update_many(xs).alarms for xs in (FEEDS[feed], change(FEEDS[feed]))
    )
    told = [[(a.detected_at, a.changed_at, a.change) for a in each] for each in (plain, other)]
    assert told[0] == told[1]


@pytest.mark.parametrize("period", [None, 12])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_wild_feeds_give_numbers_and_snapshots_that_open(shape, period):
    r, model = rng(), sh.Model.default(period)
    for _ in range(25):
        detector = sh.Detector(model)
        for _ in range(12):
            size = (r.integers(1, 150), *shape)
            level, scale = r.choice([0, 1e-140, 1, -1e9, 1e149], 2)
            xs = level + scale * r.normal(size=size).round(r.choice([0, 9]))
            xs[r.random(size) < r.choice([0, 0, 0.3, 1])] = np.nan
            trace = detector.update_many(xs)
            assert ((trace.change_prob >= 0) & (trace.change_prob <= 1)).all()
            for alarm in trace.alarms:
                assert np.isfinite([alarm.before, alarm.after]).all()
                assert 0 < alarm.changed_at <= alarm.detected_at
            detector = sh.Detector.from_bytes(detector.to_bytes(), detector.model)


@pytest.mark.parametrize(("field", "value"), [("intervals", 12), ("stepped", 1), ("began", 1e6)])
def test_a_state_that_would_index_outside_itself_is_impossible(field, value):
    detector, sizes = sh.Detector(), layout.sizes_of(1, False)
    detector.update_many(FEEDS["wave"])
    state = review_of(detector)
    assert plan.is_possible(state, sizes, 2)
    plan.watch_in(state)[field] = value
    assert not plan.is_possible(state, sizes, 2)


def test_the_table_of_slopes_counts_what_numpy_does():
    xs, detector = rng().normal(size=32), sh.Detector()
    detector.update_many(xs)
    record = review_of(detector)[layout.RECORDS :]
    (channel,) = record[: len(layout.Channel.dtype)].view(layout.Channel.dtype)
    expected = np.zeros(layout.BINS)
    for step in range(16, 32):  # the first block only sets the scales
        slopes = (xs[step] - xs[step - np.array([1, 2, 4, 8])]) / channel["move"]
        rises = np.clip(0.5 + patterns.SHARPNESS * slopes, 0, 1)
        expected += functools.reduce(np.kron, [[rise, 1 - rise] for rise in rises])
    assert_allclose(record[layout.COUNTS :][: layout.BINS], expected, atol=1e-6)


def test_the_distance_between_equal_sides_is_pearsons_chi_square():
    sides = rng().multinomial(4000, np.full(layout.BINS, 1 / layout.BINS), 2)
    per_step = dispersions.distance(*sides / 4000).sum() * (layout.BINS - 1)
    assert 2000 * per_step == pytest.approx(chi2_contingency(sides).statistic, rel=0.04)


def test_a_review_that_joins_a_stream_keeps_its_segment_and_tells_the_next_step():
    xs = rng().normal(size=700) + 6 * (t[:700] >= 200) - 6 * (t[:700] >= 500)
    model, threshold = sh.calibrate(5000)
    for switch in 450, 499, 500:
        detector = sh.Detector(model, threshold=threshold)
        detector.update_many(xs[:switch])
        detector.set_model(sh.Model.default())
        trace = detector.update_many(xs[switch:])
        (alarm,) = trace.alarms
        assert (alarm.changed_at, alarm.change) == (500, "level")
        assert (alarm.before, alarm.after) == pytest.approx((6, 0), abs=1.5)
