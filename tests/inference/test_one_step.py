"""Each row given the earlier ones."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import softmax
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.mlemodel import MLEModel

from skjmls import JMLS, JMLSFilter, JMLSSmoother, PMCExactFilter, VaryingJMLS, datasets
from skjmls._inference.forecasting import one_step as module
from tests import oracle, textbook
from tests.textbook import random_model, simulate

FIELDS = "obs_mean", "obs_cov", "normal_scores"
SLOPES = {"switch_obs": [[0, 0], [1, -0.5]], "switch_input": [0, 1.5]}


def one_step(model, X, **keywords):
    columns = list(range(model.n_obs, X.shape[1])) or None
    return JMLSFilter(model, input_columns=columns, **keywords).fit(X).one_step(X)


def by_enumeration(model, X):
    """Condition one dense Gaussian for each path on the earlier rows."""
    m, found = model.n_obs, []
    for t in range(len(X)):
        y, u, parts = X[: t + 1, :m], X[: t + 1, m:], []
        for path in itertools.product(range(model.n_modes), repeat=t + 1):
            mean, cov = textbook.dense_joint(model, path, u)
            cells = len(mean) - y.size + np.r_[t * m : y.size, : t * m]
            mean, cov, fit = textbook.condition(mean[cells], cov[np.ix_(cells, cells)], y[:t])
            parts.append((fit + np.log(textbook.path_prior(model, path, u, y)), mean, cov))
        log_weights, means, covs = map(np.array, zip(*parts, strict=True))
        weights = softmax(log_weights)
        mean = weights @ means
        cov = np.tensordot(weights, covs, 1) + (means - mean).T * weights @ (means - mean)
        below = weights @ stats.norm.cdf(y[t], means, np.sqrt(covs.diagonal(0, 1, 2)))
        found.append((mean, cov, stats.norm.ppf(below)))
    return dict(zip(FIELDS, map(np.array, zip(*found, strict=True)), strict=True))


def test_one_mode_equals_statsmodels():
    model = random_model(0, K=1, n=3, q=1)
    X = simulate(model, 60, gaps=0.2)[0]
    y, u, peer = X[:, :2], X[:, 2:], MLEModel(X[:, :2], k_states=3)
    peer["design"], peer["obs_cov"], peer["selection"] = model.C[0], model.R[0], np.eye(3)
    peer["transition"], peer["state_cov"] = model.A[0], model.Q[0]
    peer["obs_intercept"] = (u @ model.D[0].T + model.obs_offset).T
    peer["state_intercept"] = (np.roll(u, -1, axis=0) @ model.B[0].T + model.state_offset).T
    peer.initialize_known(model.init_mean[0], model.init_cov[0])
    theirs, ours = peer.ssm.filter(), one_step(model, X)
    cov = theirs.forecasts_error_cov.transpose(2, 0, 1)
    assert_allclose(ours.obs_mean, theirs.forecasts.T, atol=1e-9)
    assert_allclose(ours.obs_cov, cov, atol=1e-9)
    assert_allclose(ours.residuals, y - theirs.forecasts.T, atol=1e-9)
    assert_allclose(ours.normal_scores, ours.residuals / np.sqrt(cov.diagonal(0, 1, 2)), atol=1e-9)
    assert ours.exact


def varying(base):
    return VaryingJMLS(
        base,
        R=lambda u: (0.5 + u[:, :, None] ** 2) * np.eye(2),
        transmat=lambda u: softmax(u[:, :, None] * [[1, 0], [0, 2]], axis=2),
    )


@pytest.mark.parametrize(
    ("model", "n_rows", "gaps"),
    [
        (random_model(1, n=0, q=1), 5, 0.3),
        (random_model(2, n=0, q=1, p=2), 5, 0),
        (random_model(3, n=0, q=1, **SLOPES), 5, 0.3),
        (varying(random_model(4, n=0, q=1, p=1)), 5, 0),
        (random_model(5, K=1, q=1, p=2, input_delay=1), 8, 0.3),
        (random_model(6, K=1, q=1, p=2, input_delay=2), 8, 0),
        (
            VaryingJMLS(
                random_model(7, K=1, q=1, p=1), A=lambda u: np.tanh(u[:, :, None] + np.eye(2))
            ),
            8,
            0.3,
        ),
        (random_model(8, K=3, q=1), 2, 0),  # the filter has merged nothing yet
        (random_model(9, q=1, p=1, **SLOPES), 2, 0.4),
    ],
)
def test_equals_enumeration(model, n_rows, gaps):
    X = simulate(model, n_rows, gaps=gaps)[0]
    found = one_step(model, X)
    for name, expected in by_enumeration(model, X).items():
        assert_allclose(getattr(found, name), expected, atol=1e-8, err_msg=name)
    assert_array_equal(np.isnan(found.residuals), np.isnan(X[:, :2]))


def test_enough_particles_give_the_exact_moments():
    model = random_model(0, q=1)
    X = simulate(model, 5, gaps=0.2)[0]
    found, expected = one_step(model, X, method="particle"), by_enumeration(model, X)
    assert_allclose(found.obs_mean, expected["obs_mean"], atol=1e-9)
    assert_allclose(found.obs_cov, expected["obs_cov"], atol=1e-9)
    assert not found.exact


def test_the_moments_after_a_row_with_tails():
    model = random_model(0, n=1, m=1, df=6)
    X = np.array([[7.0], [np.nan]])
    found, expected = one_step(model, X), oracle.solve(model, X).given(1)
    assert_allclose(found.obs_mean[1], expected.cell_mean[1], rtol=2e-3)
    assert_allclose(found.obs_cov[1, 0], expected.cell_var[1], rtol=5e-3)


@pytest.mark.parametrize("df", [None, 1.01, 2, 4, 30, 1001])
def test_scores_far_in_the_tails(df):
    values = np.array([1e-3, 0.5, 3, 10, 35] + [1e3, 1e9] * (df != 1001))
    model = JMLS(transmat=[[0.3, 0.7], [0.3, 0.7]], R=[4, 4], obs_offset=1, df=df)
    found = one_step(model, 1 + 2 * np.r_[values, -values][:, None])
    expected = values if df is None else stats.norm.isf(stats.t.sf(values, df))
    assert_allclose(found.normal_scores[:, 0], np.r_[expected, -expected], 1e-6, 1e-8)
    assert_allclose(found.obs_cov, 4 if df is None else 4 * stats.t.var(df))


@pytest.mark.parametrize("value", [0.3, -6.0, 40.0, -1e6])
def test_a_state_and_students_noise_are_convolved(value):
    def beyond(x):
        return stats.norm.pdf(x, scale=3) * stats.t.sf(abs(value) - x, 3, scale=0.5)

    tail = integrate.quad(beyond, -36, 36, epsabs=0, points=[0, 6])[0]
    found = one_step(JMLS(A=0.5, Q=1, C=1, R=0.25, init_cov=9, df=3), np.array([[value]]))
    assert_allclose(found.normal_scores, np.sign(value) * stats.norm.isf(tail), 1e-6)


def test_a_sensor_without_noise_has_no_tails():
    found = one_step(JMLS(A=0, Q=4, C=1, R=0, df=3), np.array([[1.0], [-200.0]]))
    assert_allclose(found.normal_scores[:, 0], [0.5, -100])


@pytest.mark.parametrize(
    "estimator",
    [
        JMLSFilter(random_model(0, m=1)),
        JMLSFilter(random_model(0, m=1, n=0, p=2, df=4)),
        PMCExactFilter(datasets.make_scalar_jumps().model),
    ],
)
def test_the_cdfs_slope_is_the_rows_likelihood(estimator):
    X, ends = simulate(estimator.model, 12)[0], []
    for shift in (-1e-4, 1e-4):
        moved = np.vstack([X[:-1], X[-1] + shift])
        ends.append(stats.norm.cdf(estimator.fit(X).one_step(moved).normal_scores[-1, 0]))
    assert_allclose(np.log(np.diff(ends) / 2e-4), estimator.score_samples(X)[-1], atol=1e-5)


def p_values(model, X):
    """Of normality and of whiteness, for each column."""
    columns = [each[~np.isnan(each)] for each in one_step(model, X).normal_scores.T]
    normal = [stats.kstest(each, "norm").pvalue for each in columns]
    normal += [stats.jarque_bera(each).pvalue for each in columns]
    return min(normal), min(acorr_ljungbox(each, [10]).lb_pvalue.item() for each in columns)


@pytest.mark.parametrize(
    "keywords", [{}, {"p": 2, "n": 0, "df": 3}, {"p": 1, "df": 4, **SLOPES}], ids=str
)
def test_scores_are_white_and_normal_under_the_true_model(keywords):
    model = random_model(0, q=1, **keywords)
    assert min(p_values(model, simulate(model, 1500, gaps=0.15)[0])) > 0.002


def test_and_not_under_a_wrong_one():
    model = random_model(0, n=0, p=2, df=3)
    X = simulate(model, 1500, gaps=0.15)[0]
    assert p_values(model.replace(df=None, R=3 * model.R), X)[0] < 1e-6
    assert p_values(model.replace(ar=None), X)[1] < 1e-6


@pytest.mark.parametrize("method", ["gpb2", "imm", "particle"])
def test_the_length_of_a_stretch_does_not_matter(method, monkeypatch):
    model = varying(random_model(0, q=1, p=1))
    X, keywords = simulate(model, 20, gaps=0.2)[0], {"n_particles": 4, "random_state": 0}
    whole = one_step(model, X, method=method, **keywords)
    monkeypatch.setattr(module, "_STRETCH_SIZE", 800)
    textbook.assert_same(one_step(model, X, method=method, **keywords), whole, 1e-12, FIELDS)


def test_interleaved_sequences_and_their_frame():
    model = random_model(0, q=1, p=1, transmat=[[0.9, 0.1], [0, 1]], startprob=[1, 0])
    X = pd.DataFrame(simulate(model, 20, gaps=0.2)[0], columns=["a", "b", "u"], index=range(5, 25))
    X["id"] = ["p", "q"] * 10
    smoother = JMLSSmoother(model, input_columns="u", sequence_column="id").fit(X)
    found = smoother.one_step(X)
    alone = one_step(model, X[["a", "b", "u"]].to_numpy()[1::2])
    for name in (*FIELDS, "residuals"):
        assert_allclose(getattr(found, name)[1::2], getattr(alone, name), atol=1e-10)
    frame = found.to_frame()
    kinds = "mean", "std", "residual", "score"
    assert list(frame) == ["sequence", *(f"{name}_{kind}" for kind in kinds for name in "ab")]
    assert frame.index.equals(X.index)
    assert_allclose(frame.b_mean + frame.b_residual, X.b)
