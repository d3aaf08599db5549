"""Learning from a given model, and from labels."""

import pickle

import numpy as np
import pytest

import streamhsmm as sh
from tests.regimes.simulated import steps

LASTS = {"family": "geometric", "mean": 100}


def model_of(emissions, **more):
    regimes = [{"name": name, "emission": e, "duration": LASTS} for name, e in emissions.items()]
    return sh.Model.from_dict({"regimes": regimes, **more})


def normal(mean):
    return {"family": "gaussian", "mean": mean, "variance": 1}


PUMP = model_of({"idle": normal(0), "busy": normal(10)})


def test_a_model_is_adapted_and_gains_what_it_lacks():
    detector = sh.Detector(PUMP, learn=True)
    trace = detector.update_many(steps([10.5, 0.4] * 5 + [30, 0.4, 30]))
    assert trace.regime[[0, 100, -101, -1]].tolist() == ["busy", "idle", "idle", "regime_0"]
    assert len(trace.alarms) == 12
    assert detector.model.names == ("idle", "busy", "regime_0")
    means = [regime.emission.mean for regime in detector.model.regimes]
    assert means == pytest.approx([0.4, 10.5, 30], abs=0.25)


@pytest.mark.parametrize(
    "emission",
    [
        {"family": "gaussian", "mean": [1, 2], "variance": [[2, 1], [1, 3]]},
        {"family": "student_t", "mean": 5, "scale": 2, "dof": 4},
        {
            "family": "autoregressive",
            "intercept": 2,
            "coefficients": [0.9, -0.5, 0.3],
            "variance": 4,
        },
        {
            "family": "autoregressive",
            "intercept": [1, 0],
            "coefficients": [[[0.5, 0.3], [-0.4, 0.2]], [[0, 0.1], [0.2, 0]]],
            "variance": [[1, 0.5], [0.5, 2]],
        },
    ],
    ids=["gaussian", "student_t", "autoregressive", "vector autoregressive"],
)
def test_before_any_observation_the_model_is_the_one_given(emission):
    (regime,) = sh.Detector(model_of({"only": emission}), learn=True).model.regimes
    learned = regime.emission.to_dict()
    assert learned["family"] == emission["family"]
    for name in emission.keys() - {"family"}:
        assert np.array(learned[name]) == pytest.approx(np.array(emission[name]), abs=0.002)


def test_a_transform_is_kept_and_a_catch_all_gives_way():
    anything = sh.fit(steps([0, 10] * 3), 2, catch_all=True, restarts=1).model.to_dict()
    detector = sh.Detector(sh.Model.from_dict(anything | {"transform": "difference"}), learn=True)
    trace = detector.update_many(steps([0, 10, -20]).cumsum())
    assert trace.regime[99::100].tolist() == ["regime_0", "regime_1", "regime_2"]
    assert sh.Detector.from_bytes(detector.to_bytes()).model.transform == "difference"


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (
            model_of({"a": {"family": "poisson", "rate": 2}}),
            {},
            r"regimes\[0\].emission.*not poisson",
        ),
        (sh.Model.default(24), {}, "gaussian, student_t, autoregressive, and not seasonal"),
        (model_of({"a": normal(0), "b": normal(1)}, final=[0.1, 0]), {}, "final"),
        (model_of({n: normal(0) for n in "abc"}), {"max_regimes": 2}, "max_regimes.*has 3"),
        (None, {"max_regimes": 1}, "max_regimes"),
        (None, {"pruning": "drop"}, "pruning"),
    ],
)
def test_what_cannot_adapt_is_refused(model, options, message):
    with pytest.raises(sh.ModelError, match=message):
        sh.Detector(model, learn=True, **options)


def test_set_model_replaces_what_was_learned_and_reuses_no_name():
    detector = sh.Detector(learn=True)
    detector.update_many(steps([50, 60, 70]))
    detector.set_model(PUMP)
    trace = detector.update_many(steps([10, 50]))
    assert (trace.index[0], *trace.regime[[0, -1]]) == (300, "busy", "regime_3")


@pytest.mark.parametrize("at", [(0, 100), (60, 100), (60, 160)])
def test_one_label_names_a_regime_for_good(at):
    labels = [None] * 600
    labels[at[0]], labels[at[1]] = "idle", "busy"
    detector = sh.Detector(learn=True)
    detector.update_many(steps([0, 8, 0, 20, 8, 0])[:200], labels[:200])
    detector = pickle.loads(pickle.dumps(detector))
    third, *later = detector.update_many(steps([0, 20, 8, 0])).regime[99::100]
    assert (third, later[0][:7], *later[1:]) == ("idle", "regime_", "busy", "idle")
    assert detector.model.names[:2] == ("idle", "busy")


def test_labels_keep_apart_regimes_that_look_alike():
    labels = np.repeat(["day", "night"] * 6, 50)
    detector = sh.Detector(learn=True)
    trace = detector.update_many(steps([0, 0.3] * 6, 50), labels)
    assert trace.regime.tolist() == labels.tolist()
    assert [(row.visits, row.duration) for row in detector.summary()] == [(6, 50), (6, 50)]


def test_a_whole_number_is_a_place_in_the_model_or_a_regimes_number():
    assert sh.Detector(PUMP, learn=True).update(0.0, regime=1).regime == "busy"
    assert sh.Detector(learn=True).update(0.0, regime=3).regime == "regime_3"
    with pytest.raises(ValueError, match=r"label 1 is 2\.5"):
        sh.Detector(learn=True).update_many([1, 2], [None, 2.5])


def test_endless_labels_take_bounded_room():
    detector = sh.Detector(learn=True, max_regimes=3)
    for number in range(200):
        assert (
            detector.update(float(number % 7), regime=f"batch {number}").regime == f"batch {number}"
        )
    assert len(detector.model.names) <= 3
    assert len(detector._engine.names._given) <= 4
