"""Fearnhead and Clifford's resampling, which never holds a path twice.

Children above a threshold survive with their weights. The rest are thinned systematically,
and those that survive take the threshold as their weight, so the estimate stays unbiased.
The best child of each mode always survives; without that, a filter with low noise can
lose the true mode for good.
"""

import math

from skjmls._core.algebra.log_weights import SMALL
from skjmls._core.compiling.jit import helper, inline
from skjmls._core.compiling.scalars import exp, log
from skjmls._core.types import Floats, Ints

DROPPED, OPEN, KEPT = 0, 1, 2

# Children often tie, as on an empty row, and rounding must not choose between them.
_TIED = 1e-9


@inline
def _keep_best_by_mode(status: Ints, log_weights: Floats, count: int, n_modes: int) -> int:
    kept = 0
    for k in range(n_modes):
        best = k
        for i in range(k, count, n_modes):
            if log_weights[i] > log_weights[best] + _TIED:
                best = i
        if status[best] == OPEN:
            status[best] = KEPT
            kept += 1
    return kept


@inline
def _rescale(weights: Floats, status: Ints, log_weights: Floats, count: int) -> float:
    top = -math.inf
    for i in range(count):
        if status[i] == OPEN:
            top = max(top, log_weights[i])
    for i in range(count):
        weights[i] = exp(log_weights[i] - top) if status[i] == OPEN else 0.0
    return top


@helper
def resample(
    status: Ints,
    log_weights: Floats,
    weights: Floats,
    count: int,
    n_modes: int,
    places: int,
    reference: int,
    uniform: float,
) -> None:
    """Mark at most ``places`` children as ``KEPT`` and correct their ``log_weights``.

    Child ``i`` has mode ``i % n_modes``. ``weights`` holds ``exp(log_weights)`` and is
    overwritten. A ``reference`` other than -1 is a child whose survival is conditioned on.
    """
    alive = 0
    for i in range(count):
        status[i] = OPEN if log_weights[i] > -math.inf else DROPPED
        alive += status[i]
    if alive <= places:
        for i in range(count):
            status[i] *= KEPT
        return
    if places > n_modes:
        places -= _keep_best_by_mode(status, log_weights, count, n_modes)
    log_unit, threshold, settled = 0.0, 0.0, False
    while not settled:  # each round fills a place or rescales, so rounding cannot prolong it
        mass = 0.0
        for i in range(count):
            mass += weights[i] if status[i] == OPEN else 0.0
        if mass < SMALL:
            log_unit = _rescale(weights, status, log_weights, count)
            continue
        threshold, settled = mass / places, True
        for i in range(count):
            if status[i] == OPEN and weights[i] >= threshold and places > 1:
                status[i], places, settled = KEPT, places - 1, False
    log_threshold = log_unit + log(threshold)
    # Systematic sampling on a circle is the same from any start, so begin at the reference.
    first, gap = 0, uniform * threshold
    if reference >= 0 and status[reference] == OPEN:
        status[reference], log_weights[reference] = KEPT, log_threshold
        first, gap = reference, threshold - (1.0 - uniform) * weights[reference]
        places -= 1
    for offset in range(count):
        i = first + offset if first + offset < count else first + offset - count
        if status[i] == OPEN:
            gap -= weights[i]
            if gap < 0.0 and places > 0:
                status[i], log_weights[i] = KEPT, log_threshold
                gap, places = gap + threshold, places - 1
