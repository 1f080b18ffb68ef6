"""Particle SAEM: its E-step against enumeration, its averaging against the printed recursion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skjmls import JMLS, RBPSAEMIdentifier, models
from skjmls._core.samplers.ancestor_sampling import ancestor_sampling
from skjmls._core.table.series import Series
from skjmls._learning.em import saem
from skjmls._learning.em.problem import Block
from tests.inference.test_smoothers import ambiguous_problem
from tests.textbook import break_function

TWO_LEVELS = JMLS(transmat=models.sticky(2, 0.9), R=1, obs_offset=[0, 1.5])
POOR_START = TWO_LEVELS.replace(obs_offset=[-1, 2.5], R=2)


def path_statistics(model, y, path, mean, cov):
    """Sum v v' by mode, where v = (residual, state, 1), for a scalar model; count the moves."""
    *states, one = np.eye(len(y) + 1)
    mean = np.append(mean, 1.0)
    second = np.pad(cov, (0, 1)) + np.outer(mean, mean)
    state, obs, counts = np.zeros((2, 3, 3)), np.zeros((2, 3, 3)), np.zeros((2, 2))
    for t, k in enumerate(path):
        if t:
            residual = states[t] - model.A[k].item() * states[t - 1] - model.state_offset[k] * one
            v = np.array([residual, states[t - 1], one])
            state[k] += v @ second @ v.T
            counts[path[t - 1], k] += 1
        if not np.isnan(y[t]):
            v = np.array([y[t] * one - model.C[k].item() * states[t], states[t], one])
            obs[k] += v @ second @ v.T
    return flat(state, obs, counts, np.eye(2)[path[0]])


def flat(*arrays):
    return np.concatenate([array.ravel() for array in arrays])


def e_step_errors(n_particles, copies=100, repeats=100):
    """Return each repeat's error with all the particles, and with the first alone."""
    (model, X, exact), rng = ambiguous_problem(), np.random.default_rng(0)
    by_path = {
        tuple(path): path_statistics(model, X[:, 0], path, mean, cov)
        for path, mean, cov in zip(exact.paths, exact.means, exact.covs, strict=True)
    }
    y = np.tile(X, (copies, 1))
    series = Series.of(y, y[:, :0], np.arange(len(y)) % len(X))
    block, system = Block(series, None, {}), model._system(series.u)
    with_all, with_first = [], []
    for _ in range(repeats):
        reference = rng.choice(exact.paths, copies, p=exact.weights).ravel()
        found, first = saem._sample(block, system, reference, n_particles, rng)
        with_all.append(flat(found.state, found.obs, found.counts, found.starts))
        with_first.append(sum(by_path[tuple(path)] for path in first.reshape(copies, -1)))
    expected = copies * exact.weights @ np.array(list(by_path.values()))
    return np.array(with_all) - expected, np.array(with_first) - expected


def check_the_e_step(n_particles=8):
    with_all, with_first = e_step_errors(n_particles)
    for errors in (with_all, with_first):
        assert (abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(len(errors))).all()
    assert (with_all.var(axis=0) < 0.8 * with_first.var(axis=0)).all()


def check_the_recursion(monkeypatch):
    """Replay Algorithm 3 on the paths that were drawn, for means and variances."""
    references, swarms, sample = [], [], saem.ancestor_sampling

    def recording(smoother, swarm, reference, rng):
        references.append(reference.copy())
        swarms.append(sample(smoother, swarm, reference, rng))
        return swarms[-1]

    monkeypatch.setattr(saem, "ancestor_sampling", recording)
    X = TWO_LEVELS.sample(200, random_state=0).observations
    identifier = RBPSAEMIdentifier(method="psaem", init=POOR_START, noise_prior=0, random_state=0)
    identifier.set_params(n_particles=4, max_iter=12, step_delay=3, step_decay=0.6, tol=10)
    model = identifier.fit(X).model_
    assert np.shape(swarms) == (12, 4, 200)
    assert_array_equal(references[1:], [paths[0] for paths in swarms[:-1]])
    average = 0.0
    for step, paths in zip([1, 1, 1, *np.arange(1, 10) ** -0.6], swarms, strict=True):
        proba = np.eye(2)[paths].mean(axis=0)
        average = (1 - step) * average + step * (X ** [0, 1, 2]).T @ proba
    count, total, squares = average
    assert_allclose(model.obs_offset.ravel(), total / count, rtol=1e-8)
    assert_allclose(model.R.ravel(), squares / count - (total / count) ** 2, rtol=1e-8)


def shortfall():
    """Return how many nats SAEM ends below the maximum, where the modes are uncertain."""
    X = TWO_LEVELS.sample(500, random_state=0).observations
    best = RBPSAEMIdentifier(method="em", init=TWO_LEVELS, tied="R").fit(X)
    sampled = RBPSAEMIdentifier(method="psaem", init=POOR_START, tied="R", tol=10, random_state=0)
    sampled.set_params(step_delay=50, max_iter=300).fit(X)
    return len(X) * (best.score(X) - sampled.score(X))


def never_move(monkeypatch):
    def stay(smoother, swarm, reference, rng):
        return np.tile(reference, (swarm.mode.shape[1], 1))

    monkeypatch.setattr(saem, "ancestor_sampling", stay)


def use_the_first_particle(monkeypatch):
    def first(*arguments):
        paths = ancestor_sampling(*arguments)
        return np.tile(paths[0], (len(paths), 1))

    monkeypatch.setattr(saem, "ancestor_sampling", first)


def take_one_particle(monkeypatch):
    break_function(monkeypatch, saem, "make_swarm", size=lambda _: 1)


def forget_the_reference(monkeypatch):
    break_function(monkeypatch, saem, "ancestor_sampling", reference=np.zeros_like)


def restart_the_chain(monkeypatch):
    break_function(monkeypatch, saem, "_sample", path=lambda _: None)


def never_average(monkeypatch):
    monkeypatch.setattr(saem.Schedule, "step", lambda self, iteration: 1.0)


def average_a_step_early(monkeypatch):
    break_function(monkeypatch, saem.Schedule, "step", iteration=lambda i: i + 1)


def average_too_hard(monkeypatch):
    monkeypatch.setattr(saem.Schedule, "step", lambda self, iteration: (iteration + 1.0) ** -2)


def keep_old_residuals(monkeypatch):
    monkeypatch.setattr(saem, "restate", lambda statistics, *_: statistics)


def test_the_e_step_is_unbiased_and_less_noisy_than_its_first_particle():
    check_the_e_step()


@pytest.mark.parametrize(
    "damage", [never_move, use_the_first_particle, take_one_particle, forget_the_reference]
)
def test_a_broken_e_step_is_noticed(damage, monkeypatch):
    damage(monkeypatch)
    with pytest.raises(AssertionError):
        check_the_e_step()


def test_the_estimates_follow_the_printed_recursion(monkeypatch):
    check_the_recursion(monkeypatch)


@pytest.mark.parametrize(
    "damage", [restart_the_chain, never_average, average_a_step_early, keep_old_residuals]
)
def test_a_broken_recursion_is_noticed(damage, monkeypatch):
    damage(monkeypatch)
    with pytest.raises(AssertionError):
        check_the_recursion(monkeypatch)


def test_a_poor_start_ends_within_a_standard_error_of_the_maximum():
    assert shortfall() < 0.5


@pytest.mark.parametrize("damage", [never_move, average_too_hard])
def test_a_broken_fit_ends_short(damage, monkeypatch):
    damage(monkeypatch)
    assert shortfall() > 0.5
