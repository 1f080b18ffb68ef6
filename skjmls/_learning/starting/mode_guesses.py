"""First guesses at the modes, from switching regressions, which have no state and fit quickly."""

from collections.abc import Callable
from dataclasses import replace
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from skjmls._core.table.arrays import ByEquation, System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.parallel import generator
from skjmls._learning.climbing.ascent import em
from skjmls._learning.climbing.problem import Fit, Problem, height
from skjmls._learning.parameters.priors import Priors
from skjmls._learning.parameters.structure import fixed_masks, make_structure
from skjmls._learning.random_streams import Stream

from .lags import filled, lagged
from .starting_values import blank_system


def _nearest_centres(features: Floats, n_modes: int, rng: np.random.Generator) -> Ints:
    """A few rounds of k-means from random rows."""
    centres = features[rng.integers(len(features), size=n_modes)]
    for _ in range(4):
        labels = ((centres**2).sum(axis=1) - 2 * features @ centres.T).argmin(axis=1)
        for k in np.unique(labels):
            centres[k] = features[labels == k].mean(axis=0)
    return np.asarray(labels)


class Clues(NamedTuple):
    """What a random guess at the modes works from."""

    regressors: Floats
    residuals: Floats  # of one regression on them
    window: int  # rows to average over


def by_level(clues: Clues, n_modes: int, rng: np.random.Generator) -> Ints:
    """Cluster the local means."""
    return _nearest_centres(uniform_filter1d(clues.residuals, clues.window, axis=0), n_modes, rng)


def by_regression(clues: Clues, n_modes: int, rng: np.random.Generator) -> Ints:
    """Cluster the directions of local slopes, so that large inputs do not decide."""
    inputs = clues.regressors @ rng.standard_normal((clues.regressors.shape[1], 4))
    outputs = clues.residuals @ rng.standard_normal((clues.residuals.shape[1], 4))
    slopes = uniform_filter1d(inputs * outputs, max(clues.window, 8), axis=0)
    directions = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-30)
    return _nearest_centres(directions, n_modes, rng)


def by_volatility(clues: Clues, n_modes: int, rng: np.random.Generator) -> Ints:
    """Cluster the local log variances."""
    sizes = np.log(clues.residuals**2 + 1e-2 * clues.residuals.var(axis=0) + 1e-30)
    return by_level(clues._replace(residuals=sizes), n_modes, rng)


def by_stretches(clues: Clues, n_modes: int, rng: np.random.Generator) -> Ints:
    """Deal out stretches of time."""
    n_rows = len(clues.residuals)
    length = rng.integers(2, max(3, n_rows // (2 * n_modes)))
    dealt = rng.permutation(np.arange(n_rows // length + 1) % n_modes)
    return dealt[np.arange(n_rows) // length]


Guess = Callable[[Clues, int, np.random.Generator], Ints]
CLUSTERINGS = (by_level, by_regression, by_volatility)
GUESSES = (*CLUSTERINGS, by_stretches)


def random_path(series: Series, n_modes: int, guess: Guess, rng: np.random.Generator) -> Ints:
    """Make a guess of one kind, over a window of random length."""
    y, regressors = filled(series), np.column_stack([series.u, np.ones(len(series))])
    residuals = y - regressors @ np.linalg.lstsq(regressors, y, rcond=1e-8)[0]
    return guess(Clues(regressors, residuals, int(rng.choice([1, 4, 10, 25]))), n_modes, rng)


def from_path(problem: Problem, system: System, path: Ints, n_iter: int = 1) -> System:
    """Fit the parameters to a guess at the modes, with a chain that can leave the guess."""
    held = problem.holding(path)
    for _ in range(n_iter):
        statistics = held.statistics(system)
        system = held.maximize(system, statistics._replace(counts=statistics.counts + 1.0))
    return system


def autoregression(problem: Problem, n_modes: int, order: int) -> tuple[Problem, System]:
    """Return the problem of a switching regression on earlier rows and inputs, and a start."""
    series, m = problem.series, problem.series.y.shape[1]
    y = filled(series)
    inputs = np.hstack([series.u, lagged(series.u, series.age, range(1, order + 1))])
    past = y if m <= 8 else y @ np.linalg.svd(y, full_matrices=False).Vh[:8].T
    regressors = np.hstack([lagged(past, series.age, range(1, order + 1)), inputs])
    gaps = np.isnan(series.y).mean(axis=1, keepdims=True) > 0.5
    doubtful = lagged(gaps, series.age, range(1, order + 1)).any(axis=1) | (series.age < order)
    targets = np.where((doubtful & (doubtful.mean() < 0.6))[:, None], np.nan, series.y)
    start = blank_system(n_modes, 0, m, regressors.shape[1])
    structure = make_structure(start, fixed_masks(["startprob"], start), diagonal=m > 8)
    priors = Priors(0.01, 1.0, 1.0, ByEquation(np.empty(0), problem.priors.floors.obs))
    lagging = Series.of(targets, regressors, series.age)
    return replace(problem, series=lagging, structure=structure, priors=priors, varying={}), start


def fit_regression(
    problem: Problem, start: System, guess: Guess, rng: np.random.Generator, n_iter: int
) -> Fit:
    """Run EM from one guess."""
    path = random_path(problem.series, start.n_modes, guess, rng)
    return em(problem, from_path(problem, start, path), n_iter, 1e-4).fit


def _without_transient(path: Ints, system: System) -> Ints:
    """Drop the shortest-lived mode, and give its rows to the mode that follows them."""
    transient = int(np.diag(system.transmat[0]).argmin())
    rows = np.flatnonzero(path != transient)
    if not len(rows):
        return np.zeros_like(path)
    path = path[rows[np.minimum(np.searchsorted(rows, np.arange(len(path))), len(rows) - 1)]]
    return path - (path > transient)


def guess_modes(
    problem: Problem, n_modes: int, order: int, spare: bool, n_starts: int, seed: int
) -> Ints:
    """Segment by a switching autoregression.

    Just after a switch the lags belong to the old mode, so those rows fit no mode. Left
    alone they claim a mode for themselves and force two true ones to merge; a ``spare`` mode
    absorbs them.
    """
    spare = spare and problem.labels is None
    regression, start = autoregression(problem, n_modes + spare, order)
    rng, guesses = generator(seed, Stream.MODE_GUESS, spare), islice(cycle(GUESSES), n_starts)
    fits = (fit_regression(regression, start, guess, rng, 20) for guess in guesses)
    best = max(fits, key=height).system
    path = regression.modes(best)
    return _without_transient(path, best) if spare else path
