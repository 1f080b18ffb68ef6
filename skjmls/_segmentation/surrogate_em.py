"""EM on a surrogate, from many starts at once."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from skjmls._core.algebra import psd
from skjmls._core.recursions import hmm
from skjmls._core.types import Floats, Ints

from .surrogate import WEAK, Surrogate

# A start stops when it gains less than this per row, or when even this many steps at its present
# pace would leave it behind the best.
_TOLERANCE, _PATIENCE = 1e-4, 30
# The steps in which a start is taken to its end.
STEPS = 40
# The most probabilities that are held at once.
_BATCH = 2**20
# No mode falls further than this behind a row's best, which keeps the pass off its slow path.
_HOPELESS = 80.0
# The share that is added to a diagonal, so that a mode with too few rows still has a solution.
_RIDGE = 1e-9


class Optimum(NamedTuple):
    """Where a start ended."""

    objective: float  # the log-likelihood up to a constant, with the prior on the stays
    proba: Floats
    counts: Floats  # expected moves
    noise: float  # a typical mode's variance, as a share of the pooled one
    has_quiet_mode: bool  # so quiet that the prior on the noise would hide any quieter part of it

    @property
    def path(self) -> Ints:
        """Each row's most probable mode."""
        return self.proba.argmax(axis=1)


class _Modes(NamedTuple):
    """Each start's modes: a row ``z`` has log density ``level - z' form z / 2``."""

    form: Floats  # (starts, K, columns, columns)
    level: Floats  # (starts, K)
    sizes: Floats  # (starts, K) expected rows


def _grams(surrogate: Surrogate, proba: Floats) -> Floats:
    """Return each start's and mode's sums of squares."""
    (n_starts, n_rows, n_modes), width = proba.shape, surrogate.columns.shape[1]
    weights = proba.transpose(0, 2, 1).reshape(-1, n_rows)
    packed = sum(weights[:, rows] @ products for rows, products in surrogate.products())
    grams, (first, second) = np.empty((len(weights), width, width)), surrogate.pairs
    grams[:, first, second] = grams[:, second, first] = packed
    return grams.reshape(n_starts, n_modes, width, width)


def _solve(grams: Floats, rows: Floats, d: int) -> Floats:
    """Map the columns to what a regression on the first ``d`` leaves of the rest."""
    ridge, identity = _RIDGE * (1 + rows) * np.eye(d), np.eye(grams.shape[-1] - d)
    coefficients = np.linalg.solve(grams[..., :d, :d] + ridge, grams[..., :d, d:])
    return np.concatenate([-coefficients, np.broadcast_to(identity, grams[..., d:, d:].shape)], -2)


def _maximize(surrogate: Surrogate, proba: Floats, level: Floats) -> _Modes:
    """Shared coefficients weigh each mode by its mean precision, which its last ``level`` gives."""
    grams, sizes, m = _grams(surrogate, proba), surrogate.used @ proba, len(surrogate.floor)
    rows, identity = sizes[..., None, None], np.eye(m)
    residual = _solve(grams, rows, surrogate.n_regressors)
    if n_shared := residual.shape[-1] - m:
        weights = np.exp(2 * (level - level.max(axis=1, keepdims=True)) / m)[..., None, None]
        pooled = (weights * psd.transpose(residual) @ grams @ residual).sum(axis=1, keepdims=True)
        residual = residual @ _solve(pooled, (weights * rows).sum(axis=1, keepdims=True), n_shared)
    scatter = psd.transpose(residual) @ grams @ residual
    # A mode with barely enough rows can have huge coefficients, whose rounding outgrows the floor.
    rounding = 1e-14 * np.einsum("...ii,...ij->...j", grams, residual**2)
    scatter += rounding[..., None] * identity
    pooled = scatter.sum(axis=1, keepdims=True) / rows.sum(axis=1, keepdims=True)
    cov = (scatter + surrogate.noise_rows * pooled) / (rows + surrogate.noise_rows)
    cov = np.broadcast_to(pooled, cov.shape) if surrogate.tied_noise else cov
    cov = cov * identity if surrogate.diagonal else cov
    root = np.linalg.cholesky(cov * (1 + _RIDGE * identity) + np.diag(surrogate.floor))
    white = np.linalg.solve(root, psd.transpose(residual))
    level = -np.log(root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
    return _Modes(psd.transpose(white) @ white, level, sizes)


def _log_densities(surrogate: Surrogate, modes: _Modes) -> Floats:
    (first, second), (n_starts, n_modes) = surrogate.pairs, modes.level.shape
    weights = modes.form[..., first, second] * np.where(first == second, -0.5, -1.0)
    weights = weights.reshape(n_starts * n_modes, -1)
    density = np.hstack([weights @ products.T for _, products in surrogate.products()])
    density = density.reshape(n_starts, n_modes, -1) + modes.level[..., None] * surrogate.used
    if surrogate.labels is not None:
        allowed = (surrogate.labels < 0) | (surrogate.labels == np.arange(n_modes)[:, None])
        density = np.where(allowed, density, -np.inf)
    np.maximum(density, density.max(axis=1, keepdims=True) - _HOPELESS, out=density)
    return np.ascontiguousarray(density.transpose(0, 2, 1))


def _expect(surrogate: Surrogate, modes: _Modes, counts: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the probabilities, the moves and the objectives, from one pass over all the starts."""
    density, (n_starts, n_modes) = _log_densities(surrogate, modes), modes.level.shape
    weights = counts + surrogate.move_counts(n_modes) + WEAK
    weights = weights + surrogate.stays.counts(weights)
    transmat = weights / weights.sum(axis=-1, keepdims=True)
    shares = (modes.sizes + 1) / (modes.sizes + 1).sum(axis=1, keepdims=True)
    trans = np.concatenate([shares[:, None].repeat(n_modes, axis=1), transmat])
    move = np.arange(n_starts)[:, None] + n_starts * (surrogate.age > 0)
    chain = hmm.Chain(move.ravel(), trans, np.log(trans))
    smoothed, scores = hmm.posterior(chain, density.reshape(-1, n_modes))
    objectives = scores.reshape(n_starts, -1).sum(axis=1) + surrogate.stays.log_prior(transmat)
    return smoothed.proba.reshape(density.shape), smoothed.counts[n_starts:], objectives


def _following_labels(surrogate: Surrogate, path: Ints, n_modes: int) -> Ints:
    """Renumber a guess to agree with the known modes, and put those in."""
    if surrogate.labels is None:
        return path
    known, overlap = surrogate.labels >= 0, np.zeros((n_modes, n_modes))
    np.add.at(overlap, (path[known], surrogate.labels[known]), 1.0)
    return np.where(known, surrogate.labels, linear_sum_assignment(overlap, maximize=True)[1][path])


def _typical_noise(surrogate: Surrogate, level: Floats, sizes: Floats) -> float:
    order = np.argsort(level)
    median = level[order[np.searchsorted(sizes[order].cumsum(), sizes.sum() / 2)]]
    return float(np.exp(-2 * (median - surrogate.pooled_level) / len(surrogate.floor)))


def _has_quiet_mode(surrogate: Surrogate, level: Floats, sizes: Floats) -> bool:
    """Say whether some mode's squared errors add up to less than one average row's."""
    squares = sizes * np.exp(-2 * level / len(surrogate.floor))
    return bool(squares.min() < squares.sum() / sizes.sum())


def _run_together(
    surrogate: Surrogate, paths: Ints, n_modes: int, n_iter: int, rival: float | None, n_spared: int
) -> list[Optimum]:
    proba = np.eye(n_modes)[paths]
    counts = psd.transpose(proba[:, :-1]) @ proba[:, 1:] + 1.0
    running, before = np.arange(len(paths)), np.full(len(paths), -np.inf)
    level = np.zeros((len(paths), n_modes))
    optima: dict[int, Optimum] = {}
    for steps_left in reversed(range(n_iter)):
        modes = _maximize(surrogate, proba, level)
        proba, counts, objectives = _expect(surrogate, modes, counts)
        gains = objectives - before
        goes_on = (gains > _TOLERANCE * len(surrogate)) & (steps_left > 0)
        if rival is not None:
            rival = max(rival, objectives.max())
            goes_on &= (objectives + _PATIENCE * gains > rival) | (running < n_spared)
        for i in np.flatnonzero(~goes_on):
            optima[running[i]] = Optimum(
                objective=float(objectives[i]),
                proba=proba[i].copy(),
                counts=counts[i],
                noise=_typical_noise(surrogate, modes.level[i], modes.sizes[i]),
                has_quiet_mode=_has_quiet_mode(surrogate, modes.level[i], modes.sizes[i]),
            )
        running, before, proba, counts = (a[goes_on] for a in (running, objectives, proba, counts))
        level = modes.level[goes_on]
        if not len(running):
            break
    return [optima[start] for start in range(len(paths))]


def run_em(
    surrogate: Surrogate,
    paths: list[Ints],
    n_modes: int,
    n_iter: int,
    rival: float | None = None,
    n_spared: int = 0,
) -> list[Optimum]:
    """Run EM from each path. With a ``rival``, drop those that will reach neither it nor the best.

    The first ``n_spared`` are never dropped.
    """
    size, optima = max(1, _BATCH // (len(surrogate) * n_modes)), []
    for first in range(0, len(paths), size):
        batch = [
            _following_labels(surrogate, path, n_modes) for path in paths[first : first + size]
        ]
        optima += _run_together(
            surrogate, np.array(batch), n_modes, n_iter, rival, n_spared - first
        )
        rival = None if rival is None else max(rival, *(each.objective for each in optima))
    return optima
