"""``ar`` and ``df`` in the model: shapes, defaults, simulation, files and refusals."""

import json
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    PairwiseJMLS,
    PMCExactFilter,
    TripletSmoother,
    VaryingJMLS,
    models,
)
from tests.textbook import dense_joint, random_model

CHAIN = [[0.9, 0.1], [0.3, 0.7]]


@pytest.mark.parametrize(
    ("ar", "R", "expected"),
    [
        (0.5, 1, np.full((2, 1, 1, 1), 0.5)),
        (0.5, np.eye(2), np.tile(0.5 * np.eye(2), (2, 1, 1, 1))),
        ([0.5, 0.2], [1, 2], np.reshape([0.5, 0.2, 0.5, 0.2], (2, 2, 1, 1))),
        ([[0.5, 0.2], [0.1, 0]], 1, np.reshape([0.5, 0.2, 0.1, 0], (2, 2, 1, 1))),
        (np.full((2, 3, 3), 0.1), 1, np.full((2, 2, 3, 3), 0.1)),
        (np.full((2, 1, 3, 3), 0.1), 1, np.full((2, 1, 3, 3), 0.1)),
        (None, 1, np.empty((2, 0, 1, 1))),
    ],
)
def test_shapes_of_ar(ar, R, expected):
    model = JMLS(transmat=CHAIN, ar=ar, R=R)
    assert_array_equal(model.ar, expected, strict=True)
    assert (model.n_lags, model.n_states) == (expected.shape[1], 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ar": np.eye(2), "R": np.eye(2)}, r"ar has shape \(2, 2\).*\(p, 2, 2\)"),
        ({"ar": np.zeros((3, 2))}, r"ar has shape \(3, 2\)"),
        ({"ar": np.zeros((1, 2, 3))}, "ar has shape"),
        ({"ar": [[0.5], [np.nan]]}, "ar is not finite in mode 1"),
        ({"init_lag_mean": 1.0}, "init_lag_mean is given without ar"),
        ({"ar": 0.5, "init_lag_cov": -1}, "init_lag_cov is not positive semidefinite"),
        *(({"df": df}, "df must be one number above 1") for df in (1, np.nan, "learn", [3, 4])),
    ],
)
def test_bad_values_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        JMLS(**{"transmat": CHAIN, "R": 1, **changes})


def test_repr_equality_and_replace():
    plain = JMLS(transmat=CHAIN, R=1)
    model = plain.replace(ar=[0.5], df=4)
    assert repr(model) == repr(plain)[:-1] + ", n_lags=1, df=4.0)"
    assert plain != model != model.replace(df=5)
    assert model.replace(init_lag_cov=3).replace(ar=None, df=None) == plain
    assert_allclose(model.replace(ar=[0.8]).init_lag_cov, 1 / 0.36)
    assert_allclose(model.replace(ar=[1.0]).init_lag_cov, 1e7)


def test_the_default_presample_has_the_moments_of_a_long_run():
    model = random_model(0, n=1, p=2, init_lag_mean=None, init_lag_cov=None)
    drawn = model.sample(200_000, random_state=0)
    lags = np.hstack([drawn.observations[1:-1], drawn.observations[:-2]])
    for k in range(2):
        own, deviations = lags[drawn.modes[2:] == k], np.sqrt(np.diag(model.init_lag_cov[k]))
        assert_allclose((own.mean(axis=0) - model.init_lag_mean[k]) / deviations, 0, 0, 0.03)
        gap = (np.cov(own.T) - model.init_lag_cov[k]) / np.outer(deviations, deviations)
        assert_allclose(gap, 0, 0, 0.04)


def test_data_far_outside_a_diffuse_presample_get_a_warning():
    model, y = JMLS(ar=1.0, R=1), 1e6 + np.arange(4.0)[:, None]
    with pytest.warns(UserWarning, match="init_lag_mean near the data"):
        JMLSFilter(model).fit(y).score(y)
    with warnings.catch_warnings(action="error"):
        scores = JMLSFilter(model.replace(init_lag_mean=1e6)).fit(y).score_samples(y)
    assert_allclose(scores, stats.norm.logpdf([0, 1, 1, 1], scale=np.sqrt([1e7 + 1, 1, 1, 1])))


def test_samples_follow_the_dense_law_from_the_first_row():
    model, u = random_model(1, K=1, n=1, q=1, p=2), np.arange(4.0)[:, None]
    mean, cov = dense_joint(model, [0] * 4, u)
    drawn = [model.sample(4, u, seed) for seed in range(1000)]
    values = np.array([np.append(each.states, each.observations) for each in drawn])
    white = np.linalg.solve(np.linalg.cholesky(cov), (values - mean).T)
    assert_allclose(white @ white.T / 1000, np.eye(12), 0, 0.2)
    assert_allclose(white.mean(axis=1), 0, 0, 0.15)


def test_a_row_draws_one_scale():
    y = JMLS(R=4 * np.eye(3), df=2.5).sample(5000, random_state=0).observations
    assert stats.kstest((y**2).mean(axis=1) / 4, stats.f(3, 2.5).cdf).pvalue > 0.001


def test_explosive_lags_are_reported():
    with pytest.raises(ValueError, match="ar is explosive"):
        JMLS(ar=2, R=1).sample(2000, random_state=0)


@pytest.mark.parametrize(("n", "delay"), [(0, 0), (2, 0), (2, 2)])
def test_state_space_has_the_lags_in_its_transfer_function(n, delay):
    model = random_model(2, K=1, n=n, q=1, p=2, input_delay=delay, init_lag_cov=1)
    u = np.append([0.0, 0.0], np.random.default_rng(0).normal(size=8))[:, None]
    response = dense_joint(model, [0] * 10, u)[0] - dense_joint(model, [0] * 10, 0 * u)[0]
    assert_allclose(
        signal.dlsim(model.to_state_space(), u)[1].ravel(), response[10 * n :], 0, 1e-10
    )


@pytest.mark.parametrize("given", [{}, {"init_lag_cov": 2.0}])
def test_files_and_pickles_keep_them(tmp_path, given):
    model = JMLS(transmat=CHAIN, ar=[[0.5, 0.1], [0, 0]], R=[1, 2], df=3.5, **given)
    model.save(tmp_path / "model.json")
    for copy in (JMLS.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert copy == model
        assert copy.replace(R=5) == model.replace(R=5)


def test_a_file_with_part_of_the_lags_is_refused(tmp_path):
    path = tmp_path / "model.json"
    JMLS(ar=0.5, R=1).save(path)
    document = json.loads(path.read_text())
    del document["model"]["ar"]
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="'ar' is missing"):
        JMLS.load(path)


def test_a_pickle_from_before_them_can_be_given_them():
    model, old = JMLS(transmat=CHAIN, A=0.5, Q=1, C=1, R=1), JMLS.__new__(JMLS)
    added = ("ar", "init_lag_mean", "init_lag_cov", "df")
    state = {name: value for name, value in vars(model).items() if name not in added}
    old.__setstate__(state | {"_defaults": tuple(k for k in model._defaults if k not in added)})
    assert old == model
    assert old.replace(ar=0.3) == model.replace(ar=0.3)


@pytest.mark.parametrize("change", [{"ar": 0.5}, {"df": 4}])
def test_methods_that_cannot_take_them_name_one_that_can(change):
    model, X = JMLS(A=0.5, Q=1, C=1, R=1, **change), np.ones((3, 1))
    with pytest.raises(ValueError, match=r"PMCExactFilter cannot take.*Use JMLSFilter"):
        PMCExactFilter(model).fit(X)
    with pytest.raises(ValueError, match=r"cannot take.*Use JMLSFilter"):
        PairwiseJMLS(model, 0, 0)
    with pytest.raises(ValueError, match=r"cannot take.*Use JMLSSmoother"):
        TripletSmoother(model).fit(X)
    with pytest.raises(ValueError, match=r"must be regular\. Use 'auto'"):
        JMLSSmoother(model.replace(R=0), method="data_augmentation").fit_transform(X)
    with pytest.raises(ValueError, match="Use target='modes'"):
        JMLSMapEstimator(model.replace(R=0), target="joint").fit(X)


def test_ar_can_vary_only_if_the_base_has_lags():
    with pytest.raises(ValueError, match="base needs an ar"):
        VaryingJMLS(JMLS(R=1), ar=lambda u: u)


def test_a_row_without_density_is_blamed_on_the_users_mode():
    model = JMLS(transmat=CHAIN, A=1, Q=1, C=1, R=[1, 0], init_cov=0, df=4)
    with pytest.raises(ValueError, match="In mode 1 "):
        JMLSFilter(model).fit_transform(np.ones((2, 1)))


@pytest.mark.parametrize(
    ("build", "arguments"),
    [
        (models.constant_velocity, ()),
        (models.constant_acceleration, ()),
        (models.coordinated_turn, ([0, 0.1],)),
        (models.maneuver_commands, ([[0, 0], [1, 0]],)),
        (models.level_shifts, ()),
    ],
)
def test_ready_made_models_take_df(build, arguments):
    assert build(*arguments, df=4) == build(*arguments).replace(df=4)
