import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.api import SARIMAX, VAR
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from skjmls import JMLS, JMLSFilter, RBPSAEMIdentifier, datasets, metrics, models
from tests.learning.test_identify import check_gradient, fit, quiet_fit, score
from tests.textbook import random_model, simulate

SWITCHING_VAR = JMLS(
    transmat=models.sticky(2, 0.97),
    ar=[[[[0.8, 0.3], [-0.3, 0.8]]], [[[0.2, -0.4], [0.1, -0.5]]]],
    obs_offset=[[1, 0], [0, 2]],
    R=[[1, 0.3], [0.3, 0.5]],
)


@pytest.mark.parametrize("gaps", [0.0, 0.15])
@pytest.mark.parametrize("n", [0, 1])
@pytest.mark.parametrize(("p", "df"), [(2, None), (0, "learn"), (1, "learn")])
def test_the_gradient_is_exact(p, df, n, gaps):
    model = random_model(0, n=n, q=1, p=p)
    X = simulate(model, 80, gaps=gaps)[0]
    on_a_lattice = df and (n or (p and gaps))  # whose nodes move with df, by 1e-4 of the density
    check_gradient(RBPSAEMIdentifier(init=model, df=df), X, atol=5e-4 if on_a_lattice else 1e-5)


@pytest.mark.parametrize(("n", "m"), [(1, 3), (3, 3)])
def test_the_gradient_is_exact_with_a_glitch_and_more_outputs(n, m):
    model = random_model(0, n=n, m=m)
    X = simulate(model, 40, gaps=0.1)[0]
    X[25] += 1e6
    check_gradient(RBPSAEMIdentifier(init=model, df=4), X, atol=5e-4)


def test_one_mode_is_least_squares():
    X = SWITCHING_VAR.sample(300, random_state=0).observations + np.array([50, -20])
    peer, identifier = VAR(X).fit(3), fit(X, n_modes=1, n_lags=3)
    assert identifier.model_.n_states == 0
    assert_allclose(identifier.model_.ar[0], peer.coefs, atol=1e-7)
    assert_allclose(identifier.model_.obs_offset[0], peer.intercept, atol=1e-5)
    assert_allclose(identifier.score_samples(X)[3:].sum(), peer.llf)
    errors = identifier.summary().standard_errors["ar"][0]
    assert_allclose(errors, peer.stderr_endog_lagged.reshape(3, 2, 2).swapaxes(1, 2), rtol=0.02)


@pytest.mark.parametrize("gaps", [0.0, 0.25])
def test_one_stationary_mode_scores_as_sarimax_does(gaps):
    X = simulate(JMLS(ar=[1.1, -0.4], obs_offset=3, R=2), 400, gaps=gaps)[0]
    peer = SARIMAX(X[:, 0], order=(2, 0, 0), trend="c").fit(disp=False, maxiter=200)
    identifier = fit(X, n_modes=1, n_lags=2)
    assert_allclose(identifier.score_samples(X).sum(), peer.llf, atol=0.5)
    assert_allclose(identifier.model_.ar.ravel(), peer.arparams, atol=0.02)
    assert identifier.n_parameters_ == 4


def test_a_switching_autoregression_reaches_statas_maximum():
    y = datasets.load_fed_funds().X[:, :1]
    identifier = quiet_fit(y, n_lags=1, tied=["R"])[0]
    peer = MarkovRegression(y[1:, 0], 2, exog=y[:-1, 0]).fit()
    assert_allclose(peer.llf, -264.71069, atol=1e-3)
    # Our first row tells a little of the second one's mode, which the peer takes as stationary.
    assert_allclose(identifier.score_samples(y)[1:].sum(), peer.llf, atol=1.0)
    assert_allclose(np.sort(identifier.model_.ar.ravel()), np.sort(peer.params[4:6]), atol=1e-3)


@pytest.mark.parametrize("gaps", [0.0, 0.1])
def test_a_switching_var_from_a_cold_start(gaps):
    X = simulate(SWITCHING_VAR, 2000, gaps=gaps)[0]
    identifier = fit(X[:1000], n_lags=1)
    assert identifier.score(X[1000:]) > score(SWITCHING_VAR, X[1000:]) - 0.03
    assert identifier.converged_


def test_lags_on_top_of_a_state():
    truth = JMLS(transmat=models.sticky(2, 0.97), A=0.95, Q=0.3, C=1, R=1, ar=[[-0.6], [0.3]])
    X = truth.sample(2000, random_state=0).observations
    tied = ["A", "Q", "C", "R", "state_offset", "obs_offset"]
    identifier = fit(X[:1000], n_states=1, n_lags=1, tied=tied)
    assert identifier.score(X[1000:]) > score(truth, X[1000:]) - 0.02
    assert_allclose(np.sort(identifier.model_.ar.ravel()), [-0.6, 0.3], atol=0.1)


@pytest.mark.parametrize("constraints", [{"tied": ["obs_offset"]}, {"fixed": ["obs_offset"]}])
def test_a_constrained_offset_holds_in_the_datas_units(constraints):
    truth = JMLS(transmat=models.sticky(2, 0.95), ar=[[0.99], [0.5]], R=1)
    X = simulate(truth.replace(obs_offset=3 * ("tied" in constraints)), 600)[0]
    model = fit(X, n_lags=1, **constraints).model_
    assert_allclose(model.obs_offset, model.obs_offset[0, 0] * ("tied" in constraints), atol=1e-9)
    assert_allclose(np.sort(model.ar.ravel()), [0.5, 0.99], atol=0.05)


def test_fixed_lags_stay_and_a_mask_may_be_typed_like_ar():
    X = JMLS(ar=[0.5, 0.2], R=1).sample(300, random_state=0).observations + 10
    model = fit(X, init=JMLS(ar=[0.1, 0.2], R=1), fixed={"ar": [False, True]}).model_
    slope = np.polyfit(X[1:-1, 0], X[2:, 0] - 0.2 * X[:-2, 0], 1)[0]
    assert_allclose(model.ar.ravel(), [slope, 0.2], atol=1e-6)


def test_a_later_fold_of_a_drifting_series_may_start_anywhere():
    X = np.cumsum(1 + np.random.default_rng(0).normal(size=(1000, 1)), axis=0)
    scores = fit(X[:200], n_modes=1, n_lags=2).score_samples(X[800:])
    assert scores[:2].sum() > -20


def test_a_mode_that_explodes_in_a_gap_does_not_stall_the_fit():
    calm, wild = 0.5 * np.eye(2), [[800, 1], [400, 0.3]]
    y = JMLS(ar=[calm], R=np.eye(2)).sample(200, random_state=0).observations
    y[100:112] = np.nan
    noise = [np.eye(2), 1e-4 * np.eye(2)]
    init = JMLS(transmat=[[0.99, 0.01], [0.9, 0.1]], ar=[[calm], [wild]], R=noise, df=4)
    with warnings.catch_warnings(action="ignore"):
        identifier = RBPSAEMIdentifier(init=init, method="em", random_state=0).fit(y)
    assert identifier.converged_
    assert_allclose(
        identifier.model_.ar[identifier.summary().occupancy.argmax(), 0], calm, atol=0.15
    )


def test_too_short_for_its_lags():
    with pytest.raises(ValueError, match=r"5 lag.* needs at least 2 observed rows"):
        fit(np.arange(6.0)[:, None], n_lags=5)
    with pytest.raises(ValueError, match="n_lags=2, but init has n_lags=1"):
        fit(np.zeros((20, 2)), n_lags=2, init=SWITCHING_VAR)


def test_one_mode_finds_the_student_maximum():
    X = 5 + 2 * np.random.default_rng(0).standard_t(3, size=(800, 1))
    identifier = fit(X, n_modes=1, n_states=0, df="learn")

    def log_likelihood(values):
        return stats.t.logpdf(X, *values).sum()

    model = identifier.model_
    peer = minimize(lambda v: -log_likelihood(v), [3, 5, 2], method="Nelder-Mead").x
    assert_allclose([model.df, model.obs_offset.item(), model.R.item() ** 0.5], peer, rtol=2e-3)
    assert identifier.n_parameters_ == 3
    summary = pickle.loads(pickle.dumps(identifier)).summary()
    covariance = np.linalg.inv(-approx_hess(peer, log_likelihood))
    assert_allclose(summary.standard_errors["df"], covariance[0, 0] ** 0.5, rtol=0.01)
    assert "\ndf " in str(summary)


@pytest.mark.parametrize("df", [2, "learn"])
@pytest.mark.parametrize("seed", range(4))
def test_outliers_do_not_take_over_the_modes(seed, df):
    truth = JMLS(transmat=models.sticky(2, 0.98), obs_offset=[0, 3], R=1, df=2)
    sample = truth.sample(1000, random_state=seed)
    identifier = fit(sample.observations, n_states=0, df=df, random_state=seed)
    assert metrics.mode_accuracy(sample.modes, identifier.predict(sample.observations)) > 0.95
    assert_allclose(identifier.model_.df, 2, atol=0.4 * (df == "learn"))


def test_gaussian_data_get_light_tails():
    X = np.random.default_rng(0).uniform(size=(500, 1))
    identifier = fit(X, n_modes=1, n_states=0, df="learn")
    assert identifier.model_.df > 100
    assert identifier.converged_


@pytest.mark.parametrize("method", ["auto", "psaem"])
def test_tails_are_learned_with_a_state(method):
    truth = JMLS(A=0.9, Q=0.2, C=1, R=1, df=2.5)
    X = truth.sample(1200, random_state=0).observations
    settings = {"n_modes": 1, "method": method, "max_iter": 80, "step_delay": 50}
    identifier = quiet_fit(X[:600], df="learn", **settings)[0]
    assert identifier.score(X[600:]) > score(truth, X[600:]) - 0.02
    assert_allclose(identifier.model_.df, 2.5, atol=0.8)


def test_known_modes_hold_under_tails_with_a_state():
    truth = JMLS(transmat=models.sticky(2, 0.95), A=0.5, Q=0.2, C=1, R=1, obs_offset=[6, 0], df=3)
    sample = truth.sample(200, random_state=0)
    model = fit(sample.observations, sample.modes, init=truth, fixed=["C", "state_offset"]).model_
    assert model.df == 3
    assert_allclose(model.obs_offset.ravel(), [6, 0], atol=0.6)
    modes = JMLSFilter(model).fit(sample.observations).predict(sample.observations)
    assert np.mean(modes == sample.modes) > 0.9
