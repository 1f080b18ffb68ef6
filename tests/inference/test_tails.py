"""Student's t sensor noise, against SciPy's densities, quadrature and enumeration."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import logsumexp

from skjmls import JMLS, JMLSFilter, JMLSMapEstimator, JMLSSmoother, VaryingJMLS
from skjmls._core.table.scale_mixture import for_level
from tests.textbook import assert_same, enumerate_outputs, infer, random_model, simulate

ALL = ("mode_proba", "state_mean", "state_cov", "obs_mean", "obs_weight", "log_likelihood")


@cache
def problem(p):
    # Data augmentation mixes only if the modes move the state alike, against its noise.
    model = random_model(4, n=1, m=1, q=1, p=p, df=3, B=0.5, state_offset=[0, 1], Q=[1, 2])
    X, columns = simulate(model, 3)
    X[2, 0] += 6
    X[:p, 0] = np.nan
    expected = enumerate_outputs(model, X, for_level(3, 1))
    return model, X, columns, expected


@pytest.mark.parametrize("df", [1.01, 4, 1e9])
def test_with_no_state_the_density_is_students(df):
    model = random_model(0, K=3, n=0, m=3, df=df, transmat=[[0.2, 0.3, 0.5]] * 3, startprob=None)
    y = simulate(model.replace(df=None), 30, gaps=0.3)[0]
    y[5] = np.nan
    tracker = JMLSFilter(model).fit(y)
    result, scores = tracker.infer(y), tracker.score_samples(y)
    assert result.exact
    for row, score, weight in zip(y, scores, result.obs_weight, strict=True):
        if not (seen := ~np.isnan(row)).any():
            assert (score, weight) == (0, 1)
            continue
        terms, precisions = np.log(model.startprob), np.empty(3)
        for k in range(3):
            error, R = (row - model.obs_offset[k])[seen], model.R[k][np.ix_(seen, seen)]
            law = (
                stats.multivariate_t(shape=R, df=df)
                if df < 1e9
                else stats.multivariate_normal(cov=R)
            )
            terms[k] += law.logpdf(error)
            precisions[k] = (df + seen.sum()) / (df + error @ np.linalg.solve(R, error))
        assert score == pytest.approx(logsumexp(terms), abs=1e-6 if df == 1e9 else 1e-10)
        assert weight == pytest.approx(np.exp(terms - logsumexp(terms)) @ precisions)


def test_rows_with_all_their_lags_stay_students_despite_a_gap():
    model = JMLS(ar=[0.6, -0.2], R=4, df=2.5)
    y = model.sample(12, random_state=0).observations
    y[5] = np.nan
    errors = (y[2:] - 0.6 * y[1:-1] + 0.2 * y[:-2]).ravel() / 2
    known, tracker = ~np.isnan(errors), JMLSFilter(model).fit(y)
    scores, result = tracker.score_samples(y), tracker.infer(y)
    assert_allclose(scores[2:][known], stats.t.logpdf(errors[known], 2.5) - np.log(2))
    assert_allclose(result.obs_weight[2:][known], 3.5 / (2.5 + errors[known] ** 2))
    assert not result.exact


@pytest.mark.parametrize("method", ["auto", "exact", "adjoint", "gibbs", "data_augmentation"])
def test_smoothers_integrate_a_gap_out_under_tails(method):
    model = JMLS(ar=0.8, R=1, df=4)
    y = np.array([[0.3], [1.0], [np.nan], [4.0], [3.0]])

    def moment(power):
        def density(x):
            return x**power * stats.t.pdf(x - 0.8, 4) * stats.t.pdf(4 - 0.8 * x, 4)

        return integrate.quad(density, -50, 50, points=[0.8, 5])[0]

    result = infer(JMLSSmoother(model, method=method, random_state=0), y)
    tolerance = 0.01 if result.diagnostics is None else 0.15
    assert result.obs_mean[3, 0] == pytest.approx(0.8 * moment(1) / moment(0), abs=tolerance)


@pytest.mark.parametrize("m", [1, 2, 4, 12, 30])
@pytest.mark.parametrize("df", [1.5, 2, 4, 30, 1e8])
def test_the_scale_mixture_loses_under_a_hundredth_a_row(df, m):
    distances = m * stats.f.isf((np.arange(4000) + 0.5) / 4000, m, min(df, 1e6))
    scales, log_weights = for_level(df, m)
    components = log_weights - m / 2 * np.log(2 * np.pi * scales) - distances[:, None] / 2 / scales
    points = np.sqrt(distances)[:, None] * np.eye(1, m)
    exact = stats.multivariate_t(shape=np.eye(m), df=df).logpdf(points)
    assert abs(np.mean(exact - logsumexp(components, axis=1))) < 0.01


@pytest.mark.parametrize("df", [2, 4, 10])
def test_with_a_state_each_row_is_near_quadrature(df):
    model = JMLS(A=0, Q=1, C=1, R=1, df=df)
    y, states = np.linspace(-4, 4, 9)[:, None], np.linspace(-12, 12, 4001)
    exact = np.log(
        integrate.trapezoid(stats.norm.pdf(states) * stats.t.pdf(y - states, df), states)
    )
    assert_allclose(JMLSFilter(model).fit(y).score_samples(y), exact, 0, 3e-4)


@pytest.mark.parametrize("p", [0, 1])
def test_enumeration_covers_modes_and_scales(p):
    model, X, columns, expected = problem(p)
    result = infer(JMLSSmoother(model, method="exact", **columns), X)
    assert_same(result, expected, 1e-7, ALL)
    assert not result.exact  # the scale mixture is not Student's law


@pytest.mark.parametrize("p", [0, 1])
@pytest.mark.parametrize(
    "method", ["gibbs", "particle_gibbs", "ancestor_sampling", "data_augmentation"]
)
def test_samplers_match_enumeration_over_modes_and_scales(method, p):
    model, X, columns, expected = problem(p)
    n_iter = 4000 if method == "data_augmentation" else 1000  # which mixes slowly
    smoother = JMLSSmoother(model, method=method, n_iter=n_iter, random_state=0, **columns)
    result = infer(smoother, X)
    assert (abs(result.mode_proba - expected.mode_proba) < 5 * result.diagnostics.mcse).all()
    assert_same(result, expected, 0.1, ("state_mean", "obs_mean", "obs_weight"))
    draws = smoother.sample_posterior(X, 1000)
    assert_allclose(draws.modes.mean(axis=0), expected.mode_proba[:, 1], 0, 0.07)
    assert draws.states.shape == (1000, 3, 1)


@pytest.mark.parametrize("p", [0, 1])
def test_the_map_path_is_the_best_over_modes_and_scales(p):
    model, X, columns, expected = problem(p)
    result = infer(JMLSMapEstimator(model, **columns), X)
    assert_array_equal(result.modes, expected.paths[expected.log_joint.argmax()])
    assert result.objective == pytest.approx(expected.log_joint.max(), abs=1e-7)


def test_the_states_objective_sums_over_the_scales():
    model, y = JMLS(A=0.5, Q=1, C=1, R=1, init_cov=1, df=4), np.array([[0.5], [9.0], [-1.0]])
    result = infer(JMLSMapEstimator(model, target="states"), y)
    x = result.state_mean.ravel()
    moves = stats.norm.logpdf(x - 0.5 * np.append(0, x[:-1])).sum()
    noises = stats.t.logpdf(y.ravel() - x, 4).sum()
    assert result.objective == pytest.approx(moves + noises, abs=0.03)  # the scale mixture's error


def test_the_focused_smoother_matches_enumeration():
    model, X, columns, expected = problem(1)
    copies = np.column_stack([np.tile(X, (340, 1)), np.arange(1020) // 3])
    result = infer(JMLSSmoother(model, sequence_column=2, random_state=0, **columns), copies)
    assert result.diagnostics.n_iter < 64  # which only the focused chains stop short of
    for name in ("mode_proba", "state_mean", "obs_mean", "obs_weight"):
        found, exact = getattr(result, name), getattr(expected, name)
        assert_allclose(found.reshape(340, *exact.shape).mean(axis=0), exact, 0, 0.02)


def test_tails_scale_noise_that_varies_by_row():
    model = VaryingJMLS(JMLS(R=1, df=3), R=lambda u: u[:, 0] ** 2)
    X = np.array([[1.0, 2.0], [-7.0, 0.5], [0.2, 1.0]])
    scores = JMLSFilter(model, input_columns=1).fit(X).score_samples(X)
    assert_allclose(scores, stats.t.logpdf(X[:, 0], 3, scale=X[:, 1]))


@pytest.mark.parametrize("df", [1.5, 2, 5])
@pytest.mark.parametrize("ar", [None, 0.5])
def test_the_next_rows_interval_is_students(ar, df):
    y = np.array([[1.0], [2.0]])
    ahead = JMLSFilter(JMLS(ar=ar, R=4, df=df)).fit(y).forecast(y, 2)
    for level in (0.5, 0.99):
        expected = stats.t.interval(level, df, 2 * (ar or 0), 2)
        assert_allclose(np.array(ahead.interval(level))[:, 0, 0], expected, 1e-3)
    variance = 4 * df / (df - 2) if df > 2 else np.inf
    assert_allclose(ahead.obs_cov.ravel(), [variance, variance * (1 + (ar or 0) ** 2)])


def test_forecast_moments_match_enumeration():
    model = random_model(4, K=1, n=1, m=1, p=2, df=12)
    y = np.array([[2.0], [np.nan], [np.nan]])
    ahead = JMLSFilter(model).fit(y[:1]).forecast(y[:1], 2)
    expected = enumerate_outputs(model, y, for_level(12, 1))
    assert_allclose(ahead.obs_mean, expected.y_mean[1:], 0, 1e-4)
    assert_allclose(
        ahead.obs_cov, expected.y_cov[1:], 1e-3
    )  # both as near as the scale mixture is to t
