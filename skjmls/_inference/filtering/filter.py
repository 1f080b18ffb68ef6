"""Causal estimates: GPB2, IMM and the Rao-Blackwellised particle filter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.filters.filter_output import Report, make_report
from skjmls._core.filters.runner import Method, run_filter
from skjmls._core.smoothers.running_moments import Moments
from skjmls._core.table.arrays import System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.held_cells import places
from skjmls._core.table.piecewise import PartTable, Tables, filter_tables
from skjmls._core.table.rows import dimensions
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.discrete.estimates import filtered_by_mode, with_every_output
from skjmls._inference.discrete.split import Columns
from skjmls._inference.discrete.stand_in import stand_in
from skjmls._inference.linearizing.as_model import as_model
from skjmls._inference.linearizing.forward import forward
from skjmls._inference.moments.estimates import (
    Estimates,
    assemble_parts,
    concatenate,
    needs_states_by_mode,
    row_scores,
)
from skjmls._inference.moments.filling import scattered_rows
from skjmls._inference.moments.mixtures import merged_variants, split_beliefs
from skjmls._inference.parallel.workers import Workers, blocks, generator
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.varying import VaryingJMLS, linear_part

from .long_gaps import with_trusted_gaps

# From a row's inputs, and those of any row before, to arrays that last until the next call.
RowWriter = Callable[[Floats, Floats | None], System]


class Filtered(NamedTuple):
    """A filter's ``Estimates``, and its scores."""

    proba: Floats
    mean: Floats
    cov: Floats
    obs_mean: Floats
    obs_weight: Floats
    obs_var: Floats
    log_likelihood: Floats  # (T,)

    @property
    def estimates(self) -> Estimates:
        """The moments alone."""
        return Estimates(*self[:-1])


class Last(NamedTuple):
    """A filter at each sequence's last row, by the model's modes."""

    beliefs: Floats  # about the states, and after them every cell of that row and of its lags
    log_proba: Floats


@dataclass(frozen=True)
class Filter:
    """A choice of filter for a model."""

    model: Any
    method: str = "gpb2"
    n_particles: int = 0
    seed: int = 0

    def system(self, series: Series) -> System:
        """Return the model's arrays for a series; a nonlinear one's, as this filter meets them."""
        if isinstance(self.model, NonlinearJMLS):
            return forward(self.model, series, self.choice()).warn().system
        return self.model._system(series.u)

    def tabulate(self, series: Series) -> Tables:
        """Return the series' tables. Particles are drawn only where there is a state."""
        system, merges = self.system(series), self.method != "particle"
        series = with_trusted_gaps(system, series) if merges else series
        if is_discrete(system):
            system, series = stand_in(system, series, self.choice())
        return filter_tables(system, series, may_bridge=merges)

    def row_writer(self, example: Floats) -> RowWriter | None:
        """Return a function for a stream's linear arrays, if they depend on the row."""
        if not isinstance(model := linear_part(self.model), VaryingJMLS):
            return None
        write = model._row_writer(example)
        return lambda u, previous: write(u)

    def resumable(self) -> "Filter":
        """Return the form whose beliefs hold all that later rows depend on."""
        return self

    def choice(self, block: int = 0) -> Method:
        """Return the filter for one block of sequences."""
        rng = generator(self.seed, block) if self.method == "particle" else None
        return Method(self.method, self.n_particles, rng)

    def run(self, series: Series, workers: Workers, states: bool = True) -> Filtered:
        """Filter every sequence."""
        tasks = [(series.take(rows), states, i) for i, rows in enumerate(blocks(series))]
        return concatenate(workers.map(self.run_block, tasks, steps=1))

    def _reports(self, series: Series, states: bool, block: int) -> tuple[Tables, list[Report]]:
        if isinstance(self.model, NonlinearJMLS):
            found = forward(self.model, series, self.choice(block), states).warn()
            return found.tables, [found.report]
        tables = self.tabulate(series)
        tables = with_precision(tables) if states else tables
        reports = [report_for(part, states) for part in tables.parts]
        return tables, run_filter(tables, reports, self.choice(block), all_logs=False)

    def run_block(self, series: Series, states: bool, block: int) -> Filtered:
        """Filter one block of sequences."""
        if is_discrete(self.model):
            return self._through_a_stand_in(series, states, block)
        tables, reports = self._reports(series, states, block)
        scores = tables.cut.gather([report.log_likelihood for report in reports])
        moments = list(map(filtered_moments, tables.parts, reports))
        scores = row_scores(scores, series)
        return Filtered(*assemble_parts(tables, series, moments, causal=True), scores)

    def _through_a_stand_in(self, series: Series, states: bool, block: int) -> Filtered:
        system = self.system(series)
        gaussian = stand_in(system, series, self.choice(block))
        model, rows = as_model(*gaussian)
        found = replace(self, model=model).run_block(rows, states, block)
        by_mode = filtered_by_mode(filter_tables(*gaussian)) if states and system.n_states else None
        estimates = with_every_output(system, series, found.estimates, by_mode)
        return Filtered(*estimates, found.log_likelihood)

    def last(self, series: Series, workers: Workers) -> Last:
        """Filter every sequence, for what the rows after it depend on."""
        tasks = [(series.take(rows), i) for i, rows in enumerate(blocks(series))]
        return concatenate(workers.map(self.resumable()._last_of_block, tasks, steps=1))

    def _last_of_block(self, series: Series, block: int) -> Last:
        tables, is_last = self.tabulate(series), np.roll(series.age == 0, -1)
        wanted = [part.own_rows(is_last) for part in tables.cut.parts]
        reports = [
            make_report(*dimensions(part.rows), states=False, keep=rows)
            for part, rows in zip(tables.parts, wanted, strict=True)
        ]
        reports = run_filter(tables, reports, self.choice(block))
        row_scores(tables.cut.gather([report.log_likelihood for report in reports]), series)
        found = concatenate(map(_with_every_cell, tables.parts, reports, wanted))
        sources = (np.arange(len(series))[part.source] for part in tables.cut.parts)
        order = np.argsort(np.concatenate([*map(np.take, sources, wanted)]))
        if is_discrete(self.model) and series.n_lags:
            found = found._replace(beliefs=_among_all_cells(found.beliefs, self.system(series)))
        return Last(found.beliefs[order], found.log_proba[order])


def _among_all_cells(gaussian: Floats, system: System) -> Floats:
    """Widen beliefs about the Gaussian cells. Nothing reads the others, which are left at zero."""
    columns, n, n_rows = Columns.of(system), system.n_states, system.n_lags + 1
    old, new = (
        np.append(np.arange(n), n + cells)
        for cells in (columns.sensor_cells(n_rows), columns.gaussian_cells(n_rows))
    )
    mean, cov = split_beliefs(gaussian)
    out = beliefs(*gaussian.shape[:2], n=n + n_rows * system.n_obs)
    out[..., -1, new], out[..., new[:, None], new] = mean[..., old], cov[..., old[:, None], old]
    return out


def last_rows(series: Series) -> Ints:
    """Return the last row of each sequence."""
    return series.starts + series.lengths - 1


def with_precision(tables: Tables) -> Tables:
    """Have a filter on these tables sum each row's ``1 / scale``."""

    def summing(part: PartTable) -> PartTable:
        if part.tails is None:
            return part
        precision = np.full(part.rows.const.shape, -np.inf)
        return part._replace(tails=part.tails._replace(precision=precision))

    return tables._replace(parts=list(map(summing, tables.parts)))


def report_for(part: PartTable, states: bool) -> Report:
    """Allocate for the mode probabilities, and if asked for all that the estimates need."""
    system, series = part.system, part.series
    keep = scattered_rows(system, series) if states else None
    by_mode = states and needs_states_by_mode(system, series)
    return make_report(*dimensions(part.rows), states, keep, by_mode, series.way_out)


def precision_by_mode(part: PartTable, report: Report) -> Floats:
    """Return the mean of ``1 / scale`` given each of the table's modes, if the filter summed it."""
    if part.tails is None or not len(part.tails.precision):
        return np.empty(0)
    known = (part.tails.precision > -np.inf) & (report.log_proba > -np.inf)
    weight = np.where(known, report.log_proba + report.log_likelihood[:, None], 0.0)
    return np.exp(np.minimum(np.where(known, part.tails.precision, 0.0) - weight, 50.0)) + NOT_ZERO


def scatter_in(kept: Floats, proba: Floats, centre: Floats) -> Floats:
    """Return the second moments of beliefs by mode about a centre, times the probabilities."""
    mean, cov = split_beliefs(kept)
    apart = mean - centre[:, None]
    return proba[..., None, None] * (cov + apart[..., None] * apart[..., None, :])


def filtered_moments(part: PartTable, report: Report) -> Moments:
    """Read a report that ``report_for`` allocated."""
    rows = np.flatnonzero(report.keep >= 0)
    scatter = scatter_in(report.kept, report.proba[rows], report.mean[rows])
    precision = precision_by_mode(part, report)
    return Moments(report.proba, report.mean, report.cov, report.mode_sum, scatter, precision)


def _with_every_cell(part: PartTable, report: Report, rows: Ints) -> Last:
    """Merge each mode's variants in the rows that were kept, and add the cells that are known."""
    series, n, n_modes = part.series, part.system.n_states, part.system.n_modes
    log_proba, mean, cov = merged_variants(report.log_proba[rows], report.kept, n_modes)
    cells = np.hstack(
        [series.y[rows], series.flat_lags[rows]] if series.n_lags else [mean[:, 0, :0]]
    )
    size = n + cells.shape[1]
    spread = np.tile(
        np.eye(size, mean.shape[2]) * (np.arange(size) < n)[:, None], (len(rows), 1, 1)
    )
    row, cell = np.nonzero(series.held[rows])
    spread[row, n + cell, places(series.held[rows], n)[row, cell]], cells[row, cell] = 1.0, 0.0
    out = beliefs(len(rows), n_modes, n=size)
    out[..., size, :size] = mean @ spread.swapaxes(1, 2)
    out[..., size, n:size] += cells[:, None]
    out[..., :size, :size] = spread[:, None] @ cov @ spread.swapaxes(1, 2)[:, None]
    return Last(out, log_proba)
