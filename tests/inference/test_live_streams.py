"""A stream's ``lag``, ``gate``, ``predict`` and ``score``."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSSmoother,
    NonlinearJMLS,
    PMCExactFilter,
    VaryingJMLS,
    models,
)

CHAIN = [[0.9, 0.1], [0.2, 0.8]]
STATE = JMLS(transmat=CHAIN, A=[0.9, 0.3], Q=1, B=1, C=[[1], [0.5]], R=np.eye(2), input_delay=1)
LAGS = JMLS(
    transmat=CHAIN, ar=[[[0.5, 0.2], [0, 0.4]]], D=[[1], [0]], obs_offset=[[0, 0], [2, 1]], R=1
)


def noise_by_row(u):
    return 1 + u[:, 0] ** 2


def squares(x, u):
    return np.column_stack([x + 0.05 * x**2, x])


MODELS = {
    "state": STATE,
    "lags": LAGS,
    "drivers": STATE.replace(switch_input=[0, 1], switch_obs=[[0, 0], [0.5, 0]]),
    "varying": VaryingJMLS(STATE, R=noise_by_row),
    "tails": STATE.replace(df=5),
    "lags and tails": LAGS.replace(df=5),
    "nonlinear": NonlinearJMLS(STATE, observe=squares),
}


def rows_of(model, n_rows=24):
    u = np.random.default_rng(0).normal(size=(n_rows, 1))
    X = np.hstack([model.sample(n_rows, u, 0).observations, u])
    X[6, 0] = X[13, :2] = np.nan
    return X


@pytest.mark.parametrize("name", [name for name in MODELS if name != "nonlinear"])
def test_a_lagged_estimate_is_the_smoothers_on_the_rows_so_far(name):
    model, lag = MODELS[name], 3
    X, smoother = rows_of(model), JMLSSmoother(model, method="adjoint", input_columns=2)
    stream = JMLSFilter(model, input_columns=2).fit(X).stream(lag=lag)
    tolerance = 0.03 if model.df else 1e-8  # the noise scales are merged where the window begins
    for t, row in enumerate(X):
        stream = pickle.loads(pickle.dumps(stream))
        lagged = stream.update(row[:2], row[2:]).lagged
        assert (lagged is None) == (t < lag)
        if lagged:
            expected = smoother.fit(X).infer(X[: t + 1])
            assert_allclose(lagged.mode_proba, expected.mode_proba[t - lag], atol=tolerance)
            assert_allclose(lagged.state_mean, expected.state_mean[t - lag], atol=tolerance)
    assert len(stream._window.rows) == lag + 1


def test_a_nonlinear_lagged_estimate_comes_most_of_the_way_to_the_smoothers():
    """The smoother linearises again about its own beliefs, and the stream does not."""
    model, lag = MODELS["nonlinear"], 3
    X, smoother = rows_of(model), JMLSSmoother(model, method="adjoint", input_columns=2)
    stream = JMLSFilter(model, input_columns=2).fit(X).stream(lag=lag)
    updates = [stream.update(row[:2], row[2:]) for row in X]
    smoothed = [smoother.fit_transform(X[: t + lag + 1])[t] for t in range(len(X) - lag)]
    lagged = [each.lagged.state_mean for each in updates[lag:]]
    filtered = [each.state_mean for each in updates[:-lag]]
    assert np.std(np.subtract(lagged, smoothed)) < 0.2 * np.std(np.subtract(filtered, smoothed))


@pytest.mark.parametrize("method", ["gpb2", "imm", "particle"])
@pytest.mark.parametrize("name", MODELS)
def test_predict_and_score_look_ahead_without_moving(name, method):
    X = rows_of(MODELS[name])
    fitted = JMLSFilter(MODELS[name], method=method, input_columns=2, random_state=0).fit(X)
    stream, twin, expected = fitted.stream(), fitted.stream(), fitted.one_step(X)
    for t, (*y, u) in enumerate(X):
        ahead, scores = stream.predict(u), stream.score([[0, 1], y, [np.nan, 2]], u)
        blind = pickle.loads(pickle.dumps(twin)).update(None, u)
        update = stream.update(y, u)
        assert_array_equal(update.state_mean, twin.update(y, u).state_mean)
        assert_allclose(scores[1], update.log_likelihood, rtol=1e-12)
        assert_allclose(ahead.state_cov, blind.state_cov, atol=1e-12)
        if method != "particle":  # whose batch draws in another order near a gap
            assert_allclose(ahead.obs_mean, expected.obs_mean[t], atol=1e-7)
            assert_allclose(ahead.obs_cov, expected.obs_cov[t], atol=1e-7)


def test_candidates_are_scored_by_the_predicted_density_and_matched_by_label():
    X = pd.DataFrame(np.eye(2), columns=["a", "b"])
    stream = JMLSFilter(JMLS(A=0.5, Q=1, C=[[1], [2]], R=np.eye(2))).fit(X).stream()
    stream.update([1, 0])
    ahead = stream.predict()
    expected = stats.multivariate_normal.logpdf(X, ahead.obs_mean, ahead.obs_cov)
    assert_allclose(stream.score(X[["b", "a"]]), expected)
    assert_allclose(stream.score([1, 0]), expected[:1])
    assert stream.score(np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize(
    "model",
    [
        JMLS(R=np.eye(2)),
        JMLS(R=np.eye(2), df=3),
        JMLS(transmat=[[0.7, 0.3]] * 2, R=[1, 25]),
        JMLS(transmat=[[0.7, 0.3]] * 2, R=1, obs_offset=[0, 30]),
    ],
    ids=["normal", "student", "one centre", "far apart"],
)
def test_a_gate_holds_its_probability(model):
    y = model.sample(3000, random_state=0).observations
    stream = JMLSFilter(model).fit(y).stream(gate=0.9)
    assert abs(np.mean([stream.update(row).gated for row in y]) - 0.1) < 0.02


def test_a_gated_row_is_a_missing_row():
    model = models.constant_velocity(accel_std=[0.1, 1])
    y = model.replace(init_cov=1).sample(40, random_state=0).observations
    y[[10, 11, 25]] += 500
    fitted = JMLSFilter(model).fit(y)
    updates = list(map(fitted.stream(gate=0.9999, lag=2).update, y))
    assert [t for t, each in enumerate(updates) if each.gated] == [10, 11, 25]
    assert updates[12].lagged.gated
    y[[10, 11, 25]] = np.nan
    assert_allclose([each.state_mean for each in updates], fitted.transform(y), atol=1e-8)


def test_an_update_is_still_a_tuple_of_four():
    update = JMLSFilter(JMLS(R=1)).fit([[0]]).stream(lag=0, gate=0.9).update(50)
    assert len(update) == 4
    assert pickle.loads(pickle.dumps(update)).gated


def test_a_gate_that_shuts_out_every_row_says_so():
    stream = JMLSFilter(JMLS(R=1)).fit([[0]]).stream(gate=0.99)
    with pytest.warns(UserWarning, match="lost"):
        list(map(stream.update, [50] * 10))


def test_a_pairwise_stream_predicts_and_gates_but_has_no_lag():
    model = JMLS(transmat=CHAIN, A=[0.9, 0.3], Q=1, C=1, R=0.1)
    y = model.sample(5, random_state=0).observations
    fitted = PMCExactFilter(model).fit(y)
    stream = fitted.stream(gate=0.999999)
    list(map(stream.update, y[:4]))
    assert_allclose(stream.predict().obs_mean, fitted.one_step(y).obs_mean[4])
    assert stream.update(99).gated
    with pytest.raises(ValueError, match="JMLSFilter"):
        fitted.stream(lag=1)


@pytest.mark.parametrize(
    "keywords", [{"gate": 1}, {"gate": "0.9"}, {"lag": -1}, {"lag": 1.5}, {"lag": 10**12}]
)
def test_bad_settings_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        JMLSFilter(STATE, input_columns=2).fit(np.ones((1, 3))).stream(**keywords)
