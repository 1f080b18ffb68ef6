"""The step itself, from a belief to the next."""

import math

from skjmls._core.algebra.small_matrices import copy_row
from skjmls._core.compiling.jit import helper, inline
from skjmls._core.compiling.packs import load, splat, store, total
from skjmls._core.compiling.padding import LANES
from skjmls._core.compiling.scalars import exp, log
from skjmls._core.recursions.kalman import _LOG_DET, Gains, prepare, step_row
from skjmls._core.table.rows import Rows
from skjmls._core.table.student_rows import (
    DEFERRED,
    INTEGRATED,
    LOG_WEIGHT,
    SCALE,
)
from skjmls._core.types import Floats

from .innovations import find_innovations
from .nodes import DOUBTED, NEAR, UNCHECKED, average, integrate, one_node, plan_nodes
from .work import (
    CUT,
    ERROR,
    FIRST,
    HIGH,
    LEFTOVER,
    LOG_NORMALIZER,
    LOW,
    MEAN_INVERSE,
    MEAN_REST,
    MEAN_SCALE,
    N_NODES,
    NODE_SCALE,
    NODE_WEIGHT,
    RANK,
    Student,
    Work,
)


@inline
def decompose(
    student: Student, gains: Gains, rows: Rows, t: int, j: int, k: int, belief: Floats, with_H: bool
) -> None:
    """Prepare the step from ``belief`` through row ``t``, under the model's mode ``k``.

    The belief is that of the table's mode ``j``. Only a step back needs the stack ``with_H``.
    """
    tails, work, slot = student.tails, student.work, rows.slot[t]
    entry, w, width = rows.entry[slot, k], belief.shape[1], work.predicted.shape[1]
    gain = gains.gain[prepare(gains, 0, entry, rows.forward[entry], rows.noise[entry], belief)]
    copy_row(work.predicted, 0, rows.shift[t], k, width)
    work.counts[RANK] = tails.rank[entry]
    if width == 2 * LANES:  # unrolled, as in kalman
        uncertain = find_innovations(student, gain, entry, belief, LANES, 2 * LANES, with_H)
    else:
        uncertain = find_innovations(student, gain, entry, belief, w, width, with_H)
    work.numbers[LOG_NORMALIZER] = tails.log_scale[entry] - 0.5 * gain[len(gain) - 1, _LOG_DET]
    work.numbers[LEFTOVER] = -2.0 * tails.leftover[t, k]
    source = j % tails.mixture.shape[1] if rows.age[t] else NEAR
    if tails.kind[slot] == INTEGRATED:
        may_be_unchecked = uncertain > UNCHECKED or rows.age[t] == 0
        plan_nodes(work, tails.lattice, tails.n_seen[slot], may_be_unchecked, source)
    else:
        work.counts[LOW] = work.counts[HIGH] = DOUBTED if source == DOUBTED else NEAR


@inline
def _merge_nodes(work: Work, after: Floats, held_noise: Floats, out: Floats) -> None:
    (n, w), rank, stack, found = after.shape, work.counts[RANK], work.stack, work.innovations
    for c in range(0, w, LANES):
        mean = load(work.predicted, 0, c)
        for i in range(rank):
            mean += splat(found[ERROR, i] * found[MEAN_INVERSE, i]) * load(stack, i, c)
            pulled = splat(found[MEAN_REST, i]) * load(stack, i, c)
            for j in range(rank):
                pulled += splat(work.spread[i, j]) * load(stack, j, c)
            store(work.pulled, i, c, pulled)
        store(out, n, c, mean)
        for row in range(n):
            cov = load(after, row, c) + splat(work.numbers[MEAN_SCALE]) * load(held_noise, row, c)
            for i in range(rank):
                cov += splat(stack[i, row]) * load(work.pulled, i, c)
            store(out, row, c, cov)
    for row in range(n):
        for column in range(row):
            out[row, column] = out[column, row]


@inline
def branch(
    student: Student, gains: Gains, rows: Rows, t: int, k: int, variant: int, out: Floats
) -> float:
    """Finish the step into one variant of mode ``k``; return its log density."""
    tails, work, slot = student.tails, student.work, rows.slot[t]
    n_seen, first, cut = tails.n_seen[slot], work.counts[FIRST], work.counts[CUT]
    if tails.kind[slot] == INTEGRATED:
        last = 2**60
        if variant != work.counts[HIGH]:
            first, last = min(first, cut + 1 - LANES), cut
        elif variant != work.counts[LOW]:
            first = max(first, cut + 1)
        log_density = integrate(work, tails, n_seen, first, last)
    else:
        deferred = tails.kind[slot] == DEFERRED
        log_density = one_node(work, tails.mixture[SCALE, variant] if deferred else 1.0, n_seen)
        log_density += tails.mixture[LOG_WEIGHT, variant] if deferred else 0.0
    average(work)
    _merge_nodes(work, gains.after[0], tails.held_noise[rows.entry[slot, k]], out)
    return work.numbers[LOG_NORMALIZER] + log_density


@helper
def _add_precision(precision: Floats, k: int, work: Work, log_weight: float) -> None:
    pack = splat(0.0)
    for c in range(0, work.counts[N_NODES], LANES):
        pack += load(work.nodes, NODE_WEIGHT, c) / load(work.nodes, NODE_SCALE, c)
    new = log_weight + log(total(pack))
    if new > -math.inf:
        precision[k] = max(precision[k], new) + log(1.0 + exp(-abs(precision[k] - new)))


@inline
def advance(
    student: Student | None,
    gains: Gains,
    rows: Rows,
    t: int,
    j: int,
    k: int,
    log_prior: float,
    belief: Floats,
    out: Floats,
) -> float:
    """Filter row ``t`` from the table's mode ``j`` into ``k``; add its log density to the prior.

    With no ``student`` this is the Gaussian step. With one, a mode's variants must be taken in
    order from the same belief, and those that the row does not need have no density.
    """
    if student is None:
        return log_prior + step_row(gains, rows, t, k, belief, out)
    mode, variant = divmod(k, student.tails.mixture.shape[1])
    if variant == 0:
        decompose(student, gains, rows, t, j, mode, belief, False)
    is_reached = variant == student.work.counts[LOW] or variant == student.work.counts[HIGH]
    if not (is_reached or student.tails.kind[rows.slot[t]] == DEFERRED):
        return -math.inf
    log_weight = log_prior + rows.const[t, k] + branch(student, gains, rows, t, mode, variant, out)
    if len(student.tails.precision):
        _add_precision(student.tails.precision[t], k, student.work, log_weight)
    return log_weight
