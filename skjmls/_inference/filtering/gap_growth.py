"""How far the variance grows within a series' gaps, and warnings where that spoils the results."""

import numpy as np

from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.table.held_cells import stretches
from skjmls._core.table.series import Series
from skjmls._inference.parallel.workers import Workers
from skjmls._model.caller import warn
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.varying import Model

from .filter import Filter
from .long_gaps import SHORTEST, largest_roots, longest_gap, trusted_gap, warn_of_restart

# The adjoint smoother's variances lose half their digits after the first growth, and all of them
# well before the second.
LOSES_DIGITS, _LOSES_ALL = 1e4, 1e8
# In a stable chain with an explosive mode, such growth comes from paths too rare to matter.
_UNTRUSTED = 1e5


def _longest_in_a_column(series: Series) -> int:
    runs = (stretches(missing, series.age) for missing in np.isnan(series.y).T)
    return max(int((stops - starts).max(initial=0)) for starts, stops in runs)


def variance_growth(model: Model, series: Series) -> float:
    """Return the most that a missing cell's filtered variance exceeds one row's noise by."""
    gaussian = model.replace(df=None) if model.df else model
    system = gaussian._system(series.u)
    added = system.C @ system.Q @ system.C.swapaxes(2, 3) + system.R
    noise = added.diagonal(0, 2, 3).max(axis=(0, 1))
    with np.errstate(all="ignore"):
        variances = Filter(gaussian).run(series, Workers()).obs_var.max(axis=0)
    return float(np.nan_to_num(variances[noise > 0] / noise[noise > 0], nan=np.inf).max(initial=0))


def _require_room(model: Model, series: Series) -> None:
    """Refuse what no table could hold now, since finding the roots of so many lags is slow."""
    first = series.starts[series.lengths.argmax()]
    longest = series.take(slice(first, first + series.lengths.max()))
    n_held = longest.n_held[longest.slots(False).examples]
    size = model.n_modes * float(n_held @ n_held)
    require_memory(size, f"The matrices of {len(longest):,} rows", series.way_out)


def warn_of_long_gaps(model: Model, series: Series) -> None:
    """Say what a method that merges by moments makes of gaps in which the variance explodes."""
    if (
        model.n_modes == 1
        or isinstance(model, NonlinearJMLS)
        or len(series.gappy) <= SHORTEST
        or _longest_in_a_column(series) <= SHORTEST
    ):
        return
    _require_room(model, series)
    system = model._system(series.u)
    limit = trusted_gap(system)
    if longest_gap(series) > limit:
        warn_of_restart(int(limit))
    elif limit < np.inf or (system.n_lags and largest_roots(system).max() > 0.999):
        growth = variance_growth(model, series)
        if growth > (_UNTRUSTED if limit < np.inf else _LOSES_ALL):
            warn(
                f"The model has a mode that is not stable, and within a gap a column's variance "
                f"grows {growth:.0e} times. The estimates in that gap and the scores just after "
                "it can be far off. Split the series there with sequence_column, or use "
                "JMLSFilter(method='particle') or JMLSSmoother(method='particle_gibbs')."
            )
