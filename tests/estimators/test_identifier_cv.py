import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

from skjmls import (
    JMLS,
    JMLSFilter,
    PMCExactFilter,
    RBPSAEMIdentifier,
    RBPSAEMIdentifierCV,
    TripletSmoother,
    models,
)
from skjmls._core.table.series import Series
from skjmls._inference.parallel import processes
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.reporting import findings
from skjmls._learning.selecting import fold_fits, folds

LEVELS = JMLS(transmat=models.sticky(3, 0.95), obs_offset=[0, 5, 10], R=1)
X = LEVELS.sample(400, random_state=0).observations
NARROW = {
    "n_states": 0,
    "n_lags": 0,
    "df": None,
    "tied": None,
    "shrinkage": 0.0,
    "noise_prior": 0.01,
    "transition_prior": 0.01,
    "random_state": 0,
}


def search(**keywords):
    return RBPSAEMIdentifierCV(**NARROW | keywords)


def test_white_noise_gets_one_mode_and_nothing_else():
    found = RBPSAEMIdentifierCV(random_state=0).fit(np.random.default_rng(0).normal(size=(200, 1)))
    assert (found.model_.n_modes, found.n_parameters_, found.best_params_["df"]) == (1, 2, None)


def test_outliers_are_tails_and_not_modes():
    truth = JMLS(transmat=models.sticky(2, 0.96), ar=[[0.8], [-0.6]], R=1, df=3)
    y = truth.sample(4600, random_state=1).observations
    found = search(n_lags=[0, 1, 2], df="auto", tied=[None, ["R"]]).fit(y[:600])
    chosen = {name: found.best_params_[name] for name in ("n_modes", "n_lags", "df", "tied")}
    assert chosen == {"n_modes": 2, "n_lags": 1, "df": "learn", "tied": ["R"]}
    assert found.score(y[600:]) > JMLSFilter(truth).fit(y).score(y[600:]) - 0.03


def test_a_state_is_chosen_when_lags_cannot_stand_in():
    y = JMLS(A=0.95, Q=1, C=np.ones((4, 1)), R=4 * np.eye(4)).sample(300, None, 0).observations
    found = search(n_modes=1, n_states=[0, 1, 2], n_lags=[0, 1, 2]).fit(y)
    assert (found.model_.n_states, found.model_.n_lags) == (1, 0)


def test_the_scores_are_those_of_rows_that_the_fit_did_not_see():
    results = search(n_modes=1, cv=TimeSeriesSplit(3)).fit(X).cv_results_
    for k, (train, test) in enumerate(TimeSeriesSplit(3).split(X)):
        expected = stats.norm.logpdf(X[test], X[train].mean(), X[train].std()).mean()
        assert_allclose(results[f"split{k}_test_score"], expected, atol=1e-3)


def test_no_lag_reaches_across_held_out_rows():
    series = Series.of(np.arange(12.0)[:, None], np.empty((12, 0)))
    middle = folds.default_folds(series, 3)[1]
    assert_array_equal(middle.test, [4, 5, 6, 7])
    assert_array_equal(folds.training_rows(series, middle.train).age, [0, 1, 2, 3] * 2)


def test_it_does_not_advise_against_its_own_choice(monkeypatch):
    monkeypatch.setattr(findings, "_sparse_modes", lambda *arguments: ([0], []))
    with pytest.warns(UserWarning, match="Lower n_modes"):
        search(n_modes=3).fit(X)
    with warnings.catch_warnings(action="error"):
        assert search(n_modes=[2, 3]).fit(X).model_.n_modes == 3


def test_skipped_dates_get_one_warning():
    frame = pd.DataFrame(X, index=pd.date_range("2020", periods=len(X))).drop("2020-02-01")
    with pytest.warns(UserWarning, match="asfreq") as caught:
        search(n_modes=1).fit(frame)
    assert len(caught) == 1


def test_whole_sequences_are_held_out_when_there_are_enough():
    age = np.concatenate([np.arange(n) for n in (30, 10, 20, 25, 15)])
    series = Series.of(np.zeros((100, 1)), np.empty((100, 0)), age)
    tests = [fold.test for fold in folds.default_folds(series, 4)]
    assert_array_equal(np.sort(np.concatenate(tests)), np.arange(100))
    assert [len(test) for test in tests] == [30, 25, 20, 25]
    assert all(age[test[0]] == 0 for test in tests)


def test_the_results_read_as_a_frame_and_the_search_acts_as_its_best():
    frame = pd.DataFrame({"speed": X[:, 0]}, index=pd.date_range("2020", periods=len(X)))
    found = pickle.loads(pickle.dumps(search().fit(frame)))
    results, best = pd.DataFrame(found.cv_results_), found.best_estimator_
    assert results.loc[found.best_index_, "params"] == found.best_params_
    assert results.loc[found.best_index_, "mean_test_score"] == found.best_score_
    assert found.best_params_["n_modes"] == 3
    assert results.param_n_modes.max() == 4
    assert isinstance(best, RBPSAEMIdentifier)
    assert best.get_params().items() >= found.best_params_.items()
    assert_array_equal(found.predict_proba(frame), best.predict_proba(frame))
    assert (found.bic(frame), found.aic(frame)) == (best.bic(frame), best.aic(frame))
    assert str(found.summary()) == str(best.summary())
    assert found.model_.obs_names == ("speed",)
    assert_allclose(found.score(frame), RBPSAEMIdentifier(3, 0).fit(frame).score(frame), atol=1e-4)


def test_a_loser_is_dropped_early():
    results = search(n_modes=3, tied=[None, ["obs_offset", "R"]]).fit(X).cv_results_
    assert results["status"].tolist() == ["finished", "dropped"]
    assert np.isnan(results["split1_test_score"][1])
    assert results["rank_test_score"].tolist() == [1, 2]


def test_a_failure_is_recorded(monkeypatch):
    def breaks_with_two(options, *rest, identify=fold_fits.find_optimum):
        if options.n_modes == 2:
            raise np.linalg.LinAlgError("no luck")
        return identify(options, *rest)

    monkeypatch.setattr(fold_fits, "find_optimum", breaks_with_two)
    found = search(n_modes=[1, 2, 3]).fit(X)
    assert found.cv_results_["status"].tolist() == ["finished", "failed", "finished"]
    assert found.cv_results_["error"][1] == "no luck"
    assert found.model_.n_modes == 3
    with pytest.raises(ValueError, match=r"Every candidate failed.*n_modes=2.*no luck"):
        search(n_modes=2).fit(X)


def test_workers_change_nothing_and_the_bar_counts_fits(capsys):
    serial = search(n_modes=[2, 3], verbose=True).fit(X)
    assert "9fit" in capsys.readouterr().err
    with parallel_config("threading"):
        parallel = search(n_modes=[2, 3], n_jobs=2).fit(X)
    assert parallel.model_ == serial.model_
    assert_array_equal(*(each.cv_results_["mean_test_score"] for each in (serial, parallel)))


def test_interleaved_sequences_with_gaps_inputs_and_names():
    rng = np.random.default_rng(0)
    truth = JMLS(transmat=models.sticky(2, 0.95), ar=[[0.7], [0.7]], D=[2, -2], R=0.3)
    u = rng.normal(size=(400, 1))
    sample = truth.sample(400, u, rng)
    frame = pd.DataFrame(
        {"y": sample.observations[:, 0], "u": u[:, 0], "id": np.arange(400) // 100}
    )
    frame.loc[::37, "y"] = np.nan
    frame["mode"] = np.where(np.arange(400) % 20, None, np.array(["up", "down"])[sample.modes])
    frame = frame.iloc[np.arange(400).reshape(4, 100).T.ravel()]
    names = frame.pop("mode")
    found = search(n_lags=[0, 1], cv=GroupKFold(2), input_columns=["u"], sequence_column="id")
    model = found.fit(frame, modes=names).model_
    assert (model.mode_names, model.n_lags) == (("down", "up"), 1)
    assert_allclose(model.D.ravel(), [-2, 2], atol=0.2)


@pytest.mark.parametrize("kind", [JMLSFilter, PMCExactFilter, TripletSmoother])
def test_other_estimators_take_it_as_their_model(kind):
    y = JMLS(A=0.9, Q=1, C=1, R=1).sample(200, random_state=0).observations
    open_ones = {} if kind is JMLSFilter else {"n_lags": "auto", "df": "auto"}
    estimator = kind(search(n_modes=1, n_states=1, cv=2, **open_ones)).fit(y)
    assert estimator.identifier_.best_params_["n_lags"] == 0
    assert_allclose(estimator.identifier_.model_.A, 0.9, atol=0.1)
    assert estimator.transform(y).shape == (200, 1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n_modes": []}, "empty list"),
        ({"n_modes": [1, 0]}, "'n_modes' parameter"),
        ({"df": [None, "heavy"]}, "'df' parameter"),
        ({"tied": ["sigma"]}, "sigma"),
        ({"tied": [None, ["sigma"]]}, "sigma"),
        ({"cv": KFold(shuffle=True)}, "scatters the rows"),
        ({"cv": GroupKFold()}, "set sequence_column"),
        ({"cv": 1}, "'cv' parameter"),
    ],
)
def test_bad_settings_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        search(**keywords).fit(X)


def test_lags_do_not_hide_the_levels():
    rng = np.random.default_rng(0)
    levels = np.array([[0, 0], [4, 0], [8, 1], [0, 4], [4, 5], [9, 6]])
    X = levels[np.cumsum(rng.integers(1, 6, 40)).repeat(20) % 6] + rng.normal(size=(800, 2))
    search = RBPSAEMIdentifierCV(n_states=0, n_lags=[0, 1, 2], df=None, random_state=0).fit(X)
    assert (search.model_.n_modes, search.model_.n_lags) == (6, 0)


def test_helper_processes_change_nothing():
    processes._helper(0)._loaded.result()
    serial, parallel = (search(n_modes=[1, 2, 3, 4], n_jobs=n).fit(X) for n in (1, 2))
    assert processes.n_ready(Workers(2)) == 2
    assert parallel.model_ == serial.model_
    for name in ("params", "status", "split1_test_score"):
        assert_array_equal(parallel.cv_results_[name], serial.cv_results_[name])


def test_no_state_is_tried_where_the_modes_leave_white_residuals():
    truth = JMLS(transmat=[[0.95, 0.05], [0.05, 0.95]], obs_offset=[0, 5], R=1)
    found = RBPSAEMIdentifierCV(random_state=0).fit(truth.sample(400, random_state=0).observations)
    assert found.model_.n_modes == 2
    assert not found.cv_results_["param_n_states"].any()
