"""Online EM: running statistics, to which each block of rows adds its own.

They are the statistics that ``saem`` averages. A block's are taken under the latest parameters,
given the filter's belief at the row before it. They have the right expectation however short the
block is, so the truth stays a fixed point. See Cappé, *Online EM algorithm for hidden Markov
models*.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.filtering.filter import Filter, last_rows
from skjmls._inference.filtering.resuming import Belief, after
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.em.e_step import Statistics, joined, restate, weighted_sum
from skjmls._learning.em.problem import Problem
from skjmls._learning.options import Options
from skjmls._learning.reporting.user_units import as_model
from skjmls._learning.setup import Setup
from skjmls._model.jmls import JMLS
from skjmls._model.varying import base_of

from .arrivals import Arrivals


class End(NamedTuple):
    """The end of a sequence so far."""

    rows: Arrivals  # the last, and those that are its lags or hold its delayed inputs
    belief: Belief  # the filter's, at the last row


class _Fixed(NamedTuple):
    """A system where a filter expects a model."""

    system: System

    def _system(self, u: Floats) -> System:
        return self.system


@dataclass(frozen=True)
class Running:
    """Parameters in standard units, with the statistics that gave them."""

    options: Options
    setup: Setup
    system: System
    statistics: Statistics | None
    ends: dict[int, End]  # by sequence

    @property
    def model(self) -> JMLS:
        """The parameters in the data's units."""
        return base_of(as_model(self.options, self.setup, self.system))

    def problem(self, rows: Arrivals) -> Problem:
        """Return the problem on some rows, which are by sequence."""
        series = self.setup.standardized(rows.series(self.options))
        return replace(self.setup.problem, series=series, labels=rows.known_modes)

    def _ends(self, system: System, series: Series, rows: Arrivals) -> dict[int, End]:
        """Filter a series whose rows are the last of ``rows``."""
        last, found = Filter(_Fixed(system)).last(series, Workers()), {}
        n_kept = 1 + max(self.options.n_lags, self.options.input_delay)
        for i, row in enumerate(last_rows(series) + rows.n_rows - len(series)):
            own = rows.take(slice(max(row + 1 - n_kept, 0), row + 1))
            own = own.take(own.sequence == own.sequence[-1])
            belief = Belief.of(last.beliefs[i], last.log_proba[i], system.n_modes, system.n_states)
            if (label := own.labels[-1]) >= 0:
                belief = belief._replace(proba=np.eye(system.n_modes)[label])
            found[int(own.sequence[-1])] = End(own, belief)
        return found

    def ends_of(self, rows: Arrivals) -> dict[int, End]:
        """Filter sequences from their start."""
        return self._ends(self.system, self.problem(rows).series, rows)

    def _going_on(self, end: End, rows: Arrivals) -> tuple[Statistics, dict[int, End]]:
        rows, first = end.rows.followed_by(rows), end.rows.n_rows - 1
        problem = self.problem(rows)
        system, series = after(end.belief, self.system, problem.series.take(slice(first, None)))
        statistics = problem.take(slice(first, None), series).statistics(system)
        statistics = statistics._replace(starts=0 * statistics.starts)
        return statistics, self._ends(system, series, rows)

    def after_e_step(
        self, block: Arrivals, old_weight: float, weight: float
    ) -> tuple["Running", float]:
        """Add a block's statistics to the old ones, each times a weight; also score the block."""
        block, parts = block.by_sequence(), []
        is_new = np.ones(block.n_rows, bool)
        for sequence, first, count in zip(
            *np.unique(block.sequence, return_index=True, return_counts=True), strict=True
        ):
            own, end = slice(first, first + count), self.ends.get(int(sequence))
            is_unbroken = block.age[own][-1] - block.age[first] == count - 1
            if end and is_unbroken and end.rows.age[-1] + 1 == block.age[first]:
                parts.append(self._going_on(end, block.take(own)))
                is_new[own] = False
        if is_new.any():
            rows = block.take(is_new)
            parts.append((self.problem(rows).statistics(self.system), self.ends_of(rows)))
        found = joined([statistics for statistics, _ in parts])
        if not np.isfinite(found.log_likelihood):
            raise ValueError(
                "These rows have no finite likelihood under the model so far, so they were "
                "refused. Check their scale, and any known modes."
            )
        old = [] if self.statistics is None else [(old_weight, self.statistics)]
        ends = self.ends | {key: end for _, ends in parts for key, end in ends.items()}
        total = weighted_sum([*old, (weight, found)])
        score = found.log_likelihood - self.setup.units.log_jacobian(block.y)
        return replace(self, statistics=total, ends=ends), score

    def after_m_step(self) -> "Running":
        """Return the parameters that the statistics favour."""
        assert self.statistics is not None
        problem = self.setup.problem
        system = problem.m_step(self.system, self.statistics)
        statistics = restate(self.statistics, problem.structure, self.system, system)
        return replace(self, system=system, statistics=statistics)
