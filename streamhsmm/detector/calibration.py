"""Turn a budget of false alarms into a threshold."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks import fields
from streamhsmm.detector.detector import Detector, checked_model
from streamhsmm.detector.resampling import resampled
from streamhsmm.emissions.adaptive import Adaptive
from streamhsmm.model import Model, observations, transforms
from streamhsmm.model.default import default_model, with_constant_hazard, with_shape

_STREAMS = 8
_LOWEST_ODDS, _SUREST, _HIGHEST_ODDS, _STRICTEST = -25.0, 7.0, 27.0, 200.0


class Calibration(NamedTuple):
    """What to give a `Detector` or a `KeyedDetector`, from `calibrate`.

    Attributes
    ----------
    model
        The model for which the threshold holds.
    threshold
        The `change_prob` that keeps to the budget.

    Examples
    --------
    >>> model, threshold = calibrate(200)
    >>> Detector(model, threshold=threshold).threshold == threshold
    True
    """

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

    The default model's hazard falls with age, and with it the rate of false alarms. So it comes
    back with a constant hazard: use the model that is returned.

    Parameters
    ----------
    interval
        The mean number of observations between false alarms, from 20 to 1,000,000.
    model
        The model to calibrate. None is the default one.
    quiet
        A stretch of your own data with no change in it, from which streams are resampled. Without
        it they are drawn from the model's regimes.
    max_run_lengths
        That of the detector which will use the result.
    seed
        For the simulated streams.

    Returns
    -------
    The `model` and the `threshold` to give a `Detector` or a `KeyedDetector`.

    Examples
    --------
    >>> model, threshold = calibrate(1000)
    >>> noise = np.random.default_rng(1).normal(size=100_000)
    >>> 50 < len(Detector(model, threshold=threshold).update_many(noise).alarms) < 200
    True
    """
    with fields.within("interval"):
        interval = fields.between(20, 1e6)(interval)
    values = None if quiet is None else observations.as_array(quiet)
    model = checked_model(model or default_model())
    model = model if values is None else with_shape(model, values.shape[1:])
    length = int(min(200 * interval, max(2e6, 20 * interval)) / _STREAMS) + 4 * model.chain.warm_up
    rng, dial = np.random.default_rng(seed), _Dial(model, interval, max_run_lengths)
    if values is None:
        streams = [_drawn(model, number, length, rng) for number in range(_STREAMS)]
        return dial.at(_search(dial, streams))
    values = transforms.apply(model.transform, observations.for_model(values, model))
    strictness = _search(dial, resampled(model, values, _STREAMS, length, rng))
    # Resampling loses slow structure, so the stretch itself must not plainly break the budget.
    expected = len(values) / interval
    most = math.ceil(expected + 2 * math.sqrt(expected))
    while strictness < dial.highest and dial.alarms(strictness, values) > most:
        strictness = min(strictness + max(0.25, 0.1 * strictness), dial.highest)
    return dial.at(strictness)


@dataclasses.dataclass(frozen=True)
class _Dial:
    """Strictness is the threshold's log odds. Past `_SUREST`, it lowers the default's hazard."""

    model: Model
    interval: float
    max_run_lengths: int

    @property
    def highest(self) -> float:
        return _HIGHEST_ODDS if with_constant_hazard(self.model, 100) is self.model else _STRICTEST

    def at(self, strictness: float) -> Calibration:
        log_odds = min(strictness, _SUREST) if self.highest == _STRICTEST else strictness
        mean = max(self.interval / 5, 100) * math.exp(strictness - log_odds)
        return Calibration(with_constant_hazard(self.model, mean), 1 / (1 + math.exp(-log_odds)))

    def alarms(self, strictness: float, transformed: Array) -> int:
        model, threshold = self.at(strictness)
        untransformed = dataclasses.replace(model, transform=None)
        trace = Detector(untransformed, self.max_run_lengths, threshold).update_many(transformed)
        return len(trace.alarm_positions)


def _search(dial: _Dial, streams: list[Array]) -> float:
    """The rate falls about as the odds rise, so each miss says how far to move."""
    low, high, strictness, stride = _LOWEST_ODDS, dial.highest, 1.0, 1.0
    allowed = sum(map(len, streams)) / dial.interval
    for _ in range(30):
        miss = math.log((sum(dial.alarms(strictness, xs) for xs in streams) + 0.3) / allowed)
        low, high = (strictness, high) if miss > 0 else (low, strictness)
        if abs(miss) < 0.12 or high - low < 0.02:
            break
        strictness, stride = strictness + stride * miss, 1.5 * stride
        strictness = strictness if low < strictness < high else (low + high) / 2
    if abs(miss) > math.log(2):
        raise ValueError(
            f"no threshold gives a false alarm every {dial.interval:g} observations with this "
            f"model: the nearest is one every {dial.interval / math.exp(miss):.3g}"
        )
    return strictness


def _drawn(model: Model, number: int, length: int, rng: np.random.Generator) -> Array:
    """One long segment. The streams take the regimes in turn."""
    emission = model.chain.states[number % len(model.chain.states)].emission
    if isinstance(emission, Adaptive):  # it has no law of its own, so take the plainest
        return rng.normal(size=(length, *model.shape))
    return np.asarray(emission.sample(rng, length, np.empty((0, *model.shape))), dtype=float)
