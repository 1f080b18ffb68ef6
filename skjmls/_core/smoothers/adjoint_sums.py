"""Sums from which the GPB2 likelihood's gradient follows without inverting ``Q`` or ``R``.

Under the weights ``phi`` of ``adjoint``, let ``d`` be the previous state less a centre, and let
``g`` stand for differentiation by the new state: ``E[g]`` is the mean of ``phi``'s gradient and
``E[g g']`` is its Hessian. For one pair of modes, in the symbols of ``adjoint``::

    E[1]    = mass                          E[d d'] = mass P + P G P     about the pair's own mean
    E[d]    = P r                           E[d g'] = P (L' share G+ + s tilt')
    E[g]    = tilt                          E[g g'] = share G+

where ``G+`` is the later row's. Rows that have the same matrices are summed as one *group*.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import (
    add_combination,
    add_row,
    clear,
    copy_row,
    product,
)
from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.padding import aligned, padded
from skjmls._core.filters.filter_output import Report
from skjmls._core.recursions.kalman import Gains, row_gains
from skjmls._core.table.piecewise import PartTable, Tables
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats, Ints

from .adjoint import SCORE, TILT, Pair, Weights, begin_mode, make_work, pull_back
from .going_back import Sweep, go_back, markov_sweep

# A pair of modes with less influence than this is lost in a gradient's other errors.
_INVISIBLE = 1e-11
# The blocks of ``Sums.second``.
D_D, D_G, G_G = range(3)
# Rows of work space: a pair's mean less the centre, E[d] about each of those two, and P s.
_APART, _SHIFT, _WHOLE, _LEARNED = range(4)


class Sums(NamedTuple):
    """The moments of ``(d, g)`` under each mode; ``w`` is the padded number of states."""

    weight: Floats  # (T, K) the derivative by ``Rows.const``
    counts: Floats  # (moves, K, K) the derivative by ``Rows.log_trans``
    centre: Floats  # (T, n) of the previous state
    first: Floats  # (T, K, 2, w)
    second: Floats  # (groups, K, 3, n, w)


def adjoint_sums(tables: Tables, reports: list[Report], groups: list[Ints]) -> list[Sums]:
    """Sweep back over Gaussian steps, given the reports of ``filter_and_keep``."""
    sums, sweeps = zip(*map(_prepare, tables.parts, reports, groups), strict=True)
    go_back(tables, reports, sweeps)
    return list(sums)


def _prepare(part: PartTable, report: Report, group: Ints) -> tuple[Sums, Sweep]:
    rows, (n_rows, n_modes, n), w = part.rows, dimensions(part.rows), part.rows.noise.shape[2]
    first, second = aligned(n_rows, n_modes, 2, w), aligned(group.max() + 1, n_modes, 3, n, w)
    if not n:
        (weight, counts), sweep = markov_sweep(part, report)
        return Sums(weight, counts, np.empty((n_rows, 0)), first, second), sweep
    before = np.maximum(np.arange(n_rows) - 1, 0)
    centre = np.ascontiguousarray(report.kept[before, report.proba.argmax(axis=1)[before], n, :n])
    sums = Sums(np.zeros((n_rows, n_modes)), np.zeros_like(rows.trans), centre, first, second)
    weights, pair = make_work(rows)
    work = row_gains(rows), weights, pair, aligned(4, w), aligned(n, w)
    return sums, (weights, partial(_sweep_back, sums, group, report, rows, *work))


@inline
def _add_pair(
    first: Floats,
    second: Floats,
    pair: Pair,
    vectors: Floats,
    inner: Floats,
    before: Floats,
    mass: float,
) -> None:
    """Add all but ``E[g g']``. Of ``vectors`` only ``_APART`` is set, and the rest is zero."""
    n = len(inner)
    add_combination(vectors, _SHIFT, pair.back, n, before, n, n)
    add_combination(vectors, _LEARNED, pair.vectors, SCORE, before, n, n)
    copy_row(vectors, _WHOLE, vectors, _SHIFT, n)
    add_row(vectors, _WHOLE, mass, vectors, _APART, n)
    add_row(first, 0, 1.0, vectors, _WHOLE, n)
    add_row(first, 1, 1.0, pair.vectors, TILT, n)
    product(inner, pair.back, before, n, n)
    for i in range(n):
        inner[i, i] += mass
    for i in range(n):
        add_combination(second[D_D], i, before, i, inner, n, n)
        add_row(second[D_D], i, vectors[_APART, i], vectors, _WHOLE, n)
        add_row(second[D_D], i, vectors[_SHIFT, i], vectors, _APART, n)
        add_combination(second[D_G], i, before, i, pair.curved, n, n)
        add_row(second[D_G], i, vectors[_APART, i] + vectors[_LEARNED, i], pair.vectors, TILT, n)


@kernel
def _sweep_back(
    out: Sums,
    group: Ints,
    report: Report,
    rows: Rows,
    gains: Gains,
    weights: Weights,
    pair: Pair,
    vectors: Floats,
    inner: Floats,
    start: int,
    stop: int,
) -> None:
    n_modes, n = weights.mass.shape[1], len(inner)
    for t in range(stop - 1, start - 1, -1):
        whole = 0.0
        for k in range(n_modes):  # short of 1 by what was skipped, which would add up
            whole += weights.mass[t % 2, k]
        for j in range(n_modes):
            for k in range(begin_mode(weights, report, t, j)):
                share, before = report.origin[t, k, j] / whole, report.kept[max(t - 1, 0), j]
                if share * weights.bound[t % 2, k] < _INVISIBLE:
                    continue
                mass = pull_back(weights, pair, report, rows, gains, t, j, k, share)
                second = out.second[group[t], k]
                clear(vectors, len(vectors))
                for i in range(n):
                    vectors[_APART, i] = before[n, i] - out.centre[t, i]
                    add_row(second[G_G], i, share, weights.slope[t % 2, k], i, n)
                _add_pair(out.first[t, k], second, pair, vectors, inner, before, mass)
                out.weight[t, k] += mass
                out.counts[rows.move[t], j, k] += mass


def sums_with_data(sums: Sums, group: Ints, y: Floats, regressors: Floats, maps: Floats) -> Floats:
    """Sum ``E[(e, d, g) (e, regressors)']`` by group and mode.

    ``e`` is a row's ``y - maps[group, mode] @ regressors``, formed before anything is squared.
    """
    (n_groups, n_modes, m, length), n = maps.shape, sums.centre.shape[1]
    width = padded(m + length)
    data, table = aligned(len(y), width), aligned(n_groups, n_modes, m + length, padded(m))
    data[:, :m], data[:, m : m + length] = y, regressors
    table[:, :, m:, :m] = -maps.swapaxes(2, 3)
    out = aligned(n_groups, n_modes, m + 2 * n, width)
    _sum_with_data(out, sums, group, data, table, aligned(1, width))
    return out[..., : m + length]


@kernel
def _sum_with_data(
    out: Floats, sums: Sums, group: Ints, data: Floats, table: Floats, row: Floats
) -> None:
    n, width = sums.centre.shape[1], data.shape[1]
    m = out.shape[2] - 2 * n
    for t in range(len(group)):
        for k in range(out.shape[1]):
            weight, total, to_error = sums.weight[t, k], out[group[t], k], table[group[t], k]
            if weight == 0.0:
                continue
            copy_row(row, 0, data, t, width)
            add_combination(row, 0, data, t, to_error, len(to_error), m)
            for i in range(m):
                add_row(total, i, weight * row[0, i], row, 0, width)
            for i in range(n):
                add_row(total, m + i, sums.first[t, k, 0, i], row, 0, width)
                add_row(total, m + n + i, sums.first[t, k, 1, i], row, 0, width)
