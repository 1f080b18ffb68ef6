"""Put the rows of several sequences on one clock, so that a backtest can split them by time."""

from typing import Any

import numpy as np

from skjmls._core.types import Ints

from .data import Data
from .row_order import split_levels
from .time_index import as_numbers, as_times, is_dated, or_none


@or_none
def _by_index(data: Data) -> Any:
    """Rank the times in the index; None if it has none, as when it only numbers the rows."""
    index, follows = data.series_index, data.series.age[1:] > 0
    levels = split_levels(index, np.cumsum(data.series.age == 0)).clocks
    clocks = [as_times(level) for level in levels]
    if any(times.hasnans for times in clocks):
        return None
    by_level = [np.unique(as_numbers(times), return_inverse=True)[1] for times in clocks]
    ranks = np.unique(np.column_stack(by_level), axis=0, return_inverse=True)[1].ravel()
    if is_dated(clocks[0]) and not hasattr(data.index, "step"):
        return ranks
    counts_rows = clocks[0].dtype.kind in "iu" and index.is_unique and index.names == [None]
    return None if counts_rows or (np.diff(ranks)[follows] <= 0).any() else ranks


def _by_arrival(data: Data) -> Ints:
    """Begin a new time at each row of X whose sequence already has a row at the current time."""
    times, latest, now = [], [-1] * len(data.ids), 0
    for sequence in data.restore(np.cumsum(data.series.age == 0) - 1).tolist():
        now += latest[sequence] == now
        latest[sequence] = now
        times.append(now)
    return np.array(times, np.int64)[data.order]


def panel_times(data: Data) -> Ints:
    """Return the number of each row's time, from 0, in the order of the series."""
    if data.index is not None and (ranks := _by_index(data)) is not None:
        return ranks
    is_ragged = np.ptp(data.series.lengths) > 0
    return _by_arrival(data) if data.order is not None and is_ragged else data.series.age
