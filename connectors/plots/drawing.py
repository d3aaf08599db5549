"""The parts that the plots share. A long series is drawn as about one stretch for each pixel."""

import itertools
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array

from ..files import dates
from ..files.table import import_extra
from ..text import printable

WIDTH_INCHES, DPI = 11, 120
MOST_STRETCHES = 1500
MOST_RULES = 60  # more vertical lines than this would hide the series

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = "#56B4E9", "#E69F00", "#009E73", "#CC79A7", "#F0E442", "#0072B2", "#D55E00", "#999999"
INK, FORECAST, ALARM = "#1A1A1A", "#0072B2", "#D55E00"

_LONG_WAIT = 10  # times the usual one. The series is not joined across it, if it would show.
_LARGEST = 1e300  # matplotlib's own arithmetic overflows beyond this


def new_figure(height: float) -> Any:
    """Made without pyplot, so that it needs no display and changes no global state."""
    figure = import_extra("matplotlib.figure", "plot").Figure
    return figure(figsize=(WIDTH_INCHES, height), dpi=DPI, layout="constrained")


def as_label(text: object, longest: int = 30) -> str:
    """A label in which dollar signs do not start mathematics."""
    text = printable(str(text))
    return (text if len(text) <= longest else text[: longest - 3] + "...").replace("$", r"\$")


def colour(regime: int) -> str:
    return COLOURS[regime % len(COLOURS)]


class Timeline:
    """Cuts a series into stretches, and places indices along the horizontal axis.

    Inside a stretch, only the `exact` indices are placed by their own timestamps.
    """

    def __init__(self, count: int, timestamps: Any, exact: Sequence[int] = ()) -> None:
        if count == 0:
            raise ValueError("there are no observations to draw")
        if timestamps is not None and len(timestamps) != count:
            raise ValueError(f"there are {len(timestamps)} timestamps for {count} observations")
        self.bounds = np.linspace(0, count, min(count, MOST_STRETCHES) + 1).round().astype(int)
        self.is_thinned = count > MOST_STRETCHES
        self._known = np.unique(np.clip([*self.bounds, *exact], 0, count - 1))
        self._places, self._label = _places(timestamps, self._known)
        self._zone = _zone(timestamps) if self._label is None else None
        self.edges = self.at(self.bounds - 0.5)
        self.middles = self.at((self.bounds[:-1] + self.bounds[1:] - 1) / 2)
        waits = np.diff(self.middles)
        least = max(_LONG_WAIT * np.median(waits), waits.sum() / 200) if len(waits) else 0
        self._breaks = np.flatnonzero(waits > least) + 1

    def broken(self, values: Array) -> Array:
        """A value for each stretch, with NaN inserted wherever the feed was long silent."""
        return np.insert(values, self._breaks, np.nan, axis=0)

    def at(self, indices: Any) -> Array:
        places: Array = np.interp(indices, self._known, self._places)
        return places

    def stretches(self) -> list[slice]:
        return [slice(start, end) for start, end in itertools.pairwise(self.bounds.tolist())]

    def reduce(self, function: np.ufunc, values: NDArray[Any]) -> Array:
        reduced: Array = function.reduceat(values, self.bounds[:-1])
        return reduced

    def panels(self, figure: Any, heights: Sequence[float], title: str | None) -> list[Any]:
        grid = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)
        panels = list(grid[:, 0])
        for panel in panels:
            panel.spines[["top", "right"]].set_visible(False)
        if self.edges[0] < self.edges[-1]:
            panels[-1].set_xlim(self.edges[0], self.edges[-1])
        if self._label is None:
            calendar = import_extra("matplotlib.dates", "plot")
            ticks = calendar.AutoDateLocator(self._zone)
            panels[-1].xaxis.set_major_locator(ticks)
            panels[-1].xaxis.set_major_formatter(calendar.ConciseDateFormatter(ticks, self._zone))
        else:
            panels[-1].set_xlabel(self._label)
            panels[-1].ticklabel_format(axis="x", scilimits=(-9, 9), useOffset=False)
        if title:
            figure.suptitle(as_label(title, 100), x=0.01, horizontalalignment="left")
        return panels


def draw_series(panel: Any, timeline: Timeline, values: Array, name: str) -> None:
    """A thinned series shows each stretch's range, so that no spike is lost, and its mean."""
    values = drawable(values)
    low, high = timeline.reduce(np.fmin, values), timeline.reduce(np.fmax, values)
    present = timeline.reduce(np.add, np.isfinite(values).astype(int))
    means = timeline.reduce(np.add, np.nan_to_num(values)) / np.where(present, present, np.nan)
    places, low, high, means = map(timeline.broken, (timeline.middles, low, high, means))
    if timeline.is_thinned:
        panel.fill_between(places, low, high, color="#ADADAD", linewidth=0.5, zorder=2)
    beside = np.isnan(np.pad(means, 1, constant_values=np.nan))
    alone = beside[:-2] & beside[2:]  # a line would not show these
    panel.plot(places, means, ".-", markevery=alone, color=INK, linewidth=0.8, zorder=4)
    if present.any() and (margin := 0.08 * (np.nanmax(high) - np.nanmin(low))) > 0:
        panel.set_ylim(np.nanmin(low) - margin, np.nanmax(high) + margin)
    lines = textwrap.wrap(printable(name), 20, max_lines=2, placeholder="...")
    panel.set_ylabel("\n".join(map(as_label, lines)), fontsize="small" if name[14:] else None)


def drawable(values: Array) -> Array:
    return np.clip(values, -_LARGEST, _LARGEST)


def shade_regimes(panel: Any, timeline: Timeline, shares: Array) -> None:
    """`shares` is (stretches, regimes). Each stretch takes the colour of its largest."""
    likeliest = shares.argmax(axis=1)
    bounds = np.flatnonzero(np.diff(likeliest, prepend=-1, append=-1))
    panel.broken_barh(
        list(zip(timeline.edges[bounds[:-1]], np.diff(timeline.edges[bounds]), strict=True)),
        (0, 1),
        transform=panel.get_xaxis_transform(),
        facecolors=[colour(regime) for regime in likeliest[bounds[:-1]]],
        alpha=0.2,
        zorder=0,
    )


def draw_lanes(panel: Any, timeline: Timeline, shares: Array, names: Sequence[str]) -> None:
    """A named lane for each regime, so that nothing rests on colour alone."""
    for regime, share in enumerate(shares.T):
        floor = -regime - 0.45
        panel.stairs(
            floor + 0.9 * share, timeline.edges, baseline=floor, fill=True, color=colour(regime)
        )
    every = 1 + len(names) // 25
    panel.set_yticks(
        -np.arange(len(names))[::every], [as_label(name, 20) for name in names[::every]]
    )
    panel.set_ylim(0.5 - len(names), 0.5)


def lanes_height(names: Sequence[str]) -> float:
    return 0.1 + 0.22 * min(len(names), 24)


def draw_rules(panel: Any, places: Array) -> None:
    if len(places) <= MOST_RULES:
        across = panel.get_xaxis_transform()
        panel.vlines(places, 0, 1, transform=across, color=ALARM, linestyle=":", linewidth=1)


def _places(timestamps: Any, indices: NDArray[np.int64]) -> tuple[Array, str | None]:
    """Where the indices go, and the axis's label, which dates do without."""
    if timestamps is not None:
        by_position = getattr(timestamps, "iloc", timestamps)
        times = [by_position[index] for index in indices.tolist()]
        readings: list[tuple[Callable[[Any], float], str | None]] = [(_days, None), (float, "time")]
        for read, label in readings:
            try:
                places = np.array([read(time) for time in times])
            except (ValueError, TypeError):
                continue
            if np.isfinite(places).all() and places[0] < places[-1]:
                ordered = np.maximum.accumulate(places)  # a few may be out of place
                if np.mean(ordered != places) < 0.05:
                    return ordered, label
    return indices.astype(float), "observation"


def _zone(timestamps: Any) -> Any:
    """That of the first, so that the axis reads as the timestamps do. None is UTC."""
    first = getattr(timestamps, "iloc", timestamps)[0]
    return getattr(first, "tzinfo", None) or getattr(dates.moment(str(first)), "tzinfo", None)


def _days(time: Any) -> float:
    """Since 1970, as matplotlib counts them."""
    if isinstance(time, np.datetime64):
        return float(time.astype("datetime64[us]").astype(float)) / 86400e6
    if moment := dates.moment(str(time)):
        return dates.seconds(moment) / 86400
    raise ValueError
