"""Causal estimates: GPB2, IMM and the Rao-Blackwellised particle filter."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.filters import imm_gpb2
from skjmls._core.filters.filter_output import Report, make_report
from skjmls._core.filters.particle_filter import particle_filter
from skjmls._core.filters.particle_set import make_swarm
from skjmls._core.table.arrays import System
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.table.series import Series
from skjmls._core.table.shared_terms import take_out_shared
from skjmls._core.table.tabulate import build_rows
from skjmls._core.types import Floats, Ints
from skjmls._model.varying import VaryingJMLS

from .estimates import Estimates, assemble, concatenate, needs_states_by_mode, row_scores
from .parallel import Workers, blocks, generator

# The particle filter returns to Python after this many rows, so that Ctrl-C is heard.
_STRETCH = 2000


class Filtered(NamedTuple):
    """A filter's ``Estimates``, its scores, and its beliefs at the end of each sequence."""

    proba: Floats
    mean: Floats
    cov: Floats
    obs_mean: Floats
    obs_weight: Floats
    log_likelihood: Floats  # (T,)
    last_beliefs: Floats  # (n_sequences, K) beliefs, in the table's modes and states
    last_log_proba: Floats  # (n_sequences, K)

    @property
    def estimates(self) -> Estimates:
        """The moments alone."""
        return Estimates(self.proba, self.mean, self.cov, self.obs_mean, self.obs_weight)


class Runner:
    """A filter's memory between rows, which lets it resume."""

    def __init__(self, rows: Rows, method: str, n_particles: int, rng: np.random.Generator) -> None:
        self.method, self.rng, self.bank = method, rng, imm_gpb2.make_bank(rows)
        self.swarm = make_swarm(rows, n_particles) if method == "particle" else None

    def memory(self) -> list[Floats]:
        """Return the arrays that carry the past."""
        bank, swarm = self.bank, self.swarm
        particles = [swarm.alive, swarm.belief, swarm.log_weight, swarm.mode] if swarm else []
        return [bank.belief, bank.proba, bank.log_proba, *particles]

    def run(self, report: Report, rows: Rows) -> None:
        """Filter more rows."""
        if self.swarm is None:
            (imm_gpb2.imm if self.method == "imm" else imm_gpb2.gpb2)(self.bank, report, rows)
            return
        for start in range(0, len(rows.age), _STRETCH):
            uniforms = self.rng.random(min(_STRETCH, len(rows.age) - start))
            particle_filter(self.bank, report, rows, self.swarm, uniforms, start)


@dataclass(frozen=True)
class Filter:
    """A choice of filter for a model."""

    model: Any
    method: str = "gpb2"
    n_particles: int = 0
    seed: int = 0

    def system(self, series: Series) -> System:
        """Return the model's arrays for a series."""
        return self.model._system(series.u)

    def tabulate(self, series: Series) -> tuple[System, Rows]:
        """Return those arrays, and the series' table."""
        system = self.system(series)
        return system, build_rows(system, series)

    @property
    def varies(self) -> bool:
        """Whether the model's arrays depend on the row."""
        return isinstance(self.model, VaryingJMLS)

    def row_system(self, u: Floats, previous: Floats | None) -> System:
        """Return the arrays for one row, given its inputs and those of the row before."""
        return self.model._system(u)

    def resumable(self) -> "Filter":
        """Return the form whose beliefs hold all that later rows depend on."""
        return self

    def runner(self, rows: Rows, block: int = 0) -> Runner:
        """Return the filter at its start."""
        return Runner(rows, self.method, self.n_particles, generator(self.seed, block))

    def run(self, series: Series, workers: Workers, states: bool = True) -> Filtered:
        """Filter every sequence."""
        tasks = [(series.take(rows), states, i) for i, rows in enumerate(blocks(series))]
        return concatenate(workers.map(self.run_block, tasks, steps=1))

    def run_block(self, series: Series, states: bool, block: int) -> Filtered:
        """Filter one block of sequences."""
        system, rows = self.tabulate(series)
        shared = take_out_shared(rows, system, series)
        by_mode = needs_states_by_mode(system, series)
        report = make_report(*dimensions(rows), states, last_rows(series), by_mode)
        if self.method == "gpb2" or not dimensions(rows).n_states:
            report = imm_gpb2.run_gpb2(rows, report)
        else:
            self.runner(rows, block).run(report, rows)
        report.log_likelihood[:] += shared
        return summarize(system, series, report)


def last_rows(series: Series) -> Ints:
    """Return the last row of each sequence."""
    return series.starts + series.lengths - 1


def summarize(system: System, series: Series, report: Report) -> Filtered:
    """Turn a report that kept each sequence's last row into a result."""
    scores = row_scores(report.log_likelihood, series)
    estimates = assemble(system, series, report.proba, report.mean, report.cov, report.mode_sum)
    return Filtered(*estimates, scores, report.kept, report.log_proba[last_rows(series)])
