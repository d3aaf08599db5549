"""One series inside an estimator: its detector, and the window that its model is refitted from."""

import collections
import copy
import logging
from dataclasses import dataclass
from typing import Any, Self

import streamhsmm
from streamhsmm.checks import fields
from streamhsmm.checks.channels import Names
from streamhsmm.detector import Detector
from streamhsmm.detector.detector import checked_model
from streamhsmm.detector.results import Step
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model, observations
from streamhsmm.model.default import default_model, is_default
from streamhsmm.regimes import starting

PLAIN = frozenset({float, int, bool})
WARM_ITERATIONS = 20  # a window overlaps the last one, so the model starts near its optimum


@dataclass(frozen=True)
class Options(fields.Checked):
    """The arguments that all estimators share, checked before any series exists."""

    model: Model | None
    refit_every: int | None
    window_size: int
    max_run_lengths: int
    threshold: float = Settings.threshold
    min_change: float = Settings.min_change
    min_duration: int = Settings.min_duration
    incidents: bool = Settings.incidents
    learn: bool = Settings.learn
    max_regimes: int = Settings.max_regimes

    def __post_init__(self) -> None:
        if self.model is not None:
            checked_model(self.model)
        self.check(refit_every=fields.optional(fields.whole(1, 2**53)))
        self.check(window_size=fields.whole(1, 10**9))
        if self.settings.learn and self.refit_every is not None:
            raise fields.ModelError(
                "does not combine with learn, which needs no refit", "refit_every"
            )
        if self.learn and self.model is not None:
            starting.regimes_in(self.model)

    @property
    def settings(self) -> Settings:
        return Settings(
            self.max_run_lengths,
            self.threshold,
            min_change=self.min_change,
            min_duration=self.min_duration,
            incidents=self.incidents,
            learn=self.learn,
            max_regimes=self.max_regimes,
        )


def as_numbers(x: Any, channels: Names | None = None) -> Any:
    """An observation as a number or a new list of numbers, with NaN for a gap.

    If it names its channels, they are put in the order of `channels`.
    """
    if type(x) in PLAIN:
        return x
    try:
        values, _ = observations.in_order(*observations.with_names([x]), channels)
        return values[0].tolist()
    except observations.ObservationError as error:
        raise observations.ObservationError(error.problem) from None


class Series:
    def __init__(self, options: Options) -> None:
        self.detector = Detector(options.model, **options.settings.to_dict())
        self.latest: Step | None = None
        self._refit_every = options.refit_every
        self._window: collections.deque[Any] = collections.deque(maxlen=options.window_size)
        self._since_refit = 0

    @property
    def given_model(self) -> Model:
        """The model in use, or with `learn`, that from which learning started."""
        return self.detector._engine.model

    def update(self, x: Any) -> Step:
        step = self.latest = self.detector.update(x)
        if self._refit_every is not None:
            self._window.append(self.as_numbers(x))
            self._since_refit += 1
            if self._since_refit >= self._refit_every:
                self._refit()
        return step

    def as_numbers(self, x: Any) -> Any:
        """An observation with its channels in the detector's order."""
        return as_numbers(x, self.detector._channels)

    def reconfigure(self, options: Options, model_changed: bool) -> None:
        """Keep the belief, and a refitted model too unless another was asked for."""
        model = self.given_model
        if model_changed:
            model, self.latest = options.model or default_model(model.shape), None
        self.detector._switch(model, options.settings)
        self._refit_every = options.refit_every
        self._window = collections.deque(self._window, options.window_size)
        if options.refit_every is None:  # or a later refit would read values from either side
            self._window.clear()
            self._since_refit = 0

    def __copy__(self) -> Self:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        duplicate.detector, duplicate._window = copy.copy(self.detector), self._window.copy()
        return duplicate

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
