"""The plot of a plant's free run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from skjmls._inference.forecasting.free_run import FreeRun, starting_rows
from skjmls._model.checks import as_count
from skjmls._model.jmls import JMLS

from ._canvas import Timeline, axes_for, finish, number_among, times_of
from ._colors import ink


def plot_free_run(
    estimator: Any,
    X: Any,
    *,
    output: int | str = 0,
    n_given: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot an output with the model's run from the inputs alone, and give its fit in percent.

    The fit is ``100 (1 - RMS error / the output's deviation)``, so a constant has at most 0. The
    run is that of ``forecast``, though under ``switch_obs`` it is the mean of only 300 paths.

    Parameters
    ----------
    estimator : fitted estimator
        With a Gaussian ``JMLS``. For a model, pass ``JMLSFilter(model, input_columns=...).fit(X)``.
    X : array-like or frame of shape (n_samples, n_columns)
        The outputs and the inputs. Each sequence has a run of its own.
    output : int or str, default=0
        By name, or by position among the observations.
    n_given : int, optional
        The first observed rows of each sequence, which start its run. By default they are as many
        as the lags, and five for each state.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    model = getattr(estimator, "model_", None)
    if not isinstance(model, JMLS) or model.family != "gaussian":
        raise ValueError(
            "This plot needs a fitted estimator that has a JMLS with Gaussian outputs."
        )
    data, least = estimator._read(X), max(model.n_lags, 1)
    series, names = data.series, list(data.obs_names or (f"y{i}" for i in range(model.n_obs)))
    column = number_among("output", output, names)
    n_given = (
        starting_rows(model.n_lags, model.n_states)
        if n_given is None
        else as_count("n_given", n_given, least)
    )
    runs, y = FreeRun(series, n_given), series.y[:, column]
    if data.missing or (counted := runs.is_free & ~np.isnan(y)).sum() < 2:
        raise ValueError(f"A free run needs every input, and observations after row {n_given}.")
    with np.errstate(all="ignore"):
        run = runs.simulated(model._system(series.u))[:, column]
        fit = 100 * (1 - np.sqrt(np.mean((run - y)[counted] ** 2)) / y[counted].std())
    index = data.index if len(series.starts) == 1 else None
    line, ax = Timeline(np.arange(len(y)), times_of(index, len(y)), series.starts[1:]), axes_for(ax)
    ax.plot(line.times, y, color=ink(0), lw=0.8, label="observed")
    ax.plot(line.times, run, color=ink(1), label=f"free run, fit {fit:.0f}%")
    ax.set(ylabel=names[column])
    return finish(ax, line)
