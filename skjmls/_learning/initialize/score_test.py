"""A score test on the innovations: does a fit with a state leave anything to explain?

Along the likeliest path, a right model's innovations are independent standard normals. A wrong
optimum shows: merged modes or wrong dynamics leave them predictable within a stay, and a wrong
basis just after a switch. So they are regressed on the past, group by group, and so are their
sizes. Half the explained sum of squares is the score statistic, about what a better fit could gain.
"""

from collections.abc import Iterator
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.recursions.known_path import filter_path
from skjmls._core.smoothers.adjoint_moments import gpb2_moments
from skjmls._core.table.arrays import REGRESSIONS, System
from skjmls._core.types import Floats, Ints
from skjmls._inference.moments.mixtures import split_beliefs
from skjmls._learning.em.problem import Block, Problem
from skjmls._learning.parameters.structure import side_by_side
from skjmls._segmentation.columns import COLLINEAR, ages, filled, lagged

from .mode_changes import can_change_basis

# An innovation counts as at most this large, since the path is now and then a row out.
_LARGEST = 3.0
# The rows over which the recent size of the innovations is averaged.
_RECENT = 5


class ScoreTest(NamedTuple):
    """The log-likelihood left to gain beyond chance, which is below 0 for most right fits."""

    gain: float
    deviation: float  # of that, by chance


def _innovations(block: Block, system: System, axes: Floats) -> tuple[Ints, Floats]:
    """Return the likeliest modes, and along them the whitened errors of ``y @ axes``."""
    tables, series = block.tables(system), block.series
    (moments,), _ = gpb2_moments(tables, block.negligible)
    rows, path = tables.parts[0].rows, moments.plain.weight.argmax(axis=1)
    mean, cov = split_beliefs(np.roll(filter_path(rows, path).beliefs, 1, axis=0))
    state, obs = (side_by_side(each, system.by_mode) for each in REGRESSIONS)
    A, Q, C, R = (system.by_mode(name) for name in "AQCR")
    one, seen = np.ones(len(path)), (axes.T @ C)[path]
    moved = psd.apply(state[path], np.column_stack([mean, series.u_state, one]))
    expected = psd.apply(
        (axes.T @ obs)[path], np.column_stack([moved, series.inputs_and_lags, one])
    )
    spread = A[path] @ cov @ psd.transpose(A[path]) + Q[path]
    root = np.linalg.cholesky(seen @ spread @ psd.transpose(seen) + (axes.T @ R @ axes)[path])
    errors = np.linalg.solve(root, (series.y @ axes - expected)[..., None])[..., 0]
    return path, errors.clip(-_LARGEST, _LARGEST)


def _groups(path: Ints, age: Ints, reach: int) -> Ints:
    """Group by mode, and for ``reach`` rows after a switch by the mode left and the rows since."""
    since = ages((age == 0) | (path != np.roll(path, 1)))
    left, fresh = path[np.arange(len(path)) - since - 1], since < reach
    keys = np.column_stack([path, np.where(fresh, left, -1), np.where(fresh, since, -1)])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _explained(targets: Floats, regressors: Floats, groups: Ints) -> Iterator[tuple[float, int]]:
    """Yield each group's explained sum of squares, and what chance would make it."""
    for group in np.unique(groups):
        own = groups == group
        coefficients, _, rank, _ = np.linalg.lstsq(regressors[own], targets[own], COLLINEAR)
        yield ((regressors[own] @ coefficients) ** 2).sum(), int(rank) * targets.shape[1]


def _standardized(values: Floats, groups: Ints) -> Floats:
    """Give each group's values that are not NaN a mean of 0 and a variance of 1."""
    out = values.copy()
    for group in np.unique(groups):
        own = (groups == group) & np.isfinite(values).all(axis=1)
        if own.sum() > 1:
            out[own] = (values[own] - values[own].mean(axis=0)) / values[own].std(axis=0)
    return out


def score_test(problem: Problem, system: System, has_tails: bool = False) -> ScoreTest:
    """Test a Gaussian fit, on the leading components of the rows that miss nothing.

    If it stands in for a model that ``has_tails``, the innovations may have any one law.
    """
    series, n, width = problem.series, system.n_states, min(system.n_obs, system.n_states + 1)
    axes = np.linalg.eigh(np.atleast_2d(np.cov(filled(series).T))).eigenvectors[:, -width:]
    parts = problem.map(_innovations, system, [axes] * len(problem.slices))
    path, errors = map(np.concatenate, zip(*parts, strict=True))
    reach, one = ceil(n / width), np.ones((len(series), 1))
    lags = range(1, reach + system.n_lags + 2)
    past = lagged(np.hstack([series.last_seen @ axes, series.u]), series.age, lags)
    sizes = (errors**2 - 1).sum(axis=1, keepdims=True) / sqrt(2 * width)
    if has_tails:
        errors, sizes = errors / np.nanstd(errors), _standardized(sizes, path)
    recent = lagged(np.nan_to_num(sizes), series.age, range(1, _RECENT + 1)).mean(axis=1)
    # Hermite's fourth polynomial, standardised.
    tails = (errors**4 - 6 * errors**2 + 3).sum(axis=1, keepdims=True) / sqrt(24 * width)
    used = (series.age > len(lags) + reach) & np.isfinite(past.sum(axis=1) + sizes[:, 0])
    by_switch = _groups(path, series.age, reach * can_change_basis(problem.structure))
    tests = [
        (errors, np.hstack([past, series.u, one]), by_switch),
        (sizes, np.column_stack([recent, one]), path),
        *([] if has_tails else [(tails, one, path)]),
    ]
    found = [each for test in tests for each in _explained(*(part[used] for part in test))]
    squares, by_chance = np.sum([(0.0, 0), *found], axis=0)
    # Rows that were left out weaken the test as a larger deviation would.
    deviation = sqrt(by_chance / 2) / used.mean() if used.any() else np.inf
    return ScoreTest(float(squares - by_chance) / 2, float(deviation))
