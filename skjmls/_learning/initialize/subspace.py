"""The subspace method: the features of the past that best predict the future serve as states.

See Van Overschee and De Moor, *N4SID: subspace algorithms for the identification of combined
deterministic-stochastic systems*.
"""

from math import ceil

import numpy as np

from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.smoothers.lag_one_moments import no_moments
from skjmls._core.table.arrays import System
from skjmls._core.table.piecewise import filter_tables
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, Mask
from skjmls._learning.em.e_step import given, summarize
from skjmls._learning.em.problem import Problem
from skjmls._segmentation.columns import COLLINEAR, filled, lagged

# The horizons, in rows. The short one seldom spans a switch. The long one sees a slow rhythm
# through heavy noise.
SHORT, LONG = 1, 10
# The states are not known exactly. Their variance is guessed from how well the past predicts the
# outputs, up to this share of their spread: more would shrink the poles toward 0.
_MOST_VARIANCE = 0.02


def span(template: System, horizon: int) -> int:
    """Return the rows of the past, and of the future: enough to show a state, and some more."""
    return ceil(template.n_states / template.n_obs) + horizon


def _states(series: Series, used: Mask, n_states: int, depth: int) -> tuple[Floats, float]:
    """Learn from the ``used`` rows, and return every row's standardised state, and its variance.

    Unlike in N4SID, a row belongs both to its past and to its future, so the state is a filtered
    one.
    """
    y = filled(series)
    past = lagged(np.hstack([y, series.u]), series.age, range(depth))
    future = lagged(y, series.age, range(1 - depth, 1))[used]
    known = np.column_stack([lagged(series.u, series.age, range(1 - depth, 0)), np.ones(len(y))])
    regressors = np.hstack([past, known])[used]
    weights = np.linalg.lstsq(regressors, future, COLLINEAR)[0]
    errors = (future - regressors @ weights)[:, : -y.shape[1]]  # the row itself has none
    variance = min(_MOST_VARIANCE, np.median(errors**2))
    predicted = (past - past[used].mean(axis=0)) @ weights[: past.shape[1]]
    axes = np.linalg.svd(predicted[used], full_matrices=False).Vh[:n_states]
    states = predicted @ axes.T
    return states / (states[used].std(axis=0) + NOT_ZERO), variance


def subspace_start(
    problem: Problem,
    template: System,
    path: Ints,
    horizon: int = SHORT,
    groups: list[Mask] | None = None,
) -> System:
    """Regress on such states. With ``groups`` only their rows count, each in its own basis."""
    series, n = problem.series, template.n_states
    tables = filter_tables(template, series, conditional=True)
    moments, slots = no_moments(tables.parts[0].rows), series.slots(False).of_row
    for used in groups or [np.ones(len(series), bool)]:
        states, variance = _states(series, used, n, span(template, horizon))
        needed = used | np.roll(used, -1)
        moments.centre[needed, : states.shape[1]] = states[needed]
        moments.weight[used, path[used]] = 1.0
        np.add.at(moments.second, (slots[used], path[used]), variance * np.eye(2 * n))
    np.add.at(moments.counts, ((series.age > 0) * 1, np.roll(path, 1), path), 1.0)
    return problem.m_step(template, summarize(tables, given(moments), np.zeros(1)))
