"""A system's outputs from its inputs alone, once each sequence's first rows have started it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from skjmls._core.recursions.free_run import Law, Plant, free_run
from skjmls._core.samplers.driven_walk import law_of, walk
from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.table.switching import log_odds_of
from skjmls._core.types import Floats, Ints
from skjmls._inference.filtering.filter import Filter, last_rows
from skjmls._inference.linearizing.as_model import as_model
from skjmls._inference.moments.mixtures import split_beliefs
from skjmls._inference.parallel.workers import Workers, generator
from skjmls._model.lags import companion_of

from .paths import Start, draw_walkers

# The rows that it takes to find each state.
_ROWS_PER_STATE = 5
# The paths whose mean is the run, and the most steps of them that are held at once.
PATHS, _HELD = 300, 300_000


def starting_rows(n_lags: int, n_states: int) -> int:
    """Return how many rows start a run."""
    return max(n_lags + _ROWS_PER_STATE * n_states, 1)


def _plant(system: System, series: Series, limit: float) -> Plant:
    n, m = system.n_states, system.n_obs
    B, C, D = (system.by_mode(name) for name in "BCD")
    size = n + max(system.n_lags, 1) * m
    A, Q, offset = companion_of(system)
    on_inputs, on_delayed = np.zeros((2, system.n_modes, size, system.n_inputs))
    on_inputs[:, n : n + m] = D
    on_delayed[:, : n + m] = np.concatenate([B, C @ B], axis=1)
    drift = np.tensordot(series.u, on_inputs, (1, 2)) + offset[:, :size]
    drift += np.tensordot(series.u_state, on_delayed, (1, 2)) if n else 0.0
    log_odds = log_odds_of(system) + np.tensordot(series.u, system.switch_input, (1, 2))
    contrasts = system.switch_obs - system.switch_obs.mean(axis=1, keepdims=True)
    direction = np.linalg.svd(contrasts).Vh[:, 0]
    found = A[:, :size, :size], Q[:, :size, :size], drift, log_odds, system.switch_obs, direction
    A, Q, drift, log_odds, slopes, direction = (np.array(each, order="C") for each in found)
    return Plant(A, Q, drift, log_odds, slopes, direction, n, limit)


class FreeRun:
    """Each sequence's run after its first ``n_given`` observed rows, which are NaN in a result."""

    def __init__(self, series: Series, n_given: int) -> None:
        self.series = replace(series, given_drivers=None)
        is_seen = ~np.isnan(series.y).all(axis=1)
        earlier: Ints = np.cumsum(is_seen) - is_seen
        self.is_free = earlier - earlier[series.starts].repeat(series.lengths) >= n_given
        self._head = self.series.take(np.flatnonzero(~self.is_free))
        self._spans = list(
            zip(series.starts + self._head.lengths, series.starts + series.lengths, strict=True)
        )

    @cached_property
    def _last_seen(self) -> Floats:
        return self._head.last_seen[last_rows(self._head)]

    def start(self, system: System) -> Start:
        """Filter the first rows."""
        model, rows = as_model(system, self._head)
        return Start(*Filter(model).last(rows, Workers()), self._last_seen)

    def mean(self, system: System, start: Start, limit: float = 1e100) -> Floats:
        """Return the run by ``recursions.free_run``."""
        plant = _plant(system, self.series, limit)
        out = np.full(self.series.y.shape, np.nan)
        n = system.n_states
        size, (means, covs) = plant.A.shape[1], split_beliefs(start.beliefs)
        spread, known = size * bool(system.switch_obs.any()), min(size, means.shape[2])
        for s, (first, stop) in enumerate(self._spans):
            mean, cov = np.zeros((system.n_modes, size)), np.zeros((system.n_modes, size, size))
            mean[:, n : n + system.n_obs] = np.nan_to_num(start.seen[s])
            mean[:, :known] = means[s, :, :known]
            cov[:, :known, :known] = covs[s, :, :known, :known]
            law = Law(np.exp(start.log_proba[s]), mean, cov[:, :spread, :spread].copy())
            free_run(plant, law, out, int(first), int(stop))
        return out

    def simulated(self, system: System, n_paths: int = PATHS) -> Floats:
        """Return the run as a forecast does: under ``switch_obs``, as the mean of drawn paths."""
        start = self.start(system)
        if not system.switch_obs.any():
            return self.mean(system, start)
        law = law_of(system, self.series)
        out = np.full(self.series.y.shape, np.nan)
        rng, chunk = generator(0), _HELD // n_paths
        for s, (first, stop) in enumerate(self._spans):
            walkers = draw_walkers(system, start, s, n_paths, rng)
            for rows in (range(row, min(row + chunk, stop)) for row in range(first, stop, chunk)):
                walked = walk(walkers, system, law, rows, rng, antithetic=True)
                out[rows] = walked.signals.mean(axis=1)
        return out
