"""Finite Gaussian scale mixtures, which stand for Student's law where a scale must be discrete.

The methods that follow whole paths need Gaussian rows. So the table's mode ``k * L + component``
is mode ``k`` at one of ``L`` scales. Most rows share the mixture of level 0. A row that lies far
out has one of a higher level, with half its components around the scale that would explain it.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, polygamma

from skjmls._core.types import Floats, Ints, as_ints

# At level 0, the last component takes an unforeseen glitch, and is too rare to matter otherwise.
_GLITCH_SCALE, _GLITCH_WEIGHT = 1e8, 1e-12

# The components are Gauss's quadrature in this power of the precision. Nearer 1 they stop short
# of the tail, and nearer 0 they are too sparse in the bulk.
_POWER = 0.13

# The log precisions at which their law is tabulated, in its standard deviations.
_GRID = np.linspace(-40.0, 10.0, 1001)

# A row lies far out if its squared distance exceeds the usual one by this much.
_FAR = 64.0

# Levels count a log scale in this share of its deviation given the row. The far components take
# over the second number of deviations below it.
_LEVEL, _TAKEOVER = 1 / 3, 2.2

_MOST_EVEN_SCALES, _BULK_SCALES = 24, 8


class ScaleMixture(NamedTuple):
    """Increasing factors on ``R``, and the logarithms of their probabilities."""

    scales: Floats
    log_weights: Floats

    @property
    def weights(self) -> Floats:
        """The probabilities."""
        return np.exp(self.log_weights)


def n_scales(n_obs: int) -> int:
    """Count the components. More outputs tell a row's scale more sharply, so need more."""
    return 3 + round(3.6 * n_obs**0.6)


def _log_density(log_scale: Floats, df: float) -> Floats:
    half = df / 2
    peak = half * math.log(half) - half - gammaln(half)
    return np.asarray(peak - half * (log_scale + np.expm1(-log_scale)))


def _deviation(df: float) -> float:
    """Return that of the log scale."""
    return math.sqrt(polygamma(1, df / 2))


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


def _read_only(scales: Floats, log_weights: Floats) -> ScaleMixture:
    scales.flags.writeable = log_weights.flags.writeable = False
    return ScaleMixture(scales, log_weights)


@lru_cache(maxsize=64)
def by_quadrature(df: float, length: int) -> ScaleMixture:
    """Return Gauss's rule for the scale; its components and their weights are smooth in ``df``."""
    logs = _GRID * _deviation(df)
    density = np.exp(df / 2 * (logs - np.expm1(logs)))
    nodes, weights = _gauss_rule(np.expm1(_POWER * logs), density, length)
    precisions = (1 + nodes[::-1]) ** (1 / _POWER) + 1 / _GLITCH_SCALE
    return _read_only(1 / precisions, np.log(np.maximum(weights[::-1], 1e-100)))


def with_a_glitch_component(df: float, length: int) -> ScaleMixture:
    """Return the scale mixture of level 0 with this many components."""
    scales, log_weights = by_quadrature(df, length - 1)
    log_weights = np.append(log_weights, math.log(_GLITCH_WEIGHT)) - _GLITCH_WEIGHT
    return ScaleMixture(np.append(scales, _GLITCH_SCALE), log_weights)


def evenly_spaced(df: float, distance: float) -> ScaleMixture:
    """Return evenly spaced log scales, which reach far enough for this squared distance.

    If that would take too many, those beyond the bulk are further apart.
    """
    deviation = _deviation(df)
    step, low = min(1.0, 1.5 * deviation), -math.log1p(4 * deviation) * 1.3
    high = max(math.log1p(distance / df) + step, 4 * deviation)
    logs = np.arange(low, high + step, step)
    if len(logs) > _MOST_EVEN_SCALES:
        tail = np.linspace(logs[_BULK_SCALES], high, _MOST_EVEN_SCALES - _BULK_SCALES)
        logs = np.append(logs[:_BULK_SCALES], tail)
    log_weights = _log_density(logs, df) + np.log(np.gradient(logs))
    return ScaleMixture(np.exp(logs), log_weights - np.logaddexp.reduce(log_weights))


def levels(precision: Floats, df: float, n_obs: int) -> Ints:
    """Return the level for rows whose ``1 / scale`` may be this low."""
    scale = 1 / np.maximum(precision, 1e-290)
    level = np.rint(np.log(scale) / (_LEVEL * _deviation(df + n_obs))).clip(1)
    return as_ints(np.where((df + n_obs) * (scale - 1) > _FAR, level, 0))


def _rule_between(
    low: float, high: float, log_density: Callable[[Floats], Floats], size: int
) -> tuple[Floats, Floats]:
    """Return log scales and log widths that integrate anything shaped like this density."""
    step = (high - low) / 600
    logs = np.arange(low + step / 2, high, step)
    heights = log_density(logs)
    centre, density = logs[heights.argmax()], np.exp(heights - heights.max())
    nodes, weights = _gauss_rule(np.expm1(_POWER * (centre - logs)), density, size)
    found = (centre - np.log1p(nodes) / _POWER)[::-1]
    masses = np.log(np.maximum(weights[::-1], 1e-100) * density.sum() * step) + heights.max()
    return found, masses - log_density(found)


@lru_cache(maxsize=256)
def for_level(df: float, n_obs: int, level: int = 0) -> ScaleMixture:
    """Return the scales that stand for Student's in a row of this level."""
    length = n_scales(n_obs)
    if not level:
        return _read_only(*with_a_glitch_component(df, length))
    usual, given_row = _deviation(df), _deviation(df + n_obs)
    far = level * _LEVEL * given_row
    cut, n_far = far - _TAKEOVER * given_row, length // 2
    below = _rule_between(
        -5 * usual, min(cut, 20 * usual), lambda logs: _log_density(logs, df), length - n_far
    )
    above = _rule_between(
        cut, far + 20 * given_row, lambda logs: _log_density(logs - far, df + n_obs), n_far
    )
    logs, log_widths = np.concatenate([below, above], axis=1)
    return _read_only(np.exp(logs), log_widths + _log_density(logs, df))


def by_row(df: float, n_obs: int, far_scale: Ints | None) -> ScaleMixture:
    """Return each row's scale mixture, ``(T, L)``, or ``(1, L)`` if all are of level 0."""
    found, index = np.unique([0] if far_scale is None else far_scale, return_inverse=True)
    mixtures = np.array([for_level(df, n_obs, level) for level in found.tolist()])
    return ScaleMixture(mixtures[index, 0], mixtures[index, 1])
