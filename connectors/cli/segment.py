"""`streamhsmm segment`: cut a history into its most probable segments."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import streamhsmm as sh

from .histories import located, segment_drawings
from .inputs import add_input_options, read_series
from .models import add_model_options, add_run_lengths_option, as_options, chosen_model
from .outputs import add_format_option, add_plot_option, standard_output

if TYPE_CHECKING:
    from streamhsmm.smoothing.segmentation import Segment

    from ..pipeline import Batch


def configure(parser: argparse.ArgumentParser) -> None:
    add_input_options(parser)
    add_model_options(parser)
    add_format_option(parser)
    add_plot_option(parser)
    add_run_lengths_option(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..files.writers import row_writer

    model, paths = chosen_model(arguments) or sh.Model.default(), {}
    names, series = read_series(arguments)
    for key, batch in series.items():
        with as_options(), located([batch]):
            paths[key] = batch, sh.segment(model, batch.values, arguments.max_run_lengths)

    rows = [_row(key, batch, s) for key, (batch, path) in paths.items() for s in path.segments]
    columns = dict.fromkeys(name for row in rows for name in row)
    write = row_writer(arguments.format, standard_output(arguments.format))
    write({name: [row.get(name) for row in rows] for name in columns or ["start"]})
    if arguments.plot is not None:
        from .pictures import save_picture

        save_picture(arguments.plot, segment_drawings(paths, names), inches=3.5)


def _row(key: str | None, batch: Batch, segment: Segment) -> dict[str, Any]:
    """`start` is the first index, and `stop` the one after the last."""
    row: dict[str, Any] = {} if batch.keys is None else {"key": key}
    if batch.timestamps is not None:
        row["timestamp"] = batch.timestamps[segment.start]
    row |= {"start": segment.start, "stop": segment.stop, "length": segment.stop - segment.start}
    row["regime"] = segment.regime
    for name, value in segment.estimates.items():
        if isinstance(value, float):
            row[name] = value
        elif value.ndim == 1:
            row |= {f"{name}_{i}": entry for i, entry in enumerate(value.tolist())}
    return row
