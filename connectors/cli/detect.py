"""`streamhsmm detect`: follow a file or a pipe."""

from __future__ import annotations

import argparse
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import streamhsmm as sh

from ..text import printable
from .inputs import Input, add_input_options, open_input, read_series
from .models import (
    add_detector_options,
    chosen_model,
    chosen_settings,
    within_budget,
)
from .outputs import KINDS, add_emit_option, add_format_option, add_plot_option, standard_output

if TYPE_CHECKING:
    from streamhsmm.arrays import Array

    from ..events import Events
    from ..pipeline import Batch, Pipeline

_MOST_DESCRIBED = 10


def configure(parser: argparse.ArgumentParser) -> None:
    add_input_options(parser)
    add_emit_option(parser)
    add_format_option(parser)
    add_plot_option(parser)
    add_detector_options(parser)
    hint = "for --false-alarm-interval, a stretch of the feed with no change in it"
    parser.add_argument("--calibrate-on", metavar="FILE", help=hint)


def run(arguments: argparse.Namespace) -> None:
    from ..files.results import ResultWriter
    from ..pipeline import Pipeline
    from .cycles import CycleWatch
    from .overlap import map_ahead
    from .timing import Timing

    # The options are checked before any input is waited for.
    chosen, model = chosen_settings(arguments), chosen_model(arguments)
    settings = chosen.to_dict()
    kinds, output = set(arguments.emit or KINDS), standard_output(arguments.format)
    fills_screen = output.isatty() and not kinds <= {"alarms", "incidents"}
    quiet = _quiet_stretch(arguments)
    with open_input(arguments, show_progress=not fills_screen) as source:
        model, settings["threshold"] = _budgeted(arguments, model, quiet, source)
        pipeline = Pipeline(sh.KeyedDetector(model, **settings))
        writer = ResultWriter(arguments.format, output, kinds, source.names)
        cycles = CycleWatch(model, source.progress.note)
        detector = functools.partial(sh.Detector, model, **settings)
        timing = Timing(chosen, arguments.file, source.progress.note)

        def write(events: Events, batch: Batch | None = None) -> None:
            if output.isatty() and (
                events.trace.alarms or events.trace.notices or events.unprompted
            ):
                source.progress.clear()
            writer.write(batch, events)

        with _picture(arguments, source, detector) as keep, timing.watching(pipeline, write):

            def show(batch: Batch, events: Events, refusal: ValueError | None) -> None:
                keep(batch)
                write(events, batch)
                timing.count(events)
                if not (chosen.every or chosen.learn):
                    cycles.add(batch)
                if refusal:
                    raise refusal

            process = functools.partial(_process, pipeline, source.unit)
            if timing.is_pipe:
                for batch in source:
                    with timing.lock:
                        show(*process(timing.timed(batch)))
            else:
                for results in map_ahead(process, map(timing.timed, source)):
                    show(*results)
            source.report()
        cycles.finish()
    if chosen.learn and arguments.format == "table":
        _describe_regimes(pipeline.detectors)


def _describe_regimes(detectors: sh.KeyedDetector) -> None:
    """What the names in the table stand for, in the first few series."""
    sys.stdout.flush()
    for key in itertools.islice(detectors, _MOST_DESCRIBED):
        heading = "" if key is None else f"{printable(str(key))}:\n"
        regimes = sh.Detector.from_bytes(detectors.snapshot(key)).summary()
        print(f"\n{heading}{regimes}", file=sys.stderr)
    if len(detectors) > _MOST_DESCRIBED:
        print(f"\nand {len(detectors) - _MOST_DESCRIBED:,} more series", file=sys.stderr)


@contextmanager
def _picture(
    arguments: argparse.Namespace, source: Input, detector: Callable[[], sh.Detector]
) -> Iterator[Callable[[Batch], None]]:
    """Gives a function that keeps a batch. What was kept is drawn, even after an interrupt."""
    if arguments.plot is None:
        yield lambda batch: None
        return
    from ..plots import plot_detection
    from .pictures import MOST_SERIES, Recording, save_picture

    recording = Recording()
    try:
        yield recording.add
    finally:
        draw = functools.partial(plot_detection, detector=detector(), names=source.names)
        drawings = [
            functools.partial(draw, values, timestamps=times, title=key)
            for key, values, times in recording.series()
        ]
        if not recording.is_whole:
            source.progress.note(f"the picture shows the first {MOST_SERIES} series")
        if drawings:
            save_picture(arguments.plot, drawings)


def _quiet_stretch(arguments: argparse.Namespace) -> Array | None:
    if arguments.calibrate_on is None:
        return None
    if arguments.false_alarm_interval is None:
        raise ValueError("--calibrate-on needs --false-alarm-interval")
    quiet = argparse.Namespace(**vars(arguments) | {"file": arguments.calibrate_on})
    _, series = read_series(quiet)
    return max((batch.values for batch in series.values()), key=len)


def _budgeted(
    arguments: argparse.Namespace, model: sh.Model | None, quiet: Array | None, source: Input
) -> tuple[sh.Model, float]:
    from streamhsmm.model.default import default_model, with_shape

    # The columns give the channels, even if the first rows are gaps.
    model = with_shape(model or default_model(), (len(source.names),) * (len(source.names) > 1))
    model, threshold = within_budget(arguments, model, quiet)
    if arguments.false_alarm_interval is not None:
        source.progress.note(f"the threshold for this budget is {threshold:.6g}")
    return model, threshold


def _process(
    pipeline: Pipeline, unit: str, batch: Batch
) -> tuple[Batch, Events, ValueError | None]:
    """If the model refuses an observation: the batch up to it, its results, and the error."""
    try:
        return batch, pipeline.process(batch), None
    except sh.ObservationError as error:
        good = error.position or 0
        where = f"{unit} {batch.lines[good]}: " if batch.lines else ""
        refusal = ValueError(f"{where}the value {error.problem}")
    if not good:
        raise refusal
    before, events, earlier = _process(pipeline, unit, batch[:good])
    return before, events, earlier or refusal
