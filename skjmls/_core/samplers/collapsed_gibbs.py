"""The collapsed sweep of Doucet and Andrieu: redraw each mode with the states integrated out.

This is the backward-forward procedure in Section III-B of *Iterative Algorithms for State
Estimation of Jump Markov Linear Systems*. The backward pass, (6) and (7), runs along the old
path. Then each ``r_t`` is drawn in turn, given the new modes before it and the old ones after it.
By (4) and Proposition 1::

    p(r_t | y_{1:T}, r_{-t})  proportional to
        p_{r_{t-1} r_t} N(ytilde_{t|t-1}, S_t)                                     own
        * p_{r_t r_{t+1}}
        * integral of p(y_{t+1:T} | r_{t+1:T}, x_t) N(x_t; m_{t|t}, P_{t|t}) dx_t      join

The code holds the logarithms of the factors under the names on the right. For ``r_t = k``,
``(m_{t|t}, P_{t|t})`` is ``filtered[k]``, and the normalised product is ``weights[k]``. The paper
works the integral out in (8)-(10), but (8) has the wrong sign on its cross term and (9) is cut
short, so check against the form in ``backward``. A mode that is already negligible is not joined.

Section IV-A raises these conditionals to ``gamma_k``, our ``power``, or takes their maximum.

Each mode takes one Kalman step and one join, so a sweep costs O(T K). The same join gives the
smoothed state under each ``k``, so Rao-Blackwellised estimates come at no further cost; the
paper's (3) averages over the drawn paths alone.
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.log_weights import NEGLIGIBLE, draw, normalize
from skjmls._core.algebra.small_matrices import add_combination, copy, copy_row
from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.compiling.padding import LANES, aligned, padded
from skjmls._core.recursions.backward import Messages, join, pass_back
from skjmls._core.recursions.kalman import _LOG_DET, Gains, correct, prepare, step_row
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.smoothers.running_moments import Tally, add, add_mixture, make_tally
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats, Ints

from .window import Ends, Window, whole

# An ascent moves only for a gain above this, so ties cannot make it cycle.
_GAIN = 1e-9


class _Work(NamedTuple):
    """One row under each mode."""

    filtered: Floats  # (K,) beliefs
    smoothed: Floats  # (K,) beliefs
    own: Floats  # (K,) the row's term of log p(r, y)
    weights: Floats  # (K,)
    moved: Floats  # (K, width): [filtered mean | residuals], if the modes share their matrices
    joined: Floats  # (K, 2 w): [smoothed mean | residuals], likewise


class WindowSweeper:
    """Sweeps paths through windows of one table."""

    def __init__(self, rows: Rows) -> None:
        _, n_modes, n = dimensions(rows)
        self._work = _Work(
            filtered=beliefs(n_modes, n=n),
            smoothed=beliefs(n_modes, n=n),
            own=np.zeros(n_modes),
            weights=np.zeros(n_modes),
            moved=aligned(n_modes, rows.shift.shape[2]),
            joined=aligned(n_modes, 2 * padded(n)),
        )
        self._nothing = make_tally(0, n_modes, n)
        self.shared = bool((rows.entry == rows.entry[:, :1]).all())

    def sweep(
        self,
        window: Window,
        path: Ints,
        uniforms: Floats,
        power: float = 1.0,
        proba: Floats | None = None,
        tally: Tally | None = None,
        fresh_messages: bool = False,
    ) -> Floats:
        """Update ``path`` in place, and return each row's term of its log p(r, y).

        The conditionals are raised to ``power``: infinity takes the best mode. With no
        ``uniforms`` at a finite power the path stays as it is. They are added to ``proba``,
        and the states under them to ``tally``.
        """
        terms = np.empty(len(path))
        if not fresh_messages:
            pass_back(window.messages, window.rows, path)
        window.ends.leaving[:] = window.ends.belief
        (_sweep_shared if self.shared else _sweep)(
            path,
            terms,
            self._nothing.weight if proba is None else proba,
            tally or self._nothing,
            *window,
            uniforms,
            float(power),
            self._work,
        )
        return terms


class Sweeper:
    """Sweeps whole paths through a smoother's table."""

    def __init__(self, smoother: PathSmoother) -> None:
        self.smoother = smoother
        self._window, self._sweeper = whole(smoother), WindowSweeper(smoother.rows)

    def sweep(self, path: Ints, uniforms: Floats, power: float = 1.0) -> Floats:
        """Do as ``WindowSweeper.sweep`` does."""
        return self._sweeper.sweep(self._window, path, uniforms, power)


@inline
def _transitions(work: _Work, rows: Rows, ends: Ends, path: Ints, t: int) -> None:
    """Start ``own`` with the move into each mode, and ``weights`` with the move out of it."""
    for k in range(len(work.own)):
        work.own[k] = rows.log_trans[rows.move[t], path[t - 1] if t else ends.mode, k]
        if t + 1 < len(path):
            work.weights[k] = rows.log_trans[rows.move[t + 1], k, path[t + 1]]
        else:
            work.weights[k] = ends.onward[k]


@inline
def _choose(
    path: Ints, proba: Floats, weights: Floats, t: int, uniforms: Floats, power: float
) -> None:
    """Choose a row's mode by its log ``weights``; a finite power leaves them as probabilities."""
    n_modes = len(weights)
    if power == math.inf:
        for k in range(n_modes):
            if weights[k] > weights[path[t]] + _GAIN:
                path[t] = k
        return
    for k in range(n_modes):
        weights[k] *= power
    normalize(weights, weights, n_modes)
    if len(uniforms):
        path[t] = draw(weights, n_modes, uniforms[t])
    for k in range(n_modes if len(proba) else 0):
        proba[t, k] += weights[k]


@kernel
def _sweep(
    path: Ints,
    terms: Floats,
    proba: Floats,
    tally: Tally,
    rows: Rows,
    messages: Messages,
    gains: Gains,
    join_gains: Gains,
    ends: Ends,
    uniforms: Floats,
    power: float,
    work: _Work,
) -> None:
    belief, filtered, smoothed = ends.leaving, work.filtered, work.smoothed
    own, weights = work.own, work.weights
    n_modes, n = len(own), len(belief) - 1
    for t in range(len(path)):
        _transitions(work, rows, ends, path, t)
        for k in range(n_modes):
            if own[k] + weights[k] + rows.const[t, k] > -math.inf:
                own[k] += step_row(gains, rows, t, k, belief, filtered[k])
            else:
                weights[k] = -math.inf
        hopeless = -math.inf  # a join can only lower a weight
        for turn in range(n_modes):
            k = path[t] if turn == 0 else turn - (turn <= path[t])
            if weights[k] + own[k] > hopeless:
                weights[k] += own[k] + join(join_gains, messages, rows, t, filtered[k], smoothed[k])
                hopeless = max(hopeless, weights[k] - NEGLIGIBLE / power)
            else:
                weights[k] = -math.inf
        _choose(path, proba, weights, t, uniforms, power)
        for k in range(n_modes if len(tally.weight) else 0):
            if weights[k] > 0.0:
                add(tally, t, k, weights[k], smoothed[k])
        terms[t] = own[path[t]]
        copy(belief, filtered[path[t]], n + 1, n)


@inline
def _weigh_means(
    work: _Work,
    belief: Floats,
    table: Floats,
    shift: Floats,
    gain: Floats,
    message: Floats,
    join_gain: Floats,
    n: int,
    width: int,
) -> None:
    """Step and join the mean under each mode, and charge the residuals to its weights."""
    moved, joined, w = work.moved, work.joined, padded(n)
    for k in range(len(moved)):
        copy_row(moved, k, shift, k, width)
        add_combination(moved, k, belief, n, table, n, width)
        work.own[k] -= 0.5 * correct(moved, k, gain, w, width)
    for k in range(len(moved)):
        copy_row(joined, k, message, n, 2 * w)
        add_combination(joined, k, moved, k, message, n, 2 * w)
        work.weights[k] += work.own[k] - 0.5 * correct(joined, k, join_gain, w, 2 * w)


@kernel
def _sweep_shared(
    path: Ints,
    terms: Floats,
    proba: Floats,
    tally: Tally,
    rows: Rows,
    messages: Messages,
    gains: Gains,
    join_gains: Gains,
    ends: Ends,
    uniforms: Floats,
    power: float,
    work: _Work,
) -> None:
    """Sweep modes that differ only in their offsets, and so share every gain and covariance."""
    belief = ends.leaving
    n, width = len(belief) - 1, work.moved.shape[1]
    for t in range(len(path)):
        age, entry = rows.age[t], rows.entry[rows.slot[t], 0]
        table, shift, message = rows.forward[entry], rows.shift[t], messages.table[t]
        at = prepare(gains, age, entry, table, rows.noise[entry], belief)
        gain, filtered = gains.gain[at], gains.after[at]
        at = prepare(join_gains, age, messages.label[t], message, messages.zero, filtered)
        join_gain, smoothed = join_gains.gain[at], join_gains.after[at]
        _transitions(work, rows, ends, path, t)
        for k in range(len(work.own)):
            work.own[k] += rows.const[t, k]
        if n == LANES and width == 2 * LANES:  # unrolled, as in kalman
            _weigh_means(work, belief, table, shift, gain, message, join_gain, LANES, 2 * LANES)
        else:
            _weigh_means(work, belief, table, shift, gain, message, join_gain, n, width)
        _choose(path, proba, work.weights, t, uniforms, power)
        if len(tally.weight):
            add_mixture(tally, t, work.weights, work.joined, smoothed)
        terms[t] = work.own[path[t]] - 0.5 * rows.volume * gain[len(gain) - 1, _LOG_DET]
        copy(belief, filtered, n, n)
        copy_row(belief, n, work.moved, path[t], n)
