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

import numpy as np

from skjmls._core.algebra.small_matrices import clear, copy, product
from skjmls._core.compiling.jit import helper, inline, kernel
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


def gpb2_moments(rows: Rows) -> tuple[PairMoments, Floats]:
    """Return the moments, and each row's log-likelihood."""
    n_rows, n_modes, n = dimensions(rows)
    report = make_report(n_rows, n_modes, n, True, np.arange(n_rows))
    report = report._replace(origin=np.empty((n_rows, n_modes, n_modes)))
    gpb2(make_bank(rows), report, rows)
    moments, masses = no_moments(rows)._replace(centre=report.mean), np.zeros((2, 2, n_modes))
    masses[(n_rows - 1) % 2] = report.proba[-1]
    slopes, work = beliefs(2, n_modes, n=n), beliefs(8, n=n)
    vectors, lift = np.zeros((7, 2 * n)), aligned(*rows.forward.shape[1:])
    _sweep_back(moments, report, rows, row_gains(rows), masses, slopes, work, vectors, lift)
    return moments, report.log_likelihood


@inline
def _apply(out: Floats, at: int, matrix: Floats, vector: Floats, n: int) -> None:
    for i in range(n):
        value = 0.0
        for j in range(n):
            value += matrix[i, j] * vector[j]
        out[at + i] = value


@helper
def _through_step(
    work: Floats, vectors: Floats, lift: Floats, table: Floats, residual: Floats, mass: float
) -> None:
    """Carry the weight back through one Kalman step, leaving ``r`` and ``G`` in ``work[1]``.

    ``lift`` holds ``[L' | H' S^-1]``, where ``L`` is the new mean's derivative by the old one.
    """
    n, w = len(lift), work.shape[2]
    back, curvature, lifted = work[1], work[2], work[3]
    tilt, score, pulled = vectors[1], vectors[2], vectors[3]
    _apply(pulled, 0, lift, tilt, n)
    product(lifted, lift, curvature, n, w)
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


@helper
def _add_moments(
    first: Floats,
    second: Floats,
    work: Floats,
    vectors: Floats,
    lift: Floats,
    before: Floats,
    mass: float,
) -> None:
    """Add one pair's weighted moments; ``vectors[6]`` is its means less the rows' centres."""
    n, w = len(lift), work.shape[2]
    pair, back, curvature, inner = work[0], work[1], work[2], work[3]
    old, cross, new = work[4], work[5], work[6]
    gap, tilt, score = vectors[0], vectors[1], vectors[2]
    pushed, shift, apart = vectors[4], vectors[5], vectors[6]
    _apply(pushed, 0, pair, tilt, n)
    _apply(shift, 0, before, back[n], n)
    product(inner, back, before, n, w)
    product(old, before, inner, n, w)
    product(inner, curvature, pair, n, w)
    product(new, pair, inner, n, w)
    for i in range(n):
        shift[n + i] = mass * gap[i] + pushed[i]
        inner[i, i] += mass
        for j in range(n):
            inner[i, j] += tilt[i] * gap[j]
    product(work[7], lift, inner, n, w)
    for i in range(n):
        for j in range(n):
            work[7, i, j] += score[i] * shift[n + j]
    product(cross, before, work[7], n, w)
    for i in range(n):
        for j in range(n):
            second[i, j] += mass * before[i, j] + old[i, j]
            second[i, n + j] += cross[i, j]
            second[n + j, i] += cross[i, j]
            outer = shift[n + i] * gap[j] + gap[i] * pushed[j]
            second[n + i, n + j] += mass * pair[i, j] + outer + new[i, j]
    for i in range(2 * n):
        first[i] += shift[i] + mass * apart[i]
        for j in range(2 * n):
            second[i, j] += shift[i] * apart[j] + apart[i] * (shift[j] + mass * apart[j])


@helper
def _weigh(
    work: Floats, vectors: Floats, merged: Floats, slope: Floats, mass: float, share: float
) -> float:
    """Restate ``share`` times a mode's weight about one pair's belief; return its mean."""
    n, pair, gap, tilt = len(merged) - 1, work[0], vectors[0], vectors[1]
    for i in range(n):
        gap[i] = pair[n, i] - merged[n, i]
    for i in range(n):
        mass += slope[n, i] * gap[i]
        tilt[i] = share * slope[n, i]
        for j in range(n):
            mass += 0.5 * slope[i, j] * (pair[i, j] + gap[i] * gap[j] - merged[i, j])
            work[2, i, j] = share * slope[i, j]
            tilt[i] += work[2, i, j] * gap[j]
    return share * mass


@kernel
def _sweep_back(
    out: PairMoments,
    report: Report,
    rows: Rows,
    gains: Gains,
    masses: Floats,
    slopes: Floats,
    work: Floats,
    vectors: Floats,
    lift: Floats,
) -> None:
    """``masses[t % 2]`` holds ``a`` and a bound on it; ``slopes[t % 2]``, ``G`` above ``r``."""
    n_modes, n, w = masses.shape[2], len(lift), work.shape[2]
    for t in range(len(rows.age) - 1, -1, -1):
        now, then, previous = t % 2, 1 - t % 2, max(t - 1, 0)
        for j in range(n_modes):
            masses[then, 0, j] = masses[then, 1, j] = 0.0
            clear(slopes[then, j], n + 1)
            for k in range(n_modes):
                share, before = report.origin[t, k, j], report.kept[previous, j]
                if share * masses[now, 1, k] < _NEGLIGIBLE:
                    continue
                step_row(gains, rows, t, k, before, work[0])
                table, merged = rows.forward[rows.entry[rows.slot[t], k]], report.kept[t, k]
                copy(lift, table, n, lift.shape[1])
                for i in range(n):
                    correct(lift, i, gains.gain[0], w, lift.shape[1])
                    vectors[6, i] = before[n, i] - out.centre[previous, i]
                    vectors[6, n + i] = merged[n, i] - out.centre[t, i]
                mass = _weigh(work, vectors, merged, slopes[now, k], masses[now, 0, k], share)
                _through_step(work, vectors, lift, table, gains.joint[0, n], mass)
                second = out.second[rows.slot[t], k]
                _add_moments(out.first[t, k], second, work, vectors, lift, before, mass)
                out.weight[t, k] += mass
                out.counts[rows.move[t], j, k] += mass
                masses[then, 0, j] += mass
                masses[then, 1, j] += max(abs(mass), share * masses[now, 1, k])
                for i in range(n + 1):
                    for c in range(n):
                        slopes[then, j, i, c] += work[1, i, c]
