"""Name the glitches that spoil a fit, and say what to do."""

from collections.abc import Sequence

import numpy as np

from skjmls._core.table.families import is_discrete
from skjmls._core.types import Ints
from skjmls._estimators.reading.data import Data
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._learning.fit import Learned
from skjmls._learning.reporting.glitches import find_glitches
from skjmls._model.varying import Model
from skjmls._segmentation.columns import without_outliers

_MOST_ROWS = 40
# A mode is spent on outliers if they are this share of its rows. It often takes a row on each side.
_SPENT = 1 / 3


def _listed(rows: Ints) -> str:
    more = f" and {len(rows) - _MOST_ROWS} more" if len(rows) > _MOST_ROWS else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_MOST_ROWS]))}{more}"


def glitch_notes(model: Model, data: Data, outputs: Sequence[str], n_lags: int) -> tuple[str, ...]:
    """Return one note, or none if there are no glitches; ``outputs`` names the columns."""
    if not n_lags:
        return ()
    with single_threaded_blas(), np.errstate(all="ignore"):
        cells = data.restore(find_glitches(model, data.series, n_lags))
    places = [
        f"{name} at {_listed(np.flatnonzero(column))}"
        for name, column in zip(outputs, cells.T, strict=True)
        if column.any()
    ]
    if not places:
        return ()
    return (
        f"X seems to hold glitches, in {'; '.join(places)} (counted from 0). These readings stand "
        "far out, and the next rows do not follow them as they follow other rows. With lags, such "
        "outliers pull the coefficients toward 0 and make their standard errors too small, even "
        "under df. Set those cells to NaN and fit again.",
    )


def spent_mode_notes(learned: Learned, data: Data) -> tuple[str, ...]:
    """Name the outliers that have a mode to themselves. With lags, ``glitch_notes`` does that."""
    thin, series, system = learned.findings.thin, learned.series, learned.system
    if not thin or system.n_lags or is_discrete(system) or learned.setup.problem.labels is not None:
        return ()
    blanked = np.isnan(without_outliers(series).y) & ~np.isnan(series.y)
    is_outlier = np.asarray(blanked.any(axis=1))
    modes = learned.proba.argmax(axis=1)
    spent = [k for k in thin if is_outlier[modes == k].sum() >= max(_SPENT * (modes == k).sum(), 1)]
    if not spent:
        return ()
    rows = np.flatnonzero(data.restore(is_outlier & np.isin(modes, spent)))
    return (
        f"Modes {spent} only explain the outliers in {_listed(rows)} (counted from 0). If those "
        "are glitches, set the wrong cells to NaN and fit again"
        + ("." if learned.model.df else ', or use df="learn".'),
    )
