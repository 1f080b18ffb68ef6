"""Intervals, covariances, draws of the parameters and impulse responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, softmax
from sklearn.exceptions import ConvergenceWarning
from statsmodels.stats.proportion import proportion_confint

from skjmls import (
    JMLS,
    JMLSFilter,
    ParametricJMLS,
    RBPSAEMIdentifier,
    RBPSAEMIdentifierCV,
    plotting,
)
from skjmls._estimators.results.intervals import interval
from skjmls._estimators.sampling_models import _posterior
from skjmls._learning.posterior.diagnostics import diagnose

CHAIN = [[0.9, 0.1], [0.15, 0.85]]
TWO = JMLS(transmat=CHAIN, obs_offset=[0, 3], R=[0.5, 1])
DRIVEN = TWO.replace(switch_input=[0, 0.1], switch_input_center=1000)


def fit(X, *sizes, **keywords):
    return RBPSAEMIdentifier(*sizes, random_state=0, **keywords).fit(X)


def normal(mean, std):
    return JMLS(obs_offset=mean, R=std**2)


def assert_is_drawn_from(draws, grid, mass):
    cdf = np.cumsum(mass) - mass / 2
    assert stats.kstest(np.interp(draws, grid, cdf / mass.sum()), "uniform").statistic < 0.05


@pytest.mark.parametrize("is_named", [False, True])
def test_a_mean_and_a_deviation_have_their_posterior_on_a_grid(is_named):
    y = np.array([3.1, 5.2, 2.4, 7.9, 4.4])
    mean, std = np.meshgrid(np.linspace(-25, 35, 1201), np.linspace(0.05, 40, 800), indexing="ij")
    init, centre, units = None, y.mean(), (y.std(), y.std())
    if is_named:
        init, centre, units = (
            ParametricJMLS(normal, {"mean": 9, "std": 3}, {"std": (0, None)}),
            9,
            (9, 3),
        )
    prior = stats.t.pdf(mean, 3, centre, 2.5 * units[0]) * stats.t.pdf(std, 3, 0, 2.5 * units[1])
    mass = prior * stats.norm.pdf(y[:, None, None], mean, std).prod(axis=0)
    draws = fit(y[:, None], 1, 0, init=init).sample_models(y[:, None], 1500)
    assert_is_drawn_from(
        [each.obs_offset[0, 0] for each in draws.models], mean[:, 0], mass.sum(axis=1)
    )
    assert_is_drawn_from(
        [each.R[0, 0, 0] ** 0.5 for each in draws.models], std[0], mass.sum(axis=0)
    )
    assert (draws.params is not None) == is_named
    assert draws.diagnostics.converged


def test_a_chain_has_its_posterior_on_a_grid():
    X, grid = TWO.sample(30, random_state=1).observations, (np.arange(200) + 0.5) / 200
    leave = np.stack(np.meshgrid(1 - grid, 1 - grid, indexing="ij"), axis=-1)
    mass = leave[..., ::-1] / leave.sum(axis=-1, keepdims=True)
    for y in X[:, 0]:
        mass = mass * stats.norm.pdf(y, [0, 3], np.sqrt([0.5, 1]))
        mass = mass * (1 - leave) + (mass * leave)[..., ::-1]
    stays = fit(X, init=TWO, fixed=["obs_offset", "R"]).sample_models(X, 1500).values["transmat"]
    assert_is_drawn_from(stays[:, 0, 0], grid, mass.sum(axis=(1, 2)))
    assert_is_drawn_from(stays[:, 1, 1], grid, mass.sum(axis=(0, 2)))


@pytest.mark.parametrize("df", [None, 4])
def test_points_together_have_the_densities_of_each_alone(df):
    truth = JMLS(transmat=CHAIN, obs_offset=[[0, 0], [3, 1]], R=np.eye(2), ar=0.3, D=[[1], [0]])
    u = np.random.default_rng(0).normal(size=(150, 1))
    X = np.column_stack([truth.sample(150, u, 0).observations, u, np.arange(150) // 60])
    found = fit(X, 2, n_lags=1, tied=["ar"], df=df, input_columns=2, sequence_column=3)
    own = _posterior(found, X, None)
    points = own.start + 0.2 * np.random.default_rng(0).normal(size=(5, len(own.start)))
    assert own.is_batched
    together, own.is_batched = own.log_density(points), False
    assert_allclose(together, own.log_density(points))


CASES = {
    "drivers": (DRIVEN, {"switch_on": 1, "tied": ["R"], "fixed": ["D"]}),
    "tails": (TWO.replace(df=4), {"df": "learn", "tied": ["R"]}),
    "counts": (TWO.replace(family="poisson"), {"family": "poisson"}),
    "state": (JMLS(A=0.8, Q=1, C=1, R=1), {}),
}


def rows_of(truth, n_rows=400):
    u = np.random.default_rng(0).normal(1000, 10, (n_rows, truth.n_inputs))
    X = np.hstack([truth.sample(n_rows, u, 0).observations, u])
    X[5, 0] = np.nan
    return X


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", CASES)
def test_on_a_long_series_the_draws_spread_as_the_errors_say(name):
    truth, keywords = CASES[name]
    X = rows_of(truth)
    found = fit(X, truth.n_modes, truth.n_states, input_columns=[1] * truth.n_inputs, **keywords)
    draws, key = found.sample_models(X, 200), "A" if truth.n_states else "obs_offset"
    errors, values = found.summary().standard_errors[key], draws.values[key]
    assert_allclose(values.std(axis=0), errors, rtol=0.3)
    assert abs((values.mean(axis=0) - getattr(found.model_, key)) / errors).max() < 0.6
    assert draws.diagnostics.max_r_hat < 1.1


def test_draws_have_no_units_keep_names_and_leave_the_fit_alone():
    X = pd.DataFrame(TWO.sample(150, random_state=0).observations, columns=["rate"])
    found, scaled = fit(X, 2, 0), fit(1000 * X + 5, 2, 0, n_jobs=2)
    before, draws = found.model_, pickle.loads(pickle.dumps(found.sample_models(X, 400)))
    others = scaled.sample_models(1000 * X + 5, 400).values["obs_offset"]
    assert_allclose(others, 1000 * draws.values["obs_offset"] + 5, atol=1)
    assert found.model_ is before
    assert draws.models[0].obs_names == ("rate",)
    assert (np.diff(draws.values["obs_offset"], axis=1) > 0).all()
    assert draws.to_arviz().posterior["R"].shape == (4, 100, 2, 1, 1)
    with pytest.warns(ConvergenceWarning, match="Raise n_draws"):
        found.sample_models(X, 20)


def test_too_many_parameters_are_refused():
    X = np.random.default_rng(0).normal(size=(100, 11))
    with pytest.raises(ValueError, match=r"has 77.*noise='diagonal'"):
        fit(X, 1, 0).sample_models(X)


def test_diagnostics_are_arvizs():
    import arviz

    draws = JMLS(ar=0.7, R=1).sample(2000, random_state=0).observations[:, 0]
    found = diagnose({"x": draws}, np.arange(2000) // 500)
    assert_allclose(found.ess["x"], arviz.ess(draws.reshape(4, -1)), rtol=0.05)
    assert not diagnose({"x": draws + np.arange(2000) // 500}, np.arange(2000) // 500).converged


def test_the_covariance_is_that_of_least_squares():
    rng = np.random.default_rng(0)
    u = rng.normal(3, 1, (200, 2)) @ [[1, 0.5], [0, 1]]
    y = u @ [1, -1] + rng.normal(size=200)
    summary = pickle.loads(pickle.dumps(fit(np.c_[y, u], 1, 0, input_columns=[1, 2]))).summary(0.9)
    peer = sm.OLS(y, np.c_[u, np.ones(200)]).fit()
    assert summary.parameter_names == list(summary.to_frame().index)
    own = [
        summary.parameter_names.index(k) for k in ("D[0, 0, 0]", "D[0, 0, 1]", "obs_offset[0, 0]")
    ]
    assert_allclose(summary.covariance[np.ix_(own, own)], peer.cov_params() * 197 / 200, rtol=0.01)
    assert_allclose(np.ravel(summary.intervals["obs_offset"]), peer.conf_int(0.1)[2], atol=0.01)
    assert summary.intervals["R"][0] > 0


def test_a_probabilitys_interval_is_wilsons_and_a_durations_follows():
    margin = stats.norm.ppf(0.975) * np.sqrt(0.1 * 0.9 / 20)
    assert_allclose(
        interval(np.array(0.1), margin, (0, 1)), proportion_confint(2, 20, method="wilson")
    )
    found = fit(TWO.sample(60, random_state=0).observations, 2, 0).summary().intervals
    assert 0 < found["transmat"][0].min() < found["transmat"][1].max() < 1
    assert_allclose(
        found["expected_durations"], [1 / (1 - np.diag(each)) for each in found["transmat"]]
    )


def logistic(stay, slope):
    chain = [[stay, 1 - stay], [1 - stay, stay]]
    return DRIVEN.replace(transmat=chain, switch_input=[0, slope])


def test_drivers_get_intervals_at_their_means_and_a_band():
    X = rows_of(DRIVEN)
    found = fit(X, 2, 0, input_columns=1, switch_on=1, fixed=["D"])
    summary, ax = found.summary(), plotting.plot_switching(found, X, 1)
    low, high = summary.intervals["transmat_at_means"]
    assert_allclose(summary.transmat_at_means, found.model_.transition_matrix(X[:, 1].mean()))
    corners = ax.collections[0].get_paths()[0].vertices
    at_mean = corners[abs(corners[:, 0] - X[:, 1].mean()) < 0.2, 1]
    assert_allclose([at_mean.min(), at_mean.max()], [low[0, 1], high[0, 1]], atol=0.005)
    named = fit(
        X,
        init=ParametricJMLS(logistic, {"stay": 0.8, "slope": 0.05}, {"stay": (0, 1)}),
        input_columns=1,
    ).summary()
    assert_allclose(named.transmat_at_means_errors[0, 0], named.standard_errors["stay"], rtol=0.15)
    assert_allclose(np.diag(named.covariance) ** 0.5, list(named.standard_errors.values()))
    low, high = named.intervals["expected_durations"]
    assert ((low < named.expected_durations) & (named.expected_durations < high)).all()


def test_shrinkage_gets_a_warning_and_draws_without_it():
    X = TWO.sample(150, random_state=0).observations
    search = RBPSAEMIdentifierCV(
        2, 0, n_lags=0, df=None, tied=None, shrinkage=10, random_state=0
    ).fit(X)
    with pytest.warns(UserWarning, match="pulled by shrinkage.*sample_models"):
        assert "pulled by shrinkage" in str(search.summary())
    low, high = np.quantile(search.sample_models(X, 400).values["obs_offset"], [0.01, 0.99], axis=0)
    assert ((low < TWO.obs_offset) & (high > TWO.obs_offset)).all()


@pytest.mark.parametrize("df", [None, 3])
def test_one_step_intervals_end_where_the_scores_do(df):
    model = JMLS(transmat=CHAIN, A=[0.9, 0.2], Q=1, C=1, R=0.5, obs_offset=[0, 2], df=df)
    X = np.column_stack([model.sample(40, random_state=0).observations, np.arange(40) % 2])
    fitted = JMLSFilter(model, sequence_column=1).fit(X)
    for end, score in zip(fitted.one_step(X).interval(0.9), stats.norm.interval(0.9), strict=True):
        X[-2:, :1] = end[-2:]
        assert_allclose(fitted.one_step(X).normal_scores[-2:], score, atol=1e-4)


def test_impulse_responses_are_statsmodels():
    peer = sm.tsa.VAR(
        JMLS(ar=[[[0.5, 0.3], [-0.2, 0.4]]], R=[[1, 0.5], [0.5, 2]])
        .sample(200, random_state=0)
        .observations
    ).fit(2)
    model = JMLS(ar=peer.coefs, R=peer.sigma_u)
    assert_allclose(model.impulse_response(8, 0), peer.irf(8).orth_irfs, atol=1e-12)
    assert_allclose(model.impulse_response(8, 0, orthogonal=False), peer.irf(8).irfs, atol=1e-12)


def test_switching_responses_are_the_means_of_simulated_ones():
    model = JMLS(
        transmat=CHAIN,
        A=[0.9, -0.5],
        Q=[4, 1],
        C=[1, 2],
        ar=[[0.5], [0.1]],
        R=1,
        mode_names=["calm", "wild"],
    )
    rng, modes = np.random.default_rng(0), np.zeros(100_000, int)
    x, y, means = np.array([0, 2.0]), np.array([1, 2.0]), [[1, 2]]
    for _ in range(5):
        modes = (rng.random(len(modes)) < model.transmat[modes, 1]).astype(int)
        x = model.A[modes, 0] * x
        y = model.C[modes, 0] * x + model.ar[modes, 0, 0] * y
        means.append(y.mean(axis=0))
    assert_allclose(model.impulse_response(5, "calm")[:, 0], means, atol=0.02)
    assert_allclose(model.impulse_response(5, 1, stay=True)[:, 0, 0], 0.1 ** np.arange(6))
    with pytest.raises(ValueError, match="stay=True"):
        model.replace(switch_obs=[0, 1]).impulse_response(5, 0)


def test_the_plot_of_responses_has_bands_only_from_draws():
    X = TWO.replace(ar=0.5).sample(200, random_state=0).observations
    found = fit(X, 2, n_lags=1)
    ax = plotting.plot_impulse_response(found, 6)
    assert_array_equal(ax.lines[1].get_ydata(), found.model_.impulse_response(6, 1)[:, 0, 0])
    assert not ax.collections
    assert len(plotting.plot_impulse_response(found.sample_models(X, 400)).collections) == 2


def test_transition_matrices():
    model = TWO.replace(switch_input=[0, 1], switch_obs=[0, -0.5], input_names=["u"])
    assert_allclose(model.transition_matrix(), CHAIN)
    assert_allclose(
        model.transition_matrix(2, 1), softmax(np.log(CHAIN) + np.array([0, 1.5]), axis=1)
    )
    found = model.transition_matrix(pd.DataFrame({"other": [5, 5], "u": [0, 1]}))
    assert_allclose(found[:, 0, 1], expit(np.log(1 / 9) + np.arange(2)))


def test_a_labelled_row_of_drivers_is_matched_by_name():
    model = JMLS(transmat=CHAIN, R=np.eye(2), obs_names=["a", "b"], switch_obs=[[0, 0], [1, 0]])
    assert_array_equal(
        model.transition_matrix(previous=pd.Series({"b": 0, "a": 3})),
        model.transition_matrix(previous=[3, 0]),
    )


def test_draws_keep_to_the_settings_and_the_labels_of_the_fit():
    sample = TWO.sample(150, random_state=0)
    X, found = sample.observations, RBPSAEMIdentifier(2, 0, tied=["R"], random_state=0)
    found.fit(X, modes=sample.modes).set_params(tied=None)
    with pytest.raises(ValueError, match="known modes"):
        found.sample_models(X)
    noises = found.sample_models(X, 400, modes=sample.modes).values["R"]
    assert_array_equal(noises[:, 0], noises[:, 1])


def test_a_probability_far_from_the_drivers_values_is_not_taken_as_known():
    X = rows_of(DRIVEN.replace(switch_input=[0, 1e-9]))
    low, high = fit(X, 2, 0, input_columns=1, switch_on=1).summary(0.999).intervals["transmat"]
    assert np.nanmin(high - low) > 0.9


def test_a_df_at_its_limit_leaves_the_other_errors_those_of_gaussian_noise():
    truth = JMLS(
        transmat=[[0.99, 0.01], [0.015, 0.985]],
        A=[0.95, 0.5],
        Q=[0.1, 1.0],
        C=[[1], [0.5]],
        R=0.2,
        state_offset=[0, 1.5],
    )
    X = truth.sample(1500, random_state=0).observations
    X[400:406], X[900, 0] = np.nan, np.nan
    learned = RBPSAEMIdentifier(2, 1, df="learn", random_state=0).fit(X)
    gaussian = RBPSAEMIdentifier(init=learned.model_.replace(df=None), method="em").fit(X)
    errors, expected = (each.summary().standard_errors for each in (learned, gaussian))
    assert np.isnan(errors["df"])
    assert_allclose(errors["R"][0], expected["R"][0], rtol=0.05, equal_nan=False)
