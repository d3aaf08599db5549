"""The options of the commands that write rows or pictures."""

import argparse
import importlib.util
import io
import sys
from pathlib import Path
from typing import TextIO

from ..text import quoted

KINDS = "posteriors", "forecasts", "alarms"
"""What is written unless `--emit` says otherwise."""
ALL_KINDS = *KINDS, "incidents"
_PICTURES = ".png", ".svg", ".pdf", ".jpg", ".jpeg"


def add_emit_option(parser: argparse.ArgumentParser, default: str = "the first three") -> None:
    """`emit` is None unless it is given."""
    hint = f"any of {','.join(ALL_KINDS)} (default: {default})"
    parser.add_argument("--emit", type=_kinds, action="extend", metavar="KINDS", help=hint)


def add_format_option(parser: argparse.ArgumentParser, default: str = "table") -> None:
    parser.add_argument(
        "--format",
        choices=("table", "csv", "jsonl"),
        default=default,
        help="how to write the results (default: %(default)s)",
    )


def add_plot_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot", type=_picture, metavar="FILE", help="draw a picture too: PNG, SVG, PDF or JPEG"
    )


def standard_output(format_name: str) -> TextIO:
    """CSV is UTF-8 everywhere. A table is in the terminal's encoding, as far as that goes."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = None if format_name == "table" else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    return sys.stdout


def _kinds(text: str) -> list[str]:
    kinds = [kind.strip() for kind in text.split(",")]
    for kind in kinds:
        if kind not in ALL_KINDS:
            raise argparse.ArgumentTypeError(f"{quoted(kind)} is not one of {', '.join(ALL_KINDS)}")
    return kinds


def _picture(text: str) -> Path:
    """Checked at once, so that a long run does not end in a picture that cannot be made."""
    path = Path(text)
    if path.suffix.lower() not in _PICTURES:
        raise argparse.ArgumentTypeError(f"{quoted(text)} must end in {', '.join(_PICTURES)}")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {quoted(str(path.parent))}")
    if importlib.util.find_spec("matplotlib") is None:
        raise argparse.ArgumentTypeError("this needs matplotlib: pip install 'streamhsmm[plot]'")
    return path
