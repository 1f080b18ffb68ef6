"""The mean of a model's outputs from its inputs alone, as a smooth function of its parameters.

Each mode keeps a probability and a normal law of ``z = (x, y, earlier y)``. Where outputs drive the
switching, their spread decides which share of a mode's paths leaves it. That is integrated along
the one direction in which the mode's odds change most. With no such driver the mean is exact.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.scalars import exp, sqrt
from skjmls._core.types import Floats

# Gauss and Hermite's rule.
_NODES, _WEIGHTS = (tuple(each.tolist()) for each in np.polynomial.hermite_e.hermegauss(5))
# A mode that is less probable has no say.
_NEGLIGIBLE = 1e-7
# The rows of ``shares``: the mass that moves, and its first two moments along the direction.
_MASS, _FIRST, _SECOND = range(3)


class Plant(NamedTuple):
    """A system on some rows."""

    A: Floats  # (K, d, d)
    Q: Floats
    drift: Floats  # (T, K, d)
    log_odds: Floats  # (T, K, K) with the outputs at zero
    slopes: Floats  # (K, K, m) by the outputs
    direction: Floats  # (K, m)
    first_output: int  # in z
    limit: float  # a run that diverges is held at this size


class Law(NamedTuple):
    """By mode. The covariances have no entries if nothing depends on them."""

    proba: Floats
    mean: Floats
    cov: Floats


def free_run(plant: Plant, law: Law, out: Floats, start: int, stop: int) -> None:
    """Write some rows' means, given the law in the row before, which is overwritten."""
    n_modes, size = law.mean.shape
    work = np.zeros((3, n_modes)), np.zeros(size), np.zeros(n_modes)
    _run(plant, law, Law(*map(np.zeros_like, law)), *work, out, start, stop)


@inline
def _along(plant: Plant, law: Law, j: int, step: Floats) -> None:
    """Write how ``z`` moves with one deviation along mode ``j``'s direction."""
    first, direction, cov, variance = plant.first_output, plant.direction[j], law.cov[j], 1e-30
    for a in range(len(cov)):
        step[a] = 0.0
        for i in range(len(direction)):
            step[a] += cov[a, first + i] * direction[i]
    for i in range(len(direction)):
        variance += step[first + i] * direction[i]
    for a in range(len(cov)):
        step[a] /= sqrt(abs(variance))


@inline
def _leave(
    plant: Plant, law: Law, t: int, j: int, step: Floats, shares: Floats, odds: Floats
) -> None:
    n_modes, first, is_spread = len(odds), plant.first_output, law.cov.shape[1] > 0
    for k in range(n_modes):
        shares[_MASS, k] = shares[_FIRST, k] = shares[_SECOND, k] = 0.0
    for node in range(len(_NODES) if is_spread else 1):
        place, top, total = _NODES[node], -1e300, 0.0
        for k in range(n_modes):
            odds[k] = plant.log_odds[t, j, k]
            for i in range(plant.slopes.shape[2]):
                odds[k] += plant.slopes[j, k, i] * (
                    law.mean[j, first + i] + place * step[first + i]
                )
            top = max(top, odds[k])
        for k in range(n_modes):
            odds[k] = 1.0 if odds[k] == top else exp(odds[k] - top)
            total += odds[k]
        weight = law.proba[j] / total * (_WEIGHTS[node] / sqrt(2 * np.pi) if is_spread else 1.0)
        for k in range(n_modes):
            shares[_MASS, k] += weight * odds[k]
            shares[_FIRST, k] += weight * odds[k] * place
            shares[_SECOND, k] += weight * odds[k] * place**2


@inline
def _arrive(sums: Law, law: Law, j: int, step: Floats, shares: Floats) -> None:
    """Add to each mode's moments about zero those of the paths that come from ``j``."""
    mean = law.mean[j]
    for k in range(len(sums.proba)):
        mass, first, second = shares[_MASS, k], shares[_FIRST, k], shares[_SECOND, k]
        sums.proba[k] += mass
        for a in range(len(mean)):
            sums.mean[k, a] += mass * mean[a] + first * step[a]
            on_mean = mass * mean[a] + first * step[a]
            on_step = first * mean[a] + (second - mass) * step[a]
            for b in range(law.cov.shape[1]):
                sums.cov[k, a, b] += mass * law.cov[j, a, b] + on_mean * mean[b] + on_step * step[b]


@inline
def _move(plant: Plant, sums: Law, law: Law, t: int, k: int, product: Floats) -> None:
    """Take mode ``k``'s sums through its dynamics, and clear them."""
    A, mean, cov, scale = plant.A[k], sums.mean[k], sums.cov[k], 1 / (sums.proba[k] + 1e-300)
    for a in range(len(mean)):
        total = 0.0
        for b in range(len(mean)):
            total += A[a, b] * mean[b] * scale
        law.mean[k, a] = min(max(total + plant.drift[t, k, a], -plant.limit), plant.limit)
        for b in range(len(cov)):
            product[b] = -total * mean[b]
            for c in range(len(cov)):
                product[b] += A[a, c] * cov[c, b]
        for b in range(a + 1 if len(cov) else 0):
            value = plant.Q[k, a, b]
            for c in range(len(cov)):
                value += product[c] * A[b, c] * scale
            law.cov[k, a, b] = law.cov[k, b, a] = min(max(value, -(plant.limit**2)), plant.limit**2)
    law.proba[k], sums.proba[k] = sums.proba[k], 0.0
    for a in range(len(mean)):
        mean[a] = 0.0
        for b in range(len(cov)):
            cov[a, b] = 0.0


@kernel
def _run(
    plant: Plant,
    law: Law,
    sums: Law,
    shares: Floats,
    step: Floats,
    odds: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    for t in range(start, stop):
        for j in range(len(odds)):
            if law.proba[j] > _NEGLIGIBLE:
                for a in range(len(step)):
                    step[a] = 0.0
                _along(plant, law, j, step)
                _leave(plant, law, t, j, step, shares, odds)
                _arrive(sums, law, j, step, shares)
        total = 0.0
        for k in range(len(odds)):
            _move(plant, sums, law, t, k, step)
            total += law.proba[k]
        for i in range(out.shape[1]):
            out[t, i] = 0.0
        for k in range(len(odds)):
            law.proba[k] /= total
            for i in range(out.shape[1]):
                out[t, i] += law.proba[k] * law.mean[k, plant.first_output + i]
