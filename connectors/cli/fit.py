"""`streamhsmm fit`: learn a model from history."""

from __future__ import annotations

import argparse
import functools
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import streamhsmm as sh

from ..text import quoted
from .histories import located, segment_drawings
from .inputs import add_input_options, read_series
from .models import add_run_lengths_option, as_options
from .outputs import add_plot_option, standard_output

if TYPE_CHECKING:
    from streamhsmm.learning.diagnosis import Diagnosis

    from ..pipeline import Batch

_PASSED_ON = (
    *("n_regimes", "emission", "duration", "order", "period", "max_duration", "transform"),
    *("fixed", "tied", "criterion", "restarts", "max_iterations", "max_run_lengths", "seed"),
    *("catch_all", "keep_wild", "min_duration"),
)
_BLIND = (
    "This model takes every value for one of these regimes, however far off. To watch a live feed, "
    'fit with --catch-all, which adds a regime "other".'
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_input_options(parser)
    add = parser.add_argument
    add("-o", "--output", type=_output, metavar="FILE", help="where to write the model")
    add_plot_option(parser)
    add("--standard-errors", action="store_true", help="list each parameter with its error")
    add("--diagnose", action="store_true", help="test the model's residuals, and plot them too")
    add = parser.add_argument_group("the model").add_argument
    add(
        "--regimes",
        dest="n_regimes",
        type=_counts,
        metavar="N",
        help="a number, or a range to choose from (default: 1-5)",
    )
    add(
        "--catch-all",
        action="store_true",
        help='add a regime "other", for whatever the history does not show',
    )
    add("--emission", metavar="FAMILY", help="the law of the values, or auto (default: gaussian)")
    add("--duration", metavar="LAW", help="of segments' lengths (default: negative_binomial)")
    add("--order", type=int, metavar="N", help="an autoregression's lags, or hidden dimensions")
    add("--period", type=int, metavar="N", help="observations in a cycle, for --emission seasonal")
    add("--min-duration", type=int, metavar="N", help="the shortest that a segment can be")
    add("--max-duration", type=int, metavar="N", help="the longest that a segment can be")
    add("--transform", choices=("difference", "log_return"), help="model these, as for prices")
    add("--start", metavar="FILE", help="refine this model, and keep its regimes' names")
    add("--fixed", action="append", metavar="NAME", help="keep a parameter, such as calm.mean")
    add("--tied", action="append", metavar="NAME", help="share a parameter, such as variance")
    add = parser.add_argument_group("the search").add_argument
    add("--keep-wild", action="store_true", help="learn from rare wild values too")
    add("--criterion", choices=("bic", "held_out"), help="for a range of regimes (default: bic)")
    add("--restarts", type=int, metavar="N", help="starting points to try (default: 5)")
    add("--max-iterations", type=int, metavar="N", help="of EM (default: 200)")
    add_run_lengths_option(parser)
    add("--seed", type=int, metavar="N", help="for the starting points (default: 0)")


def run(arguments: argparse.Namespace) -> None:
    from .cycles import CycleWatch

    given = {name: value for name in _PASSED_ON if (value := getattr(arguments, name)) is not None}
    if arguments.start is not None:
        given["start"] = sh.Model.load(arguments.start)
    elif arguments.period is not None:
        given.setdefault("emission", "seasonal")
    names, series = read_series(arguments)
    histories = list(series.values())
    with as_options(n_regimes="regimes"), located(histories):
        fitted = sh.fit(
            sequences=[h.values for h in histories], progress=sys.stderr.isatty(), **given
        )
    if arguments.output is not None:
        fitted.model.save(arguments.output)
    table = standard_output("table")
    print(fitted.summary(arguments.standard_errors), file=table, flush=True)
    diagnosis = fitted.diagnose() if arguments.diagnose else None
    if diagnosis is not None:
        print(f"\n{diagnosis}", file=table, flush=True)
    if arguments.output is None:
        print("The model was not saved: --output FILE saves it.", file=sys.stderr)
    elif _is_blind(fitted.model):
        print(_BLIND, file=sys.stderr)
    cycles = CycleWatch(fitted.model, functools.partial(print, file=sys.stderr))
    cycles.add(histories[0])
    cycles.finish()
    if arguments.plot is not None:
        _draw(arguments.plot, fitted.model, series, names, diagnosis)


def _is_blind(model: sh.Model) -> bool:
    """Whether it lacks a catch-all that it could have."""
    from streamhsmm.learning.catch_all import obstacle

    return obstacle(model) is None


def _draw(
    path: Path,
    model: sh.Model,
    series: dict[str | None, Batch],
    names: Sequence[str],
    diagnosis: Diagnosis | None,
) -> None:
    from ..plots import plot_diagnosis, plot_durations
    from .pictures import save_picture

    paths = {key: (batch, sh.segment(model, batch.values)) for key, batch in series.items()}
    durations = functools.partial(plot_durations, model, *(found for _, found in paths.values()))
    checks = [] if diagnosis is None else [functools.partial(plot_diagnosis, diagnosis)]
    save_picture(path, [*segment_drawings(paths, names), durations, *checks], inches=3.5)


def _counts(text: str) -> range:
    first, dash, last = text.partition("-")
    try:
        return range(int(first), int(last if dash else first) + 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not like 3 or 2-5") from None


def _output(text: str) -> Path:
    """Checked at once, so that a long fit is not lost."""
    path = Path(text)
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"{quoted(text)} is a folder")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {quoted(str(path.parent))}")
    return path
