"""The papers' algorithms without our changes, so that each can be measured beside ours.

The estimators start from a rough posterior draw, keep the best path seen and look at a row
before they propose its mode. The papers do none of that. These take one sequence.
"""

import math
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
from scipy.special import softmax

from skjmls._core.algebra.log_weights import draw, normalize
from skjmls._core.compiling.jit import kernel
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.filters.particle_set import adopt, extend
from skjmls._core.recursions.backward import join, pass_back
from skjmls._core.table.series import Series
from skjmls._inference.decoding.map_targets import TARGETS
from skjmls._inference.sampling.samplers import Sampler
from skjmls._learning.em import saem


def random_path(smoother, rng, n_modes=None):
    """Draw a path from the prior. It stands in for ``rough_draw``, whose arguments it takes."""
    rows, mode, path = smoother.rows, 0, []
    cumulative = rows.trans.cumsum(axis=2)[..., :-1]
    for move, uniform in zip(rows.move, rng.random(len(rows.move)), strict=True):
        mode = cumulative[move, mode].searchsorted(uniform, side="right")
        path.append(mode)
    return np.array(path, np.int64)


def random_starts():
    """Within this, "gibbs" and "data_augmentation" start at random."""
    return patch.object(Sampler, "start", lambda self, rng: random_path(self.smoother, rng))


def anneal(data, target, method, temperatures, seed):
    """Return the last path of an annealer that starts at random."""
    series, rng = Series.of(data.X, data.X[:, :0]), np.random.default_rng([seed, 1])
    problem = TARGETS[target](data.model._system(series.u), series, lambda: None)
    path = random_path(problem.smoother, rng)
    for temperature in temperatures:
        path, _ = getattr(problem, method)(path, temperature, rng)
    return path


def bootstrap_filter(model, X, seed, n_particles=100):
    """Return the state means of a particle filter that draws its modes from ``transmat``.

    It runs one Kalman filter for each particle and resamples at every row. The model has no
    inputs or offsets.
    """
    rng, estimates = np.random.default_rng([seed, 1]), []
    modes = rng.choice(model.n_modes, n_particles, p=model.startprob)
    mean, cov = model.init_mean[modes, :, None], model.init_cov[modes]
    for row in X:
        C = model.C[modes]
        S, gap = C @ cov @ C.swapaxes(1, 2) + model.R[modes], row[:, None] - C @ mean
        precision = np.linalg.inv(S)
        gain = cov @ C.swapaxes(1, 2) @ precision
        mean, cov = mean + gain @ gap, cov - gain @ C @ cov
        weights = softmax(-((gap * (precision @ gap)).sum((1, 2)) + np.linalg.slogdet(S)[1]) / 2)
        estimates.append(weights @ mean[..., 0])
        kept = rng.choice(n_particles, n_particles, p=weights)
        cumulative = model.transmat[modes[kept]].cumsum(axis=1)[:, :-1]
        modes = (rng.random((n_particles, 1)) > cumulative).sum(axis=1)
        A = model.A[modes]
        mean, cov = A @ mean[kept], A @ cov[kept] @ A.swapaxes(1, 2) + model.Q[modes]
    return np.array(estimates)


@kernel
def _filter(children, swarm, gains, join_gains, messages, rows, reference, uniforms, spare, before):
    (n_rows, size), n_modes, weights = children.shape, rows.const.shape[1], swarm.child_weight
    for t in range(n_rows):
        count, trans = extend(swarm, gains, rows, t, None) // n_modes, rows.trans[rows.move[t]]
        for i in range(count):
            child = i * n_modes + reference[t]
            weights[i] = swarm.child_log_weight[child]
            if weights[i] > -math.inf:
                weights[i] += join(join_gains, messages, rows, t, swarm.child[child], spare)
        normalize(weights, weights, count)
        children[t, 0] = draw(weights, count, uniforms[t, 0, 0]) * n_modes + reference[t]
        normalize(swarm.log_weight[0], weights, count)
        for i in range(1, size):
            parent = draw(weights, count, uniforms[t, i, 0])
            mode = draw(trans[swarm.mode[0, parent]], n_modes, uniforms[t, i, 1])
            children[t, i] = parent * n_modes + mode
        for i in range(size):  # a child's weight without these is the new row's likelihood
            parent, mode = divmod(children[t, i], n_modes)
            before[i] = swarm.log_weight[0, parent] if t else 0.0
            before[i] += math.log(trans[swarm.mode[0, parent], mode])
        for i in range(size):
            adopt(swarm, t, i, children[t, i], n_modes)
            swarm.log_weight[0, i] -= before[i]


def ancestor_sampling(smoother, swarm, reference, rng):
    """Svensson, Schön and Lindsten's Algorithm 2; the paths are drawn by their last weights."""
    rows, size = smoother.rows, swarm.mode.shape[1]
    children = np.empty((len(reference), size), np.int64)
    pass_back(smoother.messages, rows, reference)
    given = smoother.gains, smoother.join_gains, smoother.messages, rows, reference
    work = beliefs(n=rows.noise.shape[1]), np.empty(size)
    _filter(children, swarm, *given, rng.random((*children.shape, 2)), *work)
    last = rng.choice(size, size, p=softmax(swarm.log_weight[0]))
    paths = np.empty((size, len(reference)), np.int64)
    _trace_back(paths, children, last, rows.const.shape[1])
    return paths


@kernel
def _trace_back(paths, children, last, n_modes):
    for lineage in range(len(paths)):
        i = last[lineage]
        for t in range(len(children) - 1, -1, -1):
            i, paths[lineage, t] = divmod(children[t, i], n_modes)


@contextmanager
def particle_saem():
    """Within this, "psaem" starts from a random path and proposes modes from ``transmat``."""
    with patch.multiple(saem, rough_draw=random_path, ancestor_sampling=ancestor_sampling):
        yield
