"""Maximise a ``LogDensity`` by L-BFGS, in cycles that each start from a new centre.

The coordinates are whitened, so a cycle's first step is about a step of EM or of Newton's method.
The line search needs values only, and backs away from infeasible points. SciPy's routine can do
neither. See Nocedal and Wright, *Numerical Optimization*, chapter 7.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from skjmls._core.types import Floats
from skjmls._learning.objectives.log_density import Evaluation, LogDensity

# A cycle has at most this many steps, all of which L-BFGS remembers, and this gain in nats a row.
_CYCLE, _STALE = 60, 0.5
# The pace is judged over this many steps, since single ones often stall.
_WINDOW = 8
# A rival is out of reach if the steps that are left would miss it at this multiple of the pace.
_SPURT = 1.5
# Armijo's condition: a step must gain this share of what its slope promises. One that gains more
# than the second has met almost no curvature, and is lengthened by the third factor.
_SUFFICIENT, _LINEAR, _LONGER = 1e-4, 0.9, 4.0
# A failed step shrinks to no less than this share, since the parabola may be far off. So many
# trials span all of floating point's digits.
_SHORTEST, _MOST_TRIALS = 0.1, 30
# A gain below this share of the value is rounding.
_ROUNDING = 1e-14
# A run that stalls has converged if its squared gradient is below this, which is a third of a
# standard error from the top, or below this many of the least gains.
_FLAT, _FLAT_GAINS = 0.1, 1e3


class Maximum(NamedTuple):
    """Where an optimisation ended, and the log-likelihood after each iteration."""

    density: LogDensity
    end: Evaluation
    history: list[float]
    converged: bool

    @property
    def log_likelihood(self) -> float:
        """That at the end."""
        return self.end.log_likelihood


def cannot_reach(rival: float, history: list[float], max_iter: int) -> bool:
    """Say whether an optimisation with this history will end below a rival's log-likelihood."""
    recent = history[-_WINDOW:]
    if len(recent) < _WINDOW // 2:
        return False
    pace = abs(recent[-1] - recent[0]) / (len(recent) - 1)
    return history[-1] + _SPURT * pace * (max_iter - len(history)) < rival


def _direction(gradient: Floats, steps: list[Floats], falls: list[Floats]) -> Floats:
    """Apply L-BFGS's inverse Hessian, in the compact form of Byrd, Nocedal and Schnabel."""
    if not steps:
        return gradient
    S, Y = np.array(steps), np.array(falls)
    products = S @ Y.T
    first = dtrsv(products, S @ gradient)
    scaled = (gradient - first @ Y) * products[-1, -1] / (Y[-1] @ Y[-1])
    return scaled + dtrsv(products, products.diagonal() * first - Y @ scaled, trans=1) @ S


def _line_search(
    density: LogDensity, here: Evaluation, step: Floats, slope: float
) -> Evaluation | None:
    """Return a better point along a step, which promises the gain ``slope`` to first order."""
    share, best, has_backed_off = density.safe_share(here, step), None, False
    for _ in range(_MOST_TRIALS):
        if share * slope < _ROUNDING * abs(here.value):
            break
        there = density.at(here.point + share * step)
        if best and not (there and there.value > best.value):
            break
        ratio = (there.value - here.value) / (share * slope) if there else 0.0
        if ratio > _SUFFICIENT or best:
            best, share = there, share * _LONGER
            if ratio < _LINEAR or has_backed_off:
                break
        else:  # to the top of a parabola
            share, has_backed_off = share * max(0.5 / (1 - ratio), _SHORTEST), True
    return best


def _cycle(density: LogDensity, max_iter: int, least_gain: float, rival: float) -> Maximum:
    """Run L-BFGS from the centre. It has converged if the steps gain less than ``least_gain``."""
    here, history, values = density.centre, list[float](), [density.centre.value]
    gradient, steps, falls = density.gradient(here), list[Floats](), list[Floats]()
    while True:
        step = _direction(gradient, steps, falls)
        slope = float(gradient @ step)
        if not slope > density.least_curvature * least_gain:
            return Maximum(density, here, history, math.isfinite(slope))
        has_levelled = len(values) > _WINDOW and here.value - values[-_WINDOW - 1] < (
            _WINDOW * least_gain
        )
        if len(history) >= min(_CYCLE, max_iter) or cannot_reach(rival, history, max_iter):
            return Maximum(density, here, history, False)
        there = None if has_levelled else _line_search(density, here, step, slope)
        if there is None:
            is_flat = gradient @ gradient < max(_FLAT_GAINS * least_gain, _FLAT)
            return Maximum(density, here, history, bool(is_flat))
        history.append(there.log_likelihood)
        values.append(there.value)
        if there.value - density.centre.value > _STALE * density.n_rows:
            return Maximum(density, there, history, False)
        before, gradient = gradient, density.quick_gradient(there)
        fall = before - gradient
        if (there.point - here.point) @ fall > 0:
            steps.append(there.point - here.point)
            falls.append(fall)
        here = there


def maximize(density: LogDensity, max_iter: int, tol: float, rival: float = -math.inf) -> Maximum:
    """Iterate until the gain is below ``tol`` nats a row, or the ``rival`` is out of reach."""
    history, least_gain = list[float](), max(tol, _ROUNDING) * density.n_rows
    last_stop = last_end = -math.inf
    while True:
        n_steps = max_iter - len(history)
        _, end, more, converged = _cycle(density, n_steps, least_gain, rival)
        history += more
        trusted = max(_WINDOW * least_gain, density.trusted_gain * converged)
        # A new centre can renew the initial distribution, and so undo the same gain every time.
        is_repeat = converged and abs(end.log_likelihood - last_end) <= trusted
        has_stopped = is_repeat or end.value - density.centre.value <= trusted
        last_end = end.log_likelihood
        result = Maximum(density, end, history or [end.log_likelihood], converged and has_stopped)
        if len(history) >= max_iter or cannot_reach(rival, more, n_steps):
            return result
        if has_stopped and abs(end.log_likelihood - last_stop) <= trusted:
            return result  # the last escape came to nothing
        try:
            onward = density.escape(end, least_gain) if has_stopped else density.recentred(end)
        except np.linalg.LinAlgError:
            return result._replace(converged=False)
        if onward is None:
            return result
        density = onward
        if has_stopped:
            history, last_stop = [*history, density.centre.log_likelihood], end.log_likelihood
