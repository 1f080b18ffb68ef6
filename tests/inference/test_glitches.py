"""Under ``df`` a glitch of any size is discounted, and a real jump is still followed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skjmls import JMLS, JMLSFilter, JMLSMapEstimator, JMLSSmoother
from skjmls.models import constant_velocity, coordinated_turn
from tests.textbook import infer

METHODS = (
    [(JMLSFilter, {"method": method}) for method in ("gpb2", "imm", "particle")]
    + [(JMLSSmoother, {"method": method}) for method in ("kim", "adjoint")]
    + [(JMLSMapEstimator, {})]
)


@pytest.mark.parametrize("size", [300, 1e4, 5e6, 1e12, 1e37])
@pytest.mark.parametrize(("kind", "settings"), METHODS)
def test_a_glitch_counts_as_a_gap(kind, settings, size):
    model = coordinated_turn([0, 0.2, -0.2], accel_std=0.1, noise_std=1.0, df=4)
    model = model.replace(init_mean=[0, 10, 0, 10], init_cov=1)
    y = model.sample(60, random_state=0).observations
    glitched, holed = y.copy(), y.copy()
    glitched[30, 0] += size
    holed[30] = np.nan
    estimator = kind(model, random_state=0, **settings)
    found, expected = infer(estimator, glitched), infer(estimator, holed)
    assert (found.modes != expected.modes).sum() <= 1
    assert_allclose(found.obs_mean, expected.obs_mean, 0, 0.5)
    assert found.obs_weight[30] < 0.01 < 0.8 < np.median(found.obs_weight)


@pytest.mark.parametrize("size", [-9999, 1e9, 1e37])
def test_the_sampler_discounts_it_too(size):
    model = JMLS(transmat=[[0.9, 0.1], [0.1, 0.9]], A=0.9, Q=[0.1, 1], C=1, R=1, df=4)
    y = model.sample(40, random_state=0).observations
    smoother = JMLSSmoother(model, n_iter=150, random_state=0)
    found, expected = (infer(smoother, np.insert(y, 20, cell, 0)) for cell in (size, np.nan))
    assert_allclose(found.state_mean, expected.state_mean, 0, 0.2)


@pytest.mark.parametrize("df", [1.5, 4, 30])
@pytest.mark.parametrize("reading", [0.0, 3.0, 12.0, 300.0, 1e9, 1e37])
def test_a_rows_score_is_students_density_however_far_out(reading, df):
    states = np.linspace(-25, 25, 20001)
    noise = stats.t.logpdf(reading - states, df) - (far := stats.t.logpdf(reading, df))
    expected = far + np.log(integrate.trapezoid(stats.norm.pdf(states) * np.exp(noise), states))
    y = np.array([[0.0], [reading]])
    scores = JMLSFilter(JMLS(A=0, Q=1, C=1, R=1, df=df)).fit(y).score_samples(y)
    assert scores[1] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("method", ["gpb2", "imm", "particle"])
def test_a_filter_recovers_from_a_glitch_that_it_could_not_check(method):
    y = np.random.default_rng(0).normal(size=(30, 1))
    y[0] = 2000
    model = JMLS(A=1, Q=0.01, C=1, R=1, df=4)
    assert abs(infer(JMLSFilter(model, method=method, random_state=0), y).state_mean[8:]).max() < 2


@pytest.mark.parametrize("size", [60, 200, 5000])
@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.parametrize(("kind", "settings"), METHODS)
def test_a_tracker_recovers_from_a_glitch_before_it_knows_its_speed(kind, settings, row, size):
    model = constant_velocity(accel_std=[0.1, 2], df=4)
    y = model.replace(init_cov=1, df=None).sample(40, random_state=size).observations
    glitched = y + size * np.outer(np.arange(40) == row, [1, 0])
    assert abs(infer(kind(model, random_state=0, **settings), glitched).obs_mean - y)[12:].max() < 5


@pytest.mark.parametrize("method", ["gpb2", "imm", "particle"])
def test_a_jump_that_the_model_allows_is_followed(method):
    model = JMLS(transmat=[[0.99, 0.01]] * 2, A=1, Q=[0.01, 1e4], C=1, R=1, df=4)
    y = np.random.default_rng(0).normal(size=(60, 1)) + 150 * (np.arange(60)[:, None] >= 30)
    found = infer(JMLSFilter(model, method=method, random_state=0), y).state_mean
    assert abs(found[32:] - 150).max() < 2
