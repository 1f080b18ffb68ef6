"""The Rauch-Tung-Striebel recursion over pairs of modes, which is Kim's smoother.

GPB2 left a filtered ``N(m_j, P_j)`` for each mode ``j`` of row ``t - 1``. Row ``t`` is already
smoothed, with ``N(ms_k, Ps_k)`` for each mode ``k``. Under mode ``k`` the state moves to
``A_k x + a_k`` with noise ``Q_k``. For each pair::

    M_jk  = A_k P_j A_k' + Q_k,        J_jk = P_j A_k' M_jk^-1
    ms_jk = m_j + J_jk (ms_k - A_k m_j - a_k)
    Ps_jk = P_j + J_jk (Ps_k - M_jk) J_jk'
    P(j, k | all rows) = P(k | all rows) P(j | k, the rows before t)

Merging the pairs over ``k``, with weights ``P(k | j, all rows)``, gives mode ``j``'s smoothed
belief. Two things are approximate: ``N(ms_k, Ps_k)`` stands for the state's law given both modes,
and the last line takes the later rows to say nothing of ``j`` once ``k`` is known. With one mode
both hold.

``(m_j, P_j)`` is ``now[j]``, ``(ms_k, Ps_k)`` is ``later[k]`` and ``(ms_jk, Ps_jk)`` is
``pairs[j, k]``. ``P(j | k, the rows before t)`` is ``origin[k, j]``, and ``P(k | j, all rows)`` is
``onward[j, k]``.

We depart from Kim in not inverting ``M_jk``. The regression runs on a root, one coordinate of
``x[t]`` at a time, and skips those that ``_KNOWN`` and ``_WIDER`` rule out.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.log_weights import arrive, normalize
from skjmls._core.algebra.small_matrices import (
    TINY,
    add_combination,
    add_gram,
    add_row,
    cholesky,
    clear,
    copy_row,
    cross_products,
    deflate,
    merge,
)
from skjmls._core.compiling.jit import helper, kernel
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.compiling.padding import aligned
from skjmls._core.filters.filter_output import Report, write_states
from skjmls._core.recursions.hmm import Filtered
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats

# A predicted direction with less than this share of its variance left is taken as known.
_KNOWN = 1e-13
# Kim regresses on a smoothed state that pools every previous mode. Where that pool is this
# much wider than one pair's own prediction, as with singular Q, the regression would
# extrapolate without bound, so that direction is left out.
_WIDER = 100.0


class _Work(NamedTuple):
    """Beliefs about one row, and weights between its modes and the next row's."""

    pairs: Floats  # smoothed, given both modes
    by_mode: Floats  # smoothed, given its own
    pooled: Floats  # filtered, given the next
    origin: Floats  # P(its mode | the next)
    onward: Floats  # P(the next | its mode)
    stack: Floats


def smooth_states(report: Report, blind: Rows, filtered: Filtered, start: int, stop: int) -> None:
    """Smooth the rows of a GPB2 report that kept them all, from the one before ``start``.

    ``report.proba`` and the last row must already be smoothed. ``blind`` is the table without
    observations.
    """
    _, n_modes, n = dimensions(blind)
    w = blind.noise.shape[2]
    work = _Work(
        pairs=beliefs(n_modes, n_modes, n=n),
        by_mode=beliefs(n_modes, n=n),
        pooled=beliefs(n_modes, n=n),
        origin=np.zeros((n_modes, n_modes)),
        onward=np.zeros((n_modes, n_modes)),
        stack=aligned(4 * n + 4, 2 * w),
    )
    _smooth(report, blind, filtered, work, max(start, 1), stop)


@kernel
def record(report: Report, t: int) -> None:
    """Write a row's states from the beliefs that were kept for it."""
    write_states(report, t, report.kept[t])


@helper
def _predict(stack: Floats, at: int, root: Floats, belief: Floats, table: Floats) -> None:
    """Write ``[root A' | root]`` and below it ``[mean A' | mean]``, from row ``at``."""
    n, w = len(belief) - 1, belief.shape[1]
    cholesky(root, belief, n)
    copy_row(root, n, belief, n, w)
    for i in range(n + 1):
        add_combination(stack, at + i, root, i, table, n, w)
        for j in range(n):
            stack[at + i, w + j] = root[i, j]


@helper
def _step(
    out: Floats,
    now: Floats,
    pooled: Floats,
    later: Floats,
    blind: Rows,
    t: int,
    k: int,
    stack: Floats,
) -> None:
    """Regress x[t - 1] on x[t] in a joint root, and put ``later``'s law in x[t]'s place.

    The stack's rows are the noise, ``now``'s root and mean, ``later``'s root, and ``pooled``.
    """
    n, w, entry = len(now) - 1, now.shape[1], blind.entry[blind.slot[t], k]
    mean, pool, cross, scale = 2 * n, 3 * n + 1, 4 * n + 2, 4 * n + 3
    clear(stack, len(stack))
    _predict(stack, n, out, now, blind.forward[entry])
    _predict(stack, pool, out, pooled, blind.forward[entry])
    add_row(stack, pool + n, -1.0, stack, mean, w)
    add_row(stack, mean, 1.0, blind.shift[t], k, w)
    add_row(stack, mean, -1.0, later, n, w)
    cholesky(out, later, n)
    for i in range(n):
        copy_row(stack, mean + 1 + i, out, i, w)
        for j in range(n):
            stack[i, j] = blind.backward[entry, j, w + i]
    for j in range(n):
        stack[scale, j] = cross_products(stack, cross, stack, j, mean, w)
    for j in range(n):
        variance, wide = cross_products(stack, cross, stack, j, mean, 2 * w), 0.0
        for i in range(mean + 1, cross):
            wide += stack[i, j] ** 2
        if variance > max(TINY, _KNOWN * stack[scale, j], wide / _WIDER):
            deflate(stack, j, cross, stack, cross, variance, 2 * w)
    for i in range(pool):
        for j in range(n):
            stack[i, j] = stack[i, w + j]
    copy_row(out, n, stack, mean, w)
    copy_row(stack, mean, stack, pool - 1, w)
    clear(out, n)
    add_gram(out, out, stack, 3 * n, n)


@kernel
def _smooth(
    report: Report, blind: Rows, past: Filtered, work: _Work, start: int, stop: int
) -> None:
    pairs, by_mode, pooled, stack = work.pairs, work.by_mode, work.pooled, work.stack
    origin, onward, n_modes = work.origin, work.onward, len(pairs)
    for t in range(stop - 1, start - 1, -1):
        trans, log_trans = blind.trans[blind.move[t]], blind.log_trans[blind.move[t]]
        now, later = report.kept[t - 1], report.kept[t]
        for k in range(n_modes):
            arrive(origin[k], past.proba[t - 1], past.log_proba[t - 1], trans, log_trans, k)
            merge(pooled[k], now, origin[k], n_modes)
        for j in range(n_modes):
            for k in range(n_modes):
                onward[j, k] = np.log(report.proba[t, k] * origin[k, j])
            normalize(onward[j], onward[j], n_modes)
            for k in range(n_modes):
                if onward[j, k] > 0.0:
                    _step(pairs[j, k], now[j], pooled[k], later[k], blind, t, k, stack)
            merge(by_mode[j], pairs[j], onward[j], n_modes)
        write_states(report, t - 1, by_mode)
