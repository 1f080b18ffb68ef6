"""Fill the missing cells with their conditional means, and give their variances.

A cell that the table holds as a state has the state's moments. Any other is, given the mode and
the state, a regression on the observed cells of its row, through their sensor noise::

    cell = signal + R[cell, seen] R[seen, seen]^-1 (y - signal)[seen] + noise

That is linear in the state, so the state's moments by mode give the cell's.
"""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.smoothers.running_moments import Moments
from skjmls._core.table.arrays import System
from skjmls._core.table.form import over_variants
from skjmls._core.table.held_cells import places
from skjmls._core.table.lags import Unlagged
from skjmls._core.table.series import Series
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints

# Rows are filled so many of their matrices' entries at a time.
_CHUNK = 2**19


def scattered_rows(system: System, series: Series) -> Ints:
    """Return the rows whose fill needs the state's second moments by mode."""
    differ = any((each[:, :1] != each).any() for each in (system.C, system.R))
    differ |= series.held.size > 0
    return _unheld_rows(series) if differ and system.n_states else np.empty(0, np.int64)


def _unheld_rows(series: Series) -> Ints:
    return series.gappy[~series.held[series.gappy, : series.y.shape[1]].any(axis=1)]


def mean_scale(df: float) -> float:
    """Return the mean of Student's scale, before any cell of its row is seen."""
    return df / (df - 2) if df > 2 else np.inf


def times(scale: Floats | float, variances: Floats) -> Floats:
    """Multiply by a scale that may be infinite, and leave no variance as it is."""
    return np.where(variances > 0, scale, 0.0) * variances


def fill_gaps(plain: Unlagged, series: Series, moments: Moments, obs_mean: Floats) -> Floats:
    """Write the missing cells' means into ``obs_mean``; return every cell's variance."""
    variance, rows = np.zeros(obs_mean.shape), _unheld_rows(series)
    if series.held.size:
        row, column = np.nonzero(plain.held & np.isnan(series.y))
        place = places(plain.held, plain.first_held)[row, column]
        obs_mean[row, column] = moments.mean[row, place]
        variance[row, column] = moments.cov[row, place, place]
    n_modes, m, n = plain.system.n_modes, *plain.system.C.shape[2:]
    length = max(_CHUNK // (n_modes * (m + n) ** 2), 1)
    for start in range(0, len(rows), length):
        own, scatter = rows[start : start + length], moments.scatter[start : start + length]
        mean, variance[own] = _regress(plain, series, moments, own, over_variants(scatter, n_modes))
        obs_mean[own] = np.where(np.isnan(series.y[own]), mean, obs_mean[own])
    return np.maximum(variance, 0.0)


def _regress(
    plain: Unlagged, series: Series, moments: Moments, rows: Ints, scatter: Floats
) -> tuple[Floats, Floats]:
    """Return the means and variances of some rows' cells."""
    system, n_modes, seen = plain.system, plain.system.n_modes, ~np.isnan(series.y[rows])
    seen[:, system.n_sensors :] = False  # a reading says nothing of the sensors' noise
    _, examples, slot = np.unique(series.slots(system.varies).of_row[rows], True, True)

    def by_slot(array: Floats) -> Floats:  # a table of pairs repeats the sensors
        return array[plain.version[rows[examples]] % len(array), :n_modes]

    C, D, offset, R = map(by_slot, (system.C, system.D, system.obs_offset, system.R))
    both = (seen[examples, :, None] & seen[examples, None])[:, None]
    precision = psd.inverse(R * both) * both
    on_seen = R @ precision
    proba, centre = over_variants(moments.proba[rows], n_modes), moments.mean[rows, None]
    shift = np.zeros((*proba.shape, centre.shape[2]))
    if len(moments.mode_sum):
        shift = over_variants(moments.mode_sum[rows], n_modes) - proba[..., None] * centre
    if not len(scatter):  # the modes read the state alike
        scatter = proba[..., None, None] * moments.cov[rows, None]
    signal = psd.apply(C[slot], centre) + psd.apply(D[slot], plain.u[rows, None]) + offset[slot]
    errors = np.where(seen[:, None], series.y[rows, None] - signal, 0.0)
    by_mode, on_state = signal + psd.apply(on_seen[slot], errors), (C - on_seen @ C)[slot]
    moved = psd.apply(on_state, shift)
    mean = (proba[..., None] * by_mode + moved).sum(axis=1)
    apart, weight = by_mode - mean[:, None], proba
    second = (proba[..., None] * apart + 2 * moved) * apart + (on_state @ scatter * on_state).sum(3)
    if has_tails(system):  # given the state, the scale's mean is linear in the row's distance
        pulled, n_seen = psd.apply(precision[slot], errors), seen.sum(axis=1, keepdims=True)
        distance = (pulled * (proba[..., None] * errors - 2 * psd.apply(C[slot], shift))).sum(2)
        distance += ((psd.transpose(C) @ precision @ C)[slot] * scatter).sum(axis=(2, 3))
        weight = (proba * system.df + distance) / np.maximum(system.df + n_seen - 2, NOT_ZERO)
        weight = np.where(n_seen > 0, weight, times(mean_scale(system.df), proba))
    left = (R - on_seen @ R).diagonal(0, 2, 3)[slot]
    return mean, np.where(seen, 0.0, (second + times(weight[..., None], left)).sum(axis=1))
