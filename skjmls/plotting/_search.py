"""The plot of a search for a structure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from skjmls._model.checks import as_count

from ._canvas import axes_for
from ._colors import ink
from ._legend import add_legend

_SIZES = {"n_modes": "mode", "n_states": "state", "n_lags": "lag"}


def _label(params: dict[str, Any]) -> str:
    words = [
        f"{params[k]} {unit}{'s' * (params[k] > 1)}" for k, unit in _SIZES.items() if params[k]
    ]
    words += ["t noise" if params["df"] == "learn" else f"t({params['df']})"] * bool(params["df"])
    words += ["diagonal"] * (params["noise"] != "full")
    words += [f"driven by columns {params['switch_on']}"] if "switch_on" in params else []
    return ", ".join(words) + (f"; tied {' '.join(params['tied'])}" if params["tied"] else "")


def plot_cv_results(search: Any, *, n_best: int = 12, ax: Axes | None = None) -> Axes:
    """Plot the held-out scores of the best structures, with the chosen one marked.

    A structure is shown with the best of its priors. A bar is one standard error of its gap to the
    chosen one, so a bar that crosses the line marks a near tie.

    Parameters
    ----------
    search : RBPSAEMIdentifierCV
        Once fitted, or an estimator that has one as its ``model``.
    n_best : int, default=12
        The most structures to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    search = getattr(search, "identifier_", search)
    if not hasattr(search, "cv_results_") or "gap_error" not in search.cv_results_:
        raise ValueError(f"This plot needs a fitted RBPSAEMIdentifierCV; got {search!r}.")
    results, chosen = search.cv_results_, search.best_index_
    scores, rows = results["mean_test_score"], {_label(search.best_params_): chosen}
    for row in np.argsort(-scores)[: np.isfinite(scores).sum()]:
        rows.setdefault(_label(results["params"][row]), row)
    shown = sorted([*rows.values()][: as_count("n_best", n_best, 1)], key=lambda row: scores[row])
    ax = axes_for(ax, (8, 1.2 + 0.26 * len(shown)))
    ax.axvline(scores[chosen], color=ink(1), lw=0.8)
    places, errors = np.arange(len(shown)), results["gap_error"][shown]
    ax.errorbar(scores[shown], places, xerr=errors, fmt="o", color=ink(0), markersize=4, lw=1)
    ax.plot(scores[chosen], shown.index(chosen), "*", color=ink(1), ms=13, zorder=3, label="chosen")
    ax.set_yticks(places, [_label(results["params"][row]) for row in shown])
    ax.set(xlabel="held-out log-likelihood per row", ylim=(-0.7, len(shown) - 0.3))
    add_legend(ax)
    return ax
