"""One member of the service: it takes partitions over, and commits their results."""

import contextlib
import gc
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from typing import Any

from . import logs, state_format
from .client import BrokerError, Client, Member, Parcel, Record, Topic
from .metrics import WorkerMetrics
from .models import Catalog
from .monitoring import Health
from .processing import Outcome, parcels, pass_time, portions, process, transactions
from .restoring import must_start_anew, restore
from .service import Service
from .state import PartitionState
from .survey import Survey

_CHECK_SECONDS = 1
_ANSWER_SECONDS = 5


class Worker:
    """Any failure is met in one way: drop what was not committed, and connect again."""

    def __init__(self, service: Service, metrics: WorkerMetrics, health: Health) -> None:
        self.stopping = threading.Event()
        self._service, self._topics = service, service.topics
        self._metrics, self._health = metrics, health
        self._catalog = Catalog(service.base)
        self._states: dict[int, PartitionState] = {}
        self._settled = threading.Lock()  # held while `_states` is not what was committed
        self._survey = Survey(service)
        self._input, self._note = Topic(None, 0, 0), ""
        self._partitions: dict[str, int] = {}  # of each kind of topic
        self._lags: dict[int, int] = {}
        self._failing_since: float | None = None

    def run(self, connect: Callable[[threading.Event], Client], give_up_after: float) -> None:
        """Work until `stopping` is set. A broker that never answered is not waited for."""
        has_connected = False
        while not self.stopping.is_set():
            try:
                with contextlib.closing(connect(self.stopping)) as client:
                    has_connected = True
                    try:
                        self._serve(client)
                    finally:
                        self._health.unready("not connected to the broker")
            except ConnectionError as error:  # the broker's, or the schema registry's
                if self.stopping.is_set():
                    break
                if not has_connected:
                    raise
                self._pause_after(error, give_up_after)
        logs.info("stopped")

    def look_up(self, key: str) -> tuple[HTTPStatus, dict[str, Any]]:
        """What has been committed of one series. Any thread may ask."""
        if not self._settled.acquire(timeout=_ANSWER_SECONDS):
            return HTTPStatus.SERVICE_UNAVAILABLE, {"error": "waiting for the broker"}
        try:
            if reason := self._health.why_unready():
                return HTTPStatus.SERVICE_UNAVAILABLE, {"error": reason}
            for partition, state in self._states.items():
                if key in state.fleet:
                    return HTTPStatus.OK, {"key": key, "partition": partition, **state.summary(key)}
            error = "no such key in this worker's partitions"
            return HTTPStatus.NOT_FOUND, {"error": error, "partitions": sorted(self._states)}
        finally:
            self._settled.release()

    def _pause_after(self, error: ConnectionError, give_up_after: float) -> None:
        self._failing_since = self._failing_since or time.monotonic()
        if time.monotonic() - self._failing_since >= give_up_after:
            raise BrokerError(f"no progress for {give_up_after:g} seconds: {error}")
        self._metrics.interruptions.inc()
        logs.warning("interrupted", reason=str(error))
        gc.collect()  # a library's threads last until its closed clients are freed
        time.sleep(0.5)

    def _serve(self, client: Client) -> None:
        self._input = self._topics.describe_input(client)
        self._partitions = self._topics.prepare(client, self._service.kinds)
        # Offsets carry the state topic's ID, which tells them from those that an operator has set.
        state_topic = client.describe(self._topics.of("state"))
        self._note = (state_topic and state_topic.id) or ""
        member = client.join(self._topics.name, self._topics.input, self._note)
        assignment, next_check, is_covered = None, 0.0, False
        while not self.stopping.is_set():
            polled = self._poll(client, member)
            is_due = time.monotonic() >= next_check or member.assignment is not assignment
            # After the poll, so that what it brought is known to be from the same topic.
            if polled or is_due:
                self._check_input(client)
            if member.assignment is not assignment and member.assignment is not None:
                assignment, is_covered = member.assignment, False
                with self._settled:
                    self._take_over(client, member, assignment)
            if is_due:
                self._look_around(client, member, idle=not polled)
                next_check = time.monotonic() + _CHECK_SECONDS
            with self._settled:
                self._commit(member, polled)
            if self.stopping.is_set():
                return
            if is_due and "incidents" in self._service.kinds:
                with self._settled:
                    self._notice_silences(member, polled)
            if is_due and not is_covered:
                is_covered = self._see_to_coverage(client, member)

    def _poll(self, client: Client, member: Member) -> Mapping[int, Sequence[Record]]:
        """Wait out a rebalance, which first waits for any member that has died."""
        attempts = client.attempts("waiting for partitions", client.settings.session_timeout)
        polled = member.poll()
        while member.assignment is None:
            self._health.unready("waiting for partitions")
            next(attempts)
            polled = member.poll()
        return polled

    def _check_input(self, client: Client) -> None:
        found = client.describe(self._topics.input)
        if not found or found.id != self._input.id or found.partitions > self._input.partitions:
            raise BrokerError(f"the topic {self._topics.input} was deleted, or has grown")

    def _see_to_coverage(self, client: Client, member: Member) -> bool:
        """Whether every partition has an owner. A static member's return sets off no rebalance."""
        held = client.assigned(self._topics.name)
        if held is not None and len(held) < self._input.partitions:
            logs.warning("partitions have no owner, so the group must rebalance")
            self._health.unready("partitions have no owner")
            member.rejoin()
            return False
        return held is not None

    def _look_around(self, client: Client, member: Member, idle: bool) -> None:
        self._read_models(client)
        self._measure_lag(client, member, idle)
        if self._service.reader.layout.key is not None:
            for stray in self._survey.strays(client, self._states, self._input.partitions):
                self._metrics.count_split(*stray)
        self._health.ready()

    def _commit(self, member: Member, polled: Mapping[int, Sequence[Record]]) -> None:
        """Each transaction is made ready while the one before it is written."""
        held = dict(self._states)
        cut = list(portions(polled, {partition: held[partition].offset for partition in held}))
        # A state is ahead of its topic until its last commit succeeds, and only then is put back.
        due = Counter(partition for portion in cut for partition in portion)
        self._states = {partition: held[partition] for partition in held if partition not in due}

        def write(group: list[Outcome], writes: list[Parcel], offsets: dict[int, int]) -> None:
            member.commit(writes, offsets)
            self._failing_since = None
            self._health.ready()
            for outcome in group:
                due[outcome.partition] -= 1
                if not due[outcome.partition]:
                    self._states[outcome.partition] = held[outcome.partition]
                self._count(outcome, held)

        with ThreadPoolExecutor(1) as writer:
            last = None
            for group in self._transactions(cut, held):
                writes = [
                    p for each in group for p in parcels(self._service, each, self._partitions)
                ]
                offsets = {each.partition: held[each.partition].offset for each in group}
                if last:
                    last.result()
                last = writer.submit(write, group, writes, offsets)
                if self.stopping.is_set():
                    break
            if last:
                last.result()

    def _transactions(
        self, cut: Iterable[Mapping[int, Sequence[Record]]], states: Mapping[int, PartitionState]
    ) -> Iterator[list[Outcome]]:
        for portion in cut:
            yield from transactions(
                process(self._service, self._catalog, states[partition], partition, records)
                for partition, records in portion.items()
            )

    def _count(self, outcome: Outcome, states: Mapping[int, PartitionState]) -> None:
        self._metrics.count(outcome)
        for key in outcome.newcomers:
            homes = [partition for partition, state in states.items() if key in state.fleet]
            if len(homes) > 1:
                self._metrics.count_split(key, *homes)

    def _notice_silences(self, member: Member, polled: Mapping[int, Sequence[Record]]) -> None:
        for partition in list(self._states):
            state = self._states.pop(partition)
            is_caught_up = not (polled.get(partition) or self._lags.get(partition, 1))
            if outcome := pass_time(state, partition, is_caught_up):
                writes = parcels(self._service, outcome, self._partitions)
                member.commit(writes, {partition: state.offset})
                self._metrics.count(outcome)
            self._states[partition] = state

    def _take_over(self, client: Client, member: Member, assignment: list[int]) -> None:
        self._health.unready("restoring state")
        started = time.monotonic()
        if assignment and assignment[-1] >= self._input.partitions:
            raise BrokerError(f"the topic {self._topics.input} has gained partitions")
        # This waits for the last owner's transaction, if it may still commit. If it has not sent
        # its offsets by now, the group refuses them. Either way the state can no longer change.
        committed = {partition: member.committed(partition) for partition in assignment}
        offsets = {partition: commit.offset for partition, commit in committed.items()}
        self._states = {p: s for p, s in self._states.items() if s.offset == offsets.get(p)}
        if "incidents" in self._service.kinds:  # a silence changes a state, and not its offset
            self._states = {}
        self._metrics.keep_only(lambda key: any(key in s.fleet for s in self._states.values()))
        restored = [partition for partition in assignment if partition not in self._states]
        for partition in restored:
            offset, note = committed[partition]
            least = offset if offset and note and note == self._note else 0
            self._states[partition] = restore(client, self._service, partition, least)
            self._health.unready("restoring state")
        self._adopt_input(client, member)
        if 0 in assignment:
            self._announce(client)
        seconds = round(time.monotonic() - started, 3)
        logs.info("assigned", partitions=assignment, restored=restored, seconds=seconds)

    def _adopt_input(self, client: Client, member: Member) -> None:
        source, states = self._topics.input, self._states
        ends = client.ends(source, list(states))
        anew = [
            p for p in states if must_start_anew(self._service, states[p], self._input, ends[p])
        ]
        for state in states.values():
            state.input_id = self._input.id
        if anew:
            self._states, writes = {}, []
            for partition in anew:
                states[partition].offset = 0
                changes = states[partition].flush()
                topic = self._topics.of("state")
                writes.append(Parcel(topic, partition, list(changes), list(changes.values())))
            member.commit(writes, dict.fromkeys(anew, 0))
            raise BrokerError(f"going back to the start of the new topic {source}")

    def _announce(self, client: Client) -> None:
        service = self._service
        charter = state_format.Charter(
            service.topics.input, service.base, service.reader.layout, service.false_alarm_interval
        )
        value = state_format.encode_charter(charter)
        client.append(self._topics.of("state"), value, state_format.SERVICE)

    def _read_models(self, client: Client) -> None:
        topic, catalog = self._topics.of("models"), self._catalog
        end = client.ends(topic, [0])[0]
        if end > catalog.offset:
            for refusal in catalog.take(client.read(topic, 0, catalog.offset, end), end):
                self._metrics.refused_models.inc()
                logs.warning("model refused", **refusal._asdict())
            self._metrics.model_version.set(catalog.version)
            logs.info("models read", version=catalog.version)
            if overridden := catalog.overridden():
                logs.warning(
                    "published models override the worker's own: `refit --restore 0` ends that",
                    series=overridden,
                )

    def _measure_lag(self, client: Client, member: Member, idle: bool) -> None:
        self._lags = lags = {}
        for partition, end in client.ends(self._topics.input, list(self._states)).items():
            position = member.position(partition) or self._states[partition].offset
            lags[partition] = max(end - position, 0)
        self._metrics.show(lags, sum(len(state.fleet) for state in self._states.values()))
        if idle and not any(lags.values()):
            self._failing_since = None
