"""Plots of results and models. They need matplotlib, which is the ``plot`` extra.

Every function draws on ``ax``, or on a new figure, and returns the axes. Dates and names come
from the result's labels, and mode ``k`` has the colour ``mode_color(k)`` everywhere.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ._core.jit import Floats
from ._estimators.results import Labels

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("skjmls.plotting needs matplotlib: install the 'plot' extra.") from error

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

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
_MODES = ("#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#0072B2", "#D55E00", "#F0E442", "#999999")
_INKS = ("#222222", "#332288", "#882255", "#117733", "#777777")
_STYLES = ("-", "--", "-.", ":")


def mode_color(mode: int) -> str:
    """Return a mode's colour; there are eight, and then they repeat.

    Parameters
    ----------
    mode : int
        The mode's number.

    Returns
    -------
    str
        A hexadecimal colour.
    """
    return _MODES[mode % len(_MODES)]


def _axes(ax: Axes | None, size: tuple[float, float] = (8, 3.2)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _labels(source: Any) -> Labels:
    return getattr(source, "labels", Labels(mode_names=getattr(source, "mode_names", None)))


def _mode_name(source: Any, mode: int) -> str:
    names = _labels(source).mode_names
    return names[mode] if names else f"mode {mode}"


def _field(result: Any, name: str) -> Any:
    if getattr(result, name, None) is None:
        raise ValueError(f"This plot needs a result with {name}; got {type(result).__name__}.")
    return getattr(result, name)


def _times(index: Any, n_rows: int) -> Any:
    """Return the index as dates or numbers, or row numbers if it is neither or is not in order."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if index is None or index.dtype.kind not in "iufM" or not index.is_monotonic_increasing:
        return np.arange(n_rows)
    return (index.tz_localize(None) if index.dtype.kind == "M" else index).to_numpy()


def _observations(X: Any, result: Any) -> tuple[Floats, list[str]]:
    """Return the observation columns of ``X``, or its leading ones if it has no names."""
    names = _labels(result).obs_names
    if hasattr(X, "columns"):
        columns = [c for c in X.columns if names is None or str(c) in names]
        values = np.column_stack([np.ma.filled(X[c].to_numpy(), np.nan) for c in columns])
        return values.astype(np.float64), [str(column) for column in columns]
    values = np.ma.filled(np.ma.array(X, dtype=np.float64), np.nan).reshape(len(X), -1)
    values = values[:, : getattr(result, "obs_mean", values).shape[-1]]
    return values, [f"y{i}" for i in range(values.shape[1])]


def _legend(ax: Axes) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False)


def plot_series(X: Any, result: Any, *, ax: Axes | None = None) -> Axes:
    """Plot a series with its modes shaded.

    Parameters
    ----------
    X : array-like or frame of shape (n_samples, n_columns)
        The data. Of an array with inputs, the leading columns are taken as the observations.
    result : result of ``infer``, or array-like of shape (n_samples,)
        The modes.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    (values, names), modes = _observations(X, result), np.asarray(getattr(result, "modes", result))
    if modes.shape != values.shape[:1]:
        raise ValueError(f"X has {len(values)} rows, but the modes have shape {modes.shape}.")
    index = X.index if hasattr(X, "iloc") else _labels(result).index
    ax, times = _axes(ax), _times(index, len(modes))
    edges = np.concatenate([times[:1], times[:-1] + np.diff(times) / 2, times[-1:]])
    for k in np.unique(modes):
        ax.fill_between(
            np.repeat(edges, 2)[1:-1],
            0,
            1,
            where=np.repeat(modes == k, 2).tolist(),
            transform=ax.get_xaxis_transform(),
            color=mode_color(k),
            alpha=0.4,
            linewidth=0,
            label=_mode_name(result, k),
        )
    for i, name in enumerate(names):
        marker = "." if np.isnan(values[:, i]).any() else ""  # a lone value has no line
        label = name if len(names) > 1 else None
        ax.plot(times, values[:, i], color=_INKS[i % 5], lw=1, marker=marker, ms=2, label=label)
    ax.set_ylabel(names[0] if len(names) == 1 else "")
    ax.margins(x=0)
    _legend(ax)
    return ax


def plot_mode_proba(result: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the mode probabilities, stacked.

    Parameters
    ----------
    result : InferenceResult
        From ``infer``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    proba, ax = _field(result, "mode_proba"), _axes(ax)
    modes = range(proba.shape[1])
    ax.stackplot(
        _times(_labels(result).index, len(proba)),
        proba.T,
        colors=[mode_color(k) for k in modes],
        labels=[_mode_name(result, k) for k in modes],
        linewidth=0,
    )
    ax.set(ylim=(0, 1), ylabel="probability")
    ax.margins(x=0)
    _legend(ax)
    return ax


def plot_states(
    result: Any, *, states: Sequence[int] | None = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Plot estimated states, with normal uncertainty bands if the result has covariances.

    Parameters
    ----------
    result : InferenceResult, MapResult or TripletResult
        From ``infer``.
    states : sequence of int, optional
        Which states; all by default.
    level : float, default=0.95
        The probability inside a band.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    mean, cov = _field(result, "state_mean"), getattr(result, "state_cov", None)
    if not mean.shape[1] or not 0 < level < 1:
        raise ValueError("plot_states needs a model with a state, and a level between 0 and 1.")
    ax, times = _axes(ax), _times(_labels(result).index, len(mean))
    for number, i in enumerate(range(mean.shape[1]) if states is None else states):
        ink = _INKS[number % len(_INKS)]
        ax.plot(times, mean[:, i], color=ink, lw=1.2, ls=_STYLES[number % 4], label=f"x{i}")
        if cov is not None:
            reach = ndtri((1 + level) / 2) * np.sqrt(np.maximum(cov[:, i, i], 0))
            ax.fill_between(
                times, mean[:, i] - reach, mean[:, i] + reach, color=ink, alpha=0.18, lw=0
            )
    ax.set_ylabel("state" if cov is None else f"state, {level:.0%} band")
    ax.margins(x=0)
    _legend(ax)
    return ax


def plot_track(
    result: Any, *, states: tuple[int, int] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot two states against each other, coloured by mode.

    Parameters
    ----------
    result : InferenceResult or MapResult
        From ``infer``.
    states : (int, int), optional
        The two positions. By default the first state of each half, as in ``skjmls.models``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    mean, modes = _field(result, "state_mean"), _field(result, "modes")
    if mean.shape[1] < 2:
        raise ValueError(f"A track needs two states; the result has {mean.shape[1]}.")
    ax, pair = _axes(ax, (6, 4.5)), list(states or (0, mean.shape[1] // 2))
    steps = np.stack([mean[:-1, pair], mean[1:, pair]], axis=1)
    for k in np.unique(modes[1:]):
        style: dict[str, Any] = {"color": mode_color(k), "linewidth": 2.5, "capstyle": "round"}
        ax.add_collection(
            LineCollection(list(steps[modes[1:] == k]), label=_mode_name(result, k), **style)
        )
    ax.plot(*mean[0, pair], "o", color=_INKS[0], label="start")
    ax.set(xlabel=f"x{pair[0]}", ylabel=f"x{pair[1]}")
    ax.set_aspect("equal", adjustable="datalim")
    _legend(ax)
    return ax


def plot_forecast(
    forecast: Any,
    X: Any = None,
    *,
    column: int | str = 0,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    sequence: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a forecast as a fan of intervals.

    Parameters
    ----------
    forecast : Forecast
        From ``forecast``.
    X : array-like or frame of shape (n_samples, n_columns), optional
        The latest rows of that sequence, to draw before it.
    column : int or str, default=0
        Which observation.
    levels : sequence of float, default=(0.5, 0.8, 0.95)
        The intervals' probabilities.
    sequence : optional
        Which sequence's id, if there are several.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    names = list(
        _labels(forecast).obs_names or (f"y{i}" for i in range(forecast.obs_mean.shape[-1]))
    )
    ids = [] if forecast.sequences is None else list(forecast.sequences)
    if ids and sequence not in ids:
        raise ValueError(f"The forecast has {len(ids)} sequences; pass one's id as sequence.")
    i = names.index(column) if isinstance(column, str) else column
    at, index = (ids.index(sequence), ..., i) if ids else (..., i), _labels(forecast).index
    ax, mean = _axes(ax), forecast.obs_mean[at]
    times = _times(index, len(mean)) if index is not None else np.arange(1, len(mean) + 1)
    if X is not None:
        dated = index is not None and hasattr(X, "iloc")
        times = times if dated else np.arange(1, len(mean) + 1)
        values, seen = _observations(X, forecast)
        past = _times(X.index, len(X)) if dated else np.arange(1 - len(X), 1)
        history = values[:, seen.index(names[i]) if names[i] in seen else i]
        ax.plot(past, history, color=_INKS[0], lw=1, label="observed")
    for rank, level in enumerate(sorted(levels, reverse=True)):
        lower, upper = (bound[at] for bound in forecast.interval(level))
        shade = plt.get_cmap("Purples")(0.25 + 0.45 * rank / len(levels))
        ax.fill_between(times, lower, upper, color=shade, lw=0, label=f"{level:.0%}")
    ax.plot(times, mean, color=_INKS[1], label="mean")
    ax.set(ylabel=names[i], xlabel="rows ahead" if index is None else "")
    ax.margins(x=0)
    _legend(ax)
    return ax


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
    model, ax = _constant_model(model), _axes(ax, (4, 3.6))
    transmat, modes = _field(model, "transmat"), range(model.n_modes)
    ax.imshow(transmat, cmap="Greys", vmin=0, vmax=1.2)
    for i, j in np.argwhere(transmat > 0):
        value = transmat[i, j]
        text, ink = f"{value:.3f}" if value > 5e-4 else f"{value:.0e}", "w" if value > 0.6 else "k"
        ax.text(j, i, text, ha="center", va="center", color=ink)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(list(modes), [_mode_name(model, k) for k in modes])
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
    trace, ax = source.history_ if learned else _field(source, "trace"), _axes(ax)
    if trace.ndim == 2:
        for chain, values in enumerate(trace):
            ax.plot(values, color=_INKS[chain % 5], lw=0.7, alpha=0.8, label=f"chain {chain}")
        _legend(ax)
    else:
        ax.plot(np.arange(len(trace)) + learned, trace, color=_INKS[0], lw=1)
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
    ax, frequencies = _axes(ax), np.geomspace(1e-3 * np.pi, np.pi, 400)
    lag, known = np.exp(-1j * frequencies)[:, None, None], ax.get_legend_handles_labels()[1]
    for k in range(model.n_modes):
        drive = model.B[k, None, :, input, None] * lag**model.input_delay
        state = np.linalg.solve(np.eye(model.n_states) - model.A[k] * lag, drive)[..., 0]
        response = state @ model.C[k, output] + model.D[k, output, input]
        gain = 20 * np.log10(np.maximum(abs(response), 1e-300))
        values, name = (
            np.degrees(np.unwrap(np.angle(response))) if phase else gain,
            _mode_name(model, k),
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
    _legend(ax)
    return ax
