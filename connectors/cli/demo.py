"""`streamhsmm demo`: the default detector on a real feed that is installed with river."""

from __future__ import annotations

import argparse
import importlib.util
import os
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import streamhsmm as sh

from .inputs import add_input_options, read_series
from .outputs import add_plot_option, standard_output

if TYPE_CHECKING:
    from streamhsmm.arrays import Array

TITLE = "Hourly water flow through a pipeline, in litres a second"

_WIDTH, _HEIGHT = 70, 7
_MOST_ALARMS = 12


def configure(parser: argparse.ArgumentParser) -> None:
    add_plot_option(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..files.writers import row_writer

    path, reading = feed_path(), argparse.ArgumentParser()
    add_input_options(reading)
    feed = read_series(reading.parse_args([str(path)]))[1][None]
    hours = [str(time)[:16].replace("T", " ") for time in feed.timestamps or ()]
    detector = sh.Detector()
    trace = detector.update_many(feed.values)

    output = standard_output("table")
    print(f"{TITLE}: {len(trace):,} readings,")
    print("taken one at a time, with no model and no tuning.\n")
    print(*_chart(feed.values, hours, trace, _can_draw(output.encoding)), sep="\n")
    print()

    alarms = trace.alarms[:_MOST_ALARMS]
    row_writer("table", output)(
        {
            "alarm at": [hours[alarm.detected_at] for alarm in alarms],
            "change began": [hours[alarm.changed_at] for alarm in alarms],
            "prob": [alarm.probability for alarm in alarms],
            "regime": [alarm.to_regime for alarm in alarms],
            "what moved": [f"{a.change} {a.before:.3g} -> {a.after:.3g}" for a in alarms],
        }
    )
    if len(trace.alarms) > len(alarms):
        print(f"and {len(trace.alarms) - len(alarms)} more")

    last, (low, high) = trace[-1], detector.forecast_quantiles([0.05, 0.95])
    print(f"\nNow: {last.regime} ({last.regime_probs.max():.0%}) for {last.run_length} readings.")
    print(f"Forecast: {last.forecast_mean:.1f} next hour, 90% between {low:.1f} and {high:.1f}.")
    print("\nNext, try it on a file of your own, or on this one:")
    print(f"  streamhsmm detect --emit alarms {shlex.quote(_shortest(path))}")
    if arguments.plot:
        from ..plots import plot_detection

        plot_detection(feed.values, timestamps=hours, names=["flow"], title=TITLE).savefig(
            arguments.plot
        )


def feed_path() -> Path:
    """Found without importing river, which would take longer than the whole demo."""
    spec = importlib.util.find_spec("river")
    if spec is None or spec.origin is None:
        raise ValueError("the feed comes with river: pip install river")
    return Path(spec.origin).parent / "datasets" / "water-flow.csv"


def _chart(values: Array, hours: Sequence[str], trace: sh.Trace, can_draw: bool) -> Iterator[str]:
    """Each column of characters spans the range of its stretch of the series."""
    import numpy as np

    stretches = np.array_split(np.arange(len(values)), _WIDTH)
    low, high = values.min(), values.max()
    halves = np.rint((values - low) / (high - low) * (2 * _HEIGHT - 1))
    spans = [(halves[stretch].min(), halves[stretch].max()) for stretch in stretches]
    blocks, shades = (" ▄▀█", "░▓") if can_draw else (" .'|", "-/")
    for row in reversed(range(_HEIGHT)):
        label = {0: f"{low:.0f}", _HEIGHT - 1: f"{high:.0f}"}.get(row, "")
        yield _strip(
            label, [blocks[(a <= 2 * row <= b) + 2 * (a <= 2 * row + 1 <= b)] for a, b in spans]
        )
    alarmed = np.isin(trace.index, trace.alarm_positions)
    yield _strip("alarms", ["^" if alarmed[stretch].any() else " " for stretch in stretches])
    regimes = [np.bincount(trace.regime_index[stretch]).argmax() for stretch in stretches]
    yield _strip("regime", [shades[regime] for regime in regimes])
    legend = "  ".join(map("{} {}".format, shades, trace.regime_names))
    yield _strip("", [hours[0][:10], legend.center(_WIDTH - 20), hours[-1][:10]])


def _strip(label: str, marks: Sequence[str]) -> str:
    return f"{label:>6}  {''.join(marks)}".rstrip()


def _can_draw(encoding: str | None) -> bool:
    return (encoding or "").lower().startswith("utf")


def _shortest(path: Path) -> str:
    return str(path.relative_to(os.getcwd()) if path.is_relative_to(os.getcwd()) else path)
