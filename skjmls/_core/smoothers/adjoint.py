"""The GPB2 filter differentiated in reverse, written as a smoother.

GPB2 sums up the past as a mass, a mean ``m`` and a covariance ``P`` for each mode. Let ``a``, ``r``
and ``G / 2`` be the log-likelihood's derivatives with respect to log mass, ``m`` and ``P``. The
later rows then act on the state like the weight::

    phi(x) = a + r'(x - m) + tr(G ((x - m)(x - m)' - P)) / 2

With one mode this is the Bryson-Frazier smoother, and with no state Baum-Welch. One step back, for
a pair of modes whose belief is ``gap`` away from the merged one and has this ``share`` in it::

    mass = share E phi(x)                    under the pair's belief
    tilt = share (r + G gap)
    r   += mass s + L' tilt                  s: the row's own score for the old mean
    G   += L' (share G) L - mass H' S^-1 H + mass s s' + s (L' tilt)' + (L' tilt) s'

Here ``L`` is the new mean's derivative by the old one, and ``a`` adds up the masses. Nothing is
inverted. ``adjoint_moments`` reads the exact gradient out of this, and ``adjoint_smoother`` a safe
estimate of the posterior.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import add_combination, add_row, clear, copy, copy_row, dot
from skjmls._core.compiling.jit import inline
from skjmls._core.compiling.packs import load, splat, store, total
from skjmls._core.compiling.padding import LANES, aligned_together
from skjmls._core.filters.filter_output import Report
from skjmls._core.recursions.kalman import Gains, correct, step_row
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats

# The rows of ``Pair.vectors``; PULLED is L' tilt.
GAP, TILT, SCORE, PULLED = range(4)


class Weights(NamedTuple):
    """The later rows' weight on each mode; row ``t``'s is at ``t % 2``."""

    mass: Floats  # (2, K): a
    bound: Floats  # (2, K) on its size
    slope: Floats  # (2, K) like beliefs: G above r


class Pair(NamedTuple):
    """Work space for one pair of modes, at a row and the row before."""

    belief: Floats  # after the pair's Kalman step
    back: Floats  # the pair's part of G above r, about the belief before the step
    vectors: Floats
    lift: Floats  # [L' | H' S^-1]
    drop: Floats  # its transpose
    curved: Floats  # L' share G


def make_work(rows: Rows) -> tuple[Weights, Pair]:
    """Allocate for a sweep."""
    (_, n_modes, n), w, width = dimensions(rows), rows.noise.shape[2], rows.forward.shape[2]
    belief = n + 1, w
    weights = Weights(*aligned_together((2, n_modes), (2, n_modes), (2, n_modes, *belief)))
    return weights, Pair(*aligned_together(belief, belief, (4, w), (n, width), (width, w), belief))


@inline
def weigh(pair: Pair, merged: Floats, slope: Floats, mass: float, share: float, n: int) -> float:
    """Write the gap and the tilt, and return the pair's mass."""
    vectors, belief = pair.vectors, pair.belief
    copy_row(vectors, GAP, belief, n, n)
    add_row(vectors, GAP, -1.0, merged, n, n)
    copy_row(vectors, TILT, slope, n, n)
    add_combination(vectors, TILT, vectors, GAP, slope, n, n)
    twice = dot(vectors, GAP, slope, n, n) + dot(vectors, GAP, vectors, TILT, n)
    for c in range(0, n, LANES):
        store(vectors, TILT, c, splat(share) * load(vectors, TILT, c))
        pack = splat(0.0)
        for i in range(n):
            pack += load(slope, i, c) * (load(belief, i, c) - load(merged, i, c))
        twice += total(pack)
    return share * (mass + 0.5 * twice)


@inline
def _through_step(
    pair: Pair, table: Floats, gains: Gains, slope: Floats, mass: float, share: float, n: int
) -> None:
    """Carry the weight back through the Kalman step just taken, into ``pair.back``."""
    lift, drop, vectors, back, curved = pair.lift, pair.drop, pair.vectors, pair.back, pair.curved
    gain, stepped = gains.gain[0], gains.joint[0]  # only the latest gains are remembered
    w, width, p = back.shape[1], lift.shape[1], len(gain) - 1
    copy(lift, table, n, width)
    for i in range(n):
        correct(lift, i, gain, w, width)
        for c in range(n):
            drop[c, i] = lift[i, c]
        score = 0.0
        for c in range(w, w + p):
            drop[c, i] = lift[i, c]
            score -= table[i, c] * stepped[n, c]
        vectors[SCORE, i] = score
    for c in range(0, n, LANES):
        pulled = splat(0.0)
        for i in range(n):
            pulled += splat(vectors[TILT, i]) * load(drop, i, c)
            pack = splat(0.0)
            for j in range(n):
                pack += splat(lift[i, j]) * load(slope, j, c)
            store(curved, i, c, splat(share) * pack)
        store(vectors, PULLED, c, pulled)
        store(back, n, c, splat(mass) * load(vectors, SCORE, c) + pulled)
    for c in range(0, n, LANES):
        for i in range(n):
            pack = splat(back[n, i]) * load(vectors, SCORE, c)
            pack += splat(vectors[SCORE, i]) * load(vectors, PULLED, c)
            for j in range(n):
                pack += splat(curved[i, j]) * load(drop, j, c)
            for j in range(w, w + p):
                pack += splat(-mass * table[i, j]) * load(drop, j, c)
            store(back, i, c, pack)


@inline
def begin_mode(weights: Weights, report: Report, t: int, j: int) -> int:
    """Clear the weight on mode ``j`` at row ``t - 1``; return how many moves from it to try."""
    then = 1 - t % 2
    weights.mass[then, j] = weights.bound[then, j] = 0.0
    clear(weights.slope[then, j], weights.slope.shape[2])
    return 0 if t and report.log_proba[t - 1, j] == -np.inf else weights.mass.shape[1]


@inline
def pull_back(
    weights: Weights,
    pair: Pair,
    report: Report,
    rows: Rows,
    gains: Gains,
    t: int,
    j: int,
    k: int,
    share: float,
) -> float:
    """Add the move from ``j`` to ``k`` to the weight on ``j`` at row ``t - 1``; return its mass."""
    now, n = t % 2, len(pair.lift)
    slope = weights.slope[now, k]
    step_row(gains, rows, t, k, report.kept[max(t - 1, 0), j], pair.belief)
    mass = weigh(pair, report.kept[t, k], slope, weights.mass[now, k], share, n)
    _through_step(pair, rows.forward[rows.entry[rows.slot[t], k]], gains, slope, mass, share, n)
    pass_on(weights, pair, t, j, k, mass, share)
    return mass


@inline
def pass_on(
    weights: Weights, pair: Pair, t: int, j: int, k: int, mass: float, share: float
) -> None:
    """Add a pair's mass, and ``pair.back``, to the weight on ``j`` at row ``t - 1``."""
    then, n = 1 - t % 2, len(pair.lift)
    weights.mass[then, j] += mass
    weights.bound[then, j] += max(abs(mass), abs(share * weights.mass[t % 2, k]))
    for i in range(n + 1):
        add_row(weights.slope[then, j], i, 1.0, pair.back, i, n)
