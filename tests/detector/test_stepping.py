"""One plain observation, and the kernel that makes its `Step`."""

import gc
import sys
import tracemalloc

import numpy as np
import pytest

import streamhsmm as sh
from tests import models

MODEL = sh.Model.from_dict(models.CALM_AND_STORM)
XS = MODEL.sample(2000, seed=0).values.tolist()
OPTIONS = [{}, {"learn": True}, {"incidents": True}, {"incidents": True, "every": 60}]


def test_steps_outlive_their_detector_and_share_no_numbers():
    detector = sh.Detector(MODEL)
    steps = [detector.update(x) for x in XS]
    del detector
    gc.collect()
    steps[0].regime_probs[:] = np.nan
    assert steps[1:] == list(sh.Detector(MODEL).update_many(XS))[1:]
    assert any(step.alarm for step in steps)


def test_nothing_leaks():
    detector = sh.Detector(MODEL)

    def follow():
        for x in XS:
            detector.update(x)
        gc.collect()
        return [sys.getrefcount(each) for each in (sh.Step, MODEL.names, *MODEL.names)]

    references = follow()
    tracemalloc.start()
    assert follow() == references
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < 4 * len(XS)  # a float takes 24 bytes


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_fleet_gives_the_same_one_at_a_time(options):
    rng, rows = np.random.default_rng(0), np.arange(2400)
    keys, xs = rng.choice(["a", "b", "c"], 2400), rng.normal(size=2400) + 30 * (rows // 1500)
    times = 1_700_000_000 + 20 * rows
    single, batched, found, expected = *(sh.KeyedDetector(**options) for _ in "ab"), [], []
    for part in np.split(rows, 2):
        expected += batched.update_many(keys[part], xs[part], times[part])
        found += [single.update(str(keys[i]), xs[i], time=times[i]) for i in part]
        for fleet in single, batched:
            fleet.set_model(fleet.model)
            del fleet["a"]
    assert found == expected
    assert {step.alarm.key for step in found if step.alarm} == {"a", "b", "c"}


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("channels", [(), (1,), (3,)])
def test_every_plain_form_gives_what_a_batch_gives(options, channels):
    rng = np.random.default_rng(0)
    xs = (rng.normal(size=(*channels, 600)) + 30 * (np.arange(600) > 400)).T.round()
    xs[10:][rng.random(xs[10:].shape) < 0.05] = xs[100:103] = np.nan
    forms = [float, np.float64, np.float32, lambda x: None if np.isnan(x) else int(x)]

    def given(i):
        form, vector = forms[i % 4], (list, tuple, np.array)[i % 3]
        if channels:
            return None if i == 101 else vector([form(x) for x in xs[i]])
        return form(xs[i])

    times = (1_700_000_000 + 60 * np.arange(600)).tolist() if "every" in options else None
    detector = sh.Detector(**options)
    steps = [detector.update(given(i), time=times and times[i]) for i in range(600)]
    trace = sh.Detector(**options).update_many(xs, times=times)
    assert steps == list(trace)
    assert trace.alarms


@pytest.mark.parametrize(
    ("x", "problem"),
    [
        ([1.0, np.inf], "is inf in channel 1"),
        ([1.0, 10**400], "too large"),
        ([1.0, "2"], "not a number"),
        ([1.0, 2.0, 3.0], "has 3 channels"),
        (np.ones((2, 2)), "a number or a vector"),
        (np.array(1.0), "has 1 channel"),
        (1.0, "has 1 channel"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_a_refused_vector_changes_nothing(x, problem):
    detector = sh.Detector()
    for row in np.random.default_rng(0).normal(size=(20, 2)):
        detector.update(row)
    before = detector.to_bytes()
    with pytest.raises(sh.ObservationError, match=problem):
        detector.update(x)
    assert detector.to_bytes() == before


def test_a_vector_is_not_kept():
    detector, x = sh.Detector(), [float("1.5"), float("2.5")]
    before = [sys.getrefcount(each) for each in (x, *x)]
    for _ in range(100):
        detector.update(x)
    assert [sys.getrefcount(each) for each in (x, *x)] == before
