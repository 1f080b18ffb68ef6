"""The log-likelihood to first order about one system, from one sweep back over its table.

The table is made of *terms*: each group's matrices, the logarithms of the transitions, and what
Student's t noise adds. The sweep gives the derivative by every term. A nearby system's change in
log-likelihood is then a sum of products, for which no filter runs.
"""

from dataclasses import dataclass

import numpy as np

from skjmls._core.filters.filter_output import Report
from skjmls._core.smoothers.adjoint_sums import adjoint_sums
from skjmls._core.table import tails
from skjmls._core.table.arrays import ARRAYS, ON_LAGS, System
from skjmls._core.table.form import form_of, has_tails
from skjmls._core.table.lags import unlag
from skjmls._core.table.rows import Rows, moves
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import gaussian_form, known_residuals
from skjmls._core.types import Floats, Ints, as_ints

from .slopes import EQUATIONS, by_group, slopes

# The arrays that act only through the terms. A change in any other needs a filter pass.
_COVERED = {*EQUATIONS, *ON_LAGS, "init_mean", "init_cov", "transmat", "startprob"}


@dataclass(frozen=True)
class Grouped:
    """A series whose rows are grouped by all that their matrices can depend on."""

    series: Series
    group: Ints  # (T,)
    examples: Series  # one row of each group

    @classmethod
    def of(cls, series: Series, by_inputs: bool) -> "Grouped":
        """Group by gaps and place in the sequence, and by the inputs if the model varies."""
        keys = series.slots(False).of_row[:, None]
        keys = np.hstack([keys, series.u]) if by_inputs else keys
        _, examples, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return cls(series, as_ints(group.ravel()), series.take(examples))


def _terms(system: System, data: Grouped) -> dict[str, Floats]:
    """Return the terms of a system that has one row for each group."""
    series, whole, form = data.series, system.take(data.group), form_of(system, data.series)
    terms = {"log_trans": moves(whole, series.age)[2]}
    if has_tails(system) and not form.n_states:
        return terms | {"const": known_residuals(whole, series)[1].log_density(system.df)}
    terms |= by_group(gaussian_form(system, data.examples), data.examples)
    if form.n_rungs > 1:
        terms["log_rungs"] = np.log(tails.ladder(system.df, system.n_obs).weights)
    if form.n_rungs > 1 and not system.n_states:
        known, residuals = known_residuals(whole, series)
        terms["const"] = np.zeros((len(series), form.n_modes))
        if len(known):
            terms["const"][known] = tails.exact_rungs(residuals, system.df, system.n_obs)
    return terms


class Linearized:
    """Predicts the change in log-likelihood from ``system``, whose table was filtered."""

    def __init__(self, system: System, data: Grouped, rows: Rows, report: Report) -> None:
        self.system, self.data, self.terms = system, data, _terms(system, data)
        sums, series = adjoint_sums(rows, report, data.group), data.series
        sizes = system.n_modes, form_of(system, series).n_rungs
        counts = sums.counts.reshape(-1, *sizes, *sizes)
        self.slopes = {
            "log_trans": counts.sum(axis=(2, 4)),
            "log_rungs": sums.weight.sum(axis=0).reshape(sizes).sum(axis=0),
            "const": sums.weight,
        }
        if "R" in self.terms:
            plain, seen = unlag(system.take(data.group), series), ~np.isnan(data.examples.y)
            self.slopes |= slopes(self.terms, sums, data.group, series.y, seen, plain)

    def change(self, other: System) -> float:
        """Return the change to a nearby system, or NaN if only a filter pass can tell it."""
        mine = self.system
        same = (np.array_equal(getattr(mine, k), getattr(other, k)) for k in ARRAYS.keys() - _COVERED)
        if not all(same) or has_tails(mine) != has_tails(other):
            return np.nan
        change = 0.0
        for name, new in _terms(other, self.data).items():
            old = self.terms[name]
            if new.shape != old.shape:
                return np.nan
            # The logarithm of a probability that stays at zero does not change.
            change += np.vdot(self.slopes[name], np.where(new == old, 0.0, new - old))
        return float(change) if np.isfinite(change) else np.nan
