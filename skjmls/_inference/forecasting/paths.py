"""Simulated rows that continue the data, drawn from the filter's last belief."""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.samplers.driven_walk import Walkers, law_of, walk
from skjmls._core.table.arrays import SWITCHING, System
from skjmls._core.table.series import Series
from skjmls._core.table.switching import with_unseen
from skjmls._core.types import Floats, Ints, as_ints
from skjmls._inference.moments.mixtures import split_beliefs
from skjmls._inference.parallel.workers import generator
from skjmls._model.varying import Model

# Sets the paths' random streams apart from those of a particle filter with the same seed.
STREAM = 1


class Start(NamedTuple):
    """Each sequence's last row, in the model's modes and with any lags in the state."""

    beliefs: Floats
    log_proba: Floats
    seen: Floats  # each output's latest value, or NaN if it has none


class Drawn(NamedTuple):
    """Paths, with the leading axes (sequence, path, step)."""

    observations: Floats
    states: Floats
    modes: Ints


def require_room(model: Model, n_rows: int) -> None:
    """Refuse paths that would not fit in memory."""
    size = 4 * n_rows * (model.n_states + 2 * model.n_obs + 1)
    require_memory(size, f"Simulating {n_rows:,} rows", "Lower n_paths or the horizon")


def rows_to_come(future: Series, start: Start, sequence: int) -> range:
    """Return a sequence's rows in ``future``, without the last row of its data."""
    length = len(future) // len(start.seen)
    return range(sequence * length + 1, (sequence + 1) * length)


def draw_walkers(
    system: System, start: Start, sequence: int, n_paths: int, rng: np.random.Generator
) -> Walkers:
    """Draw the last row's mode and state; with lags, the beliefs hold the recent outputs too."""
    proba, n = np.exp(start.log_proba[sequence]), system.n_states
    mean, cov = split_beliefs(start.beliefs[sequence])
    mode = as_ints(rng.choice(len(proba), n_paths, p=proba / proba.sum()))
    drawn = rng.standard_normal((n_paths, mean.shape[1]))
    for k in np.unique(mode):
        drawn[mode == k] = mean[k] + drawn[mode == k] @ psd.factor(cov[k]).T
    lags = drawn[:, n : n + system.n_lags * system.n_obs]
    latest = with_unseen(system, np.append(np.zeros(system.n_inputs), start.seen[sequence]))
    drivers = np.tile(latest, (n_paths, 1))
    return Walkers(mode, drawn[:, :n].copy(), lags.copy(), drivers)


def _chain_of_pairs(system: System) -> System:
    """Give a pairwise system the chain of its own modes, in which ``j * K + k`` is a move."""
    n_modes = system.n_modes
    previous, current = np.divmod(np.arange(n_modes**2), n_modes)
    return system._replace(
        transmat=system.transmat[:, current][:, :, current] * (current[:, None] == previous),
        startprob=system.startprob[current] * (previous == 0),
        **{name: getattr(system, name)[current][:, current] for name in SWITCHING},
    )


def draw_paths(
    model: Model, system: System, future: Series, start: Start, n_paths: int, seed: int
) -> Drawn:
    """Draw independent paths for each sequence."""
    if system.R.shape[1] > system.n_modes:
        system = _chain_of_pairs(system)
    law, sequences = law_of(system, future), []
    for s in range(len(start.seen)):
        rng = generator(seed, s, STREAM)
        walkers = draw_walkers(system, start, s, n_paths, rng)
        walked = walk(walkers, system, law, rows_to_come(future, start, s), rng)
        if not (np.isfinite(walked.states).all() and np.isfinite(walked.observations).all()):
            raise ValueError("The paths overflowed: the model is explosive. Shorten the horizon.")
        own = (
            walked.observations,
            walked.states[..., : model.n_states],
            walked.modes % model.n_modes,
        )
        sequences.append([field.swapaxes(0, 1) for field in own])
    return Drawn(*(np.array(field) for field in zip(*sequences, strict=True)))
