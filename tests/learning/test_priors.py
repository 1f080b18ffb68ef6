import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, RBPSAEMIdentifier, VaryingJMLS, models
from tests.learning.test_identify import check_gradient, fit
from tests.textbook import random_model, simulate

LEVELS = JMLS(transmat=models.sticky(2, 0.9), obs_offset=[0, 50], R=1)


@pytest.mark.parametrize("n", [0, 1])
@pytest.mark.parametrize("prior", [{"expected_duration": 30}, {"shrinkage": 20}])
def test_the_gradient_is_exact(prior, n):
    model = random_model(0, K=3, n=n, q=1, p=1)
    check_gradient(RBPSAEMIdentifier(init=model, **prior), simulate(model, 80)[0], atol=1e-4)


@pytest.mark.parametrize("n_rows", [400, 8000])
def test_the_pull_on_the_stays_does_not_fade(n_rows):
    sample = LEVELS.sample(n_rows, random_state=0)
    model = fit(sample.observations, n_states=0, expected_duration=100).model_
    before, moved = sample.modes[:-1], np.diff(sample.modes) != 0
    pseudo_rows = 5 * n_rows / 2
    leave = (np.bincount(before, moved) + pseudo_rows / 100) / (np.bincount(before) + pseudo_rows)
    assert_allclose(1 - np.diag(model.transmat), leave, rtol=0.03)


def test_the_prior_on_the_stays_leaves_their_order_to_the_data():
    ring = JMLS(
        transmat=0.9 * np.eye(3) + 0.1 * np.roll(np.eye(3), 1, 1), obs_offset=[0, 9, 18], R=1
    )
    X = ring.sample(900, random_state=0).observations
    transmat = fit(X, n_modes=3, n_states=0, expected_duration=20).model_.transmat
    assert transmat[ring.transmat == 0].max() < 1e-3


def test_the_prior_on_the_stays_picks_the_slow_of_two_patterns():
    rng, rows = np.random.default_rng(0), np.arange(1000)
    slow, fast = rows // 100 % 2, rng.integers(2, size=1000)
    X = np.column_stack([3 * slow, 14 * fast]) + rng.normal(size=(1000, 2))
    assert np.mean(fit(X, n_states=0).predict(X) == slow) < 0.6
    assert np.mean(fit(X, n_states=0, expected_duration=100).predict(X) == slow) > 0.95


@pytest.mark.parametrize("n_rows", [3.0, 1e6])
def test_shrinkage_adds_pseudo_rows_at_the_pooled_fit(n_rows):
    rng = np.random.default_rng(0)
    modes, u = np.arange(60) // 20 % 2, rng.normal(size=60)
    y = np.where(modes, 1 + 3 * u, -u) + 0.1 * rng.normal(size=60)
    settings = {"n_states": 0, "input_columns": [1], "noise_prior": 0}
    model = fit(np.column_stack([y, u]), modes, shrinkage=n_rows, **settings).model_
    design = np.column_stack([u, np.ones(60)])
    pooled = design @ np.linalg.lstsq(design, y, rcond=None)[0]
    for k, own in enumerate([modes == 0, modes == 1]):
        weight = np.sqrt(n_rows / 60)
        stacked = np.vstack([design[own], weight * design]), np.append(y[own], weight * pooled)
        expected = np.linalg.lstsq(*stacked, rcond=None)[0]
        assert_allclose([model.D[k].item(), model.obs_offset[k].item()], expected, atol=1e-3)
        assert_allclose(model.R[k].item(), np.mean((y - design @ expected)[own] ** 2), rtol=1e-2)


def test_shrinkage_brings_the_dynamics_of_a_state_together():
    truth = JMLS(transmat=models.sticky(2, 0.95), A=[0.9, 0.2], Q=1, C=1, R=0.1)
    X = truth.sample(400, random_state=0).observations
    settings = {"init": truth, "fixed": ["C", "obs_offset"], "method": "em"}
    gaps = [np.ptp(fit(X, shrinkage=rows, **settings).model_.A) for rows in (0, 100, 1e5)]
    assert gaps[0] > 1.3 * gaps[1] > 30 * gaps[2]


def test_shrinkage_is_refused_without_an_m_step():
    init = VaryingJMLS(LEVELS, R=lambda u: 1 + u[:, 0] ** 2)
    with pytest.raises(ValueError, match="shrinkage needs a closed-form M-step"):
        fit(
            np.random.default_rng(0).normal(size=(50, 2)), init=init, input_columns=[1], shrinkage=1
        )
