"""The table of the regimes that a stream has shown."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamhsmm.checks import tables
from streamhsmm.regimes.models import window_of
from streamhsmm.regimes.state import Learned

_CLEAR = 0.5  # the least correlation that the table tells
_LEAST_CYCLES = 3  # in a mean visit. Fewer may be only its rise and fall.
_MOST_CHANNELS = 6  # in a printed row


@dataclass(frozen=True)
class LearnedRegime:
    """One row of `Detector.summary`.

    Attributes
    ----------
    name
        The regime's.
    level, spread
        The mean and the standard deviation of its values. For vectors they are lists.
    period
        Of its rhythm in observations, or NaN where it has none. For vectors it is a list.
    correlation
        For vectors, its two most closely related channels and their correlation, or else None.
    visits
        Its segments so far, the present one among them.
    duration
        The mean length of those that were seen whole, or NaN if none was.
    share
        The fraction of the observations that were in it, among the regimes still known.

    Examples
    --------
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).normal(size=1000) + 8 * (np.arange(1000) // 100 % 2)
    >>> detector = sh.Detector(learn=True)
    >>> trace = detector.update_many(xs)
    >>> high = detector.summary()[1]
    >>> high.name, round(high.level), high.visits, round(high.duration)
    ('regime_1', 8, 5, 100)
    """

    name: str
    level: Any
    spread: Any
    period: Any
    correlation: tuple[int, int, float] | None
    visits: int
    duration: float
    share: float


class Regimes(list[LearnedRegime]):
    """A list that prints as a table."""

    def __repr__(self) -> str:
        columns = {
            "regime": [tables.printable(row.name) for row in self],
            "level": [_some(row.level, row.spread) for row in self],
            "spread": [_some(row.spread, row.spread) for row in self],
            "period": [_some(row.period, row.period) for row in self],
            "correlation": [_related(row.correlation) for row in self],
            "visits": [f"{row.visits:,}" for row in self],
            "duration": [f"{row.duration:,.0f}".replace("nan", "-") for row in self],
            "share": [f"{row.share:.0%}" for row in self],
        }
        for name in "period", "correlation":
            if not "".join(columns[name]).strip("- ."):
                del columns[name]
        return "\n".join(tables.aligned([list(columns), *zip(*columns.values(), strict=True)]))


def summarise(learned: Learned, names: dict[int, str]) -> Regimes:
    size, shape, rows = learned.sizes.channels, learned.sizes.shape, Regimes()
    steps = max(learned.entries["steps"][list(names)].sum(), 1)
    for slot, name in names.items():
        entry, window = learned.entries[slot], window_of(learned, learned.moments(slot))
        spreads = np.sqrt(window.covariance.diagonal())
        correlations = window.covariance / spreads / spreads[:, None]
        periods = [_period(correlations[c::size, c::size], window.weight) for c in range(size)]
        longest = entry["steps"] / entry["visits"] / _LEAST_CYCLES
        periods = [period if period <= longest else math.nan for period in periods]
        among = np.tril(correlations[-size:, -size:], -1)
        second, first = divmod(int(np.abs(among).argmax()), size)
        described = window.mean[-size:], spreads[-size:], periods
        level, spread, period = (np.reshape(each, shape).tolist() for each in described)
        related = (first, second, float(among[second, first])) if size > 1 else None
        duration = float(entry["lengths"] / entry["ended"]) if entry["ended"] >= 1 else math.nan
        visits, share = int(entry["visits"]), float(entry["steps"] / steps)
        rows.append(LearnedRegime(name, level, spread, period, related, visits, duration, share))
    return rows


def _period(correlations: Any, count: float) -> float:
    """That of an autoregression on two lags, if it rings clearly."""
    second, first = np.linalg.solve(correlations[-3:-1, -3:-1], correlations[-3:-1, -1])
    if second > -max(_CLEAR, 3 / math.sqrt(count + 1)) or first * first + 4 * second >= 0:
        return math.nan
    return 2 * math.pi / math.acos(first / (2 * math.sqrt(-second)))


def _some(values: Any, spreads: Any) -> str:
    shown = tables.levels(np.ravel(values)[:_MOST_CHANNELS], np.ravel(spreads)[:_MOST_CHANNELS])
    return shown + " ..." * (np.size(values) > _MOST_CHANNELS)


def _related(correlation: tuple[int, int, float] | None) -> str:
    if correlation is None or abs(correlation[2]) < _CLEAR:
        return "-"
    return "{2:+.2f} ({0}, {1})".format(*correlation)
