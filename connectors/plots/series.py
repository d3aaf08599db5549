"""Pictures of detections, segmentations and duration laws."""

import collections
import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhsmm import Detector, Incident, Model
from streamhsmm.arrays import Array
from streamhsmm.checks import frames
from streamhsmm.detector.predictions import RunLengths
from streamhsmm.durations.hazards import Hazards
from streamhsmm.model import observations

from ..files.table import import_extra
from ..files.times import instants
from . import drawing
from .drawing import ALARM, FORECAST, INK, Timeline, as_label

MOST_CHANNELS = 4
INCIDENT = "#882255"

_SERIES_INCHES = 2.6
_AGE_BINS = 50
_LONGEST_LINEAR_AGE = 3000


def plot_detection(
    values: Any,
    detector: Detector | None = None,
    *,
    timestamps: Any = None,
    names: Sequence[str] | None = None,
    title: str | None = None,
    figure: Any = None,
) -> Any:
    """Run a detector over a series, and draw its regimes, forecasts, alarms and run lengths.

    Its incidents are drawn too, if it reports them.

    Parameters
    ----------
    values
        The series.
    detector
        A copy of it is run, so it does not change. None is `Detector()`.
    timestamps
        A time for each value, for the horizontal axis, and for a detector with `every` or
        `incidents`. None takes the dates of a frame or a series, or else counts the steps.
    names
        A label for each channel. None takes a frame's. Of more than four channels, those that
        the alarms and incidents name most are drawn.
    title
        A heading for the picture.
    figure
        A matplotlib figure or subfigure to draw in. None makes one, without pyplot.

    Returns
    -------
    The figure.

    Examples
    --------
    >>> from streamhsmm_connectors.plots import plot_detection
    >>> figure = plot_detection([0.0, 1.0] * 50 + [9.0, 8.0] * 50, title="Pump 7")
    >>> figure.texts[0].get_text()
    'Pump 7'
    """
    detector = Detector() if detector is None else copy.copy(detector)
    settings, times = detector._engine.settings, None
    values, timestamps, names = _labelled(values, timestamps, names)
    if settings.every or settings.incidents:
        times = timestamps
        if times is not None and isinstance(next(iter(times), None), str):
            times = instants(list(times))
            times = timestamps if times is None and settings.every else times
    run = _follow(detector, values, times, Timeline(len(values), None))
    ends = [each.began_at + shift + side for each, shift, _ in run.incidents for side in (-1, 0)]
    timeline, model = Timeline(len(values), timestamps, ends), detector._engine.model
    channels = _channels(model.transformed(values), names, model.transform, run.blamed)

    heights = [_SERIES_INCHES / math.sqrt(len(channels))] * len(channels)
    kinds = list(dict.fromkeys(incident.kind for incident, _, _ in run.incidents)) or [
        "no incident"
    ]
    heights += [drawing.lanes_height(kinds)] * settings.incidents
    heights += [0.3, drawing.lanes_height(run.names), 1.3]
    figure = figure or drawing.new_figure(sum(heights) + 1)
    *upper, alarms, lanes, ages = timeline.panels(figure, heights, title)
    panels = dict(zip(channels, upper, strict=False))
    if settings.incidents:
        _draw_incidents(upper[-1], panels, timeline, run.incidents, kinds)
    for channel, (name, series) in channels.items():
        panel = panels[channel]
        drawing.draw_series(panel, timeline, series, name)
        panel.set_ylim(panel.get_ylim())  # a vague forecast must not flatten the series
        places, limits = map(timeline.broken, (timeline.middles, run.band[:, :, channel]))
        band = panel.fill_between(places, *limits.T, color=FORECAST, alpha=0.35, linewidth=0)
        band.set(zorder=3, label="forecast ± 2 sd")
        drawing.shade_regimes(panel, timeline, run.regime_probs)
        drawing.draw_rules(panel, timeline.at(run.alarms[:, 0]))
    marks = _draw_alarms(alarms, timeline, run.alarms)
    upper[0].legend(
        handles=[band, *marks], loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, frameon=False
    )
    drawing.draw_lanes(lanes, timeline, run.regime_probs, run.names)
    _draw_run_lengths(ages, timeline, run.run_lengths)
    return figure


def plot_segments(
    values: Any,
    regimes: ArrayLike,
    regime_names: Sequence[str],
    changepoints: ArrayLike,
    *,
    timestamps: Any = None,
    names: Sequence[str] | None = None,
    title: str | None = None,
    figure: Any = None,
) -> Any:
    """Draw a series cut into segments.

    Parameters
    ----------
    values
        The series.
    regimes
        For each step, an index into `regime_names`.
    regime_names
        A label for each regime.
    changepoints
        The first step of every segment but the first.
    timestamps
        A time for each value, for the horizontal axis. None takes the dates of a frame or a
        series, or else counts the steps.
    names
        A label for each channel. None takes a frame's. The first four channels are drawn.
    title
        A heading for the picture.
    figure
        A matplotlib figure or subfigure to draw in. None makes one, without pyplot.

    Returns
    -------
    The figure.

    Examples
    --------
    >>> from streamhsmm_connectors.plots import plot_segments
    >>> figure = plot_segments([1, 2, 9, 8], [0, 0, 1, 1], ["idle", "busy"], [2], names=["load"])
    >>> figure.axes[0].get_ylabel()
    'load'
    """
    values, timestamps, names = _labelled(values, timestamps, names)
    regimes = np.asarray(regimes)
    if len(regimes) != len(values):
        raise ValueError(f"there are {len(regimes)} regimes for {len(values)} observations")
    timeline, channels = Timeline(len(values), timestamps), _channels(values, names, None)
    counts = [np.bincount(regimes[s], minlength=len(regime_names)) for s in timeline.stretches()]
    shares = np.array(counts) / np.diff(timeline.bounds)[:, None]

    heights = [_SERIES_INCHES / math.sqrt(len(channels))] * len(channels)
    heights.append(drawing.lanes_height(regime_names))
    figure = figure or drawing.new_figure(sum(heights) + 1)
    *upper, lanes = timeline.panels(figure, heights, title)
    for panel, (name, series) in zip(upper, channels.values(), strict=True):
        drawing.draw_series(panel, timeline, series, name)
        drawing.shade_regimes(panel, timeline, shares)
        drawing.draw_rules(panel, timeline.at(np.asarray(changepoints) - 0.5))
    drawing.draw_lanes(lanes, timeline, shares, regime_names)
    return figure


def plot_durations(model: Model, *segmentations: Any, figure: Any = None) -> Any:
    """Draw each regime's duration law, against the lengths of its segments.

    Parameters
    ----------
    model
        The model. Its first 16 regimes are drawn.
    segmentations
        Each has `regimes` and `changepoints`, as `segment` and `Model.sample` give them. The last
        segment of each is still open, so it is left out.
    figure
        A matplotlib figure or subfigure to draw in. None makes one, without pyplot.

    Returns
    -------
    The figure.

    Examples
    --------
    >>> import streamhsmm as sh
    >>> from streamhsmm_connectors.plots import plot_durations
    >>> model = sh.Model.local_trend()
    >>> figure = plot_durations(model, model.sample(2000, seed=0))
    >>> [panel.get_title() for panel in figure.axes]
    ['drifting: ... found', 'jolting: ... found']
    """
    found: list[list[int]] = [[] for _ in model.regimes]
    for segmentation in segmentations:
        starts = np.append(0, segmentation.changepoints).astype(int)
        for start, length in zip(starts[:-1], np.diff(starts), strict=True):
            found[segmentation.regimes[start]].append(length)

    count = min(len(found), 16)
    columns = min(count, 4)
    rows = math.ceil(count / columns)
    figure = figure or drawing.new_figure(2.8 * rows)
    for index, (regime, lengths) in enumerate(zip(model.regimes[:count], found, strict=False)):
        panel = figure.add_subplot(rows, columns, index + 1)
        _draw_durations(panel, regime.duration.hazards, lengths, drawing.colour(index))
        panel.set_title(f"{as_label(regime.name, 20)}: {len(lengths):,} found", fontsize="medium")
        if index % columns == 0:
            panel.set_ylabel("probability")
        if index == 0:
            panel.legend(frameon=False)
    return figure


class _Run(NamedTuple):
    """A detector's results, with an entry for each stretch of the timeline."""

    names: list[str]
    regime_probs: Array
    band: Array
    """(stretches, low and high, channels)"""
    run_lengths: list[RunLengths]
    alarms: NDArray[np.int64]
    """(alarms, changed and detected)"""
    incidents: list[tuple[Incident, int, int]]
    """Each, with the shift from its indices to the series', and where it ended."""
    blamed: list[int]
    """The channel of each alarm and incident."""


def _follow(detector: Detector, values: Array, times: Any, timeline: Timeline) -> _Run:
    probs, bands, run_lengths, alarms = [], [], [], []
    incidents: dict[Incident, tuple[Incident, int, int]] = {}
    blamed: list[int] = []
    carried = None  # the forecast of a stretch's first observation is made in the stretch before
    for stretch in timeline.stretches():
        own = None if times is None else getattr(times, "iloc", times)[stretch]
        trace = detector.update_many(values[stretch], times=own)
        probs.append(dict(zip(trace.regime_names, trace.regime_probs.mean(axis=0), strict=True)))
        run_lengths.append(detector.run_length_posterior())
        earlier = trace.index[0] - stretch.start
        alarms += [(a.changed_at - earlier, a.detected_at - earlier) for a in trace.alarms]
        blamed += [alarm.channel for alarm in trace.alarms]
        blamed += [incident.channel for incident in trace.incidents]
        for position, each in trace.notices:
            end = len(values) - 1 if each.resolved_at is None else stretch.start + position
            incidents[each] = each, -earlier, end

        mean, reach = trace.forecast_mean, 2 * np.sqrt(trace.forecast_variance)
        limits = np.stack([mean - reach, mean + reach], axis=1).reshape(len(trace), 2, -1)
        limits = np.broadcast_to(drawing.drawable(limits), (len(trace), 2, values[0].size))
        first = np.full_like(limits[:1], np.nan) if carried is None else carried
        ordered = np.sort(np.concatenate([first, limits[:-1]]), axis=0)
        bands.append(ordered[(len(ordered) - 1) // 2])
        carried = limits[-1:]
    raised = np.array(alarms, int).reshape(-1, 2)
    names = list(dict.fromkeys(name for each in probs for name in each))  # `learn` adds to them
    shares = np.array([[each.get(name, 0) for name in names] for each in probs])
    told = list(incidents.values())
    return _Run(names, shares, np.array(bands), run_lengths, raised, told, blamed)


def _labelled(
    values: Any, timestamps: Any, names: Sequence[str] | None
) -> tuple[Array, Any, Sequence[str] | None]:
    """A frame or a series supplies the timestamps and the names that were not given."""
    if names is None:
        name = getattr(values, "name", None)
        names = [name] if name and isinstance(name, str) else frames.source_of(values).channels
    timestamps = frames.times_of(values) if timestamps is None else timestamps
    return observations.as_array(values), timestamps, names


def _channels(
    values: Array, names: Sequence[str] | None, transform: str | None, blamed: Sequence[int] = ()
) -> dict[int, tuple[str, Array]]:
    """The label and the values of each channel that is drawn."""
    channels = values.reshape(len(values), -1).T
    if names is None:
        names = ["value"] if values.ndim == 1 else [f"channel {i}" for i in range(len(channels))]
    if len(names) != len(channels):
        raise ValueError(f"there are {len(names)} names for {len(channels)} channels")
    prefix = f"{transform.replace('_', ' ')} of " if transform else ""
    counts = collections.Counter(blamed)
    drawn = sorted(range(len(channels)), key=lambda at: -counts[at])[:MOST_CHANNELS]
    return {at: (prefix + names[at], channels[at]) for at in sorted(drawn)}


def _draw_alarms(panel: Any, timeline: Timeline, alarms: NDArray[np.int64]) -> list[Any]:
    """Each alarm, joined to the point that it dates back to."""
    _, shown = np.unique(np.searchsorted(timeline.bounds, alarms[:, 1]), return_index=True)
    changed, detected = timeline.at(alarms[shown].T)
    size = 6 if len(shown) <= drawing.MOST_RULES else 2.5
    slant = np.column_stack([changed, detected, np.full(len(shown), np.nan)])
    panel.plot(slant.ravel(), np.tile([1, 0, 0], len(shown)), color=ALARM, linewidth=size / 6)
    style = {"color": ALARM, "markersize": size, "clip_on": False, "in_layout": False}
    began = panel.plot(changed, np.ones(len(shown)), "o", mfc="w", label="change began", **style)
    raised = panel.plot(detected, np.zeros(len(shown)), "^", label="alarm", **style)
    panel.set_yticks([0.5], ["alarms"])
    panel.set_ylim(-0.2, 1.2)
    panel.spines[:].set_visible(False)
    panel.tick_params(length=0)
    return [*began, *raised]


def _draw_incidents(
    panel: Any,
    channels: Mapping[int, Any],
    timeline: Timeline,
    incidents: Sequence[tuple[Incident, int, int]],
    kinds: Sequence[str],
) -> None:
    """A lane for each kind, with a bar from an incident's start to its end, and a mark where it
    was raised. A spike is also ringed in its channel."""
    for incident, shift, end in incidents:
        # A silence begins with the last reading before it.
        first = incident.began_at + shift - (incident.kind == "silent")
        began, raised, ended = timeline.at([first, incident.detected_at + shift, end])
        lane, style = -kinds.index(incident.kind), {"color": INCIDENT, "clip_on": False}
        panel.plot(
            [began, ended], [lane] * 2, linewidth=7, alpha=0.45, solid_capstyle="butt", **style
        )
        panel.plot(raised, lane, "D", markersize=8 * incident.severity, **style)
        if incident.kind == "spike" and incident.channel in channels:
            ring = {"mfc": "none", "markersize": 9, "zorder": 5, "in_layout": False}
            channels[incident.channel].plot(began, incident.observed, "o", **ring, **style)
    panel.set_yticks(-np.arange(len(kinds)), [kind.replace("_", " ") for kind in kinds])
    panel.set_ylim(0.5 - len(kinds), 0.5)
    panel.spines[:].set_visible(False)
    panel.tick_params(length=0)


def _draw_run_lengths(panel: Any, timeline: Timeline, posteriors: Sequence[RunLengths]) -> None:
    longest = max(int(ages[probs > 0.01].max(initial=1)) for ages, probs in posteriors)
    spacing: Any = np.linspace if longest <= _LONGEST_LINEAR_AGE else np.geomspace
    edges = np.unique(spacing(1, longest + 1, _AGE_BINS).round()) - 0.5
    mass = np.array([np.histogram(ages, edges, weights=probs)[0] for ages, probs in posteriors])
    norm = import_extra("matplotlib.colors", "plot").PowerNorm(0.5, 0, 1)
    mesh = panel.pcolormesh(timeline.edges, edges, mass.T, cmap="Greys", norm=norm, rasterized=True)
    panel.set(ylabel="run length", yscale="linear" if spacing is np.linspace else "log")
    scale = panel.inset_axes((1.008, 0, 0.01, 1))
    panel.figure.colorbar(mesh, cax=scale, ticks=[0, 0.1, 0.5, 1], label="probability")


def _draw_durations(panel: Any, hazards: Hazards, lengths: Sequence[int], colour: str) -> None:
    longest = max(lengths, default=0)
    ages = np.arange(1, max(20 * longest, 10_000))
    hazard = hazards.at(ages)
    survival = np.append(1, np.cumprod(1 - hazard))
    bulk = min(int(np.searchsorted(-survival, -0.01)), len(ages))
    end = max(min(bulk, 2 * longest or bulk), longest, 5)
    width = math.ceil(end / np.clip(2 * math.sqrt(len(lengths)), 12, 40))
    if lengths:
        edges = np.arange(0, end + width, width) + 0.5
        panel.hist(lengths, edges, density=True, color=colour, edgecolor="w", label="found")
    shown = np.unique(np.geomspace(1, end, 2000).round().astype(int)) - 1
    marker = "." if end <= 40 else ""
    panel.plot(ages[shown], (survival[:-1] * hazard)[shown], marker=marker, color=INK, label="law")
    panel.set(xlabel="duration", xlim=(0, end + width), ylim=(0, None))
    panel.spines[["top", "right"]].set_visible(False)
