"""Particle Gibbs on the discrete particle filter, with backward sampling.

The conditional filter and the backward pass follow Whiteley, Andrieu and Doucet.

Forwards, run the filter of ``particle_filter``, with each resampling conditioned on the survival
of the last path, the ``reference``. Keep every row's survivors: particle ``i`` has a weight
``w_i``, a last mode ``r_i`` and a belief ``N(m_i, P_i)``.

Backwards, with the new modes ``r[t+1:]`` already drawn, choose one particle of row ``t``::

    P(i)  proportional to  w_i P(r[t+1] | r_i)
                           * integral of p(y[t+1:] | r[t+1:], x) N(x; m_i, P_i) dx

Set ``r[t] = r_i``, forget the rest of that particle's path, and take the message back through row
``t`` under that mode. At the last row only ``w_i`` is left.

``w_i``, ``r_i`` and ``(m_i, P_i)`` are the swarm's ``log_weight``, ``mode`` and ``belief`` at
``[t, i]``, and the integral is ``backward.join``. The weights are those after resampling, each
divided by its chance of survival, so the draw also allows for our rule that keeps each mode's best
child.
"""

import math

import numpy as np

from skjmls._core.algebra.log_weights import NEGLIGIBLE, draw, normalize
from skjmls._core.compiling.jit import kernel
from skjmls._core.filters.particle_filter import thin
from skjmls._core.filters.particle_set import Swarm, extend
from skjmls._core.recursions.backward import Messages, join, step_back
from skjmls._core.recursions.kalman import Gains
from skjmls._core.table.rows import Rows
from skjmls._core.types import Floats, Ints

from .window import Window

# What each column of the uniform numbers decides.
_RESAMPLE, _PICK = range(2)


def particle_gibbs(window: Window, swarm: Swarm, reference: Ints | None, uniforms: Floats) -> Ints:
    """Draw a path given the last one, or afresh, from ``(T, 2)`` uniforms.

    The window is left holding the new path's messages.
    """
    rows, ends = window.rows, window.ends
    path = np.full(len(uniforms), -1, np.int64) if reference is None else reference.astype(np.int64)
    # The first row's particles grow from this one, and then take its place.
    swarm.alive[0], swarm.log_weight[0, 0] = 1, 0.0
    swarm.belief[0, 0], swarm.mode[0, 0] = ends.belief, ends.mode
    _filter_given(swarm, window.gains, rows, path, uniforms)
    _sample_back(path, swarm, window.join_gains, window.messages, rows, ends.onward, uniforms)
    return path


@kernel
def _filter_given(swarm: Swarm, gains: Gains, rows: Rows, path: Ints, uniforms: Floats) -> None:
    n_modes, index = rows.const.shape[1], 0
    for t in range(len(path)):
        count = extend(swarm, gains, rows, t, None)
        parent = index if rows.age[t] else 0
        reference = parent * n_modes + path[t] if path[t] >= 0 else -1
        index = thin(swarm, t, count, n_modes, reference, uniforms[t, _RESAMPLE])


@kernel
def _sample_back(
    path: Ints,
    swarm: Swarm,
    gains: Gains,
    messages: Messages,
    rows: Rows,
    onward: Floats,
    uniforms: Floats,
) -> None:
    weights, last = swarm.child_weight, len(path) - 1
    spare = swarm.child[0]  # no child is needed any more
    for t in range(last, -1, -1):
        hopeless = -math.inf  # a join can only lower a weight
        for i in range(swarm.alive[t]):
            weights[i] = swarm.log_weight[t, i]
            if t < last:
                weights[i] += rows.log_trans[rows.move[t + 1], swarm.mode[t, i], path[t + 1]]
            else:
                weights[i] += onward[swarm.mode[t, i]]
            if weights[i] > hopeless:
                weights[i] += join(gains, messages, rows, t, swarm.belief[t, i], spare)
                hopeless = max(hopeless, weights[i] - NEGLIGIBLE)
            else:
                weights[i] = -math.inf
        normalize(weights, weights, swarm.alive[t])
        path[t] = swarm.mode[t, draw(weights, swarm.alive[t], uniforms[t, _PICK])]
        if t:
            step_back(messages, rows, t, path[t])
