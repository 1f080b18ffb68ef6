"""Discrete distributions held as logarithms, so that no mode is lost to underflow."""

import math

from skjmls._core.compiling.jit import inline
from skjmls._core.compiling.scalars import exp, log
from skjmls._core.types import Floats

# Sums of probabilities below this are redone with logarithms.
SMALL = 1e-200
# A weight this far below another, in logarithms, vanishes when they are added.
NEGLIGIBLE = 40.0


@inline
def normalize(log_weights: Floats, weights: Floats, count: int) -> float:
    """Write the normalised weights, and return the log of their former sum."""
    top = -math.inf
    for i in range(count):
        top = max(top, log_weights[i])
    mass = 0.0
    for i in range(count):
        gap = log_weights[i] - top
        weights[i] = 1.0 if gap == 0.0 else exp(gap) if gap > -700.0 else 0.0
        mass += weights[i]
    scale = 1.0 / mass if mass > 0.0 else 0.0
    for i in range(count):
        weights[i] *= scale
    return top if mass == 1.0 else top + log(mass)


@inline
def normalize_both(log_weights: Floats, weights: Floats, count: int) -> float:
    """As ``normalize``, and normalise the logarithms too."""
    top = -math.inf
    for i in range(count):
        top = max(top, log_weights[i])
    for i in range(count if top > -math.inf else 0):  # beside a huge top, the rest would round away
        log_weights[i] -= top
    log_mass = normalize(log_weights, weights, count)
    for i in range(count):
        log_weights[i] -= log_mass
    return top + log_mass


@inline
def draw(weights: Floats, count: int, uniform: float) -> int:
    """Pick an index by normalised weight; never one of weight zero."""
    chosen = 0
    for i in range(count):
        if weights[i] > 0.0:
            chosen = i
            uniform -= weights[i]
            if uniform < 0.0:
                break
    return chosen


@inline
def arrive(
    origin: Floats, proba: Floats, log_proba: Floats, trans: Floats, log_trans: Floats, k: int
) -> float:
    """Return log P(next mode is ``k``), and write P(this mode | next mode is ``k``).

    ``log_proba`` is read only where ``proba`` is ``SMALL`` or less.
    """
    n_modes = len(proba)
    mass = 0.0
    for j in range(n_modes):
        origin[j] = proba[j] * trans[j, k]
        mass += origin[j]
    if mass > SMALL:
        for j in range(n_modes):
            origin[j] /= mass
        return log(mass)
    for j in range(n_modes):
        origin[j] = (log(proba[j]) if proba[j] > SMALL else log_proba[j]) + log_trans[j, k]
    return normalize(origin, origin, n_modes)
