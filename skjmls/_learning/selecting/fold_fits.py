"""One candidate's fit in one fold, which starts from a neighbour's where it can."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.forecasting.free_run import FreeRun, starting_rows
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.fit import Finish, find_optimum
from skjmls._learning.initialize.mode_changes import reorder
from skjmls._learning.options import Options
from skjmls._learning.parameters.symmetries import unseen_changes
from skjmls._learning.reporting.user_units import as_model
from skjmls._model.jmls import JMLS
from skjmls._model.varying import base_of
from skjmls._segmentation.columns import without_sentinels

from .folds import Fold, training_rows

# The halves of a split mode have this ratio of variances, and the second chance of keeping apart.
_UNEQUAL, _APART = 4.0, 0.9
# A discrete output has no variance of its own, so its signal moves this far each way.
_SIGNAL_STEP = 0.2
# A free run's errors last for many rows, so the rows overstate what they show. Two runs tie if
# their RMS errors agree to this share.
_RUNS_TIE = 0.05


class FoldFit(NamedTuple):
    """A candidate's fit in one fold."""

    model: JMLS
    scores: Floats  # of the held-out rows, each given the rows before it
    overall: float  # the log-likelihood of all the rows
    training: float  # and that of the rows that it learned from
    n_parameters: int
    seconds: float  # of learning
    score_seconds: float
    least_margin: float  # of a near tie, in nats a row


def with_lags(model: JMLS, n_lags: int) -> JMLS:
    """Drop the last lags, or add some with no effect."""
    if n_lags == model.n_lags:
        return model
    ar = np.zeros((model.n_modes, n_lags, model.n_obs, model.n_obs))
    ar[:, : model.n_lags] = model.ar[:, :n_lags]
    if not n_lags:
        return model.replace(ar=None)
    return model.replace(ar=ar, init_lag_mean=0, init_lag_cov=1)  # a fit does not read their law


def _split(model: JMLS, n_modes: int) -> JMLS:
    """Split the most used modes, each into a quiet half and a loud one."""
    crowded = np.resize(np.argsort(-model.startprob), n_modes - model.n_modes)
    origin = np.append(np.arange(model.n_modes), crowded)
    system = reorder(model._system(np.empty((0, model.n_inputs))), origin)
    arrays = {name: system.by_mode(name) for name in system.arrays()}
    are_halves = (origin[:, None] == origin) & ~np.eye(n_modes, dtype=bool)
    moves = arrays["transmat"] * np.where(are_halves, 1 - _APART, 1.0)
    arrays["transmat"] = moves / moves.sum(axis=1, keepdims=True)
    arrays["startprob"] /= arrays["startprob"].sum()
    arrays["R"][crowded] /= np.sqrt(_UNEQUAL)
    arrays["R"][model.n_modes :] *= np.sqrt(_UNEQUAL)
    if len(system.family):
        step = np.where(system.family, _SIGNAL_STEP, 0.0)
        arrays["obs_offset"][crowded] -= step
        arrays["obs_offset"][model.n_modes :] += step
    return model.replace(**arrays)


def _training_score(finish: Finish, train: Series) -> float:
    return finish.history[-1] - finish.setup.units.log_jacobian(train.y)


def _learn(
    options: Options, train: Series, labels: Ints | None, fewer: FoldFit | None, workers: Workers
) -> Finish:
    """A fit that is worse than one with ``fewer`` modes is a poor optimum, so split that one."""
    finish = find_optimum(options, train, labels, workers)
    if (
        fewer is None
        or options.is_for_simulation
        or _training_score(finish, train) > fewer.training
    ):
        return finish
    start, df = _split(fewer.model, options.n_modes), fewer.model.df or options.df
    other = find_optimum(replace(options, resumed=start, df=df), train, labels, workers)
    return max(finish, other, key=lambda each: _training_score(each, train))


def _free_run_scores(model: JMLS, series: Series, fold: Fold) -> Floats:
    """Run through every row. Those held out, and the others, score by their mean squared error.

    The score is the mean log density of normal errors with such a variance.
    """
    runs = FreeRun(series, starting_rows(model.n_lags, model.n_states))
    y = without_sentinels(series).y
    squares = (np.nan_to_num(runs.simulated(model._system(series.u)), nan=np.inf) - y) ** 2
    scores, is_held_out = np.empty(len(series)), np.isin(np.arange(len(series)), fold.test)
    for rows in (is_held_out, ~is_held_out):
        variances = (
            np.ma.masked_array(squares, np.isnan(y))[rows & runs.is_free].mean(axis=0).compressed()
        )
        scores[rows] = -np.log(2 * np.pi * np.e * variances.clip(NOT_ZERO, 1 / NOT_ZERO)).sum() / 2
    return scores


def fit_fold(
    options: Options,
    series: Series,
    labels: Ints | None,
    fold: Fold,
    fewer: FoldFit | None,
    workers: Workers,
) -> FoldFit | Exception:
    """Learn and score; a failure is returned, so that it ends no other task."""
    start, known = time.perf_counter(), None if labels is None else labels[fold.train]
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            train = training_rows(series, fold.train).with_lags(options.n_lags)
            finish = _learn(options, train, known, fewer, workers)
            model, problem = base_of(as_model(options, finish.setup, finish.system)), finish.problem
            unseen = unseen_changes(finish.system, problem.structure, problem.series, {})
            seconds, whole = time.perf_counter() - start, series.with_lags(options.n_lags)
            if options.is_for_simulation:
                scores = _free_run_scores(model, whole, fold)
            else:
                scores = Filter(model).run(whole, workers, states=False).log_likelihood
    except (ValueError, ArithmeticError, MemoryError) as error:
        return error.with_traceback(None)
    size, scoring = problem.structure.n_free - len(unseen["transmat"]), time.perf_counter() - start
    totals = float(scores.sum()), _training_score(finish, train)
    margin = _RUNS_TIE * model.n_obs if options.is_for_simulation else 0.0
    return FoldFit(model, scores[fold.test], *totals, size, seconds, scoring - seconds, margin)
