"""Learning transitions that have drivers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit, softmax
from sklearn.exceptions import ConvergenceWarning

from skjmls import JMLS, JMLSFilter, RBPSAEMIdentifier, VaryingJMLS, datasets
from skjmls._inference.parallel import workers as parallel
from skjmls._learning.parameters.slopes import PRIOR_DEVIATION
from tests.learning.test_identify import check_gradient
from tests.textbook import random_model, simulate

REGRESSION = JMLS(
    transmat=[[0.9, 0.1], [0.2, 0.8]],
    obs_offset=[-1, 1.5],
    R=[0.5, 1],
    switch_input=[[[0], [1.5]], [[-1], [0]]],
)
X = simulate(REGRESSION, 600)[0]
KEYWORDS = {"n_states": 0, "input_columns": [1], "switch_on": 1, "fixed": ["B", "D"]}


def fit(X, modes=None, **keywords):
    return RBPSAEMIdentifier(**{"random_state": 0, **KEYWORDS, **keywords}).fit(X, modes=modes)


def from_any_mode(*odds):
    return np.tile(softmax(odds), (len(odds), 1))


@pytest.fixture(scope="module")
def fitted():
    return fit(X)


@pytest.mark.parametrize(
    ("sizes", "constraints"),
    [
        ({"K": 3, "n": 0}, {}),
        ({"n": 1}, {"tied": ["switch_obs", "transmat"]}),
        ({"n": 0, "p": 1}, {"tied": ["switch_input", "switch_obs", "transmat"]}),
        ({"n": 0, "df": 5}, {"fixed": ["transmat"]}),
        ({"n": 1, "df": 5}, {"fixed": ["A", "B", "C", "D", "Q", "R"]}),
        (
            {"K": 3, "n": 0, "transmat": [[0.5, 0.5, 0], [0.2, 0.5, 0.3], [0.6, 0.4, 0]]},
            {"fixed": {"transmat": np.eye(3) > 0, "switch_obs": np.eye(3, 2) > 0}},
        ),
    ],
)
def test_the_gradient_agrees_with_differences(sizes, constraints):
    rng, K = np.random.default_rng(0), sizes.get("K", 2)
    slopes = {"switch_input": rng.normal(size=(K, K, 1)), "switch_obs": rng.normal(size=(K, K, 2))}
    model = random_model(0, q=1, **sizes, **slopes)
    identifier = RBPSAEMIdentifier(init=model, stickiness=2, **constraints)
    check_gradient(identifier, simulate(model, 80, gaps=0.1)[0], atol=1e-5)


def test_the_fit_and_its_errors_are_those_of_a_plain_filter(fitted):
    y, u = X.T

    def log_likelihoods(points):
        (a, b, c, d), means, variances = points.T[:4], points[:, 4:6], points[:, 6:]
        up, down = expit(a + b * u[:, None]), expit(c + d * u[:, None])
        density = np.exp(-((y[:, None, None] - means) ** 2) / variances / 2)
        density /= np.sqrt(2 * np.pi * variances)
        high, total = fitted.model_.startprob[1], 0.0
        for t in range(len(y)):
            high = (1 - high) * up[t] + high * (1 - down[t]) if t else high
            mass = (1 - high) * density[t, :, 0] + high * density[t, :, 1]
            high, total = high * density[t, :, 1] / mass, total + np.log(mass)
        return total

    def slope(point, h=1e-4):
        values = log_likelihoods(point + h * np.vstack([np.eye(8), -np.eye(8)]))
        return (values[:8] - values[8:]) / (2 * h)

    model, errors = fitted.model_, fitted.summary().standard_errors
    odds = np.log(model.transmat[[0, 1], [1, 0]] / np.diag(model.transmat))
    slopes = model.switch_input[[0, 1], [1, 0], 0]
    point = np.r_[np.c_[odds, slopes].ravel(), model.obs_offset[:, 0], model.R[:, 0, 0]]
    assert log_likelihoods(point[None])[0] == pytest.approx(fitted.score(X) * len(X))
    curvature = np.array([slope(point - h) - slope(point + h) for h in 1e-3 * np.eye(8)]) / 2e-3
    cov = np.linalg.inv(curvature)
    assert slope(point) @ cov @ slope(point) / 2 < 0.03  # what a Newton step would gain
    found = np.r_[errors["switch_input"][[0, 1], [1, 0], 0], errors["obs_offset"][:, 0]]
    assert_allclose(found, np.sqrt(np.diag(cov))[[1, 3, 4, 5]], 0.02)


def test_counts_references_and_the_summary(fitted):
    assert fitted.n_parameters_ == 8
    assert_array_equal(fitted.model_.switch_input[[0, 1], [0, 1]], 0)
    assert not fitted.model_.D.any()
    assert not fitted.model_.switch_obs.any()
    text = str(fitted.summary())
    assert "switch_input[0, 1, 0]" in text
    assert "switch_input[0, 0, 0]" not in text


def test_units_do_not_matter(fitted):
    moved = X * [1e-5, 1e7] + [3.0, 2e8]
    other = fit(moved)
    assert_allclose(other.predict_proba(moved), fitted.predict_proba(X), atol=1e-3)
    assert_allclose(other.model_.switch_input * 1e7, fitted.model_.switch_input, 1e-3)


def test_separable_switching_gives_the_penalised_logistic_regression():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 300)
    modes = 1 * (u > 0.3)
    rows = np.column_stack([20 * modes + rng.normal(size=300), u])
    identifier = fit(rows, tied=["transmat", "switch_input"], transition_prior=0, tol=1e-9)

    spread = np.ptp(np.quantile(u, [0.05, 0.95])) / 3.29

    def loss(point):
        margins = (point[0] + point[1] * u[1:]) * (2 * modes[1:] - 1)
        return np.logaddexp(0, -margins).sum() + (point[1] * spread / PRIOR_DEVIATION) ** 2 / 4

    odds, slope = minimize(loss, [0, 1]).x
    assert identifier.converged_
    assert identifier.n_parameters_ == 6
    assert_allclose(identifier.model_.switch_input[..., 0], [[0, slope]] * 2, 0.01)
    assert_allclose(np.diff(np.log(identifier.model_.transmat)), [[odds]] * 2, 0.01)


def test_a_cold_start_finds_a_saturation_that_no_chain_shows():
    model = JMLS(
        transmat=from_any_mode(-14, 0, -14),
        switch_input=[-20, 0, 20],
        D=[0, 1, 0],
        obs_offset=[-0.7, 0, 0.7],
        R=0.03,
    )
    rows, keywords = simulate(model, 200)[0], {"fixed": None, "tied": ["transmat", "switch_input"]}
    identifier = fit(rows, n_modes=3, method="em", **keywords)
    from_truth = fit(rows, init=model, method="em", **keywords)
    assert identifier.score(rows) == pytest.approx(from_truth.score(rows), abs=1e-3)
    assert_allclose(identifier.model_.D.ravel(), [0, 1, 0], atol=0.15)
    assert_array_equal(identifier.model_.switch_input[:, 0], 0)


def test_a_threshold_autoregression_by_name_with_gaps():
    model = JMLS(transmat=from_any_mode(0, 0), ar=[[0.7], [-0.6]], R=1, switch_obs=[0, 6])
    frame = pd.DataFrame({"y": simulate(model, 400, gaps=0.02)[0][:, 0] + 5})
    tied = ["transmat", "switch_obs"]
    found = RBPSAEMIdentifier(n_lags=1, switch_on="y", tied=tied, random_state=0).fit(frame).model_
    threshold = -np.diff(np.log(found.transmat[0])) / np.diff(found.switch_obs[0, :, 0])
    assert threshold == pytest.approx(5, abs=0.4)
    assert_allclose(np.sort(found.ar.ravel()), [-0.6, 0.7], atol=0.3)


def test_durations_count_only_the_rows_that_follow_a_mode():
    model = JMLS(transmat=from_any_mode(0, 0), obs_offset=[-1, 1.5], R=0.5, switch_obs=[0, 4])
    drawn = model.sample(4000, random_state=0)
    held = RBPSAEMIdentifier(init=model, method="em", fixed=["transmat", "switch_obs"])
    leaving = np.bincount(drawn.modes[:-1], np.diff(drawn.modes) != 0)
    expected = np.bincount(drawn.modes) / leaving
    assert_allclose(held.fit(drawn.observations).summary().expected_durations, expected, 0.15)


def test_zeros_and_fixed_slopes_stay():
    ring = 0.8 * np.eye(3) + 0.2 * np.roll(np.eye(3), 1, axis=1)
    slopes = np.roll(np.eye(3), 1, axis=1)[..., None] * 1.2345
    model = JMLS(transmat=ring, obs_offset=[-3, 0, 3], R=1, switch_input=slopes)
    held = np.zeros((3, 3, 1), bool)
    held[0] = True
    fixed = {"D": True, "switch_input": held}
    identifier = fit(simulate(model, 500)[0], init=model, switch_on=None, fixed=fixed, method="em")
    assert_array_equal(identifier.model_.transmat > 0, ring > 0)
    assert_array_equal(identifier.model_.switch_input[0], slopes[0])
    errors = np.nan_to_num(identifier.summary().standard_errors["switch_input"])
    assert (abs(identifier.model_.switch_input - slopes) <= 3 * errors).all()
    assert identifier.n_parameters_ == 3 + 3 + 3 + 2


@pytest.mark.parametrize("method", ["em", "psaem"])
def test_blocks_of_sequences_and_both_methods_agree(method, monkeypatch):
    panel = np.column_stack([X, np.arange(len(X)) // 150])
    keywords = {"sequence_column": 2, "init": REGRESSION, "max_iter": 25, "step_delay": 10}
    whole = fit(panel, method="em", **keywords).model_
    monkeypatch.setattr(parallel, "BLOCK_ROWS", 300)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = fit(panel, method=method, **keywords).model_
    assert_allclose(found.switch_input, whole.switch_input, atol=1e-6 if method == "em" else 0.15)


def test_warm_starts_labels_and_varying_models(fitted):
    resumed = fit(X, switch_on=None, warm_start=True, n_init=1).set_params(switch_on=[1]).fit(X)
    assert_allclose(resumed.model_.switch_input, fitted.model_.switch_input, atol=0.01)
    labels = np.where(abs(X[:, 0]) > 2, X[:, 0] < 0, -1)
    swapped = fit(X, labels, n_init=1).model_
    assert_allclose(swapped.switch_input[::-1, ::-1], fitted.model_.switch_input, atol=0.15)
    init = VaryingJMLS(REGRESSION.replace(switch_input=None), R=lambda u: 0.7 + 0 * u[:, 0])
    varying = fit(X, init=init, fixed=["R"], method="em").model_
    assert_allclose(varying.base.switch_input, fitted.model_.switch_input, atol=0.3)


def test_a_constant_driver_is_named_and_not_counted():
    rows = np.column_stack([X, np.full(len(X), 7.0)])
    with pytest.warns(UserWarning, match="column 2 is constant"):
        identifier = fit(rows, input_columns=[1, 2], switch_on=[1, 2], n_init=1)
    assert identifier.n_parameters_ == 8
    with pytest.warns(UserWarning, match="all NaN"):
        assert fit(rows * [1, 1, np.nan], switch_on=[1, 2], n_init=1).n_parameters_ == 8


@pytest.mark.parametrize(
    ("switch_on", "message"),
    [
        ("u", "no column names"),
        ([1, -2], "appears twice"),
        (2, "sequence_column"),
        (5, "names or positions"),
        (True, "names or positions"),
        (0.5, "names or positions"),
    ],
)
def test_a_bad_switch_on_is_refused(switch_on, message):
    with pytest.raises(ValueError, match=message):
        fit(np.column_stack([X, 0 * X[:, 0]]), sequence_column=2, switch_on=switch_on)


def test_one_mode_has_nothing_to_drive():
    with warnings.catch_warnings(action="error"):
        assert fit(X, n_modes=1).n_parameters_ == 2


def test_filardos_model_scores_as_published():
    data = datasets.load_us_production(as_frame=True)
    assert data.X.shape == (518, 2)
    assert data.X.index.freqstr == "MS"
    scores = JMLSFilter(data.model, input_columns="leading").fit(data.X).score_samples(data.X)
    assert scores[4:].sum() == pytest.approx(-586.5718, abs=1.0)  # exact, given the first 4 rows


def test_a_model_learned_on_the_oval_keeps_to_the_track():
    data = datasets.make_oval(900, random_state=0)
    fixed = ["A", "state_offset", "Q", "C", "R", "obs_offset"]
    init = data.model.replace(switch_obs=None, transmat=0.9 * np.eye(4) + 0.025, startprob=None)
    tied = ["transmat", "switch_obs"]
    identifier = RBPSAEMIdentifier(
        init=init.replace(init_cov=None), fixed=fixed, tied=tied, switch_on=range(10), method="em"
    )
    laps = identifier.fit(data.X).model_.sample(600, random_state=0).states
    assert abs(laps).max() < 6
    assert np.count_nonzero(np.diff(laps[:, 0] > 0)) >= 6
