import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, JMLSFilter, JMLSSmoother, PMCExactFilter, VaryingJMLS, datasets, models
from tests.model.test_pairwise import admissible, solved
from tests.textbook import dense_joint, enumerate_paths, random_model, simulate


def exact_forecast(model, X, inputs, joint=dense_joint):
    """Enumerate over data and future together; the future observations count as states."""
    T, H, n, m = len(X), len(inputs), model.n_states, model.n_obs
    extended = np.vstack([X, np.c_[np.full((H, m), np.nan), inputs]])

    def with_observations(model, path, u):
        mean, cov = joint(model, path, u)
        x, y = (
            np.arange((T + H) * n).reshape(T + H, n),
            (T + H) * n + np.arange((T + H) * m).reshape(-1, m),
        )
        order = np.r_[np.hstack([x, y]).ravel(), y.ravel()]
        return mean[order], cov[np.ix_(order, order)]

    exact = enumerate_paths(model, extended, with_observations)
    mean, cov = exact.state_mean[T:], exact.state_cov[T:]
    return {
        "mode_proba": exact.mode_proba[T:],
        "state_mean": mean[:, :n],
        "state_cov": cov[:, :n, :n],
        "obs_mean": mean[:, n:],
        "obs_cov": cov[:, n:, n:],
    }


BASE = random_model(0, q=1, input_delay=2)
VARYING = VaryingJMLS(
    BASE,
    C=lambda u: np.cos(u)[:, :, None, None] * BASE.C,
    Q=lambda u: (1 + u**2)[:, :, None] * np.eye(2),
    transmat=lambda u: np.array([models.sticky(2, 1 / (1 + x * x)) for x in u[:, 0]]),
)


@pytest.mark.parametrize(
    ("estimator", "n_rows"),
    [
        (JMLSFilter(BASE), 2),
        (JMLSFilter(BASE, method="imm"), 1),
        (JMLSFilter(BASE, method="particle"), 4),
        (JMLSSmoother(VARYING), 2),
        (JMLSSmoother(random_model(1, n=0, q=1)), 4),
        (PMCExactFilter(admissible(0)), 4),
    ],
)
def test_forecast_moments_are_exact(estimator, n_rows):
    model, inputs = estimator.model, np.array([[0.5], [-1.0], [2.0]])
    X, keywords = simulate(model, n_rows)
    joint = (
        solved(model, np.vstack([X[:, 2:], inputs]))
        if isinstance(estimator, PMCExactFilter)
        else dense_joint
    )
    forecast = estimator.set_params(**keywords).fit(X).forecast(X, 3, inputs)
    for name, expected in exact_forecast(model, X, inputs, joint).items():
        assert_allclose(getattr(forecast, name), expected, atol=1e-9, err_msg=name)


def test_each_sequence_is_forecast_on_its_own():
    X = pd.DataFrame(simulate(BASE, 9)[0], columns=["a", "b", "u"])
    ids, inputs = np.array(list("qpqqprqpq")), np.random.default_rng(0).normal(size=(3, 4, 1))
    both = JMLSFilter(BASE, input_columns=["u"], sequence_column="id").fit(X.assign(id=ids))
    forecast = both.forecast(X.assign(id=ids), 4, inputs)
    assert list(forecast.sequences) == ["q", "p", "r"]
    for s, each in enumerate("qpr"):
        future = pd.DataFrame({"other": 0.0, "u": inputs[s, :, 0]})
        alone = JMLSFilter(BASE, input_columns=["u"]).fit(X).forecast(X[ids == each], 4, future)
        assert_allclose(forecast.obs_cov[s], alone.obs_cov, atol=1e-12)
        assert_allclose(forecast.to_frame().loc[each, "a_mean"], alone.obs_mean[:, 0], atol=1e-12)
    with pytest.raises(ValueError, match=r"pass inputs of shape \(4, 1\)"):
        both.forecast(X.assign(id=ids), 4)


def test_intervals_cover_as_stated():
    model = JMLS(
        transmat=[[0.95, 0.05], [0.2, 0.8]], A=[0.9, 0.3], Q=[0.1, 4], C=1, R=0.2, obs_offset=[0, 4]
    )
    y = model.sample(90_000, random_state=0).observations.reshape(3000, 30)
    X = np.c_[y[:, :24].ravel(), np.repeat(np.arange(3000), 24)]
    lower, upper = JMLSFilter(model, sequence_column=1).fit(X).forecast(X, 6).interval(0.9)
    covered = ((lower[..., 0] < y[:, 24:]) & (y[:, 24:] < upper[..., 0])).mean(axis=0)
    assert_allclose(covered, 0.9, atol=0.02)


def test_the_frame_continues_the_dates():
    gnp = datasets.load_us_gnp(as_frame=True)
    forecast = JMLSFilter(gnp.model).fit(gnp.X).forecast(gnp.X, 2)
    assert list(forecast.to_frame().index) == list(pd.to_datetime(["1985-01-01", "1985-04-01"]))
    with pytest.raises(ValueError, match="between 0 and 1"):
        forecast.interval(90)
