"""Both steps of EM for Poisson and Bernoulli outputs, each of which is a generalised linear model.

Such an output's row of ``Statistics.obs`` holds the gradient by its coefficients, as a Gaussian
one's does under unit noise, and ``curvature`` holds the information. The M-step is then one step of
Newton's method. See Lange, *A gradient algorithm locally equivalent to the EM algorithm*.
"""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.linearize.discrete import WIDEST
from skjmls._core.smoothers.adjoint_moments import PartMoments
from skjmls._core.smoothers.lag_one_moments import PairMoments
from skjmls._core.table.arrays import System
from skjmls._core.table.families import expectations
from skjmls._core.table.piecewise import Tables
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.discrete.estimates import FAINT, given_the_mode, signals
from skjmls._inference.discrete.split import Columns, gaussian_system, levels, split
from skjmls._learning.parameters.structure import Equation

from .e_step import Statistics, summarize

# Information, in standard units, that keeps a step finite where the data have none.
_RIDGE = 1e-6


def _outer(rows: Floats) -> Floats:
    return rows[:, :, None] * rows[:, None]


def _without_state(system: System, series: Series, weights: Floats) -> tuple[Floats, Floats]:
    """Return the gradient and the information, for the regressors ``(u, 1)``."""
    cells, v = split(system, series), np.column_stack([series.u, np.ones(len(series))])
    _, mean, variance = expectations(Columns.of(system).codes, levels(system, series.u))
    if v.shape[1] == 1 == len(mean):  # then all the rows are alike
        rows = (weights.T @ cells.seen)[..., None]
        gradient = (weights.T @ cells.filled)[..., None] - rows * mean[0, ..., None]
        return gradient, (rows * variance[0, ..., None])[..., None]
    gradient, information = [], []
    for k, weight in enumerate(weights.T):
        gradient.append((cells.filled - cells.seen * mean[:, k]).T @ (weight[:, None] * v))
        information.append(
            np.tensordot(cells.seen * variance[:, k], weight[:, None, None] * _outer(v), (0, 0))
        )
    return np.array(gradient), np.array(information)


def _with_state(
    system: System, series: Series, tables: Tables, moments: list[PartMoments], weights: Floats
) -> tuple[Floats, Floats]:
    """Return the same for ``(x, u, 1)``, taking the state in each mode as normal."""
    cells = split(system, series)
    columns = Columns.of(system)
    states = given_the_mode(moments, tables)
    gradient, information, n = [], [], system.n_states
    signal, spread = signals(system, series.u, states)
    for k, weight in enumerate(weights.T):
        rows = np.flatnonzero(weight > FAINT)
        counted, cov, own = weight[rows, None], states.cov[rows, k], spread[rows, k]
        _, mean, variance = expectations(columns.codes, signal[rows, k], np.minimum(own, WIDEST))
        variance *= counted * cells.seen[rows]
        v = np.column_stack([states.mean[rows, k], series.u[rows], np.ones(len(rows))])
        on_state = np.tensordot(variance * WIDEST / np.maximum(own, WIDEST), cov, (0, 0))
        gradient.append((cells.filled[rows] - cells.seen[rows] * mean).T @ (counted * v))
        gradient[k][:, :n] -= psd.apply(on_state, system.C[0, k, columns.discrete])
        information.append(np.tensordot(variance, _outer(v), (0, 0)))
        information[k][:, :n, :n] += on_state
    return np.array(gradient), np.array(information)


def _by_pattern(moments: PairMoments, series: Series) -> PairMoments:
    slots = series.slots(False)
    return moments._replace(second=np.add.reduceat(moments.second[slots.order], slots.start[:-1]))


def _gaussian_part(
    system: System, tables: Tables, moments: list[PartMoments], scores: Floats
) -> Statistics:
    """With a state the stand-in varies by row, but the part of it that is learned does not."""
    if not system.n_states:
        return summarize(tables, moments, scores)
    constant, summed = gaussian_system(system), []
    for part, found in zip(tables.parts, moments, strict=True):
        plain = _by_pattern(found.plain, part.series)
        precise = plain if part.tails is None else _by_pattern(found.precise, part.series)
        summed.append(found._replace(plain=plain, precise=precise))
    parts = [part._replace(system=constant) for part in tables.parts]
    return summarize(tables._replace(parts=parts), summed, scores)


def summarize_all(
    system: System, series: Series, tables: Tables, moments: list[PartMoments], scores: Floats
) -> Statistics:
    """Do as ``summarize`` does, for outputs of any family, on the tables of ``tables_of``."""
    if not len(system.family):
        return summarize(tables, moments, scores)
    columns, found = Columns.of(system), _gaussian_part(system, tables, moments, scores)
    weights = tables.cut.gather([each.plain.weight for each in moments])
    if system.n_states:
        gradient, information = _with_state(system, series, tables, moments, weights)
    else:
        gradient, information = _without_state(system, series, weights)
    m, first_lag = system.n_obs, system.n_states + system.n_inputs
    width, n_gaussian = first_lag + system.n_lags * m + 1, len(columns.gaussian)
    lags, own = first_lag + columns.gaussian_cells(system.n_lags), np.r_[:first_lag, width - 1]
    regressors = np.r_[:first_lag, first_lag + columns.sensor_cells(system.n_lags)]
    kept = np.r_[:n_gaussian, columns.width + regressors, -1]
    places = np.r_[columns.gaussian, m + np.r_[:first_lag, lags, width - 1]]
    obs = np.zeros((system.n_modes, m + width, m + width))
    curvature = np.zeros((system.n_modes, m, width, width))
    obs[:, places[:, None], places] = found.obs[:, kept[:, None], kept]
    obs[:, columns.discrete[:, None], m + own] = gradient
    curvature[:, columns.discrete[:, None, None], own[:, None], own] = information
    is_finite = np.isfinite(gradient.sum() + information.sum())
    log_likelihood = found.log_likelihood if is_finite else -np.inf
    return found._replace(obs=obs, curvature=curvature, log_likelihood=log_likelihood)


def _sharing(equation: Equation) -> Floats:
    """Return each discrete output's map from its parameters to its coefficients in all modes."""
    index = equation.index[:, equation.discrete].swapaxes(0, 1).reshape(equation.discrete.sum(), -1)
    same = (index[:, :, None] == index[:, None]) & (index[:, None] >= 0)
    return same * (same.argmax(axis=1) == np.arange(index.shape[1]))[:, None] * 1.0


def covariances(equation: Equation, curvature: Floats) -> Floats:
    """Invert each discrete output's information, over its coefficients in all the modes."""
    sharing, own = _sharing(equation), curvature[:, equation.discrete]
    whole = np.einsum("kjab,kl->jkalb", own, np.eye(len(own))).reshape(sharing.shape)
    normal = psd.transpose(sharing) @ whole @ sharing + _RIDGE * np.eye(sharing.shape[1])
    return sharing @ np.linalg.solve(normal, psd.transpose(sharing))


def newton_step(equation: Equation, sums: Floats, curvature: Floats) -> Floats:
    """Return the coefficients' change. One that moves a signal far is cut to its logarithm."""
    change, m = np.zeros(equation.free.shape), len(equation.discrete)
    if not equation.discrete.any():
        return change
    gradient = sums[:, :m, m:][:, equation.discrete].swapaxes(0, 1)
    own = curvature[:, equation.discrete]
    step = psd.apply(covariances(equation, curvature), gradient.reshape(len(gradient), -1))
    step = step.reshape(gradient.shape).swapaxes(0, 1)
    squares = np.einsum("kja,kjab,kjb->kj", step, own, step)
    length = np.sqrt(np.maximum(squares / np.maximum(own[..., -1, -1], NOT_ZERO), 1.0))
    length = length.max(axis=0) if equation.tied.any() else length
    change[:, equation.discrete] = step * ((1 + np.log(length)) / length)[..., None]
    return change
