"""The learned initial distribution: right for a stationary series, fair to a drifting one."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.sarimax import SARIMAX

from skjmls import JMLS, RBPSAEMIdentifier, datasets, models
from skjmls._core.table.series import Series
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.initial_law.state import with_stationary_law
from skjmls._learning.objectives.array_density import density_around
from skjmls._learning.setup import set_up
from tests.textbook import random_model, simulate

from .test_identify import assert_gradient_matches, fit, quiet_fit, score


def best_sarimax(y, starts, **structure):
    """Return the best of several fits; a constant regressor is the mean."""
    peer = SARIMAX(y, np.ones(len(y)), **structure)
    with warnings.catch_warnings(action="ignore"):
        fits = [peer.fit(start, disp=False, maxiter=500) for start in starts]
    return max(fits, key=lambda each: each.llf)


@pytest.mark.parametrize("method", ["auto", "em"])
@pytest.mark.parametrize(
    ("A", "R", "n_rows", "seed"),
    [
        (0.95, 0, 150, 0),
        (0.95, 0, 150, 1),
        (0.98, 0.5, 120, 2),
        (-0.9, 1, 80, 3),
        (0.6, 0.3, 400, 4),
    ],
)
def test_likelihood_and_bic_are_those_of_sarimax(A, R, n_rows, seed, method):
    X = JMLS(A=A, Q=1, C=1, R=R, obs_offset=50).sample(n_rows, random_state=seed).observations
    identifier = quiet_fit(X, n_modes=1, method=method)[0]
    starts = [[X.mean(), A, noise, 1] for noise in (1e-4, 0.5)]
    peer = best_sarimax(X[:, 0], starts, order=(1, 0, 0), measurement_error=True)
    assert_allclose(identifier.score_samples(X).sum(), peer.llf, atol=0.02)
    assert_allclose(identifier.bic(X), peer.bic, atol=0.04)


def test_two_states_give_an_arma_fit():
    truth = JMLS(A=[[1.5, -0.56], [1, 0]], Q=np.diag([1.0, 0]), C=[[1, 0.5]], R=2)
    X = truth.sample(300, random_state=0).observations
    identifier = quiet_fit(X, n_modes=1, n_states=2)[0]
    peer = best_sarimax(
        X[:, 0], [[0, 1.5, -0.56, 0.5, 2, 1]], order=(2, 0, 1), measurement_error=True
    )
    assert_allclose(identifier.bic(X), peer.bic, atol=0.5)


def test_the_gradient_reaches_through_the_stationary_start():
    model = random_model(0, K=1, n=3)
    identifier = RBPSAEMIdentifier(init=model)
    identifier._seed = 0
    X = simulate(model, 60, gaps=0.2)[0]
    setup = set_up(
        identifier._options(), Series.of(X, X[:, :0], np.arange(60) % 20), None, Workers()
    )
    moving = with_stationary_law(setup.problem, setup.template)
    assert_gradient_matches(density_around(moving, setup.template), 0.1, atol=1e-4)


def first_rows(model, inputs=None):
    rng = np.random.default_rng(0)
    return np.array([model.sample(1, inputs, rng).observations.item() for _ in range(600)])


@pytest.mark.parametrize(
    ("truth", "keywords"),
    [
        (JMLS(A=0.95, Q=1, C=1, R=0), {"n_modes": 1}),
        (
            JMLS(transmat=models.sticky(2, 0.9), A=0.95, Q=[0.2, 3], C=1, R=0.05),
            {"tied": ["A", "C"]},
        ),
        (JMLS(A=0.95, B=1, Q=1, C=1, R=0.1), {"n_modes": 1}),
    ],
)
def test_a_stationary_fit_simulates_from_where_the_data_are(truth, keywords):
    X, columns = simulate(truth, 150, seed=1)
    model = quiet_fit(X + 7, **keywords, **columns)[0].model_
    drawn = first_rows(model, np.full((1, truth.n_inputs), 7.0))
    assert 0.7 < drawn.std() / X[:, 0].std() < 1.5
    assert abs(drawn.mean() - 7 - X[:, 0].mean()) < X[:, 0].std()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("drift", [0, 0.5])
def test_the_next_fold_of_a_drifting_series_scores_fairly(drift, seed):
    truth = JMLS(A=1, Q=1, C=1, R=0.01, state_offset=drift, init_cov=1e6)
    X = truth.sample(600, random_state=seed).observations
    scores = quiet_fit(X[:400], n_modes=1)[0].score_samples(X[400:])
    assert scores[0] > -11  # the price of a start 100 times as wide as the data
    assert scores.mean() > score(truth, X[400:]) - 0.1


@pytest.mark.parametrize("n_modes", [1, 2])
def test_a_distant_fold_of_a_trend_pays_little_for_its_start(n_modes):
    X = JMLS(A=1, Q=1, C=1, R=0.01, state_offset=1, init_cov=1).sample(3000, None, 0).observations
    assert quiet_fit(X[:300], n_modes=n_modes, tied=["C"])[0].score_samples(X[2800:])[0] > -11


@pytest.mark.parametrize("transmat", [[[0.95, 0.05], [0, 1]], [[0.9, 0.1], [0.1, 0.9]]])
def test_zeros_in_startprob_stay(transmat):
    X = np.random.default_rng(0).normal(np.repeat([0, 4], [30, 70]))[:, None]
    init = JMLS(transmat=transmat, startprob=[1, 0], R=1, obs_offset=[0, 3])
    assert_array_equal(fit(X, init=init).model_.startprob, [1, 0])


@pytest.mark.parametrize("seed", range(2))
def test_a_fit_does_not_circle_between_its_parameters_and_its_start(seed):
    """Each renewal of the start undoes 1.4 nats here, which the next 20 steps win back."""
    with warnings.catch_warnings(action="ignore"):
        fit = RBPSAEMIdentifier(2, 1, random_state=seed).fit(datasets.load_us_gnp().X)
    assert fit.converged_
    assert fit.n_iter_ < 200
