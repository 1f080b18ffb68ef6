"""The plot of a model's responses to one shock."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from skjmls._model.checks import as_level
from skjmls._model.jmls import JMLS

from ._canvas import axes_for, mode_name, number_among
from ._colors import ink, mode_color
from ._legend import add_legend


def plot_impulse_response(
    source: Any,
    horizon: int = 20,
    *,
    shock: int | str = 0,
    output: int | str = 0,
    stay: bool = False,
    orthogonal: bool = True,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Plot one output's response to one shock, with a curve for each mode in which it may come.

    Parameters
    ----------
    source : JMLS, fitted estimator or ModelDraws
        Draws from ``sample_models`` give each curve's median, and a band.
    horizon : int, default=20
        The rows after the shock.
    shock : int or str, default=0
        An output's name, a state's such as ``"x0"``, or a position among the outputs and states.
    output : int or str, default=0
        By name or position.
    stay : bool, default=False
        As in ``JMLS.impulse_response``.
    orthogonal : bool, default=True
        The same.
    level : float, default=0.9
        The share of the draws inside a band, at each row.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    models = getattr(source, "models", None) or [getattr(source, "model_", source)]
    if not isinstance(first := models[0], JMLS):
        raise ValueError(
            f"This plot needs a JMLS, whose matrices are constant; got {type(first).__name__}."
        )
    outputs = [*map(str, first.obs_names or (f"y{i}" for i in range(first.n_obs)))]
    shocks = [*outputs, *(f"x{i}" for i in range(first.n_states))]
    i = number_among("output", output, outputs)
    j = number_among("shock", shock, shocks)
    tail = (1 - as_level(level)) / 2
    by_mode = [
        [
            each.impulse_response(horizon, k, stay=stay, orthogonal=orthogonal)[:, i, j]
            for each in models
        ]
        for k in range(first.n_modes)
    ]
    ax = axes_for(ax)
    for k, curves in enumerate(by_mode):
        low, middle, high = np.quantile(curves, [tail, 0.5, 1 - tail], axis=0)
        ax.plot(middle, color=mode_color(k), label=mode_name(first, k))
        if len(models) > 1:
            ax.fill_between(np.arange(len(low)), low, high, color=mode_color(k), alpha=0.2, lw=0)
    ax.axhline(0, color=ink(0), lw=0.6)
    ax.set(xlabel=f"rows since a shock to {shocks[j]}", ylabel=f"effect on {outputs[i]}")
    ax.margins(x=0)
    add_legend(ax)
    return ax
