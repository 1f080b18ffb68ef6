import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from skjmls import JMLSFilter, JMLSSmoother, datasets
from skjmls._core.filters import runner
from tests.textbook import (
    CASES,
    assert_same,
    break_function,
    case,
    enumerate_paths,
    infer,
    random_model,
    simulate,
)

METHODS = ["gpb2", "imm", "particle"]


def test_imm_matches_filterpy():
    base = random_model(0, K=3, n=3, state_offset=0, obs_offset=0)
    model = base.replace(  # filterpy's prior stands one step before the first row
        init_mean=0,
        init_cov=base.A @ base.A.transpose(0, 2, 1) + base.Q,
        startprob=base.startprob @ base.transmat,
    )
    X, filters = simulate(model, 40)[0], [KalmanFilter(3, 2) for _ in range(3)]
    for k, each in enumerate(filters):
        each.F, each.Q, each.H, each.R = model.A[k], model.Q[k], model.C[k], model.R[k]
    peer = IMMEstimator(filters, base.startprob, base.transmat)
    ours = infer(JMLSFilter(model, method="imm"), X)
    for t, row in enumerate(X):
        peer.predict()
        peer.update(row)
        assert_allclose(ours.mode_proba[t], peer.mu, atol=1e-10)
        assert_allclose(ours.state_mean[t], peer.x[:, 0], atol=1e-10)
        assert_allclose(ours.state_cov[t], peer.P, atol=1e-10)


@pytest.mark.parametrize("n_modes", [1, 3])
def test_one_mode_or_equal_modes_match_statsmodels(n_modes):
    one = random_model(1, K=1, n=3)
    names = ("A", "Q", "C", "R", "state_offset", "obs_offset", "init_mean", "init_cov")
    model = random_model(1, K=n_modes, n=3, **{name: getattr(one, name)[0] for name in names})
    X, peer = simulate(one, 60, gaps=0.2)[0], KalmanSmoother(2, 3, tolerance=0)
    peer.bind(X)
    peer["transition"], peer["state_cov"], peer["selection"] = one.A[0], one.Q[0], np.eye(3)
    peer["design"], peer["obs_cov"] = one.C[0], one.R[0]
    peer["state_intercept"], peer["obs_intercept"] = one.state_offset[0], one.obs_offset[0]
    peer.initialize_known(one.init_mean[0], one.init_cov[0])
    expected = peer.smooth()
    for method in METHODS:
        estimator = JMLSFilter(model, method=method).fit(X)
        assert_allclose(estimator.score_samples(X), expected.llf_obs, atol=1e-10)
        assert_allclose(estimator.transform(X), expected.filtered_state.T, atol=1e-10)
        assert_allclose(estimator.infer(X).state_cov, expected.filtered_state_cov.T, atol=1e-10)
    for method in ("auto", "adjoint", "kim"):
        result = infer(JMLSSmoother(model, method=method, random_state=0), X)
        assert_allclose(result.state_mean, expected.smoothed_state.T, atol=1e-9)
        assert_allclose(result.state_cov, expected.smoothed_state_cov.T, atol=1e-9)
        assert_allclose(result.log_likelihood, expected.llf, atol=1e-9)
        assert result.exact == (n_modes == 1)


def test_no_state_matches_hmmlearn():
    model, peer = random_model(2, K=3, n=0), GaussianHMM(3, "full")
    peer.startprob_, peer.transmat_ = model.startprob, model.transmat
    peer.means_, peer.covars_ = model.obs_offset, model.R
    X = simulate(model, 200)[0]
    for method in ("auto", "adjoint", "kim", "exact"):
        result = infer(JMLSSmoother(model, method=method), X)
        assert_allclose(result.mode_proba, peer.predict_proba(X), atol=1e-10)
        assert_allclose(result.obs_mean, peer.predict_proba(X) @ model.obs_offset, atol=1e-10)
        assert result.exact
        assert result.diagnostics is None
        assert result.state_mean.shape == (200, 0)
    for method in METHODS:
        assert_allclose(infer(JMLSFilter(model, method=method), X).log_likelihood, peer.score(X))


@pytest.mark.parametrize("name", CASES)
def test_filters_are_exact_while_they_hold_every_path(name):
    problem = case(name)
    for method, n_rows in (("imm", 1), ("gpb2", 2), ("particle", 6)):
        X = problem.X[:n_rows]
        result = infer(
            JMLSFilter(problem.model, method=method, input_columns=problem.input_columns), X
        )
        expected = enumerate_paths(problem.model, X)
        assert_allclose(result.log_likelihood, expected.log_likelihood, atol=1e-9)
        for field in ("mode_proba", "state_mean", "state_cov"):
            assert_allclose(getattr(result, field)[-1], getattr(expected, field)[-1], atol=1e-9)


def check_the_particle_likelihood():
    problem = case("gaps")
    estimator = JMLSFilter(method="particle", n_particles=3, input_columns=[2, 3])
    estimator.set_params(model=problem.model)
    scores = [
        estimator.set_params(random_state=s).fit(problem.X).score(problem.X) for s in range(400)
    ]
    ratios = np.exp(7 * np.array(scores) - problem.log_likelihood)
    assert 0 < ratios.std() < 0.5
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20


def test_the_particle_likelihood_is_unbiased():
    check_the_particle_likelihood()


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("make_swarm", {"size": lambda _: 1}),
        ("particle_filter", {"uniforms": np.zeros_like}),
        ("particle_filter", {"uniforms": lambda uniforms: uniforms / 2}),
    ],
    ids=["one particle", "no randomness", "biased resampling"],
)
def test_that_check_rejects_a_broken_filter(name, changes, monkeypatch):
    break_function(monkeypatch, runner, name, **changes)
    with pytest.raises(AssertionError):
        check_the_particle_likelihood()


@pytest.mark.parametrize("seed", range(6))
def test_few_particles_keep_track_when_noise_is_low(seed):
    data = datasets.make_random_scalar(1000, random_state=seed)
    gpb2 = JMLSFilter(data.model, input_columns=[1]).fit(data.X)
    few = JMLSFilter(
        data.model, method="particle", n_particles=8, input_columns=[1], random_state=0
    )
    assert few.fit(data.X).score(data.X) > gpb2.score(data.X) - 0.03


def test_hamilton_likelihood_by_gpb2():
    gnp = datasets.load_us_gnp()
    assert_allclose(infer(JMLSFilter(gnp.model), gnp.X).log_likelihood, -187.12263, atol=1e-5)


def test_obs_mean_averages_over_paths():
    problem = case("gaps")
    model, exact = problem.model, enumerate_paths(problem.model, problem.X)
    signal = np.einsum("ptij,ptj->pti", model.C[exact.paths], exact.means)
    signal += (
        np.einsum("ptij,tj->pti", model.D[exact.paths], problem.u) + model.obs_offset[exact.paths]
    )
    expected, gaps = np.tensordot(exact.weights, signal, 1), np.isnan(problem.X[:, :2])
    smoothed = infer(JMLSSmoother(model, input_columns=[2, 3]), problem.X)
    filtered = infer(JMLSFilter(model, method="particle", input_columns=[2, 3]), problem.X)
    assert_same(smoothed, exact, 1e-9)
    assert_allclose(smoothed.obs_mean[~gaps], expected[~gaps], atol=1e-9)
    assert_allclose(filtered.obs_mean[-1], expected[-1], atol=1e-9)
