"""A forecast's quantiles, by formula where its moments settle them, and otherwise from paths."""

import numpy as np

from skjmls._core.algebra.normal_mixtures import central_intervals
from skjmls._core.table.families import with_noise
from skjmls._core.types import Floats, Ints
from skjmls._inference.discrete.laws import write_intervals

from . import simulated_forecast
from .forecast import ByMode
from .path_mixture import Outlook, mixtures, student_scales


def intervals(
    by_mode: ByMode,
    df: float | None,
    family: Ints,
    outlook: Outlook | None,
    sequence: int,
    tails: Floats,
) -> Floats:
    """Return the ends that leave out each of ``tails``, as ``(2, tails, horizon, n_obs)``.

    ``by_mode`` is that of the one sequence. A discrete output's signal has one normal for each
    mode.
    """
    noisy = by_mode._replace(obs_cov=with_noise(by_mode.obs_cov, family, 1.0))
    ends, variances = (
        _gaussian(noisy, df, outlook, sequence, tails),
        by_mode.obs_cov.diagonal(0, -2, -1),
    )
    write_intervals(ends, family, tails, by_mode.proba, by_mode.obs_mean, variances)
    return ends


def _gaussian(
    by_mode: ByMode, df: float | None, outlook: Outlook | None, sequence: int, tails: Floats
) -> Floats:
    """With no ``outlook``, each mode has one normal."""
    if by_mode.obs_quantiles.size:
        kept, sides = by_mode.obs_quantiles, (tails, 1 - tails)
        ends = np.array([[simulated_forecast.quantile(kept, s) for s in side] for side in sides])
        if outlook is not None:
            ends[:, :, 0] = central_intervals(*next(mixtures(outlook, sequence)), tails)
        return ends
    if outlook is None:
        return _from_moments(by_mode, df, tails)
    return np.stack([central_intervals(*law, tails) for law in mixtures(outlook, sequence)], axis=2)


def _from_moments(by_mode: ByMode, df: float | None, tails: Floats) -> Floats:
    proba, means, variances = by_mode.proba, by_mode.obs_mean, by_mode.obs_cov.diagonal(0, -2, -1)
    if df is not None:
        scales, shares = student_scales(df)
        noise = np.maximum(by_mode.obs_noise.diagonal(0, -2, -1), 0.0)
        rest = np.maximum(variances - noise, 0.0)
        proba, means = np.kron(shares, proba), np.tile(means, (len(scales), 1))
        variances = np.tile(rest, (len(scales), 1)) + np.kron(scales[:, None], noise)
    return central_intervals(proba, means, variances, tails)
