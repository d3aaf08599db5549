"""The `streamhsmm` command.

Each subcommand is a module here with `configure(parser)` and `run(arguments)`. Only the chosen one
is imported, and it imports what is slow inside `run`, so that `--help` is quick.
"""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import streamhsmm

from ..text import printable

COMMANDS = {
    "demo": "watch the detector at work on a real feed",
    "detect": "follow a file or a pipe: regimes, alarms and forecasts",
    "fit": "learn a model from history",
    "segment": "cut a history into its most probable segments",
    "simulate": "draw a series from a model",
    "watch": "follow a Prometheus query, a series for each set of labels",
    "notify": "send incidents to Alertmanager or a webhook",
    "serve": "follow a Kafka topic of keyed observations",
    "refit": "publish better parameters to a running service",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `streamhsmm` command. docs/command-line.md is its manual.

    Parameters
    ----------
    argv
        The words after `streamhsmm`. None takes the process's own.

    Returns
    -------
    The exit status. A `ValueError` or `OSError` is the user's to mend: it gives one line on
    standard error, and status 1. Bad usage and `--help` raise `SystemExit`, as argparse does.

    Examples
    --------
    >>> from streamhsmm_connectors.cli import main
    >>> main(["detect", "no-such-feed.csv"])
    1
    """
    argv = sys.argv[1:] if argv is None else argv
    parser = _Parser(prog="streamhsmm", description="Streaming changepoint and regime detection.")
    parser.add_argument("--version", action="version", version=streamhsmm.__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if argv and argv[0] == name:
            module = importlib.import_module(f"{__name__}.{name}")
            module.configure(command)
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return 2
    try:
        status: int = module.run(arguments) or 0
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError) as error:
        print(f"streamhsmm {arguments.command}: error: {_explain(error)}", file=sys.stderr)
        return 1
    return status


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return printable(": ".join(str(part) for part in (error.filename, error.strerror) if part))
    return printable(str(error))
