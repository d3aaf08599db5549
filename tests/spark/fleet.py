"""Records for Spark, and the events that the library gives for them."""

import json
import random

import numpy as np

import streamhsmm as sh
from streamhsmm_connectors.pipeline import Batch, Pipeline

KINDS = "posteriors", "forecasts", "alarms"
SCHEMA = "key string, timestamp long, value double"
EPOCH = 1_700_000_000_000_000_000  # in nanoseconds, which a float would round


def records(keys=("pump", "fan", None), length=150):
    """Interleaved series that step up halfway, and have gaps."""
    rng = np.random.default_rng(0)
    return [
        (key, EPOCH + i, None if i % 40 == 39 else rng.normal() + 8 * (i >= length // 2))
        for i in range(length)
        for key in keys
    ]


def shuffled(rows):
    return random.Random(0).sample(rows, len(rows))


def library_events(rows, detectors=None, kinds=KINDS, version=0):
    keys, timestamps, values = zip(*rows, strict=True)
    pipeline = Pipeline(sh.KeyedDetector() if detectors is None else detectors, version)
    events = pipeline.process(Batch(np.array(values, dtype=float), keys, timestamps))
    return [json.loads(event) for kind in kinds for event in events.json(kind)]


def comparable(events):
    """Events in a fixed order, without the nulls that stand for other kinds' fields."""
    events = [event if isinstance(event, dict) else event.asDict() for event in events]
    present = [{name: x for name, x in event.items() if x is not None} for event in events]
    return sorted(present, key=lambda e: (e["event"], e.get("key", ""), e.get("index", -1)))
