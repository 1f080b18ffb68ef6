"""The log-likelihood to first order about one system, from one sweep back over its table.

The table is made of *terms*: each group's matrices, the logarithms of the transitions, and what
Student's t noise adds. The sweep gives the derivative by every term. A nearby system's change in
log-likelihood is then a sum of products, for which no filter runs.

Where a step integrates Student's scale out, the table has no such terms. Each coordinate then takes
a pass of the filter.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skjmls._core.filters.filter_output import Report
from skjmls._core.smoothers.adjoint_sums import adjoint_sums
from skjmls._core.table.arrays import ARRAYS, ON_LAGS, SWITCHING, System
from skjmls._core.table.lags import unlag
from skjmls._core.table.piecewise import Tables
from skjmls._core.table.series import Series
from skjmls._core.table.switching import transitions
from skjmls._core.table.tabulate import known_residuals
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints

from .groups import Grouped
from .term_gradients import EQUATIONS, by_group, term_gradients

# The arrays that act only through the terms. A change in any other needs a filter pass.
_COVERED = {*EQUATIONS, *ON_LAGS, *SWITCHING, "init_mean", "init_cov", "transmat", "startprob"}
_UNCOVERED = ARRAYS.keys() - _COVERED


class _Examples(NamedTuple):
    """One row for each group of a part's rows."""

    series: Series
    of_system: Ints  # their rows in a system that has one for each group of inputs


def _terms(system: System, data: Grouped, examples: list[_Examples]) -> list[dict[str, Floats]]:
    """Return the transitions' terms, and then each part's."""
    series, whole = data.series, system.take(data.group)
    terms = [{"log_trans": transitions(whole, series).log_trans}]
    if has_tails(system):
        return [*terms, {"const": known_residuals(whole, series, True).log_density(system.df)}]
    plains = (unlag(system.take(each.of_system), each.series, True) for each in examples)
    return terms + [
        by_group(plain, each.series) for plain, each in zip(plains, examples, strict=True)
    ]


def _flat(terms: Iterable[dict[str, Floats]]) -> Floats:
    return np.concatenate([array.ravel() for each in terms for array in each.values()])


class Linearized:
    """Holds the ``gradient`` by the terms of ``system``, whose table was filtered."""

    def __init__(
        self, system: System, data: Grouped, tables: Tables, reports: list[Report]
    ) -> None:
        self._system, self._data, self._examples = system, data, list[_Examples]()
        self._terms = self.gradient = np.empty(0)
        if not reports:
            return
        slots = [part.series.slots(True) for part in tables.parts]
        for part, (_, order, start) in zip(tables.cut.parts, slots, strict=True):
            rows = order[start[:-1]]
            self._examples.append(_Examples(part.series.take(rows), data.group[part.source][rows]))
        sums = adjoint_sums(tables, reports, [each.of_row for each in slots])
        terms = _terms(system, data, self._examples)
        by_term = [{"log_trans": tables.gather_moves([each.counts for each in sums])}]
        for table, own, found, groups in zip(tables.parts, terms[1:], sums, slots, strict=True):
            if "const" in own:
                by_term.append({"const": found.weight})
            else:
                by_term.append(term_gradients(own, found, groups, table.series.y, table.plain))
        self._terms, self.gradient = _flat(terms), _flat(by_term)

    def difference(self, other: System) -> Floats | None:
        """Return a nearby system's terms less these, or None if they miss part of the change."""
        mine = self._system
        same = (np.array_equal(getattr(mine, k), getattr(other, k)) for k in _UNCOVERED)
        if not self._examples or not all(same) or has_tails(mine) != has_tails(other):
            return None
        old, new = self._terms, _flat(_terms(other, self._data, self._examples))
        if new.shape != old.shape:
            return None
        change = np.where(new == old, 0.0, new - old)  # a probability may stay at zero
        return change if np.isfinite(change).all() else None

    def along(self, change: Floats | None) -> float:
        """Return the derivative along a change of the terms, or NaN if it is of other terms."""
        if change is None or change.shape != self.gradient.shape:
            return np.nan
        return float(self.gradient @ change)
