"""Plots of results along time."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.special import ndtri

from ._canvas import (
    STYLES,
    Timeline,
    axes_for,
    field_of,
    finish,
    labels_of,
    mark_time,
    mode_name,
    observations,
    panels,
    timeline,
    times_of,
)
from ._colors import ink, mode_color
from ._legend import add_legend

# A row with less obs_weight than this is marked as an outlier.
_OUTLIER = 0.2
# A column that spans less than this share of the axes is flat; and the most that get a panel each.
_FLAT, _MOST_PANELS = 0.2, 8


def plot_series(X: Any, result: Any, *, sequence: Any = None, ax: Axes | None = None) -> Axes:
    """Plot a series with its modes shaded, and any outliers under ``df`` marked.

    Without ``ax``, up to 8 columns get a panel each if their scales differ widely.

    Parameters
    ----------
    X : array-like or frame of shape (n_samples, n_columns)
        The data, or just the columns to draw. Of an array with inputs, the leading columns
        are taken as the observations.
    result : result of ``infer``, or array-like of shape (n_samples,)
        The modes.
    sequence : optional
        One sequence's id, to draw it alone.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes; of several panels, the top one.
    """
    columns, modes = observations(X, result), np.asarray(getattr(result, "modes", result))
    if modes.shape != (len(X),) or not columns:
        raise ValueError(
            f"Expected the observations, then a result of infer or {len(X)} modes; got "
            f"{type(result).__name__} with modes of shape {modes.shape}."
        )
    line = timeline(result, len(modes), sequence, X.index if hasattr(X, "iloc") else None)
    shown, times = {name: values[line.rows] for name, values in columns.items()}, line.times
    apart = ax is None and _need_panels(list(shown.values()))
    axes = panels(len(shown)) if apart else [axes_for(ax)]
    weights = getattr(result, "obs_weight", None)
    outliers = times[:0] if weights is None else times[weights[line.rows] < _OUTLIER]
    for panel in axes:
        _shade(panel, times, modes[line.rows], result)
        if len(outliers):
            style: dict[str, Any] = {"marker": "v", "s": 14, "color": ink(0), "label": "outlier"}
            heights = np.full(len(outliers), 0.97)
            panel.scatter(outliers, heights, transform=panel.get_xaxis_transform(), **style)
    alone = len(axes) == len(shown)
    for i, (name, values) in enumerate(shown.items()):
        panel = axes[i if apart else 0]
        color, label = (ink(0), None) if alone else (ink(i), name)
        _draw_column(panel, times, values, color, label)
        panel.set_ylabel(name if alone else "")
    for panel in axes[1:]:
        mark_time(panel, line)
    return finish(axes[0], line)


def _draw_column(ax: Axes, times: Any, values: Any, color: str, label: str | None) -> None:
    marker = "." if np.isnan(values).any() else ""  # a lone value has no line
    ax.plot(times, values, color=color, lw=1, marker=marker, ms=2, label=label)


def _need_panels(columns: list[Any]) -> bool:
    """Say whether some of a few columns would be a flat line on axes that they all shared."""
    seen = [values[np.isfinite(values)] for values in columns]
    spans = [np.ptp(values) for values in seen if len(values)]
    few = 1 < len(spans) <= len(columns) <= _MOST_PANELS
    return few and bool(min(spans) < _FLAT * np.ptp(np.concatenate(seen)))


def _shade(ax: Axes, times: Any, modes: Any, result: Any) -> None:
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
            label=mode_name(result, k),
        )


def plot_mode_proba(result: Any, *, sequence: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the mode probabilities, stacked.

    Parameters
    ----------
    result : InferenceResult
        From ``infer``.
    sequence : optional
        One sequence's id, to draw it alone.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    proba, ax = field_of(result, "mode_proba"), axes_for(ax)
    modes, line = range(proba.shape[1]), timeline(result, len(proba), sequence)
    ax.stackplot(
        line.times,
        proba[line.rows].T,
        colors=[mode_color(k) for k in modes],
        labels=[mode_name(result, k) for k in modes],
        linewidth=0,
    )
    ax.set(ylim=(0, 1), ylabel="probability")
    return finish(ax, line)


def plot_states(
    result: Any,
    *,
    states: Sequence[int] | None = None,
    level: float = 0.95,
    sequence: Any = None,
    ax: Axes | None = None,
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
    sequence : optional
        One sequence's id, to draw it alone.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    mean, cov = field_of(result, "state_mean"), getattr(result, "state_cov", None)
    if not mean.shape[1]:
        raise ValueError("This model has no continuous state to plot (n_states=0).")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1; got {level!r}.")
    ax, line = axes_for(ax), timeline(result, len(mean), sequence)
    times, mean = line.times, mean[line.rows]
    for number, i in enumerate(range(mean.shape[1]) if states is None else states):
        color = ink(number)
        ax.plot(times, mean[:, i], color=color, lw=1.2, ls=STYLES[number % 4], label=f"x{i}")
        if cov is not None:
            reach = ndtri((1 + level) / 2) * np.sqrt(np.maximum(cov[line.rows, i, i], 0))
            ax.fill_between(
                times, mean[:, i] - reach, mean[:, i] + reach, color=color, alpha=0.18, lw=0
            )
    ax.set_ylabel("state" if cov is None else f"state, {level:.0%} band")
    return finish(ax, line)


def plot_track(
    result: Any,
    *,
    states: tuple[int, int] | None = None,
    sequence: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot two states against each other, coloured by mode.

    Parameters
    ----------
    result : InferenceResult or MapResult
        From ``infer``.
    states : (int, int), optional
        The two positions. By default the first state of each half, as in ``skjmls.models``.
    sequence : optional
        One sequence's id, to draw it alone.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    mean, modes = field_of(result, "state_mean"), field_of(result, "modes")
    if mean.shape[1] < 2:
        raise ValueError(f"A track needs two states; the result has {mean.shape[1]}.")
    ax, pair = axes_for(ax, (6, 4.5)), list(states or (0, mean.shape[1] // 2))
    line = timeline(result, len(mean), sequence)
    starts, points = np.append(0, line.breaks), mean[line.rows][:, pair]
    ends = np.delete(np.arange(len(points)), starts)
    steps, modes = np.stack([points[ends - 1], points[ends]], axis=1), modes[line.rows][ends]
    for k in np.unique(modes):
        style: dict[str, Any] = {"color": mode_color(k), "linewidth": 2.5, "capstyle": "round"}
        ax.add_collection(
            LineCollection(list(steps[modes == k]), label=mode_name(result, k), **style)
        )
    ax.plot(*points[starts].T, "o", color=ink(0), label="start")
    ax.set(xlabel=f"x{pair[0]}", ylabel=f"x{pair[1]}")
    ax.set_aspect("equal", adjustable="datalim")
    add_legend(ax)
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
        The latest rows, to draw before it; with several sequences, only that one's.
    column : int or str, default=0
        Which observation; one is drawn at a time.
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
    n_obs, labels = field_of(forecast, "obs_cov").shape[-1], labels_of(forecast)
    names = list(labels.obs_names or (f"y{i}" for i in range(n_obs)))
    ids = [] if forecast.sequences is None else list(forecast.sequences)
    sequence = ids[0] if sequence is None and len(ids) == 1 else sequence
    if ids and sequence not in ids:
        raise ValueError(f"The forecast has {len(ids)} sequences; pass one's id as sequence.")
    i = names.index(column) if isinstance(column, str) else column
    at = (ids.index(sequence), ..., i) if ids else (..., i)
    mean = forecast.obs_mean[at]
    dated = labels.index is not None and (X is None or hasattr(X, "iloc"))
    ax = axes_for(ax)
    times = times_of(labels.index, len(mean)) if dated else np.arange(1, len(mean) + 1)
    if X is not None:
        if ids and labels.sequence_name is not None:
            X = _one_sequence(X, labels.sequence_name, sequence)
        history = _history(X, forecast, names[i])
        past = times_of(X.index, len(X)) if dated else np.arange(1 - len(history), 1)
        _draw_column(ax, past, history, ink(0), "observed")
    levels = sorted(levels, reverse=True)
    ends = forecast._intervals(levels, ids.index(sequence) if ids else 0)[..., i]
    for rank, (level, lower, upper) in enumerate(zip(levels, *ends, strict=True)):
        shade = plt.get_cmap("Purples")(0.25 + 0.45 * rank / len(levels))
        width = 12 if len(mean) == 1 else 0  # a single step has no area
        ax.fill_between(times, lower, upper, color=shade, lw=width, label=f"{level:.0%}")
    ax.plot(times, mean, color=ink(1), marker="." * (len(mean) == 1), label="mean")
    ax.set(ylabel=names[i], xlabel="" if dated else "rows ahead")
    return finish(ax, Timeline(times[:0], times, np.empty(0)))


def _one_sequence(X: Any, key: Any, sequence: Any) -> Any:
    """Return one sequence's rows, if a column or an index level of ``X`` says which they are."""
    if key in getattr(X, "columns", ()):
        rows = np.flatnonzero(X[key].to_numpy() == sequence)
        return X.iloc[rows] if hasattr(X, "iloc") else X[rows]
    if hasattr(X, "iloc") and key in X.index.names:
        return X[X.index.get_level_values(key) == sequence]
    return X


def _history(X: Any, forecast: Any, name: str) -> Any:
    """Return one observation column of ``X``."""
    columns = observations(X, forecast)
    if name not in columns and hasattr(X, "columns") and forecast.labels.obs_names is None:
        columns = {f"y{i}": values for i, values in enumerate(columns.values())}
    if name not in columns:
        raise ValueError(f"X lacks the forecast column {name!r}; choose another with column=.")
    return columns[name]
