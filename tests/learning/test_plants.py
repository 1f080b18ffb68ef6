"""``focus="simulation"``."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.signal import lfilter

from skjmls import JMLS, JMLSFilter, RBPSAEMIdentifier, RBPSAEMIdentifierCV, plotting
from skjmls._inference.forecasting.free_run import FreeRun

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def plant(n_rows, seed, actuator=lambda u: u.clip(-1, 1), most=np.inf):
    """Return rows (y, u), and the output without its noise."""
    rng, y = np.random.default_rng(seed), np.zeros(n_rows)
    u = rng.normal(scale=1.5, size=n_rows // 10).repeat(10)
    for t in range(1, n_rows):
        y[t] = min(0.8 * y[t - 1] + 0.2 * actuator(u[t]), most)
    return np.column_stack([y + 0.05 * rng.normal(size=n_rows), u]), y


def fit(X, *sizes, **keywords):
    return RBPSAEMIdentifier(
        *sizes, **{"focus": "simulation", "input_columns": 1, "random_state": 0} | keywords
    ).fit(X)


def error(found, X):
    return np.std(found.forecast(X[:5], len(X) - 5, X[5:, 1:2]).obs_mean.ravel() - X[5:, 0])


@pytest.mark.parametrize("n_lags", [0, 2])
@pytest.mark.parametrize("switch_obs", [None, [[0, 0], [1, -0.5]]])
def test_the_run_is_the_forecasts_mean(n_lags, switch_obs):
    model = JMLS(
        transmat=[[0.9, 0.1], [0.3, 0.7]],
        A=[0.9, 0.4],
        Q=0.1,
        B=[1, -1],
        C=[[1], [0.5]],
        D=[[0.3], [0]],
        R=0.2 * np.eye(2),
        obs_offset=[[0, 0], [1, 0]],
        ar=np.tile(0.2 * np.eye(2), (n_lags, 1, 1)) if n_lags else None,
        input_delay=1,
        switch_input=[0, 1],
        switch_obs=switch_obs,
    )
    u = np.random.default_rng(0).normal(size=(30, 1))
    X = np.hstack([model.sample(30, u, 0).observations, u])
    fitted = JMLSFilter(model, input_columns=2, random_state=0).fit(X)
    runs, system = FreeRun(fitted._read(X).series, 6), model._system(u)
    expected = fitted.forecast(X[:6], 24, u[6:])
    scale = expected.obs_cov.diagonal(0, 1, 2) ** 0.5
    gaps = (runs.mean(system, runs.start(system))[6:] - expected.obs_mean) / scale
    assert abs(gaps).max() < (0.1 if switch_obs else 1e-5)


def test_one_mode_is_the_output_error_fit():
    X = plant(500, 0, actuator=lambda u: u)[0]

    def errors(p):
        return lfilter([1], [1, -p[0]], p[1] * X[1:, 1] + p[2], zi=[p[0] * X[0, 0]])[0] - X[1:, 0]

    found = fit(X, 1, n_lags=1)
    model, best = found.model_, least_squares(errors, [0.5, 0.5, 0]).x
    assert_allclose([model.ar.item(), model.D.item(), model.obs_offset.item()], best, atol=1e-3)
    assert_allclose(model.R.item(), np.mean(found.one_step(X).residuals[1:] ** 2), rtol=1e-3)
    assert np.isnan(pickle.loads(pickle.dumps(found)).summary().standard_errors["ar"]).all()


@pytest.mark.parametrize(
    "sizes", [{"n_lags": 1, "tied": ["ar"]}, {"n_states": 1, "fixed": ["D"], "tied": ["A", "C"]}]
)
@pytest.mark.parametrize(
    "actuator",
    [lambda u: u.clip(-1, 1), lambda u: u - u.clip(-0.7, 0.7)],
    ids=["saturation", "dead zone"],
)
def test_a_bent_actuator_is_found_from_experiments_with_gaps(actuator, sizes):
    X = np.vstack(
        [np.column_stack([plant(500, seed, actuator)[0], np.full(500, seed)]) for seed in (0, 1)]
    )
    X[[40, 300, 301], 0] = np.nan
    found = fit(X, 3, switch_on=1, sequence_column=2, **sizes)
    new, truth = plant(500, 2, actuator)
    assert error(found, np.column_stack([new, 0 * truth])) < 1.2 * np.std(new[:, 0] - truth)
    assert all(
        (getattr(found.model_, k) == getattr(found.model_, k)[0]).all() for k in sizes["tied"]
    )
    assert found.model_.D.any() != ("fixed" in sizes)


def test_an_output_that_saturates_is_simulated_better_than_by_the_likelihood():
    (X, _), (new, _) = (plant(n_rows, n_rows, lambda u: u, most=0.5) for n_rows in (1000, 300))
    settings = {"n_lags": 1, "switch_on": [0, 1]}
    ours = error(fit(X, 2, **settings), new)
    assert ours < 0.5 * error(fit(X, 1, n_lags=1), new)
    assert ours < error(fit(X, 2, **settings, focus="prediction"), new)


def test_a_slow_plant_with_an_end_stop_keeps_less_noise_and_says_so():
    def rows(seed):
        rng, y = np.random.default_rng(seed), np.zeros(800)
        u = rng.normal(size=20).repeat(40)
        for t in range(2, 800):
            y[t] = min(1.8 * y[t - 1] - 0.81 * y[t - 2] + 0.01 * u[t], 0.3)
        return np.column_stack([y + 0.01 * rng.normal(size=800), u])

    with pytest.warns(UserWarning, match="too narrow"):
        found = fit(rows(0), 2, n_lags=2, switch_on=0)
    assert error(found, rows(1)) < 0.6 * error(fit(rows(0), 1, n_lags=2), rows(1))
    noise = JMLS(transmat=np.full((2, 2), 0.5), ar=[0.5, 0], D=0, R=6e-4)
    with warnings.catch_warnings(action="ignore"):
        held = fit(rows(0), 2, n_lags=2, switch_on=0, init=noise, fixed=["R"])
    assert_allclose(held.model_.R, 6e-4)


def test_modes_that_gain_nothing_are_copies_of_one():
    X = plant(2000, 0, actuator=lambda u: u)[0]
    X = np.column_stack([X, np.random.default_rng(0).normal(size=2000)])
    with pytest.warns(UserWarning, match="copies"):
        model = fit(X, 2, n_lags=1, switch_on=2, input_columns=[1, 2]).model_
    assert_allclose(model.ar.ravel(), 0.8, atol=0.01)


def test_the_search_finds_the_driver_and_the_plot_gives_the_fit():
    X = pd.DataFrame(plant(600, 0)[0], columns=["y", "u"])
    search = RBPSAEMIdentifierCV(
        [1, 3], 0, n_lags=1, focus="simulation", input_columns="u", random_state=0
    ).fit(X)
    assert search.best_params_["n_modes"] == 3
    assert "u" in search.best_params_["switch_on"]
    assert "param_switch_on" in pd.DataFrame(search.cv_results_)
    (_, line) = plotting.plot_free_run(search, X, output="y", n_given=5).lines
    expected = search.forecast(X[:5], 595, X[["u"]][5:]).obs_mean[:, 0]
    assert_allclose(line.get_ydata()[5:], expected, atol=0.03)
    assert line.get_label() == f"free run, fit {1 - np.std(expected - X.y[5:]) / X.y[5:].std():.0%}"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n_modes": 1, "input_columns": None}, "Name the inputs"),
        ({"n_modes": 2}, "need switch_on"),
        ({"n_modes": 1, "input_delay": 2}, "shift the input"),
        ({"switch_on": 0, "shrinkage": 1}, "cannot be combined with shrinkage"),
        ({"init": JMLS(ar=1.5, D=1, R=1), "fixed": ["ar"]}, "diverges"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(plant(200, 0)[0], n_lags=1, **keywords)


@pytest.mark.parametrize("keywords", [{"df": 4}, {"n_lags": 1}])
def test_a_state_beside_tails_or_lags_takes_gaps(keywords):
    X, truth = plant(300, 0, actuator=lambda u: u)
    gappy = X.copy()
    gappy[[50, 120, 121], 0] = np.nan
    with warnings.catch_warnings(action="ignore"):  # the truth's state has no noise
        found = fit(gappy, 1, 1, **keywords)
    assert error(found, X) < 1.1 * np.std(X[:, 0] - truth)


@pytest.mark.parametrize("first", [0, 1])
def test_an_output_that_is_logged_in_every_second_row(first):
    X = plant(300, 0, actuator=lambda u: u)[0]
    X[first::2, 0] = np.nan
    assert_allclose(fit(X, 1, n_lags=1).model_.ar, 0.8, atol=0.02)


def test_a_slow_switching_plant_starts_within_the_range_of_its_rows():
    """A start 100 times as wide lets a run that begins in saturation go anywhere."""
    rng = np.random.default_rng(0)
    u = 1.5 * np.sin(np.arange(600) / 30) + 0.3 * rng.normal(size=600)
    y = lfilter([0.2], [1, -0.8], u).clip(max=1) + 0.02 * rng.normal(size=600)
    with warnings.catch_warnings(action="ignore"):
        model = fit(np.column_stack([y, u]), 2, 1, switch_on=0).model_
    assert (model.C**2 * model.init_cov).max() < 10 * y.var()
