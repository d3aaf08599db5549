"""Search for a new model: over starting points, numbers of regimes, and families."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from streamhsmm.checks import fields
from streamhsmm.durations import Geometric
from streamhsmm.emissions.autoregressive import MAX_ORDER
from streamhsmm.learning import stretches
from streamhsmm.learning.catch_all import check_allows_catch_all
from streamhsmm.learning.dataset import Dataset
from streamhsmm.learning.em import Run, Task
from streamhsmm.learning.initialisation import Structure, initial_model, with_duration_law
from streamhsmm.learning.visibility import are_visible
from streamhsmm.model import Model

AUTO = "auto"

_ROUGH_ITERATIONS = 10
_TRIAL_ITERATIONS = 10  # after these, only the best restart goes on
_HELD_OUT = 0.25
_MOST_REGIMES = 5
_MOST_CATEGORIES = 10
_PILED_UP = 0.25  # of the values at one count, where a density would promise more than certainty


@dataclasses.dataclass(frozen=True)
class Options(fields.Checked):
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


class Choice(NamedTuple):
    run: Run
    scores: dict[int, float]
    """The criterion for each number of regimes, if there were several."""
    families: dict[str, float]
    """Each family's BIC."""


def structures_for(data: Dataset, given: Mapping[str, Any]) -> list[Structure]:
    """The structure that `fit`'s arguments describe, or one for each family that suits the data."""
    if given.get("emission") != AUTO:
        structure = Structure(**given)
        structure.refuse_unused(given)
        data.check_support(structure.support)
        return [structure]
    with_lags = Structure(**{**given, "emission": "autoregressive"})
    with_lags.refuse_unused(given)
    return [dataclasses.replace(with_lags, emission=name) for name in _suitable(data, with_lags)]


def search(
    task: Task,
    data: Dataset,
    structures: list[Structure],
    counts: Sequence[int] | None,
    options: Options,
) -> Choice:
    """Without `counts`, it chooses among the models whose regimes a person would see."""
    found = {each.emission: _best_count(task, data, each, counts, options) for each in structures}
    # Values that only fill the lags are charged like the rest, or their units would decide.
    families = {
        name: bic(run, data) - 2 * run.found.log_likelihood * _unweighed(run, data)
        for name, (run, _) in found.items()
    }
    return Choice(*found[min(families, key=families.__getitem__)], families)


def _suitable(data: Dataset, structure: Structure) -> list[str]:
    continuous = ["gaussian", "student_t"]
    if structure.order * data.values[0].size <= MAX_ORDER:
        continuous.append("autoregressive")
    if data.values.ndim > 1 or structure.transform:
        return continuous
    values = data.all_values[~np.isnan(data.all_values)]
    if not ((values >= 0) & (values < 2**53) & (values == np.floor(values))).all():
        return continuous
    distinct, times = np.unique(values, return_counts=True)
    are_few = distinct[-1] < _MOST_CATEGORIES
    is_piled = times.max() > _PILED_UP * len(values) and (are_few or distinct[times.argmax()] == 0)
    return ["poisson", *["categorical"] * bool(are_few), *continuous * (not is_piled)]


def _unweighed(run: Run, data: Dataset) -> float:
    """For each value that is weighed."""
    lags = run.model.chain.warm_up * len(run.task.sequences)
    return lags / max(data.observed - lags, 1)


def _best_count(
    task: Task, data: Dataset, structure: Structure, asked: Sequence[int] | None, options: Options
) -> tuple[Run, dict[int, float]]:
    counts = asked or range(1, min(_MOST_REGIMES, max(data.observed // 30, 1)) + 1)
    if len(counts) == 1:
        return _best_restart(task, data, structure, counts[0], options), {}

    def is_eligible(count: int) -> bool:
        run = runs[count]
        return bool(asked) or are_visible(run.model, run.task.sequences, task.max_run_lengths)

    seen = data if options.criterion == "bic" else data.head(1 - _HELD_OUT)
    runs = {count: _best_restart(task, seen, structure, count, options) for count in counts}
    if options.criterion == "bic":
        scores = {count: bic(run, data) for count, run in runs.items()}
        return runs[next(filter(is_eligible, sorted(counts, key=scores.__getitem__)))], scores
    scores = {
        count: task_on(task, data, run.model).expect(run.model).log_likelihood
        - run.found.log_likelihood
        for count, run in runs.items()
    }
    # A difference of a nat or two is chance, so the simplest model within that of the best wins.
    eligible = {count: scores[count] for count in filter(is_eligible, counts)}
    count = next(count for count, score in eligible.items() if score >= max(eligible.values()) - 2)
    return _best_restart(task, data, structure, count, options), scores


def _best_restart(
    task: Task, data: Dataset, structure: Structure, count: int, options: Options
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
            check_allows_catch_all(model)
        free = dataclasses.replace(task_on(task, data, model), fixed=(), tied=())
        if reluctant:
            model = dataclasses.replace(stretches.with_durations(model, reluctant), start=1.0)
            free = dataclasses.replace(free, fixed=("duration",))
        return Run(free, model, warm=False).iterate(_ROUGH_ITERATIONS)

    def trial(model: Model) -> Run:
        model = with_duration_law(model, structure, len(data.values))
        run = Run(task_on(task, data, model), model, warm=False)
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
    return stretches.reluctant_law(pooled.regimes[0].emission, data.values)


def task_on(task: Task, data: Dataset, model: Model) -> Task:
    return dataclasses.replace(task, sequences=data.series_for(model))


def bic(run: Run, data: Dataset) -> float:
    return run.constraints.count(run.model) * math.log(data.observed) - 2 * run.found.log_likelihood
