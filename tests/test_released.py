"""What each release stored still opens, and what it let programs call is still there.

A folder of ``data/released`` holds files that one commit wrote: ``rows.csv`` is their data,
``expected.json`` their results, and ``interface.json`` the commit's public signatures.
"""

import importlib
import inspect
import json
import pickle
from functools import reduce
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import skjmls
from skjmls import JMLS, JMLSFilter

RELEASES = sorted((Path(__file__).parent / "data" / "released").iterdir())
ESTIMATORS = [kind for name in skjmls.__all__ if hasattr(kind := getattr(skjmls, name), "fit")]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def stored(pattern):
    paths = [path for release in RELEASES for path in sorted(release.glob(pattern))]
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.name}")


def rows_of(path):
    return pd.read_csv(path.with_name("rows.csv"))


def expected_of(path):
    return json.loads(path.with_name("expected.json").read_text("utf-8"))


def tolerance(path):
    """With a state and ``df``, the results stored by 0.2 have the error of its fixed scales."""
    return 5e-4 if path.name.startswith(("rich_filter", "rich_smoother")) else 1e-10


def unpickled(path):
    return pickle.loads(path.read_bytes())


@stored("*.joblib")
def test_a_saved_estimator_gives_its_score(path):
    estimator, X, expected = joblib.load(path), rows_of(path), expected_of(path)
    if path.name in expected:
        assert_allclose(estimator.score(X), expected[path.name], rtol=tolerance(path))
    else:  # the particle filter, whose score is near GPB2's
        assert_allclose(estimator.score(X), expected["filter.joblib"], atol=0.01)


@stored("*.joblib")
def test_a_saved_estimator_is_whole(path):
    estimator, X = joblib.load(path), rows_of(path)
    refitted = clone(estimator).fit(X)
    assert_allclose(refitted.score(X), estimator.score(X), atol=0.01)
    assert len(estimator.infer(X).to_frame()) == len(estimator.transform(X)) == len(X)
    assert type(estimator).__name__ in repr(estimator)
    assert_array_equal(pickle.loads(pickle.dumps(estimator)).predict(X), estimator.predict(X))
    if hasattr(estimator, "forecast"):
        assert len(estimator.forecast(X, 2, X[["u"]][:2].to_numpy()).to_frame()) == 2
    if hasattr(estimator, "stream"):
        assert_allclose(
            estimator.stream().update(X.iloc[0]).state_mean, estimator.infer(X).state_mean[0]
        )
    if hasattr(estimator, "summary"):
        assert "expected duration" in str(estimator.summary())
    with pytest.raises(ValueError, match="order"):
        estimator.predict(X[["u", "y"]])


@stored("*_stream.pickle")
def test_a_pickled_stream_resumes(path):
    last = rows_of(path).iloc[-1]
    update = unpickled(path).update([last["y"]], [last["u"]])
    assert_allclose(update.state_mean, expected_of(path)[path.name], rtol=tolerance(path))
    assert_array_equal(unpickled(path).update(last[["u", "y"]]).state_mean, update.state_mean)


@stored("model.*")
def test_a_stored_model_gives_the_filters_score(path, tmp_path):
    model, X = JMLS.load(path) if path.suffix == ".json" else unpickled(path), rows_of(path)
    score = JMLSFilter(model, input_columns="u").fit(X).score(X)
    assert_allclose(score, expected_of(path)["filter.joblib"], rtol=1e-10)
    assert model.mode_names == ("calm", "wild")
    assert vars(model).keys() == vars(model.replace()).keys()
    model.save(tmp_path / "again.json")
    assert JMLS.load(tmp_path / "again.json") == model == model.replace()


@stored("rich_model.*")
def test_a_stored_model_keeps_its_lags_tails_and_drivers(path):
    model = JMLS.load(path) if path.suffix == ".json" else unpickled(path)
    assert model == joblib.load(path.with_name("rich_filter.joblib")).model_
    assert (model.n_lags, bool(model.df), model.switch_input.any()) == (1, True, True)


def test_the_second_releases_results_open_whole():
    results = unpickled(RELEASES[0].with_name("0aadfea") / "results.pickle")
    assert results["infer"].obs_var is None
    assert results.keys() == {"infer", "one_step", "summary", "forecast", "paths"}
    for result in results.values():
        assert len(result.to_frame())
    lower, upper = results["forecast"].interval(0.9)
    assert ((lower < results["forecast"].obs_mean) & (results["forecast"].obs_mean < upper)).all()


def test_the_first_releases_results_open_whole():
    """These were added to the release's files by running that commit on ``rows.csv``."""
    path = RELEASES[0].with_name("462eb71") / "results.pickle"
    results, X = unpickled(path), rows_of(path).to_numpy()
    for name in ("inference", "map", "triplet"):
        assert len(results[name].to_frame()) == len(X)
    assert results["inference"].diagnostics.n_chains == 4
    assert len(results["draws"].to_frame()) == 4 * len(X)
    lower, upper = results["forecast"].interval(0.9)
    assert ((lower < results["forecast"].obs_mean) & (results["forecast"].obs_mean < upper)).all()
    assert_allclose(results["triplet smoother"].transform(X[:, :1]), results["triplet"].state_mean)
    assert_allclose(results["varying filter"].score(abs(X)), results["varying score"])


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_parameter_newer_than_the_pickle_takes_its_default(kind):
    for name, parameter in inspect.signature(kind).parameters.items():
        older = kind()
        delattr(older, name)
        assert pickle.loads(pickle.dumps(older)).get_params()[name] == parameter.default


@stored("interface.json")
def test_every_signature_still_holds(path):
    for name, released in json.loads(path.read_text("utf-8")).items():
        module, attributes = name.split(":")
        function = reduce(getattr, attributes.split("."), importlib.import_module(module))
        now = inspect.signature(function).parameters
        for position, (parameter, kind, default) in enumerate(released):
            assert now[parameter].kind.name == kind, (name, parameter)
            assert default in (None, repr(now[parameter].default)), (name, parameter)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert list(now)[position] == parameter, (name, parameter)
        for added in now.keys() - {parameter for parameter, _, _ in released}:
            assert now[added].default is not inspect.Parameter.empty, (name, added)


def test_the_second_releases_trackers_keep_their_time_steps():
    """These were added to the release's files by running that commit."""
    stored = unpickled(RELEASES[0].with_name("0aadfea") / "trackers.pickle")
    X, trackers = stored["X"], pickle.loads(pickle.dumps(stored["models"]))
    scores = [JMLSFilter(each, input_columns=2).fit(X).score(X) for each in trackers]
    assert_allclose(scores, stored["scores"], rtol=1e-9)
