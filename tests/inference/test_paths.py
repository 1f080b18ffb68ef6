"""Simulated paths that continue the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skjmls import JMLS, JMLSFilter, JMLSSmoother, PMCExactFilter, VaryingJMLS, datasets
from tests.textbook import random_model, simulate

N_PATHS, HORIZON = 20_000, 4


def assert_mean(draws, expected, n_simulated=np.inf):
    """Within 4.5 standard errors; the expected value may itself come from simulated paths."""
    error = draws.std(axis=0) * np.sqrt(1 / len(draws) + 1 / n_simulated)
    assert (abs(draws.mean(axis=0) - expected) <= 4.5 * error).all()


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        (JMLSSmoother, random_model(0, q=1, input_delay=1)),
        (JMLSFilter, random_model(1, q=1, p=2, df=9)),
        (JMLSFilter, random_model(2, n=0, q=1, p=1, switch_input=[0, 2])),
        (JMLSFilter, random_model(3, q=1, switch_obs=[[0, 0], [1, -1]])),
        (JMLSFilter, VaryingJMLS(random_model(4, q=1), A=lambda u: np.tanh(u[:, 0]))),
        (PMCExactFilter, datasets.make_scalar_jumps().model),
    ],
)
@pytest.mark.parametrize("n_rows", [1, 15])
def test_paths_agree_with_the_forecast(kind, model, n_rows):
    X, keywords = simulate(model, n_rows, gaps=0.25)
    inputs = np.random.default_rng(0).normal(size=(HORIZON, model.n_inputs))
    estimator = kind(model, random_state=0, **keywords).fit(X)
    paths = estimator.simulate(X, HORIZON, N_PATHS, inputs)
    forecast = estimator.forecast(X, HORIZON, inputs)
    n_simulated = 10_000 if getattr(model, "switch_obs", np.zeros(1)).any() else np.inf
    assert_mean(np.eye(model.n_modes)[paths.modes], forecast.mode_proba, n_simulated)
    for draws, mean, cov in [
        (paths.observations, forecast.obs_mean, forecast.obs_cov),
        (paths.states, forecast.state_mean, forecast.state_cov),
    ]:
        assert_mean(draws, mean, n_simulated)
        assert_mean((draws - mean)[..., None] * (draws - mean)[..., None, :], cov, n_simulated)


def test_a_path_hangs_together():
    X = np.array([[3.0], [2.0]])
    paths = JMLSFilter(JMLS(ar=0.8, R=1), random_state=0).fit(X).simulate(X, 2, N_PATHS)
    first, second = paths.observations[..., 0].T
    assert_mean(np.c_[first, (first - 1.6) * second], [1.6, 0.8])


def test_the_seed_is_the_estimators():
    model, X = random_model(0), np.zeros((3, 2))
    one, other = JMLSFilter(model).fit(X), JMLSFilter(model).fit(X)
    drawn = one.simulate(X, 2, 5).observations
    assert_array_equal(one.simulate(X, 2, 5).observations, drawn)
    assert (other.simulate(X, 2, 5).observations != drawn).all()


def test_sequences_have_their_own_start_inputs_and_noise():
    X = pd.DataFrame({"id": list("abab"), "y": [0, 0, 10, -10], "u": 0})
    smoother = JMLSSmoother(
        JMLS(ar=0.5, D=1, R=1), input_columns="u", sequence_column="id", random_state=0
    )
    paths = smoother.fit(X).simulate(X, 1, 2000, pd.DataFrame({"id": ["b", "a"], "u": [100, 200]}))
    a, b = paths.observations[:, :, 0, 0]
    assert_mean(np.c_[a, b, (a - 205) * (b - 95)], [205, 95, 0])
    frame = paths.to_frame()
    assert (frame.index.names, list(frame)) == (["sequence", "path", "step"], ["mode", "y"])
    assert_array_equal(frame.loc["b"].y, b)


def test_the_frame_continues_the_dates():
    X = pd.DataFrame({"x0": [1.0, 2, 3]}, index=pd.date_range("2020-01-01", periods=3))
    model = random_model(0, n=1, m=1, mode_names=["calm", "wild"])
    paths = JMLSFilter(model).fit(X).simulate(X, 2, 3)
    last = paths.to_frame().loc[2]
    assert list(last.index) == list(pd.date_range("2020-01-04", periods=2))
    assert_allclose(last[["x0", "x0_obs"]], np.hstack([paths.states[2], paths.observations[2]]))
    assert list(last["mode"]) == [model.mode_names[k] for k in paths.modes[2]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2, 0, [0, 0]), "n_paths"),
        ((0, 2, []), "horizon"),
        ((2, 2), "pass inputs"),
        ((2, 10**13, [0, 0]), "Lower n_paths"),
        ((400, 2, np.zeros(400)), "explosive"),
    ],
)
def test_refusals(arguments, message):
    X = np.zeros((3, 2))
    with pytest.raises(ValueError, match=message):
        JMLSFilter(JMLS(ar=10, D=1, R=1), input_columns=1).fit(X).simulate(X, *arguments)
