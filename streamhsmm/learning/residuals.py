"""A history as quantiles under a model. If the model is right, they are independent and uniform."""

import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.pointers import address_of
from streamhsmm.detector.predictions import predictive_cdf
from streamhsmm.model import Model
from streamhsmm.smoothing.engines import offline_engine
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.sampling import draw_paths

_MOST_CHECKED = 5000  # each step is a call into Python, and more would only find slighter faults
_RUN = 250  # of consecutive steps, so that memory shows


def value_quantiles(
    model: Model, sequences: list[PreparedHistory], max_run_lengths: int, rng: np.random.Generator
) -> list[Array]:
    """For each sequence, (steps, channels): where each value fell in its one-step forecast.

    A count falls anywhere in its own share of the law (Smith 1985). A long history is checked in
    evenly spaced runs. The other steps are NaN, like gaps and the steps that only fill lags.
    """
    seen = [~np.isnan(s.values).reshape(len(s.values), -1).all(axis=1) for s in sequences]
    every, passed, found = math.ceil(sum(map(np.count_nonzero, seen)) / _MOST_CHECKED), 0, []
    for series, present in zip(sequences, seen, strict=True):
        steps = np.flatnonzero(present)
        chosen = (passed + np.arange(len(steps))) // _RUN % max(every, 1) == 0
        chosen &= ~series.warming_up(model.chain.warm_up)[steps]
        found.append(_quantiles_at(steps[chosen].tolist(), model, series, max_run_lengths, rng))
        passed += len(steps)
    return found


def _quantiles_at(
    steps: list[int],
    model: Model,
    series: PreparedHistory,
    max_run_lengths: int,
    rng: np.random.Generator,
) -> Array:
    engine = offline_engine(model, series, max_run_lengths)
    state, values = engine.new_state(), series.values.reshape(len(series.values), -1)
    address, quantiles = np.array([address_of(state)]), np.full(values.shape, np.nan)
    for last, step in zip([0, *steps], steps, strict=False):
        engine.run(address, series.values[last:step])
        for channel in np.flatnonzero(~np.isnan(values[step])).tolist():
            cdf, x = predictive_cdf(engine, state, channel), values[step, channel]
            high = cdf(x)
            low = high if model.outcomes is None else cdf(x - 1) if x else 0.0
            quantiles[step, channel] = low + (high - low) * rng.random()
    return quantiles


def duration_quantiles(
    model: Model, sequences: list[PreparedHistory], max_run_lengths: int, rng: np.random.Generator
) -> dict[str, Array]:
    """For each regime, where the lengths of its segments fell in their laws.

    The segments are those of one path drawn from the posterior. The most probable path would not
    do: it passes over short segments, even under the right model.
    """
    found: dict[str, list[Array]] = {name: [np.empty(0)] for name in model.names}
    for series in sequences if model.switching is None else ():  # switching bends the laws
        ((states, starts),) = draw_paths(
            model, series, 1, int(rng.integers(2**32)), max_run_lengths
        )
        lengths = np.diff(starts, append=len(series.values))
        begun_inside = (starts > 0) | (series.start_prob(model) == 1)
        goes_on = (starts == starts[-1]) & (series.end != "known")
        for s in np.unique(states).tolist():
            own, state = begun_inside & (states == s), model.chain.states[s]
            hazards = state.duration.hazards.at(np.arange(1, lengths.max() + 1))
            below = 1 - np.append(1, np.cumprod(1 - hazards))
            low, high = below[lengths[own] - 1], np.where(goes_on[own], 1, below[lengths[own]])
            found[model.names[state.regime]].append(low + (high - low) * rng.random(len(low)))
    return {name: np.concatenate(parts) for name, parts in found.items()}
