"""Small models, as JSON, that many tests share."""

import numpy as np

from tests.families import CASES


def gaussian(mean, variance=1):
    return {"family": "gaussian", "mean": mean, "variance": variance}


def geometric(mean):
    return {"family": "geometric", "mean": mean}


def negative_binomial(mean, shape):
    return {"family": "negative_binomial", "mean": mean, "shape": shape}


def table(*pmf):
    return {"family": "table", "pmf": list(pmf)}


def model_of(emissions, durations, transitions=None, **more):
    """Regimes named a, b, ... One duration law serves them all."""
    count = len(emissions)
    durations = durations if isinstance(durations, list) else [durations] * count
    others = (1 - np.eye(count)) / (count - 1) if count > 1 else np.eye(1)
    return {
        "format": 1,
        "regimes": [
            {"name": name, "emission": emission, "duration": duration}
            for name, emission, duration in zip("abcdefghijkl", emissions, durations, strict=False)
        ],
        "transitions": others.tolist() if transitions is None else transitions,
        "initial": [1 / count] * count,
    } | more


def low_and_high(low, high, variance, length):
    """Two normal regimes that take turns, with segments of this mean length."""
    regimes = [
        {"name": name, "emission": gaussian(mean, variance), "duration": geometric(length)}
        for name, mean in (("low", low), ("high", high))
    ]
    return {"regimes": regimes}


def mixed_changes():
    """A brief rise, a small one, a large one at 300, and a fall."""
    levels = np.repeat([100, 150, 100, 107, 140, 100], [100, 10, 90, 100, 100, 100])
    return levels + np.random.default_rng(0).normal(size=len(levels))


def tiny(case):
    """Segments of a few steps, and self-renewals, so that every path matters."""
    durations = [
        negative_binomial(3, 2) | {"maximum": 12},
        table(0.2, 0.1, 0.3, 0.1, 0.1, 0.1, 0.05, 0.05),
    ]
    return model_of(CASES[case].emissions, durations, [[0.3, 0.7], [0.6, 0.4]], initial=[0.6, 0.4])


def roomy(case):
    """Segments long enough to tell apart, and to learn from."""
    durations = [
        negative_binomial(25, 8) | {"maximum": 90},
        negative_binomial(40, 5) | {"maximum": 150},
    ]
    return model_of(CASES[case].emissions, durations)


CALM_AND_STORM = {
    "format": 1,
    "regimes": [
        {"name": "calm", "emission": gaussian(0, 1), "duration": geometric(200)},
        {"name": "storm", "emission": gaussian(0, 25), "duration": negative_binomial(60, 4)},
    ],
    "transitions": [[0, 1], [1, 0]],
    "initial": [0.5, 0.5],
}

LEVELS = model_of(
    [{"family": "normal_inverse_gamma", "mean": 0, "kappa": 0.05, "alpha": 3, "beta": 2}],
    geometric(250),
)

# Three regimes that overlap heavily, with durations of 200 +- 47: a hard case for pruning.
OVERLAPPING = model_of([gaussian(-0.5), gaussian(0), gaussian(0.5)], negative_binomial(200, 19.7))


def switching_autoregression(duration=None):
    """The example of Chiappa (2014), section 3.4.1."""
    emissions = [
        {"family": "autoregressive", "intercept": 0, "coefficients": slopes, "variance": 1}
        for slopes in ([1.8, -0.92], [1.75, -0.95], [1.8, -0.98])
    ]
    rounded_normal = {
        "family": "normal",
        "mean": 75,
        "variance": 500,
        "minimum": 30,
        "maximum": 120,
    }
    return model_of(emissions, duration or rounded_normal)
