"""Write to a service's models topic: refitted models, given ones, and earlier ones again."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from streamhsmm import Model, calibrate
from streamhsmm.arrays import Array

from .client import Client
from .models import Catalog, Edition, lots_of, publication
from .reader import Reader, Reading
from .records import channels_of
from .refitting import Plan, Verdict, refit, series_of
from .state_format import Charter, find_charter
from .topics import Topics

Report = dict[str, Any]

_SAMPLED_RECORDS = 100


def read_charter(client: Client, topics: Topics) -> Charter | None:
    """What the workers run. None if they are of format 1, and have yet to write in partition 0."""
    topic = topics.of("state")
    if not client.describe(topic):
        raise ValueError(f"no service is named {topics.name}: there is no topic {topic}")
    charter = find_charter(client.read(topic, 0, 0, client.ends(topic, [0])[0]))
    if charter and charter.input != topics.input:
        raise ValueError(f"the service {topics.name} reads {charter.input}, not {topics.input}")
    return charter


class Publisher:
    def __init__(self, client: Client, topics: Topics, charter: Charter, reader: Reader) -> None:
        self._client, self._topics, self._reader = client, topics, reader
        self._base, self._interval = charter.base, charter.false_alarm_interval
        self._topic = topics.of("models")
        self._partitions = range(topics.describe_input(client).partitions)
        self._problem: str | None = None  # with the last record that could not be read
        topics.prepare_models(client)

    def refit(self, plan: Plan, length: int) -> Iterator[Report]:
        """Learn from the last `length` observations of each partition."""
        catalog = self._catalog()
        history: dict[str, Array] = {}
        for partition in self._partitions:
            history |= series_of(self._latest(partition, length), catalog, length)
        if self._problem and not history:
            yield _report(Verdict(None, "failed", reason=f"no record is readable: {self._problem}"))
            return
        for verdict in refit(history, catalog, plan):
            if verdict.model is None:
                yield _report(verdict)
            else:
                yield from self._publish_in_budget(verdict, verdict.model)

    def publish(self, model: Model, keys: Sequence[str] = ()) -> Iterator[Report]:
        """For these series, or else for all."""
        _, edition = Catalog(self._base).examine(publication(None, model), 0)
        found = {
            channels_of(xs or [])
            for partition in self._partitions
            for key, xs, _ in self._latest(partition, _SAMPLED_RECORDS)
            if not keys or key in keys
        } - {None}
        if found and edition.channels not in found and not edition.adapts:
            raise ValueError(f"the model has {edition.channels} channels, and no recent record has")
        only = keys[0] if len(keys) == 1 else None
        yield from self._publish_in_budget(Verdict(only, "published", keys=tuple(keys)), model)

    def restore(self, version: int) -> Iterator[Report]:
        """Publish again the models that were in use once `version` was."""
        catalog = self._catalog(version)
        if catalog.version != version:
            raise ValueError(f"{self._topic} holds no usable model of version {version}")
        groups: dict[Edition, list[str]] = defaultdict(list)
        for key, edition in catalog.by_key.items():
            groups[edition].append(key)
        for edition, keys in [(catalog.pooled, []), *groups.items()]:
            model = None if edition.model is self._base.model else edition.model
            threshold = edition.settings.threshold
            only, reason = keys[0] if len(keys) == 1 else None, f"as at version {version}"
            verdict = Verdict(only, "published", model, reason=reason, keys=tuple(keys))
            yield from self._publish(
                verdict, None if edition.settings == self._base.settings else threshold
            )

    def _latest(self, partition: int, records: int) -> Iterator[Reading]:
        source = self._topics.input
        end = self._client.ends(source, [partition])[partition]
        for record in self._client.read(source, partition, max(end - records, 0), end):
            for reading in self._reader.read(record):
                if isinstance(reading, ValueError):
                    self._problem = str(reading)
                else:
                    yield reading

    def _catalog(self, version: int | None = None) -> Catalog:
        catalog, end = Catalog(self._base), self._client.ends(self._topic, [0])[0]
        end = end if version is None else min(version, end)
        catalog.take(self._client.read(self._topic, 0, 0, end), end)
        return catalog

    def _publish_in_budget(self, verdict: Verdict, model: Model) -> Iterator[Report]:
        """A threshold keeps to a budget of false alarms only under the model it was found for."""
        threshold, slots = None, self._base.settings.max_run_lengths
        if self._interval is not None:
            try:
                model, threshold = calibrate(self._interval, model, max_run_lengths=slots)
            except ValueError as error:
                yield _report(verdict._replace(outcome="failed", reason=str(error), keys=()))
                return
        yield from self._publish(verdict._replace(model=model), threshold)

    def _publish(self, verdict: Verdict, threshold: float | None) -> Iterator[Report]:
        for keys in lots_of(verdict.keys):
            value = publication(verdict.key or keys or None, verdict.model, threshold)
            version = self._client.append(self._topic, value) + 1
            yield _report(verdict._replace(keys=tuple(keys)), version)


def _report(verdict: Verdict, version: int | None = None) -> Report:
    scores = {"score": verdict.score, "current_score": verdict.current_score}
    return {
        "outcome": verdict.outcome,
        "key": verdict.key,
        "series": len(verdict.keys) or None,
        "version": version,
        **{name: x if x is not None and math.isfinite(x) else None for name, x in scores.items()},
        "reason": verdict.reason,
    }
