"""One plain number, and the kernel that makes its `Step`."""

import gc
import sys
import tracemalloc

import numpy as np
import pytest

import streamhsmm as sh
from tests import models

MODEL = sh.Model.from_dict(models.CALM_AND_STORM)
XS = MODEL.sample(2000, seed=0).values.tolist()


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


@pytest.mark.parametrize(
    "options", [{}, {"learn": True}, {"incidents": True}, {"incidents": True, "every": 60}], ids=str
)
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
