"""Number the modes of a fit, so that seeds agree."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from skjmls._core.table.arrays import System
from skjmls._core.types import Floats, Ints
from skjmls._learning.options import Options
from skjmls._learning.setup import Setup

# A glitch is this many times further from its mode's median than the mode's deciles are apart,
# which for normal rows is 26 deviations. Heavy tails alone seldom reach that far.
_FAR, _DECILES = 10.0, np.array([0.1, 0.5, 0.9])
# This much overlap lets a mode without rows keep its number.
_TIE = 1e-9


def mode_order(options: Options, setup: Setup, system: System) -> Ints:
    """Follow the labels or the init, or else the means; a tie goes to the next column."""
    problem, template = setup.problem, setup.template
    if (
        options.n_modes == 1
        or problem.labels is not None
        or problem.varying
        or not problem.structure.is_symmetric(template)
    ):
        return np.arange(options.n_modes)
    proba = problem.probabilities(system)
    if options.init is not None or options.resumed is not None:
        overlap = problem.probabilities(setup.start).T @ proba + _TIE * np.eye(options.n_modes)
        return np.asarray(linear_sum_assignment(overlap, maximize=True)[1])
    used = np.flatnonzero(proba.sum(axis=0) > 0.5)
    levels = np.full((problem.series.y.shape[1], options.n_modes), np.inf)
    for i, column in enumerate(problem.series.y.T):
        levels[i, used] = [_level(column, proba[:, k]) for k in used]
        if len(np.unique(levels[i, used])) == len(used):  # so no later column has a tie to break
            break
    return np.lexsort(levels[::-1])


def _level(column: Floats, weights: Floats) -> float:
    """Return a column's mean in one mode, with its gaps and its glitches interpolated."""
    rows = np.flatnonzero(~np.isnan(column))
    if not len(rows):
        return 0.0
    order = rows[np.argsort(column[rows])]
    mass = weights[order].cumsum()
    low, middle, high = column[order[mass.searchsorted(_DECILES * mass[-1])]]
    rows = rows[abs(column[rows] - middle) <= _FAR * (high - low)]
    gaps = np.interp(np.arange(len(column)), rows, column[rows] - middle)
    return float(middle + gaps @ weights / weights.sum())
