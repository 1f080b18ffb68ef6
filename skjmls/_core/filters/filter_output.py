"""What a filter writes for each row."""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import copy, merge
from skjmls._core.compiling.jit import inline
from skjmls._core.compiling.memory_guard import beliefs, require_memory
from skjmls._core.recursions.hmm import Filtered
from skjmls._core.types import Floats, Ints


class Report(NamedTuple):
    """A filter's results. Arrays that nobody asked for have no rows."""

    proba: Floats  # (T, K)
    log_proba: Floats
    log_likelihood: Floats  # (T,)
    mean: Floats  # (T, n)
    cov: Floats  # (T, n, n)
    mode_sum: Floats  # (T, K, n): each mode's state mean times its probability
    keep: Ints  # (T,) index into kept, or -1
    kept: Floats  # (..., K) beliefs given each mode
    origin: Floats  # (T, K, K) from GPB2: P(previous mode | mode), by mode
    merged: Floats  # work space: one belief

    @property
    def filtered(self) -> Filtered:
        """The modes and the likelihood alone."""
        return Filtered(self.proba, self.log_proba, self.log_likelihood)


def places_of(rows: Ints, n_rows: int) -> Ints:
    """Return each row's place among some rows, or -1; with none the result has no rows."""
    places = np.full(n_rows if len(rows) else 0, -1, np.int64)
    places[rows] = np.arange(len(rows))
    return places


def make_report(
    n_rows: int,
    n_modes: int,
    n: int,
    states: bool = True,
    keep: Ints | None = None,
    by_mode: bool = True,
    way_out: str = "Pass fewer rows at a time",
) -> Report:
    """Allocate a report; ``keep`` lists the rows whose beliefs by mode are wanted."""
    n_full, n_kept = n_rows if states else 0, 0 if keep is None else len(keep)
    require_memory(
        n_full * n * (n + n_modes + 1) + n_kept * n_modes * (n + 1) * (n + 3),
        f"The state covariances of {n_rows:,} rows",
        way_out,
    )
    index = places_of(np.empty(0, np.int64) if keep is None else keep, n_rows)
    return Report(
        np.empty((n_rows, n_modes)),
        np.empty((n_rows, n_modes)),
        np.zeros(n_rows),
        np.empty((n_full, n)),
        np.empty((n_full, n, n)),
        np.empty((n_full * by_mode, n_modes, n)),
        index,
        beliefs(n_kept, n_modes, n=n),
        np.empty((0, n_modes, n_modes)),
        beliefs(n=n),
    )


@inline
def unpack(mean: Floats, cov: Floats, belief: Floats) -> None:
    """Copy a belief, or its first states, into arrays without padding."""
    n = len(mean)
    for i in range(n):
        mean[i] = belief[len(belief) - 1, i]
        for j in range(n):
            cov[i, j] = belief[i, j]


@inline
def write_states(report: Report, t: int, by_mode: Floats) -> None:
    """Record row ``t``'s states from the beliefs given each mode; ``proba`` is already there."""
    n_modes, n = len(by_mode), len(report.merged) - 1
    if len(report.mean):
        merge(report.merged, by_mode, report.proba[t], n_modes)
        unpack(report.mean[t], report.cov[t], report.merged)
        for k in range(n_modes if len(report.mode_sum) else 0):
            for i in range(n):
                report.mode_sum[t, k, i] = report.proba[t, k] * by_mode[k, n, i]
    if len(report.keep) and report.keep[t] >= 0:
        for k in range(n_modes):
            if report.log_proba[t, k] != -np.inf:  # else it stays zero
                copy(report.kept[report.keep[t], k], by_mode[k], n + 1, n)
