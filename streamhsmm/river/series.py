"""One series inside an estimator: its detector, and the window that its model is refitted from."""

import collections
import logging
from dataclasses import dataclass
from typing import Any

import streamhsmm
from streamhsmm.checks import fields
from streamhsmm.detector import Detector
from streamhsmm.detector.detector import checked_model
from streamhsmm.detector.results import Step
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model, observations
from streamhsmm.model.default import is_default

WARM_ITERATIONS = 20  # a window overlaps the last one, so the model starts near its optimum


@dataclass(frozen=True)
class Options(fields.Checked):
    """The arguments that all estimators share, checked before any series exists."""

    model: Model | None
    refit_every: int | None
    window_size: int
    max_run_lengths: int
    threshold: float = Settings.threshold

    def __post_init__(self) -> None:
        if self.model is not None:
            checked_model(self.model)
        self.check(refit_every=fields.optional(fields.whole(1, 2**53)))
        self.check(window_size=fields.whole(1, 10**9))
        Settings(self.max_run_lengths, self.threshold)


def as_numbers(x: Any) -> Any:
    """An observation as a number or a new list of numbers, with NaN for a gap."""
    if type(x) in (float, int, bool):
        return x
    try:
        return observations.as_array([x])[0].tolist()
    except observations.ObservationError as error:
        raise observations.ObservationError(error.problem) from None


class Series:
    def __init__(self, options: Options) -> None:
        self.detector = Detector(options.model, options.max_run_lengths, options.threshold)
        self.latest: Step | None = None
        self._refit_every = options.refit_every
        self._window: collections.deque[Any] = collections.deque(maxlen=options.window_size)
        self._since_refit = 0

    def update(self, x: Any) -> Step:
        step = self.latest = self.detector.update(x)
        if self._refit_every is not None:
            self._window.append(as_numbers(x))
            self._since_refit += 1
            if self._since_refit == self._refit_every:
                self._refit()
        return step

    def next_variance(self) -> Any:
        """The variance of the next observation. Reading the latest step is quickest."""
        if self.latest is None:
            return self.detector.forecast().variance[0]
        return self.latest.forecast_variance

    def _refit(self) -> None:
        self._since_refit = 0
        window, model = list(self._window), self.detector.model
        try:
            if is_default(model):  # it has no parameters to start from
                fitted = streamhsmm.fit(window, n_regimes=2, seed=0)
            else:
                fitted = streamhsmm.fit(window, start=model, max_iterations=WARM_ITERATIONS)
        except ValueError as error:  # a window of gaps, say, must not stop the stream
            logging.getLogger("streamhsmm").warning("streamhsmm: skipped a refit: %s", error)
            return
        self.detector.set_model(fitted.model)
        self.latest = None  # its forecast is the old model's
