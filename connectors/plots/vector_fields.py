"""A picture of a model of switching vector fields."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamhsmm import Model
from streamhsmm.emissions.vector_field import VectorField
from streamhsmm.model import observations
from streamhsmm.model.switching import OnGrid

from ..text import printable
from . import drawing

_MOST_PANELS, _MOST_TRAJECTORIES = 6, 200


def plot_fields(model: Model, trajectories: Iterable[Any] = (), *, figure: Any = None) -> Any:
    """Draw each regime's velocities, over the probability of leaving it at each place.

    Parameters
    ----------
    model
        A model of "vector_field" regimes in the plane. The first six are drawn.
    trajectories
        Series of positions, of which the first 200 are drawn behind the arrows.
    figure
        A matplotlib figure or subfigure to draw in. None makes one, without pyplot.

    Returns
    -------
    The figure.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> from streamhsmm_connectors.plots import plot_fields
    >>> angles = np.arange(200) / 10
    >>> circle = np.column_stack([np.cos(angles), np.sin(angles)])
    >>> model = sh.fit(circle, 1, "vector_field", grid=4, restarts=1).model
    >>> [panel.get_title() for panel in plot_fields(model, [circle]).axes]
    ['regime_0']
    """
    fields = [r.emission for r in model.regimes if isinstance(r.emission, VectorField)]
    if len(fields) < len(model.regimes) or model.shape != (2,):
        raise ValueError("this picture is of vector_field regimes in the plane")
    figure = drawing.new_figure(5) if figure is None else figure
    paths = [
        observations.as_array(path)
        for path, _ in zip(trajectories, range(_MOST_TRAJECTORIES), strict=False)
    ]
    panels = figure.subplots(1, min(len(fields), _MOST_PANELS), squeeze=False)[0]
    for r, (panel, field) in enumerate(zip(panels, fields, strict=False)):
        if isinstance(model.switching, OnGrid):
            leaving = 1 - np.einsum("...ii->...i", model.switching.matrices)
            shade = panel.pcolormesh(
                *_nodes(model.switching),
                leaving[..., r],
                shading="gouraud",
                cmap="Oranges",
                vmin=0,
                vmax=leaving.max(),
            )
        for path in paths:
            panel.plot(*path.T, color="0.5", linewidth=0.4, alpha=0.4)
        panel.quiver(
            *_nodes(field), *np.moveaxis(np.array(field.velocities), -1, 0), angles="xy", zorder=3
        )
        panel.set_title(printable(model.names[r]), parse_math=False)
        panel.set_aspect("equal")
    if isinstance(model.switching, OnGrid):
        figure.colorbar(shade, ax=panels, shrink=0.7, label="chance of leaving, each step")
    return figure


def _nodes(on_grid: VectorField | OnGrid) -> list[Any]:
    return list(np.meshgrid(*map(np.linspace, *on_grid.grid), indexing="ij"))
