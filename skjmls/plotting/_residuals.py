"""The plots that check a model against its one-step predictions."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtri

from skjmls._core.types import Floats, Ints
from skjmls._inference.forecasting.autocorrelation import lagged_products
from skjmls._model.checks import as_count

from ._canvas import Timeline, finish, labels_of, timeline
from ._colors import ink
from ._legend import OWN_FIGURE

_BAND: dict[str, Any] = {"color": "0.88", "lw": 0, "zorder": 0}
_REACH = ndtri(0.975)
_MARKERS = "os^Dv"
# With a score beyond the first, the axis is logarithmic beyond the second.
_FAR, _LINEAR = 10, 4


def _color(number: int) -> str:
    """Skip the black ink, which small marks do not tell from the blue one."""
    return ink(number + 1)


def _style(number: int, size: float) -> dict[str, Any]:
    marker = _MARKERS[number % len(_MARKERS)]
    return {"color": _color(number), "marker": marker, "ms": size, "mew": 0, "ls": ""}


def _chosen(result: Any, columns: Any) -> dict[str, Floats]:
    scores = getattr(result, "normal_scores", None)
    if scores is None:
        raise ValueError(
            f"plot_residuals needs the result of one_step(X); got {type(result).__name__}."
        )
    names = list(labels_of(result).obs_names or (f"y{i}" for i in range(scores.shape[1])))
    keys = names if columns is None else list(columns) if np.ndim(columns) else [columns]
    if not keys or any(key not in (*names, *range(len(names))) for key in keys):
        raise ValueError(f"columns must be names or positions among {names}; got {columns!r}.")
    places = [names.index(key) if key in names else int(key) for key in keys]
    return {names[i]: scores[:, i] for i in places}


def _make_room_for_outliers(ax: Axes, columns: dict[str, Floats]) -> None:
    if any((abs(scores) > _FAR).any() for scores in columns.values()):
        ax.set_yscale("symlog", linthresh=_LINEAR, linscale=1.5)
        low, high = ax.get_ylim()
        far = 10.0 ** np.arange(1, np.log10(max(-low, high)))
        ticks = [tick for tick in (*-far, -2, 0, 2, *far) if low <= tick <= high]
        ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])


def _over_time(ax: Axes, columns: dict[str, Floats], line: Timeline) -> None:
    ax.axhspan(-_REACH, _REACH, label="95% band", **_BAND)
    for number, (name, scores) in enumerate(columns.items()):
        ax.plot(line.times, scores, label=name, **_style(number, 3.5 if len(scores) < 600 else 2.5))
    ax.set_ylabel("normal score")
    _make_room_for_outliers(ax, columns)
    finish(ax, line)


def _quantiles(ax: Axes, columns: dict[str, Floats]) -> None:
    ordered = [np.sort(scores[~np.isnan(scores)]) for scores in columns.values()]
    for number, scores in enumerate(ordered):
        ax.plot(ndtri((np.arange(len(scores)) + 0.5) / len(scores)), scores, **_style(number, 3.5))
    size = min(len(scores) for scores in ordered if len(scores))
    ranks = np.arange(1, size + 1)
    expected = ndtri((ranks - 0.5) / size)
    low, high = (ndtri(betaincinv(ranks, ranks[::-1], share)) for share in (0.025, 0.975))
    ax.fill_between(expected, low, high, **_BAND)
    ax.plot(expected, expected, color="0.5", lw=0.8, zorder=1)
    ax.set(xlabel="normal quantile", ylabel="normal score")
    _make_room_for_outliers(ax, columns)


def _autocorrelations(ax: Axes, columns: dict[str, Floats], age: Ints, n_lags: int) -> None:
    lags, fewest = np.arange(1, n_lags + 1), np.full(n_lags, np.nan)
    for number, scores in enumerate(columns.values()):
        products = lagged_products(scores, age, n_lags)
        values = [each.mean() if len(each) else np.nan for each in products]
        fewest = np.fmin(fewest, [len(each) or np.nan for each in products])
        places = lags + 0.6 * ((number + 0.5) / len(columns) - 0.5)
        ax.vlines(places, 0, values, color=_color(number), lw=0.8)
        ax.plot(places, values, **_style(number, 4))
    reach = np.repeat(_REACH / np.sqrt(fewest), 2)
    ax.fill_between((lags[:, None] + [-0.5, 0.5]).ravel(), -reach, reach, **_BAND)
    ax.axhline(0, color="0.5", lw=0.8, zorder=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="lag", ylabel="autocorrelation", xlim=(0.5, n_lags + 0.5))


def _three_axes(axes: Sequence[Axes] | None) -> list[Axes]:
    if axes is None:
        figure = plt.figure(figsize=(8, 5.5), layout="constrained", gid=OWN_FIGURE)
        return list(figure.subplot_mosaic("TT;QA").values())
    given = list(np.ravel(np.array(axes, dtype=object)))
    if len(given) != 3:
        raise ValueError(f"axes must hold three axes; got {len(given)}.")
    return given


def plot_residuals(
    result: Any,
    *,
    columns: Any = None,
    n_lags: int = 20,
    sequence: Any = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Plot normal scores over time, their quantile plot and their autocorrelation.

    Under the right model each point falls in its grey band 95 times in 100. Where columns have
    different gaps, the bands are those of the one with the fewest cells. If a score is beyond 10,
    the axis is logarithmic beyond 4.

    Parameters
    ----------
    result : OneStep
        From ``one_step``.
    columns : str, int or list of them, optional
        Which observations; all by default.
    n_lags : int, default=20
        The longest lag, which is at most a third of the longest sequence. Pairs of rows never
        span two sequences.
    sequence : optional
        One sequence's id, to draw it alone.
    axes : three matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    list of matplotlib.axes.Axes
        The three axes.
    """
    chosen, n_lags = _chosen(result, columns), as_count("n_lags", n_lags, 1)
    line = timeline(result, len(result.normal_scores), sequence)
    chosen = {name: scores[line.rows] for name, scores in chosen.items()}
    if np.isnan(list(chosen.values())).all():
        raise ValueError(f"There is no residual to plot: every cell of {list(chosen)} is missing.")
    lengths = np.diff([0, *line.breaks, len(line.rows)])
    age = np.concatenate([np.arange(length) for length in lengths])
    over_time, quantiles, correlations = three = _three_axes(axes)
    _quantiles(quantiles, chosen)
    _autocorrelations(correlations, chosen, age, min(n_lags, max(lengths.max() // 3, 1)))
    _over_time(over_time, chosen, line)
    return three
