"""Standardised units, so that a fit does not depend on how the columns were measured."""

from typing import NamedTuple

import numpy as np

from .._core import psd
from .._core.jit import Floats
from .._core.series import Series, System
from .structure import Structure

# Variance floors, as a share of the variance of a row-to-row change.
FLOOR = 1e-9


def _moments(columns: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean and deviation; a constant column's is its size, or 1."""
    seen = ~np.isnan(columns)
    counts = np.maximum(seen.sum(axis=0), 1)
    mean = np.where(seen, columns, 0.0).sum(axis=0) / counts
    spread = np.sqrt((np.where(seen, columns - mean, 0.0) ** 2).sum(axis=0) / counts)
    return mean, np.where(spread > 1e-13 * abs(mean), spread, np.where(mean == 0, 1.0, abs(mean)))


class Units(NamedTuple):
    """Standard values are ``(raw - mean) / scale``."""

    y_mean: Floats
    y_scale: Floats
    u_mean: Floats
    u_scale: Floats

    @classmethod
    def of(cls, series: Series, structure: Structure) -> "Units":
        """Measure a series. Inputs are centred only if the offsets can absorb that."""
        u_mean, u_scale = _moments(series.u)
        for _, slope, offset, _ in (equation.names for equation in structure.equations):
            untied = offset not in structure.tied or slope in structure.tied
            if not (untied and structure.free[offset].all()):
                u_mean = np.zeros_like(u_mean)
        return cls(*_moments(series.y), u_mean, u_scale)

    def inverse(self) -> "Units":
        """Return the change back."""
        y_mean, y_scale, u_mean, u_scale = self
        return Units(-y_mean / y_scale, 1 / y_scale, -u_mean / u_scale, 1 / u_scale)

    def series(self, raw: Series) -> Series:
        """Convert data."""
        u, u_state = ((each - self.u_mean) / self.u_scale for each in (raw.u, raw.u_state))
        return Series((raw.y - self.y_mean) / self.y_scale, u, u_state, raw.age)

    def system(self, raw: System) -> System:
        """Convert parameters."""
        state_offset, obs_offset, scale = raw.state_offset, raw.obs_offset, self.y_scale[:, None]
        if self.u_mean.any():
            state_offset = state_offset + psd.apply(raw.B, self.u_mean)
            obs_offset = obs_offset + psd.apply(raw.D, self.u_mean)
        return raw._replace(
            B=raw.B * self.u_scale,
            state_offset=state_offset,
            C=raw.C / scale,
            D=raw.D * self.u_scale / scale,
            obs_offset=(obs_offset - self.y_mean) / self.y_scale,
            R=raw.R / (scale * scale.T),
        )


def change_variance(series: Series) -> Floats:
    """Return each standardised column's variance from row to row, at most 1."""
    changes = np.diff(series.y, axis=0)[series.age[1:] > 0]
    return np.clip(_moments(changes)[1] ** 2, 1e-14, 1.0)
