"""Forecast a series that changes."""

from typing import Any

from river.time_series import base

from streamhsmm.detector import Detector
from streamhsmm.river.estimator import Estimator
from streamhsmm.river.series import Series


class Forecaster(Estimator, base.Forecaster):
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
    learn
        Find and name regimes as the stream goes, starting from those of `model` if it is given.
    max_regimes
        The most that `learn` keeps.

    Examples
    --------
    >>> forecaster = Forecaster()
    >>> for day in range(100):
    ...     forecaster.learn_one(2.0 * day)
    >>> [round(y) for y in forecaster.forecast(3)]
    [200, 202, 204]
    """

    @property
    def detector(self) -> Detector:
        """The detector inside, for variances, quantiles and the refitted model."""
        return self._series.detector

    def learn_one(self, y: float | None, x: dict[Any, Any] | None = None) -> None:
        """Take in the next value.

        Parameters
        ----------
        y
            A number or a vector. None and NaN are gaps.
        x
            Ignored.
        """
        with self._lock:
            self._series.update(y)

    def forecast(self, horizon: int, xs: list[dict[Any, Any]] | None = None) -> list[Any]:
        """Forecast the next values.

        Parameters
        ----------
        horizon
            How many.
        xs
            Ignored.

        Returns
        -------
        The mean of each.
        """
        return list(self.detector.forecast(horizon).mean.tolist()) if horizon else []

    def _start(self) -> None:
        self._series = Series(self._checked_options())

    def _reconfigure(self, model_changed: bool) -> None:
        self._series.reconfigure(self._checked_options(), model_changed)
