"""Plots of results and models. They need matplotlib, which is the ``plot`` extra.

Every function draws on ``ax``, or on a new figure, and returns the axes. Dates and names come
from the result's labels, and mode ``k`` has the colour ``mode_color(k)`` everywhere. Several
sequences are drawn end to end, unless ``sequence`` picks one. A new figure grows to hold a long
legend; on ``ax`` the legend takes more columns and smaller type, and the axes make room for it.
``plot_residuals`` draws three panels, so it takes ``axes``.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("skjmls.plotting needs matplotlib: install the 'plot' extra.") from error

from ._colors import mode_color
from ._free_run import plot_free_run
from ._impulse import plot_impulse_response
from ._models import plot_bode, plot_trace, plot_transmat
from ._residuals import plot_residuals
from ._search import plot_cv_results
from ._segments import plot_segments
from ._series import plot_forecast, plot_mode_proba, plot_series, plot_states, plot_track
from ._switching import plot_switching

__all__ = [
    "mode_color",
    "plot_bode",
    "plot_cv_results",
    "plot_forecast",
    "plot_free_run",
    "plot_impulse_response",
    "plot_mode_proba",
    "plot_residuals",
    "plot_segments",
    "plot_series",
    "plot_states",
    "plot_switching",
    "plot_trace",
    "plot_track",
    "plot_transmat",
]
