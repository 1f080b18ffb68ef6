"""Exact inference about the states when the mode path is known.

The model is then linear and Gaussian. ``filter_path`` is the Kalman filter, and ``smooth``
multiplies each filtered belief by the message ``exp(-|U x[t] - b|^2 / 2)`` of the later rows.

``draw`` samples the same law as Appendix I-A of Doucet, Logothetis and Krishnamurthy, *Stochastic
Sampling Algorithms for State Estimation of Jump Markov Linear Systems*. They filter forwards and
draw backwards::

    p(x | y, r) = p(x_T | y_{1:T}, r) prod_t p(x_t | y_{1:t}, r, x_{t+1})                (51)

Each factor, (58) and (59), inverts ``P_{t+1|t}``, which can be singular. So we pass messages
backwards and draw forwards. The table's move ``N(F x[t-1] + f, G G')``, times the message, is::

    L = G G' U' (I + U G G' U')^-1
    x[t] | x[t-1], y, r  ~  N((I - L U) (F x[t-1] + f) + L b,  (I - L U) G G')

The mean is linear in ``x[t-1]``, which gives ``lag_one`` without a recursion of its own::

    Cov(x[t-1], x[t] | y, r) = Cov(x[t-1] | y, r) F' (I - L U)'

Their ``r`` is ``path``, and their ``m_{t|t}`` and ``P_{t|t}`` are the beliefs of ``filter_path``.
``kalman.correct`` applies ``L``, and ``gains.joint`` holds a root of ``(I - L U) G G'``.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import add_combination, copy_row, product
from skjmls._core.compiling.jit import kernel
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.compiling.padding import aligned
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats, Ints, as_ints

from .backward import Messages, join, make_messages, pass_back
from .kalman import Gains, correct, memo_depth, prepare, row_gains, step_row

# The rows of the work space of ``_draw``.
_MOVED, _STATE = range(2)


class AlongPath(NamedTuple):
    """Each row's belief, and its log p(y[t] | the earlier rows), given a mode path."""

    beliefs: Floats
    log_likelihood: Floats


def filter_path(rows: Rows, path: Ints, gains: Gains | None = None, keep: bool = True) -> AlongPath:
    """Filter, keeping only the last belief unless ``keep``."""
    n_rows, _, n = dimensions(rows)
    filtered, log_likelihood = beliefs(n_rows if keep else 1, n=n), np.empty(n_rows)
    gains = gains or row_gains(rows, memo_depth(rows))
    _filter(filtered, log_likelihood, gains, rows, as_ints(path))
    return AlongPath(filtered, log_likelihood)


@kernel
def _filter(out: Floats, log_likelihood: Floats, gains: Gains, rows: Rows, path: Ints) -> None:
    last = len(out) - 1
    for t in range(len(path)):
        belief = out[min(max(t - 1, 0), last)]
        log_likelihood[t] = step_row(gains, rows, t, path[t], belief, out[min(t, last)])


def log_prior(rows: Rows, path: Ints) -> Floats:
    """Return log P(r[t] | r[t - 1]) for each row."""
    return rows.log_trans[rows.move, np.concatenate([path[:1], path[:-1]]), path]


class PathSmoother:
    """Smooths and samples along paths through one table, keeping its gains between calls."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.depth = memo_depth(rows)
        self.gains = row_gains(rows, self.depth)
        self.messages, self.join_gains = make_messages(rows, self.depth)

    def log_joint(self, path: Ints) -> Floats:
        """Return each row's term of log p(r, y)."""
        filtered = filter_path(self.rows, path, self.gains, keep=False)
        return filtered.log_likelihood + log_prior(self.rows, path)

    def smooth(self, path: Ints) -> AlongPath:
        """Filter, and join each belief to the later rows' message."""
        along, log_likelihood = filter_path(self.rows, path, self.gains)
        pass_back(self.messages, self.rows, as_ints(path))
        _join_all(along, self.join_gains, self.messages, self.rows)
        return AlongPath(along, log_likelihood)

    def lag_one(self, path: Ints, smoothed: Floats) -> Floats:
        """Return Cov(x[t - 1], x[t]) for the path just smoothed; zero at a sequence's start."""
        n_rows, _, n = dimensions(self.rows)
        out, (moved, joint) = np.zeros((n_rows, n, n)), aligned(2, n, 2 * smoothed.shape[2])
        _lag_one(
            out, self.join_gains, self.messages, self.rows, as_ints(path), smoothed, moved, joint
        )
        return out

    def draw(self, path: Ints, normals: Floats) -> Floats:
        """Return a draw of the states from ``(T, n)`` standard normals; zeros give the mean."""
        n, path = normals.shape[1], as_ints(path)
        states = np.empty_like(normals)
        pass_back(self.messages, self.rows, path)
        work = aligned(2, self.messages.table.shape[2])
        if n:
            _draw(states, self.join_gains, self.messages, self.rows, path, normals, work)
        return states


@kernel
def _join_all(along: Floats, gains: Gains, messages: Messages, rows: Rows) -> None:
    for t in range(len(along)):
        join(gains, messages, rows, t, along[t], along[t])


@kernel
def _lag_one(
    out: Floats,
    gains: Gains,
    messages: Messages,
    rows: Rows,
    path: Ints,
    smoothed: Floats,
    moved: Floats,
    joint: Floats,
) -> None:
    """Given x[t - 1], the mean of x[t] is ``F x[t - 1]`` corrected by the message."""
    n, w = messages.zero.shape
    for t in range(1, len(path)):
        entry, table = rows.entry[rows.slot[t], path[t]], messages.table[t]
        at = prepare(gains, rows.age[t], messages.label[t], table, messages.zero, rows.noise[entry])
        product(moved, smoothed[t - 1], rows.forward[entry], n, w)
        product(joint, moved, table, n, 2 * w)
        for i in range(n):
            correct(joint, i, gains.gain[at], w, 2 * w)
            for j in range(n):
                out[t, i, j] = joint[i, j]


@kernel
def _draw(
    states: Floats,
    gains: Gains,
    messages: Messages,
    rows: Rows,
    path: Ints,
    normals: Floats,
    work: Floats,
) -> None:
    """Move each state forward, correct it by the message, and add the noise that is left."""
    n, w = messages.zero.shape
    for t in range(len(path)):
        entry, table = rows.entry[rows.slot[t], path[t]], messages.table[t]
        at = prepare(gains, rows.age[t], messages.label[t], table, messages.zero, rows.noise[entry])
        copy_row(work, _MOVED, rows.shift[t], path[t], w)
        add_combination(work, _MOVED, work, _STATE, rows.forward[entry], n, w)
        copy_row(work, _STATE, table, n, 2 * w)
        add_combination(work, _STATE, work, _MOVED, table, n, 2 * w)
        correct(work, _STATE, gains.gain[at], w, 2 * w)
        add_combination(work, _STATE, normals, t, gains.joint[at], n, w)
        for i in range(n):
            states[t, i] = work[_STATE, i]
