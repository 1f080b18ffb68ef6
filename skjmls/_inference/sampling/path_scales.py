"""Prepare a series for the methods that follow whole mode paths through one Gaussian table."""

from dataclasses import replace

import numpy as np

from skjmls._core.smoothers.adjoint_smoother import smooth_rows
from skjmls._core.table import scale_mixture
from skjmls._core.table.arrays import System
from skjmls._core.table.form import form_of
from skjmls._core.table.piecewise import smoother_tables
from skjmls._core.table.series import Series
from skjmls._inference.filtering.long_gaps import with_trusted_gaps

# A row gets the mixture for the largest scale that has this probability. An empty row's scale is
# spread wide, and its usual mixture covers it better unless the second share lies far out.
_PLAUSIBLE, _PLAUSIBLE_IF_EMPTY = 0.01, 0.1


def for_paths(system: System, series: Series) -> Series:
    """Hold no cell that no row depends on, and give each row a mixture that reaches its scale.

    A pass of the adjoint smoother, which integrates the scales out, says how far that is.
    """
    if not series.misses_a_lag.any():
        series = series.holding_nothing()
    if form_of(system, series).n_scales == 1:
        return series
    tables, least = smoother_tables(system, with_trusted_gaps(system, series)), []
    for part, found in zip(tables.parts, smooth_rows(tables, states=False), strict=True):
        precision = found.precision if part.residuals is None else np.ones(found.proba.shape)
        share = np.full((len(precision), 1), _PLAUSIBLE)
        share[part.series.empty] = _PLAUSIBLE_IF_EMPTY
        order = precision.argsort(axis=1)
        rising, proba = (np.take_along_axis(each, order, 1) for each in (precision, found.proba))
        least.append(np.where(proba.cumsum(axis=1) > share, rising, 1.0).min(axis=1))
    precision = np.nan_to_num(tables.cut.gather(least), nan=1.0)
    levels = scale_mixture.levels(precision, system.df, system.n_obs)
    return replace(series, far_scale=levels) if levels.any() else series
