import dataclasses
import io

import numpy as np
import pandas as pd
import pytest

import streamhsmm as sh
from streamhsmm_connectors.plots import drawing, plot_detection, plot_durations, plot_segments

MODEL = sh.Model.from_dict(
    {
        "regimes": [
            {
                "name": name,
                "emission": {"family": "gaussian", "mean": mean, "variance": 1},
                "duration": {"family": "geometric", "mean": 40},
            }
            for name, mean in ((r"$\calm$", 0), ("storm", 6))
        ]
    }
)
SAMPLE = MODEL.sample(400, seed=0)


def line(figure, label):
    return next(one for panel in figure.axes for one in panel.lines if one.get_label() == label)


def test_alarms_are_joined_to_their_changes_and_the_detector_is_left_alone():
    detector = sh.Detector(MODEL)
    detector.update_many(SAMPLE.values[:100])
    figure = plot_detection(SAMPLE.values[100:], detector, title=r"$\oops$")
    alarms = detector.update_many(SAMPLE.values[100:]).alarms
    assert line(figure, "alarm").get_xdata().tolist() == [a.detected_at - 100 for a in alarms] != []
    began = [max(alarm.changed_at - 100, 0) for alarm in alarms]
    assert line(figure, "change began").get_xdata().tolist() == began
    figure.savefig(io.BytesIO())  # fails if a name is taken for mathematics


def test_the_band_at_a_step_was_forecast_one_step_before():
    trace = sh.Detector(MODEL).update_many(SAMPLE.values)
    band = plot_detection(SAMPLE.values, sh.Detector(MODEL)).axes[0].collections[0]
    outline = band.get_paths()[0].vertices
    top = trace.forecast_mean[49] + 2 * np.sqrt(trace.forecast_variance[49])
    assert outline[outline[:, 0] == 50, 1].max() == pytest.approx(top)


def test_a_transformed_series_is_drawn_as_the_model_sees_it():
    detector = sh.Detector(dataclasses.replace(MODEL, transform="difference"))
    panel = plot_detection(SAMPLE.values.cumsum(), detector).axes[0]
    assert panel.get_ylabel() == "difference of value"
    assert panel.lines[0].get_ydata()[1:] == pytest.approx(SAMPLE.values[1:])


def test_a_million_points_are_thinned_but_keep_a_lone_spike():
    values = np.zeros(1_000_000)
    values[123_456] = 50
    panel = plot_segments(values, np.zeros(len(values), int), ["calm"], []).axes[0]
    assert len(panel.lines[0].get_xdata()) == drawing.MOST_STRETCHES
    assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == 50


@pytest.mark.parametrize(
    ("timestamps", "first"),
    [
        (["2000-01-01", "2000-01-02"], 10957),
        ([946684800_000, 946771200_000], 10957),
        (pd.Series(pd.date_range("2000-01-01", periods=2, tz="UTC"), index=[7, 8]), 10957),
        (np.array(["2000-01-01", "2000-01-02"], "datetime64[ns]"), 10957),
        ([1990, 1991], 1990),
        (["spring", "summer"], 0),
        ([None, 5], 0),
    ],
)
def test_the_axis_follows_the_timestamps_where_it_can(timestamps, first):
    assert drawing.Timeline(2, timestamps).middles.tolist() == [first, first + 1]


@pytest.mark.parametrize("values", [[5.0], [None] * 3, [1e308, -1e308, None, 1.0]])
def test_odd_series_can_be_drawn(values):
    picture = io.BytesIO()
    plot_detection(values).savefig(picture, dpi=30)
    assert picture.getvalue().startswith(b"\x89PNG")


def test_durations_show_the_law_and_leave_out_the_open_segment():
    panels = plot_durations(MODEL, SAMPLE, SAMPLE).axes
    counts = np.bincount(SAMPLE.regimes[SAMPLE.changepoints - 1])
    assert [panel.get_title().split()[1] for panel in panels] == [str(2 * n) for n in counts]
    ages, law = panels[0].lines[0].get_data()
    assert law == pytest.approx((39 / 40) ** (ages - 1) / 40)


def test_a_series_with_no_change_still_fills_its_pictures():
    xs = np.random.default_rng(0).normal(size=300)
    figure = plot_detection(xs)
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_position().height > 0.3
    endless = sh.fit(xs, 1).model
    assert line(plot_durations(endless, sh.segment(endless, xs)), "law").get_ydata().max() < 1e-9
