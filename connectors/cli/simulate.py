"""`streamhsmm simulate`: draw a series from a model."""

import argparse

import streamhsmm as sh

from .models import as_options
from .outputs import add_format_option, standard_output


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", metavar="FILE", required=True, help="a model file")
    add("-n", "--length", type=int, default=1000, metavar="N", help="observations (default: 1000)")
    add("--seed", type=_seed, metavar="N", help="for the same series every time")
    add("--truth", action="store_true", help="add each step's regime, and its segment's number")
    add_format_option(parser, default="csv")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from ..files.writers import Column, row_writer

    model = sh.Model.load(arguments.model)
    with as_options(n="length"):
        values, regimes, changepoints = model.sample(arguments.length, arguments.seed)
    columns: dict[str, Column] = {"value": values}
    if model.shape:
        columns = {f"value_{channel}": column for channel, column in enumerate(values.T)}
    if arguments.truth:
        columns["regime"] = np.array(model.names, dtype=object)[regimes]
        columns["segment"] = changepoints.searchsorted(np.arange(len(values)), side="right")
    row_writer(arguments.format, standard_output(arguments.format))(columns)


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError("must be a whole number from 0")
    return int(text)
