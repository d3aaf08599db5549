"""Forecast a series that changes."""

from typing import Any

from river.time_series import base

from streamhsmm.detector import Detector
from streamhsmm.model import Model
from streamhsmm.river.series import Options, Series


class Forecaster(base.Forecaster):
    """Forecasts the mean over every regime and run length. Exogenous features are ignored.

    Parameters
    ----------
    model
        None needs no tuning: it follows levels, trends and correlated noise.
    refit_every
        Refit the model after every so many observations. None never does.
    window_size
        How many of the latest observations a refit reads.
    max_run_lengths
        The hypotheses kept for each regime.

    Examples
    --------
    >>> forecaster = Forecaster()
    >>> for day in range(100):
    ...     forecaster.learn_one(2.0 * day)
    >>> [round(y) for y in forecaster.forecast(3)]
    [200, 202, 204]
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        refit_every: int | None = None,
        window_size: int = 1000,
        max_run_lengths: int = 16,
    ) -> None:
        self.model = model
        self.refit_every = refit_every
        self.window_size = window_size
        self.max_run_lengths = max_run_lengths
        self._series = Series(Options(model, refit_every, window_size, max_run_lengths))

    @property
    def detector(self) -> Detector:
        """The detector inside, for variances, quantiles and the refitted model."""
        return self._series.detector

    def learn_one(self, y: float | None, x: dict[Any, Any] | None = None) -> None:
        self._series.update(y)

    def forecast(self, horizon: int, xs: list[dict[Any, Any]] | None = None) -> list[Any]:
        return list(self.detector.forecast(horizon).mean.tolist()) if horizon else []
