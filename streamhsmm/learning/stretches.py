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
from streamhsmm.emissions import Emission
from streamhsmm.emissions.vector_autoregressive import VectorAutoregressive
from streamhsmm.learning.summary import FLICKER
from streamhsmm.model import Model
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.segmentation import best_path


def memory_of(errors: Array) -> float:
    """The steps that make one independent error, by the lag-1 autocorrelation of the channels."""
    pairs = ~np.isnan(errors[1:] + errors[:-1])
    later, earlier = np.where(pairs, errors[1:], 0), np.where(pairs, errors[:-1], 0)
    squares = (later**2 + earlier**2).sum(axis=0) / 2
    each = (later * earlier).sum(axis=0)[squares > 0] / squares[squares > 0]
    persistence = float(np.clip(each.sum() / max(len(each), 1), 0, 0.999))
    return (1 + persistence) / (1 - persistence)


def reluctant_law(pooled: Emission, values: Array) -> Geometric | None:
    """The first pass's durations, if the errors of one regime for all the values call for one."""
    assert isinstance(pooled, VectorAutoregressive)
    if (memory := memory_of(pooled.errors(values))) < FLICKER:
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
