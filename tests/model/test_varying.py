import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from skjmls import JMLS, JMLSFilter, JMLSMapEstimator, JMLSSmoother, VaryingJMLS, models
from tests.inference.test_forecast import BASE, VARYING
from tests.textbook import assert_same, enumerate_paths, infer, simulate


def test_every_estimator_follows_the_rows_matrices():
    X, keywords = simulate(VARYING, 6, gaps=0.2)
    exact = enumerate_paths(VARYING, X)
    assert_same(infer(JMLSSmoother(VARYING, method="exact", **keywords), X), exact, 1e-9)
    for method in ("particle_gibbs", "ancestor_sampling", "data_augmentation"):
        result = infer(
            JMLSSmoother(VARYING, method=method, n_iter=2000, random_state=0, **keywords), X
        )
        assert (abs(result.mode_proba - exact.mode_proba) < 4.5 * result.diagnostics.mcse).all()
    assert_allclose(
        infer(JMLSFilter(VARYING, method="particle", **keywords), X).log_likelihood,
        exact.log_likelihood,
    )
    assert_allclose(
        infer(JMLSMapEstimator(VARYING, **keywords), X).objective, exact.log_joint.max()
    )


def test_a_regression_with_drifting_coefficients_needs_no_b_or_d():
    base = JMLS(
        transmat=models.sticky(2, 0.9), A=1, Q=0.1, C=np.ones((1, 2)), R=[0.1, 1], init_cov=100
    )
    model, X = (
        VaryingJMLS(base, C=lambda u: u[:, None]),
        np.random.default_rng(0).normal(size=(5, 3)),
    )
    assert_same(
        infer(JMLSSmoother(model, input_columns=[1, 2]), X), enumerate_paths(model, X), 1e-9
    )
    with pytest.raises(ValueError, match="some input column"):
        JMLSFilter(model).fit(X[:, :1])


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"A": lambda u: np.zeros((len(u), 3, 3))}, r"for A returned shape \(4, 3, 3\)"),
        ({"R": lambda u: 1.5 - np.arange(len(u))}, "R is not positive semidefinite in row 2"),
        (
            {"obs_offset": lambda u: np.full((len(u), 2), np.nan)},
            "obs_offset is not finite in row 0",
        ),
        ({"transmat": lambda u: np.ones((len(u), 2, 2))}, "must sum to 1"),
        ({"Q": lambda u: u[:, 5]}, "Check input_columns"),
        ({"Q": lambda u: 0 * u[:, 0], "R": lambda u: 0 * u[:, 0]}, "no uncertainty"),
        ({"init_cov": lambda u: u}, "cannot vary"),
    ],
)
def test_bad_functions_are_refused(functions, message):
    with pytest.raises(ValueError, match=message):
        infer(JMLSFilter(VaryingJMLS(BASE, **functions), input_columns=[2]), np.ones((4, 3)))


@pytest.mark.parametrize("stiffness", [1, 2000])
def test_irregular_sampling_equals_a_fine_grid_with_gaps(stiffness):
    A, Q, drift = np.array([[0, 1], [-2, -0.4 * stiffness]]), np.diag([0, 0.5]), np.array([0.1, 1])
    rest = {"C": [[1, 0]], "R": 0.1, "init_mean": [1, 0], "init_cov": 1}
    tiny = 0.05 / 2**10  # Van Loan's method, on a step short enough for it
    block = expm(np.block([[-A, Q], [0 * A, A.T]]) * tiny)
    move, noise = block[2:, 2:].T, block[2:, 2:].T @ block[:2, 2:]
    for _ in range(10):
        move, noise = move @ move, move @ noise @ move.T + noise
    fine = JMLS(
        A=move, Q=noise, state_offset=np.linalg.solve(A, (move - np.eye(2)) @ drift), **rest
    )
    y, seen = fine.sample(400, random_state=0).observations, np.array([0, 1, 7, 30, 31, 150, 399])
    gappy = np.where(np.isin(np.arange(400), seen)[:, None], y, np.nan)
    model = pickle.loads(pickle.dumps(models.continuous_time(A=A, Q=Q, state_offset=drift, **rest)))
    result = infer(
        JMLSSmoother(model, input_columns=[1]), np.c_[y[seen], 0.05 * np.diff(seen, prepend=0)]
    )
    expected = infer(JMLSSmoother(fine), gappy)
    assert_allclose(result.state_mean, expected.state_mean[seen], atol=1e-8)
    assert_allclose(result.state_cov, expected.state_cov[seen], atol=1e-8)
    assert_allclose(result.log_likelihood, expected.log_likelihood, atol=1e-8)


def test_switching_rates_give_the_two_state_formula():
    model, steps = (
        models.continuous_time(rates=[[0, 0.3], [0.1, 0]], R=[1, 2]),
        np.array([[0.0], [0.5], [7.0]]),
    )
    assert_allclose(
        model.functions["transmat"](steps)[:, 0, 1], 0.75 * (1 - np.exp(-0.4 * steps[:, 0]))
    )
    assert_allclose(model.base.startprob, [0.25, 0.75])
    with pytest.raises(ValueError, match="cannot be negative"):
        infer(JMLSFilter(model, input_columns=[1]), [[0, 1], [0, -1]])
    with pytest.raises(ValueError, match="diagonal"):
        models.continuous_time(rates=models.sticky(2, 0.9), R=1)
