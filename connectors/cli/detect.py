"""`streamhsmm detect`: follow a file or a pipe."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import streamhsmm as sh

from ..text import quoted
from .inputs import Input, add_input_options, open_input
from .outputs import add_format_option, add_plot_option, standard_output

if TYPE_CHECKING:
    from ..events import Events
    from ..pipeline import Batch, Pipeline

_KINDS = "posteriors", "forecasts", "alarms"


def configure(parser: argparse.ArgumentParser) -> None:
    add_input_options(parser)
    add = parser.add_argument
    add("--model", metavar="FILE", help="a model file (default: one that adapts to the data)")
    add(
        "--emit",
        type=_kinds,
        action="extend",
        metavar="KINDS",
        help=f"any of {','.join(_KINDS)} (default: all)",
    )
    add_format_option(parser)
    add_plot_option(parser)
    add(
        "--threshold",
        type=float,
        default=0.9,
        metavar="P",
        help="the probability of a change that raises an alarm (default: %(default)s)",
    )
    add(
        "--max-run-lengths",
        type=int,
        default=16,
        metavar="N",
        help="hypotheses kept for each regime (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> None:
    from streamhsmm.default import default_model

    from ..files.results import ResultWriter
    from ..pipeline import Pipeline

    pipeline = Pipeline(_detectors(arguments))
    kinds, output = set(arguments.emit or _KINDS), standard_output(arguments.format)
    fills_screen = output.isatty() and kinds != {"alarms"}
    with open_input(arguments, show_progress=not fills_screen) as source:
        if arguments.model is None and len(source.names) > 1:  # even if the first rows are gaps
            pipeline.detectors.set_model(default_model((len(source.names),)))
        writer = ResultWriter(arguments.format, output, kinds, source.names)
        with _picture(arguments, source, pipeline) as keep:
            for batch, events in _results(source, pipeline):
                keep(batch)
                if output.isatty() and len(events.positions("alarms")):
                    source.progress.clear()
                writer.write(batch, events)


@contextmanager
def _picture(
    arguments: argparse.Namespace, source: Input, pipeline: Pipeline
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
        model = pipeline.detectors.model
        detector = sh.Detector(model, arguments.max_run_lengths, arguments.threshold)
        draw = functools.partial(plot_detection, detector=detector, names=source.names)
        drawings = [
            functools.partial(draw, values, timestamps=times, title=key)
            for key, values, times in recording.series()
        ]
        if not recording.is_whole:
            source.progress.note(f"the picture shows the first {MOST_SERIES} series")
        if drawings:
            save_picture(arguments.plot, drawings)


def _detectors(arguments: argparse.Namespace) -> sh.KeyedDetector:
    from streamhsmm.settings import Settings

    try:
        Settings(arguments.max_run_lengths, arguments.threshold)
    except sh.ModelError as error:
        raise ValueError(f"--{error.place.replace('_', '-')} {error.problem}") from None
    model = None if arguments.model is None else sh.Model.load(arguments.model)
    return sh.KeyedDetector(model, arguments.max_run_lengths, arguments.threshold)


def _results(source: Input, pipeline: Pipeline) -> Iterator[tuple[Batch, Events]]:
    """If the model refuses an observation, the results before it still come."""
    for batch in source:
        try:
            yield batch, pipeline.process(batch)
        except sh.ObservationError as error:
            if good := error.position or 0:
                yield batch[:good], pipeline.process(batch[:good])
            where = f"{source.unit} {batch.lines[good]}: " if batch.lines else ""
            raise ValueError(f"{where}the value {error.problem}") from None


def _kinds(text: str) -> list[str]:
    kinds = [kind.strip() for kind in text.split(",")]
    for kind in kinds:
        if kind not in _KINDS:
            raise argparse.ArgumentTypeError(f"{quoted(kind)} is not one of {', '.join(_KINDS)}")
    return kinds
