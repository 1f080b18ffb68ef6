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
