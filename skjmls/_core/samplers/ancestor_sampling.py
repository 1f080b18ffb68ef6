"""The Rao-Blackwellised conditional particle filter with ancestor sampling.

This is Algorithm 2 of Svensson, Schön and Lindsten, *Identification of jump Markov linear models
using particle filters*, fully adapted. Their lines 7, 8 and 14 draw a free particle's ancestor by
weight, draw its mode from ``pi`` alone, and then weigh it by (12). We draw the ancestor and the
mode together, given the new row, after which every particle has the same weight::

    P(a_t = i, s_t = n)  proportional to  pi_{s^i_{t-1}, n} p(y_t | s^i_{1:t-1}, n, y_{1:t-1})

One particle takes its mode from the reference path ``s'``. Its ancestor is drawn by (10)::

    P(a_t = i)  proportional to  w^i_{t-1} p(y_{t:T}, s'_{t:T} | s^i_{1:t-1}, y_{1:t-1})

Line 10 evaluates that at ``t - 1``, by (11). We split off row ``t``, since its Kalman step has been
taken already. With equal ``w`` the same probability is::

    pi_{s^i_{t-1}, s'_t} p(y_t | s^i_{1:t-1}, s'_t, y_{1:t-1}) |Lambda^i_t|^(-1/2) exp(-eta^i_t / 2)

The first two factors are the child's weight, and the last two are ``backward.join``. That is a
square-root form of (11), with ``Omega_t = U'U`` and ``lambda_t = U'b``. The last term of (11c) is
misprinted, and should be the square of ``Gamma' (lambda_t - Omega_t zhat)`` under ``Lambda_t^-1``.

``pi`` is ``transmat``, ``s'`` is ``reference``, and their particle ``N`` is our particle 0.
``children[t]`` holds ``a_t * K + s_t``. The index ``J`` of line 19 is uniform, and is drawn anew
for each sequence. The smoothing of lines 16 to 18 is left to the caller.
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
        count = extend(swarm, gains, rows, t, None)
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
