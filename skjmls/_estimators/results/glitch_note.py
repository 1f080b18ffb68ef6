"""Name the glitches in a fit with lags, and say what to do."""

from collections.abc import Sequence

import numpy as np

from skjmls._core.types import Ints
from skjmls._estimators.reading.data import Data
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._learning.reporting.glitches import find_glitches
from skjmls._model.varying import Model

_MOST_ROWS = 40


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
