"""Linearise, tabulate and filter row after row, up to the first that needs Python."""

from typing import NamedTuple

from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.filters.filter_output import Report
from skjmls._core.filters.imm_gpb2 import Bank, gpb2_rows, imm_rows
from skjmls._core.recursions.student.work import Student
from skjmls._core.table.fill import Scratch, fill_slots
from skjmls._core.table.lags import Unlagged
from skjmls._core.table.rows import Rows
from skjmls._core.table.student_rows import Extra, fill_student_slots
from skjmls._core.types import Ints

from .row import BEGIN, DONE, Linearizer, linearize_from


class Pass(NamedTuple):
    """A filter on a table that has one slot, which each row takes in turn."""

    linearizer: Linearizer
    bank: Bank
    report: Report
    rows: Rows
    scratch: Scratch
    plain: Unlagged
    order: Ints  # (1,) the row in the slot
    start: Ints  # the slot's bounds
    strains: Ints  # (T,) as in ``Linearizer``


@inline
def _take_row(own: Pass, t: int) -> None:
    """With lags ``plain`` has arrays of its own, which get the readings here."""
    work, system = own.linearizer, own.plain.system
    own.strains[t], own.order[0], own.bank.gains.key[0] = work.strain[0], t, -1
    _, n_modes, m, n = work.sensor.slope.shape
    for k in range(n_modes):
        for out in range(m - system.n_readings, m):
            system.obs_offset[t, k, out] = work.sensor.offset[t, k, out]
            for i in range(n):
                system.C[t, k, out, i] = work.sensor.slope[t, k, out, i]


@inline
def _is_linearized(own: Pass, t: int) -> bool:
    bank = own.bank
    stage = linearize_from(own.linearizer, bank.belief, bank.proba, bank.spare[0, 0], t, BEGIN)
    return stage == DONE


@inline
def _weigh(own: Pass, t: int) -> None:
    log_weight, n_table_modes = own.linearizer.discrete.log_weight, own.rows.const.shape[1]
    for k in range(n_table_modes if log_weight.size else 0):
        own.rows.const[t, k] += log_weight[t, k * log_weight.shape[1] // n_table_modes]


@kernel
def take_row(own: Pass, t: int) -> None:
    """Give the slot to a row that Python has linearised."""
    _take_row(own, t)


@kernel
def filter_rows(own: Pass, start: int, stop: int, is_imm: bool) -> int:
    """Run GPB2 or IMM under Gaussian noise; return the row at which it stopped."""
    for t in range(start, stop):
        if not _is_linearized(own, t):
            return t
        _take_row(own, t)
        y = own.linearizer.y
        if fill_slots(own.rows, own.scratch, own.plain, y, own.order, own.start) >= 0:
            return t
        _weigh(own, t)
        if is_imm:
            imm_rows(own.bank, own.report, own.rows, None, t, t + 1)
        else:
            gpb2_rows(own.bank, own.report, own.rows, None, t, t + 1)
    return stop


@kernel
def student_filter_rows(
    own: Pass, start: int, stop: int, student: Student, extra: Extra, kind: Ints, n_seen: Ints
) -> int:
    """Do the same with GPB2 under Student's t noise, given each row's entries of ``Tails``."""
    tails, y = student.tails, own.linearizer.y
    for t in range(start, stop):
        if not _is_linearized(own, t):
            return t
        _take_row(own, t)
        tails.kind[0], tails.n_seen[0] = kind[t], n_seen[t]
        if (
            fill_student_slots(
                own.rows, tails, own.scratch, extra, own.plain, y, own.order, own.start
            )
            >= 0
        ):
            return t
        _weigh(own, t)
        gpb2_rows(own.bank, own.report, own.rows, student, t, t + 1)
    return stop
