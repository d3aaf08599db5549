"""Turn the filter's belief into features."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from streamhsmm.river.features import FeatureEstimator, Reading
from streamhsmm.river.grouper import TransformsFirst


class RegimeTransformer(FeatureEstimator, TransformsFirst):
    """Gives each feature's regime probabilities, run length, change probability and forecast.

    `transform_one(x)` takes `x` as the next observation, so call it before `learn_one(x)`. A
    pipeline does. `RegimeTransformer() * "key"` follows the features of each key apart.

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

    Examples
    --------
    >>> transformer = RegimeTransformer()
    >>> for minute in range(200):
    ...     transformer.learn_one({"load": (50 if minute < 150 else 90) + minute * 7 % 5})
    >>> features = transformer.transform_one({"load": 91})
    >>> round(features["load_run_length"], -1), round(features["load_forecast_mean"], -1)
    (50, 90.0)
    """

    def learn_one(self, x: dict[Hashable, Any], y: Any = None) -> None:
        """Take in an observation. If one feature is refused, none is taken.

        Parameters
        ----------
        x
            Features by name. None and NaN are gaps.
        y
            Ignored.
        """
        self._learn(x)

    def transform_one(self, x: dict[Hashable, Any]) -> dict[Hashable, Any]:
        """Describe an observation as the next one, without taking it in.

        Parameters
        ----------
        x
            Features by name. None and NaN are gaps.

        Returns
        -------
        For a feature "load": "load_regime_" and each regime's name, "load_run_length",
        "load_change_prob" and "load_forecast_mean".
        """
        with self._lock:
            return dict(pair for reading in self._read(x) for pair in _features(reading))


def _features(reading: Reading) -> Iterator[tuple[Hashable, Any]]:
    names, _, _, step = reading
    prefix, regimes = "_".join(map(str, names)), step.regime_names
    for regime, probability in zip(regimes, step.regime_probs.tolist(), strict=True):
        yield f"{prefix}_regime_{regime}", probability
    yield f"{prefix}_run_length", step.run_length
    yield f"{prefix}_change_prob", step.change_prob
    for name, mean in zip(names, np.ravel(step.forecast_mean).tolist(), strict=True):
        yield f"{name}_forecast_mean", mean
