"""Moments of consecutive states under the weights of ``adjoint``.

Through Fisher's identity they give the *exact* gradient of the GPB2 likelihood. Nothing is damped,
so a mode's weight can be negative. For one pair, with ``P`` and ``P+`` its covariances before and
after the step, and ``d`` and ``d+`` the states less their means::

    E phi d     = P r                    r, G: the pair's own part of them, at the earlier row
    E phi d+    = P+ tilt
    E phi d d'  = mass P + P G P
    E phi d+ d+' = P+ M                  M = mass I + share G+ P+, with the later row's G+
    E phi d d+' = P (L' M + s (P+ tilt)')
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import add_combination, add_row, clear, product
from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.packs import load, splat, store
from skjmls._core.compiling.padding import LANES, aligned
from skjmls._core.filters.filter_output import Report
from skjmls._core.recursions.kalman import Gains, row_gains
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats

from .adjoint import (
    SCORE,
    TILT,
    Pair,
    Weights,
    begin_mode,
    filter_and_keep,
    make_work,
    pull_back,
)
from .lag_one_moments import PairMoments, no_moments

# A pair of modes with less influence than this changes no digit.
_INVISIBLE = 1e-13
# The blocks of the second moments: of the earlier state, across the step, and of the later state.
_OLD, _CROSS, _NEW = range(3)
# The rows of ``_Work.vectors``: for each state, its mean less the row's centre, and E phi d.
_OLD_APART, _OLD_SHIFT, _NEW_APART, _NEW_SHIFT = range(4)


class _Work(NamedTuple):
    """The sums so far, and work space."""

    second: Floats  # (slots, K, 3, n, w)
    vectors: Floats
    inner: Floats
    carried: Floats


def gpb2_moments(rows: Rows, negligible: float = 0.0) -> tuple[PairMoments, Floats]:
    """Return the moments and each row's log-likelihood, skipping ``negligible`` pairs of modes."""
    (n_rows, n_modes, n), w = dimensions(rows), rows.noise.shape[2]
    report = filter_and_keep(rows, negligible)
    centre = report.kept[np.arange(n_rows), report.proba.argmax(axis=1), n, :n]
    moments = no_moments(rows)._replace(centre=np.ascontiguousarray(centre))
    work = _Work(aligned(len(rows.entry), n_modes, 3, n, w), aligned(4, w), *aligned(2, n, w))
    _sweep_back(
        moments,
        report,
        rows,
        row_gains(rows),
        *make_work(rows, report),
        work,
        max(negligible, _INVISIBLE),
    )
    old, cross, new = (work.second[:, :, block, :, :n] for block in (_OLD, _CROSS, _NEW))
    moments.second[..., :n, :n], moments.second[..., n:, n:] = old, new
    moments.second[..., :n, n:], moments.second[..., n:, :n] = cross, cross.swapaxes(-1, -2)
    return moments, report.log_likelihood


@inline
def _add_block(
    out: Floats, left: Floats, right: Floats, vectors: Floats, first: int, second: int, mass: float
) -> None:
    """Add ``left @ right``, and what two states' means add; each shift follows its mean's row."""
    n = len(out)
    for c in range(0, n, LANES):
        apart = load(vectors, second, c)
        whole = load(vectors, second + 1, c) + splat(mass) * apart
        for i in range(n):
            pack = load(out, i, c) + splat(vectors[first, i]) * whole
            pack += splat(vectors[first + 1, i]) * apart
            for j in range(n):
                pack += splat(left[i, j]) * load(right, j, c)
            store(out, i, c, pack)


@inline
def _add_moments(
    second: Floats,
    pair: Pair,
    work: _Work,
    before: Floats,
    slope: Floats,
    mass: float,
    share: float,
) -> None:
    after, vectors, inner, carried = pair.belief, work.vectors, work.inner, work.carried
    n = len(inner)
    add_combination(vectors, _OLD_SHIFT, pair.back, n, before, n, n)
    add_combination(vectors, _NEW_SHIFT, pair.vectors, TILT, after, n, n)
    product(inner, pair.back, before, n, n)
    for i in range(n):
        inner[i, i] += mass
    _add_block(second[_OLD], before, inner, vectors, _OLD_APART, _OLD_APART, mass)
    product(carried, slope, after, n, n)
    clear(inner, n)
    for i in range(n):
        add_row(inner, i, share, carried, i, n)
    for i in range(n):
        inner[i, i] += mass
    _add_block(second[_NEW], after, inner, vectors, _NEW_APART, _NEW_APART, mass)
    product(carried, pair.lift, inner, n, n)
    for i in range(n):
        add_row(carried, i, pair.vectors[SCORE, i], vectors, _NEW_SHIFT, n)
    _add_block(second[_CROSS], before, carried, vectors, _OLD_APART, _NEW_APART, mass)


@kernel
def _sweep_back(
    out: PairMoments,
    report: Report,
    rows: Rows,
    gains: Gains,
    weights: Weights,
    pair: Pair,
    work: _Work,
    negligible: float,
) -> None:
    n_modes, n, vectors = weights.mass.shape[1], len(pair.lift), work.vectors
    for t in range(len(rows.age) - 1, -1, -1):
        previous, whole = max(t - 1, 0), 0.0
        for k in range(n_modes):  # short of 1 by what was skipped, which would add up
            whole += weights.mass[t % 2, k]
        for j in range(n_modes):
            for k in range(begin_mode(weights, report, t, j)):
                share, before = report.origin[t, k, j] / whole, report.kept[previous, j]
                if share * weights.bound[t % 2, k] < negligible:
                    continue
                mass = pull_back(weights, pair, report, rows, gains, t, j, k, share)
                clear(vectors, len(vectors))
                for i in range(n):
                    vectors[_OLD_APART, i] = before[n, i] - out.centre[previous, i]
                    vectors[_NEW_APART, i] = pair.belief[n, i] - out.centre[t, i]
                second, slope = work.second[rows.slot[t], k], weights.slope[t % 2, k]
                _add_moments(second, pair, work, before, slope, mass, share)
                for i in range(n):
                    out.first[t, k, i] += vectors[_OLD_SHIFT, i] + mass * vectors[_OLD_APART, i]
                    out.first[t, k, n + i] += vectors[_NEW_SHIFT, i] + mass * vectors[_NEW_APART, i]
                out.weight[t, k] += mass
                out.counts[rows.move[t], j, k] += mass
