"""The command-line options that `serve` and `refit` share. Importing this is quick."""

import argparse
import math
import os
import re

from .settings import ENVIRONMENT_PREFIX, ClientSettings, gather


def add_service_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--bootstrap-servers", required=True, metavar="HOST:PORT", help="one or more brokers")
    add("--input", required=True, metavar="TOPIC", help="the topic of keyed observations")
    add("--name", required=True, help="the consumer group, and the prefix of the service's topics")
    add(
        "--model",
        metavar="FILE",
        help="the service's model until another is published (default: one that adapts)",
    )
    add(
        "--listen",
        type=_address,
        metavar="[HOST:]PORT",
        help="serve monitoring over HTTP (default host: 127.0.0.1)",
    )
    add = parser.add_argument_group("Kafka client").add_argument
    add(
        "--client",
        choices=["kafka-python", "confluent"],
        default="kafka-python",
        help="the library (default: %(default)s)",
    )
    add(
        "-X",
        action="append",
        default=[],
        dest="client_settings",
        metavar="KEY=VALUE",
        help=f"a client setting. Give secrets as {ENVIRONMENT_PREFIX}SASL_PASSWORD, or in a file",
    )
    add("--client-config", metavar="FILE", help="client settings, one KEY=VALUE a line")


def client_settings(arguments: argparse.Namespace) -> ClientSettings:
    given = gather(arguments.client_config, os.environ, arguments.client_settings)
    return ClientSettings(arguments.bootstrap_servers, given)


def seconds(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected seconds above 0, not {text!r}")


def count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,15}", text):
        raise argparse.ArgumentTypeError(f"expected a whole number, not {text!r}")
    return int(text)


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (re.fullmatch(r"[0-9]{1,5}", port) and int(port) < 65536):
        raise argparse.ArgumentTypeError(f"expected PORT or HOST:PORT, not {text!r}")
    return host.strip("[]") or "127.0.0.1", int(port)
