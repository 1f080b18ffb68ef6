"""A set of mode paths, each with its Kalman belief, and its extension by one row."""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import copy
from skjmls._core.compiling.jit import helper, inline
from skjmls._core.compiling.memory_guard import beliefs, require_memory
from skjmls._core.recursions.kalman import Gains
from skjmls._core.recursions.student.step import advance
from skjmls._core.recursions.student.work import Student
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats, Ints


class Swarm(NamedTuple):
    """Particles for the latest row or for every row, and the latest row's children.

    Child ``i * K + k`` is particle ``i`` extended by mode ``k``.
    """

    alive: Ints  # (1 or T,) how many particles there are
    belief: Floats  # (1 or T, N) beliefs
    log_weight: Floats  # (1 or T, N)
    mode: Ints  # (1 or T, N)
    child: Floats  # (N K,) beliefs
    child_log_weight: Floats
    child_weight: Floats
    status: Ints  # (N K,) work space


def make_swarm(rows: Rows, size: int, history: bool = False) -> Swarm:
    """Allocate ``size`` particles."""
    n_rows, n_modes, n = dimensions(rows)
    depth, n_children = n_rows if history else 1, size * n_modes
    require_memory(
        (depth * size + n_children) * ((n + 1) * rows.noise.shape[2] + 3) + n_rows * size,
        f"{size:,} paths over {n_rows:,} rows",
        "Lower n_particles or beam_width, or split the series",
    )
    return Swarm(
        np.ones(depth, np.int64),
        beliefs(depth, size, n=n),
        np.zeros((depth, size)),
        np.zeros((depth, size), np.int64),
        beliefs(n_children, n=n),
        np.zeros(n_children),
        np.zeros(n_children),
        np.zeros(n_children, np.int64),
    )


@helper
def extend(swarm: Swarm, gains: Gains, rows: Rows, t: int, student: Student | None) -> int:
    """Extend every particle by every mode at row ``t``; return the number of children."""
    at, log_trans = min(max(t - 1, 0), len(swarm.alive) - 1), rows.log_trans[rows.move[t]]
    first, n_modes = rows.age[t] == 0, len(log_trans)
    count = 1 if first else swarm.alive[at]
    for i in range(count):
        for k in range(n_modes):
            child = i * n_modes + k
            weight = log_trans[swarm.mode[at, i], k] + (0.0 if first else swarm.log_weight[at, i])
            if weight + rows.const[t, k] > -math.inf:
                source, out = swarm.belief[at, i], swarm.child[child]
                weight = advance(student, gains, rows, t, swarm.mode[at, i], k, weight, source, out)
            else:
                weight = -math.inf
            swarm.child_log_weight[child] = weight
    return count * n_modes


@inline
def adopt(swarm: Swarm, t: int, i: int, child: int, n_modes: int) -> None:
    """Make a child particle ``i`` of row ``t``, and the last one so far."""
    at, n = min(t, len(swarm.alive) - 1), swarm.child.shape[1] - 1
    copy(swarm.belief[at, i], swarm.child[child], n + 1, n)
    swarm.log_weight[at, i] = swarm.child_log_weight[child]
    swarm.mode[at, i] = child % n_modes
    swarm.alive[at] = i + 1
