"""The options that choose a model, and errors in what they pass on."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import streamhsmm as sh

if TYPE_CHECKING:
    from streamhsmm.arrays import Array
    from streamhsmm.filter.settings import Settings


def add_detector_options(parser: argparse.ArgumentParser) -> None:
    """All that `chosen_model`, `chosen_settings` and `within_budget` read."""
    add_model_options(parser)
    add_learning_options(parser)
    add_clock_options(parser)
    alarms = parser.add_mutually_exclusive_group()
    add_threshold_option(alarms)
    hint = "set the threshold to give a series one false alarm in N observations"
    alarms.add_argument("--false-alarm-interval", type=float, metavar="N", help=hint)
    add_policy_options(parser)
    add_run_lengths_option(parser)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--model", metavar="FILE", help="a model file (default: one that adapts to the data)")
    add("--period", type=int, metavar="N", help="the default, for a cycle of N observations")


def add_learning_options(parser: argparse.ArgumentParser) -> None:
    hint = "find and name each series' regimes as it goes, starting from those of --model if given"
    parser.add_argument("--learn", action="store_true", help=hint)
    hint = "the most that --learn keeps for a series (default: %(default)s)"
    parser.add_argument("--max-regimes", type=int, default=12, metavar="N", help=hint)


def add_threshold_option(parser: argparse._ActionsContainer) -> None:
    hint = "the probability of a change that raises an alarm (default: %(default)s)"
    parser.add_argument("--threshold", type=float, default=0.9, metavar="P", help=hint)


def add_policy_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    hint = "alarm only on a change of at least this share of the level before, such as 0.1"
    add("--min-change", type=float, default=0.0, metavar="SHARE", help=hint)
    hint = "alarm only on changes that go this way (default: both)"
    add("--direction", choices=["up", "down", "both"], help=hint)
    hint = "alarm only once a change has lasted N observations"
    add("--min-duration", type=int, default=0, metavar="N", help=hint)


def add_clock_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    hint = "the time between readings, such as 5min: follow the timestamps, and learn daily cycles"
    add("--every", metavar="DURATION", help=hint)
    hint = "of those cycles, and of times that name none, such as Europe/Berlin (default: UTC)"
    add("--timezone", metavar="ZONE", help=hint)


def add_run_lengths_option(parser: argparse.ArgumentParser) -> None:
    hint = "hypotheses kept for each regime (default: %(default)s)"
    parser.add_argument("--max-run-lengths", type=int, default=16, metavar="N", help=hint)


def chosen_settings(arguments: argparse.Namespace) -> Settings:
    from streamhsmm.filter.settings import Settings

    for flag in "period", "false_alarm_interval":
        if arguments.learn and getattr(arguments, flag) is not None:
            raise ValueError(f"--learn does not combine with --{flag.replace('_', '-')}")
    with as_options():
        return Settings(
            arguments.max_run_lengths,
            arguments.threshold,
            min_change=arguments.min_change,
            direction=arguments.direction,
            min_duration=arguments.min_duration,
            incidents="incidents" in (getattr(arguments, "emit", None) or ()),
            every=getattr(arguments, "every", None),
            timezone=getattr(arguments, "timezone", None),
            learn=arguments.learn,
            max_regimes=arguments.max_regimes,
        )


def chosen_model(arguments: argparse.Namespace) -> sh.Model | None:
    """None stands for the default, whose channels the data will give."""
    if arguments.model is not None:
        return sh.Model.load(arguments.model)
    with as_options():
        return None if arguments.period is None else sh.Model.default(arguments.period)


def within_budget(
    arguments: argparse.Namespace, model: sh.Model | None, quiet: Array | None = None
) -> tuple[sh.Model, float]:
    """The model and the threshold, calibrated if `--false-alarm-interval` asks for that."""
    if arguments.false_alarm_interval is None:
        return model or sh.Model.default(), arguments.threshold
    with as_options(interval="false-alarm-interval"):
        return sh.calibrate(
            arguments.false_alarm_interval, model, quiet, max_run_lengths=arguments.max_run_lengths
        )


@contextmanager
def as_options(**flags: str) -> Iterator[None]:
    """Call a refused argument by its flag."""
    try:
        yield
    except sh.ModelError as error:
        flag = flags.get(error.place, error.place.replace("_", "-"))
        raise ValueError(f"--{flag} {error.problem}" if flag else error.problem) from None
