"""Student's t sensor noise: ``N(0, scale R)``, where ``1 / scale`` is ``Gamma(df / 2, df / 2)``.

With no state in the table the scale integrates out in closed form. With one, the scale takes the
``L`` values of a ladder, and the table's mode ``k * L + rung`` is mode ``k`` at that scale.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln, polygamma

from skjmls._core.types import Floats, Ints

from .arrays import ARRAYS, ROWLESS, SWITCHING, System

# The last rung, which takes a glitch of any likely size and is too rare to matter otherwise.
_GLITCH_SCALE, _GLITCH_WEIGHT = 1e8, 1e-12
# The other rungs are Gauss's quadrature in this power of the precision. Nearer 1 they stop short
# of the tail, and nearer 0 they are too sparse in the bulk.
_POWER = 0.13
# The log precisions at which their law is tabulated, in its standard deviations.
_GRID = np.linspace(-40.0, 10.0, 1001)


class Ladder(NamedTuple):
    """Increasing factors on ``R``, and their probabilities."""

    scales: Floats
    weights: Floats


class Residuals(NamedTuple):
    """How each row fits each mode of a model with no state."""

    distance: Floats  # (T, K) squared Mahalanobis distance of the observed cells under R
    log_peak: Floats  # (T, K) the Gaussian log density at no distance
    n_seen: Ints  # (T, 1) observed cells

    def log_density(self, df: float) -> Floats:
        """Return Student's log density."""
        half = np.arange(1, self.n_seen.max(initial=0) + 1) / 2
        by_count = np.append(0.0, gammaln(half) - betaln(df / 2, half) - half * math.log(df / 2))
        decay = (df + self.n_seen) / 2 * np.log1p(self.distance / df)
        return self.log_peak + by_count[self.n_seen] - decay

    def precision(self, df: float) -> Floats:
        """Return the expected ``1 / scale``, given the row and its mode."""
        return (df + self.n_seen) / (df + self.distance)


def n_rungs(n_obs: int) -> int:
    """Return the ladder's length. More outputs tell a row's scale more sharply, so need more."""
    return 3 + round(3.6 * n_obs**0.6)


def _gauss_rule(points: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights of Gauss's rule for a discrete law, by Lanczos's method."""
    basis = np.zeros((size, len(points)))
    vector = np.sqrt(weights)
    for i in range(size):
        for _ in range(2):  # once leaves rounding error that later steps would amplify
            vector = vector - basis[:i].T @ (basis[:i] @ vector)
        basis[i] = vector / np.linalg.norm(vector)
        vector = points * basis[i]
    nodes, vectors = np.linalg.eigh(basis * points @ basis.T)
    return nodes, vectors[0] ** 2


def ladder(df: float, n_obs: int) -> Ladder:
    """Return the scales that stand for Student's; they and their weights are smooth in ``df``."""
    return ladder_of_length(df, n_rungs(n_obs))


@lru_cache(maxsize=64)
def ladder_of_length(df: float, length: int) -> Ladder:
    """Return a ladder with this many rungs."""
    logs = _GRID * math.sqrt(polygamma(1, df / 2))
    density = np.exp(df / 2 * (logs - np.expm1(logs)))
    nodes, weights = _gauss_rule(np.expm1(_POWER * logs), density, length - 1)
    precisions = np.append((1 + nodes[::-1]) ** (1 / _POWER), 0.0) + 1 / _GLITCH_SCALE
    weights = np.append(np.maximum(weights[::-1], 1e-100), _GLITCH_WEIGHT)
    found = Ladder(1 / precisions, weights / weights.sum())
    for array in found:
        array.flags.writeable = False
    return found


def with_rungs(system: System) -> System:
    """Return the Gaussian system that has a mode for each mode and rung."""
    scales, weights = ladder(system.df, system.n_obs)
    scales, shares = np.tile(scales, system.n_modes), np.tile(weights, system.n_modes)
    arrays = {
        name: np.repeat(getattr(system, name), len(weights), axis=int(name not in ROWLESS))
        for name in ARRAYS
    }
    arrays["transmat"] = np.repeat(arrays["transmat"], len(weights), axis=2) * shares
    arrays |= {name: np.repeat(arrays[name], len(weights), axis=1) for name in SWITCHING}
    arrays["startprob"] *= shares
    arrays["R"] *= scales[:, None, None]
    return system._replace(**arrays, df=math.inf)


def by_rung(residuals: Residuals, df: float, n_obs: int) -> Floats:
    """Return the log density of each row together with each rung, ``(T, K, L)``."""
    scales, weights = ladder(df, n_obs)
    spread = residuals.n_seen[..., None] * np.log(scales) + residuals.distance[..., None] / scales
    return np.log(weights) + residuals.log_peak[..., None] - spread / 2


def exact_rungs(residuals: Residuals, df: float, n_obs: int, log_density: Floats) -> Floats:
    """Return what to add to a ladder's log densities, ``(T, K * L)``, to give each mode this one.

    A whole row leaves nothing hidden for its scale to act on, so one rung takes all its mass.
    """
    terms = by_rung(residuals, df, n_obs)
    n_rungs = terms.shape[2]
    ruled_out = (residuals.n_seen[..., None] == n_obs) & (np.arange(n_rungs) < n_rungs - 1)
    excess = log_density - np.logaddexp.reduce(np.where(ruled_out, -np.inf, terms), axis=2)
    return np.where(ruled_out, -np.inf, excess[..., None]).reshape(len(terms), -1)
