import dataclasses
import pickle

import numpy as np
import pytest

import streamhsmm as sh
from tests import models

RNG = np.random.default_rng(0)
KEYS = RNG.choice(["a", "b", "c", "d", "e"], 3000)
XS = RNG.normal(size=3000) + 6 * (np.arange(3000) // 700 % 2)


def without_key(step):
    return dataclasses.replace(step, alarm=step.alarm and dataclasses.replace(step.alarm, key=None))


@pytest.mark.parametrize(
    "later", [models.roomy("gaussian"), models.tiny("gaussian"), models.LEVELS]
)
def test_each_key_has_its_own_detector_through_pickles_and_new_models(later):
    first, later = sh.Model.from_dict(models.roomy("gaussian")), sh.Model.from_dict(later)
    fleet = sh.KeyedDetector(first)
    steps = list(fleet.update_many(KEYS[:1000], XS[:1000]))
    fleet = pickle.loads(pickle.dumps(fleet))
    fleet.set_model(later)
    steps += fleet.update_many(KEYS[1000:], XS[1000:])
    for key in fleet:
        own, detector = np.flatnonzero(key == KEYS), sh.Detector(first)
        expected = list(detector.update_many(XS[own[own < 1000]]))
        detector.set_model(later)
        expected += detector.update_many(XS[own[own >= 1000]])
        assert [without_key(steps[i]) for i in own] == expected
        assert {steps[i].alarm.key for i in own if steps[i].alarm} == {key}
        assert fleet.snapshot(key) == detector.to_bytes()


def test_a_hundred_thousand_series_update_in_one_call():
    fleet, n = sh.KeyedDetector(sh.Model.from_dict(models.LEVELS)), 100_000
    trace = fleet.update_many(np.tile(np.arange(n), 2), np.tile(np.arange(n), 2))
    assert len(fleet) == n
    assert (trace.index == np.repeat([0, 1], n)).all()
    assert trace[-1] == sh.Detector(fleet.model).update_many([n - 1, n - 1])[-1]


def test_a_removed_key_starts_afresh_and_a_restored_one_resumes():
    fleet = sh.KeyedDetector()
    fleet.update_many(KEYS, XS)
    saved = fleet.snapshot("a")
    expected = fleet.update("a", 1.0)
    del fleet["a"]
    assert "a" not in fleet
    assert fleet.update("z", 1.0) == sh.Detector().update(1.0)
    fleet.restore("a", saved)
    assert fleet.update("a", 1.0) == expected


def test_default_series_take_their_channels_from_the_first_values():
    fleet = sh.KeyedDetector()
    fleet.update("silent", None)
    silent = fleet.snapshot("silent")
    fleet.update("a", [1.0, 2.0])
    other = sh.KeyedDetector()
    other.restore("a", fleet.snapshot("a"))
    other.restore("silent", silent)
    assert other.update("silent", [3.0, 4.0]) == fleet.update("silent", [3.0, 4.0])


@pytest.mark.parametrize(
    ("keys", "xs", "error"),
    [
        (["a", "b"], [1, np.inf], ValueError),
        (["a", "b"], [1], ValueError),
        (["a", []], [1, 2], TypeError),
        (["a", np.nan], [1, 2], ValueError),
    ],
)
def test_a_refused_batch_changes_nothing(keys, xs, error):
    fleet = sh.KeyedDetector()
    with pytest.raises(error):
        fleet.update_many(keys, xs)
    assert len(fleet) == 0


@pytest.mark.parametrize("numbers", [[3, 0, 3, 1], [3, -1, 3, 1], [3, 9, 3, 1]])
def test_an_array_of_numbers_is_keys_like_any_other(numbers):
    fleet, keys = sh.KeyedDetector(), np.array(numbers, np.int8)
    trace = fleet.update_many(keys, [1.0, 20.0, 1.1, 5.0])
    keys[:] = 0
    assert list(trace) == list(sh.KeyedDetector().update_many(numbers, [1.0, 20.0, 1.1, 5.0]))
    assert (trace.keys, list(fleet)) == (numbers, list(dict.fromkeys(numbers)))
    assert {type(key) for key in [*fleet, *trace.keys]} == {int}
