"""The GPB2 filter differentiated in reverse, written as a smoother.

GPB2 sums up the past as a mass, a mean ``m`` and a covariance ``P`` for each mode. Let ``a``, ``r``
and ``G / 2`` be the log-likelihood's derivatives with respect to log mass, ``m`` and ``P``. The
later rows then act on the state like the weight::

    phi(x) = a + r'(x - m) + tr(G ((x - m)(x - m)' - P)) / 2

Moments under that weight give the *exact* gradient of the GPB2 likelihood through
Fisher's identity. With one mode this is the Bryson-Frazier smoother, and with no state
Baum-Welch; otherwise the moments approximate the posterior's, and a weight can be slightly
negative. Nothing is inverted.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import clear, copy, product
from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.compiling.padding import aligned
from skjmls._core.filters.filter_output import Report, make_report
from skjmls._core.filters.imm_gpb2 import gpb2, make_bank
from skjmls._core.recursions.kalman import Gains, correct, row_gains, step_row
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats

from .lag_one_moments import PairMoments, no_moments

# A pair of modes with less influence than this is skipped.
_NEGLIGIBLE = 1e-13


class _Weights(NamedTuple):
    """The later rows' weight on each mode; row ``t``'s is at ``t % 2``."""

    mass: Floats  # (2, K): a
    bound: Floats  # (2, K) on its size
    slope: Floats  # (2, K) like beliefs: G above r


class _Pair(NamedTuple):
    """Work space for one pair of modes, at a row and the row before."""

    belief: Floats  # after the pair's Kalman step
    gap: Floats  # its mean less that of the mode's merged belief
    tilt: Floats  # r about that belief, times the pair's share
    curvature: Floats  # G, likewise
    lift: Floats  # [L' | H' S^-1], where L is the new mean's derivative by the old one
    score: Floats  # the row's own slope by the old mean
    pulled: Floats  # L' tilt
    back: Floats  # G above r, about the belief before the step
    product: Floats


class _Moments(NamedTuple):
    """Work space for one pair's moments."""

    apart: Floats  # (2 n,) the means before and after, less their rows' centres
    shift: Floats  # (2 n,) how the weight moves them
    pushed: Floats  # the part of that which the tilt gives the new mean
    old: Floats
    cross: Floats
    new: Floats
    carried: Floats


def gpb2_moments(rows: Rows) -> tuple[PairMoments, Floats]:
    """Return the moments, and each row's log-likelihood."""
    n_rows, n_modes, n = dimensions(rows)
    report = make_report(n_rows, n_modes, n, True, np.arange(n_rows))
    report = report._replace(origin=np.empty((n_rows, n_modes, n_modes)))
    gpb2(make_bank(rows), report, rows)
    moments = no_moments(rows)._replace(centre=report.mean)
    weights = _Weights(np.zeros((2, n_modes)), np.zeros((2, n_modes)), beliefs(2, n_modes, n=n))
    weights.mass[(n_rows - 1) % 2] = weights.bound[(n_rows - 1) % 2] = report.proba[-1]
    pair = _Pair(
        **{name: beliefs(n=n) for name in ("belief", "curvature", "back", "product")},
        **{name: np.zeros(n) for name in ("gap", "tilt", "score", "pulled")},
        lift=aligned(*rows.forward.shape[1:]),
    )
    work = _Moments(
        **{name: np.zeros(2 * n) for name in ("apart", "shift", "pushed")},
        **{name: beliefs(n=n) for name in ("old", "cross", "new", "carried")},
    )
    _sweep_back(moments, report, rows, row_gains(rows), weights, pair, work)
    return moments, report.log_likelihood


@inline
def _apply(out: Floats, matrix: Floats, vector: Floats, n: int) -> None:
    for i in range(n):
        value = 0.0
        for j in range(n):
            value += matrix[i, j] * vector[j]
        out[i] = value


@inline
def _weigh(pair: _Pair, merged: Floats, slope: Floats, mass: float, share: float) -> float:
    """Restate ``share`` times a mode's weight about one pair's belief; return its mean."""
    n, belief, gap, tilt = len(merged) - 1, pair.belief, pair.gap, pair.tilt
    for i in range(n):
        gap[i] = belief[n, i] - merged[n, i]
    for i in range(n):
        mass += slope[n, i] * gap[i]
        tilt[i] = share * slope[n, i]
        for j in range(n):
            mass += 0.5 * slope[i, j] * (belief[i, j] + gap[i] * gap[j] - merged[i, j])
            pair.curvature[i, j] = share * slope[i, j]
            tilt[i] += pair.curvature[i, j] * gap[j]
    return share * mass


@inline
def _through_step(pair: _Pair, table: Floats, residual: Floats, mass: float) -> None:
    """Carry the weight back through one Kalman step, into ``pair.back``."""
    lift, back, score, pulled, lifted = pair.lift, pair.back, pair.score, pair.pulled, pair.product
    n, w = len(lift), back.shape[1]
    _apply(pulled, lift, pair.tilt, n)
    product(lifted, lift, pair.curvature, n, w)
    for i in range(n):
        score[i] = 0.0
        for c in range(w, lift.shape[1]):
            score[i] -= table[i, c] * residual[c]
        back[n, i] = mass * score[i] + pulled[i]
    for i in range(n):
        for j in range(n):
            value = back[n, i] * score[j] + score[i] * pulled[j]
            for c in range(n):
                value += lifted[i, c] * lift[j, c]
            for c in range(w, lift.shape[1]):
                value -= mass * table[i, c] * lift[j, c]
            back[i, j] = value


@inline
def _add_moments(
    first: Floats, second: Floats, pair: _Pair, work: _Moments, before: Floats, mass: float
) -> None:
    """Add one pair's weighted moments."""
    n, w = len(pair.lift), before.shape[1]
    after, gap, tilt, inner = pair.belief, pair.gap, pair.tilt, pair.product
    pushed, shift, apart = work.pushed, work.shift, work.apart
    _apply(pushed, after, tilt, n)
    _apply(shift, before, pair.back[n], n)
    product(inner, pair.back, before, n, w)
    product(work.old, before, inner, n, w)
    product(inner, pair.curvature, after, n, w)
    product(work.new, after, inner, n, w)
    for i in range(n):
        shift[n + i] = mass * gap[i] + pushed[i]
        inner[i, i] += mass
        for j in range(n):
            inner[i, j] += tilt[i] * gap[j]
    product(work.carried, pair.lift, inner, n, w)
    for i in range(n):
        for j in range(n):
            work.carried[i, j] += pair.score[i] * shift[n + j]
    product(work.cross, before, work.carried, n, w)
    for i in range(n):
        for j in range(n):
            second[i, j] += mass * before[i, j] + work.old[i, j]
            second[i, n + j] += work.cross[i, j]
            second[n + j, i] += work.cross[i, j]
            outer = shift[n + i] * gap[j] + gap[i] * pushed[j]
            second[n + i, n + j] += mass * after[i, j] + outer + work.new[i, j]
    for i in range(2 * n):
        first[i] += shift[i] + mass * apart[i]
        for j in range(2 * n):
            second[i, j] += shift[i] * apart[j] + apart[i] * (shift[j] + mass * apart[j])


@kernel
def _sweep_back(
    out: PairMoments,
    report: Report,
    rows: Rows,
    gains: Gains,
    weights: _Weights,
    pair: _Pair,
    work: _Moments,
) -> None:
    n_modes, n, w, lift = weights.mass.shape[1], len(pair.lift), pair.back.shape[1], pair.lift
    gain, stepped = gains.gain[0], gains.joint[0]  # only the latest gains are remembered
    for t in range(len(rows.age) - 1, -1, -1):
        now, then, previous = t % 2, 1 - t % 2, max(t - 1, 0)
        for j in range(n_modes):
            weights.mass[then, j] = weights.bound[then, j] = 0.0
            clear(weights.slope[then, j], n + 1)
            for k in range(n_modes):
                share, before = report.origin[t, k, j], report.kept[previous, j]
                if share * weights.bound[now, k] < _NEGLIGIBLE:
                    continue
                step_row(gains, rows, t, k, before, pair.belief)
                table, merged = rows.forward[rows.entry[rows.slot[t], k]], report.kept[t, k]
                copy(lift, table, n, lift.shape[1])
                for i in range(n):
                    correct(lift, i, gain, w, lift.shape[1])
                    work.apart[i] = before[n, i] - out.centre[previous, i]
                    work.apart[n + i] = merged[n, i] - out.centre[t, i]
                mass = _weigh(pair, merged, weights.slope[now, k], weights.mass[now, k], share)
                _through_step(pair, table, stepped[n], mass)
                _add_moments(out.first[t, k], out.second[rows.slot[t], k], pair, work, before, mass)
                out.weight[t, k] += mass
                out.counts[rows.move[t], j, k] += mass
                weights.mass[then, j] += mass
                weights.bound[then, j] += max(abs(mass), share * weights.bound[now, k])
                for i in range(n + 1):
                    for c in range(n):
                        weights.slope[then, j, i, c] += pair.back[i, c]
