"""Fit a multivariate Student's t law to a posterior: by its curvature, then by importance sampling.

See Cappé, Guillin, Marin and Robert, *Population Monte Carlo*.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skjmls._core.types import Floats

from .posterior import Posterior

# Tails this heavy cover a posterior's, whose log odds fall off only linearly.
_DF = 5.0
# The first axes' length, the most that a step of Newton's method lengthens them, and the most
# steps.
_FIRST, _GROWTH, _MOST_STEPS = 0.01, 5.0, 20
# The multiples of Newton's step that are tried at once.
_SHARES = 2.0 ** np.arange(3, -7, -1)
# Importance sampling mends a curvature that is off by this factor, so Newton's method stops there.
_OFF = 3.0
# The rounds of importance sampling, and the points in each for every parameter.
_ROUNDS, _POINTS, _BATCHED_POINTS = 4, 50, 300


class Proposal(NamedTuple):
    """The law of ``centre + axes @ t``."""

    centre: Floats
    axes: Floats
    efficiency: float = 0.0  # the effective share of its points, as an importance sample

    def draw(self, n_points: int, rng: np.random.Generator) -> Floats:
        """Draw points."""
        white = rng.standard_normal((n_points, len(self.centre)))
        return (
            self.centre + white / np.sqrt(rng.gamma(_DF / 2, 2 / _DF, (n_points, 1))) @ self.axes.T
        )

    def log_density(self, points: Floats) -> Floats:
        """Return that of each row, up to a constant."""
        white = np.linalg.solve(self.axes, (points - self.centre).T)
        return -(_DF + len(white)) / 2 * np.log1p((white**2).sum(axis=0) / _DF)


def _derivatives(posterior: Posterior, centre: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """Return the gradient and the curvature along some axes, by steps of half their length."""
    steps, (i, j) = axes.T / 2, np.tril_indices(len(centre), -1)
    moves = np.vstack([steps, steps[i] + steps[j]])
    values = posterior.log_density(centre + np.vstack([0 * centre, moves, -moves]))
    up, down = np.split(values[1:] - values[0], 2)
    alone, paired = np.split(-4 * (up + down), [len(centre)])
    curvature = np.diag(alone)
    curvature[i, j] = curvature[j, i] = (paired - alone[i] - alone[j]) / 2
    return (up - down)[: len(centre)], curvature


def _at_the_top(posterior: Posterior) -> Proposal:
    """Take steps of Newton's method, each of which also makes the axes a deviation long."""
    centre, axes = posterior.start, _FIRST * np.eye(len(posterior.start))
    for _ in range(_MOST_STEPS):
        gradient, curvature = _derivatives(posterior, centre, axes)
        if not np.isfinite(curvature).all():
            axes = axes / _GROWTH
            continue
        values, vectors = np.linalg.eigh(curvature)
        change = vectors / np.sqrt(np.maximum(abs(values), _GROWTH**-2))
        step, axes = gradient @ change, axes @ change
        tried = centre + np.append(_SHARES, 0)[:, None] * (axes @ step)
        centre = tried[posterior.log_density(tried).argmax()]
        if np.linalg.norm(step) < 0.5 and 1 / _OFF < values.min() <= values.max() < _OFF:
            break
    return Proposal(centre, axes)


def fitted(posterior: Posterior, rng: np.random.Generator) -> Proposal:
    """Return a law whose spread is a little wider than the posterior's."""
    found, size = _at_the_top(posterior), len(posterior.start)
    n_points = max(size, 4) * (_BATCHED_POINTS if posterior.is_batched else _POINTS)
    for _ in range(_ROUNDS):
        points = found.draw(n_points, rng)
        weights = softmax(posterior.log_density(points) - found.log_density(points))
        if not np.isfinite(weights).all():
            break
        efficiency = 1 / (weights @ weights) / n_points
        weights = np.minimum(weights, n_points**-0.5)  # so that no one point decides
        weights /= weights.sum()
        trust = 1 / (1 + 2 * size * (weights @ weights))
        gaps = points - weights @ points
        cov = trust * gaps.T * weights @ gaps + (1 - trust) * found.axes @ found.axes.T
        centre = found.centre + trust * (weights @ points - found.centre)
        found = Proposal(centre, np.linalg.cholesky(cov), efficiency)
    return found
