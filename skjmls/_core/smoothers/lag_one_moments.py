"""Posterior moments of consecutive states, and their sums for regression.

These make up the statistics in Section 4.1 of Svensson, Schön and Lindsten, *Identification of
jump Markov linear models using particle filters*. For one mode path ``s``, with ``xi_t`` the
smoothed mean of ``(z_t, z_{t-1}, u_{t-1}, y_t, z_t, u_t)`` and ``M_{t|T}`` its covariance::

    S1_{n,m} = sum_t 1(s_t = m, s_{t-1} = n)                                 (17b)
    S2_n     = sum_t 1(s_t = n)                                              (17c)
    S3_n     = sum_t 1(s_t = n) (xi_t xi_t' + M_{t|T})                       (17d)

Their state ``z`` is our ``x``. In the result of ``path_moments``, ``counts`` holds ``S1``,
``weight`` is the indicator, ``centre`` is the smoothed mean, and ``second`` sums the blocks of
``M_{t|T}``. ``first`` is zero there; it serves ``adjoint``, where the mean depends on the mode.
``outer_sums`` gives ``S3`` for any linear map of ``xi_t``, so that residuals can be formed before
they are squared.

As printed, (17g) has ``P_{s;t-1}`` in its fifth diagonal block, where ``P_{s;t}`` belongs, and
leaves the transposes off the lag-one blocks. The lag-one covariance comes from
``PathSmoother.lag_one`` and not from (18), whose smoother gains invert a predicted covariance.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import add_combination, clear
from skjmls._core.compiling.jit import kernel
from skjmls._core.compiling.packs import load, splat, store
from skjmls._core.compiling.padding import LANES, aligned_together, padded
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats, Ints, as_ints

# The rows of a regression's vector: at the centre, and its weighted shift from there.
_CENTRE, _SHIFT = range(2)


class PairMoments(NamedTuple):
    """Moments of ``(x[t-1], x[t])`` about ``centre``, each times the mode's probability."""

    weight: Floats  # (T, K)
    centre: Floats  # (T, n)
    first: Floats  # (T, K, 2 n)
    second: Floats  # (slots, K, 2 n, 2 n), summed over each slot's rows
    counts: Floats  # (moves, K, K) expected transitions, as in Rows.trans


def no_moments(rows: Rows, n_variants: int = 1) -> PairMoments:
    """Allocate zeros, for sums over each mode's variants."""
    n_rows, n_table_modes, n = dimensions(rows)
    n_modes = n_table_modes // n_variants
    return PairMoments(
        np.zeros((n_rows, n_modes)),
        np.zeros((n_rows, n)),
        np.zeros((n_rows, n_modes, 2 * n)),
        np.zeros((len(rows.entry), n_modes, 2 * n, 2 * n)),
        np.zeros((len(rows.trans), n_modes, n_modes)),
    )


def path_moments(smoother: PathSmoother, path: Ints) -> tuple[PairMoments, Floats]:
    """Return the exact moments given a mode path, and each row's log-likelihood."""
    rows, (along, log_likelihood) = smoother.rows, smoother.smooth(path)
    moments = no_moments(rows)
    _along_path(moments, rows, as_ints(path), along, smoother.lag_one(path, along))
    return moments, log_likelihood


@kernel
def _along_path(out: PairMoments, rows: Rows, path: Ints, along: Floats, lagged: Floats) -> None:
    n = out.centre.shape[1]
    for t in range(len(path)):
        before, second = max(t - 1, 0), out.second[rows.slot[t], path[t]]
        out.weight[t, path[t]] = 1.0
        out.counts[rows.move[t], path[before], path[t]] += 1.0
        for i in range(n):
            out.centre[t, i] = along[t, n, i]
            for j in range(n):
                second[i, j] += along[before, i, j]
                second[i, n + j] += lagged[t, i, j]
                second[n + j, i] += lagged[t, i, j]
                second[n + i, n + j] += along[t, i, j]


def outer_sums(moments: PairMoments, slot: Ints, data: Floats, maps: Floats) -> Floats:
    """Sum E[v v'] by slot and mode, where ``v = maps[k] @ (x[t-1], x[t], data[t])``."""
    (n_modes, size, length), pair = maps.shape, moments.first.shape[2]
    table, out, mapped = aligned_together(
        (n_modes, length, padded(size)),
        (len(moments.second), n_modes, size, padded(size)),
        (2, padded(size)),
    )
    table[:, :, :size] = maps.transpose(0, 2, 1)
    _outer_sums(out, moments, slot, data, table, mapped, np.zeros((1, length)))
    on_states = maps[:, :, :pair]
    return out[..., :size] + on_states @ moments.second @ on_states.transpose(0, 2, 1)


@kernel
def _outer_sums(
    out: Floats,
    moments: PairMoments,
    slot: Ints,
    data: Floats,
    table: Floats,
    mapped: Floats,
    raw: Floats,
) -> None:
    n, width = moments.centre.shape[1], mapped.shape[1]
    for t in range(len(slot)):
        for i in range(n):
            raw[0, i], raw[0, n + i] = moments.centre[max(t - 1, 0), i], moments.centre[t, i]
        for i in range(data.shape[1]):
            raw[0, 2 * n + i] = data[t, i]
        for k in range(len(table)):
            weight, sums = moments.weight[t, k], out[slot[t], k]
            if weight == 0.0:
                continue
            clear(mapped, len(mapped))
            add_combination(mapped, _CENTRE, raw, 0, table[k], raw.shape[1], width)
            add_combination(mapped, _SHIFT, moments.first[t], k, table[k], 2 * n, width)
            for c in range(0, width, LANES):  # the lower triangle, in whole packs
                centre = load(mapped, _CENTRE, c)
                whole = splat(weight) * centre + load(mapped, _SHIFT, c)
                for i in range(c, len(sums)):
                    term = splat(mapped[_CENTRE, i]) * whole + splat(mapped[_SHIFT, i]) * centre
                    store(sums, i, c, load(sums, i, c) + term)
    for group in range(len(out)):
        for k in range(len(table)):
            sums = out[group, k]
            for i in range(len(sums)):
                for j in range(i):
                    sums[j, i] = sums[i, j]
