"""Restore a partition's state, and see that it suits this worker and its input."""

from streamhsmm.detector.detector import check_channels

from .client import Client, Topic
from .service import Service
from .state import PartitionState


def restore(client: Client, service: Service, partition: int) -> PartitionState:
    topic, base = service.topics.of("state"), service.base
    records = client.read(topic, partition, 0, client.ends(topic, [partition])[partition])
    try:
        state = PartitionState.restore(service.topics.input, records)
        for edition in state.fleet.editions.values():
            check_channels(edition.model, base.model, has_seen=not base.adapts)
            if (held := edition.settings.max_run_lengths) > base.settings.max_run_lengths:
                raise ValueError(f"it needs --max-run-lengths {held} or more")
    except ValueError as error:
        raise ValueError(f"cannot restore partition {partition} of {topic}: {error}") from None
    return state


def must_start_anew(service: Service, state: PartitionState, source: Topic, end: int) -> bool:
    """Whether the state's offset is of an earlier topic. That is an error, unless allowed."""
    if state.input_id and source.id and state.input_id != source.id:
        problem = "was deleted and made again"
    elif state.offset > end:  # state of format 1 has no ID, and a broker may lose records
        problem = "ends before the offset that the state has reached"
    else:
        return False
    if source.id and service.new_input == source.id != state.input_id:
        return True
    ways = "To start every series afresh, choose another --name."
    if source.id and source.id != state.input_id:
        ways += f" To keep them, and read this topic from its start, add --new-input={source.id}"
    raise ValueError(f"the input topic {service.topics.input} {problem}. {ways}")
