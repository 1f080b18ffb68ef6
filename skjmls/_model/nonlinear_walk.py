"""Simulate paths of a nonlinear model."""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.linearize.functions import GEODETIC
from skjmls._core.table.arrays import ByEquation, System
from skjmls._core.table.series import Series
from skjmls._core.table.switching import transitions
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints

from .functions import Named, ReadyMade


def _at(array: Floats, rows: Ints | int, modes: Ints) -> Floats:
    return array[rows % len(array), modes]


def _states(
    move: list[Named],
    system: System,
    series: Series,
    mode: Ints,
    state: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Ints]:
    n_rows, moves, root = len(series), transitions(system, series), psd.factor(system.Q)
    states = np.empty((len(mode), n_rows, system.n_states))
    modes = np.empty((len(mode), n_rows), np.int64)
    states[:, 0], modes[:, 0], below = state, mode, moves.trans.cumsum(axis=2)[..., :-1]
    for t in range(1, n_rows):
        mode = (below[moves.move[t], mode] < rng.random((len(mode), 1))).sum(axis=1)
        moved = psd.apply(_at(system.A, t, mode), state) + _at(system.state_offset, t, mode)
        moved += _at(system.B, t, mode) @ series.u_state[t]
        for each in move:
            if (own := (mode[:, None] == each.modes).any(axis=1)).any():
                moved[own] = each(state[None, own], series.u_state[t : t + 1], series.age[t:])[0]
        state = moved + psd.apply(_at(root, t, mode), rng.standard_normal(state.shape))
        states[:, t], modes[:, t] = state, mode
    if not np.isfinite(states).all():
        raise ValueError("The simulated state overflowed: the model is explosive. Draw fewer rows.")
    return states, modes


def walk(
    functions: ByEquation[list[Named]],
    periods: Floats,
    system: System,
    series: Series,
    mode: Ints,
    state: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Ints]:
    """Draw observations, states and modes by path and row, from their first mode and state."""
    states, modes = _states(functions.state, system, series, mode, state, rng)
    rows = np.broadcast_to(np.arange(len(series)), modes.shape)
    noise = psd.apply(
        _at(psd.factor(system.R), rows, modes), rng.standard_normal((*modes.shape, system.n_obs))
    )
    if has_tails(system):
        noise /= np.sqrt(rng.gamma(system.df / 2, 2 / system.df, (*modes.shape, 1)))
    y = psd.apply(_at(system.C, rows, modes), states) + _at(system.obs_offset, rows, modes)
    y += psd.apply(_at(system.D, rows, modes), series.u)
    for each in functions.obs:
        seen = states[own := np.isin(modes, each.modes)]
        if (
            isinstance(each.function, ReadyMade)
            and (formula := each.function.formula).kind == GEODETIC
        ):
            seen[:, [formula.x, formula.y]] += noise[own]  # which is in metres
            noise[own] = 0.0
        if len(seen):
            y[own] = each(seen[:, None], series.u[rows[own]], series.age[rows[own]])[:, 0]
    y += noise
    return y - periods * np.round(y / np.where(periods > 0, periods, np.inf)), states, modes
