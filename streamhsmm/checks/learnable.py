"""What EM needs from an emission family or a duration law."""

import dataclasses
from collections.abc import Collection
from typing import Any, ClassVar, NamedTuple, Self

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import LARGEST, Family


class Domain(NamedTuple):
    """The values that EM may give a field.

    Parameters
    ----------
    kind
        "real", "positive", or "simplex" for probabilities that sum to 1.
    low, high
        The field's bounds.
    power
        The field is in the data's units to this power. For a positive field, `low` is then a
        multiple of the least such value that the data's resolution allows.

    Examples
    --------
    >>> Domain("positive", 0.1, 100)
    Domain(kind='positive', low=0.1, high=100, power=0)
    """

    kind: str
    low: float
    high: float
    power: int = 0


LOCATION = Domain("real", -LARGEST, LARGEST, power=1)
COEFFICIENT = Domain("real", -1e6, 1e6)
VARIANCE = Domain("positive", 1, LARGEST, power=2)
DEVIATION = Domain("positive", 1, LARGEST**0.5, power=1)
PROBABILITIES = Domain("simplex", 1e-6, 1)


def positives(low: float, high: float) -> Domain:
    return Domain("positive", low, high)


@dataclasses.dataclass(frozen=True)
class Learnable(Family):
    """In these methods `self` has the parameters under which `sums` were expected."""

    learned: ClassVar[dict[str, Domain]] = {}
    """The fields that EM fits."""

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        """What the M-step maximises.

        Parameters
        ----------
        sums
            From the E-step.
        candidate
            An instance with other parameters.

        Returns
        -------
        The candidate's expected complete log-likelihood, up to a constant.
        """
        return 0.0

    def log_prior(self) -> float:
        """If there is a prior, `expected_log_likelihood` must include the candidate's too."""
        return 0.0

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        """The M-step's closed forms. EM climbs `expected_log_likelihood` for the other fields.

        Parameters
        ----------
        sums
            From the E-step.
        fixed
            The fields that will not move.

        Returns
        -------
        The best values of those fields that have a closed form.
        """
        return {}
