"""Batched operations on semidefinite matrices that do not depend on each variable's unit."""

from contextlib import suppress

import numpy as np
from scipy.linalg import block_diag

from skjmls._core.types import Floats, Ints

# On the scale of correlations, an eigenvalue below this is zero.
NULL = 1e-12
# From this size on, Cholesky's factor is enough quicker than the eigenvalues to be tried first.
_LARGE = 8


def transpose(matrices: Floats) -> Floats:
    """Swap the last two axes."""
    return matrices.swapaxes(-1, -2)


def symmetric(matrices: Floats) -> Floats:
    """Average with the transpose."""
    return (matrices + transpose(matrices)) / 2


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply matrices by vectors, broadcasting over the leading axes."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def deviations(cov: Floats) -> Floats:
    """Return the square roots of the diagonal, with 1 in place of 0."""
    scale = np.sqrt(abs(cov.diagonal(0, -2, -1)))
    return np.where(scale > 0, scale, 1.0)


def spectrum(cov: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the deviations, and the correlation matrix's ascending eigenvalues and vectors."""
    scale = deviations(cov)
    values, vectors = np.linalg.eigh(cov / scale[..., :, None] / scale[..., None, :])
    return scale, values, vectors


def block_spectrum(blocks: list[Floats]) -> tuple[Floats, Floats, Floats]:
    """Do so for a block diagonal matrix; a vector stands for a block with only a diagonal."""

    def of_block(block: Floats) -> tuple[Floats, Floats, Floats]:
        if block.ndim > 1:
            return spectrum(block)
        return np.sqrt(block), np.ones(len(block)), np.eye(len(block))

    scales, values, vectors = zip(*map(of_block, blocks), strict=True)
    return np.concatenate(scales), np.concatenate(values), block_diag(*vectors)


def rank(cov: Floats) -> Ints:
    """Return the rank."""
    return np.asarray((spectrum(cov)[1] > NULL).sum(axis=-1))


def is_definite(cov: Floats) -> bool:
    """Say whether every matrix is positive definite."""
    return bool((rank(cov) == cov.shape[-1]).all())


def factor(cov: Floats) -> Floats:
    """Return ``L`` with ``L @ L.T == cov``."""
    scale, values, vectors = spectrum(cov)
    roots = np.sqrt(np.where(values > 1e-15, values, 0.0))
    return scale[..., :, None] * vectors * roots[..., None, :]


def whitener(cov: Floats, ranks: Ints | None = None) -> tuple[Floats, Floats]:
    """Return ``W`` that whitens within the range of ``cov``, and the log pseudo-determinant."""
    scale, values, vectors = spectrum(cov)
    n = cov.shape[-1]
    live = values > NULL if ranks is None else np.arange(n) >= n - ranks[..., None]
    values = np.where(live, np.maximum(values, 1e-300), 1.0)
    vectors = vectors * live[..., None, :]
    white = transpose(vectors / np.sqrt(values)[..., None, :] / scale[..., :, None])
    span = scale[..., :, None] * vectors
    gram = transpose(span) @ span + np.eye(n) * ~live[..., None, :]
    volume = np.where(live.all(axis=-1), 2 * np.log(scale).sum(axis=-1), np.linalg.slogdet(gram)[1])
    return white, np.log(values).sum(axis=-1) + volume


def inverse(cov: Floats) -> Floats:
    """Return the inverse, or a generalised inverse of a singular matrix."""
    if cov.shape[-1] == 1:  # as below, but sooner
        return np.divide(1.0, cov, out=np.zeros(cov.shape), where=cov > 0)
    if cov.shape[-1] >= _LARGE:
        with suppress(np.linalg.LinAlgError):
            scale = deviations(cov)[..., None]
            white = np.linalg.inv(np.linalg.cholesky(cov / scale / transpose(scale)))
            if (white**2).sum(axis=(-2, -1)).max(initial=0.0) < 1 / NULL:  # so none is below NULL
                return transpose(white := white / transpose(scale)) @ white
    scale, values, vectors = spectrum(cov)
    vectors = vectors / scale[..., :, None]
    weights = np.divide(1.0, values, out=np.zeros(values.shape), where=values > NULL)
    return vectors * weights[..., None, :] @ transpose(vectors)
