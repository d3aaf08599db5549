import dataclasses
import functools
import io
import itertools

import numpy as np
import pandas as pd
import pytest

import streamhsmm as sh
from streamhsmm_connectors.cli.pictures import save_picture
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


def test_a_frame_gives_its_names_and_its_local_times():
    index = pd.date_range("2000-01-01 09:00", periods=9, freq="h", tz="Asia/Tokyo")
    frame = pd.DataFrame({"load": range(9), "heat": range(9)}, index)
    figure = plot_detection(frame)
    assert [panel.get_ylabel() for panel in figure.axes[:2]] == ["load", "heat"]
    panel = plot_segments(frame["heat"], [0] * 9, ["calm"], []).axes[0]
    assert panel.get_ylabel() == "heat"
    assert figure.axes[4].get_xticklabels()[0].get_text() == "09:00"


def test_the_channel_that_changed_is_among_those_drawn():
    values = np.random.default_rng(0).normal(size=(300, 6))
    values[200:, 5] += 20
    panels = plot_detection(values, names=list("abcdef")).axes[:4]
    assert [panel.get_ylabel() for panel in panels] == list("abcf")
    assert panels[3].collections[0].get_paths()[0].vertices[:, 1].max() > 20


def test_a_silence_breaks_the_line_and_its_bar_spans_it():
    steps = np.arange(6000)
    times = 1e9 + 60 * (steps + 1000 * (steps >= 3002))
    values = np.random.default_rng(0).normal(size=6000)
    series, lane = plot_detection(values, sh.Detector(incidents=True), timestamps=times).axes[:2]
    assert np.isnan(series.lines[0].get_ydata()).any()
    assert lane.lines[0].get_xdata() * 86400 == pytest.approx(times[3001:3003], abs=1)


def test_a_saved_picture_grows_so_that_its_lanes_can_be_read(tmp_path):
    names, figures = [f"regime_{n}" for n in range(20)], []

    def draw(figure):
        figures.append(figure)
        return plot_segments(range(20), range(20), names, [], figure=figure)

    save_picture(tmp_path / "lanes.png", [draw, functools.partial(plot_durations, MODEL)], 3.5)
    boxes = [label.get_window_extent() for label in figures[0].axes[-1].get_yticklabels()]
    assert not any(upper.overlaps(lower) for upper, lower in itertools.pairwise(boxes))
