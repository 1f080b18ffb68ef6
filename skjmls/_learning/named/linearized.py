"""The log-likelihood to first order about one system, from one sweep back over its table.

The table is made of *terms*: each group's matrices, the logarithms of the transitions, and what
Student's t noise adds. The sweep gives the derivative by every term. A nearby system's change in
log-likelihood is then a sum of products, for which no filter runs.
"""

from collections.abc import Iterable

import numpy as np

from skjmls._core.filters.filter_output import Report
from skjmls._core.smoothers.adjoint_sums import adjoint_sums
from skjmls._core.table import tails
from skjmls._core.table.arrays import ARRAYS, ON_LAGS, SWITCHING, System
from skjmls._core.table.form import form_of, has_tails
from skjmls._core.table.lags import unlag
from skjmls._core.table.rows import Rows
from skjmls._core.table.switching import transitions
from skjmls._core.table.tabulate import gaussian_form, residuals_for_learning
from skjmls._core.types import Floats

from .groups import Grouped
from .slopes import EQUATIONS, by_group, slopes

# The arrays that act only through the terms. A change in any other needs a filter pass.
_COVERED = {*EQUATIONS, *ON_LAGS, *SWITCHING, "init_mean", "init_cov", "transmat", "startprob"}
_UNCOVERED = ARRAYS.keys() - _COVERED


def _terms(system: System, data: Grouped) -> dict[str, Floats]:
    """Return the terms of a system that has one row for each group."""
    series, whole, form = data.series, system.take(data.group), form_of(system, data.series)
    terms = {"log_trans": transitions(whole, series)[2]}
    if has_tails(system) and not form.n_states:
        return terms | {"const": residuals_for_learning(whole, series).log_density(system.df)}
    terms |= by_group(gaussian_form(system, data.examples, conditional=True), data.examples)
    if form.n_rungs > 1:
        terms["log_rungs"] = np.log(tails.ladder(system.df, system.n_obs).weights)
    return terms


def _flat(arrays: Iterable[Floats]) -> Floats:
    return np.concatenate([array.ravel() for array in arrays])


class Linearized:
    """Holds the ``slopes`` by the terms of ``system``, whose table was filtered."""

    def __init__(self, system: System, data: Grouped, rows: Rows, report: Report) -> None:
        sums, series, terms = (
            adjoint_sums(rows, report, data.group),
            data.series,
            _terms(system, data),
        )
        sizes = system.n_modes, form_of(system, series).n_rungs
        by_term = {
            "log_trans": sums.counts.reshape(-1, *sizes, *sizes).sum(axis=(2, 4)),
            "log_rungs": sums.weight.sum(axis=0).reshape(sizes).sum(axis=0),
            "const": sums.weight,
        }
        if "R" in terms:
            plain, seen = unlag(system.take(data.group), series), ~np.isnan(data.examples.y)
            by_term |= slopes(terms, sums, data.group, series.y, seen, plain)
        self._system, self._data, self._terms = system, data, _flat(terms.values())
        self.slopes = _flat(by_term[name] for name in terms)

    def difference(self, other: System) -> Floats | None:
        """Return a nearby system's terms less these, or None if they miss part of the change."""
        mine = self._system
        same = (np.array_equal(getattr(mine, k), getattr(other, k)) for k in _UNCOVERED)
        if not all(same) or has_tails(mine) != has_tails(other):
            return None
        old, new = self._terms, _flat(_terms(other, self._data).values())
        if new.shape != old.shape:
            return None
        change = np.where(new == old, 0.0, new - old)  # a probability may stay at zero
        return change if np.isfinite(change).all() else None

    def slope_along(self, change: Floats | None) -> float:
        """Return the slope along a change of the terms, or NaN if that is not of these terms."""
        fits = change is not None and change.shape == self.slopes.shape
        return float(self.slopes @ change) if fits else np.nan
