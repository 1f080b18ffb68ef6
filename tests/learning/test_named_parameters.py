"""``ParametricJMLS``, fitted by the identifier."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skjmls import JMLS, JMLSFilter, ParametricJMLS, RBPSAEMIdentifier, datasets, models

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POSITIVE = (0, None)
Y = np.random.default_rng(0).normal(3, 2, (200, 1))


def normal(mean, std):
    return JMLS(obs_offset=mean, R=std**2)


def two_levels(means, std=1.0):
    return JMLS(transmat=models.sticky(2, 0.9), obs_offset=means, R=std**2)


NORMAL = ParametricJMLS(normal, {"mean": 0, "std": 1}, {"std": POSITIVE})
LEVELS = two_levels([0, 4]).sample(150, random_state=0)


def fit(family, X=Y, modes=None, **parameters):
    return RBPSAEMIdentifier(init=family, **parameters).fit(X, modes=modes)


@pytest.mark.parametrize(
    ("bounds", "unit"),
    [({"mean": (-1, 9)}, 1), ({"mean": (None, 9)}, 1), ({}, 1), ({}, 1e-7), ({}, 1e7)],
)
def test_a_normal_sample_has_its_textbook_estimates_and_errors(bounds, unit):
    X = unit * Y
    found = fit(ParametricJMLS(normal, {"mean": 0, "std": 1}, {"std": POSITIVE, **bounds}), X)
    assert_allclose([*found.params_.values()], [X.mean(), X.std()], rtol=1e-3)
    errors = found.summary().standard_errors
    assert_allclose([*errors.values()], X.std() / np.sqrt([200, 400]), rtol=2e-3)
    assert found.model_ == normal(**found.params_)
    assert (found.converged_, found.n_parameters_) == (True, 2)
    assert found.history_[-1] == pytest.approx(found.score(X))
    assert found.bic(X) == pytest.approx(2 * np.log(200) - 400 * found.score(X))


def test_an_array_of_coefficients_is_least_squares():
    rng = np.random.default_rng(1)
    u = rng.normal(size=(120, 10)) + rng.normal(size=(120, 1))
    y = u @ np.arange(10) + rng.normal(size=120)
    family = ParametricJMLS(
        lambda slopes: JMLS(D=slopes.reshape(1, -1) ** 3, R=1), {"slopes": np.ones((2, 5))}
    )
    y += u.sum(axis=1)
    found = fit(family, np.column_stack([u, y]), input_columns=range(10))
    slopes, errors = found.params_["slopes"], found.summary().standard_errors["slopes"]
    assert_allclose(slopes.ravel() ** 3, np.linalg.lstsq(u, y)[0], atol=1e-3)
    assert_allclose(
        (3 * slopes**2 * errors).ravel() ** 2, np.diag(np.linalg.inv(u.T @ u)), rtol=0.01
    )
    assert "slopes[1, 4]" in repr(found.summary())


@pytest.mark.parametrize(("drift", "init_cov"), [(1e-9, 1e12), (1e6, 1e12), (1e-3, None)])
def test_the_nile_from_far_away(drift, init_cov):
    def level(drift, noise):
        return JMLS(A=1, Q=drift, C=1, R=noise, init_cov=init_cov)

    family = ParametricJMLS(
        level, {"drift": drift, "noise": 1}, {"drift": POSITIVE, "noise": POSITIVE}
    )
    assert_allclose([*fit(family, datasets.load_nile().X).params_.values()], [1469.1, 15099], 5e-3)


def test_lags_of_a_drifting_series_are_least_squares():
    X = datasets.load_us_gnp().X.cumsum(axis=0)
    start, bounds = {"ar": [0, 0], "R": 1}, {"R": POSITIVE}
    found = fit(ParametricJMLS(JMLS, start, bounds), X).params_
    assert_allclose(found["ar"], np.linalg.lstsq(np.hstack([X[1:-1], X[:-2]]), X[2:, 0])[0], 2e-3)


def test_a_fit_does_not_leap_over_the_nearest_peak():
    def build(angle):
        return normal(3 * np.sin(angle) ** 4, 2)

    found = fit(ParametricJMLS(build, {"angle": 0.4}), Y - 1)
    assert found.params_["angle"] == pytest.approx(np.arcsin(((Y.mean() - 1) / 3) ** 0.25), 1e-3)


def test_three_ways_to_set_df():
    X = np.random.default_rng(2).standard_t(3, (300, 1))
    df, mean, scale = stats.t.fit(X)
    learned = fit(NORMAL, X, df="learn")
    assert_allclose([learned.model_.df, *learned.params_.values()], [df, mean, scale], atol=5e-3)
    assert (learned.n_parameters_, list(learned.summary().params)) == (3, ["mean", "std", "df"])

    def student(mean, std, df):
        return normal(mean, std).replace(df=df)

    family = ParametricJMLS(student, {**NORMAL.start, "df": 9}, {"std": POSITIVE, "df": (1, None)})
    named = fit(family, X).summary()
    assert named.params["df"] == pytest.approx(df, abs=5e-3)
    assert_allclose(named.standard_errors["df"], learned.summary().standard_errors["df"], 0.01)
    held = fit(NORMAL, X, df=8)
    assert_allclose([held.model_.df, *held.params_.values()], stats.t.fit(X, f0=8), atol=2e-3)
    with pytest.raises(ValueError, match="df is also a parameter of build"):
        fit(family, X, df="learn")
    with pytest.raises(ValueError, match="build sets df"):
        fit(ParametricJMLS(lambda nu: student(0, 1, nu), {"nu": 4}), X, df=5)


def test_continuous_time_with_gaps_and_sequences():
    def build(pull):
        return models.continuous_time(A=-pull, Q=1, C=1, R=0, init_cov=1)

    rng = np.random.default_rng(3)
    X = pd.DataFrame({"dt": rng.uniform(0.1, 2, 120), "id": np.arange(120) // 60})
    X["y"] = build(0.5).sample(120, X[["dt"]], rng).observations
    X.loc[[7, 30, 31], "y"] = np.nan
    found = fit(ParametricJMLS(build, {"pull": 2}), X, input_columns="dt", sequence_column="id")
    seen = X.assign(time=X["dt"].cumsum()).dropna().groupby("id")
    pulls, steps = np.linspace(0.1, 2, 1901)[:, None], seen["time"].diff().to_numpy()
    mean, std = np.exp(-pulls * steps), np.sqrt(-np.expm1(-2 * pulls * steps) / (2 * pulls))
    scores = stats.norm.logpdf(X["y"].dropna(), mean * seen["y"].shift().to_numpy(), std)
    assert found.params_["pull"] == pytest.approx(pulls[np.nansum(scores, 1).argmax(), 0], abs=2e-3)
    assert (found.model_.obs_names, found.model_.input_names) == (("y",), ("dt",))


def test_known_modes_give_each_group_its_mean():
    X, names = LEVELS.observations, np.array(["b", "a"])[LEVELS.modes]
    found = fit(ParametricJMLS(two_levels, {"means": [0, 0]}), X, names)
    assert found.model_.mode_names == ("a", "b")
    assert_allclose(found.params_["means"], [X[names == k].mean() for k in "ab"], atol=1e-3)


def test_restarts_leave_a_saddle_whatever_the_workers():
    family, X = ParametricJMLS(two_levels, {"means": [2, 2]}), LEVELS.observations
    with pytest.warns(UserWarning, match="try another start"):
        fit(family, X)
    serial = fit(family, X, n_init=3, random_state=0)
    assert_allclose(np.sort(serial.params_["means"]), [0, 4], atol=0.3)
    assert fit(family, X, n_init=3, random_state=0, n_jobs=2).model_ == serial.model_


def test_a_value_at_its_bound_says_so():
    family = ParametricJMLS(normal, {"mean": 0, "std": 1}, {"mean": (None, 2), "std": POSITIVE})
    with pytest.warns(UserWarning, match="at a bound of mean"):
        summary = fit(family).summary()
    std = np.sqrt(np.mean((Y - 2) ** 2))
    assert_allclose([*summary.params.values()], [2, std], rtol=1e-3)
    assert_allclose([*summary.standard_errors.values()], [np.nan, std / 20], rtol=5e-3)
    assert "at a bound" in repr(summary).split("\nmean")[1].splitlines()[0]


def test_a_deviation_of_zero_does_not_spoil_the_other_errors():
    def level(drift, noise):
        return JMLS(A=1, Q=drift**2, C=1, R=noise**2, init_cov=1e6)

    summary = fit(ParametricJMLS(level, {"drift": 1, "noise": 1})).summary()
    assert abs(summary.params["drift"]) < 1e-3
    assert summary.standard_errors["noise"] == pytest.approx(Y.std(ddof=1) / 398**0.5, rel=5e-3)


def walled(refuses):
    def build(mean, std):
        if refuses(mean, std):
            raise RuntimeError("no")
        return normal(mean, std)

    return ParametricJMLS(build, NORMAL.start, NORMAL.bounds)


def test_a_wall_holds_one_value_and_lets_the_rest_go_on():
    with pytest.warns(UserWarning, match="build refuses to move mean"):
        found = fit(walled(lambda mean, std: mean > 2))
    assert_allclose([*found.params_.values()], [2, np.sqrt(np.mean((Y - 2) ** 2))], rtol=1e-3)
    assert found.summary().remarks["mean"] == "at a wall"


def test_a_slanting_wall_is_not_taken_for_a_peak():
    with pytest.warns(UserWarning, match="refuses to move mean, std") as caught:
        assert not fit(walled(lambda mean, std: mean + std > 4)).converged_
    assert caught[0].category is ConvergenceWarning


def test_what_is_not_identified_says_so_and_is_not_counted():
    def build(a, b, std):
        return normal(a * b, std[0])

    family = ParametricJMLS(build, {"a": 1, "b": 2, "std": [1, 7]}, {"std": POSITIVE})
    with pytest.warns(UserWarning, match=r"do not identify a, b, std\[1\]"):
        found = fit(family)
    errors = found.summary().standard_errors
    assert found.n_parameters_ == 2
    assert found.params_["a"] * found.params_["b"] == pytest.approx(Y.mean(), rel=1e-3)
    assert_allclose(found.params_["std"], [Y.std(), 7], rtol=1e-3)
    assert_allclose([errors["a"], *errors["std"]], [np.nan, Y.std() / 20, np.nan], rtol=5e-3)


def test_iterations_run_out_and_a_warm_start_goes_on():
    identifier = RBPSAEMIdentifier(init=NORMAL, max_iter=2, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        first = identifier.fit(Y).history_
    assert (identifier.converged_, identifier.n_iter_) == (False, 2)
    assert identifier.set_params(max_iter=50).fit(Y).history_[0] >= first[-1]
    assert identifier.fit(Y).n_iter_ == 1
    with pytest.raises(ValueError, match="warm_start cannot go on"):
        identifier.set_params(init=ParametricJMLS(lambda m: normal(m, 1), {"m": 0})).fit(Y)
    assert "mean" in identifier.params_
    identifier.set_params(init=normal(0, 1), method="em").fit(Y)
    assert not hasattr(identifier, "params_")


def test_clones_pickles_and_searches():
    found = fit(NORMAL)
    restored = pickle.loads(pickle.dumps(found))
    assert restored.init == clone(found).init == NORMAL != NORMAL.replace(mean=1)
    assert hash(restored.init) == hash(NORMAL)
    assert repr(restored.summary()) == repr(found.summary())
    assert JMLSFilter(RBPSAEMIdentifier(init=NORMAL)).fit(Y).model_ == found.model_
    levels = ParametricJMLS(two_levels, {"means": [1, 3]})
    search = GridSearchCV(found, {"init": [NORMAL, levels]}, cv=TimeSeriesSplit(2))
    assert search.fit(LEVELS.observations).best_params_["init"] == levels


def test_a_build_that_has_changed_since_the_fit_gives_no_errors():
    std = 2
    found = fit(ParametricJMLS(lambda mean: normal(mean, std), {"mean": 0}))
    std = 3
    with pytest.warns(UserWarning, match="build no longer gives"):
        assert np.isnan(found.summary().standard_errors["mean"])


def test_build_cannot_spoil_the_values():
    def build(means):
        means += 1
        return two_levels(means)

    family = ParametricJMLS(build, {"means": [0, 3]})
    assert_allclose(fit(family, LEVELS.observations).params_["means"], [-1, 3], atol=0.3)
    assert_array_equal(family.start["means"], [0, 3])


@pytest.mark.parametrize(
    "parameter",
    [
        {"fixed": ["R"]},
        {"tied": "R"},
        {"noise": "diagonal"},
        {"method": "psaem"},
        {"n_particles": 9},
        {"stickiness": 5},
        {"noise_prior": 1},
        {"expected_duration": 9},
        {"shrinkage": 1},
    ],
    ids=lambda parameter: next(iter(parameter)),
)
def test_what_cannot_apply_is_refused(parameter):
    with pytest.raises(ValueError, match=f"^{next(iter(parameter))}=.* does not apply"):
        fit(NORMAL, **parameter)


def grows(mean, std):
    return normal(mean, std) if mean < 1 else two_levels([mean, 0], std)


@pytest.mark.parametrize(
    ("build", "start", "bounds", "message"),
    [
        (lambda a: 1 / a, {"a": 0}, None, "At the start, a=0, build raised ZeroDivisionError"),
        (normal, {"mean": 0}, None, "build raised TypeError.*'std'"),
        (lambda a: None, {"a": 0}, None, "or a NonlinearJMLS, but at a=0 it returned NoneType"),
        (grows, NORMAL.start, None, "n_modes=1 at the start and n_modes=2 at mean="),
        (lambda a, b: normal(a, 1), {"a": 0, "b": 1}, None, "build ignores b"),
        (lambda a: JMLS(A=1, Q=a, C=1, R=0, init_cov=0), {"a": 1}, None, "start.*no likelihood"),
        (lambda a: JMLS(R=a * np.eye(2)), {"a": 1}, None, "needs 2 observation column"),
        (normal, {"mean": np.nan, "std": 1}, None, r"start\['mean'\] must hold finite"),
        (normal, {}, None, "start must map"),
        (normal, NORMAL.start, {"sd": POSITIVE}, "bounds names 'sd'"),
        (normal, NORMAL.start, {"std": 0}, r"must be a pair \(low, high\)"),
        (normal, NORMAL.start, {"std": (1, 1)}, "low < high"),
        (normal, NORMAL.start, {"mean": POSITIVE}, "mean=0 is not strictly inside"),
    ],
)
def test_a_faulty_family_is_told_the_cause(build, start, bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(ParametricJMLS(build, start, bounds))


def test_sizes_must_agree_with_the_family():
    with pytest.raises(ValueError, match="n_modes=3, but init has n_modes=1"):
        fit(NORMAL, n_modes=3)
