"""What a detector returns."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, fields
from datetime import datetime, tzinfo
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.changes.layout import CHANGES
from streamhsmm.checks import frames
from streamhsmm.clock.ticks import SKIPPED
from streamhsmm.clock.times import as_datetime
from streamhsmm.incidents.incident import Incident, from_notice


@dataclass(frozen=True, slots=True)
class Alarm:
    """A change, reported once.

    Attributes
    ----------
    detected_at
        The index of the observation that raised it.
    changed_at
        The likeliest first index of the new segment.
    probability
        The `change_prob` when the change was found, which is earlier if the alarm had to wait.
    from_regime, to_regime
        Their names, which are equal if a regime renewed into itself.
    change
        What moved most: "level", "spread" (a deviation) or "trend" (a rise for each step). Where
        none of those fits, "shape" (a period, in steps) or "correlation" (with another channel).
    channel
        In which channel, and 0 for a series of plain numbers.
    before, after
        Its values either side. `after` rests on the few observations since the change.
    key
        The series, if the alarm came from a `KeyedDetector`.
    changed_time, detected_time
        The times of those two observations under `every`, and otherwise None.

    Examples
    --------
    >>> from streamhsmm import Detector
    >>> values = np.random.default_rng(0).normal(size=400) + 5 * (np.arange(400) >= 300)
    >>> [alarm] = Detector().update_many(values).alarms
    >>> alarm.changed_at, alarm.change, alarm.after > alarm.before
    (300, 'level', True)
    """

    detected_at: int
    changed_at: int
    probability: float
    from_regime: str
    to_regime: str
    change: str
    channel: int
    before: float
    after: float
    key: Hashable = None
    changed_time: datetime | None = None
    detected_time: datetime | None = None


@dataclass(slots=True, eq=False)
class Step:
    """What is known after one observation.

    Attributes
    ----------
    index
        The observation's position in its stream, from 0.
    regime
        The name of the likeliest regime.
    regime_probs
        The posterior over regimes, in the order of `regime_names`.
    run_length
        The likeliest age of the current segment, 1 on its first observation.
    change_prob
        The probability that a segment began since the last alarm's change.
    log_predictive
        The log density of this observation given the earlier ones, and 0 for a gap.
    forecast_mean, forecast_variance
        Of the next observation: floats, or arrays with an entry for each channel.
    alarm
        The `Alarm` that this observation raised, or None.
    incident, resolved
        With `incidents`, the `Incident` that began here and the one that ended, or None.
    severity
        With `incidents`, how unusual the feed is here, from 0 to 1. What is usual is under 0.5.
    regime_names
        The model's regimes, or with `learn`, those that the stream knows at this step.

    Examples
    --------
    >>> from streamhsmm import Detector
    >>> step = Detector().update(20.0)
    >>> step.index, step.run_length, round(step.forecast_mean), step.alarm
    (0, 1, 20, None)
    """

    index: int
    regime: str
    regime_probs: Array
    run_length: int
    change_prob: float
    log_predictive: float
    forecast_mean: Any
    forecast_variance: Any
    alarm: Alarm | None
    incident: Incident | None = None
    resolved: Incident | None = None
    severity: float = 0.0
    regime_names: tuple[str, ...] = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Step) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in Step.__slots__
        )


def _set_state(record: Any, state: Any) -> None:
    """A pickle of release 0.1.0 lacks the fields that have defaults."""
    names = [field.name for field in fields(record)]
    given = state[1] if isinstance(state, tuple) else dict(zip(names, state, strict=False))
    for field in fields(record):
        object.__setattr__(record, field.name, given.get(field.name, field.default))


Alarm.__setstate__ = Step.__setstate__ = _set_state  # type: ignore[attr-defined]


def alarm_from(record: tuple[Any, ...], index: int, names: Sequence[str], *rest: Any) -> Alarm:
    """Given the fields of an `AlarmReport`, and those of `Alarm` from `key` on."""
    _, changed_at, old, new, change, channel, before, after, *_, prob = record
    moved = CHANGES[change], channel, before, after
    return Alarm(index, changed_at, prob, names[old], names[new], *moved, *rest)


class Findings(NamedTuple):
    """What the clock and incidents add to a batch's reports."""

    zone: tzinfo
    severities: Array
    notices: NDArray[np.void]
    alarm_times: Array | None = None
    """Under `every`: when each alarm's change came, and when it was raised."""
    verdicts: NDArray[np.int8] | None = None
    """Under `every`: what the clock made of each observation."""

    @classmethod
    def joined(cls, parts: Sequence[Any]) -> Self:
        zones, *columns = zip(*parts, strict=True)
        arrays: list[Any] = [None if c[0] is None else np.concatenate(c) for c in columns]
        return cls(zones[0], *arrays)


class Rosters(NamedTuple):
    """Which regimes a stream that learns knew at each step."""

    places: NDArray[np.int32]
    """(rosters, slots): each slot's place in the trace's names, or -1 if it is empty."""
    at: NDArray[np.intp]
    """Each step's roster."""


class Trace:
    """`Step`'s fields as arrays, with an entry for each observation. `trace[i]` is a `Step`.

    A detector's `update_many` makes it.

    Parameters
    ----------
    reports, alarms
        The filter's records of each step and of each alarm.
    source
        What `to_frame` keeps of the input: its library, timestamps and channels.
    findings
        The records of the clock and of incidents.
    rosters
        With `learn`, the regimes that each step's probabilities are of.

    Attributes
    ----------
    index, run_length, change_prob, log_predictive
        As in `Step`.
    forecast_mean, forecast_variance
        The same, with a column for each channel of a vector.
    regime_names, regime_index
        The model's regimes, and the place among them of each observation's likeliest. With
        `learn` they are all the regimes that were known at any of these steps.
    keys
        Each observation's series, if the trace came from a `KeyedDetector`.

    Examples
    --------
    >>> from streamhsmm import Detector
    >>> values = np.random.default_rng(0).normal(size=400) + 5 * (np.arange(400) >= 300)
    >>> trace = Detector().update_many(values)
    >>> len(trace), trace.regime_probs.shape, trace[-1].index
    (400, (400, 2), 399)
    """

    _findings: Findings | None = None
    _rosters: Rosters | None = None

    def __init__(
        self,
        reports: NDArray[np.void],
        alarms: NDArray[np.void],
        regime_names: tuple[str, ...],
        keys: Sequence[Hashable] | None = None,
        source: frames.Source | None = None,
        findings: Findings | None = None,
        rosters: Rosters | None = None,
    ) -> None:
        self._findings, self._rosters = findings, rosters
        self._reports, self._alarms, self._source = reports, alarms, source or frames.Source()
        self.regime_names = regime_names
        self._keys = keys
        self.index: NDArray[np.int64] = reports["index"]
        self.regime_index: NDArray[np.int64] = reports["regime"]
        if rosters is not None:
            self.regime_index = rosters.places[rosters.at, self.regime_index].astype(np.int64)
        self.run_length: NDArray[np.int64] = reports["run_length"]
        self.change_prob: Array = reports["change_prob"]
        self.log_predictive: Array = reports["log_predictive"]
        self.forecast_mean: Array = reports["forecast_mean"]
        self.forecast_variance: Array = reports["forecast_variance"]

    @cached_property
    def keys(self) -> Sequence[Hashable] | None:
        """An array of keys is listed only when they are asked for."""
        keys: Any = self._keys
        listed: Sequence[Hashable] | None = keys.tolist() if isinstance(keys, np.ndarray) else keys
        return listed

    @cached_property
    def regime(self) -> NDArray[np.object_]:
        """The name of each observation's likeliest regime."""
        return np.array(self.regime_names, dtype=object)[self.regime_index]

    @cached_property
    def regime_probs(self) -> Array:
        """(observations, regimes). A regime that was not known at a step has 0 there."""
        probs: Array = self._reports["regime_probs"]
        if self._rosters is None:
            return probs
        spread = np.zeros((len(self), len(self.regime_names) + 1))  # the last is for empty slots
        np.put_along_axis(spread, self._rosters.places[self._rosters.at], probs, axis=1)
        return spread[:, :-1]

    @property
    def is_learned(self) -> bool:
        """Whether the regimes were learned, so that each step may know different ones."""
        return self._rosters is not None

    def posterior_at(self, position: int) -> tuple[tuple[str, ...], Array]:
        """The regimes that were known at one step.

        Parameters
        ----------
        position
            The step's place in this trace.

        Returns
        -------
        Their names, and their probabilities.
        """
        probs = self._reports["regime_probs"][position]
        if self._rosters is None:
            return self.regime_names, probs.copy()
        places = self._rosters.places[self._rosters.at[position]].tolist()
        known = sorted((place, slot) for slot, place in enumerate(places) if place >= 0)
        return tuple(self.regime_names[p] for p, _ in known), probs[[slot for _, slot in known]]

    @cached_property
    def alarm_positions(self) -> NDArray[np.intp]:
        """Where in this trace each of `alarms` was raised."""
        return self._alarms["position"].astype(np.intp)

    @cached_property
    def alarms(self) -> list[Alarm]:
        """The alarms, in the order in which they were raised."""
        raised, steps = self._alarms.tolist(), self._reports[self.alarm_positions]
        # A trace that release 0.1.0 pickled has no delayed alarms, and no field for them.
        if "probability" not in (self._alarms.dtype.names or ()):
            raised = [
                (*row, p) for row, p in zip(raised, steps["change_prob"].tolist(), strict=True)
            ]
        found = self._findings
        moments: list[Any] = [()] * len(raised)
        if found is not None and found.alarm_times is not None:
            moments = [
                [as_datetime(t, found.zone) for t in two] for two in found.alarm_times.tolist()
            ]
        keys = self.keys
        return [
            alarm_from(
                row, index, self.regime_names, None if keys is None else keys[row[0]], *times
            )
            for row, index, times in zip(raised, steps["index"].tolist(), moments, strict=True)
        ]

    @cached_property
    def alarm(self) -> NDArray[np.object_]:
        """An `Alarm` or None for each observation."""
        column = np.full(len(self), None)
        column[self.alarm_positions] = self.alarms
        return column

    @cached_property
    def notices(self) -> list[tuple[int, Incident]]:
        """Each beginning and each end of an incident, in order, with its place in this trace."""
        if self._findings is None:
            return []
        notices, zone, keys = self._findings.notices, self._findings.zone, self.keys
        return [
            (at, from_notice(notice, zone, None if keys is None else keys[at], int(self.index[at])))
            for at, notice in zip(notices["position"].astype(int).tolist(), notices, strict=True)
        ]

    @cached_property
    def incidents(self) -> list[Incident]:
        """The incidents that began, in order."""
        return [incident for _, incident in self.notices if incident.resolved_at is None]

    @cached_property
    def incident(self) -> NDArray[np.object_]:
        """The `Incident` that began, or None, for each observation."""
        return self._column_of_notices(ends=False)

    @cached_property
    def resolved(self) -> NDArray[np.object_]:
        """The `Incident` that ended, or None, for each observation."""
        return self._column_of_notices(ends=True)

    @property
    def severity(self) -> Array:
        """As in `Step`."""
        return np.zeros(len(self)) if self._findings is None else self._findings.severities

    @property
    def is_clocked(self) -> bool:
        """Whether time passed by the timestamps, under `every`."""
        return self._findings is not None and self._findings.verdicts is not None

    @property
    def skipped(self) -> dict[str, int]:
        """Under `every`, how many observations were not weighed, for each reason that any had.

        The reasons are "same_tick", "repeated", "late" and "ahead".
        """
        return {reason: len(at) for reason, at in self.skipped_at.items()}

    @cached_property
    def skipped_at(self) -> dict[str, NDArray[np.intp]]:
        """Their places in this trace."""
        verdicts = None if self._findings is None else self._findings.verdicts
        if verdicts is None or not verdicts.any():
            return {}
        places = {reason: np.flatnonzero(verdicts == each) for reason, each in SKIPPED.items()}
        return {reason: at for reason, at in places.items() if len(at)}

    def _column_of_notices(self, ends: bool) -> NDArray[np.object_]:
        column = np.full(len(self), None)
        for at, incident in self.notices:
            if (incident.resolved_at is not None) == ends:
                column[at] = incident
        return column

    def to_frame(self) -> Any:
        """Tabulate the trace, with a row for each observation.

        Returns
        -------
        A pandas or Polars frame, like the input, with its timestamps.
        """
        columns: dict[str, NDArray[Any]] = {}
        if self.keys is not None:
            columns["key"] = np.fromiter(self.keys, object, len(self))
        columns |= {"index": self.index, "regime": self.regime}
        columns |= frames.by_regime(self.regime_probs, self.regime_names)
        for name in (
            "run_length",
            "change_prob",
            "log_predictive",
            "forecast_mean",
            "forecast_variance",
        ):
            columns[name] = getattr(self, name)
        changed_at = np.full(len(self), np.nan)
        changed_at[self.alarm_positions] = self._alarms["changed_at"]
        columns |= {"alarm": changed_at >= 0, "changed_at": changed_at}
        if self._findings is not None:
            for name in "incident", "resolved":
                columns[name] = np.array(
                    [each and each.kind for each in getattr(self, name)], object
                )
            columns["severity"] = self.severity
        return self._source.frame(columns)

    def __len__(self) -> int:
        return len(self._reports)

    def __getitem__(self, position: int) -> Step:
        if isinstance(position, slice):
            raise TypeError("a trace takes one index: slice its fields, as in trace.regime[:3]")
        mean, variance = self.forecast_mean[position], self.forecast_variance[position]
        names, probs = self.posterior_at(position)
        return Step(
            int(self.index[position]),
            self.regime_names[self.regime_index[position]],
            probs,
            int(self.run_length[position]),
            float(self.change_prob[position]),
            float(self.log_predictive[position]),
            mean.copy() if mean.ndim else float(mean),
            variance.copy() if mean.ndim else float(variance),
            self.alarm[position] if len(self._alarms) else None,
            self.incident[position] if self.notices else None,
            self.resolved[position] if self.notices else None,
            0.0 if self._findings is None else float(self.severity[position]),
            names,
        )

    def __iter__(self) -> Iterator[Step]:
        return (self[position] for position in range(len(self)))

    def __repr__(self) -> str:
        return f"<Trace of {len(self)} observations with {len(self.alarm_positions)} alarms>"
