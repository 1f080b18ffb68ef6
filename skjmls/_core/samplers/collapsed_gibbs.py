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
from skjmls._core.algebra.small_matrices import copy
from skjmls._core.compiling.jit import kernel
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.recursions.backward import Messages, join, pass_back
from skjmls._core.recursions.kalman import Gains, step_row
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.smoothers.running_moments import Tally, add, make_tally
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats, Ints

# An ascent moves only for a gain above this, so ties cannot make it cycle.
_GAIN = 1e-9


class _Work(NamedTuple):
    """One row under each mode."""

    belief: Floats  # the filtered belief before the row
    filtered: Floats  # (K,) beliefs
    smoothed: Floats  # (K,) beliefs
    own: Floats  # (K,) the row's term of log p(r, y)
    weights: Floats  # (K,)


class Sweeper:
    """Sweeps paths through a smoother's table."""

    def __init__(self, smoother: PathSmoother) -> None:
        _, n_modes, n = dimensions(smoother.rows)
        self.smoother = smoother
        filtered, smoothed = beliefs(2, n_modes, n=n)
        self._work = _Work(beliefs(n=n), filtered, smoothed, np.zeros(n_modes), np.zeros(n_modes))
        self._nothing = make_tally(0, n_modes, n)

    def sweep(
        self,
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
        smoother, terms = self.smoother, np.empty(len(path))
        if not fresh_messages:
            pass_back(smoother.messages, smoother.rows, path)
        _sweep(
            path,
            terms,
            self._nothing.weight if proba is None else proba,
            tally or self._nothing,
            smoother.gains,
            smoother.join_gains,
            smoother.messages,
            smoother.rows,
            uniforms,
            float(power),
            self._work,
        )
        return terms


@kernel
def _sweep(
    path: Ints,
    terms: Floats,
    proba: Floats,
    tally: Tally,
    gains: Gains,
    join_gains: Gains,
    messages: Messages,
    rows: Rows,
    uniforms: Floats,
    power: float,
    work: _Work,
) -> None:
    belief, filtered, smoothed = work.belief, work.filtered, work.smoothed
    own, weights = work.own, work.weights
    n_modes, n, last = len(own), len(belief) - 1, len(path) - 1
    for t in range(len(path)):
        for k in range(n_modes):
            own[k] = rows.log_trans[rows.move[t], path[max(t - 1, 0)], k]
            weights[k] = rows.log_trans[rows.move[t + 1], k, path[t + 1]] if t < last else 0.0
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
        if power == math.inf:
            for k in range(n_modes):
                if weights[k] > weights[path[t]] + _GAIN:
                    path[t] = k
        else:
            for k in range(n_modes):
                weights[k] *= power
            normalize(weights, weights, n_modes)
            if len(uniforms):
                path[t] = draw(weights, n_modes, uniforms[t])
            for k in range(n_modes):
                if len(proba):
                    proba[t, k] += weights[k]
                if len(tally.weight) and weights[k] > 0.0:
                    add(tally, t, k, weights[k], smoothed[k])
        terms[t] = own[path[t]]
        copy(belief, filtered[path[t]], n + 1, n)
