"""Whiten a row's innovations, and rotate them so that they are independent at every scale."""

import math

from skjmls._core.algebra.jacobi import rotate_rows
from skjmls._core.algebra.small_matrices import add_combination, add_row, copy_row
from skjmls._core.compiling.jit import inline
from skjmls._core.compiling.packs import load, splat, store, total
from skjmls._core.compiling.padding import LANES
from skjmls._core.compiling.scalars import sqrt
from skjmls._core.recursions.kalman import _PRECISIONS
from skjmls._core.types import Floats

from .work import (
    ERROR,
    RANK,
    SHARE,
    Student,
    Work,
)

# Two innovations are left alone if their sensor noises have a squared correlation below the first
# number. A sweep leaves about the square of what it finds, so one below the second is the last.
_ORTHOGONAL, _NEARLY = 1e-18, 1e-6


@inline
def _whiten(work: Work, gain: Floats, sensors: Floats, w: int, width: int, span: int) -> float:
    """Write the stack for the step's sequential innovations; return the trace of ``H P H'``."""
    stack, error, rank = work.stack, work.innovations[ERROR], work.counts[RANK]
    p, uncertain = len(sensors), 0.0
    for j in range(rank):
        copy_row(stack, j, sensors, j, width)
        error[j] = -work.predicted[0, w + j]
        uncertain += gain[j, w + j]
        for i in range(j):
            factor = gain[i, w + j] * work.innovations[SHARE, i]
            error[j] -= factor * error[i]
            uncertain += factor * factor
            for c in range(w, span, LANES):
                store(stack, j, c, load(stack, j, c) - splat(factor) * load(stack, i, c))
        add_row(stack, j, 1.0, gain, j, w)
        for i in range(j, rank):
            add_row(stack, j, gain[j, w + i], sensors, i, w)
        scale = work.innovations[SHARE, j] = sqrt(gain[p, _PRECISIONS + j])  # for now
        error[j] *= scale
        for c in range(0, span, LANES):
            store(stack, j, c, splat(scale) * load(stack, j, c))
    return uncertain


@inline
def _noise_product(stack: Floats, i: int, j: int, w: int, width: int) -> float:
    pack = load(stack, i, w) * load(stack, j, w)
    for c in range(w + LANES, width, LANES):
        pack += load(stack, i, c) * load(stack, j, c)
    return total(pack)


@inline
def _rotate_pair(work: Work, i: int, j: int, w: int, width: int, span: int) -> bool:
    """Make two rows of ``Y`` orthogonal; return whether they nearly were."""
    stack, error, share = work.stack, work.innovations[ERROR], work.innovations[SHARE]
    overlap, sizes = _noise_product(stack, i, j, w, width), share[i] * share[j]
    if not overlap * overlap > _ORTHOGONAL * sizes + 1e-60:
        return True
    gap = share[j] - share[i]
    radius = math.copysign(sqrt(gap * gap + 4.0 * overlap * overlap), gap)
    cosine = sqrt(0.5 + 0.5 * gap / radius)
    sine = 2.0 * overlap / (gap + radius) * cosine
    rotate_rows(stack, i, j, cosine, sine, span)
    error[i], error[j] = cosine * error[i] - sine * error[j], sine * error[i] + cosine * error[j]
    share[i] = _noise_product(stack, i, i, w, width)
    share[j] = _noise_product(stack, j, j, w, width)
    return (overlap * overlap < _NEARLY * sizes) & (sine * sine < _NEARLY)


@inline
def _rotate(work: Work, w: int, width: int, span: int) -> None:
    """Make the rows of ``Y`` orthogonal, by Jacobi's one-sided method.

    Pairs with the same sum share no row, so the processor can work on them at once.
    """
    rank, share = work.counts[RANK], work.innovations[SHARE]
    for j in range(rank):
        share[j] = _noise_product(work.stack, j, j, w, width)
    for _ in range(30 if rank > 2 else rank - 1):  # one rotation settles two rows
        settled = True
        for both in range(1, 2 * rank - 2):
            for i in range(max(0, both - rank + 1), (both + 1) // 2):
                settled &= _rotate_pair(work, i, both - i, w, width, span)
        if settled:
            break
    for j in range(rank):
        share[j] = min(share[j], 1.0)


@inline
def find_innovations(
    student: Student, gain: Floats, entry: int, belief: Floats, w: int, width: int, with_H: bool
) -> float:
    """Predict, whiten and rotate; return what ``_whiten`` does."""
    tails, work, n = student.tails, student.work, len(belief) - 1
    prior, span = tails.prior[entry], width + w if with_H else width
    add_combination(work.predicted, 0, belief, n, prior, n, width)
    for j in range(work.counts[RANK] if with_H else 0):
        for i in range(n):
            work.stack[j, width + i] = prior[i, w + j]
    uncertain = _whiten(work, gain, tails.sensors[entry], w, width, span)
    _rotate(work, w, width, span)
    return uncertain
