"""Plots of a model, and of the progress of a run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ._canvas import (
    INKS,
    add_legend,
    axes_for,
    field_of,
    mode_color,
    mode_name,
)


def _constant_model(source: Any) -> Any:
    model = getattr(source, "model_", source)
    if hasattr(model, "functions"):
        raise ValueError("This model varies by row; plot its .base for the constant part.")
    return getattr(model, "model", model)


def plot_transmat(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the transition matrix, with forbidden moves left blank.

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
    model, ax = _constant_model(model), axes_for(ax, (4, 3.6))
    transmat, modes = field_of(model, "transmat"), range(model.n_modes)
    ax.imshow(transmat, cmap="Greys", vmin=0, vmax=1.2)
    for i, j in np.argwhere(transmat > 0):
        value = transmat[i, j]
        text, ink = f"{value:.3f}" if value > 5e-4 else f"{value:.0e}", "w" if value > 0.6 else "k"
        ax.text(j, i, text, ha="center", va="center", color=ink)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(list(modes), [mode_name(model, k) for k in modes])
        for k, label in enumerate(axis.get_ticklabels()):
            label.set_bbox({"facecolor": mode_color(k), "alpha": 0.5, "linewidth": 0, "pad": 2})
    ax.set(xlabel="to", ylabel="from")
    return ax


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
            ax.plot(values, color=INKS[chain % 5], lw=0.7, alpha=0.8, label=f"chain {chain}")
        add_legend(ax)
    else:
        ax.plot(np.arange(len(trace)) + learned, trace, color=INKS[0], lw=1)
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
        response = state @ model.C[k, output] + model.D[k, output, input]
        gain = 20 * np.log10(np.maximum(abs(response), 1e-300))
        values, name = (
            np.degrees(np.unwrap(np.angle(response))) if phase else gain,
            mode_name(model, k),
        )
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
