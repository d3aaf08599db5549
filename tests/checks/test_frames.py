import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import streamhsmm as sh
from tests import models

MODEL = sh.Model.from_dict(models.roomy("gaussian"))
XS = MODEL.sample(300, seed=0).values
XS[7] = np.nan
TIMES = pd.date_range("2026-01-01", periods=300, freq="h", name="time")

INPUTS = {
    "pandas series": pd.Series(XS, TIMES),
    "pandas nullable series": pd.Series(XS, TIMES).convert_dtypes(),
    "pandas frame": pd.DataFrame({"flow": XS}, TIMES),
    "pandas frame with a time column": pd.DataFrame({"time": TIMES, "flow": XS}),
    "polars series": pl.Series(XS, nan_to_null=True),
    "polars frame": pl.DataFrame({"time": TIMES.to_numpy(), "flow": XS}, nan_to_null=True),
}


@pytest.mark.parametrize("kind", INPUTS)
def test_results_equal_an_arrays_and_keep_the_timestamps(kind):
    data = INPUTS[kind]
    assert (
        sh.fit(data, start=MODEL, max_iterations=2).model
        == sh.fit(XS, start=MODEL, max_iterations=2).model
    )
    for run, column in [
        (lambda xs: sh.Detector(MODEL).update_many(xs), "forecast_mean"),
        (lambda xs: sh.KeyedDetector(MODEL).update_many(["x", "y"] * 150, xs), "key"),
        (lambda xs: sh.smooth(MODEL, xs), "prob_b"),
        (lambda xs: sh.segment(MODEL, xs), "regime"),
    ]:
        frame = run(data).to_frame()
        assert isinstance(frame, pd.DataFrame if "pandas" in kind else pl.DataFrame)
        assert_array_equal(frame[column].to_numpy(), run(XS).to_frame()[column].to_numpy())
        if kind != "polars series":
            assert_array_equal(frame.index if "pandas" in kind else frame["time"], TIMES)


def test_channels_keep_their_names():
    frame = sh.Detector().update_many(pd.DataFrame({"up": XS, "down": -XS})).to_frame()
    assert_array_equal(frame["forecast_mean_up"], -frame["forecast_mean_down"])
    assert_array_equal(frame["alarm"], frame["changed_at"].notna())


@pytest.mark.parametrize("library", [pd, pl])
def test_a_column_of_text_is_named(library):
    with pytest.raises(ValueError, match="the column 'host' holds"):
        sh.Detector().update_many(library.DataFrame({"host": ["a"], "load": [1.0]}))


def test_nothing_heavy_is_imported_before_it_is_used():
    script = """
import sys, streamhsmm as sh
assert not {"numba", "numpy"} & sys.modules.keys()
sh.Detector().update_many([1.0, 2.0])
assert not {"pandas", "polars", "river", "matplotlib", "scipy.stats"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
