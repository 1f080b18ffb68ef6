"""Fearnhead and Clifford's discrete particle filter.

A particle is a mode path, with a weight ``w_i`` and the Kalman belief given that path. No mode is
drawn. Each particle is extended by every mode ``k``, and chance only decides which of those
children fill the ``N`` places::

    extend:    w_ik  proportional to  w_i P(k | last mode of i) p(y[t] | path i, k, earlier rows)
    resample:  find c with  sum_ik min(1, w_ik / c) = N
               a child survives with probability min(1, w_ik / c), and then weighs max(w_ik, c)

So each child's expected weight is unchanged, and no path is held twice. ``w_ik`` is
``swarm.child_weight[i * K + k]``, and ``c`` is the ``threshold`` in ``resampling``. A row's
estimates come from all the children, before any is dropped.

We add one rule. With more places than modes, the best child of each mode survives with its own
weight, and ``c`` is found for the other children and the places that are left.
"""

import math

from skjmls._core.algebra.log_weights import normalize, normalize_both
from skjmls._core.algebra.small_matrices import merge
from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.recursions.student.work import Student
from skjmls._core.table.rows import Rows
from skjmls._core.types import Floats

from .filter_output import Report
from .imm_gpb2 import Bank, finish_row
from .particle_set import Swarm, adopt, extend
from .resampling import KEPT, resample


@helper
def thin(swarm: Swarm, t: int, count: int, n_modes: int, reference: int, uniform: float) -> int:
    """Choose row ``t``'s particles among the children; return the reference's new index."""
    log_weights, weights, size = swarm.child_log_weight, swarm.child_weight, swarm.mode.shape[1]
    normalize_both(log_weights, weights, count)
    resample(swarm.status, log_weights, weights, count, n_modes, size, reference, uniform)
    kept, index = 0, -1
    for child in range(count):
        if swarm.status[child] == KEPT:
            adopt(swarm, t, kept, child, n_modes)
            index = kept if child == reference else index
            kept += 1
    return index


@inline
def _filter(
    bank: Bank,
    report: Report,
    rows: Rows,
    student: Student | None,
    start: int,
    swarm: Swarm,
    uniforms: Floats,
) -> None:
    n_modes, weights = len(bank.proba), swarm.child_weight
    for t in range(start, start + len(uniforms)):
        count = extend(swarm, bank.gains, rows, t, student)
        for k in range(n_modes):
            for child in range(count):
                mine = child % n_modes == k
                weights[child] = swarm.child_log_weight[child] if mine else -math.inf
            report.log_proba[t, k] = normalize(weights, weights, count)
            merge(bank.belief[k], swarm.child, weights, count)
        finish_row(bank, report, t)
        thin(swarm, t, count, n_modes, -1, uniforms[t - start])


@kernel
def particle_filter(
    bank: Bank, report: Report, rows: Rows, start: int, swarm: Swarm, uniforms: Floats
) -> None:
    """Filter one row for each uniform, summarising its children before they are thinned."""
    _filter(bank, report, rows, None, start, swarm, uniforms)


@kernel
def student_particle_filter(
    bank: Bank,
    report: Report,
    rows: Rows,
    start: int,
    swarm: Swarm,
    uniforms: Floats,
    student: Student,
) -> None:
    """Do the same under Student's t noise, which each particle integrates out row by row."""
    _filter(bank, report, rows, student, start, swarm, uniforms)
