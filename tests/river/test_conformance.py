"""What every estimator owes to river."""

import copy
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from river import checks, datasets

from streamhsmm.river import AnomalyDetector, DriftDetector, Forecaster, RegimeTransformer
from tests.river.streams import levels, two_levels
from tests.threads import together

ESTIMATORS = [AnomalyDetector, DriftDetector, Forecaster, RegimeTransformer]


class Spikes:
    """Stands in for the data sets of river's checks, one of which it would download."""

    def take(self, count):
        rng = np.random.default_rng(0)
        for i in range(min(count, 150)):
            spike = i % 25 == 24
            values = rng.normal(size=5) + 10 * spike
            yield dict(zip("abcde", values.tolist(), strict=True)), spike


def advance(estimator, value):
    """What the estimator answers at one step of a stream."""
    if isinstance(estimator, DriftDetector):
        estimator.update(value)
        return estimator.drift_detected, estimator.warning_detected, estimator.alarm
    answer = ask(estimator, value)
    estimator.learn_one(value if isinstance(estimator, Forecaster) else {"x": value})
    return answer


def ask(estimator, value):
    if isinstance(estimator, Forecaster):
        return estimator.forecast(2)
    if isinstance(estimator, AnomalyDetector):
        return estimator.score_one({"x": value})
    return estimator.transform_one({"x": value})


@pytest.mark.parametrize("model", [None, two_levels()], ids=["default", "given"])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_passes_rivers_checks(kind, model, monkeypatch):
    monkeypatch.setattr(datasets, "CreditCard", Spikes)
    monkeypatch.setattr(datasets, "TrumpApproval", Spikes)
    checks.check_estimator(kind(model))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_copies_go_on_alike_and_clones_start_afresh(kind):
    values = [0, 1] * 20 + levels(0, 8, length=40)
    answers = [advance(estimator, x) for estimator in [kind()] for x in values]
    original = kind()
    for x in values[:30]:
        advance(original, x)
    copies = [copy.deepcopy(original), pickle.loads(pickle.dumps(original)), original]
    for estimator in copies:
        assert [advance(estimator, x) for x in values[30:]] == answers[30:]
    clone = original.clone()
    assert [advance(clone, x) for x in values] == answers


@pytest.mark.parametrize("seen", [0, 50])
@pytest.mark.parametrize("kind", [AnomalyDetector, Forecaster, RegimeTransformer])
def test_asking_changes_nothing(kind, seen):
    estimator = kind()
    for x in levels(0, length=seen):
        advance(estimator, x)
    before = pickle.dumps(estimator)
    ask(estimator, 100.0)
    assert pickle.dumps(estimator) == before


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(
    ("name", "value"), [("refit_every", 0), ("window_size", 2.5), ("max_run_lengths", -1)]
)
def test_a_bad_argument_is_named_at_once(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value})
    with pytest.raises(TypeError, match="expected a Model"):
        kind("model.json")


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_rivers_memory_count_leaves_the_compiler_out(kind):
    estimator = kind()
    advance(estimator, 0.5)
    assert estimator._raw_memory_usage < 1_000_000


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_other_threads_may_ask_copy_and_set_parameters(kind):
    values, model = levels(*[0, 8] * 3), two_levels()
    estimator, alone = (kind(model, refit_every=200, window_size=200) for _ in range(2))
    expected = [advance(alone, x) for x in values]
    calls = [
        lambda: advance(pickle.loads(pickle.dumps(estimator)), 1.0),
        lambda: estimator.mutate({"window_size": 200}),
    ]
    calls += [] if kind is DriftDetector else [partial(ask, estimator, 100.0)]
    [answers] = together(lambda: [advance(estimator, x) for x in values], meanwhile=calls)
    assert answers == expected


@pytest.mark.parametrize("key", [None, "host"])
def test_threads_that_meet_a_new_feature_or_key_together_lose_nothing(key):
    transformer = RegimeTransformer(two_levels())
    transformer = transformer if key is None else transformer * key
    rows = [{"host": f"host {i}", f"x{i}": 0.0} for i in range(60)]
    learn = [lambda: [transformer.learn_one(row) for row in rows]] * 3
    together(*learn, meanwhile=[partial(pickle.dumps, transformer)])
    found = [transformer.transform_one(row)[f"x{i}_run_length"] for i, row in enumerate(rows)]
    assert found == [4] * len(rows)


def test_the_core_does_not_import_river():
    code = "import sys, streamhsmm; streamhsmm.Detector; sys.exit('river' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
