"""The kernel that makes a `Step` counts its references rightly."""

import gc
import sys
import tracemalloc

import numpy as np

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
