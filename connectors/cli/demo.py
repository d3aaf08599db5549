"""`streamhsmm demo`: regimes found and named in a real feed that is installed with river."""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import io
import os
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import streamhsmm as sh

from .inputs import add_input_options, read_series
from .outputs import add_plot_option, standard_output

if TYPE_CHECKING:
    from streamhsmm.arrays import Array


class Feed(NamedTuple):
    file: str
    """Inside river's folder."""
    column: str
    title: str


# The first that the installed river has: its older releases lack the run.
FEEDS = (
    Feed("drift/datasets/run_log.csv", "Pace", "A runner's pace in minutes a kilometre"),
    Feed("datasets/water-flow.csv", "Water flow [l/s]", "Water in a pipeline, in litres a second"),
)

_WIDTH, _HEIGHT = 70, 7
_MOST_ALARMS = 12


def configure(parser: argparse.ArgumentParser) -> None:
    add_plot_option(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..files.writers import row_writer

    (feed, path), reading = installed_feed(), argparse.ArgumentParser()
    add_input_options(reading)
    options = ["--column", feed.column, _shortest(path)]
    with contextlib.redirect_stderr(io.StringIO()):  # the reader's remarks are for a user's file
        readings = read_series(reading.parse_args(options))[1][None]
    times = [str(time)[:19].replace("T", " ") for time in readings.timestamps or ()]
    detector = sh.Detector(learn=True)
    trace = detector.update_many(readings.values)

    output = standard_output("table")
    print(f"{feed.title}: {len(trace):,} readings, taken one at a time")
    print("with no model and no history. It names each regime as it meets it.\n")
    print(*_chart(readings.values, times, trace, _can_draw(output.encoding)), sep="\n")
    print(f"\n{detector.summary()}\n")

    alarms = trace.alarms[:_MOST_ALARMS]
    entered = [trace.regime[0], *(alarm.to_regime for alarm in alarms)]
    row_writer("table", output)(
        {
            "alarm at": [times[alarm.detected_at] for alarm in alarms],
            "regime": entered[1:],
            "visit": [entered[: i + 1].count(entered[i]) for i in range(1, len(entered))],
            "what moved": [f"{a.change} {a.before:.3g} -> {a.after:.3g}" for a in alarms],
        }
    )
    if len(trace.alarms) > len(alarms):
        print(f"and {len(trace.alarms) - len(alarms)} more")

    last = trace[-1]
    print(f"\nNow: {last.regime} for {last.run_length} readings.", end=" ")
    print(f"Next: {last.forecast_mean:.1f}, give or take {last.forecast_variance**0.5:.1f}.")
    print("\nTry it on a file of your own, or on this one:")
    print(f"  streamhsmm detect --learn --emit alarms {shlex.join(options)}")
    if arguments.plot:
        from ..plots import plot_detection

        plot_detection(
            readings.values,
            sh.Detector(learn=True),
            timestamps=times,
            names=[feed.column],
            title=feed.title,
        ).savefig(arguments.plot)


def installed_feed() -> tuple[Feed, Path]:
    """Found without importing river, which would take longer than the whole demo."""
    spec = importlib.util.find_spec("river")
    for feed in FEEDS:
        if spec and spec.origin and (path := Path(spec.origin).parent / feed.file).is_file():
            return feed, path
    raise ValueError("the feed comes with river: pip install river")


def _chart(values: Array, times: Sequence[str], trace: sh.Trace, can_draw: bool) -> Iterator[str]:
    """Each column of characters spans the range of its stretch of the series."""
    import numpy as np

    stretches = np.array_split(np.arange(len(values)), _WIDTH)
    low, high = values.min(), values.max()
    halves = np.rint((values - low) / (high - low) * (2 * _HEIGHT - 1))
    spans = [(halves[stretch].min(), halves[stretch].max()) for stretch in stretches]
    blocks = " ▄▀█" if can_draw else " .'|"
    for row in reversed(range(_HEIGHT)):
        label = {0: f"{low:.0f}", _HEIGHT - 1: f"{high:.0f}"}.get(row, "")
        yield _strip(
            label, [blocks[(a <= 2 * row <= b) + 2 * (a <= 2 * row + 1 <= b)] for a, b in spans]
        )
    alarmed = np.isin(trace.index, trace.alarm_positions)
    yield _strip("alarms", ["^" if alarmed[stretch].any() else " " for stretch in stretches])
    regimes = [np.bincount(trace.regime_index[stretch]).argmax() for stretch in stretches]
    yield _strip("regime", [trace.regime_names[regime][-1] for regime in regimes])
    yield _strip("", [times[0], times[-1].rjust(_WIDTH - len(times[0]))])


def _strip(label: str, marks: Sequence[str]) -> str:
    return f"{label:>6}  {''.join(marks)}".rstrip()


def _can_draw(encoding: str | None) -> bool:
    return (encoding or "").lower().startswith("utf")


def _shortest(path: Path) -> str:
    return str(path.relative_to(os.getcwd()) if path.is_relative_to(os.getcwd()) else path)
