"""Levels that jump, under noise with little memory: of the rows, or of their local mean and spread.

Windows absorb a level, and blocks are coarser than a short stay. So such a recording is decoded row
by row, as a hidden Markov model. That would also cut a cycle or a drift into steps, so its answer
counts only if steps describe the rows better than an autoregression does, and a smooth curve.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import median_filter
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from skjmls._core.algebra import psd
from skjmls._core.types import Floats, Ints
from skjmls._segmentation.columns import lagged

from .paths import cheapest_path, segment_firsts, student_cost, without_short_stays
from .recording import Recording
from .time_scale import is_a_cycle

# A stay of fewer rows is a glitch. Stays must also average the second number of the least stays.
MIN_ROWS, _LASTING = 5, 3
# The rows of which a local mean and spread are taken, and the least stay in such groups.
GROUP, _MIN_GROUPS = 6, 3
# The most levels; and how many deviations of the noise apart two of them must be.
_MOST_LEVELS, _APART = 24, 1.25
_MOST_ROUNDS = 6
# The rows on which the levels are learned and judged, in this many stretches.
_SAMPLED_ROWS, _STRETCHES = 20_000, 20
# The rivals: the autoregression's lags, and the smooth curve's cosines for each step.
_LAGS, _COSINES = 4, 3
# A deviation is measured by this quantile of the errors' sizes, which neither glitches nor the
# repeats of a coarse sensor sway. Errors are cut off at the second multiple of it.
_QUANTILE, _CLIPPED = 0.85, 3.0


class Levels(NamedTuple):
    """Each row's level, and the cost of a switch in nats."""

    path: Ints
    penalty: float


def _deviations(errors: Floats) -> Floats:
    """The columns are standardised, and a floor lets levels with no noise at all have one."""
    return np.quantile(abs(errors), _QUANTILE, axis=0) / ndtri((1 + _QUANTILE) / 2) + 1e-4


def _clipped(errors: Floats) -> Floats:
    limit = _CLIPPED * _deviations(errors)
    return errors.clip(-limit, limit)


def _cost(errors: Floats) -> float:
    scale = _deviations(errors)
    return float((student_cost((errors / scale) ** 2, 1) + np.log(scale)).sum())


def _noise_whitener(y: Floats, age: Ints) -> Floats:
    steps = _clipped(np.diff(y, axis=0)[age[1:] > 0])
    return psd.whitener(steps.T @ steps / len(steps) / 2 + 1e-8 * np.eye(y.shape[1]))[0]


def _spread_centres(white: Floats, min_rows: int) -> Floats:
    """Take the row furthest from the centres so far, until all but the glitches are near one."""
    rows = median_filter(white, (2 * min_rows - 1, 1), mode="mirror")
    centres = [np.median(rows, axis=0)]
    nearest = cdist(centres, rows)[0]
    while len(centres) < _MOST_LEVELS and nearest.max() > _APART * np.sqrt(white.shape[1]):
        centres.append(rows[nearest.argmax()])
        nearest = np.minimum(nearest, cdist(centres[-1:], rows)[0])
    return np.array(centres)


def _decoded(white: Floats, age: Ints, centres: Floats, penalty: float, min_rows: int) -> Ints:
    def costs(rows: slice) -> Floats:
        return student_cost(cdist(white[rows], centres, "sqeuclidean"), white.shape[1])

    return without_short_stays(cheapest_path(costs, age, penalty), age, min_rows)


def _medians(y: Floats, path: Ints) -> Floats:
    return np.array([np.median(y[path == k], axis=0) for k in range(path.max() + 1)])


def _distinct(white: Floats, path: Ints) -> Floats:
    """Return the levels in use, once the closest have been joined."""
    while True:
        path = np.unique(path, return_inverse=True)[1]
        centres = _medians(white, path)
        distances = cdist(centres, centres) + np.diag(np.full(len(centres), np.inf))
        if distances.min() > _APART:
            return centres
        kept, gone = divmod(int(distances.argmin()), len(centres))
        path[path == gone] = kept


def _are_steps(y: Floats, age: Ints, path: Ints, penalty: float) -> bool:
    """The rivals are fitted without the glitches, and judged with them."""
    firsts, levels = segment_firsts(path, age), _medians(y, path)[path]
    cleaned, later = levels + _clipped(y - levels), age > 0
    errors, rows = cleaned - levels, Recording(y, 0, age)
    is_smooth = np.vdot(errors[1:], errors[:-1]) > np.vdot(errors, errors) / 2
    if is_smooth and is_a_cycle(rows, _usual_stay(path, age)):  # a wave with flat tops
        return False
    past, cleaned_past = (
        np.column_stack([lagged(each, age, range(1, _LAGS + 1)), np.ones(len(y))])[later]
        for each in (y, cleaned)
    )
    predicted = past @ np.linalg.lstsq(cleaned_past, cleaned[later], rcond=1e-8)[0]
    of_switches = penalty * np.count_nonzero(age[firsts])
    if _cost(y[later] - predicted) < _cost((y - levels)[later]) + of_switches:
        return False
    curve = idct(
        dct(cleaned, axis=0, norm="ortho")[: _COSINES * len(firsts)], n=len(y), axis=0, norm="ortho"
    )
    return _cost(y - levels) < _cost(y - curve)


def _sample(recording: Recording) -> tuple[Floats, Ints]:
    y, length = recording.values[:, recording.n_inputs :], _SAMPLED_ROWS // _STRETCHES
    if len(y) <= _SAMPLED_ROWS:
        return y, recording.age
    firsts = np.linspace(0, len(y) - length, _STRETCHES).astype(np.int64)
    rows = (firsts[:, None] + np.arange(length)).ravel()
    return y[rows], np.minimum(recording.age[rows], np.arange(len(rows)) % length)


def _find(recording: Recording, least: int, min_rows: int, lasting: int) -> Levels | None:
    """Learn the levels from stays of ``least`` rows, and return those of ``min_rows``."""
    y, age = _sample(recording)
    if np.count_nonzero(age) < 2 * MIN_ROWS + 2 * _LAGS * y.shape[1]:
        return None
    whitener = _noise_whitener(y, age)
    white, path = y @ whitener.T, np.zeros(len(y), np.int64)
    penalty = np.log(len(y)) * np.sqrt(y.shape[1])
    centres = _spread_centres(white, least)
    for _ in range(_MOST_ROUNDS):
        before, path = path, _decoded(white, age, centres, penalty, least)
        n_changes = np.count_nonzero(age[segment_firsts(path, age)])
        if not 0 < n_changes < len(y) / lasting:
            return None
        if (path == before).all():
            break
        centres = _distinct(white, path)
        # A switch pays for its place and its level, and shares what BIC charges for the levels.
        penalty = np.log(len(y) / n_changes * max(len(centres) - 1, 1))
        penalty += min(len(centres) / n_changes, 1) * y.shape[1] / 2 * np.log(len(y) / len(centres))
    if not _are_steps(y, age, np.unique(path, return_inverse=True)[1], penalty):
        return None
    whole = recording.values[:, recording.n_inputs :] @ whitener.T
    return Levels(_decoded(whole, recording.age, centres, penalty, min_rows), float(penalty))


def _usual_stay(path: Ints, age: Ints) -> float:
    return float(np.median(np.diff(segment_firsts(path, age), append=len(path))))


def levels_of_rows(recording: Recording, min_rows: int | None) -> Levels | None:
    """Return the rows' levels, or None if that is not what the recording has."""
    min_rows = min_rows or MIN_ROWS
    return _find(recording, min(min_rows, MIN_ROWS), min_rows, _LASTING * MIN_ROWS)


def levels_of_groups(recording: Recording, min_rows: int | None) -> Levels | None:
    """Do the same for the means and log variances of groups of rows.

    Those show a change of spread as a level, and average out noise that has a short memory.
    """
    y, age = recording.values[:, recording.n_inputs :], recording.age
    rows_left = np.repeat(lengths := np.diff(recording.starts, append=len(age)), lengths) - age
    firsts = np.flatnonzero((age == 0) | ((age % GROUP == 0) & (rows_left >= GROUP)))
    sizes = np.diff(firsts, append=len(age))
    means = np.add.reduceat(y, firsts) / sizes[:, None]
    variances = np.add.reduceat((y - means.repeat(sizes, axis=0)) ** 2, firsts) / sizes[:, None]
    groups = Recording(np.hstack([means, np.log(variances + 1e-4)]), 0, age[firsts] // GROUP)
    min_groups = max(_MIN_GROUPS, -(-(min_rows or 0) // GROUP))
    found = _find(groups, _MIN_GROUPS, min_groups, 2 * _MIN_GROUPS)
    if found is None or is_a_cycle(groups, _usual_stay(found.path, groups.age)):
        return None
    return Levels(found.path.repeat(sizes), found.penalty + np.log(GROUP))
