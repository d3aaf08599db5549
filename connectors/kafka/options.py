"""The command-line options that `serve` and `refit` share. Importing this is quick."""

import argparse
import math
import os
import re
from typing import Any

from .settings import ENVIRONMENT_PREFIX, ClientSettings, gather


def add_service_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--bootstrap-servers", metavar="HOST:PORT", help="brokers, unless a setting names them")
    add("--input", required=True, metavar="TOPIC", help="the topic of keyed observations")
    add("--name", required=True, help="the consumer group, and the prefix of the service's topics")
    add_listen_option(parser)
    _add_reading_options(parser)
    add_client_options(parser)


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading (a path is such as fields.usage, or its end)"
    ).add_argument
    many: dict[str, Any] = {"action": "append", "default": [], "metavar": "PATH"}
    add(
        "--column", dest="columns", **many, help="the value; repeat it, or use commas, for a vector"
    )
    add("--key", dest="keys", **many, help="the fields that name a series (default: Kafka's key)")
    add("--time", metavar="PATH", help="the time, or 'none' (default: timestamp, if it is there)")
    add("--schema-registry", metavar="URL", help="where to find the schemas of Avro records")


def add_listen_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--listen",
        type=_address,
        metavar="[HOST:]PORT",
        help="serve monitoring over HTTP (default host: 127.0.0.1)",
    )


def add_client_options(parser: argparse.ArgumentParser) -> None:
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
    servers = arguments.bootstrap_servers
    if servers is None and (servers := given.get("bootstrap.servers")) is None:
        raise ValueError("give --bootstrap-servers, or the client setting bootstrap.servers")
    return ClientSettings(servers, given, arguments.name)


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


def replicas(text: str) -> int:
    if not 1 <= count(text) < 2**15:
        raise argparse.ArgumentTypeError(f"expected 1 or more replicas, not {text!r}")
    return int(text)


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (re.fullmatch(r"[0-9]{1,5}", port) and int(port) < 65536):
        raise argparse.ArgumentTypeError(f"expected PORT or HOST:PORT, not {text!r}")
    return host.strip("[]") or "127.0.0.1", int(port)
