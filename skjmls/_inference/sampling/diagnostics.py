"""Convergence diagnostics from batch means, so that no draw need be stored."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skjmls._core.recursions import hmm
from skjmls._core.table.arrays import System
from skjmls._core.table.rows import moves
from skjmls._core.types import Floats, Ints

# On more rows than this the samplers put memory first.
VERY_LONG = 250_000
# A chain's batches are most of what a run keeps, so a very long series has fewer.
N_BATCHES, _FEW_BATCHES = 8, 4
MAX_R_HAT = 1.1
# Rows that are diagnosed at a time.
_CHUNK = 2**14


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """How far a sampler's mode probabilities can be trusted.

    Attributes
    ----------
    r_hat : ndarray of shape (n_samples, n_modes)
        Split R-hat of each mode's indicator. Above 1.1 the chains disagree.
    ess : ndarray of shape (n_samples, n_modes)
        Effective sample size, at most the number of times that the row was drawn. The default
        smoother draws a row that is in doubt several times in an iteration.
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


def batch_sizes(n_iter: int, n_rows: int) -> Ints:
    """Split iterations into nearly equal batches."""
    most = N_BATCHES if n_rows <= VERY_LONG else _FEW_BATCHES
    return np.diff(np.linspace(0, n_iter, min(most, n_iter) + 1).astype(np.int64))


def extend_batches(sums: Floats, more: Floats) -> Floats:
    """Append batches along the first axis, and join neighbours to keep their number."""
    if len(more) == len(sums) and len(sums) % 2 == 0:  # as below, with no copy of them all
        for i, batch in enumerate([*sums, *more]):
            sums[i // 2] = sums[i // 2] + batch if i % 2 else batch
        return sums
    sums = np.concatenate([sums, more])
    return np.add.reduceat(sums, np.arange(0, len(sums), 2)) if len(sums) > N_BATCHES else sums


def in_doubt(system: System, age: Ints) -> NDArray[np.bool_]:
    """Mark the ``(T, K)`` probabilities that the chain's zeros do not hold at 0 or 1."""
    chain, shape = hmm.Chain(*moves(system, age)), (len(age), len(system.startprob))
    possible = np.ones(shape, bool)
    if not chain.trans.all():
        possible = hmm.forward(chain, np.zeros(shape)).log_proba > -np.inf
    return possible & (possible.sum(axis=1, keepdims=True) > 1)


def diagnose(chains: list[Floats], doubtful: NDArray[np.bool_]) -> tuple[Floats, Floats, Floats]:
    """Return R-hat, ESS and the standard error, from each chain's ``(batches, T, K)`` sums.

    A draw adds one to a row's sums, so they also say how often each row was drawn.
    """
    shape = doubtful.shape
    if len(chains) * len(chains[0]) < 2:
        return np.full(shape, np.inf), np.ones(shape), np.where(doubtful, 0.5, 0.0)
    r_hat, ess, mcse = (np.empty(shape) for _ in range(3))
    for start in range(0, len(doubtful), _CHUNK):
        rows = slice(start, start + _CHUNK)
        sums = np.array([each[:, rows] for each in chains], np.float64)
        r_hat[rows], ess[rows], mcse[rows] = _compare_batches(sums)
    # Batches cannot vary over a mode that was never visited, and say nothing of how slowly the
    # chain would reach it. Laplace's rule of succession, at the slowest rate seen, stands in.
    np.maximum(mcse, 1 / (ess.min() + 2), out=mcse)
    mcse[~doubtful] = 0.0
    return r_hat, ess, mcse


def _compare_batches(sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Diagnose ``(chains, batches, T, K)`` sums."""
    sizes = np.rint(sums @ np.ones((sums.shape[3], 1)))
    n_draws = sizes.sum(axis=(0, 1))
    mean = sums.sum(axis=(0, 1)) / n_draws

    def scatter(sums: Floats, sizes: Floats) -> Floats:
        return np.asarray((sizes * (sums / sizes - mean) ** 2).sum(axis=(0, 1)))

    n_chains, n_batches = sums.shape[:2]
    halves = [0, (n_batches + 1) // 2][:n_batches]
    between = scatter(*(np.add.reduceat(each, halves, axis=1) for each in (sums, sizes))) / n_draws
    spread = scatter(sums, sizes) / (n_chains * n_batches - 1)
    # An indicator's variance is p (1 - p); the floor keeps rounding from looking like signal.
    variance, n_halves = np.maximum(mean * (1 - mean), 0.0) + 1e-6, n_chains * len(halves)
    within = np.maximum(variance - between, 1e-6)
    r_hat = np.sqrt(1 + between * n_halves / (n_halves - 1) / within)
    return r_hat, n_draws * variance / np.maximum(spread, variance), np.sqrt(spread / n_draws)
