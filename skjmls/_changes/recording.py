"""A series as the search for changes reads it: standardised, and with no missing cell.

A short gap is filled. A long one would then look like a regime of its own, so its rows are left
out, and so are the columns that would cost too many rows.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_opening, median_filter

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, Mask
from skjmls._learning.parameters.resolution import is_constant
from skjmls._segmentation.columns import ages, filled, without_sentinels

from .short_gaps import redrawn

# A glitch lies this many times further from the median of these rows than all but this share do.
# Spikes that are any commoner belong to a regime.
_FAR, _NEIGHBOURS, _RARE = 3.0, 7, 0.01
# A gap of this many rows is long.
_LONG_GAP = 4
# The emptiest column is left out while long gaps in only some cost this share of the rows read.
_MOST_LOST = 0.25
# More outputs than this give way to their leading principal components.
_MOST_OUTPUTS = 24


@dataclass(frozen=True)
class Recording:
    """``values`` has the inputs, and then what one regression on them leaves of the outputs."""

    values: Floats
    n_inputs: int
    age: Ints

    def __len__(self) -> int:
        return len(self.age)

    @property
    def n_outputs(self) -> int:
        """The number of the later columns."""
        return self.values.shape[1] - self.n_inputs

    @property
    def starts(self) -> Ints:
        """The first row of each sequence."""
        return np.flatnonzero(self.age == 0)

    @property
    def sequences(self) -> list[slice]:
        """The rows of each sequence."""
        return [slice(*ends) for ends in pairwise([*self.starts.tolist(), len(self)])]

    def piece(self, rows: slice) -> "Recording":
        """Return some rows of one sequence."""
        return replace(self, values=self.values[rows], age=np.arange(rows.stop - rows.start))


def without_glitches(series: Series) -> Series:
    """Blank the rare readings that stand far from their neighbours."""
    series = without_sentinels(series)
    distances = np.column_stack(
        [abs(each - median_filter(each, _NEIGHBOURS, mode="mirror")) for each in filled(series).T]
        or [series.y]
    )
    # Two rows always count as rare, or a short series' glitch would set its own limit.
    rare = min(max(_RARE, 2 / len(series)), 0.5)
    limit = _FAR * np.quantile(distances, 1 - rare, axis=0)
    is_glitch = (distances > limit) & (limit > 0)
    return replace(series, y=np.where(is_glitch, np.nan, series.y)) if is_glitch.any() else series


def _in_long_gaps(y: Floats) -> Mask:
    missing = np.isnan(y)
    return binary_opening(missing, np.ones((_LONG_GAP, 1))) if missing.any() else missing


def _flicker(column: Floats) -> float:
    """Return the size of the brief moves of a column that mostly repeats itself, or else 0."""
    readings = column[~np.isnan(column)]
    if np.count_nonzero(np.diff(readings)) > len(readings) / 2:
        return 0.0
    lasting = median_filter(readings, _NEIGHBOURS, mode="mirror")
    moves = abs(readings - lasting)[readings != lasting]
    return float(np.median(moves)) if len(moves) > np.count_nonzero(np.diff(lasting)) else 0.0


def _varying(columns: Floats) -> Ints:
    return np.flatnonzero([not is_constant(column) for column in columns.T])


class Reading(NamedTuple):
    """How a series becomes a recording: ``(columns - centre) / scale @ transform``.

    A flag or a coarse sensor has no variance at all between its flickers, which would make each
    quiet stretch a regime. So it is dithered: it gets uniform noise as wide as a flicker.
    """

    inputs: Ints
    outputs: Ints
    left_out: list[int]  # outputs that vary, but have too many long gaps
    flickers: Floats
    centre: Floats
    scale: Floats
    transform: Floats

    @classmethod
    def of(cls, series: Series) -> "Reading":
        """Choose the columns, and measure them."""
        series = without_glitches(series)
        outputs, left_out, lost = _varying(series.y), [], _in_long_gaps(series.y)
        while len(outputs) > 1:
            own = lost[:, outputs]
            if (~own.any(axis=1)).sum() >= (1 - _MOST_LOST) * (~own.all(axis=1)).sum():
                break
            left_out.append(int(outputs[own.sum(axis=0).argmax()]))
            outputs = outputs[outputs != left_out[-1]]
        inputs = _varying(series.u)
        columns = np.hstack([series.u[:, inputs], filled(series)[:, outputs]])
        centre, scale, q = columns.mean(axis=0), columns.std(axis=0), len(inputs)
        flickers = np.array([_flicker(series.y[:, i]) for i in outputs])
        reading = cls(inputs, outputs, left_out, flickers, centre, scale, np.eye(len(scale)))
        standard = reading._standard(replace(series, y=series.y[:, outputs]), slice(None))
        transform = np.eye(len(scale))
        transform[:q, q:] = -np.linalg.lstsq(standard[:, :q], standard[:, q:], rcond=1e-8)[0]
        left = np.sqrt(((standard @ transform) ** 2).mean(axis=0)).clip(1e-8)  # if all is explained
        transform /= left
        if len(outputs) > _MOST_OUTPUTS:
            axes = np.linalg.eigh(np.cov((standard @ transform[:, q:]).T)).eigenvectors
            transform = np.hstack([transform[:, :q], transform[:, q:] @ axes[:, -_MOST_OUTPUTS:]])
        return reading._replace(transform=transform)

    def _standard(self, series: Series, rows: Ints | slice) -> Floats:
        """Return whole, standardised rows; the noise is always the same, so the result is too."""
        y, rng = filled(series)[rows], np.random.default_rng(0)
        if self.flickers.any():
            y += self.flickers * rng.uniform(-0.5, 0.5, y.shape)
        standard = (np.hstack([series.u[rows][:, self.inputs], y]) - self.centre) / self.scale
        missing = np.pad(np.isnan(series.y[rows]), ((0, 0), (len(self.inputs), 0)))
        return redrawn(standard, missing, rng) if missing.any() else standard

    def __call__(self, series: Series) -> tuple[Recording, Ints]:
        """Return the recording, and the row of the series behind each of its own."""
        series = without_glitches(replace(series, y=series.y[:, self.outputs]))
        is_lost = _in_long_gaps(series.y).any(axis=1) | np.isnan(series.y).all(axis=0).any()
        rows = np.flatnonzero(~is_lost)
        age = ages(np.diff((np.arange(len(series)) - series.age)[rows], prepend=-1) != 0)
        return Recording(self._standard(series, rows) @ self.transform, len(self.inputs), age), rows
