"""Fit models to recent history, and judge them on what they have not seen. No broker is needed."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import streamhsmm as sh
from streamhsmm.arrays import Array
from streamhsmm.emissions.adaptive import Adaptive
from streamhsmm.learning import catch_all
from streamhsmm.model.ready_made import DEFAULT_NAMES

from .models import Catalog, Edition
from .probing import Rehearsal, probes
from .reader import Reading
from .records import channels_of, for_model

HELD_OUT_SHARE = 0.25
LEAST_HELD_OUT = 50
LEAST_GAIN = 0.01  # nats an observation: a switch has a price, and noise alone gains a little

_ITERATIONS = 20
# A series takes a new model only if this much of it was held out, and scored no worse than this.
_LEAST_OF_A_SERIES = 10
_MOST_LOSS = 0.1
_MOST_UNEXPLAINED = 0.1  # the share that the catch-all may take. On ordinary data it is under 1%

History = Mapping[str, Array]


class Verdict(NamedTuple):
    """The scores are mean log predictive densities of the held-out observations."""

    key: str | None
    outcome: str
    model: sh.Model | None = None
    current_score: float | None = None
    score: float | None = None
    reason: str | None = None
    keys: tuple[str, ...] = ()
    """The series that the model was seen to suit, which alone are to run it."""


@dataclass(frozen=True)
class Plan:
    """The last three describe a first fit, where the default model leaves nothing to start from."""

    per_key: bool = False
    regimes: int | None = None
    emission: str | None = None
    duration: str | None = None

    def fit(self, sequences: list[Array], start: sh.Model) -> sh.Model:
        if start.names == DEFAULT_NAMES and _is_adaptive(start):
            shape = self.regimes, self.emission, self.duration
            return sh.fit(None, *shape, sequences=sequences, catch_all=True).model
        can_have = catch_all.obstacle(start) is None
        return sh.fit(
            sequences=sequences, start=start, max_iterations=_ITERATIONS, catch_all=can_have
        ).model


class _Trial(NamedTuple):
    """How a model did on the held-out part of one series."""

    total: float
    unexplained: int


def series_of(readings: Iterable[Reading], catalog: Catalog, limit: int) -> dict[str, Array]:
    """One partition's last `limit` observations, as a worker takes them."""
    recent: deque[tuple[str, Any]] = deque(maxlen=limit)
    held: dict[str, int] = {}
    forgotten = object()
    for key, xs, _ in readings:
        if xs is None:
            recent.append((key, forgotten))
            held.pop(key, None)
        elif channels := held.get(key) or channels_of(xs):
            try:
                model = catalog.edition_for(key, channels).model
                recent.extend((key, x) for x in for_model(xs, model))
            except ValueError:
                continue  # a worker reports it
            held[key] = channels
    series = defaultdict(list)
    for key, x in recent:
        series[key].append(x)
        if x is forgotten:
            del series[key]
    return {key: np.array(xs, float) for key, xs in series.items()}


def refit(history: History, catalog: Catalog, plan: Plan) -> Iterator[Verdict]:
    """A verdict has a model only if that should be published."""
    if plan.per_key and history:
        for key, xs in history.items():
            yield _judge({key: xs}, catalog, plan)._replace(key=key)
        return
    alike: dict[int, dict[str, Array]] = defaultdict(dict)
    for key, xs in history.items():
        alike[xs[0].size][key] = xs
    for series in alike.values() or [{}]:
        yield _judge(series, catalog, plan)


def _judge(history: History, catalog: Catalog, plan: Plan) -> Verdict:
    counts = {key: _present(xs[_split(xs) :]) for key, xs in history.items()}
    counts = {key: count for key, count in counts.items() if count >= _LEAST_OF_A_SERIES}
    if (count := sum(counts.values())) < LEAST_HELD_OUT:
        reason = f"{count} observations can be held out, and {LEAST_HELD_OUT} are needed"
        return Verdict(
            None, "skipped", reason=f"{reason}, at {_LEAST_OF_A_SERIES} or more a series"
        )
    in_use = {key: catalog.edition_for(key, history[key][0].size) for key in counts}
    current = _trials(in_use, history)
    verdicts: list[Verdict] = []
    for start in _starts(in_use, catalog):
        try:
            model = plan.fit([xs[: _split(xs)] for xs in history.values()], start.model)
            candidate = Edition(0, model, start.settings)
            candidate.check_size()
            trials = _trials(dict.fromkeys(counts, candidate), history)
        except ValueError as error:
            verdicts.append(Verdict(None, "failed", reason=str(error)))
            continue
        suited = [
            key
            for key, count in counts.items()
            if trials[key].total > current[key].total - _MOST_LOSS * count
            and trials[key].unexplained <= _MOST_UNEXPLAINED * count
            and _sees_as_much(candidate, in_use[key], history[key])
        ]
        judged = suited or list(counts)
        count = sum(counts[key] for key in judged)
        old, new = (sum(each[key].total for key in judged) / count for each in (current, trials))
        if suited and count >= LEAST_HELD_OUT and new > old + LEAST_GAIN:
            verdicts.append(Verdict(None, "published", model, old, new, keys=tuple(suited)))
        else:
            why = None if suited else "the new model suits no series"
            verdicts.append(Verdict(None, "kept", None, old, new, why))
        if len(suited) == len(counts):
            break
    return max(verdicts, key=lambda verdict: (len(verdict.keys), verdict.outcome != "failed"))


def _starts(in_use: Mapping[str, Edition], catalog: Catalog) -> list[Edition]:
    """The commonest fitted model, then the workers' own: a catch-all hides new states from EM."""
    base = catalog.base.resized(next(iter(in_use.values())).channels)
    fitted = Counter(e for e in in_use.values() if e.model != base.model)
    return [*(edition for edition, _ in fitted.most_common(1)), base]


def _is_adaptive(model: sh.Model) -> bool:
    return any(isinstance(regime.emission, Adaptive) for regime in model.regimes)


def _sees_as_much(new: Edition, old: Edition, xs: Array) -> bool:
    if not _is_adaptive(old.model):
        return catch_all.has_catch_all(new.model) or not catch_all.has_catch_all(old.model)
    if not (catch_all.has_catch_all(new.model) or _is_adaptive(new.model)):
        return False
    both = theirs, ours = [Rehearsal(e.detectors(), e.settings.every, xs) for e in (old, new)]
    sequels = probes(xs, min(int(each.trace.run_length[-1]) for each in both))
    if new.model.outcomes is not None:
        sequels = [np.clip(sequel.round(), 0, new.model.outcomes - 1) for sequel in sequels]
    try:
        return ours.changes_seen(sequels) >= theirs.changes_seen(sequels)
    except sh.ObservationError:  # it would reject what a change can bring
        return False


def _split(xs: Array) -> int:
    return len(xs) - int(HELD_OUT_SHARE * len(xs))


def _present(xs: Array) -> int:
    return int((~np.isnan(xs)).any(axis=tuple(range(1, xs.ndim))).sum())


def _trials(editions: Mapping[str, Edition], history: History) -> dict[str, _Trial]:
    """Each series is filtered from its start, so that the belief is warm where scoring begins."""
    detectors, trials = {edition: edition.detectors() for edition in set(editions.values())}, {}
    for key, edition in editions.items():
        xs, held_out = history[key], slice(_split(history[key]), None)
        trace = Rehearsal(detectors[edition], edition.settings.every, xs).trace
        caught = catch_all.has_catch_all(edition.model) & (trace.regime[held_out] == catch_all.NAME)
        trials[key] = _Trial(float(trace.log_predictive[held_out].sum()), int(caught.sum()))
    return trials
