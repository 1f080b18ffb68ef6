"""Place a change to the row, and find the cheapest path through some regimes."""

from collections.abc import Callable

import numpy as np

from skjmls._core.recursions import hmm
from skjmls._core.types import Floats, Ints, as_ints

from .windows import Windows

# Errors are weighed as Student's with these degrees of freedom, so that no glitch makes a change.
_DF = 4.0
# The rows that are decoded at once.
_BATCH = 2**15


def student_cost(squares: Floats, n_columns: int) -> Floats:
    """Return minus the log density of whitened errors with these squared lengths, less its peak."""
    return (_DF + n_columns) / 2 * np.log1p(squares / _DF)


def _row_costs(windows: Windows, moments: Floats, rows: slice, backwards: bool = False) -> Floats:
    """Return the mean cost of each row given the rows before it, or given those after it."""
    p, given, m = windows.n_lags, windows.n_given, windows.recording.n_outputs
    places = np.arange(p + 1)[:: -1 if backwards else 1]  # in the window, by order
    order = np.append(np.arange(given), given + m * places[:, None] + np.arange(m))
    root = np.linalg.cholesky(moments[np.ix_(order, order)])
    whitener = np.linalg.inv(root)[given:, np.argsort(order)]
    middles = np.arange(rows.start - p, rows.stop) + p // 2
    inside = middles.clip(0, len(windows.recording) - 1)
    errors = (windows[inside] @ whitener.T).reshape(len(middles), p + 1, m)
    costs = student_cost(np.einsum("tjm,tjm->tj", errors, errors), m)
    costs += np.log(root.diagonal()[given:]).reshape(p + 1, m).sum(axis=1)
    costs *= (windows.is_whole[inside] & (inside == middles))[:, None] * windows.order_weights
    n_rows = rows.stop - rows.start
    return np.sum([costs[p - place :, j][:n_rows] for j, place in enumerate(places)], axis=0)


def placed(windows: Windows, firsts: Ints, moments: Floats, reach: int, min_rows: int) -> Ints:
    """Move each change to its best row within ``reach``; ``moments`` are by segment.

    The earlier regime predicts forwards and the later one backwards, so that neither reads a row
    of the other.
    """
    edges, age = np.append(firsts, len(windows.recording)), windows.recording.age
    for i in np.flatnonzero(age[firsts] > 0):
        before, at, after = edges[i - 1 : i + 2].tolist()
        low = min(at, max(at - reach, before + max(min_rows, (at - before) // 2)))
        high = max(at, min(at + reach, after - max(min_rows, (after - at) // 2)))
        if low < high:
            earlier = _row_costs(windows, moments[i - 1], slice(low, high))
            later = _row_costs(windows, moments[i], slice(low, high), backwards=True)
            edges[i] = low + np.append(0.0, (earlier - later).cumsum()).argmin()
    return edges[:-1]


def cheapest_path(costs_of: Callable[[slice], Floats], age: Ints, penalty: float) -> Ints:
    """Run Viterbi's algorithm with one penalty for every switch; the costs are ``(rows, K)``."""
    path = np.empty(len(age), np.int64)
    for first in range(0, len(age), _BATCH):
        rows = slice(first, min(first + _BATCH, len(age)))
        log_density = np.ascontiguousarray(-costs_of(rows))
        switches = -penalty * (1 - np.eye(log_density.shape[1]))
        if age[first]:
            log_density[0] += switches[path[first - 1]]
        log_trans = np.array([0 * switches, switches])
        chain = hmm.Chain(as_ints(age[rows] > 0), np.ones_like(log_trans), log_trans)
        path[rows] = hmm.viterbi(chain, log_density)
    return path


def segment_firsts(path: Ints, age: Ints) -> Ints:
    """Return the first row of every segment."""
    return np.flatnonzero((age == 0) | (np.diff(path, prepend=-1) != 0))


def without_short_stays(path: Ints, age: Ints, min_rows: int) -> Ints:
    """Give each stay of fewer rows to the regime before it, or if there is none to the next."""
    firsts = segment_firsts(path, age)
    lengths, modes, sequence = np.diff(firsts, append=len(path)), path[firsts], firsts - age[firsts]
    lasting, own = np.flatnonzero(lengths >= min_rows), np.arange(len(firsts))
    source = np.searchsorted(firsts, sequence)  # for a sequence in which no stay lasts
    for side in (0, -1) if len(lasting) else ():
        nearest = lasting[(np.searchsorted(lasting, own, "right") + side).clip(0, len(lasting) - 1)]
        is_usable = (sequence[nearest] == sequence) & ((nearest <= own) == (side < 0))
        source = np.where(is_usable, nearest, source)
    return modes[source].repeat(lengths)
