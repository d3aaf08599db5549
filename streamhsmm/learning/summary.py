"""A fit's result, and the table that describes it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.model import Model
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.posterior import Stretch
from streamhsmm.smoothing.smoothers import forward_backward

FLICKER = 5  # shorter segments describe the shape of the noise, and not regimes


@dataclass(frozen=True)
class RegimeSummary:
    """One row of the table that a `Fit` prints.

    Attributes
    ----------
    name
        The regime's.
    level
        The emission's centre, if every segment has the same, and otherwise the history's mean in
        this regime. For vectors it is a list.
    spread
        Likewise the emission's width, or the history's standard deviation.
    duration
        The mean length of a segment, by the fitted law.
    share
        The fraction of the history's steps that are in this regime.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).normal(size=1000) + 4 * (np.arange(1000) // 100 % 2)
    >>> fitted = sh.fit(xs, n_regimes=2)
    >>> high = fitted.regimes[1]
    >>> round(high.level), round(high.spread), round(high.share, 1)
    (4, 1, 0.5)
    """

    name: str
    level: Any
    spread: Any
    duration: float
    share: float


@dataclass(frozen=True, eq=False)
class Fit:
    """What `fit` returns. Printed, it is a table of the regimes and a report on convergence.

    Attributes
    ----------
    model
        The fitted `Model`.
    log_likelihoods
        After each iteration. The last is that of `model`.
    converged
        False if EM was stopped by `max_iterations`.
    bic
        The Bayesian information criterion. Lower is better.
    scores
        The criterion for each number of regimes, if there was a choice. Lower is better for "bic",
        and higher for "held_out".
    regimes
        A `RegimeSummary` for each regime, in the model's order.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).normal(size=1000) + 4 * (np.arange(1000) // 100 % 2)
    >>> fitted = sh.fit(xs, n_regimes=2)
    >>> fitted.converged, fitted.model.names
    (True, ('regime_0', 'regime_1'))
    """

    model: Model
    log_likelihoods: list[float]
    converged: bool
    bic: float
    scores: dict[int, float]
    regimes: list[RegimeSummary] = field(repr=False)

    @cached_property
    def log_likelihood(self) -> float:
        """Of the history, under `model`."""
        return self.log_likelihoods[-1]

    def __str__(self) -> str:
        rows = [("regime", "level", "spread", "duration", "share")]
        for regime in self.regimes:
            name = regime.name if regime.name.isprintable() else ascii(regime.name)
            level, spread = (
                _levels(regime.level, regime.spread),
                _levels(regime.spread, regime.spread),
            )
            rows.append(
                (
                    name,
                    level,
                    spread,
                    f"{regime.duration:,.1f}" if regime.duration < 1e9 else "endless",
                    f"{regime.share:.1%}",
                )
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        count = len(self.log_likelihoods)
        ending = "Converged" if self.converged else "Not yet converged"
        lines += [
            "",
            f"{ending} after {count} iteration{'s' * (count != 1)}: "
            f"log-likelihood {self.log_likelihood:,.2f}, BIC {self.bic:,.2f}.",
        ]
        if self.scores:
            scores = ", ".join(f"{count}: {score:,.2f}" for count, score in self.scores.items())
            lines.append(f"Scores by number of regimes: {scores}.")
        if (length := 1 / (sum(r.share / r.duration for r in self.regimes) + 1e-300)) < FLICKER:
            lines.append(
                f"Segments last only {length:.1f} steps on average, so a detector will alarm all "
                "the time. Try fewer regimes, or another family."
            )
        if self.model.transform:
            lines.append(
                f"Level and spread are of the series' {self.model.transform.replace('_', ' ')}s."
            )
        return "\n".join(lines)


def summarise(
    model: Model, sequences: list[PreparedHistory], max_run_lengths: int
) -> list[RegimeSummary]:
    chain = model.chain
    everything = np.concatenate([series.values for series in sequences])
    origin = np.nanmedian(everything, axis=0)
    steps = np.zeros(len(chain.states))
    moments = np.zeros((3, len(model.regimes), math.prod(model.shape)))
    for series in sequences:

        def accumulate(stretch: Stretch, values: Array = series.values) -> None:
            probs = stretch.state_probs
            errors = (values[stretch.first :][: len(probs)] - origin).reshape(len(probs), -1)
            present, errors = ~np.isnan(errors), np.nan_to_num(errors)
            steps[:] += probs.sum(axis=0)
            moments[:] += (probs @ chain.membership).T @ np.array([present, errors, errors**2])

        forward_backward(model, series, max_run_lengths, accumulate)

    segments = (steps + 1e-9) / [state.duration.hazards.mean for state in chain.states]
    with np.errstate(all="ignore"):
        shift, square = moments[1:] / moments[0]
        lengths = (steps + 1e-9) @ chain.membership / (segments @ chain.membership)
        spread = np.sqrt((square - shift**2).clip(min=0))
    shares = steps @ chain.membership / steps.sum()
    summaries = []
    for r, regime in enumerate(model.regimes):
        seen = origin + shift[r].reshape(model.shape), spread[r].reshape(model.shape)
        outline = (None if regime.variants else regime.emission.outline()) or seen
        level, width = (np.reshape(part, model.shape).tolist() for part in outline)
        summaries.append(
            RegimeSummary(regime.name, level, width, float(lengths[r]), float(shares[r]))
        )
    return summaries


def _levels(values: Any, spreads: Any) -> str:
    """With enough digits to show a change of a fraction of the spread."""
    texts = []
    for value, spread in zip(np.ravel(values), np.ravel(spreads), strict=True):
        extra = math.log10(abs(value) / spread) if abs(value) > spread > 0 else 0
        texts.append("-" if math.isnan(value) else f"{value:.{min(3 + math.ceil(extra), 12)}g}")
    return " ".join(texts)
