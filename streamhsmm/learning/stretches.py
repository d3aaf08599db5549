"""Make the regimes of smooth movements describe stretches, and not the phases of one movement.

If a model's errors keep their sign for many steps, its likelihood counts the same evidence that
many times, and every phase seems worth a regime. So a first pass makes a switch that many times
dearer, and the model keeps what it finds as a least duration.
"""

import dataclasses
import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import LARGEST
from streamhsmm.durations import Duration, Geometric
from streamhsmm.emissions.vector_autoregressive import VectorAutoregressive
from streamhsmm.learning.summary import FLICKER
from streamhsmm.model import Model
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.segmentation import best_path


def autocorrelation(errors: Array) -> Array:
    """At lag 1, for each channel, of errors about 0 that may have gaps."""
    errors = errors.reshape(len(errors), -1)
    pairs = ~np.isnan(errors[1:] + errors[:-1])
    later, earlier = np.where(pairs, errors[1:], 0), np.where(pairs, errors[:-1], 0)
    squares = (later**2 + earlier**2).sum(axis=0) / 2
    return np.asarray((later * earlier).sum(axis=0) / squares.clip(min=1e-300))


def reluctant_law(pooled: Model, values: Array) -> Geometric | None:
    """The first pass's durations, if the errors of this model of one regime call for one."""
    emission = pooled.regimes[0].emission
    if not isinstance(emission, VectorAutoregressive):
        return None
    persistence = min(autocorrelation(emission.errors(values)).mean(), 0.999)
    memory = (1 + persistence) / (1 - persistence)  # steps for each independent error
    if memory < FLICKER:
        return None
    # A switch costs about log(n) nats, which is what it takes to say where it is.
    return Geometric(math.exp(min(memory * math.log(len(values)), math.log(LARGEST) - 1)))


def with_durations(model: Model, law: Duration) -> Model:
    regimes = (dataclasses.replace(regime, duration=law) for regime in model.regimes)
    return dataclasses.replace(model, regimes=tuple(regimes))


def law_of_best_paths(model: Model, sequences: list[PreparedHistory], slots: int) -> Duration:
    """With the mean length of their segments, and half their lower quartile for a minimum."""
    starts = [best_path(model, series, slots)[1] for series in sequences]
    steps = sum(len(series.values) for series in sequences)
    whole = np.concatenate([np.diff(each) for each in starts])  # the last ones are cut short
    minimum = max(int(np.quantile(whole, 0.25)) // 2, 1) if len(whole) else 1
    return Geometric(max(steps / sum(map(len, starts)) - minimum, 2), minimum=minimum)
