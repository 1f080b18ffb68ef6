import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls._core.filters.resampling import KEPT, resample
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import build_rows
from tests.textbook import (
    CASES,
    case,
    condition,
    dense_joint,
    diagonal_blocks,
    random_model,
    simulate,
)


def check_path_smoother(model, y, u):
    T, n = len(y), model.n_states
    path, series = np.arange(T) // 2 % model.n_modes, Series.of(y, u, delay=model.input_delay)
    mean, cov, log_density = condition(*dense_joint(model, path, u), y)
    smoother = PathSmoother(build_rows(model._system(u), series))
    along, terms = smoother.smooth(path)
    assert_allclose(terms.sum(), log_density, atol=1e-9)
    assert_allclose(along[:, n, :n].ravel(), mean, atol=1e-9)
    assert_allclose(along[:, :n, :n], diagonal_blocks(cov, T), atol=1e-9)
    lagged = cov.reshape(T, n, T, n)[np.arange(T - 1), :, np.arange(1, T)]
    assert_allclose(smoother.lag_one(path, along)[1:], lagged, atol=1e-9)
    # A draw is linear in its normals, so unit vectors give a root of its covariance.
    assert_allclose(smoother.draw(path, np.zeros((T, n))).ravel(), mean, atol=1e-9)
    root = np.array([smoother.draw(path, e.reshape(T, n)).ravel() - mean for e in np.eye(T * n)])
    assert_allclose(root.T @ root, cov, atol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_a_known_path_matches_dense_conditioning(name):
    problem = case(name)
    check_path_smoother(problem.model, problem.y, problem.u)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 6), (4, 4), (5, 2), (6, 9), (9, 5)])
def test_every_size_around_the_padding(n, m):
    model = random_model(n, K=2, n=n, m=m, q=2, input_delay=1)
    X, _ = simulate(model, 6, gaps=0.25)
    check_path_smoother(model, X[:, :m], X[:, m:])


def test_remembered_gains_survive_gaps_after_the_steady_state():
    model = random_model(0, K=1, n=2, m=1)
    X, _ = simulate(model, 150)
    X[[70, 71, 140]] = np.nan
    check_path_smoother(model, X, X[:, :0])


def survivors(log_weights, places, reference, uniform):
    status, corrected = np.zeros(len(log_weights), np.int64), log_weights.copy()
    resample(status, corrected, np.exp(corrected), len(status), 2, places, reference, uniform)
    return np.where(status == KEPT, np.exp(corrected), 0.0)


WEIGHTS = np.array([0.5, 0.001, 0.2, 0.004, 0.1, 0.002, 0.08, 0.003, 0.06, 0.0005])
GRID = (np.arange(4000) + 0.5) / 4000


@pytest.mark.parametrize("places", [1, 2, 3, 6])
def test_resampling_is_unbiased(places):
    kept = np.array([survivors(np.log(WEIGHTS), places, -1, u) for u in GRID])
    assert ((kept > 0).sum(axis=1) == places).all()
    assert_allclose(kept.mean(axis=0), WEIGHTS, atol=3e-4)
    assert places <= 2 or (kept[:, 3] == np.exp(np.log(0.004))).all()


def test_conditional_resampling_is_the_plain_one_given_survival():
    plain = np.array([survivors(np.log(WEIGHTS), 4, -1, u) for u in GRID]) > 0
    given = np.array([survivors(np.log(WEIGHTS), 4, 6, u) for u in GRID]) > 0
    assert_allclose(given.mean(axis=0), plain[plain[:, 6]].mean(axis=0), atol=3e-3)


def test_resampling_ends_and_keeps_the_reference_when_weights_underflow():
    status, log_weights = np.zeros(8, np.int64), -1000.0 * np.arange(8)
    resample(status, log_weights, np.exp(log_weights), 8, 2, 4, 7, 0.3)
    assert np.flatnonzero(status == KEPT).tolist() == [0, 1, 2, 7]
