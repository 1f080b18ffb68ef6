"""BFGS within walls, started from the curvature of a survey.

Each step maximises the quadratic model within a box. The box keeps a coordinate from
leaping to where the likelihood is flat, and lets the others go on when one has met a wall.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from skjmls._core.algebra import psd
from skjmls._core.types import Floats
from skjmls._model.parametric import Refused

from .gradient import Gradients
from .likelihood import Likelihood, Visit
from .long_moves import escape, rescaled
from .survey import Survey, survey

# The longest move of a bounded coordinate, which is a logarithm.
_LEAP = 2.0
# That of any other is this share of its size, or so many standard errors if that is more.
_SHARE, _ERRORS = 0.8, 3.0
# The most times that a move is shortened, or lengthened.
_TRIES = 30
# A survey is out of date once the climb has gained this much per row.
_STALE = 0.5
# A gain below this share of the log-likelihood cannot be seen.
_ROUNDING = 1e-14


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


def _visit(likelihood: Likelihood, point: Floats) -> Visit | None:
    try:
        return likelihood.visit(point)
    except Refused:
        return None


def _step(
    likelihood: Likelihood, here: Visit, gradient: Floats, curvature: Floats, least_gain: float
) -> tuple[Visit | None, float]:
    """Return a higher point, if one is worth finding and is found, and the gain foreseen."""
    stride = np.maximum(_SHARE * abs(here.point), _ERRORS / np.sqrt(np.diag(curvature)))
    high = np.where(likelihood.coordinates.bounded, _LEAP, stride)
    low = -high
    for _ in range(len(gradient) + 1):
        move = _best_move(gradient, curvature, low, high)
        foreseen = float(gradient @ move - move @ curvature @ move / 2)
        if foreseen <= least_gain:
            return None, foreseen
        there = _visit(likelihood, here.point + move)
        reach = move if there is not None else _reach(likelihood, here.point, move)
        if (reach == move).all():
            break
        low, high = np.where(reach > move, reach, low), np.where(reach < move, reach, high)
    return _line_search(likelihood, here, there, move, float(gradient @ move)), foreseen


def _line_search(
    likelihood: Likelihood, here: Visit, there: Visit | None, move: Floats, slope: float
) -> Visit | None:
    """Return a higher point along a move, which starts at this ``slope`` and ends ``there``."""
    share = 1.0
    for _ in range(_TRIES):
        ratio = 0.0 if there is None else (there.value - here.value) / (share * slope)
        if there is not None and ratio > 1e-4:
            return _lengthen(likelihood, here, there) if ratio > 0.9 and share == 1 else there
        share *= max(0.5 / (1 - ratio), 0.1)  # the peak of a parabola
        if share * slope < _ROUNDING * abs(here.value):
            break
        there = _visit(likelihood, here.point + share * move)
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
    return updated if np.isfinite(updated).all() and (np.diag(updated) > 0).all() else curvature


def _stiffened(likelihood: Likelihood, here: Visit, found: Survey, curvature: Floats) -> Floats:
    """Raise the diagonal to the true one, which a survey misses where all rows' slopes vanish."""
    moves = np.diag(found.nudges)
    sums = [likelihood.value(here.point + m) + likelihood.value(here.point - m) for m in moves]
    lacking = (2 * here.value - np.array(sums)) / found.nudges**2 - np.diag(curvature)
    return curvature + np.diag(np.where(np.isfinite(lacking) & (lacking > 0), lacking, 0.0))


def _ascend(
    likelihood: Likelihood,
    here: Visit,
    found: Survey,
    least_gain: float,
    record: Callable[[float], bool],
) -> tuple[Visit, float]:
    """Climb on one survey, while ``record`` allows. Also return the gain that was last foreseen."""
    curvature, stale = found.curvature(), here.value + _STALE * len(here.scores)
    gradient, gradients = found.gradient, Gradients(likelihood, found)
    may_stiffen = True
    while np.isfinite(gradient).all():
        there, foreseen = _step(likelihood, here, gradient, curvature, least_gain)
        if there is None:
            if not gradients.exact:
                gradient = gradients.at(here, exact=True)
            elif may_stiffen and foreseen > least_gain:
                curvature, may_stiffen = _stiffened(likelihood, here, found, curvature), False
            else:
                return here, foreseen
            continue
        if not record(there.value) or there.value > stale:
            return there, foreseen
        new = gradients.at(there)
        curvature = _updated(curvature, there.point - here.point, gradient - new)
        here, gradient = there, new
    return here, np.inf


def climb(
    likelihood: Likelihood, point: Floats, max_iter: int, tol: float, tick: Callable[[], None]
) -> Climb:
    """Climb until a fresh survey leads to a gain of less than ``tol`` per row."""
    here, history = likelihood.visit(rescaled(likelihood, point)), []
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
        higher = escape(likelihood, here, found, least_gain)
        if higher is None:
            converged = foreseen < max(least_gain, 1e-3)
            return Climb(here.point, found, history or [here.value], converged)
        here = likelihood.visit(higher)
        record(here.value)
