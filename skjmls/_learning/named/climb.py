"""BFGS within walls, started from the curvature of a survey.

Each step maximises the quadratic model within a box. The box keeps a bounded coordinate from
leaping to where the likelihood is flat, and lets the others go on when one has met a wall.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from skjmls._core.algebra import psd
from skjmls._core.types import Floats
from skjmls._model.parametric import Refused

from .likelihood import Likelihood, Visit
from .survey import Survey, survey

# The longest move of a bounded coordinate, which is a logarithm.
_LEAP = 2.0
# The most times that a move is shortened, or lengthened.
_TRIES = 30
# A survey is out of date once the climb has gained this much per row.
_STALE = 0.5


class Climb(NamedTuple):
    """Where a climb ended, with a survey from there and the value after each iteration."""

    point: Floats
    survey: Survey
    history: list[float]
    converged: bool


def _best_move(gradient: Floats, curvature: Floats, low: Floats, high: Floats) -> Floats:
    """Maximise ``gradient @ move - move @ curvature @ move / 2`` within a box."""
    scale, values, vectors = psd.spectrum(curvature)
    roots = np.sqrt(np.maximum(values, 1e-13))
    box = low * scale, high * scale
    found = lsq_linear((vectors * roots).T, gradient / scale @ vectors / roots, box, "bvls")
    return found.x / scale


def _reach(likelihood: Likelihood, point: Floats, move: Floats) -> Floats:
    """Halve each coordinate's move until, on its own, it stays clear of any wall."""
    reach = move.copy()
    for i, axis in enumerate(np.eye(len(move))):
        for _ in range(_TRIES):
            if likelihood.allows(point + reach[i] * axis):
                break
            reach[i] /= 2
    return reach


def _propose(likelihood: Likelihood, point: Floats, gradient: Floats, curvature: Floats) -> Floats:
    high = np.where(likelihood.coordinates.bounded, _LEAP, np.inf)
    low = -high
    for _ in point:
        move = _best_move(gradient, curvature, low, high)
        if likelihood.allows(point + move):
            break
        reach = _reach(likelihood, point, move)
        if (reach == move).all():
            break
        low, high = np.where(reach > move, reach, low), np.where(reach < move, reach, high)
    else:
        move = _best_move(gradient, curvature, low, high)
    return move


def _visit(likelihood: Likelihood, point: Floats) -> Visit | None:
    try:
        return likelihood.visit(point)
    except Refused:
        return None


def _line_search(likelihood: Likelihood, here: Visit, move: Floats, slope: float) -> Visit | None:
    """Return a higher point along a move, at whose start the value rises by ``slope``."""
    share = 1.0
    for _ in range(_TRIES):
        there = _visit(likelihood, here.point + share * move)
        if there is None:
            share /= 2
            continue
        ratio = (there.value - here.value) / (share * slope)
        if ratio > 1e-4:
            return _lengthen(likelihood, here, there) if ratio > 0.9 and share == 1 else there
        share *= max(0.5 / (1 - ratio), 0.1)  # the peak of a parabola
    return None


def _lengthen(likelihood: Likelihood, here: Visit, there: Visit) -> Visit:
    """Go on along a move that has met almost no curvature."""
    for _ in range(_TRIES):
        move = 4 * (there.point - here.point)
        if (abs(move[likelihood.coordinates.bounded]) > _LEAP).any():
            break
        further = _visit(likelihood, here.point + move)
        if further is None or further.value <= there.value:
            break
        there = further
    return there


def _updated(curvature: Floats, move: Floats, fall: Floats) -> Floats:
    """Return the BFGS update for a ``fall`` in the gradient, with Powell's damping."""
    expected = curvature @ move
    before, after = move @ expected, move @ fall
    if after < 0.1 * before:
        share = 0.9 * before / (before - after)
        fall, after = share * fall + (1 - share) * expected, 0.1 * before
    updated = curvature + np.outer(fall, fall) / after - np.outer(expected, expected) / before
    return updated if np.isfinite(updated).all() else curvature


def _ascend(
    likelihood: Likelihood,
    here: Visit,
    found: Survey,
    least_gain: float,
    record: Callable[[float], bool],
) -> tuple[Visit, float]:
    """Climb on one survey, while ``record`` allows. Also return the gain that was last foreseen."""
    curvature, stale = found.curvature(), here.value + _STALE * len(here.scores)
    gradient = likelihood.gradient(here, found.steps)
    while np.isfinite(gradient).all():
        move = _propose(likelihood, here.point, gradient, curvature)
        foreseen = float(gradient @ move - move @ curvature @ move / 2)
        there = _line_search(likelihood, here, move, gradient @ move) if foreseen > least_gain else None
        if there is None:
            return here, foreseen
        if not record(there.value) or there.value > stale:
            return there, foreseen
        new = likelihood.gradient(there, found.steps)
        curvature = _updated(curvature, there.point - here.point, gradient - new)
        here, gradient = there, new
    return here, np.inf


def _off_the_bounds(likelihood: Likelihood, here: Visit, found: Survey, least_gain: float) -> Visit:
    """Try long moves of the coordinates that are so near a bound that their slope vanishes."""
    faint = likelihood.coordinates.bounded & (np.diag(found.information) < 0.01)
    for axis in np.eye(len(faint))[faint]:
        for side in (1, -1):
            for distance in range(2, 40, 2):
                point = here.point + side * distance * axis
                gain = likelihood.value(point) - here.value
                if gain > 10 * least_gain:
                    return likelihood.visit(point)
                if gain < -least_gain:
                    break
    return here


def climb(
    likelihood: Likelihood, point: Floats, max_iter: int, tol: float, tick: Callable[[], None]
) -> Climb:
    """Climb until a fresh survey leads to a gain of less than ``tol`` per row."""
    here, history = likelihood.visit(point), []
    least_gain = max(tol, 1e-13) * len(here.scores)

    def record(value: float) -> bool:
        tick()
        history.append(value)
        return len(history) < max_iter

    while True:
        found, before = survey(likelihood, here), here.value
        if len(history) >= max_iter:
            return Climb(here.point, found, history, False)
        here, foreseen = _ascend(likelihood, here, found, least_gain, record)
        if here.value - before > 10 * least_gain or len(history) >= max_iter:
            continue
        freed = _off_the_bounds(likelihood, here, found, least_gain)
        if freed is here:
            converged = foreseen < max(least_gain, 1e-3)
            return Climb(here.point, found, history or [here.value], converged)
        here = freed
        record(here.value)
