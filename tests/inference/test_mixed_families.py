"""Lags and Student's noise beside a count and a choice that see a state, against simulation."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from skjmls import JMLS, JMLSFilter, JMLSMapEstimator, JMLSSmoother
from skjmls._core.table.piecewise import filter_tables
from skjmls._core.table.series import Series
from skjmls._inference.discrete.stand_in import stand_in
from skjmls._inference.smoothing.adjoint import smooth_tables

N_DRAWS = 300_000
# The columns are a count, a Gaussian output and a choice.
X = np.array([[3, 0.4, 1], [0, np.nan, 0], [np.nan, 1.5, np.nan], [6, 1.0, 1], [4, 2.0, np.nan]])
CASES = {
    "lag": (0.6, None, 1.0),
    "tails": (0, 4, 1.0),
    "both": (0.6, 4, 1.0),
    "glitch": (0, 4, 1e6),
}
pytestmark = pytest.mark.parametrize("case", CASES)


def build(ar, df):
    lags = {"ar": ar, "init_lag_mean": 0.5, "init_lag_cov": 1} if ar else {}
    return JMLS(
        transmat=[[0.8, 0.2], [0.3, 0.7]],
        A=[[0.8, 0.2], [-0.2, 0.6]],
        Q=0.15,
        C=[[0.8, 0.3], [1.0, -0.5], [0.2, 1.0]],
        R=0.4,
        obs_offset=[[0.3, 0, -0.5], [1.0, 0.5, 0.5]],
        init_mean=0,
        init_cov=0.5,
        family=["poisson", "gaussian", "bernoulli"],
        df=df,
        **lags,
    )


def simulate(model, rows, ar, rng):
    """Weigh draws of the whole model by the cells that were seen; yield each row's."""
    mode = (rng.random(N_DRAWS) > model.startprob[0]) * 1
    state = np.sqrt(0.5) * rng.normal(size=(N_DRAWS, 2))
    lag, log_weight = 0.5 + rng.normal(size=N_DRAWS), np.zeros(N_DRAWS)
    noise = stats.t(model.df, scale=np.sqrt(0.4)) if model.df else stats.norm(scale=np.sqrt(0.4))
    for count, value, choice in rows:
        signal = state @ model.C[0].T + model.obs_offset[mode]
        drawn = signal[:, 1] + ar * lag + noise.rvs(N_DRAWS, random_state=rng)
        cells = np.column_stack([np.exp(signal[:, 0]), drawn, expit(signal[:, 2])])
        terms = [
            stats.poisson.logpmf(count, cells[:, 0]),
            noise.logpdf(value - signal[:, 1] - ar * lag),
            stats.bernoulli.logpmf(choice, cells[:, 2]),
        ]
        before, log_weight = log_weight, log_weight + np.nansum(terms, axis=0)
        yield SimpleNamespace(mode=mode, state=state, cells=cells, before=before, after=log_weight)
        lag = drawn if np.isnan(value) else value
        mode = (rng.random(N_DRAWS) > model.transmat[mode, 0]) * 1
        state = state @ model.A[0].T + np.sqrt(0.15) * rng.normal(size=(N_DRAWS, 2))


@cache
def problem(case):
    ar, df, fourth = CASES[case]
    rows, model = X.copy(), build(ar, df)
    rows[3, 1] = fourth
    return model, rows, list(simulate(model, rows, ar, np.random.default_rng(0)))


def mean(values, log_weight):
    return np.average(values, axis=0, weights=np.exp(log_weight - log_weight.max()))


def assert_matches(result, draws, log_weights):
    wider = 0.2 if result.method == "adjoint" else 0.1  # its merges widen it under tails
    for t, (row, weights) in enumerate(zip(draws, log_weights, strict=True)):
        state = mean(row.state, weights)
        assert_allclose(result.mode_proba[t, 1], mean(row.mode, weights), 0, 0.03)
        assert_allclose(result.state_mean[t], state, 0, 0.04)
        assert_allclose(
            np.diag(result.state_cov[t]), mean((row.state - state) ** 2, weights), wider
        )
    gap, weights = draws[1].cells[:, 1], log_weights[1]
    assert_allclose(result.obs_mean[1, 1], mean(gap, weights), 0, 0.06)
    assert_allclose(result.obs_var[1, 1], mean((gap - mean(gap, weights)) ** 2, weights), 0.12)
    assert_allclose(result.obs_mean[2, ::2], mean(draws[2].cells[:, ::2], log_weights[2]), 0.05)


@pytest.mark.parametrize("method", ["gpb2", "imm", "particle"])
def test_the_filters(case, method):
    model, rows, draws = problem(case)
    tracker = JMLSFilter(model, method=method, random_state=0).fit(rows)
    assert_matches(tracker.infer(rows), draws, [row.after for row in draws])
    totals = [np.logaddexp.reduce(row.after) - np.log(N_DRAWS) for row in draws]
    assert_allclose(tracker.score_samples(rows), np.diff(totals, prepend=0), 0, 0.04)
    ahead = [mean(row.cells, row.before) for row in draws]
    assert_allclose(tracker.one_step(rows).obs_mean, ahead, 0.04, 0.03)


@pytest.mark.parametrize("method", ["adjoint", "particle_gibbs"])
def test_the_smoothers(case, method):
    model, rows, draws = problem(case)
    result = JMLSSmoother(model, method=method, random_state=0).fit(rows).infer(rows)
    assert_matches(result, draws, [draws[-1].after] * len(rows))


@pytest.mark.parametrize("stop", [2, 3, 4])
def test_forecasts_and_streams_go_on_from_a_gap_or_a_glitch(case, stop):
    model, rows, draws = problem(case)
    tracker, right = JMLSFilter(model).fit(rows), mean(draws[stop].cells, draws[stop].before)
    forecast, stream = tracker.forecast(rows[:stop], 3), tracker.stream(lag=1)
    updates = [stream.update(row) for row in rows[:stop]]
    assert_allclose(forecast.obs_mean[0], right, 0.04, 0.03)
    assert_allclose(stream.predict().obs_mean, right, 0.04, 0.03)
    assert_allclose(forecast.obs_cov[0], stream.predict().obs_cov, 0.02, 0.01)
    lagged = mean(draws[stop - 2].state, draws[stop - 1].after)
    assert_allclose(updates[-1].lagged.state_mean, lagged, 0, 0.04)
    low, high = forecast.interval(0.9)
    assert (low <= forecast.obs_mean).all() and (forecast.obs_mean <= high).all()


def test_the_best_path(case):
    model, rows, draws = problem(case)
    codes = sum(row.mode << t for t, row in enumerate(draws))
    shares = np.bincount(codes, np.exp(draws[-1].after - draws[-1].after.max()))
    path = JMLSMapEstimator(model).fit(rows).predict(rows)
    assert shares[(path << np.arange(len(rows))).sum()] > 0.9 * shares.max()


def test_unscaled_readings_are_readings_whose_noise_is_a_state(case):
    """This holds exactly, and so tests the table apart from the linearisation."""
    model, rows, _ = problem(case)
    rows = np.where(np.isnan(rows[:, 1:2]), np.nan, rows)  # both then defer that row's scale
    series = Series.of(rows, rows[:, :0]).with_lags(model.n_lags)
    system, series = stand_in(model._system(series.u), series)

    def padded(name, *axes):
        array = getattr(system, name)
        return np.pad(array, [(0, 2 * (axis - array.ndim in axes)) for axis in range(array.ndim)])

    noise = np.diag([0, 0, 1.0, 1])
    longer = system._replace(
        A=padded("A", -1, -2),
        B=padded("B", -2),
        C=padded("C", -1) + np.eye(3, 4, 1) * [0, 0, 1, 1],
        R=system.R * np.diag([1, 0, 0]),
        **{name: padded(name, -1, -2) + noise for name in ("Q", "init_cov")},
        **{name: padded(name, -1) for name in ("state_offset", "init_mean")},
        n_readings=0,
    )
    (ours, scores), (right, right_scores) = (
        smooth_tables(filter_tables(each, series), series, True) for each in (system, longer)
    )
    assert_allclose(scores, right_scores, 0, 1e-3)  # the scale's integrals have other nodes
    assert_allclose(ours.mean, right.mean[:, :2], 0, 1e-3)
    assert_allclose(ours.cov, right.cov[:, :2, :2], 0, 1e-3)
