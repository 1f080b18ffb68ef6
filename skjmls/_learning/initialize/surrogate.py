"""Restate a problem as a ``Surrogate``, and say whether that leaves out anything that matters."""

from math import ceil
from typing import NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.series import Series
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints
from skjmls._learning.em.problem import Problem
from skjmls._segmentation.columns import (
    RESOLVED,
    filled,
    lagged,
    unexplained,
    whitened,
    without_outliers,
)
from skjmls._segmentation.surrogate import WEAK, Surrogate

# With a state, the surrogate has this many principal components, or two more than the states. Modes
# can show in directions that the state does not move, but the work grows with the square of them.
_COMPONENTS = 8
# With more shared regressors than this, their coefficients keep their pooled values, since the
# work grows with the square of the columns.
_MOST_SHARED = 16
# Interpolated lags blur the modes, but less than does the loss of more than this share of the rows.
_MOST_DROPPED = 0.6


def _usable_rows(series: Series, order: int) -> Ints:
    """Leave out the rows that are mostly missing, and if enough remain, those that lag them."""
    missing = np.isnan(series.y).mean(axis=1, keepdims=True)
    gaps = missing > max(0.5, missing.min())
    doubtful = lagged(gaps, series.age, range(order + 1)).any(axis=1) | (series.age < order)
    return (~doubtful if doubtful.mean() < _MOST_DROPPED else ~gaps[:, 0]).astype(np.int64)


class _Regression(NamedTuple):
    y: Floats
    floor: Floats  # on each output's variance
    regressors: Floats
    switching: Floats  # those of them whose coefficients differ between the modes
    shared: Floats  # those whose coefficients are learned, and the same in every mode
    order: int  # how far back they reach


def _for_a_state(problem: Problem, template: System, y: Floats) -> _Regression:
    """Let lags stand in for the state."""
    series, n = problem.series, template.n_states
    order = max(ceil(n / template.n_obs), 2 if n == 1 else 1, template.n_lags)
    floor, width = problem.priors.floors.obs, max(_COMPONENTS, n + 2)
    if template.n_obs > width:
        axes = np.linalg.eigh(np.cov(y.T)).eigenvectors[:, -width:]
        y, floor = y @ axes, floor @ axes**2
    past = lagged(np.hstack([y, series.u]), series.age, range(1, order + 1))
    regressors = np.column_stack([past, series.u, np.ones(len(y))])
    return _Regression(y, floor, regressors, regressors, regressors[:, :0], order)


def _without_state(problem: Problem, template: System, y: Floats) -> _Regression:
    equation, series = problem.structure.equations.obs, problem.series
    regressors = np.column_stack([series.inputs_and_lags, np.ones(len(y))])
    values, free = equation.coefficients(template), equation.free.any(axis=(0, 1))
    acting = regressors[:, free | values.any(axis=(0, 1))]
    switching = np.where(free, ~equation.tied, (values != values[0]).any(axis=(0, 1)))
    shared = regressors[:, free & equation.tied]
    return _Regression(y, problem.priors.floors.obs, acting, regressors[:, switching], shared, 0)


def surrogate_of(problem: Problem, template: System) -> Surrogate:
    """Simplify a problem."""
    series, stateless = problem.series, not template.n_states
    series = without_outliers(series) if has_tails(template) else series
    found = (_without_state if stateless else _for_a_state)(problem, template, filled(series))
    used = _usable_rows(series, found.order)
    used = used * (series.depth == series.n_lags) if series.depth.any() else used
    residuals = unexplained(found.y * used[:, None], found.regressors * used[:, None])
    variances, floor = (residuals**2).mean(axis=0) + found.floor, found.floor
    own, blocks = whitened(found.switching * used[:, None]), problem.structure.equations.obs.blocks
    shared = found.shared * used[:, None] if found.shared.shape[1] <= _MOST_SHARED else own[:, :0]
    return Surrogate(
        columns=np.hstack(
            [own, whitened(unexplained(shared, own)), residuals / np.sqrt(variances)]
        ),
        n_regressors=own.shape[1],
        levels=unexplained(found.y, np.column_stack([series.u, np.ones(len(series))])),
        used=used,
        age=series.age,
        labels=problem.labels,
        floor=floor / variances + RESOLVED,
        # A mode with fewer rows than columns fits them perfectly, as no model with a state could.
        noise_rows=WEAK if stateless else len(floor),
        diagonal=stateless and all(len(rows) == 1 for _, rows in blocks),
        tied_noise=stateless and ("R" in problem.structure.tied or is_discrete(template)),
        move_counts=problem.priors.moves,
        stays=problem.priors.stays,
    )


def is_faithful(problem: Problem, template: System) -> bool:
    """Say whether the surrogate leaves out nothing that would change which optimum is best."""
    structure, series = problem.structure, problem.series
    equation, width = structure.equations.obs, template.n_obs
    held = ~equation.free.any(axis=(0, 1))
    plain_noise = structure.free["R"].all() or (structure.free["R"] == np.eye(width)).all()
    return bool(
        not template.n_states
        and (equation.free == ~held).all()
        and (~held & equation.tied).sum() <= _MOST_SHARED
        and not equation.coefficients(template)[..., held].any()
        and plain_noise
        and structure.free["transmat"].all()
        and "transmat" not in structure.tied
        and not (has_tails(template) or is_discrete(template))
        and not np.isnan(series.y).any()
    )
