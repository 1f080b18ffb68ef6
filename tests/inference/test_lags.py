"""Lags, against dense Gaussian conditioning."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_lyapunov
from scipy.stats import multivariate_normal

from skjmls import JMLS, JMLSFilter, JMLSMapEstimator, JMLSSmoother, VaryingJMLS
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import build_rows
from tests.textbook import (
    assert_same,
    complete_log_density,
    enumerate_outputs,
    infer,
    random_model,
    simulate,
)

ALL = ("mode_proba", "state_mean", "state_cov", "obs_mean", "log_likelihood")
GAPS = {
    "none": [],
    "last": [(-1, 0)],
    "first": [(0, 1), (1, 0)],
    "inner": [(2, 0), (2, 1), (3, 1), (-1, 0)],
}


def noise_by_row(u):
    return 1 + u[:, 0] ** 2


def chain_by_row(u):
    leave = 1 / (2 + u[:, :, None] ** 2)
    return np.where(np.eye(2) > 0, 1 - leave, leave)


def problem(K, n, gaps, n_rows=6, **changes):
    model = random_model(K + 3 * n, K=K, n=n, q=1, p=2, input_delay=1, **changes)
    X, columns = simulate(model, n_rows)
    for cell in GAPS[gaps]:
        X[cell] = np.nan
    return model, X, columns


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize(("K", "n"), [(1, 0), (1, 2), (2, 0), (2, 1)])
def test_exact_smoother_matches_dense_conditioning(K, n, gaps):
    model, X, columns = problem(K, n, gaps)
    result = infer(JMLSSmoother(model, method="exact", **columns), X)
    assert_same(result, enumerate_outputs(model, X), 1e-9, ALL)
    assert result.exact
    assert_array_equal(result.obs_weight, 1.0)


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("method", ["kim", "adjoint"])
def test_one_pass_smoothers_are_exact_with_one_mode(method, gaps):
    model, X, columns = problem(1, 2, gaps)
    result = infer(JMLSSmoother(model, method=method, **columns), X)
    assert_same(result, enumerate_outputs(model, X), 1e-9, ALL)


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("n", [0, 1])
def test_a_particle_filter_that_holds_every_path_is_exact(n, gaps):
    model, X, columns = problem(2, n, gaps)
    result = infer(JMLSFilter(model, method="particle", n_particles=64, **columns), X)
    for t in range(len(X)):
        expected = enumerate_outputs(model, X[: t + 1])
        for name in ALL[:-1]:
            assert_allclose(getattr(result, name)[t], getattr(expected, name)[t], 0, 1e-9)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-9)


@pytest.mark.parametrize("method", ["gpb2", "imm"])
def test_a_later_gap_does_not_change_a_filter(method):
    model, X, columns = problem(2, 1, "none", n_rows=12)
    tracker, holed = JMLSFilter(model, method=method, **columns), X.copy()
    holed[9, 0] = np.nan
    whole, with_gap = infer(tracker, X), infer(tracker, holed)
    for name in ALL[:-1]:
        assert_allclose(getattr(whole, name)[:9], getattr(with_gap, name)[:9], 0, 1e-10)


@pytest.mark.parametrize("gaps", ["none", "inner"])
def test_noiseless_sensors_and_matrices_by_row(gaps):
    base, X, columns = problem(2, 2, gaps, n_rows=5, R=0)
    model = VaryingJMLS(
        base,
        ar=lambda u: np.cos(u)[:, :, None, None, None] * base.ar,
        Q=lambda u: (1 + u**2)[:, :, None] * np.eye(2),
    )
    for each in (base, model):
        result = infer(JMLSSmoother(each, method="exact", **columns), X)
        assert_same(result, enumerate_outputs(each, X), 1e-8, ALL)


@pytest.mark.parametrize(
    "method", ["gibbs", "particle_gibbs", "ancestor_sampling", "data_augmentation"]
)
@pytest.mark.parametrize(("n", "gaps"), [(0, "inner"), (1, "none"), (1, "inner")])
def test_samplers_match_enumeration(method, n, gaps):
    model, X, columns = problem(2, n, gaps)
    smoother = JMLSSmoother(model, method=method, n_iter=600, random_state=0, **columns)
    result, expected = infer(smoother, X), enumerate_outputs(model, X)
    assert (abs(result.mode_proba - expected.mode_proba) < 5 * result.diagnostics.mcse).all()
    assert_same(result, expected, 0.1, ("state_mean", "obs_mean"))
    assert smoother.sample_posterior(X, 4).states.shape == (4, len(X), n)


@pytest.mark.parametrize("gaps", ["none", "inner"])
@pytest.mark.parametrize("n", [0, 1])
def test_the_map_path_is_the_best_of_all(n, gaps):
    model, X, columns = problem(2, n, gaps)
    result, expected = infer(JMLSMapEstimator(model, **columns), X), enumerate_outputs(model, X)
    assert_array_equal(result.modes, expected.paths[expected.log_joint.argmax()])
    assert result.objective == pytest.approx(expected.log_joint.max(), abs=1e-9)
    assert result.state_mean.shape == (len(X), n)


def test_the_joint_objective_is_the_dense_density():
    model, X, columns = problem(2, 1, "last")
    result = infer(JMLSMapEstimator(model, target="joint", **columns), X)
    expected = complete_log_density(model, X, result.modes, result.state_mean)
    assert result.objective == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("target", ["joint", "states"])
def test_targets_that_would_fill_a_gap_refuse_it(target):
    model, X, columns = problem(2, 1, "inner")
    with pytest.raises(ValueError, match=r"integrated out\. Use target='modes'"):
        JMLSMapEstimator(model, target=target, **columns).fit(X)


@pytest.mark.parametrize(
    ("K", "n", "gaps", "n_rows"),
    [(1, 2, gaps, 5) for gaps in GAPS]
    + [(1, 1, "none", 1), (2, 0, "none", 4), (2, 0, "last", 4), (2, 1, "last", 1)],
)
def test_forecasts_match_dense_conditioning(K, n, gaps, n_rows):
    model, X, columns = problem(K, n, gaps, n_rows)
    future = np.column_stack([np.full((3, 2), np.nan), [0.5, -1.0, 2.0]])
    found = JMLSFilter(model, **columns).fit(X).forecast(X, 3, future[:, 2:])
    expected = enumerate_outputs(model, np.vstack([X, future]))
    names = {"obs_mean": "y_mean", "obs_cov": "y_cov"} | {name: name for name in ALL[:3]}
    for ours, theirs in names.items():
        assert_allclose(getattr(found, ours), getattr(expected, theirs)[n_rows:], 0, 1e-9)


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("df", [None, 3])
@pytest.mark.parametrize(("n", "varies"), [(0, False), (0, True), (1, False), (1, True)])
def test_a_stream_gives_what_the_filter_does(n, varies, df, gaps):
    model, X, columns = problem(2, n, gaps, n_rows=9, df=df)
    model = VaryingJMLS(model, R=noise_by_row, transmat=chain_by_row) if varies else model
    tracker = JMLSFilter(model, **columns).fit(X)
    stream, expected, scores = tracker.stream(), tracker.infer(X), tracker.score_samples(X)
    for t, row in enumerate(X):
        stream = pickle.loads(pickle.dumps(stream)) if t in (1, 4) else stream
        update = stream.update(row[:2], row[2:])
        for name in ALL[:3]:
            assert_allclose(getattr(update, name), getattr(expected, name)[t], 0, 1e-8)
        assert update.log_likelihood == pytest.approx(scores[t], abs=1e-8)


@pytest.mark.parametrize("gaps", ["none", "inner"])
def test_sequences_do_not_lend_each_other_lags(gaps):
    model, X, columns = problem(2, 1, gaps, n_rows=9)
    ids = np.array([0, 1, 0, 1, 2, 0, 0, 1, 0])
    both, alone = np.column_stack([X, ids]), JMLSFilter(model, **columns).fit(X)
    together = JMLSFilter(model, sequence_column=3, **columns).fit(both)
    ahead = together.forecast(both, 2, np.ones((2, 1)))
    for each in range(3):
        own = X[ids == each]
        assert_allclose(together.score_samples(both)[ids == each], alone.score_samples(own))
        assert_allclose(ahead.obs_cov[each], alone.forecast(own, 2, np.ones((2, 1))).obs_cov)


def test_zero_lags_change_nothing():
    model = random_model(0)
    X = simulate(model, 30, gaps=0.2)[0]
    lagged = model.replace(ar=np.zeros((3, 2, 2)))
    assert_same(infer(JMLSFilter(lagged), X), infer(JMLSFilter(model), X), 1e-10, ALL)


def test_one_stationary_mode_has_the_exact_likelihood_of_a_var():
    given = random_model(1, K=1, n=0, p=3)
    model = JMLS(ar=given.ar, R=given.R, obs_offset=given.obs_offset)
    y = model.sample(8, random_state=0).observations
    A, Q = np.vstack([np.hstack(model.ar[0]), np.eye(4, 6)]), np.pad(model.R[0], (0, 4))
    mean = np.linalg.solve(np.eye(2) - model.ar[0].sum(axis=0), model.obs_offset[0])
    head = multivariate_normal.logpdf(
        y[2::-1].ravel(), np.tile(mean, 3), solve_discrete_lyapunov(A, Q)
    )
    errors = [y[t] - model.obs_offset[0] - A[:2] @ y[t - 3 : t][::-1].ravel() for t in range(3, 8)]
    scores = JMLSFilter(model).fit(y).score_samples(y)
    assert scores[:3].sum() == pytest.approx(head, abs=1e-9)
    assert_allclose(scores[3:], multivariate_normal.logpdf(errors, cov=model.R[0]))


def test_a_window_keeps_its_lags():
    model, X, _ = problem(2, 0, "none", n_rows=9)
    series = Series.of(X[:, :2], X[:, 2:]).with_lags(2)
    window, system = pickle.loads(pickle.dumps(series.take(slice(4, 8)))), model._system(series.u)
    assert_allclose(build_rows(system, window).const, build_rows(system, series).const[4:8])
