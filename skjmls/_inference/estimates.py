"""Row-by-row estimates, as the algorithms hand them to the estimators."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.form import form_of, has_tails
from skjmls._core.table.lags import unlag
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import known_residuals
from skjmls._core.table.tails import ladder
from skjmls._core.types import Floats, Ints

Fields = TypeVar("Fields", bound=tuple[Floats, ...])


class Estimates(NamedTuple):
    """Posterior moments. Without states, all but ``proba`` have no rows."""

    proba: Floats  # (T, K)
    mean: Floats  # (T, n)
    cov: Floats  # (T, n, n)
    obs_mean: Floats  # (T, m)
    obs_weight: Floats  # (T,)


def only_modes(proba: Floats) -> Estimates:
    """Wrap probabilities that come without states."""
    return Estimates(proba, np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0)), np.empty(0))


def _summed_over_modes(matrices: Floats, vectors: Floats, version: Ints) -> Floats:
    if len(matrices) > 1:
        own = np.flatnonzero(version < len(matrices) - 1)
        out = _summed_over_modes(matrices[-1:], vectors, version)
        out[own] = np.einsum("tkij,tkj->ti", matrices[version[own]], vectors[own])
        return out
    n_modes, m, width = matrices.shape[1:]
    stacked = matrices[0].transpose(0, 2, 1).reshape(n_modes * width, m)
    return vectors.reshape(len(vectors), n_modes * width) @ stacked


def obs_weight(system: System, series: Series, proba: Floats) -> Floats:
    """Return each row's expected ``1 / scale``, from the probabilities of the table's modes."""
    form, weight = form_of(system, series), np.ones(len(series))
    if form.n_rungs > 1:
        weight = proba @ np.tile(1 / ladder(system.df, system.n_obs).scales, system.n_modes)
    if has_tails(system) and not system.n_states:
        known, residuals = known_residuals(system, series)
        weight[known] = (form.over_rungs(proba)[known] * residuals.precision(system.df)).sum(axis=1)
    weight[series.empty] = 1.0
    return weight


def needs_states_by_mode(system: System, series: Series) -> bool:
    """Say whether ``assemble`` needs ``mode_sum``, as the modes read the state differently."""
    return series.lags_in_state or bool((system.C[:, :1] != system.C).any())


def assemble(
    system: System, series: Series, proba: Floats, mean: Floats, cov: Floats, mode_sum: Floats
) -> Estimates:
    """Restate a table's moments for the model, and add the denoised observations.

    ``mode_sum`` is P(k) E[x | k], ``(T, K, n)``. It may have no rows if the modes share ``C``.
    """
    form = form_of(system, series)
    if not len(mean):
        return only_modes(form.over_rungs(proba))
    weight, plain = obs_weight(system, series, proba), unlag(system, series)
    proba, mode_sum = form.over_rungs(proba), form.over_rungs(mode_sum)
    C, D, offset = plain.system.C, plain.system.D, plain.system.obs_offset
    sensed = (C, mode_sum) if len(mode_sum) else (C[:, :1], mean[:, None])
    obs_mean = _summed_over_modes(*sensed, plain.version)
    if offset.any():
        obs_mean += _summed_over_modes(offset[..., None], proba[..., None], plain.version)
    if D.any():
        obs_mean += _summed_over_modes(D, proba[:, :, None] * plain.u[:, None], plain.version)
    return Estimates(proba, form.own_states(mean), form.own_cov(cov), obs_mean, weight)


def concatenate(parts: Iterable[Fields]) -> Fields:
    """Lay the named tuples of several blocks end to end."""
    first, *rest = parts
    if not rest:
        return first
    return type(first)(*map(np.concatenate, zip(first, *rest, strict=True)))


def blend(total: Estimates, part: Estimates, share: Floats) -> None:
    """Mix ``part`` into ``total`` with a ``(T, 1)`` weight. Both are overwritten."""
    for own, other in zip(total, part, strict=True):
        if len(own):
            other -= own
            other *= share.reshape(-1, *[1] * (own.ndim - 1))
            own += other
    for i in range(total.mean.shape[1]):
        total.cov[:, i] += (1 - share) / share * (part.mean[:, i, None] * part.mean)


def row_scores(log_likelihood: Floats, series: Series) -> Floats:
    """Make empty rows add exactly zero, and refuse a result that overflowed."""
    log_likelihood[series.empty] = 0.0
    require_finite(log_likelihood)
    return log_likelihood


def require_finite(values: Floats) -> None:
    """Refuse results that overflowed."""
    if not np.isfinite(values.sum()):
        raise ValueError(
            "The calculation overflowed. Either the data lie more than 1e150 deviations from "
            "the model's prediction, or an explosive state went unobserved for too long."
        )
