"""First guesses at the modes, from switching regressions, which have no state and fit quickly."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._core.jit import Floats, Ints
from .._core.series import Series, System
from .._inference.parallel import generator
from .ascent import em
from .maximization import Priors
from .problem import Fit, Problem, height
from .starts import blank_system, filled, lagged
from .structure import fixed_masks, make_structure


def _nearest_centres(features: Floats, n_modes: int, rng: np.random.Generator) -> Ints:
    """A few rounds of k-means from random rows."""
    centres = features[rng.integers(len(features), size=n_modes)]
    for _ in range(4):
        labels = ((centres**2).sum(axis=1) - 2 * features @ centres.T).argmin(axis=1)
        for k in np.unique(labels):
            centres[k] = features[labels == k].mean(axis=0)
    return np.asarray(labels)


def random_path(series: Series, n_modes: int, kind: int, rng: np.random.Generator) -> Ints:
    """Guess modes by level, by local regression, by volatility or by stretches of time."""
    y, n_rows = filled(series), len(series)
    regressors = np.column_stack([series.u, np.ones(n_rows)])
    residuals = y - regressors @ np.linalg.lstsq(regressors, y, rcond=1e-8)[0]
    window, kind = int(rng.choice([1, 4, 10, 25])), kind % 4
    if kind == 3:
        length = rng.integers(2, max(3, n_rows // (2 * n_modes)))
        return rng.permutation(np.arange(n_rows // length + 1) % n_modes)[
            np.arange(n_rows) // length
        ]
    if kind == 1:
        mixes = rng.standard_normal((regressors.shape[1], 4)), rng.standard_normal((y.shape[1], 4))
        residuals, window = (regressors @ mixes[0]) * (residuals @ mixes[1]), max(window, 8)
    if kind == 2:
        residuals = np.log(residuals**2 + 1e-2 * residuals.var(axis=0) + 1e-30)
    features = uniform_filter1d(residuals, window, axis=0)
    if kind == 1:  # signs, so that large inputs do not decide the clusters
        features = features / (np.linalg.norm(features, axis=1, keepdims=True) + 1e-30)
    return _nearest_centres(features, n_modes, rng)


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
    past = y if m <= 8 else y @ np.linalg.svd(y, full_matrices=False)[2][:8].T
    regressors = np.hstack([lagged(past, series.age, range(1, order + 1)), inputs])
    gaps = np.isnan(series.y).mean(axis=1, keepdims=True) > 0.5
    doubtful = lagged(gaps, series.age, range(1, order + 1)).any(axis=1) | (series.age < order)
    targets = np.where((doubtful & (doubtful.mean() < 0.6))[:, None], np.nan, series.y)
    start = blank_system(n_modes, 0, m, regressors.shape[1])
    structure = make_structure(start, fixed_masks(["startprob"], start), diagonal=m > 8)
    priors = Priors(0.01, 1.0, 1.0, (np.empty(0), problem.priors.floors[1]))
    lagging = Series.of(targets, regressors, series.age)
    return replace(problem, series=lagging, structure=structure, priors=priors, varying={}), start


def fit_regression(
    problem: Problem, start: System, kind: int, rng: np.random.Generator, n_iter: int
) -> Fit:
    """Run EM from one guess."""
    path = random_path(problem.series, len(start.startprob), kind, rng)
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
    rng, kinds = generator(seed, 2, spare), range(n_starts)
    best = max((fit_regression(regression, start, i, rng, 20) for i in kinds), key=height).system
    path = regression.modes(best)
    return _without_transient(path, best) if spare else path
