"""A trellis whose backward pass is Expectation Correction."""

from dataclasses import dataclass

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks import fields
from streamhsmm.compiled import callbacks, mixtures
from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import address_of
from streamhsmm.emissions import Emission
from streamhsmm.emissions.helpers.kalman import COMPONENTS, MEAN
from streamhsmm.emissions.state_space import StateSpace
from streamhsmm.filter.engine import Engine
from streamhsmm.filter.layout import AGE, STATS
from streamhsmm.smoothing import correction
from streamhsmm.smoothing.trellis import Departures, Hidden, Trellis

_SLIGHT = 1e-6  # a less probable Gaussian is left out of the departures


@dataclass(frozen=True)
class Method(fields.Checked):
    """How to smooth a hidden state. `smooth` describes the fields."""

    method: str = "expectation_correction"
    components: int | None = None
    samples: int = 0

    def __post_init__(self) -> None:
        self.check(
            method=lambda name: fields.one_of(name, ("expectation_correction", "kim"), "method"),
            components=fields.optional(fields.whole(1, 1024)),
            samples=fields.whole(0, 100_000),
        )


class HiddenTrellis(Trellis):
    def __init__(self, engine: Engine, steps: int, longest: int, method: Method) -> None:
        super().__init__(engine, steps, longest, lists_segments=False)
        count, slots = self.posterior.shape
        size, forward = engine.model.chain.hidden_size, engine.model.chain.components
        backward, words = method.components or forward, mixtures.words(size)
        self._smoothed, self._filtered = np.zeros((steps, count, words)), np.zeros((steps, words))
        self._outcomes = np.zeros((len(self.flows), count, slots, forward, count))
        self._moves, self._starts = (
            np.zeros((count, 1 + 2 * size, 1 + 2 * size)),
            np.zeros((count, words)),
        )
        self._origins = np.array([origin_of(s.emission)[:size] for s in engine.model.chain.states])
        half = np.random.default_rng(0).standard_normal(((method.samples + 1) // 2, size))
        arrays = {
            "normals": np.vstack([half, -half]),
            "later": np.zeros(count * slots * backward * words),
            "earlier": np.zeros(count * slots * backward * words),
            "parents": np.zeros(count * slots * forward * correction.parent_words(size)),
            "working": np.zeros(3 * words),
            "origins": self._origins,
            "moves": self._moves,
            "starts": self._starts,
            "smoothed": self._smoothed,
            "filtered": self._filtered,
            "outcomes": self._outcomes,
        }
        pin = self._pinned
        numbers: dict[str, float] = {"size": size, "components": backward, "slots": slots}
        numbers["samples"] = -1 if method.method == "kim" else method.samples
        self._correction = pin.records(
            correction.Correction, [{**numbers, **{n: pin(a) for n, a in arrays.items()}}]
        )

    def begin(self, state: Array, posterior: Array) -> None:
        super().begin(state, posterior)
        compile_kernel(correction.begin)(*self.addresses, self._correction, address_of(state))

    def run_backward(self, last: int, n: int, at: int = 0) -> None:
        if not at:
            self._outcomes[:] = 0
        compile_kernel(correction.run_backward)(*self.addresses, self._correction, last, n, at)
        callbacks.raise_failure()

    def hidden(self, n: int) -> Hidden:
        states = range(len(self.posterior) if len(self._outcomes) else 0)
        return Hidden(self._smoothed[:n], self._filtered[:n], list(map(self._departures, states)))

    def _departures(self, s: int) -> Departures:
        size, outcomes = self.engine.model.chain.hidden_size, self._outcomes[:, s]
        step, slot, c = np.nonzero(outcomes.sum(axis=-1) > _SLIGHT)
        rows = self.engine.blocks_of(self.records, s)[step, slot // WIDTH, :, slot % WIDTH]
        shape = len(rows), outcomes.shape[2], MEAN + size + size * size
        gaussians = rows[:, STATS + COMPONENTS :].reshape(shape)[np.arange(len(c)), c, MEAN:]
        means, covariances = gaussians[:, :size], gaussians[:, size:].reshape(-1, size, size)
        return Departures(s, rows[:, AGE], means, covariances, outcomes[step, slot, c])

    def dynamics(self) -> tuple[Array, Array]:
        moves = np.tril(self._moves) + np.tril(self._moves, -1).swapaxes(1, 2)
        starts = zip(self._starts[:, None], self._origins, strict=True)
        return moves, np.array([scatter_of(start, np.empty((1, 0)), at) for start, at in starts])


def trellis_for(engine: Engine, steps: int, longest: int, method: Method) -> Trellis:
    if engine.model.chain.hidden_size:
        return HiddenTrellis(engine, steps, longest, method)
    return Trellis(engine, steps, longest)


def moments_of(components: Array) -> tuple[Array, Array]:
    """The means and covariances of components, along the last axis. Empty ones give zeros."""
    size = int(np.sqrt(components.shape[-1]))
    gaussians = np.where(components[..., :1] > 0, components[..., 1:], 0)
    return gaussians[..., :size], gaussians[..., size:].reshape(*components.shape[:-1], size, size)


def collapsed(components: Array) -> tuple[Array, Array]:
    """The moments of each step's mixture, from (steps, components, words)."""
    weights, (means, covariances) = components[..., 0], moments_of(components)
    weights = weights / weights.sum(axis=1, keepdims=True)
    mean = np.einsum("tc,tci->ti", weights, means)
    apart = means - mean[:, None]
    covariance = np.einsum(
        "tc,tcij->tij", weights, covariances + apart[..., None] * apart[..., None, :]
    )
    return mean, (covariance + covariance.swapaxes(1, 2)) / 2


def origin_of(emission: Emission) -> Array:
    assert isinstance(emission, StateSpace)
    return emission.origin


def scatter_of(components: Array, values: Array, origin: Array) -> Array:
    """The weighted scatter of (1, state, value) about `origin`, over steps whose value is whole."""
    whole = ~np.isnan(values).any(axis=1)
    weights, (means, covariances) = components[whole, 0], moments_of(components[whole])
    rows, size = np.column_stack([np.ones(len(means)), means, values[whole]]), means.shape[1]
    rows[:, 1:] -= origin
    scatter: Array = (rows.T * weights) @ rows
    scatter[1 : 1 + size, 1 : 1 + size] += np.einsum("t,tij->ij", weights, covariances)
    return scatter
