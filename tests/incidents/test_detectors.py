import copy
import pickle
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import streamhsmm as sh
from streamhsmm.detector import snapshot
from streamhsmm.river import AnomalyDetector

from .feeds import LENGTH, STEPS, noise, pump_model, troubled

START = datetime(2024, 3, 1, tzinfo=UTC)
TIMES = START.timestamp() + 1800.0 * (STEPS + 40 * (STEPS >= 2500))
CYCLED = troubled() + 10 * np.sin(TIMES * 2 * np.pi / 86400)


def test_incidents_change_no_other_result_and_single_updates_agree():
    values, detector = troubled(), sh.Detector(incidents=True)
    trace = sh.Detector(incidents=True).update_many(values)
    assert [each.kind for each in trace.incidents] == ["spike", "new_regime", "silent"]
    assert [detector.update(x) for x in values.tolist()] == list(trace)
    plain = [replace(step, incident=None, resolved=None, severity=0.0) for step in trace]
    assert plain == list(sh.Detector().update_many(values))
    assert trace.to_frame()["resolved"].dropna().tolist() == ["spike", "new_regime", "silent"]


@pytest.mark.parametrize("every", [None, "30min"])
def test_no_result_depends_on_cuts_snapshots_or_other_keys(every):
    options = {"incidents": True, "every": every}
    whole = sh.Detector(**options).update_many(CYCLED, times=TIMES)
    assert len(whole.incidents) >= 3
    detector, fleet, steps, keyed = sh.Detector(**options), sh.KeyedDetector(**options), [], []
    for part in np.split(STEPS, [1, 96, 97, 1201, 1650, 2015, 2500]):
        steps += detector.update_many(CYCLED[part], times=TIMES[part])
        detector = sh.Detector.from_bytes(detector.to_bytes())
        values = np.column_stack([noise()[part], CYCLED[part]]).ravel()
        keyed += list(fleet.update_many(["b", None] * len(part), values, TIMES[part].repeat(2)))[
            1::2
        ]
        fleet = pickle.loads(pickle.dumps(fleet))
    assert steps == list(whole) == keyed


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"incidents": True},
        {"every": "30min", "timezone": "Europe/Berlin"},
        {"every": "30min", "timezone": "Europe/Berlin", "incidents": True, "min_duration": 5},
        {"every": "30min", "incidents": True, "learn": True},
        {"every": "30min", "incidents": True, "model": pump_model()},
        {"incidents": True, "model": sh.Model.default(48)},
    ],
)
def test_timed_updates_one_at_a_time_equal_a_batch(options):
    """Over a gap, a repeat, a late row, a shared tick and a change of the clocks."""
    values, seconds = CYCLED + 200 * (STEPS >= 2800), TIMES.copy()
    seconds[[700, 800, 900]] -= 1800, 9000, 1500
    local = pd.to_datetime(seconds, unit="s", utc=True).tz_convert("Europe/Berlin")
    times = local.tz_localize(None).to_pydatetime()
    batch, single = sh.Detector(**options), sh.Detector(**options)
    trace = batch.update_many(values, times=times)
    assert trace.alarms
    assert [single.update(x, time=t) for x, t in zip(values, times, strict=True)] == list(trace)
    assert single.to_bytes() == batch.to_bytes()


def test_updates_under_a_period_equal_a_batch_without_times_too():
    single, batch = (sh.Detector(sh.Model.default(48), incidents=True) for _ in range(2))
    assert [single.update(x) for x in CYCLED] == list(batch.update_many(CYCLED))


def minutes(count):
    return START + timedelta(minutes=count)


def heard_for(count, **options):
    detector = sh.Detector(incidents=True, **options)
    detector.update_many(
        pd.Series(noise()[:count], pd.date_range(START, periods=count, freq="min"))
    )
    return detector


@pytest.mark.parametrize("every", [None, "1min"])
def test_a_silence_is_told_once_with_no_observation(every):
    detector = heard_for(301, every=every)
    in_hindsight = copy.copy(detector).update(0, time=minutes(330))
    assert detector.advance_to(minutes(309)) is None
    silence = detector.advance_to(minutes(330))
    assert (silence.kind, silence.began_at, silence.began_time) == ("silent", 301, minutes(300))
    assert (silence.expected, silence.observed) == (60, 1800)
    assert detector.advance_to(minutes(331)) is None
    step = detector.update(0, time=minutes(332))
    assert (step.incident, step.resolved.resolved_time) == (None, minutes(332))
    assert step.resolved == silence == in_hindsight.incident == in_hindsight.resolved


def test_readings_that_arrive_in_batches_are_soon_waited_for():
    detector, silences = heard_for(300), []
    for first in range(300, 900, 30):
        silences.append(detector.advance_to(minutes(first + 29)))
        detector.update_many(noise()[first:][:30], times=[minutes(first + m) for m in range(30)])
    assert [each is not None for each in silences] == [True] * 2 + [False] * 18


def test_only_the_series_that_fell_silent_is_told():
    fleet, keys = sh.KeyedDetector(incidents=True), ["a", "b"] * 50 + ["a"] * 30
    fleet.update_many(keys, noise()[:130], [*np.arange(50).repeat(2), *range(50, 80)])
    assert [each.key for each in fleet.advance_to(80)] == ["b"]
    assert [len(fleet.open_incidents(key)) for key in "ab"] == [0, 1]
    with pytest.raises(ValueError, match="'soon' is not a date"):
        fleet.advance_to("soon")
    with pytest.raises(ValueError, match="incidents=True"):
        sh.KeyedDetector().advance_to(80)


def test_what_is_usual_outlives_a_change_of_model():
    detector = sh.Detector(incidents=True)
    detector.update_many(noise()[:1000])
    detector.set_model(pump_model())
    assert detector.update_many([-9, 0, 0, 0]).incidents[0].began_at == 1000


def test_the_state_does_not_grow():
    detector = sh.Detector(incidents=True, every="30min")
    times, sizes = TIMES + np.random.default_rng(0).uniform(0, 60, LENGTH), []
    for part in np.split(STEPS, [200]):
        detector.update_many(CYCLED[part], times=times[part])
        sizes.append(len(detector.to_bytes()))
    assert sizes[1] - sizes[0] < 10  # the digits of its counters


@pytest.mark.parametrize("name", ["clock", "marks", "latest", "calendar", "incidents"])
def test_any_numbers_in_a_section_are_refused_or_harmless(name):
    detector = sh.Detector(incidents=True, every="30min")
    detector.update_many(CYCLED[:1620], times=TIMES[:1620])
    model, settings, belief, _ = snapshot.decode(detector.to_bytes(), None)[:4]
    rng, good, outcomes = np.random.default_rng(0), belief.sections[name], set()
    for _ in range(40):
        belief.sections[name] = bad = good.copy()
        bad[rng.integers(min(len(bad), 400), size=6)] = rng.choice([np.nan, np.inf, -1e18, 1e9], 6)
        try:
            resumed = sh.Detector.from_bytes(snapshot.encode(model, settings, belief, None))
        except sh.SnapshotError:
            outcomes.add("refused")
        else:
            outcomes.add(len(list(resumed.update_many(CYCLED[1620:1700], times=TIMES[1620:1700]))))
    assert outcomes <= {"refused", 80}


def test_rivers_score_is_the_severity():
    scorer, values = AnomalyDetector(incidents=True), troubled()[900:1201]
    for x in values[:-1].tolist():
        scorer.learn_one({"load": x})
    severity = sh.Detector(incidents=True).update_many(values).severity[-1]
    assert (
        scorer.score_one({"load": 0.5}) < 0.5 < scorer.score_one({"load": values[-1]}) == severity
    )
