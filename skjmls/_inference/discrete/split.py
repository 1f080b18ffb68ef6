"""Set the discrete columns of a system and of a series apart from the Gaussian ones.

The Gaussian part ends with some *readings* that are always zero, and have neither lags nor tails.
With a state there is one for each state, which ``linearize.discrete`` fills in. With no state and
no Gaussian column, one keeps the table from being empty, and has a log density of zero.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import ARRAYS, System
from skjmls._core.table.families import GAUSSIAN, by_family, expectations
from skjmls._core.table.held_cells import held_cells
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, Mask


class Columns(NamedTuple):
    """Which outputs are which."""

    gaussian: Ints
    discrete: Ints
    codes: Ints  # of the discrete ones
    n_readings: int

    @classmethod
    def of(cls, system: System) -> "Columns":
        """Read a system's families."""
        gaussian, discrete = (
            np.flatnonzero(each) for each in (system.family == GAUSSIAN, system.family)
        )
        return cls(
            gaussian, discrete, system.family[discrete], system.n_states or int(not len(gaussian))
        )

    @property
    def width(self) -> int:
        """The outputs of the Gaussian part."""
        return len(self.gaussian) + self.n_readings

    def gaussian_cells(self, n_rows: int) -> Ints:
        """Return the Gaussian cells among so many rows of outputs, laid side by side."""
        width = len(self.gaussian) + len(self.discrete)
        return (width * np.arange(n_rows)[:, None] + self.gaussian).ravel()

    def sensor_cells(self, n_rows: int) -> Ints:
        """Return the same cells' places in the Gaussian part, where each row ends with readings."""
        return (self.width * np.arange(n_rows)[:, None] + np.arange(len(self.gaussian))).ravel()

    def gaussian_lags(self, lags: Floats) -> Floats:
        """Keep those of the Gaussian outputs, and put zeros for the readings."""
        out = np.zeros((*lags.shape[:2], self.width))
        out[..., : len(self.gaussian)] = lags[..., self.gaussian]
        return out


class Split(NamedTuple):
    """A series in two parts."""

    gaussian: Series
    y: Floats  # the discrete cells
    filled: Floats  # the same with zero in the missing ones
    seen: Floats  # 1 in the others
    log_base: Floats  # (T,)


def _held(columns: Columns, series: Series) -> Mask:
    """Hold no Gaussian cell that only the gaps of the other columns had drawn into a stretch."""
    if not series.held.size:
        return series.held
    needed = held_cells(series.y[:, columns.gaussian], series.age, series.n_lags)
    held = np.zeros((len(series), (series.n_lags + 1) * columns.width), bool)
    held[:, columns.sensor_cells(series.n_lags + 1)] = (
        needed & series.held[:, columns.gaussian_cells(series.n_lags + 1)]
    )
    return held


def split_afresh(columns: Columns, series: Series) -> Split:
    """Split a series whose arrays may change."""
    y = np.ascontiguousarray(series.y.take(columns.discrete, axis=1))
    log_base = np.zeros(len(series))
    seen = ~np.isnan(y)
    filled = np.where(seen, y, 0.0)
    for family, own in by_family(columns.codes):
        log_base += family.log_base(filled.take(own, axis=1)).sum(axis=1)
    readings = np.where(seen.any(axis=1), 0.0, np.nan)[:, None].repeat(columns.n_readings, axis=1)
    gaussian = replace(
        series,
        y=np.ascontiguousarray(np.hstack([series.y[:, columns.gaussian], readings])),
        lags=columns.gaussian_lags(series.lags),
        held=_held(columns, series),
        input_group=None,
    )
    return Split(gaussian, y, filled, seen.astype(np.float64), log_base)


def split(system: System, series: Series) -> Split:
    """Split a series once, however often a fit asks."""
    if (key := (system.n_states, *system.family)) not in series.splits:
        series.splits[key] = split_afresh(Columns.of(system), series)
    return series.splits[key]


def gaussian_system(system: System) -> System:
    """Return the system of the Gaussian part, in which no output drives the switching."""
    columns, arrays = Columns.of(system), system.arrays()
    m, size, p = len(columns.gaussian), columns.width, system.n_lags
    kept = {"m": columns.gaussian, "l": columns.gaussian_cells(p)}
    places, sizes = {"m": np.arange(m), "l": columns.sensor_cells(p)}, {"m": size, "l": p * size}
    for name, array in arrays.items():
        for axis, letter in enumerate(ARRAYS[name].axes, start=-len(ARRAYS[name].axes)):
            if letter in kept:
                own, shape = array.take(kept[letter], axis), list(array.shape)
                shape[axis] = sizes[letter]
                array = np.zeros(shape)
                array.swapaxes(0, axis)[places[letter]] = own.swapaxes(0, axis)
        arrays[name] = np.array(array, order="C")
    arrays["R"][..., m:, m:] = np.eye(size - m) / (1 if system.n_states else 2 * math.pi)
    arrays["init_lag_cov"] += np.diag(np.tile(np.arange(size) >= m, p))
    arrays["switch_obs"][:] = 0.0
    zeros = {name: np.zeros(size) for name in ("switch_obs_center", "switch_obs_unseen")}
    return system.signals()._replace(**arrays, **zeros, n_readings=columns.n_readings)


def levels(system: System, u: Floats) -> Floats:
    """Return the discrete outputs' signals with the state at zero, ``(T or 1, K, outputs)``."""
    discrete = np.flatnonzero(system.family)
    level, D = system.obs_offset.take(discrete, axis=2), system.D.take(discrete, axis=2)
    if not D.any():
        return level
    return level + (np.tensordot(u, D[0], (1, 2)) if len(D) == 1 else psd.apply(D, u[:, None]))


def _dot(cells: Floats, by_mode: Floats) -> Floats:
    return cells @ by_mode[0].T if len(by_mode) == 1 else np.einsum("tj,tkj->tk", cells, by_mode)


def log_densities(system: System, cells: Split) -> Floats:
    """Return those of each row's discrete cells under each mode, if there is no state."""
    signal = levels(system, cells.gaussian.u)
    cumulant = expectations(system.family[system.family != GAUSSIAN], signal).cumulant
    return _dot(cells.filled, signal) - _dot(cells.seen, cumulant) + cells.log_base[:, None]
