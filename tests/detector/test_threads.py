"""Calls from several threads give what they would have given one after another."""

import copy
import itertools
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamhsmm as sh
from tests import models
from tests.threads import together

MODEL = sh.Model.from_dict(models.LEVELS)
LONG = MODEL.sample(100_000, seed=0).values  # for batches, during which other threads run
XS = LONG[:3000]


def one_by_one(update, values=XS):
    return [update(x) for x in values.tolist()]


@pytest.mark.parametrize("batch", [1, 100])
def test_a_model_can_be_set_while_another_thread_updates(batch):
    # The same laws under two fingerprints, so that a switch must change no result.
    twins = [
        sh.Model.from_dict(models.CALM_AND_STORM | {"initial": [p, 1 - p]}) for p in (0.5, 0.4)
    ]
    detector, turns = sh.Detector(twins[0]), itertools.cycle(twins)
    expected = sh.Detector(twins[0]).update_many(XS).log_predictive
    detector.update(XS[0])

    def follow():
        if batch == 1:
            return [step.log_predictive for step in one_by_one(detector.update, XS[1:])]
        parts = np.array_split(XS[1:], len(XS) // batch)
        return np.concatenate([detector.update_many(part).log_predictive for part in parts])

    [scores] = together(follow, meanwhile=[lambda: detector.set_model(next(turns))])
    assert scores == pytest.approx(expected[1:], abs=1e-9)


def test_threads_that_update_one_detector_take_turns():
    detector, streams = sh.Detector(MODEL), [XS, XS + 1]
    found = together(*(partial(one_by_one, detector.update, xs) for xs in streams))
    taken = zip(itertools.chain(*found), np.concatenate(streams), strict=True)
    steps, values = zip(*sorted(taken, key=lambda pair: pair[0].index), strict=True)
    assert list(steps) == list(sh.Detector(MODEL).update_many(values))


def test_questions_and_copies_see_whole_steps_and_disturb_none():
    values = np.append(LONG, 0)
    detector, expected = sh.Detector(MODEL), sh.Detector(MODEL).update_many(values)
    detector.update(values[0])

    def follow():
        traces = [detector.update_many(part) for part in np.array_split(LONG[1:], 50)]
        return np.concatenate([trace.log_predictive for trace in traces])

    def resume(duplicate):
        index = duplicate.peek(None).index
        assert duplicate.update(values[index]) == expected[index]

    def ask():
        assert detector.forecast().mean[0] in expected.forecast_mean
        assert detector.run_length_posterior().probs.sum() == pytest.approx(1)

    [scores] = together(
        follow,
        meanwhile=[
            lambda: resume(pickle.loads(pickle.dumps(detector))),
            lambda: resume(sh.Detector.from_bytes(detector.to_bytes(), MODEL)),
            lambda: detector.peek(1e3),
            ask,
        ],
    )
    assert_array_equal(scores, expected.log_predictive[1:-1])


def test_keys_are_kept_apart_while_others_come_and_go():
    fleet, streams = sh.KeyedDetector(MODEL), {"a": LONG, "b": -3 * LONG}
    visitors = itertools.count()

    def follow(key):
        traces = [fleet.update_many([key] * 2000, xs) for xs in np.split(streams[key], 50)]
        return np.concatenate([trace.log_predictive for trace in traces])

    def visit():
        fleet.restore(key := next(visitors), sh.Detector(MODEL).to_bytes())
        assert fleet.update(key, 1.0) == sh.Detector(MODEL).update(1.0)
        assert key in list(fleet)
        del fleet[key]

    found = together(
        *(partial(follow, key) for key in streams),
        meanwhile=[visit, lambda: fleet.set_model(MODEL), lambda: copy.deepcopy(fleet)],
    )
    for scores, xs in zip(found, streams.values(), strict=True):
        assert_allclose(scores, sh.Detector(MODEL).update_many(xs).log_predictive, atol=1e-9)


def test_a_smoother_can_be_read_and_pickled_while_it_is_updated():
    model, xs = sh.Model.from_dict(models.CALM_AND_STORM), XS[:600]
    smoother = sh.FixedLagSmoother(model, 20)
    expected = one_by_one(sh.FixedLagSmoother(model, 20).update, np.append(xs, 0))
    one_by_one(smoother.update, xs[:30])

    def resume():
        duplicate = pickle.loads(pickle.dumps(smoother))
        index = duplicate.pending()[-1].index + 1
        found = duplicate.update([*xs, 0][index])
        assert_array_equal(found.regime_probs, expected[index].regime_probs)

    job = partial(one_by_one, smoother.update, xs[30:])
    [found] = together(job, meanwhile=[smoother.pending, resume])
    assert_array_equal([f.regime_probs for f in found], [e.regime_probs for e in expected[30:-1]])


@pytest.mark.parametrize("case", ["state_space", "autoregressive", "gaussian vector"])
def test_threads_can_share_a_model_from_its_first_use(case):
    xs = sh.Model.from_dict(models.roomy(case)).sample(300, seed=0).values
    xs[::7] = np.nan  # these families have working space for gaps

    def run(model):
        return sh.Detector(model).update_many(xs).regime_probs, sh.smooth(model, xs).regime_probs

    for _ in range(5):
        model = sh.Model.from_dict(models.roomy(case))
        found = together(*[partial(run, model)] * 3, partial(model.sample, 5))
        assert_array_equal(found[:3], [run(model)] * 3)
