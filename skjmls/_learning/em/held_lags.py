"""The observations' sums of squares in rows that hold cells as states.

Where a cell is in the table's state depends on the row. So the moments are first spread out over
``(x[t], y[t], y[t-1], ..., y[t-p])``, with the cells that are not held as known values.
"""

import numpy as np

from skjmls._core.algebra.psd import transpose
from skjmls._core.smoothers.lag_one_moments import PairMoments
from skjmls._core.table.held_cells import places
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, Mask


def own_states(moments: PairMoments, n: int) -> PairMoments:
    """Drop the held cells from both states of a pair."""
    if (size := moments.centre.shape[1]) == n:
        return moments
    own = np.append(np.arange(n), size + np.arange(n))
    centre, first = moments.centre[:, :n].copy(), moments.first.take(own, axis=2)
    return moments._replace(
        centre=centre, first=first, second=moments.second[..., own[:, None], own]
    )


def _spots(held: Mask, n: int, size: int) -> Ints:
    """Return where each of a row's states goes; those that it does not use go after the last."""
    spots = np.full((len(held), size), n + held.shape[1])
    row, cell = np.nonzero(held)
    spots[:, :n], spots[row, places(held, n)[row, cell]] = np.arange(n), n + cell
    return spots


def held_sums(moments: PairMoments, series: Series, maps: Floats, n: int, counted: Mask) -> Floats:
    """Sum E[v v'] by mode over the ``counted`` slots, for ``v = maps[k] @ (x, y, lags, u, 1)``."""
    slots, size, length = series.slots(False), moments.centre.shape[1], n + series.held.shape[1]
    rows = np.flatnonzero(counted[slots.of_row])
    where = np.arange(len(rows))[:, None], _spots(series.held[rows], n, size)
    centre, shift = np.zeros((len(rows), length + 1)), np.zeros((len(maps), len(rows), length + 1))
    cells = np.hstack([series.y[rows], series.flat_lags[rows]])
    centre[:, n:length] = np.nan_to_num(cells)  # a missing reading is not held
    centre[where] = moments.centre[rows]
    shift[:, *where] = moments.first[rows, :, size:].swapaxes(0, 1)
    data = np.column_stack([centre[:, :length], series.u[rows], np.ones(len(rows))])
    on_cells = maps[..., :length]
    values, shift = data @ transpose(maps), shift[..., :length] @ transpose(on_cells)
    half = transpose(values) @ (moments.weight[rows].T[..., None] * values / 2 + shift)
    spots = _spots(series.held[slots.examples[counted]], n, size)
    pairs = (spots[:, :, None] * (length + 1) + spots[:, None]).ravel()
    by_mode = moments.second[counted, :, size:, size:].swapaxes(0, 1)
    second = np.array([np.bincount(pairs, each.ravel(), (length + 1) ** 2) for each in by_mode])
    second = second.reshape(-1, length + 1, length + 1)[:, :length, :length]
    return half + transpose(half) + on_cells @ second @ transpose(on_cells)
