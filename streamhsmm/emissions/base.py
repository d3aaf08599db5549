"""What an emission family provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks.learnable import Learnable
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes
from streamhsmm.compiled.pointers import Floats, Pinned, Rows
from streamhsmm.durations.hazards import Hazards
from streamhsmm.emissions.helpers.contrast import Contrast
from streamhsmm.emissions.support import Support

ANY_COUNT = 2.0**53
"""The `outcomes` of a family that takes every count that a float holds exactly."""


class InitialStatistics(NamedTuple):
    """What a family may start EM from: the data that seems to belong to one regime.

    Attributes
    ----------
    values
        The whole series, with NaN outside the regime.
    mean, variance
        Of those values, in the shape of an observation. The variance is positive.
    order, period, grid
        The arguments of `fit` by those names.
    least, largest
        Of all values, in any regime.

    Examples
    --------
    >>> def initialise(initial: InitialStatistics):
    ...     return {"rate": 1 / initial.mean.item()}
    >>> xs = np.array([1.0, 3.0])
    >>> initialise(InitialStatistics(xs, xs.mean(), xs.var(), 1, None, 11, xs.min(), xs.max()))
    {'rate': 0.5}
    """

    values: Array
    mean: Array
    variance: Array
    order: int
    period: int | None
    grid: int
    least: Array
    largest: Array

    @property
    def noise(self) -> float:
        """The variance that is left once the level is known, from the median move."""
        moves = np.diff(self.values, axis=0)
        moves, variance = moves[~np.isnan(moves)], float(self.variance.mean())
        if len(moves) < 3:
            return variance
        return max(float(np.median(np.abs(moves - np.median(moves)))) ** 2 * 1.1, 1e-4 * variance)


class EarlierLayout(NamedTuple):
    """How a snapshot of an earlier format holds a family's numbers."""

    context_size: int
    rows: int
    upgrade: Callable[[Array, Array], tuple[Array, Array]]
    """From that context and those statistics, with a column for each hypothesis, to today's."""


@dataclass(frozen=True)
class Emission(Learnable, ABC):
    """The law of the observations inside a segment.

    A family keeps its numbers in three places, which its compiled hooks receive as pointers:

    - `params`, which are fixed;
    - `stats`, the sufficient statistics of each hypothesis' segment, as rows of `Lanes`;
    - `context`, what the stream remembers across segments, such as its last values.

    A family whose channels are independent returns a row of `params()`, `prior()` and `context()`
    for each channel. Its hooks are then run once for each, and see only that channel.

    A family's parameters are its dataclass fields. docs/families.md says which methods to write,
    and `register` shows a whole family.

    Examples
    --------
    >>> import streamhsmm as sh
    >>> emission = sh.Model.default().regimes[0].emission
    >>> isinstance(emission, Emission), emission.family
    (True, 'adaptive')
    """

    support: ClassVar[Support] = Support()
    """Where observations lie. Others are refused before they reach a hook."""

    takes_vectors: ClassVar[bool] = False

    waits: ClassVar[bool] = False
    """Whether time stands still until the stream's first value."""

    looks_ahead: ClassVar[bool] = False
    """Whether a segment depends on its own length and on the next regime. See `towards`."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one observation: () or (channels,)."""
        return ()

    @property
    def outcomes(self) -> float | None:
        """If observations are whole numbers from 0, the bound that they stay below."""
        return None

    @property
    def warm_up(self) -> int:
        """How many observations only fill the context, before any is weighed."""
        return 0

    @property
    def hidden_size(self) -> int:
        """The dimensions of a hidden state, if `stats` is laid out as in `kalman`."""
        return 0

    @property
    def carries_over(self) -> bool:
        """Whether a segment takes its hidden state from the one before."""
        return False

    @property
    def calls_python(self) -> bool:
        """Whether the hooks call a user's function, which may raise."""
        return False

    @property
    def context_key(self) -> Hashable:
        """Regimes with equal keys share one context."""
        return self

    def towards(self, following: "Emission", hazards: Hazards) -> "Emission":
        """This emission, in a segment with these hazards and this successor."""
        return self

    def params(self) -> ArrayLike:
        """The numbers that the hooks read. Hooks may keep working space among them.

        Returns
        -------
        A sequence of floats.
        """
        return ()

    def pinned_params(self, pin: Pinned) -> int:
        """The address that the hooks get as `params`. A family may put a `Struct` there."""
        return pin(np.array(self.params(), dtype=float, order="C"))

    def prior(self) -> ArrayLike:
        """The sufficient statistics of a newborn hypothesis.

        Returns
        -------
        A float for each row of `stats`.
        """
        return ()

    def context(self) -> ArrayLike:
        """The context of a new stream.

        Returns
        -------
        A sequence of floats.
        """
        return ()

    def is_possible(self, context: Array, stats: Array) -> bool:
        """Check a snapshot's numbers. By default, what starts finite must stay so.

        Add what the hooks rely on, such as a sign.

        Parameters
        ----------
        context
            The stream's context.
        stats
            A row for each statistic, and a column for each hypothesis.

        Returns
        -------
        Whether a stream could have led to them. If not, the snapshot is refused.
        """
        for numbers, start in (context, self.context), (stats.T, self.prior):
            finite = np.isfinite(numbers)
            if not finite.all():
                excused = ~np.isfinite(np.atleast_2d(start())).all(axis=0)
                if not (finite | excused).all():
                    return False
        return True

    def earlier_layout(self, version: int) -> EarlierLayout | None:
        """The layout in snapshots of this format, if it is not today's."""
        return None

    @staticmethod
    @abstractmethod
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        """Score an observation, and take it into `stats`. This is a kernel.

        Parameters
        ----------
        params, context, stats
            As the class describes them.
        x
            The observation's channels. NaN marks a gap.

        Returns
        -------
        Its log density under each hypothesis.
        """

    @staticmethod
    @inline
    def observe(params: Floats, context: Floats, x: Floats) -> None:
        """Take an observation into `context`, after all have weighed it. This is a kernel.

        Parameters
        ----------
        params, context, x
            As for `weigh`.
        """

    @staticmethod
    @inline
    def hazard(stats: Rows, of_duration: Lanes) -> Lanes:
        """P(the segment ends here), if what it has seen says more than its age."""
        return of_duration

    @staticmethod
    @abstractmethod
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        """Predict the next observation, if the segment goes on. This is a kernel.

        Parameters
        ----------
        params, context, stats
            As the class describes them.
        channel
            Which channel of a vector, or 0.

        Returns
        -------
        Its mean and variance under each hypothesis.
        """

    @staticmethod
    @inline
    def contrast(params: Floats, context: Floats, both: Contrast) -> None:
        """Refine what an alarm says of the segments before and after its change."""

    @abstractmethod
    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        """The law of the next observation, if the segment goes on.

        Parameters
        ----------
        x
            A value in the support.
        context, stats
            As arrays. `stats` has a column for each hypothesis.
        channel
            Which channel of a vector, or 0.

        Returns
        -------
        P(next observation <= x): one number, or one for each hypothesis.
        """

    @abstractmethod
    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        """Draw one segment.

        Parameters
        ----------
        rng
            The source of randomness.
        n
            The segment's length.
        past
            The observations before it.

        Returns
        -------
        The `n` observations.
        """

    def sample_step(
        self, rng: np.random.Generator, hidden: Array | None, past: Array
    ) -> tuple[Array | None, Array]:
        """Draw the next hidden state and value. `hidden` is None where the state starts afresh."""
        return None, np.asarray(self.sample(rng, 1, past))[0]

    def outline(self) -> tuple[ArrayLike, ArrayLike] | None:
        """The level and the spread in each channel, if every segment has the same."""
        return None

    def estimates(self, context: Array, stats: Array) -> dict[str, Array]:
        """What a segment has drawn for itself, such as its level.

        Parameters
        ----------
        context, stats
            As arrays. `stats` has a column for each hypothesis.

        Returns
        -------
        Posterior means by name, with a last axis of hypotheses.
        """
        return {}

    @classmethod
    def features(cls, values: Array) -> Array:
        """What best tells regimes apart before anything is known, for `InitialStatistics`."""
        return values

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        """Choose where EM starts.

        Parameters
        ----------
        initial
            The data that seems to belong to one regime.

        Returns
        -------
        An instance with rough parameters.
        """
        raise TypeError(f"the {cls.family} family has no `initialise`, so fit needs a start model")

    def step_statistics(self, values: Array, weights: Array) -> Array:
        """The E-step of a family without `stats`.

        Parameters
        ----------
        values
            One series, with NaN for gaps.
        weights
            P(this regime) at each value.

        Returns
        -------
        Expected sums, which EM adds up over series.
        """
        return np.zeros(0)

    def segment_statistics(self, stats: Array, lengths: Array, weights: Array) -> Array:
        """The E-step of a family with `stats`.

        Parameters
        ----------
        stats
            A column for each possible segment, as at its end.
        lengths, weights
            Each segment's length, and its posterior probability.

        Returns
        -------
        Expected sums, which EM adds up over batches of segments.
        """
        return np.zeros(0)

    def length_posterior(self, stats: Array, beyond: int = 0) -> Array:
        """For a family that looks ahead: P(length | length >= age + `beyond`), a row a segment."""
        raise TypeError(f"a {self.family} segment says nothing about its length")
