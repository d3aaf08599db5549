"""The interval in which a family's observations lie."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Closed = Literal["both", "left", "right", "neither"]

_BRACKETS: dict[Closed, tuple[str, str]] = {
    "both": ("[", "]"),
    "left": ("[", ")"),
    "right": ("(", "]"),
    "neither": ("(", ")"),
}


@dataclass(frozen=True)
class Support:
    """The interval in which a family's observations lie. Any other value is refused.

    Parameters
    ----------
    low, high
        Its ends.
    closed
        Which of the ends belong to it: "both", "left", "right" or "neither".

    Examples
    --------
    >>> print(Support(low=0), Support(0, 1, closed="neither"))
    [0, inf) (0, 1)
    """

    low: float = -math.inf
    high: float = math.inf
    closed: Closed = "both"

    def __post_init__(self) -> None:
        if self.closed not in _BRACKETS:
            raise ValueError(f"closed must be one of {', '.join(_BRACKETS)}, not {self.closed!r}")
        if not self.low < self.high:
            raise ValueError(f"low must be below high, and {self.low} is not below {self.high}")

    def __str__(self) -> str:
        left, right = _BRACKETS[self.closed]
        left, right = "(" if math.isinf(self.low) else left, ")" if math.isinf(self.high) else right
        return f"{left}{self.low:.15g}, {self.high:.15g}{right}"


def is_bounded(support: Support) -> bool:
    return math.isfinite(support.low) or math.isfinite(support.high)


def extremes(support: Support) -> tuple[float, float]:
    """The least float and the greatest that lie in it."""
    left, right = _BRACKETS[support.closed]
    return (
        support.low if left == "[" else math.nextafter(support.low, math.inf),
        support.high if right == "]" else math.nextafter(support.high, -math.inf),
    )


def intersection(supports: Iterable[Support]) -> Support | None:
    """None if they share no interval."""
    distinct = set(supports)
    left = max(distinct, key=lambda support: extremes(support)[0])
    right = min(distinct, key=lambda support: extremes(support)[1])
    brackets = _BRACKETS[left.closed][0], _BRACKETS[right.closed][1]
    closed = next(name for name, pair in _BRACKETS.items() if pair == brackets)
    return Support(left.low, right.high, closed) if left.low < right.high else None
