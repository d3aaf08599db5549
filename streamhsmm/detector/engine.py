"""What a detector asks of its engine: traces, single steps, and the handover of a stream."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array, Integers, Records
from streamhsmm.checks import frames
from streamhsmm.checks import labels as named
from streamhsmm.clock import layout as cycles
from streamhsmm.clock import ticks, times
from streamhsmm.compiled.jit import bound_to
from streamhsmm.detector import predictions
from streamhsmm.detector.results import Findings, Step, Trace, alarm_from
from streamhsmm.detector.stages import Outcome, StagedEngine, bad_time
from streamhsmm.detector.stepping import Stepping
from streamhsmm.filter.belief import Belief
from streamhsmm.filter.engine import Results
from streamhsmm.filter.handover import hand_over
from streamhsmm.filter.settings import Settings
from streamhsmm.incidents import layout as incidents
from streamhsmm.incidents import watch
from streamhsmm.model import Model

News = int | Outcome
"""Of one step: its alarms plus twice its notices, or all of its results."""


@dataclass(slots=True)
class Stepper:
    """Calls for one observation. A step does nothing, and gives None, unless that is plain."""

    step: Callable[[Any], Any]
    """Gives the `Step`, or else `News`."""
    step_at: Callable[[Any, Any], Any]
    """The same, given a timestamp too."""
    told: Callable[[News, Hashable], Step]
    """Makes the `Step` from the news, and the series' key."""
    glance_under: Callable[[float], Callable[[Any], float | News | None]]
    """Makes a `step` that gives only the forecast's mean while `change_prob` is under this."""
    report: Records
    severity: Array


class DetectorEngine(StagedEngine):
    """For streams that share one model. `LiveEngine` answers the same for those that learn."""

    def read_labels(self, labels: Any, count: int, state: Array) -> Integers | None:
        return named.indices(labels, self.model.names, count)

    def trace(
        self,
        outcome: Outcome,
        keys: Sequence[Hashable] | None = None,
        source: frames.Source | None = None,
    ) -> Trace:
        reports, alarms, found = outcome
        return Trace(reports, alarms, self.model.names, keys, source, found)

    def model_in(self, state: Array) -> Model:
        """The model that a stream runs."""
        return self.model

    def run_lengths(self, state: Array) -> predictions.RunLengths:
        return predictions.run_length_posterior(self.read(state))

    def as_ordinary(self, state: Array, with_lags: bool = False) -> tuple[Model, Belief]:
        """A model and a belief that an `Engine` can go on from."""
        return self.model, self.read(state)

    def holds(self, model: Model, settings: Settings, belief: Belief) -> bool:
        """Whether a belief that was formed under these can be written as it is."""
        return model.shape == self.model.shape and not settings.learn

    def take_over(self, state: Array, old: "DetectorEngine") -> Belief:
        """This engine's belief about a stream that another has followed."""
        model, belief = old.as_ordinary(state, with_lags=True)
        return hand_over(belief, model, self.model, self.settings.slots)

    def stepper(self, address: Integers) -> Stepper:
        """Bind `follow` ahead of time, for one plain observation."""
        x = np.zeros((1, *self.model.shape))
        batch, results = self.batch(address, x)
        (rows, alarms), run = results, bound_to(self.kernel, batch, results)
        report, severity = np.zeros_like(rows) if self._every else rows, np.zeros(1)
        stages, notices = [(self.kernel, batch)], np.empty(2, incidents.Notice.dtype)
        found = Findings(self.zone, severity, notices) if self.watcher else None
        if self.watcher:
            argument = self.watcher.argument(address, x, rows, None, None, severity, notices)
            stages.append((watch.run, argument))
        stepping = Stepping(self.model, x, report, severity)
        step, admit = stepping.call(stages, not self.settings.learn), stepping.call([])
        finish = stepping.call([], makes_step=True)
        if self.calls_python:  # a user's function may raise, and only a batch can be undone
            step = admit = declined

        @functools.cache
        def timed() -> Callable[[Any], News]:
            return self._timed_step(address, x, run, results, report, severity, notices)

        def step_at(value: Any, time: Any) -> Any:
            if not (self._every or self.watcher):
                return step(value)
            return None if self.model.shape or admit(value) is None else timed()(time)

        def told(news: News, key: Hashable) -> Step:
            if news in (0, 1) and not self.settings.learn:  # a lone alarm needs no trace
                step: Any = finish(None)  # any plain value would do, since it runs no stage
                if news:
                    step.alarm = alarm_from(alarms.tolist()[0], step.index, self.model.names, key)
                return step  # type: ignore[no-any-return]
            if isinstance(news, int):
                own = found and found._replace(notices=notices[: news // 2])
                news = Outcome(report, alarms[: news % 2], own)
            return self.trace(news, [key])[0]

        def glance_under(calm: float) -> Callable[[Any], Any]:
            is_simple = not (self.model.shape or self.calls_python or self.needs_ticks)
            return stepping.call(stages, calm=calm) if is_simple else declined

        untimed = (lambda value: step_at(value, None)) if self.needs_ticks else step
        return Stepper(untimed, step_at, told, glance_under, report, severity)

    def _timed_step(
        self,
        address: Integers,
        x: Array,
        run: Callable[[], int],
        results: Results,
        report: Records,
        severity: Array,
        notices: Records,
    ) -> Callable[[Any], News]:
        """Each stage's kernel, called in turn. A gap, a restart or an alarm goes a batch's way."""
        placed, rows = np.zeros(1, ticks.Tick.dtype), results.reports
        heights = np.zeros((1, 1), cycles.Height.dtype)
        cycle = heights if self._bins else None
        place = self._placer(address, placed)
        turn = look = date = _nothing
        if self._bins:
            turn = self._cycler(address, x, placed, heights)
        if self.watcher:
            look = bound_to(
                watch.run, self.watcher.argument(address, x, rows, placed, cycle, severity, notices)
            )
        if self._every:
            quiet = results._replace(alarms=results.alarms[:0])
            date = self._dater(address, placed, cycle, quiet, report, np.empty(0))
        value, now, news = map(_cell, (x, heights["now"][0], heights["news"][0]))
        seconds, again, offset, verdict, gaps = (
            _cell(placed[name]) for name in ("time", "again", "offset", "verdict", "gaps")
        )
        every, zone, subtracts = self._every, self.zone, self._subtracts

        def step(time: Any) -> News:
            seconds[0], again[0], offset[0] = times.read_in(time, zone)
            if every and math.isnan(seconds[0]):
                raise bad_time(time, None)
            place()
            turn()
            if gaps[0] or (subtracts and news[0] == cycles.TRANSFORMED):
                outcome = self._follow_ticks(address, x, None, placed, cycle)
                placed["row"] = 0
                return outcome
            if verdict[0] == ticks.TAKEN:
                given = value[0]
                value[0] = given - now[0] if subtracts else given
                raised, value[0] = run(), given
                if raised:
                    return self._after_filter(address, x, placed, cycle, results)
            written = look()
            date()
            return 2 * written

        return step


def _cell(array: NDArray[Any]) -> Any:
    """A view whose item is read and written in a fraction of the time that numpy takes."""
    return array.data


def _nothing() -> int:
    return 0


def declined(x: Any) -> None:
    """A step to which nothing is plain."""
