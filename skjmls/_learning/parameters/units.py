"""Standardised units, so that a fit does not depend on how the columns were measured."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import (
    ARRAYS,
    DRIVER_VALUES,
    REGRESSIONS,
    SWITCHING,
    ByEquation,
    System,
)
from skjmls._core.table.series import Series
from skjmls._core.table.switching import center_of, transition_matrices
from skjmls._core.types import Floats, Mask

from .resolution import is_constant
from .structure import Structure

# Variance floors, as a share of the square of a typical row-to-row change.
FLOOR = 1e-12


def column_moments(columns: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean and deviation; a constant column's is its size, or 1."""
    seen = ~np.isnan(columns)
    counts = np.maximum(seen.sum(axis=0), 1)
    mean = np.where(seen, columns, 0.0).sum(axis=0) / counts
    spread = np.sqrt((np.where(seen, columns - mean, 0.0) ** 2).sum(axis=0) / counts)
    return mean, np.where(_constant(columns), np.where(mean == 0, 1.0, abs(mean)), spread)


def _constant(columns: Floats) -> Mask:
    return np.array([is_constant(column) for column in columns.T], bool)


class DriverOrigins(NamedTuple):
    """Values of the drivers, with the inputs before the observations."""

    mean: Floats  # the zero of the new units; the old centre if ``transmat`` cannot be moved
    center: Floats  # where ``transmat`` holds in the old units
    unseen: Floats  # what an output counts as until it is seen

    @classmethod
    def of(cls, means: tuple[Floats, Floats], structure: Structure, raw: System) -> "DriverOrigins":
        """Take the inputs' and the outputs' means, wherever ``transmat`` can absorb them."""
        pairs = zip(SWITCHING, means, strict=True)
        moved = np.concatenate([np.full(len(v), structure.can_centre(k, raw)) for k, v in pairs])
        unseen, center = np.append(raw.switch_input_center, raw.switch_obs_unseen), center_of(raw)
        mean = np.concatenate(means)
        return cls(np.where(moved, mean, center), center, np.where(moved, mean, unseen))


class Units(NamedTuple):
    """Standard values are ``(raw - mean) / scale``."""

    y_mean: Floats
    y_scale: Floats
    u_mean: ByEquation[Floats]  # zero where the inputs are not centred
    u_scale: Floats
    drivers: DriverOrigins | None = None  # if the transitions have drivers

    @classmethod
    def of(cls, series: Series, structure: Structure, raw: System) -> "Units":
        """Measure a series. A regressor is centred only if an intercept can absorb that."""
        (y_mean, y_scale), (u_mean, u_scale) = column_moments(series.y), column_moments(series.u)
        drivers = DriverOrigins.of((u_mean, y_mean), structure, raw) if structure.slopes else None
        centred = (structure.can_absorb(r) and structure.free[r.slope].any() for r in REGRESSIONS)
        if series.n_lags and not structure.can_absorb(REGRESSIONS.obs, "ar"):
            y_mean = 0 * y_mean
        if len(raw.family):  # a discrete output has no unit
            y_mean, y_scale = np.where(raw.family, 0.0, y_mean), np.where(raw.family, 1.0, y_scale)
        u_means = ByEquation(*(each * u_mean for each in centred))
        return cls(y_mean, y_scale, u_means, u_scale, drivers)

    @property
    def _driver_scale(self) -> Floats:
        return np.append(self.u_scale, self.y_scale)

    def standard_drivers(self, raw: Floats) -> Floats:
        """Convert values of the drivers, in which NaN is an output not yet seen."""
        assert self.drivers is not None
        known = np.where(np.isnan(raw), self.drivers.unseen, raw)
        return (known - self.drivers.mean) / self._driver_scale

    def log_jacobian(self, y: Floats) -> float:
        """Return how much higher these cells' log-likelihood is in standard units."""
        return float((~np.isnan(y)).sum(axis=0) @ np.log(self.y_scale))

    def inverse(self) -> "Units":
        """Return the change back."""
        u_mean = ByEquation(*(-mean / self.u_scale for mean in self.u_mean))
        drivers = None
        if self.drivers is not None:
            _, center, unseen = map(self.standard_drivers, self.drivers)
            drivers = DriverOrigins(center, np.zeros_like(center), unseen)
        y_mean = -self.y_mean / self.y_scale
        return Units(y_mean, 1 / self.y_scale, u_mean, 1 / self.u_scale, drivers)

    def series(self, raw: Series) -> Series:
        """Convert data, and wipe out the rounding error in a constant output."""
        constant, level = _constant(raw.y), column_moments(raw.y)[0]
        y, lags = (
            (np.where(constant, 0 * cells + level, cells) - self.y_mean) / self.y_scale
            for cells in (raw.y, raw.lags)  # the lags may have been filled, so are not found anew
        )
        exists = np.arange(raw.n_lags) < raw.depth[:, None]
        series = replace(
            raw,
            y=y,
            u=(raw.u - self.u_mean.obs) / self.u_scale,
            u_state=(raw.u_state - self.u_mean.state) / self.u_scale,
            lags=np.where(exists[..., None], lags, 0.0),
            given_drivers=None,
        )
        if self.drivers is None:
            return series
        return replace(series, given_drivers=self.standard_drivers(raw.drivers))

    def system(self, raw: System) -> System:
        """Convert parameters: the offsets take up the means, then every array is rescaled.

        ``transmat`` then holds at ``drivers.mean``, and the result measures the drivers from there.
        """
        arrays, lag_scale = raw.arrays(), np.tile(self.y_scale, raw.n_lags)
        scales = {"m": self.y_scale, "q": self.u_scale, "l": lag_scale}
        for each, mean in zip(REGRESSIONS, self.u_mean, strict=True):
            if mean.any():
                arrays[each.offset] = arrays[each.offset] + psd.apply(arrays[each.slope], mean)
        arrays["obs_offset"] = arrays["obs_offset"] - self.y_mean
        arrays["obs_offset"] = arrays["obs_offset"] + raw.ar.sum(axis=-3) @ self.y_mean
        arrays["init_lag_mean"] = raw.init_lag_mean - np.tile(self.y_mean, raw.n_lags)
        if self.drivers is not None and (self.drivers.mean != center_of(raw)).any():
            arrays["transmat"] = transition_matrices(raw, self.drivers.mean[None])
        return raw._replace(
            **{k: ARRAYS[k].scaled(v, scales, divide=True) for k, v in arrays.items()},
            **{name: np.zeros_like(getattr(raw, name)) for name in DRIVER_VALUES},
        )


def typical_change(series: Series) -> Floats:
    """Return the median square of each standardised column's moves, which no outlier sways."""
    columns = np.diff(series.y, axis=0)[series.age[1:] > 0].T ** 2
    medians = [np.median(each[each > 0]) if (each > 0).any() else 1.0 for each in columns]
    return np.clip(medians, 1e-16, 1.0)


def visibility(C: Floats, changes: Floats) -> Floats:
    """Return the most that any mode's sensors make of each state, against typical changes."""
    return (psd.transpose(C) ** 2 @ (1 / changes)).max(axis=0)
