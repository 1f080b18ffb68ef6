"""Forecasts: the filter run on past the data, which keeps the mixture's moments exact."""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.filters.filter_output import make_report
from skjmls._core.filters.imm_gpb2 import gpb2, make_bank
from skjmls._core.table.rows import dimensions, take
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._model.varying import Model

from .estimates import require_finite
from .exact import split_beliefs
from .filtering import Filter, last_rows
from .parallel import Workers


class ByMode(NamedTuple):
    """Moments given the mode; the leading axes are (sequence, step, mode)."""

    proba: Floats
    state_mean: Floats
    state_cov: Floats
    obs_mean: Floats
    obs_cov: Floats


def _future(series: Series, inputs: Floats, delay: int) -> Series:
    """Return, for each sequence, its last row and the rows to come, all unobserved."""
    (n_sequences, horizon, q), last = inputs.shape, last_rows(series)[:, None]
    back = np.arange(-delay, 1)
    recent = series.u[np.maximum(last + back, 0)] * (series.age[last] + back >= 0)[:, :, None]
    u, n_rows = np.concatenate([recent, inputs], axis=1), n_sequences * (horizon + 1)
    return Series(
        np.full((n_rows, series.y.shape[1]), np.nan),
        np.ascontiguousarray(u[:, delay:]).reshape(n_rows, q),
        np.ascontiguousarray(u[:, : horizon + 1]).reshape(n_rows, q),
        np.arange(n_rows) % (horizon + 1),
    )


def require_room(model: Model, n_rows: int) -> None:
    """Refuse a forecast that would not fit in memory."""
    n_modes, n, m = model.n_modes, model.n_states, model.n_obs
    size = 4 * n_rows * n_modes * ((n + 1) ** 2 + m * m)
    require_memory(size, f"A forecast of {n_rows:,} rows", "Shorten the horizon")


def forecast(method: Filter, series: Series, inputs: Floats, workers: Workers) -> ByMode:
    """Forecast each sequence, for inputs of shape ``(n_sequences, horizon, n_inputs)``."""
    future, (n_sequences, horizon) = (
        _future(series, inputs, method.model.input_delay),
        inputs.shape[:2],
    )
    system, rows = method.tabulate(future)
    filtered, (_, n_modes, n) = (
        method.resumable().run(series, workers, states=False),
        dimensions(rows),
    )
    proba, kept = [], []
    for s in range(n_sequences):
        ahead = take(rows, slice(s * (horizon + 1) + 1, (s + 1) * (horizon + 1)))
        bank, report = make_bank(ahead), make_report(horizon, n_modes, n, False, np.arange(horizon))
        bank.belief[:], bank.log_proba[:] = filtered.last_beliefs[s], filtered.last_log_proba[s]
        gpb2(bank, report, ahead)
        proba.append(report.proba)
        kept.append(report.kept)
    mean, cov = split_beliefs(np.array(kept))
    require_finite(cov)

    def to_come(array: Floats) -> Floats:
        array = array[:, :n_modes]  # a table of pairs repeats each mode's sensors
        shape = (n_sequences, horizon + 1, *array.shape[1:])
        return array.reshape(shape)[:, 1:] if len(array) > 1 else array

    C, D, offset, R = map(to_come, (system.C, system.D, system.obs_offset, system.R))
    obs_mean = psd.apply(C, mean) + psd.apply(D, inputs[:, :, None]) + offset
    obs_cov, n = psd.symmetric(C @ cov @ psd.transpose(C)) + R, method.model.n_states
    return ByMode(np.array(proba), mean[..., :n], cov[..., :n, :n], obs_mean, obs_cov)


def mixture_moments(proba: Floats, means: Floats, covs: Floats) -> tuple[Floats, Floats]:
    """Sum the mode axis out."""
    mean = np.einsum("...k,...ki->...i", proba, means)
    gaps = means - mean[..., None, :]
    second = covs + gaps[..., :, None] * gaps[..., None, :]
    return mean, np.einsum("...k,...kij->...ij", proba, second)


def mixture_quantile(proba: Floats, means: Floats, covs: Floats, share: float) -> Floats:
    """Return each output's quantile under a mixture of normals, by bisection."""
    from scipy.special import ndtr, ndtri

    scales = np.sqrt(np.diagonal(covs, axis1=-2, axis2=-1))
    own = np.where(proba[..., None] > 0, means + ndtri(share) * scales, np.nan)
    low, high, scales = np.nanmin(own, axis=-2), np.nanmax(own, axis=-2), np.maximum(scales, 1e-150)
    for _ in range(60):
        middle = (low + high) / 2
        below = (proba[..., None] * ndtr((middle[..., None, :] - means) / scales)).sum(axis=-2)
        low, high = np.where(below < share, middle, low), np.where(below < share, high, middle)
    return np.asarray((low + high) / 2)
