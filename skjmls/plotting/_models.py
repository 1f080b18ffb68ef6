"""Plots of a model, and of the progress of a run."""

from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from skjmls._model.switching import drivers_of

from ._canvas import axes_for, field_of, mode_name
from ._colors import ink, mode_color
from ._legend import add_legend, lays_itself_out, place

# In inches: a transition matrix's cell, the room for its labels, and the largest figure.
_CELL, _MARGIN, _LARGEST = 0.5, 1.2, 12.0
# In points: smaller numbers could not be read, and are left out.
_SMALLEST_TYPE = 5.0
# Widths, in units of the type size.
_NUMBER_WIDTH, _LETTER_WIDTH = 3.3, 0.62


def _constant_model(source: Any) -> Any:
    model = getattr(source, "model_", source)
    if hasattr(model, "functions"):
        raise ValueError(
            "This model is nonlinear or varies by row; plot its .base for the constant part."
        )
    return getattr(model, "model", model)


def plot_transmat(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the transition matrix, with forbidden moves left blank.

    Cells too small to hold their numbers show only their shade. With drivers it is the matrix at
    their centres, which are zero by default; ``plot_switching`` shows the rest.

    Parameters
    ----------
    model : JMLS or fitted estimator
        The model.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    model = _constant_model(model)
    transmat = field_of(model, "transmat")
    side = min(_CELL * model.n_modes + _MARGIN, _LARGEST)
    ax = axes_for(ax, (max(side, 4), max(side, 3.6)))
    ax.imshow(transmat, cmap="Greys", vmin=0, vmax=1.2)
    _name_modes(ax, [mode_name(model, k) for k in range(model.n_modes)])
    ax.set(xlabel="to", ylabel="from")
    if drivers_of(model):
        moved = model.switch_input_center.any() or model.switch_obs_center.any()
        ax.set_title(f"with the drivers at {'their centres' if moved else 'zero'}")
    if not lays_itself_out(ax):
        _bring_labels_inside(ax)
    _write_cells(ax, transmat)
    return ax


def _cell_points(ax: Axes, n_modes: int) -> float:
    return min(ax.bbox.size) / ax.figure.dpi * 72 / n_modes


def _bring_labels_inside(ax: Axes) -> None:
    """Shrink the axes if their labels run off the figure's left or lower edge."""
    whole: Any = ax.get_tightbbox()
    overrun = max(ax.figure.bbox.p0 - whole.p0)
    if overrun > 0:
        box, kept = ax.get_position(), max(1 - 1.2 * overrun / min(ax.bbox.size), 0.5)
        place(ax, box.shrunk(kept, kept).anchored("NE", container=box))


def _write_cells(ax: Axes, transmat: Any) -> None:
    """Write each probability, if it fits its cell."""
    size = min(rcParams["font.size"], _cell_points(ax, len(transmat)) / _NUMBER_WIDTH)
    if size < _SMALLEST_TYPE:
        return
    for i, j in np.argwhere(transmat > 0):
        value = transmat[i, j]
        text = f"{value:.3f}" if value > 5e-4 else f"{value:.0e}"
        ax.text(j, i, text, ha="center", va="center", color="w" if value > 0.6 else "k", size=size)


def _name_modes(ax: Axes, names: list[str]) -> None:
    """Label the rows and columns, so that no two labels touch."""
    cell = _cell_points(ax, len(names))
    size = min(rcParams["font.size"], 0.7 * cell)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(range(len(names)), names, size=size)
        for k, label in enumerate(axis.get_ticklabels()):
            box = {"facecolor": mode_color(k), "alpha": 0.5, "linewidth": 0, "pad": size / 5}
            label.set_bbox(box)
    if max(map(len, names)) * _LETTER_WIDTH * size > cell:
        ax.tick_params(axis="x", labelrotation=90)


def plot_trace(source: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the progress of a sampler's chains, an annealing run or a fit.

    Parameters
    ----------
    source : InferenceResult, PosteriorDraws, Diagnostics, MapResult or RBPSAEMIdentifier
        A sampler's or a MAP search's result, or a fitted identifier.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    source = getattr(source, "diagnostics", None) or getattr(source, "identifier_", source)
    learned = hasattr(source, "history_")
    trace, ax = source.history_ if learned else field_of(source, "trace"), axes_for(ax)
    if trace.ndim == 2:
        for chain, values in enumerate(trace):
            ax.plot(values, color=ink(chain), lw=0.7, alpha=0.8, label=f"chain {chain}")
        add_legend(ax)
    else:
        ax.plot(np.arange(len(trace)) + learned, trace, color=ink(0), lw=1)
    name = (
        "log-likelihood per row" if learned else "log p(r, y)" if trace.ndim == 2 else "objective"
    )
    ax.set(xlabel="iteration", ylabel=name)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def plot_bode(
    model: Any,
    *,
    input: int = 0,
    output: int = 0,
    phase: bool = False,
    linestyle: str = "-",
    ax: Axes | None = None,
) -> Axes:
    """Plot each mode's frequency response from one input to one output.

    Parameters
    ----------
    model : JMLS or fitted estimator
        A model with inputs.
    input, output : int, default=0
        Which input and which observation.
    phase : bool, default=False
        Plot the phase in place of the gain.
    linestyle : str, default="-"
        To tell two models apart on one axes.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    model = _constant_model(model)
    if not model.n_inputs:
        raise ValueError("A Bode plot needs a model with inputs.")
    ax, frequencies = axes_for(ax), np.geomspace(1e-3 * np.pi, np.pi, 400)
    lag, known = np.exp(-1j * frequencies)[:, None, None], ax.get_legend_handles_labels()[1]
    for k in range(model.n_modes):
        drive = model.B[k, None, :, input, None] * lag**model.input_delay
        state = np.linalg.solve(np.eye(model.n_states) - model.A[k] * lag, drive)[..., 0]
        fed_back = np.tensordot(lag[:, 0] ** np.arange(1, model.n_lags + 1), model.ar[k], 1)
        direct = (state @ model.C[k].T + model.D[k, :, input])[..., None]
        response = np.linalg.solve(np.eye(model.n_obs) - fed_back, direct)[:, output, 0]
        gain = 20 * np.log10(np.maximum(abs(response), 1e-300))
        values = np.degrees(np.unwrap(np.angle(response))) if phase else gain
        name = mode_name(model, k)
        ax.semilogx(
            frequencies,
            values,
            linestyle,
            color=mode_color(k),
            label=None if name in known else name,
        )
    ax.set(xlabel="frequency (radians per row)", ylabel="phase (degrees)" if phase else "gain (dB)")
    ax.margins(x=0)
    add_legend(ax)
    return ax
