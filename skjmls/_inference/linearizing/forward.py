"""Filter a nonlinear model: linearise a row, tabulate it, step through it, and go on."""

from typing import NamedTuple

import numpy as np

from skjmls._core.filters.filter_output import Report, make_report
from skjmls._core.filters.runner import GPB2, Method, Runner
from skjmls._core.linearize.filtering import Pass, filter_rows, student_filter_rows, take_row
from skjmls._core.table.arrays import ByEquation, System
from skjmls._core.table.fill import allocate, fill
from skjmls._core.table.lags import unlag
from skjmls._core.table.pieces import cut_by_kind
from skjmls._core.table.piecewise import PartTable, Tables, between_variants, filter_scales
from skjmls._core.table.rows import Moves, dimensions, take, weighted
from skjmls._core.table.series import Series, Slots
from skjmls._core.table.student_rows import StudentTable, fill_student, scale_kinds, student_table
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


class LinearizingFilter:
    """A filter on a table with one slot, which each row takes once it is linearised."""

    def __init__(
        self,
        linearizer: RowByRow,
        series: Series,
        moves: Moves,
        method: Method,
        states: bool = False,
        conditional: bool = False,
    ) -> None:
        n_rows, system = len(series), linearizer.system
        self._linearizer, self._conditional = linearizer, conditional
        plain, first = unlag(system, series, conditional), np.zeros(1, np.int64)
        self._slots = slots = Slots(np.zeros(n_rows, np.int64), first, np.arange(2, dtype=np.int64))
        self._student: StudentTable | None = None
        student = None
        if scales := filter_scales(system, series):
            moves = between_variants(moves, len(scales[0].scales))
            student = student_table(plain, series.blind(), slots, moves, *scales)
            precision = np.full((n_rows * states, student.rows.const.shape[1]), -np.inf)
            student = student._replace(tails=student.tails._replace(precision=precision))
            self._student = student
            self._kinds = scale_kinds(plain, series, series.slots(True), conditional)
        rows, scratch = (
            (student.rows, student.scratch) if student else allocate(plain, series, slots, moves)
        )
        self.table = PartTable(system, series, plain, rows, scratch, student and student.tails)
        self.runner = Runner(rows, self.table.tails, method)
        self.report = make_report(*dimensions(rows), states, series.gappy if states else None)
        self.strains = np.zeros(n_rows, np.int64)
        filtering = linearizer.work, self.runner.bank, self.report
        self._pass = Pass(*filtering, rows, scratch, plain, slots.order, slots.start, self.strains)

    def _run_compiled(self, start: int, stop: int) -> int:
        """Go as far as a kernel can, and return the row reached."""
        runner, name = self.runner, self.runner.method.name
        if runner.swarm or not self._linearizer.is_compiled:
            return start
        if not (self._student and runner.student):
            return filter_rows(self._pass, start, stop, name == "imm")
        if name != "gpb2":
            return start
        own = runner.student, self._student.extra, *self._kinds
        return student_filter_rows(self._pass, start, stop, *own)

    def run(self, start: int, stop: int) -> None:
        """Filter more rows."""
        table, series, t = self.table, self.table.series, start
        while (t := self._run_compiled(t, stop)) < stop:
            self._linearizer.linearize(self.runner.bank, t, series.age)
            take_row(self._pass, t)
            if self._student:
                fill_student(self._student, table.plain, series, self._slots, self._conditional)
            else:
                fill(table.rows, table.scratch, table.plain, series.y, self._slots)
            if series.log_weight is not None:
                weighted(take(table.rows, slice(t, t + 1)), series.log_weight[t : t + 1])
            self.runner.run(self.report, t, t + 1)
            t += 1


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
    linearizer = RowByRow(model, linear, series, moves, keep)
    own = LinearizingFilter(linearizer, series, moves, method, states)
    own.run(0, len(series))
    about = ByEquation(*(Beliefs(each.about_mean, each.about_cov) for each in linearizer.equations))
    is_lost = own.strains >= LOST
    lost_at = int(series.age[is_lost.argmax()]) if is_lost.any() else None
    tables = Tables(cut_by_kind(series, None), [own.table])
    return Forward(linearizer.system, tables, own.report, about, lost_at)
