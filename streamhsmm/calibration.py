"""Turn a budget of false alarms into a threshold."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from streamhsmm import fields, observations
from streamhsmm.default import default_model, with_constant_hazard
from streamhsmm.detector import Detector, checked_model
from streamhsmm.emissions.adaptive import Adaptive
from streamhsmm.hazards import Array
from streamhsmm.model import Model
from streamhsmm.resampling import resampled

_STREAMS = 8
_LOG_ODDS = -25.0, 27.0


class Calibration(NamedTuple):
    """What to give a `Detector` or a `KeyedDetector`."""

    model: Model
    threshold: float


def calibrate(
    interval: float,
    model: Model | None = None,
    quiet: Any = None,
    *,
    max_run_lengths: int = 16,
    seed: int = 0,
) -> Calibration:
    """Find the threshold at which a stream with no change alarms once in `interval` observations.

    The streams are drawn from the model's regimes, or resampled from `quiet`, a stretch of your
    own data with no change in it. The default model's hazard falls with age, and with it the rate
    of false alarms. So it comes back with a constant hazard: use the model that is returned.

    >>> model, threshold = calibrate(1000)
    >>> noise = np.random.default_rng(1).normal(size=100_000)
    >>> 50 < len(Detector(model, threshold=threshold).update_many(noise).alarms) < 200
    True
    """
    with fields.within("interval"):
        interval = fields.between(20, 1e6)(interval)
    values = None if quiet is None else observations.as_array(quiet)
    model = checked_model(model or default_model(() if values is None else values.shape[1:]))
    model = with_constant_hazard(model, mean=max(interval / 5, 100))
    length = int(min(200 * interval, max(2e6, 20 * interval)) / _STREAMS) + 4 * model.chain.lead_in
    rng = np.random.default_rng(seed)
    if values is None:
        streams = [_drawn(model, number, length, rng) for number in range(_STREAMS)]
    else:
        streams = resampled(model, observations.for_model(values, model), _STREAMS, length, rng)
    plain = dataclasses.replace(model, transform=None)

    def excess(log_odds: float) -> float:
        """The log of the alarms raised over those in the budget."""
        detectors = (Detector(plain, max_run_lengths, _chance(log_odds)) for _ in streams)
        raised = sum(
            len(d.update_many(xs).alarm_positions) for d, xs in zip(detectors, streams, strict=True)
        )
        return math.log((raised + 0.3) * interval / sum(map(len, streams)))

    # The rate falls about as the odds rise, so each miss says how far to move.
    (low, high), log_odds, stride = _LOG_ODDS, 1.0, 1.0
    for _ in range(30):
        if abs(miss := excess(log_odds)) < 0.12:
            break
        low, high = (log_odds, high) if miss > 0 else (low, log_odds)
        if high - low < 0.02:
            break
        log_odds, stride = log_odds + stride * miss, 1.5 * stride
        log_odds = log_odds if low < log_odds < high else (low + high) / 2
    if abs(miss) > math.log(2):
        raise ValueError(
            f"no threshold gives a false alarm every {interval:g} observations with this model: "
            f"the nearest is one every {interval / math.exp(miss):.3g}"
        )
    return Calibration(model, _chance(log_odds))


def _chance(log_odds: float) -> float:
    return 1 / (1 + math.exp(-log_odds))


def _drawn(model: Model, number: int, length: int, rng: np.random.Generator) -> Array:
    """One long segment. The streams take the regimes in turn."""
    emission = model.chain.states[number % len(model.chain.states)].emission
    if isinstance(emission, Adaptive):  # it has no law of its own, so take the plainest
        return rng.normal(size=(length, *model.shape))
    return np.asarray(emission.sample(rng, length, np.empty((0, *model.shape))), dtype=float)
