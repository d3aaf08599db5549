"""A fit's result, and the table that describes it."""

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks import tables
from streamhsmm.learning import error_table
from streamhsmm.learning.diagnosis import Diagnosis, diagnose
from streamhsmm.learning.estimates import TRANSITIONS, at_bounds
from streamhsmm.learning.evidence import Evidence
from streamhsmm.learning.standard_errors import standard_errors
from streamhsmm.model import Model
from streamhsmm.smoothing import bounded
from streamhsmm.smoothing.bundles import bundled
from streamhsmm.smoothing.history import PreparedHistory, as_history, prepare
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
    set_aside
        How many wild values were taken for gaps. The likelihoods leave them out.
    families
        The BIC of each family that `emission="auto"` compared.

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
    set_aside: int = 0
    families: dict[str, float] = field(default_factory=dict)
    _evidence: Evidence | None = field(default=None, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"families": {}} | state)  # which release 0.1.0 lacked

    @cached_property
    def log_likelihood(self) -> float:
        """Of the history, under `model`."""
        return self.log_likelihoods[-1]

    def standard_errors(self) -> dict[str, Any]:
        """Say how precisely the history sets each parameter. docs/uncertainty.md has the limits.

        Returns
        -------
        The standard error of each field that was learned, under a name such as
        "regime_0.emission.mean" or "transitions": a number, or an array of the field's shape. It is
        NaN at a bound, and infinite if the history leaves it undetermined. Both give a warning.
        """
        errors = {name: error.copy() for name, (_, error) in self._estimates.items()}
        for remark in error_table.remarks(errors):
            warnings.warn(remark, stacklevel=2)
        if TRANSITIONS in errors:  # a catch-all's are set, and not learned
            added = len(self.model.regimes) - len(errors[TRANSITIONS])
            errors[TRANSITIONS] = np.pad(errors[TRANSITIONS], (0, added))
        return {name: error if error.ndim else float(error) for name, error in errors.items()}

    def diagnose(self, xs: Any = None) -> Diagnosis:
        """Test whether the model describes the history: its shape, its memory and its durations.

        Parameters
        ----------
        xs
            Another series or `History` to test it on, such as newer data.

        Returns
        -------
        A `Diagnosis`. Print it, or draw it with `streamhsmm_connectors.plots.plot_diagnosis`.
        """
        kept = self._kept
        sequences = kept.sequences if xs is None else [prepare(as_history(xs), self.model)]
        if not len(sequences[0].values):
            raise ValueError("there are no observations to diagnose")
        return diagnose(self.model, sequences, kept.max_run_lengths, kept.catch_all)

    def summary(self, standard_errors: bool = False) -> str:
        """Give what printing the fit shows.

        Parameters
        ----------
        standard_errors
            Whether to add a table of every learned parameter and its standard error.

        Returns
        -------
        The text.
        """
        if not standard_errors:
            return str(self)
        rows = error_table.rows(self._estimates, self.model.names)
        return "\n".join([str(self), "", *tables.aligned(rows)])

    @property
    def _kept(self) -> Evidence:
        if self._evidence is None:
            raise ValueError("this Fit has no history: get one with fit(xs, start=fitted.model)")
        return self._evidence

    @cached_property
    def _estimates(self) -> dict[str, tuple[Array, Array]]:
        return standard_errors(self._kept)

    def __str__(self) -> str:
        rows = [("regime", "level", "spread", "duration", "share")]
        for regime in self.regimes:
            name = tables.printable(regime.name)
            level, spread = (
                tables.levels(regime.level, regime.spread),
                tables.levels(regime.spread, regime.spread),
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
        lines = tables.aligned(rows)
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
        if self.families:
            scores = ", ".join(f"{name}: {score:,.2f}" for name, score in self.families.items())
            lines.append(f"The family is {self.model.regimes[0].emission.family}. BIC of {scores}.")
        if self.set_aside:
            lines.append(f"Set aside {self.set_aside:,} wild value{'s' * (self.set_aside > 1)}.")
        if (length := 1 / (sum(r.share / r.duration for r in self.regimes) + 1e-300)) < FLICKER:
            lines.append(
                f"Segments last only {length:.1f} steps on average, so a detector will alarm all "
                "the time. Try fewer regimes, or another family."
            )
        if self._evidence and (bounded := at_bounds(self._evidence)):
            lines.append(f"Ran to a bound: {error_table.listed(bounded)}.")
        if (minimum := self.model.regimes[0].duration.minimum) > 1:
            lines.append(f"A segment lasts at least {minimum:,} steps (min_duration).")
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
    for series in bundled(model, sequences, max_run_lengths):

        def accumulate(stretch: Stretch, values: Array = series.values) -> None:
            probs = stretch.state_probs
            errors = (values[stretch.first :][: len(probs)] - origin).reshape(len(probs), -1)
            present, errors = ~np.isnan(errors), np.nan_to_num(errors)
            steps[:] += probs.sum(axis=0)
            moments[:] += (probs @ chain.membership).T @ np.array([present, errors, errors**2])

        is_bounded = bounded.applies(model, series)  # then EM, too, went without pruning
        if not (is_bounded and bounded.forward_backward(model, series, accumulate)):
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
