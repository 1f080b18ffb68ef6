"""The filter inside a stream: one row at a time, on tables that it fills again and again.

A row that misses no cell and no lag has a table of the model's own size. Any other has one that
holds all its cells and lags as states, whose matrices so depend on few things.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from skjmls._core.filters.filter_output import Report, make_report
from skjmls._core.filters.imm_gpb2 import Bank
from skjmls._core.filters.runner import Runner
from skjmls._core.table.arrays import System
from skjmls._core.table.fill import fill, refill_row
from skjmls._core.table.lags import Unlagged, unlag
from skjmls._core.table.piecewise import between_variants, filter_scales
from skjmls._core.table.rows import Moves, dimensions, moves, weighted
from skjmls._core.table.series import Series
from skjmls._core.table.shared_terms import HUGE, take_out_shared
from skjmls._core.table.student_rows import StudentTable, fill_student, student_table
from skjmls._core.table.tabulate import gaussian_rows
from skjmls._core.table.tails import Residuals, has_tails
from skjmls._core.types import Floats
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.filtering.resuming import Belief
from skjmls._inference.forecasting.one_step import Before, Mixture, mixture, with_discrete_outputs
from skjmls._inference.moments.estimates import require_finite
from skjmls._inference.moments.mixtures import merged, split_beliefs

# An empty row scores 0, from which the pairs of modes that GPB2 skips take less than this.
_SKIPPED = 0.01


class RowTable:
    """A table of one row, with the filter's memory in its modes and states."""

    def __init__(self, system: System, row: Series, holds: bool, choice: Any) -> None:
        n_cells = (row.n_lags + 1) * system.n_obs
        self.row, self.holds = replace(row, held=np.full((1, n_cells), holds)), holds
        blind = replace(self.row, y=np.full_like(row.y, np.nan))  # which always has a density
        self._slots, self._plains = row.slots(True), dict[int, Unlagged]()
        self._plain, components = unlag(system, blind), filter_scales(system, blind)
        self.n_variants = len(components[0].scales) if components else 1
        own = between_variants(moves(system, row.age), self.n_variants)
        self._student: StudentTable | None = None
        if components:
            self._student = student_table(self._plain, blind, self._slots, own, *components)
            self.rows, tails, self._scratch, _ = self._student
        else:
            (self.rows, self._scratch), tails = gaussian_rows(self._plain, blind, True, own), None
        self.runner = Runner(self.rows, tails, choice)
        self.report = make_report(*dimensions(self.rows))
        self.memory, self._kind = self.runner.memory(), None
        self._const = self.rows.const if tails is None else tails.leftover
        self._regressors = np.zeros((1, system.n_inputs + n_cells - system.n_obs))
        self._df = system.df if has_tails(system) and not components else None

    def tabulate(self, system: System, varies: bool) -> None:
        """Put the row in the table, keeping the matrices if they are those of the last row."""
        row, scratch, regressors = self.row, self._scratch, self.row.u
        if row.n_lags:
            regressors, n_inputs = self._regressors, row.u.shape[1]
            regressors[:, :n_inputs] = row.u
            regressors[:, n_inputs:] = 0.0 if self.holds else row.flat_lags
        kind: Any = (age := int(row.age[0])), np.isnan(row.y).tobytes()
        if kind == self._kind and not varies:
            maps = scratch.linear, scratch.log_scale, scratch.vectors
            refill_row(self.rows.shift, self._const, *maps, row.y, regressors, row.u_state)
        else:
            if age not in self._plains or (varies and self._plains[age].system is not system):
                self._plains[age] = unlag(system, row)._replace(u=regressors)
            self._kind, self._plain, self.runner.bank.gains.key[0] = None, self._plains[age], -1
            if self._student:
                fill_student(self._student, self._plain, row, self._slots)
            else:
                fill(self.rows, scratch, self._plain, row.y, self._slots)
            self._kind, self.rows.move[0] = kind, min(age, 1)
        if self._df:
            n_seen = np.count_nonzero(~np.isnan(row.y), axis=1, keepdims=True)
            peak = scratch.log_scale
            self._const[:] = Residuals(2 * (peak - self._const), peak, n_seen).log_density(self._df)
        if self._student:  # whose own terms are not in it
            self.rows.const[:] = 0.0
        weighted(self.rows, row.log_weight)

    def set_moves(self, own: Moves) -> None:
        """Take new transitions between the model's modes."""
        own = own if self.n_variants == 1 else between_variants(own, self.n_variants)
        self.rows.trans[:], self.rows.log_trans[:] = own.trans, own.log_trans

    def mixture(self, whole: tuple[System, Floats] | None = None) -> Mixture:
        """Return the law of the tabulated row, or of the ``whole`` system and its inputs."""
        bank = self.runner.bank
        beliefs = np.where((bank.log_proba > -np.inf)[:, None, None], bank.belief, 0.0)
        before = Before(self._slots.of_row, bank.log_proba[None], *split_beliefs(beliefs[None]))
        if whole is None:
            return mixture(self._plain, self.rows, before)
        return with_discrete_outputs(*whole, self._plain, self.rows, before)

    def run(self, shared: float | None = None) -> float:
        """Filter the tabulated row, and undo that if it overflows.

        After a huge score it runs again, without the ``shared`` term of the modes.
        """
        runner, before = self.runner, [array.copy() for array in self.memory]
        rng = runner.method.rng if runner.swarm else None
        random_state = rng.bit_generator.state if rng else None
        runner.run(self.report, 0, 1)
        score = float(self.report.log_likelihood[0]) + (shared or 0.0)
        if math.isfinite(score) and (score >= -HUGE or shared is not None):
            return score
        for array, old in zip(self.memory, before, strict=True):
            array[:] = old
        if rng and random_state:
            rng.bit_generator.state = random_state
        require_finite(np.array(score))
        return self.run(float(take_out_shared(self.rows, self._plain, self.row)[0]))


class RowFilter:
    """Filters whatever is in ``row``, whose arrays the caller keeps up to date."""

    def __init__(self, method: Filter, system: System, row: Series, varies: bool) -> None:
        self.choice, self._system, self._row = method.choice(), system, row
        self._varies, self._tables = varies, dict[bool, RowTable]()
        self._current = self._table(holds=False)

    def _table(self, holds: bool) -> RowTable:
        if holds not in self._tables:
            self._tables[holds] = RowTable(self._system, self._row, holds, self.choice)
        return self._tables[holds]

    @property
    def report(self) -> Report:
        """The results for the last row, in its table's modes and states."""
        return self._current.report

    @property
    def bank(self) -> Bank:
        """The filter's memory after the last row."""
        return self._current.runner.bank

    def belief(self) -> Belief:
        """Return that by the model's modes and states."""
        system, bank = self._system, self.bank
        return Belief.of(bank.belief, bank.log_proba, system.n_modes, system.n_states)

    def prepare(self, system: System, own: Moves | None) -> RowTable:
        """Tabulate the row, with its ``own`` transitions if it has any, but do not filter it."""
        row, last = self._row, self._current
        table = self._table(row.n_lags > 0 and math.isnan(row.y.sum() + row.lags.sum()))
        table.tabulate(system, self._varies)
        if own is not None:
            table.set_moves(own)
        if table is not last:
            table.runner.take_over(last.runner, system.n_modes, table.report, 0)
            for beliefs in (each for each in table.memory if table.holds and each.ndim > 2):
                beliefs[..., -1, system.n_states : system.n_states + row.lags.size] = (
                    row.lags.ravel()
                )
        return table

    def advance(self, table: RowTable) -> float:
        """Filter the row that was prepared, and return its score."""
        score, self._current = table.run(), table
        row = self._row
        is_weighted = row.log_weight is not None and row.log_weight.any()
        return 0.0 if abs(score) < _SKIPPED and np.isnan(row.y).all() and not is_weighted else score

    @contextmanager
    def unmoved(self) -> Iterator[None]:
        """Put the filter back afterwards."""
        table, rng = self._current, self.choice.rng
        before = [each.copy() for each in table.memory]
        random_state = rng and rng.bit_generator.state
        try:
            yield
        finally:
            self._current = table
            for array, old in zip(table.memory, before, strict=True):
                array[:] = old
            if rng and random_state:
                rng.bit_generator.state = random_state

    def memory(self) -> list[Floats]:
        """Return the beliefs and the weights, without padding."""
        size = self.report.mean.shape[1]
        return [(a[..., :size] if a.ndim > 2 else a).copy() for a in self._current.memory]

    def resume(self, saved: list[Floats], has_fixed_scales: bool) -> None:
        """Take up what ``memory`` gave, once the row has its lags.

        Older streams always held their lags, and had a variant for each of several fixed scales.
        """
        system, (beliefs, _, log_proba, *particles) = self._system, saved
        holds = system.n_lags > 0 and beliefs.shape[2] > system.n_states
        table = self._current = self._table(
            bool(np.isnan(self._row.lags).any()) if has_fixed_scales else holds
        )
        n_saved, size = len(log_proba) // system.n_modes, table.report.mean.shape[1]
        if has_fixed_scales:
            mode, component = np.divmod(np.arange(len(log_proba)), n_saved)
            becomes = mode * table.n_variants + (component == n_saved - 1) * (table.n_variants > 1)
            saved = _merged(beliefs, log_proba, becomes, len(table.memory[1]))
            saved += [*particles[:3], becomes[particles[3]]] if particles else []
        for array, old in zip(
            table.memory, saved, strict=False
        ):  # with no state it has no particles
            if array.ndim > 2:
                array[..., :size, :size] = old[..., :size, :size]
                array[..., size, :size] = old[..., -1, :size]
            else:
                array[:] = old


def _merged(beliefs: Floats, log_proba: Floats, becomes: Floats, n_modes: int) -> list[Floats]:
    """Return a bank's beliefs, probabilities and their logarithms, with its modes in groups."""
    log_weights = np.where(becomes == np.arange(n_modes)[:, None], log_proba, -np.inf)
    totals, mean, cov = merged(log_weights, *split_beliefs(beliefs))
    return [np.concatenate([cov, mean[:, None]], axis=1), np.exp(totals), totals]
