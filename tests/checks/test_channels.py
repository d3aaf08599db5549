"""Named channels are matched by name, and masked values are gaps, however they are given."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import streamhsmm as sh

XS = np.random.default_rng(0).normal(size=(60, 3)) + np.array([0, 100, -50])
FRAME = pd.DataFrame(XS, columns=["flow", "heat", "load"])
TURNED = FRAME[["heat", "load", "flow"]]
EXPECTED = sh.Detector().update_many(XS)

FORMS = {
    "pandas": lambda frame: frame,
    "pandas with times": lambda frame: frame.assign(time=pd.Timestamp("2026-01-01")),
    "numbered": lambda frame: frame.rename(columns={"flow": 7, "heat": 3, "load": 5}),
    "two levels": lambda frame: pd.concat({"pump": frame}, axis=1),
    "polars": pl.from_pandas,
    "rows": lambda frame: [row for _, row in frame.iterrows()],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_columns_in_another_order_are_matched_by_name(form):
    detector, fleet = sh.Detector(), sh.KeyedDetector()
    for update in detector.update_many, lambda xs: fleet.update_many(["pump"] * 30, xs):
        update(form(FRAME[:30]))
        assert list(update(form(TURNED[30:]))) == list(EXPECTED)[30:]


def test_rows_are_matched_one_at_a_time_and_within_a_batch():
    rows = [(TURNED if i % 2 else FRAME).iloc[i] for i in range(60)]
    detector, fleet = sh.Detector(), sh.KeyedDetector()
    assert [detector.update(row) for row in rows] == list(EXPECTED)
    assert [fleet.update("pump", row) for row in rows] == list(EXPECTED)
    assert list(sh.Detector().update_many(rows)) == list(EXPECTED)
    assert list(sh.Detector().update_many([None, *rows])) == list(
        sh.Detector().update_many([None, *XS])
    )
    named, plain = (sh.FixedLagSmoother(detector.model, 0) for _ in range(2))
    for row, x in zip(rows, XS, strict=True):
        assert_array_equal(named.update(row).regime_probs, plain.update(x).regime_probs)
        named = pickle.loads(pickle.dumps(named))


def test_results_are_labelled_in_the_detectors_order():
    detector = sh.Detector()
    detector.update_many(FRAME[:30])
    found = detector.update_many(TURNED[30:]).to_frame()
    assert_array_equal(found["forecast_mean_heat"], EXPECTED.forecast_mean[30:, 1])


def test_the_sequences_of_a_fit_are_matched_by_name():
    fitted = sh.fit(sequences=[FRAME[:30], TURNED[30:]], n_regimes=1)
    assert fitted.regimes[0].level == pytest.approx(XS.mean(axis=0), abs=0.05)


@pytest.mark.parametrize(
    "columns", [["flow", "heat", "lode"], ["flow", "heat"], ["heat", "flow", "flow"]]
)
def test_other_names_are_refused_and_change_nothing(columns):
    detector, other = sh.Detector(), pd.DataFrame(XS[:2, : len(columns)], columns=columns)
    detector.update_many(FRAME)
    before = detector.to_bytes()
    with pytest.raises(sh.ObservationError, match=r"has the channels .* the stream has \('flow'"):
        detector.update_many(other)
    with pytest.raises(sh.ObservationError, match="the observation has the channels"):
        detector.update(other.iloc[0])
    with pytest.raises(sh.ObservationError, match=r"observation 1 .* channels"):
        detector.update_many([FRAME.iloc[0], other.iloc[0]])
    assert detector.to_bytes() == before


def test_what_has_no_names_is_taken_by_position():
    detector, times = sh.Detector(), pd.date_range("2026", periods=3)
    batches = pd.DataFrame(XS[:10]), FRAME[10:20], XS[20:30], pd.DataFrame(XS[30:40])
    found = [step for batch in batches for step in detector.update_many(batch)]
    found += [detector.update(pd.Series(XS[40], times)), *detector.update_many(TURNED[41:])]
    assert found == list(EXPECTED)
    detector = sh.Detector()
    assert [detector.update_many(FRAME[[name]]).index[0] for name in FRAME] == [0, 60, 120]


def test_a_peek_or_a_refused_batch_fixes_no_names():
    detector = sh.Detector()
    detector.update_many(XS[:30])
    detector.peek(TURNED.iloc[30])
    with pytest.raises(sh.ObservationError, match="finite"):
        detector.update_many(TURNED[30:] * np.inf)
    assert list(detector.update_many(FRAME[30:])) == list(EXPECTED)[30:]


def test_snapshots_pickles_and_a_new_model_keep_the_names():
    long = {name: name * 2000 for name in FRAME}
    detector, fleet, later = sh.Detector(), sh.KeyedDetector(), TURNED[30:].rename(columns=long)
    detector.update_many(FRAME[:30].rename(columns=long))
    detector.set_model(detector.model)
    fleet.restore("pump", detector.to_bytes())
    for resumed in (
        pickle.loads(pickle.dumps(detector)),
        sh.Detector.from_bytes(fleet.snapshot("pump")),
    ):
        assert resumed.update_many(later).forecast_mean == pytest.approx(
            EXPECTED.forecast_mean[30:]
        )
    del fleet["pump"]
    step = pickle.loads(pickle.dumps(fleet)).update("fan", later.iloc[0])
    assert step.forecast_mean == pytest.approx(XS[30])


def test_a_snapshot_with_other_channels_does_not_join_a_fleet():
    detector, fleet = sh.Detector(), sh.KeyedDetector()
    detector.update_many(TURNED)
    fleet.update("pump", FRAME.iloc[0])
    with pytest.raises(sh.SnapshotError, match="the other series have"):
        fleet.restore("fan", detector.to_bytes())


MASK = np.random.default_rng(1).random(XS.shape) < 0.3
MASKED, GAPPED = np.ma.array(np.where(MASK, np.inf, XS), mask=MASK), np.where(MASK, np.nan, XS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("part", [np.s_[:], np.s_[:, 0]], ids=["vectors", "numbers"])
def test_masked_values_are_gaps(part):
    masked, fleet, detector = MASKED[part], sh.KeyedDetector(), sh.Detector()
    expected = list(sh.Detector().update_many(GAPPED[part]))
    assert [detector.update(row) for row in masked] == expected
    assert [fleet.update("pump", row) for row in masked] == expected
    listed = [list(row) if np.ndim(row) else row for row in masked]
    for batch in masked, list(masked), iter(masked), listed:
        assert list(sh.Detector().update_many(batch)) == expected
