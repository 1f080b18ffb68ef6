"""EM on a sketch, from many starts at once."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from skjmls._core.algebra import psd
from skjmls._core.recursions import hmm
from skjmls._core.types import Floats, Ints

from .sketch import WEAK, Sketch

# A start stops when it gains less than this per row, or when even this many steps at its present
# pace would leave it behind the best.
_TOLERANCE, _PATIENCE = 1e-4, 30
# The most probabilities that are held at once.
_BATCH = 2**20
# No mode falls further than this behind a row's best, which keeps the pass off its slow path.
_HOPELESS = 80.0


class Hill(NamedTuple):
    """Where a start ended."""

    height: float  # the log-likelihood up to a constant, with the prior on the stays
    proba: Floats
    counts: Floats  # expected moves
    noise: float  # a typical mode's variance, as a share of the pooled one

    @property
    def path(self) -> Ints:
        """Each row's most probable mode."""
        return self.proba.argmax(axis=1)


class _Modes(NamedTuple):
    """Each start's modes: a row ``z`` has log density ``level - z' form z / 2``."""

    form: Floats  # (starts, K, columns, columns)
    level: Floats  # (starts, K)
    sizes: Floats  # (starts, K) expected rows


def _grams(sketch: Sketch, proba: Floats) -> Floats:
    """Return each start's and mode's sums of squares."""
    (n_starts, n_rows, n_modes), width = proba.shape, sketch.columns.shape[1]
    weights = proba.transpose(0, 2, 1).reshape(-1, n_rows)
    packed = sum(weights[:, rows] @ products for rows, products in sketch.products())
    grams, (first, second) = np.empty((len(weights), width, width)), sketch.pairs
    grams[:, first, second] = grams[:, second, first] = packed
    return grams.reshape(n_starts, n_modes, width, width)


def _maximize(sketch: Sketch, proba: Floats) -> _Modes:
    grams, d, sizes = _grams(sketch, proba), sketch.n_regressors, sketch.used @ proba
    rows, identity = sizes[..., None, None], np.eye(len(sketch.floor))
    ridge = 1e-9 * (1 + rows) * np.eye(d)
    slopes = np.linalg.solve(grams[..., :d, :d] + ridge, grams[..., :d, d:])
    residual = np.concatenate([-slopes, np.broadcast_to(identity, grams[..., d:, d:].shape)], -2)
    scatter = psd.transpose(residual) @ grams @ residual
    # A mode with barely enough rows can have huge slopes, whose rounding error outgrows the floor.
    rounding = 1e-14 * np.einsum("...ii,...ij->...j", grams, residual**2)
    scatter += rounding[..., None] * identity
    pooled = scatter.sum(axis=1, keepdims=True) / rows.sum(axis=1, keepdims=True)
    cov = (scatter + sketch.noise_rows * pooled) / (rows + sketch.noise_rows)
    cov = np.broadcast_to(pooled, cov.shape) if sketch.tied_noise else cov
    cov = cov * identity if sketch.diagonal else cov
    root = np.linalg.cholesky(cov * (1 + 1e-9 * identity) + np.diag(sketch.floor))
    white = np.linalg.solve(root, psd.transpose(residual))
    level = -np.log(root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
    return _Modes(psd.transpose(white) @ white, level, sizes)


def _log_densities(sketch: Sketch, modes: _Modes) -> Floats:
    (first, second), (n_starts, n_modes) = sketch.pairs, modes.level.shape
    weights = modes.form[..., first, second] * np.where(first == second, -0.5, -1.0)
    weights = weights.reshape(n_starts * n_modes, -1)
    density = np.hstack([weights @ products.T for _, products in sketch.products()])
    density = density.reshape(n_starts, n_modes, -1) + modes.level[..., None] * sketch.used
    if sketch.labels is not None:
        allowed = (sketch.labels < 0) | (sketch.labels == np.arange(n_modes)[:, None])
        density = np.where(allowed, density, -np.inf)
    np.maximum(density, density.max(axis=1, keepdims=True) - _HOPELESS, out=density)
    return np.ascontiguousarray(density.transpose(0, 2, 1))


def _expect(sketch: Sketch, modes: _Modes, counts: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the probabilities, the moves and the heights, from one pass over all the starts."""
    density, (n_starts, n_modes) = _log_densities(sketch, modes), modes.level.shape
    weights = counts + sketch.move_counts(n_modes) + WEAK
    weights = weights + sketch.stays.counts(weights)
    transmat = weights / weights.sum(axis=-1, keepdims=True)
    shares = (modes.sizes + 1) / (modes.sizes + 1).sum(axis=1, keepdims=True)
    trans = np.concatenate([shares[:, None].repeat(n_modes, axis=1), transmat])
    move = np.arange(n_starts)[:, None] + n_starts * (sketch.age > 0)
    chain = hmm.Chain(move.ravel(), trans, np.log(trans))
    smoothed, scores = hmm.posterior(chain, density.reshape(-1, n_modes))
    heights = scores.reshape(n_starts, -1).sum(axis=1) + sketch.stays.log_prior(transmat)
    return smoothed.proba.reshape(density.shape), smoothed.counts[n_starts:], heights


def _following_labels(sketch: Sketch, path: Ints, n_modes: int) -> Ints:
    """Renumber a guess to agree with the known modes, and put those in."""
    if sketch.labels is None:
        return path
    known, overlap = sketch.labels >= 0, np.zeros((n_modes, n_modes))
    np.add.at(overlap, (path[known], sketch.labels[known]), 1.0)
    return np.where(known, sketch.labels, linear_sum_assignment(overlap, maximize=True)[1][path])


def _typical_noise(sketch: Sketch, level: Floats, sizes: Floats) -> float:
    order = np.argsort(level)
    median = level[order[np.searchsorted(sizes[order].cumsum(), sizes.sum() / 2)]]
    return float(np.exp(-2 * (median - sketch.pooled_level) / len(sketch.floor)))


def _climb_together(
    sketch: Sketch, paths: Ints, n_modes: int, n_iter: int, bar: float | None, n_spared: int
) -> list[Hill]:
    proba = np.eye(n_modes)[paths]
    counts = psd.transpose(proba[:, :-1]) @ proba[:, 1:] + 1.0
    running, before = np.arange(len(paths)), np.full(len(paths), -np.inf)
    hills: dict[int, Hill] = {}
    for steps_left in reversed(range(n_iter)):
        modes = _maximize(sketch, proba)
        proba, counts, heights = _expect(sketch, modes, counts)
        gains = heights - before
        goes_on = (gains > _TOLERANCE * len(sketch)) & (steps_left > 0)
        if bar is not None:
            bar = max(bar, heights.max())
            goes_on &= (heights + _PATIENCE * gains > bar) | (running < n_spared)
        for i in np.flatnonzero(~goes_on):
            noise = _typical_noise(sketch, modes.level[i], modes.sizes[i])
            hills[running[i]] = Hill(float(heights[i]), proba[i].copy(), counts[i], noise)
        running, before, proba, counts = (a[goes_on] for a in (running, heights, proba, counts))
        if not len(running):
            break
    return [hills[start] for start in range(len(paths))]


def climb_from(
    sketch: Sketch,
    paths: list[Ints],
    n_modes: int,
    n_iter: int,
    bar: float | None = None,
    n_spared: int = 0,
) -> list[Hill]:
    """Run EM from each path. With a ``bar``, drop those that will reach neither it nor the best.

    The first ``n_spared`` are never dropped.
    """
    size, hills = max(1, _BATCH // (len(sketch) * n_modes)), []
    for first in range(0, len(paths), size):
        batch = [_following_labels(sketch, path, n_modes) for path in paths[first : first + size]]
        hills += _climb_together(sketch, np.array(batch), n_modes, n_iter, bar, n_spared - first)
        bar = None if bar is None else max(bar, *(hill.height for hill in hills))
    return hills
