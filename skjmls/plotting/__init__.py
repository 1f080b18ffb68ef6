"""Plots of results and models. They need matplotlib, which is the ``plot`` extra.

Every function draws on ``ax``, or on a new figure, and returns the axes. Dates and names come
from the result's labels, and mode ``k`` has the colour ``mode_color(k)`` everywhere. Several
sequences are drawn end to end, unless ``sequence`` picks one.
"""

from ._canvas import mode_color
from ._models import plot_bode, plot_trace, plot_transmat
from ._series import plot_forecast, plot_mode_proba, plot_series, plot_states, plot_track

__all__ = [
    "mode_color",
    "plot_bode",
    "plot_forecast",
    "plot_mode_proba",
    "plot_series",
    "plot_states",
    "plot_trace",
    "plot_track",
    "plot_transmat",
]
