"""A forecast's quantiles, by formula where its moments settle them, and otherwise from paths."""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.normal_mixtures import central_intervals
from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.types import Floats, Ints
from skjmls._inference.discrete.laws import write_intervals

from . import simulated_forecast
from .forecast import ByMode
from .path_mixture import Outlook, mixtures, student_scales


class Marginals(NamedTuple):
    """Each output's mixture, with the leading axes (row, part); a discrete one has its signal's."""

    proba: Floats
    mean: Floats
    variance: Floats  # with Gaussian sensor noise
    noise: Floats  # its part that ``df`` scales

    def intervals(self, df: float | None, family: Ints, tails: Floats) -> Floats:
        """Return the ends that leave out each of ``tails``, as ``(2, tails, rows, n_obs)``."""
        proba, means, variances = self.proba, self.mean, self.variance
        if len(family):
            variances = np.where(family, 1.0, variances)  # whose ends are overwritten
        if df is not None:
            (scales, shares), noise = student_scales(df), np.maximum(self.noise, 0.0)
            rest = np.maximum(variances - noise, 0.0)
            proba, means = np.kron(shares, proba), np.tile(means, (len(scales), 1))
            variances = np.tile(rest, (len(scales), 1)) + np.kron(scales[:, None], noise)
        ends = central_intervals(proba, means, variances, tails)
        write_intervals(ends, family, tails, self.proba, self.mean, self.variance)
        return ends

    def fewer(self, n_parts: int) -> "Marginals":
        """Return at most so many parts, the last of which has the moments of all the lightest."""
        if self.proba.shape[1] <= n_parts:
            return Marginals(*map(np.array, self))
        order = np.argsort(-self.proba, axis=1)
        rows, kept, rest = np.arange(len(order))[:, None], *np.split(order, [n_parts - 1], axis=1)
        mass = self.proba[rows, rest].sum(axis=1, keepdims=True)
        shares = self.proba[rows, rest][:, None] / (mass[..., None] + NOT_ZERO)
        mean = shares @ self.mean[rows, rest]
        variance = shares @ (self.variance[rows, rest] + (self.mean[rows, rest] - mean) ** 2)
        last = mass, mean, variance, shares @ self.noise[rows, rest]
        return Marginals(
            *(np.hstack([each[rows, kept], own]) for each, own in zip(self, last, strict=True))
        )


def intervals(
    by_mode: ByMode,
    df: float | None,
    family: Ints,
    outlook: Outlook | None,
    sequence: int,
    tails: Floats,
) -> Floats:
    """Return a forecast's ends, as ``Marginals`` does.

    ``by_mode`` is that of the one sequence. With no ``outlook``, each mode has one normal, and so
    it always has for a discrete output's signal.
    """
    variance = by_mode.obs_cov.diagonal(0, -2, -1)
    if by_mode.obs_quantiles.size:
        kept, sides = by_mode.obs_quantiles, (tails, 1 - tails)
        ends = np.array([[simulated_forecast.quantile(kept, s) for s in side] for side in sides])
        if outlook is not None:
            ends[:, :, 0] = central_intervals(*next(mixtures(outlook, sequence)), tails)
    elif outlook is not None:
        ends = np.stack(
            [central_intervals(*law, tails) for law in mixtures(outlook, sequence)], axis=2
        )
    else:
        noise = variance if df is None else by_mode.obs_noise.diagonal(0, -2, -1)
        return Marginals(by_mode.proba, by_mode.obs_mean, variance, noise).intervals(
            df, family, tails
        )
    write_intervals(ends, family, tails, by_mode.proba, by_mode.obs_mean, variance)
    return ends
