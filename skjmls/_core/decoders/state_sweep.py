"""Doucet and Andrieu's sweep over the states, with the modes summed out.

This is Section V-B of *Iterative Algorithms for State Estimation of Jump Markov Linear Systems*.
By Proposition 2, ``x_t`` given every other state is a mixture over ``r_t = i`` and
``r_{t+1} = j``::

    p(x_t | y_{1:T}, x_{-t}) = sum_ij alpha_t(i, j) N(x_t - m_t(i, j), P_t(i, j))          (13)

Up to a constant, each term is this product, and completing the square gives (14)-(17)::

    p(r_t = i | y_{1:t-1}, x_{0:t-1}) p(y_t, x_t | r_t = i, x_{t-1})
    * p_ij p(y_{t+1}, x_{t+1} | r_{t+1} = j, x_t) p(y_{t+2:T}, x_{t+2:T} | r_{t+1} = j, x_{t+1})

In logarithms, the first factor is ``modes.log_prior[i]`` and the last, from (12), is
``later[t + 1, j]``. Component ``i * K + j`` has ``root' root = P_t^-1``, ``centre = m_t - x_t`` at
the current ``x_t``, and its log height at ``m_t`` in ``peak``.

An ascent climbs the mixture by three EM steps, where the paper uses a gradient method. Annealing
samples its power ``g`` (their ``gamma_k``, our ``power``) by Tierney's accept-reject Metropolis
step. Their ``C_k p*_k`` is the sum of the components' powers, which have covariance ``P / g`` and
weight ``alpha^g det(P)^((1 - g) / 2)``; the paper misprints these, with ``g P`` and a plain
``alpha``. With ``w = p^g / (C_k p*_k)``, whose logarithm is ``_log_ratio``, its two cases of
acceptance are one::

    draw x* from p*_k until a uniform number is at most w(x*)
    move to x* with probability min(1, max(w(x*), 1) / max(w(x_t), 1))
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.log_weights import arrive, draw, normalize, normalize_both
from skjmls._core.algebra.small_matrices import add_gram, cholesky, clear
from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.compiling.padding import aligned, padded
from skjmls._core.compiling.scalars import log, sqrt
from skjmls._core.recursions import hmm
from skjmls._core.table.joint_density import Complete, log_density, residual, row_log_density
from skjmls._core.types import Floats


class _Mixture(NamedTuple):
    """Components ``peak - |root (step - centre)|^2 / 2``, of the step from the current state."""

    root: Floats  # (K K + 1, n, w); the last is work space
    centre: Floats  # (K K + 1, n)
    peak: Floats  # (K K,)
    step: Floats  # (n,)
    weights: Floats  # (K K,) work space, as are the rest
    spare_weights: Floats
    precision: Floats  # (n, w)
    own_precision: Floats


class _Modes(NamedTuple):
    """The modes' probabilities as the sweep passes a row, each ``(K,)``."""

    proba: Floats
    log_proba: Floats
    log_prior: Floats  # of the row to come
    origin: Floats  # work space


# What each column of the uniform numbers decides.
_COMPONENT, _REJECT, _ACCEPT = range(3)


def sweep_states(
    complete: Complete, chain: hmm.Chain, states: Floats, power: float, rng: np.random.Generator
) -> None:
    """Update ``states`` in place; an infinite ``power`` ascends."""
    (n_rows, n), n_modes = states.shape, complete.const.shape[1]
    density, pairs, w = log_density(complete, states), n_modes**2, padded(n)
    later = hmm.backward(chain, density) - density
    mixture = _Mixture(
        root=aligned(pairs + 1, n, w),
        centre=np.zeros((pairs + 1, n)),
        peak=np.zeros(pairs),
        step=np.zeros(n),
        weights=np.zeros(pairs),
        spare_weights=np.zeros(pairs),
        precision=aligned(n, w),
        own_precision=aligned(n, w),
    )
    modes = _Modes(*np.ones((len(_Modes._fields), n_modes)))
    t = 0
    while t < n_rows:  # rejections use up a varying amount of randomness
        size = 0 if power == math.inf else n_rows - t + 50
        randoms = rng.standard_normal((size, n)), rng.random((size, 3))
        t = _sweep(states, mixture, modes, complete, chain, later, float(power), *randoms, t)


@inline
def _solve_upper(root: Floats, vector: Floats) -> None:
    for i in range(len(vector) - 1, -1, -1):
        for j in range(i + 1, len(vector)):
            vector[i] -= root[i, j] * vector[j]
        vector[i] /= root[i, i]


@helper
def _solve(root: Floats, precision: Floats, vector: Floats) -> float:
    """Factor the precision, solve in place, and return ``vector' precision^-1 vector``."""
    cholesky(root, precision, len(vector))
    size = 0.0
    for i in range(len(vector)):
        for j in range(i):
            vector[i] -= root[j, i] * vector[j]
        vector[i] /= root[i, i]
        size += vector[i] ** 2
    _solve_upper(root, vector)
    return size


@helper
def _add_row(
    precision: Floats, pull: Floats, complete: Complete, states: Floats, t: int, k: int, at: int
) -> float:
    """Add row ``t``'s quadratic in the state at columns ``at``; return its current value."""
    matrix, n, value = complete.matrix[complete.entry[t, k]], len(pull), complete.const[t, k]
    for r in range(len(matrix)):
        error = residual(complete, states, t, k, r)
        value -= 0.5 * error**2
        for i in range(n):
            pull[i] -= matrix[r, at + i] * error
            for j in range(n):
                precision[i, j] += matrix[r, at + i] * matrix[r, at + j]
    return value


@helper
def _heights(out: Floats, mixture: _Mixture) -> None:
    """Write each component's log density at ``mixture.step``."""
    for c in range(len(out)):
        out[c] = mixture.peak[c]
        for i in range(len(mixture.step) if out[c] > -math.inf else 0):
            value = 0.0
            for j in range(i, len(mixture.step)):
                value += mixture.root[c, i, j] * (mixture.step[j] - mixture.centre[c, j])
            out[c] -= 0.5 * value**2


@helper
def _climb(mixture: _Mixture) -> None:
    """Take a few EM steps up the mixture; none can go down."""
    n, weights, last = len(mixture.step), mixture.weights, len(mixture.peak)
    total, own, pull = mixture.precision, mixture.own_precision, mixture.centre[last]
    for _ in range(3):
        _heights(weights, mixture)
        normalize(weights, weights, last)
        clear(total, n)
        for i in range(n):
            pull[i] = 0.0
        for c in range(last):
            clear(own, n)
            add_gram(own, own, mixture.root[c], n, n)
            for i in range(n if weights[c] > 0.0 else 0):
                for j in range(n):
                    total[i, j] += weights[c] * own[i, j]
                    pull[i] += weights[c] * own[i, j] * mixture.centre[c, j]
        _solve(mixture.root[last], total, pull)
        for i in range(n):
            mixture.step[i] = pull[i]


@helper
def _log_ratio(mixture: _Mixture, power: float) -> float:
    """Return log(target / proposal) at ``mixture.step``."""
    heights, work, count = mixture.weights, mixture.spare_weights, len(mixture.peak)
    _heights(heights, mixture)
    target = power * normalize(heights, work, count)
    for c in range(count):
        heights[c] *= power
    return target - normalize(heights, work, count)


@helper
def _propose(mixture: _Mixture, power: float, normals: Floats, uniform: float) -> None:
    weights, step = mixture.weights, mixture.step
    for c in range(len(weights)):
        weights[c] = power * mixture.peak[c]
        for i in range(len(step) if weights[c] > -math.inf else 0):
            weights[c] -= log(mixture.root[c, i, i])
    normalize(weights, weights, len(weights))
    c = draw(weights, len(weights), uniform)
    for i in range(len(step)):
        step[i] = normals[i] / sqrt(power)
    _solve_upper(mixture.root[c], step)
    for i in range(len(step)):
        step[i] += mixture.centre[c, i]


@helper
def _build(
    mixture: _Mixture,
    modes: _Modes,
    complete: Complete,
    chain: hmm.Chain,
    states: Floats,
    later: Floats,
    t: int,
) -> None:
    n, n_modes, precision = len(mixture.step), later.shape[1], mixture.precision
    for c in range(len(mixture.peak)):
        (k, following), pull = divmod(c, n_modes), mixture.centre[c]
        clear(precision, n)
        for i in range(n):
            pull[i] = mixture.step[i] = 0.0
        peak = modes.log_prior[k] + _add_row(precision, pull, complete, states, t, k, n)
        if t + 1 < len(states):
            peak += chain.log_trans[chain.move[t + 1], k, following] + later[t + 1, following]
            peak += _add_row(precision, pull, complete, states, t + 1, following, 0)
        elif following:
            peak = -math.inf
        mixture.peak[c] = peak + 0.5 * _solve(mixture.root[c], precision, pull)


@kernel
def _sweep(
    states: Floats,
    mixture: _Mixture,
    modes: _Modes,
    complete: Complete,
    chain: hmm.Chain,
    later: Floats,
    power: float,
    normals: Floats,
    uniforms: Floats,
    start: int,
) -> int:
    """Return the row reached when the random numbers ran out."""
    used = 0
    for t in range(start, len(states)):
        trans, log_trans = chain.trans[chain.move[t]], chain.log_trans[chain.move[t]]
        for k in range(len(trans)):
            modes.log_prior[k] = arrive(
                modes.origin, modes.proba, modes.log_proba, trans, log_trans, k
            )
        _build(mixture, modes, complete, chain, states, later, t)
        moves = True
        if power == math.inf:
            _climb(mixture)
        else:
            current, rejected = _log_ratio(mixture, power), True
            while rejected:
                if used == len(uniforms):
                    return t
                _propose(mixture, power, normals[used], uniforms[used, _COMPONENT])
                ratio = _log_ratio(mixture, power)
                rejected = log(uniforms[used, _REJECT]) > ratio
                moves = log(uniforms[used, _ACCEPT]) < max(ratio, 0.0) - max(current, 0.0)
                used += 1
        for i in range(states.shape[1] if moves else 0):
            states[t, i] += mixture.step[i] if math.isfinite(mixture.step[i]) else 0.0
        for k in range(len(trans)):
            modes.log_proba[k] = modes.log_prior[k] + row_log_density(complete, states, t, k)
        normalize_both(modes.log_proba, modes.proba, len(trans))
    return len(states)
