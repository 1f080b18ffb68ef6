"""Moments of consecutive states under the weights of ``adjoint``.

Through Fisher's identity they give the *exact* gradient of the GPB2 likelihood. Nothing is damped,
so a mode's weight can be negative. For one pair, with ``P`` and ``P+`` its covariances before and
after the step, and ``d`` and ``d+`` the states less their means::

    E phi d     = P r                    r, G: the pair's own part of them, at the earlier row
    E phi d+    = P+ tilt
    E phi d d'  = mass P + P G P
    E phi d+ d+' = P+ M                  M = mass I + share G+ P+, with the later row's G+
    E phi d d+' = P (L' M + s (P+ tilt)')

Under Student's t noise they come from the moments of ``u`` in ``student_adjoint``. The
observations' regression then also needs the new state's moments with each row weighted by
``1 / scale``.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import (
    add_combination,
    add_row,
    clear,
    copy,
    copy_row,
    product,
)
from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.compiling.packs import load, splat, store
from skjmls._core.compiling.padding import LANES, aligned_together
from skjmls._core.filters.filter_output import Report
from skjmls._core.recursions.kalman import Gains, row_gains
from skjmls._core.recursions.student.work import MEAN_SCALE, RANK
from skjmls._core.table.piecewise import PartTable, Tables
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats

from .adjoint import (
    SCORE,
    TILT,
    Pair,
    Weights,
    begin_mode,
    make_work,
    pull_back,
)
from .going_back import Sweep, filter_and_keep, go_back, markov_sweep
from .lag_one_moments import PairMoments, no_moments
from .student_adjoint import (
    DF_SLOPE,
    PRECISE_MASS,
    Back,
    make_back,
    pull_back_student,
    sum_nodes,
    through_u,
    times_first,
    times_second,
)

# A pair of modes with less influence than this changes no digit.
_INVISIBLE = 1e-13
# Student's steps are dear, so a fit skips those with less influence than this on its gradient.
_SLIGHT = 1e-5
# The blocks of the second moments: of the earlier state, across the step, and of the later state,
# which comes again with each row weighted by 1 / scale.
_OLD, _CROSS, _NEW, _PRECISE = range(4)
# The rows of ``_Work.vectors``: for each state, its mean less the row's centre, and E phi d.
_OLD_APART, _OLD_SHIFT, _NEW_APART, _NEW_SHIFT = range(4)


class PartMoments(NamedTuple):
    """A part's moments, by the model's modes. Its leads have no weight."""

    plain: PairMoments
    precise: PairMoments  # of the later state under Student's step, each row times 1 / scale
    df_slope: Floats  # (1,) the log-likelihood's, under that step


class _Work(NamedTuple):
    """The sums so far, and work space."""

    second: Floats  # (slots, K, 4, n, w)
    vectors: Floats
    inner: Floats
    carried: Floats
    identity: Floats
    by_new: Floats  # (width, w): the new state's covariances with u
    on_held: Floats  # (n, w)
    negligible: float


def gpb2_moments(tables: Tables, negligible: float = 0.0) -> tuple[list[PartMoments], Floats]:
    """Return the moments and each row's log-likelihood, skipping ``negligible`` pairs of modes."""
    reports = filter_and_keep(tables, negligible)
    found, sums, sweeps = zip(
        *map(partial(_prepare, negligible), tables.parts, reports), strict=True
    )
    go_back(tables, reports, sweeps)
    for (plain, precise, _), second in zip(found, sums, strict=True):
        if not (n := plain.centre.shape[1]):
            plain.weight[abs(plain.weight) < negligible] = 0.0
            continue
        old, cross, new = (second[:, :, block, :, :n] for block in (_OLD, _CROSS, _NEW))
        plain.second[..., :n, :n], plain.second[..., n:, n:] = old, new
        plain.second[..., :n, n:], plain.second[..., n:, :n] = cross, cross.swapaxes(-1, -2)
        if precise is not plain:
            precise.second[..., n:, n:] = second[:, :, _PRECISE, :, :n]
    return list(found), tables.cut.gather([report.log_likelihood for report in reports])


def _prepare(
    negligible: float, part: PartTable, report: Report
) -> tuple[PartMoments, Floats, Sweep]:
    """Allocate a part's moments and the sums of their blocks, and return what fills them."""
    rows, (n_rows, _, n), w = part.rows, dimensions(part.rows), part.rows.noise.shape[2]
    plain = no_moments(rows, part.n_variants)
    if not n:
        (weight, counts), sweep = markov_sweep(part, report)
        plain = plain._replace(weight=weight, counts=counts)
        return PartMoments(plain, plain, np.zeros(1)), plain.second, sweep
    plain.centre[:] = report.kept[np.arange(n_rows), report.proba.argmax(axis=1), n, :n]
    back, (weights, pair) = make_back(part.tails), make_work(rows)
    precise = no_moments(rows, part.n_variants)._replace(centre=plain.centre) if back else plain
    out = PartMoments(plain, precise, np.zeros(1))
    second, vectors, squares, by_new = aligned_together(
        (*plain.second.shape[:2], _PRECISE + (back is not None), n, w),
        (4, w),
        (4, n, w),
        (rows.forward.shape[2], w),
    )
    inner, carried, identity, on_held = squares
    identity[:, :n] = np.eye(n)
    least = max(negligible, _SLIGHT if back and negligible else _INVISIBLE)
    work = _Work(second, vectors, inner, carried, identity, by_new, on_held, least)
    held = out, report, rows, row_gains(rows), weights, pair, work
    run = partial(_student_sweep, back, *held) if back else partial(_gaussian_sweep, *held)
    return out, second, (weights, run)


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
def _add_old_state(second: Floats, pair: Pair, work: _Work, before: Floats, mass: float) -> None:
    vectors, inner, n = work.vectors, work.inner, len(work.inner)
    add_combination(vectors, _OLD_SHIFT, pair.back, n, before, n, n)
    product(inner, pair.back, before, n, n)
    for i in range(n):
        inner[i, i] += mass
    _add_block(second[_OLD], before, inner, vectors, _OLD_APART, _OLD_APART, mass)


@inline
def _add_new_state(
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
    add_combination(vectors, _NEW_SHIFT, pair.vectors, TILT, after, n, n)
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


@helper
def _new_state_from_u(work: _Work, back: Back, mass: float) -> None:
    """Write the new state's shift, and its second moment in ``carried``, about its prediction.

    ``back.inner`` is left with what turns another variable's covariances into cross moments.
    """
    n = len(work.inner)
    clear(work.vectors[_NEW_SHIFT:], 1)
    times_first(work.vectors, _NEW_SHIFT, back, work.by_new, n)
    times_second(back, work.by_new, n)
    for i in range(n):
        back.inner[i, i] += mass
    through_u(work.carried, work.by_new, back.inner, n, back.student.work.counts[RANK])


@helper
def _add_student_state(
    second: Floats, work: _Work, back: Back, after: Floats, before: Floats, mass: float
) -> None:
    step, vectors, (n, w) = back.student.work, work.vectors, work.inner.shape
    copy(work.by_new, after, n, w)
    for i in range(step.counts[RANK]):
        copy_row(work.by_new, w + i, step.stack, i, w)
    _new_state_from_u(work, back, mass)
    _add_block(second[_NEW], work.identity, work.carried, vectors, _NEW_APART, _NEW_APART, mass)
    through_u(work.inner, back.by_old, back.inner, n, step.counts[RANK])
    _add_block(second[_CROSS], before, work.inner, vectors, _OLD_APART, _NEW_APART, mass)


@helper
def _add_precise_state(
    second: Floats,
    work: _Work,
    back: Back,
    pair: Pair,
    held_noise: Floats,
    slope: Floats,
    mass: float,
    share: float,
) -> None:
    """Follow ``_add_student_state``. A held cell's noise grows as its row's weight falls."""
    vectors, n, mean_scale = work.vectors, len(work.inner), back.student.work.numbers[MEAN_SCALE]
    product(work.inner, slope, held_noise, n, n)
    for i in range(n):
        add_row(back.inner, i, 0.5 * share * mean_scale, work.inner, i, n)
        back.inner[i, i] -= 0.5 * mass
    product(work.on_held, held_noise, back.inner, n, n)  # half of what that noise adds
    _new_state_from_u(work, back, sum_nodes(back, pair, slope, share, True))
    add_combination(vectors, _NEW_SHIFT, pair.vectors, TILT, held_noise, n, n)
    for i in range(n):
        for j in range(n):
            work.carried[i, j] += work.on_held[i, j] + work.on_held[j, i]
    precise = back.numbers[PRECISE_MASS]
    _add_block(
        second[_PRECISE], work.identity, work.carried, vectors, _NEW_APART, _NEW_APART, precise
    )


@inline
def _add_first(out: PairMoments, t: int, k: int, vectors: Floats, mass: float) -> None:
    n = out.centre.shape[1]
    for i in range(n):
        out.first[t, k, i] += vectors[_OLD_SHIFT, i] + mass * vectors[_OLD_APART, i]
        out.first[t, k, n + i] += vectors[_NEW_SHIFT, i] + mass * vectors[_NEW_APART, i]
    out.weight[t, k] += mass


@inline
def _sweep_back(
    back: Back | None,
    out: PartMoments,
    report: Report,
    rows: Rows,
    gains: Gains,
    weights: Weights,
    pair: Pair,
    work: _Work,
    start: int,
    stop: int,
) -> None:
    n_modes, n, vectors, plain = weights.mass.shape[1], len(pair.lift), work.vectors, out.plain
    n_variants = n_modes // plain.weight.shape[1]
    for t in range(stop - 1, start - 1, -1):
        previous, whole = max(t - 1, 0), 0.0
        for k in range(n_modes):  # short of 1 by what was skipped, which would add up
            whole += weights.mass[t % 2, k]
        for j in range(n_modes):
            for k in range(begin_mode(weights, report, t, j)):
                share, before = report.origin[t, k, j] / whole, report.kept[previous, j]
                if share * weights.bound[t % 2, k] < work.negligible:
                    continue
                if back is None:
                    mass = pull_back(weights, pair, report, rows, gains, t, j, k, share)
                    mode, left, new_mean = k, j, pair.belief[n]
                else:
                    mass = pull_back_student(
                        weights, pair, report, rows, gains, t, j, k, share, back
                    )
                    mode, left = k // n_variants, j // n_variants
                    new_mean = back.student.work.predicted[0]
                clear(vectors, len(vectors))
                for i in range(n):
                    vectors[_OLD_APART, i] = before[n, i] - plain.centre[previous, i]
                    vectors[_NEW_APART, i] = new_mean[i] - plain.centre[t, i]
                second, slope = work.second[rows.slot[t], mode], weights.slope[t % 2, k]
                _add_old_state(second, pair, work, before, mass)
                plain.counts[rows.move[t], left, mode] += mass
                if back is None:
                    _add_new_state(second, pair, work, before, slope, mass, share)
                    _add_first(plain, t, mode, vectors, mass)
                else:
                    _add_student_state(second, work, back, gains.after[0], before, mass)
                    _add_first(plain, t, mode, vectors, mass)
                    held_noise = back.student.tails.held_noise[rows.entry[rows.slot[t], mode]]
                    _add_precise_state(second, work, back, pair, held_noise, slope, mass, share)
                    _add_first(out.precise, t, mode, vectors, back.numbers[PRECISE_MASS])
                    out.df_slope[0] += back.numbers[DF_SLOPE]


@kernel
def _gaussian_sweep(
    out: PartMoments,
    report: Report,
    rows: Rows,
    gains: Gains,
    weights: Weights,
    pair: Pair,
    work: _Work,
    start: int,
    stop: int,
) -> None:
    _sweep_back(None, out, report, rows, gains, weights, pair, work, start, stop)


@kernel
def _student_sweep(
    back: Back,
    out: PartMoments,
    report: Report,
    rows: Rows,
    gains: Gains,
    weights: Weights,
    pair: Pair,
    work: _Work,
    start: int,
    stop: int,
) -> None:
    _sweep_back(back, out, report, rows, gains, weights, pair, work, start, stop)
