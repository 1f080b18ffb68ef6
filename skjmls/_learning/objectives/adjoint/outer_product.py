"""The outer-product information: how strongly the rows respond to each coordinate.

It takes about one pass of the filter for each coordinate, and a fit needs it only a few times.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.types import Floats, Mask
from skjmls._inference.parallel.workers import generator
from skjmls._model.parametric import Refused

from .likelihood import Likelihood, Pass

# The first step tried, as a share of the coordinate's size, and the factor between tries.
_STEP, _FACTOR = 1e-6, 100.0
# A step should change the rows' scores by a vector at least this long. Below the second length,
# the change may be rounding alone.
_CLEAR, ROUNDING = 1e-6, 1e-9
# A change of more than about this share of the scores may no longer be linear in the step.
_STRAIGHT = 1e-4
# An entry that starts near zero may have any size, so its step can grow this many times.
_MOST_TRIES = 6
# A nudge looks for a nearby edge or curvature. It is this share of a standard error, or where that
# is huge, this many steps.
_NUDGE, _LONGEST_NUDGE = 0.01, 1e3
# An entry within this share of a standard error of zero may be a deviation that has vanished.
_NEAR_ZERO = 0.1
# On the scale of correlations, a direction with less information than this has none.
FLAT = 1e-8


class OuterProduct(NamedTuple):
    """What small steps from one point showed."""

    steps: Floats  # over which to take differences
    gradient: Floats
    information: Floats
    missed: Floats  # curvature on the diagonal that the information lacks
    blocked: Floats  # for each coordinate a small move that is infeasible, or zero

    def axes(self, free: Mask) -> Floats:
        """Return columns of about a standard error, which span what is free and identified."""
        scale, values, vectors = psd.spectrum(self.information[np.ix_(free, free)])
        span = np.zeros((len(free), (values >= FLAT).sum()))
        span[free] = vectors[:, values >= FLAT] / scale[:, None]
        return span @ psd.whitener(span.T @ (self.information + np.diag(self.missed)) @ span)[0].T


def _response(likelihood: Likelihood, here: Pass, move: Floats) -> Floats:
    """Return the change in each row's score, from whichever side is feasible, or else zeros."""
    for side in (1, -1):
        try:
            return side * (likelihood.run(here.point + side * move).scores - here.scores)
        except Refused:
            continue
    return np.zeros_like(here.scores)


def _row_derivatives(likelihood: Likelihood, here: Pass, i: int) -> tuple[float, Floats]:
    """Return a step that is small but clear of rounding, and each row's derivative over it."""
    axis, first = np.eye(len(here.point))[i], _STEP * likelihood.sizes(here.point)[i]
    step, change = first, _response(likelihood, here, first * axis)
    too_much = _STRAIGHT * (_FACTOR + np.linalg.norm(here.scores))
    grows = np.linalg.norm(change) < _CLEAR
    for _ in range(_MOST_TRIES if grows and not likelihood.is_logarithm[i] else 2):
        length = np.linalg.norm(change)
        if length >= _CLEAR if grows else length <= too_much:
            break
        step = step * _FACTOR if grows else step / _FACTOR
        change = _response(likelihood, here, step * axis)
    return (step, change / step) if np.linalg.norm(change) > ROUNDING else (first, 0 * change)


def _blocked(likelihood: Likelihood, point: Floats, nudges: Floats) -> Floats:
    blocked, together = np.zeros(len(point)), nudges * generator(0).uniform(1, 3, (2, len(point)))
    if not all(likelihood.allows(point + move) for move in (*together, *-together)):
        for move in (*np.diag(nudges), *-np.diag(nudges)):
            blocked += 0.0 if likelihood.allows(point + move) else move * (blocked == 0)
    return blocked


def outer_product(likelihood: Likelihood, here: Pass) -> OuterProduct:
    """Step along every coordinate."""
    found = [_row_derivatives(likelihood, here, i) for i in range(len(here.point))]
    steps = np.array([step for step, _ in found])
    by_row = np.reshape([each for _, each in found], (len(steps), len(here.scores)))
    centred = by_row - by_row.mean(axis=1)[:, None]  # far from the optimum the mean swamps the rest
    information, missed = centred @ centred.T, np.zeros(len(steps))
    errors = 1 / np.sqrt(np.diag(information))
    nudges = np.minimum(_NUDGE * errors, _LONGEST_NUDGE * steps)
    # Every row's derivative vanishes at a deviation of zero, though the curvature does not.
    for i in np.flatnonzero((_NEAR_ZERO * errors > abs(here.point)) & ~likelihood.is_logarithm):
        beside = sum(likelihood.value(here.point + s * np.diag(nudges)[i]) for s in (1, -1))
        missed[i] = (2 * here.log_likelihood - beside) / nudges[i] ** 2 - information[i, i]
    missed = np.where(np.isfinite(missed) & (missed > 0), missed, 0.0)
    blocked = _blocked(likelihood, here.point, nudges)
    return OuterProduct(steps, by_row.sum(axis=1), information, missed, blocked)
