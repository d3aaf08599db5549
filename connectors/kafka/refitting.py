"""Fit models to recent history, and judge them on what they have not seen. No broker is needed."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import streamhsmm as sh
from streamhsmm.arrays import Array
from streamhsmm.model.default import is_default

from .client import Record
from .models import Catalog, Edition
from .records import read_key, read_value

HELD_OUT_SHARE = 0.25
LEAST_HELD_OUT = 50
LEAST_GAIN = 0.01  # nats an observation: a switch has a price, and noise alone gains a little

_ITERATIONS = 20


class Verdict(NamedTuple):
    """The scores are mean log predictive densities of the held-out observations."""

    key: str | None
    outcome: str
    model: sh.Model | None = None
    current_score: float | None = None
    score: float | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Plan:
    """The last three describe a first fit, where the default model leaves nothing to start from."""

    per_key: bool = False
    regimes: int | None = None
    emission: str | None = None
    duration: str | None = None

    def fit(self, sequences: list[Array], start: sh.Model) -> sh.Model:
        if is_default(start):
            return sh.fit(
                None, self.regimes, self.emission, self.duration, sequences=sequences
            ).model
        return sh.fit(sequences=sequences, start=start, max_iterations=_ITERATIONS).model


def series_of(records: Iterable[Record], catalog: Catalog, limit: int) -> dict[str, Array]:
    """One partition's last `limit` observations, as a worker takes them."""
    recent: deque[tuple[str, Any]] = deque(maxlen=limit)
    forgotten = object()
    for record in records:
        try:
            key = read_key(record.key)
            if record.value is None:
                recent.append((key, forgotten))
            else:
                xs, _ = read_value(record.value, catalog.edition_for(key).model)
                recent.extend((key, x) for x in xs)
        except ValueError:
            continue  # a worker reports it
    series = defaultdict(list)
    for key, x in recent:
        series[key].append(x)
        if x is forgotten:
            del series[key]
    return {key: np.array(xs, float) for key, xs in series.items()}


def refit(history: Mapping[str, Array], catalog: Catalog, plan: Plan) -> Iterator[Verdict]:
    """A verdict has a model only if that should be published."""
    if not (plan.per_key and history):
        yield _judge(None, history, catalog.pooled, catalog, plan)
        return
    for key, xs in history.items():
        yield _judge(key, {key: xs}, catalog.edition_for(key), catalog, plan)


def _judge(
    key: str | None, history: Mapping[str, Array], start: Edition, catalog: Catalog, plan: Plan
) -> Verdict:
    count = sum(_present(xs[_split(xs) :]) for xs in history.values())
    if count < LEAST_HELD_OUT:
        reason = f"{count} observations can be held out, and {LEAST_HELD_OUT} are needed"
        return Verdict(key, "skipped", reason=reason)
    in_use: dict[Edition, list[str]] = defaultdict(list)
    for name in history:
        in_use[catalog.edition_for(name)].append(name)
    try:
        model = plan.fit([xs[: _split(xs)] for xs in history.values()], start.model)
        candidate = Edition(0, model, start.settings)
        candidate.check_size()
        score = _held_out_total(candidate, history, history) / count
    except ValueError as error:
        return Verdict(key, "failed", reason=str(error))
    current = sum(_held_out_total(each, history, keys) for each, keys in in_use.items()) / count
    if score > current + LEAST_GAIN:
        return Verdict(key, "published", model, current, score)
    return Verdict(key, "kept", None, current, score)


def _split(xs: Array) -> int:
    return len(xs) - int(HELD_OUT_SHARE * len(xs))


def _present(xs: Array) -> int:
    return int((~np.isnan(xs)).any(axis=tuple(range(1, xs.ndim))).sum())


def _held_out_total(edition: Edition, history: Mapping[str, Array], keys: Iterable[str]) -> float:
    """Each series is filtered from its start, so that the belief is warm where scoring begins."""
    detectors, total = edition.detectors(), 0.0
    for key in keys:
        xs = history[key]
        total += float(
            detectors.update_many([key] * len(xs), xs).log_predictive[_split(xs) :].sum()
        )
        del detectors[key]
    return total
