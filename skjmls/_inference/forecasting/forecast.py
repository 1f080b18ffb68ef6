"""Forecasts: the filter run on past the data, which keeps the mixture's moments exact.

Under ``switch_obs`` it cannot be, and ``simulated_forecast`` takes over.
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.filters.filter_output import make_report
from skjmls._core.filters.imm_gpb2 import gpb2, make_bank
from skjmls._core.table.arrays import System
from skjmls._core.table.families import with_noise
from skjmls._core.table.lags import unlag
from skjmls._core.table.rows import dimensions, take
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import build_rows
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints
from skjmls._inference.discrete.laws import on_data_scale
from skjmls._inference.filtering.filter import Filter, last_rows
from skjmls._inference.moments.estimates import require_finite
from skjmls._inference.moments.mixtures import mixture_moments, split_beliefs
from skjmls._inference.parallel.workers import Workers
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.switching import drivers_of
from skjmls._model.varying import Model

from . import nonlinear, simulated_forecast
from .path_mixture import Outlook, outlook_of
from .paths import Drawn, Start, draw_paths


class ByMode(NamedTuple):
    """Moments given the mode; the leading axes are (sequence, step, mode).

    A discrete output has those of its signal.
    """

    proba: Floats
    state_mean: Floats
    state_cov: Floats
    obs_mean: Floats
    obs_cov: Floats  # with Gaussian sensor noise
    obs_noise: Floats = np.empty(0)  # its part that the sensor noise to come makes; for df alone
    obs_quantiles: Floats = np.empty(0)  # (sequence, step, output, score) if it was simulated


def _future(series: Series, inputs: Floats, delay: int) -> Series:
    """Return, for each sequence, its last row and the rows to come, all unobserved."""
    (n_sequences, horizon, q), last = inputs.shape, last_rows(series)[:, None]
    back = np.arange(-delay, 1)
    recent = series.u[np.maximum(last + back, 0)] * (series.age[last] + back >= 0)[:, :, None]
    u, n_rows = np.concatenate([recent, inputs], axis=1), n_sequences * (horizon + 1)
    age = (series.depth[last] + np.arange(horizon + 1)).ravel()
    return Series(
        np.full((n_rows, series.y.shape[1]), np.nan),
        np.ascontiguousarray(u[:, delay:]).reshape(n_rows, q),
        np.ascontiguousarray(u[:, : horizon + 1]).reshape(n_rows, q),
        age,
        np.full((n_rows, *series.lags.shape[1:]), np.nan),
        np.minimum(age, series.n_lags),
        np.full((n_rows, (series.n_lags + 1) * series.y.shape[1]), series.n_lags > 0),
    )


def require_room(model: Model, n_rows: int) -> None:
    """Refuse a forecast that would not fit in memory."""
    n_modes, n, m = model.n_modes, model.n_states, model.n_obs
    n += (model.n_lags + 1) * m if model.n_lags else 0
    size = 4 * n_rows * n_modes * ((n + 1) ** 2 + m * m)
    if "switch_obs" in drivers_of(model):
        size += 2 * n_rows * m * len(simulated_forecast.SCORES)
    require_memory(size, f"A forecast of {n_rows:,} rows", "Shorten the horizon")


def _start(method: Filter, series: Series, workers: Workers) -> Start:
    """Filter the data, and restate the last beliefs for the table of the rows to come."""
    return Start(*method.last(series, workers), series.last_seen[last_rows(series)])


def _run_on(system: System, future: Series, start: Start, n_own_states: int) -> ByMode:
    """Carry each sequence's last belief through its rows to come, under a Gaussian system."""
    rows, plain, n_sequences = build_rows(system, future), unlag(system, future), len(start.beliefs)
    horizon, (_, n_modes, n) = len(future) // n_sequences - 1, dimensions(rows)
    proba, kept = [], []
    for s in range(n_sequences):
        ahead = take(rows, slice(s * (horizon + 1) + 1, (s + 1) * (horizon + 1)))
        bank, report = make_bank(ahead), make_report(horizon, n_modes, n, False, np.arange(horizon))
        bank.belief[:], bank.log_proba[:] = start.beliefs[s], start.log_proba[s]
        gpb2(bank, report, ahead, 0, horizon)
        proba.append(report.proba)
        kept.append(report.kept)
    mean, cov = split_beliefs(np.array(kept))
    require_finite(cov)
    coming = np.arange(len(future)).reshape(n_sequences, horizon + 1)[:, 1:]

    def to_come(name: str) -> Floats:
        array = getattr(plain.system, name)[:, :n_modes]  # a table of pairs repeats the sensors
        return array[plain.version[coming]] if len(array) > 1 else array

    C, D, offset, R = map(to_come, ("C", "D", "obs_offset", "R"))
    obs_mean = psd.apply(C, mean) + psd.apply(D, plain.u[coming][:, :, None]) + offset
    obs_cov, n = psd.symmetric(C @ cov @ psd.transpose(C)) + R, n_own_states
    noise = np.broadcast_to(R, obs_cov.shape)
    moments = mean[..., :n], cov[..., :n, :n], obs_mean, obs_cov
    return ByMode(np.array(proba), *moments, noise, np.empty((n_sequences, 0)))


def forecast(
    method: Filter, series: Series, inputs: Floats, workers: Workers, seed: int
) -> tuple[ByMode, Outlook | None]:
    """Forecast each sequence, for inputs of shape ``(n_sequences, horizon, n_inputs)``.

    There is no ``Outlook`` if the moments by mode settle the quantiles.
    """
    model, future = method.model, _future(series, inputs, method.model.input_delay)
    start, is_linear = _start(method, series, workers), not isinstance(model, NonlinearJMLS)
    system = method.system(future) if is_linear else nonlinear.system_ahead(model, future, start)
    has_memory = system.A.any() or model.n_lags or system.switch_obs.any()
    mixes = model.n_modes > 1 or (has_tails(model) and model.n_lags)
    outlook = None
    if has_memory and mixes and np.count_nonzero(system.family) < system.n_obs:
        noisy = system.signals()._replace(R=with_noise(system.R, system.family, 1.0))
        outlook = outlook_of(noisy, future, start, seed)  # for the Gaussian outputs alone
    return _moments(method, system, future, start, seed), outlook


def _moments(method: Filter, system: System, future: Series, start: Start, seed: int) -> ByMode:
    n = method.model.n_states
    if system.switch_obs.any():
        return ByMode(*simulated_forecast.simulate_on(system, future, start, seed))
    system = system.signals()._replace(df=math.inf, R=with_noise(system.R, system.family, 0.0))
    found = _run_on(system, future, start, n)
    if has_tails(method.model) and system.n_lags:
        # The lags carry the noise on to later rows, whose covariances are affine in its scale.
        doubled = system._replace(R=2 * system.R, init_lag_cov=2 * system.init_lag_cov)
        return found._replace(obs_noise=_run_on(doubled, future, start, n).obs_cov - found.obs_cov)
    return found


def simulate(
    method: Filter, series: Series, inputs: Floats, n_paths: int, workers: Workers, seed: int
) -> Drawn:
    """Draw paths from the law that ``forecast`` gives the moments of."""
    future = _future(series, inputs, method.model.input_delay)
    start = _start(method, series, workers)
    if isinstance(method.model, NonlinearJMLS):
        return nonlinear.draw_paths(method.model, future, start, n_paths, seed)
    return draw_paths(method.model, method.system(future), future, start, n_paths, seed)


def obs_moments(
    proba: Floats, means: Floats, covs: Floats, noises: Floats, df: float | None, family: Ints
) -> tuple[Floats, Floats]:
    """Return the observations' moments; ``noises`` is the part of ``covs`` that ``df`` scales."""
    mean, cov = mixture_moments(proba, *on_data_scale(family, means, covs))
    if df is None:
        return mean, cov
    noise = np.einsum("...k,...kij->...ij", proba, noises)
    if df > 2:
        return mean, cov + 2 / (df - 2) * noise
    noisy = _variances(noise) > 0
    undefined = np.where(np.eye(mean.shape[-1]) > 0, np.inf, np.nan)
    return mean, np.where(noisy[..., :, None] & noisy[..., None, :], undefined, cov)


def _variances(covs: Floats) -> Floats:
    return np.diagonal(covs, axis1=-2, axis2=-1)
