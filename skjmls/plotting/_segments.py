"""The plot of a segmentation."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from skjmls._estimators.segmenter import JMLSSegmenter

from ._canvas import timeline
from ._colors import ink
from ._series import plot_series


def plot_segments(X: Any, segmenter: Any, *, sequence: Any = None, ax: Axes | None = None) -> Axes:
    """Plot a recording with its regimes shaded, and a dashed line at each change.

    Parameters
    ----------
    X : array-like or frame of shape (n_samples, n_columns)
        The rows that the segmenter was fitted to, or others for it to label.
    segmenter : JMLSSegmenter, or array-like of shape (n_samples,)
        A fitted segmenter, or each row's regime.
    sequence : optional
        One sequence's id, to draw it alone.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes; of several panels, the top one.
    """
    result, index = segmenter, X.index if hasattr(X, "iloc") else None
    if isinstance(X, JMLSSegmenter):
        raise ValueError("X must be the data; got JMLSSegmenter. Check the order of the arguments.")
    if isinstance(segmenter, JMLSSegmenter):
        modes, data = segmenter.predict(X), segmenter._read(X)
        names = tuple(f"regime {k}" for k in range(segmenter.n_modes_))
        result = SimpleNamespace(
            modes=modes, labels=segmenter._labels(data)._replace(mode_names=names)
        )
        X = data.restore(data.series.y)
    elif np.ndim(segmenter) == 1 and np.asarray(segmenter).dtype.kind in "OUS":
        raise ValueError(
            "Regimes must be numbers; numpy.unique(..., return_inverse=True) gives them."
        )
    top = plot_series(X, result, sequence=sequence, ax=ax)
    line = timeline(result, len(X), sequence, index)
    modes = np.asarray(getattr(result, "modes", result))[line.rows]
    changes = np.setdiff1d(np.flatnonzero(np.diff(modes)) + 1, line.breaks)
    times = line.times[changes - 1] + (line.times[changes] - line.times[changes - 1]) / 2
    for panel in [ax] if ax else top.figure.axes:
        panel.vlines(times, 0, 1, ink(0), "--", lw=0.8, transform=panel.get_xaxis_transform())
    return top
