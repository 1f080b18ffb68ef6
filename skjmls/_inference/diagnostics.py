"""Convergence diagnostics from batch means, so that no draw need be stored."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skjmls._core.recursions import hmm
from skjmls._core.table.arrays import System
from skjmls._core.table.rows import moves
from skjmls._core.types import Floats, Ints

N_BATCHES = 8
MAX_R_HAT = 1.1


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """How far a sampler's mode probabilities can be trusted.

    Attributes
    ----------
    r_hat : ndarray of shape (n_samples, n_modes)
        Split R-hat of each mode's indicator. Above 1.1 the chains disagree.
    ess : ndarray of shape (n_samples, n_modes)
        Effective sample size, at most the number of draws.
    mcse : ndarray of shape (n_samples, n_modes)
        Monte Carlo standard error of ``mode_proba``. It is at least ``1 / (ess.min() + 2)``,
        the probability to expect of a mode that the chains never visited, and 0 only where
        ``startprob`` and ``transmat`` leave no doubt.
    trace : ndarray of shape (n_chains, n_iter)
        log p(r, y) of each chain's path after each kept iteration.
    converged : bool
        Whether the chains agree and any ``tol`` was reached.
    """

    r_hat: Floats
    ess: Floats
    mcse: Floats
    trace: Floats
    converged: bool

    @property
    def n_chains(self) -> int:
        """Number of chains."""
        return self.trace.shape[0]

    @property
    def n_iter(self) -> int:
        """Kept iterations in each chain."""
        return self.trace.shape[1]

    def __repr__(self) -> str:
        return (
            f"Diagnostics(converged={self.converged}, n_chains={self.n_chains}, "
            f"n_iter={self.n_iter}, max r_hat={self.r_hat.max():.3f}, "
            f"min ess={self.ess.min():.0f}, max mcse={self.mcse.max():.4f})"
        )


def batch_sizes(n_iter: int) -> Ints:
    """Split iterations into nearly equal batches."""
    return np.diff(np.linspace(0, n_iter, min(N_BATCHES, n_iter) + 1).astype(np.int64))


def extend_batches(
    sums: Floats, sizes: Ints, more: Floats, more_sizes: Ints
) -> tuple[Floats, Ints]:
    """Append batches along the first axis, and join neighbours to keep their number."""
    sums, sizes = np.concatenate([sums, more]), np.concatenate([sizes, more_sizes])
    if len(sizes) <= N_BATCHES:
        return sums, sizes
    edges = np.arange(0, len(sizes), 2)
    return np.add.reduceat(sums, edges), np.add.reduceat(sizes, edges)


def in_doubt(system: System, age: Ints) -> NDArray[np.bool_]:
    """Mark the ``(T, K)`` probabilities that the chain's zeros do not hold at 0 or 1."""
    chain, shape = hmm.Chain(*moves(system, age)), (len(age), len(system.startprob))
    possible = np.ones(shape, bool)
    if not chain.trans.all():
        possible = hmm.forward(chain, np.zeros(shape)).log_proba > -np.inf
    return possible & (possible.sum(axis=1, keepdims=True) > 1)


def diagnose(
    chains: list[Floats], sizes: Ints, doubtful: NDArray[np.bool_]
) -> tuple[Floats, Floats, Floats]:
    """Return R-hat, ESS and the standard error, from each chain's ``(batches, T, K)`` sums."""
    n_draws, n_batches = len(chains) * sizes.sum(), len(chains) * len(sizes)
    mean = sum(sums.sum(axis=0, dtype=np.float64) for sums in chains) / n_draws
    if n_batches < 2:
        return np.full_like(mean, np.inf), np.ones_like(mean), np.where(doubtful, 0.5, 0.0)
    between, spread = np.zeros_like(mean), np.zeros_like(mean)
    halves = np.array_split(np.arange(len(sizes)), min(2, len(sizes)))
    for sums in chains:
        for half in halves:
            size = sizes[half].sum()
            between += size * (sums[half].sum(axis=0) / size - mean) ** 2 / n_draws
        for batch, size in zip(sums, sizes, strict=True):
            spread += size * (batch / size - mean) ** 2 / (n_batches - 1)
    # An indicator's variance is p (1 - p); the floor keeps rounding from looking like signal.
    variance, n_halves = np.maximum(mean * (1 - mean), 0.0) + 1e-6, len(chains) * len(halves)
    within = np.maximum(variance - between, 1e-6)
    r_hat = np.sqrt(1 + between * n_halves / (n_halves - 1) / within)
    ess = n_draws * variance / np.maximum(spread, variance)
    # Batches cannot vary over a mode that was never visited, and say nothing of how slowly the
    # chain would reach it. Laplace's rule of succession, at the slowest rate seen, stands in.
    unvisited = 1 / (ess.min() + 2)
    return r_hat, ess, np.where(doubtful, np.maximum(np.sqrt(spread / n_draws), unvisited), 0.0)
