"""Run the clock before the filter, and incidents after it.

Each stage is a kernel of its own that goes through a whole batch, and is compiled only when it is
asked for. None reads the state of another, so the order in which they meet a stream is free.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array, Integers, Records
from streamhsmm.checks import frames
from streamhsmm.checks.fields import shown
from streamhsmm.clock import calendar, marks, ticks, times
from streamhsmm.clock import layout as cycles
from streamhsmm.compiled.jit import bound_to
from streamhsmm.compiled.pointers import Struct, address_of, array_at
from streamhsmm.detector import dating
from streamhsmm.detector.results import Findings
from streamhsmm.filter import policy, reviewing
from streamhsmm.filter.belief import Belief, prior_belief
from streamhsmm.filter.engine import Engine, Results
from streamhsmm.filter.intake import NO_LABEL
from streamhsmm.filter.layout import AGE, WEIGHT
from streamhsmm.filter.settings import Settings
from streamhsmm.incidents import layout as incidents
from streamhsmm.incidents import watch
from streamhsmm.incidents.incident import Incident, from_notice
from streamhsmm.incidents.plan import Watcher
from streamhsmm.model import Model
from streamhsmm.model.observations import ObservationError

_MOST_ROWS = 1 << 16  # ticks that the filter is given at once, however many gaps a batch has


class Outcome(NamedTuple):
    reports: Records
    alarms: Records
    findings: Findings | None


class StagedEngine(Engine):
    """An engine with the stages that its settings ask for."""

    def __init__(self, model: Model, settings: Settings) -> None:
        emissions = [state.emission for state in model.chain.states]
        self._every, self.zone = settings.every or 0.0, times.zone_of(settings.timezone)
        self._period: int = max(getattr(emission, "period", 1) for emission in emissions)
        # A fitted model knows its levels, so only the default one is given what a cycle leaves.
        is_adaptive = all(e.family == "adaptive" for e in emissions) and not model.transform
        self._subtracts = is_adaptive and not settings.learn and 0 < self._every <= times.DAY
        in_a_day = times.DAY / self._every if self._every else 0
        self._day_ticks = self._period if self._period > 1 else in_a_day
        is_cycled = self._subtracts or (settings.incidents and not model.transform)
        self._bins = min(int(self._day_ticks), cycles.MOST_BINS) if is_cycled else 0
        self._scratch = np.zeros(calendar.SCRATCH_WORDS if self._bins else 0)
        super().__init__(model, settings)
        self.watcher: Watcher | None = None
        if settings.incidents:
            start, words = self._section_starts[incidents.SECTION], self.report_dtype.itemsize // 8
            self.watcher = Watcher(
                model,
                settings.learn * settings.max_regimes,
                start,
                words,
                in_a_day,
                self._bins > 0,
                self._subtracts,
            )

    @property
    def needs_ticks(self) -> bool:
        """Whether the clock runs even for observations that come with no times."""
        return bool(self._every or self._bins)

    def read_times(self, given: Any, xs: Any, count: int) -> times.Times | None:
        """Check a batch's times. None if there are none, or no stage that would use them."""
        if not (self._every or self.watcher):
            return None
        given = frames.times_of(xs) if given is None else given
        if given is None:
            if self._every and count:
                raise bad_time(None, 0)
            return None
        read = times.read(given, self.zone)
        if len(read.seconds) != count:
            raise ValueError(f"there are {len(read.seconds)} times for {count} observations")
        if self._every and np.isnan(read.seconds).any():
            position = int(np.isnan(read.seconds).argmax())
            raise bad_time(list(given)[position], position)
        return read

    def follow(
        self, addresses: Integers, xs: Array, labels: Integers | None, when: times.Times | None
    ) -> Outcome:
        """`run`, with the stages."""
        if not len(xs) or (when is None and not self.needs_ticks):
            results = self.run(addresses, xs, labels)
            if self.watcher is None and not self._every:
                return Outcome(*results, None)
            found = self._findings(addresses, xs, results.reports, None, None)
            return Outcome(*results, found)
        touched = set(addresses.tolist()) if self.calls_python else ()
        before = {address: array_at(address, self.state_words).copy() for address in touched}
        try:
            placed = self._place(addresses, len(xs), when)
            heights = self._heights(addresses, xs, placed)
            return self._follow_ticks(addresses, xs, labels, placed, heights)
        except BaseException:  # from a user's function
            for address, state in before.items():
                array_at(address, self.state_words)[:] = state
            raise

    def pass_time(self, addresses: Integers, keys: Sequence[Hashable], time: Any) -> list[Incident]:
        """The silences that begin by this time, in these streams."""
        if self.watcher is None:
            raise ValueError("only a detector with incidents=True notices a silence")
        (now,) = times.read([time], self.zone).seconds
        if math.isnan(now):
            raise ValueError(f"{shown(time)} is not a date, or a count since 1970")
        notices = self.watcher.pass_time(addresses, now)
        return [from_notice(each, self.zone, keys[int(each["position"])]) for each in notices]

    def heights_ahead(self, state: Array, steps: int) -> Array:
        """What the calendar adds to the forecast of each of the next ticks."""
        shape = steps, *self.model.shape
        (clock,) = self._clock_of(state) if self._subtracts else [None]
        if clock is None or not clock["taken"]:
            return np.zeros(shape)
        trial, gaps = state.copy(), np.full(shape, np.nan)
        address = np.array([address_of(trial)])
        when = times.read(clock["last"] + self._every * np.arange(1, steps + 1), self.zone)
        heights = self._heights(address, gaps, self._place(address, steps, when))
        assert heights is not None
        now = heights["now"]
        # The filter will start again where the cycle is first taken out, or put back.
        return np.where((heights["news"] == cycles.TRANSFORMED).cumsum(0), 0, now).reshape(shape)

    def write(self, belief: Belief, state: Array) -> None:
        super().write(belief, state)
        if self._every and dating.MARKS not in belief.sections:  # it has had no `every`
            self._section_of(state, ticks.SECTION)[:] = ticks.new_section(belief.index)
        if self._every and belief.index:
            self._renew_latest(belief, state)

    def open_incidents(self, state: Array, key: Hashable) -> list[Incident]:
        if self.watcher is None:
            return []
        notices = incidents.open_notices(self._section_of(state, incidents.SECTION))
        return [from_notice(notice, self.zone, key) for notice in notices]

    def _new_sections(self) -> dict[str, Array]:
        sections = super()._new_sections()
        if self._every or self.settings.incidents:
            sections[ticks.SECTION] = ticks.new_section()
        if self._every:
            sections[dating.MARKS] = np.zeros(marks.WORDS)
            sections[dating.LATEST] = np.zeros(self.report_dtype.itemsize // 8)
        if self._bins:
            sections[cycles.SECTION] = cycles.new_section(self._bins, self.channels)
        if self.settings.incidents:
            sections[incidents.SECTION] = incidents.new_section(self.channels, self._bins > 0)
        return sections

    def _follow_ticks(
        self,
        addresses: Integers,
        xs: Array,
        labels: Integers | None,
        placed: Records,
        heights: Records | None,
    ) -> Outcome:
        parts = []
        for part, restarts in self._parts(placed, heights):
            own = addresses[part] if len(addresses) > 1 else addresses
            if restarts:
                self._restart(array_at(int(own[0]), self.state_words))
            known = None if labels is None else labels[part]
            cycle = None if heights is None else heights[part]
            parts.append(self._follow_part(own, xs[part], known, placed[part], cycle))
            parts[-1].alarms["position"] += part.start
            parts[-1].findings.notices["position"] += part.start  # type: ignore[union-attr]
        if len(parts) == 1:
            return parts[0]
        reports, alarms, findings = zip(*parts, strict=True)
        return Outcome(np.concatenate(reports), np.concatenate(alarms), Findings.joined(findings))

    def _parts(self, placed: Records, heights: Records | None) -> Iterator[tuple[slice, bool]]:
        """Cut a batch where a stream's filter starts again, and where it has too many gaps."""
        restarts: list[int] = []
        if self._subtracts and heights is not None and heights["news"].any():
            restarts = np.flatnonzero((heights["news"] == cycles.TRANSFORMED).any(axis=1)).tolist()
        cuts, rows = {0, *restarts}, (placed["gaps"] + 1).cumsum()
        if rows[-1] > _MOST_ROWS:
            cuts.update((np.flatnonzero(np.diff(rows // _MOST_ROWS)) + 1).tolist())
        starts, restarting = sorted(cuts), set(restarts)
        for start, end in zip(starts, [*starts[1:], len(placed)], strict=True):
            yield slice(start, end), start in restarting

    def _follow_part(
        self,
        addresses: Integers,
        xs: Array,
        labels: Integers | None,
        placed: Records,
        heights: Records | None,
    ) -> Outcome:
        taken = placed["verdict"] == ticks.TAKEN
        counts = placed["gaps"] + taken
        placed["row"] = rows = counts.cumsum() - 1
        values, streams = xs, addresses
        if self._subtracts and heights is not None:
            values = xs - heights["now"].reshape(xs.shape)
        if (counts != 1).any():
            values = _spaced(values, rows, taken, math.nan)
            labels = None if labels is None else _spaced(labels, rows, taken, NO_LABEL)
            streams = addresses.repeat(counts) if len(addresses) > 1 else addresses
        return self._after_filter(addresses, xs, placed, heights, self.run(streams, values, labels))

    def _after_filter(
        self,
        addresses: Integers,
        xs: Array,
        placed: Records,
        heights: Records | None,
        results: Results,
    ) -> Outcome:
        reports, alarms = results
        found = self._findings(addresses, xs, reports, placed, heights)
        if not self._every:
            return Outcome(reports, alarms, found)
        dated, alarm_times = np.empty(len(xs), self.report_dtype), np.empty((len(alarms), 2))
        kept = self._dater(addresses, placed, heights, results, dated, alarm_times)()
        verdicts = placed["verdict"].astype(np.int8)
        found = found._replace(alarm_times=alarm_times[:kept], verdicts=verdicts)
        return Outcome(dated, alarms[:kept], found)

    def _findings(
        self,
        addresses: Integers,
        xs: Array,
        reports: Records,
        placed: Records | None,
        heights: Records | None,
    ) -> Findings:
        if self.watcher is None:
            return Findings(self.zone, np.zeros(len(xs)), np.empty(0, incidents.Notice.dtype))
        severities, notices = np.empty(len(xs)), np.empty(2 * len(xs), incidents.Notice.dtype)
        look = bound_to(
            watch.run,
            self.watcher.argument(addresses, xs, reports, placed, heights, severities, notices),
        )
        return Findings(self.zone, severities, notices[: look()].copy())

    def _place(self, addresses: Integers, count: int, when: times.Times | None) -> Records:
        placed = np.zeros(count, ticks.Tick.dtype)
        placed["time"], placed["again"], placed["offset"] = when or (math.nan, math.nan, 0)
        self._placer(addresses, placed)()
        return placed

    def _heights(self, addresses: Integers, xs: Array, placed: Records) -> Records | None:
        if not self._bins:
            return None
        heights = np.empty((len(xs), self.channels), cycles.Height.dtype)
        self._cycler(addresses, xs, placed, heights)()
        return heights

    def _placer(self, addresses: Integers, placed: Records) -> Callable[[], Any]:
        return _bound(
            ticks.place,
            ticks.Placing,
            addresses,
            start=self._section_starts[ticks.SECTION],
            ticks=placed,
            count=len(placed),
            every=self._every,
            period=self._period,
        )

    def _cycler(
        self, addresses: Integers, xs: Array, placed: Records, heights: Records
    ) -> Callable[[], Any]:
        return _bound(
            calendar.follow,
            calendar.Cycling,
            addresses,
            start=self._section_starts[cycles.SECTION],
            ticks=placed,
            count=len(xs),
            xs=xs,
            heights=heights,
            channels=self.channels,
            bins=self._bins,
            tick=1 / self._day_ticks,
            scratch=self._scratch,
        )

    def _dater(
        self,
        addresses: Integers,
        placed: Records,
        heights: Records | None,
        results: Results,
        dated: Records,
        alarm_times: Array,
    ) -> Callable[[], int]:
        return _bound(
            dating.run,
            dating.Dating,
            addresses,
            marks_start=self._section_starts[dating.MARKS],
            latest_start=self._section_starts[dating.LATEST],
            ticks=placed,
            count=len(placed),
            every=self._every,
            heights=heights,
            subtracts=self._subtracts,
            channels=self.channels,
            words=self.report_dtype.itemsize // 8,
            rows=results.reports,
            reports=dated,
            alarms=results.alarms,
            alarm_count=len(results.alarms),
            alarm_times=alarm_times,
        )

    def _restart(self, state: Array) -> None:
        """What the filter has learned of the values does not hold for what a cycle leaves."""
        sections = self.read(state).sections
        for name in reviewing.SECTION, policy.SECTION:
            sections.pop(name, None)
        fresh = prior_belief(self.model, self.settings.slots, self.start)
        state[:] = 0
        self.write(dataclasses.replace(fresh, sections=sections), state)

    def _renew_latest(self, belief: Belief, state: Array) -> None:
        """After a change of model, a skipped observation must not repeat the old one's report."""
        latest, labels = self._section_of(state, dating.LATEST), len(self.model.regimes)
        weights = np.array([rows[WEIGHT] for rows in belief.hypotheses])
        probs = weights.sum(axis=1) @ self.model.chain.membership
        is_sound = latest[1] in range(labels) and 1 <= latest[2] <= 2**53
        if not (is_sound and np.allclose(latest[5 : 5 + labels], probs)):
            s, slot = np.unravel_index(weights.argmax(), weights.shape)
            latest[1:3] = probs.argmax(), belief.hypotheses[s][AGE, slot]
            latest[5 : 5 + labels] = probs
            if not self.calls_python:  # a restore must not run a user's function
                latest[5 + labels :] = self.forecast(state).ravel()

    def _clock_of(self, state: Array) -> Records:
        return self._section_of(state, ticks.SECTION).view(ticks.Clock.dtype)


def _spaced(values: NDArray[Any], rows: Integers, taken: Any, gap: float) -> NDArray[Any]:
    spaced = np.full((rows[-1] + 1, *values.shape[1:]), gap, values.dtype)
    spaced[rows[taken]] = values[taken]
    return spaced


def bad_time(time: Any, position: int | None) -> ObservationError:
    if time is None and not position:
        return ObservationError("has no time, which `every` needs", position)
    problem = f"has the time {shown(time)}, but `every` needs a date or a count since 1970"
    return ObservationError(problem, position)


def _bound(
    kernel: Callable[[int], Any], kind: type[Struct], streams: Integers, **given: Any
) -> Callable[[], Any]:
    """A call of the kernel on these fields, which keeps their arrays alive."""
    given |= {"streams": streams, "stride": len(streams) > 1}
    fields = {n: address_of(v) if isinstance(v, np.ndarray) else v or 0 for n, v in given.items()}
    return bound_to(kernel, kind.array([fields]), given)
