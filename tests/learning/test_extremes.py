"""Learning where scales, starts or inputs are extreme."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skjmls import JMLS, JMLSFilter, VaryingJMLS, datasets, models

from .test_identify import LOCAL_LEVEL, fit, quiet_fit, score

CHAIN = [[0.95, 0.05], [0.1, 0.9]]


def test_a_varying_input_matrix_with_inputs_away_from_zero():
    truth, rng = (
        models.continuous_time(A=-0.5, Q=1, B=[[0, 1]], C=1, R=0.1),
        np.random.default_rng(0),
    )
    u = np.c_[rng.exponential(1, 300), rng.normal(3, size=300)]
    X = np.c_[truth.sample(300, u, 0).observations, u]
    assert (
        fit(X, init=truth, input_columns=[1, 2], method="em").score(X)
        > score(truth, X, input_columns=[1, 2]) - 0.02
    )


def test_an_unused_mode_does_not_drag_the_others():
    truth = JMLS(A=0.8, Q=1, C=1, R=1, init_mean=10, init_cov=0.1)
    X = np.vstack(
        [np.c_[truth.sample(8, random_state=i).observations, np.full(8, i)] for i in range(100)]
    )
    one, two = (
        quiet_fit(X, n_modes=K, sequence_column=1, max_iter=150)[0].score(X) for K in (1, 2)
    )
    assert two > one - 0.05


@pytest.mark.parametrize("method", ["auto", "em"])
@pytest.mark.parametrize(("scale", "shift"), [(10, 0), (1e7, 0), (1e-9, 0), (1, 1e9)])
def test_an_init_on_the_wrong_scale(method, scale, shift):
    X = scale * datasets.load_nile().X + shift
    summary = fit(X, init=JMLS(A=1, Q=1, C=1, R=1), fixed=LOCAL_LEVEL, method=method).summary()
    assert summary.n_parameters == 2
    assert_allclose(
        [summary.model.R.item(), summary.model.Q.item()],
        scale**2 * np.array([15099, 1469.1]),
        rtol=0.01,
    )
    assert_allclose(
        [summary.standard_errors[k].item() / scale**2 for k in "RQ"], [3145, 1280], rtol=0.02
    )


@pytest.mark.parametrize(
    "keywords", [{"n_states": 0, "tied": ["obs_offset"]}, {"fixed": ["state_offset", "B"]}]
)
def test_a_shifted_input_keeps_its_coefficient(keywords):
    u, noise = np.random.default_rng(0).normal(size=(2, 400))
    identifier = quiet_fit(np.c_[2 * u + noise, u + 1e6], n_modes=1, input_columns=1, **keywords)[0]
    assert_allclose(identifier.model_.D, 2, atol=0.15)


def test_an_absorbing_chain_with_the_default_start():
    modes = np.repeat([0, 1], [30, 170])
    X = np.random.default_rng(0).normal(3.0 * modes)[:, None]
    identifier = fit(X, init=JMLS(transmat=[[0.9, 0.1], [0, 1]], R=1, obs_offset=[0, 2]))
    assert (identifier.predict(X) == modes).mean() > 0.98


@pytest.mark.parametrize(
    "truth", [{"R": [1, 1e8]}, {"R": [1e8, 1]}, {"R": 1, "obs_offset": [0, 1e6]}]
)
def test_a_quiet_mode_keeps_its_variance(truth):
    X = JMLS(transmat=CHAIN, **truth).sample(600, random_state=0).observations
    assert_allclose(fit(X, n_states=0).model_.R.min(), 1, atol=0.2)


def test_a_huge_outlier_takes_one_mode_and_spares_the_rest():
    X = JMLS(transmat=CHAIN, R=[1, 2], obs_offset=[0, 5]).sample(600, random_state=0).observations
    X[300] = 1e8
    assert_allclose(quiet_fit(X, n_modes=3, n_states=0)[0].model_.R[:2].ravel(), [1, 2], rtol=0.2)


def test_collinear_inputs_and_empty_columns_are_not_counted():
    model, u = JMLS(transmat=CHAIN, R=1, D=[1, -1]), np.random.default_rng(0).normal(size=(300, 1))
    y = model.sample(300, u, 0).observations
    twice = fit(np.c_[y, u, u], n_states=0, input_columns=[1, 2]).summary()
    assert twice.n_parameters == 8
    assert np.isnan(twice.standard_errors["D"]).all()
    assert quiet_fit(np.c_[y, np.nan * y, u], n_states=0, input_columns=[2])[0].n_parameters_ == 8


def test_em_leaves_an_init_whose_modes_are_alike():
    truth = JMLS(transmat=CHAIN, R=1, obs_offset=[0, 5])
    X = truth.sample(300, random_state=0).observations
    assert fit(X, init=truth.replace(obs_offset=0), method="em").score(X) >= score(truth, X)


def test_durations_follow_a_varying_transmat():
    base = JMLS(transmat=CHAIN, R=1, obs_offset=[0, 5])
    model, u = (
        VaryingJMLS(base, transmat=lambda u: np.full((len(u), 2, 2), 0.5)),
        np.zeros((100, 1)),
    )
    X = np.c_[model.sample(100, u, 0).observations, u]
    assert_allclose(
        fit(X, init=model, input_columns=[1], method="em").summary().expected_durations, 2
    )


def test_labels_as_objects_and_order_behind_a_constant_column():
    sample = JMLS(transmat=CHAIN, R=1, obs_offset=[0, 9]).sample(200, random_state=0)
    X = sample.observations
    assert_array_equal(fit(X, sample.modes.astype(object), n_states=0).predict(X), sample.modes)
    with pytest.raises(ValueError, match="row 0 holds"):
        fit(X, sample.modes + 0.5)
    for seed in range(4):
        assert (
            np.diff(
                quiet_fit(np.c_[0 * X, X], n_states=0, random_state=seed)[0].model_.obs_offset[:, 1]
            )
            > 0
        )


def test_a_tiny_noise_is_not_lost_beside_wide_lags():
    """The first row has a density, though the lags that it draws move its outputs in one line."""
    model = JMLS(ar=np.full((1, 2, 2), 0.4), R=1e-13, init_lag_mean=0, init_lag_cov=1e4)
    X = np.array([[1.0, 1.0], [0.8, 0.8]])
    scores = JMLSFilter(model).fit(X).score_samples(X)
    assert np.isfinite(scores[0])
    assert_allclose(scores[1], -np.log(2 * np.pi * 1e-13))
