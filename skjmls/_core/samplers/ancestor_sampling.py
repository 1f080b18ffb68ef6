"""The Rao-Blackwellised conditional particle filter with ancestor sampling.

This is Algorithm 2 of Svensson, Schön and Lindsten, fully adapted: a free particle draws
its ancestor and its mode together, given the new row, where the paper draws the mode from
``transmat`` alone. Every particle then has the same weight.
"""

import math

import numpy as np

from skjmls._core.algebra.log_weights import draw, normalize
from skjmls._core.compiling.jit import kernel
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.filters.particle_set import Swarm, adopt, extend
from skjmls._core.recursions.backward import Messages, join, pass_back
from skjmls._core.recursions.kalman import Gains
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.table.rows import Rows
from skjmls._core.types import Floats, Ints, as_ints


def ancestor_sampling(
    smoother: PathSmoother, swarm: Swarm, reference: Ints, rng: np.random.Generator
) -> Ints:
    """Return ``(N, T)`` equally weighted paths; the first is the chain's next state."""
    rows, size, reference = smoother.rows, swarm.mode.shape[1], as_ints(reference)
    uniforms = rng.random((len(reference), size + 1))
    paths, children = np.empty((size, len(reference)), np.int64), np.empty_like(uniforms, np.int64)
    spare = beliefs(n=rows.noise.shape[1])
    pass_back(smoother.messages, rows, reference)
    gains = smoother.gains, smoother.join_gains
    _run(paths, children, swarm, *gains, smoother.messages, rows, reference, uniforms, spare)
    return paths


@kernel
def _run(
    paths: Ints,
    children: Ints,
    swarm: Swarm,
    gains: Gains,
    join_gains: Gains,
    messages: Messages,
    rows: Rows,
    reference: Ints,
    uniforms: Floats,
    spare: Floats,
) -> None:
    (size, n_rows), n_modes, weights = paths.shape, rows.const.shape[1], swarm.child_weight
    for t in range(n_rows):
        count = extend(swarm, gains, rows, t)
        for i in range(count // n_modes):
            child = i * n_modes + reference[t]
            weights[i] = swarm.child_log_weight[child]
            if weights[i] > -math.inf:
                weights[i] += join(join_gains, messages, rows, t, swarm.child[child], spare)
        normalize(weights, weights, count // n_modes)
        children[t, 0] = draw(weights, count // n_modes, uniforms[t, 0]) * n_modes + reference[t]
        normalize(swarm.child_log_weight, weights, count)
        for i in range(size):
            if i:
                children[t, i] = draw(weights, count, uniforms[t, i])
            adopt(swarm, t, i, children[t, i], n_modes)
            swarm.log_weight[0, i] = 0.0
    for lineage in range(size):
        i = 0
        for t in range(n_rows - 1, -1, -1):
            if t == n_rows - 1 or rows.age[t + 1] == 0:
                i = (lineage + int(uniforms[t, size] * size)) % size
            i, paths[lineage, t] = divmod(children[t, i], n_modes)
