"""Row-by-row estimates, as the algorithms hand them to the estimators."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from skjmls._core.smoothers.running_moments import Moments
from skjmls._core.table import scale_mixture
from skjmls._core.table.arrays import System
from skjmls._core.table.form import form_of, over_variants
from skjmls._core.table.lags import Unlagged, unlag
from skjmls._core.table.piecewise import Tables
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import known_residuals
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints, Mask

from .filling import fill_gaps, mean_scale, times

Fields = TypeVar("Fields", bound=tuple[Floats, ...])


class Estimates(NamedTuple):
    """Posterior moments. Without states, all but ``proba`` have no rows."""

    proba: Floats  # (T, K)
    mean: Floats  # (T, n)
    cov: Floats  # (T, n, n)
    obs_mean: Floats  # (T, m)
    obs_weight: Floats  # (T,)
    obs_var: Floats  # (T, m)


def only_modes(proba: Floats) -> Estimates:
    """Wrap probabilities that come without states."""
    none = np.empty((0, 0))
    return Estimates(proba, none, np.empty((0, 0, 0)), none, np.empty(0), none)


def _summed_over_modes(matrices: Floats, vectors: Floats, version: Ints) -> Floats:
    if len(matrices) == len(vectors) > 1 and np.array_equal(version, np.arange(len(vectors))):
        return np.einsum("tkij,tkj->ti", matrices, vectors)
    if len(matrices) > 1:
        own = np.flatnonzero(version < len(matrices) - 1)
        out = _summed_over_modes(matrices[-1:], vectors, version)
        out[own] = np.einsum("tkij,tkj->ti", matrices[version[own]], vectors[own])
        return out
    n_modes, m, width = matrices.shape[1:]
    stacked = matrices[0].transpose(0, 2, 1).reshape(n_modes * width, m)
    return vectors.reshape(len(vectors), n_modes * width) @ stacked


def needs_states_by_mode(system: System, series: Series) -> bool:
    """Say whether the estimates need ``mode_sum``, as the modes may read the state differently."""
    arrays = [system.C, *((system.D, system.obs_offset, system.R) if series.has_gaps else ())]
    return series.held.size > 0 or any((each[:, :1] != each).any() for each in arrays)


def _untold(system: System, series: Series, causal: bool) -> Mask:
    """Mark the rows with no sensor's cell, of whose noise nothing that may be seen tells."""
    empty = np.zeros(len(series), bool)
    empty[series.gappy] = np.isnan(series.y[series.gappy, : system.n_sensors]).all(axis=1)
    if causal or not series.held.size:
        return empty
    seen_so_far = np.cumsum(~empty)
    return empty & (
        seen_so_far == seen_so_far[series.starts + series.lengths - 1].repeat(series.lengths)
    )


def _restate(plain: Unlagged, series: Series, moments: Moments, untold: Mask) -> Estimates:
    """Return the model's estimates from those of a table; its ``precision`` counts under tails."""
    system, n = plain.system, plain.first_held
    proba, mean = over_variants(moments.proba, system.n_modes), moments.mean
    C, D, offset, R = (
        getattr(system, k)[:, : system.n_modes] for k in ("C", "D", "obs_offset", "R")
    )
    sensed = C[:, :1], mean[:, None]
    if len(moments.mode_sum):
        sensed = C, over_variants(moments.mode_sum, system.n_modes)
    obs_mean = _summed_over_modes(*sensed, plain.version)
    if offset.any():
        obs_mean += _summed_over_modes(offset[..., None], proba[..., None], plain.version)
    if D.any():
        obs_mean += _summed_over_modes(D, proba[:, :, None] * plain.u[:, None], plain.version)
    obs_var, weight = fill_gaps(plain, series, moments, obs_mean), np.ones(len(series))
    if has_tails(system):
        weight = np.where(untold, 1.0, np.einsum("tk,tk->t", moments.proba, moments.precision))
        # These rows' scale mixtures cut the tail short.
        rows = np.flatnonzero(untold & plain.held.any(axis=1))
        scales = over_variants(moments.proba[rows] / moments.precision[rows], system.n_modes)
        lacking = times(mean_scale(system.df), proba[rows]) - scales
        noise = R[plain.version[rows] % len(R)].diagonal(0, 2, 3)
        obs_var[rows] += times(lacking[..., None], noise).sum(axis=1)
    cov = moments.cov
    if n < mean.shape[1]:
        mean, cov = mean[:, :n].copy(), cov[:, :n, :n].copy()
    return Estimates(proba, mean, cov, obs_mean, weight, obs_var)


def assemble(system: System, series: Series, moments: Moments, causal: bool = False) -> Estimates:
    """Restate the moments of a whole table for the model, and add the observations'."""
    form = form_of(system, series)
    if not len(moments.mean):
        return only_modes(form.over_scales(moments.proba))
    if has_tails(system):
        precision = np.ones(moments.proba.shape)
        if form.n_scales > 1:
            scales = scale_mixture.by_row(system.df, system.n_obs, series.far_scale).scales
            precision /= np.tile(scales, system.n_modes)
        known = ~series.misses_a_lag
        if series.held.size:
            known &= ~series.held[:, : system.n_obs].any(axis=1)
        if not system.n_states and len(rows := np.flatnonzero(known)):
            residuals = known_residuals(system.take(rows), series.take(rows))
            precision[rows] = residuals.precision(system.df).repeat(form.n_scales, axis=1)
        moments = moments._replace(precision=precision)
    return _restate(unlag(system, series), series, moments, _untold(system, series, causal))


def assemble_parts(
    tables: Tables, series: Series, by_part: list[Moments], causal: bool = False
) -> Estimates:
    """Do the same for the moments of each part."""
    cut, n_modes = tables.cut, tables.parts[0].system.n_modes
    if not len(by_part[0].mean):
        return only_modes(cut.gather([over_variants(each.proba, n_modes) for each in by_part]))
    untold, found = _untold(tables.parts[0].system, series, causal), []
    for part, table, moments in zip(cut.parts, tables.parts, by_part, strict=True):
        if table.residuals is not None:
            moments = moments._replace(precision=table.residuals.precision(table.system.df))
        found.append(_restate(table.plain, table.series, moments, untold[part.source]))
    return Estimates(*map(cut.gather, zip(*found, strict=True)))


def concatenate(parts: Iterable[Fields]) -> Fields:
    """Lay the named tuples of several blocks end to end."""
    first, *rest = parts
    if not rest:
        return first
    return type(first)(*map(np.concatenate, zip(first, *rest, strict=True)))


def blend(total: Estimates, part: Estimates, share: Floats) -> None:
    """Mix ``part`` into ``total`` with a ``(T, 1)`` weight. Both are overwritten."""
    infinite = np.isinf(total.obs_var)  # in every part alike
    total.obs_var[infinite] = part.obs_var[infinite] = 0.0
    for own, other in zip(total, part, strict=True):
        if len(own):
            other -= own
            other *= share.reshape(-1, *[1] * (own.ndim - 1))
            own += other
    for i in range(total.mean.shape[1]):
        total.cov[:, i] += (1 - share) / share * (part.mean[:, i, None] * part.mean)
    if len(total.obs_var):
        total.obs_var[:] += (total.obs_var > 0) * (1 - share) / share * part.obs_mean**2
        total.obs_var[infinite] = np.inf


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
