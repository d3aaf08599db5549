"""What `watch` and `notify` share: how to reach a server, and how to be stopped."""

from __future__ import annotations

import argparse
import contextlib
import functools
import os
import re
import signal
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..web import Server


def add_server_options(parser: argparse.ArgumentParser, variables: str) -> None:
    add = parser.add_argument
    hint = f"holds a token, and is read for each request (default: the variable {variables})"
    add("--token-file", metavar="FILE", help=hint)
    hint = "an HTTP header to send, such as X-Scope-OrgID:team"
    add("--header", type=_header, action="append", default=[], metavar="NAME:VALUE", help=hint)


def chosen_server(arguments: argparse.Namespace, flag: str, url: str) -> Server:
    """Each kind of server has its own variable, since both ends of a pipe see them all."""
    from ..web import Server, token_in

    given = os.environ.get(f"STREAMHSMM_{flag.upper()}_TOKEN", "")
    token = functools.partial(token_in, arguments.token_file) if arguments.token_file else None
    try:
        return Server(url, token or given.strip, dict(arguments.header))
    except ValueError as error:
        raise ValueError(f"--{flag}: {error}") from None


@contextlib.contextmanager
def stoppable() -> Iterator[threading.Event]:
    """Gives an event that SIGINT and SIGTERM set. A second signal acts as it would have."""
    stopping = threading.Event()
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def stop(*_: object) -> None:
        restore()
        stopping.set()

    for number in before:
        signal.signal(number, stop)
    try:
        yield stopping
    finally:
        restore()


def _header(text: str) -> tuple[str, str]:
    if not (found := re.fullmatch(r"([A-Za-z0-9_-]+): *([!-~][ -~]*)", text)):
        raise argparse.ArgumentTypeError("expected NAME:VALUE, in ASCII")
    return found[1], found[2]
