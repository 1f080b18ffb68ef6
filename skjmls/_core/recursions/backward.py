"""The backward information step, in square-root form.

This is Lemma 1 of Doucet and Andrieu, *Iterative Algorithms for State Estimation of Jump Markov
Linear Systems*. Write ``O`` for their ``P'^-1`` and ``o`` for their ``P'^-1 m'``. With the matrices
of mode ``r_t``, and starting from ``O_{T|T+1} = 0`` and ``o_{T|T+1} = 0``, (6) and (7) are::

    O_{t|t}   = O_{t|t+1} + C' (D D')^-1 C
    o_{t|t}   = o_{t|t+1} + C' (D D')^-1 (y_t - G u_t)
    Delta_t   = (I + B' O_{t|t} B)^-1
    O_{t-1|t} = A' (I - O_{t|t} B Delta_t B') O_{t|t} A
    o_{t-1|t} = A' (I - O_{t|t} B Delta_t B') (o_{t|t} - O_{t|t} F u_t)

We carry ``U`` and ``b``, where ``O_{t|t+1} = U'U`` and ``o_{t|t+1} = U'b``. Given their modes, the
rows after ``t`` then have likelihood ``exp(-|U x[t] - b|^2 / 2)`` up to a constant. Residuals are
formed before they are squared, so positions of 1e7 do not cancel. In the symbols of the table
(``kalman`` relates them to the paper's), ``step_back`` stacks the residuals of ``x = x[t-1]``::

    V (U (F x + f) - b)        the later rows, where V'V = (I + U G G' U')^-1
    H x - z                    row t

It rotates the stack into a triangle, which is the new ``U x - b``; what is left over does not
depend on ``x``. Unlike (7), this does not invert ``D D'``.

``join`` gives the integral in (4) for a filtered ``N(m, P)``, up to that same constant::

    log weight = -(log|S| + (U m - b)' S^-1 (U m - b)) / 2,        S = I + U P U'

A message is stored as the table ``[I | U']`` above the shift ``[0 | -b]``, which ``kalman.step``
takes as it is.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import (
    TINY,
    add_combination,
    add_row,
    clear,
    copy,
    copy_row,
    cross_products,
    deflate,
    dot,
    is_same,
)
from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.compiling.padding import LANES, aligned, padded
from skjmls._core.compiling.scalars import sqrt
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats, Ints

from .kalman import SAME, Gains, make_gains, step

# Reflections that have served this many times are multiplied out into one matrix.
_OFTEN = 24
# The columns of ``Messages.key`` and of ``scales``, and the rows of ``vector``.
_ENTRY, _LABEL, _USES, _SOURCE = range(4)
_REFLECT, _NORMALIZE = range(2)
_RESIDUALS, _SHIFT = range(2)


class Messages(NamedTuple):
    """One message for each row, and the reflections remembered as ``kalman`` does gains."""

    table: Floats  # (T, n + 1, 2 w)
    label: Ints  # (T,) equal labels mean equal U
    zero: Floats  # (n, w)
    key: Ints  # (depth + 1, 4): each set's entry, label, uses and last input; then labels so far
    before: Floats  # (depth, n, 2 w)
    after: Floats  # (depth, n, 2 w)
    mirrors: Floats  # (depth, 2 n, padded(n + p))
    scales: Floats  # (depth, 2 n, 2)
    composed: Floats  # (depth, n + p, w)
    stack: Floats  # (n + p + 1, 2 w)
    vector: Floats  # (2, ...)


def make_messages(rows: Rows, depth: int) -> tuple[Messages, Gains]:
    """Allocate the messages, and the gains for joining beliefs to them."""
    n_rows, _, n = dimensions(rows)
    w, tall = padded(n), rows.backward.shape[1]
    require_memory(n_rows * (n + 1) * 3 * w, f"Smoothing {n_rows:,} rows", "Split the series")
    table, after = aligned(n_rows, n + 1, 2 * w), aligned(depth, n, 2 * w)
    table[-1, :n, :n] = after[:, :, :n] = np.eye(n)
    key = np.full((depth + 1, 4), -1, np.int64)
    key[-1] = 0
    messages = Messages(
        table,
        np.zeros(n_rows, np.int64),
        aligned(n, w),
        key,
        aligned(depth, n, 2 * w),
        after,
        aligned(depth, 2 * n, padded(tall)),
        np.zeros((depth, 2 * n, 2)),
        aligned(depth, tall, w),
        aligned(tall + 1, 2 * w),
        aligned(2, 2 * w),
    )
    return messages, make_gains(n, n, depth)


def take_message(messages: Messages, message: Floats) -> tuple[Floats, int]:
    """Restate a message about more or fewer states for these messages, and give it a label.

    The states that only one side has must not matter to the later rows.
    """
    (n, w), out = messages.zero.shape, np.zeros_like(messages.table[0])
    shared, their_w = min(n, len(message) - 1), message.shape[1] // 2
    out[:n, :n] = np.eye(n)
    out[:shared, w : w + shared] = message[:shared, their_w : their_w + shared]
    out[n, w : w + shared] = message[-1, their_w : their_w + shared]
    messages.key[-1, _LABEL] += 1
    return out, messages.key[-1, _LABEL]


@inline
def _unchanged(message: Floats, before: Floats, w: int) -> bool:
    if is_same(message, before, len(before), 2 * w):
        return True
    for i in range(len(before)):
        for j in range(w, w + len(before)):
            gap = abs(message[i, j] - before[i, j])
            if not gap <= SAME * (abs(message[i, j]) + abs(message[i, w + i])):
                return False
    return True


@helper
def _reflect(
    after: Floats, mirrors: Floats, scales: Floats, stack: Floats, message: Floats, table: Floats
) -> None:
    """Integrate the noise out of ``U [F | G]``, stack ``H`` below it, and make it triangular."""
    n, tall, w = len(after), len(table), stack.shape[1] // 2
    clear(stack, n)
    for i in range(n):
        for k in range(n):
            add_row(stack, i, message[k, w + i], table, k, 2 * w)
    for i in range(n, tall):
        copy_row(stack, i, table, i, 2 * w)
    for j in range(n):
        variance = 1.0 + cross_products(stack, tall, stack, w + j, n, 2 * w)
        divisor = variance + sqrt(variance)
        for i in range(n):
            mirrors[j, i] = stack[i, w + j]
        scales[j, _REFLECT] = 1.0 / divisor
        deflate(stack, w + j, n, stack, tall, divisor, 2 * w)
    for j in range(n):
        variance = cross_products(stack, tall, stack, j, tall, w)
        for i in range(tall):
            mirrors[n + j, i] = stack[i, j]
        scales[n + j, _REFLECT] = scales[n + j, _NORMALIZE] = 0.0
        if variance > TINY:
            scales[n + j, _REFLECT] = 1.0 / variance
            scales[n + j, _NORMALIZE] = 1.0 / sqrt(variance)
            deflate(stack, j, tall, stack, tall, variance, w)
        for i in range(n):
            after[i, w + j] = stack[tall, i] * scales[n + j, _NORMALIZE]


@helper
def _mirror(vector: Floats, mirrors: Floats, scales: Floats) -> None:
    """Do to the residuals what ``_reflect`` did, which gives the new message's shift."""
    n = len(mirrors) // 2
    for j in range(2 * n):
        width = n if j < n else mirrors.shape[1]
        overlap = dot(mirrors, j, vector, _RESIDUALS, width)
        add_row(vector, _RESIDUALS, -overlap * scales[j, _REFLECT], mirrors, j, width)
        if j >= n:
            vector[_SHIFT, j - n] = overlap * scales[j, _NORMALIZE]


@helper
def _compose(composed: Floats, vector: Floats, mirrors: Floats, scales: Floats) -> None:
    for i in range(len(composed)):
        clear(vector, len(vector))
        vector[_RESIDUALS, i] = 1.0
        _mirror(vector, mirrors, scales)
        copy_row(composed, i, vector, _SHIFT, composed.shape[1])


@inline
def step_back(messages: Messages, rows: Rows, t: int, k: int) -> None:
    """Turn the message about ``x[t]`` into that about ``x[t - 1]``, given mode ``k`` at ``t``."""
    _step_back(messages, rows, t, k, len(messages.zero), rows.backward.shape[1])


@inline
def _step_back(messages: Messages, rows: Rows, t: int, k: int, n: int, tall: int) -> None:
    message, out, w = messages.table[t], messages.table[t - 1], padded(n)
    key, vector, shift = messages.key, messages.vector, rows.shift[t]
    at, entry = min(rows.age[t], len(key) - 2), rows.entry[rows.slot[t], k]
    after, mirrors, scales = messages.after[at], messages.mirrors[at], messages.scales[at]
    if key[at, _ENTRY] != entry or not (
        key[at, _SOURCE] == messages.label[t] or _unchanged(message, messages.before[at], w)
    ):
        _reflect(after, mirrors, scales, messages.stack, message, rows.backward[entry])
        copy(messages.before[at], message, n, 2 * w)
        key[len(key) - 1, _LABEL] += 1
        key[at, _ENTRY], key[at, _LABEL], key[at, _USES] = entry, key[len(key) - 1, _LABEL], 0
    key[at, _SOURCE] = messages.label[t]
    key[at, _USES] += 1
    if key[at, _USES] == _OFTEN:
        _compose(messages.composed[at], vector, mirrors, scales)
    if messages.label[t - 1] != key[at, _LABEL]:  # else an earlier pass has left it there
        copy(out, after, n, 2 * w)
        messages.label[t - 1] = key[at, _LABEL]
    copy_row(vector, _SHIFT, message, n, 2 * w)
    add_combination(vector, _SHIFT, shift, k, message, n, 2 * w)
    for i in range(n):
        vector[_RESIDUALS, i] = vector[_SHIFT, w + i]
    for i in range(tall - n):
        vector[_RESIDUALS, n + i] = shift[k, w + i]
    if key[at, _USES] < _OFTEN:
        _mirror(vector, mirrors, scales)
    else:
        copy_row(vector, _SHIFT, messages.zero, 0, w)
        add_combination(vector, _SHIFT, vector, _RESIDUALS, messages.composed[at], tall, w)
    for i in range(n):
        out[n, w + i] = vector[_SHIFT, i]


@inline
def join(
    gains: Gains, messages: Messages, rows: Rows, t: int, belief: Floats, out: Floats
) -> float:
    """Smooth a belief about ``x[t]`` into ``out``; return the later rows' log weight."""
    table, label, n = messages.table[t], messages.label[t], len(belief) - 1
    return step(gains, rows.age[t], label, table, messages.zero, table, n, rows.volume, belief, out)


@kernel
def pass_back(messages: Messages, rows: Rows, path: Ints) -> None:
    """Compute every message for a mode path."""
    if (
        len(messages.zero) == LANES and rows.backward.shape[1] == 2 * LANES
    ):  # unrolled, as in kalman
        for t in range(len(path) - 1, 0, -1):
            _step_back(messages, rows, t, path[t], LANES, 2 * LANES)
    else:
        for t in range(len(path) - 1, 0, -1):
            step_back(messages, rows, t, path[t])
