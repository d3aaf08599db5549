"""One member of the service: it takes partitions over, and commits their results."""

import contextlib
import gc
import threading
import time
from collections.abc import Callable, Mapping, Sequence

from streamhsmm.detector.detector import check_channels

from . import logs
from .client import BrokerError, Client, Member, Record
from .metrics import WorkerMetrics
from .models import Catalog
from .monitoring import Health
from .processing import parcels, portions, process, transactions
from .service import Service
from .state import PartitionState

_CHECK_SECONDS = 1


class Worker:
    """Any failure is met in one way: drop what was not committed, and connect again."""

    def __init__(self, service: Service, metrics: WorkerMetrics, health: Health) -> None:
        self.stopping = threading.Event()
        self._service, self._topics = service, service.topics
        self._metrics, self._health = metrics, health
        self._catalog = Catalog(service.base)
        self._states: dict[int, PartitionState] = {}
        self._partitions: dict[str, int] = {}  # of each kind of topic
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
            except BrokerError as error:
                if self.stopping.is_set():
                    break
                if not has_connected:
                    raise
                self._pause_after(error, give_up_after)
        logs.info("stopped")

    def _pause_after(self, error: BrokerError, give_up_after: float) -> None:
        self._failing_since = self._failing_since or time.monotonic()
        if time.monotonic() - self._failing_since >= give_up_after:
            raise BrokerError(f"no progress for {give_up_after:g} seconds: {error}")
        self._metrics.interruptions.inc()
        logs.warning("interrupted", reason=str(error))
        gc.collect()  # a library's threads last until its closed clients are freed
        time.sleep(0.5)

    def _serve(self, client: Client) -> None:
        self._partitions = self._topics.prepare(client, self._service.kinds)
        member = client.join(self._topics.name, self._topics.input)
        assignment, next_check = None, 0.0
        while not self.stopping.is_set():
            polled = member.poll()
            if member.assignment is None:
                self._health.unready("waiting for partitions")
                continue
            if member.assignment is not assignment:
                assignment, next_check = member.assignment, 0.0
                self._take_over(client, member, assignment)
            if time.monotonic() >= next_check:
                self._read_models(client)
                self._measure_lag(client, member, idle=not polled)
                self._health.ready()
                next_check = time.monotonic() + _CHECK_SECONDS
            offsets = {partition: state.offset for partition, state in self._states.items()}
            for portion in portions(polled, offsets):
                self._commit(member, portion)
                if self.stopping.is_set():
                    break

    def _commit(self, member: Member, portion: Mapping[int, Sequence[Record]]) -> None:
        # A state is ahead of its topic until the commit succeeds, so only then is it put back.
        states = {partition: self._states.pop(partition) for partition in portion}
        outcomes = (
            process(self._service, self._catalog, states[partition], partition, records)
            for partition, records in portion.items()
        )
        for group in transactions(outcomes):
            writes = [p for each in group for p in parcels(self._service, each, self._partitions)]
            member.commit(writes, {each.partition: states[each.partition].offset for each in group})
            self._failing_since = None
            self._health.ready()
            for outcome in group:
                self._states[outcome.partition] = states[outcome.partition]
                self._metrics.count(outcome)

    def _take_over(self, client: Client, member: Member, assignment: list[int]) -> None:
        self._health.unready("restoring state")
        started = time.monotonic()
        if assignment and assignment[-1] >= self._partitions["state"]:
            raise BrokerError(f"the topic {self._topics.input} has gained partitions")
        # This waits for the last owner's transaction, if it may still commit. If it has not sent
        # its offsets by now, the group refuses them. Either way the state can no longer change.
        committed = {partition: member.committed(partition) for partition in assignment}
        self._states = {p: s for p, s in self._states.items() if s.offset == committed.get(p)}
        self._metrics.keep_only(self._states.keys())
        restored = [partition for partition in assignment if partition not in self._states]
        for partition in restored:
            self._states[partition] = self._restore(client, partition)
            self._health.unready("restoring state")
        seconds = round(time.monotonic() - started, 3)
        logs.info("assigned", partitions=assignment, restored=restored, seconds=seconds)

    def _restore(self, client: Client, partition: int) -> PartitionState:
        topic, source, base = self._topics.of("state"), self._topics.input, self._service.base
        records = client.read(topic, partition, 0, client.ends(topic, [partition])[partition])
        try:
            state = PartitionState.restore(source, records)
            if state.offset > client.ends(source, [partition])[partition]:
                raise ValueError(f"it is ahead of {source}. If that is new, choose another --name")
            for edition in state.fleet.editions.values():
                check_channels(edition.model, base.model, has_seen=True)
                if (held := edition.settings.max_run_lengths) > base.settings.max_run_lengths:
                    raise ValueError(f"it needs --max-run-lengths {held} or more")
        except ValueError as error:
            raise ValueError(f"cannot restore partition {partition} of {topic}: {error}") from None
        return state

    def _read_models(self, client: Client) -> None:
        topic, catalog = self._topics.of("models"), self._catalog
        end = client.ends(topic, [0])[0]
        if end > catalog.offset:
            for refusal in catalog.take(client.read(topic, 0, catalog.offset, end), end):
                self._metrics.refused_models.inc()
                logs.warning("model refused", **refusal._asdict())
            self._metrics.model_version.set(catalog.version)
            logs.info("models read", version=catalog.version)

    def _measure_lag(self, client: Client, member: Member, idle: bool) -> None:
        lags = {}
        for partition, end in client.ends(self._topics.input, list(self._states)).items():
            position = member.position(partition) or self._states[partition].offset
            lags[partition] = max(end - position, 0)
        self._metrics.show(lags, sum(len(state.fleet) for state in self._states.values()))
        if idle and not any(lags.values()):
            self._failing_since = None
