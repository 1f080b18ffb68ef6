"""Fill in the table of ``rows``, for a Gaussian system with no lags.

The noises' roots are conditioned on one output at a time, so no covariance is subtracted
from another. Rows with the same matrices and gaps share that work.
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import (
    TINY,
    add_gram,
    cholesky,
    clear,
    copy_row,
    cross_products,
    deflate,
    is_same,
    triangularize,
)
from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.compiling.packs import load, splat, store, total
from skjmls._core.compiling.padding import LANES, aligned, aligned_together, padded
from skjmls._core.compiling.scalars import log, sqrt
from skjmls._core.types import Floats, Ints

from .lags import Unlagged
from .rows import LOG_2PI, Moves, Rows
from .series import Series, Slots

# Rows are mapped this many at a time, so that their sums do not wait for each other.
_BATCH = 4
_Batch = tuple[int, int, int, int]


class Scratch(NamedTuple):
    """Work space of ``fill_rows``."""

    cov: Floats
    root: Floats
    joint: Floats  # columns [state | outputs]: the noise's root above the linear map
    cross: Floats
    white: Floats  # one row for each whitened output, as a map of (x, data)
    reduced: Floats
    log_scale: Floats  # by slot and mode
    linear: Floats  # by mode, the map from a row's data to [f | -z | what H cannot explain]
    vectors: Floats  # a batch of rows' data: (y, u_state if there is a state, u, 1)
    state_variance: Floats  # before the conditioning
    output_variance: Floats


def allocate(
    plain: Unlagged, series: Series, slots: Slots, moves: Moves, leftover: bool = False
) -> tuple[Rows, Scratch]:
    """Allocate a table, with room for ``student_rows`` if it is to keep the ``leftover`` apart."""
    n_modes, m, n = plain.system.C.shape[1:]
    n_slots, p, w = len(slots.start) - 1, min(m, n + leftover * plain.system.n_readings), padded(n)
    n_data = m + (plain.u_state.shape[1] if n else 0) + plain.u.shape[1] + 1
    width, entries = w + padded(p), n_slots * n_modes
    require_memory(
        entries * 7 * n * w + len(series) * n_modes * (width + 1),
        f"The matrices of {len(series):,} rows",
        series.way_out,
    )
    forward, noise, backward = aligned_together(
        (entries, n, width), (entries, n, w), (entries, n + p, 2 * w)
    )
    rows = Rows(
        series.age,
        *moves,
        slots.of_row,
        np.zeros((n_slots, n_modes), np.int64),
        forward,
        noise,
        backward,
        aligned(len(series), n_modes, width, zeros=False),
        np.empty((len(series), n_modes)),
        1.0,
    )
    size, long = max(n, m), width + padded(m) * (m > n or leftover)
    shapes = {
        "cov": (size, padded(size)),
        "root": (size, padded(size)),
        "joint": (2 * n + m + n_data, w + padded(m)),
        "cross": (1, w + padded(m)),
        "white": (m, padded(n + n_data)),
        "reduced": (n, padded(n + n_data)),
        "log_scale": (n_slots, n_modes),
        "linear": (n_modes, n_data, long),
        "vectors": (_BATCH, n_data),
        "state_variance": (n,),
        "output_variance": (m,),
    }
    return rows, Scratch(*aligned_together(*(shapes[name] for name in Scratch._fields)))


def fill(
    rows: Rows, scratch: Scratch, plain: Unlagged, y: Floats, slots: Slots, n_scales: int = 1
) -> None:
    """Fill a table, refusing a row that has no density."""
    require_density(fill_rows(rows, scratch, plain, y, slots.order, slots.start) // n_scales)


def require_density(failed_mode: int) -> None:
    """Refuse the data unless a kernel returned -1."""
    if failed_mode >= 0:
        raise np.linalg.LinAlgError(  # a ValueError, which a fit's trial steps can tell apart
            f"In mode {failed_mode} the model predicts an observed cell with no uncertainty, so "
            "the data have no density. C Q C' + R must be positive definite, and at the first "
            "row C init_cov C' + R. Add noise to R, Q or init_cov, or mark the cell as missing."
        )


@helper
def _root(scratch: Scratch, cov: Floats) -> int:
    for i in range(len(cov)):
        for j in range(len(cov)):
            scratch.cov[i, j] = cov[i, j]
    return cholesky(scratch.root, scratch.cov, len(cov))


@helper
def lay_out(scratch: Scratch, plain: Unlagged, y: Floats, row: int, k: int, first: bool) -> bool:
    """Write the joint law of the state and the output errors; say whether R is regular.

    Where the state holds an output, it takes its value, or its law if it is missing.
    """
    system, t, place = plain.system, plain.version[row], plain.first_held
    A, B = system.A[t % len(system.A), k], system.B[t % len(system.B), k]
    C, D = system.C[t % len(system.C), k], system.D[t % len(system.D), k]
    offset = system.state_offset[t % len(system.state_offset), k]
    (m, n), q, joint = C.shape, D.shape[1], scratch.joint
    w, x_row, y_row, last = padded(n), n + m, 2 * n + m, len(joint) - 1
    cov = system.init_cov if first else system.Q
    clear(joint, len(joint))
    _root(scratch, cov[t % len(cov), k])
    for j in range(n):
        joint[last, j] = system.init_mean[k, j] if first else offset[j]
        for i in range(n):
            joint[i, j] = scratch.root[i, j]
            joint[x_row + i, j] = 0.0 if first else A[j, i]
        for i in range(B.shape[1]):
            joint[y_row + m + i, j] = 0.0 if first else B[j, i]
    regular = _root(scratch, system.R[t % len(system.R), k]) == m
    for j in range(m):
        column, is_held = w + j, plain.held.shape[1] > 0 and plain.held[row, j]
        place += is_held
        if not math.isnan(y[j]):
            if is_held:
                joint[y_row + j, place - 1] = 1.0
        elif is_held:
            column = place - 1
        else:
            continue
        for i in range(len(joint)):
            value = 0.0
            for c in range(n):
                value += joint[i, c] * C[j, c]
            joint[i, column] = value
        for i in range(m):
            joint[n + i, column] = scratch.root[i, j]
        for i in range(q):
            joint[last - q + i, column] = D[j, i]
        joint[y_row + j, column] = 0.0 if math.isnan(y[j]) else -1.0
        joint[last, column] += system.obs_offset[t % len(system.obs_offset), k, j]
    return regular


@helper
def condition(scratch: Scratch, y: Floats, n: int, regular: bool) -> float:
    """Condition on each observed output in turn; return the log normaliser, or NaN."""
    joint, m, w = scratch.joint, len(y), padded(n)
    width, log_scale = joint.shape[1], 0.0
    clear(scratch.white, m)
    for j in range(0 if regular else n):
        scratch.state_variance[j] = cross_products(scratch.cross, 0, joint, j, n + m, w)
        copy_row(scratch.cov, j, joint, n + m + j, w)
    for j in range(m):
        scratch.output_variance[j] = 0.0
        for i in range(0 if regular else n + m):
            scratch.output_variance[j] += joint[i, w + j] ** 2
    for j in range(m):
        if math.isnan(y[j]):
            continue
        variance = cross_products(scratch.cross, 0, joint, w + j, n + m, width)
        if not variance > max(TINY, 1e-14 * scratch.output_variance[j]):
            return math.nan
        scale = 1.0 / sqrt(variance)
        for i in range(len(joint) - n - m):
            scratch.white[j, i] = joint[n + m + i, w + j] * scale
        deflate(joint, w + j, len(joint), scratch.cross, 0, variance, width)
        log_scale -= 0.5 * (LOG_2PI + log(variance))
    if not regular:
        _snap(scratch, n, m)
    return log_scale


@helper
def _snap(scratch: Scratch, n: int, m: int) -> None:
    """Make exact the zeros of states that a noiseless output has pinned.

    Left as rounding error, such a variance would look like a real one in other units.
    ``scratch.cov`` holds the linear map, and ``state_variance`` each variance,
    from before the conditioning.
    """
    joint = scratch.joint
    for j in range(n):
        if (
            cross_products(scratch.cross, 0, joint, j, n + m, padded(n))
            < 1e-28 * scratch.state_variance[j]
        ):
            for i in range(n + m):
                joint[i, j] = 0.0
            for i in range(n):
                if abs(joint[n + m + i, j]) < 1e-14 * abs(scratch.cov[i, j]):
                    joint[n + m + i, j] = 0.0


@helper
def _store(scratch: Scratch, k: int, forward: Floats, noise: Floats, backward: Floats) -> None:
    """Write one entry's matrices, and the map from a row's data to its vectors."""
    joint, linear, white = scratch.joint, scratch.linear[k], scratch.white
    n, m = len(noise), len(white)
    p, w, width = min(m, n), padded(n), forward.shape[1]
    kept = white
    if m > n:
        triangularize(scratch.reduced, white, m, n, white.shape[1])
        kept = scratch.reduced
    triangularize(scratch.root, joint, n + m, n, w)
    clear(noise, n)
    add_gram(noise, noise, scratch.root, n, n)
    for i in range(n):
        for j in range(n):
            forward[i, j] = backward[j, i] = joint[n + m + i, j]
            backward[j, w + i] = scratch.root[i, j]
        for j in range(p):
            forward[i, w + j] = backward[n + j, i] = kept[j, i]
    for i in range(len(linear)):
        copy_row(linear, i, joint, 2 * n + m + i, w)
        for j in range(p):
            linear[i, w + j] = kept[j, n + i]
        for j in range(m if m > n else 0):
            linear[i, width + j] = white[j, n + i]


@kernel
def fill_rows(
    rows: Rows, scratch: Scratch, plain: Unlagged, y: Floats, order: Ints, start: Ints
) -> int:
    """Fill the table; return -1, or a mode under which some row has no density."""
    return fill_slots(rows, scratch, plain, y, order, start)


@inline
def fill_slots(
    rows: Rows, scratch: Scratch, plain: Unlagged, y: Floats, order: Ints, start: Ints
) -> int:
    """Do the same within another kernel."""
    n_modes, n = len(scratch.linear), plain.system.A.shape[2]
    for slot in range(len(start) - 1):
        example, log_scale = order[start[slot]], scratch.log_scale[slot]
        for k in range(n_modes):
            regular = lay_out(scratch, plain, y[example], example, k, rows.age[example] == 0)
            log_scale[k] = condition(scratch, y[example], n, regular)
            if math.isnan(log_scale[k]):
                return k
            entry = rows.entry[slot, k] = slot * n_modes + k
            _store(scratch, k, rows.forward[entry], rows.noise[entry], rows.backward[entry])
            for other in range(slot * n_modes, entry):
                if is_same(
                    rows.backward[entry],
                    rows.backward[other],
                    rows.backward.shape[1],
                    rows.backward.shape[2],
                ):
                    rows.entry[slot, k] = other
                    break
        map_slot(
            rows.shift, rows.const, scratch, slot, plain, y, order[start[slot] : start[slot + 1]]
        )
    return -1


@inline
def map_slot(
    shift: Floats, const: Floats, scratch: Scratch, slot: int, plain: Unlagged, y: Floats, own: Ints
) -> None:
    """Write the vectors of a slot's ``own`` rows, by the maps in ``scratch``."""
    last, data = len(own) - 1, scratch.vectors
    for at in range(0, len(own), _BATCH):
        # The last row fills up a short batch.
        batch = own[at], own[min(at + 1, last)], own[min(at + 2, last)], own[min(at + 3, last)]
        _gather(data, y, plain.u, plain.u_state, batch)
        _map_rows(shift, const, scratch.linear, scratch.log_scale[slot], data, batch)


@inline
def _gather(data: Floats, y: Floats, u: Floats, u_state: Floats, batch: _Batch) -> None:
    m, q, last = y.shape[1], u.shape[1], data.shape[1] - 1
    for j in range(m):
        for i in range(_BATCH):
            data[i, j] = 0.0 if math.isnan(y[batch[i], j]) else y[batch[i], j]
    for j in range(last - q - m):  # none if there is no state
        for i in range(_BATCH):
            data[i, m + j] = u_state[batch[i], j]
    for j in range(q):
        for i in range(_BATCH):
            data[i, last - q + j] = u[batch[i], j]
    for i in range(_BATCH):
        data[i, last] = 1.0


@inline
def _map_rows(
    shift: Floats, const: Floats, linear: Floats, log_scale: Floats, data: Floats, batch: _Batch
) -> None:
    for k in range(len(linear)):
        size_0 = size_1 = size_2 = size_3 = splat(0.0)  # of what H cannot explain
        for c in range(0, linear.shape[2], LANES):
            row_0 = row_1 = row_2 = row_3 = splat(0.0)
            for j in range(data.shape[1]):
                column = load(linear[k], j, c)
                row_0 += splat(data[0, j]) * column
                row_1 += splat(data[1, j]) * column
                row_2 += splat(data[2, j]) * column
                row_3 += splat(data[3, j]) * column
            if c < shift.shape[2]:
                store(shift[batch[0]], k, c, row_0)
                store(shift[batch[1]], k, c, row_1)
                store(shift[batch[2]], k, c, row_2)
                store(shift[batch[3]], k, c, row_3)
            else:
                size_0, size_1 = size_0 + row_0 * row_0, size_1 + row_1 * row_1
                size_2, size_3 = size_2 + row_2 * row_2, size_3 + row_3 * row_3
        const[batch[0], k] = log_scale[k] - 0.5 * total(size_0)
        const[batch[1], k] = log_scale[k] - 0.5 * total(size_1)
        const[batch[2], k] = log_scale[k] - 0.5 * total(size_2)
        const[batch[3], k] = log_scale[k] - 0.5 * total(size_3)


@kernel
def refill_row(
    shift: Floats,
    const: Floats,
    linear: Floats,
    log_scale: Floats,
    vectors: Floats,
    y: Floats,
    u: Floats,
    u_state: Floats,
) -> None:
    """Update a one-row table for new data with the same matrices and gaps as the last."""
    _gather(vectors, y, u, u_state, (0, 0, 0, 0))
    _map_rows(shift, const, linear, log_scale[0], vectors, (0, 0, 0, 0))
