"""How long a regime's segments last. Durations start at 1."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks import fields
from streamhsmm.checks.fields import ModelError, between, optional, whole
from streamhsmm.checks.learnable import PROBABILITIES, Learnable, positives
from streamhsmm.durations.hazards import Hazards

LONGEST_TABLE = fields.MAX_ITEMS
_LONGEST_MEAN = 1e6  # of a tabulated law, so that its bulk fits in the table
_MEANS = positives(1.001, _LONGEST_MEAN)
_SURE = 1 - 1e-12  # only a maximum, or the end of a pmf, makes a renewal certain


@dataclass(frozen=True)
class Duration(Learnable, ABC):
    """A duration law, conditioned on `minimum <= duration <= maximum` where these are given.

    `least_hazard` is a floor on its tabulated hazards, where a regular law's would vanish.
    """

    minimum: int = field(default=1, kw_only=True)
    maximum: int | None = field(default=None, kw_only=True)
    least_hazard: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        self.check(minimum=whole(1, LONGEST_TABLE), least_hazard=between(0, 0.5))
        self.check(maximum=optional(whole(self.minimum, LONGEST_TABLE)))
        if self.maximum is not None:
            _ = self.hazards  # refuses bounds that leave no mass

    @abstractmethod
    def unbounded(self) -> Hazards:
        """The hazards before `minimum` and `maximum` apply."""

    @classmethod
    @abstractmethod
    def initialise(cls, mean: float, longest: int) -> dict[str, Any]:
        """The fields of a broad law with about this mean, for EM to start from."""

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        """`sums` holds, for each age, how many segments ended at it and how many outlived it."""
        ended, outlived = sums
        hazards = candidate.hazards.at(np.arange(1, len(ended) + 1)).clip(1e-300, 1 - 1e-16)
        return float(ended @ np.log(hazards) + outlived @ np.log1p(-hazards))

    @cached_property
    def hazards(self) -> Hazards:
        hazards = self.unbounded()
        floored = np.maximum(hazards.table, self.least_hazard)
        hazards = dataclasses.replace(hazards, table=floored, minimum=self.minimum)
        if self.maximum is None:
            return hazards
        table = hazards.at(np.arange(1, self.maximum + 1))
        with np.errstate(divide="ignore"):
            ends_in_time = -np.expm1(np.log1p(-table)[::-1].cumsum()[::-1])
        if not ends_in_time[0] > 0:
            raise ModelError("leaves the law no duration that it could take", "maximum")
        table = np.divide(table, ends_in_time, out=np.ones_like(table), where=ends_in_time > 0)
        table[-1] = 1
        return Hazards(np.minimum(table, 1), limit=1.0, minimum=self.minimum)


@dataclass(frozen=True)
class Geometric(Duration):
    """A constant hazard of 1 / `mean`, as in a hidden Markov model."""

    family = "geometric"
    learned = {"mean": positives(1.001, 1e12)}
    mean: float

    def __post_init__(self) -> None:
        self.check(mean=between(1, fields.LARGEST))
        super().__post_init__()

    def unbounded(self) -> Hazards:
        return Hazards(np.empty(0), limit=1 / self.mean)

    @classmethod
    def initialise(cls, mean: float, longest: int) -> dict[str, Any]:
        return {"mean": mean}

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        ended, outlived = sums[:, self.minimum - 1 :].sum(axis=1)
        return {"mean": 1 + outlived / ended} if self.maximum is None and ended > 0 else {}


@dataclass(frozen=True)
class BetaGeometric(Duration):
    """Geometric, with a hazard that each segment draws from Beta(`alpha`, `beta`).

    The hazard falls with age, and survival decays as the power -`alpha`: a heavy tail.
    """

    family = "beta_geometric"
    learned = {"alpha": positives(1.01, 1e4), "beta": positives(1e-2, 1e11)}  # a finite mean
    alpha: float
    beta: float

    def __post_init__(self) -> None:
        self.check(alpha=between(1e-6, 1e12), beta=between(1e-6, 1e12))
        super().__post_init__()

    def unbounded(self) -> Hazards:
        return Hazards(np.empty(0), scale=self.alpha, offset=self.alpha + self.beta - 1)

    @classmethod
    def initialise(cls, mean: float, longest: int) -> dict[str, Any]:
        return {"alpha": 3, "beta": 2 * (mean - 1)}


@dataclass(frozen=True)
class Poisson(Duration):
    """One plus a Poisson count, with `mean` the mean of the sum."""

    family = "poisson"
    learned = {"mean": _MEANS}
    mean: float

    def __post_init__(self) -> None:
        self.check(mean=between(1, _LONGEST_MEAN))
        super().__post_init__()

    def unbounded(self) -> Hazards:
        from scipy.special import gammainc, gammaln, xlogy

        rate = self.mean - 1
        counts = _ages(rate + 14 * math.sqrt(rate) + 40) - 1
        pmf = np.exp(xlogy(counts, rate) - rate - gammaln(counts + 1))
        return _from_pmf(pmf, beyond=gammainc(len(pmf), rate), limit=_SURE)

    @classmethod
    def initialise(cls, mean: float, longest: int) -> dict[str, Any]:
        return {"mean": mean}


@dataclass(frozen=True)
class NegativeBinomial(Duration):
    """One plus a negative binomial count. `shape` 1 is geometric, and a large one is Poisson."""

    family = "negative_binomial"
    learned = {"mean": _MEANS, "shape": positives(0.05, 1e4)}
    mean: float
    shape: float

    def __post_init__(self) -> None:
        self.check(mean=between(1, _LONGEST_MEAN), shape=between(1e-3, 1e6))
        super().__post_init__()

    def unbounded(self) -> Hazards:
        from scipy.special import betainc, xlogy

        extra, shape = self.mean - 1, self.shape
        stop, go_on = shape / (shape + extra), extra / (shape + extra)
        counts = _ages(extra + 12 * math.sqrt(extra / stop) + 40 / stop) - 1
        log_ways = np.append(0, np.log((shape + counts[:-1]) / counts[1:]).cumsum())
        pmf = np.exp(log_ways - shape * math.log1p(extra / shape) + xlogy(counts, go_on))
        return _from_pmf(pmf, beyond=betainc(len(pmf), shape, go_on), limit=min(stop, _SURE))

    @classmethod
    def initialise(cls, mean: float, longest: int) -> dict[str, Any]:
        return {"mean": mean, "shape": 1}


@dataclass(frozen=True)
class Normal(Duration):
    """A normal variable, rounded, and conditioned on being at least 1."""

    family = "normal"
    learned = {"mean": positives(0.1, _LONGEST_MEAN), "variance": positives(0.05, 1e11)}
    mean: float
    variance: float

    def __post_init__(self) -> None:
        self.check(mean=between(0, _LONGEST_MEAN), variance=between(1e-6, 1e11))
        super().__post_init__()

    def unbounded(self) -> Hazards:
        deviation = math.sqrt(self.variance)
        edges = _ages(self.mean + 12 * deviation + 16) - 0.5
        return _with_tail(_between_edges((edges - self.mean) / deviation), limit=_SURE)

    @classmethod
    def initialise(cls, mean: float, longest: int) -> dict[str, Any]:
        return {"mean": mean, "variance": min(mean * mean, 1e11)}


@dataclass(frozen=True)
class LogNormal(Duration):
    """A log-normal variable, rounded, and conditioned on being at least 1.

    `sigma` is the standard deviation of its logarithm.
    """

    family = "log_normal"
    learned = {"median": positives(0.5, _LONGEST_MEAN), "sigma": positives(0.02, 3)}
    median: float
    sigma: float

    def __post_init__(self) -> None:
        self.check(median=between(0.1, _LONGEST_MEAN), sigma=between(1e-3, 10))
        super().__post_init__()

    def unbounded(self) -> Hazards:
        edges = _ages(min(self.median * math.exp(7 * self.sigma), 500 * self.median) + 64) - 0.5
        return _with_tail(_between_edges(np.log(edges / self.median) / self.sigma), limit=0.0)

    @classmethod
    def initialise(cls, mean: float, longest: int) -> dict[str, Any]:
        return {"median": 0.7 * mean, "sigma": 0.9}


@dataclass(frozen=True)
class Table(Duration):
    """Any law with a longest duration: `pmf[0]` is P(a segment has one observation)."""

    family = "table"
    learned = {"pmf": PROBABILITIES}
    pmf: fields.Vector

    def __post_init__(self) -> None:
        self.check(pmf=fields.distribution)
        super().__post_init__()
        if not any(self.pmf[self.minimum - 1 :]):
            raise ModelError("leaves the law no duration that it could take", "minimum")

    def unbounded(self) -> Hazards:
        pmf = np.trim_zeros(np.array(self.pmf), "b")
        return Hazards(pmf / pmf[::-1].cumsum()[::-1], limit=1.0)

    @classmethod
    def initialise(cls, mean: float, longest: int) -> dict[str, Any]:
        pmf = np.exp(-np.arange(longest) / mean) + 1e-3
        return {"pmf": pmf / pmf.sum()}

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        """Kaplan and Meier's estimate. Ages that no segment reached keep their hazards."""
        length = len(self.pmf)
        ended, outlived = np.pad(sums, ((0, 0), (0, length)))[:, :length]
        present = self.hazards.at(np.arange(1, length + 1))
        hazards = np.divide(ended, ended + outlived, out=present, where=ended + outlived > 0)
        hazards[-1] = 1
        return {"pmf": hazards * np.append(1, (1 - hazards[:-1]).cumprod())}


def _ages(span: float) -> Array:
    """1, 2, ... as far as a law is tabulated."""
    return np.arange(1.0, min(span, LONGEST_TABLE) + 1)


def _between_edges(scores: Array) -> Array:
    """The hazard of each interval between consecutive standard normal scores."""
    from scipy.special import log_ndtr

    hazards: Array = -np.expm1(np.diff(log_ndtr(-scores)))
    return hazards


def _from_pmf(pmf: Array, beyond: float, limit: float) -> Hazards:
    survival = beyond + pmf[::-1].cumsum()[::-1]
    reachable = survival > 1e-290
    return _with_tail(pmf[reachable] / survival[reachable], limit)


def _with_tail(table: Array, limit: float) -> Hazards:
    """Continue a table so that the hazard's distance from its limit falls as 1 / age."""
    table = np.clip(table, 0, _SURE)
    return Hazards(table, limit=limit, scale=(table[-1] - limit) * len(table))


LAWS: dict[str, type[Duration]] = {
    law.family: law
    for law in (Geometric, Poisson, NegativeBinomial, Normal, LogNormal, BetaGeometric, Table)
}


def duration_from_dict(entry: object) -> Duration:
    return LAWS[fields.family_of(entry, LAWS)].from_dict(entry)
