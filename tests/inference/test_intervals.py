"""``Forecast.interval`` gives the model's own quantiles."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import quad
from scipy.special import expit, ndtr

from skjmls import JMLS, JMLSFilter, PMCExactFilter, VaryingJMLS
from skjmls._core.algebra.normal_mixtures import central_intervals
from tests.inference.test_forecast import BASE, VARYING
from tests.model.test_pairwise import admissible, solved
from tests.textbook import condition, dense_joint, path_prior, random_model, simulate

ZEROS = np.zeros((30, 1))
SWITCHING = JMLS(transmat=[[0.97, 0.03], [0.1, 0.9]], ar=0.9, obs_offset=[0, -2], R=0.05)


def ahead(model, X, horizon, seed=0):
    return JMLSFilter(model, random_state=seed).fit(X).forecast(X, horizon)


def enumerated_cdf(model, X, inputs, joint):
    """Return the CDF of each cell to come, from one dense Gaussian for every mode path."""
    m, n_rows = model.n_obs, len(X) + len(inputs)
    y, u = X[:, :m], np.vstack([X[:, m:], inputs])
    first = n_rows * model.n_states
    order = np.r_[first + y.size : first + n_rows * m, first : first + y.size]
    parts = []
    for path in itertools.product(range(model.n_modes), repeat=n_rows):
        mean, cov = joint(model, path, u)
        mean, cov, log_density = condition(mean[order], cov[np.ix_(order, order)], y)
        parts.append((path_prior(model, path, u) * np.exp(log_density), mean, np.diag(cov) ** 0.5))
    weights, means, deviations = map(np.array, zip(*parts, strict=True))
    return lambda x: weights @ ndtr((x.ravel() - means) / deviations) / weights.sum()


LAGGED = random_model(2, n=0, q=1, p=2)


@pytest.mark.parametrize(
    ("estimator", "n_rows"),
    [
        (JMLSFilter(BASE), 1),
        (JMLSFilter(VARYING), 1),
        (JMLSFilter(LAGGED), 3),
        (JMLSFilter(LAGGED.replace(switch_input=[[0], [1.5]])), 3),
        (JMLSFilter(random_model(3, n=1, q=1, p=3)), 1),
        (JMLSFilter(random_model(4, K=1, q=1, p=1)), 3),
        (JMLSFilter(random_model(5, K=3, n=0, q=1)), 1),
        (PMCExactFilter(admissible(0)), 1),
    ],
    ids=["state", "varying", "lags", "drivers", "short", "one mode", "no state", "pairwise"],
)
def test_the_first_steps_match_enumeration(estimator, n_rows):
    """The rows are few enough for the filter's belief to be exact."""
    model, inputs = estimator.model, np.array([[0.5], [-1.0], [2.0]])
    X, keywords = simulate(model, n_rows)
    is_pairwise = isinstance(estimator, PMCExactFilter)
    joint = solved(model, np.vstack([X[:, 2:], inputs])) if is_pairwise else dense_joint
    cdf = enumerated_cdf(model, X, inputs, joint)
    forecast = estimator.set_params(**keywords).fit(X).forecast(X, 3, inputs)
    for level in (0.5, 0.9999):
        lower, upper = forecast.interval(level)
        assert_allclose([cdf(lower), 1 - cdf(upper)], (1 - level) / 2, 1e-6)


def test_a_long_switching_autoregression_matches_a_grid():
    grid = np.arange(-24, 5, 0.04)
    moves = [stats.norm.pdf(grid[:, None], 0.9 * grid + c, 0.05**0.5) * 0.04 for c in (0, -2)]
    mass = np.outer([1, 0], np.isclose(grid, 0))
    for _ in range(24):
        mass = np.array(list(map(np.dot, moves, SWITCHING.transmat.T @ mass)))
    forecast = ahead(SWITCHING, ZEROS, 24)
    for level, error in [(0.5, 0.02), (0.9, 0.03), (0.99, 0.08), (0.9999, 0.3)]:
        ends = np.array(forecast.interval(level))[:, -1, 0]
        below, not_above = np.interp(ends, grid + 0.02, mass.sum(axis=0).cumsum())
        assert_allclose([below, 1 - not_above], (1 - level) / 2, error)


def test_a_walk_with_students_steps_matches_its_characteristic_function():
    """With three degrees of freedom, one step's is ``(1 + w) exp(-w)`` at ``w = sqrt(3) t``."""
    forecast = ahead(JMLS(ar=1, R=1, df=3), ZEROS, 20)
    for level, error in [(0.5, 0.01), (0.95, 0.02), (0.9999, 0.2)]:
        for end in np.array(forecast.interval(level))[:, -1, 0]:
            x = abs(end) / 3**0.5
            inside = quad(
                lambda w, x=x: x * np.sinc(w * x / np.pi) * (1 + w) ** 20 * np.exp(-20 * w),
                *(0, 4),
                limit=500,
            )[0]
            assert 1 - 2 / np.pi * inside == pytest.approx(1 - level, error)


@pytest.mark.parametrize("sizes", [{"n": 2}, {"n": 1, "p": 2}, {"n": 0, "m": 6, "p": 5}])
def test_with_tails_they_cover_the_simulated_paths(sizes):
    model = random_model(0, df=3, **sizes)
    X, n_paths = simulate(model, 12)[0], 20_000
    tracker = JMLSFilter(model, random_state=0).fit(X)
    lower, upper = tracker.forecast(X, 12).interval(0.8)
    paths = tracker.simulate(X, 12, n_paths).observations
    assert_allclose([(paths < lower).mean(axis=0), (paths > upper).mean(axis=0)], 0.1, atol=0.015)


@pytest.mark.parametrize("df", [1.05, 2.5, 30, 1000])
@pytest.mark.parametrize("ar", [None, 0.5])
def test_students_own_quantiles_hold_far_out(df, ar):
    forecast = ahead(JMLS(ar=ar, R=4, df=df), ZEROS, 1)
    for level in (0.1, 0.9, 1 - 1e-8):
        assert_allclose(np.ravel(forecast.interval(level)), stats.t.interval(level, df, 0, 2), 1e-5)


def test_the_first_step_is_exact_under_observed_drivers():
    model = JMLS(transmat=np.full((2, 2), 0.5), obs_offset=[0, 3], R=1, switch_obs=[0, 2])
    ends = np.array(ahead(model, np.array([[0.0], [0.4]]), 2).interval(0.9))[:, 0]
    assert_allclose(ndtr(ends - [0, 3]) @ expit([-0.8, 0.8]), [0.05, 0.95])


def test_they_depend_on_the_seed_but_not_on_the_horizon_or_the_other_sequences():
    y = SWITCHING.sample(20, random_state=0).observations
    alone = np.array(ahead(SWITCHING, y[10:], 16).interval())
    assert_array_equal(np.array(ahead(SWITCHING, y[10:], 18).interval())[:, :16], alone)
    assert (ahead(SWITCHING, y[10:], 16, seed=1).interval() != alone).any()
    X = np.c_[y, np.arange(20) // 10]
    panel = JMLSFilter(SWITCHING, sequence_column=1, n_jobs=2, random_state=0).fit(X)
    assert_allclose(np.array(panel.forecast(X, 16).interval())[:, 1], alone)
    assert_allclose(np.array(panel.forecast(np.roll(X, 10, 0), 16).interval())[:, 0], alone)


def test_a_forecast_pickles_without_its_models_functions():
    model, X = VaryingJMLS(SWITCHING, R=lambda u: 1 + u[:, 0]), np.zeros((5, 2))
    forecast = JMLSFilter(model, input_columns=[1]).fit(X).forecast(X, 15, np.ones((15, 1)))
    assert_array_equal(pickle.loads(pickle.dumps(forecast)).interval(), forecast.interval())


def test_the_search_crosses_empty_stretches_and_finds_atoms():
    weights, means = np.array([0.3, 0.0, 0.7]), np.array([[-1e6], [0.0], [1e6]])
    ends = central_intervals(weights, means, np.array([[1.0], [1.0], [0.0]]), np.array([0.15, 0.4]))
    assert_allclose(ends[..., 0], [[-1e6, 1e6], [1e6, 1e6]], 1e-12)
