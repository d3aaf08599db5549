"""A picture of a fit's residuals."""

from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.learning.diagnosis import Diagnosis, normal_scores

from . import drawing
from .drawing import ALARM, FORECAST, INK, as_label

_MOST_LINES = len(drawing.COLOURS)
_BAND = {"color": "0.88", "linewidth": 0, "zorder": 0}


def plot_diagnosis(diagnosis: Diagnosis, *, figure: Any = None) -> Any:
    """Draw a panel for each check. Under a right model, 19 points in 20 lie in its grey band.

    Parameters
    ----------
    diagnosis
        From `Fit.diagnose`. Its first eight channels and regimes are drawn.
    figure
        A matplotlib figure or subfigure to draw in. None makes one, without pyplot.

    Returns
    -------
    The figure.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> from streamhsmm_connectors.plots import plot_diagnosis
    >>> xs = np.random.default_rng(0).standard_t(3, size=500)
    >>> figure = plot_diagnosis(sh.fit(xs, n_regimes=1).diagnose())
    >>> [panel.get_title() for panel in figure.axes]
    ['shape: FAILED', 'memory: ok', 'volatility: ok', 'durations: untested']
    """
    figure = figure or drawing.new_figure(3.2)
    panels = shape, memory, volatility, durations = figure.subplots(1, 4)
    columns = [column[~np.isnan(column)] for column in diagnosis.residuals.T[:_MOST_LINES]]
    _draw_quantiles(shape, {f"channel {c}": u for c, u in enumerate(columns)}, "errors")
    _draw_quantiles(durations, diagnosis.durations, "lengths")
    reach = 1.96 / np.sqrt(max(*map(len, columns), 1))
    _draw_correlations(memory, diagnosis.autocorrelations[0], reach, "errors")
    _draw_correlations(volatility, diagnosis.autocorrelations[1], reach, "squared errors")
    for panel, (name, check) in zip(panels, diagnosis.checks.items(), strict=True):
        panel.set_title(f"{name}: {check.verdict}", color=INK if check.passed else ALARM)
        panel.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_quantiles(panel: Any, samples: dict[str, Array], what: str) -> None:
    """A normal quantile plot, with the band of the smallest sample."""
    from scipy.special import betaincinv

    drawn = [(i, *pair) for i, pair in enumerate(samples.items()) if len(pair[1])][:_MOST_LINES]
    for index, name, quantiles in drawn:
        colour = drawing.colour(index) if len(samples) > 1 else FORECAST
        found = normal_scores(np.sort(quantiles))
        panel.plot(_expected(len(found)), found, ".", ms=4, color=colour, label=as_label(name, 20))
    if drawn:
        n = min(len(quantiles) for *_, quantiles in drawn)
        ranks = np.arange(1, n + 1)
        edges = (normal_scores(betaincinv(ranks, ranks[::-1], p)) for p in (0.025, 0.975))
        panel.fill_between(_expected(n), *edges, **_BAND)
    if len(drawn) > 1:
        panel.legend(frameon=False, fontsize="small", handletextpad=0)
    panel.axline((0, 0), slope=1, color=INK, linewidth=0.8)
    panel.set(xlabel="expected", ylabel=f"{what}, as normal scores")


def _expected(n: int) -> Array:
    return normal_scores((np.arange(n) + 0.5) / n)


def _draw_correlations(panel: Any, correlations: Array, reach: float, of: str) -> None:
    lags, columns = np.arange(1, len(correlations) + 1), correlations.T[:_MOST_LINES]
    for c, column in enumerate(columns):
        colour, width = drawing.colour(c) if len(columns) > 1 else FORECAST, 0.7 / len(columns)
        panel.bar(lags - 0.35 + c * width, column, width, align="edge", color=colour)
    panel.axhspan(-reach, reach, **_BAND)
    panel.axhline(0, color=INK, linewidth=0.8)
    limit = 1.1 * max(np.abs(columns).max(), 3 * reach)
    panel.set(xlabel="lag", ylabel=f"correlation of {of}", ylim=(-limit, limit), xticks=lags[4::5])
