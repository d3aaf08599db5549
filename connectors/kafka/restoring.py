"""Restore a partition's state, and see that it suits this worker and its input."""

from streamhsmm.detector.detector import check_channels

from .client import BrokerError, Client, Topic
from .service import Service
from .state import PartitionState


def restore(client: Client, service: Service, partition: int, least: int) -> PartitionState:
    """`least` is an offset that the state is known to have reached.

    A broker that has lost the lead of a partition, and has yet to hear so, gives an earlier end.
    """
    topic, base = service.topics.of("state"), service.base
    end = client.ends(topic, [partition])[partition]
    try:
        state = PartitionState.restore(service.topics.input, client.read(topic, partition, 0, end))
        for edition in state.fleet.editions.values():
            check_channels(edition.model, base.model, has_seen=not base.adapts)
            if (held := edition.settings.max_run_lengths) > base.settings.max_run_lengths:
                raise ValueError(f"it needs --max-run-lengths {held} or more")
    except ValueError as error:
        kind = ValueError if client.ends(topic, [partition])[partition] == end else BrokerError
        raise kind(f"cannot restore partition {partition} of {topic}: {error}") from None
    if state.offset < least:
        raise BrokerError(
            f"partition {partition} of {topic} stands at offset {state.offset}, "
            f"though {least} was committed"
        )
    return state


def must_start_anew(service: Service, state: PartitionState, source: Topic, end: int) -> bool:
    """Whether the state's offset is of an earlier topic. That is an error, unless allowed."""
    topic, ways = service.topics.input, "To start every series afresh, choose another --name."
    short = f"the input topic {topic} ends at {end}, and the state is at offset {state.offset}."
    if state.input_id and source.id and state.input_id != source.id:
        problem = f"the input topic {topic} was deleted and made again."
    elif state.offset <= end:
        return False
    elif state.input_id:  # it is the same topic, so this end is most likely a former leader's
        raise BrokerError(f"{short} {ways}")
    else:  # state of format 1 has no ID
        problem = short
    if not source.id:
        raise ValueError(f"{problem} {ways}")
    if service.new_input != source.id:
        keep = f"To keep them, and read this topic from its start, add --new-input={source.id}"
        raise ValueError(f"{problem} {ways} {keep}")
    return True
