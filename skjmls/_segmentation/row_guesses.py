"""Random guesses at the modes, row by row, which suit fast switching."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from skjmls._core.types import Floats, Ints

from .columns import unexplained
from .surrogate import Surrogate

# The rows that are tried for each centre of distinct levels.
_TRIES = 10
# The rounds of k-means, which need not converge, since EM follows.
_ROUNDS = 4
# An average over this many rows has a third of one row's noise, and still fits in a usual stay.
WINDOW = 10
# The random combinations of slopes that are clustered, however many columns there are.
_PROJECTIONS = 4
# The share of the variance that is added to a square, whose logarithm could be any size.
_LEAST_SQUARE = 0.01


def _nearest_centres(features: Floats, n_modes: int, rng: np.random.Generator) -> Ints:
    """A few rounds of k-means from random rows."""
    return _k_means(features, features[rng.integers(len(features), size=n_modes)])


def _k_means(features: Floats, centres: Floats) -> Ints:
    for _ in range(_ROUNDS):
        labels = ((centres**2).sum(axis=1) - 2 * features @ centres.T).argmin(axis=1)
        members = labels == np.arange(len(centres))[:, None]
        sizes = members.sum(axis=1, keepdims=True)
        centres = np.where(sizes > 0, members @ features / np.maximum(sizes, 1), centres)
    return np.asarray(labels)


class Clues(NamedTuple):
    """What a random guess at the modes works from."""

    levels: Floats  # the outputs, less what the inputs explain
    regressors: Floats
    residuals: Floats  # of one regression on them
    window: int  # rows to average over


def by_level(clues: Clues, n_modes: int, rng: np.random.Generator) -> Ints:
    """Cluster the local means."""
    return _nearest_centres(uniform_filter1d(clues.levels, clues.window, axis=0), n_modes, rng)


def by_distinct_levels(clues: Clues, n_modes: int, rng: np.random.Generator) -> Ints:
    """Cluster the rows from centres that lie apart; random ones seldom hit each of many levels.

    As in greedy k-means++, each centre is the best of a few rows drawn by their squared distance.
    """
    levels, centres = clues.levels, [clues.levels[rng.integers(len(clues.levels))]]
    nearest = cdist(centres, levels, "sqeuclidean")[0]
    while len(centres) < n_modes and nearest.any():
        drawn = rng.choice(levels, _TRIES, p=nearest / nearest.sum())
        distances = np.minimum(nearest, cdist(drawn, levels, "sqeuclidean"))
        best = distances.sum(axis=1).argmin()
        centres.append(drawn[best])
        nearest = distances[best]
    return _k_means(levels, np.array(centres))


def by_lumpiest_column(clues: Clues, n_modes: int, rng: np.random.Generator) -> Ints:
    """Cluster one column: that whose kurtosis less squared skewness is nearest two points' 1."""
    columns = np.hstack([clues.levels, clues.residuals])
    columns = uniform_filter1d(columns - columns.mean(axis=0), clues.window, axis=0)
    squares = columns**2
    variance = squares.mean(axis=0) + 1e-100
    skewness = (squares * columns).mean(axis=0) / variance**1.5
    smoothness = (squares**2).mean(axis=0) / variance**2 - skewness**2
    column = np.where(variance > 1e-100, smoothness, np.inf).argmin()
    return _nearest_centres(columns[:, [column]], n_modes, rng)


def by_regression(clues: Clues, n_modes: int, rng: np.random.Generator) -> Ints:
    """Cluster the directions of local slopes, so that large inputs do not decide.

    One row shows no slope, so these are always averaged.
    """
    inputs = clues.regressors @ rng.standard_normal((clues.regressors.shape[1], _PROJECTIONS))
    outputs = clues.residuals @ rng.standard_normal((clues.residuals.shape[1], _PROJECTIONS))
    slopes = uniform_filter1d(inputs * outputs, WINDOW, axis=0)
    directions = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-30)
    return _nearest_centres(directions, n_modes, rng)


def by_volatility(clues: Clues, n_modes: int, rng: np.random.Generator) -> Ints:
    """Cluster the local log variances."""
    sizes = np.log(clues.residuals**2 + _LEAST_SQUARE * clues.residuals.var(axis=0) + 1e-30)
    return by_level(clues._replace(levels=sizes), n_modes, rng)


def by_stretches(clues: Clues, n_modes: int, rng: np.random.Generator) -> Ints:
    """Deal out stretches of time."""
    n_rows = len(clues.residuals)
    length = rng.integers(2, max(3, n_rows // (2 * n_modes)))
    dealt = rng.permutation(np.arange(n_rows // length + 1) % n_modes)
    return dealt[np.arange(n_rows) // length]


def by_few_rows(clues: Clues, n_modes: int, rng: np.random.Generator) -> Ints:
    """Fit each mode to a few random rows, and give every row to the nearest fit."""
    n_rows, width = clues.regressors.shape
    rows = rng.integers(n_rows, size=(n_modes, width + 1))
    slopes = np.linalg.pinv(clues.regressors[rows]) @ clues.residuals[rows]
    misfits = ((clues.residuals - clues.regressors @ slopes) ** 2).sum(axis=-1)
    return uniform_filter1d(misfits, clues.window, axis=1).argmin(axis=0)


class Guess(NamedTuple):
    """A kind of guess, and the rows over which it averages."""

    kind: Callable[[Clues, int, np.random.Generator], Ints]
    window: int = 1


# The ways in which a mode is split.
_CLUSTERINGS = [
    Guess(k, rows) for k in (by_level, by_regression, by_volatility) for rows in (1, WINDOW)
]
# One of each kind comes first. Those that average over nothing come often, since no other start
# finds fast switching.
GUESSES = [
    Guess(by_distinct_levels),
    Guess(by_few_rows),
    Guess(by_regression),
    Guess(by_volatility, WINDOW),
    Guess(by_stretches),
    Guess(by_lumpiest_column),
    Guess(by_few_rows),
    Guess(by_level, WINDOW),
    Guess(by_volatility),
    Guess(by_few_rows, WINDOW // 2),
    Guess(by_level),
]


def guess_path(surrogate: Surrogate, n_modes: int, guess: Guess, rng: np.random.Generator) -> Ints:
    """Make a guess."""
    clues = Clues(surrogate.levels, surrogate.regressors, surrogate.residuals, guess.window)
    return guess.kind(clues, n_modes, rng)


def split_mode(
    surrogate: Surrogate, path: Ints, mode: int, new: int, rng: np.random.Generator
) -> Ints:
    """Return the path with some of a mode's rows in the mode ``new``, by a random clustering."""
    rows, path = np.flatnonzero(path == mode), path.copy()
    if len(rows) > 1:
        guess = _CLUSTERINGS[rng.integers(len(_CLUSTERINGS))]
        regressors = surrogate.regressors[rows]
        residuals = unexplained(surrogate.residuals[rows], regressors)
        clues = Clues(surrogate.levels[rows], regressors, residuals, guess.window)
        path[rows] = np.where(guess.kind(clues, 2, rng), new, mode)
    return path
