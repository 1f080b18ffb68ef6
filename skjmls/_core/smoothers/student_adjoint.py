"""The step of ``adjoint`` under Student's t noise: back through ``recursions.student``.

Let ``g`` stand for differentiation by the new state, and ``b`` for that by the predicted
innovations, with the state following them as it does at scale 1. Given the scale all is Gaussian,
so the moments of ``u = (g, b)`` under the later rows' weight are sums over the nodes. With
``a = e / v`` and ``N = diag(1 - 1 / v)``, and a node's own ``mass`` and ``tilt``::

    E[g] = tilt                    E[g g'] = G
    E[b] = mass a + N J tilt       E[b g'] = a tilt' + N J G
    E[b b'] = mass (a a' + N - I) + a (N J tilt)' + (N J tilt) a' + N J G J' N

Any variable's weighted moments then follow from its covariances with ``u``, by Stein's lemma. The
old state's mean acts on ``u`` through ``[L' | H']``, and the new state has the covariances
``[P+ | J']``, where ``L`` and ``P+`` are the Gaussian step's. ``second`` leaves out the ``- I``,
which would cancel against a diffuse prior.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import (
    add_combination,
    add_row,
    clear,
    copy,
    dot,
)
from skjmls._core.compiling.jit import helper, inline
from skjmls._core.compiling.packs import load, splat, store, total
from skjmls._core.compiling.padding import LANES, aligned_together
from skjmls._core.filters.filter_output import Report
from skjmls._core.recursions.kalman import Gains, correct
from skjmls._core.recursions.student.step import branch, decompose
from skjmls._core.recursions.student.work import (
    ERROR,
    MEAN_INVERSE,
    MEAN_REST,
    MEAN_SCALE,
    N_NODES,
    NODE_LOG_SCALE,
    NODE_SCALE,
    NODE_WEIGHT,
    RANK,
    SHARE,
    Student,
    Work,
    make_student,
)
from skjmls._core.table.rows import Rows
from skjmls._core.table.student_rows import (
    DEFERRED,
    INTEGRATED,
    LOG_WEIGHT_SLOPE,
    SCALE_SLOPE,
    Tails,
)
from skjmls._core.types import Floats

from .adjoint import TILT, Pair, Weights, pass_on, weigh

# The rows of ``Back.nodes``: the mean of the later rows' weight, and a factor for each node.
_MASS, _FACTOR = range(2)

# The entries of ``Back.numbers``: the pair's mass times 1 / scale, the log-likelihood's slope by
# df, and the trace of G V.
PRECISE_MASS, DF_SLOPE, _ON_HELD_NOISE = range(3)


class Back(NamedTuple):
    """A ``Student`` with work space for going back; ``u`` has the layout ``[g | b]``."""

    student: Student
    nodes: Floats  # (2, nodes)
    apart: Floats  # (p, nodes): a less its mean
    rest: Floats  # (p, nodes): N
    pushed: Floats  # (p, nodes): N J tilt, for a node of weight 1
    curved: Floats  # (p + 1, width): [J G | J G J'], and below them [0 | J tilt]
    first: Floats  # (1, width): E[u]
    second: Floats  # (width, width)
    by_old: Floats  # (width, w): [L' | H'], transposed
    inner: Floats  # (width, w)
    numbers: Floats


def make_back(tails: Tails | None) -> Back | None:
    """Allocate for steps back through a table, if it has tails."""
    if (student := make_student(tails)) is None:
        return None
    (p, room), w = student.work.inverse.shape, student.work.pulled.shape[1]
    width = student.work.predicted.shape[1]
    shapes = (2, room), *3 * [(p, room)], (p + 1, width), (1, width), (width, width)
    return Back(student, *aligned_together(*shapes, (width, w), (width, w)), np.zeros(3))  # type: ignore[call-arg]


@inline
def _weigh_nodes(back: Back, work: Work, pair: Pair, mass: float) -> None:
    """Write each node's mean of the weight, and what its tilt does to ``b``."""
    rank, w, found, curved = work.counts[RANK], work.pulled.shape[1], work.innovations, back.curved
    slopes = len(curved) - 1
    for i in range(rank):
        curved[slopes, w + i] = dot(work.stack, i, pair.vectors, TILT, w)
        for j in range(rank):
            curved[i, w + j] = dot(curved, i, work.stack, j, w)
            mass -= 0.5 * curved[i, w + j] * work.spread[i, j]
    for c in range(0, work.counts[N_NODES], LANES):
        scale = load(work.nodes, NODE_SCALE, c)
        excess = scale - splat(work.numbers[MEAN_SCALE])
        value = splat(mass) + splat(0.5 * back.numbers[_ON_HELD_NOISE]) * excess
        for i in range(rank):
            inverse = load(work.inverse, i, c)
            gap = inverse - splat(found[MEAN_INVERSE, i])
            store(back.apart, i, c, splat(found[ERROR, i]) * gap)
            store(back.rest, i, c, splat(found[SHARE, i]) * (scale - splat(1.0)) * inverse)
        for i in range(rank):
            slope = pull = splat(curved[slopes, w + i])
            for j in range(rank):
                pull += splat(curved[i, w + j]) * load(back.apart, j, c)
            store(back.pushed, i, c, load(back.rest, i, c) * pull)
            wider = load(back.rest, i, c) - splat(found[MEAN_REST, i])
            value += splat(0.5) * (slope + pull) * load(back.apart, i, c)
            value += splat(0.5 * curved[i, w + i]) * wider
        store(back.nodes, _MASS, c, value)


@helper
def sum_nodes(back: Back, pair: Pair, slope: Floats, share: float, precise: bool) -> float:
    """Write the moments of ``u``, with each node times ``1 / scale`` if ``precise``; return 1's."""
    work, nodes, curved = back.student.work, back.nodes, back.curved
    first, second, n = back.first, back.second, len(slope) - 1
    rank, count, w = work.counts[RANK], work.counts[N_NODES], work.pulled.shape[1]
    weight = splat(0.0)
    for c in range(0, count, LANES):
        factor = load(work.nodes, NODE_WEIGHT, c)
        factor = factor / load(work.nodes, NODE_SCALE, c) if precise else factor
        store(nodes, _FACTOR, c, factor)
        weight += factor
    clear(first, 1)
    clear(second, w + rank)
    add_row(first, 0, total(weight), pair.vectors, TILT, w)
    for row in range(n):
        add_row(second, row, share * total(weight), slope, row, w)
    for i in range(rank):
        error = splat(work.innovations[ERROR, i])
        plain = pushed = rest = wide = splat(0.0)
        for c in range(0, count, LANES):
            factor, own = load(nodes, _FACTOR, c), error * load(work.inverse, i, c)
            plain += factor * own
            pushed += factor * (load(nodes, _MASS, c) * own + load(back.pushed, i, c))
            rest += factor * load(back.rest, i, c)
            wide += factor * load(back.rest, i, c) * load(nodes, _MASS, c)
        first[0, w + i] = total(pushed)
        add_row(first, 0, dot(nodes, _FACTOR, back.apart, i, count), curved, i, w)
        add_row(second, w + i, total(plain), pair.vectors, TILT, w)
        add_row(second, w + i, total(rest), curved, i, w)
        for j in range(rank):
            across, both, other_error = splat(0.0), splat(0.0), splat(work.innovations[ERROR, j])
            for c in range(0, count, LANES):
                factor, own = load(nodes, _FACTOR, c), error * load(work.inverse, i, c)
                other = other_error * load(work.inverse, j, c)
                across += factor * own * load(back.apart, j, c)
                term = own * (load(nodes, _MASS, c) * other + load(back.pushed, j, c))
                term += load(back.pushed, i, c) * other
                term += splat(curved[i, w + j]) * load(back.rest, i, c) * load(back.rest, j, c)
                both += factor * term
            add_row(second, w + i, total(across), curved, j, w)
            second[w + i, w + j] = total(both)
        second[w + i, w + i] += total(wide)
        for row in range(n):
            second[row, w + i] = second[w + i, row]
    return dot(nodes, _FACTOR, nodes, _MASS, count)


@inline
def _scale_terms(back: Back, slot: int, variant: int, mass: float) -> None:
    """Write the pair's mass times ``1 / scale``, and its slope by ``df``."""
    tails, work, numbers = back.student.tails, back.student.work, back.numbers
    precision = logs = splat(0.0)
    for c in range(0, work.counts[N_NODES], LANES):
        own = load(work.nodes, NODE_WEIGHT, c) * load(back.nodes, _MASS, c)
        precision += own / load(work.nodes, NODE_SCALE, c)
        logs += own * load(work.nodes, NODE_LOG_SCALE, c)
    numbers[PRECISE_MASS], numbers[DF_SLOPE] = total(precision), 0.0
    if tails.kind[slot] == INTEGRATED:
        numbers[DF_SLOPE] = mass * tails.lattice.df_slope - 0.5 * total(precision + logs)
    elif tails.kind[slot] == DEFERRED:
        numbers[DF_SLOPE] = mass * tails.mixture[LOG_WEIGHT_SLOPE, variant]
        numbers[DF_SLOPE] += 0.5 * numbers[_ON_HELD_NOISE] * tails.mixture[SCALE_SLOPE, variant]


@inline
def through_u(out: Floats, left: Floats, right: Floats, n: int, rank: int) -> None:
    """``out[:n] = left' right``, for two matrices that have a row for each entry of ``u``."""
    w = right.shape[1]
    for i in range(n):
        for c in range(0, w, LANES):
            pack = splat(0.0)
            for j in range(n):
                pack += splat(left[j, i]) * load(right, j, c)
            for j in range(w, w + rank):
                pack += splat(left[j, i]) * load(right, j, c)
            store(out, i, c, pack)


@inline
def times_second(back: Back, right: Floats, n: int) -> None:
    """``inner = second @ right``."""
    through_u(back.inner, back.second, right, n, back.student.work.counts[RANK])
    w, rank = right.shape[1], back.student.work.counts[RANK]
    for i in range(w, w + rank):
        clear(back.inner[i : i + 1], 1)
        add_combination(back.inner, i, back.second, i, right, n, w)
        for j in range(w, w + rank):
            add_row(back.inner, i, back.second[i, j], right, j, w)


@inline
def times_first(out: Floats, i: int, back: Back, right: Floats, n: int) -> None:
    """``out[i] += first @ right``."""
    w = right.shape[1]
    add_combination(out, i, back.first, 0, right, n, w)
    for j in range(w, w + back.student.work.counts[RANK]):
        add_row(out, i, back.first[0, j], right, j, w)


@helper
def pull_back_student(
    weights: Weights,
    pair: Pair,
    report: Report,
    rows: Rows,
    gains: Gains,
    t: int,
    j: int,
    k: int,
    share: float,
    back: Back,
) -> float:
    """Do as ``adjoint.pull_back`` does, and leave the moments of ``u`` in ``back``."""
    tails, work, slope = back.student.tails, back.student.work, weights.slope[t % 2, k]
    (mode, variant), (n, w) = divmod(k, tails.mixture.shape[1]), gains.after[0].shape
    decompose(back.student, gains, rows, t, j, mode, report.kept[max(t - 1, 0), j], True)
    branch(back.student, gains, rows, t, mode, variant, pair.belief)
    mass = weigh(pair, report.kept[t, k], slope, weights.mass[t % 2, k], share, n)
    entry, rank, width = rows.entry[rows.slot[t], mode], work.counts[RANK], pair.lift.shape[1]
    back.numbers[_ON_HELD_NOISE] = 0.0
    copy(pair.lift, rows.forward[entry], n, width)
    for i in range(n):
        back.numbers[_ON_HELD_NOISE] += share * dot(slope, i, tails.held_noise[entry], i, w)
        correct(pair.lift, i, gains.gain[0], w, width)
        for c in range(n):
            back.by_old[c, i] = pair.lift[i, c]
    clear(back.curved, rank)
    for i in range(rank):
        for c in range(n):
            back.by_old[w + i, c] = work.stack[i, width + c]
            add_row(back.curved, i, share * work.stack[i, c], slope, c, w)
    _weigh_nodes(back, work, pair, mass)
    _scale_terms(back, rows.slot[t], variant, mass)
    sum_nodes(back, pair, slope, share, False)
    times_second(back, back.by_old, n)
    for i in range(w, w + rank):
        add_row(back.inner, i, -mass, back.by_old, i, w)
    through_u(pair.back, back.by_old, back.inner, n, rank)
    clear(pair.back[n:], 1)
    times_first(pair.back, n, back, back.by_old, n)
    pass_on(weights, pair, t, j, k, mass, share)
    return mass
