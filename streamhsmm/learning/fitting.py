"""`fit`: from a history to a model, and the table that describes it."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

from tqdm import tqdm

from streamhsmm.checks import fields
from streamhsmm.detector.detector import checked_model
from streamhsmm.emissions.base import ANY_COUNT
from streamhsmm.filter.settings import Settings
from streamhsmm.learning import catch_all as other
from streamhsmm.learning.dataset import Dataset
from streamhsmm.learning.em import Run, Task
from streamhsmm.learning.evidence import Evidence
from streamhsmm.learning.naming import in_order
from streamhsmm.learning.search import AUTO, Choice, Options, bic, search, structures_for, task_on
from streamhsmm.learning.summary import Fit, summarise
from streamhsmm.model import Model
from streamhsmm.model.model import MAX_REGIMES
from streamhsmm.smoothing.history import with_channels_of


def fit(
    xs: Any = None,
    n_regimes: int | Iterable[int] | None = None,
    emission: str | None = None,
    duration: str | None = None,
    seed: int | None = 0,
    *,
    sequences: Iterable[Any] | None = None,
    start: Model | None = None,
    catch_all: bool = False,
    keep_wild: bool = False,
    order: int | None = None,
    reset: bool | None = None,
    period: int | None = None,
    grid: int | None = None,
    min_duration: int | None = None,
    max_duration: int | None = None,
    chain_order: int | None = None,
    depends_on: str | None = None,
    self_renewals: bool | None = None,
    transform: str | None = None,
    fixed: Iterable[str] = (),
    tied: Iterable[str] = (),
    criterion: str = "bic",
    restarts: int = 5,
    max_iterations: int = 200,
    tolerance: float = 1e-6,
    max_run_lengths: int = 16,
    executor: Executor | None = None,
    progress: bool = False,
) -> Fit:
    """Learn a model from history, by expectation-maximisation. docs/fitting.md is the manual.

    It either builds a new model, which the arguments from `emission` to `transform` describe, or
    refines the one given as `start`.

    Parameters
    ----------
    xs
        A series or a `History`. None and NaN are gaps.
    n_regimes
        A number, or several for `criterion` to choose from. None chooses from 1 to 5, among the
        models whose regimes would show in a plot, unless the history's labels name several.
    emission
        The name of the regimes' family. None is "gaussian". "auto" fits those that suit the data,
        and keeps the one with the best BIC.
    duration
        The name of their duration law. None is "negative_binomial".
    seed
        For the restarts' starting points. None gives other ones each time.
    sequences
        Several series or histories of the same process, in place of `xs`.
    start
        A model to refine. Its regimes keep their names and meanings.
    catch_all
        Whether to add a last regime, "other", which takes over when no fitted one explains the
        feed. Ask for it in a model that will run unattended. A `start` that has it keeps it.
    keep_wild
        Whether to learn from wild values too. Otherwise those that are rare, brief and far from
        all the rest count as gaps, and the result's `set_aside` says how many there were.
    order
        An autoregression's lags, or a state space's hidden dimensions. None is 1.
    reset
        False carries a state space's hidden state over between segments. None is True.
    period
        The observations in one cycle, for the "seasonal" family.
    grid
        The nodes along each axis, for the "vector_field" family. None is 11.
    min_duration
        The duration laws' `minimum`, so that regimes describe whole stretches and not the phases
        of a wave. None is 1, except that an autoregression of smooth vectors chooses its own.
    max_duration
        The duration laws' `maximum`, or the length of a "table".
    chain_order
        How many regimes a transition remembers. None is 1.
    depends_on
        "next" gives each pair of regimes its own emission and duration, and "previous" its own
        emission.
    self_renewals
        Whether a regime may follow itself. None allows it if each segment draws its own parameters.
    transform
        "difference" or "log_return", to model the series' moves. The model keeps it.
    fixed
        Parameters to hold, each named `[regime.][emission. or duration.]field`. A shorter name
        means all beneath it. "transitions", "initial", "start", "final" and "switching" are
        names too.
    tied
        Parameters of emissions and durations to share between regimes, named in the same way.
    criterion
        How to choose the number of regimes: "bic", or "held_out" for the log-likelihood of each
        sequence's last quarter.
    restarts
        How many starting points to try for a new model. They run on all cores.
    max_iterations
        EM stops after this many, whether or not it has converged.
    tolerance
        EM has converged when an iteration gains less log-likelihood than this for each
        observation. 0 never stops early.
    max_run_lengths
        The hypotheses kept for each regime.
    executor
        Any `concurrent.futures` executor, to share out the sequences.
    progress
        Whether to show a progress bar on standard error.

    Returns
    -------
    A `Fit`, whose `model` is the result.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).normal(size=1000) + 4 * (np.arange(1000) // 100 % 2)
    >>> fitted = sh.fit(xs, n_regimes=2)
    >>> [(r.name, round(r.level), round(r.duration, -1)) for r in fitted.regimes]
    [('regime_0', 0, 100.0), ('regime_1', 4, 100.0)]

    Later, refine the same regimes on newer data, and hold their variances:

    >>> refitted = sh.fit(xs + 1, start=fitted.model, fixed=["variance"])
    >>> [round(r.level) for r in refitted.regimes]
    [1, 5]
    """
    described = {
        "emission": emission,
        "duration": duration,
        "order": order,
        "reset": reset,
        "period": period,
        "grid": grid,
        "min_duration": min_duration,
        "max_duration": max_duration,
        "chain_order": chain_order,
        "depends_on": depends_on,
        "self_renewals": self_renewals,
        "transform": transform,
    }
    given: dict[str, Any] = {name: value for name, value in described.items() if value is not None}
    options = Options(criterion, restarts, max_iterations, tolerance, seed, catch_all)
    if start is not None:
        if given or n_regimes not in (None, len(checked_model(start).regimes)):
            raise ValueError(f"{next(iter(given), 'n_regimes')} is set by start, so leave it out")
        transform = start.transform
    data = Dataset.of(xs, sequences, transform, None if start is None else start.names)
    with fields.within("keep_wild"):
        keep_wild = fields.truth(keep_wild)
    if start is not None:
        start = with_channels_of(start, data.values)
    if not (keep_wild or _has_categories(emission, start)):
        data = data.without_wild(start)

    held = [fixed] if isinstance(fixed, str) else list(fixed)
    if start is not None and other.has_catch_all(start):
        held.append(other.NAME)
        options = dataclasses.replace(options, catch_all=False)

    with tqdm(desc="fitting", unit=" iterations", disable=not progress, leave=False) as bar:
        task = Task(
            [],
            data.scale,
            held,
            tied if isinstance(tied, str) else list(tied),
            Settings(max_run_lengths).slots,
            options.tolerance * data.observed,
            map if executor is None else executor.map,
            bar.update,
        )
        if start is not None:
            data.require(start, warm=True)
            if options.catch_all:
                other.check_allows_catch_all(start)
            run = Run(task_on(task, data, start), start, warm=True)
            choice = Choice(run.iterate(options.max_iterations), {}, {})
        else:
            structures = structures_for(data, given)
            choice = search(task, data, structures, _counts(n_regimes, data), options)
            choice = choice if emission == AUTO else choice._replace(families={})
    return _result(choice, data, options.catch_all, reorder=start is None and not data.labelled)


def _result(choice: Choice, data: Dataset, add_catch_all: bool, reorder: bool) -> Fit:
    run, task = choice.run, choice.run.task
    if run.found.log_likelihood == -math.inf:
        raise ValueError("the model rules out some of the history's values or labels")
    model = run.model
    regimes = summarise(model, task.sequences, task.max_run_lengths)
    if reorder:
        model, regimes = in_order(model, regimes)
    evidence = Evidence.of(model, task, add_catch_all or other.has_catch_all(model))
    log_likelihoods = run.log_likelihoods
    if add_catch_all:
        model = other.with_catch_all(model, regimes, data.scale)
        regimes = summarise(model, task.sequences, task.max_run_lengths)
        log_likelihoods = [*log_likelihoods[:-1], task.expect(model).log_likelihood]
    if other.has_catch_all(model):
        regimes = [other.blank_if_unused(regime, data.observed) for regime in regimes]
    report = run.converged, bic(run, data), choice.scores, regimes, data.set_aside, choice.families
    return Fit(model, log_likelihoods, *report, evidence)


def _has_categories(emission: str | None, start: Model | None) -> bool:
    """No category is far from another."""
    return emission == "categorical" or bool(start and start.outcomes not in (None, ANY_COUNT))


def _counts(n_regimes: Any, data: Dataset) -> Sequence[int] | None:
    least = max(len(data.named), 1)
    if n_regimes is None:
        return [least] if least > 1 else None
    with fields.within("n_regimes"):
        several = isinstance(n_regimes, Iterable) and not isinstance(
            n_regimes, str | numbers.Number
        )
        counts = sorted(
            set(map(fields.whole(least, MAX_REGIMES), n_regimes if several else [n_regimes]))
        )
        if not counts:
            raise fields.ModelError("is empty")
    return counts
