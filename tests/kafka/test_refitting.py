import numpy as np
import pytest

import streamhsmm as sh
from streamhsmm.filter.settings import Settings
from streamhsmm_connectors.kafka.models import Catalog
from streamhsmm_connectors.kafka.refitting import LEAST_GAIN, Plan, refit, series_of

from .offline import Partition, base_edition
from .reference import two_levels

OLD, DRIFTED = two_levels(), two_levels(1.5, 6)


def verdicts(history, model=OLD, **plan):
    return list(refit(history, Catalog(base_edition(model)), Plan(**plan)))


def test_a_better_model_is_published_with_its_held_out_scores():
    history = {key: DRIFTED.sample(800, seed).values for seed, key in enumerate("ab")}
    (verdict,) = verdicts(history)
    assert (verdict.outcome, verdict.key) == ("published", None)
    assert [r.emission.mean for r in verdict.model.regimes[:2]] == pytest.approx([1.5, 6], abs=0.2)
    for model, score in ((OLD, verdict.current_score), (verdict.model, verdict.score)):
        traces = [sh.Detector(model).update_many(xs) for xs in history.values()]
        assert score == pytest.approx(np.mean([trace.log_predictive[600:] for trace in traces]))


def test_a_model_that_only_fits_the_past_better_is_not_published():
    xs = np.concatenate([DRIFTED.sample(900, 0).values, OLD.sample(300, 1).values])
    (verdict,) = verdicts({"a": xs})
    assert (verdict.outcome, verdict.model) == ("kept", None)
    assert verdict.score < verdict.current_score


def test_per_key_each_series_is_judged_alone():
    history = {
        "drifted": DRIFTED.sample(2000, 0).values,
        "same": OLD.sample(2000, 1).values,
        "short": DRIFTED.sample(150, 2).values,
        "gaps": np.full(2000, np.nan),
    }
    outcomes = [verdict.outcome for verdict in verdicts(history, per_key=True)]
    assert outcomes == ["published", "kept", "skipped", "skipped"]


@pytest.mark.parametrize("settings", [{}, {"every": 60, "incidents": True}], ids=["plain", "timed"])
def test_a_service_on_the_default_model_gets_a_first_one(settings):
    history = {f"{seed}": OLD.sample(1000, seed).values for seed in range(3)}
    catalog = Catalog(base_edition(None, Settings(**settings)))
    (verdict,) = refit(history, catalog, Plan(regimes=2))
    assert (verdict.outcome, verdict.model.names[2:]) == ("published", ("other",))


def test_a_fit_that_fails_says_why():
    (verdict,) = verdicts({"a": OLD.sample(400, 0).values}, None, emission="gausian")
    assert verdict.outcome == "failed"
    assert "gausian" in verdict.reason


def test_history_is_what_a_worker_would_take():
    pairs = [("a", [0]), ("a", [1, 2]), ("b", [5]), ("a", ["x"]), ("a", [[1, 2]])]
    pairs += [("b", None), ("b", [[6, 7]])]
    history = series_of([(*pair, None) for pair in pairs], Catalog(base_edition()), limit=5)
    assert {key: xs.tolist() for key, xs in history.items()} == {"a": [1, 2], "b": [[6, 7]]}


def test_a_model_goes_only_to_the_series_that_it_suits():
    history = {f"{seed}": OLD.sample(1000, seed).values for seed in range(3)}
    history["short"] = OLD.sample(30, 3).values
    history["moved"] = OLD.sample(1000, 4).values + 100 * (np.arange(1000) >= 750)
    history["quiet"] = np.random.default_rng(0).normal(0, 0.01, 100)
    (verdict,) = verdicts(history, None, regimes=2)
    assert (verdict.outcome, verdict.keys) == ("published", ("0", "1", "2"))


def test_a_model_that_predicts_better_but_sees_fewer_changes_is_not_published():
    (verdict,) = verdicts({"a": np.random.default_rng(0).normal(25, 1, 2000)}, None, regimes=1)
    assert verdict.score > verdict.current_score + LEAST_GAIN
    assert (verdict.outcome, verdict.reason) == ("kept", "the new model suits no series")


def test_a_second_refit_learns_what_the_catch_all_had_taken():
    partition, far = Partition(), two_levels(50, 54)
    for model in (OLD, far):
        (verdict,) = refit({"a": model.sample(2000, 0).values}, partition.catalog, Plan(regimes=2))
        partition.publish(verdict.model, verdict.keys)
    means = [regime.emission.mean for regime in partition.catalog.edition_for("a").model.regimes]
    assert means[:2] == pytest.approx([50, 54], abs=0.2)


def test_series_of_other_channels_are_judged_apart():
    history = {"one": np.zeros(100), "two": np.zeros((120, 2)), "another": np.zeros(40)}
    assert [verdict.reason.split()[0] for verdict in verdicts(history, None)] == ["35", "30"]
