"""`streamhsmm notify`: send incidents to Alertmanager or a webhook."""

from __future__ import annotations

import argparse
import contextlib
import functools
import re
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from ..kafka import logs, options
from ..paging.labels import NAME
from ..text import quoted
from .servers import add_server_options, chosen_server, stoppable

if TYPE_CHECKING:
    from ..paging.inbox import Inbox
    from ..paging.metrics import NotifyMetrics
    from ..paging.receivers import Receiver


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    hint = "where Alertmanager is. Repeat it for each member of a cluster"
    add("--alertmanager", action="append", metavar="URL", help=hint)
    add("--webhook", metavar="URL", help="where to post each incident as JSON")
    add_server_options(parser, "STREAMHSMM_ALERTMANAGER_TOKEN or STREAMHSMM_WEBHOOK_TOKEN")
    add = parser.add_argument
    hint = "a label for every alert, such as severity=page"
    add("--label", type=_label, action="append", default=[], metavar="NAME=VALUE", help=hint)
    hint = "send only incidents at least this severe, from 0 to 1 (default: all)"
    add("--min-severity", type=_severity, default=0.0, metavar="S", help=hint)
    options.add_listen_option(parser)
    add = parser.add_argument_group("from standard input").add_argument
    add("--state", type=Path, metavar="FILE", help="keep what is undelivered here over a restart")
    hint = "once the input has ended, retry for this long (default: %(default)s)"
    add("--give-up-after", type=options.seconds, default=300, metavar="SECONDS", help=hint)
    add = parser.add_argument_group("from the Kafka service").add_argument
    add("--bootstrap-servers", metavar="HOST:PORT", help="brokers, unless a setting names them")
    add("--name", help="the service's name: the topic is NAME.incidents")
    add("--group", help="the consumer group (default: NAME.alertmanager or NAME.webhook)")
    options.add_client_options(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..kafka.monitoring import listening
    from ..paging.metrics import NotifyMetrics
    from ..paging.notifier import Notifier

    if arguments.bootstrap_servers and not arguments.name:
        raise ValueError("--bootstrap-servers needs the service's --name")
    if arguments.name and arguments.state:
        raise ValueError("--state is for standard input: a topic keeps what is undelivered")
    receiver, metrics = _receiver(arguments), NotifyMetrics()
    secrets = options.client_settings(arguments).secrets if arguments.name else []
    with (
        logs.as_json(secrets),
        stoppable() as stopping,
        listening(arguments.listen, metrics.registry),
        contextlib.closing(_inbox(arguments, metrics, stopping)) as inbox,
    ):
        Notifier(inbox, receiver, metrics, stopping).run(arguments.give_up_after)


def _receiver(arguments: argparse.Namespace) -> Receiver:
    from ..paging.receivers import Alertmanager, Webhook

    labels = ({"source": arguments.name} if arguments.name else {}) | dict(arguments.label)
    if arguments.webhook is not None:
        return Webhook(chosen_server(arguments, "webhook", arguments.webhook), labels)
    servers = [chosen_server(arguments, "alertmanager", url) for url in arguments.alertmanager]
    return Alertmanager(servers, labels)


def _inbox(
    arguments: argparse.Namespace, metrics: NotifyMetrics, stopping: threading.Event
) -> Inbox:
    from ..kafka.connection import connect
    from ..paging.pipe import PipeInbox
    from ..paging.topic import TopicInbox

    if name := arguments.name:
        settings = options.client_settings(arguments)
        reconnect = functools.partial(connect, arguments.client, settings, stopping)
        group = arguments.group or f"{name}.{'webhook' if arguments.webhook else 'alertmanager'}"
        return TopicInbox(reconnect, f"{name}.incidents", group, metrics, arguments.min_severity)
    if sys.stdin.isatty():
        raise ValueError("pipe `watch` or `detect` into this, or give --bootstrap-servers")
    # Python cannot exit while a thread waits in sys.stdin itself.
    stream = open(sys.stdin.fileno(), "rb", closefd=False)  # noqa: SIM115
    return PipeInbox(stream, arguments.state, metrics, arguments.min_severity)


def _label(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (re.fullmatch(NAME, name) and value) or name in ("key", "kind"):
        problem = "expected NAME=VALUE, with a name other than key and kind"
        raise argparse.ArgumentTypeError(f"{problem}, not {quoted(text)}")
    return name, value


def _severity(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number from 0 to 1, not {quoted(text)}")
