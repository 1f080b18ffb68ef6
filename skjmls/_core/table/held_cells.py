"""Which cells a model with lags holds as states.

A missing cell is unknown in its own row, and in the ``p`` rows that have it as a lag. Those rows
hold it as a further state, and no other row pays for it. A run of such rows is a *stretch*.

Each pattern of held cells has matrices of its own. So where a column is often missing in a long
stretch, its observed cells are held too, with no variance, and the patterns are few again.
"""

import numpy as np

from skjmls._core.types import Floats, Ints, Mask

# A stretch is long if it has this many times the rows that one gap gives it.
LONG = 8
_OFTEN = 0.2


def held_cells(y: Floats, age: Ints, n_lags: int) -> Mask:
    """Mark the held cells among each row's ``(y[t], y[t-1], ..., y[t-p])``."""
    if not n_lags:
        return np.empty((len(y), 0), bool)
    missing = np.isnan(y)
    held = _with_lags(missing, age, n_lags)
    if np.count_nonzero(missing) < LONG:  # too few for a long stretch
        return held
    starts, stops = stretches(np.asarray(held.any(axis=1)), age)
    long = stops - starts >= LONG * (n_lags + 1)
    for start, stop in zip(starts[long], stops[long], strict=True):
        last = start + np.flatnonzero(missing[start:stop].any(axis=1))[-1]
        missing[start : last + 1] |= missing[start:stop].mean(axis=0) > _OFTEN
    return _with_lags(missing, age, n_lags) if long.any() else held


def _with_lags(cells: Mask, age: Ints, n_lags: int) -> Mask:
    out = np.zeros((len(cells), n_lags + 1, cells.shape[1]), bool)
    rows = np.divmod(np.flatnonzero(cells), cells.shape[1])
    for lag in range(n_lags + 1):
        row, column = (each[rows[0] + lag < len(age)] for each in rows)
        out[row + lag, lag, column] = age[row + lag] >= lag
    return out.reshape(len(cells), -1)


def stretches(marked: Mask, age: Ints) -> tuple[Ints, Ints]:
    """Return the start and the stop of each run of marked rows within a sequence."""
    goes_on = marked[1:] & marked[:-1] & (age[1:] > 0)
    starts = np.flatnonzero(marked & ~np.append(False, goes_on))
    return starts, np.flatnonzero(marked & ~np.append(goes_on, False)) + 1


def places(held: Mask, n_states: int) -> Ints:
    """Return where each held cell is in the table's state, after the model's own states."""
    return n_states + np.cumsum(held, axis=-1) - 1
