"""Moments of the beliefs and the mixtures that the kernels leave."""

import numpy as np

from skjmls._core.types import Floats


def split_beliefs(beliefs: Floats) -> tuple[Floats, Floats]:
    """Return the means and covariances without padding."""
    n = beliefs.shape[-2] - 1
    return beliefs[..., n, :n].copy(), beliefs[..., :n, :n].copy()


def mixture_moments(proba: Floats, means: Floats, covs: Floats) -> tuple[Floats, Floats]:
    """Sum the mode axis out."""
    mean = np.einsum("...k,...ki->...i", proba, means)
    gaps = means - mean[..., None, :]
    second = covs + gaps[..., :, None] * gaps[..., None, :]
    return mean, np.einsum("...k,...kij->...ij", proba, second)


def merged(log_weights: Floats, means: Floats, covs: Floats) -> tuple[Floats, Floats, Floats]:
    """Merge the components along the weights' last axis, and return their log total as well.

    A component with no weight may hold anything.
    """
    total, alive = np.logaddexp.reduce(log_weights, axis=-1), log_weights[..., None] > -np.inf
    shares = np.exp(log_weights - np.where(total > -np.inf, total, 0.0)[..., None])
    means, covs = np.where(alive, means, 0.0), np.where(alive[..., None], covs, 0.0)
    return total, *mixture_moments(shares, means, covs)


def merged_variants(
    log_proba: Floats, beliefs: Floats, n_modes: int
) -> tuple[Floats, Floats, Floats]:
    """Do so for the variants of each of the model's modes, in a filter's beliefs."""
    *rows, n_table_modes = log_proba.shape
    shape = (*rows, n_modes, n_table_modes // n_modes)
    by_variant = beliefs.reshape(*shape, *beliefs.shape[-2:])
    return merged(log_proba.reshape(shape), *split_beliefs(by_variant))
