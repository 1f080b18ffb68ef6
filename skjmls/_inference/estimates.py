"""Row-by-row estimates, as the algorithms hand them to the estimators."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats

Fields = TypeVar("Fields", bound=tuple[Floats, ...])


class Estimates(NamedTuple):
    """Posterior moments. Without states, all but ``proba`` have no rows."""

    proba: Floats  # (T, K)
    mean: Floats  # (T, n)
    cov: Floats  # (T, n, n)
    obs_mean: Floats  # (T, m)


def only_modes(proba: Floats) -> Estimates:
    """Wrap probabilities that come without states."""
    return Estimates(proba, np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0)))


def _summed_over_modes(matrices: Floats, vectors: Floats) -> Floats:
    if len(matrices) > 1:
        return np.einsum("tkij,tkj->ti", matrices, vectors)
    n_modes, m, width = matrices.shape[1:]
    stacked = matrices[0].transpose(0, 2, 1).reshape(n_modes * width, m)
    return vectors.reshape(len(vectors), n_modes * width) @ stacked


def assemble(
    system: System, series: Series, proba: Floats, mean: Floats, cov: Floats, mode_sum: Floats
) -> Estimates:
    """Add the denoised observations; ``mode_sum`` is P(k) E[x | k], ``(T, K, n)``.

    It may have no rows if the modes share ``C``.
    """
    if not len(mean):
        return only_modes(proba)
    sensed = (system.C, mode_sum) if len(mode_sum) else (system.C[:, :1], mean[:, None])
    obs_mean = _summed_over_modes(*sensed)
    if system.obs_offset.any():
        obs_mean += _summed_over_modes(system.obs_offset[..., None], proba[..., None])
    if system.D.any():
        obs_mean += _summed_over_modes(system.D, proba[:, :, None] * series.u[:, None])
    return Estimates(proba, mean, cov, obs_mean)


def concatenate(parts: Iterable[Fields]) -> Fields:
    """Lay the named tuples of several blocks end to end."""
    first, *rest = parts
    if not rest:
        return first
    return type(first)(*map(np.concatenate, zip(first, *rest, strict=True)))


def blend(total: Estimates, part: Estimates, share: Floats) -> Estimates:
    """Mix ``part`` into ``total`` with a ``(T, 1)`` weight. Both are overwritten."""
    for own, other in zip(total, part, strict=True):
        if len(own):
            other -= own
            other *= share if own.ndim == 2 else share[:, :, None]
            own += other
    for i in range(total.mean.shape[1]):
        total.cov[:, i] += (1 - share) / share * (part.mean[:, i, None] * part.mean)
    return total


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
