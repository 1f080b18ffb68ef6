"""Block Metropolis-Hastings: a cheap kernel that visits some rows more than others.

Going forward, a second path is drawn from a fixed Markov chain, the proposal chain. Each run of
rows where it differs from the current path is a block. Exchanging one between the two paths leaves
the set of blocks as it was, so it is accepted by the ratio of posterior to proposal on those rows
alone, which takes two Kalman steps a row and two joins. Going back, the messages are renewed, each
mode is redrawn among those that the proposal finds plausible, and the estimates are taken. The
proposal decides only how well the sampler mixes, never what it converges to.

Beliefs are valid before the current row and messages after it, so the walk can turn anywhere.
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.log_weights import draw, normalize
from skjmls._core.algebra.small_matrices import copy
from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.memory_guard import beliefs, require_memory
from skjmls._core.compiling.padding import padded
from skjmls._core.compiling.scalars import log
from skjmls._core.recursions.backward import Messages, join, step_back
from skjmls._core.recursions.kalman import Gains, make_gains, memo_depth, step_row
from skjmls._core.smoothers.running_moments import Tally, add, make_tally
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats, Ints, as_ints

from .window import Ends, Window

# Going back, a mode is weighed if the proposal gives it this share of the likeliest's probability.
_PLAUSIBLE = 0.02
# The two paths.
_HELD, _PROPOSED = range(2)
# What each column of the uniform numbers decides.
_PROPOSE, _ACCEPT, _REDRAW = range(3)


class _Trail(NamedTuple):
    """The filter along both paths, and one row under each mode."""

    belief: Floats  # (2, T + 1) beliefs; row t's is at t + 1
    mode: Ints  # (2, T + 1), likewise
    term: Floats  # (2, T) each row's term of log p(r, y)
    filtered: Floats  # (K,) beliefs
    smoothed: Floats  # (K,) beliefs
    weights: Floats  # (K,)
    tally_gains: Gains  # apart, so that asking for states does not change how the modes round


def forward_runs(visits: Ints) -> Ints:
    """Return the ``(start, stop)`` of forward runs that cross each row ``visits`` times.

    Starts fall, and the last run takes every row. So a walk that begins at the end, and goes
    back to each start in turn, also crosses each row that often going back.
    """
    extra = np.concatenate([[1], visits, [1]])
    change, edges = (extra[1:] - extra[:-1])[::-1], np.arange(len(visits), -1, -1)
    starts, stops = (np.repeat(edges, np.maximum(sign * change, 0)) for sign in (1, -1))
    return as_ints(np.column_stack([np.append(starts, 0), np.append(stops, len(visits))]))


class Walker:
    """Walks paths through windows of one table, of up to ``longest`` rows."""

    def __init__(self, rows: Rows, longest: int) -> None:
        n_rows, n_modes, n = dimensions(rows)
        n_rows = min(n_rows, longest)
        require_memory(
            2 * n_rows * (n + 1) * padded(n), f"Smoothing {n_rows:,} rows", "Split the series"
        )
        self._trail = _Trail(
            belief=beliefs(2, n_rows + 1, n=n),
            mode=np.zeros((2, n_rows + 1), np.int64),
            term=np.zeros((2, n_rows)),
            filtered=beliefs(n_modes, n=n),
            smoothed=beliefs(n_modes, n=n),
            weights=np.zeros(n_modes),
            tally_gains=make_gains(n, n, memo_depth(rows)),
        )
        self._nothing = make_tally(0, n_modes, n)

    def filter(self, window: Window, proposal: Floats, path: Ints) -> None:
        """Filter along a path, and leave it as it is."""
        trail, n_rows = self._trail, len(path)
        trail.belief[_HELD, 0], trail.mode[_HELD, 0] = window.ends.belief, window.ends.mode
        trail.mode[_HELD, 1 : n_rows + 1] = path
        nothing, runs = self._nothing, np.array([[0, n_rows]], np.int64)
        _walk(trail, nothing.weight, nothing, *window, proposal, runs, np.empty((0, 3)))
        window.ends.leaving[:] = trail.belief[_HELD, n_rows]

    def walk(
        self,
        window: Window,
        proposal: Floats,
        visits: Ints,
        path: Ints,
        rng: np.random.Generator,
        proba: Floats | None = None,
        tally: Tally | None = None,
        fresh_beliefs: bool = False,
    ) -> float:
        """Update ``path`` in place, and return the sum of its rows' terms of log p(r, y).

        ``proposal`` is ``(T, K, K)``. Each of a row's ``visits``, which are at least 1, adds a
        weight of one to its ``proba`` and ``tally``. The beliefs are fresh if the last walk ended
        with this window and this path.
        """
        trail, n_rows, uniforms = self._trail, len(path), rng.random((visits.sum(), 3))
        if not fresh_beliefs:
            self.filter(window, proposal, path)
        runs = as_ints(np.concatenate([[[n_rows, n_rows]], forward_runs(visits)]))  # from the end
        proba = self._nothing.weight if proba is None else proba
        _walk(trail, proba, tally or self._nothing, *window, proposal, runs, uniforms)
        path[:] = trail.mode[_HELD, 1 : n_rows + 1]
        window.ends.leaving[:] = trail.belief[_HELD, n_rows]
        return float(trail.term[_HELD, :n_rows].sum())


@inline
def _onward(trail: _Trail, rows: Rows, ends: Ends, t: int, k: int) -> float:
    """Return log P(the held mode of the next row | mode ``k`` at row ``t``)."""
    if t + 1 == len(rows.age):
        return ends.onward[k]
    return rows.log_trans[rows.move[t + 1], k, trail.mode[_HELD, t + 2]]


@inline
def _go_forward(
    trail: _Trail,
    rows: Rows,
    messages: Messages,
    gains: Gains,
    join_gains: Gains,
    ends: Ends,
    proposal: Floats,
    start: int,
    stop: int,
    uniforms: Floats,
) -> None:
    """Filter, and accept or reject each block; with no ``uniforms`` there are none."""
    belief, mode, term = trail.belief, trail.mode, trail.term
    n_modes, n = len(trail.weights), belief.shape[2] - 1
    mode[_PROPOSED, start] = mode[_HELD, start]
    for t in range(start, stop):
        mode[_PROPOSED, t + 1] = mode[_HELD, t + 1]
        if len(uniforms):
            odds = proposal[t, mode[_PROPOSED, t]]
            mode[_PROPOSED, t + 1] = draw(odds, n_modes, uniforms[t - start, _PROPOSE])
    first, log_ratio = start, 0.0
    for t in range(start, stop):
        apart = mode[_PROPOSED, t + 1] != mode[_HELD, t + 1]
        meets = t + 1 < stop and mode[_PROPOSED, t + 2] == mode[_HELD, t + 2]
        closes = apart and (meets or t + 1 == stop)
        for side in range(1 + apart):
            source = side if t > first else _HELD
            j, k, out = mode[source, t], mode[side, t + 1], belief[side, t + 1]
            weight = rows.log_trans[rows.move[t], j, k]
            weight += step_row(gains, rows, t, k, belief[source, t], out)
            term[side, t] = weight
            if apart:
                chance = proposal[t, j, k]
                if closes:
                    weight += _onward(trail, rows, ends, t, k)
                    weight += join(join_gains, messages, rows, t, out, trail.smoothed[0])
                    chance *= proposal[t + 1, k, mode[_HELD, t + 2]] if meets else 1.0
                weight -= log(chance)
                log_ratio += weight if side == _PROPOSED else -weight
        if closes and log(uniforms[t - start, _ACCEPT]) < log_ratio:
            for s in range(first, t + 1):
                mode[_HELD, s + 1], term[_HELD, s] = mode[_PROPOSED, s + 1], term[_PROPOSED, s]
                copy(belief[_HELD, s + 1], belief[_PROPOSED, s + 1], n + 1, n)
        if closes or not apart:
            first, log_ratio = t + 1, 0.0


@inline
def _mark_plausible(trail: _Trail, proposal: Floats, t: int) -> int:
    """Set the log weight of the modes to weigh to 0, the others' to -inf; return their number.

    The choice depends only on the neighbours, and a mode outside it stays, as Gibbs requires.
    """
    weights, mode, top, count = trail.weights, trail.mode[_HELD], 0.0, 0
    for k in range(len(weights)):
        weights[k] = proposal[t, mode[t], k]
        weights[k] *= proposal[t + 1, k, mode[t + 2]] if t + 1 < len(proposal) else 1.0
        top = max(top, weights[k])
    stays = weights[mode[t + 1]] < _PLAUSIBLE * top
    for k in range(len(weights)):
        weighed = k == mode[t + 1] or (not stays and weights[k] >= _PLAUSIBLE * top)
        weights[k] = 0.0 if weighed else -math.inf
        count += weighed
    return count


@inline
def _redraw(
    trail: _Trail,
    proba: Floats,
    tally: Tally,
    rows: Rows,
    messages: Messages,
    gains: Gains,
    join_gains: Gains,
    ends: Ends,
    proposal: Floats,
    t: int,
    uniform: float,
) -> None:
    """Redraw one row's mode given all the others, and add to the estimates."""
    weights, mode, smoothed = trail.weights, trail.mode[_HELD], trail.smoothed
    n_modes, held = len(weights), mode[t + 1]
    choice = _mark_plausible(trail, proposal, t) > 1
    for k in range(n_modes if choice or len(tally.weight) else 0):
        if weights[k] == 0.0:
            filtered, weights[k] = trail.belief[_HELD, t + 1], trail.term[_HELD, t]
            if k != held:
                filtered, weights[k] = trail.filtered[k], rows.log_trans[rows.move[t], mode[t], k]
                weights[k] += step_row(gains, rows, t, k, trail.belief[_HELD, t], filtered)
            weights[k] += _onward(trail, rows, ends, t, k)
            memory = join_gains if choice else trail.tally_gains
            weights[k] += join(memory, messages, rows, t, filtered, smoothed[k])
    if choice:
        normalize(weights, weights, n_modes)
        mode[t + 1] = draw(weights, n_modes, uniform)
    for k in range(n_modes if len(proba) else 0):
        weight = weights[k] if choice else 1.0 * (k == held)
        if weight > 0.0:
            proba[t, k] += weight
            if len(tally.weight):
                add(tally, t, k, weight, smoothed[k])


@kernel
def _walk(
    trail: _Trail,
    proba: Floats,
    tally: Tally,
    rows: Rows,
    messages: Messages,
    gains: Gains,
    join_gains: Gains,
    ends: Ends,
    proposal: Floats,
    runs: Ints,
    uniforms: Floats,
) -> None:
    at = proposed = redrawn = 0
    for run in range(len(runs)):
        start, stop = runs[run, 0], runs[run, 1]
        for t in range(at - 1, start - 1, -1):
            uniform = uniforms[redrawn, _REDRAW]
            _redraw(
                trail, proba, tally, rows, messages, gains, join_gains, ends, proposal, t, uniform
            )
            redrawn += 1
            if t:
                step_back(messages, rows, t, trail.mode[_HELD, t + 1])
        mine = uniforms[proposed : proposed + stop - start]
        _go_forward(trail, rows, messages, gains, join_gains, ends, proposal, start, stop, mine)
        at, proposed = stop, proposed + len(mine)
