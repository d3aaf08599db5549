"""Score each observation by how badly it was forecast."""

import math
from collections.abc import Hashable
from dataclasses import KW_ONLY, replace
from typing import Any

from streamhsmm.river.estimator import with_parameters
from streamhsmm.river.features import FeatureEstimator, Reading
from streamhsmm.river.series import Options

try:
    from river.base import AnomalyDetector as BaseDetector
except ImportError:  # where older releases of river keep it
    from river.anomaly.base import (  # type: ignore[import-not-found,no-redef]
        AnomalyDetector as BaseDetector,
    )


@with_parameters
class AnomalyDetector(FeatureEstimator, BaseDetector):
    """Scores how surprising features are, given the regime that each one is in.

    A score is in nats, has no units, and is summed over the features. A normal value that lies z
    deviations from its forecast scores z² / 2. After a lasting change, scores return to normal.

    Parameters
    ----------
    model
        The model of each feature, or one with a channel for each of `on`. None needs no tuning.
    on
        The feature or features to follow. None follows all that are numbers.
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
    incidents
        Score by how unusual the features are instead: the highest `Step.severity` among them. That
        is from 0 to 1, and incidents start at 0.5.

    Examples
    --------
    >>> detector = AnomalyDetector()
    >>> for minute in range(200):
    ...     detector.learn_one({"load": 50 + minute * 7 % 5})
    >>> detector.score_one({"load": 52}) < 2 < 8 < detector.score_one({"load": 90})
    True
    """

    _: KW_ONLY
    incidents: bool = False

    def _checked_options(self) -> Options:
        return replace(super()._checked_options(), incidents=self.incidents)

    def learn_one(self, x: dict[Hashable, Any]) -> None:
        """Take in an observation. If one feature is refused, none is taken.

        Parameters
        ----------
        x
            Features by name. None and NaN are gaps.
        """
        self._learn(x)

    def score_one(self, x: dict[Hashable, Any]) -> float:
        """Score an observation as the next one, without taking it in.

        Parameters
        ----------
        x
            Features by name. None and NaN are gaps.

        Returns
        -------
        How surprising it is, in nats: 0 or more. With `incidents`, its severity.
        """
        with self._lock:
            if self.incidents:
                return max((reading.step.severity for reading in self._read(x)), default=0.0)
            return math.fsum(map(_surprise, self._read(x)))


def _surprise(reading: Reading) -> float:
    """How far the log density lies below the peak of a normal law with the forecast's variance."""
    surprise = -reading.step.log_predictive
    if surprise == 0:  # a gap, or one of the first values, which the model does not weigh
        return 0.0
    if reading.series.given_model.outcomes is not None:  # a probability has no units
        return surprise
    variances = reading.series.next_variance()
    if not reading.series.given_model.shape:
        return max(surprise - _log_width(variances), 0.0)
    for value, variance in zip(reading.series.as_numbers(reading.value), variances, strict=True):
        if not math.isnan(value):
            surprise -= _log_width(variance)
    return max(surprise, 0.0)


def _log_width(variance: float) -> float:
    """Tails too heavy for a variance leave the score in the model's own units."""
    return 0.5 * math.log(2 * math.pi * variance) if 0 < variance < math.inf else 0.0
