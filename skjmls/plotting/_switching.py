"""The plot of the transitions against a driver."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import expit

from skjmls._core.table.switching import transition_matrices
from skjmls._core.types import Floats
from skjmls._estimators.reading.data import position
from skjmls._estimators.reading.numeric_columns import Cells
from skjmls._learning.reporting.standard_errors import LOG_ODDS, SLOPES

from ._canvas import STYLES, axes_for, mode_name
from ._colors import ink, mode_color
from ._legend import add_legend

# The points of a curve, and the most marks in the rug.
_POINTS, _MARKS = 400, 300


def _curves(model: Any, trans: Floats, origin: Any) -> Iterator[tuple[str, int, int, str]]:
    """Yield the label, origin, destination and line style of each allowed move to show."""
    names = [mode_name(model, k) for k in range(model.n_modes)]
    if origin is None and np.allclose(trans, trans[:, :1]):
        yield from ((f"any → {name}", 0, k, "-") for k, name in enumerate(names))
        return
    origin = names.index(origin) if origin in names else origin
    if origin not in (None, *range(len(names))):
        raise ValueError(f"No mode {origin!r}: the modes are {names}.")
    for j, k in np.argwhere(trans.any(axis=0)):
        if j == origin or (origin is None and j != k):
            style = STYLES[j % len(STYLES)] if origin is None else "-"
            yield f"{names[j]} → {names[k]}", j, k, style


def _band(estimator: Any, trans: Floats, grid: Floats, level: float) -> Floats | None:
    """Return the low and high ends by the delta method on the log odds, if a fit has errors."""
    learner = getattr(estimator, "identifier_", estimator)
    summary = learner.summary(level) if hasattr(learner, "summary") else None
    if summary is None or SLOPES not in (roots := summary._roots or {}):
        return None
    changes = roots[LOG_ODDS][:, None] + np.einsum("ajki,ti->atjk", roots[SLOPES], grid)
    others = 1 - np.eye(trans.shape[2])
    rest = trans @ others
    with np.errstate(all="ignore"):
        errors = np.linalg.norm(changes - (changes * trans) @ others / rest, axis=0)
        return expit(np.log(trans / rest) + np.multiply.outer([-1, 1], summary._multiple * errors))


def plot_switching(
    estimator: Any,
    X: Any,
    driver: str | int,
    *,
    origin: int | str | None = None,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot the probability of each switch against one driver, with the others at their means.

    A curve has the colour of the mode that it leads to. Marks along the axis show where the
    driver's values lie.

    Parameters
    ----------
    estimator : fitted estimator
        For a model, pass ``JMLSFilter(model, input_columns=...).fit(X)``.
    X : array-like or frame of shape (n_samples, n_columns)
        The rows that give the driver's range, and the others' means.
    driver : str or int
        A column of ``X``, by name or position.
    origin : int or str, optional
        Show every move out of this mode, staying included. By default every switch is shown.
    level : float or None, default=0.95
        The confidence of the band around each curve of a learned model, or None for no band.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    if not hasattr(estimator, "_read"):
        raise ValueError(
            f"This plot needs a fitted estimator, which knows the roles of X's columns; got "
            f"{type(estimator).__name__}. For a model, pass JMLSFilter(model, ...).fit(X)."
        )
    data, cells, model = estimator._read(X), Cells(X), estimator.model_
    column, layout = position("driver", driver, cells), estimator._layout
    if column == layout.sequence:
        raise ValueError(f"{cells.label(column)} is the sequence_column, and drives nothing.")
    which = [*layout.inputs, *layout.observations].index(column)
    inputs = np.where(data.missing.cells, np.nan, data.series.u) if data.missing else data.series.u
    values = np.ma.masked_invalid(np.hstack([inputs, data.series.y]))
    if not len(seen := np.sort(values[:, which].compressed())):
        raise ValueError(f"{cells.label(column)} has no value to plot against.")
    grid = np.tile(values.mean(axis=0).filled(0.0), (_POINTS, 1))
    grid[:, which] = np.linspace(seen[0], seen[-1], _POINTS)
    system = getattr(model, "model", model)._system(grid[:, : len(layout.inputs)].copy())
    trans = transition_matrices(system, grid)
    band = None if level is None else _band(estimator, trans, grid, level)
    curves, ax = list(_curves(model, trans, origin)), axes_for(ax)
    for label, j, k, style in curves:
        ax.plot(grid[:, which], trans[:, j, k], style, color=mode_color(k), label=label)
        if band is not None:
            ax.fill_between(grid[:, which], *band[..., j, k], color=mode_color(k), alpha=0.2, lw=0)
    marks = seen[np.linspace(0, len(seen) - 1, min(len(seen), _MARKS)).astype(np.int64)]
    ax.plot(marks, np.full(len(marks), -0.04), "|", color=ink(0), alpha=0.3, markersize=6)
    name = str(cells.names[column]) if cells.names else f"column {column}"
    when = "" if column in layout.inputs else " in the previous row"
    ax.set(xlabel=name + when, ylabel="probability", ylim=(-0.08, 1.03))
    ax.margins(x=0)
    add_legend(ax)
    return ax
