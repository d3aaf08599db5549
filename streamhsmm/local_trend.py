"""A ready-made state space model: a local level, with or without a local trend."""

import numpy as np

from streamhsmm import fields
from streamhsmm.model import Model

# Each regime's mean duration, and the deviations of a step in level and in slope, over the noise's.
_REGIMES = {"drifting": (200, (0.05, 0.002)), "jolting": (2, (5, 0.3))}
_FIRST_DEVIATIONS = 1000, 10


def local_trend(noise: float, level: float, trend: bool) -> Model:
    with fields.within("noise"):
        noise = fields.positive(noise)
    size = 2 if trend else 1

    def covariance(deviations: tuple[float, float]) -> object:
        return np.diag(np.square(noise * np.array(deviations[:size])))

    shared = {
        "family": "state_space",
        "transition": np.triu(np.ones((size, size))),
        "observation": np.eye(1, size),
        "observation_noise": [[noise**2]],
        "initial_mean": [level, 0][:size],
        "initial_covariance": covariance(_FIRST_DEVIATIONS),
        "reset": False,
    }
    regimes = [
        {
            "name": name,
            "emission": shared | {"transition_noise": covariance(steps)},
            "duration": {"family": "geometric", "mean": mean},
        }
        for name, (mean, steps) in _REGIMES.items()
    ]
    return Model.from_dict({"regimes": regimes, "initial": [0.99, 0.01]})
