"""`streamhsmm watch`: follow a PromQL query."""

from __future__ import annotations

import argparse
import contextlib
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import streamhsmm as sh

from ..kafka import logs, options
from .models import add_detector_options, chosen_model, chosen_settings, within_budget
from .outputs import ALL_KINDS, add_emit_option, add_format_option, standard_output
from .servers import add_server_options, chosen_server, stoppable

if TYPE_CHECKING:
    from ..paging.progress import Progress
    from ..paging.prometheus import RangeQuery

_DAY = 86_400
_HISTORY_DAYS = 15  # Prometheus's default retention, which shows each day of the week twice
_HISTORY_TICKS = 25_000
_EXPIRY_TICKS = 100
_SCRAPE_SECONDS = 10  # Prometheus's default time-out for one


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--prometheus", required=True, metavar="URL", help="such as http://localhost:9090")
    hint = "asked once in --every, by default 1m. Each set of labels is a series"
    add("--query", required=True, metavar="PROMQL", help=hint)
    add("--name", help="what to call the series (default: the metric's name, or the query)")
    add("--state", type=Path, metavar="FILE", help="save to this file, and resume from it")
    add_server_options(parser, "STREAMHSMM_PROMETHEUS_TOKEN")
    add_emit_option(parser, "all")
    add_format_option(parser, "jsonl")
    options.add_listen_option(parser)
    add_detector_options(parser)
    parser.set_defaults(every="1m")
    add = parser.add_argument_group("time and series").add_argument
    hint = f"first learn from this much (default: {_HISTORY_DAYS}d, within {_HISTORY_TICKS} ticks)"
    add("--history", type=_duration, metavar="DURATION", help=hint)
    add("--replay", action="store_true", help="write the history's events too")
    add("--once", action="store_true", help="stop on reaching the present")
    hint = f"let samples arrive for this long (default: {_SCRAPE_SECONDS}s, or a shorter --every)"
    add("--delay", type=_duration, metavar="DURATION", help=hint)
    hint = (
        f"forget a series that is absent this long (default: 1d, or {_EXPIRY_TICKS} ticks if more)"
    )
    add("--expire-after", type=_duration, metavar="DURATION", help=hint)
    hint = "follow no more than this many (default: %(default)s)"
    add("--max-series", type=options.count, default=10_000, metavar="N", help=hint)


def run(arguments: argparse.Namespace) -> None:
    from ..kafka.monitoring import listening
    from ..paging.metrics import WatchMetrics
    from ..paging.output import Output
    from ..paging.prometheus import RangeQuery
    from ..paging.schedule import Plan, Schedule
    from ..paging.watcher import Watcher

    server = chosen_server(arguments, "prometheus", arguments.prometheus)
    step = round(1000 * (chosen_settings(arguments).every or 0))
    query, every = RangeQuery(server, arguments.query, step, arguments.name), step / 1000
    history = _given(arguments.history, min(_HISTORY_DAYS * _DAY, _HISTORY_TICKS * every))
    expiry = _given(arguments.expire_after, max(_DAY, _EXPIRY_TICKS * every))
    delay = _given(arguments.delay, min(every, _SCRAPE_SECONDS))
    plan = Plan(round(history / every), delay, arguments.state, arguments.replay, arguments.once)
    stream, metrics = standard_output(arguments.format), WatchMetrics()
    output = Output(arguments.format, stream, arguments.emit or ALL_KINDS)
    progress, expire_after = _progress(arguments, query), max(math.ceil(expiry / every), 1)
    watcher = Watcher(progress, output, metrics, query.seconds, arguments.max_series, expire_after)
    with (
        logs.as_json([]),
        contextlib.suppress(BrokenPipeError),  # no failure: the reader has gone
        stoppable() as stopping,
        listening(arguments.listen, metrics.registry),
    ):
        Schedule(query, watcher, plan, stopping).run()


def _progress(arguments: argparse.Namespace, query: RangeQuery) -> Progress:
    from ..paging.progress import Progress

    model, threshold = within_budget(arguments, chosen_model(arguments))
    if math.prod(model.shape) != 1:
        raise ValueError("--model must have one channel, as a series in Prometheus has")
    every = query.seconds(1)
    settings = replace(chosen_settings(arguments), threshold=threshold, incidents=True, every=every)
    question = {"query": query.text, "name": query.name, "every": every}
    progress = Progress(question, sh.KeyedDetector(model, **settings.to_dict()))
    if (state := arguments.state) and state.exists():
        progress.load(state)
    if state and not os.access(state.resolve().parent, os.W_OK):
        raise ValueError(f"--state: cannot write in {state.parent}")
    return progress


def _given(seconds: float | None, default: float) -> float:
    return default if seconds is None else seconds


def _duration(text: str) -> float:
    from streamhsmm.clock.times import seconds_in

    try:
        return 0 if text in ("0", "0s") else seconds_in(text)
    except sh.ModelError as error:
        raise argparse.ArgumentTypeError(error.problem) from None
