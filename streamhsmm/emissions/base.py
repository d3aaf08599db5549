"""What an emission family provides."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes
from streamhsmm.compiled.pointers import Array, Floats, Rows
from streamhsmm.fields import Family

ANY_COUNT = 2.0**53
"""The `outcomes` of a family that takes every count that a float holds exactly."""


@dataclass(frozen=True)
class Emission(Family, ABC):
    """The law of the observations inside a segment.

    A family keeps its numbers in three places, which its compiled hooks receive as pointers:

    - `params`, which are fixed;
    - `memory`, what each hypothesis remembers about its segment, as rows of `Lanes`;
    - `context`, what the stream remembers across segments, such as its last values.

    A family whose channels are independent returns a row of `params()`, `prior()` and `context()`
    for each channel. Its hooks are then run once for each, and see only that channel.
    """

    waits: ClassVar[bool] = False
    """Whether time stands still until the stream's first value."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one observation: () or (channels,)."""
        return ()

    @property
    def outcomes(self) -> float | None:
        """If observations are whole numbers from 0, the bound that they stay below."""
        return None

    @property
    def lead_in(self) -> int:
        """How many observations only fill the context, before any is weighed."""
        return 0

    @property
    def context_key(self) -> Hashable:
        """Regimes with equal keys share one context."""
        return self

    @abstractmethod
    def params(self) -> ArrayLike:
        """The numbers that the hooks read. Hooks may keep working space among them."""

    def prior(self) -> ArrayLike:
        """The memory of a newborn hypothesis."""
        return ()

    def context(self) -> ArrayLike:
        """The context of a new stream."""
        return ()

    @staticmethod
    @abstractmethod
    def weigh(params: Floats, context: Floats, memory: Rows, x: Floats) -> Lanes:
        """Return the log density of `x`, and take it into `memory`. NaN marks a gap."""

    @staticmethod
    @inline
    def observe(params: Floats, context: Floats, x: Floats) -> None:
        """Take `x` into `context`, after every hypothesis has weighed it."""

    @staticmethod
    @abstractmethod
    def forecast(
        params: Floats, context: Floats, memory: Rows, channel: int
    ) -> tuple[Lanes, Lanes]:
        """Return the mean and variance of the next observation, if the segment goes on."""

    @abstractmethod
    def cdf(self, x: float, context: Array, memory: Array, channel: int) -> ArrayLike:
        """P(next observation <= x). `memory` has a column for each hypothesis."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        """Draw one segment of `n` observations, which follows `past`."""
