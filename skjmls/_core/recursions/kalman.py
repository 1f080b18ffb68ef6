"""The Kalman step.

``step`` conditions a belief on ``H x = z + N(0, I)`` and moves it to ``F x + f + noise``. With a
row of the table that is the filter; with a backward message and ``F = I`` it is the smoother.

The filter is (52)-(57) of Doucet, Logothetis and Krishnamurthy, *Stochastic Sampling Algorithms
for State Estimation of Jump Markov Linear Systems*, taken in another order. They move the state
and then condition it on ``y[t]``. We condition the *previous* state on ``y[t]``, and then move it
given ``y[t]``. In their symbols, every matrix being that of mode ``r_t``::

    S0 = C B B' C' + D D',    K = B B' C' S0^-1,    W'W = S0^-1,    e = y_t - C F u_t - G u_t

    the table's H = W C A          the table's F     = A - K C A
    the table's z = W e            the table's f     = F u_t + K e
                                   the table's noise = B B' - K S0 K'

Their ``B B'``, ``D D'``, ``F`` and ``G`` are the model's ``Q``, ``R``, ``B`` and ``D``. From here
on the symbols are the table's, and ``belief`` holds ``m = m_{t-1|t-1}`` and ``P = P_{t-1|t-1}``::

    S       = I + H P H',    L = P H' S^-1
    m_{t|t} = F (m + L (z - H m)) + f                                   equal to (56)
    P_{t|t} = F (P - L S L') F' + noise                                 equal to (57)
    log N(y_t; z_{t|t-1}, S_t) = const - (log|S| + (z - H m)' S^-1 (z - H m)) / 2

``S`` is never formed: the entries of ``z`` are independent, so they update a root of ``P`` one at
a time. The covariance comes back as a Gram matrix, symmetric and positive semidefinite.

The gains depend on the covariance and the matrices, not on the data, and a step reuses
them when both are as before. That one rule covers the steady state, modes that differ
only in their offsets, sequences of equal shape and a sampler's repeated passes.

Four states, as in tracking in the plane, fill one pack exactly. Passing that size as a
constant lets the compiler unroll the same source, hence the branches that look redundant.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import (
    add_combination,
    add_gram,
    add_row,
    cholesky,
    copy,
    copy_row,
    cross_products,
    deflate,
    is_same,
    product,
)
from skjmls._core.compiling.jit import helper, inline
from skjmls._core.compiling.padding import LANES, aligned_together, padded
from skjmls._core.compiling.scalars import log, sqrt
from skjmls._core.table.rows import Rows
from skjmls._core.types import Floats, Ints

# Covariances that agree to this share of their scale differ by rounding alone.
SAME = 2e-15
# Where things start in the last row of a gain.
_LOG_DET, _PRECISIONS = range(2)


class Gains(NamedTuple):
    """Remembered gains, one set for each position in a sequence, and work space."""

    key: Ints  # (depth,) which matrices the set belongs to
    before: Floats  # (depth, n, w) the covariance it belongs to
    root: Floats  # (depth, n, w) of that covariance
    after: Floats  # (depth, n, w)
    gain: Floats  # (depth, p + 1, width); last row: log determinant, then precisions
    joint: Floats  # (depth, n + 1, width): a root of [F x | H x] once conditioned; work space


def memo_depth(rows: Rows) -> int:
    """Return how many positions are worth remembering: one, unless the modes share matrices."""
    later = rows.entry[rows.slot[np.argmax(rows.age > 0)]]
    if (later != later[0]).any():
        return 1
    return int(min(rows.age.max() + 1, 1 + 2**13 // (rows.noise[0].size + 1)))


def make_gains(n: int, p: int, depth: int = 1) -> Gains:
    """Allocate for ``n`` states and ``p`` observations."""
    w, width = padded(n), padded(n) + padded(p)
    covariances = 3 * [(depth, n, w)]
    arrays = aligned_together(
        *covariances, (depth, p + 1, max(width, LANES)), (depth, n + 1, width)
    )
    return Gains(np.full(depth, -1, np.int64), *arrays)


def row_gains(rows: Rows, depth: int = 1) -> Gains:
    """Allocate for steps through the rows of a table."""
    n = rows.noise.shape[1]
    return make_gains(n, rows.backward.shape[1] - n, depth)


@inline
def _unchanged(cov: Floats, before: Floats) -> bool:
    n = len(before)
    if is_same(cov, before, LANES, LANES) if n == LANES else is_same(cov, before, n, n):
        return True
    for i in range(n):
        for j in range(i + 1):
            gap = cov[i, j] - before[i, j]
            if gap != 0.0 and not gap / cov[i, i] * gap < SAME * SAME * cov[j, j]:
                return False
    return True


@inline
def _eliminate(
    after: Floats,
    gain: Floats,
    joint: Floats,
    root: Floats,
    table: Floats,
    noise: Floats,
    n: int,
    width: int,
) -> None:
    w, p = padded(n), len(gain) - 1
    product(joint, root, table, n, width)
    log_det, det = 0.0, 1.0
    for j in range(p):
        variance = 1.0 + cross_products(gain, j, joint, w + j, n, width)
        deflate(joint, w + j, n, gain, j, variance + sqrt(variance), width)
        gain[p, _PRECISIONS + j] = 1.0 / variance
        det *= variance
        if det > 1e100:
            log_det, det = log_det + log(det), 1.0
    gain[p, _LOG_DET] = log_det + log(det)
    add_gram(after, noise, joint, n, n)


@helper
def _find_gains(
    after: Floats, gain: Floats, joint: Floats, root: Floats, table: Floats, noise: Floats
) -> None:
    if len(root) == LANES and joint.shape[1] == 2 * LANES:
        _eliminate(after, gain, joint, root, table, noise, LANES, 2 * LANES)
    else:
        _eliminate(after, gain, joint, root, table, noise, len(root), joint.shape[1])


@helper
def _refactor(before: Floats, root: Floats, cov: Floats) -> None:
    copy(before, cov, len(root), len(root))
    if len(root) == LANES:
        cholesky(root, before, LANES)
    else:
        cholesky(root, before, len(root))


@inline
def prepare(gains: Gains, age: int, key: int, table: Floats, noise: Floats, cov: Floats) -> int:
    """Find or recall the gains for a covariance; return the index of the set."""
    at = min(age, len(gains.key) - 1)
    if gains.key[at] < 0 or not _unchanged(cov, gains.before[at]):
        _refactor(gains.before[at], gains.root[at], cov)
        gains.key[at] = -1
    if gains.key[at] != key:
        _find_gains(gains.after[at], gains.gain[at], gains.joint[at], gains.root[at], table, noise)
        gains.key[at] = key
    return at


@inline
def correct(vector: Floats, i: int, gain: Floats, w: int, width: int) -> float:
    """Correct ``[state | residuals]`` by each residual in turn; return their squared size."""
    p, size = len(gain) - 1, 0.0
    for j in range(p):
        scaled = vector[i, w + j] * gain[p, _PRECISIONS + j]
        size += vector[i, w + j] * scaled
        add_row(vector, i, -scaled, gain, j, width)
    return size


@inline
def _move_mean(
    gains: Gains,
    at: int,
    table: Floats,
    shift: Floats,
    k: int,
    belief: Floats,
    out: Floats,
    n: int,
    width: int,
) -> float:
    joint = gains.joint[at]
    copy_row(joint, n, shift, k, width)
    add_combination(joint, n, belief, n, table, n, width)
    size = correct(joint, n, gains.gain[at], padded(n), width)
    copy(out, gains.after[at], n, n)
    copy_row(out, n, joint, n, n)
    return size


@inline
def step(
    gains: Gains,
    age: int,
    key: int,
    table: Floats,
    noise: Floats,
    shift: Floats,
    k: int,
    volume: float,
    belief: Floats,
    out: Floats,
) -> float:
    """Update ``belief`` into ``out``, and return the log of E exp(-|H x - z|^2 / 2)."""
    n, width = len(belief) - 1, gains.joint.shape[2]
    at = prepare(gains, age, key, table, noise, belief)
    if n == LANES and width == 2 * LANES:
        size = _move_mean(gains, at, table, shift, k, belief, out, LANES, 2 * LANES)
    else:
        size = _move_mean(gains, at, table, shift, k, belief, out, n, width)
    return -0.5 * (size + volume * gains.gain[at, gains.gain.shape[1] - 1, _LOG_DET])


@inline
def step_row(gains: Gains, rows: Rows, t: int, k: int, belief: Floats, out: Floats) -> float:
    """Filter row ``t`` under mode ``k``, and return its log-likelihood."""
    entry = rows.entry[rows.slot[t], k]
    table, noise = rows.forward[entry], rows.noise[entry]
    return rows.const[t, k] + step(
        gains, rows.age[t], entry, table, noise, rows.shift[t], k, rows.volume, belief, out
    )
