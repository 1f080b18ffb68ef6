"""The weights of ``adjoint``, kept in bounds and read out as a smoother.

Given its mode, the state has mass ``a``, mean ``m + P r / a`` and second moment ``P + P G P / a``
about ``m``. But the weight is a quadratic, so a pair of modes that GPB2 merged from far away can
get a negative mass, and after a surprise such masses feed on each other. Whenever a row's negative
masses exceed a limit, the weight is therefore blended with the constant 1 until they do not. That
constant stands for no later rows at all, so at worst the estimate falls back on the filter's. What
is left is mended in the output: negative masses count as zero, and ``variance_floor`` raises the
variances that are too small to trust.

How far to trust them is the *doubt*: the mass that the later rows move between the pairs that were
merged into one mode, summed over the next rows. That is all that the quadratic has to guess, so the
doubt is 0 wherever merging loses nothing.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import add_combination, add_row, clear, copy_row, product
from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.compiling.memory_guard import beliefs, require_memory
from skjmls._core.compiling.padding import aligned
from skjmls._core.filters.filter_output import Report, places_of
from skjmls._core.recursions.kalman import Gains, row_gains
from skjmls._core.table.piecewise import PartTable, Tables
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats, Ints

from .adjoint import Pair, Weights, begin_mode, make_work, pull_back
from .going_back import Sweep, filter_and_keep, go_back, markov_sweep
from .running_moments import Moments
from .student_adjoint import PRECISE_MASS, Back, make_back, pull_back_student
from .variance_floor import FloorWork, make_floor_work, write_floored

# The most negative mass that one row may pass on, where the true masses add up to 1.
_MOST_NEGATIVE = 0.1
# A pair of modes with less influence than this is skipped; the approximation is far coarser.
# Where there is no approximation, the second number holds.
_NEGLIGIBLE, _INVISIBLE = 1e-9, 1e-15
# The share of a row's doubt that the row before inherits, and the most that one row adds.
_LINGERING, _MOST_DOUBT = 0.95, 10.0
# The rows of ``_Work.vectors``: a mode's mean less the centre, P r, and the mixture's mean.
_APART, _SHIFT, _MEAN = range(3)


class Smoothed(NamedTuple):
    """The estimates. Arrays that nobody asked for have no rows."""

    proba: Floats  # (T, K)
    pairs: Floats  # (T, K, K): P(previous mode, mode)
    mean: Floats  # (T, n)
    cov: Floats  # (T, n, n)
    mode_sum: Floats  # (T, K, n): each mode's state mean times its probability
    log_likelihood: Floats  # (T,) the filter's
    precision: Floats  # (T, K): the mean of 1 / scale given each mode, under Student's step
    place: Ints  # (T,) index into the next, or -1
    scatter: Floats  # (..., K, n, n): each mode's second moment about ``mean``, times its mass

    @property
    def moments(self) -> Moments:
        """The posterior's moments alone."""
        return Moments(*(getattr(self, name) for name in Moments._fields))


class _Work(NamedTuple):
    """Work space for one row's moments."""

    vectors: Floats
    second: Floats
    inner: Floats
    outer: Floats
    masses: Floats  # (2, K): the positive ones into each mode, plain and times 1 / scale
    floor: FloorWork  # a piece's last row takes its part's next piece for the next row
    doubt: Floats  # (1,) shared by the parts
    negligible: float


def smooth_rows(
    tables: Tables, states: bool = True, pairs: bool = False, scattered: list[Ints] | None = None
) -> list[Smoothed]:
    """Return each part's mode probabilities, and if asked its states' moments and its pairs'.

    ``scattered`` lists each part's rows whose second moments are wanted by mode.
    """
    for part in tables.parts:
        n_rows, n_modes, n = dimensions(part.rows)
        size = n_rows * (states * n * (n + n_modes + 1) + (bool(n) + pairs) * n_modes**2)
        require_memory(size, f"Smoothing {n_rows:,} rows", part.series.way_out)
    reports = filter_and_keep(tables)
    wanted = scattered or [np.empty(0, np.int64)] * len(reports)
    prepare = partial(_prepare, states, pairs, np.zeros(1))
    found, sweeps = zip(*map(prepare, tables.parts, reports, wanted), strict=True)
    go_back(tables, reports, sweeps)
    for out in found:
        out.pairs[:] /= out.pairs.sum(axis=(1, 2), keepdims=True)
    return list(found)


def _prepare(
    states: bool, pairs: bool, doubt: Floats, part: PartTable, report: Report, scattered: Ints
) -> tuple[Smoothed, Sweep]:
    rows, (n_rows, n_modes, n), back = part.rows, dimensions(part.rows), make_back(part.tails)
    n_full = n_rows * states
    out = Smoothed(
        proba=np.zeros((n_rows, n_modes)),
        pairs=np.zeros((n_rows * pairs, n_modes, n_modes)),
        mean=np.zeros((n_full, n)),
        cov=np.zeros((n_full, n, n)),
        mode_sum=np.zeros((n_full, n_modes, n)),
        log_likelihood=report.log_likelihood,
        precision=np.ones((n_rows * (back is not None), n_modes)),
        place=places_of(scattered, n_rows),
        scatter=np.zeros((len(scattered), n_modes, n, n)),
    )
    if not n:
        (proba, _), sweep = markov_sweep(part, report)
        return out._replace(proba=proba), sweep
    weights, pair = make_work(rows)
    vectors, (second, inner, outer) = aligned(3, rows.noise.shape[2]), beliefs(3, n=n)
    masses, least = np.zeros((2, n_modes)), _INVISIBLE if part.is_exact else _NEGLIGIBLE
    work = _Work(vectors, second, inner, outer, masses, make_floor_work(n), doubt, least)
    held = out, report, rows, row_gains(rows), weights, pair, work
    return out, (
        weights,
        partial(_student_sweep, back, *held) if back else partial(_gaussian_sweep, *held),
    )


@inline
def _damp(weights: Weights, then: int, filtered: Floats, keep: float) -> None:
    """Blend a row's weight with the constant 1, under which each mode has its filtered mass."""
    for j in range(len(filtered)):
        kept = keep * weights.mass[then, j] if keep else 0.0
        weights.mass[then, j] = kept + (1.0 - keep) * filtered[j]
        weights.bound[then, j] = min(weights.bound[then, j], 1.0) + (1.0 - keep) * filtered[j]
        slope = weights.slope[then, j]
        for i in range(slope.shape[0]):
            for c in range(slope.shape[1]):
                slope[i, c] = keep * slope[i, c] if keep else 0.0


@inline
def _read_modes(proba: Floats, mass: Floats) -> int:
    """Write the masses as probabilities, and return the likeliest mode."""
    total, best = 0.0, 0
    for k in range(len(proba)):
        proba[k] = max(mass[k], 0.0)
        total += proba[k]
        best = k if mass[k] > mass[best] else best
    for k in range(len(proba)):
        proba[k] /= total
    return best


@helper
def _read_states(
    out: Smoothed, t: int, best: int, by_mode: Floats, weights: Weights, work: _Work
) -> None:
    """Write the mean, and leave the covariance in ``work.second``; sums are about mode ``best``."""
    vectors, second, inner, n = work.vectors, work.second, work.inner, out.mean.shape[1]
    clear(second, n)
    clear(vectors, len(vectors))
    for k in range(len(by_mode)):
        belief, mass, slope = by_mode[k], weights.mass[t % 2, k], weights.slope[t % 2, k]
        copy_row(vectors, _APART, belief, n, n)
        add_row(vectors, _APART, -1.0, by_mode[best], n, n)
        copy_row(vectors, _SHIFT, second, n, n)  # a row of zeros
        add_combination(vectors, _SHIFT, slope, n, belief, n, n)
        product(inner, slope, belief, n, n)
        for i in range(n):
            apart, shift = vectors[_APART, i], vectors[_SHIFT, i]
            add_combination(second, i, belief, i, inner, n, n)
            add_row(second, i, mass, belief, i, n)
            add_row(second, i, shift + mass * apart, vectors, _APART, n)
            add_row(second, i, apart, vectors, _SHIFT, n)
            vectors[_MEAN, i] += shift + mass * apart
            out.mode_sum[t, k, i] = out.proba[t, k] * by_mode[best, n, i] + shift + mass * apart
    for i in range(n):
        add_row(second, i, -vectors[_MEAN, i], vectors, _MEAN, n)
        out.mean[t, i] = by_mode[best, n, i] + vectors[_MEAN, i]


@helper
def _read_scatter(out: Smoothed, t: int, by_mode: Floats, weights: Weights, work: _Work) -> None:
    """Write each mode's second moment about the mean."""
    n, vectors, mean = out.mean.shape[1], work.vectors, out.mean[t]
    for k in range(len(by_mode)):
        belief, mass, slope = by_mode[k], weights.mass[t % 2, k], weights.slope[t % 2, k]
        clear(vectors, len(vectors))
        add_combination(vectors, _SHIFT, slope, n, belief, n, n)
        product(work.inner, slope, belief, n, n)
        product(work.outer, belief, work.inner, n, n)
        for i in range(n):
            apart, shift = belief[n, i] - mean[i], vectors[_SHIFT, i]
            for j in range(n):
                other, other_shift = belief[n, j] - mean[j], vectors[_SHIFT, j]
                moved = (shift + mass * apart) * other + apart * other_shift
                out.scatter[out.place[t], k, i, j] = mass * belief[i, j] + work.outer[i, j] + moved


@inline
def _sweep_back(
    back: Back | None,
    out: Smoothed,
    report: Report,
    rows: Rows,
    gains: Gains,
    weights: Weights,
    pair: Pair,
    work: _Work,
    start: int,
    stop: int,
) -> None:
    n_modes = weights.mass.shape[1]
    for t in range(stop - 1, start - 1, -1):
        best = _read_modes(out.proba[t], weights.mass[t % 2])
        if len(out.mean):
            _read_states(out, t, best, report.kept[t], weights, work)
            kept, proba = report.kept[t], report.proba[t]
            write_floored(out.cov[t], work.second, kept, proba, work.doubt[0], work.floor)
        if len(out.place) and out.place[t] >= 0:
            _read_scatter(out, t, report.kept[t], weights, work)
        size = moved = 0.0
        for j in range(n_modes):
            for k in range(begin_mode(weights, report, t, j)):
                share = report.origin[t, k, j]
                if not share * weights.bound[t % 2, k] > work.negligible:
                    continue
                if back is None:
                    mass = pull_back(weights, pair, report, rows, gains, t, j, k, share)
                else:
                    mass = pull_back_student(
                        weights, pair, report, rows, gains, t, j, k, share, back
                    )
                    if mass > 0.0 and back.numbers[PRECISE_MASS] > 0.0:
                        work.masses[0, k] += mass
                        work.masses[1, k] += back.numbers[PRECISE_MASS]
                size += abs(mass)
                moved += abs(mass - share * weights.mass[t % 2, k])
                if len(out.pairs):
                    out.pairs[t, j, k] = max(mass, 0.0)
        for k in range(n_modes if len(out.precision) else 0):
            out.precision[t, k] = (
                work.masses[1, k] / work.masses[0, k] if work.masses[0, k] else 1.0
            )
            work.masses[0, k] = work.masses[1, k] = 0.0
        moved = moved if moved < _MOST_DOUBT else _MOST_DOUBT  # also if it overflowed
        work.doubt[0] = _LINGERING * work.doubt[0] + moved if rows.age[t] else 0.0
        negative = (size - 1.0) / 2
        if not abs(negative) <= _MOST_NEGATIVE or rows.age[t] == 0:
            keep = _MOST_NEGATIVE / negative if rows.age[t] and negative > 0.0 else 0.0
            _damp(weights, 1 - t % 2, report.proba[max(t - 1, 0)], keep)


@kernel
def _gaussian_sweep(
    out: Smoothed,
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
    out: Smoothed,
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
