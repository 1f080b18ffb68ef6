"""Set the discrete columns of a system and of a series apart from the Gaussian ones.

The Gaussian part ends with some *readings* that are always zero. With a state there is one for each
state, which ``linearize.discrete`` fills in. With no state and no Gaussian column, one keeps the
table from being empty, and has a log density of zero.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import ARRAYS, System
from skjmls._core.table.families import GAUSSIAN, by_family, expectations
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints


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

    def gaussian_cells(self, n_rows: int) -> Ints:
        """Return the Gaussian cells among so many rows of outputs, laid side by side."""
        width = len(self.gaussian) + len(self.discrete)
        return (width * np.arange(n_rows)[:, None] + self.gaussian).ravel()


class Split(NamedTuple):
    """A series in two parts."""

    gaussian: Series
    y: Floats  # the discrete cells
    filled: Floats  # the same with zero in the missing ones
    seen: Floats  # 1 in the others
    log_base: Floats  # (T,)


def split_afresh(columns: Columns, series: Series) -> Split:
    """Split a series whose arrays may change."""
    y = np.ascontiguousarray(series.y.take(columns.discrete, axis=1))
    log_base = np.zeros(len(series))
    seen = ~np.isnan(y)
    filled = np.where(seen, y, 0.0)
    for family, own in by_family(columns.codes):
        log_base += family.log_base(filled.take(own, axis=1)).sum(axis=1)
    readings = np.where(seen.any(axis=1), 0.0, np.nan)[:, None].repeat(columns.n_readings, axis=1)
    held = (
        series.held[:, columns.gaussian_cells(series.n_lags + 1)]
        if series.held.size
        else series.held
    )
    gaussian = replace(
        series,
        y=np.ascontiguousarray(np.hstack([series.y[:, columns.gaussian], readings])),
        lags=np.ascontiguousarray(series.lags[..., columns.gaussian]),
        held=np.ascontiguousarray(held),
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
    kept = {"m": columns.gaussian, "l": columns.gaussian_cells(system.n_lags)}
    m, size = len(columns.gaussian), len(columns.gaussian) + columns.n_readings
    for name, array in arrays.items():
        for axis, letter in enumerate(ARRAYS[name].axes, start=-len(ARRAYS[name].axes)):
            array = array.take(kept[letter], axis) if letter in kept else array
        axes = ARRAYS[name].axes.rjust(array.ndim)
        arrays[name] = np.zeros(
            [size if a == "m" else n for a, n in zip(axes, array.shape, strict=True)]
        )
        arrays[name][tuple(map(slice, array.shape))] = array
    arrays["R"][..., m:, m:] = np.eye(size - m) / (1 if system.n_states else 2 * math.pi)
    arrays["switch_obs"][:] = 0.0
    zeros = {name: np.zeros(size) for name in ("switch_obs_center", "switch_obs_unseen")}
    return system.signals()._replace(**arrays, **zeros)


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
