"""`streamhsmm refit`: publish better parameters to a running service."""

import argparse
import contextlib
import json
import os
import signal
import time
from collections.abc import Iterator
from typing import Any

from ..kafka import logs, options
from ..kafka.settings import ClientSettings


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_service_options(parser)
    hint = "the workers' own model, which is needed only if their state does not yet hold it"
    parser.add_argument("--model", metavar="FILE", help=hint)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--every", type=options.seconds, metavar="SECONDS", help="repeat (default: refit once)")
    add("--restore", type=options.count, metavar="VERSION", help="put an earlier version back")
    add(
        "--publish",
        metavar="FILE",
        help="publish this model as it is, for each series named by --key, or else for all",
    )
    add = parser.add_argument_group("fitting").add_argument
    add(
        "--history",
        type=options.count,
        default=20_000,
        metavar="N",
        help="the latest observations to use from each partition (default: %(default)s)",
    )
    add("--per-key", action="store_true", help="fit each series its own model")
    add = parser.add_argument_group("the first fit, if the default model is in use").add_argument
    add("--regimes", type=options.count, metavar="N", help="(default: chosen from the data)")
    add("--emission", metavar="FAMILY", help="(default: gaussian)")
    add("--duration", metavar="LAW", help="(default: negative_binomial)")


def run(arguments: argparse.Namespace) -> int:
    if arguments.listen and arguments.every is None:
        raise ValueError("--listen needs --every")
    settings = options.client_settings(arguments)
    # A model is published whole or not at all, so there is nothing to finish. An exception would
    # not do: Python discards one that is raised while it frees an object.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    with logs.as_json(settings.secrets):
        if arguments.every is None:
            return int("failed" in list(_round(arguments, settings)))
        _repeat(arguments, settings)
    return 0


def _repeat(arguments: argparse.Namespace, settings: ClientSettings) -> None:
    from ..kafka.metrics import RefitMetrics
    from ..kafka.monitoring import listening

    metrics = RefitMetrics()
    with listening(arguments.listen, metrics.registry):
        while True:
            due = time.monotonic() + arguments.every
            try:
                for outcome in _round(arguments, settings):
                    metrics.refits.labels(outcome).inc()
            except ConnectionError as error:
                metrics.refits.labels("failed").inc()
                logs.warning("interrupted", reason=str(error))
            time.sleep(max(due - time.monotonic(), 0))


def _round(arguments: argparse.Namespace, settings: ClientSettings) -> Iterator[str]:
    """Print each report, and yield its outcome."""
    for report in _reports(arguments, settings):
        print(json.dumps(report), flush=True)
        yield report["outcome"]


def _reports(arguments: argparse.Namespace, settings: ClientSettings) -> Iterator[dict[str, Any]]:
    from streamhsmm import Model
    from streamhsmm.filter.settings import Settings

    from ..kafka.connection import connect
    from ..kafka.models import Edition
    from ..kafka.publisher import Publisher, read_charter
    from ..kafka.reader import Layout, Reader, open_registry
    from ..kafka.refitting import Plan
    from ..kafka.state_format import Charter
    from ..kafka.topics import Topics

    topics, keys = Topics(arguments.input, arguments.name), arguments.keys
    model = None if arguments.model is None else Model.load(arguments.model)
    with contextlib.closing(connect(arguments.client, settings)) as client:
        charter = read_charter(client, topics)
        if charter is None:
            logs.warning(
                "the state does not yet say what the workers run, so --model stands for it"
            )
            charter = Charter(topics.input, Edition.base(model, Settings()), Layout(), None)
        elif model is not None and model != charter.base.model:
            logs.warning("--model is not what the workers were started with, so it is not used")
        key, theirs = ",".join(keys), charter.layout
        if arguments.publish and key == theirs.key:
            raise ValueError("with --publish, --key is the name of a series, and not a path")
        layout = Layout(
            tuple(arguments.columns) or theirs.columns,
            key if key and not arguments.publish else theirs.key,
            arguments.time or theirs.time,
        )
        reader = Reader(topics.input, layout, open_registry(arguments.schema_registry, settings))
        publisher = Publisher(client, topics, charter, reader)
        if arguments.restore is not None:
            yield from publisher.restore(arguments.restore)
        elif arguments.publish is not None:
            yield from publisher.publish(Model.load(arguments.publish), keys)
        else:
            plan = Plan(
                arguments.per_key, arguments.regimes, arguments.emission, arguments.duration
            )
            yield from publisher.refit(plan, arguments.history)
