"""Standardised units, so that a fit does not depend on how the columns were measured."""

from typing import NamedTuple

import numpy as np

from .._core import psd
from .._core.jit import Floats
from .._core.series import Series, System
from .resolution import is_constant
from .structure import Mask, Structure

# Variance floors, as a share of the square of a typical row-to-row change.
FLOOR = 1e-12


def _moments(columns: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean and deviation; a constant column's is its size, or 1."""
    seen = ~np.isnan(columns)
    counts = np.maximum(seen.sum(axis=0), 1)
    mean = np.where(seen, columns, 0.0).sum(axis=0) / counts
    spread = np.sqrt((np.where(seen, columns - mean, 0.0) ** 2).sum(axis=0) / counts)
    return mean, np.where(_constant(columns), np.where(mean == 0, 1.0, abs(mean)), spread)


def _constant(columns: Floats) -> Mask:
    return np.array([is_constant(column) for column in columns.T], bool)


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
            centred.append(structure.can_absorb(offset, slope) and structure.free[slope].any())
        return cls(*_moments(series.y), np.outer(np.array(centred), u_mean), u_scale)

    def inverse(self) -> "Units":
        """Return the change back."""
        y_mean, y_scale, u_mean, u_scale = self
        return Units(-y_mean / y_scale, 1 / y_scale, -u_mean / u_scale, 1 / u_scale)

    def series(self, raw: Series) -> Series:
        """Convert data, and wipe out the rounding error in a constant output."""
        u_state, u = (np.stack([raw.u_state, raw.u]) - self.u_mean[:, None]) / self.u_scale
        y = (raw.y - self.y_mean) / self.y_scale * ~_constant(raw.y)
        return Series(y, u, u_state, raw.age)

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
