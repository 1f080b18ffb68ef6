"""Axes and labels that the plots share."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from skjmls._core.types import Floats, Ints
from skjmls._estimators.reading.time_index import as_times
from skjmls._estimators.results.labelled import Labels

from ._legend import OWN_FIGURE, add_legend

STYLES = ("-", "--", "-.", ":")


def axes_for(ax: Axes | None, size: tuple[float, float] = (8, 3.2)) -> Axes:
    if ax is None:
        figure, ax = plt.subplots(figsize=size, layout="constrained")
        figure.set_gid(OWN_FIGURE)
    return ax


def panels(count: int) -> list[Axes]:
    """Return new axes, one above the other, that share their time."""
    figure, axes = plt.subplots(count, figsize=(8, 1.7 * count), sharex=True, layout="constrained")
    figure.set_gid(OWN_FIGURE)
    figure.align_ylabels(axes)
    return list(axes)


def labels_of(source: Any) -> Labels:
    return getattr(source, "labels", Labels(mode_names=getattr(source, "mode_names", None)))


def mode_name(source: Any, mode: int) -> str:
    names = labels_of(source).mode_names
    return names[mode] if names else f"mode {mode}"


def field_of(result: Any, name: str) -> Any:
    if getattr(result, name, None) is None:
        raise ValueError(
            f"This plot needs a result with {name}, as from an estimator's infer or forecast; "
            f"got {type(result).__name__}. Check the order of the arguments."
        )
    return getattr(result, name)


def times_of(index: Any, n_rows: int) -> Any:
    """Return the index as dates, numbers or seconds; row numbers if it is not in time order."""
    times = None if index is None or index.nlevels > 1 else as_times(index)
    if times is None or not times.is_monotonic_increasing:
        return np.arange(n_rows)
    times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
    if times.dtype.kind == "m":
        return times.total_seconds().to_numpy()
    return (times.tz_localize(None) if times.dtype.kind == "M" else times).to_numpy()


class Timeline(NamedTuple):
    """The rows to draw, in order, where they go, and where each later sequence starts."""

    rows: Ints
    times: Any
    breaks: Ints


def timeline(result: Any, n_rows: int, sequence: Any, index: Any = None) -> Timeline:
    """Pick one sequence's rows, or group them all by sequence."""
    labels, rows = labels_of(result), np.arange(n_rows)
    index, ids = labels.index if index is None else index, labels.row_ids
    if sequence is not None:
        rows = rows[:0] if ids is None else np.flatnonzero(ids == sequence)
        if not len(rows):
            raise ValueError(f"The result has no sequence {sequence!r}.")
    elif (
        ids is not None and len(seen := {each: i for i, each in enumerate(dict.fromkeys(ids))}) > 1
    ):
        codes = np.array([seen[each] for each in ids])
        return Timeline(np.argsort(codes, kind="stable"), rows, np.cumsum(np.bincount(codes))[:-1])
    return Timeline(rows, times_of(None if index is None else index[rows], len(rows)), rows[:0])


def observations(X: Any, result: Any) -> dict[str, Floats]:
    """Return the observation columns of ``X`` by name; of an array, the leading ones."""
    names = labels_of(result).obs_names
    X = X.to_frame() if hasattr(X, "to_frame") and hasattr(X, "name") else X
    if hasattr(X, "labels"):
        raise ValueError(
            f"X must be the data; got {type(X).__name__}. Check the order of the arguments."
        )
    if hasattr(X, "columns"):
        found = {str(c): X[c].to_numpy() for c in X.columns if names is None or str(c) in names}
        return {k: v.astype(np.float64) for k, v in found.items() if v.dtype.kind in "iufb"}
    values = np.ma.filled(np.ma.array(X, dtype=np.float64), np.nan).reshape(len(X), -1)
    values = values[:, : getattr(result, "obs_mean", values).shape[-1]]
    return {names[i] if names else f"y{i}": column for i, column in enumerate(values.T)}


def mark_time(ax: Axes, line: Timeline) -> None:
    """Mark the sequences' boundaries, and tidy a date axis."""
    for row in line.breaks:
        ax.axvline(row - 0.5, color="k", lw=0.8)
    if line.times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.margins(x=0)


def finish(ax: Axes, line: Timeline) -> Axes:
    """Do that, and add the legend."""
    mark_time(ax, line)
    add_legend(ax)
    return ax


def number_among(role: str, key: Any, names: list[str]) -> int:
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, str) or key not in range(len(names)):
        raise ValueError(f"No {role} {key!r}: choose from {names}, by name or position.")
    return int(key)
