"""`fit`: from a history to a model, with restarts and a choice of the number of regimes."""

import dataclasses
import math
import numbers
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np
from tqdm import tqdm

from streamhsmm.checks import fields
from streamhsmm.detector.detector import checked_model
from streamhsmm.durations import Geometric
from streamhsmm.filter.settings import Settings
from streamhsmm.learning import catch_all as other
from streamhsmm.learning import stretches
from streamhsmm.learning.dataset import Dataset
from streamhsmm.learning.em import Run, Task
from streamhsmm.learning.evidence import Evidence
from streamhsmm.learning.initialisation import Structure, initial_model, with_duration_law
from streamhsmm.learning.naming import in_order
from streamhsmm.learning.summary import FLICKER, Fit, summarise
from streamhsmm.model import Model
from streamhsmm.model.model import MAX_REGIMES
from streamhsmm.smoothing.history import with_channels_of

_ROUGH_ITERATIONS = 10
_TRIAL_ITERATIONS = 10  # after these, only the best restart goes on
_HELD_OUT = 0.25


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
        A number, or several for `criterion` to choose from. None chooses from 1 to 5, unless the
        history's labels name several regimes.
    emission
        The name of the regimes' family. None is "gaussian".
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
    options = _Options(criterion, restarts, max_iterations, tolerance, seed, catch_all)
    if start is not None:
        if given or n_regimes not in (None, len(checked_model(start).regimes)):
            raise ValueError(f"{next(iter(given), 'n_regimes')} is set by start, so leave it out")
        transform = start.transform
    data = Dataset.of(xs, sequences, transform, None if start is None else start.names)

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
        scores: dict[int, float] = {}
        if start is not None:
            start = with_channels_of(start, data.values)
            data.require(start, warm=True)
            if options.catch_all:
                other.check_allows_catch_all(start)
            run = Run(_on(task, data, start), start, warm=True).iterate(options.max_iterations)
        else:
            structure = Structure(**given)
            structure.refuse_unused(given)
            data.check_support(structure.support)
            counts, shortest = _counts(n_regimes, data), FLICKER if n_regimes is None else 0
            run, scores = _choose(task, data, structure, counts, options, shortest)

    if run.found.log_likelihood == -math.inf:
        raise ValueError("the model rules out some of the history's values or labels")
    model = run.model
    regimes = summarise(model, run.task.sequences, task.max_run_lengths)
    if start is None and not data.labelled:
        model, regimes = in_order(model, regimes)
    evidence = Evidence.of(model, run.task, options.catch_all or other.has_catch_all(model))
    log_likelihoods = run.log_likelihoods
    if options.catch_all:
        model = other.with_catch_all(model, regimes, data.scale)
        whole = _on(task, data, model)
        regimes = summarise(model, whole.sequences, task.max_run_lengths)
        log_likelihoods = [*log_likelihoods[:-1], whole.expect(model).log_likelihood]
    if other.has_catch_all(model):
        regimes = [other.blank_if_unused(regime, data.observed) for regime in regimes]
    return Fit(model, log_likelihoods, run.converged, _bic(run, data), scores, regimes, evidence)


@dataclasses.dataclass(frozen=True)
class _Options(fields.Checked):
    criterion: str
    restarts: int
    max_iterations: int
    tolerance: float
    seed: int | None
    catch_all: bool

    def __post_init__(self) -> None:
        self.check(
            criterion=lambda name: fields.one_of(name, ("bic", "held_out"), "criterion"),
            restarts=fields.whole(1, 10_000),
            max_iterations=fields.whole(1, 10**6),
            tolerance=fields.between(0, 1e6),
            seed=fields.optional(fields.whole(0, 2**64)),
            catch_all=fields.truth,
        )


def _counts(n_regimes: Any, data: Dataset) -> Sequence[int]:
    least = max(len(data.named), 1)
    if n_regimes is None:
        return [least] if least > 1 else range(1, min(5, max(data.observed // 30, 1)) + 1)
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


def _choose(
    task: Task,
    data: Dataset,
    structure: Structure,
    counts: Sequence[int],
    options: _Options,
    shortest: float,
) -> tuple[Run, dict[int, float]]:
    """BIC passes over models whose segments are shorter than `shortest`, if it can."""
    if len(counts) == 1:
        return _best_restart(task, data, structure, counts[0], options), {}
    if options.criterion == "bic":
        runs = {count: _best_restart(task, data, structure, count, options) for count in counts}
        scores = {count: _bic(run, data) for count, run in runs.items()}
        best = min(counts, key=lambda count: (runs[count].mean_length < shortest, scores[count]))
        return runs[best], scores
    earlier, scores = data.head(1 - _HELD_OUT), {}
    for count in counts:
        run = _best_restart(task, earlier, structure, count, options)
        whole = _on(task, data, run.model).expect(run.model).log_likelihood
        scores[count] = whole - run.found.log_likelihood
    # A difference of a nat or two is chance, so the simplest model within that of the best wins.
    count = next(count for count in counts if scores[count] >= max(scores.values()) - 2)
    return _best_restart(task, data, structure, count, options), scores


def _best_restart(
    task: Task, data: Dataset, structure: Structure, count: int, options: _Options
) -> Run:
    seeds = np.random.SeedSequence(options.seed).spawn(options.restarts)
    reluctant = _reluctant_law(data, structure) if count > 1 else None

    def rough(restart: int) -> Run:
        """A sharp duration law holds on to a wrong mean, so geometric ones find it first."""
        rng, names = np.random.default_rng(seeds[restart]), data.names(count)
        stretch = round(math.log(reluctant.mean)) if reluctant else 1
        model = initial_model(
            structure, names, data.values, data.labels, data.scale, restart, rng, stretch
        )
        model = data.with_boundaries(model)
        data.require(model, warm=False)
        if options.catch_all:
            other.check_allows_catch_all(model)
        free = dataclasses.replace(_on(task, data, model), fixed=(), tied=())
        if reluctant:
            model = dataclasses.replace(stretches.with_durations(model, reluctant), start=1.0)
            free = dataclasses.replace(free, fixed=("duration",))
        return Run(free, model, warm=False).iterate(_ROUGH_ITERATIONS)

    def trial(model: Model) -> Run:
        model = with_duration_law(model, structure, len(data.values))
        run = Run(_on(task, data, model), model, warm=False)
        return run.iterate(min(_TRIAL_ITERATIONS, options.max_iterations))

    # The kernels release the GIL, so threads use every core.
    with ThreadPoolExecutor(min(len(seeds), os.cpu_count() or 1)) as threads:
        runs = list(threads.map(rough, range(len(seeds))))
        models = [run.model for run in runs]
        if reluctant:  # likelihoods under different minimums could not be compared later
            best = max(runs, key=lambda run: run.objective)
            law = stretches.law_of_best_paths(best.model, best.task.sequences, task.max_run_lengths)
            models = [data.with_boundaries(stretches.with_durations(best.model, law))]
        runs = list(threads.map(trial, models))
    return max(runs, key=lambda run: run.objective).iterate(options.max_iterations)


def _reluctant_law(data: Dataset, structure: Structure) -> Geometric | None:
    """None unless the durations are left to us, and the first pass of `stretches` is called for."""
    if structure.min_duration or structure.max_duration or structure.depends_on or data.labelled:
        return None
    if structure.emission != "autoregressive" or data.values.ndim == 1:
        return None
    rng = np.random.default_rng(0)
    pooled = initial_model(structure, ["all"], data.values, data.labels, data.scale, 0, rng)
    return stretches.reluctant_law(pooled, data.values)


def _on(task: Task, data: Dataset, model: Model) -> Task:
    return dataclasses.replace(task, sequences=data.series_for(model))


def _bic(run: Run, data: Dataset) -> float:
    return run.constraints.count(run.model) * math.log(data.observed) - 2 * run.found.log_likelihood
