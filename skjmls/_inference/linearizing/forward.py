"""Filter a nonlinear model: linearise a row, tabulate it, step through it, and go on."""

from typing import NamedTuple

import numpy as np

from skjmls._core.filters.filter_output import Report, make_report
from skjmls._core.filters.runner import GPB2, Method, Runner
from skjmls._core.linearize.row import filter_rows
from skjmls._core.table.arrays import ByEquation, System
from skjmls._core.table.fill import allocate, fill
from skjmls._core.table.lags import unlag
from skjmls._core.table.pieces import cut_by_kind
from skjmls._core.table.piecewise import PartTable, Tables, between_variants, filter_scales
from skjmls._core.table.rows import Moves, dimensions
from skjmls._core.table.series import Series, Slots
from skjmls._core.table.student_rows import fill_student, student_table
from skjmls._core.table.switching import transitions
from skjmls._model.nonlinear import NonlinearJMLS

from .equations import Beliefs
from .row_by_row import LOST, RowByRow, warn_of_lost_track


class Forward(NamedTuple):
    """A filter's pass. The table has the matrices of only its last row."""

    system: System  # on which a linear filter gives the same results
    tables: Tables
    report: Report
    about: ByEquation[Beliefs]  # for every row only if they were kept
    lost_at: int | None  # the first row by which a track was lost, counted in its sequence

    def warn(self) -> "Forward":
        """Say if a track was lost."""
        if self.lost_at is not None:
            warn_of_lost_track(self.lost_at)
        return self


def forward(
    model: NonlinearJMLS,
    series: Series,
    method: Method = GPB2,
    states: bool = False,
    keep: bool = False,
    linear: System | None = None,
) -> Forward:
    """Filter a series; the ``linear`` arrays may take the place of the model's."""
    linear = linear or model._linear_system(series.u)
    moves = transitions(linear, series)
    return run_forward(RowByRow(model, linear, series, moves, keep), series, moves, method, states)


def run_forward(
    linearizer: RowByRow, series: Series, moves: Moves, method: Method, states: bool = False
) -> Forward:
    """Do the same with any linearizer."""
    n_rows = len(series)
    system, slot = linearizer.system, np.array([0, 1, 0], np.int64)  # its bounds, and its row
    plain, slots = unlag(system, series), Slots(np.zeros(n_rows, np.int64), slot[2:], slot[:2])
    student = None
    if scales := filter_scales(system, series):
        moves = between_variants(moves, len(scales[0].scales))
        student = student_table(plain, series.blind(), slots, moves, *scales)
        precision = np.full((n_rows * states, student.rows.const.shape[1]), -np.inf)
        student = student._replace(tails=student.tails._replace(precision=precision))
    rows, scratch = (
        (student.rows, student.scratch) if student else allocate(plain, series, slots, moves)
    )
    table = PartTable(system, series, plain, rows, scratch, student and student.tails)
    runner, strains = Runner(rows, table.tails, method), np.zeros(n_rows, np.int64)
    report = make_report(*dimensions(rows), states, series.gappy if states else None)
    is_compiled, t = linearizer.is_compiled and not (student or runner.swarm), 0
    while t < n_rows:
        if is_compiled:
            arrays = linearizer.work, runner.bank, report, rows, scratch, plain, slot, strains
            if (t := filter_rows(*arrays, method.name == "imm", t)) == n_rows:
                break
        linearizer.linearize(runner.bank, t, series.age)
        strains[t], slots.order[0], runner.bank.gains.key[0] = linearizer.work.strain[0], t, -1
        if student:
            fill_student(student, plain, series, slots)
        else:
            fill(rows, scratch, plain, series.y, slots)
        if series.log_weight is not None:
            rows.const[t] += series.log_weight[t]
        runner.run(report, t, t + 1)
        t += 1
    about = ByEquation(*(Beliefs(each.about_mean, each.about_cov) for each in linearizer.equations))
    lost_at = int(series.age[(strains >= LOST).argmax()]) if strains.max() >= LOST else None
    return Forward(system, Tables(cut_by_kind(series, None), [table]), report, about, lost_at)
