"""An incident, as users see it."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Any

from streamhsmm.clock.times import as_datetime
from streamhsmm.incidents.layout import KINDS


@dataclass(frozen=True, slots=True)
class Incident:
    """Something that a feed does not usually do. Its end is reported as an equal `Incident`.

    Attributes
    ----------
    kind
        "spike", "new_regime", "overdue" or "silent".
    detected_at, began_at
        The indices of the observation that raised it, and of the one at which it likely began.
    channel
        In which channel, and 0 for a series of plain numbers.
    expected, observed
        Values of that channel. For "overdue", the usual and the present length of the stay, in
        observations. For "silent", the same of the wait for a reading, in seconds if there are
        times.
    severity
        From 0 to 1. An incident starts at 0.5, and one three times as far out has 0.75.
    began_time, detected_time
        The same two moments by the clock, or None without times.
    key
        The series, if the incident came from a `KeyedDetector`.
    resolved_at, resolved_time
        Where and when it ended, or None in the report of its beginning.

    Examples
    --------
    >>> import numpy as np
    >>> from streamhsmm import Detector
    >>> values = np.random.default_rng(0).normal(size=600) + 12 * (np.arange(600) == 500)
    >>> [incident] = Detector(incidents=True).update_many(values).incidents
    >>> incident.kind, incident.began_at, round(incident.observed)
    ('spike', 500, 13)
    """

    kind: str
    detected_at: int
    began_at: int
    channel: int
    expected: float
    observed: float
    severity: float
    began_time: datetime | None = None
    detected_time: datetime | None = None
    key: Hashable = None
    resolved_at: int | None = field(default=None, compare=False)
    resolved_time: datetime | None = field(default=None, compare=False)


def from_notice(notice: Any, zone: tzinfo, key: Hashable, index: int | None = None) -> Incident:
    """`notice` is a record of `layout.Notice`, written at the observation `index`."""
    return Incident(
        KINDS[int(notice["kind"])],
        int(notice["detected_at"]),
        int(notice["began_at"]),
        int(notice["channel"]),
        float(notice["expected"]),
        float(notice["observed"]),
        float(notice["severity"]),
        began_time=as_datetime(notice["began_time"], zone),
        detected_time=as_datetime(notice["detected_time"], zone),
        key=key,
        resolved_at=index if notice["is_end"] else None,
        resolved_time=as_datetime(notice["resolved_time"], zone) if notice["is_end"] else None,
    )
