"""`streamhsmm serve`: follow a Kafka topic of keyed observations."""

import argparse
import functools
import gc
import signal

from ..kafka import logs, options
from .models import (
    add_policy_options,
    add_run_lengths_option,
    add_threshold_option,
    chosen_settings,
)
from .outputs import KINDS, add_emit_option


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_service_options(parser)
    add = parser.add_argument
    add_threshold_option(parser)
    add_policy_options(parser)
    add_run_lengths_option(parser)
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


def run(arguments: argparse.Namespace) -> None:
    from ..kafka.connection import connect
    from ..kafka.metrics import WorkerMetrics
    from ..kafka.models import Edition
    from ..kafka.monitoring import Health, listening
    from ..kafka.service import Service
    from ..kafka.topics import Topics
    from ..kafka.worker import Worker

    topics, settings = Topics(arguments.input, arguments.name), options.client_settings(arguments)
    with logs.as_json(settings.secrets):
        base = Edition.base(arguments.model, chosen_settings(arguments))
        kinds = tuple(dict.fromkeys(arguments.emit or KINDS))
        service = Service(topics, base, kinds, arguments.latest, arguments.expire_after)
        health = Health()
        metrics = WorkerMetrics(health, arguments.key_gauges)
        worker = Worker(service, metrics, health)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: worker.stopping.set())
        relax_collector()
        with listening(arguments.listen, metrics.registry, health):
            reconnect = functools.partial(connect, arguments.client, settings)
            worker.run(reconnect, arguments.give_up_after)


def relax_collector() -> None:
    """A transaction holds many small objects, which Python would search for cycles many times."""
    gc.freeze()
    gc.set_threshold(200_000)
