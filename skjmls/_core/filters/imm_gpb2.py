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

Where a row says nothing of the previous state, as an empty row does, ``l_jk`` is the same for every
``j`` and the step is linear. The two filters then agree, so GPB2 also merges first.
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.log_weights import arrive, normalize, normalize_both
from skjmls._core.algebra.small_matrices import copy, merge
from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.recursions.kalman import Gains, row_gains
from skjmls._core.recursions.student.step import advance
from skjmls._core.recursions.student.work import Student
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats

from .filter_output import Report, write_states

# Student's step is dear, so GPB2 skips a pair of modes that is less probable before the row than
# these shares of both the best pair and the best way into its mode. That moves a row's score by
# 1e-5 nats on average, which is less than the step's own error.
_LEAST_OF_BEST, _LEAST_INTO_MODE = math.log(1e-5), math.log(1e-3)


class Bank(NamedTuple):
    """The belief given each mode after the latest row, and work space."""

    belief: Floats  # (K,) beliefs
    proba: Floats  # (K,)
    log_proba: Floats
    spare: Floats  # (K, K) beliefs
    origin: Floats  # (K, K): P(previous mode | mode), by mode
    staying: Floats  # (K, K): the log transitions that are left once the beliefs have been mixed
    floor: Floats  # (K,): the least log probability at which GPB2 steps a pair into each mode
    gains: Gains
    # GPB2 skips a pair of modes whose log probability before the row is this far below the best
    # pair's, unless it is the best way into its mode. Only fits with Gaussian steps do that.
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
        np.where(np.eye(n_modes) > 0, 0.0, -math.inf),
        np.zeros(n_modes),
        gains,
    )


@inline
def finish_row(bank: Bank, report: Report, t: int) -> None:
    """Normalise the row's mode weights, carry them forward and record the states."""
    n_modes = len(bank.proba)
    report.log_likelihood[t] = normalize_both(report.log_proba[t], report.proba[t], n_modes)
    for k in range(n_modes):
        bank.proba[k], bank.log_proba[k] = report.proba[t, k], report.log_proba[t, k]
    write_states(report, t, bank.belief)


@inline
def imm_rows(
    bank: Bank, report: Report, rows: Rows, student: Student | None, start: int, stop: int
) -> None:
    """Take IMM's step through some rows."""
    n_modes, mixed, origin = len(bank.proba), bank.spare[0], bank.origin[0]
    for t in range(start, stop):
        trans, log_trans = rows.trans[rows.move[t]], rows.log_trans[rows.move[t]]
        for k in range(n_modes):
            report.log_proba[t, k] = arrive(origin, bank.proba, bank.log_proba, trans, log_trans, k)
            merge(mixed[k], bank.belief, origin, n_modes)
        for k in range(n_modes):
            prior = report.log_proba[t, k]
            report.log_proba[t, k] = advance(
                student, bank.gains, rows, t, 0, k, prior, mixed[k], bank.belief[k]
            )
        finish_row(bank, report, t)


@inline
def _is_split(bank: Bank, student: Student) -> bool:
    """Say whether the last row left some mode more than its first variant."""
    found, n_variants = False, student.tails.mixture.shape[1]
    for first in range(0, len(bank.proba), n_variants):
        for k in range(first + 1, first + n_variants):
            found |= bank.log_proba[k] > -math.inf
    return found


@inline
def _ignores_the_state(rows: Rows, t: int) -> bool:
    """Say whether ``H`` is zero in every mode."""
    n, w = rows.noise.shape[1:]
    for entry in rows.entry[rows.slot[t]]:
        for i in range(n):
            for j in range(w, rows.forward.shape[2]):
                if rows.forward[entry, i, j] != 0.0:
                    return False
    return True


@helper
def _mix(bank: Bank, origins: Floats, trans: Floats, log_trans: Floats, t: int) -> None:
    """Move the beliefs and their weights into the next row's modes, as IMM does."""
    n_modes, mixed, origin, arrived = len(bank.proba), bank.spare[0], bank.origin[0], bank.floor
    for k in range(n_modes):  # GPB2 resumes from the logarithms alone
        bank.proba[k] = math.exp(bank.log_proba[k])
    for k in range(n_modes):
        arrived[k] = arrive(origin, bank.proba, bank.log_proba, trans, log_trans, k)
        merge(mixed[k], bank.belief, origin, n_modes)
        for j in range(n_modes if len(origins) else 0):
            origins[t, k, j] = origin[j]
    for k in range(n_modes):
        bank.log_proba[k] = arrived[k]
        copy(bank.belief[k], mixed[k], mixed.shape[1], mixed.shape[2])


@inline
def _set_floors(
    bank: Bank, rows: Rows, student: Student | None, log_trans: Floats, t: int, by_pair: bool
) -> None:
    """Set each mode's floor for this row; it is infinite if the mode is ruled out."""
    n_modes, top = len(bank.proba), -math.inf
    for k in range(n_modes):
        bank.floor[k] = -math.inf
    for j in range(n_modes):
        for k in range(n_modes if bank.log_proba[j] > -math.inf else 0):
            bank.floor[k] = max(bank.floor[k], bank.log_proba[j] + log_trans[j, k])
    for k in range(n_modes):
        bank.floor[k] = bank.floor[k] if by_pair or rows.const[t, k] > -math.inf else -math.inf
        top = max(top, bank.floor[k])
    least, into_mode = bank.least, 0.0
    if student is not None:  # a variant is kept apart just because it is improbable
        least = -math.inf if _is_split(bank, student) else _LEAST_OF_BEST
        into_mode = _LEAST_INTO_MODE
    for k in range(n_modes):
        best = bank.floor[k]
        bank.floor[k] = min(best + into_mode, top + least) if best > -math.inf else math.inf


@inline
def gpb2_rows(
    bank: Bank, report: Report, rows: Rows, student: Student | None, start: int, stop: int
) -> None:
    """Take GPB2's step through some rows."""
    n_modes, origin = len(bank.proba), bank.origin
    stride = n_modes if rows.const.shape[1] > n_modes else 0
    for t in range(start, stop):
        log_trans, reached = rows.log_trans[rows.move[t]], report.log_proba[t]
        is_mixed = student is None and rows.age[t] > 0 and not stride
        if is_mixed := is_mixed and _ignores_the_state(rows, t):
            _mix(bank, report.origin, rows.trans[rows.move[t]], log_trans, t)
            log_trans = bank.staying
        _set_floors(bank, rows, student, log_trans, t, stride > 0)
        for k in range(n_modes):
            reached[k] = -math.inf
        for j in range(n_modes):
            for k in range(n_modes if bank.log_proba[j] > -math.inf else 0):
                pair, prior = j * stride + k, bank.log_proba[j] + log_trans[j, k]
                if not (prior >= bank.floor[k] and prior + rows.const[t, pair] > -math.inf):
                    continue
                source, out = bank.belief[j], bank.spare[k, j]
                weight = advance(student, bank.gains, rows, t, j, pair, prior, source, out)
                if weight != -math.inf:
                    for other in range(n_modes if reached[k] else 0):
                        origin[k, other] = -math.inf
                    origin[k, j], reached[k] = weight, 0.0
        for k in range(n_modes):
            if reached[k]:  # it stays at minus infinity, and nothing will read its belief
                continue
            reached[k] = normalize(origin[k], origin[k], n_modes)
            merge(bank.belief[k], bank.spare[k], origin[k], n_modes)
            for j in range(n_modes if len(report.origin) and not is_mixed else 0):
                report.origin[t, k, j] = origin[k, j]
        finish_row(bank, report, t)


# Each filter is compiled twice, so that a Gaussian model never waits for Student's step.


@kernel
def imm(bank: Bank, report: Report, rows: Rows, start: int, stop: int) -> None:
    """Run the interacting multiple model filter over some rows."""
    imm_rows(bank, report, rows, None, start, stop)


@kernel
def student_imm(
    bank: Bank, report: Report, rows: Rows, start: int, stop: int, student: Student
) -> None:
    """Do the same under Student's t noise.

    Mixing would lose the variants that a row has kept apart, so the next row takes GPB2's step.
    """
    for t in range(start, stop):
        if _is_split(bank, student):
            gpb2_rows(bank, report, rows, student, t, t + 1)
        else:
            imm_rows(bank, report, rows, student, t, t + 1)


@kernel
def gpb2(bank: Bank, report: Report, rows: Rows, start: int, stop: int) -> None:
    """Run the GPB2 filter over some rows; a table with ``K * K`` modes holds one for each pair."""
    gpb2_rows(bank, report, rows, None, start, stop)


@kernel
def student_gpb2(
    bank: Bank, report: Report, rows: Rows, start: int, stop: int, student: Student
) -> None:
    """Do the same under Student's t noise."""
    gpb2_rows(bank, report, rows, student, start, stop)
