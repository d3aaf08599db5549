"""A hidden state with linear Gaussian dynamics, seen through noise (Chiappa 2014, section 3.5)."""

import functools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, learnable
from streamhsmm.checks.fields import Matrix, ModelError, Vector
from streamhsmm.compiled.callbacks import Callback
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH, Lanes
from streamhsmm.compiled.pointers import Floats, Pinned, Rows, aligned_zeros, pointer_to
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.gaussian import normal_cdf
from streamhsmm.emissions.helpers import kalman, ranges, unscented
from streamhsmm.emissions.helpers.kalman import FRESH, MEAN, SHARE, STAYS, System
from streamhsmm.emissions.helpers.likelihoods import best_linear, linear_log_likelihood

MAX_HIDDEN = 64
MAX_COMPONENTS = 1024
# One Gaussian can lose a carried state for good. A file without the key still means one.
NEW_COMPONENTS = 2
_LEAST_STARTS = 5  # to learn the initial state from

# EM's three regressions: each has a matrix, an offset and a covariance, and needs so many cases.
_REGRESSIONS = (
    ("transition", "transition_offset", "transition_noise", 1),
    ("observation", "observation_offset", "observation_noise", 1),
    (None, "initial_mean", "initial_covariance", _LEAST_STARTS),
)

as_system = pointer_to(System)


@dataclass(frozen=True)
class StateSpace(Emission):
    """state = `transition` @ last state + `transition_offset` + N(0, `transition_noise`), and
    value = `observation` @ state + `observation_offset` + N(0, `observation_noise`).

    The stream's first state is N(`initial_mean`, `initial_covariance`), and with `reset` so is
    each segment's. Without it the state carries over, and each hypothesis keeps a mixture of
    `components` Gaussians. In Python, `transition` may be a function of the state.
    """

    family = "state_space"
    takes_vectors = True
    transition: Matrix | Callable[[Array], ArrayLike]
    transition_noise: Matrix
    observation: Matrix
    observation_noise: Matrix
    initial_mean: Vector
    initial_covariance: Matrix
    reset: bool
    components: int = 1
    transition_offset: Vector | None = None
    observation_offset: Vector | None = None

    def __post_init__(self) -> None:
        vector, loose = fields.list_of(fields.real, fields.MAX_CHANNELS), fields.semidefinite
        self.check(initial_mean=fields.list_of(fields.real, MAX_HIDDEN), initial_covariance=loose)
        self.check(
            transition=lambda a: a if callable(a) else fields.table(a), transition_noise=loose
        )
        self.check(observation=fields.table, observation_noise=fields.covariance)
        self.check(
            transition_offset=fields.optional(vector), observation_offset=fields.optional(vector)
        )
        self.check(reset=fields.truth, components=fields.whole(1, MAX_COMPONENTS))
        size, channels = len(self.initial_mean), len(self.observation)
        shapes = dict.fromkeys(
            ("transition", "transition_noise", "initial_covariance"), (size, size)
        )
        shapes |= {"observation": (channels, size), "observation_noise": (channels, channels)}
        for name, shape in (
            *shapes.items(),
            ("transition_offset", (size,)),
            ("observation_offset", (channels,)),
        ):
            value = getattr(self, name)
            if callable(value):
                value, shape = np.asarray(value(np.array(self.initial_mean))), (size,)
            if value is not None and np.shape(value) != shape:
                sizes = f"{size} hidden dimensions and {channels} channels"
                raise ModelError(f"has the shape {np.shape(value)}, but {sizes} need {shape}", name)

    @property
    def learned(self) -> dict[str, learnable.Domain]:  # type: ignore[override]
        domains = learnable.COEFFICIENT, learnable.LOCATION, learnable.VARIANCE
        return {
            name: domain
            for regression in _REGRESSIONS[callable(self.transition) :]
            for name, domain in zip(regression[:3], domains, strict=True)
            if name and getattr(self, name) is not None
        }

    @property
    def shape(self) -> tuple[int, ...]:
        return () if len(self.observation) == 1 else (len(self.observation),)

    @property
    def hidden_size(self) -> int:
        return len(self.initial_mean)

    @property
    def carries_over(self) -> bool:
        return not self.reset

    @property
    def calls_python(self) -> bool:
        return callable(self.transition)

    def params(self) -> ArrayLike:
        return ()

    def pinned_params(self, pin: Pinned) -> int:
        size, channels = self.hidden_size, len(self.observation)
        arrays = {
            name: np.zeros(0) if callable(value) else self._array(name)
            for name, value in vars(self).copy().items()  # another thread may cache a property
            if name.startswith(("transition", "observation"))
        }
        arrays |= {
            name: np.zeros(channels * max(size, channels))
            for name in ("present", "factor", "white_observation", "white_x")
        }
        arrays |= {
            "rows": aligned_zeros((size + 2) * size * WIDTH),
            "numbers": np.zeros(3 * size * (size + 1)),
        }
        numbers = {
            "size": size,
            "channels": channels,
            "components": self.components,
            "resets": self.reset,
        }
        function = {"function": self._callback.address if self.calls_python else 0}
        return pin.records(
            System, [{**numbers, **function, **{name: pin(a) for name, a in arrays.items()}}]
        )

    def prior(self) -> ArrayLike:
        component = np.concatenate([[0, 1], self.initial_mean, np.ravel(self.initial_covariance)])
        stats = np.append(1, np.tile(component, self.components))
        stats[kalman.COMPONENTS + SHARE] = 1
        return stats

    def is_possible(self, context: Array, stats: Array) -> bool:
        size = self.hidden_size
        words = MEAN + size + size * size
        components = stats[kalman.COMPONENTS :].T.reshape(-1, self.components, words)
        shares = components[..., SHARE] * components[..., STAYS]
        gaussians = components[shares > 0, MEAN:]
        if not (
            ranges.within(stats[FRESH], 0, 1)
            and ranges.within(components[..., :MEAN], 0, 1e300)
            and shares.any(axis=1).all()
            and ranges.within(gaussians, -1e305, 1e305)
        ):
            return False
        largest = float(np.max(self.initial_covariance))
        if self.carries_over or self.calls_python:  # these mix the means into the covariances
            farthest = min(float(np.abs(gaussians[:, :size]).max(initial=0)), 1e152)
            largest += farthest**2
        covariances = gaussians[:, size:].reshape(-1, size, size)
        both_halves = np.concatenate([covariances, covariances.swapaxes(1, 2)])
        return ranges.are_covariances(both_halves, 1e-12 * largest + 1e-300)

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        return kalman.weigh(as_system(params), stats, x)

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        return kalman.forecast(as_system(params), stats, channel)

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        size, reads = self.hidden_size, np.array(self.observation[channel])
        offset, noise = (
            self._array("observation_offset")[channel],
            self.observation_noise[channel][channel],
        )
        components, below = self._components(stats), np.zeros(stats.shape[1])
        for c, h in zip(*np.nonzero(components[:, SHARE] > 0), strict=True):
            gaussian = components[c, MEAN:, h]
            gaussian = gaussian if stats[FRESH, h] else self._step(gaussian)
            variance = reads @ gaussian[size:][: size * size].reshape(size, size) @ reads + noise
            share = components[c, SHARE, h] * components[c, STAYS, h]
            below[h] += share * normal_cdf(x, reads @ gaussian[:size] + offset, variance)
        return below

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        hidden, values = None, []
        for _ in range(n):
            hidden, value = self.sample_step(rng, hidden, past)
            values.append(value)
        return np.array(values)

    def sample_step(
        self, rng: np.random.Generator, hidden: Array | None, past: Array
    ) -> tuple[Array | None, Array]:
        def noise(name: str) -> Array:
            return np.asarray(self._roots[name] @ rng.standard_normal(len(self._roots[name])))

        if hidden is None:
            hidden = self.initial_mean + noise("initial_covariance")
        else:
            moved = (
                self.transition(hidden) if callable(self.transition) else self.transition @ hidden
            )
            hidden = (
                np.asarray(moved) + self._array("transition_offset") + noise("transition_noise")
            )
        value = (
            self.observation @ hidden
            + self._array("observation_offset")
            + noise("observation_noise")
        )
        return hidden, value.reshape(self.shape)

    def estimates(self, context: Array, stats: Array) -> dict[str, Array]:
        size, components = self.hidden_size, self._components(stats)
        shares = components[:, SHARE]
        gaussians = np.where(shares[:, None] > 0, components[:, MEAN:], 0)
        mean = np.einsum("ch,cih->ih", shares, gaussians[:, :size])
        apart = gaussians[:, :size] - mean
        within = np.einsum("ch,cih->ih", shares, gaussians[:, size:]).reshape(size, size, -1)
        return {
            "state": mean,
            "state_covariance": within + np.einsum("ch,cih,cjh->ijh", shares, apart, apart),
        }

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        """Hidden dimensions that fade at different rates, each read by one channel."""
        size, mean, variance = initial.order, np.ravel(initial.mean), np.ravel(initial.variance)
        rates, reads = (
            np.linspace(0.9, 0.3, size),
            np.eye(len(mean))[:, np.arange(size) % len(mean)],
        )
        hidden = variance @ reads / (1 + reads.sum(axis=1) @ reads)
        parts = (
            np.diag(rates),
            np.diag(hidden * (1 - rates**2)),
            reads,
            np.diag(variance / 2),
            np.zeros(size),
            np.diag(hidden),
        )
        matrices: list[Any] = [part.tolist() for part in parts]
        return cls(*matrices, True, observation_offset=tuple(mean))  # type: ignore[call-arg, misc]

    def carried(self) -> Self:
        """The same dynamics, with a state that carries over."""
        return replace(self, reset=False, components=NEW_COMPONENTS)

    @property
    def origin(self) -> Array:
        """A state and its reading. EM's sums are taken about them, so an offset costs no digits."""
        state = self._array("initial_mean")
        return np.append(state, self.observation @ state + self._array("observation_offset"))

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        """`sums` has a scatter for each regression, of (1, regressors, target)."""
        return sum(
            linear_log_likelihood(
                scatter,
                candidate._coefficients(names) - self._coefficients(names),
                candidate._array(names[2]),
            )
            for scatter, names in self._regressions(sums)
        )

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        best: dict[str, Any] = {}
        for scatter, names in self._regressions(sums):
            matrix, offset, noise, _ = names
            coefficients = self._coefficients(names)
            free = np.full(coefficients.shape[1], matrix not in fixed)
            free[0] = offset in self.learned and offset not in fixed
            change, best[noise] = best_linear(scatter, np.zeros_like(coefficients), free)
            coefficients += change
            best |= {offset: coefficients[:, 0], matrix: coefficients[:, 1:]}
        return {name: value for name, value in best.items() if name in self.learned}

    def _regressions(self, sums: Array) -> list[tuple[Array, Any]]:
        """Each as a scatter of (1, regressors, the error of the present coefficients)."""
        state, reading = np.split(self.origin, [self.hidden_size])
        origins, found = ((state, state), (state, reading), (state[:0], state)), []
        for scatter, names, (inputs, target) in zip(sums, _REGRESSIONS, origins, strict=True):
            if names[2] in self.learned and scatter[0, 0] >= names[3]:
                coefficients, given = self._coefficients(names), 1 + len(inputs)
                mapping = np.eye(given + len(target))
                mapping[given:, :given] = -coefficients
                mapping[1:, 0] = *inputs, *(target - coefficients @ np.append(1, inputs))
                found.append((mapping @ scatter[: len(mapping), : len(mapping)] @ mapping.T, names))
        return found

    def _coefficients(self, names: Any) -> Array:
        return np.column_stack([self._array(name) for name in (names[1], names[0]) if name])

    def _array(self, name: str) -> Array:
        if getattr(self, name) is None:
            return np.zeros(
                self.hidden_size if name == "transition_offset" else math.prod(self.shape)
            )
        return np.array(getattr(self, name), dtype=float)

    def _components(self, stats: Array) -> Array:
        return stats[kalman.COMPONENTS :].reshape(self.components, -1, stats.shape[1])

    def _step(self, gaussian: Array) -> Array:
        """Linear dynamics too pass through the unscented transform without error."""
        move = (
            self.transition
            if callable(self.transition)
            else functools.partial(np.matmul, self.transition)
        )
        moved = unscented.step(move, self._array("transition_noise"), gaussian)
        moved[: self.hidden_size] += self._array("transition_offset")
        return moved

    @cached_property
    def _callback(self) -> Callback:
        size = self.hidden_size
        made = Callback(self._step, size + size * size, size + 2 * size * size)
        # Kernels keep only its address, so threads that get here together must agree on one.
        kept: Callback = vars(self).setdefault("_callback", made)
        return kept

    @cached_property
    def _roots(self) -> dict[str, Array]:
        axes = {name: np.linalg.eigh(self._array(name)) for _, _, name, _ in _REGRESSIONS}
        return {
            name: vectors * np.sqrt(values.clip(min=0)) for name, (values, vectors) in axes.items()
        }
