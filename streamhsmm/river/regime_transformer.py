"""Turn the filter's belief into features."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from river import base

from streamhsmm.river.features import FeatureEstimator


class RegimeTransformer(FeatureEstimator, base.Transformer):
    """Gives each feature's regime probabilities, run length, change probability and forecast.

    `transform_one(x)` takes `x` as the next observation, so call it before `learn_one(x)`. A
    pipeline does.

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

    Examples
    --------
    >>> transformer = RegimeTransformer()
    >>> for minute in range(200):
    ...     transformer.learn_one({"load": (50 if minute < 150 else 90) + minute * 7 % 5})
    >>> features = transformer.transform_one({"load": 91})
    >>> round(features["load_run_length"], -1), round(features["load_forecast_mean"], -1)
    (50, 90.0)
    """

    @property
    def _supervised(self) -> bool:
        # A pipeline has an unsupervised step learn before it transforms. That would count each
        # observation twice in training, and once in prediction. The target itself is never read.
        return True

    def learn_one(self, x: dict[Hashable, Any], y: Any = None) -> None:
        self._learn(x)

    def transform_one(self, x: dict[Hashable, Any]) -> dict[Hashable, Any]:
        features: dict[Hashable, Any] = {}
        for names, series, _, step in self._read(x):
            prefix = "_".join(map(str, names))
            regimes = series.detector.model.names
            for regime, probability in zip(regimes, step.regime_probs.tolist(), strict=True):
                features[f"{prefix}_regime_{regime}"] = probability
            features[f"{prefix}_run_length"] = step.run_length
            features[f"{prefix}_change_prob"] = step.change_prob
            for name, mean in zip(names, np.ravel(step.forecast_mean).tolist(), strict=True):
                features[f"{name}_forecast_mean"] = mean
        return features
