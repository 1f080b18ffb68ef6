"""A legend beside the axes that is whole and leaves room for the plot, however long it is.

A figure that we made grows to hold it. On the caller's figure, whose size is theirs, the
legend takes more columns and smaller type.
"""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.layout_engine import PlaceHolderLayoutEngine
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox

# The id of the figures that we made.
OWN_FIGURE = "skjmls"

# Our figures hold this many entries, and this many inches of legend, as they are.
_USUAL_ENTRIES, _USUAL_WIDTH = 12, 1.5
# Beside a larger legend the plot gets these inches.
_PLOT_WIDTH, _PLOT_HEIGHT = 7.0, 4.5
# On the caller's axes, a legend should take at most this share of the width.
_SHARE = 0.4
# Text comes out wider by up to this share when a figure is saved at another resolution.
_SLACK = 0.1
_SMALLER_TYPE = ("small", "x-small", "xx-small")
_COMPACT = {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 0.8, "labelspacing": 0.3}


def add_legend(ax: Axes) -> None:
    """Name everything that has a label, to the right of the axes."""
    figure: Any = ax.figure.figure  # the whole figure, if the axes are in a subfigure
    if figure.get_gid() == OWN_FIGURE:
        _grow_figure(figure, ax)
        return
    legend = _fit_width(ax)
    if not lays_itself_out(ax):
        _narrow_axes(ax, legend)


def lays_itself_out(ax: Axes) -> bool:
    """Say whether the figure will make room for whatever surrounds the axes."""
    engine = ax.figure.figure.get_layout_engine()
    return engine is not None and not isinstance(engine, PlaceHolderLayoutEngine)


def _n_entries(ax: Axes) -> int:
    return len(ax.get_legend_handles_labels()[0])


def _fit_height(ax: Axes, **style: Any) -> Legend:
    """Draw the legend in the fewest columns that make it no taller than the axes."""
    style = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "frameon": False, **style}
    legend, n_entries = ax.legend(**style), _n_entries(ax)
    n_rows = max(math.floor(n_entries * ax.bbox.height / legend.get_window_extent().height), 1)
    if n_rows < n_entries:
        legend = ax.legend(ncols=math.ceil(n_entries / n_rows), **style)
    return legend


def _grow_figure(figure: Any, ax: Axes) -> None:
    if _n_entries(ax) > _USUAL_ENTRIES:
        height = max(_PLOT_HEIGHT, math.sqrt(_n_entries(ax)) / 2)
        figure.set_figheight(max(figure.get_figheight(), height))
    width = _fit_height(ax).get_window_extent().width / figure.dpi
    if width > _USUAL_WIDTH:
        figure.set_figwidth(max(figure.get_figwidth(), _PLOT_WIDTH + width))


def _fit_width(ax: Axes) -> Legend:
    legend = _fit_height(ax)
    for size in _SMALLER_TYPE:
        if legend.get_window_extent().width > _SHARE * ax.bbox.width:
            legend = _fit_height(ax, fontsize=size, **_COMPACT)
    return legend


def place(ax: Axes, box: Bbox) -> None:
    """Move axes, and leave a later ``tight_layout`` free to move them again."""
    ax.set_position(box)
    ax.set_in_layout(True)


def _narrow_axes(ax: Axes, legend: Legend) -> None:
    """Make room as a colour bar does, if the legend would be cut or cover other axes."""
    beside = [
        other.yaxis.get_tightbbox() or other.bbox
        for other in ax.figure.axes
        if other.bbox.x0 >= ax.bbox.x1 and other.bbox.y0 < ax.bbox.y1 and other.bbox.y1 > ax.bbox.y0
    ]
    edge = min([ax.figure.bbox.x1, *(box.x0 for box in beside)])
    extent = legend.get_window_extent()
    excess = extent.x1 + _SLACK * extent.width - edge
    if excess <= 0:
        return
    kept, span = max(1 - excess / ax.bbox.width, _SHARE), ax.get_position().intervalx
    aligned = [
        other
        for other in ax.get_shared_x_axes().get_siblings(ax)
        if (other.get_position().intervalx == span).all()
    ]
    for other, box in [(other, other.get_position()) for other in aligned]:
        place(other, box.shrunk(kept, 1))
