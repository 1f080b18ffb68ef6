"""The discrete particle filter, and particle Gibbs on it with backward sampling.

The filter is Fearnhead and Clifford's; its conditional form and the backward pass are
those of Whiteley, Andrieu and Doucet.
"""

import math

import numpy as np

from .backward import Messages, join, step_back
from .jit import Floats, Ints, helper, kernel
from .kalman import Gains
from .linalg import merge
from .merging import Bank, finish_row
from .path import PathSmoother
from .report import Report
from .resampling import KEPT, resample
from .rows import Rows
from .swarm import Swarm, adopt, extend
from .weights import NEGLIGIBLE, draw, normalize, normalize_both


@helper
def _thin(swarm: Swarm, t: int, count: int, n_modes: int, reference: int, uniform: float) -> int:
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


@kernel
def particle_filter(
    bank: Bank, report: Report, rows: Rows, swarm: Swarm, uniforms: Floats, start: int
) -> None:
    """Filter one row for each uniform, summarising its children before they are thinned."""
    n_modes, weights = len(bank.proba), swarm.child_weight
    for t in range(start, start + len(uniforms)):
        count = extend(swarm, bank.gains, rows, t)
        for k in range(n_modes):
            for child in range(count):
                mine = child % n_modes == k
                weights[child] = swarm.child_log_weight[child] if mine else -math.inf
            report.log_proba[t, k] = normalize(weights, weights, count)
            merge(bank.belief[k], swarm.child, weights, count)
        finish_row(bank, report, t)
        _thin(swarm, t, count, n_modes, -1, uniforms[t - start])


def particle_gibbs(
    smoother: PathSmoother, swarm: Swarm, reference: Ints | None, uniforms: Floats
) -> Ints:
    """Draw a path given the last one, or afresh, from ``(T, 2)`` uniforms.

    The smoother is left holding the new path's messages.
    """
    rows = smoother.rows
    path = np.full(len(uniforms), -1, np.int64) if reference is None else reference.astype(np.int64)
    _filter_given(swarm, smoother.gains, rows, path, uniforms)
    _sample_back(path, swarm, smoother.join_gains, smoother.messages, rows, uniforms)
    return path


@kernel
def _filter_given(swarm: Swarm, gains: Gains, rows: Rows, path: Ints, uniforms: Floats) -> None:
    n_modes, index = rows.const.shape[1], 0
    for t in range(len(path)):
        count = extend(swarm, gains, rows, t)
        parent = index if rows.age[t] else 0
        reference = parent * n_modes + path[t] if path[t] >= 0 else -1
        index = _thin(swarm, t, count, n_modes, reference, uniforms[t, 0])


@kernel
def _sample_back(
    path: Ints, swarm: Swarm, gains: Gains, messages: Messages, rows: Rows, uniforms: Floats
) -> None:
    weights, last = swarm.child_weight, len(path) - 1
    for t in range(last, -1, -1):
        hopeless = -math.inf  # a join can only lower a weight
        for i in range(swarm.alive[t]):
            weights[i] = swarm.log_weight[t, i]
            if t < last:
                weights[i] += rows.log_trans[rows.move[t + 1], swarm.mode[t, i], path[t + 1]]
            if weights[i] > hopeless:
                weights[i] += join(gains, messages, rows, t, swarm.belief[t, i], swarm.child[0])
                hopeless = max(hopeless, weights[i] - NEGLIGIBLE)
            else:
                weights[i] = -math.inf
        normalize(weights, weights, swarm.alive[t])
        path[t] = swarm.mode[t, draw(weights, swarm.alive[t], uniforms[t, 1])]
        if t:
            step_back(messages, rows, t, path[t])
