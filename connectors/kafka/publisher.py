"""Write to a service's models topic: refitted models, given ones, and earlier ones again."""

import math
from collections.abc import Iterator
from typing import Any

from streamhsmm import Model
from streamhsmm.arrays import Array

from .client import Client
from .models import Catalog, Edition, publication
from .refitting import Plan, Verdict, refit, series_of
from .topics import Topics

Report = dict[str, Any]


class Publisher:
    def __init__(self, client: Client, topics: Topics, base: Edition) -> None:
        self._client, self._topics, self._base = client, topics, base
        self._topic = topics.of("models")
        self._partitions = range(topics.input_partitions(client))
        topics.prepare_models(client)

    def refit(self, plan: Plan, length: int) -> Iterator[Report]:
        """Learn from the last `length` observations of each partition."""
        catalog, source = self._catalog(), self._topics.input
        history: dict[str, Array] = {}
        for partition, end in self._client.ends(source, self._partitions).items():
            records = self._client.read(source, partition, max(end - length, 0), end)
            history |= series_of(records, catalog, length)
        for verdict in refit(history, catalog, plan):
            yield _report(verdict, None) if verdict.model is None else self._publish(verdict)

    def publish(self, model: Model) -> Iterator[Report]:
        Catalog(self._base).examine(publication(None, model), 0)
        yield self._publish(Verdict(None, "published", model))

    def restore(self, version: int) -> Iterator[Report]:
        """Publish again the models that were in use once `version` was."""
        catalog = self._catalog(version)
        if catalog.version != version:
            raise ValueError(f"{self._topic} holds no usable model of version {version}")
        for key, edition in [(None, catalog.pooled), *catalog.by_key.items()]:
            model = None if edition.model is self._base.model else edition.model
            yield self._publish(Verdict(key, "published", model, reason=f"as at version {version}"))

    def _catalog(self, version: int | None = None) -> Catalog:
        catalog, end = Catalog(self._base), self._client.ends(self._topic, [0])[0]
        end = end if version is None else min(version, end)
        catalog.take(self._client.read(self._topic, 0, 0, end), end)
        return catalog

    def _publish(self, verdict: Verdict) -> Report:
        offset = self._client.append(self._topic, publication(verdict.key, verdict.model))
        return _report(verdict, offset + 1)


def _report(verdict: Verdict, version: int | None) -> Report:
    scores = {"score": verdict.score, "current_score": verdict.current_score}
    return {
        "outcome": verdict.outcome,
        "key": verdict.key,
        "version": version,
        **{name: x if x is not None and math.isfinite(x) else None for name, x in scores.items()},
        "reason": verdict.reason,
    }
