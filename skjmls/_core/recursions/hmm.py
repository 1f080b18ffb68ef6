"""The hidden Markov pass: filtering, smoothing, sampling and Viterbi decoding."""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.log_weights import arrive, draw, normalize_both
from skjmls._core.compiling.jit import kernel
from skjmls._core.table.rows import START, Rows
from skjmls._core.types import Floats, Ints, as_ints


class Chain(NamedTuple):
    """The transitions into each row, as in ``Rows``."""

    move: Ints
    trans: Floats
    log_trans: Floats


class Filtered(NamedTuple):
    """Filtered mode probabilities, ``(T, K)``, and each row's log-likelihood."""

    proba: Floats
    log_proba: Floats
    log_likelihood: Floats


class Smoothed(NamedTuple):
    """Smoothed mode probabilities, and the expected count of each move in ``Chain.trans``."""

    proba: Floats
    counts: Floats


def chain_of(rows: Rows, power: float = 1.0) -> Chain:
    """Return a table's transitions, raised to a power."""
    if power == 1.0:
        return Chain(rows.move, rows.trans, rows.log_trans)
    log_trans = power * rows.log_trans
    return Chain(rows.move, np.exp(log_trans), log_trans)


def forward(chain: Chain, log_density: Floats) -> Filtered:
    """Filter, given each row's log density under each mode."""
    out = Filtered(
        np.empty_like(log_density), np.empty_like(log_density), np.empty(len(chain.move))
    )
    n_modes = log_density.shape[1]
    proba, log_proba = np.full(n_modes, 1 / n_modes), np.full(n_modes, -math.log(n_modes))
    _forward(out, chain, log_density, proba, log_proba, np.zeros(n_modes))
    return out


@kernel
def _forward(
    out: Filtered,
    chain: Chain,
    log_density: Floats,
    proba: Floats,
    log_proba: Floats,
    origin: Floats,
) -> None:
    n_modes = log_density.shape[1]
    for t in range(len(log_density)):
        trans, log_trans = chain.trans[chain.move[t]], chain.log_trans[chain.move[t]]
        for k in range(n_modes):
            prior = arrive(origin, proba, log_proba, trans, log_trans, k)
            out.log_proba[t, k] = prior + log_density[t, k]
        proba, log_proba = out.proba[t], out.log_proba[t]
        out.log_likelihood[t] = normalize_both(log_proba, proba, n_modes)


def backward(chain: Chain, log_density: Floats) -> Floats:
    """Return log p(this and the later rows | mode), up to a constant for each row."""
    trans = np.concatenate([chain.trans.transpose(0, 2, 1), np.ones_like(chain.trans[:1])])
    move = as_ints(np.append(len(chain.trans), chain.move[:0:-1]))
    with np.errstate(divide="ignore"):
        reverse = Chain(move, np.ascontiguousarray(trans), np.ascontiguousarray(np.log(trans)))
    return forward(reverse, log_density[::-1].copy()).log_proba[::-1]


def smooth(chain: Chain, filtered: Filtered) -> Smoothed:
    """Pass back over a filter's probabilities."""
    proba, counts = np.zeros_like(filtered.proba), np.zeros_like(chain.trans)
    proba[-1] = filtered.proba[-1]
    _smooth(proba, counts, chain, filtered, np.empty(proba.shape[1]))
    counts[START, 0] += proba[0]
    return Smoothed(proba, counts)


@kernel
def _smooth(proba: Floats, counts: Floats, chain: Chain, past: Filtered, origin: Floats) -> None:
    for t in range(len(proba) - 1, 0, -1):
        move = chain.move[t]
        trans, log_trans = chain.trans[move], chain.log_trans[move]
        for k in range(len(origin)):
            arrive(origin, past.proba[t - 1], past.log_proba[t - 1], trans, log_trans, k)
            for j in range(len(origin)):
                proba[t - 1, j] += proba[t, k] * origin[j]
                counts[move, j, k] += proba[t, k] * origin[j]


def sample(chain: Chain, filtered: Filtered, uniforms: Floats) -> Ints:
    """Draw a path from the posterior, with one uniform number for each row."""
    path = np.empty(len(uniforms), np.int64)
    _sample(path, chain, filtered, uniforms, np.empty(filtered.proba.shape[1]))
    return path


@kernel
def _sample(path: Ints, chain: Chain, past: Filtered, uniforms: Floats, origin: Floats) -> None:
    last = len(path) - 1
    path[last] = draw(past.proba[last], len(origin), uniforms[last])
    for t in range(last, 0, -1):
        trans, log_trans = chain.trans[chain.move[t]], chain.log_trans[chain.move[t]]
        arrive(origin, past.proba[t - 1], past.log_proba[t - 1], trans, log_trans, path[t])
        path[t - 1] = draw(origin, len(origin), uniforms[t - 1])


def viterbi(chain: Chain, log_density: Floats) -> Ints:
    """Return the most probable path."""
    path = np.empty(len(log_density), np.int64)
    best = np.zeros((len(path) + 1, log_density.shape[1]))
    _viterbi(path, chain, log_density, best, np.zeros(log_density.shape, np.int64))
    return path


@kernel
def _viterbi(path: Ints, chain: Chain, log_density: Floats, best: Floats, parent: Ints) -> None:
    n_rows, n_modes = log_density.shape
    mode = 0
    for t in range(n_rows):
        offset, top = best[t, mode], -math.inf
        for k in range(n_modes):
            score = -math.inf
            for j in range(n_modes):
                candidate = best[t, j] - offset + chain.log_trans[chain.move[t], j, k]
                if candidate > score:
                    score, parent[t, k] = candidate, j
            best[t + 1, k] = score + log_density[t, k]
            if best[t + 1, k] > top:
                top, mode = best[t + 1, k], k
    for t in range(n_rows - 1, -1, -1):
        path[t] = mode
        mode = parent[t, mode]
