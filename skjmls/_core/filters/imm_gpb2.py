"""Filters that keep one Gaussian for each mode.

After row ``t - 1``, mode ``j`` has probability ``mu_j`` and belief ``N_j``, and moves to ``k`` with
probability ``p_jk``. Let ``step_k`` be the Kalman step through row ``t`` under mode ``k``, which
gives a belief and a likelihood. Let ``merge`` be the Gaussian with a mixture's moments::

    m = sum_j w_j m_j,        P = sum_j w_j (P_j + (m_j - m) (m_j - m)')

Blom and Bar-Shalom's IMM merges first, and so takes ``K`` steps a row::

    c_k = sum_j mu_j p_jk,        w_{j|k} = mu_j p_jk / c_k
    new N_k, l_k = step_k(merge_j(w_{j|k}, N_j))
    new mu_k     = c_k l_k / Z

GPB2 (Kim's filter) steps every pair of modes and merges afterwards::

    N_jk, l_jk = step_k(N_j)
    a_k = sum_j mu_j p_jk l_jk,        w_{j|k} = mu_j p_jk l_jk / a_k
    new N_k    = merge_j(w_{j|k}, N_jk)
    new mu_k   = a_k / Z

In both, ``Z`` makes the new ``mu`` sum to one, and is the row's likelihood. In a ``Bank``, ``mu``
is ``proba``, ``N`` is ``belief``, ``w`` is ``origin`` and ``N_jk`` is ``spare[k, j]``. Both
filters resume from it, so a stream of single rows gives what one batch does.
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.log_weights import arrive, normalize, normalize_both
from skjmls._core.algebra.small_matrices import merge
from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.recursions import hmm
from skjmls._core.recursions.kalman import Gains, row_gains, step_row
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats

from .filter_output import Report, write_states


class Bank(NamedTuple):
    """The belief given each mode after the latest row, and work space."""

    belief: Floats  # (K,) beliefs
    proba: Floats  # (K,)
    log_proba: Floats
    spare: Floats  # (K, K) beliefs
    origin: Floats  # (K, K): P(previous mode | mode), by mode
    floor: Floats  # (K,): the least log probability at which GPB2 steps a pair into each mode
    gains: Gains
    # GPB2 skips a pair of modes whose log probability before the row is this far below the best
    # pair's, unless it is the best way into its mode. Only rough fits do that.
    least: float = -math.inf


def make_bank(rows: Rows) -> Bank:
    """Allocate a bank that is ready for the first row of a sequence."""
    return empty_bank(dimensions(rows).n_modes, row_gains(rows))


def empty_bank(n_modes: int, gains: Gains) -> Bank:
    """Do the same for any steps that ``gains`` has room for."""
    n = gains.root.shape[1]
    return Bank(
        beliefs(n_modes, n=n),
        np.full(n_modes, 1 / n_modes),
        np.full(n_modes, -math.log(n_modes)),
        beliefs(n_modes, n_modes, n=n),
        np.zeros((n_modes, n_modes)),
        np.zeros(n_modes),
        gains,
    )


def run_gpb2(rows: Rows, report: Report, negligible: float = 0.0) -> Report:
    """Filter a whole table. With no state that is the hidden Markov pass, which is quicker."""
    if not dimensions(rows).n_states:
        return report._replace(**hmm.forward(hmm.chain_of(rows), rows.const)._asdict())
    least = math.log(negligible) if negligible else -math.inf
    gpb2(make_bank(rows)._replace(least=least), report, rows)
    return report


@inline
def finish_row(bank: Bank, report: Report, t: int) -> None:
    """Normalise the row's mode weights, carry them forward and record the states."""
    n_modes = len(bank.proba)
    report.log_likelihood[t] = normalize_both(report.log_proba[t], report.proba[t], n_modes)
    for k in range(n_modes):
        bank.proba[k], bank.log_proba[k] = report.proba[t, k], report.log_proba[t, k]
    write_states(report, t, bank.belief)


@kernel
def imm(bank: Bank, report: Report, rows: Rows) -> None:
    """Run the interacting multiple model filter."""
    n_modes, mixed, origin = len(bank.proba), bank.spare[0], bank.origin[0]
    for t in range(len(rows.age)):
        trans, log_trans = rows.trans[rows.move[t]], rows.log_trans[rows.move[t]]
        for k in range(n_modes):
            report.log_proba[t, k] = arrive(origin, bank.proba, bank.log_proba, trans, log_trans, k)
            merge(mixed[k], bank.belief, origin, n_modes)
        for k in range(n_modes):
            report.log_proba[t, k] += step_row(bank.gains, rows, t, k, mixed[k], bank.belief[k])
        finish_row(bank, report, t)


@inline
def _set_floors(bank: Bank, rows: Rows, t: int, by_pair: bool) -> None:
    """Set each mode's floor for this row; it is infinite if the mode is ruled out."""
    n_modes, log_trans, top = len(bank.proba), rows.log_trans[rows.move[t]], -math.inf
    for k in range(n_modes):
        best = -math.inf
        if by_pair or rows.const[t, k] > -math.inf:
            for j in range(n_modes):
                best = max(best, bank.log_proba[j] + log_trans[j, k])
        bank.floor[k], top = best, max(top, best)
    for k in range(n_modes):
        best = bank.floor[k]
        bank.floor[k] = min(best, top + bank.least) if best > -math.inf else math.inf


@kernel
def gpb2(bank: Bank, report: Report, rows: Rows) -> None:
    """Run the GPB2 filter; a table with ``K * K`` modes holds one for each pair."""
    n_modes, origin = len(bank.proba), bank.origin
    stride = n_modes if rows.const.shape[1] > n_modes else 0
    for t in range(len(rows.age)):
        log_trans = rows.log_trans[rows.move[t]]
        _set_floors(bank, rows, t, stride > 0)
        for k in range(n_modes):
            if bank.floor[k] < math.inf:
                for j in range(n_modes):
                    origin[k, j] = -math.inf
        for j in range(n_modes):
            if bank.log_proba[j] == -math.inf:
                continue
            for k in range(n_modes):
                pair, prior = j * stride + k, bank.log_proba[j] + log_trans[j, k]
                if prior >= bank.floor[k] and prior + rows.const[t, pair] > -math.inf:
                    density = step_row(bank.gains, rows, t, pair, bank.belief[j], bank.spare[k, j])
                    origin[k, j] = prior + density
        for k in range(n_modes):
            if bank.floor[k] == math.inf:  # nothing will read its belief
                report.log_proba[t, k] = -math.inf
                continue
            report.log_proba[t, k] = normalize(origin[k], origin[k], n_modes)
            merge(bank.belief[k], bank.spare[k], origin[k], n_modes)
            for j in range(n_modes if len(report.origin) else 0):
                report.origin[t, k, j] = origin[k, j]
        finish_row(bank, report, t)
