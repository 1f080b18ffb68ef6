"""Keep a filter from believing in an explosion that the model would almost never have.

Let one mode be explosive and the chain stable all the same. Over many empty rows the variance then
grows without bound, all through paths so rare that no series would show one. A filter that merges
by moments follows that variance, and loses all that the next row could tell. So within such a gap
the sequence starts afresh, from the model's initial law, before the variance has grown too far.
"""

import math
from dataclasses import replace

import numpy as np

from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.table.arrays import System
from skjmls._core.table.held_cells import stretches
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._model.caller import warn
from skjmls._model.lags import companion_of
from skjmls._model.stationary import growth_rate, stationary_distribution

# A sequence starts afresh once its variance has grown so many times, but not within so few rows.
_GROWTH, SHORTEST = 1e4, 10


def longest_gap(series: Series) -> int:
    """Return the most empty rows that follow each other."""
    if len(series.empty) < SHORTEST:
        return len(series.empty)
    starts, stops = stretches(np.isin(np.arange(len(series)), series.empty), series.age)
    return int((stops - starts).max())


def largest_roots(system: System) -> Floats:
    """Return each mode's spectral radius, with its lags."""
    return np.asarray(abs(np.linalg.eigvals(companion_of(system)[0])).max(axis=1))


def trusted_gap(system: System) -> float:
    """Return the empty rows after which a sequence starts afresh, which may be infinity."""
    is_pairwise, has_memory = system.R.shape[1] > system.n_modes, system.n_states or system.n_lags
    varies = max(len(system.A), len(system.ar), len(system.transmat)) > 1
    if system.n_modes == 1 or not has_memory or is_pairwise or varies:
        return math.inf
    A, radius, transmat = companion_of(system)[0], largest_roots(system), system.transmat[0]
    if radius.max() < 1.001 or stationary_distribution(transmat) @ np.log(radius + NOT_ZERO) >= 0:
        return math.inf
    rate = growth_rate(transmat, system.startprob, A)
    return max(math.ceil(math.log(_GROWTH, rate)), SHORTEST) if rate > 1.001 else math.inf


def restarted(series: Series, limit: float) -> Series:
    """Start a sequence at every empty row that follows a multiple of ``limit`` others."""
    if longest_gap(series) <= limit:
        return series
    rows, begins = np.arange(len(series)), series.age == 0
    for start, stop in zip(*stretches(np.isin(rows, series.empty), series.age), strict=True):
        begins[start + int(limit) : stop : int(limit)] = True
    age = rows - np.maximum.accumulate(rows * begins)
    return replace(series, age=age)


def warn_of_restart(limit: int) -> None:
    """Say that a filter has started afresh, and why."""
    warn(
        f"A gap is longer than {limit} rows, and the model has an explosive mode, through which "
        "its variance grows without bound while nothing is observed. The filter therefore starts "
        "afresh within the gap, so the scores and estimates just after it are approximate. Split "
        "the series there with sequence_column, or use JMLSFilter(method='particle')."
    )


def with_trusted_gaps(system: System, series: Series) -> Series:
    """Return the series as a filter that merges by moments should take it."""
    return restarted(series, trusted_gap(system)) if longest_gap(series) > SHORTEST else series
