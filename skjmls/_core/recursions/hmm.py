"""The hidden Markov pass: filtering, smoothing, sampling and Viterbi decoding.

The pass works on probabilities, scaled at each row. Logarithms take over only for a mode
whose probability is ``SMALL``, so that one far behind can still win later. Passing a small
number of modes as a constant lets the compiler unroll the same source. More are taken in packs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.algebra.exponentials import exponentiate
from skjmls._core.algebra.log_weights import SMALL, arrive, draw, normalize_both
from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.compiling.packs import load, splat, store, total
from skjmls._core.compiling.padding import LANES, padded
from skjmls._core.compiling.scalars import exp, log
from skjmls._core.table.rows import START, Moves, Rows
from skjmls._core.types import Floats, Ints, as_ints

# A row whose scaled probabilities sum to less than this is redone with logarithms.
_LEAST_MASS = 1e-50
# Scaled log densities are raised to this. Over the least mass, its exponential is still SMALL.
_FLOOR = -600.0
# Added to a divisor, this changes no digit of one that is more than SMALL.
_NOT_ZERO = 1e-300
# The rows of the smoother's work space: each mode's predicted probability, and its smoothed one
# over that.
_PRIOR, _RATIO = range(2)


Chain = Moves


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
    return _filter(chain, log_density, all_logs=True)


def posterior(chain: Chain, log_density: Floats) -> tuple[Smoothed, Floats]:
    """Return what ``smooth`` would after ``forward``, and each row's log-likelihood, but sooner."""
    filtered = _filter(chain, log_density, all_logs=False)
    return _smooth_into(filtered.proba, chain, filtered), filtered.log_likelihood


def _filter(chain: Chain, log_density: Floats, all_logs: bool) -> Filtered:
    filtering = Forward(chain, log_density)
    filtering.advance(0, len(log_density))
    return filtering.finish(all_logs)


class Forward:
    """A filter that takes any runs of rows, each from the probabilities of the row before it.

    Until ``finish``, ``log_proba`` is written only where ``proba`` is ``SMALL`` or less.
    """

    def __init__(self, chain: Chain, log_density: Floats) -> None:
        shape, size = log_density.shape, log_density.size
        flat = np.empty((1, padded(size)))  # the probabilities, as whole packs
        flat[0, size:] = 0.0
        self.out = Filtered(flat[0, :size].reshape(shape), np.empty(shape), np.empty(shape[0]))
        self._chain, self._log_density, self._masses = chain, log_density, np.ones(shape[0])
        self._uniform, self._origin = np.full((2, shape[1]), 1 / shape[1])
        _scale(self.out, flat, log_density)

    def advance(self, start: int, stop: int) -> None:
        """Filter these rows."""
        before = self.out.proba[start - 1] if start else self._uniform
        _forward(
            self.out,
            self._masses,
            self._chain,
            self._log_density,
            before,
            self._origin,
            start,
            stop,
        )

    def finish(self, all_logs: bool) -> Filtered:
        """Return the result, with every logarithm if asked."""
        out = self.out
        out.log_likelihood[:] += np.log(self._masses, out=self._masses)  # sooner than one by one
        if all_logs:
            np.log(out.proba, out=out.log_proba, where=out.proba > SMALL)
        return out


@kernel
def _scale(out: Filtered, flat: Floats, log_density: Floats) -> None:
    """Put in ``proba`` each row's densities over their largest, and that in ``log_likelihood``."""
    if log_density.shape[1] == 2:
        _scale_rows(out, log_density, 2)
    elif log_density.shape[1] == 3:
        _scale_rows(out, log_density, 3)
    else:
        _scale_rows(out, log_density, log_density.shape[1])
    exponentiate(flat, 0, flat.shape[1])


@inline
def _scale_rows(out: Filtered, log_density: Floats, n_modes: int) -> None:
    for t in range(len(log_density)):
        top = -math.inf
        for k in range(n_modes):
            top = log_density[t, k] if log_density[t, k] > top else top
        out.log_likelihood[t] = top
        for k in range(n_modes):
            gap = log_density[t, k] - top
            out.proba[t, k] = _FLOOR if gap < _FLOOR else gap


@kernel
def _forward(
    out: Filtered,
    masses: Floats,
    chain: Chain,
    log_density: Floats,
    before: Floats,
    origin: Floats,
    start: int,
    stop: int,
) -> None:
    if len(origin) == 2:
        _forward_rows(out, masses, chain, log_density, before, origin, start, stop, 2)
    elif len(origin) == 3:
        _forward_rows(out, masses, chain, log_density, before, origin, start, stop, 3)
    else:
        _forward_rows(out, masses, chain, log_density, before, origin, start, stop, len(origin))


@inline
def _forward_rows(
    out: Filtered,
    masses: Floats,
    chain: Chain,
    log_density: Floats,
    before: Floats,
    origin: Floats,
    start: int,
    stop: int,
    n_modes: int,
) -> None:
    for t in range(start, stop):
        proba, trans, mass = out.proba[t], chain.trans[chain.move[t]], 0.0
        for c in range(0, _in_packs(n_modes), LANES):
            joint = load(out.proba, t, c) * _priors(before, trans, c, n_modes)
            store(out.proba, t, c, joint)
            mass += total(joint)
        for k in range(_in_packs(n_modes), n_modes):
            proba[k] *= _prior(before, trans, k, n_modes)
            mass += proba[k]
        sound = mass > _LEAST_MASS
        for k in range(n_modes):
            proba[k] /= mass
            sound &= proba[k] > SMALL
        if sound:
            masses[t] = mass
        else:
            out.log_likelihood[t] += log(mass)
            _forward_in_logs(out, chain, log_density, before, origin, t, mass > _LEAST_MASS)
        before = proba


@inline
def _in_packs(n_modes: int) -> int:
    """Count the modes that fill whole packs; these arrays have no padding."""
    return n_modes // LANES * LANES


@inline
def _priors(before: Floats, trans: Floats, c: int, n_modes: int) -> Any:
    priors = splat(before[0]) * load(trans, 0, c)
    for j in range(1, n_modes):
        priors += splat(before[j]) * load(trans, j, c)
    return priors


@inline
def _prior(before: Floats, trans: Floats, k: int, n_modes: int) -> float:
    prior = before[0] * trans[0, k]
    for j in range(1, n_modes):
        prior += before[j] * trans[j, k]
    return prior


@helper
def _forward_in_logs(
    out: Filtered,
    chain: Chain,
    log_density: Floats,
    before: Floats,
    origin: Floats,
    t: int,
    mass_is_sound: bool,
) -> None:
    """Redo a row's small probabilities, or the whole row if even their sum was small."""
    trans, log_trans = chain.trans[chain.move[t]], chain.log_trans[chain.move[t]]
    proba, log_proba = out.proba[t], out.log_proba[t]
    log_before = out.log_proba[max(t - 1, 0)]  # unread at the start, where no mode is small
    for k in range(len(proba)):
        if mass_is_sound and proba[k] > SMALL:
            continue
        log_proba[k] = arrive(origin, before, log_before, trans, log_trans, k) + log_density[t, k]
        if mass_is_sound:
            log_proba[k] -= out.log_likelihood[t]
            proba[k] = exp(log_proba[k]) if log_proba[k] > -700.0 else 0.0
    if not mass_is_sound:
        out.log_likelihood[t] = normalize_both(log_proba, proba, len(proba))


def backward(chain: Chain, log_density: Floats) -> Floats:
    """Return log p(this and the later rows | mode), up to a constant for each row."""
    trans, log_trans = (
        np.ascontiguousarray(np.concatenate([each.transpose(0, 2, 1), np.full_like(each[:1], end)]))
        for each, end in ((chain.trans, 1.0), (chain.log_trans, 0.0))
    )
    reverse = Chain(as_ints(np.append(len(chain.trans), chain.move[:0:-1])), trans, log_trans)
    return forward(reverse, log_density[::-1].copy()).log_proba[::-1]


def smooth(chain: Chain, filtered: Filtered) -> Smoothed:
    """Pass back over a filter's probabilities."""
    return _smooth_into(filtered.proba.copy(), chain, filtered)


def _smooth_into(proba: Floats, chain: Chain, filtered: Filtered) -> Smoothed:
    """Overwrite filtered probabilities with smoothed ones."""
    out = Smoothed(proba, np.zeros(chain.trans.shape))
    smooth_back(out, chain, filtered, 0, len(proba))
    return out


def smooth_back(out: Smoothed, chain: Chain, filtered: Filtered, start: int, stop: int) -> None:
    """Smooth some rows and the one before; ``out`` has the last smoothed, and the rest filtered."""
    _smooth(*out, chain, filtered.log_proba, np.empty((2, out.proba.shape[1])), max(start, 1), stop)
    if not start:
        out.counts[START, 0] += out.proba[0]


@kernel
def _smooth(
    proba: Floats,
    counts: Floats,
    chain: Chain,
    log_proba: Floats,
    work: Floats,
    start: int,
    stop: int,
) -> None:
    if proba.shape[1] == 2:
        _smooth_rows(proba, counts, chain, log_proba, work, start, stop, 2)
    elif proba.shape[1] == 3:
        _smooth_rows(proba, counts, chain, log_proba, work, start, stop, 3)
    else:
        _smooth_rows(proba, counts, chain, log_proba, work, start, stop, proba.shape[1])


@inline
def _smooth_rows(
    proba: Floats,
    counts: Floats,
    chain: Chain,
    log_proba: Floats,
    work: Floats,
    start: int,
    stop: int,
    n_modes: int,
) -> None:
    prior, ratio, packed = work[_PRIOR], work[_RATIO], _in_packs(n_modes)
    for t in range(stop - 1, start - 1, -1):
        before, after, move, sound = proba[t - 1], proba[t], chain.move[t], True
        trans, count = chain.trans[move], counts[move]
        for c in range(0, packed, LANES):
            priors = _priors(before, trans, c, n_modes) + splat(_NOT_ZERO)
            store(work, _PRIOR, c, priors)
            store(work, _RATIO, c, load(proba, t, c) / priors)
        for k in range(packed, n_modes):
            prior[k] = _prior(before, trans, k, n_modes) + _NOT_ZERO
            ratio[k] = after[k] / prior[k]
        for k in range(n_modes):
            sound &= (prior[k] > SMALL) | (after[k] == 0.0)
        if not sound:
            _smooth_in_logs(before, after, count, chain, move, log_proba[t - 1], prior, ratio)
            continue
        for j in range(n_modes):
            filtered, smoothed = before[j], 0.0
            for c in range(0, packed, LANES):
                shares = splat(filtered) * load(trans, j, c) * load(work, _RATIO, c)
                store(count, j, c, load(count, j, c) + shares)
                smoothed += total(shares)
            for k in range(packed, n_modes):
                share = filtered * trans[j, k] * ratio[k]
                count[j, k] += share
                smoothed += share
            before[j] = smoothed


@helper
def _smooth_in_logs(
    before: Floats,
    after: Floats,
    count: Floats,
    chain: Chain,
    move: int,
    log_before: Floats,
    origin: Floats,
    smoothed: Floats,
) -> None:
    """Step back from a row in which a mode came from far behind."""
    for j in range(len(before)):
        smoothed[j] = 0.0
    for k in range(len(before)):
        arrive(origin, before, log_before, chain.trans[move], chain.log_trans[move], k)
        for j in range(len(before)):
            smoothed[j] += after[k] * origin[j]
            count[j, k] += after[k] * origin[j]
    for j in range(len(before)):
        before[j] = smoothed[j]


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
