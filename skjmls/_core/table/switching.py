"""Transitions that depend on a row's drivers: its inputs, and the observations last seen.

With ``slopes`` the two arrays ``switch_input`` and ``switch_obs`` side by side::

    P(k | j)  is proportional to  transmat[j, k] exp(slopes[j, k] . (drivers[t] - center))

The data give every row's drivers, so the table holds one matrix for each row, and no recursion
needs to know where it came from.
"""

import math

import numpy as np

from skjmls._core.algebra.log_weights import normalize_both
from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.types import Floats, as_ints

from .arrays import System
from .rows import START, Moves, moves
from .series import Series

# Only a forbidden move has probability 0. This is far below SMALL, where the recursions turn to
# the logarithms, which are exact.
_LEAST = 1e-300


def slopes_of(system: System) -> Floats:
    """Return the effect of each driver on each move, ``(K, K, n_inputs + n_obs)``."""
    return np.concatenate([system.switch_input, system.switch_obs], axis=2)


def logarithm(proba: Floats) -> Floats:
    """Return logarithms, with minus infinity for zero."""
    with np.errstate(divide="ignore"):
        return np.log(proba)


def center_of(system: System) -> Floats:
    """Return the drivers at which ``transmat`` holds."""
    return np.concatenate([system.switch_input_center, system.switch_obs_center])


def log_odds_of(system: System) -> Floats:
    """Return the log odds with the drivers at zero, where the probabilities might underflow."""
    log_odds, center = logarithm(system.transmat), center_of(system)
    return log_odds - slopes_of(system) @ center if np.count_nonzero(center) else log_odds


def with_unseen(system: System, drivers: Floats) -> Floats:
    """Give the outputs not yet seen, which are NaN, the values that they count as."""
    unseen = np.concatenate([system.switch_input_center, system.switch_obs_unseen])
    return np.ascontiguousarray(np.where(np.isnan(drivers), unseen, drivers))


def transitions(system: System, series: Series) -> Moves:
    """Return the ``move``, ``trans`` and ``log_trans`` of ``Rows``."""
    return driven_moves(system, series) if system.is_driven else moves(system, series.age)


def driven_moves(system: System, series: Series) -> Moves:
    """Return them with a move for each row."""
    shape = len(series) + 1, system.n_modes, system.n_modes
    purpose = f"The transitions of {len(series):,} rows"
    require_memory(2 * math.prod(shape), purpose, "Pass fewer rows at a time")
    trans, log_trans, by_row = np.empty(shape), np.empty(shape), slice(START + 1, None)
    trans[START], log_trans[START] = system.startprob, logarithm(system.startprob)
    drivers = with_unseen(system, series.drivers)
    fill_moves(trans[by_row], log_trans[by_row], log_odds_of(system), slopes_of(system), drivers)
    return Moves(as_ints((series.age > 0) * np.arange(1, len(trans))), trans, log_trans)


def transition_matrices(system: System, drivers: Floats) -> Floats:
    """Return the matrix at each row of drivers, ``(T, K, K)``."""
    trans, log_trans = np.empty((2, len(drivers), system.n_modes, system.n_modes))
    drivers = with_unseen(system, drivers)
    fill_moves(trans, log_trans, log_odds_of(system), slopes_of(system), drivers)
    return trans


@inline
def leave(
    proba: Floats, log_proba: Floats, log_odds: Floats, slopes: Floats, drivers: Floats
) -> None:
    """Write the probabilities of the moves out of one mode, and their logarithms."""
    for k in range(len(proba)):
        value = log_odds[k]
        for i in range(len(drivers)):
            value += slopes[k, i] * drivers[i]
        log_proba[k] = value
    normalize_both(log_proba, proba, len(proba))


@kernel
def fill_moves(
    trans: Floats, log_trans: Floats, log_odds: Floats, slopes: Floats, drivers: Floats
) -> None:
    """Write each row's matrix; ``log_odds`` are those with the drivers at zero."""
    for t in range(len(drivers)):
        odds = log_odds[t if len(log_odds) > 1 else 0]
        for j in range(len(slopes)):
            leave(trans[t, j], log_trans[t, j], odds[j], slopes[j], drivers[t])
            for k in range(len(slopes)):
                if trans[t, j, k] < _LEAST and odds[j, k] > -math.inf:
                    trans[t, j, k] = _LEAST
