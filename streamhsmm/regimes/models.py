"""What has been learned, as an ordinary model."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.model import Model
from streamhsmm.model.regime import Regime
from streamhsmm.regimes import laws, renewal
from streamhsmm.regimes.state import Learned, unpack

_HEAVY = 0.15  # the tail from which independent values are Student's t, and not normal
_LEAST_LENGTH = 10.0  # of a regime none of whose segments has ended
_OUTLASTS = 2.0  # times the mean length
_LONGEST_SHAPED = 1e5  # a mean length past which only a geometric law is cheap to tabulate


class Window(NamedTuple):
    """All channels at their lags and now, oldest first."""

    weight: float
    """How many windows it rests on."""
    mean: Array
    covariance: Array


def window_of(learned: Learned, moments: Array) -> Window:
    """From (groups, rows). Before a regime has windows of its own, it has the feed's noise."""
    sizes, habits = learned.sizes, learned.habits
    channel = np.tile(np.arange(sizes.channels), sizes.lags + 1)
    least, mean, covariance = math.inf, np.zeros(len(channel)), np.zeros((len(channel),) * 2)
    for group, rows in enumerate(moments):
        own = np.flatnonzero(channel // sizes.group == group)
        count, mean[own], covariance[np.ix_(own, own)] = unpack(rows, len(own))
        least = min(least, count)
    unsure = np.where(habits["moved"] > 0, habits["noise"], 1.0) * (least < laws.PRIOR_LASTS)
    floor = (habits["least_error"] + unsure)[channel]
    own_shares = max(laws.ROUNDING, (sizes.group - 1) / (least + 1) ** 2) * covariance.diagonal()
    return Window(least, mean, covariance + np.diag(floor + own_shares))


def model_of(learned: Learned, names: dict[int, str], transform: str | None) -> Model:
    """`names` has each slot's, in the order that the regimes are to have."""
    slots, entries = list(names), learned.entries
    counts = learned.transitions[np.ix_(slots, slots)] + renewal.TRANSITION_PRIOR
    np.fill_diagonal(counts, len(slots) == 1)
    steps = entries["steps"][slots] + 1
    regimes = [
        {
            "name": name,
            "emission": emission_of(learned, window_of(learned, learned.moments(slot))),
            "duration": duration_of(entries[slot], _age_of(learned, slot)),
        }
        for slot, name in names.items()
    ]
    return Model.from_dict(
        {
            "regimes": regimes,
            "transitions": counts / counts.sum(axis=1, keepdims=True),
            "initial": steps / steps.sum(),
            "transform": transform,
        }
    )


def emission_of(learned: Learned, window: Window) -> dict[str, Any]:
    """The simplest family that describes the windows: lags must pay, by the BIC."""
    (count, mean, covariance), size = window, learned.sizes.channels
    scales = np.sqrt(covariance.diagonal())
    correlations, lagged = covariance / scales / scales[:, None], len(mean) - size
    lower = np.linalg.cholesky(correlations)
    slopes = np.linalg.solve(lower[:lagged, :lagged].T, lower[lagged:, :lagged].T).T
    slopes *= scales[lagged:, None] / scales[:lagged]
    gain = np.linalg.slogdet(correlations[lagged:, lagged:])[1] / 2
    gain -= np.log(lower.diagonal()[lagged:]).sum()
    cost = size * learned.sizes.group * learned.sizes.lags * math.log(count + 1) / 2
    tail = float(learned.habits["tail"].mean())
    fields: dict[str, Any]
    if count > 2 * learned.sizes.window and count * gain > cost and np.abs(slopes).max() < 1e6:
        noise = scales[lagged:, None] * lower[lagged:, lagged:]
        fields = {
            "intercept": mean[lagged:] - slopes @ mean[:lagged],
            "coefficients": np.array(np.hsplit(slopes, learned.sizes.lags)[::-1]),
            "variance": noise @ noise.T,
        }
        family = "autoregressive"
    elif tail > _HEAVY:
        squares = covariance[lagged:, lagged:] * (1 - laws.TAIL_NARROWS * tail)
        fields = {"mean": mean[lagged:], "scale": squares if learned.sizes.shape else squares**0.5}
        family, fields["dof"] = "student_t", 1 / tail
    else:
        family, fields = (
            "gaussian",
            {"mean": mean[lagged:], "variance": covariance[lagged:, lagged:]},
        )
    if not learned.sizes.shape:
        fields = {
            n: np.ravel(v) if n == "coefficients" else np.squeeze(v) for n, v in fields.items()
        }
    return {"family": family} | {name: np.asarray(v).tolist() for name, v in fields.items()}


def _age_of(learned: Learned, slot: int) -> float:
    """Of the regime's present segment, or 0 if the stream is in another."""
    age = learned.entries["last_seen"][slot] + 1 - learned.head["began"]
    return float(age) if slot == learned.head["slot"] else 0.0


def duration_of(entry: Any, age: float) -> dict[str, Any]:
    """The negative binomial is the gamma law's counterpart among whole numbers.

    A segment that is far older than those that have ended counts as one of them. Otherwise the calm
    after a few brief visits would be expected to end at every step.
    """
    count, lengths, squares = entry[["ended", "lengths", "squares"]].item()
    if count < 1:
        return {"family": "geometric", "mean": max(float(entry["steps"]), _LEAST_LENGTH)}
    if age > _OUTLASTS * lengths / count:
        count, lengths, squares = count + 1, lengths + age, squares + age * age
    mean, shape = renewal.gamma_law(count, lengths, squares)
    if shape <= 1 or not 2 <= mean <= _LONGEST_SHAPED:
        return {"family": "geometric", "mean": max(mean, 2.0)}
    excess = max(mean * mean / shape - (mean - 1), 1e-4 * (mean - 1) ** 2)  # over Poisson's
    return {"family": "negative_binomial", "mean": mean, "shape": (mean - 1) ** 2 / excess}


def new_regime(learned: Learned, moments: Array) -> Regime:
    """A candidate, as a regime."""
    window = window_of(learned, moments.reshape(learned.sizes.groups, -1))
    duration = {"family": "geometric", "mean": max(window.weight, renewal.FIRST_OFFSET)}
    return Regime.from_dict(
        {"name": "\0new", "emission": emission_of(learned, window), "duration": duration}
    )
