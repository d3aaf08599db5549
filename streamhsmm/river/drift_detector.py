"""Report changes in a stream of values, or of a classifier's errors."""

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np
from river import base

from streamhsmm.checks import fields
from streamhsmm.detector import Detector
from streamhsmm.detector.engine import declined
from streamhsmm.detector.results import Alarm, Step
from streamhsmm.durations import BetaGeometric
from streamhsmm.emissions.beta_bernoulli import BetaBernoulli
from streamhsmm.model import Model
from streamhsmm.model.regime import Regime
from streamhsmm.river.estimator import Estimator, with_parameters
from streamhsmm.river.series import Options, Series

DIRECTIONS = ("auto", "both", "up", "down")
_LONGEST_BACKLOG = 1024  # errors, which cost half as much in a batch
_MOST_FORECASTS = 64  # that wait to be averaged

# Chosen on simulated error rates and river's synthetic streams. Low rates are a little likelier,
# and the hazard falls with age, so that a long calm does not add up to an alarm.
_ERRORS = Regime("errors", BetaBernoulli(alpha=1, beta=2), BetaGeometric(alpha=1, beta=2000))
ERROR_MODEL = Model((_ERRORS,), ((1.0,),), (1.0,))


@with_parameters
class DriftDetector(Estimator, base.DriftAndWarningDetector):
    """Detects drift in values of any scale, or in the 0/1 errors of a classifier.

    Parameters
    ----------
    model
        None needs no tuning. It follows an error rate while the stream holds only 0s and 1s, and
        uses the model of `streamhsmm.Detector()` from the first other value.
    threshold
        The probability of a change at which a drift is reported.
    warning_threshold
        The probability from which a warning is. It is never reported together with a drift.
    direction
        Which changes of the mean count: "up", "down" or "both". "auto" is "up" while following an
        error rate, since a learner that improves should be left alone, and otherwise "both".
        None is "both".
    min_change
        Report only a drift of at least this share of the level before it.
    min_duration
        Report a drift only once it has lasted this many observations. Warnings do not wait.
    refit_every
        Refit the model after every so many observations. None never does.
    window_size
        How many of the latest observations a refit reads.
    max_run_lengths
        The hypotheses kept for each regime.
    learn
        Find and name regimes as the stream goes, starting from those of `model` if it is given.
    max_regimes
        The most that `learn` keeps.

    Examples
    --------
    >>> detector = DriftDetector()
    >>> for i in range(2000):
    ...     detector.update(i % 10 == 0 or (i >= 1001 and i % 2 == 1))
    ...     if detector.drift_detected:
    ...         print(1000 < i < 1050)
    True
    """

    _: KW_ONLY
    threshold: float = 0.9
    warning_threshold: float = 0.7
    direction: str | None = "auto"
    min_change: float = 0.0
    min_duration: int = 0

    def _start(self) -> None:
        self._series = Series(self._checked_options())
        self._errors = self._new_errors()
        self._backlog: list[float | None] = []
        self._alarm: Alarm | None = None
        self._level, self._level_count = 0.0, 0  # the mean forecast since the last change
        self._forecasts: list[float] = []  # which that mean has yet to take in
        self._unbind()

    @property
    def alarm(self) -> Alarm | None:
        """The latest drift, with the index that it dates back to. None before the first."""
        return self._alarm

    def update(self, x: Any) -> None:
        """Take in the next value, and set `drift_detected` and `warning_detected`.

        Parameters
        ----------
        x
            A number, a vector or a classifier's 0/1 error. None and NaN are gaps.
        """
        try:  # as in `Detector.update`, `with` would cost too much
            self._lock.acquire()
            glance = self._glance
            found, forecasts = glance(x), self._forecasts
            if found is not None and self._errors is not None:
                self._backlog.append(x)
            if type(found) is float:
                self._drift_detected = self._warning_detected = False
                forecasts.append(found)
                if len(forecasts) < _MOST_FORECASTS:
                    return
                self._average_forecasts()
            else:
                self._judge(self._step(x) if found is None else self._stepper.told(found, None))
            if len(self._backlog) >= _LONGEST_BACKLOG:
                self._catch_up()
        finally:
            self._lock.release()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {name: state[name] for name in state if name not in ("_stepper", "_glance")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        lacked: dict[str, Any] = {"_backlog": [], "_forecasts": []}  # by release 0.1.0
        super().__setstate__(lacked | state)
        self._unbind()

    def _unbind(self) -> None:
        """`_glance` goes straight to a detector's memory, so this comes before any is replaced."""
        self._glance: Callable[[Any], Any] = declined
        self._stepper: Any = None

    def _step(self, x: Any) -> Step:
        bound, glance = self._stepper, self._glance
        self._unbind()
        number = self._as_number(x)
        if self._errors is None:
            step = self._series.update(x if number is None else number)
        elif number in (0, 1) or number != number:
            step = self._errors.update(number)
            self._backlog.append(number)
        else:
            step = self._leave_errors(x if number is None else number)
        stepper = None if self.refit_every else (self._errors or self._series.detector)._stepper
        if stepper:
            glance = glance if stepper is bound else stepper.glance_under(self.warning_threshold)
            self._stepper, self._glance = stepper, glance
        return step

    def _average_forecasts(self) -> None:
        if count := len(self._forecasts):
            self._level_count += count
            self._level += (sum(self._forecasts) / count - self._level) * count / self._level_count
            self._forecasts.clear()

    def _judge(self, step: Step) -> None:
        self._average_forecasts()
        if (alarm := step.alarm) is None:
            is_suspect = step.change_prob >= self.warning_threshold
            self._warning_detected = is_suspect and self._is_in_direction(step)
            self._drift_detected, self._level_count = False, self._level_count + 1
            self._level = self._level + (step.forecast_mean - self._level) / self._level_count
        else:
            self._drift_detected, self._warning_detected = self._is_in_direction(step), False
            self._alarm = alarm if self._drift_detected else self._alarm
            self._level = step.forecast_mean
            self._level_count = step.index + 1 - alarm.changed_at

    @property
    def _direction(self) -> str:
        return "both" if self.direction is None else self.direction

    def _checked_options(self) -> Options:
        with fields.within("warning_threshold"):
            fields.between(0, 1)(self.warning_threshold)
        with fields.within("direction"):
            fields.one_of(self._direction, DIRECTIONS, "direction")
        return replace(
            super()._checked_options(),
            threshold=self.threshold,
            min_change=self.min_change,
            min_duration=self.min_duration,
        )

    def _reconfigure(self, model_changed: bool) -> None:
        options = self._checked_options()
        self._unbind()
        self._average_forecasts()
        self._catch_up()
        self._series.reconfigure(options, model_changed)
        if model_changed or self.learn:  # an error rate can be followed only from the start
            self._errors = None if self._level_count else self._new_errors()
        elif self._errors is not None:
            self._errors._switch(self._errors.model, options.settings)

    def _new_errors(self) -> Detector | None:
        if self.model is not None or self.learn:
            return None
        return Detector(ERROR_MODEL, **self._checked_options().settings.to_dict())

    def _as_number(self, x: Any) -> Any:
        """None for a vector, which is passed on as it is, with the names of its channels."""
        numbers = self._series.as_numbers(x)
        if not isinstance(numbers, list):
            return numbers
        if self.direction in ("up", "down"):
            raise ValueError(f"a vector has no direction: it cannot drift {self.direction}")
        return None

    def _leave_errors(self, x: Any) -> Step:
        detector = copy.copy(self._series.detector)  # so that a refused value changes nothing
        detector.update_many(self._backlog)
        step = detector.update(x)
        self._series.detector, self._errors, self._backlog = detector, None, []
        return step

    def _catch_up(self) -> None:
        """The default model also sees the 0s and 1s, to judge the first other value by them."""
        if self._backlog:
            self._series.detector.update_many(np.array(self._backlog, float))
            self._backlog = []

    def _is_in_direction(self, step: Step) -> bool:
        if self._direction == "both" or (self.direction == "auto" and self._errors is None):
            return True
        # `_level` also averages over the changes that were too small or too brief to be told.
        if step.alarm is not None and step.alarm.change == "level":
            return (step.alarm.after < step.alarm.before) == (self.direction == "down")
        return bool(step.forecast_mean < self._level) == (self.direction == "down")
