"""Petetin and Desbouvries's exact filter, for rows without gaps.

This is Proposition 7 of *A class of fast exact Bayesian filters in dynamical models with jumps*.
Under their constraint (59) a row's likelihood does not depend on the previous state, so the
Kalman step has nothing to condition on, and merging by mode keeps the mean and the covariance
exact. At time ``k``, with ``C_k``, ``D_k`` and ``Sigma^x_k`` depending on both modes::

    a(r_{k-1}, r_k) = p(r_k | r_{k-1}) p(y_k | y_{k-1}, r_{k-1:k}) p(r_{k-1} | y_{0:k-1})

    p(r_k | y_{0:k})           proportional to the sum of a over r_{k-1}                 (55)
    p(r_{k-1} | r_k, y_{0:k})  = w, proportional to a                                    (58)
    E(x_k | y_{0:k}, r_k)      = sum_{r_{k-1}} w (C_k E(x_{k-1} | y_{0:k-1}, r_{k-1}) + D_k)   (56)

Their (57) updates the raw second moment, which would cancel at large positions. We carry the
covariance ``P`` instead: each pair of modes has ``C_k P C_k' + Sigma^x_k``, and ``merge`` adds the
spread of the pairs' means.

Their ``k``, ``r_{k-1}`` and ``r_k`` are ``t``, ``j`` and ``k`` here, and ``w`` is ``bank.origin``.
In a ``PairTable``, ``forward`` is ``C_k'``, ``noise`` is ``Sigma^x_k``, and ``linear`` gives
``D_k`` and the whitened residual of (63). With the optimal ``F2`` of (64), ``C_k``, ``D_k`` and
``Sigma^x_k`` do not depend on ``r_{k-1}``. The table is then ``shared``, and one step after the
merge serves every pair.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.log_weights import normalize
from skjmls._core.algebra.small_matrices import add_combination, clear, merge
from skjmls._core.compiling.jit import kernel
from skjmls._core.compiling.padding import aligned
from skjmls._core.recursions.hmm import Chain
from skjmls._core.recursions.kalman import make_gains, step
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints

from .filter_output import Report
from .imm_gpb2 import Bank, empty_bank, finish_row


class PairTable(NamedTuple):
    """By (first or later row, previous mode, mode); ``w`` is the padded number of states."""

    linear: Floats  # from (y, previous y, u_state, u, previous u, 1) to [f | whitened innovation]
    log_scale: Floats
    forward: Floats  # (..., n, w): F'
    noise: Floats  # (..., n, w)
    shared: bool  # F, f and the noise do not depend on the previous mode


def exact_filter(report: Report, table: PairTable, chain: Chain, series: Series) -> None:
    """Filter; a missing cell counts as zero, so only the rows before a gap are right."""
    n_modes, n = table.noise.shape[2:4]
    bank, length, width = empty_bank(n_modes, make_gains(n, 0)), *table.linear.shape[3:]
    mapped, data = aligned(n_modes, n_modes, width), np.ones((1, length))
    _filter(
        bank, report, table, chain, series.age, series.y, series.u, series.u_state, mapped, data
    )


@kernel
def _filter(
    bank: Bank,
    report: Report,
    table: PairTable,
    chain: Chain,
    age: Ints,
    y: Floats,
    u: Floats,
    u_state: Floats,
    mapped: Floats,
    data: Floats,
) -> None:
    n_modes, m, q, w = len(bank.proba), y.shape[1], u.shape[1], table.noise.shape[4]
    for t in range(len(age)):
        later, log_trans = min(age[t], 1), chain.log_trans[chain.move[t]]
        for i in range(m):
            data[0, m + i], data[0, i] = data[0, i], 0.0 if np.isnan(y[t, i]) else y[t, i]
        for i in range(2 * m, 2 * m + q):
            data[0, i + 2 * q] = data[0, i + q]
            data[0, i], data[0, i + q] = u_state[t, i - 2 * m], u[t, i - 2 * m]
        for k in range(n_modes):
            clear(mapped[k], n_modes)
            for j in range(n_modes):
                add_combination(
                    mapped[k], j, data, 0, table.linear[later, j, k], data.shape[1], mapped.shape[2]
                )
                size = 0.0
                for i in range(w, w + m):
                    size += mapped[k, j, i] ** 2
                prior = bank.log_proba[j] + log_trans[j, k]
                bank.origin[k, j] = prior + table.log_scale[later, j, k] - 0.5 * size
        for k in range(n_modes):
            report.log_proba[t, k] = normalize(bank.origin[k], bank.origin[k], n_modes)
            if table.shared:
                merge(bank.spare[k, 0], bank.belief, bank.origin[k], n_modes)
        for k in range(n_modes):
            for j in range(1 if table.shared else n_modes):
                F, noise = table.forward[later, j, k], table.noise[later, j, k]
                key = (later * n_modes + j) * n_modes + k
                source = bank.spare[k, 0] if table.shared else bank.belief[j]
                out = bank.belief[k] if table.shared else bank.spare[k, j]
                step(bank.gains, 0, key, F, noise, mapped[k], j, 0.0, source, out)
        for k in range(0 if table.shared else n_modes):
            merge(bank.belief[k], bank.spare[k], bank.origin[k], n_modes)
        finish_row(bank, report, t)
