"""Standardised units, so that a fit does not depend on how the columns were measured."""

from typing import NamedTuple

import numpy as np

from .._core import psd
from .._core.jit import Floats
from .._core.series import Series, System
from .structure import Structure

# Variance floors, as a share of the square of a typical row-to-row change.
FLOOR = 1e-12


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
    u_mean: Floats  # (2, n_inputs): as the state sees the inputs, and as the sensors do
    u_scale: Floats

    @classmethod
    def of(cls, series: Series, structure: Structure) -> "Units":
        """Measure a series. An equation's inputs are centred only if its offset can absorb that."""
        (u_mean, u_scale), centred = _moments(series.u), []
        for _, slope, offset, _ in (equation.names for equation in structure.equations):
            free, tied = structure.free, structure.tied
            alike = offset not in tied or slope in tied or len(free[offset]) == 1
            centred.append(alike and free[offset].all() and free[slope].any())
        return cls(*_moments(series.y), np.outer(np.array(centred), u_mean), u_scale)

    def inverse(self) -> "Units":
        """Return the change back."""
        y_mean, y_scale, u_mean, u_scale = self
        return Units(-y_mean / y_scale, 1 / y_scale, -u_mean / u_scale, 1 / u_scale)

    def series(self, raw: Series) -> Series:
        """Convert data."""
        u_state, u = (np.stack([raw.u_state, raw.u]) - self.u_mean[:, None]) / self.u_scale
        return Series((raw.y - self.y_mean) / self.y_scale, u, u_state, raw.age)

    def system(self, raw: System) -> System:
        """Convert parameters."""
        state_offset, obs_offset, scale = raw.state_offset, raw.obs_offset, self.y_scale[:, None]
        if self.u_mean[0].any():
            state_offset = state_offset + psd.apply(raw.B, self.u_mean[0])
        if self.u_mean[1].any():
            obs_offset = obs_offset + psd.apply(raw.D, self.u_mean[1])
        return raw._replace(
            B=raw.B * self.u_scale,
            state_offset=state_offset,
            C=raw.C / scale,
            D=raw.D * self.u_scale / scale,
            obs_offset=(obs_offset - self.y_mean) / self.y_scale,
            R=raw.R / (scale * scale.T),
        )


def typical_change(series: Series) -> Floats:
    """Return the median square of each standardised column's moves, which no outlier sways."""
    columns = np.diff(series.y, axis=0)[series.age[1:] > 0].T ** 2
    medians = [np.median(each[each > 0]) if (each > 0).any() else 1.0 for each in columns]
    return np.clip(medians, 1e-16, 1.0)


def visibility(C: Floats, changes: Floats) -> Floats:
    """Return the most that any mode's sensors make of each state, against typical changes."""
    return (psd.transpose(C) ** 2 @ (1 / changes)).max(axis=0)
