"""`streamhsmm serve`: follow a Kafka topic of keyed observations."""

from __future__ import annotations

import argparse
import functools
import gc
import signal
from typing import TYPE_CHECKING

from ..kafka import logs, options
from .models import (
    add_clock_options,
    add_learning_options,
    add_model_options,
    add_policy_options,
    add_run_lengths_option,
    add_threshold_option,
    as_options,
    chosen_model,
    chosen_settings,
)
from .outputs import KINDS, add_emit_option

if TYPE_CHECKING:
    from ..kafka.models import Edition


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_service_options(parser)
    add = parser.add_argument
    add_model_options(parser)
    add_learning_options(parser)
    alarms = parser.add_mutually_exclusive_group()
    add_threshold_option(alarms)
    hint = "set the threshold to give each series one false alarm in N observations"
    alarms.add_argument("--false-alarm-interval", type=float, metavar="N", help=hint)
    add_policy_options(parser)
    add_run_lengths_option(parser)
    add_clock_options(parser)
    add_emit_option(parser)
    add(
        "--latest",
        action="store_true",
        help="write only each series' last posterior and forecast of a transaction",
    )
    add(
        "--expire-after",
        type=options.seconds,
        metavar="SECONDS",
        help="forget a series that has been silent this long (default: never)",
    )
    add(
        "--give-up-after",
        type=options.seconds,
        default=300,
        metavar="SECONDS",
        help="exit when failures have lasted this long (default: %(default)s)",
    )
    add(
        "--key-gauges",
        type=options.count,
        default=0,
        metavar="N",
        help="show the regimes of up to N series as metrics (default: none)",
    )
    add = parser.add_argument_group("topics").add_argument
    hint = "of the topics that a worker creates (default: the input's)"
    add("--replication-factor", type=options.replicas, metavar="N", help=hint)
    add("--min-insync-replicas", type=options.replicas, metavar="N", help=hint)
    hint = "keep the series, and go on from the start of an input that was made again with this ID"
    add("--new-input", metavar="ID", help=hint)


def run(arguments: argparse.Namespace) -> None:
    from ..kafka.connection import connect
    from ..kafka.metrics import WorkerMetrics
    from ..kafka.monitoring import Health, listening
    from ..kafka.reader import Layout, Reader, open_registry
    from ..kafka.service import Service
    from ..kafka.topics import Replication, Topics
    from ..kafka.worker import Worker

    replication = Replication(arguments.replication_factor, arguments.min_insync_replicas)
    topics = Topics(arguments.input, arguments.name, replication)
    settings = options.client_settings(arguments)
    with logs.as_json(settings.secrets):
        layout = Layout(tuple(arguments.columns), ",".join(arguments.keys) or None, arguments.time)
        service = Service(
            topics,
            _base(arguments),
            Reader(topics.input, layout, open_registry(arguments.schema_registry, settings)),
            tuple(dict.fromkeys(arguments.emit or KINDS)),
            arguments.latest,
            arguments.expire_after,
            arguments.false_alarm_interval,
            arguments.new_input,
        )
        health = Health()
        metrics = WorkerMetrics(health, arguments.key_gauges)
        worker = Worker(service, metrics, health)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: worker.stopping.set())
        relax_collector()
        with listening(arguments.listen, metrics.registry, health, worker.look_up):
            reconnect = functools.partial(connect, arguments.client, settings)
            worker.run(reconnect, arguments.give_up_after)


def _base(arguments: argparse.Namespace) -> Edition:
    from dataclasses import replace

    from streamhsmm import calibrate

    from ..kafka.models import Edition

    base = Edition.base(chosen_model(arguments), chosen_settings(arguments))
    if (interval := arguments.false_alarm_interval) is None:
        return base
    # A threshold holds for one number of channels, so the columns must give it.
    model = base.resized(len(",".join(arguments.columns).split(","))).model
    with as_options(interval="false-alarm-interval"):
        model, threshold = calibrate(interval, model, max_run_lengths=arguments.max_run_lengths)
    logs.info("calibrated", threshold=threshold)
    return Edition.base(model, replace(base.settings, threshold=threshold))


def relax_collector() -> None:
    """A transaction holds many small objects, which Python would search for cycles many times."""
    gc.freeze()
    gc.set_threshold(200_000)
